"""A sweep's summary as a table, JSON and CSV."""

from pathlib import Path
from typing import Any

from agents.sweeps.running import SUMMARY_FILE, SUMMARY_VERSION
from lobenv.support.archive import save_json
from lobenv.support.text import TextTable, number
from lobtactic.reports.page import save_csv

FILES = (SUMMARY_FILE, "summary.csv")
_MEASURES = {"regret": 4, "gap_closed": 3, "sampled_gap_closed": 3}  # digits shown


def table(summary: dict[str, Any]) -> TextTable:
    def cell(measure: dict[str, Any], digits: int) -> str:
        bounds = [number(bound, digits) for bound in measure["interval"] or ()]
        return number(measure["median"], digits) + (f" [{', '.join(bounds)}]" if bounds else "")

    rows = [
        (
            group["config"],
            group["algo"],
            f"{group['steps']:,}",
            str(len(group["seeds"])),
            *(cell(group[key], digits) for key, digits in _MEASURES.items()),
        )
        for group in summary["groups"]
    ]
    return TextTable(("config", "learner", "steps", "seeds", *(key.replace("_", " ") for key in _MEASURES)), rows, 2)


def write(summary: dict[str, Any], out: Path) -> None:
    save_json(out / FILES[0], "sweep", SUMMARY_VERSION, summary)
    header = ["version", "config", "algo", "steps", "seeds", "optimal"]
    header += [f"{key}{part}" for key in _MEASURES for part in ("", "_low", "_high")]
    rows = [
        [SUMMARY_VERSION, group["config"], group["algo"], group["steps"], len(group["seeds"]), group["optimal"]]
        + [value for key in _MEASURES for value in (group[key]["median"], *(group[key]["interval"] or (None, None)))]
        for group in summary["groups"]
    ]
    save_csv(out / FILES[1], header, rows)
