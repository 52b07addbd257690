"""A live feed as a short tape, over which `lobenv.replay.engine` works an order just as it does in a replay.

A quote and the trade that caused it can come in either order, so the latest rows are not final. The feed keeps the
order as it was at the last *settled* row, and a journal of the actions and fills since. Whenever it is asked, it
matches the unsettled trades to the quotes by the readers' own rule, and plays those rows and the journal again.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from lobenv.config.schema import Config
from lobenv.data.reading.feed import BUY, SELL, UNKNOWN, Trades
from lobenv.data.reading.matching.rule import USUAL_WINDOW, Queue, Updates, credit_decreases, credit_next_update
from lobenv.model.observation import size_codes
from lobenv.model.rules import MARKET, Parameters
from lobenv.model.tables import parameters_of
from lobenv.replay import engine, features
from lobenv.replay.engine import NEVER
from lobenv.replay.order import ORDER, Rules, begin, mid_of, quote_of, reduce
from lobenv.replay.signals import SUMS, add_row
from lobenv.support.compiling import bind, compiled, kernel
from lobenv.support.units import ASK, BID, SECOND

# Rows settle in a pause of the feed once there are a few, and with no pause once there is no room.
_FEW, _ROOM = 16, 256
_LONGEST_LOCK = SECOND  # after a longer spell of locked quotes, the readers begin a new segment
_ON_PRICE = 0.01  # of a tick
_FILL = -1  # in the journal, in place of an action

# The columns of a `Tape`, and of the matcher's `Updates`. Row 0 is the last settled one.
_ROWS = np.dtype(
    [
        ("count", np.int64),
        *((name, np.int64, _ROOM + 1) for name in ("time", "since")),
        ("price", np.int64, (2, _ROOM)),
        *((name, float, (2, _ROOM)) for name in ("size", "traded", "unseen")),
        *((name, np.int8, _ROOM) for name in ("starts", "bridged")),
        ("switched", np.int8, (2, _ROOM)),  # numba takes no arrays of Booleans in a record
    ]
)
_STATE = np.dtype(
    [
        *((name, np.int64) for name in ("snapshots", "heard_at", "locked_at", "trades", "entries")),
        ("sums", float, SUMS),
        *((name, np.int64, _ROOM) for name in ("trade_time", "trade_side", "trade_row", "shown_at", "zeros")),
        *((name, float, _ROOM) for name in ("trade_price", "trade_size", "unmatched")),
        *((name, np.int64, _ROOM) for name in ("entry_time", "entry_action")),
        *((name, float, _ROOM) for name in ("entry_price", "entry_left")),
    ]
)
_QUOTES, _TAPE = 0, 1  # the rows as they were heard, and as the event table would have them
_SETTLED, _NOW = 0, 1


class Status(NamedTuple):
    """Where the order stands. Times are nanoseconds since 1970, and `price` is in a buyer's terms."""

    is_due: bool
    time: int
    has_book: bool
    limit_lots: float
    price: int
    market_lots: float
    next_time: int


class LiveFeed:
    """Prices are ticks, times are nanoseconds since 1970, the feed's sizes are shares and the order's are lots.

    Take the decisions that are due before a message's time, and only then add the message.
    """

    def __init__(self, config: Config, clip: float) -> None:
        self._rules = Rules(parameters_of(config)._replace(clip=float(clip)), float(config.market.lot_size))
        self._codes = size_codes(config.market.max_queue)
        state, rows = np.zeros(1, _STATE), np.zeros(2, _ROWS)
        state["locked_at"], rows["count"], rows["time"][:, 0], rows["starts"][:, 0] = -1, 1, -1, True
        self._memory = state, rows, np.zeros(2, ORDER)
        _bound()  # so that the first quote does not wait for the compiler

    def add_quote(self, time: int, bid: int, ask: int, sizes: tuple[float, float], switched: tuple[bool, bool]) -> None:
        """An empty side has no size. `switched` says of each side whether its size is now another venue's."""
        _bound()[_add_quote](*self._memory, self._rules, time, bid, ask, *sizes, *switched)

    def add_trade(self, time: int, price: float, size: float, aggressor: int) -> None:
        _bound()[_add_trade](*self._memory, self._rules, time, price, size, aggressor)

    def expect_snapshots(self, snapshots: bool) -> None:
        self._memory[0]["snapshots"] = snapshots

    def begin(self, side: int, time: int, lots: float) -> None:
        _bound()[_begin](*self._memory, self._rules, side, time, lots)

    def add_fill(self, time: int, price: float, lots_left: float) -> None:
        _bound()[_add_entry](*self._memory, self._rules, time, _FILL, price, lots_left)

    def act(self, time: int, action: int) -> None:
        _bound()[_add_entry](*self._memory, self._rules, time, action, 0.0, 0.0)

    def reopen(self, time: int) -> None:
        """There is other news of this instant, so a decision that was taken at it is due again."""
        _reopen_decision(self._memory[0][0], time)

    def advance(self, time: int) -> Status:
        """Go on to this time, or to a decision that is due by then."""
        return Status._make(_bound()[_advance](*self._memory, self._rules, time))

    def observe(self, observation: Any) -> None:
        """Write all but the user's signals, as of the last `advance`."""
        _bound()[_observe](*self._memory, self._rules, observation, self._codes)


