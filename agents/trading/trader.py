"""A tactic on a live feed: quotes, trades and fills go in, and the one order that should be working comes out."""

import copy
import math
import reprlib
from collections import deque
from typing import Any, NamedTuple, Self

import numpy as np

from agents.trading.candidates import JOIN, Candidate
from agents.trading.formatting import warn
from agents.trading.tactic import tactic_at
from lobenv.config.loading import load_config
from lobenv.config.schema import NO_ORDERS
from lobenv.model.rules import LIMIT, MARKET
from lobenv.replay.features import FIRST_SIGNAL
from lobenv.replay.live import LiveBook
from lobenv.replay.signals import standardise
from lobenv.support.checks import real_number, whole_number
from lobenv.support.errors import InputError
from lobenv.support.units import ASK, BID, SECOND

_SIDES = {"buy": BID, "sell": ASK}
_LATEST = 2**62  # nanoseconds
_MOST_TICKS, _MOST_SHARES = 1e14, 1e15
_OFF_GRID = 0.01  # of a tick, which is taken for rounding
_DIGITS = 12


class Order(NamedTuple):
    """An order in currency and shares. `kind` is "limit" or "market", and a market order's `price` is None."""

    kind: str
    side: str
    price: float | None
    size: float


class Trader:
    """Works one order at a time by a tuned tactic, in any trading engine. It connects to nothing.

    Feed it quotes and trades all day, so that its signals are up to date when an order starts. After each of them, and
    at `next_time`, ask for `order` and make your one working order match it. Times are nanoseconds since 1970, prices
    are currency, and sizes are shares. Bad input raises `InputError`, and changes nothing.

    Args:
        tactic: A `Tactic`, a tuned folder, or "join".
        **terms: For "join" alone: `tick_size`, `horizon` in seconds, and perhaps `latency`.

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

    def __init__(self, tactic: Any, **terms: float) -> None:
        self._choice: Candidate = JOIN
        signals: tuple[str, ...] = ()
        if (found := tactic_at(tactic)) and not terms:
            self.config, self._choice, signals = found.config, found.choice, found.signals
        elif isinstance(tactic, str) and tactic == "join" and terms.keys() - {"latency"} == {"tick_size", "horizon"}:
            one_decision = {"horizon": terms["horizon"], "interval": terms["horizon"]}
            self.config = load_config({"market": {"max_queue": 2, **NO_ORDERS}, "task": one_decision}, **terms)
        else:
            raise InputError(
                f"tactic = {reprlib.repr(tactic)}. Give a Tactic or a folder made by tune, and nothing else; or give "
                "'join' with tick_size and horizon."
            )
        market, task = self.config.market, self.config.task
        self._tick, self._lot, self._on_events = market.tick_size, market.lot_size, task.decisions == "event"
        self._horizon, self._latency = round(task.horizon * SECOND), round(task.latency * SECOND)
        self._book = LiveBook(self.config)
        self._observation = np.zeros((1, FIRST_SIGNAL + len(signals)), np.float32)
        self._choice.decide(self._observation)  # so that the first decision does not wait for the compiler
        self._forecasts = {name: _Forecast() for name in signals}
        self._now = self._quoted_at = self._start = self._grid_index = 0
        self._bid = self._ask = 0  # the latest in ticks, even of a locked or one-sided book
        self._side, self._action, self._size = "buy", LIMIT, 0.0
        self._event_at: int | None = None
        self.left: float = 0

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A copy works another order on the same signals. It shares the tactic, whose table may be large."""
        other = copy.copy(self)
        other._book, other._forecasts = copy.deepcopy((self._book, self._forecasts), memo)
        other._observation = self._observation.copy()
        return other

    def on_quote(self, time: int, bid: float, ask: float, bid_size: float, ask_size: float) -> None:
        """The best prices and their sizes, without your own order. One that is older than the last is ignored."""
        time = _checked_time(time)
        low, high = math.floor(self._ticks("bid", bid) + _OFF_GRID), math.ceil(self._ticks("ask", ask) - _OFF_GRID)
        bids, asks = _number("bid_size", bid_size), _number("ask_size", ask_size)
        if time < self._quoted_at:
            return
        self._catch_up(time - 1)
        self._quoted_at, self._now = time, max(self._now, time)
        self._bid, self._ask = low if bids else self._bid, high if asks else self._ask
        if self._book.add_quote(time, low, high, bids / self._lot, asks / self._lot) and self._on_events:
            self._event_at = self._now

    def on_trade(self, time: int, price: float, size: float, side: str | None = None) -> None:
        """A visible trade. `side` is the market order's, "buy" or "sell", or None if unknown or between snapshots."""
        time = _checked_time(time)
        ticks, shares = self._ticks("price", price), _number("size", size)
        aggressor = None if side is None else _checked_side(side)
        self._catch_up(time - 1)
        self._book.add_trade(time, ticks, shares / self._lot, aggressor)

    def on_signal(self, time: int, name: str, value: float) -> None:
        """A value of one of your signals, as it was given to `tune`. One that the tactic does not use is ignored."""
        time, value = _checked_time(time), real_number("value", value, -1e100, 1e100)
        if not isinstance(name, str):
            raise InputError(f"name = {reprlib.repr(name)}. Give the signal's name, as it was given to tune.")
        if forecast := self._forecasts.get(name):
            self._catch_up(time - 1)
            forecast.known_at(time - 1)
            forecast.waiting.append((time + self._latency, standardise(forecast.moments, value)))

    def start(self, time: int, side: str, size: float) -> None:
        """Begin to "buy" or "sell" this many shares, within the tactic's horizon."""
        time, book_side = _checked_time(time), _checked_side(side)
        shares, tuned_for = real_number("size", size, 1e-9, _MOST_SHARES), self.config.task.quantity * self._lot
        if self.left:
            raise InputError(
                f"The last order has {self.left:g} shares left. Report its fills or call stop, or use another Trader."
            )
        if shares > 2 * tuned_for and self._choice != JOIN:
            warn(
                f"The tactic was tuned for {tuned_for:g} shares, and this order is over twice that. Cut it into slices."
            )
        if silent := [name for name, forecast in self._forecasts.items() if not forecast.moments[0]]:
            warn(f"The tactic needs the signal {silent[0]!r}, which has had no value. Feed it with on_signal.")
        self._start, self._now, self._grid_index = time, max(self._now, time), 0
        self._side, self._action, self._size, self.left = side, LIMIT, shares, _plain(shares)
        self._event_at = None
        self._book.begin(book_side, time, shares / self._lot)

    def stop(self) -> None:
        """Give up what is left of the order. Report its last fills first."""
        self.left = 0
        self._book.begin(BID, self._now, 0.0)

    def on_fill(self, time: int, price: float, size: float) -> None:
        """A fill of the order, whichever of its limit or market orders it was of, and however late it is reported."""
        time = _checked_time(time)
        ticks, shares, rounding = self._ticks("price", price), _number("size", size), 1e-12 * self._size
        if shares > self.left + rounding:
            raise InputError(f"size = {shares:g} is more than the {self.left:g} shares left. Report each fill once.")
        self._catch_up(time - 1)
        left = self.left - shares
        self.left = _plain(round(left, _DIGITS - math.ceil(math.log10(self._size)))) if left > rounding else 0
        self._book.add_fill(time, ticks, self.left / self._lot)

    def order(self, time: int) -> Order | None:
        """The one order that should be working now, or None. A market order stands until its fills are reported."""
        self._now = max(self._now, _checked_time(time))
        self._catch_up(self._now)
        if not self.left:
            return None
        if self._action == MARKET or self._now >= self._last_call:
            return Order("market", self._side, None, self.left)
        if (price := self._book.price(self._now)) is None:
            return None
        bid, ask = (self._bid, self._ask) if self._side == "buy" else (-self._ask, -self._bid)
        price = price if price < ask else min(bid, ask - 1)
        currency = round((price if self._side == "buy" else -price) * self._tick, _DIGITS - 2)
        return Order("limit", self._side, currency, self.left)

    @property
    def next_time(self) -> int | None:
        """When `order` can next change with no news, or None. Set a timer for it."""
        if not self.left or self._action == MARKET or self._now >= self._last_call:
            return None
        return min(self._grid_time, self._last_call, self._book.lands_after(self._now))

    @property
    def _last_call(self) -> int:
        """The deadline's market order is sent so that it lands at the deadline."""
        return self._start + self._horizon - self._latency

    @property
    def _grid_time(self) -> int:
        return self._start + round(self._grid_index * self.config.task.interval * SECOND)

    def _catch_up(self, until: int) -> None:
        """Take the decisions that are due by then, each on the book of its own time."""
        while self.left and self._action != MARKET:
            grid_time = self._grid_time
            due = grid_time if self._event_at is None else min(grid_time, self._event_at)
            if due > until or due >= self._last_call:
                return
            self._grid_index += due == grid_time
            self._event_at = None if self._event_at == due else self._event_at
            if self._book.observe(self._observation[0], due):
                for column, forecast in enumerate(self._forecasts.values(), FIRST_SIGNAL):
                    self._observation[0, column] = forecast.known_at(due) * (1 if self._side == "buy" else -1)
                self._action = LIMIT if self._choice is JOIN else self._choice.decide(self._observation).item()
            self._book.act(self._action)

    def _ticks(self, name: str, price: float) -> float:
        return _number(name, price, -_MOST_TICKS * self._tick, _MOST_TICKS * self._tick) / self._tick


class _Forecast:
    """One of the user's signals. Each standardised value waits until its latency has passed."""

    def __init__(self) -> None:
        self.moments, self._value = np.zeros(3), 0.0
        self.waiting: deque[tuple[int, float]] = deque()

    def known_at(self, time: int) -> float:
        while self.waiting and self.waiting[0][0] <= time:
            self._value = self.waiting.popleft()[1]
        return self._value


def _number(name: str, value: float, least: float = 0, most: float = _MOST_SHARES) -> float:
    """Python's own numbers skip the full check, which would take most of a quote's time."""
    is_sound = type(value) in (int, float) and least <= value <= most
    return float(value) if is_sound else real_number(name, value, least, most)


def _checked_time(time: int) -> int:
    return time if type(time) is int and 0 <= time <= _LATEST else whole_number("time", time, 0, _LATEST)


def _checked_side(side: str) -> int:
    if not isinstance(side, str) or side not in _SIDES:
        raise InputError(f"side = {reprlib.repr(side)}. Use 'buy' or 'sell'.")
    return _SIDES[side]


def _plain(shares: float) -> float:
    return int(shares) if shares == int(shares) else shares
