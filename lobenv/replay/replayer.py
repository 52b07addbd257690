"""A replay, from events to scores.

1. `lobenv.data.tape` puts the events on a grid of ticks, and cuts out the time that shows no market.
2. `Replayer` finds where an episode can start, and begins it there.
3. `engine` works the order from one decision to the next, and `fills` says what it gets.
4. `features` writes what the policy sees.
5. `Replayer.returns` scores the ended episodes.

`batch` and `env` offer this as Gymnasium envs, and `agents.backtest` plays it for means and intervals.
"""

import copy
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from lobenv.config.schema import Config
from lobenv.config.utility import apply_utility
from lobenv.data.gaps import CAUSES, TRADING
from lobenv.data.reading.event_table import Events
from lobenv.data.tape import Tape, checked_positive, default_markout, make_tape
from lobenv.model import rules as model_rules
from lobenv.model.observation import observation_size, observation_space, size_codes
from lobenv.model.outcomes import BOOK, Books
from lobenv.model.rules import CANCEL
from lobenv.model.tables import parameters_of
from lobenv.replay import engine, features
from lobenv.replay.fills import Venue, depth_behind_the_best
from lobenv.replay.order import ORDER, Rules, begin, mid_of, quote_of
from lobenv.replay.signals import SignalHistory, sums_by_row
from lobenv.simulator.episode import clear_report, fill_type, report_type
from lobenv.support.compiling import compiled, kernel, uncompiled
from lobenv.support.errors import InputError, ModelWarning
from lobenv.support.threads import run_in_parts, thread_count
from lobenv.support.units import ASK, BID, SECOND

Episodes = NDArray[Any]
Array = NDArray[np.float64]
Indices = NDArray[np.int64]

REPORT, FILL = report_type(float, "markout"), fill_type(float)
TOO_NEAR_A_BREAK = "too little unbroken trading ahead"

_ANY_SPREAD = 0
_LEAST_SHARE = 0.5  # of the time at the config's spread, and under its cap, below which its model is doubted
_EPISODES_PER_THREAD = 500  # with fewer, a thread costs more than it saves
_IMBALANCE_BINS = 21
_SLOPE_STEP = 1e-3  # ticks


