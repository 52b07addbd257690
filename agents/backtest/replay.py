"""Policies over recorded data, beside what a model predicts for them."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import exact
from agents.backtest.episodes import EpisodeGrid
from agents.backtest.policies import PreparedPolicy, prepare, prepared_baselines, read_for, warn_of_origin
from agents.evaluation.scoring import named_contenders
from agents.trading.formatting import (
    Interval,
    describe_terms,
    describe_unplayed,
    doubt_of_fills,
    in_units,
    plus_minus,
    warn,
    wrapped,
)
from agents.trading.tactic import config_and_data, tactic_at
from lobenv.config.schema import Config
from lobenv.policies.view import Policy
from lobenv.support.checks import real_number, whole_number
from lobenv.support.errors import InputError
from lobenv.support.progress import Progress
from lobenv.support.text import Shown, TextTable, number

CAVEAT = "The recorded market does not react to the agent: its orders move no price and change no other trader's mind."
_MEASURES = (
    ("value", "value", 3),
    ("shortfall", "shortfall", 3),
    ("fill rate", "fill_rate", 2),
    ("seconds", "execution_time", 1),
)


@dataclass(frozen=True)
class Replayed:
    """One policy's means over the episodes. Prices are ticks per lot, fees included, and intervals are of 95%.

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
            or None where there is no model, or the policy has no exact value in it.
        generous_value_interval, generous_value_versus_join: Those two intervals if every trade at the best price
            counts, or None where the data settles the fills.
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
    generous_value_interval: Interval | None = None
    generous_value_versus_join: Interval | None = None


