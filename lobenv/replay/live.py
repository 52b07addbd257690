"""The book, the signals and one order, kept up to date event by event, as a replay keeps them row by row.

A trade counts at the quote that shows it. The two come in either order where they bear one time, so the quotes of an
instant are held back until it is over, or until a decision depends on them.
"""

from functools import cache
from typing import Any

import numpy as np

from lobenv.config.schema import Config
from lobenv.model.observation import size_codes
from lobenv.model.rules import LIMIT, Parameters
from lobenv.model.tables import parameters_of
from lobenv.replay import features, order
from lobenv.replay.order import ORDER_FIELDS, Quote
from lobenv.replay.signals import SUMS, add_change
from lobenv.support.compiling import bind, kernel
from lobenv.support.units import ASK, BID, SECOND

# `changed_at` and `leaves_at`, when a cancellation lands, are nanoseconds since 1970, or -1 for never.
_LIVE = np.dtype(
    [
        *((name, np.int64) for name in ("changed_at", "leaves_at", "latency", "bid", "ask", "has_begun")),
        *((name, float) for name in ("interval", "bid_lots", "ask_lots")),
        *ORDER_FIELDS,
    ]
)
_NEVER = 2**63 - 1
_MOST_HELD = 1000
_ON_PRICE = 0.01  # of a tick


class LiveBook:
    """Prices are ticks and sizes are lots. Times are nanoseconds since 1970."""

    def __init__(self, config: Config) -> None:
        self._params, self._codes = parameters_of(config), size_codes(config.market.max_queue)
        self._live, self._sums = np.zeros(1, _LIVE), np.zeros(SUMS)
        self._live["changed_at"] = self._live["leaves_at"] = -1
        self._live["latency"], self._live["interval"] = round(config.task.latency * SECOND), config.task.interval
        self._shown: tuple[int, int, float, float] | None = None  # the last quote that was not locked
        self._settled: tuple[int, int] | None = None  # its bid and ask, before the quotes that are held
        self._instant, self._was_locked = 0, False
        self._held: list[list[Any]] = []  # each a quote, whether locked ones came first, and the lots sold and bought
        self._traded = [0.0, 0.0]  # since the last quote, by the side of the book
        _kernels()  # so that the first quote does not wait for the compiler

    def add_quote(self, time: int, bid: int, ask: int, bid_lots: float, ask_lots: float) -> bool:
        """Say whether it is news."""
        if bid >= ask or not (bid_lots and ask_lots):
            self._was_locked = True
            return False
        quote, was_locked, self._was_locked = (bid, ask, bid_lots, ask_lots), self._was_locked, False
        is_news = quote != self._shown or self._traded != [0.0, 0.0]
        if not is_news and time == self._instant:  # a later repeat may be a snapshot whose trades are still to come
            return False
        if time != self._instant or len(self._held) >= _MOST_HELD:
            self._release()
        self._held.append([*quote, was_locked, *self._traded])
        self._shown, self._instant, self._traded = quote, time, [0.0, 0.0]
        return is_news

    def add_trade(self, time: int, price: float, lots: float, aggressor: int | None) -> None:
        """It goes to the first quote of its instant that follows a book at its price, or else to the next quote."""
        if time != self._instant:
            self._release()
        before: Any = self._settled
        for row in (*self._held, None):
            if before and price <= before[0] + _ON_PRICE and aggressor != BID:
                side = BID
            elif before and price >= before[1] - _ON_PRICE and aggressor != ASK:
                side = ASK
            else:
                before = row
                continue
            totals = row or self._traded
            totals[side - 2] += lots
            return

    def begin(self, side: int, time: int, lots: float) -> None:
        self._release()
        _kernels()[_begin](self._live, side, time, lots)

    def add_fill(self, time: int, price: float, lots_left: float) -> None:
        if time != self._instant:
            self._release()
        _kernels()[_fill](self._live, time, price, lots_left, self._params)

    def observe(self, observation: Any, time: int) -> bool:
        """Write all but the user's signals, and say whether there is a book to observe."""
        self._release()
        return _kernels()[_observe](self._live, observation, time, self._sums, self._params, self._codes)

    def act(self, action: int) -> None:
        """At the time that was last observed."""
        _kernels()[_act](self._live, action)

    def price(self, time: int) -> int | None:
        """Where the limit order should be, in a buyer's terms, or None if none is wanted."""
        price = _kernels()[_price](self._latest(time), time)
        return None if price == _NEVER else price

    def lands_after(self, time: int) -> int:
        """When the order that is on its way has landed, so that another may follow."""
        live = self._latest(time)[0]
        lands_at = int(live["start"] + live["lands_at"]) + 1
        return lands_at if live["is_sent"] and live["latency"] and lands_at > time else _NEVER

    def _latest(self, time: int) -> Any:
        """The state with the held quotes met. While their instant lasts it is a copy, as their trades may yet come."""
        if time != self._instant or not self._held:
            self._release()
            return self._live
        live = np.frombuffer(bytearray(self._live.tobytes()), _LIVE)  # NumPy's own copy goes field by field
        self._meet_held(live, self._sums.copy())
        return live

    def _release(self) -> None:
        if self._held:
            self._meet_held(self._live, self._sums)
            self._settled = self._held[-1][0], self._held[-1][1]
            self._held.clear()

    def _meet_held(self, live: Any, sums: Any) -> None:
        for row in self._held:
            _kernels()[_meet](live, sums, self._instant, row is self._held[-1], *row)


