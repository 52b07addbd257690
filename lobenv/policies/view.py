"""One way to ask any kind of policy what it does, with the policy and its answers checked."""

import inspect
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lobenv.config.schema import Config
from lobenv.policies.calling import (
    Caller,
    Observations,
    Policy,
    Probabilities,
    accepts,
    bound_predict,
    checked_probabilities,
    has_sampled_form,
    owner_of,
)
from lobenv.policies.fit import check_fit
from lobenv.policies.randomness import RandomnessCheck
from lobenv.support.errors import ModelWarning

__all__ = ["Policy", "PolicyView", "RecurrentPlayer", "has_sampled_form", "sample_actions"]

_QUERY_SIZE = 8192  # keeps a network's activations in cache
_CALLING_PACKAGES = ("lobenv", "exact", "agents", "lobtactic", "stable_baselines3", "functools")


class PolicyView:
    """A policy as a function from a config's observations `(n, size)` to action probabilities `(n, 3)`.

    Everything that plays or scores a policy makes one, so the check that the policy fits the config is made here.
    """

    def __init__(self, config: Config, policy: Policy, deterministic: bool = True) -> None:
        self.policy, self.deterministic = owner_of(policy), deterministic
        transforms, doubts = check_fit(self.policy, config)
        self.caller = Caller(self.policy, deterministic, transforms)
        for doubt in doubts:
            _warn(doubt)

    def probabilities(self, observations: Observations) -> Probabilities:
        """Each action's probability. A policy that samples for itself gives its draw as certain."""
        return _in_parts(self.caller, observations)

    @cached_property
    def _check(self) -> RandomnessCheck:
        return RandomnessCheck(self.policy, self.caller)

    def exact_probabilities(self, observations: Observations) -> Probabilities:
        """As `probabilities`, but refuses a policy that is seen to sample for itself."""
        return _in_parts(self._check.probabilities, observations)

    def warn_of_draws(self) -> None:
        """Call this once an exact result is complete."""
        if self._check.saw_draws:
            _warn(
                "The policy draws random numbers, though its answers have not been seen to change. The value is exact "
                "only if no draw can change an action. If one can, return probabilities (n, 3) instead."
            )

    def sample(self, observations: Observations, generator: np.random.Generator) -> NDArray[np.int64]:
        """Draw an action for each observation."""
        return sample_actions(self.probabilities(observations), generator)


class RecurrentPlayer:
    """Carries a recurrent policy's memory through one episode in each env. Every call has a row for every env."""

    def __init__(self, view: PolicyView) -> None:
        self._caller, self._predict = view.caller, bound_predict(view.policy, view.deterministic)
        self._memory: Any = None

    def sample(self, observations: Observations, generator: np.random.Generator) -> NDArray[np.int64]:
        starts = np.full(len(observations), self._memory is None)
        keywords = {"episode_start": starts} if accepts(self._predict, "episode_start") else {}
        actions, self._memory = self._predict(self._caller.as_in_training(observations), state=self._memory, **keywords)
        return sample_actions(checked_probabilities(actions, len(observations)), generator)


def sample_actions(probabilities: Probabilities, generator: np.random.Generator) -> NDArray[np.int64]:
    draw = generator.random(len(probabilities))
    return (draw >= probabilities[:, 0]).astype(np.int64) + (draw >= 1 - probabilities[:, 2])


def _in_parts(ask: Callable[[Observations], Probabilities], observations: Observations) -> Probabilities:
    result = np.empty((len(observations), 3))
    for first in range(0, len(observations), _QUERY_SIZE):
        result[first : first + _QUERY_SIZE] = ask(observations[first : first + _QUERY_SIZE])
    return result


def _warn(message: str) -> None:
    """Blame the user's own line, so that Python shows the warning once however many views that line makes."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _CALLING_PACKAGES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ModelWarning, stacklevel=level)
