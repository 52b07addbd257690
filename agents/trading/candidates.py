"""The kinds of tactic that `tune` chooses among. Each can `decide` on a batch of observations of `LOBReplay-v1`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agents.trading.optimum import GuardedOptimum
from lobenv.config.schema import Config
from lobenv.model.observation import State, decode, observation_size
from lobenv.model.rules import CANCEL, LIMIT, MARKET
from lobenv.replay.features import (
    COVER,
    FIRST_SIGNAL,
    FIRST_SUM,
    SPREAD,
    TRUE_IMBALANCE,
    Observations,
    only_at_spread,
    spread_of,
)
from lobenv.replay.signals import HALF_LIVES, SOURCES
from lobenv.support.compiling import compiled, kernel

Array = NDArray[np.float64]


@dataclass(frozen=True)
class ThresholdRule:
    """Cross above one imbalance if the queue across covers the order, stay out below another, and otherwise rest.

    Attributes:
        spread: The widest spread that it crosses, in ticks.
        rounded_for: The config in whose whole lots a rule of version 0.2 measures the imbalance.
    """

    stay_out_below: float
    cross_above: float
    spread: int = 1
    rounded_for: Config | None = field(default=None, compare=False, repr=False)

    def decide(self, observations: Observations) -> Any:
        may_cross = (observations[:, COVER] >= 1) & (observations[:, SPREAD] < math.log(self.spread + 0.5))
        if config := self.rounded_for:
            actions = self._choose(_imbalance(decode(config, observations[:, : observation_size(config)])), may_cross)
            return only_at_spread(config.market.spread, observations, actions)
        return self._choose(observations[:, TRUE_IMBALANCE], may_cross)

    def actions(self, state: State) -> Any:
        """In the model, whose spread is taken to be one that it crosses."""
        return self._choose(_imbalance(state), state.opposite >= state.left)

    def _choose(self, imbalance: Any, may_cross: Any) -> Any:
        resting = np.where(imbalance < self.stay_out_below, CANCEL, LIMIT) if self.stay_out_below > -1 else LIMIT
        return np.where(may_cross & (imbalance > self.cross_above), MARKET, resting)

    def __str__(self) -> str:
        steps = []
        if self.cross_above < 1:
            conditions = [f"the imbalance is over {self.cross_above:g}"] if self.cross_above > -1 else []
            conditions.append(
                "the spread is one tick" if self.spread == 1 else f"the spread is within {self.spread} ticks"
            )
            steps.append(f"send a market order when {', '.join(conditions)} and the queue across covers the order")
        if self.stay_out_below >= 1:
            steps.append("stay out")
        else:
            if self.stay_out_below > -1:
                steps.append(f"stay out while the imbalance is under {self.stay_out_below:g}")
            steps.append("rest at the best price")
        return "; otherwise ".join(steps).capitalize() + "."


def _imbalance(state: State) -> Any:
    return (state.own - state.opposite) / (state.own + state.opposite)


JOIN, IMBALANCE = ThresholdRule(-1.0, 1.0), ThresholdRule(-1.0, 0.5)


@dataclass(frozen=True, eq=False)
class SignalRule:
    """Cross when the gain expected from crossing now, in place of resting to the end, is over `margin` ticks per lot.

    That gain is `weights` times the `features`. `signals` names the user's, in the order in which they are observed.
    """

    weights: Array
    margin: float
    signals: tuple[str, ...]

    def decide(self, observations: Observations) -> Any:
        return np.where(expected_gains(observations, self.weights) > self.margin, MARKET, LIMIT)

    def __str__(self) -> str:
        yours = f", and from {' and '.join(self.signals)}" if self.signals else ""
        return (
            "Forecast the price's move from the imbalance, recent order flow, trades and price moves"
            f"{yours}. Send a market order when that move outweighs the spread, the fees and the order's place in the "
            "queue; otherwise rest at the best price."
        )


@kernel
def _feature(seen: Any, column: int) -> float:
    if column == len(seen):
        return 1.0
    value = np.float64(seen[column])
    return spread_of(seen) - 1 if column == SPREAD else 1 - value if column == COVER else value


@compiled
def features(observations: Observations) -> Array:
    """The observations with the spread in ticks over one, the share not covered in place of the cover, and then a 1."""
    values = np.empty((len(observations), observations.shape[1] + 1))
    for i, column in np.ndindex(values.shape):
        values[i, column] = _feature(observations[i], column)
    return values


@compiled
def expected_gains(observations: Observations, weights: Array) -> Array:
    """`features @ weights`, with the same rounding for a live order as for a replay's batch."""
    gains = np.zeros(len(observations))
    for i, column in np.ndindex(len(observations), len(weights)):
        gains[i] += weights[column] * _feature(observations[i], column)
    return gains


Candidate = ThresholdRule | SignalRule | GuardedOptimum


def signal_columns(signals: Sequence[str]) -> list[tuple[str, list[int]]]:
    """The entries of an observation that the forecast is made from, by the name of their signal."""
    sums = np.arange(FIRST_SUM, FIRST_SIGNAL).reshape(len(SOURCES), len(HALF_LIVES)).tolist()
    yours = [(name, [column]) for column, name in enumerate(signals, FIRST_SIGNAL)]
    return [("imbalance", [TRUE_IMBALANCE]), *zip(SOURCES, sums, strict=True), *yours]
