"""What a market order pays in a replay, which sees one level, against walking five real levels of Taiwanese stocks."""

from pathlib import Path

import numpy as np
import polars as pl

import agents
from benchmarks.data import data_folder
from benchmarks.panel import LONG_PANEL
from lobenv.support.text import TextTable, number

QUEUES = (1, 2, 4)
_LEVELS = range(1, 6)


def true_slippage(books: pl.DataFrame, size: float, tick: float) -> float:
    """The mean over buyers and sellers, in ticks. What five levels lack costs one tick more than the fifth."""
    mid, costs = ((books["BP1"] + books["SP1"]) / 2).to_numpy(), []
    for side, sign in (("S", 1), ("B", -1)):
        away = sign * (books.select(f"{side}P{level}" for level in _LEVELS).to_numpy() - mid[:, None]) / tick
        reached = np.minimum(books.select(f"{side}V{level}" for level in _LEVELS).to_numpy().cumsum(axis=1), size)
        paid = (np.diff(reached, prepend=0) * away).sum(axis=1) + (size - reached[:, -1]) * (away[:, -1] + 1)
        costs.append(paid.mean() / size)
    return float(np.mean(costs))


def compared(root: Path, name: str) -> list[tuple[int, float, float]]:
    """For each size in queues, the true slippage and the replay's, at the same moments of the later data."""
    later, rows = LONG_PANEL[name].later, []
    events = later.read(root)
    clock = pl.format("{} {}", "date", pl.col("time").cast(pl.String).str.zfill(9))
    time = clock.str.to_datetime("%Y-%m-%d %H%M%S%3f", time_unit="ns", time_zone=later.timezone).cast(pl.Int64)
    raw = pl.read_csv(max(root.glob(later.files)), infer_schema_length=None).with_columns(time=time).sort("time")
    queue = float(np.median(events.table.select("bid_size", "ask_size").to_numpy()))
    for queues in QUEUES:
        result = agents.replay(events, size=queues * queue, horizon=10, episodes=8000)
        starts = result.table.filter(policy="cross", side="buy").select("time")
        tick = result.units["currency"] / (queues * queue)
        true = true_slippage(starts.join_asof(raw, on="time"), queues * queue, tick)
        rows.append((queues, true, result.policies["cross"].shortfall))
    return rows


def main() -> None:
    if root := data_folder():
        rows = [
            (name, str(queues), number(true, 2), number(ours, 2))
            for name in ("2498", "3105")
            for queues, true, ours in compared(root, name)
        ]
        print(TextTable(("stock", "order, in queues", "five real levels", "replay"), rows))
