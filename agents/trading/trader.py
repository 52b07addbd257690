"""A tactic on a live feed: quotes, trades and fills go in, and the one order that should be working comes out.

The order is worked by the replay's own engine, through `lobenv.replay.live`. This module checks the messages, keeps the
clock, asks the tactic, and turns lots and ticks into shares and currency.
"""

import copy
import math
import reprlib
from decimal import Decimal
from typing import Any, NamedTuple, Self

import numpy as np

from agents.trading.candidates import BASELINES
from agents.trading.feed_checks import (
    LEAP,
    MOST_SHARES,
    LiveSignal,
    PriceGrid,
    SnapshotWatch,
    check_unit,
    checked_number,
    checked_time,
    utc,
)
from agents.trading.formatting import warn
from agents.trading.storage import open_baseline, open_runnable
from lobenv.data.reading.feed import BUY, SELL, UNKNOWN
from lobenv.data.ticks import ON_GRID, significant
from lobenv.model.rules import LIMIT
from lobenv.replay.features import FIRST_SIGNAL
from lobenv.replay.live import LiveFeed, Status
from lobenv.replay.signals import scale_of
from lobenv.support.checks import real_number
from lobenv.support.errors import InputError
from lobenv.support.units import ASK, BID, SECOND

_SIDES, _AGGRESSORS = {"buy": BID, "sell": ASK}, {"buy": BUY, "sell": SELL}
_FAR_BEHIND, _FAR_PAST_DEADLINE = 60 * SECOND, 600 * SECOND
_SUM_ROUNDING = Decimal("1e-14")  # of the order: what a user's own sums of floats may be out by
_STEP = 20  # ticks


class Order(NamedTuple):
    """An order in currency and shares. `kind` is "limit" or "market", and a market order's `price` is None."""

    kind: str
    side: str
    price: float | None
    size: float


class _Message(NamedTuple):
    time: int
    method: str
    arguments: tuple[Any, ...]


