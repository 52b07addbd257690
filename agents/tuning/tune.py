"""From recorded data to a tactic, with a forecast."""

import copy
import reprlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from agents.backtest.episodes import Array, EpisodeGrid
from agents.trading.candidates import BASELINES, JOIN, Candidate, ThresholdRule
from agents.trading.formatting import Interval, middle, warn
from agents.trading.optimum import MARGINS, with_model
from agents.trading.storage import config_and_data, tactic_at
from agents.trading.tactic import OVERALL, Forecast, Tactic
from agents.tuning.evidence import Validated, behaviour, shifted
from agents.tuning.selection import ALL_BLOCKS, BLOCKS, Scored, Selection, best, without
from lobenv.support.checks import whole_number
from lobenv.support.errors import InputError
from lobenv.support.progress import Progress
from lobenv.support.units import SECOND

Candidates = dict[str, Scored]

_USUAL_EPISODES, _FEWEST_EPISODES = 12_000, 200
_MOST_DECISIONS = 2_000_000  # in all episodes, as each one's observation is kept
_BYTES_A_DECISION = 500
_BASELINE, _RULE, _SIGNAL = "best baseline", "threshold rule", "signal rule"
_LEAST_EDGE = 0.1  # of its interval's margin: a smaller one is not worth the risk
_TIE = 1e-9
_TRIFLE = 0.02  # ticks a share
_FEW_IN_STEP = 0.05  # of a signal's times, that are a snapshot's


def tune(
    config: Any = None,
    events: Any = None,
    *,
    signals: Sequence[str] | None = None,
    learn: bool | None = None,
    steps: int | None = None,
    cancel_first: bool | None = None,
    markout: float | None = None,
    episodes: int | None = None,
    **task: Any,
) -> Tactic:
    """Choose a tactic by replay on recorded data, and forecast what it will earn.

    Call it as `tune(data, size=500, horizon=60)`, or as `tune(config, data)`. The candidates are a threshold on the
    imbalance, a rule on fitted signals, the optimum of a model where one fits, and with `learn` networks that PPO
    trains. The whole choice is made five times on four fifths of the data, and judged on the fifth that it has not
    seen. That gives the forecast. If that shows no edge, the tactic is `join`, or with a clip the best baseline. The
    same call gives the same tactic.

    Args:
        config: The task, the objective, the fees, the latency and the units: a preset's name, a path, a dict or a
            `Config`, or a tactic whose terms are to be used again. If it is the only argument, it is the data.
        events: The data: what `lobenv.data.read_events` returns, or what it reads.
        signals: The columns of your own forecasts of the price. By default all that the events hold.
        learn: Whether PPO competes, which takes up to two minutes more. By default it does only with a clip.
        steps: How long each of its five networks trains. By default from 0.5 to 3 million steps, by the data's length.
        cancel_first: Whether the venue cannot amend, so that each order waits for the last one's cancel. By default the
            forecast is charged for that only if it costs the tactic over 0.02 tick.
        markout: Seconds after the last fill at which the mid stands in for the long-run price, as in `replay`.
        episodes: How many each candidate plays. By default two for each decision interval in the data, up to 12,000.
        **task: Keys of the config to change. With no config: `size` and `clip` in shares, `horizon` and `latency` in
            seconds, `maker_fee` and `taker_fee` in currency per share or as "0.5bp", and `inventory_cost`.

    Returns:
        The tactic, which is a policy and holds its forecast.

    Raises:
        InputError: The data is too short for five blocks of several episodes, or does not suit the config's units.

    Examples:
        >>> from lobenv.data import record
        >>> events = record("price-taker", 2000)
        >>> tactic = tune(events, size=0.5, horizon=10, interval=1, episodes=400, taker_fee=-2)  # crossing is paid for
        >>> tactic.method != "join", tactic.forecast.versus_join[0] > 0
        (True, True)
    """
    from lobenv.data.tape import default_markout
    from lobenv.replay import terms  # Polars is slow to load
    from lobenv.replay.provenance import feed_facts, provenance
    from lobenv.replay.replayer import Replayer
    from lobenv.replay.signals import with_signal_scales

    if not isinstance(learn, bool | np.bool_ | None):
        raise InputError(f"learn = {reprlib.repr(learn)}. Use True or False.")
    steps = None if steps is None else whole_number("steps", steps, 1, 10**9)
    given, data = config_and_data(config, events)
    if earlier := tactic_at(given):
        given, task = earlier.config, terms.after_tactic(earlier.evidence.get("fees", {}), task)
    events = terms.events_of(data, signals)
    config, no_model = with_signal_scales(terms.config_on_data(given, events, task), events.signals), None
    learn = config.task.is_clipped if learn is None else bool(learn)
    if steps and not learn:
        raise InputError("steps says how long PPO trains. Give learn=True (--learn) as well, or leave it out.")
    if config.task.is_clipped:
        no_model = "With a clip, a fitted model would understate what one market order after another costs."
    elif not config.market.is_model:
        if markout is None and config.task.benchmark == "arrival":  # a slow model's would only cost data
            markout = default_markout(config)
        try:
            config = with_model(config, events)
        except InputError as error:
            no_model = str(error)
    replayer = Replayer(config, events, markout).with_rules(cancel_first=bool(cancel_first))
    changes = len(events) / replayer.tape.seconds.sum() * config.task.horizon * (config.task.decisions == "event")
    decisions = config.task.grid_size + changes
    affordable = max(int(_MOST_DECISIONS / decisions), _FEWEST_EPISODES)
    grid = EpisodeGrid(replayer, episodes, min(affordable, _USUAL_EPISODES), round(_BYTES_A_DECISION * decisions))
    if events.feed == "snapshots":
        _warn_of_signals_newer_than_the_book(events, config.task.latency)
    about = {
        "units": terms.units_of(config, events),
        "fees": terms.fees_in_currency(task, given is None),
        "data": provenance(events),
        "unplayed": grid.unplayed,
        "volume_share": grid.volume_share,
        **feed_facts(events, config),
    }
    with Progress("Tuning", BLOCKS * (1 + learn) + 3) as progress:
        selection = Selection(grid, events)
        built, no_model = _build(selection, no_model, progress)
        if learn:
            _add_networks(selection, built, steps, progress)
        if cancel_first is None and config.task.latency:
            selection = _charged_for_cancels(selection, built, events)
        about |= {"no_model": no_model, "cancel_first": selection.grid.replayer.rules.cancel_first}
        tactic = _choose(selection, built, about)
    if given is not None and no_model and not config.task.is_clipped:
        warn(f"The model is no candidate. {no_model}")
    for message in tactic.evidence["warnings"]:
        warn(message)
    return tactic


