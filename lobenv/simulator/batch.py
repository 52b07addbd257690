"""A batch of simulated episodes: the Python side of the simulator."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lobenv.config.crowding import warn_of_crowding
from lobenv.config.loading import load_config
from lobenv.config.schema import Config, Market
from lobenv.model.chain import book_chain, first_books
from lobenv.model.observation import observation_size, size_codes
from lobenv.model.rules import LIMIT, USUAL_RULES, Book, has_room, seen_size
from lobenv.model.tables import order_flow, regeneration_laws
from lobenv.simulator.base import EpisodeBatch
from lobenv.simulator.episode import EPISODE, START, MarketArrays, Results, fill_type, report_type
from lobenv.simulator.order_loop import new_workspaces, pack_orders
from lobenv.simulator.step import CHUNK, begin_episodes, step_kernel
from lobenv.simulator.streams import alias_table
from lobenv.support.compiling import bind, uncompiled
from lobenv.support.shared_jobs import JobSharer
from lobenv.support.threads import thread_count

_ENVS_PER_THREAD = 1024  # with fewer, a thread costs more than it saves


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
    laws, no_envs = regeneration_laws(market), np.zeros(0, np.int64)
    return MarketArrays(mean_wait, next_order.ravel(), laws, long_run_move, size_codes(cap), no_envs)


def start_table(config: Config) -> NDArray[Any]:
    books, probability = first_books(config)
    starts = np.zeros(len(books), START)
    for name in Book._fields:
        starts[name] = books[name]
    starts["cumulative"] = np.cumsum(probability)
    return starts


class Batch(EpisodeBatch):
    """Simulated episodes. A copy or a pickle goes on exactly as the original would.

    Attributes:
        configs: The config of each market that an episode can be in.
    """

    episode_type, fill_type, option = EPISODE, fill_type(np.int64), "start"
    report_type = report_type(np.int16, "inventory_cost")  # which is written only where the task has one

    def __init__(self, config: Config, size: int) -> None:
        super().__init__(config, size)
        warn_of_crowding(config)
        self.configs, arrays, self.starts = self._tables()
        self.arrays = arrays._replace(first_rows=np.zeros(self.size, np.int64))
        self.most_fills = config.task.quantity
        threads = max(1, min(thread_count(), self.size // _ENVS_PER_THREAD))
        self._workspaces = new_workspaces(threads)
        actions, results = np.zeros(self.size, np.int64), self.new_results()
        shared = (self.starts, self.params, self.arrays)
        chunks = -(-self.size // CHUNK)
        step_episodes = step_kernel(self.params[: len(USUAL_RULES)] == USUAL_RULES)
        self._sharer = JobSharer(
            step_episodes, threads, chunks, self.episodes, actions, *shared, results, self._workspaces
        )
        self._begin_kernel = bind(begin_episodes, self.episodes, self.everyone, *shared, results.observations)

    def resized(self, size: int) -> "Batch":
        """A new batch of the same env."""
        return type(self)(self.config, size)

    def _tables(self) -> tuple[tuple[Config, ...], MarketArrays, NDArray[Any]]:
        return (self.config,), market_arrays(self.config.market), start_table(self.config)

    def _starts_at(self, start: Any) -> NDArray[Any]:
        return start_table(load_config(self.config, start=start))

    def __reduce__(self) -> tuple[Any, ...]:
        return Batch, (self.config, self.size), {"episodes": self.episodes.copy(), "started": self.started}

    @property
    def markets(self) -> NDArray[np.int64]:
        """Each episode's index in `configs`."""
        return self.arrays.first_rows // self.params.max_queue**2

    def whole_observations(self) -> NDArray[np.float32]:
        """The episodes as `LOBTactic-v0` shows them, whatever this batch shows."""
        observations = np.empty((self.size, observation_size(self.config)), np.float32)
        self._begin_kernel(self.episodes, ~self.everyone, self.starts, self.params, self.arrays, observations)
        return observations

    def _begin(self, chosen: NDArray[np.bool_], option: Any, observations: NDArray[np.float32]) -> None:
        starts = self.starts if option is None else self._starts_at(option)
        self._begin_kernel(self.episodes, chosen, starts, self.params, self.arrays, observations)

    def _step(self, actions: NDArray[np.int64], results: Results) -> None:
        self._sharer.run(self.episodes, actions, self.starts, self.params, self.arrays, results, self._workspaces)

    def _are_valid(self, episodes: NDArray[Any]) -> NDArray[np.bool_]:
        cap, book = self.params.max_queue, episodes.view(np.recarray)
        return (
            (np.minimum(book.ahead, book.behind) >= 0)
            & (book.ahead <= cap - book.behind)
            & (uncompiled(seen_size)(book, self.params.footprint) > 0)
            & ((book.opposite >= 1) & (book.opposite <= cap))
        )

    def scenes(self) -> list[Any]:
        return list(self.episodes)
