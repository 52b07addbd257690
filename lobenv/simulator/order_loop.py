"""Other traders' orders for many episodes at once.

An episode that holds takes a slot in a workspace, and each round gives every slot its next order. Most orders only
change the queues' sizes; loops without branches apply those as SIMD. The rest (fills, emptied queues, decisions) are
handled one by one. An episode draws from its own stream alone, so its slot and its neighbours make no difference to it.
Against one episode at a time, this steps 2.1 times as fast and simulates 1.5 times (`python -m benchmarks low_level`).
"""

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros
from numpy.typing import NDArray

from lobenv.model import rules
from lobenv.model.rules import LIMIT, NEITHER, Book, Parameters
from lobenv.simulator.episode import (
    UNTIL_DECISION,
    UNTIL_LANDING,
    MarketArrays,
    Results,
    book_row,
    charge_inventory,
    record_fill,
    regenerated,
)
from lobenv.simulator.streams import STREAM_FIELDS, advance, alias_column, alias_label, exponential
from lobenv.support.compiling import aligned_empty, kernel

_WIDTH = 64  # so that a set of slots is the bits of one integer
_VECTOR = 8  # slots in the widest SIMD register
_COLUMNS = [
    *((name, np.int64) for name in ("episode", "first_row", *Book._fields)),
    *STREAM_FIELDS,
    ("time", float),
    ("stop", float),
    # Of the order being drawn:
    ("wait", float),
    ("word", np.uint64),
    *((name, np.int64) for name in ("row", "entry", "order")),
]
# One record of short arrays: the compiler sees that they cannot overlap, which it needs for SIMD.
_WORKSPACE = np.dtype([(name, kind, (_WIDTH,)) for name, kind in _COLUMNS], align=True)


def new_workspaces(threads: int) -> NDArray[Any]:
    """Working space for each thread, aligned to cache lines."""
    workspace = aligned_empty(threads, _WORKSPACE)
    workspace[:] = 0
    workspace["ahead"] = workspace["opposite"] = 1  # an idle slot may be carried along, so it needs a valid book
    return workspace


def pack_orders(orders: NDArray[Any]) -> NDArray[np.int64]:
    """An order in 16 bits, so that drawing it takes a single read from memory."""
    return orders["size"] << 3 | orders["kind"] << 1 | orders["side"]


@kernel
def unpack_order(order: int) -> tuple[int, int, int]:
    """Its side, kind and size."""
    return order & 1, order >> 1 & 3, order >> 3


@kernel
def _receive_packed(book: Book, order: int, params: Parameters) -> rules.Effect:
    side, kind, size = unpack_order(order)
    return rules.receive_order(book, side, kind, size, params.max_queue, params.footprint)


@kernel
def _book_in(workspace: Any, j: Any) -> Book:
    return Book(workspace.ahead[j], workspace.resting[j], workspace.behind[j], workspace.opposite[j], workspace.left[j])


@kernel
def _enter(workspace: Any, j: Any, episodes: Any, i: Any, params: Parameters, arrays: MarketArrays) -> None:
    episode = episodes[i]
    workspace.episode[j], workspace.first_row[j], workspace.time[j] = i, arrays.first_rows[i], episode.time
    workspace.ahead[j], workspace.resting[j], workspace.behind[j], workspace.opposite[j], workspace.left[j] = (
        rules.read_book(episode)
    )
    workspace.word_a[j], workspace.word_b[j], workspace.word_c[j] = episode.word_a, episode.word_b, episode.word_c
    workspace.counter[j] = episode.counter
    stop = rules.interval_end(episode.grid_index, params)
    workspace.stop[j] = min(episode.decided_at + params.latency, stop) if episode.holding == UNTIL_LANDING else stop


@kernel
def _leave(workspace: Any, j: Any, episodes: Any) -> Any:
    """Write a slot back to its episode, and give that episode's index."""
    i = np.uint64(workspace.episode[j])
    episode = episodes[i]
    episode.time = workspace.time[j]
    rules.write_book(episode, _book_in(workspace, j))
    episode.word_a, episode.word_b, episode.word_c = workspace.word_a[j], workspace.word_b[j], workspace.word_c[j]
    episode.counter = workspace.counter[j]
    return i


@kernel
def _draw_orders(workspace: Any, busy: Any, params: Parameters, arrays: MarketArrays) -> None:
    width = len(arrays.next_order) // len(arrays.mean_wait)
    for j in range(busy):
        word, a, b, c, counter = advance(
            workspace.word_a[j], workspace.word_b[j], workspace.word_c[j], workspace.counter[j]
        )
        workspace.wait[j] = exponential(word)
        word, workspace.word_a[j], workspace.word_b[j], workspace.word_c[j], workspace.counter[j] = advance(
            a, b, c, counter
        )
        row = workspace.first_row[j] + book_row(_book_in(workspace, j), params)
        workspace.word[j], workspace.row[j], workspace.entry[j] = word, row, row * width + alias_column(word, width)
    for j in range(busy):  # apart from the loop above, since table look-ups would keep it from running as SIMD
        workspace.entry[j] = arrays.next_order[np.uint64(workspace.entry[j])]
        workspace.wait[j] *= arrays.mean_wait[np.uint64(workspace.row[j])]


