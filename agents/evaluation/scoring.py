"""Regret and gap closed: a value set against the optimum and the best simple baseline."""

import reprlib
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import exact
from agents.evaluation.baselines import TWAPS, YARDSTICKS, baselines
from agents.evaluation.simulation import PlayedEnv, Simulation
from agents.evaluation.wrapped import Wrapper
from exact.regret import EVENT_TOLERANCE
from lobenv.config.schema import Config
from lobenv.policies.calling import NotExactError
from lobenv.policies.view import Policy
from lobenv.support.errors import InputError

_LEAST_GAP = 1e-9
_CURVE_TOLERANCE, _CURVE_EPISODES = 1e-3, 2000


def named_contenders(policies: Mapping[str, Policy] | None, config: Config | None = None) -> dict[str, Policy]:
    """A user's policies by name. One that has the name of the optimum or of a baseline is marked as the user's."""
    if policies is not None and not isinstance(policies, Mapping):
        raise InputError(f"policies = {reprlib.repr(policies)}. Give them by name, as in {{'ppo': model}}.")
    reserved = ("optimal", *baselines(config=config))
    return {f"{name} (yours)" if name in reserved else str(name): policy for name, policy in (policies or {}).items()}


class Scorer:
    """The exact values that every policy on one config is measured against."""

    def __init__(self, config: Config) -> None:
        self.config = config
        #: For networks: a finer time step costs a query of every state in each substep.
        self.tolerance = EVENT_TOLERANCE if config.task.decisions == "event" else None

    @cached_property
    def solution(self) -> exact.Solution:
        return exact.solve(self.config)

    @cached_property
    def baselines(self) -> dict[str, exact.Evaluation]:
        return {name: exact.evaluate(self.config, policy) for name, policy in baselines(config=self.config).items()}

    @cached_property
    def yardstick(self) -> str:
        """The baseline that the gap is measured from."""
        names = [name for name in (*YARDSTICKS, *TWAPS) if name in self.baselines]
        return max(names, key=lambda name: self.baselines[name].value)

    def score(self, value: float) -> dict[str, Any]:
        """`gap_closed` is None where the best baseline is itself optimal, as far as the solver can tell."""
        solution, best = self.solution, self.baselines[self.yardstick]
        gap, regret = solution.value - best.value, solution.value - value
        is_defined = gap > max(_LEAST_GAP, 2 * (solution.error + best.error))
        return {"value": value, "regret": regret, "gap_closed": 1 - regret / gap if is_defined else None}

    def measure(
        self, policy: Policy, deterministic: bool, episodes: int, wrapper: Wrapper | None, tolerance: float | None
    ) -> dict[str, Any]:
        """`score` of the exact value. If the policy has none it is sampled, and `method` and `error` say so."""
        env = PlayedEnv.of(self.config, policy, wrapper=wrapper)
        if env.is_plain:
            with suppress(NotExactError):
                found = exact.evaluate(self.config, policy, deterministic=deterministic, tolerance=tolerance)
                return self.score(found.value)
        regret = Simulation.of(env.play(policy, episodes, 0, deterministic, self.solution)["regret"])
        return self.score(self.solution.value - regret.mean) | {"method": "sampled", "error": regret.standard_error}

    def curve_point(self, model: Policy, steps: int, wrapper: Wrapper | None = None) -> dict[str, Any]:
        """One point of a learning curve, for the greedy policy and the sampled one. An estimate has an `error`."""
        point: dict[str, Any] = {"steps": steps}
        for prefix, deterministic in (("", True), ("sampled_", False)):
            found = self.measure(model, deterministic, _CURVE_EPISODES, wrapper, _CURVE_TOLERANCE)
            point |= {prefix + key: found[key] for key in ("regret", "gap_closed", "error") if key in found}
            point |= {"method": "sampled"} if "method" in found else {}
        return point


def learning_curves(policies: Mapping[str, Policy]) -> dict[str, list[dict[str, Any]]]:
    """Those that `RegretCallback` or `train` left with the policies."""
    curves = {
        name: getattr(policy, "learning_curve", None) or getattr(policy, "training_record", {}).get("curve")
        for name, policy in policies.items()
    }
    return {name: list(curve) for name, curve in curves.items() if curve}
