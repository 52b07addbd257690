"""From recorded data to a tactic, with a forecast."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from agents.backtest.episodes import EpisodeGrid
from agents.trading.candidates import JOIN, ThresholdRule
from agents.trading.formatting import Interval, middle, warn
from agents.trading.optimum import MARGINS, with_model
from agents.trading.tactic import Forecast, Tactic, config_and_data
from agents.tuning.evidence import Validated, behaviour
from agents.tuning.selection import ALL_BLOCKS, Blocks, Scored, Selection, best, without
from lobenv.support.errors import InputError
from lobenv.support.progress import Progress
from lobenv.support.units import SECOND

_USUAL_EPISODES, _FEWEST_EPISODES = 12_000, 200
_MOST_DECISIONS = 2_000_000  # in all episodes, as each one's observation is kept
_NAMES = ("threshold rule", "signal rule", *(f"model, margin {margin:g}" for margin in MARGINS))
_LEAST_EDGE = 0.1  # of its interval's margin: a smaller one is not worth the risk
_TIE = 1e-9
_FEW_IN_STEP = 0.05  # of a signal's times, that are a snapshot's


def tune(
    config: Any = None,
    events: Any = None,
    *,
    signals: Sequence[str] | None = None,
    markout: float | None = None,
    episodes: int | None = None,
    **task: Any,
) -> Tactic:
    """Choose a tactic by replay on recorded data, and forecast what it will earn.

    Call it as `tune(data, size=500, horizon=60)`, or as `tune(config, data)`. The candidates are a threshold on the
    imbalance, a rule on fitted signals, and the optimum of a model where one fits. The whole choice is made five times
    on four fifths of the data, and judged on the fifth that it has not seen. That gives the forecast. If that shows no
    edge, the tactic is `join`. Nothing is random.

    Args:
        config: The task, the objective, the fees, the latency and the units; or, with no config, the data.
        events: The data: what `lobenv.data.read_events` returns, or what it reads.
        signals: The columns of your own forecasts of the price. By default all that the events hold.
        markout: Seconds after the last fill at which the mid stands in for the long-run price, as in `replay`.
        episodes: How many each candidate plays. By default two for each decision interval in the data, up to 12,000.
        **task: Keys of the config to change. With no config: `size` in shares, `horizon` and `latency` in seconds, and
            `maker_fee` and `taker_fee` in currency per share or as "0.5bp".

    Returns:
        The tactic, which is a policy and holds its forecast.

    Raises:
        InputError: The data is too short for five blocks of several episodes, or does not suit the config's units.

    Examples:
        >>> from lobenv.data import record
        >>> tactic = tune(record("price-taker", 2000), size=2, horizon=10, interval=1, episodes=400)
        >>> low, high = tactic.forecast.versus_join
        >>> (low + high) / 2 >= 0  # above 0, or else the tactic is join
        True
    """
    from lobenv.data.tape import default_markout
    from lobenv.replay import terms  # Polars is slow to load
    from lobenv.replay.provenance import provenance
    from lobenv.replay.replayer import Replayer

    given, data = config_and_data(config, events)
    events = terms.events_of(data, signals)
    config, no_model = terms.config_on_data(given, events, task), None
    if not config.market.is_model:
        if markout is None and config.task.benchmark == "arrival":  # a slow model's would only cost data
            markout = default_markout(config)
        try:
            config = with_model(config, events)
        except InputError as error:
            no_model = str(error)
    replayer = Replayer(config, events, markout)
    changes = len(events) / replayer.tape.seconds.sum() * config.task.horizon if config.task.decisions == "event" else 0
    affordable = max(int(_MOST_DECISIONS / (config.task.grid_size + changes)), _FEWEST_EPISODES)
    grid = EpisodeGrid(replayer, episodes, min(affordable, _USUAL_EPISODES))
    if events.feed == "snapshots":
        _warn_of_signals_newer_than_the_book(events, config.task.latency)
    about = {
        "units": terms.units_of(config, events),
        "fees": {key: task[key] for key in terms.FEES if isinstance(task.get(key), str)},
        "data": provenance(events),
        "unplayed": grid.unplayed,
    }
    with Progress("Tuning", len(ALL_BLOCKS) + 3) as progress:
        tactic = _tune(Selection(grid, events), no_model, about, progress)
    if given is not None and tactic.evidence["no_model"]:
        warn(f"The model is no candidate. {tactic.evidence['no_model']}")
    for message in tactic.evidence["warnings"]:
        warn(message)
    return tactic


def _tune(selection: Selection, no_model: str | None, about: dict[str, Any], progress: Progress) -> Tactic:
    grid, interval = selection.grid, selection.grid.interval
    built: dict[Blocks, list[Scored]] = {}
    for blocks in (*(without(ALL_BLOCKS, block) for block in ALL_BLOCKS), ALL_BLOCKS):
        built[blocks] = [selection.best_rule(blocks), selection.best_signal(blocks)]
        try:
            built[blocks] += [] if no_model else selection.models(blocks)
        except InputError as error:
            no_model = f"It cannot be fitted to part of the data and solved. {error}"
        progress.advance()
    kinds = min(map(len, built.values()))
    *unseen, on_all = (candidates[:kinds] for candidates in built.values())
    edges = np.hstack([[selection.edges(one.candidate, block) for one in unseen[block]] for block in ALL_BLOCKS])
    validated = Validated(selection, [best(candidates).candidate for candidates in unseen])
    progress.advance()

    validation = {name: list(interval(row)) for name, row in zip(_NAMES, edges, strict=False)}
    forecast = _shrunk(interval(selection.join + validated.edges), interval(validated.edges))
    low, high = forecast.versus_join
    choice = best(on_all).candidate if low + high > _LEAST_EDGE * (high - low) + _TIE else JOIN
    evidence = {
        "episodes": 2 * len(selection.join),
        "markout_seconds": grid.replayer.markout,
        "validation": validation | {"tune's own choice among them": list(interval(validated.edges))},
        "no_model": no_model,
        "signals": validated.by_signal(edges[1]),
        **behaviour(grid, choice),
        **about,
    }
    evidence |= {"latency": [], "gone_at": {"latency": None, "fee_gap": None}, "generous_versus_join": None}
    if choice == JOIN:
        forecast = Forecast(interval(selection.join), (0.0, 0.0))
    else:
        evidence["latency"], latency = validated.by_latency()
        evidence["gone_at"] = {
            "latency": latency,
            "fee_gap": validated.fee_gap_of_no_edge(middle(forecast.versus_join)),
        }
        evidence["generous_versus_join"] = validated.with_generous_fills()
    evidence["blocks"] = validated.by_block(is_kept=choice != JOIN)
    rule = on_all[0].candidate
    assert isinstance(rule, ThresholdRule)
    return Tactic(grid.config, choice, forecast, rule, evidence | {"warnings": validated.warnings})


def _warn_of_signals_newer_than_the_book(events: Any, latency: float) -> None:
    snapshots = events.table["time"].to_numpy()
    spacing = np.median(np.diff(snapshots)) / SECOND
    for name, table in events.signals.items():
        if latency < spacing and len(table) and np.isin(table["time"].to_numpy(), snapshots).mean() < _FEW_IN_STEP:
            warn(
                f"The signal {name!r} has values between the snapshots. If it comes from a quicker feed, a replay lets "
                f"it trade at prices that are gone, which is a false edge. Give a latency of {spacing:.2g} s or more."
            )


def _shrunk(value: Interval, edge: Interval) -> Forecast:
    """Only an edge above 0 is ever forecast, which overstates one that is mostly noise. So take off the noise's share.

    Blocks that judge each other's choices share their flukes, which doubles the variance where there is no edge.
    """
    mean, noise = middle(edge), 2 * ((edge[1] - edge[0]) / 4) ** 2
    cut = mean * noise / (mean**2 + noise) if noise else 0.0
    return Forecast((value[0] - cut, value[1] - cut), (edge[0] - cut, edge[1] - cut))