@kernel
def _match_trades(state: Any, quotes: Any) -> None:
    """Credit the trades as `read_events` does for separate files of quotes and trades."""
    rows, count = quotes.count, state.trades
    for row in range(rows):
        for side in (BID, ASK):
            quotes.traded[side, row] = quotes.unseen[side, row] = 0.0
    if not count:
        return
    updates = Updates(quotes.since[:rows], quotes.time[:rows], quotes.starts[:rows])
    bids = Queue(quotes.price[BID], quotes.size[BID], quotes.traded[BID], quotes.unseen[BID], SELL)
    asks = Queue(quotes.price[ASK], quotes.size[ASK], quotes.traded[ASK], quotes.unseen[ASK], BUY)
    for trade in range(count):
        state.trade_row[trade] = row = np.searchsorted(updates.time, state.trade_time[trade])
        is_shown = row < rows and not quotes.starts[row]
        state.shown_at[trade] = quotes.time[row] if is_shown else state.trade_time[trade]
        state.unmatched[trade] = state.trade_size[trade]
    price, left, sides, first = state.trade_price[:], state.unmatched[:], state.trade_side[:], state.trade_row[:]
    zeros = state.zeros[:]
    when_shown = Trades(state.shown_at[:count], price, left, sides, first, zeros)
    trades = when_shown if state.snapshots else Trades(state.trade_time[:count], price, left, sides, first, zeros)
    credit_decreases(updates, bids, asks, trades, 0 if state.snapshots else USUAL_WINDOW, False)
    credit_next_update(updates, bids, asks, when_shown)
    if state.snapshots:
        credit_next_update(updates, bids, asks, Trades(when_shown.time, price, left, zeros, first, zeros))


@kernel
def _shows(rows: Any, row: int, bid: int, ask: int, bid_size: float, ask_size: float) -> bool:
    same_prices = rows.price[BID, row] == bid and rows.price[ASK, row] == ask
    return same_prices and rows.size[BID, row] == bid_size and rows.size[ASK, row] == ask_size


@kernel
def _aggressor(rows: Any, row: int) -> int:
    return int(rows.traded[ASK, row] > 0) - int(rows.traded[BID, row] > 0)


@kernel
def _copy_book(source: Any, row: int, target: Any, to: int) -> None:
    target.time[to] = source.time[row]
    for side in (BID, ASK):
        target.price[side, to], target.size[side, to] = source.price[side, row], source.size[side, row]


@kernel
def _write_tape(state: Any, quotes: Any, tape: Any) -> None:
    """As in the event table, one market order's fills are one row, and a repeated snapshot needs a trade to count."""
    _match_trades(state, quotes)
    _copy_book(quotes, 0, tape, 0)
    last = 0
    for row in range(1, quotes.count):
        if state.snapshots:
            for side in (BID, ASK):
                quotes.traded[side, row], quotes.unseen[side, row] = (
                    quotes.traded[side, row] + quotes.unseen[side, row],
                    0,
                )
            price, size = quotes.price[:, row], quotes.size[:, row]
            is_repeat = _shows(tape, last, price[BID], price[ASK], size[BID], size[ASK]) and not quotes.starts[row]
            if is_repeat and quotes.traded[BID, row] + quotes.traded[ASK, row] == 0:
                continue
        same_order = quotes.time[row] == quotes.time[row - 1] and _aggressor(quotes, row) == _aggressor(quotes, row - 1)
        goes_on = same_order and _aggressor(quotes, row) != 0 and not state.snapshots
        last += not goes_on
        _copy_book(quotes, row, tape, last)
        tape.bridged[last] = quotes.bridged[row] or (goes_on and tape.bridged[last])
        for side in (BID, ASK):
            tape.traded[side, last] = quotes.traded[side, row] + goes_on * tape.traded[side, last]
            tape.unseen[side, last] = quotes.unseen[side, row] + goes_on * tape.unseen[side, last]
            switched = quotes.switched[side, row] or (goes_on and tape.switched[side, last])
            tape.switched[side, last] = switched and tape.price[side, last] == tape.price[side, last - 1]
    tape.count, tape.time[last + 1] = last + 1, NEVER


