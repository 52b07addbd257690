"""Signals, made from the past alone: decaying sums of what the book did, and a user's own on a common scale."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lobenv.config.loading import load_config
from lobenv.config.schema import Config
from lobenv.replay.order import market_quote, mid_of
from lobenv.support.compiling import compiled, kernel
from lobenv.support.errors import ModelWarning
from lobenv.support.units import ASK, BID, SECOND

#: Each is positive where it favours a rise. The sums are laid out as `[source, half-life]`, flattened.
SOURCES = ("order flow", "trades", "price moves")
HALF_LIVES = (1, 5, 30)  # in decisions
SUMS = len(SOURCES) * len(HALF_LIVES)

_BREAK = 60  # decisions with no change, after which the next says nothing of the flow of orders
_OUTLIER = 100  # times the median distance from the median
_MOST_DEVIATIONS = 10


@kernel
def decay(decisions: float, half_life: int) -> float:
    return np.exp2(-decisions / half_life)


@kernel
def add_row(sums: Any, tape: Any, row: int, lot_size: float, interval: float) -> None:
    """Let the time since the row before pass, and add this row's change of the book."""
    before, after = market_quote(tape, row - 1, lot_size), market_quote(tape, row, lot_size)
    decisions = (tape.time[row] - tape.time[row - 1]) / SECOND / interval
    # The order-flow imbalance of Cont, Kukanov and Stoikov (2014): lots that the bid gained and the ask lost.
    at_bid = after.own * (after.bid >= before.bid) - before.own * (after.bid <= before.bid)
    at_ask = after.opposite * (after.ask <= before.ask) - before.opposite * (after.ask >= before.ask)
    bought, sold = tape.traded[ASK, row] + tape.unseen[ASK, row], tape.traded[BID, row] + tape.unseen[BID, row]
    changes = (at_bid - at_ask, (bought - sold) / lot_size, mid_of(after) - mid_of(before))
    for life in range(len(HALF_LIVES)):
        kept = decay(decisions, HALF_LIVES[life])
        for source in range(len(changes)):
            index = source * len(HALF_LIVES) + life
            sums[index] = sums[index] * kept + changes[source] * (decisions < _BREAK and before.own > 0)


@compiled
def sums_by_row(tape: Any, lot_size: float, interval: float) -> NDArray[np.float32]:
    sums, by_row = np.zeros(SUMS), np.zeros((len(tape.time), SUMS), np.float32)
    for row in range(1, len(tape.time)):
        add_row(sums, tape, row, lot_size, interval)
        for index in range(SUMS):
            by_row[row, index] = sums[index]
    return by_row


def outliers(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """The values that are so far from the rest that they are more likely placeholders, such as -999999."""
    distances = np.abs(values - np.median(values)) if len(values) else values
    return distances > _OUTLIER * np.median(distances[distances > 0]) if distances.any() else distances > 0


def with_signal_scales(config: Config, signals: Mapping[str, Any]) -> Config:
    """The config with the scale of each of these signals: the mean and the deviation of all but its outliers."""
    scales = []
    for name, table in signals.items():
        values = table["value"].to_numpy()
        usual = values[~outliers(values)] if len(values) else np.zeros(1)
        scales.append({"name": name, "centre": float(usual.mean()), "spread": float(usual.std()) or 1.0})
    return load_config(config, signal_scales=scales) if scales else config


def scale_of(config: Config, name: str) -> tuple[float, float]:
    """The centre and the spread. A spread of 0 stands for none: each value is then measured against those before."""
    return next(((one.centre, one.spread) for one in config.task.signal_scales if one.name == name), (0.0, 0.0))


class SignalHistory:
    """The user's signals, from data frames of `time` and `value`, as a policy sees them."""

    def __init__(self, config: Config, signals: Mapping[str, Any]) -> None:
        self.series: dict[str, tuple[NDArray[np.int64], NDArray[np.float64]]] = {}
        for name, table in signals.items():
            values, (centre, spread) = table["value"].to_numpy(writable=True), scale_of(config, name)
            scores = standardised(values, centre, spread, np.zeros(3))
            self.series[name] = table["time"].to_numpy(), np.append(0.0, scores)  # 0 until the first value
            if count := (is_far := outliers(values)).sum():
                effect = (
                    f"Each counts as {_MOST_DEVIATIONS} standard deviations" if spread else "They distort its scale"
                )
                warnings.warn(
                    f"The signal {name!r} has {count:,} value(s) far from all the rest, such as "
                    f"{values[is_far][0]:g}. {effect}. If they stand for a missing value, leave those cells empty.",
                    ModelWarning,
                    stacklevel=4,
                )

    def value_at(self, name: str, times: NDArray[np.int64]) -> NDArray[np.float64]:
        stamps, scores = self.series[name]
        return scores[np.searchsorted(stamps, times, "right")]


@compiled
def standardised(values: NDArray[np.float64], centre: float, spread: float, moments: Any) -> NDArray[np.float64]:
    """What a policy sees of these values. `moments` holds Welford's three sums of the values so far."""
    scores = np.zeros(len(values))
    for index, value in enumerate(values):
        moments[0] += 1
        step = value - moments[1]
        moments[1] += step / moments[0]
        moments[2] += step * (value - moments[1])
        if spread:
            scores[index] = min(max((value - centre) / spread, -_MOST_DEVIATIONS), _MOST_DEVIATIONS)
        elif moments[2] > 0:
            scores[index] = (value - moments[1]) / np.sqrt(moments[2] / moments[0])
    return np.arcsinh(scores)
