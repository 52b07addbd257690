"""A batch of episodes: the Python side of the simulator, shared by the single env and the vector envs."""

import reprlib
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lobenv.config.loading import load_config
from lobenv.config.schema import Config, Market
from lobenv.config.utility import apply_utility
from lobenv.model.chain import book_chain, first_books
from lobenv.model.observation import observation_size, size_codes
from lobenv.model.rules import LIMIT, Book, has_room, seen_size
from lobenv.model.tables import order_flow, parameters_of, regeneration_laws
from lobenv.simulator.episode import EPISODE, FILL, REPORT, START, MarketArrays, Results
from lobenv.simulator.order_loop import new_workspaces, pack_orders
from lobenv.simulator.step import CHUNK, begin_episodes, step_episodes
from lobenv.simulator.streams import alias_table, seed_streams
from lobenv.support.compiling import bind, kernel, uncompiled
from lobenv.support.errors import InputError
from lobenv.support.shared_jobs import JobSharer
from lobenv.support.threads import thread_count

MAX_ENVS = 10_000_000
_ENVS_PER_THREAD = 1024  # with fewer, a thread costs more than it saves
ACTION_HELP = "Use 0 (cancel), 1 (limit) or 2 (market)."


@lru_cache(maxsize=8)
def market_arrays(market: Market) -> MarketArrays:
    orders, rates = order_flow(market)
    cap = market.max_queue
    # The rules would turn these limit orders away; not drawing them saves time.
    queue_reached = np.indices((cap, cap))[orders["side"]] + 1
    fits = uncompiled(has_room)(queue_reached, orders["size"][:, None, None], cap)
    rates[(orders["kind"] == LIMIT)[:, None, None] & ~fits] = 0
    weights = np.ascontiguousarray(rates.reshape(len(orders), cap * cap).T)
    next_order = alias_table(weights, pack_orders(orders)) if len(orders) else np.zeros((cap * cap, 1), np.int64)
    with np.errstate(divide="ignore", over="ignore"):
        mean_wait = 1 / weights.sum(axis=1)
    long_run_move = book_chain(market).long_run_move.flatten()
    return MarketArrays(mean_wait, next_order.ravel(), regeneration_laws(market), long_run_move, size_codes(cap))


def _start_table(config: Config) -> NDArray[Any]:
    books, probability = first_books(config)
    starts = np.empty(len(books), START)
    for name in Book._fields:
        starts[name] = books[name]
    starts["cumulative"] = np.cumsum(probability)
    return starts


@kernel
def _first_bad_action(actions: NDArray[np.int64]) -> int:
    """Its index, or -1. Unsigned, a negative action is a large one."""
    largest = np.uint64(0)
    for index in range(len(actions)):
        largest = max(largest, np.uint64(actions[index]))
    if largest > 2:
        for index in range(len(actions)):
            if np.uint64(actions[index]) > 2:
                return index
    return -1


def checked_seed(seed: Any) -> int | None:
    if seed is not None and (not isinstance(seed, int | np.integer) or seed < 0):
        raise InputError(f"seed = {reprlib.repr(seed)}. Use a whole number, 0 or more, or None.")
    return None if seed is None else int(seed)


