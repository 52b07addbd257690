"""Any quotes file or trades file, read by the names of its columns. Tardis's and Binance's are known."""

import difflib
import re
from collections import Counter
from collections.abc import Mapping

import numpy as np

from lobenv.data.reading.cells import Cells
from lobenv.data.reading.feed import (
    BUY,
    SELL,
    UNKNOWN,
    Feed,
    Options,
    Quotes,
    Trades,
    check_instrument,
    keep_one_instrument,
)
from lobenv.data.reading.raw_table import RawTable, is_number_like, plain_name
from lobenv.data.reading.unpacking import Content
from lobenv.support.errors import InputError

# Each field's usual names, best first.
_NAMES = {
    "time": ("timestamp", "transaction_time", "transact_time", "time", "datetime"),
    "bid": ("bid_price", "best_bid_price", "bid"),
    "ask": ("ask_price", "best_ask_price", "ask"),
    "bid_size": ("bid_amount", "best_bid_qty", "bid_size", "bid_qty"),
    "ask_size": ("ask_amount", "best_ask_qty", "ask_size", "ask_qty"),
    "sequence": ("update_id",),
    "trade_time": (),
    "price": ("price",),
    "size": ("amount", "qty", "quantity", "size"),
    "side": ("side",),
    "buyer_is_maker": ("is_buyer_maker",),
    "instrument": ("symbol", "instrument", "ticker"),
}
KNOWN_NAMES = frozenset(plain_name(name) for names in _NAMES.values() for name in names)
_QUOTE_FIELDS = ("time", "bid", "ask", "bid_size", "ask_size")
_TRADE_FIELDS = ("time", "price", "size")
_WORDS = ("side", "buyer_is_maker", "instrument")
_AGGRESSORS = (
    dict.fromkeys(("BUY", "B", "1", "1.0"), BUY)
    | dict.fromkeys(("SELL", "S", "-1", "-1.0"), SELL)
    | dict.fromkeys(("UNKNOWN", "N", ""), UNKNOWN)
)
_BUYER_IS_MAKER = {"TRUE": SELL, "1": SELL, "FALSE": BUY, "0": BUY}

# Files with no header, by the kind of each cell: a number, a word or a boolean.
_LAYOUTS = {
    "wwnnnnnn": "exchange symbol timestamp local_timestamp ask_amount ask_price bid_price bid_amount",
    "wwnn.wnn": "exchange symbol timestamp local_timestamp id side price amount",
    "nnnnnnn": "update_id best_bid_price best_bid_qty best_ask_price best_ask_qty transaction_time event_time",
    "nnnnnbb?": "id price qty quote_qty time is_buyer_maker",
    "nnnnnnbb?": "agg_trade_id price quantity first_trade_id last_trade_id transact_time is_buyer_maker",
}
_BINANCE_NAME = re.compile(r"(\w+)-(bookTicker|trades|aggTrades)-\d{4}", re.IGNORECASE)


def check_columns(columns: Mapping[str, str] | None) -> dict[str, str]:
    """Validate the user's map from our fields to the names in their files."""
    if columns is None:
        return {}
    if not isinstance(columns, Mapping) or not all(isinstance(name, str) for name in (*columns, *columns.values())):
        raise InputError(f"columns is {columns!r:.80}. Map fields to your names, as in {{'bid': 'BidPx'}}.")
    for field in columns:
        if field not in _NAMES:
            close = difflib.get_close_matches(field, _NAMES, n=1)
            fix = f"Did you mean {close[0]!r}?" if close else f"Use {', '.join(_NAMES)}."
            raise InputError(f"columns has the key {field!r}, which is not a field. {fix}")
    return dict(columns)


def read_table(content: Content, table: RawTable, options: Options) -> Feed:
    """Read a table of quotes or of trades, or say which columns it lacks."""
    positions = _find_columns(table, options.columns)
    cells = Cells.load(table, positions, words=_WORDS, exact="time")
    rows = len(cells)
    if "instrument" in cells:
        instrument = keep_one_instrument(cells, cells.words("instrument"), options)
    else:
        named = _BINANCE_NAME.match(content.name)
        instrument = check_instrument(named[1] if named else "", options, rows)
    feed = Feed(table.label, instrument, rows=rows, skipped=Counter(other_instruments=rows - len(cells)))

    time = cells.times("time", options.time_unit, options.timezone or "UTC")
    order = np.lexsort((cells.numbers("sequence"), time)) if "sequence" in cells else _time_order(time)
    if "bid" in cells:
        prices = [cells.numbers(name, optional=True) for name in ("bid", "ask")]
        sizes = [cells.sizes(name, optional=True) for name in ("bid_size", "ask_size")]
        feed.quotes = Quotes.of_one_venue(time, *prices, *sizes).take(order)
        return feed
    side = np.full(len(time), UNKNOWN, np.int8)
    if "buyer_is_maker" in cells:
        side = cells.choices("buyer_is_maker", _BUYER_IS_MAKER)
    elif "side" in cells:
        side = cells.choices("side", _AGGRESSORS)
    feed.trades = Trades(time, cells.numbers("price"), cells.sizes("size"), side, np.zeros_like(time)).take(order)
    return feed


def _time_order(time: np.ndarray) -> np.ndarray:
    # A file with the newest row first has the rows of one instant backwards too.
    if time[0] > time[-1] and (np.diff(time) <= 0).all():
        return np.arange(len(time))[::-1]
    return np.argsort(time, kind="stable")


def _find_columns(table: RawTable, given: Mapping[str, str]) -> dict[str, int]:
    header = table.header or _vendor_header(table)

    def find(field: str) -> int | None:
        names = (given[field],) if field in given else _NAMES[field]
        for name in map(plain_name, names):
            if header.count(name) > 1:
                raise InputError(f"{table.label} has {header.count(name)} columns named {name!r}. Rename the others.")
            if name in header:
                return header.index(name)
        return None

    found = {field: position for field in _NAMES if (position := find(field)) is not None}
    is_quotes = any(field in found for field in _QUOTE_FIELDS[1:])
    if not is_quotes and "trade_time" in found:
        found["time"] = found["trade_time"]
    required, optional = (_QUOTE_FIELDS, ("sequence", "instrument")) if is_quotes else (_TRADE_FIELDS, _WORDS)
    if "issnapshot" in header:
        raise InputError(f"{table.label} holds changes to the whole book. Download Tardis's quotes and trades.")
    asked = [field for field in optional if field in given and field != "instrument"]
    if missing := [field for field in (*required, *asked) if field not in found]:
        raise InputError(
            f"{table.label} has no column for {', '.join(missing)}; its columns are {', '.join(header):.300}. Name "
            f"them with `columns`: quotes need {', '.join(_QUOTE_FIELDS)}, and trades {', '.join(_TRADE_FIELDS)}."
        )
    return {field: found[field] for field in (*required, *optional) if field in found}


def _vendor_header(table: RawTable) -> tuple[str, ...]:
    kinds = "".join(
        "n" if not cell or is_number_like(cell) else "b" if cell.lower() in ("true", "false") else "w"
        for cell in table.first
    )
    for pattern, names in _LAYOUTS.items():
        if re.fullmatch(pattern, kinds):
            return tuple(map(plain_name, names.split()))
    raise InputError(
        f"{table.label}, row {table.lines[0]}: there is no header, and {','.join(table.first)!r:.100} is in no known "
        "vendor's layout. Correct the row, or add a header."
    )
