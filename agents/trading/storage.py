"""Opening a stored tactic, and whatever else a `Trader` can run."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, NotRequired

import numpy as np
from pydantic import TypeAdapter, ValidationError
from typing_extensions import TypedDict

from agents.trading.candidates import BASELINES, Candidate, SignalRule, ThresholdRule
from agents.trading.feed_checks import MOST_SHARES
from agents.trading.formatting import Interval
from agents.trading.network import Network
from agents.trading.optimum import GuardedOptimum
from agents.trading.tactic import TACTIC_FILE, TACTIC_VERSION, Forecast, Tactic
from lobenv.config.loading import config_from_stored, load_config, presets
from lobenv.config.schema import NO_ORDERS, Config
from lobenv.support.archive import load_archive, reporting_damage
from lobenv.support.checks import real_number
from lobenv.support.errors import InputError

AGENT_VERSION, AGENT_FILE = 1, "agent.npz"

_PACED_DECISIONS = 600
_KINDS: dict[str, Any] = {
    "threshold": ThresholdRule,
    **{each.kind: each for each in (SignalRule, GuardedOptimum, Network)},
}


class _Habit(TypedDict):
    share: float
    imbalance: Interval


class _AtLatency(TypedDict):
    seconds: float
    versus_join: Interval


class _Adds(TypedDict):
    name: str
    adds: Interval


class _Data(TypedDict):
    instrument: str
    events: int
    first: str
    last: str
    marks: NotRequired[str]


class _Units(TypedDict):
    currency: float
    basis_points: float


class _GoneAt(TypedDict):
    latency: float | None
    fee_gap: float | None


_Block = TypedDict("_Block", {"from": str, "versus_join": Interval})


class _Evidence(TypedDict):
    """What `tune` found, as the manual's page on tuning lists it. Earlier formats lack the later keys."""

    episodes: int
    markout_seconds: float
    validation: dict[str, Interval]
    decisions: dict[str, _Habit]
    lots: dict[str, float]
    latency: list[_AtLatency]
    no_model: NotRequired[str | None]
    signals: NotRequired[list[_Adds]]
    units: NotRequired[_Units | None]
    fees: NotRequired[dict[str, str]]
    data: NotRequired[_Data]
    unplayed: NotRequired[dict[str, float]]
    gone_at: NotRequired[_GoneAt]
    generous_versus_join: NotRequired[Interval | None]
    blocks: NotRequired[list[_Block]]
    warnings: NotRequired[list[str]]
    feed: NotRequired[str]
    tick_origin: NotRequired[float]
    volume_share: NotRequired[float | None]
    cancel_first: NotRequired[bool]


@cache
def _evidence_checker() -> TypeAdapter[_Evidence]:
    return TypeAdapter(_Evidence)


def holds_tactic(path: Path) -> bool:
    """Whether a file claims to be a tactic, by its name or its header. If not, its own reader will say what it is."""
    with suppress(Exception), open(path, "rb") as file, np.lib.npyio.NpzFile(file) as archive:
        return json.loads(archive["header"].tobytes())["format"] == "lobtactic-tactic"
    return path.name == TACTIC_FILE


def tactic_at(source: Any) -> Tactic | None:
    """A tactic as it is, or from a tuned folder or its file. None for anything else."""
    if not isinstance(source, str | Path):
        return source if isinstance(source, Tactic) else None
    path = Path(source, TACTIC_FILE) if os.path.isdir(source) else Path(source)
    return load_tactic(path) if os.path.isfile(path) and holds_tactic(path) else None


def config_and_data(first: Any, second: Any) -> tuple[Any, Any]:
    """The two arguments of `tune` and `replay`, of which the first may be left out."""
    if second is not None:
        return first, second
    if isinstance(first, Config | Mapping) or tactic_at(first) or (isinstance(first, str) and first in presets()):
        raise InputError("There is a config or a tactic, and no data. Give the data after it.")
    return None, first