def _build(selection: Selection, no_model: str | None, progress: Progress) -> tuple[list[Candidates], str | None]:
    """The candidates without each block in turn, and last with all blocks."""
    built = []
    for blocks in (*(without(ALL_BLOCKS, block) for block in ALL_BLOCKS), ALL_BLOCKS):
        if selection.grid.config.task.is_clipped:
            baseline = selection.best_baseline(blocks)
            built.append({_BASELINE: baseline, _RULE: selection.best_rule(blocks, baseline)})
        else:
            built.append({_RULE: selection.best_rule(blocks), _SIGNAL: selection.best_signal(blocks)})
        try:
            models = [] if no_model else selection.models(blocks)
            built[-1] |= {f"model, margin {margin:g}": model for margin, model in zip(MARGINS, models, strict=False)}
        except InputError as error:
            no_model = f"It cannot be fitted to part of the data and solved. {error}"
        progress.advance()
    return [{name: candidates[name] for name in built[-1]} for candidates in built], no_model


def _add_networks(selection: Selection, built: list[Candidates], steps: int | None, progress: Progress) -> None:
    from agents.tuning.learning import Networks  # loads torch

    networks = Networks(selection, steps, progress)
    for block in ALL_BLOCKS:
        built[block]["network"] = networks.for_block(block, best(built[block].values()))
    built[-1]["network"] = networks.for_later_data(best(built[-1].values()))