class Replayer:
    """Plays episodes over recorded events, as `LOBReplay-v1` shows them.

    An episode can start wherever trading goes on unbroken for the horizon and the mark-out. There are `room` such
    nanoseconds, and `start_times` finds them by number.
    """

    decision_spread = _ANY_SPREAD

    def __init__(self, config: Config, events: Events, markout: float | None = None) -> None:
        if config.task.start != "stationary":
            raise InputError("task.start names a book, but a replay starts from the recorded one. Use 'stationary'.")
        market, largest = config.market, config.task.largest_order
        self.config, self.tape = config, make_tape(events, market.tick_size, market)
        self.markout = default_markout(config) if markout is None else checked_positive("markout", markout)
        self.span = round((config.task.horizon + self.markout) * SECOND)
        self.rules = Rules(parameters_of(config), float(market.lot_size))
        self.depth, self._codes = depth_behind_the_best(self.tape), size_codes(market.max_queue)
        self.history, self.signals = SignalHistory(config, events.signals), tuple(events.signals)
        self._shared: dict[str, Any] = {}  # made when first needed, for every copy at once
        self._set_room(self._room_by_row())
        if market.fitted_interval and market.impact * largest > 1 + 1e-9:
            warnings.warn(
                f"With impact = {market.impact:g} and orders of {largest} lots, each lot that the best queue lacks "
                f"costs {market.impact * largest:g} ticks more, where a fit assumes one. If you changed the quantity "
                f"or the clip after fitting, set market.impact to {1 / largest:g} or fit again.",
                ModelWarning,
                stacklevel=3,
            )

    def with_rules(self, latency: float | None = None, signals: Sequence[str] | None = None, **rules: bool) -> Self:
        """The same starts with another latency, other signals observed, or a switch of `Rules` changed."""
        other, params = copy.copy(self), self.rules.params
        other.signals = self.signals if signals is None else tuple(signals)
        if latency is not None:
            params = params._replace(latency=float(latency), on_events=params.on_events and not latency)
        other.rules = self.rules._replace(params=params, **rules)
        return other

    def within(self, spans: Sequence[tuple[int, int]]) -> Self:
        """With only the starts whose episode and mark-out lie wholly within one of these spans of time."""
        other, time = copy.copy(self), self.tape.time
        room = [
            np.where(time >= opens, np.minimum(self._room, closes - self.span - time), 0) for opens, closes in spans
        ]
        other._set_room(np.maximum(np.max(room, axis=0), 0))
        return other

    def _room_by_row(self) -> Indices:
        tape = self.tape
        opens, closes = tape.segment_spans()
        if not (closes - opens > self.span).any():
            raise InputError(
                f"An episode and its mark-out need {self.span / SECOND:g} seconds of unbroken trading, and the longest "
                f"stretch has {(closes - opens).max() / SECOND:.4g}. "
                "Give more data, or shorten task.horizon or markout."
            )
        latest = (closes - self.span)[np.cumsum(tape.starts) - 1]
        return np.maximum(np.minimum(np.append(tape.time[1:], 0), latest) - tape.time, 0)

    def _set_room(self, room: Indices) -> None:
        self._room, self._room_before, self.room = room, np.cumsum(room) - room, int(room.sum())

    def check_model_suits(self) -> None:
        """Warn where most of the data is no book of the config's model."""
        tape, market, seconds = self.tape, self.config.market, self.tape.seconds
        advice = "Check that the config was fitted to this instrument. tune and LOBReplay-v1 need no model."
        spread, lot_size, cap = f"{market.spread} × {market.tick_size:g}", market.lot_size, market.max_queue
        if not self.room:
            raise InputError(f"No episode can start at a spread of {spread}. {advice}")
        for share, what in (
            (np.average(tape.spread == market.spread, weights=seconds), f"spread is the config's, {spread},"),
            (1 - tape.share_over_cap(seconds, lot_size, cap), f"queues are within {cap} lots of {lot_size:g}"),
        ):
            if share < _LEAST_SHARE:
                warnings.warn(
                    f"The data's {what} for only {share:.0%} of the time. {advice}", ModelWarning, stacklevel=4
                )

    def unplayed(self) -> dict[str, float]:
        """By cause, the share of the time at which no episode can start. A closed market's time is not counted."""
        seconds, (opens, closes) = self.tape.seconds_by_cause(), self.tape.segment_spans()
        total = sum(seconds.values())
        seconds[TOO_NEAR_A_BREAK] = float(np.minimum(closes - opens, self.span).sum() / SECOND)
        return {cause: lost / total for cause, lost in seconds.items() if lost and cause != CAUSES[TRADING]}

    def start_times(self, numbers: Indices) -> Indices:
        rows = np.searchsorted(self._room_before, numbers, "right") - 1
        return self.tape.time[rows] + numbers - self._room_before[rows]

    def can_start(self, time: int) -> bool:
        if not self.tape.time[0] <= time < self.tape.time[-1]:
            return False
        row = self.tape.rows_at(np.array([time]))[0]
        return bool(time - self.tape.time[row] < self._room[row])

    def begin(self, times: Indices, sells: ArrayLike, episodes: Episodes | None = None) -> Episodes:
        """New episodes, or the given ones begun again."""
        episodes = np.zeros(len(times), ORDER) if episodes is None else episodes
        _begin_each(episodes, np.where(np.broadcast_to(sells, len(times)), ASK, BID), times, self.tape, self.rules)
        return episodes

    def step(self, episodes: Episodes, chosen: Indices, actions: ArrayLike, repeat: bool = False) -> None:
        """Take each chosen episode to its next decision or its end. With `repeat`, its action stands to the end."""
        each = np.array(np.broadcast_to(actions, len(chosen)), np.int64)
        _on_threads(_step_each, len(chosen), episodes, chosen, each, repeat, *self.context)

    @property
    def context(self) -> tuple[Tape, Rules, NDArray[np.float32], int]:
        """The last arguments of `step_episode`."""
        return self.tape, self.rules, self.depth, self.decision_spread

    def observation_space(self) -> spaces.Space[Any]:
        return features.full_space(self.config, self.signals)

    def observe(self, episodes: Episodes, chosen: Indices | None = None) -> NDArray[np.float32]:
        chosen = np.arange(len(episodes)) if chosen is None else chosen
        if "sums" not in self._shared:
            self._shared["sums"] = sums_by_row(self.tape, self.rules.lot_size, self.rules.params.interval)
        observations = np.empty((len(chosen), features.FIRST_SIGNAL + len(self.signals)), np.float32)
        arguments = episodes, chosen, observations, self.tape, self.rules, self._codes, self._shared["sums"]
        _on_threads(_observe_each, len(chosen), *arguments)
        for column, name in enumerate(self.signals, features.FIRST_SIGNAL):
            now = episodes["start"][chosen] + episodes["elapsed"][chosen]
            known = self.history.value_at(name, now - round(self.rules.params.latency * SECOND))
            observations[:, column] = _direction(episodes)[chosen] * known
        return observations

    def books(self, episodes: Episodes) -> Books:
        """The books in whole lots."""
        books = np.empty(len(episodes), BOOK)
        _see_each(episodes, books, self.tape, self.rules)
        return books

    def later_move(self, episodes: Episodes, seconds: Array | None = None) -> Array:
        """How far the mid moves from now, in a buyer's terms, in these seconds or else in the mark-out."""
        lag = np.rint((self.markout if seconds is None else seconds) * SECOND).astype(np.int64)
        later = self.tape.rows_at(episodes["start"] + episodes["elapsed"] + lag)
        return _direction(episodes) * (self.tape.mid(later) - self.tape.mid(episodes["row"]))

    def marked_out(self, episodes: Episodes) -> Array:
        """Of ended episodes: the lots at the mid `markout` seconds after the last fill, less the cash paid."""
        return self.config.task.quantity * (episodes["mid"] + self.later_move(episodes)) - episodes["cash"]

    def utility(self, episodes: Episodes) -> Array:
        """Of ended episodes: the utility of the gain. The marked-out mid stands in for the long-run price."""
        task = self.config.task
        if task.benchmark == "arrival":
            return apply_utility(task, -episodes["cash"])
        if task.utility == "identity":
            return self.marked_out(episodes)
        # The trader bears no risk after the last fill. So the utility is of the move to be expected from that book,
        # and the rest of the move counts at the utility's slope, where it averages out if it is noise.
        now = self.tape.rows_at(episodes["start"] + episodes["elapsed"])
        move = self.tape.mid(now) - self.tape.mid(episodes["row"]) + self._expected_move[self._imbalance_bin(now)]
        gain = task.quantity * (episodes["mid"] + _direction(episodes) * move) - episodes["cash"]
        low, middle, high = (apply_utility(task, gain + step) for step in (-_SLOPE_STEP, 0, _SLOPE_STEP))
        return middle + (high - low) / (2 * _SLOPE_STEP) * (self.marked_out(episodes) - gain)

    def returns(self, episodes: Episodes) -> Array:
        waiting = uncompiled(model_rules.waiting_cost)(episodes["time"], self.rules.params)
        return self.utility(episodes) - waiting - episodes["inventory_cost"]

    def _imbalance_bin(self, rows: Indices) -> Indices:
        bid, ask = self.tape.size[:, rows]
        return np.minimum(bid / (bid + ask) * _IMBALANCE_BINS, _IMBALANCE_BINS - 1).astype(np.int64)

    @cached_property
    def _expected_move(self) -> Array:
        """The mean move of the mid over the mark-out, by bin of imbalance. The two sides are pooled."""
        times = self.start_times(np.linspace(0, self.room - 1, 100_000).astype(np.int64))
        bins, moves = self._imbalance_bin(self.tape.rows_at(times)), self.later_move(self.begin(times, False))
        totals, counts = np.bincount(bins, moves, _IMBALANCE_BINS), np.bincount(bins, minlength=_IMBALANCE_BINS)
        return (totals - totals[::-1]) / np.maximum(counts + counts[::-1], 1)


