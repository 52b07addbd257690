"""The rules applied to arrays of books, with every outcome listed where the simulator would draw one."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lobenv.model import rules
from lobenv.model.rules import NEITHER, Book, Parameters
from lobenv.model.tables import ORDER, Laws, offsets_of, ranges_from
from lobenv.support.compiling import kernel, uncompiled

BOOK = np.dtype([(name, np.int64) for name in Book._fields])
Books = NDArray[Any]

JOINING, WITHDRAWING, PURCHASING = 0, 1, 2


class Outcomes(NamedTuple):
    """Outcome i of case `source[i]` has this probability, leads to this book and moves the price by this much."""

    source: NDArray[np.int64]
    probability: NDArray[np.float64]
    books: Books
    move: NDArray[np.int64]

    def take(self, which: NDArray[Any]) -> "Outcomes":
        return Outcomes(self.source[which], self.probability[which], self.books[which], self.move[which])


class Draws(NamedTuple):
    """Regenerations, with those that lead to the same law of books shared as one draw.

    Emptied book `source[i]` leads to draw `draw[i]` with probability `share[i]`. A price move forgets both queues,
    so a few draws serve all books, and the transition matrix is never filled in.
    """

    source: NDArray[np.int64]
    draw: NDArray[np.int64]
    share: NDArray[np.float64]
    size: int
    outcomes: Outcomes  # whose sources are draws


def make_books(ahead: ArrayLike, resting: ArrayLike, behind: ArrayLike, opposite: ArrayLike, left: ArrayLike) -> Books:
    """A flat array of books from columns that broadcast together."""
    columns = np.broadcast_arrays(ahead, resting, behind, opposite, left)
    books = np.empty(columns[0].size, BOOK)
    for name, column in zip(Book._fields, columns, strict=True):
        books[name] = column.ravel()
    return books


def others(books: Books) -> NDArray[np.int64]:
    """Other traders' lots on the agent's side."""
    return books["ahead"] + books["behind"]


@kernel
def _look_up_each(books: Books, params: Parameters, sizes: Any) -> None:
    for i in range(len(books)):
        sizes[i] = rules.looked_up_size(rules.read_book(books[i]), params.max_queue, params.footprint)


def looked_up_sizes(books: Books, params: Parameters) -> NDArray[np.int64]:
    sizes = np.empty(len(books), np.int64)
    _look_up_each(books, params, sizes)
    return sizes


@kernel
def _receive_each(books: Books, orders: Any, max_queue: int, footprint: bool, happened: Any, emptied: Any) -> None:
    for i in range(len(books)):
        order = orders[i]
        effect = rules.receive_order(
            rules.read_book(books[i]), order.side, order.kind, order.size, max_queue, footprint
        )
        rules.write_book(books[i], effect.book)
        happened[i], emptied[i] = effect.happened, effect.emptied


def receive_orders(
    books: Books, orders: Any, max_queue: int, footprint: bool = True
) -> tuple[Books, NDArray[np.bool_], NDArray[np.int64]]:
    """Each book after its order, whether that happened, and the side that it emptied."""
    after, happened, emptied = books.copy(), np.empty(len(books), bool), np.empty(len(books), np.int64)
    _receive_each(after, np.array(np.broadcast_to(orders, len(books)), ORDER), max_queue, footprint, happened, emptied)
    return after, happened, emptied


@kernel
def _act_on_each(books: Books, step: int, lots: Any, params: Parameters, emptied: Any, premium: Any) -> None:
    for i in range(len(books)):
        book = rules.read_book(books[i])
        premium[i] = rules.purchase_premium(book, lots[i], params)
        if step == PURCHASING:
            book = rules.purchase(book, lots[i], params.footprint)
        else:
            book = rules.join(book, lots[i]) if step == JOINING else rules.withdraw(book)
        rules.write_book(books[i], book)
        emptied[i] = rules.emptied_side(book, params.footprint)


def act(
    books: Books, step: int, params: Parameters, lots: NDArray[np.int64] | None = None
) -> tuple[Books, NDArray[np.int64], NDArray[np.float64]]:
    """Each book after one of the agent's steps, the side emptied, and the premium that a purchase pays a lot.

    An order carries `lots`, by default one clip.
    """
    lots = np.array(uncompiled(rules.order_size)(books["left"], params) if lots is None else lots)
    after, emptied, premium = books.copy(), np.empty(len(books), np.int64), np.empty(len(books))
    _act_on_each(after, step, lots, params, emptied, premium)
    return after, emptied, premium


@kernel
def _find_laws(before: Books, emptied: Any, laws: Any, footprint: bool, found: Any) -> None:
    for i in range(len(before)):
        found[i] = rules.law_at(laws, rules.read_book(before[i]), emptied[i], footprint)


@kernel
def _regenerate_each(books: Books, emptied: Any, rows: Any, move: Any) -> None:
    for i in range(len(books)):
        book, move[i] = rules.regenerate(rules.read_book(books[i]), emptied[i], rows[i])
        rules.write_book(books[i], book)


def _laws_of(before: Books, emptied: NDArray[np.int64], laws: Laws, footprint: bool) -> NDArray[np.int64]:
    found = np.empty(len(before), np.int64)
    _find_laws(before, emptied, laws.of_book, footprint, found)
    return found


def _expand(after: Books, emptied: NDArray[np.int64], law: NDArray[np.int64], start: Any, rows: Any) -> Outcomes:
    source, row = ranges_from(start[law], np.diff(start)[law])
    books, move = after[source], np.empty(len(source), np.int64)
    _regenerate_each(books, emptied[source], rows[row], move)
    return Outcomes(source, rows["probability"][row], books, move)


def regenerations(before: Books, after: Books, emptied: NDArray[np.int64], laws: Laws, footprint: bool) -> Outcomes:
    """Every outcome of each case, in the order of the cases. One that emptied nothing has itself as its outcome."""
    kept, lost = np.flatnonzero(emptied == NEITHER), np.flatnonzero(emptied != NEITHER)
    drawn = _expand(
        after[lost], emptied[lost], _laws_of(before[lost], emptied[lost], laws, footprint), laws.start, laws.outcomes
    )
    certain = Outcomes(kept, np.ones(len(kept)), after[kept], np.zeros(len(kept), np.int64))
    joined = Outcomes(*map(np.concatenate, zip(certain, drawn._replace(source=lost[drawn.source]), strict=True)))
    return joined.take(np.argsort(joined.source, kind="stable"))


def shared_draws(before: Books, after: Books, emptied: NDArray[np.int64], laws: Laws, footprint: bool = True) -> Draws:
    """The regenerations of books that all have an emptied side."""
    # Each law splits into two halves: 2 * law holds its refills and 2 * law + 1 its price moves.
    law_count = len(laws.start) - 1
    half_of_row = 2 * np.repeat(np.arange(law_count), np.diff(laws.start)) + (laws.outcomes["move"] > 0)
    mass = np.bincount(half_of_row, laws.outcomes["probability"], 2 * law_count)
    by_half = np.argsort(half_of_row, kind="stable")

    halves = (2 * _laws_of(before, emptied, laws, footprint)[:, None] + np.arange(2)).ravel()
    possible = np.flatnonzero(mass[halves] > 0)
    source, half = possible // 2, halves[possible]
    remains = after[source]
    for forgotten in ("ahead", "behind", "opposite"):
        remains[forgotten][half % 2 == 1] = 0
    columns = (half, emptied[source], *(remains[name] for name in Book._fields))
    key = np.ravel_multi_index(columns, [int(column.max(initial=0)) + 1 for column in columns])
    _, first, draw = np.unique(key, return_index=True, return_inverse=True)

    start = offsets_of(half_of_row[by_half], 2 * law_count)
    outcomes = _expand(remains[first], emptied[source][first], half[first], start, laws.outcomes[by_half])
    outcomes = outcomes._replace(probability=outcomes.probability / mass[half[first]][outcomes.source])
    return Draws(source, draw, mass[half], len(first), outcomes)
