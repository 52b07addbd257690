"""One way to ask any kind of policy what it does, with its answers checked."""

import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lobenv.config.schema import Config
from lobenv.policies.fit import check_fit
from lobenv.support.errors import InputError

#: Anything with Stable-Baselines3's `predict`, or a function from observations to actions or probabilities.
Policy = Any
Observations = NDArray[np.float32]
Probabilities = NDArray[np.float64]

_QUERY_SIZE = 8192  # keeps a network's activations in cache
_CERTAIN = np.eye(3)


class RecurrentPolicyError(InputError):
    """The policy has a memory, so it is no function of the state."""


def _network(policy: Policy) -> Any:
    return getattr(policy, "policy", policy)


def has_sampled_form(policy: Policy) -> bool:
    """Whether a policy has known probabilities to sample from, beside its greedy action."""
    return hasattr(policy, "exploration_rate") or hasattr(_network(policy), "get_distribution")


class PolicyView:
    """A policy as a function from observations `(n, size)` to action probabilities `(n, 3)`."""

    def __init__(self, config: Config, policy: Policy, deterministic: bool = True) -> None:
        check_fit(policy, config, type(policy).__name__)
        self._policy, self._deterministic = policy, deterministic
        self._normalizer = policy.get_vec_normalize_env() if hasattr(policy, "get_vec_normalize_env") else None
        self._ask = self._choose_method()
        self._is_repeatable = False

    def _choose_method(self) -> Callable[[Observations], Any]:
        policy = self._policy
        if hasattr(policy, "action_probabilities"):
            return lambda observations: policy.action_probabilities(observations, deterministic=self._deterministic)
        if hasattr(policy, "predict"):
            if not self._deterministic and has_sampled_form(policy):
                return self._ask_epsilon_greedy if hasattr(policy, "exploration_rate") else self._ask_distribution
            return lambda observations: self._ask_predict(observations, self._deterministic)
        if callable(policy):
            return policy
        raise InputError(
            f"policy = {reprlib.repr(policy)}. Give an object with predict(obs, deterministic=...), or a function "
            "from a batch of observations to actions (n,) or probabilities (n, 3)."
        )

    def normalized(self, observations: Observations) -> Observations:
        """The observations as the policy met them in training, which differ behind `VecNormalize`."""
        expected = getattr(getattr(self._policy, "observation_space", None), "shape", None)
        if expected is not None and tuple(expected) != observations.shape[1:]:
            raise InputError(
                f"The policy takes observations of shape {expected}, and this config's have shape "
                f"{observations.shape[1:]}. Use the config that it was trained on."
            )
        return observations if self._normalizer is None else self._normalizer.normalize_obs(observations)

    def _ask_predict(self, observations: Observations, deterministic: bool) -> Any:
        def predict(given: Observations) -> Any:
            answer = self._policy.predict(given, deterministic=deterministic)
            actions, memory = answer if isinstance(answer, tuple) and len(answer) == 2 else (answer, None)
            if memory is not None:
                raise RecurrentPolicyError(
                    "The policy is recurrent: predict() returns a memory, so its action depends on more than the "
                    "state and it has no exact evaluation. Use agents.simulate(config, policy) for a Monte Carlo value."
                )
            return actions

        try:
            actions = predict(observations)
            if np.ndim(actions) > 0:
                return actions
        except InputError:
            raise
        except (ValueError, TypeError, IndexError):
            pass  # it may take one observation at a time; if not, the same error comes up again below
        return [predict(observation) for observation in observations]

    def _ask_epsilon_greedy(self, observations: Observations) -> Probabilities:
        rate = self._policy.exploration_rate
        return (1 - rate) * _CERTAIN[self._ask_predict(observations, True)] + rate / 3

    def _ask_distribution(self, observations: Observations) -> Any:
        import torch

        if not self._is_repeatable:
            self._ask_predict(observations[:1], True)  # refuses a recurrent policy
        network = _network(self._policy)
        network.set_training_mode(False)
        with torch.no_grad():
            return network.get_distribution(network.obs_to_tensor(observations)[0]).distribution.probs.cpu().numpy()

    def probabilities(self, observations: Observations) -> Probabilities:
        """Each action's probability. A policy that samples for itself gives its draw as certain."""
        result = np.empty((len(observations), 3))
        for first in range(0, len(observations), _QUERY_SIZE):
            part = self.normalized(observations[first : first + _QUERY_SIZE])
            result[first : first + _QUERY_SIZE] = checked_probabilities(self._ask(part), len(part))
        return result

    def exact_probabilities(self, observations: Observations) -> Probabilities:
        """As `probabilities`, but refuses a policy that is seen to sample for itself."""
        if not self._is_repeatable and len(observations):
            probe = np.resize(observations, (64, observations.shape[1]))
            if not np.allclose(self.probabilities(probe), self.probabilities(probe), atol=1e-5):
                raise InputError(
                    "The policy gave two answers to the same observations, so it draws its own actions. For an exact "
                    "value, give a function that returns probabilities (n, 3); or use agents.simulate(config, policy)."
                )
            self._is_repeatable = True
        return self.probabilities(observations)

    def sample(self, observations: Observations, generator: np.random.Generator) -> NDArray[np.int64]:
        """Draw an action for each observation."""
        return sample_actions(self.probabilities(observations), generator)


def sample_actions(probabilities: Probabilities, generator: np.random.Generator) -> NDArray[np.int64]:
    draw = generator.random(len(probabilities))
    return (draw >= probabilities[:, 0]).astype(np.int64) + (draw >= 1 - probabilities[:, 2])


def checked_probabilities(answer: Any, count: int) -> Probabilities:
    """A policy's answer for `count` observations, whether actions or probabilities, as probabilities."""
    try:
        values = np.asarray(answer)
    except (ValueError, TypeError):
        values = np.asarray(None)
    if values.dtype.kind not in "biuf" or values.shape not in ((count,), (count, 3)):
        raise InputError(
            f"The policy returned {type(answer).__name__} of shape {values.shape} for {count} observations. "
            f"Return numbers: actions of shape ({count},) or probabilities of shape ({count}, 3)."
        )
    if values.ndim == 1:
        valid = (values == 0) | (values == 1) | (values == 2)
        if not valid.all():
            raise InputError(
                f"The policy returned the action {values[np.argmin(valid)]}. Use 0 (cancel), 1 (limit) or 2 (market)."
            )
        return _CERTAIN.take(values.astype(np.int64, copy=False), axis=0)
    values = values.astype(float, copy=False)
    total = values @ np.ones(3)
    if not (values.min() >= 0 and np.abs(total - 1).max() <= 1e-4):
        row = values[np.argmin((values >= 0).all(axis=1) & (np.abs(total - 1) <= 1e-4))]
        raise InputError(f"The policy returned the probabilities {row}. Give three numbers from 0 to 1 that sum to 1.")
    return values / total[:, None]