class ModelView(Replayer):
    """A replayer as `LOBReplay-v0` shows it: in whole lots, with starts and decisions at the model's spread only.

    `first_action` stands until the first decision, in an episode that is begun at another spread all the same.
    """

    def __init__(self, replayer: Replayer, first_action: int = CANCEL) -> None:
        vars(self).update(vars(replayer))
        self.decision_spread, self.first_action = self.config.market.spread, first_action
        self._set_room(self._room * (self.tape.spread == self.decision_spread))

    def begin(self, times: Indices, sells: ArrayLike, episodes: Episodes | None = None) -> Episodes:
        episodes = super().begin(times, sells, episodes)
        bid, ask = self.tape.price[:, episodes["row"]]
        if len(early := np.flatnonzero(ask - bid != self.decision_spread)):
            self.step(episodes, early, self.first_action)
        return episodes

    def observation_space(self) -> spaces.Space[Any]:
        return observation_space(self.config)

    def observe(self, episodes: Episodes, chosen: Indices | None = None) -> NDArray[np.float32]:
        chosen = np.arange(len(episodes)) if chosen is None else chosen
        observations = np.empty((len(chosen), observation_size(self.config)), np.float32)
        _on_threads(
            _observe_each, len(chosen), episodes, chosen, observations, self.tape, self.rules, self._codes, None
        )
        return observations


