"""Rates of one kind of order, by both queues and by size.

    rate[same, other, size] = total[same, other] * law[same, other, size]

`total` is orders over seconds, shrunk toward a Poisson regression on the two queues. `law` is shrunk toward that of all
books with the same `same`, and that one toward the law of all books.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from lobenv.data.calibration.shrinkage import Array, best_strength, law_likelihood, shrunk_law, without_each_fold

_RIDGE = 0.1  # keeps the regression finite where a corner of the grid has no orders
_NEWTON_STEPS = 100
_RARE_SIZE = 1e-3  # a size with a smaller share of a book's orders is left out, as each one slows the solver


class FittedRates(NamedTuple):
    """Orders a second as `[same - 1, other - 1, size - 1]`, and the strengths that held-out likelihood chose."""

    rates: Array
    total_strength: float
    size_strength: float


def fit_rates(counts: Array, seconds: Array, adds: bool, excess: int = 0) -> FittedRates:
    """Fit `counts[fold, same - 1, other - 1, size - 1]` and `seconds[fold, same - 1, other - 1]`.

    `adds` says that the orders add to their queue, so that the room under the cap bounds their size, not the queue.
    Other orders may exceed their queue by `excess` lots.
    """
    cap = seconds.shape[-1]
    if not counts.any():
        return FittedRates(np.zeros((cap, cap, 1)), 0.0, 0.0)
    same = np.arange(1, cap + 1)
    largest = cap - same if adds else np.minimum(same + excess, cap)
    possible = (largest > 0)[:, None]
    total, total_strength = _fit_total(counts.sum(axis=-1), seconds * possible)
    law, size_strength = _fit_sizes(counts, np.maximum(largest, 1))
    law[law < _RARE_SIZE] = 0
    rates = (total * possible)[..., None] * law / law.sum(axis=-1, keepdims=True)
    return FittedRates(rates[..., : np.flatnonzero(rates.any(axis=(0, 1)))[-1] + 1], total_strength, size_strength)


def _fit_total(counts: Array, seconds: Array) -> tuple[Array, float]:
    def shrunk(orders: Array, time: Array, smooth: Array, strength: float) -> Array:
        return (orders + strength) / (time + strength / smooth)  # the posterior mean under a gamma prior

    other_counts, other_seconds = without_each_fold(counts), without_each_fold(seconds)
    smooth = np.array([_regress(*fold) for fold in zip(other_counts, other_seconds, strict=True)])

    def likelihood(strength: float) -> float:
        rates = shrunk(other_counts, other_seconds, smooth, strength)
        return float((xlogy(counts, rates) - rates * seconds).sum())

    strength = best_strength(likelihood)
    orders, time = counts.sum(axis=0), seconds.sum(axis=0)
    return shrunk(orders, time, _regress(orders, time), strength), strength


def _features(cap: int) -> Array:
    """A cubic in each queue's logarithm, their product, and the two ends, which hold all shorter and longer queues."""
    same, other = np.indices((cap, cap)).reshape(2, -1) + 1
    x, y = (2 * np.log(lots) / np.log(max(cap, 2)) - 1 for lots in (same, other))
    ends = [lots == end for lots in (same, other) for end in (1, cap)]
    return np.column_stack([np.ones(cap * cap), x, y, x * y, x**2, y**2, x**3, y**3, *ends])


def _regress(counts: Array, seconds: Array) -> Array:
    """The rates of a ridge Poisson regression, by Newton's method."""
    features = _features(len(counts))
    mean = (counts.sum() + 0.5) / max(seconds.sum(), 1e-9)
    observed, exposure = (counts * (seconds > 0)).ravel(), mean * seconds.ravel()
    weights = np.zeros(features.shape[1])
    for _ in range(_NEWTON_STEPS):
        expected = exposure * np.exp(features @ weights)
        curvature = features.T * expected @ features + _RIDGE * np.eye(len(weights))
        step = np.linalg.solve(curvature, features.T @ (observed - expected) - _RIDGE * weights)
        change = np.abs(features @ step).max()
        weights += step / max(change, 1)  # no rate changes by more than a factor of e at once
        if change < 1e-9:
            break
    fitted = (features @ weights).reshape(counts.shape)
    # A polynomial runs wild where there is no data, and the solver's cost follows the highest rate.
    supported = fitted[counts > 0] if counts.any() else fitted
    return mean * np.exp(np.clip(fitted, supported.min() - 1, supported.max()))


def _fit_sizes(counts: Array, largest: Array) -> tuple[Array, float]:
    sizes = np.arange(1, counts.shape[-1] + 1)
    # [size - 1, same - 1, size as it shows at that queue - 1]
    shown_as = np.minimum(sizes[:, None], largest)[..., None] == sizes

    def pooled(by_queue: Array) -> Array:
        law = by_queue.sum(axis=-2) + 0.1 / sizes**3  # no size is impossible
        return np.tensordot(law / law.sum(axis=-1, keepdims=True), shown_as, 1)

    by_queue = counts.sum(axis=2)
    others = without_each_fold(by_queue)
    priors = pooled(others)
    queue_strength = best_strength(lambda strength: law_likelihood(by_queue, priors, strength))
    queue_laws = shrunk_law(others, priors, queue_strength)[:, :, None]
    book_strength = best_strength(lambda strength: law_likelihood(counts, queue_laws, strength))

    queue_law = shrunk_law(by_queue.sum(axis=0), pooled(by_queue.sum(axis=0)), queue_strength)
    return shrunk_law(counts.sum(axis=0), queue_law[:, None], book_strength), book_strength
