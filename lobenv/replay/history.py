"""The signals of a whole tape, worked out once and then looked up by time."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from lobenv.replay.features import write_sums
from lobenv.replay.fills import Stage, market_quote, quote_of
from lobenv.replay.signals import SUMS, add_change, standardise
from lobenv.support.compiling import compiled, kernel
from lobenv.support.units import ASK, BID, SECOND

_FEWEST_VALUES = 50


class History:
    def __init__(self, stage: Stage, signals: Mapping[str, pl.DataFrame]) -> None:
        self._stage = stage
        self._forecasts = {
            name: (table["time"].to_numpy(), _standardised(table["value"].to_numpy(writable=True)))
            for name, table in signals.items()
        }

    @cached_property
    def _sums(self) -> NDArray[np.float32]:
        return _sums_by_row(self._stage)

    def write_sums(self, observations: NDArray[np.float32], episodes: NDArray[Any], chosen: NDArray[np.int64]) -> None:
        _write_each(observations, episodes, chosen, self._sums, self._stage)

    def forecast(self, name: str, times: NDArray[np.int64]) -> NDArray[np.float64]:
        """The latest standardised value of one of the user's signals at each time."""
        stamps, values = self._forecasts[name]
        return values[np.searchsorted(stamps, times, "right")]

    def foretold_by(self, name: str) -> float:
        """The largest share of the variance of the mid's move, to the next row or later, that a signal explains."""
        tape, params, (stamps, values) = self._stage.tape, self._stage.params, self._forecasts[name]
        chosen = np.flatnonzero((stamps >= tape.time[0]) & (stamps < tape.time[-1]))
        times, values = stamps[chosen][:: len(chosen) // 50_000 + 1], values[1:][chosen][:: len(chosen) // 50_000 + 1]
        if len(times) < _FEWEST_VALUES:
            return 0.0
        rows, spans = tape.rows_at(times), np.geomspace(params.interval / 4, 4 * params.horizon, 12) * SECOND
        later = [rows + 1, *(tape.rows_at(times + round(span)) for span in spans)]
        last = np.flatnonzero(np.append(tape.starts[1:], True))
        last = last[np.searchsorted(last, rows)]  # a jump across a break would drown all other moves
        moves = [tape.mid(np.minimum(then, last)) - tape.mid(rows) for then in later]
        with np.errstate(invalid="ignore", divide="ignore"):  # a signal or a price may never change
            return float(np.nan_to_num(np.asarray(np.corrcoef([values, *moves]))[0, 1:] ** 2).max())


@compiled
def _standardised(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """With a 0 in front, for the time before the first."""
    moments, scores = np.zeros(3), np.zeros(len(values) + 1)
    for index in range(len(values)):
        scores[index + 1] = standardise(moments, values[index])
    return scores


@compiled
def _sums_by_row(stage: Stage) -> NDArray[np.float32]:
    tape = stage.tape
    sums, by_row = np.zeros(SUMS), np.zeros((len(tape.time), SUMS), np.float32)
    for row in range(1, len(tape.time)):
        bought, sold = tape.traded[ASK, row] + tape.unseen[ASK, row], tape.traded[BID, row] + tape.unseen[BID, row]
        decisions = (tape.time[row] - tape.time[row - 1]) / SECOND / stage.params.interval
        add_change(
            sums, decisions, market_quote(stage, row - 1), (bought - sold) / stage.lot_size, market_quote(stage, row)
        )
        for index in range(SUMS):
            by_row[row, index] = sums[index]
    return by_row


@kernel
def _write_each(observations: Any, episodes: Any, chosen: Any, sums: Any, stage: Stage) -> None:
    for i in range(len(chosen)):
        episode = episodes[chosen[i]]
        decisions = (episode.start + episode.elapsed - stage.tape.time[episode.row]) / SECOND / stage.params.interval
        write_sums(observations[i], sums[episode.row], decisions, quote_of(episode, stage), episode.side)
