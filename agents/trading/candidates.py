"""The kinds of tactic that `tune` chooses among."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from agents.evaluation.baselines import twap_is_due
from lobenv.config.schema import Config
from lobenv.model.observation import State, decode, observation_size
from lobenv.model.rules import CANCEL, LIMIT, MARKET
from lobenv.replay.features import (
    COVER,
    FIRST_SIGNAL,
    FIRST_SUM,
    PACE,
    SPREAD,
    TRUE_IMBALANCE,
    Observations,
    only_at_spread,
    spread_of,
)
from lobenv.replay.signals import HALF_LIVES, SOURCES
from lobenv.support.compiling import compiled, kernel

Array = NDArray[np.float64]
Arrays = Mapping[str, NDArray[Any]]

_A_WHOLE_ORDER = np.float32(math.asinh(1))  # as `PACE` shows it
_WHEN_BEHIND = "send a clip at market when an even pace gets a whole clip ahead"


class Candidate(Protocol):
    """A tactic's decisions. Its `str` puts them in words, and a class that has `arrays` is opened by `from_stored`.

    One that needs no signals also has `actions(state, config)`, by which it plays in the model.
    """

    @property
    def kind(self) -> str:
        """What `Tactic.method` says."""

    @property
    def signals(self) -> tuple[str, ...]:
        """The user's, in the order in which they are observed."""

    @property
    def rests_until_it_crosses(self) -> bool:
        """Whether it never cancels, so that its result can be looked up in a `CrossingTable`."""

    @property
    def reads_lots(self) -> bool:
        """Whether it looks at the entries in whole lots, which depend on how the config cuts the order."""

    def decide(self, observations: Observations) -> Any:
        """The action for each of a batch of observations of `LOBReplay-v1`."""

    def arrays(self) -> Arrays:
        """What is stored beside the header."""


@dataclass(frozen=True)
class ThresholdRule:
    """Cross above one imbalance if the queue across covers the order, stay out below another, and otherwise rest.

    Attributes:
        spread: The widest spread that it crosses, in ticks.
        rounded_for: The config in whose whole lots a rule of version 0.2 measures the imbalance.
        keeps_pace: Whether it also crosses whenever `twap` would.
    """

    stay_out_below: float
    cross_above: float
    spread: int = 1
    rounded_for: Config | None = field(default=None, compare=False, repr=False)
    keeps_pace: bool = False
    signals: ClassVar[tuple[str, ...]] = ()

    @property
    def kind(self) -> str:
        return next((name for name, baseline in BASELINES.items() if baseline == self), "threshold")

    @property
    def rests_until_it_crosses(self) -> bool:
        return self.stay_out_below <= -1

    @property
    def reads_lots(self) -> bool:
        return self.rounded_for is not None

    def decide(self, observations: Observations) -> Any:
        may_cross = (observations[:, COVER] >= 1) & (observations[:, SPREAD] < math.log(self.spread + 0.5))
        if config := self.rounded_for:
            actions = self._choose(_imbalance(decode(config, observations[:, : observation_size(config)])), may_cross)
            return only_at_spread(config.market.spread, observations, actions)
        is_behind = self.keeps_pace and observations[:, PACE] >= _A_WHOLE_ORDER
        return self._choose(observations[:, TRUE_IMBALANCE], may_cross, is_behind)

    def actions(self, state: State, config: Config) -> Any:
        """The model's spread is taken to be one that it crosses."""
        is_covered = state.opposite >= np.minimum(state.left, config.task.largest_order)
        return self._choose(_imbalance(state), is_covered, self.keeps_pace and twap_is_due(config.task, state))

    def _choose(self, imbalance: Any, may_cross: Any, is_behind: Any = False) -> Any:
        stays_out = self.stay_out_below >= 1 or imbalance < self.stay_out_below
        crosses = may_cross & (imbalance > self.cross_above) | is_behind
        return np.where(crosses, MARKET, LIMIT if self.rests_until_it_crosses else np.where(stays_out, CANCEL, LIMIT))

    def arrays(self) -> Arrays:
        return {}

    @classmethod
    def from_stored(cls, header: Mapping[str, Any], arrays: Arrays, config: Config) -> Self:
        stored = header["rule"]
        below, above, paced = float(stored["stay_out_below"]), float(stored["cross_above"]), "keeps_pace" in stored
        if not (abs(below) <= 1 and abs(above) <= 1):
            raise ValueError("its thresholds are not from -1 to 1")
        if (rule := cls(below, above, keeps_pace=paced)) == JOIN:
            return rule
        in_lots = header["version"] == 1 or header["rule_in_lots"]
        return cls(below, above, config.market.spread, config if in_lots else None, paced)

    def __str__(self) -> str:
        steps = [_WHEN_BEHIND] if self.keeps_pace else []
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


