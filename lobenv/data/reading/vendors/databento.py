"""Databento MBP-1 and MBP-10: one stream of trades and book updates."""

import databento_dbn
import numpy as np
import polars as pl

from lobenv.data.reading.cells import Cells
from lobenv.data.reading.choosing import keep_chosen, tickers
from lobenv.data.reading.feed import BUY, IMPLIED, SELL, UNKNOWN, Feed, Link, Options, Quotes, Status, Trades
from lobenv.data.reading.raw_table import RawTable, plain_name
from lobenv.data.reading.sieve import Sieve
from lobenv.data.reading.times import DAY, read_times
from lobenv.support.errors import InputError
from lobenv.support.units import SECOND

_VENDOR_ORDER = (
    *("ts_recv", "ts_event", "rtype", "publisher_id", "instrument_id", "action", "side", "depth", "price", "size"),
    *("flags", "ts_in_delta", "sequence", "bid_px_00", "ask_px_00", "bid_sz_00", "ask_sz_00"),
)
_BOOK = ("bid_px_00", "ask_px_00", "bid_sz_00", "ask_sz_00")
_REQUIRED = ("ts_event", "action", "side", "price", "size", *_BOOK)
_OPTIONAL = ("flags", "instrument_id", "publisher_id", "symbol", "ts_recv")
KNOWN_NAMES = frozenset(map(plain_name, _VENDOR_ORDER))

_WIDTHS = (19, 73)  # MBP-1 and MBP-10, without the symbol
_IS_TRADE = {"T": 1, "A": 0, "C": 0, "M": 0, "R": 0, "F": 0, "N": 0}
_AGGRESSORS = {"B": BUY, "A": SELL, "N": UNKNOWN}
_LAST_FLAG, _TOP_OF_BOOK_FLAG, _SNAPSHOT_FLAG, _BAD_BOOK_FLAG = 128, 64, 32, 4
_CME = 1  # a publisher
_PRICE_UNITS = 10**9
_LEAST_RAW_PRICE = 10**7  # one cent; as a decimal price it would be ten million
_CLOCK_TOLERANCE = 60 * SECOND


def read_table(table: RawTable, options: Options) -> Feed | None:
    """Read the table if its header or its shape is Databento's."""
    header, width = table.header, len(table.first)
    if not header and (width in _WIDTHS or width - 1 in _WIDTHS) and table.first[5].upper() in _IS_TRADE:
        header = tuple(map(plain_name, _VENDOR_ORDER)) + ("",) * (width - len(_VENDOR_ORDER) - 1)
        header += ("" if width in _WIDTHS else "symbol",)
    if "tsevent" not in header or not {"action", "rtype"} & set(header):
        return None
    if missing := [name for name in _REQUIRED if plain_name(name) not in header]:
        raise InputError(f"{table.label} has no column {', '.join(missing)}. Use Databento's schema mbp-1 or mbp-10.")
    positions = {name: header.index(plain_name(name)) for name in _REQUIRED + _OPTIONAL if plain_name(name) in header}
    cells = Cells.load(table, positions, ("action", "side", "symbol"), ("ts_event", "ts_recv"), sieve(options))
    return read_cells(cells, options)


def sieve(options: Options) -> Sieve:
    def times(cells: Cells) -> np.ndarray:
        return read_times(cells, "ts_recv" if "ts_recv" in cells else "ts_event", "ns", "UTC")

    return Sieve(options, lambda cells: _choose_instrument(cells, options), times, options.timezone or "UTC")


def read_cells(cells: Cells, options: Options) -> Feed:
    """Read records that have the vendor's names for their fields."""
    instrument = _choose_instrument(cells, options)
    is_trade = cells.choices("action", _IS_TRADE).astype(bool)
    if is_trade.all():
        raise InputError(
            f"{cells.label} holds trades only, as the schema tbbo does. That is not supported, because it does not "
            "show what happens to the queues between trades. Use mbp-1 or mbp-10, with all of their rows."
        )
    flags = np.zeros(len(cells), np.uint8)
    if "flags" in cells:
        cells.require(np.isin(cells.numbers("flags"), np.arange(256)), "flags", "not one of 0 to 255")
        flags = cells.numbers("flags").astype(np.uint8)
    snapshot = (flags & _SNAPSHOT_FLAG) > 0
    status = np.where(snapshot, Status.SNAPSHOT, Status.LIVE).astype(np.int8)
    if "instrument_id" in cells:
        status[1:][np.diff(cells.numbers("instrument_id")) != 0] = Status.SNAPSHOT  # a continuous symbol rolls
    status[(flags & _BAD_BOOK_FLAG) > 0] = Status.SUSPECT
    time = _times(cells, snapshot)

    price, bid, ask = _prices(cells)
    cells.require(~(is_trade & np.isnan(price)), "price", "but a trade needs one")
    bid_size, ask_size = (cells.sizes(name, optional=True) for name in ("bid_sz_00", "ask_sz_00"))
    on_cme = "publisher_id" in cells and cells.numbers("publisher_id")[0] == _CME
    # Except on CME, one event of the matching engine can have several times. It runs to the record flagged as last.
    ends = np.minimum.accumulate(np.where(flags & _LAST_FLAG, time, time[-1])[::-1])[::-1]
    span = ends - time if not on_cme and (flags & _LAST_FLAG).any() else np.zeros_like(time)
    side = cells.choices("side", _AGGRESSORS)
    trades = Trades(time, price, cells.sizes("size"), side, np.arange(len(time)), span).take(is_trade)

    link = Link.MERGED if (flags & _TOP_OF_BOOK_FLAG).any() else Link.STREAM
    feed = Feed(cells.label, instrument, link=link, rows=cells.rows_read, skipped=cells.left_out)
    feed.quotes = Quotes.of_one_venue(time, bid, ask, bid_size, ask_size, status=status)
    feed.signals = cells.signals(time)
    feed.venue = (options.venue or "") if "publisher_id" in cells and options.venue != "ALL" else ""
    if "instrument_id" in cells:
        feed.contracts = cells["instrument_id"][0], cells["instrument_id"][-1]
    # Where a venue names aggressors, a trade with none met hidden size or an auction; on CME, often an implied order.
    sideless = trades.side == UNKNOWN
    if link is Link.STREAM and not sideless.all():
        if on_cme:
            trades.side[sideless] = IMPLIED
        else:
            trades, feed.skipped["hidden_trades"] = trades.take(~sideless), int(sideless.sum())
    feed.trades = trades
    return feed


