"""From files to events: detect each file's format, check that the files belong together, and build the table."""

from collections import Counter
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from numbers import Real
from pathlib import Path

import polars as pl

from lobenv.data.reading.cells import SECOND, TIME_UNITS
from lobenv.data.reading.event_table import Events, build_table
from lobenv.data.reading.feed import Feed, Options, OtherInstruments, list_names
from lobenv.data.reading.hours import check_timezone, parse_hours, window_edges
from lobenv.data.reading.pairing import common_instrument, pair_up
from lobenv.data.reading.raw_table import open_table, plain_name
from lobenv.data.reading.unpacking import Content, list_files, unpack
from lobenv.data.reading.vendors import databento, lean, lobster, named_columns
from lobenv.support.errors import InputError
from lobenv.support.files import PathLike

# Unpacking runs on one core, so a second file keeps the others busy. More would only hold more text in memory.
_FILES_AT_ONCE = 2
_MAX_SECONDS = 10**6


def read_events(
    paths: PathLike | Iterable[PathLike],
    *,
    hours: str | None = None,
    timezone: str | None = None,
    instrument: str | int | None = None,
    columns: Mapping[str, str] | None = None,
    time_unit: str | None = None,
    trade_window: float = 0.01,
    max_gap: float = 600.0,
) -> Events:
    """Read one instrument's quotes and trades into a table of book events.

    The format is detected: LOBSTER, Databento MBP-1 or MBP-10, Lean ticks, or a quotes file with a trades file.

    Args:
        paths: Files or folders, in any order, plain or compressed.
        hours: The part of each day to keep, such as "09:30-16:00". The start is in and the end is out, and the window
            may pass midnight. The default is "09:30-16:00" for Lean, and all day for the other formats.
        timezone: The clock of `hours`, and of written dates that have no offset. The default is New York's for
            LOBSTER and Lean, and UTC for the other formats.
        instrument: The symbol or number to keep, where the files hold several.
        columns: Your files' names for the fields `time`, `bid`, `ask`, `bid_size`, `ask_size`, `sequence`,
            `trade_time`, `price`, `size`, `side`, `buyer_is_maker` and `instrument`.
        time_unit: "s", "ms", "us" or "ns", for numeric times whose size does not show it.
        trade_window: The most seconds between a trade and the fall in the queue that it caused, where trades and quotes
            come in separate files.
        max_gap: Seconds without a quote after which a new segment starts.

    Raises:
        InputError: A file or an option is bad. The message names the file, the row and the fix.
    """
    if hours is not None:
        parse_hours(hours)
    if timezone is not None:
        check_timezone(timezone)
    if time_unit not in (None, *TIME_UNITS):
        raise InputError(f"time_unit is {time_unit!r:.60}. Use one of {', '.join(TIME_UNITS)}.")
    window, gap = _nanoseconds("trade_window", trade_window), _nanoseconds("max_gap", max_gap)
    chosen = None if instrument is None else str(instrument).strip().upper()
    options = Options(named_columns.check_columns(columns), chosen, timezone, time_unit)

    skipped: Counter[str] = Counter()
    feeds, sources = _read_feeds(list_files(paths), options, skipped)
    name = common_instrument(feeds)
    rows = skipped["other_instruments"] + sum(feed.rows for feed in feeds)
    for feed in feeds:
        skipped.update(feed.skipped)
    feeds = pair_up(feeds, window, skipped)
    clock = timezone or feeds[0].timezone

    tables, segments = [], 0
    while feeds:
        feed = feeds.pop(0)  # frees each day's quotes as its events are built
        assert feed.quotes and feed.trades
        edges = window_edges(feed.quotes.time, hours or feed.hours, clock)
        table = build_table(feed.quotes, feed.trades, edges, None if feed.sequenced else window, gap, skipped)
        if table.height:
            tables.append(table.with_columns(pl.col("segment") + segments))
            segments += table["segment"][-1] + 1
    counts = {reason: count for reason, count in sorted(skipped.items()) if count}
    if not tables:
        reasons = ", ".join(f"{count:,} {reason.replace('_', ' ')}" for reason, count in counts.items())
        raise InputError(
            f"{sources[0]} has no usable quote ({reasons}). Check the columns, and `hours`, which are in {clock} time."
        )
    joined = pl.concat(tables, rechunk=True).with_columns(pl.col("time").cum_max())
    return Events(joined, name, sources, rows, counts, clock)


def _nanoseconds(name: str, seconds: float) -> int:
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not 0 <= float(seconds) <= _MAX_SECONDS:
        raise InputError(f"{name} is {seconds!r:.60}. Give a number of seconds from 0 to {_MAX_SECONDS:,}.")
    return round(float(seconds) * SECOND)


def _read_feeds(files: list[Path], options: Options, skipped: Counter[str]) -> tuple[list[Feed], tuple[str, ...]]:
    """Return the feeds of the chosen instrument, and the files that hold them."""
    feeds, lobster_files, others, sources = [], [], [], {}
    with ThreadPoolExecutor(_FILES_AT_ONCE) as pool:
        results = pool.map(lambda path: [_read_content(content, options) for content in unpack(path)], files)
        for path, parts in zip(files, results, strict=True):
            for part in parts:
                if part is None:
                    skipped["empty_files"] += 1
                elif isinstance(part, OtherInstruments):
                    others += part.names
                    skipped["other_instruments"] += part.rows
                else:
                    sources[path] = str(path)
                    lobster_files += [part] if isinstance(part, lobster.LobsterFile) else []
                    feeds += [part] if isinstance(part, Feed) else []
    if others and not sources:
        raise InputError(f"instrument is {options.instrument!r}, but the files hold {list_names(others)}. Choose one.")
    if not sources:
        raise InputError(f"{files[0]} unpacks to nothing. Give a day that has data.")
    return feeds + lobster.pair_files(lobster_files), tuple(sources.values())


def _read_content(content: Content, options: Options) -> Feed | lobster.LobsterFile | OtherInstruments | None:
    if not content.data:
        return None  # how Tardis delivers a day without data
    try:
        if content.data.startswith(b"DBN"):
            return databento.read_dbn(content, options)
        given = set(map(plain_name, options.columns.values()))
        table = open_table(content, databento.KNOWN_NAMES | named_columns.KNOWN_NAMES | given)
        if given & set(table.header):
            return named_columns.read_table(content, table, options)
        return (
            databento.read_table(table, options)
            or lean.read_table(content, table, options)
            or lobster.read_file(content, table, options)
            or named_columns.read_table(content, table, options)
        )
    except OtherInstruments as others:
        return others.with_traceback(None)
