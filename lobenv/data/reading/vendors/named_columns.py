"""Any table of quotes, of trades or of both, read by the names of its columns. Those of several vendors are known."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from lobenv.data.reading.cells import Cells
from lobenv.data.reading.choosing import NotChosen, check_instrument, keep_chosen, list_names, tickers
from lobenv.data.reading.feed import BUY, SELL, UNKNOWN, Feed, MixedRows, Options, Quotes, RowKind, Trades, leave_out
from lobenv.data.reading.hours import NEW_YORK, REGULAR_HOURS
from lobenv.data.reading.mixed_rows import alternate_sides, is_running_total, rises
from lobenv.data.reading.raw_table import RawTable
from lobenv.data.reading.sieve import Sieve
from lobenv.data.reading.times import read_times
from lobenv.data.reading.unpacking import Content
from lobenv.data.reading.vendors import us_tape
from lobenv.data.reading.vendors.column_names import has_two_clocks, kind_of
from lobenv.support.errors import InputError
from lobenv.support.units import SECOND

_WORDS = (
    *("date", "instrument", "suffix", "venue", "bid_venue", "ask_venue", "quote_condition", "kind", "trade_time"),
    *("side", "buyer_is_maker", "trade_id", "first_fill", "last_fill", "condition", "correction"),
)
_AGGREGATE_SPAN = 10**8  # a row of Binance's aggTrades sums the fills of up to 100 ms, under the first one's time
_LEAST_REPEATS = 10
_TICKS_FROM_ZERO = 20
_AGGRESSORS = (
    dict.fromkeys(("BUY", "B", "BID", "1", "1.0", "买", "買", "买盘", "买入"), BUY)
    | dict.fromkeys(("SELL", "S", "A", "ASK", "-1", "-1.0", "卖", "賣", "売", "卖盘", "卖出"), SELL)
    | dict.fromkeys(("UNKNOWN", "N", "", "中性盘"), UNKNOWN)
)
_BUYER_IS_MAKER = {"TRUE": SELL, "1": SELL, "FALSE": BUY, "0": BUY}

BINANCE_NAME = re.compile(r"(\w+)-(bookTicker|trades|aggTrades)-\d{4}", re.IGNORECASE)


@dataclass(frozen=True)
class SignalTable:
    """A table of times and values. It is read after the quotes, whose clock and instrument it takes."""

    cells: Cells

    def read(self, options: Options, instrument: str, timezone: str) -> Feed:
        cells = self.cells
        if "instrument" in cells:
            try:
                keep_chosen(cells, "instrument", instrument or options.instrument, _instruments(cells))
            except NotChosen:
                return Feed(cells.label, signals=cells.sliced(slice(0)).signals(np.zeros(0, np.int64)))
        time = _times(cells, options, timezone, options.hours)
        return Feed(cells.label, signals=cells.signals(time, _time_order(time)))


class UnusableClock(Exception):
    """The exchange's times cannot be read, as when some rows have none, but the table has another clock."""


