"""Regret and gap closed: a value set against the optimum and the best simple baseline."""

from functools import cached_property
from typing import Any

import exact
from agents._baselines import YARDSTICKS, baselines
from lobenv._config import Config
from lobenv._policy import Policy

_LEAST_GAP = 1e-9
_EVENT_TOLERANCE, _CURVE_TOLERANCE = 1e-4, 1e-3


class Scorer:
    """The exact values that every policy on one config is measured against."""

    def __init__(self, config: Config) -> None:
        self.config = config
        #: For networks: a finer time step costs a query of every state in each substep.
        self.tolerance = _EVENT_TOLERANCE if config.task.decisions == "event" else None

    @cached_property
    def solution(self) -> exact.Solution:
        return exact.solve(self.config)

    @cached_property
    def baselines(self) -> dict[str, exact.Evaluation]:
        return {name: exact.evaluate(self.config, policy) for name, policy in baselines().items()}

    @cached_property
    def yardstick(self) -> str:
        """The baseline that the gap is measured from."""
        return max(YARDSTICKS, key=lambda name: self.baselines[name].value)

    def score(self, value: float) -> dict[str, Any]:
        """`gap_closed` is None where the best baseline is itself optimal, as far as the solver can tell."""
        solution, best = self.solution, self.baselines[self.yardstick]
        gap, regret = solution.value - best.value, solution.value - value
        is_defined = gap > max(_LEAST_GAP, 2 * (solution.error + best.error))
        return {"value": value, "regret": regret, "gap_closed": 1 - regret / gap if is_defined else None}

    def curve_point(self, model: Policy, steps: int) -> dict[str, Any]:
        """One point of a learning curve, for the greedy policy and the sampled one."""
        point: dict[str, Any] = {"steps": steps}
        for prefix, deterministic in (("", True), ("sampled_", False)):
            value = exact.evaluate(self.config, model, deterministic=deterministic, tolerance=_CURVE_TOLERANCE).value
            point |= {prefix + key: self.score(value)[key] for key in ("regret", "gap_closed")}
        return point
