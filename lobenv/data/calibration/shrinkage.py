"""Shrinking sparse counts toward a smoother fit, as strongly as held-out data asks for.

A strength is a number of imagined observations that follow the smoother fit. Arrays of counts have the fold first.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy

Array = NDArray[np.float64]

FOLDS = 5
STRENGTHS = tuple(4.0**power for power in range(-1, 8))
_BLOCKS = 4 * FOLDS  # long enough to hold whole bursts of orders, and enough for each fold to see all times of day


def folds_of(row_count: int) -> NDArray[np.int8]:
    """Each row's fold. Blocks of rows are dealt to the folds in turn."""
    edges = -(-np.arange(_BLOCKS + 1) * row_count // _BLOCKS)
    return np.repeat(np.arange(_BLOCKS, dtype=np.int8) % FOLDS, np.diff(edges))


def without_each_fold(counts: Array) -> Array:
    return counts.sum(axis=0) - counts


def best_strength(held_out_likelihood: Callable[[float], float]) -> float:
    return max(reversed(STRENGTHS), key=held_out_likelihood)  # the smoother fit wins a tie


def shrunk_law(counts: Array, prior: Array, strength: float) -> Array:
    """The posterior mean of a law along the last axis, under a Dirichlet prior."""
    return (counts + strength * prior) / (counts.sum(axis=-1, keepdims=True) + strength)


def law_likelihood(counts: Array, priors: Array, strength: float) -> float:
    """The log-likelihood of each fold under the law of the others. `priors` has each fold left out too."""
    return float(xlogy(counts, shrunk_law(without_each_fold(counts), priors, strength)).sum())