class Trader:
    """Works one order at a time by a tuned tactic, in any trading engine. It connects to nothing.

    Feed it quotes and trades all day, so that its signals are up to date when an order starts. After each of them, and
    at `next_time`, ask for `order`, and make your one working order match it. `OrderManager` does that on a real venue.
    Times are nanoseconds since 1970, prices are currency, and sizes are shares, as floats, whole numbers or Decimals.
    Bad input raises `InputError`, and changes nothing.

    Args:
        tactic: A `Tactic` or a tuned folder; an agent that `train` made on `LOBReplay-v1`, or its folder; or the name
            of a baseline, such as "join" or "twap".
        snapshots: Whether the quotes are sampled or batched. By default, as in the data that the tactic was made from,
            or if trades with no side come between the quotes and not with them.
        **terms: For a baseline alone: `tick_size`, `horizon` in seconds, and perhaps `latency` and a `clip` in shares.

    Attributes:
        config: The tactic's, with its tick, horizon and latency.
        left: Shares that the order has still to trade, or 0 between orders.

    Examples:
        >>> trader = Trader("join", tick_size=0.01, horizon=60)
        >>> trader.on_quote(0, 25.00, 25.01, 300, 400)
        >>> trader.start(0, "buy", 500)
        >>> trader.order(0)
        Order(kind='limit', side='buy', price=25.0, size=500)
        >>> trader.on_fill(10**9, 25.00, 200)
        >>> trader.order(60 * 10**9)
        Order(kind='market', side='buy', price=None, size=300)
    """

    def __init__(self, tactic: Any, *, snapshots: bool | None = None, **terms: float) -> None:
        if not isinstance(snapshots, bool | None):
            raise InputError(f"snapshots = {reprlib.repr(snapshots)}. Use True, False or None.")
        found = open_baseline(tactic, terms) if terms else open_runnable(tactic)
        if found is None:
            raise InputError(
                f"tactic = {reprlib.repr(tactic)}. Give a Tactic, a folder made by tune, or an agent that train made "
                f"on LOBReplay-v1, and nothing else; or give one of {', '.join(map(repr, BASELINES))} with tick_size "
                "and horizon."
            )
        self.config, self._choice = found.config, found.choice
        market, task = self.config.market, self.config.task
        self._grid, self._lot = PriceGrid(market.tick_size, found.tick_origin), market.lot_size
        self._horizon, self._latency = round(task.horizon * SECOND), round(task.latency * SECOND)
        self._feed, self._on_events = LiveFeed(self.config, found.clip / self._lot), task.decisions == "event"
        self._is_clipped, snapshots = found.clip > 0, found.snapshots if snapshots is None else snapshots
        self._snapshots = SnapshotWatch() if snapshots is None else None
        self._feed.expect_snapshots(bool(snapshots))
        self._observation = np.zeros((1, FIRST_SIGNAL + len(self._choice.signals)), np.float32)
        self._choice.decide(self._observation)  # so that the first decision does not wait for the compiler
        self._signals = {name: LiveSignal(*scale_of(self.config, name)) for name in self._choice.signals}
        self._now = self._quoted_at = -1
        self._held: _Message | None = None
        self._best = [math.nan, math.nan]  # the latest prices, even of a locked or one-sided book
        self._venues: tuple[Any, Any] = (None, None)
        self._side, self._size, self._left = "buy", Decimal(0), Decimal(0)
        self._last_call = self._next_decision = self._decided_at = 0
        self.left: float = 0

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A copy works another order on the same signals. It shares the tactic, whose arrays may be large."""
        other = copy.copy(self)
        for name in ("_feed", "_signals", "_grid", "_observation", "_best", "_snapshots"):
            setattr(other, name, copy.deepcopy(getattr(self, name), memo))
        return other

    def on_quote(
        self, time: int, bid: float, ask: float, bid_size: float, ask_size: float, venues: Any = (None, None)
    ) -> None:
        """The best prices and their sizes, without your own order. One that is older than the last is ignored.

        An empty side has the size 0, and any price. Under consolidated quotes, `venues` names those of the two sizes.
        """
        time, sizes = self._checked(time), (checked_number("bid_size", bid_size), checked_number("ask_size", ask_size))
        ticks = self._grid.ticks
        prices = ticks("bid", bid) if sizes[BID] else math.nan, ticks("ask", ask) if sizes[ASK] else math.nan
        if type(venues) is not tuple or len(venues) != 2:
            raise InputError(f"venues = {reprlib.repr(venues)}. Give a pair, as in ('N', 'P').")
        self._receive(_Message(time, "_add_quote", (prices, sizes, (bid, ask), venues)))

    def on_trade(self, time: int, price: float, size: float, side: str | None = None) -> None:
        """A visible trade. `side` is the market order's, "buy" or "sell", or None if it is unknown."""
        time, ticks, shares = self._checked(time), self._grid.ticks("price", price), checked_number("size", size)
        aggressor = UNKNOWN if side is None else _AGGRESSORS[_checked_side(side)]
        self._receive(_Message(time, "_add_trade", (ticks, shares, aggressor)))

    def on_signal(self, time: int, name: str, value: float) -> None:
        """A value of one of your signals, as it was given to `tune`. One that the tactic does not use is ignored."""
        time, value = self._checked(time), real_number("value", value, -1e100, 1e100)
        if not isinstance(name, str):
            raise InputError(f"name = {reprlib.repr(name)}. Give the signal's name, as it was given to tune.")
        if signal := self._signals.get(name):
            signal.known_at(self._now - 1)
            signal.add(time + self._latency, value)
            if self.left and time + self._latency == self._decided_at:
                self._feed.reopen(self._decided_at)

    def start(self, time: int, side: str, size: float) -> None:
        """Begin to "buy" or "sell" this many shares, within the tactic's horizon."""
        time, side = self._checked(time), _checked_side(side)
        shares, tuned_for = real_number("size", size, 1e-9, MOST_SHARES), self.config.task.quantity * self._lot
        if self.left:
            raise InputError(
                f"The last order has {self.left:g} shares left. Report its fills or call stop, or use another Trader."
            )
        if time < self._now - min(_FAR_BEHIND, self._horizon // 2):
            raise InputError(
                f"time = {time} is {(self._now - time) / SECOND:,.6g} s behind the feed, which has reached "
                f"{utc(self._now)}, so the order would have little or no time. Give every time in nanoseconds, on "
                "the feed's clock. If the feed's time is the wrong one, make a new Trader."
            )
        if shares > 2 * tuned_for and self._choice not in BASELINES.values():
            warn(
                f"The tactic was tuned for {tuned_for:g} shares, and this order is over twice that. Tune for this "
                "size, with a clip if it is large."
            )
        if silent := [name for name, signal in self._signals.items() if not signal.has_value]:
            warn(f"The tactic needs the signal {silent[0]!r}, which has had no value. Feed it with on_signal.")
        self._move_clock(time)
        self._side, self._size = side, _exact(size, shares)
        self._set_left(self._size)
        self._last_call, self._next_decision, self._decided_at = time + self._horizon - self._latency, time, -1
        self._feed.begin(_SIDES[side], time, shares / self._lot)

    def stop(self) -> None:
        """Give up what is left of the order. Report its last fills first."""
        self._set_left(Decimal(0))
        self._feed.begin(BID, self._now, 0.0)

    def on_fill(self, time: int, price: float, size: float) -> None:
        """A fill of the order, whichever of its limit or market orders it was of, and however late it is reported."""
        time, ticks = self._checked(time), self._grid.ticks("price", price)
        left, rounding = self._left - _exact(size, checked_number("size", size)), _SUM_ROUNDING * self._size
        if left < -rounding:
            raise InputError(f"size = {size} is more than the {self._left} shares left. Report each fill once.")
        if self._held and self._held.time - LEAP <= time:
            self._move_clock(self._held.time)
        # A fill counts at once, so a time that nothing bears out gives way to the clock's.
        time = time if time <= max(self._now + LEAP, self._last_call + self._latency) else self._now
        self._catch_up(time - 1)
        if time < self._now and self.left and self._is_clipped and self._status().market_lots:
            time = self._now  # decisions have passed while this report was awaited, and none is taken in hindsight
        self._next_decision = min(self._next_decision, time)
        self._set_left(left if left > rounding else Decimal(0))
        self._feed.add_fill(time, ticks, self.left / self._lot)

    def order(self, time: int) -> Order | None:
        """The one order that should be working now, or None. A market order stands until its fills are reported."""
        time = self._checked(time)
        if not self.left:
            return None
        self._check_against_order(time)
        self._move_clock(time)
        if self._now >= self._last_call:
            return Order("market", self._side, None, self.left)
        status = self._status()
        if status.market_lots:
            return Order("market", self._side, None, self._shares(status.market_lots))
        if not status.limit_lots:
            return None
        return Order("limit", self._side, self._limit_price(status.price), self._shares(status.limit_lots))

    @property
    def next_time(self) -> int | None:
        """When `order` can next change with no news, or None. Set a timer for it."""
        if not self.left or self._now >= self._last_call:
            return None
        if self._decided_at < 0:
            return self._next_decision
        status = self._status()
        if status.market_lots:
            return self._last_call if self._shares(status.market_lots) < self.left else None
        return max(status.next_time, self._now + 1)

    def _best_prices_at(self, time: int) -> tuple[float, float]:
        """For `OrderManager`: the latest bid and ask, or NaN."""
        self._move_clock(self._checked(time))
        return self._best[BID], self._best[ASK]

    # The clock

    def _checked(self, time: int) -> int:
        time = checked_time(time)
        if self._now < 0:
            check_unit(time)
        return time

    def _receive(self, message: _Message) -> None:
        """A message that leaps ahead is held until the next shows whether time has truly passed."""
        if held := self._held:
            self._held = None
            if message.time >= held.time - LEAP:
                self._apply(held)
            else:
                warn(
                    f"A message stamped {utc(held.time)} is ignored, as the feed has gone on from "
                    f"{utc(message.time)}. Check the feed's clock, and that all its times are nanoseconds."
                )
        if 0 <= self._now < message.time - LEAP:
            self._held = message
        else:
            self._apply(message)

    def _apply(self, message: _Message) -> None:
        self._catch_up(message.time - 1)
        getattr(self, message.method)(message.time, *message.arguments)
        self._now = max(self._now, message.time)

    def _move_clock(self, time: int) -> None:
        if (held := self._held) and held.time <= time:
            self._held = None
            self._apply(held)
        self._now = max(self._now, time)

    def _check_against_order(self, time: int) -> None:
        """A wrong time must not pass for the deadline, nor keep it from coming."""
        if self._now >= self._last_call:
            return
        if time > self._last_call + max(_FAR_PAST_DEADLINE, self._horizon):
            raise InputError(
                f"time = {time} is {utc(time)}, long after the order's deadline of "
                f"{utc(self._last_call + self._latency)}. Check its clock and its unit. If it is right, call stop, "
                "and start what is left as a new order."
            )
        if time < self._last_call - self._horizon - max(_FAR_PAST_DEADLINE, self._horizon):
            raise InputError(f"time = {time} is long before the order's start. Give nanoseconds, on the feed's clock.")
        if self._held and self._last_call + LEAP < self._held.time <= time:
            warn(
                f"The feed's time has leapt from {utc(self._now)} past the deadline, to {utc(self._held.time)}, so "
                "what is left goes at market. Check the feed's clock, and ask for the order at next_time too."
            )

    # The feed

    def _add_quote(self, time: int, ticks: Any, sizes: Any, prices: Any, venues: Any) -> None:
        if time < self._quoted_at:
            if time < self._quoted_at - _FAR_PAST_DEADLINE:
                warn("Quotes that are far older than the last are ignored. Check that all times are nanoseconds.")
            return
        sizes = [0.0 if self._is_marker(side, prices[side]) else sizes[side] for side in (BID, ASK)]
        low = math.floor(ticks[BID] + ON_GRID) if sizes[BID] else 0
        high = math.ceil(ticks[ASK] - ON_GRID) if sizes[ASK] else 0
        for side in (BID, ASK):
            if sizes[side]:
                self._best[side] = float(prices[side])
        switched = venues[BID] != self._venues[BID], venues[ASK] != self._venues[ASK]
        self._quoted_at, self._venues = time, venues
        if self._snapshots and self._snapshots.changes_at_quote(time):
            self._feed.expect_snapshots(self._snapshots.are_likely)
        self._feed.add_quote(time, low, high, (sizes[BID], sizes[ASK]), switched)
        if sizes[BID] and sizes[ASK] and ticks[BID] < ticks[ASK]:
            self._grid.watch(time, *ticks)

    def _is_marker(self, side: int, price: Any) -> bool:
        """Some feeds mark an empty side by a price of -1 or 0, with its old size. A true price gets there in steps."""
        if price != -1 and price != 0:
            return False
        return (
            price == -1
            if math.isnan(self._best[side])
            else abs(float(price) - self._best[side]) > _STEP * self._grid.tick
        )

    def _add_trade(self, time: int, ticks: float, shares: float, aggressor: int) -> None:
        if self._snapshots:
            self._snapshots.on_trade(time, self._quoted_at, aggressor != UNKNOWN)
        self._feed.add_trade(time, ticks, shares, aggressor)

    # The order

    def _catch_up(self, until: int) -> Status | None:
        """Take the decisions that are due by then, each on the book of its own time."""
        if not self.left or (until < self._next_decision and not self._on_events):
            return None
        while (status := self._feed.advance(until)).is_due:
            self._feed.act(status.time, self._decide(status))
            self._decided_at = status.time
        # More news of a decision's own instant takes it again.
        self._next_decision = status.next_time if until > self._decided_at else self._decided_at
        return status

    def _status(self) -> Status:
        return self._catch_up(self._now) or self._feed.advance(self._now)

    def _decide(self, status: Status) -> int:
        if not status.has_book or self._grid.has_changed:
            return LIMIT
        self._feed.observe(self._observation[0])
        for column, signal in enumerate(self._signals.values(), FIRST_SIGNAL):
            self._observation[0, column] = signal.known_at(status.time) * (1 if self._side == "buy" else -1)
        return int(self._choice.decide(self._observation)[0])

    def _limit_price(self, ticks: int) -> float:
        """From ticks in a buyer's terms. It never reaches the price across, even in a locked book."""
        own, sign = _SIDES[self._side], 1 if self._side == "buy" else -1
        best, across = self._best[own], self._best[1 - own]
        price = best if self._grid.has_changed else self._grid.price(sign * ticks)
        if sign * price < sign * across:
            return price
        to_ticks = self._grid.ticks
        inside = (
            math.floor(sign * to_ticks("price", best) + ON_GRID),
            math.ceil(sign * to_ticks("price", across) - ON_GRID) - 1,
        )
        return self._grid.price(sign * min(inside))

    def _shares(self, lots: float) -> float:
        shares = lots * self._lot
        return _plain(significant(shares, 12)) if self._is_clipped and shares < self.left * (1 - 1e-9) else self.left

    def _set_left(self, left: Decimal) -> None:
        self._left, self.left = left, _plain(float(left))


def _checked_side(side: str) -> str:
    if not isinstance(side, str) or side not in _SIDES:
        raise InputError(f"side = {reprlib.repr(side)}. Use 'buy' or 'sell'.")
    return side


def _exact(given: Any, shares: float) -> Decimal:
    """A size as it was written, so that fills with many decimals add up to the order."""
    return given if isinstance(given, Decimal) else Decimal(repr(shares))


def _plain(shares: float) -> float:
    return int(shares) if shares == int(shares) else shares
