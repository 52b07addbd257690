"""The book with no agent, as a Markov chain: its stationary law and its long-run move.

Book (bid, ask) has the index `(bid - 1) * max_queue + ask - 1`. Regeneration draws follow the books as extra states
that are left at rate 1. That keeps the generator sparse, and changes neither where the chain goes next nor the
ratios of the time that it spends in the books.
"""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from lobenv.config.schema import Config, Market, Start
from lobenv.model.outcomes import Books, make_books, others, receive_orders, shared_draws
from lobenv.model.rules import NEITHER
from lobenv.model.tables import order_flow, regeneration_laws
from lobenv.support.errors import InputError

_LARGEST_ERROR = 1e-7
_TOO_STIFF = (
    "The market's rates and weights span too many orders of magnitude for its long-run behaviour to be computed "
    "accurately. Raise the smallest positive ones, or set them to 0."
)


def factorise(matrix: Any, **options: Any) -> Any:
    try:
        return splu(matrix, **options)
    except RuntimeError:
        raise InputError(_TOO_STIFF) from None


def check_accuracy(errors: NDArray[np.float64]) -> None:
    if not (np.abs(errors) <= _LARGEST_ERROR).all():
        raise InputError(_TOO_STIFF)


class BookChain:
    """The transitions of a market, and the two sparse solves that the rest of the package needs."""

    def __init__(self, market: Market) -> None:
        self.max_queue = cap = market.max_queue
        self.size = cap * cap
        sizes = np.arange(1, cap + 1)
        books = make_books(sizes[:, None], 0, 0, sizes, 0)

        #: Rate at which each side is emptied, as `[side, book]`.
        self.emptying = np.zeros((2, self.size))
        remains, jumps = np.array([books, books]), [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        flow = order_flow(market)
        for order, rate in zip(flow.orders, flow.rates.reshape(-1, self.size), strict=True):
            after, happened, emptied = receive_orders(books, order, cap)
            moved, lost = np.flatnonzero(happened & (emptied == NEITHER)), emptied != NEITHER
            jumps.append((rate[moved], moved, self._index(after)[moved]))
            self.emptying[order["side"], lost] += rate[lost]
            remains[order["side"], lost] = after[lost]
        rates, origins, targets = map(np.concatenate, zip(*jumps, strict=True))
        #: Rates of the orders that empty no queue, from book to book.
        self.flow = sparse.csr_array((rates, (origins, targets)), (self.size, self.size))
        self.flow.eliminate_zeros()

        side, book = np.nonzero(self.emptying)
        draws = shared_draws(books[book], remains[side, book], side, regeneration_laws(market))
        rates = self.emptying[side, book][draws.source] * draws.share
        #: Rates from books to draws.
        self.triggers = sparse.csr_array((rates, (book[draws.source], draws.draw)), (self.size, draws.size))
        outcomes = draws.outcomes
        #: Probabilities from draws to books.
        self.draws = sparse.csr_array(
            (outcomes.probability, (outcomes.source, self._index(outcomes.books))), (draws.size, self.size)
        )
        #: The mean of each draw's price move, and of its square.
        self.mean_move, self.mean_square_move = (
            np.bincount(outcomes.source, outcomes.probability * outcomes.move**power, draws.size) for power in (1, 2)
        )

    def _index(self, books: Books) -> NDArray[np.int64]:
        return (others(books) - 1) * self.max_queue + books["opposite"] - 1

    def describe(self, index: int) -> str:
        return f"(bid {index // self.max_queue + 1}, ask {index % self.max_queue + 1})"

    @cached_property
    def jumps(self) -> Any:
        """Rates between all states, books and draws."""
        jumps = sparse.block_array([[self.flow, self.triggers], [self.draws, None]], format="csr")
        jumps.eliminate_zeros()
        return jumps

    @cached_property
    def generator(self) -> Any:
        return (self.jumps - sparse.diags_array(self.jumps.sum(axis=1))).tocsc()

    @cached_property
    def recurrent(self) -> NDArray[np.bool_]:
        """The books that the market keeps coming back to."""
        count, component = connected_components(self.jumps, connection="strong")
        origin, target = self.jumps.nonzero()
        closed = np.setdiff1d(np.arange(count), component[origin[component[origin] != component[target]]])
        if len(closed) > 1 and not self.jumps.nnz:
            raise InputError(
                "This config holds no model of the market (all its rates are 0), as that of a tactic tuned without "
                "one. Replay it on data, or fit a market with calibrate."
            )
        if len(closed) > 1:
            first, second = (self.describe(int(np.argmax(component == label))) for label in closed[:2])
            raise InputError(
                f"The market has no single stationary law: its books fall into {len(closed)} groups that it never "
                f"leaves, so that {first} never leads to {second}, nor back. Give every queue size a positive "
                "cancel_rate or market_rate, and add a regeneration row that every book can draw."
            )
        return component[: self.size] == closed[0]

    @cached_property
    def _factors(self) -> Any:
        """The generator is singular. With its last column replaced by ones, one factorisation gives both solves."""
        self.recurrent  # noqa: B018 - raises where the solves would have no single answer
        ones = sparse.csc_array(np.ones((self.generator.shape[0], 1)))
        return factorise(sparse.hstack([self.generator[:, :-1], ones], format="csc"))

    @cached_property
    def stationary(self) -> NDArray[np.float64]:
        """The stationary law, as `[bid - 1, ask - 1]`."""
        total = np.zeros(self.generator.shape[0])
        total[-1] = 1
        law = self._factors.solve(total, "T")[: self.size].reshape(self.max_queue, self.max_queue)
        kept = np.maximum(law, 0) * self.recurrent.reshape(law.shape)
        with np.errstate(all="ignore"):
            check_accuracy((law - kept.T) / kept.sum())  # the law is symmetric, so this measures the solve's error
        return _frozen((kept + kept.T) / (2 * kept.sum()))

    @cached_property
    def long_run_move(self) -> NDArray[np.float64]:
        """The expected change of the mid from now to infinity, as `[bid - 1, ask - 1]`."""
        move = self._factors.solve(np.concatenate([np.zeros(self.size), -self.mean_move]))
        move[-1] = 0  # that entry holds the mean drift, and the others are relative to its state
        move = move[: self.size].reshape(self.max_queue, self.max_queue)
        with np.errstate(all="ignore"):
            check_accuracy((move + move.T - 2 * move[0, 0]) / max(1, np.abs(move).max()))
        return _frozen((move - move.T) / 2)  # antisymmetry settles the constant

    @property
    def variance_rate(self) -> float:
        """The stationary mean of the squared price moves in a second."""
        return float(self.stationary.ravel() @ (self.triggers @ self.mean_square_move))


def _frozen(array: NDArray[np.float64]) -> NDArray[np.float64]:
    array.flags.writeable = False
    return array


@lru_cache(maxsize=8)
def book_chain(market: Market) -> BookChain:
    return BookChain(market)


def first_books(config: Config) -> tuple[Books, NDArray[np.float64]]:
    """The books that an episode can start in, and their probabilities."""
    start, quantity = config.task.start, config.task.quantity
    if not isinstance(start, Start):
        law = book_chain(config.market).stationary
        own, opposite = np.nonzero(law)
        return make_books(own + 1, 0, 0, opposite + 1, quantity), law[own, opposite]
    if start.ahead is None:
        return make_books(start.own, 0, 0, start.opposite, quantity), np.ones(1)
    resting = config.task.largest_order
    return make_books(start.ahead, resting, start.own - start.ahead, start.opposite, quantity), np.ones(1)
