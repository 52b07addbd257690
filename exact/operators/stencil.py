"""Other traders' orders as a stencil on the queue lattice, found by running the rules on every row."""

from collections import defaultdict
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from exact.operators.kernels import LINK, Stencil
from exact.operators.space import Indices, StateSpace, Values
from lobenv.model.outcomes import Books, looked_up_sizes, make_books, others, receive_orders
from lobenv.model.rules import NEITHER, OPPOSITE, OWN
from lobenv.model.tables import offsets_of, order_flow
from lobenv.support.compiling import aligned_empty


class Emptyings(NamedTuple):
    """The books in which a side can be emptied, what is left of them, and at what rate."""

    before: Books
    after: Books
    side: Indices
    rate: Values


class _Links(NamedTuple):
    """From `row` to `target`, with the opposite queue changed by `shift`, at the rates in line `line`."""

    row: Indices
    target: Indices
    shift: Indices
    line: Indices


class OrderStencils:
    """An order on the agent's side takes a row to another row. One on the opposite side shifts a row along itself."""

    def __init__(self, space: StateSpace) -> None:
        self._space, cap = space, space.max_queue
        self._rows = np.arange(space.row_count)[space.live_rows]
        self._books = space.rows[self._rows]
        self._looked_up = looked_up_sizes(self._books, space.params) - 1
        # Rows with the same looked-up size see the same total rate, unless the agent is alone in one of them.
        kinds = 2 * self._looked_up + (others(self._books) == 0)
        _, self._typical, self._kind = np.unique(kinds, return_index=True, return_inverse=True)
        self._leaving = np.zeros((len(self._typical), cap))
        # Line 0 is all zeros. A line like it follows each table, for shifted reads.
        self._lines: list[Values] = [np.zeros((1, cap))]
        self._links = [_Links(*np.zeros((4, 0), np.int64))]

        orders, rates = order_flow(space.config.market)
        own, opposite = orders["side"] == OWN, orders["side"] == OPPOSITE
        found = *self._add_own(orders[own], rates[own]), self._add_opposite(orders[opposite], rates[opposite])
        self.emptyings = Emptyings(*map(np.concatenate, zip(*found, strict=True)))

        self._leaving_line = np.zeros(space.row_count, np.int64)
        self._leaving_line[self._rows] = self._add_lines(self._leaving) + self._kind
        self._rates = aligned_empty(cap * sum(map(len, self._lines)))
        np.concatenate(self._lines, out=self._rates.reshape(-1, cap))
        self._all = _Links(*map(np.concatenate, zip(*self._links, strict=True)))
        #: The highest rate at which orders happen in any state.
        self.top_rate = float(self._leaving.max())

    def _add_lines(self, table: Values) -> int:
        first = sum(map(len, self._lines))
        self._lines += [table, self._lines[0]]
        return first

    def _link(self, table: Values, where: Any, targets: Indices, shift: int) -> None:
        where = where & (table.max(axis=1) > 0)[self._looked_up]
        lines = self._add_lines(table) + self._looked_up[where]
        self._links.append(_Links(self._rows[where], targets[where], np.full(len(lines), shift), lines))

    def _add_own(self, orders: Any, rates: Values) -> list[Emptyings]:
        cap, looked_up, books = self._space.max_queue, self._looked_up, self._books
        # Only a queue that is no longer than the largest order can be emptied.
        short = np.flatnonzero(looked_up < orders["size"].max(initial=0))
        # Orders that empty a queue differ only in what they leave of the agent's, so those alike are summed.
        by_fill: dict[int, tuple[Values, Books]] = defaultdict(lambda: (np.zeros((len(short), cap)), books[short]))
        for order, table in zip(orders, rates, strict=True):
            after, happened, emptied = receive_orders(books, order, cap, self._space.params.footprint)
            self._link(table, happened & (emptied == NEITHER), self._space.row_of(after), 0)
            self._leaving += table[looked_up[self._typical]] * happened[self._typical, None]
            filled = np.where((emptied == OWN) & happened, books["left"] - after["left"], -1)[short]
            for lots in np.unique(filled[filled >= 0]):
                (emptying, remains), lost = by_fill[lots], filled == lots
                emptying[lost] += table[looked_up[short[lost]]]
                remains[lost] = after[short[lost]]
        found = []
        for emptying, remains in by_fill.values():
            case, column = np.nonzero(emptying)
            before, after = self._space.books_at(self._rows[short[case]], column + 1), remains[case]
            after["opposite"] = column + 1
            found.append(Emptyings(before, after, np.full(len(case), OWN), emptying[case, column]))
        return found

    def _add_opposite(self, orders: Any, rates: Values) -> Emptyings:
        cap = self._space.max_queue
        queues = make_books(1, 0, 0, np.arange(1, cap + 1), 0)
        emptying = np.zeros((cap, cap))
        by_shift: dict[int, Values] = defaultdict(lambda: np.zeros((cap, cap)))
        for order, table in zip(orders, rates, strict=True):
            after, happened, emptied = receive_orders(queues, order, cap)
            shifts = (after["opposite"] - queues["opposite"]) * (emptied == NEITHER)
            for shift in np.unique(shifts[shifts != 0]):
                by_shift[shift] += table * (shifts == shift)
            emptying += table * (emptied == OPPOSITE)
            self._leaving += table[self._looked_up[self._typical]] * happened
        for shift, table in by_shift.items():
            self._link(table, True, self._rows, shift)
        case, column = np.nonzero((emptying > 0)[self._looked_up])
        before, after = (self._space.books_at(self._rows[case], lots) for lots in (column + 1, 0))
        return Emptyings(before, after, np.full(len(case), OPPOSITE), emptying[self._looked_up[case], column])

    @cached_property
    def backward(self) -> Stencil:
        """Acts on values: a row reads the rows that it leads to."""
        links, width = self._all, self._space.max_queue
        return self._stencil(links.row, links.target * width + links.shift, links.line * width)

    @cached_property
    def forward(self) -> Stencil:
        """The transpose, which acts on probabilities: a row reads the rows that lead to it."""
        links, width = self._all, self._space.max_queue
        return self._stencil(links.target, links.row * width - links.shift, links.line * width - links.shift)

    def _stencil(self, row: Indices, values: Indices, rates: Indices) -> Stencil:
        row_count, width = self._space.row_count, self._space.max_queue
        by_row = np.argsort(row, kind="stable")
        start, links = offsets_of(row[by_row], row_count), np.empty(len(row), LINK)
        links["values"], links["rates"] = values[by_row], rates[by_row]
        return Stencil(width, start, links, self._rates, self._leaving_line * width)
