"""Between a `Trader` and a venue: the feed and the venue's answers go in, and the requests to send come out."""

import bisect
import copy
import reprlib
from collections import deque
from typing import get_args

from agents.trading.feed_checks import MOST_SHARES, checked_number, checked_time
from agents.trading.own_orders import Level, OwnOrders
from agents.trading.parent_order import ChildOrder, ParentOrder
from agents.trading.trader import Trader
from agents.trading.venue import Action, Request, VenueRules
from lobenv.support.checks import real_number, whole_number
from lobenv.support.errors import InputError
from lobenv.support.units import SECOND


class OrderManager:
    """Works orders in one instrument by a tactic, on a venue that may delay, refuse and fill in parts.

    It knows no trading engine, and connects to nothing. Give it the feed and the venue's answers, with the venue's own
    times. After each of them, and at `next_time`, send what `requests` returns. Times are nanoseconds since 1970,
    prices are currency, and sizes are shares. Bad input raises `InputError`, and changes nothing.

    Args:
        trader: A `Trader` that is working no order. From now on, feed it only through the manager.
        rules: What the venue allows. By default it takes whole shares and cannot amend.

    Examples:
        >>> manager = OrderManager(Trader("join", tick_size=0.01, horizon=60))
        >>> manager.on_quote(0, 25.00, 25.01, 300, 400)
        >>> parent = manager.start(0, "buy", 500)
        >>> manager.requests(0)
        [Request(action='new', order_id=1, side='buy', price=25.0, size=500.0)]
        >>> manager.on_accept(1, order_id=1)
        >>> manager.on_fill(2, order_id=1, price=25.00, size=500)
        >>> print(parent)
        Bought 500 of 500 at 25.
    """

    def __init__(self, trader: Trader, rules: VenueRules | None = None) -> None:
        if not isinstance(trader, Trader) or trader.left:
            raise InputError(f"trader = {reprlib.repr(trader)}. Give a Trader that is working no order.")
        if not isinstance(rules, VenueRules | None):
            raise InputError(f"rules = {reprlib.repr(rules)}. Give a VenueRules.")
        self.rules, self._trader, self._tick = rules or VenueRules(), trader, trader.config.market.tick_size
        self._waiting: list[ParentOrder] = []  # by their start
        self._active: list[ParentOrder] = []
        self._children: dict[int, ChildOrder] = {}  # closed ones too, as their fills may be late
        self._own = OwnOrders(self._tick) if self.rules.feed_has_own_orders else None
        self._sent_at: deque[int] = deque(maxlen=self.rules.max_requests)
        self._now = self._feed_time = 0
        self._has_book = False

    def start(self, time: int, side: str, size: float, limit_price: float | None = None) -> ParentOrder:
        """Add an order to "buy" or "sell", at no worse than `limit_price` if that is given. Orders may overlap.

        Its horizon begins at `time`, which may be in the future, or else at the first quote with both sides.
        """
        if not isinstance(side, str) or side not in ("buy", "sell"):
            raise InputError(f"side = {reprlib.repr(side)}. Use 'buy' or 'sell'.")
        limit = None if limit_price is None else real_number("limit_price", limit_price, -MOST_SHARES, MOST_SHARES)
        parent = ParentOrder(
            checked_time(time), side, real_number("size", size, 1e-9, MOST_SHARES), limit, self._tick, self.rules
        )
        bisect.insort(self._waiting, parent, key=lambda parent: parent.start)
        return parent

    def on_quote(self, time: int, bid: float, ask: float, bid_size: float, ask_size: float) -> None:
        """The best prices and their sizes, as the feed shows them. An empty side has the size 0."""
        book = bid, ask, bid_size, ask_size
        if self._own:
            bids = self._own.subtract(checked_time(time), "buy", _level("bid", bid, bid_size))
            asks = self._own.subtract(time, "sell", _level("ask", ask, ask_size))
            book = bids.price, asks.price, bids.size, asks.size
        for trader in self._traders():
            trader.on_quote(time, *book)
        self._feed_time = time
        self._has_book |= bool(book[2] and book[3] and book[0] < book[1])

    def on_trade(self, time: int, price: float, size: float, side: str | None = None) -> None:
        """A visible trade, as for `Trader.on_trade`."""
        for trader in self._traders():
            trader.on_trade(time, price, size, side)

    def on_signal(self, time: int, name: str, value: float) -> None:
        """A value of one of your signals, as for `Trader.on_signal`."""
        for trader in self._traders():
            trader.on_signal(time, name, value)

    def on_accept(self, time: int, order_id: int) -> None:
        """The venue has accepted a new order."""
        time, child = checked_time(time), self._child(order_id)
        child.parent.on_answer(child, "new")
        self._note(time, child)

    def on_amend(self, time: int, order_id: int) -> None:
        """The venue has changed an order's price."""
        time, child = checked_time(time), self._child(order_id)
        child.parent.on_answer(child, "amend")
        self._note(time, child)

    def on_fill(self, time: int, order_id: int, price: float, size: float) -> None:
        """One fill, of the whole order or a part. Report each once, however late, even after the order's cancel."""
        time, child = checked_time(time), self._child(order_id)
        child.parent.on_fill(
            time, child, checked_number("price", price, -MOST_SHARES), real_number("size", size, 1e-12, MOST_SHARES)
        )
        self._note(time, child)

    def on_cancel(self, time: int, order_id: int) -> None:
        """The order is no longer at the venue: it was cancelled, whoever asked for that, or it expired."""
        time, child = checked_time(time), self._child(order_id)
        child.parent.on_cancel(max(time, self._now), child)
        self._note(time, child)

    def on_reject(self, time: int, order_id: int, action: Action, reason: str = "") -> None:
        """The venue, or a check on the way to it, has refused the request "new", "amend" or "cancel"."""
        time, child = checked_time(time), self._child(order_id)
        if not isinstance(action, str) or action not in get_args(Action):
            raise InputError(
                f"action = {reprlib.repr(action)}. Give the refused request's: 'new', 'amend' or 'cancel'."
            )
        child.parent.on_reject(max(time, self._now), child, action, str(reason))
        if action == "new":
            self._note(time, child)

    def requests(self, time: int) -> list[Request]:
        """What to send now, by your own clock. Each request is given once, and is taken to be sent."""
        bid, ask = self._trader._best_prices_at(time)
        now = self._now = max(self._now, time)
        while self._has_book and self._waiting and self._waiting[0].start <= now:
            if (parent := self._waiting.pop(0)).reason is None:
                self._active.append(parent)
                parent.begin(now, copy.deepcopy(self._trader))
        requests = []
        for parent in self._active:
            if now < self._may_send_at:
                break
            if asked := parent.next_request(now, self._feed_time, bid, ask, len(self._children) + 1):
                request, self._children[request.order_id] = asked
                requests.append(request)
                self._sent_at.append(now)
                if self._own:
                    self._own.on_request(request)
        self._active = [parent for parent in self._active if not parent.is_done]
        return requests

    @property
    def next_time(self) -> int | None:
        """When to call `requests` again if there is no news before then, or None."""
        timers = [time for parent in self._active for time in (*parent.timers(), self._may_send_at)]
        timers += [parent.start for parent in self._waiting[:1]]
        return min((time for time in timers if time > self._now), default=None)

    @property
    def is_done(self) -> bool:
        """Whether every order has finished or stopped, and nothing is working."""
        return all(parent.is_done for parents in (self._active, self._waiting) for parent in parents)

    def parent_of(self, order_id: int) -> ParentOrder:
        """The order that a request was made for."""
        return self._child(order_id).parent

    @property
    def _may_send_at(self) -> int:
        return self._sent_at[0] + SECOND if len(self._sent_at) == self.rules.max_requests else 0

    def _traders(self) -> list[Trader]:
        return [self._trader, *(parent.trader for parent in self._active if parent.trader)]

    def _child(self, order_id: int) -> ChildOrder:
        if child := self._children.get(whole_number("order_id", order_id, 1)):
            return child
        raise InputError(f"order_id = {order_id} is not an order of this manager. Give the request's order_id.")

    def _note(self, time: int, child: ChildOrder) -> None:
        if self._own:
            parent = child.parent
            self._own.on_answer(time, child.order_id, parent.side, Level(parent.price_of(child.price), child.working))


def _level(name: str, price: float, size: float) -> Level:
    shares = checked_number(f"{name}_size", size)
    return Level(checked_number(name, price, -MOST_SHARES) if shares else 0.0, shares)