@dataclass(frozen=True)
class Cross:
    """The one baseline that is no threshold rule, as it crosses any spread and any queue."""

    kind: ClassVar[str] = "cross"
    signals: ClassVar[tuple[str, ...]] = ()
    rests_until_it_crosses: ClassVar[bool] = True
    reads_lots: ClassVar[bool] = False

    def decide(self, observations: Observations) -> Any:
        return np.full(len(observations), MARKET)

    def actions(self, state: State, config: Config) -> Any:
        return np.full(len(state.left), MARKET)

    def arrays(self) -> Arrays:
        return {}

    def __str__(self) -> str:
        return "Send a market order at every decision."


JOIN, IMBALANCE = ThresholdRule(-1.0, 1.0), ThresholdRule(-1.0, 0.5)
#: The last two need a clip.
BASELINES: dict[str, Candidate] = {
    "join": JOIN,
    "cross": Cross(),
    "wait": ThresholdRule(1.0, 1.0),
    "twap": ThresholdRule(1.0, 1.0, keeps_pace=True),
    "twap_join": ThresholdRule(-1.0, 1.0, keeps_pace=True),
}


@dataclass(frozen=True, eq=False)
class SignalRule:
    """Cross when the gain expected from crossing now, in place of resting to the end, is over `margin` ticks per lot.

    That gain is `weights` times the `features`. `signals` names the user's, in the order in which they are observed.
    """

    weights: Array
    margin: float
    signals: tuple[str, ...]
    kind: ClassVar[str] = "signal"
    rests_until_it_crosses: ClassVar[bool] = True
    reads_lots: ClassVar[bool] = False

    def decide(self, observations: Observations) -> Any:
        return np.where(expected_gains(observations, self.weights) > self.margin, MARKET, LIMIT)

    def arrays(self) -> Arrays:
        return {"weights": self.weights}

    @classmethod
    def from_stored(cls, header: Mapping[str, Any], arrays: Arrays, config: Config) -> Self:
        weights, signals = arrays["weights"].astype(float), tuple(map(str, header["needs"]))
        if weights.shape != (FIRST_SIGNAL + len(signals) + 1,) or not np.isfinite(weights).all():
            raise ValueError("its weights do not fit its signals")
        return cls(weights, float(header["margin"]), signals)

    def __str__(self) -> str:
        yours = f", and from {' and '.join(self.signals)}" if self.signals else ""
        return (
            "Forecast the price's move from the imbalance, recent order flow, trades and price moves"
            f"{yours}. Send a market order when that move outweighs the spread, the fees and the order's queue "
            "position; otherwise rest at the best price."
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


def signal_columns(signals: Sequence[str]) -> list[tuple[str, list[int]]]:
    """The entries of an observation that the forecast is made from, by the name of their signal."""
    sums = np.arange(FIRST_SUM, FIRST_SIGNAL).reshape(len(SOURCES), len(HALF_LIVES)).tolist()
    yours = [(name, [column]) for column, name in enumerate(signals, FIRST_SIGNAL)]
    return [("imbalance", [TRUE_IMBALANCE]), *zip(SOURCES, sums, strict=True), *yours]
