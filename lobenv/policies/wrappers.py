"""What stood between a Stable-Baselines3 model and the env in training."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from lobenv.support.errors import InputError

Transform = Callable[[NDArray[Any]], NDArray[Any]]

HOW_TO_WRAP = "a function that takes the env's own observations, does what training did to them, and gives actions (n,)"
# These hand observations and actions on as they are. They go by name, which is all that a subprocess can tell.
_HARMLESS = {
    *("Autoreset", "ClipReward", "FlattenObservation", "HumanRendering", "Monitor", "NormalizeReward"),
    *("OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo", "RenderCollection"),
    *("TimeLimit", "TransformReward", "ClipRewardEnv", "ActionMasker", "VecCheckNan", "VecMonitor", "VecVideoRecorder"),
}
# These give the model a memory, or act in its place.
_REFUSED = {
    *("FrameStackObservation", "VecFrameStack", "TimeFeatureWrapper", "MaxAndSkipObservation", "MaxAndSkipEnv"),
    *("RepeatAction", "NoopResetEnv"),
}


@dataclass
class Wrappers:
    """The wrappers of a model's env.

    Attributes:
        transforms: What they do to a batch of observations, innermost first.
        unknown: The names of those whose effect cannot be told.
        statistics: The running means and variances of those that normalise.
        space: The observation space of the env inside them, if there is an env to look at.
    """

    transforms: list[Transform] = field(default_factory=list)
    unknown: list[str] = field(default_factory=list)
    statistics: list[Any] = field(default_factory=list)
    space: Any = None


def read_wrappers(env: Any, who: str) -> Wrappers:
    """Go through a `VecEnv` from the outside in, and refuse a wrapper whose work cannot be done again here."""
    found = Wrappers()
    while hasattr(env, "venv"):
        if any(kind.__name__ == "VecNormalize" for kind in type(env).__mro__):
            if env.norm_obs:
                found.transforms.insert(0, env.normalize_obs)
                found.statistics.append(env.obs_rms)
        else:
            _judge_by_name(type(env).__name__, found, who)
        env = env.venv
    if hasattr(env, "envs"):
        _read_copies(env.envs, found, who)
    elif not getattr(env, "closed", False):
        found.space = getattr(env, "observation_space", None)
        if hasattr(env, "remotes"):
            _read_subprocess(env, found, who)
    return found


def _refusal(name: str, who: str) -> InputError:
    return InputError(
        f"{who} was trained behind the wrapper {name}, which changes observations or actions in a way that cannot be "
        f"repeated here. Train without it, or pass {HOW_TO_WRAP}. If the wrapper has a memory, as stacked frames do, "
        "keep that in the `state` of a predict method and use agents.simulate."
    )


def _judge_by_name(name: str, found: Wrappers, who: str) -> None:
    if name in _REFUSED:
        raise _refusal(name, who)
    if name not in _HARMLESS:
        found.unknown.append(name)


def _read_subprocess(env: Any, found: Wrappers, who: str) -> None:
    description = env.env_method("__str__", indices=0)[0]  # as in <Monitor<TimeLimit<LOBTacticEnv instance>>>
    names = [name for name in re.findall(r"<(\w+)(?=[< ])", description)[:-1] if name not in _HARMLESS]
    if names and any(env.env_is_wrapped(kind, 0)[0] for kind in (gym.ObservationWrapper, gym.ActionWrapper)):
        raise _refusal(f"{' or '.join(names)} in a subprocess", who)
    for name in names:
        _judge_by_name(name, found, who)


def _read_copies(copies: list[Any], found: Wrappers, who: str) -> None:
    while isinstance(wrapper := copies[0], gym.Wrapper):
        kind, name = type(wrapper), type(wrapper).__name__
        if name in _HARMLESS:
            pass
        elif kind is gym.wrappers.NormalizeObservation:
            found.transforms.insert(0, _normalizer(copies, who))
            found.statistics.append(copies[0].obs_rms)
        elif getattr(kind, "observation", None) is gym.wrappers.TransformObservation.observation:
            found.transforms.insert(0, partial(_row_by_row, copies[0].func))
        elif isinstance(wrapper, gym.ObservationWrapper | gym.ActionWrapper):  # it may read the env, or remember
            raise _refusal(name, who)
        elif kind.step not in (gym.Wrapper.step, gym.RewardWrapper.step) or kind.reset is not gym.Wrapper.reset:
            _judge_by_name(name, found, who)
        copies = [getattr(copy, "env", copy) for copy in copies]
    found.space = copies[0].observation_space


def _row_by_row(function: Transform, observations: NDArray[Any]) -> NDArray[Any]:
    return np.array([function(observation) for observation in observations])


def _normalizer(copies: list[Any], who: str) -> Transform:
    """`NormalizeObservation` with its statistics held still. Calling the wrapper itself would update them."""
    statistics = copies[0].obs_rms
    if any(not np.array_equal(copy.obs_rms.mean, statistics.mean) for copy in copies):
        raise InputError(
            f"{who} was trained behind NormalizeObservation in {len(copies)} envs, each with its own statistics. "
            f"Train behind VecNormalize, which keeps one set, or pass {HOW_TO_WRAP}."
        )
    mean, scale = statistics.mean.copy(), np.sqrt(statistics.var + copies[0].epsilon)
    return lambda observations: ((observations - mean) / scale).astype(np.float32)