def read_table(content: Content, table: RawTable, options: Options, positions: dict[str, int]) -> Feed | SignalTable:
    """Read a table of quotes, of trades, of both, or of signals, whose fields are at `positions`."""
    codes = us_tape.codes_for(table.header)
    if "bid" not in positions and "price" not in positions:
        return SignalTable(Cells.load(table, positions, _WORDS, ("time",)))
    feed = Feed(table.label, header=table.header)
    feed.two_clocks = options.exchange_clock and "time" not in options.columns and has_two_clocks(table)
    # Whoever names Polygon's time column reads the file as any other, all day and in UTC.
    if codes and (codes is not us_tape.POLYGON or "time" not in options.columns):
        feed.timezone, feed.hours = NEW_YORK, REGULAR_HOURS
    feed.consolidated = options.venue == "ALL" or "bid_venue" in positions or (bool(codes) and "venue" not in positions)
    timezone, hours = options.timezone or feed.timezone, options.hours or feed.hours
    sampled = {kind_of(row[positions[name]]) for name in positions.keys() & {"kind", "side"} for row in table.sample}
    of_trades = "bid" not in positions and not {RowKind.BID, RowKind.ASK} <= sampled
    sieve = Sieve(
        options,
        lambda cells: _choose_rows(content, cells, feed, options, codes),
        lambda cells: _times(cells, options, timezone, hours),
        timezone,
        of_trades,
        _rows_of_each_side,
    )
    cells = Cells.load(replace(table, signals={}) if of_trades else table, positions, _WORDS, ("time",), sieve)
    sieve.choose(cells)
    feed.rows, feed.skipped = cells.rows_read, cells.left_out
    kinds = _kinds(cells, options)
    if kinds is not None:
        kinds = _keep_known_rows(feed, cells, kinds)

    try:
        time = sieve.times(cells)
    except InputError:
        if feed.two_clocks:
            raise UnusableClock from None
        raise
    order = np.lexsort((cells.numbers("sequence"), time)) if "sequence" in cells else _time_order(time)
    if "bid" in cells:
        _read_books(feed, cells, time, order, kinds, codes)
    elif kinds is None:
        _read_trades(feed, cells, time, order, options, codes)
    else:
        feed.mixed = _long_rows(cells, time, kinds).take(order)
        is_trade = kinds == RowKind.TRADE
        feed.by_sides = not is_trade.all()
        if is_trade.all() or not (is_trade.any() or "kind" in options.columns or _come_in_pairs(feed.mixed)):
            with suppress(InputError):  # a trade's side may be written as bid or ask too
                _read_trades(feed, cells, time, order, options, codes)
    if feed.quotes or feed.mixed:
        feed.signals = cells.signals(time, order)
    return feed


def _read_books(
    feed: Feed, cells: Cells, time: np.ndarray, order: np.ndarray, kinds: np.ndarray | None, codes: us_tape.Codes | None
) -> None:
    quotes = _quotes(cells, time)
    if codes and "quote_condition" in cells and not feed.consolidated:
        quotes = quotes._replace(status=us_tape.quote_status(cells, codes))
    feed.units_known = "bestbidsizeshares" in feed.header
    # Polygon's options and other markets have a prefix, as in O:SPY251219C00650000.
    feed.tape_units = bool(codes) and not feed.units_known and ":" not in feed.instrument
    if "bestbidsiz" in feed.header:
        feed.notes.append(us_tape.INCOMPLETE)
    feed.by_sides = alternate_sides(quotes.bid_size > 0, quotes.ask_size > 0)
    if "price" not in cells and not feed.by_sides:
        feed.quotes = quotes.take(order)
        return
    known = {} if kinds is None else {"kind": kinds}
    try:
        known |= _trade_cells(cells, kinds) if "price" in cells else {}
    except InputError as error:
        feed.trade_error = error.with_traceback(None)
    feed.mixed = MixedRows.of(quotes, **known).take(order)


def _read_trades(
    feed: Feed, cells: Cells, time: np.ndarray, order: np.ndarray, options: Options, codes: us_tape.Codes | None
) -> None:
    feed.small_round_lot = codes is not None and "size" in cells and us_tape.has_small_round_lot(cells, codes)
    kept = leave_out(len(time), us_tape.marked_trades(cells, codes) if codes else {}, feed.skipped)
    trades = _trades(cells, time, order)
    order = order[kept[order]]
    trades = trades.take(order)
    repeats = _repeats(
        trades, {name: cells.words(name).gather(order) for name in ("trade_id", "venue") if name in cells}
    )
    feed.trades, feed.skipped["duplicate_trades"] = trades.take(~repeats), int(repeats.sum())
    if "venue" in cells and options.venue != "ALL":
        feed.trade_venues = us_tape.venues(cells, codes).gather(order[~repeats])


