"""The MDP as SciPy sparse matrices, for those who bring their own solver."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from exact.operators.kernels import ALONE
from exact.operators.mdp import MDP
from exact.operators.memory import check_memory
from exact.operators.payoffs import Chance, make_entries
from exact.operators.space import StateSpace, Values
from exact.optimum import solve
from lobenv.config.loading import ConfigLike, load_config
from lobenv.config.schema import Config
from lobenv.model.observation import State, limit_earnings
from lobenv.model.outcomes import others

_BYTES_PER_ENTRY = 60  # at the peak, while a matrix is put together


@dataclass(frozen=True, repr=False)
class SparseMDP:
    """A config's MDP in continuous time, with n states. The last is the end, which is never left and pays nothing.

    At a decision the chosen action pays `action_rewards` and moves the state by `action_transitions`. Until the next
    decision the state jumps at the rates of `generator`, and pays `reward_rate` each second. At the deadline a
    market order for all that is left pays `deadline_rewards`. Under the identity utility the rewards are the marked
    ones.

    The matrices do not depend on `latency` or `decisions`, which only say when the agent acts.

    Attributes:
        config: What was exported.
        states: A `lobenv.State` with an array of n entries in each field. `time_left` is None, and the end is all 0.
        start: `(n,)`, the probability that an episode starts in each state.
        durations: The seconds from each grid time to the next, or to the deadline.
        generator: `(n, n)`, the rate from the row's state to the column's. Each row sums to 0.
        reward_rate: `(n,)`, the expected reward a second between decisions.
        action_transitions: For each action `(n, n)`, the probability of each state right after it.
        action_rewards: `(3, n)`, each action's expected reward.
        deadline_rewards: `(n,)`, the expected reward at the deadline. With no clip it is `action_rewards[2]`.
    """

    config: Config
    states: State
    start: Values
    durations: Values
    generator: Any
    reward_rate: Values
    action_transitions: tuple[Any, Any, Any]
    action_rewards: Values
    deadline_rewards: Values = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.deadline_rewards is None:
            object.__setattr__(self, "deadline_rewards", self.action_rewards[2])

    def __repr__(self) -> str:
        return f"<SparseMDP: {len(self.start):,} states, {self.generator.nnz:,} rates>"


def export(config: ConfigLike = "default", *, tolerance: float | None = None, **overrides: Any) -> SparseMDP:
    """Give the env's MDP as SciPy sparse matrices in CSR form.

    Args:
        config: A preset's name, a path, a dict or a `Config`.
        tolerance: Where the gain so far is part of the state, the config is solved once to find how many levels of
            gain keep the optimum within this tolerance.
        **overrides: Keys of the config to change.

    Returns:
        The states, the matrices and the rewards.

    Examples:
        >>> mdp = export("paper")
        >>> mdp.generator.shape
        (2705, 2705)
        >>> print(f"{mdp.start @ mdp.action_rewards[2]:.4f}")  # the value of a market order at once
        -0.3351
    """
    config = load_config(config, **overrides)
    space = solve(config, tolerance=tolerance).space if config.task.tracks_gain else StateSpace(config, 0)
    check_memory(space, 8)
    mdp, everything = MDP(space), np.arange(space.size)
    outcomes = np.bincount(mdp.chance.entries["draw"], minlength=mdp.chance.payment.shape[1])
    entries = len(mdp.orders.backward.links) / space.row_count + outcomes[mdp.triggers["draw"]].sum() / space.layer_size
    entries += len(mdp.actions.market.chance.entries) / mdp.actions.market.chance.payment.shape[1]
    check_memory(space, int(_BYTES_PER_ENTRY * (entries + 5)), with_operators=False)

    books, gain = space.describe(everything)
    is_live = (books["left"] > 0) & ((others(books) > 0) | config.task.footprint)
    live, end = np.flatnonzero(is_live), int(is_live.sum())
    merged = _matrix(1.0, everything, np.where(is_live, np.cumsum(is_live) - 1, end), (space.size, end + 1))
    # The solver pays what limit fills have earned at the end, and a finished state its payoff at the next decision.
    owed = np.where(
        books["left"] > 0, limit_earnings(books["left"], space.params) * space.params.linear, mdp.deadline_values()
    )

    def with_end(matrix: Any, stays: float) -> Any:
        return sparse.vstack([matrix[live] @ merged, _matrix(stays, [0], [end], (1, end + 1))], format="csr")

    def on_states(values: NDArray[Any]) -> NDArray[Any]:
        return np.append(values[live], 0)

    generator, start = _generator(mdp), np.zeros(space.size)
    start[mdp.start_states] = mdp.start_probability
    cancel, limit, market = _moves(mdp)
    columns = (
        *(books[name] for name in ("ahead", "resting", "behind")),
        others(books),
        books["opposite"],
        books["left"],
    )
    return SparseMDP(
        config,
        State(*map(on_states, columns), time_left=None, gain=on_states(gain) if config.task.tracks_gain else None),  # type: ignore[misc]
        on_states(start),
        np.array([mdp.duration(index) for index in range(config.task.grid_size)]),
        with_end(generator, 0.0),
        on_states(mdp.slope(owed, owed, mdp.new())),
        (with_end(cancel, 1.0), with_end(limit, 1.0), with_end(market, 1.0)),
        np.array([on_states(values - owed) for values in mdp.action_values(owed, everything).T]),
        on_states(mdp.deadline_values() - owed),
    )


def _matrix(values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
    values, rows, columns = np.broadcast_arrays(values, rows, columns)
    kept, index = values != 0, np.int32 if max(shape) < 2**31 else np.int64
    return sparse.csr_array((values[kept], (rows[kept].astype(index), columns[kept].astype(index))), shape)


def _from_draws(space: StateSpace, entries: NDArray[Any], count: int) -> Any:
    """The matrix that `kernels.gather` applies."""
    layers = np.arange(space.shape[0])[:, None]
    states = np.clip(layers + entries["shift"], 0, len(layers) - 1) * space.layer_size + entries["place"]
    return _matrix(entries["weight"], layers * count + entries["draw"], states, (len(layers) * count, space.size))


def _outcomes(space: StateSpace, chance: Chance) -> Any:
    """From draws to states. A draw that sends nothing on has ended the episode, and state 0 is a finished one."""
    count = chance.payment.shape[1]
    going_on = _from_draws(space, chance.entries, count)
    ending = np.bincount(chance.entries["draw"], chance.entries["weight"], count) < 0.5
    return going_on + _matrix(1.0 * np.tile(ending, space.shape[0]), np.arange(going_on.shape[0]), 0, going_on.shape)


def _in_each_layer(space: StateSpace, values: Any, rows: Any, columns: Any) -> Any:
    first = space.layer_size * np.arange(space.shape[0])[:, None, None]
    return _matrix(values, first + rows, first + columns, (space.size, space.size))


def _generator(mdp: MDP) -> Any:
    space, stencil, count = mdp.space, mdp.orders.backward, mdp.chance.payment.shape[1]
    along, links = np.arange(space.max_queue), stencil.links[:, None]
    origins = np.repeat(np.arange(space.row_count), np.diff(stencil.start))[:, None] * space.max_queue
    jumps = _in_each_layer(space, stencil.rates[links["rates"] + along], origins + along, links["values"] + along)
    regenerations = _from_draws(space, mdp.triggers, count).T @ _outcomes(space, mdp.chance)
    return (jumps + regenerations - sparse.diags_array(mdp.leaving)).tocsr()


def _moves(mdp: MDP) -> tuple[Any, Any, Any]:
    """Where a cancel, a limit order and a market order lead."""
    space, actions, choices = mdp.space, mdp.actions, mdp.actions.choices
    along, is_alone = np.arange(space.max_queue), choices.cancel_row == ALONE
    places = np.arange(space.layer_size).reshape(-1, space.max_queue)
    cancel, limit = (
        _in_each_layer(space, 1.0 * (rows != ALONE)[:, None], places, rows[:, None] * space.max_queue + along)
        for rows in (choices.cancel_row, choices.limit_row)
    )

    def through(chance: Chance, rows: Any, index_of_row: Any) -> Any:
        draws = (index_of_row[rows, None] * space.max_queue + along).ravel()
        triggers = make_entries(draws, places[rows].ravel(), 0, np.ones(len(draws)))
        return _from_draws(space, triggers, chance.payment.shape[1]).T @ _outcomes(space, chance)

    cancel += through(actions.cancel_alone, np.flatnonzero(is_alone), choices.alone_index)
    market = through(actions.market.chance, np.arange(space.row_count), choices.market_index)
    return cancel.tocsr(), limit, market.tocsr()
