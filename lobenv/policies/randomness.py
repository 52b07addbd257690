"""Finding out whether a policy draws its own actions, in which case one pass over the states is only a sample.

Two checks run on every query. The policy is asked again in another order, and its answers must be the same. And the
random generators within its reach are watched, which costs next to nothing and shows even a draw that seldom changes
an action.
"""

import pickle
import random
import sys
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from itertools import islice
from types import BuiltinMethodType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from lobenv.policies.calling import Caller, Observations, Policy, Probabilities, is_torch_module
from lobenv.support.errors import InputError

# Their policies draw from the watched generators or not at all, so only the first query is repeated.
_TRUSTED_PACKAGES = ("agents", "exact", "stable_baselines3", "sb3_contrib")
_UNSEARCHED_PACKAGES = (*_TRUSTED_PACKAGES, "lobenv", "gymnasium", "numba", "numpy", "torch")
_MAX_SEARCHED = 2000
_REPEAT_ROWS = 4096  # a shorter query is repeated to this length, as each of its few states matters more
_SPARE_ROWS = 2**17  # in all, for such lengthening
_SUSPECT_REPEATS, _SUSPECT_ROWS = 32, 2**22  # for each query and in all, once a draw is seen
_SINGLE_COST = 64  # of an observation asked alone, in rows of a batch
_ADVICE = "For an exact value, give a function that returns probabilities (n, 3); or use agents.simulate."


class RandomnessCheck:
    """Asks a policy, and refuses it if its answers are no function of the observation."""

    def __init__(self, policy: Policy, caller: Caller) -> None:
        self._ask = caller
        is_known = _package(policy) in _TRUSTED_PACKAGES or is_torch_module(policy)
        self._is_trusted = is_known and not caller.transforms
        self._generators = _generators_within_reach([policy, caller.transforms])
        self._shuffler = np.random.default_rng(0)
        self._spare_rows, self._suspect_rows = _SPARE_ROWS, _SUSPECT_ROWS
        self._is_first = True
        self.saw_draws = False

    def probabilities(self, observations: Observations) -> Probabilities:
        before = self._generator_states()
        answer = self._ask(observations)
        drew, cost = before != self._generator_states(), _SINGLE_COST if self._ask.one_at_a_time else 1
        self.saw_draws |= drew
        lengthened = max(len(observations), _REPEAT_ROWS // cost)
        if self._is_first or drew or not self._is_trusted:
            rows = lengthened if self._spare_rows > 0 and not self._is_trusted else len(observations)
            self._spare_rows -= (rows - len(observations)) * cost
            self._repeat(observations, answer, rows)
        for _ in range(_SUSPECT_REPEATS * drew):
            if self._suspect_rows > 0:
                self._suspect_rows -= lengthened * cost
                self._repeat(observations, answer, lengthened)
        self._is_first = False
        return answer

    def _repeat(self, observations: Observations, answer: Probabilities, rows: int) -> None:
        # A turn by some places moves every row, and is far quicker than a shuffle.
        order = (np.arange(rows) + self._shuffler.integers(1, max(len(observations), 2))) % len(observations)
        moved = observations.take(order, axis=0)
        again, expected = self._ask(moved), answer.take(order, axis=0)
        if _agree(again, expected):
            return
        if not (_agree(self._ask(observations), answer) and _agree(self._ask(moved), again)):
            raise InputError(
                "The policy gave two answers to the same observation, so it draws its own actions or has a memory. "
                + _ADVICE
            )
        # A network rounds differently in another batch, which can tip a near tie in a state or two.
        tipped = np.unique(order[np.abs(again - expected).max(axis=1) > 1e-2])
        if len(tipped) > 2 + len(observations) // 1000:
            raise InputError(
                "The policy's answer to an observation depends on the rest of the batch, so it draws its own actions "
                f"from a fixed seed, or uses statistics of the batch. {_ADVICE}"
            )

    def _generator_states(self) -> list[Any]:
        states = [_state(generator) for generator in self._generators]
        if torch := sys.modules.get("torch"):
            states.append(_state(torch.default_generator))
        return states


def _agree(first: Probabilities, second: Probabilities) -> bool:
    return np.array_equal(first, second) or bool(np.abs(first - second).max() <= 1e-5)


def _state(generator: Any) -> Any:
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, np.random.BitGenerator):
        return pickle.dumps(generator.state)  # it may hold arrays, which do not compare as a whole
    return generator.get_state().numpy().tobytes()


def _package(value: Any) -> str:
    return str((value if isinstance(value, FunctionType) else type(value)).__module__).partition(".")[0]


def _generators_within_reach(root: Any) -> list[Any]:
    """The global generators, and those that attributes, closures and global names lead to."""
    torch_generator = getattr(sys.modules.get("torch"), "Generator", ())
    queue = deque([random.random, np.random.random, root])
    seen: dict[int, Any] = {}
    while queue and len(seen) < _MAX_SEARCHED:
        value = queue.popleft()
        if id(value) not in seen:
            seen[id(value)] = value
            queue.extend(islice(_references(value), _MAX_SEARCHED // 10))
    kinds = (random.Random, np.random.BitGenerator, torch_generator)
    return [value for value in seen.values() if isinstance(value, kinds) and not isinstance(value, random.SystemRandom)]


def _references(value: Any) -> Iterable[Any]:
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return [value._bit_generator]  # type: ignore[union-attr]
    if isinstance(value, dict | list | tuple):
        return value.values() if isinstance(value, dict) else value
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType | BuiltinMethodType):
        return [getattr(value, name, None) for name in ("__self__", "__func__")]
    if isinstance(value, ModuleType | type) or _package(value) in _UNSEARCHED_PACKAGES:
        return [vars(value).get("_np_random")] if _package(value) == "gymnasium" and hasattr(value, "sample") else []
    if isinstance(value, FunctionType):
        return [value.__defaults__, value.__kwdefaults__, *_named_by(value)]
    return [
        getattr(value, "__dict__", None),
        *(vars(kind).copy() for kind in type(value).__mro__[:-1] if _is_users(kind)),
    ]


def _is_users(kind: type) -> bool:
    return kind.__module__.partition(".")[0] not in ("builtins", *_UNSEARCHED_PACKAGES)


def _named_by(function: FunctionType) -> list[Any]:
    named = [function.__globals__.get(name) for name in function.__code__.co_names]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not bound yet
            named.append(cell.cell_contents)
    return named
