"""Evenly spaced episodes over recorded data, and the one rule for intervals of means over them."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from agents.trading.candidates import Candidate
from agents.trading.formatting import Interval, describe_unplayed, warn
from lobenv.model.rules import CANCEL, LIMIT, MARKET
from lobenv.support.checks import whole_number
from lobenv.support.errors import InputError
from lobenv.support.memory import available_bytes
from lobenv.support.units import SECOND

if TYPE_CHECKING:
    from lobenv.replay.replayer import Replayer

Array = NDArray[np.float64]
#: From an observation for every episode, and the indices of those that need an action, to those actions.
Actor = Callable[[NDArray[np.float32], NDArray[np.int64]], Any]

_CONSTANT: dict[str, Actor | int] = {"join": LIMIT, "cross": MARKET, "wait": CANCEL}
_MAX_EPISODES = 2_000_000
_SPANS_IN_BLOCK = 2
_FEW_BLOCKS = 10
_MOST_QUEUES, _MOST_VOLUME = 4, 0.2
_FEWEST_TRADES, _LEAST_SIDE_SHARE = 20, 0.05
_MOST_UNPLAYED = 0.2
_MOST_UNSEEN = 0.1  # of the traded volume, beyond which the data does not settle the fills


class EpisodeGrid:
    """Starts spread evenly over the data. Each is played as a buyer and as a seller, so that the day's drift cancels.

    Attributes:
        times: The starts, in nanoseconds.
        block: How many starts make a block of the bootstrap.
        unplayed: By cause, the share of the time at which no episode starts.
        fills_in_doubt: Whether much of the traded volume comes with no decrease of a queue.
        volume_share: The order's size over the volume that trades in one horizon, or None if nothing trades.
    """

    def __init__(
        self, replayer: "Replayer", episodes: int | None = None, usual: int = 20_000, bytes_an_episode: int = 0
    ) -> None:
        self.replayer, self.config, tape, task = replayer, replayer.config, replayer.tape, replayer.config.task
        starts = _start_count(episodes, replayer.room / SECOND / task.interval, usual)
        if episodes and 2 * starts * bytes_an_episode > (free := available_bytes()):
            raise InputError(
                f"episodes = {episodes:,} needs about {2 * starts * bytes_an_episode / 1e9:,.1f} GB, but "
                f"{free / 1e9:,.1f} GB is free. About {free // bytes_an_episode // 100 * 100:,} episodes would fit."
            )
        volume = (tape.traded + tape.unseen)[:, ~tape.starts].sum() / tape.seconds.sum() * task.horizon
        self.volume_share = float(task.quantity * self.config.market.lot_size / volume) if volume else None
        spacing = replayer.room / starts
        self.times = replayer.start_times(((np.arange(starts) + 0.5) * spacing).astype(np.int64))
        self.block, self.unplayed = math.ceil(_SPANS_IN_BLOCK * replayer.span / spacing), replayer.unplayed()
        self.fills_in_doubt = bool(tape.unseen.sum() > _MOST_UNSEEN * (tape.unseen.sum() + tape.traded.sum()))
        self._warn_of_weak_data()

    def _warn_of_weak_data(self) -> None:
        tape, blocks = self.replayer.tape, len(self.times) / self.block
        if blocks < _FEW_BLOCKS:
            warn(
                f"The data holds only {blocks:.1f} blocks of independent episodes, so the intervals are rough. Give "
                "more data, or shorten the horizon."
            )
        task, lot_size = self.config.task, self.config.market.lot_size
        usual_queue = np.median(tape.size[:, tape.rows_at(self.times)])
        if (queues := task.largest_order * lot_size / usual_queue) > _MOST_QUEUES:
            warn(
                f"One order is {queues:.0f} times the usual best queue. A replay only estimates the depth behind that "
                "queue, and knows no reaction to the order, so its results are too good. Work it in smaller parts, "
                "with --clip (clip= in Python)."
            )
        if (task.is_clipped or queues > 1) and (self.volume_share or 0) > _MOST_VOLUME:
            warn(
                f"The order is {self.volume_share:.0%} of the volume that trades in its horizon. Other traders would "
                "react to so much, and a replay's cannot, so its results are too good. Lengthen the horizon, or lower "
                "the size."
            )
        sells, buys = np.count_nonzero(tape.traded + tape.unseen, axis=1)
        if min(sells, buys) < max(_FEWEST_TRADES, _LEAST_SIDE_SHARE * (sells + buys)):
            warn(
                f"Only {sells:,} trades reach the bid and {buys:,} the ask, so a resting order seldom fills unless the "
                "price passes it. Check that no trades are missing."
            )
        if sum(self.unplayed.values()) > _MOST_UNPLAYED:
            warn(f"{describe_unplayed(self.unplayed)} The results hold for the rest alone, which may be calmer.")

    def begin(self, starts: Any = slice(None), replayer: "Replayer | None" = None) -> NDArray[Any]:
        """The episodes of the chosen starts: a buyer's and a seller's in turn."""
        times = self.times[starts]
        return (replayer or self.replayer).begin(np.repeat(times, 2), np.tile([False, True], len(times)))

    def play(self, actor: Actor | int, starts: Any = slice(None), replayer: "Replayer | None" = None) -> NDArray[Any]:
        """The ended episodes of an actor, or of one action taken throughout."""
        replayer = replayer or self.replayer
        episodes = self.begin(starts, replayer)
        running = np.arange(len(episodes))
        if not callable(actor):  # one episode after another stays in the cache, which is up to three times as fast
            replayer.step(episodes, running, actor, repeat=True)
            return episodes
        observations = replayer.observe(episodes)
        while len(running := running[episodes["left"][running] > 0]):
            observations[running] = replayer.observe(episodes, running)
            replayer.step(episodes, running, actor(observations, running))
        return episodes

    def by_start(self, totals: Array) -> Array:
        """A quantity of each episode, as the mean for a lot at each start."""
        return totals.reshape(-1, 2).mean(axis=1) / self.config.task.quantity

    def values(self, played: NDArray[Any]) -> Array:
        """The config's return for a lot, at each start."""
        return self.by_start(self.replayer.returns(played))

    def interval(self, series: Array) -> Interval:
        return mean_interval(series, self.block)


def mean_interval(series: Array, block: int) -> Interval:
    """A 95% interval for the mean of a dependent series: the wider of two circular block bootstraps.

    One has blocks of `block`, and the other of a tenth of the series, as a market's mood outlasts an episode. The
    variance of the resampled mean has a closed form, so nothing is drawn. Student's t allows for few blocks.
    """
    from scipy.special import stdtrit  # slow to load

    count, mean = len(series), float(series.mean())

    def margin(length: int) -> float:
        running = np.cumsum(np.concatenate([[0], series - mean, series[: length - 1] - mean]))
        variance = np.mean((running[length:] - running[:-length]) ** 2) / (length * (count - length))
        return float(stdtrit(count / length - 1, 0.975) * math.sqrt(variance))

    wider = max(margin(min(block, count // 2)), margin(max(count // _FEW_BLOCKS, 1)))
    return mean - wider, mean + wider


def _start_count(episodes: int | None, intervals: float, usual: int) -> int:
    if episodes is None:
        return max(2, min(int(intervals), usual // 2))
    if whole_number("episodes", episodes, 4, _MAX_EPISODES) % 2:
        raise InputError(f"episodes = {episodes}. Use an even number, as each start is played on both sides.")
    return int(episodes) // 2


def actor_of(candidate: Candidate) -> Actor | int:
    return _CONSTANT.get(candidate.kind, lambda observations, running: candidate.decide(observations[running]))
