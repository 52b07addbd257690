"""What stood between a Stable-Baselines3 model and the env in training."""

from abc import ABC
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from lobenv.policies.calling import Observations, Step
from lobenv.support.errors import InputError

Transform = Callable[[NDArray[Any]], NDArray[Any]]
#: A wrapper's work, done again: from the `Step` of what is outside it to a `Step` on the observations inside it.
Layer = Callable[[Step], Step]

HOW_TO_WRAP = (
    "wrapper=f to agents.compare, estimate_regret or simulate, where f(env) wraps an env as in training. Anywhere "
    "else, pass a function that takes the env's own observations, does what training did to them, and gives "
    "actions (n,)"
)
# These hand observations and actions on as they are. They go by name, so that no library need be imported.
_HARMLESS = {
    *("Autoreset", "ClipReward", "FlattenObservation", "HumanRendering", "Monitor", "NormalizeReward"),
    *("OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo", "RenderCollection"),
    *("RecordRegret", "RegretTap", "TimeLimit", "TransformReward", "ClipRewardEnv", "ActionMasker"),
    *("VecCheckNan", "VecMonitor", "VecVideoRecorder"),
}
# These change what the model sees, or act in its place, though their classes do not show it.
_REFUSED = {
    *("FrameStackObservation", "TimeFeatureWrapper", "MaxAndSkipObservation", "MaxAndSkipEnv", "RepeatAction"),
    "NoopResetEnv",
}


@dataclass
class Wrappers:
    """The wrappers of a model's env.

    Attributes:
        layers: What they do to observations, outermost first.
        unknown: The names of those whose effect cannot be told.
        statistics: The running means and variances of those that normalise.
        space: The observation space of the env inside them, if there is an env to look at.
        single: The first of the model's Gymnasium envs, with its wrappers, if it is in this process.
    """

    layers: list[Layer] = field(default_factory=list)
    unknown: list[str] = field(default_factory=list)
    statistics: list[Any] = field(default_factory=list)
    space: Any = None
    single: Any = None


class _Changing(ABC):  # noqa: B024 - asked through `isinstance`, which is all that a subprocess offers
    """The wrappers that change observations or actions."""

    @classmethod
    def __subclasshook__(cls, kind: type) -> bool:
        changes = issubclass(kind, gym.ObservationWrapper | gym.ActionWrapper) or kind.__name__ in _REFUSED
        return changes and kind.__name__ not in _HARMLESS


class _Unknown(ABC):  # noqa: B024
    """The wrappers whose own `step` or `reset` might."""

    @classmethod
    def __subclasshook__(cls, kind: Any) -> bool:
        is_plain = kind.step in (gym.Wrapper.step, gym.RewardWrapper.step) and kind.reset is gym.Wrapper.reset
        return not is_plain and kind.__name__ not in _HARMLESS


def changing_wrappers(env: Any) -> list[str]:
    """The names of the wrappers around a Gymnasium env that change what passes through them, or might."""
    names = []
    while isinstance(env, gym.Wrapper):
        names += [type(env).__name__] * isinstance(env, _Changing | _Unknown)
        env = env.env
    return names


def read_wrappers(policy: Any, who: str, vector_only: bool = False) -> Wrappers:
    """Go through a model's `VecEnv` from the outside in, and refuse a wrapper whose work cannot be done again here.

    `vector_only` passes over the wrappers of each single env, for a caller that needs none or has put them on again.
    """
    found = Wrappers()
    env: Any = policy.get_env() if hasattr(policy, "get_env") else None
    while hasattr(env, "venv"):
        names = [kind.__name__ for kind in type(env).__mro__]
        if "VecNormalize" in names:
            if env.norm_obs:
                found.layers.append(_mapping(env.normalize_obs))
                found.statistics.append(env.obs_rms)
        elif names[0] == "VecFrameStack":
            stack = env.stacked_obs
            found.layers += [_mapping(partial(_side_by_side, stack.stack_dimension)), _stacking(stack.n_stack, 0)]
        elif names[0] not in _HARMLESS:
            found.unknown.append(names[0])
        env = env.venv
    if hasattr(env, "envs"):
        found.single, found.space = env.envs[0], env.envs[0].unwrapped.observation_space
        if not vector_only:
            _read_copies(env.envs, found, who)
    elif not getattr(env, "closed", False):
        found.space = getattr(env, "observation_space", None)
        if hasattr(env, "remotes") and not vector_only and env.env_is_wrapped(_Unknown, 0)[0]:
            name = f"{env.env_method('__str__', indices=0)[0]} in a subprocess"
            if env.env_is_wrapped(_Changing, 0)[0]:
                raise _refusal(name, who)
            found.unknown.append(name)
    return found


def _refusal(name: str, who: str) -> InputError:
    return InputError(
        f"{who} was trained behind the wrapper {name}, which changes observations or actions in a way that cannot be "
        f"repeated here. Pass {HOW_TO_WRAP}."
    )


def _read_copies(copies: list[Any], found: Wrappers, who: str) -> None:
    while isinstance(wrapper := copies[0], gym.Wrapper):
        kind = type(wrapper)
        if kind is gym.wrappers.NormalizeObservation:
            found.layers.append(_mapping(_normalizer(copies, who)))
            found.statistics.append(copies[0].obs_rms)
        elif kind is gym.wrappers.FrameStackObservation:
            padding = None if copies[0].padding_type == "reset" else copies[0].padding_value
            found.layers.append(_stacking(copies[0].stack_size, padding))
        elif kind is gym.wrappers.FlattenObservation and wrapper.observation_space == wrapper.env.observation_space:
            pass
        elif getattr(kind, "observation", None) is gym.wrappers.TransformObservation.observation:
            found.layers.append(_mapping(partial(_row_by_row, copies[0].func)))
        elif isinstance(wrapper, _Changing):  # it may read the env, or remember
            raise _refusal(kind.__name__, who)
        elif isinstance(wrapper, _Unknown):
            found.unknown.append(kind.__name__)
        copies = [getattr(copy, "env", copy) for copy in copies]


def _mapping(transform: Transform) -> Layer:
    return lambda outer: lambda observations, *others: outer(transform(observations), *others)


def _stacking(count: int, padding: Any) -> Layer:
    """Show the last observations, `(n, count, ...)`. Before the first comes `padding`, or if None the first again."""

    def step(outer: Step, observations: Observations, memory: Any, is_start: bool) -> tuple[Any, Any]:
        if memory is None:
            first = observations if padding is None else np.full_like(observations, padding)
            memory = np.stack([first] * count, axis=1), None
        frames = np.concatenate([memory[0][:, 1:], observations[:, None]], axis=1)
        answer, outer_memory = outer(frames, memory[1], is_start)
        return answer, (frames, outer_memory)

    return lambda outer: partial(step, outer)


def _side_by_side(axis: int, frames: NDArray[Any]) -> NDArray[Any]:
    return np.concatenate(list(frames.swapaxes(0, 1)), axis)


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
