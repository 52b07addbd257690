"""Policies over recorded data, beside what the model predicts for them."""

import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import exact
from agents.evaluation.baselines import YARDSTICKS, baselines
from agents.evaluation.scoring import checked_contenders
from agents.recorded.trials import Interval, Trials, plus_minus
from lobenv.config.loading import ConfigLike, load_config
from lobenv.config.schema import Config
from lobenv.policies.view import Policy
from lobenv.simulator.base import checked_seed
from lobenv.support.errors import InputError, ModelWarning
from lobenv.support.progress import Progress
from lobenv.support.text import TextTable, number

if TYPE_CHECKING:
    from lobenv.data import Events

CAVEAT = "The recorded market does not react to the agent: its orders move no price and change no other trader's mind."


@dataclass(frozen=True)
class Replayed:
    """One policy's means over the episodes. Prices are ticks a lot, fees included, and intervals are of 95%.

    Attributes:
        markout: The mid some seconds after the last fill, less the price paid.
        markout_interval: An interval for it.
        versus_join, versus_cross: Intervals for its difference to that of `join` and of `cross`, paired by episode.
        value: The config's return, for each lot.
        value_interval: An interval for it.
        value_versus_join: An interval for its difference to that of `join`, paired by episode.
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
    value_interval: Interval
    value_versus_join: Interval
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
        policies: The results by name. Each has the attributes `value`, `value_interval`, `value_versus_join`,
            `markout`, `markout_interval`, `versus_join`, `versus_cross`, `shortfall`, `fill_rate` and
            `execution_time`, and the model's predictions, such as `model_value`. Prices are ticks a lot, and an
            interval is a pair `(low, high)` at 95%.

    Examples:
        >>> from lobenv.data import record
        >>> result = replay("price-taker", record("price-taker", 3000), episodes=200)
        >>> low, high = result.policies["cross"].value_interval
        >>> result.episodes, low <= result.policies["cross"].value <= high
        (200, True)
    """

    episodes: int
    blocks: float
    markout_seconds: float
    policies: Mapping[str, Replayed]

    def to_dict(self) -> dict[str, Any]:
        """The result in plain types, for JSON."""
        return asdict(self)

    def __str__(self) -> str:
        def intervals(result: Replayed) -> list[str]:
            keys = ("value_interval", "value_versus_join", "markout_interval", "versus_join", "versus_cross")
            return [plus_minus(getattr(result, key)) for key in keys]

        def pairs(result: Replayed) -> list[str]:
            digits = {"value": 3, "shortfall": 3, "fill_rate": 2, "execution_time": 1}
            return [number(getattr(result, prefix + key), digits[key]) for key in digits for prefix in ("", "model_")]

        results = self.policies.items()
        measured = TextTable(
            ("policy", "value", "less join's", "mark-out", "less join's", "less cross's"),
            [(name, *intervals(result)) for name, result in results],
        )
        predictions = TextTable(
            ("policy", "value", "model", "shortfall", "model", "fill rate", "model", "seconds", "model"),
            [(name, *pairs(result)) for name, result in results],
        )
        return (
            f"{self.episodes:,} episodes in {self.blocks:.0f} blocks. Ticks a lot, marked out "
            f"{self.markout_seconds:g} s after the last fill, with 95% intervals.\n\n{measured}\n\n"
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

    Starts are evenly spaced, and each is played as a buyer and as a seller, so that the day's drift cancels.

    Args:
        config: The task, the units and fees, and the market whose optimum and predictions are shown.
        events: What `lobenv.data.read_events` returns.
        policies: Your own policies, by name.
        markout: Seconds from the last fill to the mid that it is valued at. By default, about the time between two
            price moves in the config's market.
        episodes: How many to play. By default two for each decision interval in the data, up to 20,000.
        seed: For policies that give probabilities.
        **task: Keys of the config to change.

    Returns:
        What each policy earned, with intervals, beside what the model predicts.

    Examples:
        >>> from lobenv.data import record
        >>> events = record("price-taker", 3000)
        >>> result = replay("price-taker", events, {"mine": lambda obs: 1 + (obs[:, 4] > 0.5)}, quantity=1)
        >>> list(result.policies)
        ['optimal', 'mine', 'join', 'cross', 'wait']
    """
    config, seed = load_config(config, **task), checked_seed(seed) or 0
    given = checked_contenders(policies, config)
    trials = Trials(config, events, markout, episodes)
    yardsticks = {name: policy for name, policy in baselines().items() if name in YARDSTICKS}
    everyone = {"optimal": exact.solve(config), **given, **yardsticks}
    plays, predictions, recording = {}, {}, trials.recording
    with Progress("Replaying", len(everyone)) as progress:
        for name, policy in everyone.items():
            plays[name] = trials.play(policy, seed=seed)
            predictions[name] = _predictions(config, name, policy)
            progress.advance()

    markouts = {name: trials.by_start(recording.marked_out(played)) for name, played in plays.items()}
    values = {name: trials.by_start(recording.returns(played)) for name, played in plays.items()}
    results = {
        name: Replayed(
            markout=float(markouts[name].mean()),
            markout_interval=trials.interval(markouts[name]),
            versus_join=trials.interval(markouts[name] - markouts["join"]),
            versus_cross=trials.interval(markouts[name] - markouts["cross"]),
            value=float(values[name].mean()),
            value_interval=trials.interval(values[name]),
            value_versus_join=trials.interval(values[name] - values["join"]),
            shortfall=float(trials.by_start(played["cash"]).mean()),
            fill_rate=float(trials.by_start(played["limit_lots"]).mean()),
            execution_time=float(played["time"].mean()),
            **predictions[name],
        )
        for name, played in plays.items()
    }
    return Replay(2 * len(trials.times), len(trials.times) / trials.block, recording.markout, results)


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
