"""What defines one training run."""

import math
import reprlib
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from agents.learners.training_data import TrainingData, identity, open_training_data
from agents.tracks.tracks import TRACKS, Track, find_track, track, training_task
from lobenv.config.loading import config_to_dict, did_you_mean, load_config
from lobenv.config.rewards import marked_by_default
from lobenv.config.schema import ORDER_KINDS, Config
from lobenv.replay.signals import with_signal_scales
from lobenv.simulator.base import EpisodeBatch
from lobenv.simulator.batch import Batch
from lobenv.support.checks import real_number, whole_number
from lobenv.support.errors import InputError

Tables = dict[str, dict[str, Any]]


def method_of(algo: str) -> str:
    """The algorithm that a baseline is a variant of."""
    return algo.partition("_")[0] if algo.startswith(("ppo_", "dqn_")) else algo


def _read_tables(name: str) -> Tables:
    tables = tomllib.loads(Path(__file__).with_name(name).read_text("utf-8"))
    return {algo: tables[method_of(algo)] | table for algo, table in tables.items()}


TUNED, _TUNED_FOR_TERMINAL = _read_tables("settings.toml"), _read_tables("settings_terminal.toml")
_SHARES = {
    "buying_share",
    "emptying_share",
    "joining_share",
    "final_step_share",
    "gae_lambda",
    "exploration",
    "final_exploration",
    "exploration_fraction",
    "exploration_final_eps",
}
_LONG_EPISODE = 30  # decisions; a task with fewer gets that share of the tuned steps
_CLIPPED_FACTOR = 2  # of the steps: a large order has many more states
_MAX_COUNT, _MAX_LAYERS, _MAX_WIDTH = 10**12, 16, 8192


class OnData(NamedTuple):
    """The arguments of `train` that ask for recorded data in place of the simulated market."""

    data: Any = None
    markout: float | None = None
    env: str | None = None

    def given(self) -> list[str]:
        return [name for name, value in self._asdict().items() if value is not None]


_SIMULATED = OnData()


@dataclass(frozen=True)
class Run:
    """All that decides which agent comes out.

    Attributes:
        config: With the reward that the learner is paid. It states its `reward`, unless the run is of version 0.1.
        data: What is replayed in place of the simulated market, if anything.
        earlier: The run that the same request meant in an earlier version, if that differs.
        track: The track whose episodes are played, if any.
    """

    config: Config
    algo: str
    seed: int
    settings: dict[str, Any]
    data: TrainingData | None = None
    earlier: "Run | None" = field(default=None, compare=False, repr=False)
    track: Track | None = None

    @property
    def rollout_size(self) -> int:
        """The steps that are played at a time."""
        return self.settings["n_envs"] * self.settings.get("train_freq", self.settings.get("n_steps", 1))

    @property
    def steps(self) -> int:
        """The last rollout may pass these. On a track it does not, unless it is the only one."""
        steps, size = self.settings["steps"], self.rollout_size
        return steps - steps % size if self.track and steps >= size else steps

    @property
    def own_space(self) -> spaces.Space[Any] | None:
        """The space of an agent that observes `LOBReplay-v1`, which no simulator can show."""
        return self.data.observation_space(self.config) if self.data and not self.data.in_lots else None

    def to_dict(self) -> dict[str, Any]:
        config = config_to_dict(self.config)
        if states_reward(self.config):
            config["task"]["reward"] = self.config.task.reward
        described = {"algo": self.algo, "seed": self.seed, "settings": self.settings, "config": config}
        if self.data:
            described["data"] = self.data.record
        if self.track:
            described["track"] = self.track.name
        return described

    def new_batch(self) -> EpisodeBatch:
        """The episodes to learn from. Replayed ones buy or sell at random, so that a day's trend teaches nothing."""
        if self.data and self.data.replayer:
            from lobenv.replay.batch import ReplayBatch

            return ReplayBatch(self.data.replayer, self.settings["n_envs"], both_sides=True)
        if self.track:
            return self.track.new_batch(self.settings["n_envs"])
        return Batch(self.config, self.settings["n_envs"])

    def as_begun(self, stored: Iterable[Mapping[str, Any]]) -> "Run":
        """This run, or its `earlier` form if that is among the stored runs: what is begun keeps its defaults."""
        is_earlier = self.earlier and any(self.earlier.difference(run) is None for run in stored)
        return self.earlier if self.earlier and is_earlier else self

    def difference(self, stored: Mapping[str, Any]) -> str | None:
        """The first part in which a stored run differs from this one, or None if it is this one or its `earlier`."""
        if self.earlier and self.earlier.difference(stored) is None:
            return None
        ours = self.to_dict()
        if identity(ours.pop("data", None)) != identity(stored.get("data")):
            return "data"
        if ours.get("track") != stored.get("track"):
            return "track"
        return next((key for key, value in ours.items() if stored.get(key) != value), None)


def states_reward(config: Config) -> bool:
    return "reward" in config.task.model_fields_set


def open_task(config: Any, keys: dict[str, Any], on_data: OnData) -> tuple[Config | Track, OnData]:
    """What a user asked to train on, with the keys applied and any data read."""
    if found := find_track(config, [*keys, *on_data.given()]):
        return found, on_data
    if on_data.data is None:
        return training_task(config, keys), on_data
    from lobenv.replay.terms import config_on_data, events_of  # Polars is slow to load

    events = events_of(on_data.data, keys.pop("signals", None))
    return config_on_data(config, events, keys), on_data._replace(data=events)


