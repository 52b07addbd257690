"""The record of one parent order, and the queue position of its limit order in a book that does not show it.

Everything is in a buyer's terms: a seller's own side is the ask, and its prices change sign. Prices are ticks, sizes
are lots or parts of a lot, and times are nanoseconds into the episode.
"""

from typing import Any, NamedTuple

import numpy as np

from lobenv.model import rules
from lobenv.model.rules import CANCEL, LIMIT, MARKET, OWN, Book, Parameters
from lobenv.simulator.streams import STREAM_FIELDS
from lobenv.support.compiling import kernel
from lobenv.support.units import ASK, BID, SECOND

ROUNDING = 1e-9  # of a lot

# Checkpoints store this record, so it may gain fields and must keep those that it has.
ORDER = np.dtype(
    [
        ("side", np.int64),
        ("start", np.int64),  # nanoseconds since 1970
        ("elapsed", np.int64),
        ("time", float),  # `elapsed` in seconds, as of the last decision or fill
        ("grid_index", np.int64),
        ("row", np.int64),  # of the tape: the book that stands
        ("is_due", np.int64),  # whether it waits for a decision
        ("quantity", float),
        *((name, float) for name in Book._fields),
        # The limit order
        ("wanted", np.int64),  # whether the last action was a limit order, and that has not filled
        ("working", float),  # its unfilled lots, whether it rests or is on its way
        ("price", np.int64),  # at which it rests
        ("is_sent", np.int64),  # whether an order is on its way to `sent_price`, where `sent_ahead` lots were last seen
        ("lands_at", np.int64),
        ("sent_price", np.int64),
        ("sent_ahead", float),
        ("is_overdue", np.int64),  # on a live feed: the ask has reached it, and no fill has been reported
        # A cancellation or a market order
        ("is_withdrawing", np.int64),
        ("withdraws_at", np.int64),
        ("crossing", float),  # the unfilled lots of the market order
        # In a replay, what the order has taken and the recording still shows: at a price, and behind it
        ("taken_at", np.int64),
        ("taken", float),
        ("taken_deeper", float),
        # The account. `mid` and `cash` count from the `arrival` mid
        *((name, float) for name in ("arrival", "mid", "cash", "limit_lots", "deadline_lots", "inventory_cost")),
        *STREAM_FIELDS,
    ]
)


class Rules(NamedTuple):
    """What all orders of one replay or one trader have in common."""

    params: Parameters
    lot_size: float
    pegged: bool = False  # the exchange keeps the order at the bid, and fills it as the model does
    generous: bool = False  # trades for which no queue is seen to shrink fill orders too
    cancel_first: bool = False  # the venue cannot amend, so a new order is sent only once the old one is cancelled


class Quote(NamedTuple):
    """The top of the book."""

    bid: int
    ask: int
    own: float
    opposite: float


@kernel
def market_quote(tape: Any, row: int, lot_size: float) -> Quote:
    price, size = tape.price, tape.size
    return Quote(price[BID, row], price[ASK, row], size[BID, row] / lot_size, size[ASK, row] / lot_size)


@kernel
def quote_of(order: Any, tape: Any, lot_size: float) -> Quote:
    """The book that stands, as a buyer would see it."""
    quote = market_quote(tape, order.row, lot_size)
    return quote if order.side == BID else Quote(-quote.ask, -quote.bid, quote.opposite, quote.own)


@kernel
def mid_of(quote: Quote) -> float:
    return (quote.bid + quote.ask) / 2


@kernel
def begin(order: Any, side: int, time: int, row: int, lots: float) -> None:
    order.side, order.start, order.row, order.quantity, order.left, order.is_due = side, time, row, lots, lots, True
    order.elapsed = order.grid_index = order.wanted = order.is_sent = order.is_withdrawing = order.is_overdue = 0
    order.resting = order.working = order.crossing = order.taken = order.taken_deeper = 0.0
    order.time = order.mid = order.cash = order.limit_lots = order.deadline_lots = order.inventory_cost = 0.0


@kernel
def follow(order: Any, quote: Quote, latency: int) -> None:
    """Send the limit order to the bid, if one is wanted and none rests there. Only one is ever on its way."""
    is_busy = order.is_sent and order.lands_at < order.elapsed + latency
    if order.wanted and not is_busy and (order.resting == 0 or quote.bid > order.price) and quote.own > 0:
        order.is_sent, order.lands_at = True, order.elapsed + latency
        order.sent_price, order.sent_ahead = quote.bid, quote.own


@kernel
def land(order: Any, quote: Quote) -> None:
    """The order that was sent replaces the one that rests, at the back of the queue at its own price."""
    order.is_sent, order.price, order.resting = False, order.sent_price, order.working
    order.ahead = 0.0 if quote.bid < order.price else quote.own if quote.bid == order.price else order.sent_ahead
    order.behind = 0.0


@kernel
def withdraw(order: Any) -> None:
    order.wanted = order.is_sent = order.is_overdue = False
    order.resting = order.working = 0.0


@kernel
def _less(lots: float, filled: float) -> float:
    return lots - filled if lots - filled > ROUNDING else 0.0


@kernel
def reduce(order: Any, lots: float, is_limit_order: bool, params: Parameters) -> None:
    """Take filled lots off what is left. Once a clip has filled, the next waits for a decision."""
    before, order.left = order.left, _less(order.left, lots)
    seconds = order.elapsed / SECOND
    order.inventory_cost += rules.inventory_cost(before, seconds, params)
    order.inventory_cost -= rules.inventory_cost(order.left, seconds, params)
    order.crossing = min(order.crossing if is_limit_order else _less(order.crossing, lots), order.left)
    order.working = min(_less(order.working, lots) if is_limit_order else order.working, order.left)
    order.resting = min(order.resting, order.working)
    if order.working == 0:
        withdraw(order)


@kernel
def inventory_cost_so_far(order: Any, params: Parameters) -> float:
    """The record holds the share of the lots that have filled."""
    return order.inventory_cost + rules.inventory_cost(order.left, order.elapsed / SECOND, params)


@kernel
def _receive(order: Any, kind: int, lots: float) -> float:
    """Another trader's order reaches the queue, by the model's rule. Give how many resting lots it would fill."""
    after = rules.receive_order(rules.read_book(order), OWN, kind, lots, np.inf, False).book  # type: ignore[arg-type]
    order.ahead, order.behind = after.ahead, after.behind
    return order.resting - after.resting


@kernel
def update_queue(order: Any, before: Quote, sold: float, after: Quote, is_order_flow: bool) -> float:
    """`sold` lots hit the bid `before`, and then the book is `after`. Move the order, and give the lots sold to it.

    A change of size is no order flow where the quote is now another venue's, or comes after locked quotes.
    """
    if order.is_sent and after.bid == order.sent_price:
        order.sent_ahead = after.own
    if order.resting == 0:
        return 0.0
    reaching = sold
    if before.bid > order.price:  # a better bid is served first
        reaching = sold - before.own if after.bid <= order.price else 0.0
    filled = _receive(order, MARKET, reaching) if reaching > 0 else 0.0
    if after.bid < order.price:
        order.ahead = order.behind = 0.0
    elif after.bid == order.price and before.bid != order.price:
        order.ahead = min(order.ahead, after.own)
        order.behind = after.own - order.ahead
    elif after.bid == order.price and is_order_flow:
        change = after.own - max(before.own - sold, 0.0)
        _receive(order, LIMIT if change > 0 else CANCEL, abs(change))
    return filled
