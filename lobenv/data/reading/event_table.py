"""The event table, and how one feed's quotes and trades become its rows."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from lobenv.data.reading.cells import SECOND
from lobenv.data.reading.feed import Quotes, Status, Trades, leave_out
from lobenv.data.reading.trade_matching import Updates, credit_trades

# A locked book is most often a price change half done, so a short one must not cut the stream.
_MAX_BRIDGE = SECOND


@dataclass(frozen=True, eq=False, repr=False)
class Events:
    """The top of one instrument's book, change by change.

    Attributes:
        table: One row for each event, in time order, with the book after it.

            ================================== ======= ==================================================
            time                               Int64   nanoseconds since 1970, UTC
            segment                            Int32   0, 1, ...: a stretch of unbroken trading. Its first
                                                       row is the book at its start, and not an event
            bid, ask                           Float64 prices in currency; the bid is below the ask
            bid_size, ask_size                 Float64 shares or contracts, above 0
            bid_traded, ask_traded             Float64 size that sellers took from the bid, and buyers from
                                                       the ask. At most the queue's fall, unless its price
                                                       gave way
            bridged                            Boolean locked, crossed or one-sided quotes came just before
            bid_switched, ask_switched         Boolean the price held, but the size is now another venue's
            ================================== ======= ==================================================

        instrument: The symbol or number that the files give, or "" if they give none.
        sources: The files that were read.
        rows: How many rows of data they hold. A LOBSTER message and its book are one.
        skipped: What does not count as order flow, by reason.
        timezone: The clock on which trading hours are read.
    """

    table: pl.DataFrame
    instrument: str
    sources: tuple[str, ...]
    rows: int
    skipped: Mapping[str, int]
    timezone: str

    def __len__(self) -> int:
        return self.table.height

    def __repr__(self) -> str:
        segments = self.table["segment"].n_unique()
        return f"<Events {self.instrument!r}: {len(self):,} in {segments:,} segment(s), from {self.rows:,} rows>"


def build_table(
    quotes: Quotes, trades: Trades, edges: np.ndarray, window: int | None, max_gap: int, skipped: Counter[str]
) -> pl.DataFrame:
    """Turn quotes and trades into events, and add to `skipped`.

    `edges` are the times at which trading hours open and close, in turn. `window` is how far from its trade a fall may
    be, or None where each trade's row is known.
    """
    session = np.searchsorted(edges, quotes.time, side="right")
    rows = np.flatnonzero(_usable(quotes, session, skipped))
    breaks = _breaks(quotes, session, max_gap, skipped)[rows]
    book = quotes.take(rows)

    bridged = np.diff(rows, prepend=rows[:1]) > 1
    since = quotes.time[np.append(rows[:1], rows[:-1] + 1)]
    changed = _differs(book.bid) | _differs(book.ask) | _differs(book.bid_size) | _differs(book.ask_size)
    starts = _differs(breaks) | (book.time - since > _MAX_BRIDGE) | (changed & (book.status == Status.SNAPSHOT))
    switched = {
        "bid_switched": _differs(book.bid_venue) & ~_differs(book.bid) & ~starts,
        "ask_switched": _differs(book.ask_venue) & ~_differs(book.ask) & ~starts,
    }
    kept = np.flatnonzero(changed | starts)
    book, updates = book.take(kept), Updates(since[kept], book.time[kept], starts[kept])

    in_hours = np.searchsorted(edges, trades.time, side="right") % 2 == 1
    skipped["trades_outside_hours"] += int((~in_hours).sum())
    trades = trades.take(in_hours)
    row = np.searchsorted(rows[kept], trades.row) if window is None else np.searchsorted(book.time, trades.time)
    bid_traded, ask_traded, reached = credit_trades(
        updates, (book.bid, book.bid_size), (book.ask, book.ask_size), trades._replace(row=row), window or 0
    )
    skipped["unmatched_trades"] += int((~reached).sum())

    columns = {
        "time": book.time,
        "segment": np.cumsum(updates.starts, dtype=np.int32) - 1,
        "bid": book.bid,
        "ask": book.ask,
        "bid_size": book.bid_size,
        "ask_size": book.ask_size,
        "bid_traded": bid_traded,
        "ask_traded": ask_traded,
        "bridged": (bridged & ~starts)[kept],
    } | {name: flags[kept] for name, flags in switched.items()}
    return _merge_fills(columns)


def _differs(values: np.ndarray) -> np.ndarray:
    """Mark the first value, and each that is not the one before."""
    marks = np.ones(len(values), bool)
    marks[1:] = values[1:] != values[:-1]
    return marks


def _usable(quotes: Quotes, session: np.ndarray, skipped: Counter[str]) -> np.ndarray:
    two_sided = (quotes.bid_size > 0) & (quotes.ask_size > 0) & ~np.isnan(quotes.bid) & ~np.isnan(quotes.ask)
    faults = {
        "quotes_outside_hours": session % 2 == 0,
        "halted_quotes": quotes.status == Status.HALTED,
        "suspect_quotes": quotes.status == Status.SUSPECT,
        "one_sided_quotes": ~two_sided,
        "locked_quotes": quotes.bid == quotes.ask,
        "crossed_quotes": quotes.bid > quotes.ask,
    }
    return leave_out(len(session), faults, skipped)


def _breaks(quotes: Quotes, session: np.ndarray, max_gap: int, skipped: Counter[str]) -> np.ndarray:
    """Count, up to each quote, the things that end a segment."""
    halted = quotes.status == Status.HALTED
    new_session, in_hours = _differs(session), session % 2 == 1
    gap = np.diff(quotes.time, prepend=quotes.time[0]) > max_gap
    skipped["halts"] += int((halted & _differs(halted) & in_hours).sum())
    skipped["gaps"] += int((gap & in_hours & ~new_session & ~np.append(False, halted[:-1])).sum())
    return np.cumsum(new_session | gap | halted | (quotes.status == Status.SUSPECT))


def _merge_fills(columns: dict[str, np.ndarray]) -> pl.DataFrame:
    """Make one event of the fills of one market order: trades in a row, at one instant, against one side alone."""
    sold, bought = columns["bid_traded"] > 0, columns["ask_traded"] > 0
    side = bought.astype(np.int8) - sold
    continues = (side != 0) & ~_differs(side) & ~_differs(columns["time"])
    if not continues.any():
        return pl.DataFrame(columns)
    first = np.flatnonzero(~continues)
    last = np.append(first[1:], len(side)) - 1
    merged = {name: values[last] for name, values in columns.items()}
    order = np.cumsum(~continues)[continues] - 1
    for name in ("bid_traded", "ask_traded", "bridged", "bid_switched", "ask_switched"):
        merged[name] = columns[name][first]
        np.add.at(merged[name], order, columns[name][continues])
    for name in ("bid", "ask"):
        merged[f"{name}_switched"] &= ~_differs(merged[name])
    return pl.DataFrame(merged)
