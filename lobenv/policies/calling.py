"""Every kind of policy, adapted to one way of calling it."""

import inspect
import reprlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lobenv.policies.networks import ask_distribution, ask_module, is_torch_module, network_of, to_tensor
from lobenv.support.errors import InputError

#: Anything with Stable-Baselines3's `predict`, a torch module, or a function that gives actions or probabilities.
Policy = Any
Observations = NDArray[np.float32]
Probabilities = NDArray[np.float64]
#: From observations, a memory or None, and whether the episodes begin now, to an answer and the next memory or None.
Step = Callable[[Any, Any, bool], tuple[Any, Any]]

SAMPLE_IT = "It has no exact value: use agents.estimate_regret or agents.simulate."
_CERTAIN = np.eye(3)
# What code that is written for tensors raises on arrays, and the reverse.
_WRONG_TYPE = (TypeError, AttributeError, ValueError, RuntimeError, AssertionError)
_OTHER_LIBRARIES = {
    "tianshou": "Tianshou's policies take a Batch. Pass lambda obs: policy.actor(obs)[0].argmax(-1); for DQN, "
    "lambda obs: policy(Batch(obs=obs, info={})).act.",
    "ray": "RLlib's modules take a dict of tensors. Pass lambda obs: "
    "module.forward_inference({'obs': torch.as_tensor(obs)})['action_dist_inputs'].argmax(-1); for DQN, ['actions'].",
}


class NotExactError(InputError):
    """The policy is no function of the state, so only a sample can score it."""


def owner_of(policy: Policy) -> Policy:
    """`model.predict` stands for its model, which shows how it was trained."""
    return getattr(policy, "__self__", policy) if getattr(policy, "__name__", None) == "predict" else policy


def keywords_of(function: Any) -> set[str]:
    """The names of a function's parameters after the first, with "**" if it takes any others."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return set()
    return {"**" if each.kind is each.VAR_KEYWORD else each.name for each in parameters[1:]}


def has_sampled_form(policy: Policy) -> bool:
    """Whether a policy has known probabilities to sample from, beside its greedy action."""
    policy = owner_of(policy)
    explores = hasattr(policy, "exploration_rate")
    return hasattr(policy, "predict") and (explores or hasattr(network_of(policy), "get_distribution"))


class Caller:
    """A policy as a `Step` from a batch of arrays to checked probabilities. The first call adapts it."""

    def __init__(self, policy: Policy, deterministic: bool) -> None:
        self.policy, self._own_step = policy, step_of(policy, deterministic)
        self._step: Step | None = None
        self.one_at_a_time = False

    def __call__(self, observations: Observations, memory: Any, is_start: bool) -> tuple[Probabilities, Any]:
        self._step = self._step or self._adapted(observations)
        answer, memory = self._step(observations.copy(), memory, is_start)  # it may write into them
        return _checked_probabilities(answer, len(observations)), memory

    def _adapted(self, observations: Observations) -> Step:
        """Code does not show whether it takes arrays or tensors, nor whether it takes a batch, until it is called."""
        if len(observations) in (1, 3, *observations.shape[1:]):  # an answer about one could pass for one about each
            observations = np.resize(observations, (4 + sum(observations.shape[1:]), *observations.shape[1:]))

        def on_tensors(observations: Observations, memory: Any, is_start: bool) -> tuple[Any, Any]:
            return self._own_step(to_tensor(observations, self.policy), memory, is_start)

        is_network = is_torch_module(self.policy) and not hasattr(self.policy, "predict")
        usual, other = (on_tensors, self._own_step) if is_network else (self._own_step, on_tensors)
        try:
            return self._for_batches(usual, observations)
        except Exception as error:
            if advice := _advice_for(self.policy):
                raise InputError(advice) from error
            if isinstance(error, _WRONG_TYPE) and "torch" in sys.modules:
                with suppress(*_WRONG_TYPE, LookupError):
                    return self._for_batches(other, observations)
            if is_network and not isinstance(error, InputError):
                raise InputError(
                    f"The torch module failed on observations of shape {observations.shape}: {error!r}. If it was "
                    "made for this config, pass a function that calls it and gives actions (n,)."
                ) from error
            raise

    def _for_batches(self, step: Step, observations: Observations) -> Step:
        try:
            _shaped(step(observations.copy(), None, True)[0], len(observations))
        except Exception as error:  # of any class, as Numba and ONNX have their own for a wrong shape
            step = partial(_one_at_a_time, step)
            try:
                _shaped(step(observations[:2].copy(), None, True)[0], 2)
            except Exception as second:
                error.add_note(f"That was a batch of shape {observations.shape}. A single observation gave {second!r}.")
                raise error from None
            self.one_at_a_time = True
        return step


def _advice_for(policy: Policy) -> str | None:
    packages = {kind.__module__.partition(".")[0] for kind in type(policy).__mro__}
    return next((advice for package, advice in _OTHER_LIBRARIES.items() if package in packages), None)


def step_of(policy: Policy, deterministic: bool) -> Step:
    """The policy as a `Step` whose answers are not checked."""
    if hasattr(policy, "action_probabilities"):
        return _calling(partial(policy.action_probabilities, deterministic=deterministic))
    if hasattr(policy, "predict"):
        samples = not deterministic and has_sampled_form(policy)
        if samples and not hasattr(policy, "exploration_rate"):
            return partial(ask_distribution, network_of(policy))
        takes_it = keywords_of(policy.predict) & {"deterministic", "**"}
        step = _calling(partial(policy.predict, deterministic=deterministic or samples) if takes_it else policy.predict)
        return partial(_exploring, step, policy) if samples else step
    if is_torch_module(policy):
        return _calling(ask_module(policy, deterministic))
    if callable(policy):
        return _calling(policy)
    raise InputError(
        _advice_for(policy)
        or f"policy = {reprlib.repr(policy)}. Give an object with predict(obs, deterministic=...), a torch module, or "
        "a function from a batch of observations to actions (n,) or probabilities (n, 3)."
    )


def _calling(function: Callable[..., Any]) -> Step:
    """A function that may take `state` and `episode_start`, and give `(actions, state)`, as in Stable-Baselines3."""
    takes = keywords_of(function)

    def step(observations: Any, memory: Any, is_start: bool) -> tuple[Any, Any]:
        keywords = {} if memory is None else {"state": memory}
        if "episode_start" in takes or (keywords and "**" in takes):
            keywords["episode_start"] = np.full(_count(observations), is_start)
        answer = function(observations, **keywords)
        if not (isinstance(answer, tuple) and len(answer) == 2):
            return answer, None
        if answer[1] is not None and not takes & {"state", "**"}:
            raise InputError("The policy returned a pair. Return the actions alone, or their probabilities.")
        return answer

    return step


def _count(observations: Any) -> int:
    """A user's wrapper may give a dict or a tuple, which then holds a batch under each key."""
    if isinstance(observations, dict | tuple):
        return len(next(iter(observations.values() if isinstance(observations, dict) else observations)))
    return len(observations) if observations.ndim > 1 else 1


