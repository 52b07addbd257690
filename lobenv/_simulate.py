"""The compiled simulation of episodes, order by order in continuous time. Every env runs these kernels."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lobenv import _rules as rules
from lobenv._compile import kernel
from lobenv._observation import write_observation
from lobenv._random import STREAM_FIELDS, draw_alias, draw_cumulative, exponential
from lobenv._rules import CANCEL, LIMIT, MARKET, NEITHER, Book, Terms
from lobenv._tables import Laws

# No record here starts with the fields of a book: numba would take it for a subtype of one, and warn.
EPISODE = np.dtype(
    [
        ("mid", np.int64),
        *((name, np.int64) for name in Book._fields),
        ("cash", float),
        ("time", float),
        ("grid_index", np.int64),
        ("orders", np.int64),  # other traders' orders drawn so far, over all episodes
        *STREAM_FIELDS,
    ]
)

# What a step did. Prices and cash are the trader's own: a seller's are mirrored back.
REPORT = np.dtype(
    [
        *((name, np.int32) for name in ("limit_lots", "market_lots", "deadline_lots", "fill_count")),
        *((name, float) for name in ("mid", "time", "gain", "shortfall")),
    ]
)

FILL = np.dtype([("time", float), ("lots", np.int64), ("price", float), ("fee", float), ("reason", np.int64)])
FILL_REASONS = ("deadline", "limit", "market")
DEADLINE = 0

# A first book, and the running sum of the probabilities of all first books up to it.
START = np.dtype([("cumulative", float), *((name, np.int64) for name in Book._fields)])


class Tables(NamedTuple):
    """A market as the kernels read it. A book's row is `(own - 1) * max_queue + opposite - 1`."""

    mean_wait: NDArray[np.float64]  # [row], seconds until the next order
    next_order: NDArray[Any]  # [row, column], an alias table of packed orders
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


def pack_orders(orders: NDArray[Any]) -> NDArray[np.int64]:
    """An order in 16 bits, so that drawing it takes a single read from memory."""
    return orders["size"] << 3 | orders["kind"] << 1 | orders["side"]


@kernel
def unpack_order(packed: int) -> tuple[int, int, int]:
    """Side, kind and size."""
    return packed & 1, packed >> 1 & 3, packed >> 3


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
def _record_fill(episode: Any, report: Any, fills: Any, lots: int, premium: float, reason: int, terms: Terms) -> None:
    price = episode.mid + premium
    fee = terms.maker_fee if reason == LIMIT else terms.taker_fee
    episode.cash += lots * (price + fee)
    report.limit_lots += lots * (reason == LIMIT)
    report.market_lots += lots * (reason == MARKET)
    report.deadline_lots += lots * (reason == DEADLINE)
    if report.fill_count < len(fills):
        fill = fills[report.fill_count]
        fill.time, fill.lots, fill.price = episode.time, lots, terms.direction * price
        fill.fee, fill.reason = fee, reason
    report.fill_count += 1


@kernel
def _buy_the_rest(episode: Any, report: Any, fills: Any, book: Book, reason: int, terms: Terms, laws: Laws) -> Book:
    _record_fill(episode, report, fills, book.left, rules.purchase_premium(book, terms), reason, terms)
    book = settle(episode, book, rules.purchase(book), laws)
    return settle(episode, book, rules.withdraw(book), laws)


@kernel
def _hold(episode: Any, report: Any, fills: Any, book: Book, terms: Terms, tables: Tables) -> Book:
    """Let other traders' orders arrive until the next decision or the last fill."""
    is_last = episode.grid_index + 1 == terms.grid_size
    grid_time = terms.horizon if is_last else (episode.grid_index + 1) * terms.interval
    time = episode.time
    while True:
        row = book_row(book, terms.max_queue)
        time += exponential(episode) * tables.mean_wait[np.uint64(row)]
        if not time < grid_time:  # also where no order ever comes, and the wait is infinite or NaN
            episode.time = grid_time
            episode.grid_index += 1
            return book
        side, kind, size = unpack_order(draw_alias(episode, tables.next_order, row))
        effect = rules.receive_order(book, side, kind, size, terms.max_queue)
        episode.orders += 1
        episode.time = time
        if effect.book.left < book.left:
            _record_fill(episode, report, fills, book.left - effect.book.left, -terms.half_spread, LIMIT, terms)
        book = settle(episode, book, effect.book, tables.laws)
        if book.left == 0 or (terms.on_events and effect.happened):
            return book


@kernel
def _observe(episode: Any, book: Book, observation: Any, terms: Terms, tables: Tables) -> None:
    rules.write_book(episode, book)
    gain = rules.exposure(book.left, terms) * episode.mid - episode.cash
    write_observation(observation, book, terms.horizon - episode.time, gain, terms, tables.size_codes)


@kernel
def _begin(episode: Any, observation: Any, starts: Any, terms: Terms, tables: Tables) -> None:
    book = rules.read_book(starts[draw_cumulative(episode, starts, 0, len(starts))])
    episode.mid, episode.cash, episode.time, episode.grid_index = 0, 0.0, 0.0, 0
    _observe(episode, book, observation, terms, tables)


@kernel
def _advance(episode: Any, action: int, report: Any, fills: Any, terms: Terms, tables: Tables) -> Book:
    book = rules.read_book(episode)
    if action != MARKET:
        book = settle(episode, book, rules.withdraw(book), tables.laws) if action == CANCEL else rules.join(book)
        book = _hold(episode, report, fills, book, terms, tables)
    if book.left > 0 and (action == MARKET or episode.grid_index == terms.grid_size):
        reason = MARKET if action == MARKET else DEADLINE
        book = _buy_the_rest(episode, report, fills, book, reason, terms, tables.laws)
    return book


@kernel
def step_episodes(
    first: int, end: int, episodes: Any, actions: Any, starts: Any, terms: Terms, tables: Tables, results: Results
) -> None:
    """Step the episodes in `range(first, end)`. One that has ended begins again instead, whatever its action.

    A non-linear f is left to the caller, as it may be a Python function.
    """
    for i in range(first, end):
        episode, report = episodes[i], results.reports[i]
        report.limit_lots = report.market_lots = report.deadline_lots = report.fill_count = 0
        report.gain = report.shortfall = reward = 0.0
        if episode.left == 0:
            _begin(episode, results.observations[i], starts, terms, tables)
        else:
            time_before = episode.time
            book = _advance(episode, actions[i], report, results.fills[i], terms, tables)
            _observe(episode, book, results.observations[i], terms, tables)
            reward -= terms.waiting_cost * terms.quantity * (episode.time - time_before)
            if book.left == 0:
                benchmark = episode.mid + tables.long_run_move[book_row(book, terms.max_queue)]
                report.gain, report.shortfall = rules.exposure(0, terms) * benchmark - episode.cash, episode.cash
                reward += report.gain * terms.linear
        report.mid, report.time = terms.direction * episode.mid, episode.time
        results.rewards[i], results.terminated[i] = reward, episode.left == 0


@kernel
def begin_episodes(episodes: Any, chosen: Any, starts: Any, terms: Terms, tables: Tables, observations: Any) -> None:
    """Begin the chosen episodes again, and observe all of them."""
    for i in range(len(episodes)):
        if chosen[i]:
            _begin(episodes[i], observations[i], starts, terms, tables)
        else:
            _observe(episodes[i], rules.read_book(episodes[i]), observations[i], terms, tables)
