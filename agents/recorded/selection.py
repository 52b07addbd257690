"""Choosing among the candidates on some blocks of time, so that the choice can be judged on another.

The data is cut into `FOLDS` consecutive blocks. A choice is itself made by validation, leaving out each of its own
blocks in turn. So the block that judges it has had no part in the thresholds, the model's fit, the margin or the kind
of candidate.
"""

import itertools
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from agents.recorded.candidates import MARGINS, RULES, Candidate, GuardedOptimum, ThresholdRule, guarded_optima
from agents.recorded.trials import Array, Interval, Trials, block_interval
from lobenv.config.schema import Config
from lobenv.model.observation import decode
from lobenv.policies.view import Policy
from lobenv.support.errors import InputError, ModelWarning
from lobenv.support.progress import Progress

if TYPE_CHECKING:
    from lobenv.data import Events

FOLDS = 5
ALL_FOLDS = tuple(range(FOLDS))
Folds = tuple[int, ...]

_LONG_BLOCKS = 10
_LEAST_EDGE = 1e-9
_LEAST_SHARE_KEPT = 0.5


def as_policy(config: Config, candidate: Candidate) -> Policy:
    return lambda observations: candidate.actions(decode(config, observations))


def without(folds: Folds, fold: int) -> Folds:
    return tuple(other for other in folds if other != fold)


class Selection:
    """Every candidate's replayed values, block by block.

    Attributes:
        starts: For each fold, the starts whose episode and mark-out lie wholly within it.
        join: For each fold, the value of `join` at those starts.
    """

    def __init__(self, trials: Trials, events: "Events") -> None:
        self._trials, self._events = trials, events
        self._edges = trials.times[len(trials.times) * np.arange(1, FOLDS) // FOLDS]
        first, last = (self._fold_at(trials.times + lag) for lag in (0, trials.span))
        self.starts = [np.flatnonzero((first == fold) & (last == fold)) for fold in ALL_FOLDS]
        if min(map(len, self.starts)) < max(2, _LEAST_SHARE_KEPT * len(first) / FOLDS):
            raise InputError(
                f"Too little data to tune on: each of {FOLDS} blocks of time needs several episodes, and one lasts "
                f"{trials.span / 1e9:g} seconds with its mark-out. Give more data or more episodes, or shorten "
                "task.horizon."
            )
        subsets = [folds for size in range(FOLDS - 2, FOLDS + 1) for folds in itertools.combinations(ALL_FOLDS, size)]
        self._models: dict[Folds, list[GuardedOptimum]] = {}
        #: By the folds of the fit and the fold of the replay: `[margin, start]`.
        self._model_values: dict[tuple[Folds, int], Array] = {}
        with Progress("Tuning", len(RULES) + 4 * len(subsets)) as progress:
            rows = []
            for rule in RULES:
                rows.append(self.values(rule, np.arange(len(first))))
                progress.advance()
            #: For each fold, `[rule, start]`.
            self._rule_values = [np.array(rows)[:, starts] for starts in self.starts]
            try:
                for folds in subsets:
                    self._try_model(folds)
                    progress.advance(4)
            except InputError as error:
                self._models.clear()
                message = f"The model is no candidate, as it cannot be fitted to part of the data and solved. {error}"
                warnings.warn(message, ModelWarning, stacklevel=3)
        self.join = [values[0] for values in self._rule_values]

    def _fold_at(self, times: NDArray[np.int64]) -> NDArray[np.int64]:
        return np.searchsorted(self._edges, times, "right")

    def _try_model(self, folds: Folds) -> None:
        table = self._events.table
        fold = self._fold_at(table["time"].to_numpy())
        # A new segment opens with each fold, so that the time left out is a break.
        table = table.with_columns(table["segment"] + fold.astype(np.int32)).filter(np.isin(fold, folds))
        models = guarded_optima(self._trials.config, replace(self._events, table=table))
        for unseen in set(ALL_FOLDS) - set(folds):
            self._model_values[folds, unseen] = np.array([self.values(one, self.starts[unseen]) for one in models])
        if len(folds) >= FOLDS - 1:
            self._models[folds] = models

    def values(self, candidate: Candidate, starts: NDArray[np.int64]) -> Array:
        return self._trials.values(as_policy(self._trials.config, candidate), starts)

    def interval(self, series: Array) -> Interval:
        """The wider of two, as a market's mood can last far longer than an episode."""
        blocks = (min(self._trials.block, len(series) // 2), max(len(series) // _LONG_BLOCKS, 1))
        return min(block_interval(series, block) for block in blocks)

    def is_clear(self, difference: Array) -> bool:
        return self.interval(difference)[0] > _LEAST_EDGE

    def best_rule(self, folds: Folds) -> ThresholdRule:
        return RULES[int(np.argmax(sum(self._rule_values[fold].sum(axis=1) for fold in folds)))]

    def validated(self, folds: Folds) -> Array:
        """`[candidate, start]`: the rule and then each margin, on every one of the folds as made from the others."""
        parts = []
        for fold in folds:
            others = without(folds, fold)
            rule = self._rule_values[fold][RULES.index(self.best_rule(others))]
            parts.append(np.vstack([rule, self._model_values[others, fold]]) if self._models else rule[None])
        return np.hstack(parts)

    def names(self) -> list[str]:
        """Of the rows of `validated`."""
        return ["threshold rule", *(f"model, margin {margin:g}" for margin in MARGINS if self._models)]

    def choose(self, folds: Folds) -> Candidate:
        """The rule, unless the model at its best margin is clearly better."""
        rule, *models = self.validated(folds)
        best = int(np.argmax([values.mean() for values in models] or [0]))
        return self._models[folds][best] if models and self.is_clear(models[best] - rule) else self.best_rule(folds)
