"""Configs × algorithms × seeds, on local processes or a Dask cluster.

Workers are sent whole configs and send back whole agents, so they need no shared disk. Only this process writes, and
it writes each run as soon as it arrives.
"""

import os
import re
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import joblib
import numpy as np

import exact
from agents.evaluation.scoring import Scorer
from agents.learners.settings import Run
from agents.learners.storage import AGENT_FILE, save_agent
from agents.learners.training import train_run
from agents.sweeps.sweep_file import Entry, read_sweep
from lobenv.support.archive import load_json, reporting_damage, save_json, stamped
from lobenv.support.errors import InputError, ModelWarning
from lobenv.support.files import PathLike, atomic_write, check_writable
from lobenv.support.progress import Progress
from lobenv.support.threads import thread_count

RUN_VERSION = SUMMARY_VERSION = 1
SUMMARY_FILE, _RESULT_FILE = "summary.json", "result.json"
_ATTEMPTS = 3
_RESAMPLES = 10_000
_CONNECT_SECONDS = 15
# Stable-Baselines3 draws from global generators, so a Dask worker's threads must take turns.
_one_run_at_a_time = threading.Lock()


def _perform(index: int, run: Run) -> tuple[int, dict[str, Any], bytes]:
    """Train and score one run, in a worker."""
    scorer, scores = Scorer(run.config), {}
    optimal = scorer.solution.value  # first, so that a problem too large to score is refused before training
    with _one_run_at_a_time:
        model = train_run(run, progress=False)
    for form, deterministic in (("greedy", True), ("sampled", False)):
        found = exact.evaluate(run.config, model, deterministic=deterministic, tolerance=scorer.tolerance)
        scores[form] = scorer.score(found.value)
    with tempfile.TemporaryDirectory() as folder:
        save_agent(model, folder)
        agent = Path(folder, AGENT_FILE).read_bytes()
    return index, {"optimal": optimal, **scores["greedy"], "sampled": scores["sampled"]}, agent


def _folder(out: Path, entry: Entry) -> Path:
    return out / re.sub(r"[^\w-]", "_", entry.name) / entry.run.algo / f"seed-{entry.run.seed}"


def _finished_result(out: Path, entry: Entry, overwrite: bool) -> dict[str, Any] | None:
    path = _folder(out, entry) / _RESULT_FILE
    if not path.exists():
        return None
    result = load_json(path, "sweep-run", RUN_VERSION)
    difference = entry.run.difference(result)
    if difference and not overwrite:
        raise InputError(
            f"{path} is from another run: it differs in its {difference}. Choose another folder, or pass --overwrite."
        )
    return None if difference else result


def _as_begun(entries: list[Entry], results: list[dict[str, Any] | None]) -> list[Entry]:
    """A sweep that version 0.1 began goes on with that version's defaults, so that its runs can be compared."""
    if all(entry.run.as_begun([result]) is entry.run for entry, result in zip(entries, results, strict=True) if result):
        return entries
    return [entry._replace(run=entry.run.earlier or entry.run) for entry in entries]


def _check_summary(path: Path, entries: list[Entry], overwrite: bool) -> None:
    """A sweep may grow, but its summary does not replace one that reports other runs."""
    check_writable(path, overwrite=True, option="")
    if overwrite or not path.exists():
        return
    with reporting_damage(path, "sweep"):
        groups = load_json(path, "sweep", SUMMARY_VERSION)["groups"]
        reported = {(group["config"], group["algo"], seed) for group in groups for seed in group["seeds"]}
    if reported - {(name, run.algo, run.seed) for name, run in entries}:
        raise InputError(f"{path} reports runs that this sweep lacks. Choose another folder, or pass --overwrite.")


@contextmanager
def _workers(jobs: int | None, scheduler: str | None) -> Iterator[None]:
    if scheduler is None:
        # Each worker gets a core, so the threads inside one would only compete.
        with joblib.parallel_config(
            "loky", n_jobs=jobs or thread_count(), inner_max_num_threads=1, initializer=_single_threaded
        ):
            yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install the extra: pip install '.[dask]' in a clone.") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler} ({error}). Check the address.") from None
    with client, joblib.parallel_config("dask", n_jobs=jobs or -1):
        yield