def _times(cells: Cells, snapshot: np.ndarray) -> np.ndarray:
    """The matching engine's times, in order. Only the times of receipt are sure to be."""
    stamps = read_times(cells, "ts_event", "ns", "UTC")
    steps = np.diff(stamps[~snapshot])
    if "ts_recv" in cells and ((steps < -SECOND) | (steps > _CLOCK_TOLERANCE)).any():
        # Some venues stamp a record with the time at which its order was first entered.
        received = read_times(cells, "ts_recv", "ns", "UTC")
        delay = received - stamps
        usual = int(np.quantile(delay[~snapshot], 0.5, method="lower"))
        stale = (delay > usual + np.where(stamps < np.maximum.accumulate(stamps), SECOND, _CLOCK_TOLERANCE)) & ~snapshot
        next_sound = np.minimum.accumulate(np.where(stale | snapshot, np.iinfo(np.int64).max, stamps)[::-1])[::-1]
        stamps = np.where(stale, np.minimum(received - usual, next_sound), stamps)
    # A snapshot bears the time of the last update, which can be long before the file starts.
    time = np.maximum.accumulate(np.maximum(stamps, stamps[snapshot.argmin()] * snapshot))
    cells.require(snapshot | (time - stamps <= _CLOCK_TOLERANCE), "ts_event", "earlier than in the rows above")
    return time


def _choose_instrument(cells: Cells, options: Options) -> str:
    """An instrument goes by its symbol or its number, with `@publisher` where the file has several venues."""

    def whole(name: str) -> pl.Series:
        return pl.Series(cells.numbers(name)).cast(pl.Int64, strict=False).cast(pl.String).fill_null("")

    if options.venue not in (None, "ALL") and "publisher_id" in cells:
        keep_chosen(cells, "venue", options.venue, whole("publisher_id"))
    names = [tickers(cells, name) for name in ("symbol", "requested") if name in cells]
    names = [symbols for symbols in names if symbols.str.len_bytes().max()]
    if len(names) == 2 and names[1].str.contains(r"\.[CNV]\.\d+$").all():
        names.reverse()  # a continuous symbol stays the same when its contract changes
    if "instrument_id" in cells:
        several = names and np.ptp(cells.numbers("instrument_id")) > 0 and _names_several(cells, names[0])
        names.insert(0 if several else len(names), whole("instrument_id"))
    if not names:
        return ""
    if "publisher_id" in cells and ("@" in (options.instrument or "") or np.ptp(cells.numbers("publisher_id")) > 0):
        names = [name + "@" + whole("publisher_id") for name in names] + names
    return keep_chosen(cells, "instrument", options.instrument, *names)


def _names_several(cells: Cells, symbols: pl.Series) -> bool:
    """Say whether a symbol stands for several instruments at once, as the parent symbol ES.FUT does."""
    frame = pl.DataFrame({"symbol": symbols, "number": cells.numbers("instrument_id")})
    frame = frame.with_columns(
        day=read_times(cells, "ts_event", "ns", "UTC") // DAY,
        venue=cells.numbers("publisher_id") if "publisher_id" in cells else 0,
    )
    returns = pl.col("number").rle_id().max() >= pl.col("number").n_unique()
    return bool(frame.group_by("symbol", "day", "venue").agg(returns)["number"].any())


def _prices(cells: Cells) -> list[np.ndarray]:
    """Return the price, the bid and the ask in currency, whether the file has them raw or as decimals."""
    columns = [cells.numbers(name, optional=True) for name in ("price", "bid_px_00", "ask_px_00")]
    columns = [np.where(column >= float(databento_dbn.UNDEF_PRICE), np.nan, column) for column in columns]
    whole = not any((column != np.rint(column))[~np.isnan(column)].any() for column in columns)
    raw = whole and any((np.abs(column) >= _LEAST_RAW_PRICE).any() for column in columns[1:])
    return [column / _PRICE_UNITS for column in columns] if raw else columns
