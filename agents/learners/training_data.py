"""Recorded data to train on, and the record of it that an agent keeps."""

import hashlib
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lobenv.config.schema import Config
from lobenv.support.errors import InputError

if TYPE_CHECKING:
    from lobenv.data.replay.recording import Recording


class TrainingData(NamedTuple):
    """`record` is plain data. An agent that was loaded only to be played has that, and no `recording`."""

    record: dict[str, Any]
    recording: "Recording | None" = None


def identity(record: Any) -> Any:
    """The part of a record that decides what is learned. Files may be moved or renamed."""
    return (record.get("sha256"), record.get("markout")) if isinstance(record, dict) else record


def open_training_data(config: Config, data: Any, markout: float | None) -> TrainingData | None:
    if data is None:
        if markout is not None:
            raise InputError(f"markout = {markout!r} is for recorded data. Give the data as well, or leave it out.")
        return None
    from lobenv.data import Events, read_events  # Polars is slow to load
    from lobenv.data.replay.recording import Recording

    events = data if isinstance(data, Events) else read_events(data)
    recording, digest = Recording(config, events, markout), hashlib.sha256()
    for name in ("time", "segment", "bid", "ask", "bid_size", "ask_size", "bid_traded", "ask_traded"):
        digest.update(events.table[name].to_numpy().tobytes())
    first, last = np.datetime_as_string(recording.tape.time[[0, -1]].astype("datetime64[ns]"), "s", "UTC").tolist()
    record = {
        "instrument": events.instrument,
        "files": [Path(source).name for source in events.sources],
        "events": len(events),
        "first": first,
        "last": last,
        "markout": float(recording.markout),
        "sha256": digest.hexdigest(),
    }
    return TrainingData(record, recording)
