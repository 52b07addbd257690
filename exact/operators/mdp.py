"""The MDP as a few linear operators on flat arrays over the states.

Between decisions the state is a Markov jump process with generator `A = jumps - leaving`. `jumps` is a stencil for
the orders that empty no queue, plus `triggers @ draws` for those that do. `payment` is the rate at which the agent
is paid meanwhile, the waiting and inventory costs included.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from exact.operators import kernels
from exact.operators.kernels import GENERATOR, ProductWeights
from exact.operators.payoffs import Chance, actions_of, chance_of, make_entries
from exact.operators.space import Indices, StateSpace, Values
from exact.operators.stencil import OrderStencils
from lobenv.config.crowding import warn_of_crowding
from lobenv.model import rules
from lobenv.model.chain import first_books
from lobenv.model.outcomes import shared_draws
from lobenv.model.tables import regeneration_laws
from lobenv.support.compiling import aligned_empty, bind, uncompiled
from lobenv.support.threads import run_in_parts, thread_count

_STATES_PER_THREAD = 50_000  # with fewer, waking a thread costs more than it saves


class MDP:
    def __init__(self, space: StateSpace) -> None:
        warn_of_crowding(space.config)
        self.space, self.task = space, space.config.task
        self.orders = OrderStencils(space)
        self.actions = actions_of(space)
        before, after, side, rate = self.orders.emptyings
        draws = shared_draws(before, after, side, regeneration_laws(space.config.market), self.task.footprint)
        self.chance = chance_of(space, draws.outcomes, draws.size)
        places = space.place_of(before)[draws.source]
        self.triggers = make_entries(draws.draw, places, 0, rate[draws.source] * draws.share)
        #: What a second costs in the `live` states: one number, or with an inventory cost one for each row.
        self.cost_rate = uncompiled(rules.waiting_cost)(1.0, space.params)
        if self.task.inventory_cost:
            left = space.rows["left"][space.live_rows, None]
            self.cost_rate += uncompiled(rules.inventory_cost)(left, 1.0, space.params)
        books, self.start_probability = first_books(space.config)
        self.start_states = space.reach * space.layer_size + space.place_of(books)
        self._threads = min(thread_count(), space.size // _STATES_PER_THREAD)
        by_draw, example = np.empty_like(self.chance.payment), np.empty(0)
        self._apply_stencil = bind(kernels.apply_stencil, 0, 0, self.orders.backward, GENERATOR, *[example] * 4)
        self._add_regenerations = bind(
            kernels.add_regenerations, self.triggers, self.triggers, 1.0, example, by_draw, example
        )

    def new(self) -> Values:
        return aligned_empty(self.space.size)

    def shaped(self, states: NDArray[Any]) -> NDArray[Any]:
        return states.reshape(self.space.shape + states.shape[1:])

    def live(self, states: Values) -> Values:
        """A view of the states in which lots are left."""
        return self.shaped(states)[:, self.space.live_rows]

    def _over_rows(self, kernel: Any, *arguments: Any) -> None:
        run_in_parts(kernel, self.space.shape[0] * self.space.row_count, self._threads, *arguments)

    @staticmethod
    def _gather(entries: Any, states: Values, like: Values) -> Values:
        draws = np.empty_like(like)
        kernels.gather(entries, states, draws)
        return draws

    def backward(self, weights: ProductWeights, reached: Values, held: Values, added: Values, out: Values) -> Values:
        """`out = stay * held + flow * (jumps @ reached - leaving * held) + add * added`, on values."""
        self._over_rows(self._apply_stencil, self.orders.backward, weights, reached, held, added, out)
        draws = np.empty_like(self.chance.payment)
        self._add_regenerations(self.chance.entries, self.triggers, weights.flow, reached, draws, out)
        return out

    def forward(self, weights: ProductWeights, reached: Values, held: Values, added: Values, out: Values) -> Values:
        """As `backward` with `jumps` transposed, on probabilities."""
        self._over_rows(self._apply_stencil, self.orders.forward, weights, reached, held, added, out)
        draws = np.empty_like(self.chance.payment)
        self._add_regenerations(self.triggers, self.chance.entries, weights.flow, reached, draws, out)
        return out

    def slope(self, reached: Values, held: Values, out: Values, waiting: bool = True) -> Values:
        """How the value of holding grows with the time left, if the state after an order is worth `reached`."""
        self.backward(GENERATOR, reached, held, held, out)
        kernels.scatter(self.triggers, self.chance.payment, 1.0, out)
        if waiting:
            self.live(out)[...] -= self.cost_rate
        return out

    def draws_made(self, seconds: Values) -> Values:
        """The expected count of each draw, `[gain, draw]`, given the expected time in each state."""
        return self._gather(self.triggers, seconds, self.chance.payment)

    @cached_property
    def leaving(self) -> Values:
        """The rate at which orders happen in each state."""
        zeros, ones = np.zeros(self.space.size), np.ones(self.space.size)
        return -self.backward(GENERATOR, zeros, ones, zeros, self.new())

    def by_row(self, draws: Values) -> Values:
        """The draws after an action as `[gain, row, opposite - 1]`."""
        return draws.reshape(len(draws), -1, self.space.max_queue)

    def _worth(self, chance: Chance, hold: Values) -> Values:
        if not len(chance.entries):
            return self.by_row(chance.payment)
        return self.by_row(self._gather(chance.entries, hold, chance.payment) + chance.payment)

    def _after_actions(self, hold: Values) -> tuple[Values, Values, Values]:
        """The values of all that an action can lead to: a state, a cancel when alone, and a market order."""
        actions = self.actions
        return self.shaped(hold), self._worth(actions.cancel_alone, hold), self._worth(actions.market.chance, hold)

    def decide(self, hold: Values, best: Values, policy: NDArray[np.uint8]) -> Values:
        """Write each state's best action and its value, given the value of holding each state from now on."""
        outputs = self.shaped(best), self.shaped(policy)
        self._over_rows(kernels.choose_best, self.actions.choices, *self._after_actions(hold), *outputs)
        return best

    def action_values(self, hold: Values, states: Indices) -> Values:
        """The value of each action, `[state, action]`. Under a latency a node's `hold` is that already, transposed."""
        if hold.ndim == 2:
            return hold[:, states].T
        values = np.empty((len(states), 3))
        kernels.read_action_values(self.actions.choices, *self._after_actions(hold), states, values)
        return values

    def follow(self, mass: Values, probabilities: Values) -> tuple[Values, Values, Values]:
        """Play a policy on a distribution. Gives what goes on, what cancelled alone, and what was bought at market."""
        cancel, market = self.actions.cancel_alone, self.actions.market.chance
        held, alone, bought = np.zeros(self.space.size), np.zeros_like(cancel.payment), np.zeros_like(market.payment)
        targets = self.shaped(held), self.by_row(alone), self.by_row(bought)
        kernels.follow_policy(self.actions.choices, self.shaped(mass), self.shaped(probabilities), *targets)
        kernels.scatter(cancel.entries, alone, 1.0, held)
        kernels.scatter(market.entries, bought, 1.0, held)
        return held, alone, bought

    def deadline_values(self) -> Values:
        payoffs = self.by_row(self.actions.deadline.chance.payment)
        return payoffs.take(self.actions.choices.market_index, axis=1).ravel()

    def start_value(self, values: Values) -> float:
        return float(self.start_probability @ values[self.start_states])

    def duration(self, grid_index: int) -> float:
        """The length of the interval that starts at a grid time."""
        task = self.task
        return task.interval if grid_index + 1 < task.grid_size else task.horizon - grid_index * task.interval

    def action_lands(self, grid_index: int) -> bool:
        return uncompiled(rules.action_lands)(grid_index, self.space.params)