def load_tactic(path: Path, utility: Any = None) -> Tactic:
    header, arrays = load_archive(path, "tactic", TACTIC_VERSION)
    with reporting_damage(path, "tactic"):
        config, method = config_from_stored(header["config"], path, utility), header["method"]
        choice = BASELINES[method] if method in BASELINES else _KINDS[method].from_stored(header, arrays, config)
        intervals = {key: (float(low), float(high)) for key, (low, high) in header["forecast"].items()}
        evidence = {key: header[key] for key in _Evidence.__annotations__ if key in header}
        try:
            _evidence_checker().validate_json(json.dumps(evidence), strict=True)
        except ValidationError as error:
            raise ValueError(f"its {error.errors()[0]['loc'][0]!r} is missing or of the wrong kind") from None
        return Tactic(
            config, choice, Forecast(**intervals), ThresholdRule.from_stored(header, arrays, config), evidence
        )


class Runnable(NamedTuple):
    """All that a `Trader` needs. `clip` is in shares, or 0. `snapshots` is None where the feed must show it."""

    config: Config
    choice: Candidate
    clip: float
    snapshots: bool | None = None
    tick_origin: float = 0.0

    @classmethod
    def of(cls, config: Config, choice: Candidate, about_data: Mapping[str, Any]) -> "Runnable":
        clip = config.task.largest_order * config.market.lot_size * config.task.is_clipped
        snapshots = {"snapshots": True, "consolidated": False}.get(about_data.get("feed", ""))
        return cls(config, choice, clip, snapshots, float(about_data.get("tick_origin", 0.0)))


def open_runnable(source: Any) -> Runnable | None:
    """A tactic or a trained agent, as it is or from its folder. None for anything else."""
    if tactic := tactic_at(source):
        return Runnable.of(tactic.config, tactic.choice, tactic.evidence)
    if hasattr(source, "training_record"):
        state = source.policy.state_dict() if hasattr(source, "policy") else {}
        return _agent(source.training_record, {name: array.cpu().numpy() for name, array in state.items()}, "The agent")
    if not isinstance(source, str | Path):
        return None
    path = Path(source, AGENT_FILE) if os.path.isdir(source) else Path(source)
    if not os.path.isfile(path):
        return None
    header, arrays = load_archive(path, "agent", AGENT_VERSION)
    with reporting_damage(path, "agent"):
        return _agent(header, {name.removeprefix("weights/"): array for name, array in arrays.items()}, str(path))


def open_baseline(name: Any, terms: dict[str, float]) -> Runnable | None:
    """A baseline by its name, on the terms that `Trader` takes. None for anything else."""
    if not (
        isinstance(name, str) and name in BASELINES and terms.keys() - {"latency", "clip"} == {"tick_size", "horizon"}
    ):
        return None
    clip = real_number("clip", terms.pop("clip"), 1e-9, MOST_SHARES) if "clip" in terms else 0.0
    if not clip and name.startswith("twap"):
        raise InputError(f"{name!r} sends the order in parts. Give their size in shares, as in clip=500.")
    horizon = real_number("horizon", terms["horizon"], 1e-9)
    latency = real_number("latency", terms.get("latency", 0), 0, horizon)
    interval = min(max(horizon / _PACED_DECISIONS, 2 * latency), horizon) if clip else horizon
    task = {"horizon": horizon, "interval": interval}
    config = load_config({"market": {"max_queue": 2, **NO_ORDERS}, "task": task}, **terms)
    return Runnable(config, BASELINES[name], clip, snapshots=False)


def _agent(record: Mapping[str, Any], state: Mapping[str, Any], name: str) -> Runnable:
    if "signals" not in record.get("data", {}):
        raise InputError(
            f"{name} was not trained on LOBReplay-v1, so it knows only the one spread of its model. Train it on your "
            "data with env='LOBReplay-v1' (--env LOBReplay-v1), or use tune with learn=True (--learn)."
        )
    network = Network.of_agent(state, tuple(map(str, record["data"]["signals"])))
    return Runnable.of(config_from_stored(record["config"], name), network, record["data"])
