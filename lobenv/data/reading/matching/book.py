"""One feed's quotes as changes of the top of the book, and those changes with their trades as the event table."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import polars as pl

from lobenv.data.reading.feed import Quotes, Status, leave_out
from lobenv.data.reading.matching.rule import Queue, Updates
from lobenv.support.compiling import compiled
from lobenv.support.units import SECOND

# A locked book is most often a price change half done, so a short one must not cut the stream.
_MAX_BRIDGE = SECOND
_MARKS = ("bridged", "bid_switched", "ask_switched")
_TYPES = (np.int64, *[np.float64] * 4, np.int8, np.uint32, np.uint32)  # of the columns of `Quotes`


class Book(NamedTuple):
    """The quotes that change the book. `rows` are their places in the feed, and `marks` the table's Boolean columns.

    `repeats` counts the usable quotes that were left out because they change nothing.
    """

    quotes: Quotes
    updates: Updates
    rows: np.ndarray
    marks: dict[str, np.ndarray]
    repeats: int


def find_changes(quotes: Quotes, edges: np.ndarray, max_gap: int, skipped: Counter[str], repeats: bool) -> Book:
    """`edges` are the times at which trading hours open and close, in turn. Adds to `skipped`.

    With `repeats`, a quote that changes nothing is kept too.
    """
    session = np.repeat(
        np.arange(len(edges) + 1, dtype=np.int32),
        np.diff(np.searchsorted(quotes.time, edges), prepend=0, append=len(quotes.time)),
    )
    in_hours = session & 1 == 1
    usable, breaks = _usable(quotes, in_hours, skipped), _breaks(quotes, session, in_hours, max_gap, skipped)
    # Arrays of one type and writable give the kernel one signature, whichever reader they came from.
    quotes = Quotes._make(np.require(column, kind, ["C", "W"]) for column, kind in zip(quotes, _TYPES, strict=True))
    rows, since, marks = _changes(quotes, usable, breaks, repeats)
    book = quotes.take(rows)
    updates, left_out = Updates(since, book.time, marks[0]), np.count_nonzero(usable) - len(rows)
    return Book(book, updates, rows, dict(zip(_MARKS, marks[1:], strict=True)), int(left_out))


@compiled
def _changes(quotes: Quotes, usable: np.ndarray, breaks: np.ndarray, repeats: bool) -> tuple[np.ndarray, ...]:
    """Return the rows that change the book, when each change began, and whether it starts a segment, is bridged, and
    switches the bid's or the ask's venue."""
    rows, since = np.empty(len(usable), np.int64), np.empty(len(usable), np.int64)
    marks, count, last = np.zeros((4, len(usable)), np.bool_), 0, -1
    for row in range(len(usable)):
        if not usable[row]:
            continue
        same_bid, same_ask = quotes.bid[row] == quotes.bid[last], quotes.ask[row] == quotes.ask[last]
        same_sizes = quotes.bid_size[row] == quotes.bid_size[last] and quotes.ask_size[row] == quotes.ask_size[last]
        changed, began = not (same_bid and same_ask and same_sizes), quotes.time[row if last < 0 else last + 1]
        starts = last < 0 or breaks[row] != breaks[last] or quotes.time[row] - began > _MAX_BRIDGE
        starts = starts or (changed and quotes.status[row] == Status.SNAPSHOT.value)
        if changed or starts or repeats:
            rows[count], since[count], marks[0, count] = row, began, starts
            if not starts:
                marks[1, count] = row > last + 1
                marks[2, count] = same_bid and quotes.bid_venue[row] != quotes.bid_venue[last]
                marks[3, count] = same_ask and quotes.ask_venue[row] != quotes.ask_venue[last]
            count += 1
        last = row
    return rows[:count], since[:count], marks[:, :count].copy()


def event_table(book: Book, bids: Queue, asks: Queue, first_segment: int, snapshots: bool) -> pl.DataFrame:
    """Uses up the book and the queues, whose arrays become the table's."""
    columns = {
        "time": book.updates.time,
        "segment": np.cumsum(book.updates.starts, dtype=np.int32) + np.int32(first_segment - 1),
        "bid": bids.price,
        "ask": asks.price,
        "bid_size": bids.size,
        "ask_size": asks.size,
        "bid_traded": bids.traded,
        "ask_traded": asks.traded,
        **book.marks,
        "bid_unseen": bids.unseen,
        "ask_unseen": asks.unseen,
    }
    if not snapshots:
        return pl.DataFrame(_merge_fills(columns))
    changes = [_differs(columns[name]) for name in ("segment", "bid", "ask", "bid_size", "ask_size")]
    return pl.DataFrame(columns).filter(np.logical_or.reduce([*changes, bids.traded + asks.traded > 0]))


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
    earlier = np.flatnonzero(~is_last)
    summed = {
        name: columns[name][earlier] for name in ("bid_traded", "ask_traded", "bid_unseen", "ask_unseen", *_MARKS)
    }
    merged = {name: _keep_in_place(values, is_last) for name, values in columns.items()}
    for name, values in summed.items():
        np.add.at(merged[name], earlier - np.arange(len(earlier)), values)
    for name in ("bid", "ask"):
        merged[f"{name}_switched"] &= ~_differs(merged[name])
    return merged


@compiled
def _keep_in_place(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """As `values[kept]`. A second copy of the table would raise the peak of memory by two fifths."""
    count = 0
    for row in range(len(values)):
        values[count] = values[row]
        count += kept[row]
    return values[:count]
