"""LOBSTER: a file of messages, and a file with the book after each of them."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import date

import numpy as np

from lobenv.data.reading.cells import Cells
from lobenv.data.reading.choosing import check_instrument
from lobenv.data.reading.feed import Feed, Link, Options, Quotes, Status, Trades
from lobenv.data.reading.hours import NEW_YORK
from lobenv.data.reading.raw_table import RawTable, is_number_like
from lobenv.data.reading.times import date_in_name, in_order, new_york_times
from lobenv.data.reading.unpacking import Content
from lobenv.support.errors import InputError
from lobenv.support.units import SECOND

_MESSAGE_COLUMNS = {"time": 0, "type": 1, "size": 3, "price": 4, "direction": 5}
_BOOK_COLUMNS = {"ask": 0, "ask_size": 1, "bid": 2, "bid_size": 3}
_NEW, _CANCEL, _DELETE, _EXECUTE, _HIDDEN, _CROSS, _HALT = range(1, 8)
_HALT_STARTS, _TRADING_RESUMES = -1, 1
_PRICE_UNITS = 10_000
_NO_PRICE = 9_999_999_999
_TICKER_AND_DAY = re.compile(r"([A-Za-z][A-Za-z0-9.]*)_(\d{4}-\d\d-\d\d)")
_UNDATED = date(1970, 1, 1)
_TOLERATED_MISMATCH = 0.01


@dataclass(frozen=True)
class LobsterFile:
    """One file of a pair. The two have the same `pair`."""

    cells: Cells
    pair: tuple[str, str, date]

    @property
    def is_book(self) -> bool:
        return "ask" in self.cells


def read_file(content: Content, table: RawTable, options: Options) -> LobsterFile | None:
    """Read the table if its name or its shape is LOBSTER's."""
    name, row = content.name.lower(), table.first
    if len(row) in (6, 7) and (_looks_like_message(row) or ("message" in name and _has_direction(row))):
        columns = _MESSAGE_COLUMNS
    elif len(row) % 4 == 0 and _looks_like_book(table, name):
        columns = _BOOK_COLUMNS
        if table.header and "bid" in table.header[0]:
            raise InputError(f"{table.label}: the header has the bid first. Restore LOBSTER's order, ask first.")
    else:
        return None
    named = _TICKER_AND_DAY.search(content.name)
    ticker = check_instrument(named[1] if named else "", options, table.count_rows)
    day = date_in_name(table.label, named[2]) if named else _UNDATED
    stem = re.sub(r"messages?|order_?books?|\.[a-z].*", "", name[named.end() :] if named else name)
    return LobsterFile(Cells.load(table, columns), (str(content.path.parent.absolute() / stem), ticker, day))


def pair_files(files: list[LobsterFile]) -> list[Feed]:
    """Pair the files by folder and name; those left over, by ticker and day."""
    by_name: dict[tuple, list[LobsterFile]] = defaultdict(list)
    pairs: dict[tuple, list[LobsterFile]] = defaultdict(list)
    for file in files:
        by_name[file.pair].append(file)
    for key, group in by_name.items():
        pairs[key if len(group) == 2 else key[1:]] += group
    feeds = []
    for group in pairs.values():
        if sorted(file.is_book for file in group) != [False, True]:
            raise InputError(
                f"{', '.join(file.cells.label for file in group)}: LOBSTER data needs one message file and one "
                "orderbook file for each ticker and day. Give both, once, under the vendor's names. If this is not "
                "LOBSTER's, give it a header that names its columns."
            )
        messages, book = sorted(group, key=lambda file: file.is_book)
        feeds.append(_join(messages.cells, book.cells, *messages.pair[1:]))
    return feeds


def _has_direction(row: tuple[str, ...]) -> bool:
    return re.fullmatch(r"[-−+]?[01]([.,]0*)?", row[5]) is not None


def _looks_like_message(row: tuple[str, ...]) -> bool:
    return re.fullmatch(r"\d{1,5}([.,]\d+)?;[1-7];\d+;\d+;-?\d+;-?1", ";".join(row[:6])) is not None


