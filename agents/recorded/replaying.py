"""Policies over recorded data, beside what the model predicts for them."""

import math
import reprlib
import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

import exact
from agents.evaluation.baselines import YARDSTICKS, baselines
from agents.evaluation.scoring import checked_contenders
from lobenv.config.loading import ConfigLike, load_config
from lobenv.config.schema import Config
from lobenv.policies.view import Policy
from lobenv.simulator.base import checked_seed
from lobenv.support.errors import InputError, ModelWarning
from lobenv.support.progress import Progress
from lobenv.support.text import TextTable, number

if TYPE_CHECKING:
    from lobenv.data import Events

Interval = tuple[float, float]

CAVEAT = "The recorded market does not react to the agent: its orders move no price and change no other trader's mind."
_USUAL_EPISODES, _MAX_EPISODES = 20_000, 2_000_000
_SPANS_IN_BLOCK = 2  # a span is an episode with its mark-out, beyond which two episodes share no data
_FEW_BLOCKS = 10


@dataclass(frozen=True)
class Replayed:
    """One policy's means over the episodes. Prices are ticks a lot, fees included, and intervals are of 95%.

    Attributes:
        markout: The mid some seconds after the last fill, less the price paid.
        markout_interval: An interval for it.
        versus_join, versus_cross: Intervals for its difference to that of `join` and of `cross`, paired by episode.
        value: The config's return, for each lot.
        shortfall: The price paid, less the mid at the start.
        fill_rate: The share of lots filled by limit order.
        execution_time: Seconds until the last fill.
        model_value, model_shortfall, model_fill_rate, model_execution_time: What the model predicts for those four,
            or None for a policy that has no exact evaluation.
    """

    markout: float
    markout_interval: Interval
    versus_join: Interval
    versus_cross: Interval
    value: float
    shortfall: float
    fill_rate: float
    execution_time: float
    model_value: float | None = None
    model_shortfall: float | None = None
    model_fill_rate: float | None = None
    model_execution_time: float | None = None


@dataclass(frozen=True)
class Replay:
    """What `replay` found. Print it for its tables.

    Attributes:
        episodes: How many each policy played, half of them as a buyer and half as a seller.
        blocks: How many blocks of the bootstrap the data holds: about the number of independent observations.
        markout_seconds: How long after the last fill the mid is taken.
        policies: The results by name.
    """

    episodes: int
    blocks: float
    markout_seconds: float
    policies: Mapping[str, Replayed]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        def around(interval: Interval) -> str:
            low, high = interval
            return f"{number((low + high) / 2, 3)} ± {number((high - low) / 2, 3)}"

        def pairs(result: Replayed) -> list[str]:
            digits = {"value": 3, "shortfall": 3, "fill_rate": 2, "execution_time": 1}
            return [number(getattr(result, prefix + key), digits[key]) for key in digits for prefix in ("", "model_")]

        results = self.policies.items()
        markouts = TextTable(
            ("policy", "mark-out", "less join's", "less cross's"),
            [(name, *map(around, (r.markout_interval, r.versus_join, r.versus_cross))) for name, r in results],
        )
        predictions = TextTable(
            ("policy", "value", "model", "shortfall", "model", "fill rate", "model", "seconds", "model"),
            [(name, *pairs(result)) for name, result in results],
        )
        return (
            f"{self.episodes:,} episodes in {self.blocks:.0f} blocks. Ticks a lot, marked out "
            f"{self.markout_seconds:g} s after the last fill, with 95% intervals.\n\n{markouts}\n\n"
            f"Replayed, and as the model predicts:\n\n{predictions}\n\n{CAVEAT}"
        )


def replay(
    config: ConfigLike,
    events: "Events",
    policies: Mapping[str, Policy] | None = None,
    *,
    markout: float | None = None,
    episodes: int | None = None,
    seed: int = 0,
    **task: Any,
) -> Replay:
    """Play `optimal`, `join`, `cross`, `wait` and your policies over the same recorded episodes.

    Starts are evenly spaced, and each is played as a buyer and as a seller, so that the day's drift cancels. Other
    keywords override `[task]` keys.

    Args:
        events: What `lobenv.data.read_events` returns.
        markout: Seconds from the last fill to the mid that it is valued at. By default, about the time between two
            price moves in the config's market.
        episodes: How many to play. By default two for each decision interval in the data, up to 20,000.
        seed: For policies that give probabilities.
    """
    from lobenv.data.reading.cells import SECOND  # polars is slow to load, and only a replay needs it
    from lobenv.data.replay.recording import Recording

    config, seed = load_config(config, **task), checked_seed(seed) or 0
    given = checked_contenders(policies, config)
    recording = Recording(config, events, markout)
    starts = _start_count(episodes, recording.room / SECOND / config.task.interval)
    spacing = recording.room / starts
    times = recording.start_times(((np.arange(starts) + 0.5) * spacing).astype(np.int64))
    block = _block_length(starts, (config.task.horizon + recording.markout) * SECOND / spacing)

    yardsticks = {name: policy for name, policy in baselines().items() if name in YARDSTICKS}
    everyone = {"optimal": exact.solve(config), **given, **yardsticks}
    plays, predictions, quantity = {}, {}, config.task.quantity
    with Progress("Replaying", len(everyone)) as progress:
        for name, policy in everyone.items():
            plays[name] = recording.play(policy, np.repeat(times, 2), np.tile([False, True], starts), seed)
            predictions[name] = _predictions(config, name, policy)
            progress.advance()

    markouts = {name: recording.marked_out(plays[name]).reshape(-1, 2).mean(axis=1) / quantity for name in plays}
    results = {
        name: Replayed(
            markout=float(markouts[name].mean()),
            markout_interval=block_interval(markouts[name], block),
            versus_join=block_interval(markouts[name] - markouts["join"], block),
            versus_cross=block_interval(markouts[name] - markouts["cross"], block),
            value=float(recording.returns(played).mean() / quantity),
            shortfall=float(played["cash"].mean() / quantity),
            fill_rate=float(played["limit_lots"].mean() / quantity),
            execution_time=float(played["elapsed"].mean() / SECOND),
            **predictions[name],
        )
        for name, played in plays.items()
    }
    return Replay(2 * starts, starts / block, recording.markout, results)


def block_interval(series: NDArray[np.float64], block: int) -> Interval:
    """A 95% interval for the mean of a dependent series, by the circular block bootstrap.

    The variance of the resampled mean has a closed form, so nothing is drawn. Student's t allows for few blocks.
    """
    from scipy.special import stdtrit  # slow to load, and every command imports this module

    count, mean = len(series), float(series.mean())
    running = np.cumsum(np.concatenate([[0], series - mean, series[: block - 1] - mean]))
    variance = np.mean((running[block:] - running[:-block]) ** 2) / (block * (count - block))
    margin = float(stdtrit(count / block - 1, 0.975) * math.sqrt(variance))
    return mean - margin, mean + margin


def _start_count(episodes: int | None, intervals: float) -> int:
    if episodes is None:
        return max(2, min(int(intervals), _USUAL_EPISODES // 2))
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
            stacklevel=3,
        )
    return min(block, starts // 2)


def _predictions(config: Config, name: str, policy: Policy) -> dict[str, float]:
    try:
        model = exact.evaluate(config, policy)
    except InputError as error:
        warnings.warn(f"The model makes no prediction for {name!r}. {error}", ModelWarning, stacklevel=3)
        return {}
    return {
        "model_value": model.value / config.task.quantity,
        "model_shortfall": model.shortfall / config.task.quantity,
        "model_fill_rate": model.limit_share,
        "model_execution_time": model.execution_time,
    }
