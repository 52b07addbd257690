"""A small generator for each env, so that trajectories do not depend on how envs are shared among threads."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lobenv.support.compiling import compiled, kernel

# The state of an SFC64 generator, the same as numpy.random.SFC64.
STREAM_FIELDS = [(name, np.uint64) for name in ("word_a", "word_b", "word_c", "counter")]

_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_LOG_2 = math.log(2)


def seed_streams(streams: NDArray[Any], seed: int | None) -> None:
    """Give each record a stream of its own. The first k streams of a seed do not depend on how many there are."""
    words = np.random.SeedSequence(seed).generate_state(3 * len(streams), np.uint64).reshape(-1, 3)
    streams["word_a"], streams["word_b"], streams["word_c"] = words.T
    streams["counter"] = 1


@kernel
def advance(a: Any, b: Any, c: Any, counter: Any) -> tuple[Any, Any, Any, Any, Any]:
    """The next 64-bit word, and the state after it."""
    word = a + b + counter
    rotated = (c << np.uint64(24)) | (c >> np.uint64(40))
    return word, b ^ (b >> np.uint64(11)), c + (c << np.uint64(3)), rotated + word, counter + np.uint64(1)


@kernel
def next_word(stream: Any) -> Any:
    word, stream.word_a, stream.word_b, stream.word_c, stream.counter = advance(
        stream.word_a, stream.word_b, stream.word_c, stream.counter
    )
    return word


@kernel
def uniform(stream: Any) -> float:
    return np.int64(next_word(stream) >> np.uint64(11)) * 2.0**-53


@kernel
def exponential(word: Any) -> float:
    """Minus the logarithm of a uniform in (0, 1], to within 1e-13.

    Unlike the C library's logarithm, this arithmetic runs as SIMD and gives the same bits on every machine.
    """
    bits = np.float64(np.int64(word >> np.uint64(11)) + 1).view(np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)  # log(mantissa) = 2 atanh(ratio), and |ratio| < 0.18
    r2 = ratio * ratio
    r4 = r2 * r2
    # In pairs rather than by Horner's rule, whose one long chain would keep the processor waiting.
    low = (1 + r2 * (1 / 3)) + r4 * (1 / 5 + r2 * (1 / 7))
    high = (1 / 9 + r2 * (1 / 11)) + r4 * (1 / 13 + r2 * (1 / 15))
    series = low + (r4 * r4) * high
    return (53 - exponent) * _LOG_2 - 2 * ratio * series


@kernel
def alias_column(word: Any, width: int) -> Any:
    """The high half of a word picks a column of an alias table."""
    return np.int64(((word >> np.uint64(32)) * np.uint64(width)) >> np.uint64(32))


@kernel
def alias_label(word: Any, entry: int) -> int:
    """The low half picks one of the two labels in that column's entry."""
    return entry >> 32 & 0xFFFF if np.int64(word) & 0xFFFFFFFF < entry & 0xFFFFFFFF else entry >> 48 & 0xFFFF


@kernel
def _alias_entry(own_share: float, label: int, alias: int) -> int:
    return min(round(own_share * 2.0**32), 0xFFFFFFFF) | label << 32 | alias << 48


@kernel
def draw_cumulative(stream: Any, outcomes: Any, first: int, end: int) -> int:
    """Draw an index in `range(first, end)` by bisection of the outcomes' `cumulative` probabilities."""
    target, count = uniform(stream), end - first
    while count > 1:  # no branch depends on the draw, as the processor could not predict one
        half = count >> 1
        first += half * (outcomes[np.uint64(first + half - 1)].cumulative <= target)
        count -= half
    return first


@compiled
def alias_table(weights: NDArray[np.float64], labels: NDArray[np.int64]) -> NDArray[np.int64]:
    """Vose's construction, for each row of weights. Labels have 16 bits, and one without weight is never drawn."""
    table, width = np.empty(weights.shape, np.int64), len(labels)
    for row in range(len(weights)):
        total = weights[row].sum()
        height = weights[row] / total * width if total > 0 else np.ones(width)
        tallest = labels[np.argmax(height)]
        short = [column for column in range(width) if height[column] < 1]
        tall = [column for column in range(width) if height[column] >= 1]
        for column in range(width):
            table[row, column] = _alias_entry(0.0, 0, labels[column] if height[column] > 0 else tallest)
        while short and tall:
            column, donor = short.pop(), tall[-1]
            table[row, column] = _alias_entry(height[column], labels[column], labels[donor])
            height[donor] -= 1 - height[column]
            if height[donor] < 1:
                short.append(tall.pop())
    return table
