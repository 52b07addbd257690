"""A tape retold as a path of the model: whole lots, three kinds of order, and regenerations.

Real orders are often a fraction of a lot. Trades are added up, and make a market order for each lot of them, so that
the volume that reaches a resting order is kept. Every other change in a queue's rounded size is a limit order or a
cancellation, a change of the quoted venue included. Data that comes in whole lots is retold exactly.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lobenv.data.calibration.shrinkage import FOLDS, Array
from lobenv.data.tape import ASK, BID, Tape
from lobenv.model.rules import ACTION_NAMES, CANCEL, LIMIT, MARKET
from lobenv.support.compiling import kernel

NO_MOVE = -1  # the `move` of an order that empties no queue
MAX_MOVE = 1000

# `same` and `other` are the queues before the order. The last three fields are the regeneration that it caused.
TRACED_ORDER = np.dtype(
    [
        ("row", np.int64),
        *((name, np.int16) for name in ("side", "kind", "size", "same", "other", "move", "emptied", "across")),
    ]
)


class OrderTrace(NamedTuple):
    """A path of the model: its orders in turn, and for each row of the tape the book that they led to."""

    orders: NDArray[Any]
    lots: NDArray[np.int16]  # [side, row], and 0 during a regeneration
    seconds: Array  # how long each row's book stood, and 0 during a regeneration
    starts: NDArray[np.bool_]  # whether the row opens a segment


class _Tracer(NamedTuple):
    lot_size: float
    max_queue: int
    lots: NDArray[np.int64]  # [side]
    owed: NDArray[np.float64]  # [side], lots traded that no market order stands for yet
    orders: NDArray[Any]
    recorded: NDArray[np.int64]


def trace_orders(tape: Tape, spread: int, lot_size: float, max_queue: int) -> OrderTrace:
    # A row gives each side at most a market order and one other.
    orders = np.empty(2 * len(tape.time) + np.count_nonzero(tape.traded), TRACED_ORDER)
    tracer = _Tracer(lot_size, max_queue, np.zeros(2, np.int64), np.zeros(2), orders, np.zeros(1, np.int64))
    lots = np.zeros(tape.size.shape, np.int16)
    _trace(tape, spread, tracer, lots)
    return OrderTrace(orders[: tracer.recorded[0]], lots, tape.seconds * (tape.spread == spread), tape.starts)


def tally(trace: OrderTrace, folds: NDArray[np.int8], max_queue: int) -> tuple[Array, Array]:
    """Orders as `[kind, fold, same - 1, other - 1, size - 1]`, and the seconds in each `[fold, same - 1, other - 1]`.

    Both sides feed one table, so a second in a book counts once as the bid sees it and once as the ask does.
    """
    exposure = np.zeros((FOLDS, max_queue, max_queue))
    counts = np.zeros((len(ACTION_NAMES), *exposure.shape, max_queue))
    _tally(trace, folds, counts, exposure)
    return counts, exposure + exposure.swapaxes(1, 2)


@kernel
def _tally(trace: OrderTrace, folds: Any, counts: Any, exposure: Any) -> None:
    for row, seconds in enumerate(trace.seconds):
        if seconds > 0:
            exposure[folds[row], trace.lots[BID, row] - 1, trace.lots[ASK, row] - 1] += seconds
    for order in trace.orders:  # each goes to the fold of the wait that it ended
        counts[order.kind, folds[order.row - 1], order.same - 1, order.other - 1, order.size - 1] += 1


@kernel
def whole_lots(lots: float, max_queue: int) -> int:
    return int(min(max(lots + 0.5, 1), max_queue))


@kernel
def _trace(tape: Tape, spread: int, tracer: _Tracer, lots: Any) -> None:
    last = -1  # the segment's latest row at the model's spread
    for row in range(len(tape.time)):
        if tape.starts[row]:
            last = -1
        if tape.price[ASK, row] - tape.price[BID, row] != spread:
            continue
        if last >= 0 and (last < row - 1 or tape.price[BID, row] != tape.price[BID, last]):
            _regenerate(tape, last, row, tracer)
        elif last < 0 or tape.bridged[row]:
            _start_afresh(tape, row, tracer)
        else:
            _follow_queue(tape, row, BID, tracer)
            _follow_queue(tape, row, ASK, tracer)
        lots[BID, row], lots[ASK, row] = tracer.lots[BID], tracer.lots[ASK]
        last = row


@kernel
def _start_afresh(tape: Tape, row: int, tracer: _Tracer) -> None:
    for side in (BID, ASK):
        tracer.lots[side] = whole_lots(tape.size[side, row] / tracer.lot_size, tracer.max_queue)
        tracer.owed[side] = 0.0


@kernel
def _record(tracer: _Tracer, row: int, side: int, kind: int, size: int) -> Any:
    order = tracer.orders[tracer.recorded[0]]
    order.row, order.side, order.kind, order.size = row, side, kind, size
    order.same, order.other = tracer.lots[side], tracer.lots[1 - side]
    order.move, order.emptied, order.across = NO_MOVE, 0, 0
    tracer.recorded[0] += 1
    tracer.lots[side] += size if kind == LIMIT else -size
    return order


@kernel
def _follow_queue(tape: Tape, row: int, side: int, tracer: _Tracer) -> None:
    """The orders that keep one queue in step with the tape while its price holds."""
    if tape.traded[side, row] > 0:
        tracer.owed[side] += tape.traded[side, row] / tracer.lot_size
        size = int(min(tracer.owed[side] + 0.5, tracer.lots[side] - 1))
        if size > 0:
            _record(tracer, row, side, MARKET, size)
            tracer.owed[side] -= size
    target = tape.size[side, row] / tracer.lot_size + tracer.owed[side]
    change = whole_lots(target, tracer.max_queue) - tracer.lots[side]
    if change != 0:
        _record(tracer, row, side, LIMIT if change > 0 else CANCEL, abs(change))


@kernel
def _regenerate(tape: Tape, last: int, row: int, tracer: _Tracer) -> None:
    """All from row `last` to `row` as one emptied queue: the one that the price went through, or the first to go."""
    move = tape.price[BID, row] - tape.price[BID, last]
    for step in range(last + 1, row + 1):
        bid_gone = move <= 0 and tape.price[BID, step] < tape.price[BID, last]
        if bid_gone or (move >= 0 and tape.price[ASK, step] > tape.price[ASK, last]):
            side = BID if bid_gone else ASK
            kind = MARKET if 2 * tape.traded[side, step] >= tape.size[side, step - 1] else CANCEL
            order = _record(tracer, last + 1, side, kind, tracer.lots[side])
            _start_afresh(tape, row, tracer)
            order.move, order.emptied = min(abs(move), MAX_MOVE), tracer.lots[side]
            order.across = tracer.lots[1 - side] if move else 0
            return
    _start_afresh(tape, row, tracer)  # the spread only narrowed for a while
