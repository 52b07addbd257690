"""Databento MBP-1 and MBP-10, as CSV, Parquet or DBN: one stream of trades and book updates."""

from collections import Counter

import databento_dbn
import numpy as np
import polars as pl

from lobenv.data.reading.cells import SECOND, Cells
from lobenv.data.reading.feed import BUY, SELL, UNKNOWN, Feed, Options, Quotes, Status, Trades, keep_one_instrument
from lobenv.data.reading.raw_table import RawTable, plain_name
from lobenv.data.reading.unpacking import Content
from lobenv.support.errors import InputError

_VENDOR_ORDER = (
    *("ts_recv", "ts_event", "rtype", "publisher_id", "instrument_id", "action", "side", "depth", "price", "size"),
    *("flags", "ts_in_delta", "sequence", "bid_px_00", "ask_px_00", "bid_sz_00", "ask_sz_00"),
)
_BOOK = ("bid_px_00", "ask_px_00", "bid_sz_00", "ask_sz_00")
_REQUIRED = ("ts_event", "action", "side", "price", "size", *_BOOK)
_OPTIONAL = ("flags", "instrument_id", "publisher_id", "symbol")
KNOWN_NAMES = frozenset(map(plain_name, _VENDOR_ORDER))

_WIDTHS = (19, 73)  # MBP-1 and MBP-10, without the symbol
_IS_TRADE = {"T": 1, "A": 0, "C": 0, "M": 0, "R": 0, "F": 0, "N": 0}
_AGGRESSORS = {"B": BUY, "A": SELL, "N": UNKNOWN}
_SNAPSHOT_FLAG, _BAD_BOOK_FLAG = 32, 4
_PRICE_UNITS = 10**9
_LEAST_RAW_PRICE = 10**7  # one cent; as a decimal price it would be ten million
_CLOCK_TOLERANCE = 60 * SECOND
_DBN_PREFIX = 8  # "DBN", the version, and the length of the metadata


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
    return _feed(Cells.load(table, positions, words=("action", "side", "symbol"), exact="ts_event"), options)


def read_dbn(content: Content, options: Options) -> Feed:
    """Decode a DBN file. The vendor's library reads the metadata and lays out the records."""
    label, data = content.label, content.data
    start = _DBN_PREFIX + int.from_bytes(data[4:_DBN_PREFIX], "little")
    try:
        if start > len(data):
            raise ValueError("its metadata has no end")
        metadata = databento_dbn.Metadata.decode(data[:start])
        symbols = [
            (interval["symbol"], interval["start_date"], interval["end_date"], symbol)
            for symbol, intervals in metadata.mappings.items()
            for interval in intervals
        ]
    except (databento_dbn.DBNError, ValueError) as error:
        raise InputError(f"{label} is cut short or damaged ({error}). Download it again.") from None
    kind = {"mbp-1": databento_dbn.MBP1Msg, "mbp-10": databento_dbn.MBP10Msg}.get(str(metadata.schema))
    if kind is None:
        raise InputError(f"{label} has the schema {metadata.schema}. Download mbp-1 or mbp-10.")

    layout = np.dtype(kind._dtypes + [("ts_out", "u8")] * metadata.ts_out)  # type: ignore[attr-defined]
    count, rest = divmod(len(data) - start, layout.itemsize)
    records: np.ndarray = np.frombuffer(data, layout, count, start)
    foreign = np.flatnonzero(records["length"].astype(np.int64) * 4 != layout.itemsize)
    if foreign.size:
        raise InputError(f"{label}, row {foreign[0] + 1}: not a record of {metadata.schema}. Download the file again.")
    if rest or not count:
        raise InputError(f"{label}, row {count + 1}: the file is cut short. Download it again.")

    frame = pl.DataFrame(
        {name: records[name].copy() for name in (*_REQUIRED, *_OPTIONAL, "ts_recv") if name in (layout.names or ())}
        | {name: _letters(records[name]) for name in ("action", "side")}
    )
    # A parent symbol such as ES.FUT names many instruments, which only their numbers tell apart.
    if symbols and str(metadata.stype_in) != "parent":
        frame = frame.with_columns(symbol=_symbols(frame, symbols))
    return _feed(Cells(label, np.arange(1, count + 1), frame.to_dict()), options)


