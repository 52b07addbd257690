"""A sweep's summary as a table."""

from typing import Any

from agents.sweeps.summary import MEASURES, setting_columns
from lobenv.support.text import TextTable, number


def table(summary: dict[str, Any]) -> TextTable:
    def cell(measure: dict[str, Any], digits: int) -> str:
        bounds = [number(bound, digits) for bound in measure["interval"] or ()]
        return number(measure["median"], digits) + (f" [{', '.join(bounds)}]" if bounds else "")

    columns = setting_columns(summary["groups"])
    rows = [
        (
            group["config"],
            group["algo"],
            *(str(group["settings"].get(key, "-")) for key in columns),
            f"{group['steps']:,}",
            str(len(group["seeds"])),
            *(cell(group[key], 4 if key == "regret" else 3) for key in MEASURES),
        )
        for group in summary["groups"]
    ]
    header = ("config", "learner", *columns, "steps", "seeds", *(key.replace("_", " ") for key in MEASURES))
    return TextTable(header, rows, 2)
