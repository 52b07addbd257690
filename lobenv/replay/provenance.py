"""A short record of the data that a policy was made from, by which that data is known again."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lobenv.config.schema import Config
from lobenv.data.reading.event_table import Events
from lobenv.data.ticks import grid_of

_MARKS = 200


def provenance(events: Events) -> dict[str, Any]:
    """`marks` are hashes of evenly spaced rows, so that a part of the data is recognised too."""
    first, last = _span(events)
    rows = (np.arange(_MARKS) + 0.5) * len(events) / _MARKS
    return {
        "instrument": events.instrument,
        "files": [Path(source).name for source in events.sources],
        "events": len(events),
        "first": first,
        "last": last,
        "marks": _hashes(events)[rows.astype(int)].tobytes().hex(),
    }


def feed_facts(events: Events, config: Config) -> dict[str, Any]:
    """What a live feed is taken to have in common with this data."""
    prices = np.stack([events.table[side].to_numpy() for side in ("bid", "ask")])
    return {"feed": events.feed, "tick_origin": grid_of(prices, config.market.tick_size).origin}


def was_seen(record: Mapping[str, Any], events: Events) -> bool:
    """Whether any of these events are in the data of the record. One of version 0.2 has no marks."""
    first, last = _span(events)
    if not (first < record["last"] and record["first"] < last):
        return False
    if events.instrument and events.instrument == record["instrument"] and "marks" not in record:
        return True
    marks = np.frombuffer(bytes.fromhex(record.get("marks", "")), "<u8")
    is_whole = (first, last, len(events)) == (record["first"], record["last"], record["events"])
    return is_whole or bool(np.isin(marks, _hashes(events)).any())


def _span(events: Events) -> list[str]:
    ends = events.table["time"].gather([0, -1]).to_numpy().astype("datetime64[ns]")
    return np.datetime_as_string(ends, "s", "UTC").tolist()


def _hashes(events: Events) -> NDArray[Any]:
    mixed = np.zeros(len(events), "<u8")
    for name in ("time", "bid", "ask", "bid_size", "ask_size"):
        mixed = (mixed ^ mixed >> 32 ^ events.table[name].to_numpy().view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
    return mixed
