"""Tune on the earlier part of each instrument's data, and replay on the later part.

    python -m benchmarks.out_of_sample [small] [large] [short] [NAME...]

`small` and `large` are the two orders on the long panel, and `short` is the panel of hours or days. By default it runs
all three, on every instrument. LOBTACTIC_DATA names the folder.
"""

import resource
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import agents
from agents.backtest.episodes import mean_interval
from agents.trading.formatting import Interval, middle, plus_minus
from benchmarks.data import data_folder
from benchmarks.panel import CLIPS, LATENCY, LONG_PANEL, PANEL, Instrument
from lobenv import ModelWarning
from lobenv.support.text import TextTable, number

Row = dict[str, Any]


def timed_tune(events: Any, **terms: Any) -> tuple[agents.Tactic, str]:
    began = time.perf_counter()
    return agents.tune(events, **terms), f"{time.perf_counter() - began:.0f} s"


def small_order(root: Path, instrument: Instrument, latency: float) -> Row:
    """Each edge is over `join`, but the last, which is that of learning over plain tuning."""
    size, horizon, earlier, later = instrument
    events, terms = earlier.read(root), {"size": size, "horizon": horizon, "latency": latency}
    plain, (learned, seconds) = agents.tune(events, **terms), timed_tune(events, learn=True, **terms)
    result = agents.replay(plain, later.read(root), {"learned": learned})
    played, values = result.policies, {name: result.table.filter(policy=name)["value"] for name in ("tuned", "learned")}
    lead = (values["learned"] - values["tuned"]).to_numpy().reshape(-1, 2).mean(axis=1)
    return {
        "imbalance": played["imbalance"].value_versus_join,
        "tune chose": plain.method,
        "forecast": plain.forecast.versus_join,
        "result": played["tuned"].value_versus_join,
        "generous fills": played["tuned"].generous_value_versus_join or "-",
        "--learn chose": learned.method,
        "its forecast": learned.forecast.versus_join,
        "its result": played["learned"].value_versus_join,
        "gain of --learn": mean_interval(lead, round(len(lead) / result.blocks)),
        "time": seconds,
    }


def large_order(root: Path, instrument: Instrument, latency: float) -> Row:
    size, horizon, earlier, later = instrument
    terms = {"size": CLIPS * size, "clip": size, "horizon": CLIPS * horizon, "latency": latency}
    tactic, seconds = timed_tune(earlier.read(root), **terms)
    result = agents.replay(tactic, later.read(root))
    return {
        "share of volume": f"{result.volume_share:.0%}",
        "tune chose": tactic.method,
        "forecast over twap": tactic.forecast.versus_twap,
        "result over twap": result.policies["tuned"].value_versus_twap,
        "forecast over join": tactic.forecast.versus_join,
        "result over join": result.policies["tuned"].value_versus_join,
        "network over join, in validation": tuple(tactic.evidence["validation"]["network"]),
        "time": seconds,
    }


def table(title: str, rows: dict[str, Row]) -> TextTable:
    def mean(cells: list[Interval | str]) -> str:
        is_number = not any(isinstance(cell, str) for cell in cells)
        return number(np.mean([middle(cell) for cell in cells]), 3) if is_number else ""

    columns = list(next(iter(rows.values())))
    lines = [
        [name, *(one if isinstance(one, str) else plus_minus(one) for one in row.values())]
        for name, row in rows.items()
    ]
    lines.append(["mean", *(mean([row[column] for row in rows.values()]) for column in columns)])
    return TextTable((title, *columns), lines)


PARTS = {
    "small": (small_order, LONG_PANEL, LATENCY),
    "large": (large_order, LONG_PANEL, LATENCY),
    "short": (small_order, PANEL, 0.0),
}


def main(words: list[str]) -> None:
    if (root := data_folder()) is None:
        return
    names = set(words) - PARTS.keys()
    for part in [word for word in words if word in PARTS] or PARTS:
        measure, panel, latency = PARTS[part]
        with warnings.catch_warnings(action="ignore", category=ModelWarning):  # the table shows how far to trust each
            rows = {name: measure(root, one, latency) for name, one in panel.items() if name in names or not names}
        if rows:
            print(table(f"{part}, ticks a share", rows), end="\n\n", flush=True)
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")


if __name__ == "__main__":
    main(sys.argv[1:])
