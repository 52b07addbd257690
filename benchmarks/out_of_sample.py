"""Tune and train on the earlier part of each instrument of the panel, and replay on the later part.

LOBTACTIC_DATA names the folder. Names after the command choose instruments.
"""

import sys
import warnings
from pathlib import Path

import numpy as np

import agents
from agents.trading.formatting import Interval, middle, plus_minus
from benchmarks.data import data_folder
from benchmarks.panel import PANEL
from lobenv import ModelWarning
from lobenv.support.text import TextTable, number

PPO_STEPS = 2_000_000
US_FEES = {"maker_fee": -0.002, "taker_fee": 0.003}  # dollars a share
COLUMNS = ("forecast", "tuned", "imbalance", "optimal", "ppo")

Edges = dict[str, Interval]


def edges_on(root: Path, name: str, **fees: float) -> tuple[str, Edges]:
    """What `tune` chose, and each column's value less that of `join`."""
    size, horizon, earlier, later = PANEL[name]
    fitting = earlier.read(root)
    tactic = agents.tune(fitting, size=size, horizon=horizon, **fees)
    ppo = agents.train(tactic.config, steps=PPO_STEPS, data=fitting, env="LOBReplay-v1", progress=False)
    played = agents.replay(tactic, later.read(root), {"ppo": ppo}).policies
    edges = {policy: result.value_versus_join for policy, result in played.items()}
    if generous := played["tuned"].generous_value_versus_join:
        edges["generous"] = generous
    return tactic.method, edges | {"forecast": tactic.forecast.versus_join}


def row(label: str, method: str, edges: Edges) -> list[str]:
    return [label, method, *(plus_minus(edges[key]) if key in edges else "-" for key in (*COLUMNS, "generous"))]


def means(label: str, results: list[Edges]) -> list[str]:
    """Where there is no model, its optimum counts as `join`."""
    cells = [number(np.mean([middle(edges.get(key, (0, 0))) for edges in results]), 3) for key in COLUMNS]
    return [label, "", *cells, ""]


def main(names: list[str]) -> None:
    if (root := data_folder()) is None:
        return
    with warnings.catch_warnings(action="ignore", category=ModelWarning):  # the table shows how far to trust each
        results = {name: edges_on(root, name) for name in names}
        paid = {name: edges_on(root, name, **US_FEES) for name in names if name in ("AIG", "BAC")}
    rows = [row(name, *result) for name, result in results.items()]
    rows.append(means("mean", [edges for _, edges in results.values()]))
    if others := [edges for name, (_, edges) in results.items() if name != "AMZN"]:
        rows.append(means("without AMZN", others))
    rows += [row(f"{name}, with fees", *result) for name, result in paid.items()]
    print(TextTable(("ticks a share over join", "chosen", *COLUMNS, "tuned, generous fills"), rows, labels=2))


if __name__ == "__main__":
    main(sys.argv[1:] or list(PANEL))
