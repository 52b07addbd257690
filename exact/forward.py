"""Carrying the distribution of the state forward under a policy, which gives every expectation in one pass."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from exact.operators.kernels import GENERATOR, ProductWeights
from exact.operators.mdp import MDP
from exact.operators.space import Indices, Values
from exact.operators.uniformisation import Integrator
from lobenv.model.rules import MARKET
from lobenv.policies.view import PolicyView
from lobenv.support.progress import Progress

WORKING_BYTES = 30 * 8  # a state, its observation included
_ONCE_MORE = ProductWeights(stay=0.0, flow=1.0, add=1.0)


class Decisions(NamedTuple):
    """The decisions made at a grid time (`substep` is None) or during one substep after it."""

    grid_index: int
    substep: int | None
    time_left: float
    states: Indices
    visits: Values  # the expected number of decisions in each of those states
    probabilities: Values


class Totals(NamedTuple):
    value: float
    shortfall: float
    execution_time: float
    limit_share: float


class ForwardPass:
    """Under event decisions the policy is asked at the middle of each substep, and that answer holds throughout it."""

    def __init__(
        self, mdp: MDP, policy: PolicyView, substeps: int, watch: Callable[[Decisions], None] | None = None
    ) -> None:
        self._mdp, self._policy, self._substeps, self._watch = mdp, policy, substeps, watch
        space = mdp.space
        self._is_live = np.zeros(space.size, bool)
        mdp.shaped(self._is_live)[:, space.live_rows] = True
        self._probabilities = np.zeros((space.size, 3))
        self._probabilities[:, MARKET] = 1  # stays so in the finished states, which collect their payoff by it
        self._zeros, self._seconds = np.zeros(space.size), np.zeros(space.size)
        self._cancelled_alone = np.zeros_like(mdp.actions.cancel_alone.payment)
        self._bought = np.zeros_like(mdp.actions.choices.payoffs)

    def run(self, show_progress: bool = False) -> Totals:
        mdp, task = self._mdp, self._mdp.task
        mass = np.zeros(mdp.space.size)
        mass[mdp.start_states] = mdp.start_probability
        with Progress("Evaluating", task.horizon, show_progress) as progress:
            integrator = Integrator(mdp.space.size, mdp.orders.top_rate, progress.advance)
            for index in range(task.grid_size):
                time_left = task.horizon - index * task.interval
                states = self._ask(self._is_live & (mass > 0), time_left)
                mass = self._play(mass, index, None, time_left, states)
                if not mass.any():
                    break
                mass = (self._hold_on_events if self._substeps else self._hold)(mass, index, integrator)
        self._probabilities[:] = np.arange(3) == MARKET
        self._bought += mdp.follow(mass, self._probabilities)[2]
        return self._totals()

    def _ask(self, where: np.ndarray, time_left: float) -> Indices:
        states = np.flatnonzero(where)
        self._probabilities[states] = self._policy.exact_probabilities(self._mdp.space.observe(states, time_left))
        return states

    def _play(self, visits: Values, index: int, substep: int | None, time_left: float, states: Indices) -> Values:
        if self._watch:
            self._watch(Decisions(index, substep, time_left, states, visits[states], self._probabilities[states]))
        held, cancelled_alone, bought = self._mdp.follow(visits, self._probabilities)
        self._cancelled_alone += cancelled_alone
        self._bought += bought
        return held

    def _hold(self, mass: Values, index: int, integrator: Integrator) -> Values:
        mdp = self._mdp
        seconds = integrator.integral(mdp.forward, mass, mdp.duration(index))
        self._seconds += seconds
        return mdp.forward(_ONCE_MORE, seconds, seconds, mass, mdp.new())

    def _arrivals(self, mass: Values) -> Values:
        return self._mdp.forward(GENERATOR, mass, self._zeros, self._zeros, self._mdp.new())

    def _jump_and_decide(
        self, weights: ProductWeights, reached: Values, held: Values, added: Values, out: Values
    ) -> Values:
        decided = self._mdp.follow(self._arrivals(reached), self._probabilities)[0]
        return np.add(
            weights.stay * held + weights.flow * (decided - self._mdp.leaving * held), weights.add * added, out=out
        )

    def _hold_on_events(self, mass: Values, index: int, integrator: Integrator) -> Values:
        mdp = self._mdp
        step = mdp.duration(index) / self._substeps
        for substep in range(self._substeps):
            time_left = mdp.task.horizon - index * mdp.task.interval - (substep + 0.5) * step
            states = self._ask(self._is_live, time_left)
            seconds = integrator.integral(self._jump_and_decide, mass, step)
            self._seconds += seconds
            mass = mass - mdp.leaving * seconds + self._play(self._arrivals(seconds), index, substep, time_left, states)
        return mass

    def _totals(self) -> Totals:
        mdp, actions, bought = self._mdp, self._mdp.actions, self._bought
        execution_time = mdp.live(self._seconds).sum()
        value = np.vdot(bought, actions.choices.payoffs) - mdp.waiting_rate * execution_time
        shortfall = np.vdot(bought.sum(axis=0), actions.shortfall)
        for chance, count in (mdp.chance, mdp.draws_made(self._seconds)), (actions.cancel_alone, self._cancelled_alone):
            value += np.vdot(count, chance.payment)
            shortfall += count.sum(axis=0) @ chance.shortfall
        market_share = bought.sum(axis=(0, 2)) @ actions.market_lots / mdp.task.quantity
        return Totals(float(value), float(shortfall), float(execution_time), float(np.clip(1 - market_share, 0, 1)))
