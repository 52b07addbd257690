"""Recorded data as a stage for one config's task: where episodes can start, what they observe, and their score."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lobenv.config.schema import Config, Market
from lobenv.config.utility import apply_utility
from lobenv.data.reading.cells import SECOND
from lobenv.data.reading.event_table import Events
from lobenv.data.replay import fills
from lobenv.data.replay.fills import EPISODE, ReplayContext
from lobenv.data.tape import ASK, BID, check_events, checked_positive, make_tape, round_seconds
from lobenv.model import rules
from lobenv.model.chain import book_chain
from lobenv.model.observation import observation_size, size_codes
from lobenv.model.outcomes import BOOK, Books
from lobenv.model.rules import Parameters
from lobenv.model.tables import parameters_of
from lobenv.policies.view import Policy, PolicyView
from lobenv.simulator.episode import fill_type, report_type
from lobenv.support.compiling import kernel, uncompiled
from lobenv.support.errors import InputError, ModelWarning

Episodes = NDArray[Any]
Array = NDArray[np.float64]

REPORT, FILL = report_type(float, "markout"), fill_type(float)

_LEAST_SHARE = 0.5  # of the time at the config's spread, and under its cap, below which a replay is doubted


def moves_per_second(market: Market) -> float:
    chain = book_chain(market)
    return float(chain.stationary.ravel() @ chain.triggers @ (chain.mean_move != 0))


def default_markout(config: Config) -> float:
    """A round span in which the model's price moves about once, by when the book's imbalance has played out."""
    rate = moves_per_second(config.market)
    return round_seconds(1 / rate) if rate > 0 else config.task.horizon


class Recording:
    """Events, ready to be played.

    An episode can start whenever the spread is the config's, if its segment lasts for the horizon and the mark-out.
    There are `room` such nanoseconds, and `start_times` finds them by number.
    """

    def __init__(self, config: Config, events: Events, markout: float | None) -> None:
        check_events(events)
        if config.task.start != "stationary":
            raise InputError("task.start names a book, but a replay starts from the recorded one. Use 'stationary'.")
        self.config, self.params = config, parameters_of(config)
        self.markout = default_markout(config) if markout is None else checked_positive("markout", markout)
        self.tape = make_tape(events, config.market.tick_size)
        self.context = ReplayContext(
            self.tape, self.params, float(config.market.lot_size), size_codes(config.market.max_queue)
        )
        self._find_starts()

    def _find_starts(self) -> None:
        tape, market = self.tape, self.config.market
        span = round((self.config.task.horizon + self.markout) * SECOND)
        opens, closes = tape.segment_spans()
        latest = (closes - span)[np.cumsum(tape.starts) - 1]
        regular = tape.spread == market.spread
        room = np.maximum(np.minimum(np.append(tape.time[1:], 0), latest) - tape.time, 0) * regular
        self._room_before = np.cumsum(room) - room
        self.room = int(room.sum())
        if not (closes - opens > span).any():
            raise InputError(
                f"An episode and its mark-out need {span / SECOND:g} seconds of unbroken trading, and the longest "
                f"stretch has {(closes - opens).max() / SECOND:.4g}. "
                "Give more data, or shorten task.horizon or markout."
            )
        advice = "Check that the config was fitted to this instrument, with no warning."
        if not self.room:
            raise InputError(f"No episode can start at a spread of {market.spread} × {market.tick_size:g}. {advice}")
        seconds, lot_size, cap = tape.seconds, market.lot_size, market.max_queue
        for share, what in (
            (np.average(regular, weights=seconds), f"spread is the config's, {market.spread} × {market.tick_size:g},"),
            (1 - tape.share_over_cap(seconds, lot_size, cap), f"queues are within {cap} lots of {lot_size:g}"),
        ):
            if share < _LEAST_SHARE:
                warnings.warn(
                    f"The data's {what} for only {share:.0%} of the time. {advice}", ModelWarning, stacklevel=4
                )

    def start_times(self, numbers: NDArray[np.int64]) -> NDArray[np.int64]:
        rows = np.searchsorted(self._room_before, numbers, "right") - 1
        return self.tape.time[rows] + numbers - self._room_before[rows]

    def can_start(self, time: int) -> bool:
        if not self.tape.time[0] <= time < self.tape.time[-1]:
            return False
        row = self.tape.rows_at(np.array([time]))[0]
        return bool(time - self.tape.time[row] < self._room_before[row + 1] - self._room_before[row])

    def begin(self, times: NDArray[np.int64], sells: ArrayLike, episodes: Episodes | None = None) -> Episodes:
        """New episodes, or the given ones begun again."""
        episodes = np.zeros(len(times), EPISODE) if episodes is None else episodes
        _begin_each(episodes, np.where(np.broadcast_to(sells, len(times)), ASK, BID), times, self.context)
        return episodes

    def step(self, episodes: Episodes, chosen: NDArray[np.int64], actions: NDArray[np.int64]) -> None:
        """Take each chosen episode to its next decision, or to its end."""
        _step_each(episodes, chosen, actions, np.empty(1, REPORT), np.empty(0, FILL), self.context)

    def play(self, policy: Policy, times: NDArray[np.int64], sells: ArrayLike, seed: int) -> Episodes:
        """Whole episodes of one policy, side by side."""
        view, generator = PolicyView(self.config, policy), np.random.default_rng(seed)
        episodes = self.begin(times, sells)
        while len(running := np.flatnonzero(episodes["left"])):
            self.step(episodes, running, view.sample(self.observe(episodes[running]), generator))
        return episodes

    def books(self, episodes: Episodes) -> Books:
        """The books as the agent sees them, in whole lots."""
        books = np.empty(len(episodes), BOOK)
        _see_each(episodes, books, self.context)
        return books

    def observe(self, episodes: Episodes) -> NDArray[np.float32]:
        observations = np.empty((len(episodes), observation_size(self.config)), np.float32)
        _observe_each(episodes, observations, self.context)
        return observations

    def later_move(self, episodes: Episodes) -> Array:
        """Of ended episodes: how far the mid moves, in a buyer's terms, in `markout` seconds after the last fill."""
        later = self.tape.rows_at(episodes["start"] + episodes["elapsed"] + round(self.markout * SECOND))
        return np.where(episodes["side"] == BID, 1, -1) * (self.tape.mid(later) - self.tape.mid(episodes["row"]))

    def marked_out(self, episodes: Episodes) -> Array:
        """Of ended episodes: the lots at the mid `markout` seconds after the last fill, less the cash paid."""
        return self._gain(episodes, self.params._replace(long_run=True))

    def gain(self, episodes: Episodes) -> Array:
        """Of ended episodes. The marked-out mid stands in for the long-run price, which no tape shows."""
        return self._gain(episodes, self.params)

    def _gain(self, episodes: Episodes, params: Parameters) -> Array:
        return uncompiled(rules.gain_so_far)(0, episodes["mid"] + self.later_move(episodes), episodes["cash"], params)

    def returns(self, episodes: Episodes) -> Array:
        waited = uncompiled(rules.waiting_cost)(episodes["time"], self.params)
        return apply_utility(self.config.task, self.gain(episodes)) - waited


@kernel
def _begin_each(episodes: Episodes, sides: Any, times: Any, context: ReplayContext) -> None:
    for i in range(len(episodes)):
        fills.begin_episode(episodes[i], sides[i], times[i], context)


@kernel
def _step_each(episodes: Episodes, chosen: Any, actions: Any, reports: Any, log: Any, context: ReplayContext) -> None:
    for i in range(len(chosen)):
        fills.step_episode(episodes[chosen[i]], actions[i], reports[0], log, context)


@kernel
def _see_each(episodes: Episodes, books: Books, context: ReplayContext) -> None:
    for i in range(len(episodes)):
        rules.write_book(books[i], fills.seen_book(episodes[i], context))


@kernel
def _observe_each(episodes: Episodes, observations: Any, context: ReplayContext) -> None:
    for i in range(len(episodes)):
        fills.observe_episode(episodes[i], observations[i], context)
