"""Recorded data to train on, and the record of it that an agent keeps."""

import hashlib
from typing import TYPE_CHECKING, Any, NamedTuple

from gymnasium import spaces

from lobenv.config.schema import Config
from lobenv.model.observation import observation_space
from lobenv.replay.features import full_space
from lobenv.support.errors import InputError

if TYPE_CHECKING:
    from lobenv.replay.replayer import Replayer


class TrainingData(NamedTuple):
    """`record` is plain data. An agent that was loaded only to be played has that, and no `replayer`."""

    record: dict[str, Any]
    replayer: "Replayer | None" = None

    @property
    def in_lots(self) -> bool:
        """Whether the agent observes what `LOBTactic-v0` shows, and so has an exact value."""
        return "signals" not in self.record

    def observation_space(self, config: Config) -> spaces.Space[Any]:
        return observation_space(config) if self.in_lots else full_space(config, self.record["signals"])


def identity(record: Any) -> Any:
    """The part of a record that decides what is learned. Files may be moved or renamed."""
    return [record.get(key) for key in ("sha256", "markout", "signals")] if isinstance(record, dict) else record


def open_training_data(config: Config, data: Any, markout: float | None, env: str | None = None) -> TrainingData | None:
    if data is None:
        for name, value in (("markout", markout), ("env", env)):
            if value is not None:
                raise InputError(f"{name} = {value!r} is for recorded data. Give the data as well, or leave it out.")
        return None
    from lobenv.replay.env import open_replayer  # Polars is slow to load
    from lobenv.replay.provenance import feed_facts, provenance
    from lobenv.replay.terms import events_of

    events, digest = events_of(data), hashlib.sha256()
    replayer = open_replayer(config, events, markout, env)
    for name in ("time", "segment", "bid", "ask", "bid_size", "ask_size", "bid_traded", "ask_traded"):
        digest.update(events.table[name].to_numpy().tobytes())
    record = provenance(events) | {"markout": float(replayer.markout)}
    if not replayer.decision_spread:
        record |= {"signals": list(events.signals), **feed_facts(events, config)}
        for table in events.signals.values():
            digest.update(table.to_numpy().tobytes())
    return TrainingData(record | {"sha256": digest.hexdigest()}, replayer)
