"""Market data: vendors' quotes and trades as one table of book events, and the model fitted to them.

- `read_events` reads files or folders, and detects their format.
- `Events` is its result: the table, where it came from, and what was left out.
- `calibrate` fits a market to events.
- `Calibration` is its result: a complete config, and how much data stands behind it.
- `record` simulates quotes and trades from a config, for those who have no vendor's files.
- `LOBReplayEnv` and `LOBReplayVectorEnv` are the env `LOBReplay-v0`, which plays events back.
- `LOBReplayEnvV1` and `LOBReplayVectorEnvV1` are `LOBReplay-v1`, which needs no model and observes more.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lobenv.data.calibration.fit import Calibration, calibrate
    from lobenv.data.reading.event_table import Events
    from lobenv.data.reading.read import read_events
    from lobenv.data.synthetic import record
    from lobenv.replay.env import LOBReplayEnv, LOBReplayEnvV1, LOBReplayVectorEnv, LOBReplayVectorEnvV1

__all__ = [
    "Calibration",
    "Events",
    "LOBReplayEnv",
    "LOBReplayEnvV1",
    "LOBReplayVectorEnv",
    "LOBReplayVectorEnvV1",
    "calibrate",
    "read_events",
    "record",
]

# Polars is slow to load, and a live `Trader` needs none of it, so each name is imported when it is first used.
_HOMES = {
    "Calibration": "lobenv.data.calibration.fit",
    "calibrate": "lobenv.data.calibration.fit",
    "Events": "lobenv.data.reading.event_table",
    "read_events": "lobenv.data.reading.read",
    "record": "lobenv.data.synthetic",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'lobenv.data' has no attribute {name!r}")
    return getattr(import_module(_HOMES.get(name, "lobenv.replay.env")), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
