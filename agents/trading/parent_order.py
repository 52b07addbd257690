"""One order that a tactic works, and the rule for what to ask of the venue next.

The *parent* is the whole order. It is traded through *children*, the limit orders at the venue, one at a time.
Prices here are ticks in a buyer's terms: a seller's change sign, so that higher is always more eager. They are whole
unless the quotes are off the tactic's grid.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from agents.trading.trader import Order, Trader
from agents.trading.venue import Action, Request, VenueRules, tidy
from lobenv.support.units import SECOND

# The pause after a refusal doubles from the first to the longest. A lasting refusal then costs 12 requests a minute.
_FIRST_PAUSE, _LONGEST_PAUSE = SECOND // 10, 5 * SECOND
_TOO_SMALL = "that is less than the venue's smallest order"
_OFF_GRID = 1e-4  # of a tick, which is taken for rounding


@dataclass(eq=False)
class ChildOrder:
    """A limit order that was sent. It counts as working until the venue says that it is not."""

    order_id: int
    parent: "ParentOrder"
    price: float
    working: float
    asked_at: int  # when the last request about it was sent
    asked_price: float
    awaits: Action | None = "new"
    must_go: bool = False  # its state is in doubt, or it carries too much, so it is cancelled whatever the tactic wants
    cancel_sent: bool = False


class ParentOrder:
    """An order that `OrderManager.start` began. Print it for what was traded, what is left and why.

    Attributes:
        side: "buy" or "sell".
        size: The shares to trade.
        filled: The shares traded. It is over `size` only if the venue reported a fill after it confirmed a cancel.
        average_price: Of those shares, or None before the first fill.
        filled_at: The time of the latest fill, or None.
        reason: Why it stopped before all was traded, or None.
    """

    def __init__(
        self, start: int, side: str, size: float, limit_price: float | None, tick_size: float, rules: VenueRules
    ) -> None:
        self.start, self.side, self.size, self.limit_price = start, side, size, limit_price
        self.filled = 0.0
        self.average_price: float | None = None
        self.filled_at: int | None = None
        self.reason: str | None = None
        self.trader: Trader | None = None  # while it trades
        self._tick, self._rules, self._sign = tick_size, rules, 1 if side == "buy" else -1
        self._limit = None if limit_price is None else math.floor(self._sign * limit_price / tick_size + _OFF_GRID)
        self._collar, self._can_amend = rules.collar, rules.can_amend
        self._child: ChildOrder | None = None
        self._deadline = self._latency = self._paused_until = 0
        self._pause, self._is_urgent = _FIRST_PAUSE, False
        self._obstacle: str | None = None

    @property
    def left(self) -> float:
        """The shares still to trade."""
        return max(tidy(self.size - self.filled, self.size), 0.0)

    @property
    def working(self) -> float:
        """The shares that may be working at the venue."""
        return self._child.working if self._child else 0.0

    @property
    def is_done(self) -> bool:
        """Whether it has finished or stopped, and nothing of it is working."""
        return self._child is None and (self.reason is not None or not self.left)

    def __str__(self) -> str:
        text = f"{'Bought' if self.side == 'buy' else 'Sold'} {self.filled:,.12g} of {self.size:,.12g}"
        text += "." if self.average_price is None else f" at {self.average_price:,.10g}."
        if self.filled > self.size:
            text += " The venue reported a fill after it had confirmed the cancel."
        if self.reason and self.left:
            text += f" Stopped with {self.left:,.12g} left: {self.reason}."
        if self._child:
            text += f" Order {self._child.order_id} may still be working, for {self.working:,.12g}."
        return text

    def stop(self, reason: str = "it was cancelled") -> None:
        """Trade no more. The manager's next requests cancel what is working, and late fills are still counted."""
        if self.reason is None and self.left:
            self.reason, self.trader = reason, None
            self._withdraw_at_once()

    # What follows is for `OrderManager`.

    def begin(self, time: int, trader: Trader) -> None:
        trader.start(time, self.side, self.size)
        self.trader, task = trader, trader.config.task
        self._deadline, self._latency = time + round(task.horizon * SECOND), round(task.latency * SECOND)

    def price_of(self, ticks: float) -> float:
        return float(f"{self._sign * ticks * self._tick:.14g}")

    def _in_ticks(self, price: float) -> float:
        ticks = self._sign * price / self._tick
        return round(ticks) if abs(ticks - round(ticks)) < _OFF_GRID else round(ticks, 6)

    def on_answer(self, child: ChildOrder, action: Action) -> None:
        """The venue has accepted a new order or an amendment."""
        if action == "amend":
            child.price = child.asked_price
        if child.awaits == action:
            child.awaits = None
        self._obstacle = None

    def on_fill(self, time: int, child: ChildOrder, price: float, size: float) -> None:
        if self.trader:
            self.trader.on_fill(time, price, min(size, self.trader.left))
        self.filled = tidy(self.filled + size, self.size)
        average = price if self.average_price is None else self.average_price
        self.average_price = average + (price - average) * size / max(self.filled, size)
        self.filled_at = max(time, self.filled_at or 0)
        child.working = max(tidy(child.working - size, self.size), 0.0)
        if child.awaits == "new":  # a fill may overtake the acknowledgement
            child.awaits = None
        if not child.working:
            self._close(child)
        self._pause, self._paused_until, self._obstacle = _FIRST_PAUSE, 0, None
        if not self.left:
            self.trader = self.reason = None
        if self.working > self.left:
            self._withdraw_at_once()

    def on_cancel(self, time: int, child: ChildOrder) -> None:
        if child is self._child and child.cancel_sent:
            self._pause, self._paused_until = _FIRST_PAUSE, 0
        elif child is self._child:
            self._back_off(time, "the venue cancelled the order unasked")
        self._close(child)

    def on_reject(self, time: int, child: ChildOrder, action: Action, reason: str) -> None:
        if child is not self._child:
            return
        if child.awaits == action:
            child.awaits = None
        if action != "cancel" and self._is_urgent:  # the price may be outside the venue's band
            self._collar //= 2
        if action == "new":
            self._close(child)
        elif action == "amend":
            child.must_go, self._can_amend = True, False
        asked = {"new": "the order", "amend": "an amendment", "cancel": "a cancel"}[action]
        self._back_off(time, f"the venue refused {asked} ({reason})" if reason else f"the venue refused {asked}")

    def next_request(
        self, now: int, feed_time: int, bid: float, ask: float, free_id: int
    ) -> tuple[Request, ChildOrder] | None:
        """What to send now, if anything, given the market's best prices. It is taken to be sent."""
        if self.trader and now >= self._gives_up_at:
            why = self._obstacle or "the venue did not fill it"
            self.stop(f"{self._rules.overtime:g} s after the deadline, {why}")
        if (child := self._child) and child.awaits and now >= child.asked_at + self._patience:
            self._can_amend &= child.awaits != "amend"
            child.awaits, child.must_go = None, True
            self._back_off(now, "the venue did not answer")
        wanted = self._wanted(now, feed_time)
        if (child and child.awaits) or now < self._paused_until:
            return None
        if child and child.must_go:
            return self._ask(now, "cancel", child, child.price)
        is_crossing = wanted is not None and wanted.kind == "market"
        if not is_crossing and now + self._latency > self._withdraws_at:
            # No request may be on its way when the deadline's turn comes, so the order stays as it is until then.
            if child and now >= self._withdraws_at and not self._amends_at_deadline and self._can_resend(child.price):
                return self._ask(now, "cancel", child, child.price)
            return None
        if wanted is None:
            return self._ask(now, "cancel", child, child.price) if child and self._can_resend(child.price) else None
        across = self._in_ticks(ask if self.side == "buy" else bid)
        price = self._price_for(wanted, across)
        size = self._rules.fit(wanted.size, self.left, self.price_of(price))
        if not size:
            self._obstacle = _TOO_SMALL
        if child:
            return self._move(now, child, price, size, across if is_crossing else None)
        if not size:
            if is_crossing or not self._rules.fit(self.left, self.left, math.inf):  # else the price may yet help
                self.stop(_TOO_SMALL)
            return None
        self._child = ChildOrder(free_id, self, price, size, now, price)
        return self._ask(now, "new", self._child, price)

    def timers(self) -> Iterator[int]:
        """The times at which `next_request` may change with no news."""
        yield self._paused_until
        if self._child:
            yield self._child.asked_at + self._patience
        if self.trader:
            yield from (self._withdraws_at, self._gives_up_at, self.trader.next_time or 0)

    def _wanted(self, now: int, feed_time: int) -> Order | None:
        """The trader's clock stays with the feed until it has something to do, as that instant's trade may be late."""
        if self.trader is None:
            return None
        due = self.trader.next_time
        wanted = self.trader.order(now if due is None or due <= now else min(feed_time, now))
        is_urgent = now >= self._withdraws_at or (wanted is not None and wanted.kind == "market")
        if is_urgent and not self._is_urgent:  # what was refused while there was time may be taken now
            self._pause, self._paused_until = _FIRST_PAUSE, 0
        self._is_urgent = is_urgent
        return wanted

    def _price_for(self, wanted: Order, across: float) -> float:
        if wanted.price is not None:
            price = self._in_ticks(wanted.price)
        else:
            price = across + self._collar
            if across < 0:  # the collar takes no price to zero or past it
                price = min(price, max(across, -1))
        if self._limit is None:
            return price
        if across > self._limit:
            self._obstacle = self._obstacle or "the market was beyond the limit price"
        return min(price, self._limit)

    def _move(
        self, now: int, child: ChildOrder, price: float, size: float, across: float | None
    ) -> tuple[Request, ChildOrder] | None:
        """Bring a working order to `price`. `across` is the price to reach, if it is to cross."""
        if across is not None and child.price >= across:
            # It should have traded. If no fill is reported in time, the venue has left it resting.
            is_stuck = now >= child.asked_at + self._patience
            return self._ask(now, "cancel", child, child.price) if is_stuck and size else None
        if price == child.price:
            return None
        if self._can_amend and size in (child.working, 0):
            return self._ask(now, "amend", child, price)
        return self._ask(now, "cancel", child, child.price) if size else None

    def _ask(self, now: int, action: Action, child: ChildOrder, price: float) -> tuple[Request, ChildOrder]:
        child.awaits, child.asked_at = action, now
        if action == "cancel":
            child.cancel_sent = child.must_go = True
        else:
            child.asked_price = price
        return Request(action, child.order_id, self.side, self.price_of(price), child.working), child

    def _can_resend(self, price: float) -> bool:
        """A remainder under the venue's minimum can trade only as the order that it is part of, so that one stays."""
        return bool(self._rules.fit(self.left, self.left, self.price_of(price)))

    def _withdraw_at_once(self) -> None:
        if (child := self._child) and not child.cancel_sent:
            child.must_go, child.awaits, self._paused_until = True, None, 0

    def _close(self, child: ChildOrder) -> None:
        child.working, child.awaits = 0.0, None
        if child is self._child:
            self._child = None

    def _back_off(self, time: int, obstacle: str) -> None:
        self._paused_until, self._obstacle = time + self._pause, obstacle
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)

    @property
    def _amends_at_deadline(self) -> bool:
        return self._can_amend and self.working in (self.left, 0)

    @property
    def _withdraws_at(self) -> int:
        """The last order must land by the deadline. A cancel before it takes one latency more."""
        return self._deadline - self._latency * (1 if self._amends_at_deadline else 2)

    @property
    def _gives_up_at(self) -> int:
        return self._deadline + round(self._rules.overtime * SECOND)

    @property
    def _patience(self) -> int:
        return self._latency + round(self._rules.timeout * SECOND)
