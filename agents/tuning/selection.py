"""Choosing a candidate on some blocks of time, so that the choice can be judged on another.

The data is cut into `BLOCKS` consecutive blocks. A choice builds every candidate from its own blocks alone, plays it
on them, and takes the one whose mean edge over `join`, less one standard error, is highest. A rule that crosses more
has a larger error, so that leans toward `join`, whose edge and error are 0.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agents.backtest.episodes import Array, EpisodeGrid, actor_of
from agents.trading.candidates import (
    BASELINES,
    JOIN,
    Candidate,
    SignalRule,
    ThresholdRule,
    expected_gains,
    signal_columns,
)
from agents.trading.optimum import GuardedOptimum, guarded_optima, refitted
from agents.tuning.crossings import CrossingTable
from agents.tuning.regression import Moments
from lobenv.model.rules import LIMIT, MARKET
from lobenv.support.errors import InputError
from lobenv.support.units import SECOND

if TYPE_CHECKING:
    from lobenv.data import Events
    from lobenv.replay.replayer import Replayer

BLOCKS = 5
ALL_BLOCKS = tuple(range(BLOCKS))
Blocks = tuple[int, ...]

_THRESHOLDS = (0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.0, -0.4, -1.0)
_SIGNAL_MARGINS = (3, 2, 1.5, 1, 0.75, 0.5, 0.25, 0, -0.5)  # in deviations of the forecast move
_PARTS = 20  # of a series, whose means give its standard error
_LEAST_SHARE_KEPT = 0.25
_TIE = 1e-9


class Scored(NamedTuple):
    candidate: Candidate
    score: float


_JOINING = Scored(JOIN, 0.0)


def score(edges: Array) -> float:
    means = [part.mean() for part in np.array_split(edges, min(_PARTS, len(edges)))]
    return float(edges.mean() - np.std(means, ddof=1) / np.sqrt(len(means)))


def best(scored: Iterable[Scored]) -> Scored:
    """Of equals, the first."""
    return max(scored, key=lambda one: round(one.score / _TIE))


def without(blocks: Blocks, block: int) -> Blocks:
    return tuple(other for other in blocks if other != block)


class Selection:
    """Builds and plays candidates, block by block.

    Attributes:
        starts: For each block, the starts whose episode and mark-out lie wholly within it.
        join: The value of `join` at the starts of all blocks.
    """

    def __init__(self, grid: EpisodeGrid, events: "Events") -> None:
        self.grid, self._events, span = grid, events, grid.replayer.span
        self._boundaries = grid.times[len(grid.times) * np.arange(1, BLOCKS) // BLOCKS]
        first, last = (self._block_at(grid.times + lag) for lag in (0, span))
        self.starts = [np.flatnonzero((first == block) & (last == block)) for block in ALL_BLOCKS]
        if min(map(len, self.starts)) < max(2, _LEAST_SHARE_KEPT * len(first) / BLOCKS):
            raise InputError(
                f"Too little data to tune on: each of {BLOCKS} blocks of time needs several episodes, and one lasts "
                f"{span / SECOND:g} seconds with its mark-out. Give more data or more episodes, or shorten the "
                "horizon or the markout."
            )
        self._known: dict[tuple[Candidate, int], Array] = {}
        self._crossings = None if grid.config.task.is_clipped else CrossingTable(grid)
        self._join = self._crossings.join if self._crossings else grid.values(grid.play(LIMIT))
        self.join = self._join[np.concatenate(self.starts)]

    @cached_property
    def _moments(self) -> Moments:
        assert self._crossings
        return Moments(self._crossings, self.starts)

    def spans(self, blocks: Iterable[int]) -> list[tuple[int, int]]:
        """The times at which each block opens and closes."""
        time = self.grid.replayer.tape.time
        boundaries = [int(time[0]), *self._boundaries.tolist(), int(time[-1])]
        return [(boundaries[block], boundaries[block + 1]) for block in blocks]

    def _block_at(self, times: NDArray[np.int64]) -> NDArray[np.int64]:
        return np.searchsorted(self._boundaries, times, "right")

    def play(self, candidate: Candidate, starts: NDArray[np.int64], replayer: "Replayer | None" = None) -> NDArray[Any]:
        replayer = replayer or self.grid.replayer
        if isinstance(candidate, GuardedOptimum):  # the same actions, with far less to observe
            from lobenv.replay.replayer import ModelView  # Polars is slow to load

            lookup, view = candidate.decide_in_lots, ModelView(replayer, first_action=LIMIT)
            return self.grid.play(lambda seen, running: lookup(seen[running]), starts, view)
        return self.grid.play(actor_of(candidate), starts, replayer)

    def edges(self, candidate: Candidate, block: int) -> Array:
        """The value less `join`'s, at each start of a block."""
        if (candidate, block) not in self._known:
            starts, table = self.starts[block], self._crossings
            if table and candidate.rests_until_it_crosses:
                edges = table.edges(starts, candidate.decide(table.observations[table.decisions(starts)]) == MARKET)
            else:
                edges = self.grid.values(self.play(candidate, starts)) - self._join[starts]
            self._known[candidate, block] = edges
        return self._known[candidate, block]

    def unseen_edges(self, choices: Sequence[Candidate]) -> Array:
        """Each block's edges, for the candidate that was chosen without it."""
        return np.concatenate([self.edges(choices[block], block) for block in ALL_BLOCKS])

    def _best_of(self, candidates: Iterable[Candidate], blocks: Blocks, rival: Scored) -> Scored:
        def scored(candidate: Candidate) -> Scored:
            leads = [self.edges(candidate, block) - self.edges(rival.candidate, block) for block in blocks]
            return Scored(candidate, rival.score + score(np.concatenate(leads)))

        return best(map(scored, candidates))

    def best_baseline(self, blocks: Blocks) -> Scored:
        return self._best_of(BASELINES.values(), blocks, _JOINING)

    def best_rule(self, blocks: Blocks, rival: Scored = _JOINING) -> Scored:
        """With a clip, each threshold is also tried on top of `twap_join`."""
        config = self.grid.config
        rules = [
            ThresholdRule(-1.0, threshold, config.market.spread, keeps_pace=keeps_pace)
            for keeps_pace in (False, True)[: 1 + config.task.is_clipped]
            for threshold in _THRESHOLDS
        ]
        return self._best_of([JOIN, *rules], blocks, rival)

    def best_signal(self, blocks: Blocks, left_out: Sequence[int] = ()) -> Scored:
        """Its many weights would flatter it, so each block scores it with the weights from the others."""
        signals, crossings = self.grid.replayer.signals, self._crossings
        assert crossings
        columns = [column for _, group in signal_columns(signals) for column in group if column not in left_out]
        parts = []
        for block in blocks:
            starts, (weights, deviation) = self.starts[block], self._moments.fit(without(blocks, block), columns)
            gains = expected_gains(crossings.observations[crossings.decisions(starts)], weights)
            parts.append([crossings.edges(starts, gains > margin * deviation) for margin in _SIGNAL_MARGINS])
        weights, deviation = self._moments.fit(blocks, columns)
        return best(
            Scored(SignalRule(weights, margin * deviation, signals), score(edges))
            for margin, edges in zip(_SIGNAL_MARGINS, np.hstack(parts), strict=True)
        )

    def models(self, blocks: Blocks) -> list[Scored]:
        """The optimum of a market fitted to these blocks, at each margin."""
        table = self._events.table
        block = self._block_at(table["time"].to_numpy())
        # A new segment opens with each block, so that the time left out is a break.
        table = table.with_columns(table["segment"] + block.astype(np.int32)).filter(np.isin(block, blocks))
        starts = np.concatenate([self.starts[block] for block in blocks])
        return [
            Scored(model, score(self.grid.values(self.play(model, starts)) - self._join[starts]))
            for model in guarded_optima(refitted(self.grid.config, replace(self._events, table=table)))
        ]
