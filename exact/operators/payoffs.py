"""Where the actions and the regenerations lead, and what they pay.

The end of an episode pays for all earlier lots as if limit orders had filled them, so that a fill needs no payment of
its own. A clip that is bought at market before then pays at once the difference to such a fill.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from exact.operators.kernels import ALONE, ENTRY, Choices
from exact.operators.space import Indices, StateSpace, Values
from lobenv.config.utility import apply_utility
from lobenv.model.chain import book_chain
from lobenv.model.observation import limit_earnings
from lobenv.model.outcomes import JOINING, PURCHASING, WITHDRAWING, Books, Outcomes, act, others, regenerations
from lobenv.model.rules import NEITHER, gain_so_far, order_size
from lobenv.model.tables import regeneration_laws
from lobenv.support.compiling import uncompiled


class Chance(NamedTuple):
    """Regeneration draws. One that ends the episode, or that moves the price under a linear f, pays at once."""

    entries: NDArray[Any]  # the outcomes in which lots are left
    payment: Values  # [gain, draw]
    shortfall: Values  # [draw]


class MarketOrders(NamedTuple):
    """Market orders as draws, numbered `market_index * max_queue + opposite - 1`."""

    chance: Chance
    lots: Indices  # [market_index]


class Actions(NamedTuple):
    choices: Choices
    cancel_alone: Chance  # draw `alone_index * max_queue + opposite - 1`
    market: MarketOrders  # of one clip
    deadline: MarketOrders  # of all that is left


def make_entries(draw: Indices, place: Indices, shift: Any, weight: Values) -> NDArray[Any]:
    entries = np.empty(len(draw), ENTRY)
    entries["draw"], entries["place"], entries["shift"], entries["weight"] = draw, place, shift, weight
    return entries


def _final_payoffs(space: StateSpace, outcomes: Outcomes, shortfall: Values, count: int) -> Values:
    """E[f(gain)] as `[gain, source]`, over outcomes that end the episode. `shortfall` leaves out price moves."""
    books = outcomes.books
    long_run_move = book_chain(space.config.market).long_run_move[others(books) - 1, books["opposite"] - 1]
    gain = uncompiled(gain_so_far)(0, outcomes.move + long_run_move, shortfall, space.params)
    distinct, position = np.unique(gain, return_inverse=True)
    payoffs = np.empty((space.shape[0], count))
    for layer in range(space.shape[0]):
        utility = apply_utility(space.config.task, distinct + (layer - space.reach))
        payoffs[layer] = np.bincount(outcomes.source, outcomes.probability * utility[position], count)
    return payoffs


def _entries_and_payment(space: StateSpace, outcomes: Outcomes, count: int, cost: Values) -> tuple[Any, Values]:
    """`cost` is what each outcome costs before price moves."""
    goes_on, params = outcomes.books["left"] > 0, space.params
    ending, going_on = outcomes.take(~goes_on), outcomes.take(goes_on)
    payment = _final_payoffs(space, ending, cost[~goes_on], count)
    gain_change = uncompiled(gain_so_far)(going_on.books["left"], going_on.move, 0, params)
    if params.linear:
        payment += np.bincount(going_on.source, going_on.probability * (gain_change - cost[goes_on]), count)
    shift = gain_change * params.tracks_gain
    return make_entries(going_on.source, space.place_of(going_on.books), shift, going_on.probability), payment


def chance_of(space: StateSpace, outcomes: Outcomes, count: int) -> Chance:
    """Draws in which the agent buys nothing at market."""
    left = outcomes.books["left"]
    cost = np.where(left > 0, 0.0, -limit_earnings(0, space.params))
    shortfall = np.bincount(outcomes.source, outcomes.probability * (outcomes.move * left + cost), count)
    return Chance(*_entries_and_payment(space, outcomes, count, cost), shortfall.astype(float))


def _market_orders(space: StateSpace, books: Books, lots: Indices) -> MarketOrders:
    """Buy these lots from each book of some whole rows: purchase, regenerate, withdraw."""
    params, laws = space.params, regeneration_laws(space.config.market)
    after, emptied, premium = act(books, PURCHASING, params, lots)
    bought, left = regenerations(books, after, emptied, laws, params.footprint), after["left"]
    after, emptied, _ = act(bought.books, WITHDRAWING, params)
    last = regenerations(bought.books, after, emptied, laws, params.footprint)
    source, probability = bought.source[last.source], bought.probability[last.source] * last.probability
    outcomes = Outcomes(source, probability, last.books, bought.move[last.source] + last.move)
    cost = lots * (premium + params.taker_fee) - limit_earnings(books["left"], params)
    cost += np.where(left > 0, limit_earnings(left, params), 0.0)  # which the end of the episode pays back
    shortfall = cost + left * np.bincount(source, probability * outcomes.move, len(books))
    return MarketOrders(
        Chance(*_entries_and_payment(space, outcomes, len(books), cost[source]), shortfall), lots[:: space.max_queue]
    )


def actions_of(space: StateSpace) -> Actions:
    """A finished row has a market order too: of no lots, which pays f(gain)."""
    rows, params, cap = space.rows, space.params, space.max_queue
    withdrawn, emptied, _ = act(rows, WITHDRAWING, params)
    is_alone = emptied != NEITHER
    alone = space.every_opposite(np.flatnonzero(is_alone))
    after, emptied, _ = act(alone, WITHDRAWING, params)
    cancelled = regenerations(alone, after, emptied, regeneration_laws(space.config.market), params.footprint)

    # A market order does not care where in the queue the agent rests.
    kinds = (rows["left"] * (params.quantity + 1) + rows["resting"]) * (cap + 1) + others(rows)
    _, typical, market_index = np.unique(kinds, return_index=True, return_inverse=True)
    books = space.every_opposite(typical)
    deadline = _market_orders(space, books, books["left"])
    market = _market_orders(space, books, uncompiled(order_size)(books["left"], params)) if params.clip else deadline
    choices = Choices(
        cancel_row=np.where(is_alone, ALONE, space.row_of(withdrawn)),
        limit_row=space.row_of(act(rows, JOINING, params)[0]),
        alone_index=np.cumsum(is_alone) - 1,
        market_index=market_index,
    )
    return Actions(choices, chance_of(space, cancelled, len(alone)), market, deadline)
