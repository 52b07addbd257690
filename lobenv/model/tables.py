"""A config as arrays: its parameters, its order flow and its regeneration laws."""

from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lobenv.config.schema import Config, Market
from lobenv.model.rules import ACTION_NAMES, OPPOSITE, OWN, Parameters

ORDER = np.dtype([("side", np.int64), ("kind", np.int64), ("size", np.int64)])
OUTCOME = np.dtype(
    [("move", np.int64), ("emptied", np.int64), ("other", np.int64), ("probability", float), ("cumulative", float)]
)


class OrderFlow(NamedTuple):
    """Every order that other traders can send, and its rate as `[order, own - 1, opposite - 1]`."""

    orders: NDArray[Any]
    rates: NDArray[np.float64]


class Laws(NamedTuple):
    """Regeneration laws. Law `of_book[emptied - 1, other - 1]` has `outcomes[start[law] : start[law + 1]]`."""

    of_book: NDArray[np.int64]
    start: NDArray[np.int64]
    outcomes: NDArray[Any]


def parameters_of(config: Config) -> Parameters:
    market, task = config.market, config.task
    return Parameters(
        max_queue=market.max_queue,
        quantity=task.quantity,
        half_spread=market.spread / 2,
        impact=float(market.impact),
        missing_lots=float(market.missing_lots),
        maker_fee=float(market.maker_fee),
        taker_fee=float(market.taker_fee),
        waiting_cost=float(task.waiting_cost),
        inventory_cost=float(task.inventory_cost),
        clip=task.largest_order if task.is_clipped else 0,
        horizon=float(task.horizon),
        interval=float(task.interval),
        grid_size=task.grid_size,
        long_run=task.benchmark == "long_run",
        on_events=task.decisions == "event",
        footprint=task.footprint,
        latency=float(task.latency),
        marked=task.reward == "marked",
        tracks_gain=task.tracks_gain,
        linear=task.utility == "identity",
        direction=1 if task.side == "buy" else -1,
    )


def order_flow(market: Market) -> OrderFlow:
    orders, rates = [], []
    for kind, name in enumerate(ACTION_NAMES):
        table = market.rates(name)
        for size in np.flatnonzero(table.any(axis=(0, 1))) + 1:
            orders += [(OWN, kind, size), (OPPOSITE, kind, size)]
            rates += [table[:, :, size - 1], table[:, :, size - 1].T]
    return OrderFlow(np.array(orders, ORDER), np.array(rates, float).reshape(-1, market.max_queue, market.max_queue))


def ranges_from(starts: NDArray[np.int64], counts: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """All of `range(starts[i], starts[i] + counts[i])` in a row, as each entry's i and its value."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (starts - (np.cumsum(counts) - counts))[owner]


def offsets_of(sorted_owners: NDArray[np.int64], count: int) -> NDArray[np.int64]:
    """Where each owner's entries start, and where the last one's end."""
    return np.searchsorted(sorted_owners, np.arange(count + 1))


@lru_cache(maxsize=8)
def regeneration_laws(market: Market) -> Laws:
    """Cut the books into rectangles along the rows' ranges: all books of a rectangle share one law."""
    rows = [row for row in market.regeneration if row.weight > 0]
    ranges = np.array([row.ranges(market.max_queue) for row in rows])
    emptied_edges, other_edges = np.unique(ranges[:, :2]), np.unique(ranges[:, 2:])
    low, high = np.searchsorted(emptied_edges, ranges[:, :2].T)
    other_low, other_high = np.searchsorted(other_edges, ranges[:, 2:].T)
    width = len(other_edges) - 1

    strip_row, strip = ranges_from(low, high - low)
    piece_strip, column = ranges_from(other_low[strip_row], (other_high - other_low)[strip_row])
    law = strip[piece_strip] * width + column
    by_law = np.argsort(law, kind="stable")
    law, row_index = law[by_law], strip_row[piece_strip][by_law]

    outcomes = np.array([(row.move, row.emptied, row.other or 0, row.weight, 0.0) for row in rows], OUTCOME)[row_index]
    outcomes["probability"] /= np.bincount(law, outcomes["probability"])[law]
    start = offsets_of(law, (len(emptied_edges) - 1) * width)
    for first, last in pairwise(start):
        outcomes["cumulative"][first:last] = np.cumsum(outcomes["probability"][first:last])

    sizes = np.arange(market.max_queue)
    emptied_band, other_band = (np.searchsorted(edges, sizes, "right") - 1 for edges in (emptied_edges, other_edges))
    return Laws(emptied_band[:, None] * width + other_band, start, outcomes)
