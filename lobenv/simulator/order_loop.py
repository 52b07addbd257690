"""Other traders' orders for many episodes at once.

An episode that holds takes a lane, and each round gives every lane its next order. Most orders only change the
queues' sizes; loops without branches apply those as SIMD. The rest (fills, emptied queues, decisions) are handled
one by one. An episode draws from its own stream alone, so its lane and its neighbours make no difference to it.
"""

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros
from numpy.typing import NDArray

from lobenv.model import rules
from lobenv.model.rules import LIMIT, NEITHER, Book, Terms
from lobenv.simulator.episode import Results, Tables, book_row, record_fill, settle
from lobenv.simulator.streams import STREAM_FIELDS, advance, alias_column, alias_label, exponential
from lobenv.support.compiling import kernel

_WIDTH = 64  # so that a set of lanes is the bits of one integer
_CACHE_LINE = 64
_VECTOR = 8  # lanes in the widest SIMD register
_COLUMNS = [
    *((name, np.int64) for name in ("episode", *Book._fields)),
    *STREAM_FIELDS,
    ("time", float),
    ("grid_time", float),
    # Of the order being drawn:
    ("wait", float),
    ("word", np.uint64),
    *((name, np.int64) for name in ("row", "cell", "order")),
]
# One record of short arrays: the compiler sees that they cannot overlap, which it needs for SIMD.
_LANES = np.dtype([(name, kind, (_WIDTH,)) for name, kind in _COLUMNS], align=True)


def new_lanes(threads: int) -> NDArray[Any]:
    """Working space for each thread, aligned to cache lines."""
    memory = np.zeros(threads * _LANES.itemsize + _CACHE_LINE, np.uint8)
    lanes = memory[-memory.ctypes.data % _CACHE_LINE :][: threads * _LANES.itemsize].view(_LANES)
    lanes["ahead"] = lanes["opposite"] = 1  # an idle lane may be carried along, so it needs a valid book
    return lanes


def pack_orders(orders: NDArray[Any]) -> NDArray[np.int64]:
    """An order in 16 bits, so that drawing it takes a single read from memory."""
    return orders["size"] << 3 | orders["kind"] << 1 | orders["side"]


@kernel
def _receive_packed(book: Book, order: int, max_queue: int) -> rules.Effect:
    return rules.receive_order(book, order & 1, order >> 1 & 3, order >> 3, max_queue)


@kernel
def _book_in(lanes: Any, j: Any) -> Book:
    return Book(lanes.ahead[j], lanes.resting[j], lanes.behind[j], lanes.opposite[j], lanes.left[j])


@kernel
def _enter(lanes: Any, j: Any, episodes: Any, i: Any, terms: Terms) -> None:
    episode = episodes[i]
    lanes.episode[j], lanes.time[j] = i, episode.time
    lanes.ahead[j], lanes.resting[j], lanes.behind[j], lanes.opposite[j], lanes.left[j] = rules.read_book(episode)
    lanes.word_a[j], lanes.word_b[j], lanes.word_c[j] = episode.word_a, episode.word_b, episode.word_c
    lanes.counter[j] = episode.counter
    is_last = episode.grid_index + 1 == terms.grid_size
    lanes.grid_time[j] = terms.horizon if is_last else (episode.grid_index + 1) * terms.interval


@kernel
def _leave(lanes: Any, j: Any, episodes: Any) -> Any:
    """Write a lane back to its episode, and give that episode's index."""
    i = np.uint64(lanes.episode[j])
    episode = episodes[i]
    episode.time = lanes.time[j]
    rules.write_book(episode, _book_in(lanes, j))
    episode.word_a, episode.word_b, episode.word_c = lanes.word_a[j], lanes.word_b[j], lanes.word_c[j]
    episode.counter = lanes.counter[j]
    return i


@kernel
def _draw_orders(lanes: Any, busy: Any, terms: Terms, tables: Tables) -> None:
    width = len(tables.next_order) // len(tables.mean_wait)
    for j in range(busy):
        word, a, b, c, counter = advance(lanes.word_a[j], lanes.word_b[j], lanes.word_c[j], lanes.counter[j])
        lanes.wait[j] = exponential(word)
        word, lanes.word_a[j], lanes.word_b[j], lanes.word_c[j], lanes.counter[j] = advance(a, b, c, counter)
        row = book_row(_book_in(lanes, j), terms.max_queue)
        lanes.word[j], lanes.row[j], lanes.cell[j] = word, row, row * width + alias_column(word, width)
    for j in range(busy):  # apart from the loop above, since table look-ups would keep it from running as SIMD
        lanes.cell[j] = tables.next_order[np.uint64(lanes.cell[j])]
        lanes.wait[j] *= tables.mean_wait[np.uint64(lanes.row[j])]


