"""Policies over recorded data, beside what a model predicts for them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import exact
from agents.backtest.episodes import Array, EpisodeGrid
from agents.backtest.policies import (
    PreparedPolicy,
    prepare,
    prepare_optimum,
    prepared_baselines,
    read_for,
    warn_of_origin,
)
from agents.backtest.results import Replay, Replayed
from agents.evaluation.scoring import named_contenders
from agents.trading.formatting import describe_terms, warn, warnings_on_fills
from agents.trading.storage import config_and_data, tactic_at
from agents.trading.tactic import Tactic
from lobenv.config.loading import load_config
from lobenv.config.schema import Config
from lobenv.policies.view import Policy
from lobenv.support.checks import real_number, whole_number
from lobenv.support.errors import InputError
from lobenv.support.progress import Progress

Columns = dict[str, Array]  # an entry for each episode

_BYTES_AN_EPISODE, _BYTES_A_ROW = 1200, 200


def replay(
    config: Any = None,
    events: Any = None,
    policies: Mapping[str, Policy] | None = None,
    *,
    markout: float | None = None,
    episodes: int | None = None,
    seed: int = 0,
    pegged: bool = False,
    cancel_first: bool | None = None,
    env: str | None = None,
    **task: Any,
) -> Replay:
    """Play your policies, `join`, `cross`, `wait`, `imbalance` and a model's `optimal` over the same recorded episodes.

    With a clip, `twap` and `twap_join` play too.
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
        cancel_first: Whether the venue cannot amend, so that each order waits for the last one's cancel. By default as
            the tuned tactic was forecast, and otherwise not.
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
    named_contenders(policies)  # refuses a bad argument before the long read
    yours, seed, late = dict(policies or {}), whole_number("seed", 0 if seed is None else seed, 0), None
    if tactic := tactic_at(given):
        cancel_first = tactic.evidence.get("cancel_first") if cancel_first is None else cancel_first
        given, markout = tactic.config, tactic.evidence["markout_seconds"] if markout is None else markout
        yours = {"tuned": tactic} | {f"{name} (yours)" if name == "tuned" else name: one for name, one in yours.items()}
        task = terms.after_tactic(tactic.evidence.get("fees", {}), task)
        if real_number("latency", task.get("latency") or 0, 0, given.task.horizon) >= given.task.interval:
            late = task.pop("latency")  # which no config allows
    signals = task.pop("signals", None)
    events = read_for(yours.values(), lambda needed: terms.events_of(data, signals or needed or None))
    config = terms.config_on_data(given, events, task)
    yours, replayer = named_contenders(yours, config), Replayer(config, events, markout)
    needs = _BYTES_AN_EPISODE + _BYTES_A_ROW * (len(yours) + 7)
    cancel_first = bool(cancel_first)
    rules = replayer.with_rules(late, pegged=bool(pegged), cancel_first=cancel_first)
    grid = EpisodeGrid(rules, episodes, bytes_an_episode=needs)

    in_lots = observes_lots(config, env)
    prepared = {name: prepare(name, policy, grid.replayer, events, in_lots) for name, policy in yours.items()}
    for name, policy in yours.items():
        warn_of_origin(name, policy, config, events)
    if solution := None if late else _solved(config):
        grid.replayer.check_model_suits()
        prepared = {"optimal": prepare_optimum(solution, grid.replayer)} | prepared
    prepared |= {name: one for name, one in prepared_baselines(grid.replayer).items() if name not in prepared}

    with Progress("Replaying", len(prepared)) as progress:
        played = {name: _play(grid, one, seed, progress) for name, one in prepared.items()}
    results = {
        name: _result(grid, name, played, _predictions(config, name, one.in_model) if solution else {})
        for name, one in prepared.items()
    }
    in_doubt = {
        name: (one.value_versus_join, one.generous_value_versus_join)
        for name, one in results.items()
        if one.generous_value_versus_join
    }
    for message in warnings_on_fills(in_doubt):
        warn(message)
    forecasts = {
        name: one.forecast._asdict()
        for name, one in yours.items()
        if isinstance(one, Tactic) and one.forecast and not (late or pegged) and _has_terms_of(one, config, task)
        if one.evidence.get("cancel_first", False) == cancel_first
    }
    return Replay(
        2 * len(grid.times),
        len(grid.times) / min(grid.block, len(grid.times) // 2),
        replayer.markout,
        results,
        grid.unplayed,
        terms.units_of(config, events),
        describe_terms(config, late, terms.fees_in_currency(task, given is None), grid.volume_share, cancel_first),
        grid.volume_share,
        forecasts,
        _table(grid, played),
    )


def _has_terms_of(tactic: Tactic, config: Config, keys: Mapping[str, Any]) -> bool:
    """Only then is its forecast of this replay. A fee in basis points is the same at another price."""
    fees = tactic.evidence.get("fees", {})
    same_fees = {key: getattr(config.market, key) for key, fee in fees.items() if keys.get(key) == fee}
    return load_config(tactic.config, **same_fees) == config


def _solved(config: Config) -> exact.Solution | None:
    try:
        return exact.solve(config) if config.market.is_model else None
    except InputError as error:
        warn(f"The model's optimum and predictions are left out, as it cannot be solved. {error}")
        return None


def _play(grid: EpisodeGrid, policy: PreparedPolicy, seed: int, progress: Progress) -> Columns:
    replayer, lots = grid.replayer, grid.config.task.quantity
    ended = grid.play(policy.actor(seed), replayer=policy.replayer)
    columns = {
        "value": replayer.returns(ended) / lots,
        "shortfall": ended["cash"] / lots,
        "markout": replayer.marked_out(ended) / lots,
        "fill_rate": ended["limit_lots"] / lots,
        "execution_time": ended["time"].copy(),
    }
    if grid.fills_in_doubt:
        ended = grid.play(policy.actor(seed), replayer=policy.replayer.with_rules(generous=True))
        columns["generous"] = replayer.returns(ended) / lots
    progress.advance()
    return columns


def _result(grid: EpisodeGrid, name: str, played: Mapping[str, Columns], predictions: dict[str, float]) -> Replayed:
    def interval(column: str, less: str | None = None) -> Any:
        if column not in played[name] or (less == "twap" and not grid.config.task.is_clipped):
            return None
        series = played[name][column] - (played[less][column] if less else 0)
        return grid.interval(series.reshape(-1, 2).mean(axis=1))

    means: dict[str, Any] = {key: float(column.mean()) for key, column in played[name].items() if key != "generous"}
    return Replayed(
        markout_interval=interval("markout"),
        versus_join=interval("markout", "join"),
        versus_cross=interval("markout", "cross"),
        value_interval=interval("value"),
        value_versus_join=interval("value", "join"),
        value_versus_twap=interval("value", "twap"),
        generous_value_interval=interval("generous"),
        generous_value_versus_join=interval("generous", "join"),
        **means | predictions,
    )


def _table(grid: EpisodeGrid, played: Mapping[str, Columns]) -> Any:
    import polars as pl

    starts = pl.DataFrame({"time": np.repeat(grid.times, 2), "side": ["buy", "sell"] * len(grid.times)})
    return pl.concat(
        starts.select(pl.lit(name, pl.String).alias("policy"), pl.all()).with_columns(
            value=columns["value"],
            value_versus_join=columns["value"] - played["join"]["value"],
            **{key: columns[key] for key in ("shortfall", "markout", "fill_rate", "execution_time")},
        )
        for name, columns in played.items()
    )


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