@kernel
def _quote(live: Any) -> Quote:
    return order.facing(Quote(live.bid, live.ask, live.bid_lots, live.ask_lots), live.side)


@kernel
def _follow(live: Any) -> None:
    if live.changed_at >= 0 and live.left > 0:
        order.follow(live, _quote(live), live.latency)


@kernel
def _advance(live: Any, time: int, landed_by: int) -> None:
    """Go on to `time`. Whatever was sent in time to land by `landed_by` has landed."""
    while live.is_sent and live.start + live.lands_at <= landed_by:
        live.elapsed = live.lands_at
        order.land(live, _quote(live))
        _follow(live)
    if 0 <= live.leaves_at <= landed_by:
        live.resting, live.leaves_at = 0.0, -1
    live.elapsed = max(live.elapsed, time - live.start)


@kernel
def _meet(
    state: Any, sums: Any, time: int, is_last: bool, bid: int, ask: int, bid_lots: float, ask_lots: float,
    was_locked: bool, sold: float, bought: float,
) -> None:  # fmt: skip
    live = state[0]
    _advance(live, time, time - 1)
    before, after = Quote(live.bid, live.ask, live.bid_lots, live.ask_lots), Quote(bid, ask, bid_lots, ask_lots)
    if live.changed_at >= 0:
        add_change(sums, (time - live.changed_at) / SECOND / live.interval, before, bought - sold, after)
    facing, hit = _quote(live), sold if live.side == BID else bought
    live.changed_at, live.bid, live.ask, live.bid_lots, live.ask_lots = time, bid, ask, bid_lots, ask_lots
    order.meet(live, facing, hit, _quote(live), not was_locked)
    if live.resting > 0 and _quote(live).ask <= live.price:  # it is filled, or else it is in the wrong place
        live.resting = 0.0
    if is_last:
        _follow(live)


@kernel
def _begin(state: Any, side: int, time: int, lots: float) -> None:
    order.begin(state[0], side, time, lots)
    state[0].leaves_at, state[0].has_begun = -1, False


@kernel
def _fill(state: Any, time: int, price: float, lots_left: float, params: Parameters) -> None:
    live = state[0]
    _advance(live, time, time - 1)
    paid = price if live.side == BID else -price
    is_passive = live.resting > 0 and abs(paid - live.price) < _ON_PRICE
    live.cash += (live.left - lots_left) * (
        paid - live.arrival + (params.maker_fee if is_passive else params.taker_fee)
    )
    live.left, live.resting = lots_left, min(live.resting, lots_left)
    if is_passive:  # nothing can be ahead of an order that is filled
        live.ahead, live.behind = 0.0, live.ahead + live.behind


@kernel
def _observe(state: Any, row: Any, time: int, sums: Any, params: Parameters, codes: Any) -> bool:
    live = state[0]
    _advance(live, time, time)
    if live.changed_at < 0:
        return False
    quote = _quote(live)
    if not live.has_begun:
        live.has_begun, live.arrival, live.cash = True, order.mid_of(quote), 0.0
    live.time, live.mid = live.elapsed / SECOND, order.mid_of(quote) - live.arrival
    features.write_lots(row, live, quote, params, codes)
    features.write_true_sizes(row, live, quote, params)
    features.write_sums(row, sums, max(time - live.changed_at, 0) / SECOND / live.interval, quote, live.side)
    return True


@kernel
def _act(state: Any, action: int) -> None:
    live = state[0]
    if live.wanted and action != LIMIT:
        live.leaves_at = live.start + live.elapsed + live.latency
    live.wanted = action == LIMIT
    _follow(live)


@kernel
def _price(state: Any, time: int) -> int:
    live = state[0]
    _advance(live, time, time - 1)
    if not live.wanted or live.changed_at < 0:
        return _NEVER
    return live.sent_price if live.is_sent else live.price


@cache
def _kernels() -> dict[Any, Any]:
    """Each kernel, bound to its types: numba's look at them would take longer than the work."""
    state, sums, row = np.zeros(1, _LIVE), np.zeros(SUMS), np.zeros(1, np.float32)
    params = Parameters(**{name: kind() for name, kind in Parameters.__annotations__.items()})
    examples: dict[Any, tuple[Any, ...]] = {
        _meet: (sums, 0, True, 0, 0, 0.0, 0.0, True, 0.0, 0.0),
        _begin: (0, 0, 0.0),
        _fill: (0, 0.0, 0.0, params),
        _observe: (row, 0, sums, params, row),
        _act: (0,),
        _price: (0,),
    }
    return {function: bind(function, state, *example) for function, example in examples.items()}
