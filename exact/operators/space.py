"""The states, laid out as `[gain, row, opposite - 1]`.

A row is the agent's side of the book together with the lots left. Rows come in three runs:

- out of the book, by `left` from 0 and then by `own` from 1; those with `left = 0` are finished;
- resting, by `left` from 1, then by `resting`, then by `own` from 0, then by `ahead`. With no clip `resting` is always
  `left`, and with one it runs from 1 to the size of an order;
- one spare finished row, so that a shifted read of the last row stays inside the array.

The gain axis is the part of the gain so far that price moves made, from `-reach` to `reach` ticks. Where the gain is
no part of the state, `reach` is 0. Stored solutions depend on this layout.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lobenv.config.schema import Config
from lobenv.model.observation import State, encode_books, grid_index_at, limit_earnings
from lobenv.model.outcomes import Books, make_books, others
from lobenv.model.tables import parameters_of, ranges_from

Values = NDArray[np.float64]
Indices = NDArray[np.int64]


class StateSpace:
    def __init__(self, config: Config, reach: int) -> None:
        self.config, self.reach, self.params = config, reach, parameters_of(config)
        self.max_queue = cap = config.market.max_queue
        task, quantity = config.task, config.task.quantity
        lefts = np.arange(quantity + 1)
        # By `left`: how many sizes the resting order can have, and how many orders come before those.
        self._sizes = np.minimum(lefts, task.largest_order if task.is_clipped else 1)
        self._first_order = np.cumsum(self._sizes) - self._sizes
        #: How many pairs of `left` and `resting` there are.
        self.order_count = int(self._sizes.sum())
        self._places = (cap + 1) * (cap + 2) // 2
        self._first_resting = (quantity + 1) * cap
        self.row_count = self._first_resting + self.order_count * self._places + 1
        self.shape = (2 * reach + 1, self.row_count, cap)
        #: States of one gain, and of all gains.
        self.layer_size = self.row_count * cap
        self.size = self.shape[0] * self.layer_size
        #: Rows, and states, in which lots are left.
        self.live_rows = slice(cap, self.row_count - 1)
        alone = self.order_count * (not task.footprint)  # with no footprint these rows are there, but never reached
        self.live_count = self.shape[0] * (self.row_count - 1 - cap - alone) * cap

    @cached_property
    def rows(self) -> Books:
        """Each row as a book, with one lot opposite."""
        lefts = np.arange(self.config.task.quantity + 1)[:, None]
        own, ahead = np.tril_indices(self.max_queue + 1)
        out = make_books(np.arange(1, self.max_queue + 1), 0, 0, 1, lefts)
        left, resting = ranges_from(np.ones_like(self._sizes), self._sizes)
        resting = resting if self.config.task.is_clipped else left
        return np.concatenate([out, make_books(ahead, resting[:, None], own - ahead, 1, left[:, None]), out[:1]])

    def row_of(self, books: Books) -> Indices:
        own, left = others(books), books["left"]
        order = self._first_order[left] + books["resting"] - 1 if self.config.task.is_clipped else left - 1
        resting = self._first_resting + order * self._places + own * (own + 1) // 2 + books["ahead"]
        return np.where(books["resting"] > 0, resting, left * self.max_queue + own - 1)

    def place_of(self, books: Books) -> Indices:
        """The flat index of each book within a layer of one gain."""
        return self.row_of(books) * self.max_queue + books["opposite"] - 1

    def books_at(self, rows: Indices, opposite: Any) -> Books:
        books = self.rows[rows]
        books["opposite"] = opposite
        return books

    def every_opposite(self, rows: Indices) -> Books:
        """The books of these rows, each with every size of the opposite queue."""
        return self.books_at(np.repeat(rows, self.max_queue), np.tile(np.arange(1, self.max_queue + 1), len(rows)))

    def describe(self, states: Indices) -> tuple[Books, Values]:
        """The book and the gain so far at flat indices."""
        layer, row, column = np.unravel_index(states, self.shape)
        books = self.books_at(row, column + 1)
        return books, layer - self.reach + limit_earnings(books["left"], self.params)

    def observe(self, states: Indices, time_left: float) -> NDArray[np.float32]:
        books, gain = self.describe(states)
        return encode_books(self.config, books, time_left, gain)

    def interval_at(self, time_left: Values) -> Indices:
        """The index of the last grid time that is not after each time."""
        return grid_index_at(self.config.task, time_left)

    def locate(self, state: State) -> Indices:
        """The flat indices of a batch of decoded observations. A gain past the lattice counts as its edge."""
        resting = state.resting > 0
        ahead = np.where(resting, state.ahead, np.maximum(state.own, 1))
        books = make_books(ahead, state.resting, state.behind * resting, np.maximum(state.opposite, 1), state.left)
        moved = 0 if state.gain is None else np.rint(state.gain - limit_earnings(state.left, self.params)).astype(int)
        return (np.clip(moved, -self.reach, self.reach) + self.reach) * self.layer_size + self.place_of(books)
