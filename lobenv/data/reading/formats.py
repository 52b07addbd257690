"""From files and data frames to feeds: detect the format of each, and hand it to its vendor's reader."""

import os
import threading
from collections import Counter, defaultdict
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from lobenv.data.reading.cells import Cells
from lobenv.data.reading.choosing import NotChosen, is_named_in, list_names
from lobenv.data.reading.feed import Feed, Options
from lobenv.data.reading.frames import open_frame
from lobenv.data.reading.pairing import keep_dates
from lobenv.data.reading.raw_table import open_csv, plain_name
from lobenv.data.reading.signals import mark_signals
from lobenv.data.reading.times import DAY
from lobenv.data.reading.unpacking import Content, ReadProgress, unpack
from lobenv.data.reading.vendors import column_names, databento, dbn, lean, lobster, named_columns
from lobenv.support.errors import InputError
from lobenv.support.progress import Progress
from lobenv.support.threads import thread_count

# Unpacking runs on one core, so a second file keeps the others busy. More would only hold more rows in memory.
_FILES_AT_ONCE = 2


class _Unnamed(NamedTuple):
    """A table that was not read, as neither a column nor its path names the chosen instrument."""

    header: tuple[str, ...]


_Part = Feed | lobster.LobsterFile | named_columns.SignalTable | NotChosen | _Unnamed


def read_feeds(
    inputs: list[Path | Content], options: Options, skipped: Counter[str], headers: dict[str, tuple[str, ...]]
) -> tuple[list[Feed], list[named_columns.SignalTable], tuple[str, ...]]:
    """Return the feeds of the chosen instrument and venue, and the names of the inputs that hold them."""
    found, others, sources = defaultdict(list), [], {}
    names = [source.label if isinstance(source, Content) else str(source) for source in inputs]
    results = _read_each(inputs, lambda content: _read_content(content, options, headers, lambda header: True))
    # Where some files are named for the instrument, those with the same columns and another name are another's.
    named = {part.header for parts in results for part in parts if isinstance(part, Feed)}
    again = [
        index
        for index, parts in enumerate(results)
        if any(isinstance(part, _Unnamed) and part.header not in named for part in parts)
    ]
    if again:
        read = partial(_read_content, options=options, headers=headers, is_another=named.__contains__)
        for index, parts in zip(again, _read_each([inputs[index] for index in again], read), strict=True):
            results[index] = parts
    for name, parts in zip(names, results, strict=True):
        for part in parts:
            if part is None:
                skipped["empty_files"] += 1
            elif isinstance(part, _Unnamed):
                skipped["other_files"] += 1
            elif isinstance(part, NotChosen):
                others.append(part)
                skipped[f"other_{part.option}s"] += part.rows
            else:
                sources[name] = name
                found[type(part)].append(part)
    feeds, tables, lobster_files = found[Feed], found[named_columns.SignalTable], found[lobster.LobsterFile]
    if others and not feeds and not lobster_files:
        option = max(part.option for part in others)  # a venue is looked for once the instrument is found
        held = list_names(name for part in others if part.option == option for name in part.names)
        held = held if all(part.whole for part in others) else f"no such row. Among those they hold are {held}"
        raise InputError(f"{option} is {getattr(options, option)!r}, but the files hold {held}. Choose one.")
    if not sources:
        raise InputError(f"{names[0]} unpacks to nothing. Give a day that has data.")
    if tables and not lobster_files and not any(feed.quotes or feed.mixed or feed.span for feed in feeds):
        raise InputError(
            f"{tables[0].cells.label} has signals but no column for bid or ask. Give the quotes as well, or name their "
            "columns with `columns`."
        )
    return feeds + lobster.pair_files(lobster_files), tables, tuple(sources)


def _read_each(inputs: list[Path | Content], read: Callable[[Content], Any]) -> list[list[Any]]:
    """Call `read` on the contents of each input, under one progress bar."""
    sizes = [os.path.getsize(source) if isinstance(source, Path) and os.path.isfile(source) else 0 for source in inputs]
    lock, ended = threading.Lock(), threading.Event()

    def read_one(source: Path | Content, size: int) -> list[Any]:
        def advance(share: float) -> None:
            if ended.is_set():  # by an error or by Ctrl-C, which must not wait for a long file
                raise CancelledError
            with lock:
                progress.advance(share * size)

        return [read(content) for content in unpack(source, ReadProgress(advance))]

    with Progress("Reading", sum(sizes)) as progress, ThreadPoolExecutor(min(_FILES_AT_ONCE, thread_count())) as pool:
        try:
            return list(pool.map(read_one, inputs, sizes))
        finally:
            ended.set()


def _read_content(
    content: Content,
    options: Options,
    headers: dict[str, tuple[str, ...]],
    is_another: Callable[[tuple[str, ...]], bool],
) -> _Part | None:
    """`is_another` says of a header whether a table that does not name the instrument is to be passed over."""
    if not content.head and content.frame is None:
        return None  # how Tardis delivers a day without data
    try:
        part = _read_format(content, options, headers, is_another)
    except NotChosen as others:
        return others.with_traceback(None)
    if isinstance(part, Feed) and options.has_dates and options.sift_times:
        keep_dates(part, *options.dates("UTC", 2 * DAY))  # whatever the clocks prove to be
    return part


def _read_format(
    content: Content,
    options: Options,
    headers: dict[str, tuple[str, ...]],
    is_another: Callable[[tuple[str, ...]], bool],
) -> _Part:
    if content.head.startswith(b"DBN"):
        cells = Cells.joined(dbn.decode(content), content.progress, databento.sieve(options))
        return databento.read_cells(cells, options)
    lean.refuse_other_markets(content)
    given = set(map(plain_name, options.columns.values()))
    signals = set(map(plain_name, options.signals))
    known = databento.KNOWN_NAMES | column_names.KNOWN_NAMES | given
    table = open_csv(content, known | signals) if content.frame is None else open_frame(content)
    headers[table.label] = table.spelled
    table = mark_signals(table, options.signals, known)
    if not given & set(table.header) and (
        part := databento.read_table(table, options)
        or lean.read_table(content, table, options)
        or lobster.read_file(content, table, options)
    ):
        return part
    positions = column_names.find_columns(table, options)
    is_market = "bid" in positions or "price" in positions
    by_name = options.instrument is not None and "instrument" not in positions and is_market
    is_named = by_name and is_named_in(options.instrument or "", content.label)
    by_name &= not named_columns.BINANCE_NAME.match(content.name)
    if by_name and not is_named and content.path.is_file() and is_another(table.header):
        return _Unnamed(table.header)
    read = named_columns.read_table(content, table, options, positions)
    if isinstance(read, Feed) and is_named:
        read.instrument = options.instrument or ""
    return read