def _on_threads(work: Any, count: int, *arguments: Any) -> None:
    run_in_parts(work, count, min(thread_count(), count // _EPISODES_PER_THREAD), *arguments)


def _direction(episodes: Episodes) -> Indices:
    return np.where(episodes["side"] == BID, 1, -1)


@kernel
def _begin_each(episodes: Episodes, sides: Any, times: Any, tape: Tape, rules: Rules) -> None:
    for i in range(len(episodes)):
        row = np.searchsorted(tape.time, times[i], "right") - 1
        begin(episodes[i], sides[i], times[i], int(row), float(rules.params.quantity))
        episodes[i].arrival = mid_of(quote_of(episodes[i], tape, rules.lot_size))


@kernel
def step_episode(
    episode: Any, action: int, report: Any, log: Any, tape: Tape, rules: Rules, depth: Any, decision_spread: int
) -> None:
    """Take an episode to its next decision, or to its end."""
    clear_report(report)
    engine.act(episode, action, tape, rules)
    while True:
        engine.run(episode, tape, rules, Venue(depth, report, log), engine.NEVER)
        spread = tape.price[ASK, episode.row] - tape.price[BID, episode.row]
        if episode.left == 0 or decision_spread == _ANY_SPREAD or spread == decision_spread:
            return
        episode.is_due = False


@compiled
def _step_each(
    first: int, end: int, episodes: Any, chosen: Any, actions: Any, repeat: bool, tape: Tape, rules: Rules, depth: Any,
    decision_spread: int,
) -> None:  # fmt: skip
    reports, log = np.empty(1, REPORT), np.empty(0, FILL)
    for i in range(first, end):
        episode = episodes[chosen[i]]
        while episode.left > 0:
            step_episode(episode, actions[i], reports[0], log, tape, rules, depth, decision_spread)
            if not repeat:
                break


@kernel
def _see_each(episodes: Episodes, books: Books, tape: Tape, rules: Rules) -> None:
    for i in range(len(episodes)):
        quote = quote_of(episodes[i], tape, rules.lot_size)
        model_rules.write_book(books[i], features.seen_book(episodes[i], quote, rules.params))


@kernel
def _observe_each(
    first: int, end: int, episodes: Any, chosen: Any, observations: Any, tape: Tape, rules: Rules, codes: Any, sums: Any
) -> None:
    """With no `sums`, only the entries in whole lots are written."""
    for i in range(first, end):
        episode = episodes[chosen[i]]
        quote = quote_of(episode, tape, rules.lot_size)
        features.write_lots(observations[i], episode, quote, rules.params, codes)
        if sums is not None:
            features.write_true_sizes(observations[i], episode, quote, rules.params)
            features.write_sums(observations[i], sums[episode.row], episode, quote, tape, rules.params)
