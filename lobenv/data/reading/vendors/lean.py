"""QuantConnect Lean equity ticks: a day's national best quotes, one side a row, and its trades."""

import re

import numpy as np

from lobenv.data.reading.cells import Cells
from lobenv.data.reading.choosing import check_instrument
from lobenv.data.reading.feed import Feed, Options, Quotes, Status, Trades, leave_out
from lobenv.data.reading.hours import NEW_YORK, REGULAR_HOURS
from lobenv.data.reading.raw_table import RawTable, is_number_like
from lobenv.data.reading.times import TIME_UNITS, date_in_name, in_order, new_york_times
from lobenv.data.reading.unpacking import Content
from lobenv.support.compiling import compiled
from lobenv.support.errors import InputError
from lobenv.support.units import SECOND

_QUOTE_COLUMNS = {"time": 0, "bid": 1, "bid_size": 2, "ask": 3, "ask_size": 4, "exchange": 5, "suspicious": 7}
_TRADE_COLUMNS = {"time": 0, "price": 1, "size": 2, "exchange": 3, "condition": 4, "suspicious": 5}
_NAME = re.compile(r"(\d{8})_(?:(.+)_)?(?:quote|trade)", re.IGNORECASE)
# Futures and options add an expiry to the name, and bars have their length in it.
_OTHER_NAME = re.compile(
    r"\d{8}_.+_(tick_(quote|trade|openinterest)_(\d{6}|american|european)|(second|minute)_(quote|trade|openinterest))",
    re.IGNORECASE,
)
_UNSUPPORTED = (
    "Of Lean's layouts only equity ticks are supported, and not futures, options, forex, crypto or bars. Convert the "
    "data to a table of quotes and a table of trades, each with a header."
)
_PRICE_UNITS = 10_000
_PROBED_ROWS = 1000
_OFF_EXCHANGE = "D"
# Bits of a sale condition, from Common/Data/Auxiliary/TradeConditionFlags.cs in Lean's source.
_AUCTION = sum(1 << bit for bit in (6, 7, 8, 21, 24, 26))  # opening, closing, reopening, cross, official close and open
_OFF_BOOK = sum(1 << bit for bit in (1, 2, 3, 9, 18, 20, 22, 25))  # special settlement, or not priced by the quotes


def refuse_other_markets(content: Content) -> None:
    if _OTHER_NAME.match(content.name) and content.head[:1].isdigit():
        raise InputError(f"{content.label} is not a file of equity ticks. {_UNSUPPORTED}")


def read_table(content: Content, table: RawTable, options: Options) -> Feed | None:
    """Read the table if its shape is Lean's."""
    if table.header and table.header[-1] != "suspicious":
        return None
    named = _NAME.search(content.name) or _NAME.search(content.path.name)
    columns = {8: _QUOTE_COLUMNS, 6: _TRADE_COLUMNS}.get(len(table.first), {})
    if (
        not columns
        or is_number_like(table.first[columns["exchange"]])
        or not re.fullmatch(r"[01]([.,]0*)?", table.first[-1])
    ):
        if named and not table.header and re.fullmatch(r"\d{1,8}(\.\d+)?", table.first[0]):
            raise InputError(
                f"{table.label} is named like Lean's files, but does not hold equity ticks. {_UNSUPPORTED}"
            )
        return None
    if named is None:
        raise InputError(f"{table.label} has Lean's layout but no date in its name. Name it like 20131007_quote.zip.")
    ticker = check_instrument(named[2] or "", options, table.count_rows)
    cells = Cells.load(table, columns, words=("exchange", "condition"))
    # Lean's other markets have the same columns, but with decimal prices, empty cells and times in UTC.
    for name in columns.keys() & {"bid", "ask", "price"}:
        prices = cells.sliced(slice(_PROBED_ROWS)).numbers(name, optional=True)
        if np.mean(prices != np.rint(prices)) > 0.1:
            raise InputError(f"{table.label} has decimal or empty prices, unlike Lean's equity ticks. {_UNSUPPORTED}")
    time = in_order(cells, new_york_times(cells, date_in_name(table.label, named[1]), TIME_UNITS["ms"]), SECOND)
    feed = Feed(table.label, ticker, timezone=NEW_YORK, consolidated=True, hours=REGULAR_HOURS, rows=len(cells))
    suspect = cells.numbers("suspicious") != 0
    if columns is _QUOTE_COLUMNS:
        feed.quotes, feed.signals = _quotes(cells, time, suspect), cells.signals(time)
        return feed
    text = cells.words("condition").str.replace(r"^(NULL)?$", "0").str.replace(r"[.,]0*$", "")
    condition = text.str.to_integer(base=16, strict=False)
    cells.require(condition.is_not_null(), "condition", "not a hexadecimal number")
    marks = {
        "off_exchange_trades": (cells.words("exchange") == _OFF_EXCHANGE).to_numpy(),
        "suspect_trades": suspect,
        "auction_trades": condition.to_numpy() & _AUCTION != 0,
        "off_book_trades": condition.to_numpy() & _OFF_BOOK != 0,
    }
    trades = Trades.of(time, cells.numbers("price") / _PRICE_UNITS, cells.sizes("size"))
    feed.trades = trades.take(leave_out(len(time), marks, feed.skipped))
    return feed


def _quotes(cells: Cells, time: np.ndarray, suspect: np.ndarray) -> Quotes:
    bid, ask = cells.numbers("bid"), cells.numbers("ask")
    rows, at_bid, at_ask = _latest_rows(time, bid > 0, ask > 0)
    bid, ask, venue = bid[at_bid] / _PRICE_UNITS, ask[at_ask] / _PRICE_UNITS, cells.codes("exchange")
    bid[bid <= 0], ask[ask <= 0] = np.nan, np.nan
    status = (suspect[at_bid] | suspect[at_ask]) * np.int8(Status.SUSPECT)
    sizes = cells.sizes("bid_size")[at_bid], cells.sizes("ask_size")[at_ask]
    return Quotes(time[rows], bid, ask, *sizes, status, venue[at_bid], venue[at_ask])


@compiled
def _latest_rows(time: np.ndarray, has_bid: np.ndarray, has_ask: np.ndarray) -> np.ndarray:
    """Join each bid row to the ask row that follows it. Return each quote's last row, its bid's row and its ask's."""
    found = np.empty((3, len(time)), np.int64)
    count = bid_row = ask_row = 0
    closes_pair = False
    for row in range(len(time)):
        with_next = row + 1 < len(time) and time[row + 1] == time[row] and not has_bid[row + 1]
        opens_pair = with_next and not has_ask[row] and not closes_pair
        blank = not has_bid[row] and not has_ask[row]  # a row of zeros empties the side whose turn it is
        if has_bid[row] or (blank and not closes_pair):
            bid_row = row
        if has_ask[row] or (blank and not opens_pair):
            ask_row = row
        closes_pair = opens_pair and has_bid[row]
        if not opens_pair:
            found[0, count], found[1, count], found[2, count] = row, bid_row, ask_row
            count += 1
    return found[:, :count]
