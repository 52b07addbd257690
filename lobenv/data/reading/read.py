"""From files and data frames to events: check the options, read the feeds, and build the table."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from lobenv.data.reading.choosing import ticker
from lobenv.data.reading.event_table import Events
from lobenv.data.reading.feed import Feed, Options
from lobenv.data.reading.forking import call_with_polars
from lobenv.data.reading.formats import read_feeds
from lobenv.data.reading.hours import NEW_YORK, check_timezone, early_close_doubts, parse_hours, parse_moment
from lobenv.data.reading.matching.assembly import Assembly
from lobenv.data.reading.pairing import (
    LooseTrades,
    common_instrument,
    join_following,
    keep_dates,
    keep_quoted_venue,
    quoted_in_order,
    show_time,
    without_mixed_rows,
)
from lobenv.data.reading.raw_table import plain_name
from lobenv.data.reading.sieve import MARGIN
from lobenv.data.reading.signals import check_signals, gather_signals
from lobenv.data.reading.times import TIME_UNITS
from lobenv.data.reading.unpacking import Content, Sources, check_room, list_sources
from lobenv.data.reading.vendors import column_names, us_tape
from lobenv.data.reading.vendors.named_columns import UnusableClock
from lobenv.support.checks import real_number
from lobenv.support.errors import InputError, ModelWarning
from lobenv.support.units import SECOND

_MAX_SECONDS = 10**6
_MOST_EMPTY_TRADES = 0.2
_BYTES_PER_EVENT = 100  # what joining the days' tables needs, beyond the quotes that it frees


def read_events(
    paths: Sources,
    *,
    hours: str | None = None,
    since: str | date | None = None,
    until: str | date | None = None,
    timezone: str | None = None,
    instrument: str | int | None = None,
    venue: str | int | None = None,
    columns: Mapping[str, str] | None = None,
    signals: Sequence[str] | None = None,
    time_unit: str | None = None,
    trade_window: float | None = None,
    trade_offset: float | None = None,
    side_is_maker: bool | None = None,
    quote_size_factor: float | None = None,
    trade_size_factor: float | None = None,
    snapshots: bool | None = None,
    max_gap: float = 600.0,
) -> Events:
    """Read one instrument's quotes and trades into a table of book events.

    The format is detected: LOBSTER, Databento MBP-1 or MBP-10, Lean equity ticks, WRDS TAQ, Polygon, Tardis, Binance,
    a table of quotes with a table of trades, or one table that holds both. Each trade is matched to the decrease that
    it caused in a queue. Where few trades match, the six options from `trade_window` on are found from the data, unless
    you give them, and a `ModelWarning` says what was corrected or what to try.

    Args:
        paths: Files, folders, or pandas or Polars data frames, in any order. Files may be compressed.
        hours: The part of each day to keep, such as "09:30-16:00". The start is in and the end is out, and the window
            may pass midnight. "regular" is the US stock exchanges' session, which on a few days ends at 13:00. That is
            the default for Lean, TAQ and Polygon, and all day for the others.
        since: The first moment to keep, as "2024-03-05" or "2024-03-05 13:00", or as a date or a datetime.
        until: The first moment to leave out, written in the same way.
        timezone: The clock of `hours`, `since` and `until`, and of written times that have no offset. The default is
            New York's for LOBSTER, Lean, TAQ and Polygon, and UTC for the others.
        instrument: The symbol or number to keep, where the data holds several.
        venue: The exchange to keep, where the data holds several. "all" ignores the column of exchanges, for quotes
            that are already the best of all exchanges.
        columns: Your names for the fields `time`, `date`, `milliseconds`, `bid`, `ask`, `bid_size`, `ask_size`,
            `sequence`, `kind`, `level`, `trade_time`, `price`, `size`, `volume`, `side`, `buyer_is_maker`, `trade_id`,
            `instrument` and `venue`.
        signals: Columns that hold your own forecasts, in the quotes or in a table of times and values among `paths`.
            They come back as `Events.signals`.
        time_unit: "s", "ms", "us" or "ns", for numeric times whose size does not show it.
        trade_window: The most seconds between a trade and the fall that it caused. Usually 0.01.
        trade_offset: Seconds to add to the trades' times: negative if their clock is late. Usually 0.
        side_is_maker: Whether the trades' `side` is the resting order's, and not the aggressor's. Usually not.
        quote_size_factor: What to multiply the quotes' sizes by, such as 100 for round lots. Usually 1, but TAQ's
            and Polygon's are put in shares by their date.
        trade_size_factor: What to multiply the trades' sizes by. Usually 1.
        snapshots: Whether the quotes are sampled or batched, and not every update. Every trade then counts, whether
            or not its queue is seen to fall. Usually not.
        max_gap: Seconds without a quote after which a new segment starts.

    Returns:
        The table of events, with what was skipped and the share of the traded volume that reached a queue.

    Raises:
        InputError: A file or an option is bad. The message names the file, the row and the fix.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("quotes.csv").write_text('''time,bid,ask,bid_size,ask_size
        ... 2024-03-05 09:30:00.000,25.00,25.01,3,4
        ... 2024-03-05 09:30:00.120,25.00,25.01,3,1''')
        >>> _ = Path("trades.csv").write_text('''time,price,size
        ... 2024-03-05 09:30:00.119,25.01,200''')
        >>> events = read_events(["quotes.csv", "trades.csv"], timezone="America/New_York", quote_size_factor=100)
        >>> events.table.select("ask_size", "ask_traded").rows()
        [(400.0, 0.0), (100.0, 200.0)]
    """
    if hours is not None:
        parse_hours(hours)
    if timezone is not None:
        check_timezone(timezone)
    if time_unit not in (None, *TIME_UNITS):
        raise InputError(f"time_unit is {time_unit!r:.60}. Use one of {', '.join(TIME_UNITS)}.")
    given = _check_alignment(
        trade_window=trade_window,
        trade_offset=trade_offset,
        side_is_maker=side_is_maker,
        quote_size_factor=quote_size_factor,
        trade_size_factor=trade_size_factor,
        snapshots=snapshots,
    )
    instrument = None if instrument is None else ticker(str(instrument).strip())
    venue = None if venue is None else str(venue).strip().upper()
    options = Options(
        column_names.check_columns(columns),
        instrument,
        venue,
        hours,
        timezone,
        time_unit,
        check_signals(signals),
        given,
        parse_moment("since", since),
        parse_moment("until", until),
        _nanoseconds("max_gap", max_gap),
    )
    start, end = options.dates(timezone or "UTC")
    if start >= end:
        raise InputError(f"`since` is {since}, which is not before `until`, {until}. The day of `until` is left out.")

    events = call_with_polars(_read, list_sources(paths), options)
    for note in events.notes:
        warnings.warn(note, ModelWarning, stacklevel=2)
    return events


def _check_alignment(**options: Any) -> dict[str, Any]:
    """The options that were given, with times in nanoseconds."""
    given = {name: value for name, value in options.items() if value is not None}
    for name, value in given.items():
        if name in ("trade_window", "trade_offset"):
            given[name] = _nanoseconds(name, value, 0 if name == "trade_window" else -_MAX_SECONDS)
        elif name.endswith("_factor"):
            given[name] = real_number(name, value, 1e-9, 1e9)
        elif isinstance(value, bool | np.bool_):
            given[name] = bool(value)
        else:
            raise InputError(f"{name} is {value!r:.60}. Give True or False.")
    return given


def _nanoseconds(name: str, seconds: float, least: int = 0) -> int:
    return round(real_number(name, seconds, least, _MAX_SECONDS) * SECOND)


def _read(inputs: list[Path | Content], options: Options) -> Events:
    skipped: Counter[str] = Counter()
    headers: dict[str, tuple[str, ...]] = {}
    try:
        feeds, tables, sources = read_feeds(inputs, options, skipped, headers)
    except UnusableClock:
        return _read(inputs, replace(options, exchange_clock=False))
    if len({feed.two_clocks for feed in feeds}) > 1:  # only a clock that all the tables have ties them together
        return _read(inputs, replace(options, exchange_clock=False))
    monthly = us_tape.MONTHLY_TAQ in (us_tape.codes_for(feed.header) for feed in feeds)
    if monthly and options.timezone is None and any(feed.timezone != NEW_YORK for feed in feeds):
        # With only its commonest columns, a file of Monthly TAQ is known by its partner alone.
        return _read(inputs, replace(options, timezone=NEW_YORK))
    name = common_instrument(feeds)
    rows = skipped["other_instruments"] + skipped["other_venues"] + sum(feed.rows for feed in feeds)
    sifted = any(count for feed in feeds for reason, count in feed.skipped.items() if "_outside_" in reason)
    clocks = {options.timezone or feed.timezone for feed in feeds}
    columns = [column for label in sorted(headers) for column in headers[label]]
    unused = _unused_options(feeds, options, columns)
    check_room("The data", _BYTES_PER_EVENT * sum(len(feed.time) for feed in feeds if feed.quotes or feed.mixed))
    clock, feeds = _quotes_and_trades(feeds, options, skipped)
    keep_quoted_venue(feeds, skipped)
    us_tape.put_in_shares(feeds, options.alignment)
    notes = _drop_empty_trades(feeds, skipped)
    signals, to_warn_of = gather_signals(
        [*feeds, *(table.read(options, name, clock) for table in tables)], options.signals, columns
    )
    loose, feeds = LooseTrades(feeds), join_following(quoted_in_order(feeds), options.max_gap)
    assembly = Assembly(loose, options.alignment, options.max_gap, skipped)
    while feeds:
        feed = feeds.pop(0)  # frees each day's quotes as its events are built
        if feed.quotes and feed.timezone == NEW_YORK:
            feed.notes += early_close_doubts(feed.quotes.time, options.hours or feed.hours, clock)
        for note in feed.notes:
            notes.setdefault(note, feed.label)
        assembly.add(feed, options.hours or feed.hours, clock)
    if sifted and options.sift_times and (len(clocks) > 1 or assembly.largest_shift > MARGIN):
        # Rows were dropped by a clock that has proved not to be that of `hours`.
        return _read(inputs, replace(options, sift_times=False))
    start, end = options.dates(clock)
    in_dates = (loose.unclaimed >= start) & (loose.unclaimed < end)
    skipped.update(trades_without_quotes=int(in_dates.sum()), trades_outside_dates=int((~in_dates).sum()))

    counts = {reason: count for reason, count in sorted(skipped.items()) if count}
    if not assembly.tables:
        reasons = ", ".join(f"{count:,} {reason.replace('_', ' ')}" for reason, count in counts.items())
        noted = "".join(f" Note that {note}" for note in notes)
        raise InputError(
            f"{sources[0]} has no usable quote ({reasons}). Check the columns, and `hours`, which are in {clock} "
            f"time.{noted}"
        )
    table = pl.concat(assembly.tables, rechunk=True)
    if not table["time"].is_sorted():  # files may overlap a little at the seam
        table = table.with_columns(pl.col("time").cum_max())
    told = (*unused, *(f"{label}: {note}" for note, label in notes.items()), *to_warn_of, *assembly.notes)
    trades = pl.concat(assembly.snapshot_trades).sort("time") if assembly.snapshot_trades else None
    matched_share, kind = assembly.matched_share, assembly.feed
    return Events(table, name, sources, rows, counts, clock, matched_share, told, signals, kind, trades)


def _quotes_and_trades(feeds: list[Feed], options: Options, skipped: Counter[str]) -> tuple[str, list[Feed]]:
    """Return the clock of the quotes, and the feeds of quotes and of trades within `since` and `until`."""
    spans = [time for feed in feeds for time in feed.span or feed.time[[0, -1][: len(feed.time)]].tolist()]
    quoted = [feed for feed in feeds if (feed.quotes or feed.mixed) and len(feed.time)]
    clock = options.timezone or min(quoted, key=lambda feed: feed.time[0], default=feeds[0]).timezone
    for feed in feeds:
        skipped.update(feed.skipped)
        feed.skipped = Counter()
    feeds = [feed for feed in feeds if len(feed.time) or (feed.trades and not feed.quotes and not feed.mixed)]
    feeds = without_mixed_rows(feeds, options.max_gap, skipped)
    for feed in feeds:
        if feed.quotes and options.has_dates:
            keep_dates(feed, *options.dates(clock))
        skipped.update(feed.skipped)
    had_quotes = skipped["quotes_outside_dates"] > 0
    feeds = [feed for feed in feeds if len(feed.time) or not feed.quotes]
    if not any(feed.quotes for feed in feeds):
        if had_quotes:
            asked = " and ".join(f"`{name}` {at}" for name in ("since", "until") if (at := getattr(options, name)))
            span = f" The data runs from {show_time(min(spans))} to {show_time(max(spans))}." if spans else ""
            raise InputError(f"No quote is left by {asked}, in {clock} time.{span} Choose dates within the data.")
        for feed in feeds:
            feed.span = ()
    return clock, feeds


def _unused_options(feeds: list[Feed], options: Options, columns: list[str]) -> list[str]:
    """Tell of each choice that had nothing to act on."""
    notes = []
    if options.instrument and not any(feed.instrument for feed in feeds):
        notes.append(
            f"{feeds[0].label}: neither a column nor the file's name shows an instrument, so all its rows were "
            f"taken for {options.instrument!r}. If it holds several, name their column with "
            f"`columns={{'instrument': 'NAME'}}`."
        )
    if options.venue not in (None, "ALL") and (unnamed := [feed.label for feed in feeds if not feed.venue]):
        notes.append(
            f"{unnamed[0]}: `venue` chose nothing, and all its rows were read. If a column names the exchanges, give "
            "`columns={'venue': 'NAME'}`."
        )
    held = set(map(plain_name, columns))
    for field, name in options.columns.items():
        if plain_name(name) not in held:
            notes.append(
                f"`columns` gives {name!r} for {field}, but no table has such a column. Their columns are "
                f"{column_names.list_columns(columns) or 'not named'}."
            )
    return notes


def _drop_empty_trades(feeds: list[Feed], skipped: Counter[str]) -> dict[str, str]:
    """Some feeds mark things with a trade of size 0. Many of them mean that fractional sizes were cut off."""
    notes = {}
    for feed in feeds:
        if feed.trades and (empty := feed.trades.size == 0).any():
            feed.trades = feed.trades.take(~empty)
            skipped["zero_size_trades"] += int(empty.sum())
            if empty.mean() > _MOST_EMPTY_TRADES and empty.sum() >= 10:
                fix = "Check that their sizes were not rounded to whole numbers."
                notes[f"{empty.mean():.0%} of the trades have size 0, and were left out. {fix}"] = feed.label
    return notes
