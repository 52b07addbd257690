"""Episodes played inside a user's own wrappers, one env for each, and measured underneath them."""

import reprlib
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array, iterate
from numpy.typing import NDArray

import exact
from agents.evaluation.episodes import OUTCOME
from lobenv.envs.single import SingleEnv
from lobenv.policies.calling import owner_of, step_of
from lobenv.policies.compatibility import Wrapped, check_fit
from lobenv.policies.memory import Indices
from lobenv.policies.view import Player, Policy, warn_user
from lobenv.simulator.batch import Batch
from lobenv.support.errors import InputError

#: From one Gymnasium env to that env inside wrappers.
Wrapper = Callable[[Any], Any]

_COPIES = 256  # enough that a network's call costs less than their steps


class _MeasuredEnv(SingleEnv):
    """The innermost env. It plays the episode that it is dealt, and notes what reaches it."""

    _dealt: NDArray[Any] | None = None
    is_playing = False

    def deal(self, episode: NDArray[Any]) -> None:
        """The next reset begins from this record's random stream."""
        self._dealt, self.outcome = episode, np.zeros((), OUTCOME)
        self.states: list[NDArray[np.float32]] = []
        self.actions: list[int] = []

    @property
    def is_over(self) -> bool:
        return self._dealt is None and not self.is_playing

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        if self.is_playing or (options and self._dealt is not None):
            raise InputError(
                "The wrapper chooses how episodes start, by reset's options or by resetting again. The policy would "
                "then be scored on another task. Put the start in the config, and leave that wrapper out."
            )
        if self._dealt is None:  # a `VecEnv` begins another episode by itself, which does not count
            return super().reset(seed=seed, options=options)
        gym.Env.reset(self, seed=seed)  # for wrappers that draw from `np_random`
        self._batch.episodes[:], self._dealt, self.is_playing = self._dealt, None, True
        self._return = self._limit_share = 0.0
        return super().reset()

    def step(self, action: int) -> Any:
        if not self.is_playing:
            return super().step(action)
        self.states.append(self._batch.whole_observations())  # type: ignore[attr-defined]
        _, reward, terminated, _, info = result = super().step(action)
        self.actions.append(int(action))
        self._return += reward
        self._limit_share += info["limit_lots"] / self.config.task.quantity
        if terminated:
            self.is_playing = False
            self.outcome[()] = self._return, 0, info["shortfall"], info["execution_time"], self._limit_share
        return result


class _Copy:
    """One env in the user's wrappers, which may be Gymnasium's or end in a Stable-Baselines3 `VecEnv`."""

    def __init__(self, batch: Batch, wrapper: Wrapper) -> None:
        if not callable(wrapper):
            raise InputError(f"wrapper = {reprlib.repr(wrapper)}. Give a function or a class that wraps an env.")
        self.inner = _MeasuredEnv(batch.resized(1), None)
        try:
            self.outer = outer = wrapper(self.inner)
        except Exception as error:
            error.add_note("wrapper is called with one Gymnasium env, and not with a vector env.")
            raise
        self._is_vector = hasattr(outer, "step_async")
        singles = getattr(outer.unwrapped, "envs", []) if self._is_vector else [outer]
        if [getattr(single, "unwrapped", None) for single in singles] != [self.inner]:
            raise InputError(
                f"wrapper returned {reprlib.repr(outer)}, which does not hold just the env that it was given. Return "
                "that env inside your wrappers, as in lambda env: MyWrapper(env)."
            )

    def begin(self, episode: NDArray[Any]) -> None:
        self.inner.deal(episode)
        seed = int(episode["word_a"][0] >> 32)
        if self._is_vector:
            self.outer.seed(seed)
            self.observation = self._only(self.outer.reset())
        else:
            self.observation = self.outer.reset(seed=seed)[0]

    def step(self, action: Any) -> None:
        if self._is_vector:
            observations, _, (has_ended,), _ = self.outer.step(np.array([action]))
            observation = self._only(observations)
        else:
            observation, _, terminated, truncated, _ = self.outer.step(action)
            has_ended = terminated or truncated
        if has_ended and not self.inner.is_over:
            raise InputError(
                "The wrapper ended an episode with lots still to trade, so what the policy loses later is unknown. "
                "Leave out any time limit: the task has its own deadline."
            )
        if not self.inner.is_over:  # what follows the end may be no observation to act on
            self.observation = observation

    def _only(self, observations: Any) -> Any:
        return next(iterate(batch_space(self.outer.observation_space, 1), observations))