def _single_threaded() -> None:
    os.environ["LOBTACTIC_THREADS"] = "1"


def sweep(
    path: PathLike,
    out: PathLike,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    announce: Callable[[str], None] = lambda message: None,
) -> dict[str, Any]:
    """Do the runs of a sweep file that `out` does not hold yet, and summarise all of them."""
    entries, out = read_sweep(path), Path(out)
    if len({str(_folder(out, entry)).lower() for entry in entries}) < len(entries):
        raise InputError(f"{path} has two runs with one config name, algorithm and seed. Rename a config, or drop one.")
    _check_summary(out / SUMMARY_FILE, entries, overwrite)
    results = [_finished_result(out, entry, overwrite) for entry in entries]
    entries = _as_begun(entries, results)
    announce(f"{len(entries)} runs, {sum(map(bool, results))} of them finished already.")

    def keep(index: int, scores: dict[str, Any], agent: bytes) -> None:
        entry = entries[index]
        with atomic_write(_folder(out, entry) / AGENT_FILE) as file:
            file.write(agent)
        results[index] = result = {"name": entry.name, **scores, **entry.run.to_dict()}
        save_json(_folder(out, entry) / _RESULT_FILE, "sweep-run", RUN_VERSION, result)  # last: it marks the run done
        announce(f"Finished {_folder(out, entry)}: regret {scores['regret']:.4f}")

    with Progress("Sweeping", results.count(None)) as progress:
        for attempts_left in reversed(range(_ATTEMPTS)):
            calls = [joblib.delayed(_perform)(i, entry.run) for i, entry in enumerate(entries) if results[i] is None]
            if not calls:
                break
            try:
                with _workers(jobs, scheduler):
                    for outcome in joblib.Parallel(batch_size=1, return_as="generator_unordered")(calls):
                        keep(*outcome)
                        progress.advance()
            except Exception as error:
                if not (isinstance(error, BrokenProcessPool) or type(error).__name__ == "KilledWorker"):
                    raise
                if not attempts_left:
                    raise InputError(
                        f"Workers died {_ATTEMPTS} times, perhaps for lack of memory. The finished runs are kept in "
                        f"{out}: run the same command again, with fewer --jobs."
                    ) from error
                warnings.warn("A worker died. Starting the unfinished runs again.", ModelWarning, stacklevel=2)
    with reporting_damage(out, "sweep"):
        return stamped("sweep", SUMMARY_VERSION, {"groups": _summarise([result for result in results if result])})


def _median_with_interval(values: list[float | None]) -> dict[str, Any]:
    """The median over seeds, and its 95% percentile bootstrap interval."""
    if None in values:
        return {"median": None, "interval": None, "by_seed": values}
    medians = np.median(np.random.default_rng(0).choice(np.array(values), (_RESAMPLES, len(values))), axis=1)
    interval = np.quantile(medians, [0.025, 0.975]).tolist() if len(values) > 1 else None
    return {"median": float(np.median(np.array(values))), "interval": interval, "by_seed": values}


def _summarise(results: list[dict[str, Any]]) -> list[dict[str, Any]]:
    groups: dict[tuple[str, str, int], list[dict[str, Any]]] = {}
    for result in results:
        groups.setdefault((result["name"], result["algo"], result["settings"]["steps"]), []).append(result)
    return [
        {
            "config": name,
            "algo": algo,
            "steps": steps,
            "seeds": [run["seed"] for run in runs],
            "optimal": runs[0]["optimal"],
            "regret": _median_with_interval([run["regret"] for run in runs]),
            "gap_closed": _median_with_interval([run["gap_closed"] for run in runs]),
            "sampled_gap_closed": _median_with_interval([run["sampled"]["gap_closed"] for run in runs]),
        }
        for (name, algo, steps), runs in groups.items()
    ]
