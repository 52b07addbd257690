"""A fitted model's optimum as a tactic: fitting the model, solving it, and looking up its actions."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from exact.induction import induct
from exact.operators.mdp import MDP
from exact.operators.space import StateSpace
from exact.refinement import RefinementLimits, refine
from lobenv.config.loading import load_config
from lobenv.config.schema import Config
from lobenv.model.observation import AHEAD, GAIN, LEFT, OPPOSITE_LOTS, OWN_LOTS, RESTING, TIME_LEFT, State, size_codes
from lobenv.model.outcomes import make_books
from lobenv.model.rules import LIMIT, MARKET, limit_edge
from lobenv.replay.features import Observations, only_at_spread
from lobenv.support.compiling import compiled, uncompiled
from lobenv.support.errors import InputError, ModelWarning

if TYPE_CHECKING:
    from lobenv.data import Events

#: In ticks per lot. The advantage of one decision is small, as the next is only an interval away.
MARGINS = (0.0, 0.005, 0.02, 0.05)

_FITTED_KEYS = ("limit_rate", "cancel_rate", "market_rate", "regeneration", "missing_lots", "fitted_interval")
_TOLERANCE, _TIE = 1e-3, 1e-9
_WORKING_BYTES = 200  # a state, beside its tables
_LEAST_SHARE_AT_SPREAD, _MOST_LOTS, _LARGEST_CAP = 0.5, 5, 48


@dataclass(frozen=True, eq=False)
class GuardedOptimum:
    """A model's best action where it beats resting by over `margin` ticks per lot, and a limit order elsewhere."""

    margin: float
    space: StateSpace
    table: NDArray[np.uint8]  # [grid time, state]
    kind: ClassVar[str] = "model"
    signals: ClassVar[tuple[str, ...]] = ()
    rests_until_it_crosses: ClassVar[bool] = False
    reads_lots: ClassVar[bool] = True

    @cached_property
    def _lookup(self) -> "_Lookup":
        space, cap = self.space, self.space.max_queue
        left, rests, own, ahead = np.indices((space.params.quantity + 1, 2, cap + 1, cap + 1))
        left, own = np.maximum(left, 1), np.maximum(own, 1 - rests)
        ahead = np.where(rests, np.minimum(ahead, own), own)
        rows = space.row_of(make_books(ahead, left * rests, own - ahead, 1, left)).reshape(left.shape)
        codes, params = size_codes(cap), space.params
        scales = np.array([params.horizon / params.interval, uncompiled(limit_edge)(params)])
        return _Lookup(self.table.reshape(-1, *space.shape), rows, (codes[1:] + codes[:-1]) / 2, scales)

    def decide(self, observations: Observations) -> Any:
        return only_at_spread(self.space.config.market.spread, observations, self.decide_in_lots(observations))

    def decide_in_lots(self, observations: Observations) -> Any:
        return _look_up(observations, *self._lookup)

    def actions(self, state: State, config: Config) -> Any:
        return self.table[self.space.interval_at(state.time_left), self.space.locate(state)].astype(np.int64)

    def arrays(self) -> Mapping[str, NDArray[Any]]:
        return {"table": self.table.reshape(-1, *self.space.shape)}

    @classmethod
    def from_stored(cls, header: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]], config: Config) -> Self:
        table = arrays["table"]
        space = StateSpace(config, table.shape[1] // 2 * config.task.tracks_gain)
        if table.shape != (config.task.grid_size, *space.shape) or table.dtype != np.uint8 or table.max() > MARKET:
            raise ValueError(f"its table of shape {table.shape} does not fit its config")
        return cls(float(header["margin"]), space, table.reshape(len(table), -1))

    def __str__(self) -> str:
        guard = f" where it beats resting by over {self.margin:g} ticks per lot, and otherwise rest"
        return f"Take the best action of the model fitted to this data{guard if self.margin else ''}."


class _Lookup(NamedTuple):
    table: Any  # [grid time, gain, row, opposite - 1]
    rows: Any  # [left, rests, own, ahead]
    edges: Any  # between the codes of two sizes
    scales: Any  # intervals in the horizon, and the edge of a limit fill


@compiled
def _look_up(observations: Any, table: Any, rows: Any, edges: Any, scales: Any) -> Any:
    """What `decode` and `GuardedOptimum.actions` would find, in a small part of their time."""
    actions, quantity, reach = np.empty(len(observations), np.int64), len(rows) - 1, table.shape[1] // 2
    for i, seen in enumerate(observations):
        left = min(max(round((seen[LEFT] + 1) / 2 * quantity), 1), quantity)
        time = min(max(int((1 - seen[TIME_LEFT]) / 2 * scales[0] + 1e-7 * scales[0] + 1e-6), 0), len(table) - 1)
        moved = round(np.sinh(np.float64(seen[GAIN])) * quantity - (quantity - left) * scales[1]) if reach else 0
        own, ahead = np.searchsorted(edges, seen[OWN_LOTS]), np.searchsorted(edges, seen[AHEAD])
        row, opposite = rows[left, int(seen[RESTING] > 0), own, ahead], np.searchsorted(edges, seen[OPPOSITE_LOTS])
        actions[i] = table[time, min(max(moved, -reach), reach) + reach, row, max(opposite, 1) - 1]
    return actions


class _Tables(NamedTuple):
    value: float
    by_margin: NDArray[np.uint8]


def guarded_optima(model: Config) -> list[GuardedOptimum]:
    """One for each margin."""
    thresholds, grid_size = model.task.quantity * np.array(MARGINS)[:, None] + _TIE, model.task.grid_size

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


def refitted(config: Config, events: "Events") -> Config:
    """A market fitted to these events alone, in the config's units, under its task and fees."""
    from lobenv.data import calibrate  # polars is slow to load

    kept = {key: getattr(config.market, key) for key in ("tick_size", "lot_size", "max_queue")}
    kept |= {key: getattr(config.task, key) for key in ("quantity", "horizon", "interval")}
    with warnings.catch_warnings(action="ignore", category=ModelWarning):  # a poor fit shows in its validation
        market = calibrate(events, **kept).config.market
    flows = {key: getattr(market, key) for key in _FITTED_KEYS}
    flows |= dict.fromkeys(("limit_sizes", "cancel_sizes", "market_sizes"))
    # The fit knows nothing of what happens within an interval, so between grid times the last one's advice stands.
    return load_config(config, **flows, footprint=False, decisions="fixed")


def with_model(config: Config, events: "Events") -> Config:
    """The task of a config that has no model, in lots that suit these queues, and with a market fitted to them."""
    from lobenv.data.calibration.fit import USUAL_CAP
    from lobenv.data.tape import make_tape, queue_quantile

    with warnings.catch_warnings(action="ignore", category=ModelWarning):  # the replay gives them
        tape = make_tape(events, config.market.tick_size)
    seconds, size = tape.seconds, config.market.lot_size
    by_spread = np.bincount(np.minimum(tape.spread, 1000), seconds)
    if by_spread.max() <= _LEAST_SHARE_AT_SPREAD * seconds.sum():
        raise InputError("The spread is at no one width for most of the time.")
    orders_in_long_queue = queue_quantile(tape, seconds, 0.9) / size
    if orders_in_long_queue < 1:
        raise InputError("The order is larger than nearly every queue.")
    most = _MOST_LOTS if config.task.utility == "identity" else 1  # a utility is of the whole order's gain in ticks
    quantity = min(max(int(USUAL_CAP / orders_in_long_queue), 1), most)
    if (cap := max(math.ceil(orders_in_long_queue * quantity), USUAL_CAP)) > _LARGEST_CAP:
        raise InputError(f"A queue often holds {cap} orders of this size, and a model of over {_LARGEST_CAP} is slow.")
    units = {"quantity": quantity, "lot_size": size / quantity, "impact": config.market.impact / quantity}
    units["inventory_cost"] = config.task.inventory_cost / quantity
    model = refitted(load_config(config, **units, max_queue=cap, spread=int(by_spread.argmax())), events)
    return load_config(model, decisions=config.task.decisions)
