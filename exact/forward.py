"""Carrying the distribution of the state forward under a policy, which gives every expectation in one pass."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from exact.operators.kernels import GENERATOR, ProductWeights
from exact.operators.mdp import MDP
from exact.operators.payoffs import MarketOrders
from exact.operators.space import Indices, Values
from exact.operators.uniformisation import Integrator
from lobenv.model.rules import CANCEL, MARKET
from lobenv.policies.view import PolicyView
from lobenv.support.progress import Progress

WORKING_BYTES = 36 * 8  # a state, its observation included
_ORDERS_AT_A_TIME = 2000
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
        # A baseline is not asked, unless each decision is to be watched. If it has one action, playing that again
        # changes nothing unless it sends another clip. So many intervals pass as one, in far fewer terms of the series.
        self._fixed, self._stride = None if watch else getattr(policy.policy, "fixed_probabilities", None), 1
        if self._fixed is not None:
            self._probabilities[self._is_live] = self._fixed
            if self._fixed[CANCEL] == 1 or (self._fixed.max() == 1 and not mdp.task.is_clipped):
                self._substeps = 0
                self._stride = math.ceil(_ORDERS_AT_A_TIME / max(mdp.orders.top_rate * mdp.task.interval, 1))
        self._zeros, self._seconds = np.zeros(space.size), np.zeros(space.size)
        self._cancelled_alone = np.zeros_like(mdp.actions.cancel_alone.payment)
        self._bought = np.zeros_like(mdp.actions.market.chance.payment)
        #: Once it has run, the probability of each state just before the deadline's market order.
        self.at_deadline = self._zeros

    def run(self, show_progress: bool = False) -> Totals:
        mdp, task = self._mdp, self._mdp.task
        mass = np.zeros(mdp.space.size)
        mass[mdp.start_states] = mdp.start_probability
        with Progress("Evaluating", task.horizon, show_progress) as progress:
            integrator = Integrator(mdp.space.size, mdp.orders.top_rate)
            for index in range(0, task.grid_size, self._stride):
                time_left = task.horizon - index * task.interval
                if self._fixed is None:
                    self._tell(mass, index, None, time_left, self._ask(self._is_live & (mass > 0), time_left))
                duration = sum(map(mdp.duration, range(index, min(index + self._stride, task.grid_size))))
                if not task.latency:
                    mass = self._play(mass, self._probabilities)
                elif mdp.action_lands(index):
                    mass, duration = self._play_late(mass, integrator), max(duration - task.latency, 0)
                if not mass.any():
                    break
                if self._substeps:
                    mass = self._hold_on_events(mass, index, integrator)
                else:
                    mass = self._hold(mass, duration, integrator)
                progress.advance(duration)
        self.at_deadline = mass
        return self._totals()

    def _ask(self, where: np.ndarray, time_left: float) -> Indices:
        states = np.flatnonzero(where)
        if self._fixed is None:
            self._probabilities[states] = self._policy.exact_probabilities(self._mdp.space.observe(states, time_left))
        return states

    def _tell(self, visits: Values, index: int, substep: int | None, time_left: float, states: Indices) -> None:
        if self._watch:
            self._watch(Decisions(index, substep, time_left, states, visits[states], self._probabilities[states]))

    def _play(self, visits: Values, probabilities: Values) -> Values:
        held, cancelled_alone, bought = self._mdp.follow(visits, probabilities)
        self._cancelled_alone += cancelled_alone
        self._bought += bought
        return held

    def _play_late(self, visits: Values, integrator: Integrator) -> Values:
        """Hold the mass that chose each action apart until that action lands."""
        by_action = visits[:, None] * self._probabilities
        for chosen in by_action.T:
            if chosen.any():
                chosen[:] = self._hold(chosen.copy(), self._mdp.task.latency, integrator)
        return self._play(np.ones_like(visits), by_action)

    def _hold(self, mass: Values, duration: float, integrator: Integrator) -> Values:
        mdp = self._mdp
        seconds = integrator.integral(mdp.forward, mass, duration, weight=mdp.live(mass).sum())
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
            arrivals = self._arrivals(seconds)
            self._tell(arrivals, index, substep, time_left, states)
            mass = mass - mdp.leaving * seconds + self._play(arrivals, self._probabilities)
        return mass

    def _purchases(self) -> list[tuple[MarketOrders, Values]]:
        """Each kind of market order, and the expected count of its draws."""
        actions = self._mdp.actions
        self._probabilities[:] = np.arange(3) == MARKET
        forced = self._mdp.follow(self.at_deadline, self._probabilities)[2]
        if actions.market is actions.deadline:
            return [(actions.market, self._bought + forced)]
        return [(actions.market, self._bought), (actions.deadline, forced)]

    def _totals(self) -> Totals:
        mdp, purchases, seconds = self._mdp, self._purchases(), self._mdp.live(self._seconds)
        execution_time = seconds.sum()
        value = -(np.sum(mdp.cost_rate * seconds) if mdp.task.inventory_cost else mdp.cost_rate * execution_time)
        shortfall = 0.0
        for chance, count in (
            *((orders.chance, count) for orders, count in purchases),
            (mdp.chance, mdp.draws_made(self._seconds)),
            (mdp.actions.cancel_alone, self._cancelled_alone),
        ):
            value += np.vdot(count, chance.payment)
            shortfall += count.sum(axis=0) @ chance.shortfall
        market_lots = sum(mdp.by_row(count).sum(axis=(0, 2)) @ orders.lots for orders, count in purchases)
        limit_share = np.clip(1 - market_lots / mdp.task.quantity, 0, 1)
        return Totals(float(value), float(shortfall), float(execution_time), float(limit_share))