def _looks_like_book(table: RawTable, name: str) -> bool:
    if table.header and re.search("time|date|^ts", " ".join(table.header)):
        return False
    numbered_levels = bool(table.header) and re.fullmatch(r"ask(price)?1 asksize1", " ".join(table.header[:2]))
    if numbered_levels or re.search(r"_\d+_\d+_orderbook", name):
        return True
    if not all(map(is_number_like, table.first)) or (table.header and "orderbook" not in name):
        return False
    # It starts with two prices of one magnitude, each with its size, where other snapshots start with a time.
    ask, bid = map(_digits, table.first[:3:2])
    return ":" not in "".join(table.first) and (abs(len(ask) - len(bid)) <= 1 or str(_NO_PRICE) in (ask, bid))


def _digits(cell: str) -> str:
    """The digits of a number's whole part, however a spreadsheet has written it."""
    if re.fullmatch(r"-?\d(\.\d+)?[eE]\+?\d\d?", cell):
        cell = f"{float(cell):.0f}"
    return re.sub(r"[.,]\d\d?$|\D", "", cell)


def _join(messages: Cells, book: Cells, ticker: str, day: date) -> Feed:
    if len(messages) != len(book):
        short, long = sorted((messages, book), key=len)
        raise InputError(
            f"{short.label} ends at row {short.lines[-1]}, after {len(short)} rows of data, but {long.label} has "
            f"{len(long)}. One is cut short or they are not a pair: download both again."
        )
    time = in_order(messages, new_york_times(messages, day, SECOND), tolerance=SECOND)
    kind, price, direction = (messages.numbers(name) for name in ("type", "price", "direction"))
    size = messages.sizes("size")
    messages.require(np.isin(kind, range(_NEW, _HALT + 1)), "type", "not one of 1 to 7")
    messages.require((np.abs(direction) == 1) | (kind > _EXECUTE), "direction", "not 1 or -1")
    bid, ask, bid_size, ask_size = book.numbers("bid"), book.numbers("ask"), *map(book.sizes, ("bid_size", "ask_size"))
    for name, prices in (("bid", bid), ("ask", ask)):
        book.require(prices == np.rint(prices), name, "but LOBSTER's prices are whole numbers, dollars × 10,000")

    growth = np.where(kind == _NEW, size, -size)
    wrong = np.zeros(len(time), bool)
    for side, best, queue in ((1, bid, bid_size), (-1, ask, ask_size)):
        expected = np.where((direction == side) & (price == best), growth, 0)
        wrong[1:] |= (kind[1:] <= _EXECUTE) & (np.diff(best) == 0) & (np.diff(queue) != expected[1:])
    if wrong.mean() > _TOLERATED_MISMATCH:
        row = wrong.argmax()
        raise InputError(
            f"{book.label}, row {book.lines[row]}: the book does not follow from row {messages.lines[row]} of "
            f"{messages.label}, nor does it in {wrong.sum() - 1} later rows. Give two files of the same download."
        )

    status = np.where(wrong, Status.SNAPSHOT, Status.LIVE).astype(np.int8)
    status[_halted(kind, price)] = Status.HALTED
    status[kind == _CROSS] = np.maximum(status[kind == _CROSS], Status.SNAPSHOT)
    bid, ask = (np.where(np.abs(prices) == _NO_PRICE, np.nan, prices / _PRICE_UNITS) for prices in (bid, ask))
    rows = np.flatnonzero(kind == _EXECUTE)
    return Feed(
        messages.label,
        ticker,
        Quotes.of_one_venue(time, bid, ask, bid_size, ask_size, status=status),
        Trades.of(time[rows], price[rows] / _PRICE_UNITS, size[rows], side=-direction[rows].astype(np.int8), row=rows),
        link=Link.EXACT,
        timezone=NEW_YORK,
        rows=len(time),
        skipped=Counter(hidden_trades=int((kind == _HIDDEN).sum()), auction_trades=int((kind == _CROSS).sum())),
        signals=messages.signals(time) | book.signals(time),
    )


def _halted(kind: np.ndarray, price: np.ndarray) -> np.ndarray:
    """Mark the rows from each halt until trading resumes. Quoting may resume sooner."""
    markers = np.flatnonzero(kind == _HALT)
    starts_halted = markers.size > 0 and price[markers[0]] != _HALT_STARTS
    states = np.append(starts_halted, price[markers] != _TRADING_RESUMES)
    return states[np.cumsum(kind == _HALT)]