def _exploring(greedy: Step, policy: Policy, *arguments: Any) -> tuple[Probabilities, Any]:
    actions, memory = greedy(*arguments)
    return (1 - policy.exploration_rate) * _CERTAIN[actions] + policy.exploration_rate / 3, memory


def _one_at_a_time(step: Step, observations: Observations, memory: Any, is_start: bool) -> tuple[Any, Any]:
    answers, memories = [], np.full(len(observations), None, object) if memory is None else memory.copy()
    for row, observation in enumerate(observations):
        answer, memories[row] = step(observation, memories[row], is_start)
        answers.append(_plain(answer).squeeze())
    return answers, None if memories[0] is None else memories


def _plain(answer: Any) -> NDArray[Any]:
    """An array from whatever holds numbers: a tensor on any device, with a gradient or not, or a distribution."""
    answer = getattr(answer, "probs", answer)
    if hasattr(answer, "detach"):
        answer = answer.detach().cpu()
        answer = (answer.double() if answer.is_floating_point() else answer).numpy()
    try:
        return np.asarray(answer)
    except (ValueError, TypeError, RuntimeError):
        return np.asarray(None)


def _shaped(answer: Any, count: int) -> NDArray[Any]:
    values = _plain(answer)
    if values.dtype.kind not in "biuf" or values.shape not in ((count,), (count, 1), (count, 3)):
        raise InputError(
            f"The policy returned {type(answer).__name__} of shape {values.shape} for {count} observations. "
            f"Return numbers: actions of shape ({count},) or probabilities of shape ({count}, 3)."
        )
    return values[:, 0] if values.shape == (count, 1) else values


def _checked_probabilities(answer: Any, count: int) -> Probabilities:
    """A policy's answer for `count` observations, whether actions or probabilities, as probabilities."""
    values = _shaped(answer, count)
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
        raise InputError(
            f"The policy returned the probabilities {row}. Give three numbers from 0 to 1 that sum to 1. If these are "
            "logits or action values, return their argmax or their softmax."
        )
    return values / total[:, None]
