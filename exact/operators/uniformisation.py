"""The integral of exp(sA) x over an interval, from products with the generator A alone.

With `rate` at least the fastest exit from any state, P = I + A / rate has no negative entry, and

    integral from 0 to t of exp(sA) x ds = sum over k of P(N > k) / rate * P^k x,    N ~ Poisson(rate * t).

Everything else follows from it: exp(tA) x = x + integral of exp(sA) A x.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from exact.operators.kernels import ProductWeights
from exact.operators.space import Values
from lobenv.support.compiling import aligned_empty

#: The Poisson probability that the sum leaves out.
TAIL = 1e-14

#: `operator(weights, reached, held, added, out)`, as `MDP.backward`.
Operator = Callable[[ProductWeights, Values, Values, Values, Values], Values]


@lru_cache(maxsize=64)
def poisson_tails(mean: float) -> tuple[float, ...]:
    """P(N > k) for k = 0, 1, ... while it matters."""
    mode = int(mean)
    # Ratios outward from the mode, since exp(-mean) underflows past a mean of 745.
    above = np.cumprod(mean / np.arange(mode + 1, mode + 40 + int(10 * math.sqrt(mean))))
    below = np.cumprod(np.arange(mode, 0, -1) / mean)
    weights = np.concatenate([below[::-1], [1.0], above])
    tails = np.cumsum(weights[:0:-1])[::-1] / weights.sum()
    return tuple(tails[: max(1, np.count_nonzero(tails > TAIL * min(mean, 1.0)))].tolist())


class Integrator:
    """Sums the series by Horner's rule, in two arrays of its own that the next call overwrites."""

    def __init__(self, size: int, rate: float, on_term: Callable[[float], None] = lambda seconds: None) -> None:
        self._rate, self._on_term = max(rate, 1e-100), on_term
        self._total, self._spare = aligned_empty(size), aligned_empty(size)

    def integral(self, operator: Operator, x: Values, duration: float, weight: float = 1.0) -> Values:
        """`weight` is the probability that `x` still matters with. The less it is, the sooner the series may end."""
        rate, total, spare = self._rate, self._total, self._spare
        if duration == 0:
            return np.zeros_like(x)
        first, *others = poisson_tails(rate * duration)
        *tails, last = first, *(tail for tail in others if weight > 0.1 or tail * weight > TAIL / 10)
        np.multiply(x, last / rate, out=total)
        for tail in reversed(tails):
            total, spare = operator(ProductWeights(1.0, 1 / rate, tail / rate), total, total, x, spare), total
            self._on_term(duration / len(tails))
        return total