def plan_run(
    config: Config | Track, algo: str, seed: int, overrides: Mapping[str, Any], on_data: OnData = _SIMULATED
) -> Run:
    """The tuned settings under the user's overrides. Rewards are marked where they can be, unless the config says."""
    _check_algo(algo, config if isinstance(config, Track) else None)
    seed = whole_number("seed", seed, 0, 2**32 - 1)
    given = {key: _checked(algo, key, value) for key, value in overrides.items()}
    if isinstance(config, Track):
        settings = _fitted(TUNED[algo], config.config, {"steps": config.budget} | given)
        return Run(config.config, algo, seed, settings, track=config)
    task = config.task
    for_terminal, earlier = _fitted(_TUNED_FOR_TERMINAL[algo], config, given), None
    if task.reward == "terminal" and task.footprint and not task.latency and on_data.data is None:
        unstated = {key: value for key, value in task.stated().items() if key != "reward"}
        earlier = Run(load_config({"market": config.market, "task": unstated}), algo, seed, for_terminal)
    reward = marked_by_default(config).task.reward
    settings = (
        for_terminal if task.utility == "identity" and reward == "terminal" else _fitted(TUNED[algo], config, given)
    )
    config = load_config(config, reward=reward)
    data = open_training_data(config, *on_data)
    if algo == "q_learning" and data and not data.in_lots:
        raise InputError("q_learning's table cannot hold the true sizes that LOBReplay-v1 shows. Use ppo, a2c or dqn.")
    if data and data.record.get("signals") and not task.signal_scales:  # version 0.3 kept none
        earlier, config = Run(config, algo, seed, settings, data), with_signal_scales(config, on_data.data.signals)
        data = open_training_data(config, *on_data)
    return Run(config, algo, seed, settings, data, earlier)


def _check_algo(algo: Any, played: Track | None) -> None:
    if not isinstance(algo, str) or algo not in TUNED:
        raise InputError(f"algo = {algo!r}.{did_you_mean(str(algo), list(TUNED))} Use one of {', '.join(TUNED)}.")
    for each in TRACKS.values():
        if (algo == each.baseline or (algo.endswith("_few") and each.name == "few-samples")) and each != played:
            raise InputError(f"{algo} is a baseline of the track {each.name}. Give that track, or another algo.")
    if algo == "q_learning" and played and played.env_id != "LOBTactic-v0":
        raise InputError(f"q_learning's table fits LOBTactic-v0 only, and not {played.name}. Use {played.baseline}.")


def stored_run(config: Config, stored: Mapping[str, Any]) -> Run:
    """Undo `Run.to_dict`, checking what the file says."""
    played = track(stored["track"]) if "track" in stored else None
    planned = plan_run(played or config, stored["algo"], stored["seed"], stored["settings"])
    settings = {key: planned.settings[key] for key in stored["settings"]}
    data = TrainingData(dict(stored["data"])) if "data" in stored else None
    return Run(config, planned.algo, planned.seed, settings, data, track=played)


def _fitted(tuned: dict[str, Any], config: Config, given: Mapping[str, Any]) -> dict[str, Any]:
    usual = tuned["steps"] * min(_decisions(config), _LONG_EPISODE) // _LONG_EPISODE
    steps = given.get("steps") or usual * (_CLIPPED_FACTOR if config.task.is_clipped else 1)
    # Fewer steps want more updates of each step, or a short run would end after a handful.
    share = min(1.0, steps / tuned["steps"])
    shrink = 2 ** round(-math.log2(share) / 2)
    shrunk: dict[str, Any] = {key: max(tuned[key] // shrink, 8) for key in ("n_envs", "batch_size") if key in tuned}
    return {**tuned, **shrunk, **given, "steps": steps}


def _decisions(config: Config) -> int:
    """About the most decisions that an episode has."""
    task = config.task
    if task.decisions == "fixed":
        return task.grid_size
    rate = 2 * sum(config.market.rates(kind).sum(axis=2).mean() for kind in ORDER_KINDS)
    return task.grid_size + round(float(rate) * task.horizon)


def _count(key: str, value: Any, least: int, most: int) -> int:
    """A count may be written as 1e6."""
    is_whole_float = isinstance(value, float | np.floating) and float(value).is_integer()
    return whole_number(key, int(value) if is_whole_float else value, least, most)


def _checked(algo: str, key: str, value: Any) -> Any:
    """A setting in Python's own types, which JSON can hold."""
    tuned = TUNED[algo]
    if key not in tuned:
        raise InputError(
            f"{key} is no setting of {algo}.{did_you_mean(key, list(tuned))} Its settings are {', '.join(tuned)}; "
            "the task is changed in the config."
        )
    if key == "optimizer":
        if not isinstance(value, str) or value not in ("soap", "adam"):
            raise InputError(f"optimizer = {reprlib.repr(value)}. Use 'soap' or 'adam'.")
        return str(value)
    if isinstance(tuned[key], list):
        widths = value.tolist() if isinstance(value, np.ndarray) else value
        if not isinstance(widths, list | tuple) or len(widths) > _MAX_LAYERS:
            raise InputError(f"{key} = {reprlib.repr(value)}. Use a list of up to {_MAX_LAYERS} layer widths.")
        return [_count(f"One of {key}'s layer widths", width, 1, _MAX_WIDTH) for width in widths]
    if isinstance(tuned[key], int):
        return _count(key, value, 2 if key == "batch_size" else 1, _MAX_COUNT)
    return real_number(key, value, 0, 1 if key in _SHARES else _MAX_COUNT)