def _letters(codes: np.ndarray) -> pl.Series:
    return pl.Series([chr(code) for code in range(256)]).gather(codes.view(np.uint8).astype(np.uint32))


def _symbols(frame: pl.DataFrame, symbols: list[tuple]) -> pl.Series:
    """Look up each record's symbol: an instrument's number holds for a span of days."""
    spans = pl.DataFrame(symbols, schema=["number", "start", "end", "symbol"], orient="row")
    day = (pl.col("ts_recv") // (86_400 * SECOND)).cast(pl.Int32).cast(pl.Date)
    keys = frame.select(number=pl.col("instrument_id").cast(pl.String), day=day)
    named = keys.unique().join(spans, on="number").filter(pl.col("day").is_between("start", "end", closed="left"))
    found = keys.join(named.unique(["number", "day"]), on=["number", "day"], how="left", maintain_order="left")
    return found.select(pl.coalesce("symbol", "number")).to_series()


def _feed(cells: Cells, options: Options) -> Feed:
    rows = len(cells)
    instrument = _choose_instrument(cells, options)
    is_trade = cells.choices("action", _IS_TRADE).astype(bool)
    flags = np.zeros(len(cells), np.uint8)
    if "flags" in cells:
        cells.require(np.isin(cells.numbers("flags"), np.arange(256)), "flags", "not one of 0 to 255")
        flags = cells.numbers("flags").astype(np.uint8)
    snapshot = (flags & _SNAPSHOT_FLAG) > 0
    status = np.where(snapshot, Status.SNAPSHOT, Status.LIVE).astype(np.int8)
    if "instrument_id" in cells:
        status[1:][np.diff(cells.numbers("instrument_id")) != 0] = Status.SNAPSHOT  # a continuous symbol rolls
    status[(flags & _BAD_BOOK_FLAG) > 0] = Status.SUSPECT

    # A snapshot bears the time of the last update, which can be long before the file starts.
    stamps = cells.times("ts_event", "ns", "UTC")
    time = np.maximum.accumulate(np.maximum(stamps, stamps[snapshot.argmin()] * snapshot))
    cells.require(snapshot | (time - stamps <= _CLOCK_TOLERANCE), "ts_event", "earlier than in the rows above")

    price, bid, ask = _prices(cells)
    cells.require(~(is_trade & np.isnan(price)), "price", "but a trade needs one")
    bid_size, ask_size = (cells.sizes(name, optional=True) for name in ("bid_sz_00", "ask_sz_00"))
    trades = Trades(time, price, cells.sizes("size"), cells.choices("side", _AGGRESSORS), np.arange(len(time)))
    return Feed(
        cells.label,
        instrument,
        Quotes.of_one_venue(time, bid, ask, bid_size, ask_size, status=status),
        trades.take(is_trade),
        sequenced=True,
        rows=rows,
        skipped=Counter(other_instruments=rows - len(cells)),
    )


def _choose_instrument(cells: Cells, options: Options) -> str:
    """An instrument goes by its symbol or its number, with `@publisher` where the file has several venues."""

    def whole(name: str) -> pl.Series:
        return pl.Series(cells.numbers(name)).cast(pl.Int64, strict=False).cast(pl.String).fill_null("")

    names = [whole("instrument_id")] if "instrument_id" in cells else []
    if "symbol" in cells and (symbols := cells.words("symbol")).str.len_bytes().max():
        names.insert(0, symbols)
    if not names:
        return ""
    if "publisher_id" in cells and np.ptp(cells.numbers("publisher_id")) > 0:
        names = [name + "@" + whole("publisher_id") for name in names] + names
    return keep_one_instrument(cells, names[0], options, *names[1:])


def _prices(cells: Cells) -> list[np.ndarray]:
    """Return the price, the bid and the ask in currency, whether the file has them raw or as decimals."""
    columns = [cells.numbers(name, optional=True) for name in ("price", "bid_px_00", "ask_px_00")]
    columns = [np.where(column >= float(databento_dbn.UNDEF_PRICE), np.nan, column) for column in columns]
    whole = not any((column != np.rint(column))[~np.isnan(column)].any() for column in columns)
    raw = whole and any((np.abs(column) >= _LEAST_RAW_PRICE).any() for column in columns[1:])
    return [column / _PRICE_UNITS for column in columns] if raw else columns
