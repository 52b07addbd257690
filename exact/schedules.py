"""How many lots a policy has left as time passes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from exact.evaluation import EVALUATION_LIMITS
from exact.forward import Decisions, ForwardPass
from exact.operators.mdp import MDP
from exact.operators.space import Indices, Values
from exact.refinement import refine
from exact.regret import EVENT_TOLERANCE
from lobenv.config.loading import ConfigLike, load_config
from lobenv.policies.view import Policy, PolicyView
from lobenv.support.text import Shown, TextTable, number

_ROWS_SHOWN = 11


@dataclass(frozen=True)
class Schedule(Shown):
    """The law of the lots left under a policy, just before each grid time's decision and just before the deadline.

    Attributes:
        times: The seconds since the start: the grid times, and then the horizon.
        probabilities: `[time, left]`, the probability that so many lots are left, from 0 to the quantity.
    """

    times: Values
    probabilities: Values

    @property
    def lots_left(self) -> Values:
        """The mean at each time. The last entry is what the deadline's market order has to trade."""
        return self.probabilities @ np.arange(self.probabilities.shape[1])

    def quantile(self, share: float) -> Indices:
        """At each time, the fewest lots such that at least this share of episodes has no more left."""
        return (self.probabilities.cumsum(axis=1)[:, :-1] < share - 1e-12).sum(axis=1)

    def _summary(self) -> str:
        return f"{self.lots_left[0]:.0f} lots at the start, and {self.lots_left[-1]:.2f} left at the deadline"

    def _parts(self) -> list[TextTable]:
        shown = np.unique(np.linspace(0, len(self.times) - 1, _ROWS_SHOWN).round().astype(int))
        mean, low, high = self.lots_left, self.quantile(0.1), self.quantile(0.9)
        rows = [(f"{self.times[i]:g}", number(float(mean[i]), 2), f"{low[i]} to {high[i]}") for i in shown]
        return [TextTable(("time (s)", "mean lots left", "10% to 90%"), rows, 0)]


class _Pass(NamedTuple):
    value: float
    probabilities: Values


def schedule(
    config: ConfigLike,
    policy: Policy,
    *,
    deterministic: bool = True,
    tolerance: float | None = None,
    progress: bool = True,
    **overrides: object,
) -> Schedule:
    """Compute a policy's trading schedule, which is the lots that it has left at each time, with no sampling.

    Args:
        config: A preset's name, a path, a dict or a `Config`.
        policy: As in `evaluate`.
        deterministic: As in `evaluate`.
        tolerance: As in `split_regret`.
        progress: Whether long work shows a bar on a terminal.
        **overrides: Keys of the config to change.

    Returns:
        The `times`, the mean `lots_left` at each, and their whole law.

    Examples:
        >>> import agents, lobenv
        >>> config = lobenv.load_config("paper", quantity=4, clip=2, horizon=4, interval=1)
        >>> schedule(config, agents.baselines(config=config)["twap"]).lots_left.round(6).tolist()
        [4.0, 4.0, 2.0, 2.0, 0.0]
    """
    config = load_config(config, **overrides)
    task, view = config.task, PolicyView(config, policy, deterministic)
    if tolerance is None and task.decisions == "event":
        tolerance = EVENT_TOLERANCE

    def compute(mdp: MDP, substeps: int) -> _Pass:
        probabilities = np.zeros((task.grid_size + 1, task.quantity + 1))

        def record(index: int, states: Indices, mass: Values) -> None:
            probabilities[index] = np.bincount(mdp.space.describe(states)[0]["left"], mass, task.quantity + 1)

        def watch(decisions: Decisions) -> None:
            if decisions.substep is None:
                record(decisions.grid_index, decisions.states, decisions.visits)

        forward = ForwardPass(mdp, view, substeps, watch)
        value = forward.run(progress).value
        record(task.grid_size, np.arange(mdp.space.size), np.maximum(forward.at_deadline, 0))
        probabilities[:, 0] = np.maximum(1 - probabilities[:, 1:].sum(axis=1), 0)
        return _Pass(value, probabilities)

    found = refine(config, compute, tolerance, EVALUATION_LIMITS)
    view.warn_of_draws()
    return Schedule(np.append(np.arange(task.grid_size) * task.interval, task.horizon), found.result.probabilities)