def _kinds_in(cells: Cells, name: str) -> np.ndarray:
    words = cells[name].cast(pl.String).fill_null("")
    meanings = {word: kind_of(word).value for word in words.unique()}
    return words.replace_strict(meanings, return_dtype=pl.Int8).to_numpy()


def _kinds(cells: Cells, options: Options) -> np.ndarray | None:
    """What each row is, if a column says so. One named `type` or `side` may as well say something else."""
    for name in ("kind", "side"):
        if name not in cells or (name == "side" and "bid" in cells):
            continue
        words = cells[name].cast(pl.String).fill_null("").unique().to_list()
        held = set(map(kind_of, words))
        sides = held & {RowKind.BID, RowKind.ASK}
        if "bid" in cells:
            telling = RowKind.TRADE in held or bool(sides)
        elif RowKind.TRADE in held:
            telling = bool(sides) or len(held) == 1
        else:
            # B may be a buyer, beside S, and only trades have ids.
            telling = held == sides and "trade_id" not in cells
            telling |= len(sides) == 2 and name == "kind" and all(len(word) != 1 for word in words)
        if telling or (name in options.columns and name == "kind" and held != {RowKind.OTHER}):
            return _kinds_in(cells, name)
        if name == "kind" and name in options.columns:
            cells.refuse(0, name, "but a row's kind is one of bid, ask, quote and trade. Write it so.")
    return None


def _keep_known_rows(feed: Feed, cells: Cells, kinds: np.ndarray) -> np.ndarray:
    """Leave out rows such as a settlement price's, and those of deeper levels. Return the kinds of the others."""
    other = kinds == RowKind.OTHER
    if "bid" in cells:  # a row with a book is a quote, whatever it is called
        has_book = cells["bid"].is_not_null().to_numpy() | cells["ask"].is_not_null().to_numpy()
        kinds, other = np.where(other, RowKind.QUOTE, kinds).astype(np.int8), other & ~has_book
    else:
        other |= kinds == RowKind.QUOTE
    if other.any() and "kind" in cells:
        words = list_names(cells.words("kind", upper=False).filter(other).unique())
        feed.notes.append(f"rows of the kind {words} are not bids, asks or trades, and were left out.")
    if "level" in cells and (is_side := (kinds == RowKind.BID) | (kinds == RowKind.ASK)).any():
        level = cells.numbers("level", optional=True)
        other |= is_side & (level > np.fmin.reduce(level[is_side]))
    if other.all():
        cells.refuse(0, "kind", "but the table has no columns for a bid and an ask. Name them with `columns`.")
    if other.any():
        cells.keep(~other, "other_rows")
    return kinds[~other]


def _rows_of_each_side(cells: Cells) -> list[np.ndarray]:
    if "bid" in cells:
        return [cells[name].is_not_null().to_numpy() for name in ("bid", "ask")]
    kinds = [_kinds_in(cells, name) for name in ("kind", "side") if name in cells]
    return [kind == side for kind in kinds for side in (RowKind.BID, RowKind.ASK)]


def _long_rows(cells: Cells, time: np.ndarray, kinds: np.ndarray) -> MixedRows:
    """A row's price and size are the bid's, the ask's or a trade's, by its kind."""
    price, size = (
        cells.numbers("price", optional=True),
        cells.sizes("size" if "size" in cells else "volume", optional=True),
    )
    is_trade = kinds == RowKind.TRADE
    cells.require(~(is_trade & np.isnan(size)), "size" if "size" in cells else "volume", "but a trade needs a size")
    cells.require(~(is_trade & (size > 0) & np.isnan(price)), "price", "but a trade needs one")
    bid, ask, traded_price, bid_size, ask_size, traded_size = (
        np.where(kinds == kind, values, np.nan)
        for values in (price, size)
        for kind in (RowKind.BID, RowKind.ASK, RowKind.TRADE)
    )
    quotes = Quotes.of_one_venue(time, _without_zeros(bid, bid_size, ask), ask, bid_size, ask_size)
    side = _aggressors(cells, is_trade)
    return MixedRows.of(quotes, kind=kinds, price=traded_price, size=traded_size, side=side)


