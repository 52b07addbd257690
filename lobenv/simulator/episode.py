"""One episode's record, and what can happen to it. The compiled simulator is built from these pieces."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lobenv.model import rules
from lobenv.model.rules import LIMIT, MARKET, NEITHER, Book, Parameters
from lobenv.model.tables import Laws
from lobenv.simulator.streams import STREAM_FIELDS, draw_cumulative
from lobenv.support.compiling import kernel

# No record here starts with the fields of a book: numba would take it for a subtype of one, and warn.
EPISODE = np.dtype(
    [
        ("mid", np.int64),
        *((name, np.int64) for name in Book._fields),
        ("cash", float),
        ("time", float),
        ("decided_at", float),
        ("grid_index", np.int32),
        ("holding", np.int32),  # whether this step waits for other traders' orders
        *STREAM_FIELDS,
    ]
)

# What a step did. Prices and cash are the trader's own: a seller's are mirrored back.
REPORT = np.dtype(
    [
        *((name, np.int16) for name in ("limit_lots", "market_lots", "deadline_lots", "fill_count")),
        *((name, float) for name in ("mid", "time", "gain", "shortfall")),
    ]
)

FILL = np.dtype([("time", float), ("lots", np.int64), ("price", float), ("fee", float), ("reason", np.int64)])
FILL_REASONS = ("deadline", "limit", "market")
DEADLINE = 0

# A first book, and the running sum of the probabilities of all first books up to it.
START = np.dtype([("cumulative", float), *((name, np.int64) for name in Book._fields)])


class MarketArrays(NamedTuple):
    """A market as the kernels read it. A book's row is `(own - 1) * max_queue + opposite - 1`."""

    mean_wait: NDArray[np.float64]  # [row], seconds until the next order
    next_order: NDArray[np.int64]  # [row, column] flattened, an alias table of packed orders
    laws: Laws
    long_run_move: NDArray[np.float64]  # [row]
    size_codes: NDArray[np.float32]


class Results(NamedTuple):
    """The arrays that a step writes, an entry for each env. `fills` is `[env, fill]`, and may have no columns."""

    observations: NDArray[np.float32]
    rewards: NDArray[np.float64]
    terminated: NDArray[np.bool_]
    reports: NDArray[Any]
    fills: NDArray[Any]


@kernel
def book_row(book: Book, max_queue: int) -> int:
    return (rules.looked_up_size(book, max_queue) - 1) * max_queue + book.opposite - 1


@kernel
def settle(episode: Any, before: Book, after: Book, laws: Laws) -> Book:
    """Regenerate the side that an order has emptied, if any, and move the price."""
    emptied = rules.emptied_side(after)
    if emptied == NEITHER:
        return after
    law = rules.law_at(laws.of_book, before, emptied, len(laws.of_book))
    row = laws.outcomes[draw_cumulative(episode, laws.outcomes, laws.start[law], laws.start[law + 1])]
    book, move = rules.regenerate(after, emptied, row)
    episode.mid += move
    return book


@kernel
def record_fill(
    episode: Any, report: Any, fills: Any, lots: int, premium: float, reason: int, params: Parameters
) -> None:
    price = episode.mid + premium
    fee = params.maker_fee if reason == LIMIT else params.taker_fee
    episode.cash += lots * (price + fee)
    report.limit_lots += lots * (reason == LIMIT)
    report.market_lots += lots * (reason == MARKET)
    report.deadline_lots += lots * (reason == DEADLINE)
    if report.fill_count < len(fills):
        fill = fills[report.fill_count]
        fill.time, fill.lots, fill.price = episode.time, lots, params.direction * price
        fill.fee, fill.reason = fee, reason
    report.fill_count += 1


@kernel
def buy_the_rest(
    episode: Any, report: Any, fills: Any, book: Book, reason: int, params: Parameters, laws: Laws
) -> Book:
    record_fill(episode, report, fills, book.left, rules.purchase_premium(book, params), reason, params)
    book = settle(episode, book, rules.purchase(book), laws)
    return settle(episode, book, rules.withdraw(book), laws)
