"""The simulated venue of a replay: which of an order's lots fill, and at what price.

The recorded book never changes, so the order keeps count of the shares that it has taken. They stay gone until the ask
rises above their price. Behind the best ask, each tick is taken to hold `depth` shares.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lobenv.model.rules import LIMIT, MARKET, order_size
from lobenv.replay.order import ROUNDING, Quote, Rules, reduce
from lobenv.simulator.episode import DEADLINE, record_fill
from lobenv.support.compiling import kernel
from lobenv.support.units import ASK, BID, SECOND

# An estimate from fewer moves is noisy, and noise makes a sweep dearer on average, by up to 0.2 tick at four queues.
_RECENT_MOVES, _MOVES_BETWEEN_ESTIMATES = 2000, 200
_TYPICAL = 0.55  # a quantile. Levels further back hold a little more than the one that shows next


class Venue(NamedTuple):
    """`report` and `log` are where a step's fills are written."""

    depth: NDArray[np.float32]  # [row], shares
    report: Any
    log: Any


def depth_behind_the_best(tape: Any) -> NDArray[np.float32]:
    """For each row, the typical size that showed when the best price gave way, over its recent moves."""
    steps = np.diff(tape.price) * ~tape.starts[1:]
    rows, sides = np.nonzero(np.stack([steps[BID] < 0, steps[ASK] > 0], axis=1))
    if not len(rows):
        return np.full(len(tape.time), np.median(tape.size), np.float32)
    parts = np.array_split(np.arange(len(rows)), math.ceil(len(rows) / _MOVES_BETWEEN_ESTIMATES))
    shown = tape.size[sides, rows + 1]
    depths = np.array([np.quantile(shown[: part[-1] + 1][-_RECENT_MOVES:], _TYPICAL) for part in parts], np.float32)
    # Each estimate holds from the end of its own moves, so that only the first knows anything of the future.
    ends = [0, *(rows[part[-1]] + 1 for part in parts[1:]), len(tape.time)]
    return np.repeat(depths, np.diff(ends))


@kernel
def _fill(order: Any, lots: float, price: float, reason: int, is_limit_order: bool, rules: Rules, venue: Venue) -> None:
    if lots > ROUNDING or not is_limit_order:
        order.time = order.elapsed / SECOND
        record_fill(order, venue.report, venue.log, lots, price - order.arrival, reason, rules.params)
        order.limit_lots += lots * (reason == LIMIT)
        order.deadline_lots += lots * (reason == DEADLINE)
        reduce(order, lots, is_limit_order, rules.params)


@kernel
def _take_from_the_ask(order: Any, quote: Quote, lots: float) -> float:
    """As many of these lots as the ask still offers."""
    if quote.ask < order.taken_at:  # these sellers are new, and what was taken lies behind them
        order.taken, order.taken_deeper = 0.0, order.taken_deeper + order.taken
    got = min(lots, max(quote.opposite - order.taken, 0.0))
    order.taken_at, order.taken = quote.ask, order.taken + got
    return got


@kernel
def _forget_passed_prices(order: Any, quote: Quote, depth: float) -> None:
    """The ask has risen, so the recording no longer shows what was taken below it."""
    gone = max(order.taken_deeper - (quote.ask - order.taken_at - 1) * depth, 0.0)
    order.taken_at, order.taken = quote.ask, min(gone, max(depth, quote.opposite))
    order.taken_deeper = gone - order.taken


@kernel
def _cost_past_the_ask(shown: float, deeper: float, depth: float, impact: float) -> float:
    """The ticks above the ask that a sweep pays in all: by walking the book, or by the config's impact if dearer."""
    levels = np.floor(deeper / depth)
    return max((levels + 1) * (deeper - depth * levels / 2), impact * deeper * (shown + deeper))


@kernel
def buy_at_market(order: Any, quote: Quote, reason: int, rules: Rules, venue: Venue) -> None:
    """One clip, or at the deadline all that is left. It goes on where the order's last sweep ended."""
    lots = order.left if reason == DEADLINE else order_size(order.left, rules.params)
    deeper, depth = lots - _take_from_the_ask(order, quote, lots), venue.depth[order.row] / rules.lot_size
    cost = _cost_past_the_ask(order.taken, order.taken_deeper + deeper, depth, rules.params.impact)
    cost -= _cost_past_the_ask(order.taken, order.taken_deeper, depth, rules.params.impact)
    order.taken_deeper += deeper
    _fill(order, lots, quote.ask + cost / lots, reason, False, rules, venue)


@kernel
def fill_on_landing(order: Any, quote: Quote, rules: Rules, venue: Venue) -> None:
    """The ask came down while the limit order was on its way, so it takes the ask, as a taker."""
    _fill(order, _take_from_the_ask(order, quote, order.resting), float(quote.ask), MARKET, True, rules, venue)


@kernel
def _traded_through(order: Any, before: Quote, tape: Any, lot_size: float) -> float:
    """Lots traded since the last snapshot that the order would have had first: below its price, or at it if alone.

    A trade at an ask that had reached the order already took shares that the order has had.
    """
    trades, lots = tape.trades, 0.0
    for trade in range(trades.ends[order.row - 1], trades.ends[order.row]):
        price = trades.price[trade] if order.side == BID else -trades.price[trade]
        if (price < order.price or before.bid < price == order.price) and price < before.ask:
            lots += trades.size[trade] / lot_size
    return min(lots, order.resting)


@kernel
def fill_at_row(order: Any, before: Quote, sold: float, after: Quote, tape: Any, rules: Rules, venue: Venue) -> None:
    """`sold` lots of the row's trades got past the queue ahead. Sellers who come down to the order add theirs."""
    if after.ask > order.taken_at and order.taken + order.taken_deeper > 0:
        _forget_passed_prices(order, after, venue.depth[order.row] / rules.lot_size)
    if order.resting == 0:
        return
    through = _traded_through(order, before, tape, rules.lot_size) if len(tape.trades.ends) else 0.0
    if through > 0:
        sold, order.ahead, order.behind = max(sold, through), 0.0, order.ahead + order.behind
    if after.ask <= order.price:
        sold = order.resting if rules.pegged else sold + _take_from_the_ask(order, after, order.resting - sold)
    _fill(order, sold, float(order.price), LIMIT, True, rules, venue)
