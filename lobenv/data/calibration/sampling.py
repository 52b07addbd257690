"""A tape retold as the agent meets it: one book a decision interval, and the few orders that lead to the next.

Real queues flicker and real trades come in bursts, which a Markov chain of single orders cannot express: fitted to
them it forgets its book far too soon. So all that happens between two sampled books is netted, for each queue, into at
most one market order and one limit order or cancellation. All count as sent in the first of the two books.

The book is also sampled when the price moves, unless it moves again within the interval. A resting order follows the
price at once, so the queue that it joins is that of the moment, and not the longer one of the next decision.

Netting has a price: it hides a cancellation that a new order makes up for, though that moves a resting order forward.
So a tape whose orders come independently, with no flicker or bursts to remove, is sampled about as often as it changes.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lobenv.data.calibration.orders import MAX_MOVE, NO_MOVE, TRACED_ORDER, OrderTrace, whole_lots
from lobenv.data.tape import ASK, BID, Tape
from lobenv.model.rules import CANCEL, LIMIT, MARKET
from lobenv.support.compiling import kernel
from lobenv.support.units import SECOND

#: Lots by which a market order may exceed the queue that it empties, which fills an order at the back of that queue.
EXCESS_LOTS = 1
_LEAST_WAITS = 100
_QUANTILES = np.array([0.1, 0.5, 0.9])
_NEAR = 1.5  # a ratio. On real feeds the shortest tenth of the waits is off by far more, one way or the other


class _Sampler(NamedTuple):
    lot_size: float
    max_queue: int
    rows: NDArray[np.int64]
    trace: OrderTrace
    owed: NDArray[np.float64]  # [side], lots traded that no market order stands for yet
    recorded: NDArray[np.int64]


def trace_samples(tape: Tape, spread: int, lot_size: float, max_queue: int, interval: float) -> OrderTrace:
    """As `trace_orders`, with a sampled book in place of each row."""
    step = _netting_seconds(tape.seconds[tape.spread == spread], interval)
    rows, times = _sampled_rows(tape, spread, max(round(step * SECOND), 1))
    starts = np.diff(np.searchsorted(np.flatnonzero(tape.starts), rows, "right"), prepend=0) > 0
    seconds = np.diff(times, append=times[-1:]) * ~np.roll(starts, -1) / SECOND
    trace = OrderTrace(np.empty(4 * len(rows), TRACED_ORDER), np.empty((2, len(rows)), np.int16), seconds, starts)
    sampler = _Sampler(lot_size, max_queue, rows, trace, np.zeros(2), np.zeros(1, np.int64))
    _trace(tape, sampler)
    return trace._replace(orders=trace.orders[: sampler.recorded[0]])


def _netting_seconds(waits: NDArray[np.float64], interval: float) -> float:
    """The interval, or less if the `waits` from one row to the next are exponential, as between independent orders."""
    seen, exponential = np.quantile(waits, _QUANTILES), -np.log1p(-_QUANTILES) * waits.mean()
    independent = (
        len(waits) >= _LEAST_WAITS and (exponential / _NEAR < seen).all() and (seen < exponential * _NEAR).all()
    )
    return min(interval, float(waits.mean()) / 2) if independent else interval


def _sampled_rows(tape: Tape, spread: int, step: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The rows to keep, and when each is first seen. A book that stands for many intervals is kept once."""
    regular = tape.spread == spread
    next_decision = tape.time + (tape.time[0] - tape.time) % step
    kept = regular & (next_decision < np.append(tape.time[1:], tape.time[-1] + 1))
    moved = price_moves(tape, spread)
    moved = moved[tape.price[BID, tape.rows_at(next_decision[moved])] == tape.price[BID, moved]]
    moved = tape.rows_at(tape.time[moved])  # nobody can get between rows that share a time
    kept[moved], next_decision[moved] = regular[moved], tape.time[moved]
    rows = np.flatnonzero(kept)
    return rows, next_decision[rows]


def price_moves(tape: Tape, spread: int) -> NDArray[np.int64]:
    """The rows at which the book is back at the spread, at a new price."""
    rows = np.flatnonzero(tape.spread == spread)
    changes = np.flatnonzero(np.diff(tape.price[BID, rows]))
    before, after = np.searchsorted(np.flatnonzero(tape.starts), [rows[changes], rows[changes + 1]], "right")
    return rows[changes + 1][before == after]


@kernel
def _trace(tape: Tape, sampler: _Sampler) -> None:
    for sample, row in enumerate(sampler.rows):
        for side in (BID, ASK):
            sampler.trace.lots[side, sample] = whole_lots(tape.size[side, row] / sampler.lot_size, sampler.max_queue)
        if not sampler.trace.starts[sample]:
            _net_orders(tape, sample, BID, sampler)
            _net_orders(tape, sample, ASK, sampler)


@kernel
def _net_orders(tape: Tape, sample: int, side: int, sampler: _Sampler) -> None:
    """The orders that take one queue from the sample before to this one."""
    first, last, lots = sampler.rows[sample - 1], sampler.rows[sample], sampler.trace.lots
    gave_way = False
    for row in range(first + 1, last + 1):
        if _retreat(tape, side, first, row - 1) >= 0:  # trades at a better price cannot reach this queue
            sampler.owed[side] += tape.traded[side, row] / sampler.lot_size
        gave_way |= _retreat(tape, side, first, row) > 0
    traded = int(sampler.owed[side] + 0.5)
    sampler.owed[side] -= traded

    move, before, after = _retreat(tape, side, first, last), lots[side, sample - 1], lots[side, sample]
    if move > 0 or (move == 0 and (gave_way or traded >= before)):
        size = min(max(traded, before), before + EXCESS_LOTS, sampler.max_queue)
        order = _record(sampler, sample, side, MARKET if 2 * traded >= before else CANCEL, size)
        order.move, order.emptied, order.across = min(move, MAX_MOVE), after, lots[1 - side, sample] * (move > 0)
        return
    traded = min(traded, before - 1)
    if traded > 0:
        _record(sampler, sample, side, MARKET, traded)
    change = min(after - before + traded, sampler.max_queue - before)
    if change != 0 and move == 0:  # otherwise the regeneration of the queue across gives this one its size
        _record(sampler, sample, side, LIMIT if change > 0 else CANCEL, abs(change))


@kernel
def _retreat(tape: Tape, side: int, first: int, row: int) -> int:
    """Ticks by which a side's price has moved away from the other side since the row `first`."""
    return (tape.price[side, row] - tape.price[side, first]) * (1 if side == ASK else -1)


@kernel
def _record(sampler: _Sampler, sample: int, side: int, kind: int, size: int) -> Any:
    order, lots = sampler.trace.orders[sampler.recorded[0]], sampler.trace.lots
    order.row, order.side, order.kind, order.size = sample, side, kind, size
    order.same, order.other = lots[side, sample - 1], lots[1 - side, sample - 1]
    order.move, order.emptied, order.across = NO_MOVE, 0, 0
    sampler.recorded[0] += 1
    return order
