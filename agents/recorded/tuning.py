"""From recorded data to a tactic, with a forecast."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from agents.recorded.candidates import JOIN, Candidate, imbalance
from agents.recorded.selection import ALL_FOLDS, Selection, as_policy, without
from agents.recorded.tactic import Forecast, Tactic
from agents.recorded.trials import Array, Trials
from lobenv.config.loading import ConfigLike, load_config
from lobenv.config.schema import Config
from lobenv.model.observation import decode
from lobenv.model.rules import ACTION_NAMES
from lobenv.support.errors import ModelWarning

if TYPE_CHECKING:
    from lobenv.data import Events

_USUAL_EPISODES = 12_000
_LATENCIES = (0, 0.01, 0.05, 0.2, 0.5, 0.9)  # as shares of the interval


def tune(
    config: ConfigLike, events: "Events", *, markout: float | None = None, episodes: int | None = None, **task: Any
) -> Tactic:
    """Choose a tactic by replay on recorded data, and forecast what it will earn.

    The candidates are a rule with two thresholds on the imbalance, and the optimum of a model fitted to the data. The
    whole choice is made five times on four fifths of the data, and judged on the fifth that it has not seen. That gives
    the forecast. Unless the forecast is clearly above what `join` earns, the tactic is `join`. Nothing is random.

    Args:
        config: The task, the objective, the fees, the latency and the units. The market's rates are fitted anew.
        events: What `lobenv.data.read_events` returns.
        markout: Seconds after the last fill at which the mid stands in for the long-run price, as in `replay`.
        episodes: How many each candidate plays. By default two for each decision interval in the data, up to 12,000.
        **task: Keys of the config to change.

    Returns:
        The tactic, which is a policy and holds its forecast.

    Raises:
        InputError: The data is too short for five blocks of several episodes, or does not suit the config's units.

    Examples:
        >>> from lobenv.data import record
        >>> tactic = tune("price-taker", record("price-taker", 2000), quantity=1, horizon=10, episodes=400)
        >>> low, high = tactic.forecast.versus_join
        >>> 0 <= low <= high  # above 0, or else the tactic is join
        True
    """
    config = load_config(config, **task)
    trials = Trials(config, events, markout, episodes, _USUAL_EPISODES)
    selection = Selection(trials, events)
    choices = [selection.choose(without(ALL_FOLDS, fold)) for fold in ALL_FOLDS]
    join, values = np.concatenate(selection.join), _unseen_values(trials, selection, choices)
    names, rows = [*selection.names(), "tune's own choice among them"], [*selection.validated(ALL_FOLDS), values]
    validation = {name: list(selection.interval(row - join)) for name, row in zip(names, rows, strict=True)}

    choice = selection.choose(ALL_FOLDS) if selection.is_clear(values - join) else JOIN
    if choice == JOIN:
        values = join
    evidence = {
        "episodes": 2 * len(join),
        "markout_seconds": trials.recording.markout,
        "validation": validation,
        **_behaviour(trials, choice),
        "latency": [] if choice == JOIN else _edge_by_latency(trials, events, selection, choices),
    }
    forecast = Forecast(selection.interval(values), selection.interval(values - join))
    return Tactic(config, choice, forecast, selection.best_rule(ALL_FOLDS), evidence)


def _unseen_values(trials: Trials, selection: Selection, choices: Sequence[Candidate]) -> Array:
    """Each fold played by its own candidate."""
    pairs = zip(choices, selection.starts, strict=True)
    return np.concatenate([trials.values(as_policy(trials.config, choice), starts) for choice, starts in pairs])


def _edge_by_latency(
    trials: Trials, events: "Events", selection: Selection, choices: Sequence[Candidate]
) -> list[dict[str, Any]]:
    """The validated edge if actions land sooner or later than the tactic was tuned for. `join` is as late."""
    task, points = trials.config.task, []
    for latency in sorted({task.latency, *(float(f"{share * task.interval:.2g}") for share in _LATENCIES)}):
        with warnings.catch_warnings(action="ignore", category=ModelWarning):  # each has been given already
            late = Trials(_delayed(trials.config, latency), events, trials.recording.markout, 2 * len(trials.times))
        edge = _unseen_values(late, selection, choices) - _unseen_values(late, selection, [JOIN] * len(choices))
        points.append({"seconds": latency, "versus_join": list(selection.interval(edge))})
    return points


def _delayed(config: Config, latency: float) -> Config:
    return load_config(config, latency=latency, decisions="fixed" if latency else config.task.decisions)


def _behaviour(trials: Trials, choice: Candidate) -> dict[str, Any]:
    """How often the tactic takes each action and at what imbalance, and how its lots are bought."""
    seen = []

    def watched(observations: Any) -> Any:
        state = decode(trials.config, observations)
        seen.append((choice.actions(state), imbalance(state)))
        return seen[-1][0]

    played, task = trials.play(watched), trials.config.task
    actions, leans = (np.concatenate(column) for column in zip(*seen, strict=True))
    decisions = {
        name: {"share": float(taken.mean()), "imbalance": np.quantile(leans[taken], [0.1, 0.9]).tolist()}
        for action, name in enumerate(ACTION_NAMES)
        if (taken := actions == action).any()
    }
    crossed, at_deadline = 1 - played["limit_lots"] / task.quantity, played["time"] > task.horizon - 1e-9
    lots = {"limit": 1 - crossed, "market": crossed * ~at_deadline, "deadline": crossed * at_deadline}
    return {"decisions": decisions, "lots": {name: max(float(share.mean()), 0.0) for name, share in lots.items()}}