@kernel
def _book_fill(order: Any, price: float, lots_left: float, params: Parameters) -> None:
    paid, lots = price if order.side == BID else -price, order.left - lots_left
    is_passive = order.resting > 0 and abs(paid - order.price) < _ON_PRICE
    if not np.isnan(order.arrival):
        order.cash += lots * (paid - order.arrival + (params.maker_fee if is_passive else params.taker_fee))
    if is_passive:  # nothing can be ahead of an order that is filled
        order.ahead, order.behind = 0.0, order.ahead + order.behind
    order.is_overdue = False
    reduce(order, lots, is_passive or order.crossing == 0, params)
    order.left = lots_left


@compiled
def _play(state: Any, rows: Any, orders: Any, rules: Rules, until: int) -> None:
    """Take the order from the settled row, through the journal, to this time."""
    tape = rows[_TAPE]
    _write_tape(state, rows[_QUOTES], tape)
    orders[_NOW] = orders[_SETTLED]
    order, entry = orders[_NOW], 0
    while True:
        time = state.entry_time[entry] if entry < state.entries else until
        engine.run(order, tape, rules, None, min(time - order.start, engine.last_call(rules.params) - 1))
        while order.is_due and engine.next_change(order, tape) <= order.elapsed:
            engine.meet_next_row(order, tape, rules, None)
        quote = quote_of(order, tape, rules.lot_size)
        if np.isnan(order.arrival) and quote.own > 0:
            order.arrival, order.mid = mid_of(quote), 0.0
        if entry == state.entries:
            return
        if order.is_due and order.start + order.elapsed < time:  # late news of a moment that has passed
            order.is_due = False
            continue
        if state.entry_action[entry] == _FILL:
            _book_fill(order, state.entry_price[entry], state.entry_left[entry], rules.params)
        else:
            engine.act(order, state.entry_action[entry], tape, rules)
        entry += 1


@compiled
def _settle(state: Any, rows: Any, orders: Any, rules: Rules, until: int) -> None:
    """Make the last row the settled one. Trades that no quote has shown yet are kept."""
    _play(state, rows, orders, rules, until)
    quotes, tape, kept = rows[_QUOTES], rows[_TAPE], 0
    for row in range(1, tape.count):
        add_row(state.sums, tape, row, rules.lot_size, rules.params.interval)
    for trade in range(state.trades):
        if state.trade_row[trade] == quotes.count and state.unmatched[trade] > 0:
            price, side, same = state.trade_price[trade], state.trade_side[trade], 0
            while same < kept and not (state.trade_price[same] == price and state.trade_side[same] == side):
                same += 1
            size = state.unmatched[trade] + (state.trade_size[same] if same < kept else 0.0)
            state.trade_time[same], state.trade_price[same] = state.trade_time[trade], price
            state.trade_side[same], state.trade_size[same] = side, size
            kept = min(kept + (same == kept), _ROOM - 1)
    _copy_book(tape, tape.count - 1, quotes, 0)
    orders[_SETTLED] = orders[_NOW]
    orders[_SETTLED].row, quotes.count, state.trades, state.entries = 0, 1, kept, 0


@kernel
def _reopen_decision(state: Any, time: int) -> None:
    """A decision sees all news of its instant, so more news takes it again. Only a market order cannot be recalled."""
    last = state.entries - 1
    if last >= 0 and state.entry_time[last] == time and _FILL < state.entry_action[last] < MARKET:
        state.entries = last


@compiled
def _make_room(state: Any, rows: Any, orders: Any, rules: Rules, time: int) -> None:
    _reopen_decision(state, time)
    unsettled = max(rows[_QUOTES].count, state.trades, state.entries)
    is_pause = time - state.heard_at > USUAL_WINDOW and state.locked_at < 0
    if unsettled == _ROOM or (is_pause and unsettled >= _FEW):
        _settle(state, rows, orders, rules, max(time - 1, rows[_QUOTES].time[rows[_QUOTES].count - 1]))
    state.heard_at = max(state.heard_at, time)


