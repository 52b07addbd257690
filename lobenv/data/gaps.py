"""Time in which the data shows no market: breaks, silences, and stretches whose trades are missing.

A pause counts as missing data only if it is far longer than the feed's own long pauses, nearby and overall.
"""

import numpy as np
from numpy.typing import NDArray

from lobenv.support.units import SECOND

TRADING, BREAK, SILENCE, NO_TRADES, OTHER_TICK, CLOSED = range(6)
#: A closed market has no entry, as its time counts for nothing.
CAUSES = ("trading", "a halt, a gap or locked quotes", "no quotes", "quotes but no trades", "another tick size")

_CLOSED_SECONDS = 3600
_LEAST_SECONDS = 10
_LEAST_PAUSES, _NEARBY_PAUSES = 40, 400
_LONG_PAUSE = 0.95  # a quantile
_SILENCE_FACTOR, _NO_TRADES_FACTOR = 20, 12


def causes_of_gaps(
    time: NDArray[np.int64], segment: NDArray[np.int32], has_trades: NDArray[np.bool_]
) -> NDArray[np.int8]:
    """For each row, what the time since the row before was."""
    pauses, cause = np.diff(time, prepend=time[0]), np.full(len(time), TRADING, np.int8)
    opens = np.diff(segment, prepend=-1) != 0

    # A calm spell has few trades and few quotes, so the trades' pace is counted in changes of the book.
    edges = np.concatenate([[0], np.flatnonzero(has_trades), [len(time) - 1]])
    for hole in _outliers(np.diff(edges), np.diff(time[edges]), _NO_TRADES_FACTOR):
        cause[edges[hole] + 1 : edges[hole + 1] + 1] = NO_TRADES

    later = np.flatnonzero((pauses > 0) & ~opens)
    cause[later[_outliers(pauses[later], pauses[later], _SILENCE_FACTOR)]] = SILENCE
    cause[opens] = np.where(pauses[opens] < _CLOSED_SECONDS * SECOND, BREAK, CLOSED)
    return cause


def _outliers(pauses: NDArray[np.int64], nanoseconds: NDArray[np.int64], factor: float) -> list[int]:
    if len(pauses) < _LEAST_PAUSES:
        return []

    def nearby_pace(index: int) -> float:
        """The slower side sets it, as at the end of a busy session."""
        before, after = pauses[max(index - _NEARBY_PAUSES, 0) : index], pauses[index + 1 : index + _NEARBY_PAUSES]
        return max(np.quantile(side, _LONG_PAUSE) for side in (before, after) if len(side) >= _LEAST_PAUSES / 2 - 1)

    suspect = (pauses > factor * np.quantile(pauses, _LONG_PAUSE)) & (nanoseconds > _LEAST_SECONDS * SECOND)
    return [index for index in np.flatnonzero(suspect).tolist() if pauses[index] > factor * nearby_pace(index)]
