"""Fitting the signal rule, by two linear regressions over the decisions of `join`.

The first forecasts the mid's move from the imbalance and the signals. It has no constant, and buyers and sellers are
pooled, so it cannot learn a trend. The second turns that forecast into the gain from crossing now, beside the spread,
the share of the order that the queue across lacks, the lots ahead and the time left.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from agents.backtest.episodes import Array
from agents.trading.candidates import features
from agents.tuning.crossings import CrossingTable
from lobenv.model.observation import TIME_LEFT
from lobenv.replay.features import COVER, SPREAD, TRUE_AHEAD

_RIDGE, _SLIGHT_RIDGE = 0.05, 1e-3  # as shares of each feature's mean square
# A wider spread and a lacking queue make crossing dearer, even if the data holds too few such books to show it.
_STATE, _MOST = (SPREAD, COVER, TRUE_AHEAD, TIME_LEFT, -1), (-0.25, -0.5, np.inf, np.inf, np.inf)


class Moments:
    """The sums of products, block by block, from which any regression on any of the blocks follows."""

    def __init__(self, crossings: CrossingTable, blocks: Sequence[NDArray[np.int64]]) -> None:
        self._products, self._with_moves, self._with_crossing = [], [], []
        for part in map(crossings.decisions, blocks):
            values, moves = features(crossings.observations[part]), crossings.moves[part].astype(float)
            self._products.append(values.T @ values)
            self._with_moves.append(values.T @ moves)
            self._with_crossing.append(values.T @ crossings.crossing[part])

    def fit(self, blocks: Sequence[int], columns: list[int]) -> tuple[Array, float]:
        """The weights of the gain from crossing, and the deviation of the forecast move, in ticks."""
        from scipy.optimize import lsq_linear  # slow to load

        products, with_moves, with_crossing = (
            np.sum([sums[block] for block in blocks], axis=0)
            for sums in (self._products, self._with_moves, self._with_crossing)
        )
        # Each regressor of the second step is a row of weights on the features.
        regressors = np.eye(len(products))[[0, *_STATE]]
        regressors[0] = 0
        first = _ridged(products[np.ix_(columns, columns)], _RIDGE)
        regressors[0, columns] = np.linalg.solve(first, with_moves[columns].mean(axis=1))
        second = regressors @ products @ regressors.T
        root = np.linalg.cholesky(_ridged(second, _SLIGHT_RIDGE))
        bounds = [0.0] + [-np.inf] * len(_STATE), [np.inf, *_MOST]
        found = lsq_linear(root.T, np.linalg.solve(root, regressors @ with_crossing), bounds, "bvls").x
        return found @ regressors, float(np.sqrt(second[0, 0] / products[-1, -1]))


def _ridged(products: Array, share: float) -> Array:
    return products + np.diag(share * np.diag(products) + 1e-9)