class Batch:
    """Episodes that step together. A copy or a pickle goes on exactly as the original would."""

    def __init__(self, config: Config, size: int) -> None:
        if not isinstance(size, int | np.integer) or not 1 <= size <= MAX_ENVS:
            raise InputError(f"The number of envs is {size!r}. Use a whole number from 1 to {MAX_ENVS:,}.")
        self.config, self.size = config, int(size)
        self.episodes = np.zeros(size, EPISODE)
        self.started = False
        seed_streams(self.episodes, None)
        self._prepare()

    def _prepare(self) -> None:
        self.params, self.arrays = parameters_of(self.config), market_arrays(self.config.market)
        self.starts = _start_table(self.config)
        self._observation_shape = (self.size, observation_size(self.config))
        self._no_fills = np.empty((self.size, 0), FILL)
        threads = max(1, min(thread_count(), self.size // _ENVS_PER_THREAD))
        self._workspaces = new_workspaces(threads)
        self.everyone = np.ones(self.size, bool)
        actions, results = np.zeros(self.size, np.int64), self.new_results()
        shared = (self.starts, self.params, self.arrays)
        chunks = -(-self.size // CHUNK)
        self._sharer = JobSharer(
            step_episodes, threads, chunks, self.episodes, actions, *shared, results, self._workspaces
        )
        self._begin_kernel = bind(begin_episodes, self.episodes, self.everyone, *shared, results.observations)

    def __getstate__(self) -> dict[str, Any]:
        return {"config": self.config, "size": self.size, "episodes": self.episodes, "started": self.started}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, episodes=state["episodes"].copy())
        self._prepare()

    def new_results(self) -> Results:
        return Results(
            np.empty(self._observation_shape, np.float32),
            np.empty(self.size),
            np.empty(self.size, bool),
            np.empty(self.size, REPORT),
            self._no_fills,
        )

    def seed(self, seed: Any, chosen: ArrayLike | None = None) -> None:
        """One seed for the chosen envs, or a list with one for each env, which then plays as a single env would."""
        mask, seeded = self._checked_mask(chosen), self.episodes.copy()
        if not isinstance(seed, list | tuple | np.ndarray):
            seed_streams(seeded, checked_seed(seed))
        elif len(seed) != self.size:
            raise InputError(f"seed has {len(seed)} entries for {self.size} envs. Give one number, or one for each.")
        else:
            for index, own_seed in enumerate(seed):
                if own_seed is not None:
                    seed_streams(seeded[index : index + 1], checked_seed(own_seed))
        self.episodes[mask] = seeded[mask]

    def _checked_mask(self, chosen: ArrayLike | None) -> NDArray[np.bool_]:
        if chosen is None:
            return self.everyone
        mask = np.array(chosen)
        if mask.shape != (self.size,) or mask.dtype != bool:
            raise InputError(f"reset_mask is {mask.dtype} of shape {mask.shape}. Give {self.size} booleans.")
        if not self.started and not mask.all():
            raise InputError("reset_mask leaves out envs that never began. Call reset() without it first.")
        return mask

    def begin(self, chosen: ArrayLike | None = None, options: Mapping[str, Any] | None = None) -> NDArray[np.float32]:
        """Begin the chosen episodes again (by default all), and observe every one. `options` may hold a `start`."""
        starts = self.starts
        if options:
            if set(options) != {"start"}:
                raise InputError(f"options has the keys {list(options)}. The only option is 'start'.")
            starts = _start_table(load_config(self.config, start=options["start"]))
        observations = np.empty(self._observation_shape, np.float32)
        self._begin_kernel(self.episodes, self._checked_mask(chosen), starts, self.params, self.arrays, observations)
        self.started = True
        return observations

    def restore(self, episodes: NDArray[Any]) -> NDArray[np.float32]:
        """Go on from stored episodes, and observe them. They are checked first, as compiled code indexes with them."""
        cap, params = self.params.max_queue, self.params
        ahead, resting, behind, opposite, left = (episodes[name] for name in Book._fields)
        is_valid = (
            (np.minimum(ahead, behind) >= 0)
            & (ahead <= cap - behind)
            & (uncompiled(seen_size)(episodes.view(np.recarray), params.footprint) > 0)
            & ((opposite >= 1) & (opposite <= cap))
            & ((left >= 1) & (left <= params.quantity) & ((resting == 0) | (resting == left)))
            & ((episodes["grid_index"] >= 0) & (episodes["grid_index"] < params.grid_size))
            & ((episodes["time"] >= 0) & (episodes["time"] <= params.horizon))
        )
        if episodes.dtype != EPISODE or episodes.shape != (self.size,) or not is_valid.all():
            raise ValueError("its episodes do not fit its config")
        self.episodes[:], self.started = episodes, True
        return self.begin(~self.everyone)

    def step(self, actions: ArrayLike) -> Results:
        """Step every episode into fresh arrays. One that has ended begins again instead."""
        return self.step_into(self._checked_actions(actions), self.new_results())

    def step_into(self, checked_actions: NDArray[np.int64], results: Results) -> Results:
        self._sharer.run(
            self.episodes, checked_actions, self.starts, self.params, self.arrays, results, self._workspaces
        )
        if not self.params.linear and (ended := results.terminated).any():
            results.rewards[ended] += apply_utility(self.config.task, results.reports["gain"][ended])
        return results

    def _checked_actions(self, actions: ArrayLike) -> NDArray[np.int64]:
        given = np.asarray(actions)
        if given.shape != (self.size,) or given.dtype.kind not in "iu":
            raise InputError(
                f"actions is {given.dtype} of shape {given.shape}. Give {self.size} whole numbers, one for each env."
            )
        checked = np.ascontiguousarray(given, np.int64)
        if (index := _first_bad_action(checked)) >= 0:
            raise InputError(f"actions[{index}] = {given[index]} is out of range. {ACTION_HELP}")
        return checked
