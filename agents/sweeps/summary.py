"""A sweep's summary: a row for each config, algorithm and settings, with medians over the seeds."""

import json
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from agents.sweeps.folders import Result, Slot
from agents.sweeps.sweep_file import Entry, varied_keys
from agents.tracks.rules import division_of_learner
from lobenv.support.archive import load_json, reporting_damage, save_csv, save_json, stamped
from lobenv.support.errors import InputError
from lobenv.support.files import check_writable
from lobenv.support.text import TextTable, number

SUMMARY_VERSION = 1
MEASURES = ("regret", "gap_closed", "sampled_gap_closed")
_ON_TRACK = ("budget", "knows")
SUMMARY_FILE, _CSV_FILE = "summary.json", "summary.csv"
_RESAMPLES = 10_000


class Summary(dict[str, Any]):
    """A plain dict, but for showing as a table in a notebook."""

    def _repr_html_(self) -> str:
        return table(self)._repr_html_()


def check_summary(out: Path, slots: list[Slot], stored: dict[Path, Result], overwrite: bool) -> None:
    """A sweep may grow, but its summary does not replace one that reports other runs."""
    path = out / SUMMARY_FILE
    check_writable(path, overwrite=True, option="")
    check_writable(out / _CSV_FILE, overwrite or path.exists(), "--overwrite")
    if overwrite or not path.exists():
        return
    planned = defaultdict(list)
    for (name, run, _), *_ in slots:
        planned[name, run.algo, run.seed].append(run.settings)
    with reporting_damage(path, "sweep"):
        # A summary names only the settings that varied, so a run that differs in others is known by its regret.
        left_out = stored.keys() - {slot.folder for slot in slots}
        dropped = {tuple(stored[folder][key] for key in ("name", "algo", "seed", "regret")) for folder in left_out}
        for group in load_json(path, "sweep", SUMMARY_VERSION)["groups"]:
            named = {"steps": group["steps"], **group.get("settings", {})}
            named = {key: value for key, value in named.items() if value is not None}
            for seed, regret in zip(group["seeds"], group["regret"]["by_seed"], strict=True):
                run_key = group["config"], group["algo"], seed
                is_planned = any(named.items() <= settings.items() for settings in planned[run_key])
                if not is_planned or (*run_key, regret) in dropped:
                    raise InputError(
                        f"{path} reports runs that this sweep lacks. Choose another folder, or pass --overwrite."
                    )


def _median_with_interval(values: list[float | None]) -> dict[str, Any]:
    """The median over seeds, and its 95% percentile bootstrap interval."""
    if None in values:
        return {"median": None, "interval": None, "by_seed": values}
    medians = np.median(np.random.default_rng(0).choice(np.array(values), (_RESAMPLES, len(values))), axis=1)
    interval = np.quantile(medians, [0.025, 0.975]).tolist() if len(values) > 1 else None
    return {"median": float(np.median(np.array(values))), "interval": interval, "by_seed": values}


def _entry_on_track(entry: Entry, results: list[Result]) -> dict[str, Any]:
    """The budget that holds every run of a row, and their division. Earlier releases stored neither with a run."""
    run = entry.run
    if not run.track:
        return {}
    budgets: list[Any] = [result.get("budget", run.track.budget_for(run.settings["steps"])) for result in results]
    knows = results[0].get("knows", division_of_learner(run.algo))
    return {"budget": None if None in budgets else max(budgets), "knows": knows}


def summarise(slots: list[Slot]) -> dict[str, Any]:
    """Where settings vary, each row names its own, and the folders of its runs."""
    varied = varied_keys([slot.entry for slot in slots], lambda entry: entry.run.algo)
    by_config = varied_keys([slot.entry for slot in slots], lambda entry: (entry.name, entry.run.algo))
    shows_settings = any(by_config.values()) or any(set(keys) - {"steps"} for keys in varied.values())
    rows = defaultdict(list)
    for slot in slots:
        name, run, _ = slot.entry
        rows[name, run.algo, json.dumps(run.settings, sort_keys=True)].append(slot)
    groups = []
    for (name, algo, _), members in rows.items():
        settings, results = members[0].entry.run.settings, [slot.result for slot in members if slot.result]
        apart = {
            "settings": {key: settings.get(key) for key in varied[algo] if key != "steps"},
            "folders": [slot.folder.as_posix() for slot in members],
        }
        groups.append(
            {
                "config": name,
                "algo": algo,
                "steps": settings.get("steps"),
                **_entry_on_track(members[0].entry, results),
                **(apart if shows_settings else {}),
                "seeds": [result["seed"] for result in results],
                "optimal": results[0]["optimal"],
                "regret": _median_with_interval([result["regret"] for result in results]),
                "gap_closed": _median_with_interval([result["gap_closed"] for result in results]),
                "sampled_gap_closed": _median_with_interval([result["sampled"]["gap_closed"] for result in results]),
            }
        )
    return Summary(stamped("sweep", SUMMARY_VERSION, {"groups": groups}))


def setting_columns(groups: Iterable[dict[str, Any]]) -> list[str]:
    return list(dict.fromkeys(key for group in groups for key in group.get("settings", {})))


def table(summary: dict[str, Any]) -> TextTable:
    def cell(measure: dict[str, Any], digits: int) -> str:
        bounds = [number(bound, digits) for bound in measure["interval"] or ()]
        return number(measure["median"], digits) + (f" [{', '.join(bounds)}]" if bounds else "")

    columns, has_tracks = setting_columns(summary["groups"]), any("budget" in group for group in summary["groups"])
    rows = [
        (
            group["config"],
            group["algo"],
            *(str(group["settings"].get(key, "-")) for key in columns),
            _count(group["steps"]),
            *((_count(group.get("budget")), group.get("knows") or "-") if has_tracks else ()),
            str(len(group["seeds"])),
            *(cell(group[key], 4 if key == "regret" else 3) for key in MEASURES),
        )
        for group in summary["groups"]
    ]
    header = ("config", "learner", *columns, "steps", *(_ON_TRACK if has_tracks else ()), "seeds")
    return TextTable((*header, *(key.replace("_", " ") for key in MEASURES)), rows, 2)


def _count(steps: int | None) -> str:
    return "-" if steps is None else f"{steps:,}"


def write_summary(summary: dict[str, Any], out: Path) -> None:
    save_json(out / SUMMARY_FILE, "sweep", SUMMARY_VERSION, summary)
    columns = setting_columns(summary["groups"])
    on_track = _ON_TRACK if any("budget" in group for group in summary["groups"]) else ()
    header = ["version", "config", "algo", "steps", "seeds", "optimal"]
    header += [f"{key}{part}" for key in MEASURES for part in ("", "_low", "_high")]
    rows = [
        [SUMMARY_VERSION, group["config"], group["algo"], group["steps"], len(group["seeds"]), group["optimal"]]
        + [value for key in MEASURES for value in (group[key]["median"], *(group[key]["interval"] or (None, None)))]
        + [group["settings"].get(key) for key in columns]
        + [group.get(key) for key in on_track]
        for group in summary["groups"]
    ]
    save_csv(out / _CSV_FILE, [*header, *columns, *on_track], rows)
