"""What defines one training run."""

import math
import reprlib
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from agents.learners.training_data import TrainingData, identity, open_training_data
from lobenv.config.loading import config_to_dict, did_you_mean, load_config
from lobenv.config.schema import ORDER_KINDS, Config
from lobenv.simulator.base import EpisodeBatch
from lobenv.simulator.batch import Batch
from lobenv.support.errors import InputError

Tables = dict[str, dict[str, Any]]

TUNED: Tables = tomllib.loads(Path(__file__).with_name("settings.toml").read_text("utf-8"))
_TUNED_FOR_TERMINAL: Tables = tomllib.loads(Path(__file__).with_name("settings_terminal.toml").read_text("utf-8"))
_SHARES = {
    "final_step_share",
    "gae_lambda",
    "exploration",
    "final_exploration",
    "exploration_fraction",
    "exploration_final_eps",
}
_LONG_EPISODE = 30  # decisions; a task with fewer gets that share of the tuned steps
_MAX_COUNT, _MAX_LAYERS, _MAX_WIDTH = 10**12, 16, 8192


@dataclass(frozen=True)
class Run:
    """All that decides which agent comes out.

    Attributes:
        config: With the reward that the learner is paid. It states its `reward`, unless the run is of version 0.1.
        data: What is replayed in place of the simulated market, if anything.
        earlier: The run that the same request meant in version 0.1, if it could be made there.
    """

    config: Config
    algo: str
    seed: int
    settings: dict[str, Any]
    data: TrainingData | None = None
    earlier: "Run | None" = field(default=None, compare=False, repr=False)

    @property
    def steps(self) -> int:
        return self.settings["steps"]

    def to_dict(self) -> dict[str, Any]:
        config = config_to_dict(self.config)
        if states_reward(self.config):
            config["task"]["reward"] = self.config.task.reward
        data = {"data": self.data.record} if self.data else {}
        return {"algo": self.algo, "seed": self.seed, "settings": self.settings, "config": config, **data}

    def new_batch(self) -> EpisodeBatch:
        """The episodes to learn from. Replayed ones buy or sell at random, so that a day's trend teaches nothing."""
        if self.data and self.data.recording:
            from lobenv.data.replay.batch import ReplayBatch

            return ReplayBatch(self.data.recording, self.settings["n_envs"], both_sides=True)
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
        return next((key for key, value in ours.items() if stored.get(key) != value), None)


def states_reward(config: Config) -> bool:
    return "reward" in config.task.model_fields_set


def plan_run(
    config: Config, algo: str, seed: int, overrides: Mapping[str, Any], data: Any = None, markout: float | None = None
) -> Run:
    """The tuned settings under the user's overrides. Rewards are marked where they can be, unless the config says."""
    if not isinstance(algo, str) or algo not in TUNED:
        raise InputError(f"algo = {algo!r}.{did_you_mean(str(algo), list(TUNED))} Use one of {', '.join(TUNED)}.")
    if isinstance(seed, bool) or not hasattr(seed, "__index__") or not 0 <= seed < 2**32:
        raise InputError(f"seed = {reprlib.repr(seed)}. Use a whole number from 0 to {2**32 - 1}.")
    task, seed = config.task, int(seed)
    given = {key: _checked(algo, key, value) for key, value in overrides.items()}
    for_terminal, earlier = _fitted(_TUNED_FOR_TERMINAL[algo], config, given), None
    if task.reward == "terminal" and task.footprint and not task.latency and data is None:
        unstated = {key: value for key, value in task.stated().items() if key != "reward"}
        earlier = Run(load_config({"market": config.market, "task": unstated}), algo, seed, for_terminal)
    is_linear = task.utility == "identity"
    reward = "marked" if is_linear and not states_reward(config) else task.reward
    settings = for_terminal if is_linear and reward == "terminal" else _fitted(TUNED[algo], config, given)
    config = load_config(config, reward=reward)
    return Run(config, algo, seed, settings, open_training_data(config, data, markout), earlier)


def stored_run(config: Config, stored: Mapping[str, Any]) -> Run:
    """Undo `Run.to_dict`, checking what the file says."""
    planned = plan_run(config, stored["algo"], stored["seed"], stored["settings"])
    settings = {key: planned.settings[key] for key in stored["settings"]}
    data = TrainingData(dict(stored["data"])) if "data" in stored else None
    return Run(config, planned.algo, planned.seed, settings, data)


def _fitted(tuned: dict[str, Any], config: Config, given: Mapping[str, Any]) -> dict[str, Any]:
    steps = given.get("steps") or tuned["steps"] * min(_decisions(config), _LONG_EPISODE) // _LONG_EPISODE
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


def _is_count(value: Any, highest: int = _MAX_COUNT) -> bool:
    return _is_number(value) and value == int(value) and 1 <= value <= highest


def _is_number(value: Any) -> bool:
    is_numeric = isinstance(value, float) or hasattr(value, "__index__")
    return is_numeric and not isinstance(value, bool) and 0 <= value <= _MAX_COUNT


def _checked(algo: str, key: str, value: Any) -> Any:
    tuned = TUNED[algo]
    if key not in tuned:
        raise InputError(
            f"{key} is no setting of {algo}.{did_you_mean(key, list(tuned))} Its settings are {', '.join(tuned)}; "
            "the task is changed in the config."
        )
    if key == "optimizer":
        if value in ("soap", "adam"):
            return value
        fix = "'soap' or 'adam'"
    elif isinstance(tuned[key], list):
        if (
            isinstance(value, list | tuple)
            and len(value) <= _MAX_LAYERS
            and all(_is_count(n, _MAX_WIDTH) for n in value)
        ):
            return [int(width) for width in value]
        fix = f"a list of up to {_MAX_LAYERS} layer widths, each 1 to {_MAX_WIDTH}"
    elif isinstance(tuned[key], int):
        lowest = 2 if key == "batch_size" else 1
        if _is_count(value) and value >= lowest:
            return int(value)
        fix = f"a whole number, {lowest} or more"
    else:
        if _is_number(value) and (value <= 1 or key not in _SHARES):
            return float(value)
        fix = "a number from 0 to 1" if key in _SHARES else "a finite number, 0 or more"
    raise InputError(f"{key} = {reprlib.repr(value)}. Use {fix}.")
