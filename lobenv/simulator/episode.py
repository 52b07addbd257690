"""One episode's record, and what can happen to it. The compiled simulator is built from these pieces."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lobenv.model import rules
from lobenv.model.rules import LIMIT, MARKET, NEITHER, Book, Parameters
from lobenv.model.tables import Laws
from lobenv.simulator.streams import STREAM_FIELDS, draw_cumulative
from lobenv.support.compiling import kernel

# Checkpoints store this record, so it must keep its fields.
# No record here starts with the fields of a book: numba would take it for a subtype of one, and warn.
EPISODE = np.dtype(
    [
        ("mid", np.int64),
        *((name, np.int64) for name in Book._fields),
        ("cash", float),
        ("time", float),
        ("decided_at", float),
        ("grid_index", np.int32),
        ("holding", np.int32),  # 0, or until when other traders' orders are to arrive
        *STREAM_FIELDS,
    ]
)

UNTIL_DECISION, UNTIL_LANDING = 1, 2


def report_type(lots: type, *more: str) -> np.dtype[Any]:
    """What a step did. Prices and cash are the trader's own: a seller's are mirrored back."""
    counts = [(name, lots) for name in ("limit_lots", "market_lots", "deadline_lots", "fill_count")]
    return np.dtype([*counts, *((name, float) for name in ("mid", "time", "gain", "shortfall", *more))])


def fill_type(lots: type) -> np.dtype[Any]:
    return np.dtype([("time", float), ("lots", lots), ("price", float), ("fee", float), ("reason", np.int64)])


FILL_REASONS = ("deadline", "limit", "market")
DEADLINE = 0

# A first book, its market's first row, and the running sum of the probabilities of all first books up to it.
START = np.dtype([("cumulative", float), ("first_row", np.int64), *((name, np.int64) for name in Book._fields)])


class MarketArrays(NamedTuple):
    """A market as the kernels read it. A book's row is `(own - 1) * max_queue + opposite - 1`.

    Markets that differ only in their rates can share a batch: their rows then follow one another.
    """

    mean_wait: NDArray[np.float64]  # [row], seconds until the next order
    next_order: NDArray[np.int64]  # [row, column] flattened, an alias table of packed orders
    laws: Laws
    long_run_move: NDArray[np.float64]  # [row]
    size_codes: NDArray[np.float32]
    first_rows: NDArray[np.int64]  # [env], where the rows of its episode's market begin


class Results(NamedTuple):
    """The arrays that a step writes, an entry for each env. `fills` is `[env, fill]`, and may have no columns."""

    observations: NDArray[np.float32]
    rewards: NDArray[np.float64]
    terminated: NDArray[np.bool_]
    reports: NDArray[Any]
    fills: NDArray[Any]


@kernel
def book_row(book: Book, params: Parameters) -> int:
    return (rules.looked_up_size(book, params.max_queue, params.footprint) - 1) * params.max_queue + book.opposite - 1


@kernel
def gain_of(episode: Any, params: Parameters) -> float:
    return rules.gain_so_far(episode.left, episode.mid, episode.cash, params)


@kernel
def clear_report(report: Any) -> None:
    report.limit_lots = report.market_lots = report.deadline_lots = report.fill_count = 0


@kernel
def record_fill(
    episode: Any, report: Any, fills: Any, lots: Any, price: float, reason: int, params: Parameters
) -> None:
    """Pay for a fill, and report it. A replay's episodes and reports serve too, though their lots are fractions."""
    fee = params.maker_fee if reason == LIMIT else params.taker_fee
    episode.cash += lots * (price + fee)
    report.limit_lots += lots * (reason == LIMIT)
    report.market_lots += lots * (reason == MARKET)
    report.deadline_lots += lots * (reason == DEADLINE)
    if report.fill_count < len(fills):
        fill = fills[int(report.fill_count)]
        fill.time, fill.lots, fill.price = episode.time, lots, params.direction * price
        fill.fee, fill.reason = fee, reason
    report.fill_count += 1


@kernel
def report_step(
    episode: Any, report: Any, gain_before: float, seconds: float, later_move: float, params: Parameters
) -> float:
    """Finish a step's report, and give its reward. `later_move` is from the mid to the long-run price, or 0."""
    ended = episode.left == 0
    gain = rules.gain_so_far(episode.left, episode.mid + later_move, episode.cash, params)
    report.mid, report.time = params.direction * episode.mid, episode.time
    report.gain, report.shortfall = (gain, episode.cash) if ended else (0.0, 0.0)
    return rules.step_reward(gain_before, gain, seconds, ended, params)


@kernel
def regenerated(episode: Any, before: Book, after: Book, params: Parameters, laws: Laws) -> tuple[Book, int]:
    """The book once the side that an order has emptied, if any, is regenerated, and the price move."""
    emptied = rules.emptied_side(after, params.footprint)
    if emptied == NEITHER:
        return after, 0
    law = rules.law_at(laws.of_book, before, emptied, params.footprint)
    row = laws.outcomes[draw_cumulative(episode, laws.outcomes, laws.start[law], laws.start[law + 1])]
    return rules.regenerate(after, emptied, row)


@kernel
def settle(episode: Any, before: Book, after: Book, params: Parameters, laws: Laws) -> Book:
    """Regenerate after an action of the agent's, and move the price."""
    book, move = regenerated(episode, before, after, params, laws)
    episode.mid += move
    return book


@kernel
def charge_inventory(episode: Any, report: Any, lots: int, params: Parameters) -> None:
    """Add what these lots, the next to be bought, have cost since the decision. The step's end charges the rest."""
    if params.inventory_cost:
        seconds = episode.time - episode.decided_at
        report.inventory_cost += rules.inventory_cost(episode.left, seconds, params)
        report.inventory_cost -= rules.inventory_cost(episode.left - lots, seconds, params)


@kernel
def buy_at_market(episode: Any, report: Any, fills: Any, reason: int, params: Parameters, laws: Laws) -> None:
    book = rules.read_book(episode)
    lots = book.left if reason == DEADLINE else rules.order_size(book.left, params)
    charge_inventory(episode, report, lots, params)
    record_fill(episode, report, fills, lots, episode.mid + rules.purchase_premium(book, lots, params), reason, params)
    book = settle(episode, book, rules.purchase(book, lots, params.footprint), params, laws)
    rules.write_book(episode, settle(episode, book, rules.withdraw(book), params, laws))