@dataclass(frozen=True)
class Replay(Shown):
    """What `replay` found. Print it for its tables.

    Attributes:
        episodes: How many each policy played, half of them as a buyer and half as a seller.
        blocks: How many blocks of the bootstrap the data holds: about the number of independent observations.
        markout_seconds: How long after the last fill the mid is taken.
        policies: The results by name. Each has the attributes `value`, `value_interval`, `value_versus_join`,
            `markout`, `markout_interval`, `versus_join`, `versus_cross`, `shortfall`, `fill_rate` and
            `execution_time`, and the model's predictions, such as `model_value`. Prices are ticks per lot, and an
            interval is a pair `(low, high)` at 95%.
        unplayed: By cause, the share of the time at which no episode could start.
        units: What one tick per lot is in `currency` for the order and in `basis_points`. None under a utility.
        terms: The order, the latency and the fees, in words.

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
    unplayed: Mapping[str, float] = field(default_factory=dict)
    units: Mapping[str, float] | None = None
    terms: str = ""

    def to_dict(self) -> dict[str, Any]:
        """The result in plain types, for JSON."""
        return asdict(self)

    def _summary(self) -> str:
        return f"{', '.join(self.policies)} over {self.episodes:,} episodes"

    def _parts(self) -> list[str | TextTable]:
        results = self.policies.items()

        def table(labels: tuple[str, ...], *keys: str) -> TextTable:
            rows = [(name, *(plus_minus(getattr(result, key)) for key in keys)) for name, result in results]
            return TextTable(("policy", *labels), rows)

        parts: list[str | TextTable] = [
            f"{self.terms} {self.episodes:,} episodes in {self.blocks:.0f} blocks. Ticks per lot, marked out "
            f"{self.markout_seconds:g} s after the last fill, with 95% intervals.",
            table(
                ("value", "less join's", "mark-out", "less join's", "less cross's"),
                *("value_interval", "value_versus_join", "markout_interval", "versus_join", "versus_cross"),
            ),
        ]
        if self.units:
            rows = [
                (name, *in_units(result.value_interval, self.units), *in_units(result.value_versus_join, self.units))
                for name, result in results
            ]
            header = ("policy", "currency for the order", "basis points", "less join's: currency", "basis points")
            parts.append(TextTable(header, rows))
        if any(result.generous_value_interval for _, result in results):
            parts.append("This data cannot settle the fills, and those above are cautious. With generous ones:")
            parts.append(table(("value", "less join's"), "generous_value_interval", "generous_value_versus_join"))
        parts += [self._beside_the_model(), describe_unplayed(self.unplayed)]
        return [*wrapped(parts), CAVEAT]

    def _beside_the_model(self) -> TextTable:
        has_model = any(result.model_value is not None for result in self.policies.values())
        columns = []
        for label, key, digits in _MEASURES:
            columns += [(label, key, digits), *([("model", f"model_{key}", digits)] if has_model else [])]
        rows = [
            (name, *(number(getattr(result, key), digits) for _, key, digits in columns))
            for name, result in self.policies.items()
        ]
        return TextTable(("policy", *(label for label, _, _ in columns)), rows)


def replay(
    config: Any = None,
    events: Any = None,
    policies: Mapping[str, Policy] | None = None,
    *,
    markout: float | None = None,
    episodes: int | None = None,
    seed: int = 0,
    pegged: bool = False,
    env: str | None = None,
    **task: Any,
) -> Replay:
    """Play your policies, `join`, `cross`, `wait`, `imbalance` and a model's `optimal` over the same recorded episodes.

    Call it as `replay(config, data)`, as `replay(tactic, data)` or as `replay(data, size=500, horizon=60)`. Starts are
    evenly spaced, and each is played as a buyer and as a seller, so that the day's drift cancels.

    Args:
        config: The task, the units, the fees and the model. A `Tactic` or a tuned folder stands for its config, and is
            played as `tuned`. With neither, this is the data.
        events: The data: what `lobenv.data.read_events` returns, or what it reads.
        policies: Your own policies, by name. They may have a memory.
        markout: Seconds from the last fill to the mid that it is valued at. By default, about the time between two
            price moves in the config's market, or half the horizon where there is no model.
        episodes: How many to play. By default two for each decision interval in the data, up to 20,000.
        seed: For policies that give probabilities.
        pegged: Whether the exchange keeps the order at the bid, as in the model. If not, following it takes `latency`.
        env: "LOBReplay-v0" or "LOBReplay-v1": whose observations a policy gets if it does not show which it needs. By
            default those of v0, wherever there is a model.
        **task: Keys of the config to change, or with no config the terms of `tune`.

    Returns:
        What each policy earned, with intervals, beside what the model predicts.

    Examples:
        >>> from lobenv.data import record
        >>> events = record("price-taker", 3000)
        >>> result = replay("price-taker", events, {"mine": lambda obs: 1 + (obs[:, 4] > 0.5)}, quantity=1)
        >>> list(result.policies)
        ['optimal', 'mine', 'join', 'cross', 'wait', 'imbalance']
        >>> list(replay(events, size=2, horizon=30).policies)
        ['join', 'cross', 'wait', 'imbalance']
    """
    from lobenv.replay import terms  # Polars is slow to load
    from lobenv.replay.env import observes_lots
    from lobenv.replay.replayer import Replayer

    given, data = config_and_data(config, events)
    yours, seed = named_contenders(policies), whole_number("seed", 0 if seed is None else seed, 0)
    late = None
    if tactic := tactic_at(given):
        given, markout = tactic.config, tactic.evidence["markout_seconds"] if markout is None else markout
        yours = {"tuned": tactic} | {f"{name} (yours)" if name == "tuned" else name: one for name, one in yours.items()}
        # Fees are in currency here, and basis points are of the later prices.
        fees = tactic.evidence.get("fees", {}) | {
            key: str(task[key]) for key in terms.FEES if task.get(key) is not None
        }
        task |= {key: fee for key, fee in fees.items() if f"market.{key}" not in task}
        if real_number("latency", task.get("latency") or 0, 0) >= given.task.interval:  # which no config allows
            late = task.pop("latency")
    signals = task.pop("signals", None)
    events = read_for(yours.values(), lambda needed: terms.events_of(data, signals or needed or None))
    config = terms.config_on_data(given, events, task)
    grid = EpisodeGrid(Replayer(config, events, markout).with_rules(late, pegged=bool(pegged)), episodes)

    in_lots = observes_lots(config, env)
    prepared = {name: prepare(name, policy, grid.replayer, in_lots) for name, policy in yours.items()}
    for name, policy in yours.items():
        warn_of_origin(name, policy, config, events)
    if solution := None if late else _solved(config):
        grid.replayer.check_model_suits()
        prepared = {"optimal": prepare("optimal", solution, grid.replayer, True)} | prepared
    prepared |= {name: one for name, one in prepared_baselines(grid.replayer).items() if name not in prepared}

    with Progress("Replaying", len(prepared)) as progress:
        results = _results(grid, prepared, seed, solution is not None, progress)
    counts = 2 * len(grid.times), len(grid.times) / min(grid.block, len(grid.times) // 2)
    units = terms.units_of(config, events)
    return Replay(*counts, grid.replayer.markout, results, grid.unplayed, units, describe_terms(config, late))


def _solved(config: Config) -> exact.Solution | None:
    try:
        return exact.solve(config) if config.market.is_model else None
    except InputError as error:
        warn(f"The model's optimum and predictions are left out, as it cannot be solved. {error}")
        return None


def _results(
    grid: EpisodeGrid, prepared: Mapping[str, PreparedPolicy], seed: int, predicts: bool, progress: Progress
) -> dict[str, Replayed]:
    plays, generous, interval = {}, {}, grid.interval
    for name, one in prepared.items():
        plays[name] = grid.play(one.actor(seed), replayer=one.replayer)
        if grid.fills_in_doubt:
            played = grid.play(one.actor(seed), replayer=one.replayer.with_rules(generous=True))
            generous[name] = grid.values(played)
        progress.advance()
    markouts = {name: grid.by_start(grid.replayer.marked_out(played)) for name, played in plays.items()}
    values = {name: grid.values(played) for name, played in plays.items()}
    results = {
        name: Replayed(
            markout=float(markouts[name].mean()),
            markout_interval=interval(markouts[name]),
            versus_join=interval(markouts[name] - markouts["join"]),
            versus_cross=interval(markouts[name] - markouts["cross"]),
            value=float(values[name].mean()),
            value_interval=interval(values[name]),
            value_versus_join=interval(values[name] - values["join"]),
            shortfall=float(grid.by_start(played["cash"]).mean()),
            fill_rate=float(grid.by_start(played["limit_lots"]).mean()),
            execution_time=float(played["time"].mean()),
            generous_value_interval=interval(generous[name]) if generous else None,
            generous_value_versus_join=interval(generous[name] - generous["join"]) if generous else None,
            **(_predictions(grid.config, name, prepared[name].in_model) if predicts else {}),
        )
        for name, played in plays.items()
    }
    both = {name: (results[name].value_versus_join, interval(generous[name] - generous["join"])) for name in generous}
    for message in doubt_of_fills(both):
        warn(message)
    return results


def _predictions(config: Config, name: str, policy: Policy | None) -> dict[str, float]:
    if policy is None:
        return {}
    try:
        model = exact.evaluate(config, policy)
    except InputError as error:
        warn(f"The model makes no prediction for {name!r}. {error}")
        return {}
    return {
        "model_value": model.value / config.task.quantity,
        "model_shortfall": model.shortfall / config.task.quantity,
        "model_fill_rate": model.limit_share,
        "model_execution_time": model.execution_time,
    }