@kernel
def _apply_plain_orders(lanes: Any, busy: Any, terms: Terms) -> tuple[Any, Any]:
    """Apply the orders that only change sizes. Give the set of the others, and of the lanes past their grid time."""
    notable = late = np.int64(0)
    for j in range(busy):
        before, order = _book_in(lanes, j), alias_label(lanes.word[j], lanes.cell[j])
        after, _, emptied = _receive_packed(before, order, terms.max_queue)
        time = lanes.time[j] + lanes.wait[j]
        in_time = time < lanes.grid_time[j]  # false too where no order ever comes, and the wait is infinite or NaN
        plain = in_time & (after.left == before.left) & (emptied == NEITHER) & ~terms.on_events
        lanes.time[j], lanes.order[j] = time if in_time else lanes.grid_time[j], order
        notable |= np.int64(in_time & ~plain) << np.int64(j)
        late |= np.int64(not in_time) << np.int64(j)
        lanes.ahead[j] = after.ahead if plain else before.ahead
        lanes.behind[j] = after.behind if plain else before.behind
        lanes.opposite[j] = after.opposite if plain else before.opposite
    return notable, late


@kernel
def _apply_notable_order(lanes: Any, j: Any, episodes: Any, terms: Terms, tables: Tables, results: Results) -> bool:
    """Apply a lane's order in full, and tell whether that ends its step."""
    i = _leave(lanes, j, episodes)
    episode, before = episodes[i], _book_in(lanes, j)
    after, happened, _ = _receive_packed(before, lanes.order[j], terms.max_queue)
    if after.left < before.left:
        lots = before.left - after.left
        record_fill(episode, results.reports[i], results.fills[i], lots, -terms.half_spread, LIMIT, terms)
    rules.write_book(episode, settle(episode, before, after, tables.laws))
    _enter(lanes, j, episodes, i, terms)
    return (episode.left == 0) | (terms.on_events & happened)


@kernel
def _first_lanes(count: int) -> int:
    return -1 if count == _WIDTH else (1 << count) - 1


@kernel
def _take_lowest(chosen: int) -> tuple[Any, int]:
    """The lowest lane of a set, and the set without it."""
    return np.uint64(trailing_zeros(chosen)), chosen & (chosen - 1)


@kernel
def _play_round(lanes: Any, busy: int, episodes: Any, terms: Terms, tables: Tables, results: Results) -> int:
    """One order in each of the first `busy` lanes. Give the set of those whose step is over."""
    whole_vectors = np.uint64(-(-busy // _VECTOR) * _VECTOR)
    _draw_orders(lanes, whole_vectors, terms, tables)
    notable, late = _apply_plain_orders(lanes, whole_vectors, terms)
    notable, late = notable & _first_lanes(busy), late & _first_lanes(busy)
    over = late
    while late:
        j, late = _take_lowest(late)
        episodes[_leave(lanes, j, episodes)].grid_index += 1
    while notable:
        j, notable = _take_lowest(notable)
        over |= np.int64(_apply_notable_order(lanes, j, episodes, terms, tables, results)) << np.int64(j)
    return over


@kernel
def hold(first: int, end: int, episodes: Any, terms: Terms, tables: Tables, results: Results, lanes: Any) -> None:
    """Let orders arrive in the holding episodes of `range(first, end)`, each until its next decision or last fill."""
    upcoming, busy = first, min(_WIDTH, end - first)
    free = _first_lanes(busy)
    while True:
        while free and upcoming < end:
            if episodes[np.uint64(upcoming)].holding:
                j, free = _take_lowest(free)
                _enter(lanes, j, episodes, np.uint64(upcoming), terms)
            upcoming += 1
        while free:  # no episode waits for a lane, so the last busy lanes move into the gaps
            gap = _WIDTH - 1 - leading_zeros(free)
            free, busy = free ^ 1 << gap, busy - 1
            if gap < busy:
                _enter(lanes, np.uint64(gap), episodes, _leave(lanes, np.uint64(busy), episodes), terms)
        if busy == 0:
            return
        free = _play_round(lanes, busy, episodes, terms, tables, results)
