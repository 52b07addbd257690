"""A small generator for each env, so that trajectories do not depend on how envs are shared among threads."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lobenv._compile import compiled, kernel

# The state of an SFC64 generator, the same as numpy.random.SFC64.
STREAM_FIELDS = [(name, np.uint64) for name in ("word_a", "word_b", "word_c", "counter")]

# One column of an alias table: `choice` stands if a 32-bit draw is under `threshold`, and `alias` otherwise.
ALIAS = np.dtype([("threshold", np.uint32), ("choice", np.uint16), ("alias", np.uint16)])

_LAYERS = 256
_TAIL_START = 7.69711747013104972  # for 256 layers; Marsaglia and Tsang (2000), "The ziggurat method"


def _ziggurat_edges() -> NDArray[np.float64]:
    """Right edges of layers of equal area under exp(-x), from the base up. The base holds the tail too."""
    area = (_TAIL_START + 1) * math.exp(-_TAIL_START)
    edges = [_TAIL_START + 1, _TAIL_START]
    while len(edges) < _LAYERS:
        edges.append(-math.log(math.exp(-edges[-1]) + area / edges[-1]))
    return np.array([*edges, 0.0])


_EDGES = _ziggurat_edges()
_HEIGHTS = np.exp(-_EDGES)


def seed_streams(streams: NDArray[Any], seed: int | None) -> None:
    """Give each record a stream of its own. The first k streams of a seed do not depend on how many there are."""
    words = np.random.SeedSequence(seed).generate_state(3 * len(streams), np.uint64).reshape(-1, 3)
    streams["word_a"], streams["word_b"], streams["word_c"] = words.T
    streams["counter"] = 1


@kernel
def next_word(stream: Any) -> Any:
    a, b, c = stream.word_a, stream.word_b, stream.word_c
    word = a + b + stream.counter
    stream.counter += np.uint64(1)
    stream.word_a = b ^ (b >> np.uint64(11))
    stream.word_b = c + (c << np.uint64(3))
    stream.word_c = ((c << np.uint64(24)) | (c >> np.uint64(40))) + word
    return word


@kernel
def _fraction(word: Any) -> Any:
    return np.int64(word >> np.uint64(11)) * 2.0**-53


@kernel
def uniform(stream: Any) -> float:
    return _fraction(next_word(stream))


@kernel
def exponential(stream: Any) -> float:
    """A unit exponential by the ziggurat method, which seldom needs a logarithm."""
    skipped = 0.0
    while True:
        word = next_word(stream)
        layer = word & np.uint64(_LAYERS - 1)
        above = layer + np.uint64(1)
        x = _fraction(word) * _EDGES[layer]
        if x < _EDGES[above]:
            return skipped + x
        if layer == 0:
            skipped += _TAIL_START  # the tail is the same law again, shifted
        elif _HEIGHTS[layer] + uniform(stream) * (_HEIGHTS[above] - _HEIGHTS[layer]) < math.exp(-x):
            return skipped + x


@kernel
def draw_alias(stream: Any, table: Any, row: int) -> Any:
    """Draw from one row of an alias table."""
    word = next_word(stream)
    column = table[np.uint64(row), ((word >> np.uint64(32)) * np.uint64(table.shape[1])) >> np.uint64(32)]
    choice, alias = np.int64(column.choice), np.int64(column.alias)
    return alias + (choice - alias) * (np.uint32(word) < column.threshold)


@kernel
def draw_cumulative(stream: Any, outcomes: Any, first: int, end: int) -> int:
    """Draw an index in `range(first, end)` by bisection of the outcomes' `cumulative` probabilities."""
    target, last = uniform(stream), end - 1
    while first < last:
        middle = (first + last) // 2
        if outcomes[middle].cumulative <= target:
            first = middle + 1
        else:
            last = middle
    return first


@compiled
def fill_alias_table(table: Any, weights: NDArray[np.float64], labels: NDArray[np.int64]) -> None:
    """Vose's construction, for each row of weights. A label without weight is never drawn."""
    width = len(labels)
    for row in range(len(weights)):
        total = weights[row].sum()
        height = weights[row] / total * width if total > 0 else np.ones(width)
        tallest = labels[np.argmax(height)]
        short = [column for column in range(width) if height[column] < 1]
        tall = [column for column in range(width) if height[column] >= 1]
        for column in range(width):
            cell = table[row, column]
            cell.threshold = 0
            cell.choice = cell.alias = labels[column] if height[column] > 0 else tallest
        while short and tall:
            column, donor = short.pop(), tall[-1]
            cell = table[row, column]
            cell.threshold, cell.alias = min(round(height[column] * 2.0**32), 2**32 - 1), labels[donor]
            height[donor] -= 1 - height[column]
            if height[donor] < 1:
                short.append(tall.pop())