@kernel
def _apply_plain_orders(workspace: Any, busy: Any, params: Parameters) -> tuple[Any, Any]:
    """Apply the orders that only change sizes. Give the set of the others, and of the slots that reached their stop."""
    notable = late = np.int64(0)
    for j in range(busy):
        before, order = _book_in(workspace, j), alias_label(workspace.word[j], workspace.entry[j])
        after, _, emptied = _receive_packed(before, order, params)
        time = workspace.time[j] + workspace.wait[j]
        in_time = time < workspace.stop[j]  # false too where no order ever comes, and the wait is infinite or NaN
        plain = in_time & (after.left == before.left) & (emptied == NEITHER) & ~params.on_events
        workspace.time[j], workspace.order[j] = time if in_time else workspace.stop[j], order
        notable |= np.int64(in_time & ~plain) << np.int64(j)
        late |= np.int64(not in_time) << np.int64(j)
        workspace.ahead[j] = after.ahead if plain else before.ahead
        workspace.behind[j] = after.behind if plain else before.behind
        workspace.opposite[j] = after.opposite if plain else before.opposite
    return notable, late


@kernel
def _apply_notable_order(
    workspace: Any, j: Any, episodes: Any, params: Parameters, arrays: MarketArrays, results: Results
) -> bool:
    """Apply a slot's order in full, and tell whether that ends its step."""
    i = _leave(workspace, j, episodes)
    episode, before = episodes[i], _book_in(workspace, j)
    after, happened, _ = _receive_packed(before, workspace.order[j], params)
    after, move = regenerated(episode, before, after, params, arrays.laws)
    if after.left < before.left:
        lots, bid = before.left - after.left, episode.mid - params.half_spread
        charge_inventory(episode, results.reports[i], lots, params)
        record_fill(episode, results.reports[i], results.fills[i], lots, bid, LIMIT, params)
    episode.mid += move
    rules.write_book(episode, after)
    _enter(workspace, j, episodes, i, params, arrays)
    return (episode.left == 0) | (params.on_events & happened)


@kernel
def _first_slots(count: int) -> int:
    return -1 if count == _WIDTH else (1 << count) - 1


@kernel
def _take_lowest(chosen: int) -> tuple[Any, int]:
    """The lowest slot of a set, and the set without it."""
    return np.uint64(trailing_zeros(chosen)), chosen & (chosen - 1)


@kernel
def _play_round(
    workspace: Any, busy: int, episodes: Any, params: Parameters, arrays: MarketArrays, results: Results
) -> int:
    """One order in each of the first `busy` slots. Give the set of those whose step is over."""
    whole_vectors = np.uint64(-(-busy // _VECTOR) * _VECTOR)
    _draw_orders(workspace, whole_vectors, params, arrays)
    notable, late = _apply_plain_orders(workspace, whole_vectors, params)
    notable, late = notable & _first_slots(busy), late & _first_slots(busy)
    over = late
    while late:
        j, late = _take_lowest(late)
        episode = episodes[_leave(workspace, j, episodes)]
        episode.grid_index += episode.holding == UNTIL_DECISION
    while notable:
        j, notable = _take_lowest(notable)
        over |= np.int64(_apply_notable_order(workspace, j, episodes, params, arrays, results)) << np.int64(j)
    return over


@kernel
def hold(
    first: int, end: int, episodes: Any, params: Parameters, arrays: MarketArrays, results: Results, workspace: Any
) -> None:
    """Let orders arrive in the holding episodes of `range(first, end)`, each until its stop or its last fill."""
    upcoming, busy = first, min(_WIDTH, end - first)
    free = _first_slots(busy)
    while True:
        while free and upcoming < end:
            if episodes[np.uint64(upcoming)].holding:
                j, free = _take_lowest(free)
                _enter(workspace, j, episodes, np.uint64(upcoming), params, arrays)
            upcoming += 1
        while free:  # no episode waits for a slot, so the last busy slots move into the gaps
            gap = _WIDTH - 1 - leading_zeros(free)
            free, busy = free ^ 1 << gap, busy - 1
            if gap < busy:
                moved = _leave(workspace, np.uint64(busy), episodes)
                _enter(workspace, np.uint64(gap), episodes, moved, params, arrays)
        if busy == 0:
            return
        free = _play_round(workspace, busy, episodes, params, arrays, results)
