"""Regeneration rows from the emptied queues of a path.

The books before are cut into a few rectangles, one cut at a time, for as long as held-out likelihood gains by it. Each
rectangle has a row for each outcome seen there. Rows that match every book shrink them toward the law of all books.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lobenv.data.calibration.shrinkage import FOLDS, Array, best_strength, law_likelihood, without_each_fold
from lobenv.data.ticks import significant

_MAX_OUTCOMES = 80
_MAX_RECTANGLES = 5
_LEAST_GAIN = 5.0  # of log-likelihood: the best of many cuts gains a little by chance
_BIN_WIDTHS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0, 1.5)  # in the logarithm of a size


class _Rectangle(NamedTuple):
    when_emptied: tuple[int, int]
    when_other: tuple[int, int]

    def cuts(self) -> Iterator[list["_Rectangle"]]:
        for name, (low, high) in self._asdict().items():
            for edge in range(low, high):
                yield [self._replace(**{name: bounds}) for bounds in ((low, edge), (edge + 1, high))]

    def total(self, counts: Array) -> Array:
        (low, high), (other_low, other_high) = self
        return counts[:, low - 1 : high, other_low - 1 : other_high].sum(axis=(1, 2))


def fit_regeneration(
    depletions: NDArray[Any], folds: NDArray[np.int8], max_queue: int
) -> tuple[list[dict[str, Any]], float]:
    """The config's rows for traced orders that emptied a queue, and the strength of their shrinkage."""
    outcomes, outcome = _group_outcomes(depletions)
    counts = np.zeros((FOLDS, max_queue, max_queue, len(outcomes)))
    np.add.at(counts, (folds, depletions["same"] - 1, depletions["other"] - 1, outcome), 1)
    whole = _Rectangle((1, max_queue), (1, max_queue))
    rectangles, strength = _partition(counts, whole)

    def rows(rectangle: _Rectangle, scale: float) -> Iterator[dict[str, Any]]:
        ranges = {name: bounds for name, bounds in rectangle._asdict().items() if bounds != (1, max_queue)}
        for (move, emptied, other), count in zip(outcomes.tolist(), rectangle.total(counts).sum(axis=0), strict=True):
            if count:
                row = {"weight": significant(scale * count, 5), "move": move, "emptied": emptied}
                yield row | ({"other": other} if move else {}) | ranges

    if len(rectangles) == 1:
        return list(rows(whole, 1)), 0.0
    own_rows = [row for rectangle in sorted(rectangles) for row in rows(rectangle, 1)]
    return [*rows(whole, strength / len(depletions)), *own_rows], strength


def _group_outcomes(depletions: NDArray[Any]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Outcomes `(move, emptied, other)`, with near ones merged at their mean until few are left, and each one's own."""
    seen = np.column_stack([depletions[name] for name in ("move", "emptied", "across")])
    distinct, which, weight = np.unique(seen, axis=0, return_inverse=True, return_counts=True)
    group = np.arange(len(distinct))
    for width in _BIN_WIDTHS:
        if group.max() < _MAX_OUTCOMES:
            break
        bins = np.floor(np.log(np.maximum(distinct, 1)) / width)
        bins[:, 0] = np.minimum(distinct[:, 0], 2)
        bins[distinct[:, 0] >= 2, 1:] //= 4  # jumps are too rare to describe finely
        group = np.unique(bins, axis=0, return_inverse=True)[1]
    means = [np.bincount(group, weight * column) / np.bincount(group, weight) for column in distinct.T]
    return np.rint(np.column_stack(means)).astype(np.int64), group[which]


def _partition(counts: Array, whole: _Rectangle) -> tuple[list[_Rectangle], float]:
    pooled = without_each_fold(whole.total(counts)) + 0.1  # an outcome may be in one fold only
    priors = (pooled / pooled.sum(axis=-1, keepdims=True))[:, None]

    def score(rectangles: list[_Rectangle]) -> tuple[float, float]:
        totals = np.stack([rectangle.total(counts) for rectangle in rectangles], axis=1)
        strength = best_strength(lambda strength: law_likelihood(totals, priors, strength))
        return law_likelihood(totals, priors, strength), strength

    chosen = [whole]
    while len(chosen) < _MAX_RECTANGLES:
        options = [[*chosen[:i], *halves, *chosen[i + 1 :]] for i, old in enumerate(chosen) for halves in old.cuts()]
        best = max(options, key=score, default=chosen)
        if score(best)[0] < score(chosen)[0] + _LEAST_GAIN:
            break
        chosen = best
    return chosen, score(chosen)[1]
