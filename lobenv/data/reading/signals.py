"""The user's own forecasts: columns of the quotes, or of a table that holds only times and values."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from lobenv.data.reading.feed import Feed
from lobenv.data.reading.raw_table import RawTable, plain_name
from lobenv.data.reading.vendors.column_names import list_columns
from lobenv.support.errors import InputError


def check_signals(signals: Any) -> tuple[str, ...]:
    names = [] if signals is None else signals
    names = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not all(isinstance(name, str) and plain_name(name) for name in names):
        raise InputError(f"signals is {signals!r:.80}. Give the names of columns, as in ['alpha'].")
    return tuple(dict.fromkeys(names))


def mark_signals(table: RawTable, names: Iterable[str], known_names: Collection[str]) -> RawTable:
    """Note where the signals are. Those added at the end are no part of the layout, which may be known by its width."""
    positions = {name: position for name in names if (position := table.position(name)) is not None}
    end = len(table.first)
    while end > 1 and end - 1 in positions.values() and table.header[end - 1] not in known_names:
        end -= 1
    return replace(table, header=table.header[:end], first=table.first[:end], signals=positions)


def gather_signals(
    feeds: list[Feed], names: Iterable[str], headers: Iterable[str]
) -> tuple[dict[str, pl.DataFrame], tuple[str, ...]]:
    """Join each signal's parts in time order, and tell of quotes that it does not reach."""
    signals, notes = {}, []
    for name in names:
        parts = [feed.signals[name] for feed in feeds if name in feed.signals]
        if not parts:
            raise InputError(
                f"signals has {name!r}, which is no column of the quotes or of a table of times and values. The "
                f"columns are {list_columns(headers) or 'not named'}. Correct the name, or add such "
                "a table."
            )
        signals[name] = pl.concat(parts, rechunk=True).sort("time", maintain_order=True)
        time = signals[name]["time"].to_numpy()
        for feed in feeds:
            if feed.quotes and not np.diff(np.searchsorted(time, feed.quotes.time[[0, -1]] + [0, 1])).item():
                notes.append(
                    f"{feed.label}: the signal {name!r} has no value in the time of these quotes. Check its dates, "
                    "its instrument and `timezone`."
                )
                break
    return signals, tuple(notes)
