"""The one rule that says which trades reach the queue.

    A visible trade on an exchange reaches the queue as far as the queue at its price is seen to fall.

Each trade is set against the falls within `window` of it, nearest first, and no fall is used twice. A queue that
trades have emptied also takes what is left of them, at its price or through it: that much would have gone on to an
order at the back. The part of a fall that no trade explains is a cancellation. In a feed that has trades and quotes
in one sequence the window is the trade's own instant, from its own row on.
"""

from typing import NamedTuple

import numpy as np

from lobenv.data.reading.feed import BUY, SELL, Trades
from lobenv.support.compiling import compiled

# Keeps the pass linear where a coarse clock puts thousands of updates at one instant.
_MAX_CANDIDATES = 1000
# Fractional sizes do not subtract exactly.
_ROUNDING = 1e-9


class Queue(NamedTuple):
    """One side of the book after each update, and the size traded against it in that update."""

    price: np.ndarray
    size: np.ndarray
    traded: np.ndarray
    aggressor: int


class Updates(NamedTuple):
    """Each change of the book took place from `since` to `time`, unless it only `starts` a segment."""

    since: np.ndarray
    time: np.ndarray
    starts: np.ndarray


def credit_trades(
    updates: Updates,
    bid: tuple[np.ndarray, np.ndarray],
    ask: tuple[np.ndarray, np.ndarray],
    trades: Trades,
    window: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the size traded at the bid and at the ask in each update, and whether each trade reached a queue.

    `bid` and `ask` are prices and sizes. `trades.row` is the first update that is not before the trade.
    """
    bids, asks = Queue(*bid, np.zeros(len(updates.time)), SELL), Queue(*ask, np.zeros(len(updates.time)), BUY)
    # Fresh copies give the kernel one signature, whichever reader the trades came from.
    reached = _credit(updates, bids, asks, Trades._make(np.array(column) for column in trades), window)
    return bids.traded, asks.traded, reached


@compiled
def _credit(updates: Updates, bids: Queue, asks: Queue, trades: Trades, window: int) -> np.ndarray:
    reached = np.zeros(len(trades.time), np.bool_)
    for trade in range(len(trades.time)):
        time, price, side, left = trades.time[trade], trades.price[trade], trades.side[trade], trades.size[trade]
        later = trades.row[trade]
        earlier = later - 1 if window > 0 else -1
        emptied_row, emptied_side = -1, 0
        for _ in range(_MAX_CANDIDATES):
            wait = max(updates.since[later] - time, 0) if later < len(updates.time) else window + 1
            lag = time - updates.time[earlier] if earlier >= 0 else window + 1
            if left <= 0 or min(wait, lag) > window:
                break
            if wait <= lag:
                row, later = later, later + 1
            else:
                row, earlier = earlier, earlier - 1
            if updates.starts[row]:
                continue
            for queue in (bids, asks):
                if side == -queue.aggressor:
                    continue
                taken = _take(queue, row, left) if price == queue.price[row - 1] else 0.0
                if taken > 0:
                    left, side, reached[trade] = left - taken, queue.aggressor, True
                if emptied_row < 0 and _sweeps(queue, row, price):
                    emptied_row, emptied_side = row, queue.aggressor
        if left > 0 and emptied_row >= 0 and side != -emptied_side:
            (asks if emptied_side == BUY else bids).traded[emptied_row] += left
            reached[trade] = True
    return reached


@compiled
def _fall(queue: Queue, row: int) -> float:
    """Return how much the queue that was best before `row` is seen to lose."""
    retreat = (queue.price[row] - queue.price[row - 1]) * queue.aggressor
    if retreat < 0:
        return 0.0  # a better price hides it
    return queue.size[row - 1] if retreat > 0 else queue.size[row - 1] - queue.size[row]


@compiled
def _sweeps(queue: Queue, row: int, price: float) -> bool:
    """Say whether trades took the whole queue at `row`, and `price` is from its price to the next."""
    before, after = queue.price[row - 1], queue.price[row]
    return queue.traded[row] >= queue.size[row - 1] and min(before, after) <= price <= max(before, after)


@compiled
def _take(queue: Queue, row: int, size: float) -> float:
    """Credit as much of `size` as the fall at `row` has room for, and return it."""
    before, fall = queue.size[row - 1], _fall(queue, row)
    room, slack = fall - queue.traded[row], _ROUNDING * before
    if room <= slack:
        return 0.0
    if size < room - slack:
        queue.traded[row] += size
        return size
    queue.traded[row] = fall
    return size if size <= room + slack else room