def _come_in_pairs(rows: MixedRows) -> bool:
    """Say whether nearly every bid has a higher ask beside it, at the same instant. Trades do not come so."""
    spread = np.fmax(rows.ask[1:] - rows.bid[:-1], rows.ask[:-1] - rows.bid[1:])
    return bool(np.count_nonzero((np.diff(rows.time) == 0) & (spread > 0)) > 0.45 * len(rows.time))


def _trade_cells(cells: Cells, kinds: np.ndarray | None) -> dict[str, np.ndarray]:
    """What the rows of a table of books say of trades, as fields of `MixedRows`."""
    known = {name: cells.sizes(name, optional=True) for name in ("size", "volume") if name in cells}
    known["price"] = cells.numbers("price", optional=True)
    if len(known) == 3 and _is_turnover(known["size"], known["price"], known["volume"]):
        del known["size"]
    known["side"] = _aggressors(cells, np.ones(len(cells), bool) if kinds is None else kinds == RowKind.TRADE)
    if marks := [name for name in ("trade_id", "trade_time") if name in cells]:
        known["trade_mark"] = cells.codes(marks[0])
    return known


def _aggressors(cells: Cells, is_trade: np.ndarray) -> np.ndarray:
    """The side of each trade among other rows. A word that is not known says nothing, as prices show the side too."""
    for name, meanings in (("buyer_is_maker", _BUYER_IS_MAKER), ("side", _AGGRESSORS)):
        if name in cells:
            return (
                cells.words(name).replace_strict(meanings, default=UNKNOWN, return_dtype=pl.Int8).to_numpy() * is_trade
            )
    return np.zeros(len(cells), np.int8)


def _is_turnover(amount: np.ndarray, price: np.ndarray, volume: np.ndarray) -> bool:
    """Beside a `volume`, an `amount` is often money: the price times the volume, in shares or in lots."""
    traded = (volume > 0) & (price > 0) & (amount > 0)
    if not traded.any():
        return False
    ratio = amount[traded] / (price * volume)[traded]
    usual = np.median(ratio)
    steady = np.mean(np.abs(ratio / usual - 1) < 0.02) > 0.9
    return bool(steady and usual > 0.99 and (amount[traded] != volume[traded]).any() and np.ptp(volume[traded]) > 0)


def _choose_rows(content: Content, cells: Cells, feed: Feed, options: Options, codes: us_tape.Codes | None) -> None:
    """Keep the rows of one instrument, and the quotes of one venue."""
    if "instrument" in cells:
        feed.instrument = keep_chosen(cells, "instrument", options.instrument, _instruments(cells))
    else:
        named = BINANCE_NAME.match(content.name)
        feed.instrument = check_instrument(named[1] if named else "", options, lambda: cells.rows_read)
    has_quotes = "bid" in cells or ("venue" in cells and "kind" in cells and _rows_of_each_side(cells)[0].any())
    if "venue" in cells and not feed.consolidated and (has_quotes or options.venue):
        choice = us_tape.venue_name(options.venue, codes)
        feed.venue = keep_chosen(cells, "venue", choice, us_tape.venues(cells, codes))


def _instruments(cells: Cells) -> pl.Series:
    names = tickers(cells, "instrument")
    if "suffix" in cells:  # BRK.A and BRK.B have one root
        return (names + "." + cells.words("suffix")).str.strip_suffix(".")
    return names


def _times(cells: Cells, options: Options, timezone: str, hours: str | None) -> np.ndarray:
    time = read_times(cells, "time", options.time_unit, timezone, hours)
    if "milliseconds" in cells and not (time % SECOND).any():
        milliseconds = cells.numbers("milliseconds")
        cells.require((milliseconds >= 0) & (milliseconds < 1000), "milliseconds", "not from 0 to 999")
        return time + np.rint(milliseconds * 10**6).astype(np.int64)
    if "nanoseconds" in cells:
        return time + np.nan_to_num(cells.numbers("nanoseconds", optional=True)).astype(np.int64) * (time % 1000 == 0)
    return time


