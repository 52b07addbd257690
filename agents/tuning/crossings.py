"""The episodes of `join`, with what crossing would have earned at each of their decisions.

A rule that rests until it crosses follows `join` up to that moment. So one replay gives the exact result of every such
rule, by looking up the first decision at which it crosses.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from agents.backtest.episodes import Array, EpisodeGrid
from lobenv.model.rules import LIMIT, MARKET
from lobenv.support.units import SECOND

LOOK_AHEADS = (3, 10, 30)  # decisions


class CrossingTable:
    """The arrays have an entry for each decision, episode by episode and then in time order.

    Attributes:
        observations: As `LOBReplay-v1` gives them.
        start: The index of the episode's start in the grid.
        crossing: The value for a lot of crossing now, less that of resting to the end.
        moves: `[decision, look-ahead]`: the later move of the mid, in ticks in a buyer's terms.
        join: For each start, the value of `join`.
    """

    def __init__(self, grid: EpisodeGrid) -> None:
        replayer, task, episodes = grid.replayer, grid.config.task, grid.begin()
        # A look ahead stays within the episode and its mark-out, and so within its block of time.
        room = replayer.span / SECOND
        steps: list[tuple[Any, ...]] = []
        while len(running := np.flatnonzero(episodes["left"])):
            now, seen = episodes.take(running), replayer.observe(episodes, running)
            later = [
                replayer.later_move(now, np.minimum(ahead * task.interval, room - now["time"])) for ahead in LOOK_AHEADS
            ]
            replayer.step(now, np.arange(len(now)), MARKET)
            steps.append((running, seen, replayer.returns(now), np.float32(np.transpose(later))))
            replayer.step(episodes, running, LIMIT)
        episode, seen, crossed, moves = (np.concatenate(column) for column in zip(*steps, strict=True))
        order = np.argsort(episode, kind="stable")
        self._episode, self.observations, self.moves = episode[order], seen[order], moves[order]
        self.start, self.join = self._episode // 2, grid.values(episodes)
        self.crossing = (crossed[order] - replayer.returns(episodes)[self._episode]) / task.quantity

    def decisions(self, starts: NDArray[np.int64]) -> slice:
        """Those of a run of consecutive starts."""
        return slice(*np.searchsorted(self.start, [starts[0], starts[-1] + 1]))

    def edges(self, starts: NDArray[np.int64], crosses: NDArray[np.bool_]) -> Array:
        """For a run of starts, the value less `join`'s of a rule that `crosses` at these of their decisions."""
        chosen = np.flatnonzero(crosses) + self.decisions(starts).start
        first = chosen[np.diff(self._episode[chosen], prepend=-1) > 0]
        return np.bincount(self.start[first] - starts[0], self.crossing[first], len(starts)) / 2
