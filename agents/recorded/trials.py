"""Evenly spaced episodes over recorded data, and intervals for means over them."""

import math
import reprlib
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from lobenv.config.schema import Config
from lobenv.policies.view import Policy
from lobenv.support.errors import InputError, ModelWarning
from lobenv.support.text import number

if TYPE_CHECKING:
    from lobenv.data import Events

Array = NDArray[np.float64]
Interval = tuple[float, float]

_MAX_EPISODES = 2_000_000
_SPANS_IN_BLOCK = 2
_FEW_BLOCKS = 10


class Trials:
    """Starts spread evenly over the data. Each is played as a buyer and as a seller, so that the day's drift cancels.

    Attributes:
        times: The starts, in nanoseconds.
        span: Nanoseconds in an episode and its mark-out, beyond which two episodes share no data.
        block: How many starts make a block of the bootstrap.
    """

    def __init__(
        self, config: Config, events: "Events", markout: float | None, episodes: int | None, usual: int = 20_000
    ) -> None:
        from lobenv.data.reading.cells import SECOND  # polars is slow to load, and every command imports this module
        from lobenv.data.replay.recording import Recording

        self.config = config
        self.recording = recording = Recording(config, events, markout)
        starts = _start_count(episodes, recording.room / SECOND / config.task.interval, usual)
        spacing = recording.room / starts
        self.times = recording.start_times(((np.arange(starts) + 0.5) * spacing).astype(np.int64))
        self.span = round((config.task.horizon + recording.markout) * SECOND)
        self.block = _block_length(starts, self.span / spacing)

    def play(self, policy: Policy, chosen: Any = slice(None), seed: int = 0) -> NDArray[Any]:
        """The ended episodes of the chosen starts: a buyer's and a seller's in turn."""
        times = self.times[chosen]
        return self.recording.play(policy, np.repeat(times, 2), np.tile([False, True], len(times)), seed)

    def by_start(self, totals: Array) -> Array:
        """A quantity of each episode, as the mean for a lot at each start."""
        return totals.reshape(-1, 2).mean(axis=1) / self.config.task.quantity

    def values(self, policy: Policy, chosen: Any = slice(None)) -> Array:
        """The config's return for a lot, at each chosen start."""
        return self.by_start(self.recording.returns(self.play(policy, chosen)))

    def interval(self, series: Array) -> Interval:
        return block_interval(series, self.block)


def block_interval(series: Array, block: int) -> Interval:
    """A 95% interval for the mean of a dependent series, by the circular block bootstrap.

    The variance of the resampled mean has a closed form, so nothing is drawn. Student's t allows for few blocks.
    """
    from scipy.special import stdtrit  # slow to load

    count, mean = len(series), float(series.mean())
    running = np.cumsum(np.concatenate([[0], series - mean, series[: block - 1] - mean]))
    variance = np.mean((running[block:] - running[:-block]) ** 2) / (block * (count - block))
    margin = float(stdtrit(count / block - 1, 0.975) * math.sqrt(variance))
    return mean - margin, mean + margin


def plus_minus(interval: Interval) -> str:
    low, high = interval
    return f"{number((low + high) / 2, 3)} ± {number((high - low) / 2, 3)}"


def _start_count(episodes: int | None, intervals: float, usual: int) -> int:
    if episodes is None:
        return max(2, min(int(intervals), usual // 2))
    if not isinstance(episodes, int | np.integer) or not 4 <= episodes <= _MAX_EPISODES or episodes % 2:
        raise InputError(f"episodes = {reprlib.repr(episodes)}. Use an even number from 4 to {_MAX_EPISODES:,}.")
    return int(episodes) // 2


def _block_length(starts: int, starts_in_span: float) -> int:
    block = math.ceil(_SPANS_IN_BLOCK * starts_in_span)
    if starts / block < _FEW_BLOCKS:
        warnings.warn(
            f"The data holds only {starts / block:.1f} blocks of independent episodes, so the intervals are rough. "
            "Give more data, or shorten task.horizon.",
            ModelWarning,
            stacklevel=4,
        )
    return min(block, starts // 2)
