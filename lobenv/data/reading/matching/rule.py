"""The rule that says which trades reach the queue.

    A visible trade on an exchange reaches the queue as far as the queue at its price is seen to decrease.

Each trade is set against the decreases within `window` of it, nearest first, and none is used twice. A queue that
trades have emptied also takes what is left of them, at its price or through it: that much would have gone on to an
order at the back. The part of a decrease that no trade explains is a cancellation. With a window of 0, a trade looks
only at its own instant and `span`, from its own row on.

What is left of a trade at or through the best price is `unseen`. Between two snapshots new orders hide a decrease, so
there it reaches the queue as well.
"""

from typing import NamedTuple

import numpy as np

from lobenv.data.reading.feed import BUY, IMPLIED, SELL, Quotes, Trades
from lobenv.support.compiling import kernel

USUAL_WINDOW = 10**7  # nanoseconds
# Keeps the pass linear where a coarse clock puts thousands of updates at one instant.
_MAX_CANDIDATES = 1000
# Fractional sizes do not subtract exactly.
_ROUNDING = 1e-9


class Queue(NamedTuple):
    """One side of the book after each update, and the size traded against it then, with a decrease or unseen."""

    price: np.ndarray
    size: np.ndarray
    traded: np.ndarray
    unseen: np.ndarray
    aggressor: int


class Updates(NamedTuple):
    """Each change of the book took place from `since` to `time`, unless it only `starts` a segment."""

    since: np.ndarray
    time: np.ndarray
    starts: np.ndarray


def untraded_queues(quotes: Quotes, size_factor: float = 1.0) -> tuple[Queue, Queue]:
    """The bids and the asks, with no trade credited yet."""
    bid_size, ask_size = (
        size if size_factor == 1 else size * size_factor for size in (quotes.bid_size, quotes.ask_size)
    )
    sides = (quotes.bid, bid_size, SELL), (quotes.ask, ask_size, BUY)
    bids, asks = (Queue(price, size, np.zeros(len(size)), np.zeros(len(size)), taker) for price, size, taker in sides)
    return bids, asks


def at_next_snapshot(updates: Updates, trades: Trades) -> Trades:
    """Give each trade the time of the first update that is not before it, unless a break lies between the two."""
    row = np.searchsorted(updates.time, trades.time)
    shown = np.minimum(row, len(updates.time) - 1)
    time = np.where(updates.starts[shown], trades.time, updates.time[shown])
    return trades._replace(time=time, row=row, span=np.zeros_like(row))


def credit_trades(updates: Updates, queues: tuple[Queue, Queue], trades: Trades, window: int) -> np.ndarray:
    """Add the trades to the queues' `traded`, and return how much of each trade reached no queue.

    `trades.row` is the first update that is not before the trade.
    """
    # Fresh copies give the kernel one signature, whichever reader the trades came from.
    trades = Trades._make(np.array(column) for column in trades)
    if window > USUAL_WINDOW:
        # Time then says little about which decrease is a trade's own, so a decrease of just its size goes first.
        credit_decreases(updates, *queues, trades, window, True)
    credit_decreases(updates, *queues, trades, window, False)
    return trades.size


def credit_unseen(updates: Updates, queues: tuple[Queue, Queue], trades: Trades) -> np.ndarray:
    """Add the trades at or through a best price to the queues' `unseen`, and return the sizes of the others."""
    trades = Trades._make(np.array(column) for column in at_next_snapshot(updates, trades))
    credit_next_update(updates, *queues, trades)
    return trades.size


@kernel
def credit_next_update(updates: Updates, bids: Queue, asks: Queue, trades: Trades) -> None:
    """Add to `unseen`, and leave in `trades.size` what is not credited."""
    for trade in range(len(trades.time)):
        for row in range(trades.row[trade], min(trades.row[trade] + _MAX_CANDIDATES, len(updates.time))):
            if trades.size[trade] <= 0 or updates.time[row] > trades.time[trade]:
                break
            for queue in (bids, asks):
                reaches = (trades.price[trade] - queue.price[row - 1]) * queue.aggressor >= 0
                if reaches and trades.side[trade] != -queue.aggressor and not updates.starts[row]:
                    queue.unseen[row] += trades.size[trade]
                    trades.size[trade] = 0.0


@kernel
def credit_decreases(updates: Updates, bids: Queue, asks: Queue, trades: Trades, window: int, whole_only: bool) -> None:
    """Add to `traded`, and leave in `trades.size` what is not credited."""
    for trade in range(len(trades.time)):
        time, price, side, left = trades.time[trade], trades.price[trade], trades.side[trade], trades.size[trade]
        later = trades.row[trade]
        earlier = later - 1 if window > 0 else -1
        emptied_row, emptied_side = -1, 0
        for _ in range(_MAX_CANDIDATES):
            wait = max(updates.since[later] - time - trades.span[trade], 0) if later < len(updates.time) else window + 1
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
                if side == -queue.aggressor or (whole_only and not same_size(decrease_at(queue, row), left)):
                    continue
                if price == queue.price[row - 1] and not (whole_only and queue.traded[row] > 0):
                    taken = _take(queue, row, left)
                    if taken > 0:
                        left, side = left - taken, queue.aggressor
                if emptied_row < 0 and _sweeps(queue, row, price):
                    emptied_row, emptied_side = row, queue.aggressor
        if left > 0 and emptied_row >= 0 and side != -emptied_side and not whole_only and trades.side[trade] != IMPLIED:
            (asks if emptied_side == BUY else bids).traded[emptied_row] += left
            left = 0.0
        trades.size[trade] = left


@kernel
def same_size(decrease: float, size: float) -> bool:
    return abs(decrease - size) <= 1e-6 * size


@kernel
def decrease_at(queue: Queue, row: int) -> float:
    """Return how much the queue that was best before `row` is seen to lose."""
    retreat = (queue.price[row] - queue.price[row - 1]) * queue.aggressor
    if retreat < 0:
        return 0.0  # a better price hides it
    return queue.size[row - 1] if retreat > 0 else queue.size[row - 1] - queue.size[row]


@kernel
def _sweeps(queue: Queue, row: int, price: float) -> bool:
    """Say whether trades took the whole queue at `row`, and `price` is from its price to the next."""
    before, after = queue.price[row - 1], queue.price[row]
    return queue.traded[row] >= queue.size[row - 1] and min(before, after) <= price <= max(before, after)


@kernel
def _take(queue: Queue, row: int, size: float) -> float:
    """Credit as much of `size` as the decrease at `row` has room for, and return it."""
    before, decrease = queue.size[row - 1], decrease_at(queue, row)
    room, slack = decrease - queue.traded[row], _ROUNDING * before
    if room <= slack:
        return 0.0
    if size < room - slack:
        queue.traded[row] += size
        return size
    queue.traded[row] = decrease
    return size if size <= room + slack else room
