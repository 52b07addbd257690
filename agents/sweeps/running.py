"""Configs × algorithms × settings × seeds. Only this process writes, and it writes each run as soon as it arrives."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from agents.evaluation.wrapped import Wrapper
from agents.sweeps.folders import keep, place, stored_results
from agents.sweeps.summary import SUMMARY_FILE, check_summary, summarise, write_summary
from agents.sweeps.sweep_file import Entry, read_sweep, varied_keys
from agents.sweeps.workers import Outcomes, run_locally, run_on_cluster
from agents.tracks.rules import VALIDATION_BUDGET
from lobenv.support.archive import reporting_damage
from lobenv.support.checks import real_number, whole_number
from lobenv.support.errors import InputError, ModelWarning
from lobenv.support.files import PathLike, claiming
from lobenv.support.progress import Progress

_ATTEMPTS = 3


def sweep(
    path: PathLike | Mapping[str, Any],
    out: PathLike = "runs/sweep",
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    worker_wait: float = 30.0,
    overwrite: bool = False,
    announce: Callable[[str], None] = lambda message: None,
    wrapper: Wrapper | None = None,
) -> dict[str, Any]:
    """Train and score every combination of configs or tracks, algorithms, settings and seeds.

    Runs that `out` holds already are not done again, so the same call takes up an interrupted sweep. One that
    version 0.1 began keeps that version's settings and reward, so that its runs can be compared.

    Args:
        path: A sweep file, or a dict with the same keys: `configs`, `algorithms`, `seeds`, `steps`, `settings` and
            `validation`. In a dict an algorithm may be your own function, which is called as
            `function(config, seed, **settings)` and returns a policy. On a track, its `config` is the `Track`.
        out: The folder for each run's agent and result, and for `summary.json` and `summary.csv`.
        jobs: Runs at a time. By default one for each core, or as many as the cluster can take.
        scheduler: The address of a Dask cluster to run on, in place of local processes.
        worker_wait: For how many seconds the cluster may have no worker before the sweep stops.
        overwrite: Replace results of other runs that are in the way. Otherwise they are refused.
        announce: Called with a line of text at the start and as each run finishes, as `print` could be.
        wrapper: The policies of your own functions are scored in `wrapper(env)`, as by `estimate_regret`.

    Returns:
        The dict that `summary.json` holds, which a notebook shows as a table. Its `groups` has a dict for each config,
        algorithm and settings, with the `median`, its `interval` and the values `by_seed` of `regret`, `gap_closed` and
        `sampled_gap_closed`.

    Examples:
        >>> import agents
        >>> plan = {"configs": ["paper"], "algorithms": ["q_learning"], "seeds": [0], "steps": 2000}
        >>> summary = agents.sweep(plan | {"settings": {"exploration": [0.1, 0.5]}}, "runs", jobs=1)
        >>> [group["settings"] for group in summary["groups"]]
        [{'exploration': 0.1}, {'exploration': 0.5}]
    """
    jobs = None if jobs is None else whole_number("jobs", jobs, 1)
    if worker_wait != math.inf:
        worker_wait = real_number("worker_wait", worker_wait, 0)
    entries, out = read_sweep(path, wrapper), Path(out)
    _warn_of_tuning(entries)

    def perform(runs: Mapping[int, Entry]) -> Outcomes:
        if scheduler is None:
            return run_locally(runs, jobs)
        return run_on_cluster(runs, jobs, scheduler, worker_wait, announce)

    with claiming(out / SUMMARY_FILE):
        return _finish(entries, out, overwrite, perform, announce)


def _finish(
    entries: list[Entry],
    out: Path,
    overwrite: bool,
    perform: Callable[[Mapping[int, Entry]], Outcomes],
    announce: Callable[[str], None],
) -> dict[str, Any]:
    """Perform the runs that `out` lacks, and write the summary."""
    stored = stored_results(out, entries)
    slots = place(entries, stored, out, overwrite)
    check_summary(out, slots, stored, overwrite)
    runs = {number: slot.entry for number, slot in enumerate(slots) if slot.result is None}
    announce(f"{len(slots)} runs, {len(slots) - len(runs)} of them finished already.")

    with Progress("Sweeping", len(runs)) as progress:
        for attempt in range(_ATTEMPTS):
            if not runs:
                break
            if attempt:
                warnings.warn("A worker died. Starting the unfinished runs again.", ModelWarning, stacklevel=3)
            with closing(perform(runs)) as outcomes:
                for number, scores, agent in outcomes:
                    slots[number] = keep(slots[number], scores, agent, out)
                    del runs[number]
                    for rule in scores.get("warnings", ()):  # a worker's own warnings may never be seen
                        warnings.warn(f"{out / slots[number].folder}: {rule}", ModelWarning, stacklevel=3)
                    announce(f"Finished {out / slots[number].folder}: regret {scores['regret']:.4f}")
                    progress.advance()
    if runs:
        raise InputError(
            f"Workers died {_ATTEMPTS} times, perhaps for lack of memory, and {len(runs)} of the runs are unfinished, "
            f"such as {slots[min(runs)].folder}. The finished runs are kept in {out}: run the same command again, "
            "with fewer --jobs or more memory for each worker."
        )
    with reporting_damage(out, "sweep"):
        summary = summarise(slots)
    write_summary(summary, out)
    return summary


def _warn_of_tuning(entries: list[Entry]) -> None:
    """Settings for a track are chosen by validation, and within its budget."""
    tested = [entry for entry in entries if entry.run.track and entry.split == "test"]
    to_warn_of = [
        f"The settings of {algo} vary on the test episodes of {name}, which must choose nothing. To tune them, add "
        "validation = true."
        for (name, algo, _), keys in varied_keys(tested, _scoreboard_entry).items()
        if set(keys) - {"steps"}
    ]
    counts = Counter(_scoreboard_entry(entry) for entry in entries if entry.run.track and entry.split == "validation")
    to_warn_of += [
        f"{algo} gets {count} scores on {name}, and the budget for one entry of the scoreboard is {VALIDATION_BUDGET}."
        for (name, algo, _), count in counts.items()
        if count > VALIDATION_BUDGET
    ]
    for doubt in to_warn_of:
        warnings.warn(doubt, ModelWarning, stacklevel=3)


def _scoreboard_entry(entry: Entry) -> tuple[str, str, int | None]:
    run = entry.run
    return entry.name, run.algo, run.track.budget_for(run.settings["steps"]) if run.track else None