def _quotes(cells: Cells, time: np.ndarray) -> Quotes:
    bid, ask = (cells.numbers(name, optional=True) for name in ("bid", "ask"))
    bid_size, ask_size = (cells.sizes(name, optional=True) for name in ("bid_size", "ask_size"))
    venues = {name: cells.codes(name) for name in ("bid_venue", "ask_venue") if name in cells}
    return Quotes.of_one_venue(time, _without_zeros(bid, bid_size, ask), ask, bid_size, ask_size)._replace(**venues)


def _without_zeros(bid: np.ndarray, size: np.ndarray, ask: np.ndarray) -> np.ndarray:
    """Some feeds show waiting market orders as a bid at 0. That is a price only where others come close to it."""
    zero = bid == 0
    if not zero.any() or not (size[zero] > 0).any():
        return bid
    levels = np.unique(np.concatenate([bid[~zero], ask[ask != 0]]))
    levels = levels[~np.isnan(levels)]
    far = len(levels) > 1 and levels[0] > _TICKS_FROM_ZERO * np.diff(levels).min()
    return np.where(zero, np.nan, bid) if far else bid


def _trades(cells: Cells, time: np.ndarray, order: np.ndarray) -> Trades:
    known = {}
    if "buyer_is_maker" in cells:
        known["side"] = cells.choices("buyer_is_maker", _BUYER_IS_MAKER)
    elif "side" in cells:
        known["side"] = cells.choices("side", _AGGRESSORS)
    if "first_fill" in cells and "last_fill" in cells:
        known["span"] = (cells.words("first_fill") != cells.words("last_fill")).to_numpy() * _AGGREGATE_SPAN
    size, price = cells.sizes("size" if "size" in cells else "volume"), cells.numbers("price", optional=True)
    if "size" not in cells and is_running_total(size[order], _LEAST_REPEATS):
        size = rises(size[order], time[order])[0][np.argsort(order)]
    elif "size" in cells and "volume" in cells:
        with suppress(InputError):
            size = volume if _is_turnover(size, price, volume := cells.sizes("volume")) else size
    cells.require((size == 0) | ~np.isnan(price), "price", "not a number")
    return Trades.of(time, price, size, **known)


def _repeats(trades: Trades, keys: dict[str, pl.Series]) -> np.ndarray:
    """Mark the rows that repeat an earlier trade. Two fills can be alike in all but their id, so that takes proof."""
    ids = pl.DataFrame({"time": trades.time, **keys})
    rows = ids.with_columns(price=trades.price, size=trades.size, side=trades.side)
    if "trade_id" in keys and (named := ~keys["trade_id"].is_in(["", "0", "-1"])).any():
        distinct = ids.filter(named).n_unique()
        # An id that several different fills share is an order's, and not a trade's.
        if distinct < named.sum() and rows.filter(named).n_unique() <= 1.01 * distinct:
            return (~rows.to_struct().is_first_distinct() & named).to_numpy()
    elif len(rows) % 2 == 0 and _LEAST_REPEATS <= rows.n_unique() <= len(rows) / 2:
        copies = rows.select(nth=pl.int_range(pl.len()).over(rows.columns), of=pl.len().over(rows.columns))
        if (copies["of"] % 2 == 0).all():  # every row is there twice
            return (copies["nth"] % 2 == 1).to_numpy()
    return np.zeros(len(rows), bool)


def _time_order(time: np.ndarray) -> np.ndarray:
    # A file with the newest row first has the rows of one instant backwards too.
    if time[0] > time[-1] and (np.diff(time) <= 0).all():
        return np.arange(len(time))[::-1]
    return np.argsort(time, kind="stable")