class _PlainPlayer:
    """For observations that are no arrays, or actions other than the env's. The answers go to the wrapper unchecked."""

    def __init__(self, policy: Policy, shown: Wrapped, deterministic: bool) -> None:
        layers, to_warn_of = check_fit(policy, shown)
        self._step, self._space = step_of(owner_of(policy), True), shown.outer.action_space
        if not deterministic and hasattr(policy, "predict"):  # it draws for itself, as no probabilities can be read
            self._step = step_of(_Drawing(policy), True)
        for layer in layers:
            self._step = layer(self._step)
        for doubt in to_warn_of:
            warn_user(doubt)

    def restart(self, keep_rows: bool = True) -> None:
        self._memory, self._is_start = None, True

    def actions(self, observations: Any, running: Indices) -> list[Any]:
        answer, self._memory = self._step(observations, self._memory, self._is_start)
        self._is_start, answers = False, list(iterate(batch_space(self._space, 1), answer))
        if isinstance(self._space, spaces.Discrete):
            answers = [int(each) for each in answers]
        return [answers[row] for row in running]


class _Drawing:
    def __init__(self, model: Any) -> None:
        self._model = model

    def predict(self, obs: Any, state: Any = None, episode_start: Any = None) -> Any:
        return self._model.predict(obs, state=state, episode_start=episode_start, deterministic=False)


def wrapper_of(wrapper: Any, policies: Mapping[str, Policy] | None) -> list[Wrapper | None]:
    """For each policy, the one wrapper or its own in a dict of them."""
    names = list(policies or {})
    if not isinstance(wrapper, Mapping):
        return [wrapper] * len(names)
    if stray := [name for name in wrapper if name not in names]:
        raise InputError(f"wrapper has the key {stray[0]!r}, and no policy has that name. Use one of {names}.")
    return [wrapper.get(name) for name in names]


def shown_in(batch: Batch, wrapper: Wrapper) -> Wrapped:
    """What a policy must fit, to play this batch's episodes inside the wrapper."""
    copy = _Copy(batch, wrapper)
    return Wrapped(copy.outer, copy.inner)


def new_player(policy: Policy, shown: Any, deterministic: bool, seed: int | None, kind: type[Player] = Player) -> Any:
    """A `Player`, unless a wrapper has changed the spaces to ones that it does not know."""
    if isinstance(shown, Wrapped):
        is_array = not isinstance(shown.outer.observation_space, spaces.Dict | spaces.Tuple)
        if not is_array or shown.outer.action_space != shown.inner.action_space:
            return _PlainPlayer(policy, shown, deterministic)
    return kind(policy, shown, deterministic, seed)


def play_wrapped(batch: Batch, player: Any, solution: exact.Solution | None, wrapper: Wrapper) -> NDArray[Any]:
    """The `OUTCOME` of the very episodes that the batch would begin next. Regret needs the solution."""
    copies = [_Copy(batch, wrapper) for _ in range(min(batch.size, _COPIES))]
    space, parts = copies[0].outer.observation_space, []
    for first in range(0, batch.size, len(copies)):
        # Spare copies play an episode again, so that a policy with a memory is always shown as many rows.
        for row, copy in enumerate(copies):
            copy.begin(batch.episodes[[min(first + row, batch.size - 1)]])
        player.restart(keep_rows=True)
        while running := [row for row, copy in enumerate(copies) if not copy.inner.is_over]:
            seen = [copy.observation for copy in copies]
            empty: Any = create_empty_array(space, len(copies))
            observations = concatenate(space, seen, empty)
            for row, action in zip(running, player.actions(observations, np.array(running)), strict=True):
                copies[row].step(action)
        parts.append(_outcomes([copy.inner for copy in copies], solution))
    for copy in copies:
        copy.outer.close()
    return np.concatenate(parts)[: batch.size]


def _outcomes(envs: list[_MeasuredEnv], solution: exact.Solution | None) -> NDArray[Any]:
    outcomes = np.array([env.outcome for env in envs])
    if solution:
        losses = solution.action_losses(np.concatenate([state for env in envs for state in env.states]))
        actions = np.concatenate([env.actions for env in envs])
        episodes = np.repeat(np.arange(len(envs)), [len(env.actions) for env in envs])
        outcomes["regret"] = np.bincount(episodes, losses[np.arange(len(actions)), actions])
    return outcomes
