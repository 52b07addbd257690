"""Backward induction.

`hold(t, state)` is the value of keeping the state as it is from t until the next decision, and `best(t, state)` the
value at a decision: the largest over the three actions of what the action pays, plus `hold` where it leads. A market
order ends the episode unless it is one clip of several. At the deadline `best` is the payoff of buying all that is
left. With s the time left, between grid times

    d hold / ds = jumps @ reached - leaving * hold + payment,

where `reached` is `hold` under fixed decisions, which is linear and solved exactly, and `best` under event decisions.

Under a latency the state is first held until the action lands, so each action's value passes through that ODE as well.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from exact.operators.kernels import choose_among
from exact.operators.mdp import MDP
from exact.operators.space import Values
from exact.operators.uniformisation import Integrator
from lobenv.model.rules import CANCEL, LIMIT, MARKET
from lobenv.support.errors import InputError
from lobenv.support.progress import Progress

SCHEMES = ("exact", "chain", "finite_difference")
ANY_TIME = "any_time"


class Node(NamedTuple):
    """The induction at one time. The next node may overwrite its arrays, except `hold` under event decisions.

    Fixed decisions have a node at each grid time. Event decisions have `substeps + 1` in each interval, ends included.
    Under a latency `hold` is `[action, state]`: the value of holding until that action lands.
    """

    number: int
    hold: Values
    best: Values
    policy: NDArray[np.uint8]


def induct(mdp: MDP, scheme: str, substeps: int, show_progress: bool = False) -> Iterator[Node]:
    """Every node, from the last to the first. `substeps` is 0 under fixed decisions."""
    with Progress("Solving", mdp.task.horizon, show_progress) as progress:
        if substeps:
            yield from _decide_on_events(mdp, substeps, scheme == ANY_TIME, progress)
        elif mdp.task.latency:
            yield from _decide_early(mdp, progress)
        else:
            yield from _decide_on_grid(mdp, scheme, progress)


def _decide_on_grid(mdp: MDP, scheme: str, progress: Progress) -> Iterator[Node]:
    if scheme == "finite_difference":
        _check_finite_difference(mdp)
    integrator = Integrator(mdp.space.size, mdp.orders.top_rate, progress.advance)
    best, hold, policy = mdp.deadline_values(), mdp.new(), np.empty(mdp.space.size, np.uint8)
    for index in reversed(range(mdp.task.grid_size)):
        duration = mdp.duration(index)
        slope = mdp.slope(best, best, hold, waiting=scheme == "exact")
        if scheme == "finite_difference":
            np.add(best, duration * slope, out=hold)
            progress.advance(duration)
        else:
            np.add(best, integrator.integral(mdp.backward, slope, duration), out=hold)
        if scheme != "exact":  # the paper charges the whole step, however early in it the last lot fills
            mdp.live(hold)[...] -= mdp.cost_rate * duration
        yield Node(index, hold, mdp.decide(hold, best, policy), policy)


def _decide_early(mdp: MDP, progress: Progress) -> Iterator[Node]:
    integrator, latency = Integrator(mdp.space.size, mdp.orders.top_rate), mdp.task.latency

    def held(later: Values, duration: float) -> Values:
        return later + integrator.integral(mdp.backward, mdp.slope(later, later, mdp.new()), duration)

    best, policy, states = mdp.deadline_values(), np.empty(mdp.space.size, np.uint8), np.arange(mdp.space.size)
    values = np.empty((3, mdp.space.size))
    # With no clip a market order ends the episode, so its value is the same at every time.
    final_order = None if mdp.task.is_clipped else held(best, latency)
    for index in reversed(range(mdp.task.grid_size)):
        if mdp.action_lands(index):
            values[:] = mdp.action_values(held(best, max(mdp.duration(index) - latency, 0)), states).T
            market = held(values[MARKET], latency) if final_order is None else final_order
            values[:] = held(values[CANCEL], latency), held(values[LIMIT], latency), market
        else:
            values[:] = held(best, mdp.duration(index))
        choose_among(values[CANCEL], values[LIMIT], values[MARKET], best, policy)
        progress.advance(mdp.duration(index))
        yield Node(index, values, best, policy)


def _check_finite_difference(mdp: MDP) -> None:
    rate = mdp.orders.top_rate
    if rate * max(mdp.duration(0), mdp.duration(mdp.task.grid_size - 1)) > 1 + 1e-9:
        raise InputError(
            f"task.interval = {mdp.task.interval:g} is too long for the finite difference: orders happen at up to "
            f"{rate:.6g} a second, so I + interval * Q has negative entries. Use an interval under {1 / rate:.4g}, "
            "or the scheme 'chain' or 'exact'."
        )


def _decide_on_events(mdp: MDP, substeps: int, any_time: bool, progress: Progress) -> Iterator[Node]:
    """Runge-Kutta between grid times. At any time, actions can follow one another, and wait for no order."""
    policy, spare = np.empty(mdp.space.size, np.uint8), mdp.new()

    def decide(hold: Values) -> Values:
        best = mdp.decide(hold, mdp.new(), policy)
        if any_time:  # three actions in a row are the most that can help: cancel alone, join the new queue, buy
            mdp.decide(mdp.decide(best, spare, policy), best, policy)
        return best

    def slope(hold: Values) -> Values:
        return mdp.slope(decide(hold), hold, mdp.new())

    best = mdp.deadline_values()
    for index in reversed(range(mdp.task.grid_size)):
        hold, step = best, mdp.duration(index) / substeps
        for substep in range(substeps, -1, -1):
            best = decide(hold)
            yield Node(index * (substeps + 1) + substep, hold, best, policy)
            if substep:
                hold = best if any_time else hold
                hold = _runge_kutta(slope, hold, mdp.slope(best, hold, mdp.new()), step)
                progress.advance(step)


def _runge_kutta(slope: Callable[[Values], Values], start: Values, first: Values, step: float) -> Values:
    second = slope(start + step / 2 * first)
    third = slope(start + step / 2 * second)
    fourth = slope(start + step * third)
    return start + step / 6 * (first + 2 * (second + third) + fourth)