@compiled
def _add_quote(
    states: Any, rows: Any, orders: Any, rules: Rules, time: int, bid: int, ask: int, bid_size: float, ask_size: float,
    bid_switched: bool, ask_switched: bool,
) -> None:  # fmt: skip
    state, quotes = states[0], rows[_QUOTES]
    if bid >= ask or bid_size == 0 or ask_size == 0:
        state.locked_at = time if state.locked_at < 0 else state.locked_at
        return
    was_locked, since = state.locked_at >= 0, time if state.locked_at < 0 else state.locked_at
    starts = time - since > _LONGEST_LOCK or quotes.size[BID, quotes.count - 1] == 0
    if state.snapshots or starts or not _shows(quotes, quotes.count - 1, bid, ask, bid_size, ask_size):
        _make_room(state, rows, orders, rules, time)
        row, quotes.count = quotes.count, quotes.count + 1
        quotes.time[row], quotes.since[row] = time, since
        quotes.starts[row], quotes.bridged[row] = starts, was_locked and not starts
        quotes.price[BID, row], quotes.size[BID, row], quotes.switched[BID, row] = bid, bid_size, bid_switched
        quotes.price[ASK, row], quotes.size[ASK, row], quotes.switched[ASK, row] = ask, ask_size, ask_switched
    state.locked_at = -1


@compiled
def _add_trade(
    states: Any, rows: Any, orders: Any, rules: Rules, time: int, price: float, size: float, aggressor: int
) -> None:
    state = states[0]
    _make_room(state, rows, orders, rules, time)
    trade, state.trades = state.trades, state.trades + 1
    state.trade_time[trade] = max(time, rows[_QUOTES].time[0] + 1)  # one that comes too late counts from now
    state.trade_price[trade] = np.rint(price) if abs(price - np.rint(price)) < _ON_PRICE else price
    state.trade_size[trade], state.trade_side[trade] = size, aggressor


@compiled
def _add_entry(
    states: Any, rows: Any, orders: Any, rules: Rules, time: int, action: int, price: float, lots_left: float
) -> None:
    state = states[0]
    _reopen_decision(state, time)
    if state.entries == _ROOM:
        _settle(state, rows, orders, rules, time)
    entry, state.entries = state.entries, state.entries + 1
    state.entry_time[entry], state.entry_action[entry] = time, action
    state.entry_price[entry], state.entry_left[entry] = price, lots_left


@compiled
def _begin(states: Any, rows: Any, orders: Any, rules: Rules, side: int, time: int, lots: float) -> None:
    begin(orders[_SETTLED], side, time, 0, lots)
    states[0].entries, orders[_SETTLED].arrival = 0, np.nan


@compiled
def _advance(states: Any, rows: Any, orders: Any, rules: Rules, time: int) -> tuple[Any, ...]:
    _play(states[0], rows, orders, rules, time)
    order, params = orders[_NOW], rules.params
    now, has_book = order.start + order.elapsed, quote_of(order, rows[_TAPE], rules.lot_size).own > 0
    limit_lots = order.working if order.wanted and (order.is_sent or order.resting > 0) else 0.0
    timer = min(engine.next_grid_time(order, params), engine.last_call(params))
    if order.is_sent and order.wanted:  # once it has landed, another may follow
        timer = min(timer, order.lands_at + 1)
    price = order.sent_price if order.is_sent else order.price
    return order.is_due and now <= time, now, has_book, limit_lots, price, order.crossing, order.start + timer


@compiled
def _observe(states: Any, rows: Any, orders: Any, rules: Rules, observation: Any, codes: Any) -> None:
    order, tape, sums = orders[_NOW], rows[_TAPE], states[0].sums[:].copy()
    for row in range(1, order.row + 1):
        add_row(sums, tape, row, rules.lot_size, rules.params.interval)
    quote = quote_of(order, tape, rules.lot_size)
    features.write_lots(observation, order, quote, rules.params, codes)
    features.write_true_sizes(observation, order, quote, rules.params)
    features.write_sums(observation, sums, order, quote, tape, rules.params)


@cache
def _bound() -> dict[Any, Any]:
    """Each function, bound to its types: numba's look at them would take longer than the work."""
    params = Parameters._make(0.0 if kind is Any else kind() for kind in Parameters.__annotations__.values())
    shared = np.zeros(1, _STATE), np.zeros(2, _ROWS), np.zeros(2, ORDER), Rules(params, 1.0)
    row = np.zeros(1, np.float32)
    examples: dict[Any, tuple[Any, ...]] = {
        _add_quote: (0, 0, 0, 0.0, 0.0, False, False),
        _add_trade: (0, 0.0, 0.0, UNKNOWN),
        _add_entry: (0, 0, 0.0, 0.0),
        _begin: (0, 0, 0.0),
        _advance: (0,),
        _observe: (row, row),
    }
    return {function: bind(function, *shared, *example) for function, example in examples.items()}