def _charged_for_cancels(selection: Selection, built: list[Candidates], events: Any) -> Selection:
    """The same blocks on a venue that cannot amend, if that costs the best candidates more than a trifle."""
    grid, slower = selection.grid, copy.copy(selection.grid)
    slower.replayer, costs = grid.replayer.with_rules(cancel_first=True), []
    for candidates, starts in zip(built, selection.starts, strict=False):
        choice = best(candidates.values()).candidate
        amending, cancelling = (grid.values(selection.play(choice, starts, one.replayer)) for one in (grid, slower))
        costs.append(amending - cancelling)
    return Selection(slower, events) if np.concatenate(costs).mean() > _TRIFLE else selection


def _choose(selection: Selection, built: list[Candidates], about: dict[str, Any]) -> Tactic:
    """Go from `join` to the best baseline, and from there to the best candidate, where unseen blocks bear that out."""
    grid, interval, on_all = selection.grid, selection.grid.interval, built[-1]
    by_name = {name: [candidates[name].candidate for candidates in built] for name in on_all}
    overall = [best(candidates.values()).candidate for candidates in built]
    choices: list[Candidate] = [JOIN] * len(built)
    noise = 0.0
    for bolder in (by_name.get(_BASELINE, choices), overall):
        gain = interval(selection.unseen_edges(bolder) - selection.unseen_edges(choices))
        low, high = shifted(gain, -_noise_in(gain))
        if low + high > _LEAST_EDGE * (high - low) + _TIE and bolder[-1] != choices[-1]:
            choices, noise = bolder, noise + _noise_in(gain)

    choice, edges = choices[-1], selection.unseen_edges(choices)
    forecast = _forecast(selection, edges, noise, choice)
    validated = Validated(selection, (overall if choice == JOIN else choices)[:BLOCKS], noise)
    validation = {name: list(interval(selection.unseen_edges(each))) for name, each in by_name.items()}
    evidence = {
        "episodes": 2 * len(selection.join),
        "markout_seconds": grid.replayer.markout,
        "validation": validation | {OVERALL: list(interval(selection.unseen_edges(overall)))},
        "signals": validated.by_signal(by_name.get(_SIGNAL)),
        **behaviour(grid, choice),
        **about,
        "latency": [],
        "gone_at": {"latency": None, "fee_gap": None},
        "generous_versus_join": None,
    }
    if choice != JOIN:
        evidence["latency"], latency = validated.by_latency()
        fee_gap = validated.fee_gap_of_no_edge(middle(forecast.versus_join))
        evidence["gone_at"] = {"latency": latency, "fee_gap": fee_gap}
        evidence["generous_versus_join"] = validated.with_generous_fills()
    evidence["blocks"] = validated.by_block(is_kept=choice != JOIN)
    rule = on_all[_RULE].candidate
    assert isinstance(rule, ThresholdRule)
    return Tactic(grid.config, choice, forecast, rule, evidence | {"warnings": validated.warnings})


def _forecast(selection: Selection, edges: Array, noise: float, choice: Candidate) -> Forecast:
    def expected(series: Array) -> Interval:
        return shifted(selection.grid.interval(series), -noise)

    over_twap = None
    if selection.grid.config.task.is_clipped:
        twap = selection.unseen_edges([BASELINES["twap"]] * BLOCKS)
        over_twap = (0.0, 0.0) if choice.kind == "twap" else expected(edges - twap)
    return Forecast(expected(selection.join + edges), expected(edges), over_twap)


def _noise_in(gain: Interval) -> float:
    """Only a gain above 0 is ever kept, which overstates one that is mostly noise. This is the noise's share of it.

    Blocks that judge each other's choices share their flukes, which doubles the variance where there is no gain.
    """
    mean, variance = middle(gain), 2 * ((gain[1] - gain[0]) / 4) ** 2
    return mean * variance / (mean**2 + variance) if variance else 0.0


def _warn_of_signals_newer_than_the_book(events: Any, latency: float) -> None:
    snapshots = events.table["time"].to_numpy()
    spacing = np.median(np.diff(snapshots)) / SECOND
    for name, table in events.signals.items():
        if latency < spacing and len(table) and np.isin(table["time"].to_numpy(), snapshots).mean() < _FEW_IN_STEP:
            warn(
                f"The signal {name!r} has values between the snapshots. If it comes from a quicker feed, a replay lets "
                f"it trade at prices that are gone, which is a false edge. Give a latency of {spacing:.2g} s or more."
            )
