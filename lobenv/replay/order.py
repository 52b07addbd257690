"""One limit order laid over a book that does not see it: sending it, landing it, and its place in the queue.

Everything is in a buyer's terms: a seller's own side is the ask, and its prices change sign. Prices are ticks, sizes
are lots or parts of a lot, and times are nanoseconds into the episode.
"""

from typing import Any, NamedTuple

import numpy as np

from lobenv.model import rules
from lobenv.model.rules import CANCEL, LIMIT, MARKET, OWN, Book
from lobenv.support.compiling import kernel
from lobenv.support.units import BID

ROUNDING = 1e-9  # of a lot

# `price` is the resting order's, and `wanted` says whether the last action was a limit order. While `is_sent`, an order
# is on its way to `sent_price`, where `sent_ahead` lots were last seen. `mid` and `cash` count from the `arrival` mid,
# and `time` is `elapsed` in seconds.
ORDER_FIELDS = (
    *((name, np.int64) for name in ("side", "start", "elapsed", "grid_index", "price")),
    *((name, np.int64) for name in ("wanted", "is_sent", "lands_at", "sent_price")),
    *((name, float) for name in ("sent_ahead", "arrival", "mid", "cash", "time", *Book._fields)),
)


class Quote(NamedTuple):
    """The top of the book."""

    bid: int
    ask: int
    own: float
    opposite: float


@kernel
def facing(quote: Quote, side: int) -> Quote:
    """The market's quote in the terms of a trader on this side."""
    return quote if side == BID else Quote(-quote.ask, -quote.bid, quote.opposite, quote.own)


@kernel
def begin(order: Any, side: int, time: int, lots: float) -> None:
    order.side, order.start, order.left = side, time, lots
    order.elapsed = order.grid_index = order.wanted = order.is_sent = 0
    order.mid = order.cash = order.time = order.resting = 0.0


@kernel
def mid_of(quote: Quote) -> float:
    return (quote.bid + quote.ask) / 2


@kernel
def follow(order: Any, quote: Quote, latency: int) -> None:
    """Send a limit order to the bid, if one is wanted and none rests there. Only one is ever on its way."""
    is_busy = order.is_sent and order.lands_at < order.elapsed + latency
    if order.wanted and not is_busy and (order.resting == 0 or quote.bid > order.price):
        order.is_sent, order.lands_at = True, order.elapsed + latency
        order.sent_price, order.sent_ahead = quote.bid, quote.own


@kernel
def land(order: Any, quote: Quote) -> None:
    """The order that was sent replaces the one that rests, at the back of the queue at its own price."""
    order.is_sent, order.price, order.resting = False, order.sent_price, order.left
    order.ahead = 0.0 if quote.bid < order.price else quote.own if quote.bid == order.price else order.sent_ahead
    order.behind = 0.0


@kernel
def _receive(order: Any, kind: int, lots: float) -> float:
    """Another trader's order reaches the queue, by the model's rule. Give how many resting lots it would fill."""
    after = rules.receive_order(rules.read_book(order), OWN, kind, lots, np.inf, False).book  # type: ignore[arg-type]
    order.ahead, order.behind = after.ahead, after.behind
    return order.resting - after.resting


@kernel
def meet(order: Any, before: Quote, sold: float, after: Quote, is_order_flow: bool) -> float:
    """`sold` lots hit the bid `before`, and then the book is `after`. Move the order, and give the lots that fill.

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
    return order.resting if after.ask <= order.price else filled
