"""The tactics that `tune` chooses among: the threshold rule, and a fitted model's optimum held back by a margin."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from exact.induction import induct
from exact.operators.mdp import MDP
from exact.operators.space import StateSpace
from exact.refinement import RefinementLimits, refine
from lobenv.config.loading import load_config
from lobenv.config.schema import Config
from lobenv.model.observation import State
from lobenv.model.rules import CANCEL, LIMIT, MARKET
from lobenv.support.errors import ModelWarning

if TYPE_CHECKING:
    from lobenv.data import Events

#: In ticks a lot. The advantage of one decision is small, as the next is only an interval away.
MARGINS = (0.0, 0.005, 0.02, 0.05)

_FITTED_KEYS = ("limit_rate", "cancel_rate", "market_rate", "regeneration", "missing_lots", "fitted_interval")
_TOLERANCE, _TIE = 1e-3, 1e-9
_WORKING_BYTES = 200  # a state, beside its tables


def imbalance(state: State) -> Any:
    """Of other traders' lots: from -1, where the agent's side is empty, to 1, where the side across is."""
    return (state.own - state.opposite) / (state.own + state.opposite)


@dataclass(frozen=True)
class ThresholdRule:
    """Cross above one imbalance if the queue across covers the order, stay out below another, and otherwise rest."""

    stay_out_below: float
    cross_above: float

    def actions(self, state: State) -> NDArray[np.int64]:
        lean = imbalance(state)
        crosses = (lean > self.cross_above) & (state.opposite >= state.left)
        return np.where(crosses, MARKET, np.where(lean < self.stay_out_below, CANCEL, LIMIT))

    def __str__(self) -> str:
        steps = []
        if self.cross_above < 1:
            when = f"the imbalance is over {self.cross_above:g} and " * (self.cross_above > -1)
            steps.append(f"send a market order when {when}the queue across covers the order")
        if self.stay_out_below > -1:
            steps.append(
                "stay out" + f" while the imbalance is under {self.stay_out_below:g}" * (self.stay_out_below < 1)
            )
        if self.stay_out_below < 1:
            steps.append("rest at the best price")
        return "; otherwise ".join(steps).capitalize() + "."


JOIN = ThresholdRule(-1.0, 1.0)
#: `join` comes first, so that it wins a tie.
RULES = tuple(
    ThresholdRule(out, cross)
    for out in (-1.0, -0.7, -0.4, -0.1, 0.2, 0.5, 1.0)
    for cross in (1.0, 0.8, 0.65, 0.5, 0.4, 0.3, 0.2, 0.0, -0.4, -1.0)
    if out <= cross or out == 1
)


@dataclass(frozen=True, eq=False)
class GuardedOptimum:
    """A model's best action where it beats resting by over `margin` ticks a lot, and a limit order elsewhere."""

    margin: float
    space: StateSpace
    table: NDArray[np.uint8]  # [grid time, state]

    def actions(self, state: State) -> NDArray[np.int64]:
        return self.table[self.space.interval_at(state.time_left), self.space.locate(state)].astype(np.int64)

    def __str__(self) -> str:
        guard = f" where it beats resting by over {self.margin:g} ticks a lot, and otherwise rest" * (self.margin > 0)
        return f"Take the best action of the model fitted to this data{guard}."


Candidate = ThresholdRule | GuardedOptimum


class _Tables(NamedTuple):
    value: float
    by_margin: NDArray[np.uint8]


def guarded_optima(config: Config, events: "Events") -> list[GuardedOptimum]:
    """One for each margin, from a market fitted to these events alone, under the config's task and fees."""
    model, thresholds = _refitted(config, events), config.task.quantity * np.array(MARGINS)[:, None] + _TIE
    grid_size = model.task.grid_size

    def compute(mdp: MDP, substeps: int) -> _Tables:
        tables, states = np.empty((len(MARGINS), grid_size, mdp.space.size), np.uint8), np.arange(mdp.space.size)
        for node in induct(mdp, "exact", substeps):
            advantage = node.best - mdp.action_values(node.hold, states)[:, LIMIT]
            tables[:, node.number] = np.where(advantage > thresholds, node.policy, LIMIT)
        return _Tables(mdp.start_value(node.best), tables)

    # Fixed decisions have no substeps to limit.
    limits = RefinementLimits(lambda substeps: _WORKING_BYTES + 2 * len(MARGINS) * grid_size, np.inf, 0, 0)
    found = refine(model, compute, _TOLERANCE, limits)
    pairs = zip(MARGINS, found.result.by_margin, strict=True)
    return [GuardedOptimum(margin, found.mdp.space, table.copy()) for margin, table in pairs]


def _refitted(config: Config, events: "Events") -> Config:
    from lobenv.data import calibrate  # polars is slow to load

    kept = {key: getattr(config.market, key) for key in ("tick_size", "lot_size", "max_queue")}
    kept |= {key: getattr(config.task, key) for key in ("quantity", "horizon", "interval")}
    with warnings.catch_warnings(action="ignore", category=ModelWarning):  # a poor fit shows in its validation
        market = calibrate(events, **kept).config.market
    flows = {key: getattr(market, key) for key in _FITTED_KEYS}
    flows |= dict.fromkeys(("limit_sizes", "cancel_sizes", "market_sizes"))
    # The fit knows nothing of what happens within an interval, so between grid times the last one's advice stands.
    return load_config(config, **flows, footprint=False, decisions="fixed")
