"""One feed's quotes as changes of the top of the book, and those changes with their trades as the event table."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import polars as pl

from lobenv.data.reading.cells import SECOND
from lobenv.data.reading.feed import Quotes, Status, leave_out
from lobenv.data.reading.matching.rule import Queue, Updates

# A locked book is most often a price change half done, so a short one must not cut the stream.
_MAX_BRIDGE = SECOND


class Book(NamedTuple):
    """The quotes that change the book. `rows` are their places in the feed, and `marks` the table's Boolean columns."""

    quotes: Quotes
    updates: Updates
    rows: np.ndarray
    marks: dict[str, np.ndarray]


def find_changes(quotes: Quotes, edges: np.ndarray, max_gap: int, skipped: Counter[str]) -> Book:
    """`edges` are the times at which trading hours open and close, in turn. Adds to `skipped`."""
    session = np.repeat(
        np.arange(len(edges) + 1, dtype=np.int32),
        np.diff(np.searchsorted(quotes.time, edges), prepend=0, append=len(quotes.time)),
    )
    in_hours = session & 1 == 1
    rows = np.flatnonzero(_usable(quotes, in_hours, skipped))
    breaks = _breaks(quotes, session, in_hours, max_gap, skipped)[rows]
    book = quotes.take(rows)

    bridged = np.diff(rows, prepend=rows[:1]) > 1
    since = quotes.time[np.append(rows[:1], rows[:-1] + 1)]
    new_bid, new_ask = _differs(book.bid), _differs(book.ask)
    changed = new_bid | new_ask | _differs(book.bid_size) | _differs(book.ask_size)
    starts = _differs(breaks) | (book.time - since > _MAX_BRIDGE) | (changed & (book.status == Status.SNAPSHOT.value))
    marks = {
        "bridged": bridged,
        "bid_switched": _differs(book.bid_venue) & ~new_bid,
        "ask_switched": _differs(book.ask_venue) & ~new_ask,
    }
    kept = np.flatnonzero(changed | starts)
    book = book.take(kept)
    marks = {name: (marked & ~starts)[kept] for name, marked in marks.items()}
    return Book(book, Updates(since[kept], book.time, starts[kept]), rows[kept], marks)


def event_table(book: Book, bids: Queue, asks: Queue, first_segment: int) -> pl.DataFrame:
    columns = {
        "time": book.updates.time,
        "segment": np.cumsum(book.updates.starts, dtype=np.int32) + np.int32(first_segment - 1),
        "bid": bids.price,
        "ask": asks.price,
        "bid_size": bids.size,
        "ask_size": asks.size,
        "bid_traded": bids.traded,
        "ask_traded": asks.traded,
    }
    return pl.DataFrame(_merge_fills(columns | book.marks))


def _differs(values: np.ndarray) -> np.ndarray:
    """Mark the first value, and each that is not the one before."""
    marks = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=marks[1:])
    return marks


def _usable(quotes: Quotes, in_hours: np.ndarray, skipped: Counter[str]) -> np.ndarray:
    two_sided = (quotes.bid_size > 0) & (quotes.ask_size > 0) & ~np.isnan(quotes.bid) & ~np.isnan(quotes.ask)
    faults = {
        "quotes_outside_hours": ~in_hours,
        "halted_quotes": quotes.status == Status.HALTED.value,
        "suspect_quotes": quotes.status == Status.SUSPECT.value,
        "one_sided_quotes": ~two_sided,
        "locked_quotes": quotes.bid == quotes.ask,
        "crossed_quotes": quotes.bid > quotes.ask,
    }
    return leave_out(len(in_hours), faults, skipped)


def _breaks(
    quotes: Quotes, session: np.ndarray, in_hours: np.ndarray, max_gap: int, skipped: Counter[str]
) -> np.ndarray:
    """Count, up to each quote, the things that end a segment."""
    halted, new_session = quotes.status == Status.HALTED.value, _differs(session)
    gap = np.append(False, np.diff(quotes.time) > max_gap)
    skipped["halts"] += int(np.count_nonzero(halted & _differs(halted) & in_hours))
    skipped["gaps"] += int(np.count_nonzero(gap & in_hours & ~new_session & ~np.append(False, halted[:-1])))
    return np.cumsum(new_session | gap | halted | (quotes.status == Status.SUSPECT.value), dtype=np.int32)


def _merge_fills(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Make one event of the fills of one market order: trades in a row, at one instant, against one side alone."""
    sold, bought = columns["bid_traded"] > 0, columns["ask_traded"] > 0
    side = bought.astype(np.int8) - sold
    continues = (side != 0) & ~_differs(side) & ~_differs(columns["time"])
    if not continues.any():
        return columns
    is_last = np.append(~continues[1:], True)
    last, earlier = np.flatnonzero(is_last), np.flatnonzero(~is_last)
    merged = {name: values[last] for name, values in columns.items()}
    order = earlier - np.arange(len(earlier))
    for name in ("bid_traded", "ask_traded", "bridged", "bid_switched", "ask_switched"):
        np.add.at(merged[name], order, columns[name][earlier])
    for name in ("bid", "ask"):
        merged[f"{name}_switched"] &= ~_differs(merged[name])
    return merged
