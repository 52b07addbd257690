"""One way to ask any kind of policy what it does, with the policy and its answers checked."""

import inspect
import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from lobenv.policies.calling import (
    SAMPLE_IT,
    Caller,
    NotExactError,
    Observations,
    Policy,
    Probabilities,
    Step,
    has_sampled_form,
    keywords_of,
    owner_of,
)
from lobenv.policies.compatibility import Shown, check_fit, known_scales
from lobenv.policies.memory import Indices, Memory
from lobenv.policies.networks import is_torch_module, network_of
from lobenv.policies.randomness import RandomnessCheck
from lobenv.support.errors import ModelWarning

__all__ = ["Player", "Policy", "PolicyView", "check_fit", "has_sampled_form", "known_scales", "sample_actions"]

_QUERY_SIZE = 8192  # keeps a network's activations in cache
_CALLING_PACKAGES = ("lobenv", "exact", "agents", "lobtactic", "stable_baselines3", "functools")
# Their policies keep no memory but the `state` of `predict`, and draw in every state or in none. Elsewhere in torch
# are the scripted and exported modules, which hold a user's code.
_TRUSTED = ("agents.", "exact.", "stable_baselines3.", "sb3_contrib.", "torch.nn.", "torch._dynamo.")


class PolicyView:
    """A policy as a function from observations `(n, size)` to action probabilities `(n, 3)`.

    Everything that plays or scores a policy makes one, so the check that the policy fits the env is made here.
    """

    def __init__(self, shown: Shown, policy: Policy, deterministic: bool = True) -> None:
        self.policy = policy = owner_of(policy)
        layers, to_warn_of = check_fit(policy, shown)
        self.step: Step = (caller := Caller(policy, deterministic))
        for layer in layers:
            self.step = layer(self.step)
        networks = [each for each in (policy, network_of(policy)) if is_torch_module(each)]
        parts = [policy, *(part for network in networks for part in network.modules())]
        self.is_trusted = all(type(part).__module__.startswith(_TRUSTED) for part in parts)
        keywords = keywords_of(getattr(policy, "predict", policy))
        #: A `predict` that is told when episodes start may keep its memory of each row to itself.
        self.may_hide_memory = not self.is_trusted and "episode_start" in keywords
        self._check = RandomnessCheck(self._ask, caller, self.is_trusted and not layers)
        self._is_new = True
        for doubt in to_warn_of:
            warn_user(doubt)

    def _ask(self, observations: Observations) -> Probabilities:
        is_start, self._is_new = self._is_new, False
        refusal = NotExactError(f"The policy is recurrent or stacks frames. {SAMPLE_IT}")
        try:
            probabilities, memory = self.step(observations, None, is_start)
        except Exception:  # each library has its own class for a wrong shape
            if is_start or not self.may_hide_memory:
                raise
            self.step(observations, None, True)  # if this works, it was its memory of another batch that failed
            raise refusal from None
        if memory is not None:
            raise refusal
        return probabilities

    def probabilities(self, observations: Observations) -> Probabilities:
        """Each action's probability. A policy that samples for itself gives its draw as certain."""
        return _in_parts(self._ask, observations)

    def exact_probabilities(self, observations: Observations) -> Probabilities:
        """As `probabilities`, but refuses a policy that is seen to sample for itself."""
        return _in_parts(self._check.probabilities, observations)

    def warn_of_draws(self) -> None:
        """Call this once an exact result is complete."""
        if self._check.saw_draws:
            warn_user(
                "The policy draws random numbers, though its answers have not been seen to change. The value is exact "
                "only if no draw can change an action. If one can, return probabilities (n, 3) instead."
            )


class Player:
    """Plays any policy, with a memory or without, through one batch of episodes.

    Args:
        policy: Anything that can be scored.
        shown: The config whose observations the policy is shown, the observation space of any other env, or a
            `Wrapped` env with arrays as observations and the three actions.
        deterministic: Whether a model plays its most likely action, or samples from its distribution.
        seed: For drawing from the probabilities that the policy gives.
    """

    def __init__(self, policy: Policy, shown: Shown, deterministic: bool = True, seed: int | None = 0) -> None:
        self._view = PolicyView(shown, policy, deterministic)
        self._generator = np.random.default_rng([seed or 0, 1])
        self.restart()

    def restart(self, keep_rows: bool = False) -> None:
        """Begin another batch. With `keep_rows` a user's code is shown every episode at every call, in case it
        remembers them by their rows."""
        self._memory: Memory | None = None
        self._keeps_rows = self._view.may_hide_memory or (keep_rows and not self._view.is_trusted)

    def probabilities(self, observations: Observations, running: Indices) -> Probabilities:
        """The probabilities `(len(running), 3)` of the actions. Call this or `actions`, once for each decision."""
        if not len(running):
            return np.empty((0, 3))
        if self._memory is None and not self._keeps_rows:
            with suppress(NotExactError):
                return self._view.probabilities(observations[running])
        self._memory = self._memory or Memory(self._view.step, observations, running)
        result = self._memory.probabilities(observations, np.asarray(running))
        if self._memory.has_slipped:
            warn_user(
                "The policy's memory cannot be split by episode, so it also moves on while an episode waits. Keep it "
                "in arrays or tensors of a fixed shape, with an axis for the episodes."
            )
        return result

    def actions(self, observations: Observations, running: Indices) -> NDArray[np.int64]:
        """An action for each episode in `running`. `observations` has a row for every episode of the batch."""
        return self.draw(self.probabilities(observations, running))

    def draw(self, probabilities: Probabilities) -> NDArray[np.int64]:
        return sample_actions(probabilities, self._generator)


def sample_actions(probabilities: Probabilities, generator: np.random.Generator) -> NDArray[np.int64]:
    draw = generator.random(len(probabilities))
    return (draw >= probabilities[:, 0]).astype(np.int64) + (draw >= 1 - probabilities[:, 2])


def _in_parts(ask: Callable[[Observations], Probabilities], observations: Observations) -> Probabilities:
    result = np.empty((len(observations), 3))
    for first in range(0, len(observations), _QUERY_SIZE):
        result[first : first + _QUERY_SIZE] = ask(observations[first : first + _QUERY_SIZE])
    return result


def warn_user(message: str) -> None:
    """Blame the user's own line, so that Python shows the warning once however many views that line makes."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _CALLING_PACKAGES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ModelWarning, stacklevel=level)
