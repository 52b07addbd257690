"""Recorded data as a stage for one config's task: where episodes can start, what they observe, and their score."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lobenv.config.schema import Config, Market
from lobenv.config.utility import apply_utility
from lobenv.data.reading.cells import SECOND
from lobenv.data.reading.event_table import Events
from lobenv.data.replay.fills import EPISODE, FILL, ReplayContext, step_episodes
from lobenv.data.tape import ASK, BID, check_events, checked_positive, make_tape, round_seconds
from lobenv.model.chain import book_chain
from lobenv.model.observation import encode
from lobenv.model.outcomes import Books, make_books
from lobenv.model.rules import gain_so_far
from lobenv.model.tables import parameters_of
from lobenv.policies.view import Policy, PolicyView
from lobenv.support.compiling import uncompiled
from lobenv.support.errors import InputError, ModelWarning

Episodes = NDArray[Any]
Array = NDArray[np.float64]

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

    def __init__(self, config: Config, events: Events, markout: float | None, logs_fills: bool = False) -> None:
        check_events(events)
        if config.task.start != "stationary":
            raise InputError("task.start names a book, but a replay starts from the recorded one. Use 'stationary'.")
        self.config, self.params = config, parameters_of(config)
        self.markout = default_markout(config) if markout is None else checked_positive("markout", markout)
        self.tape = make_tape(events, config.market.tick_size)
        log = np.zeros(logs_fills * (len(events) + 1), FILL)  # no step can outgrow it
        self._context = ReplayContext(self.tape, self.params, float(config.market.lot_size), log)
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

    def begin(self, times: NDArray[np.int64], sells: ArrayLike) -> Episodes:
        episodes = np.zeros(len(times), EPISODE)
        episodes["side"], episodes["start"], episodes["row"] = (
            np.where(sells, ASK, BID),
            times,
            self.tape.rows_at(times),
        )
        episodes["left"] = self.params.quantity * self._context.lot_size
        episodes["arrival"] = self.mid(episodes)
        return episodes

    def step(self, episodes: Episodes, chosen: NDArray[np.int64], actions: NDArray[np.int64]) -> None:
        step_episodes(episodes, chosen, actions, self._context)

    def play(self, policy: Policy, times: NDArray[np.int64], sells: ArrayLike, seed: int) -> Episodes:
        """Whole episodes of one policy, side by side."""
        view = PolicyView(self.config, policy)
        generator, episodes = np.random.default_rng(seed), self.begin(times, sells)
        while len(running := np.flatnonzero(episodes["left"])):
            self.step(episodes, running, view.sample(self.observe(episodes[running]), generator))
        return episodes

    def fills(self, episode: Any) -> NDArray[Any]:
        """The logged fills of a single episode's last step."""
        return self._context.fills[: episode["fill_count"]]

    def mid(self, episodes: Episodes, rows: NDArray[np.int64] | None = None) -> Array:
        """In a buyer's terms, from the arrival mid."""
        mid = self.tape.mid(episodes["row"] if rows is None else rows)
        return np.where(episodes["side"] == BID, mid, -mid) - episodes["arrival"]

    def books(self, episodes: Episodes) -> Books:
        """The books as the agent sees them: to the nearest lot, within the cap, with a lot begun still `left`."""
        tape, side, row, lot_size = self.tape, episodes["side"], episodes["row"], self._context.lot_size

        def lots(shares: Array, least: int) -> NDArray[np.int64]:
            return np.clip(shares / lot_size + 0.5, least, self.params.max_queue).astype(np.int64)

        left = np.ceil(episodes["left"] / lot_size - 1e-10).astype(np.int64)
        rests = episodes["resting"] > 0
        alone = rests & (np.where(side == BID, 1, -1) * tape.price[side, row] < episodes["price"])
        own = lots(tape.size[side, row], 1) * ~alone
        ahead = np.where(rests & (episodes["behind"] > 0), np.minimum(lots(episodes["ahead"], 0), own), own)
        return make_books(ahead, left * rests, own - ahead, lots(tape.size[1 - side, row], 1), left)

    def observe(self, episodes: Episodes) -> NDArray[np.float32]:
        gain = uncompiled(gain_so_far)(
            episodes["left"] / self._context.lot_size, self.mid(episodes), episodes["cash"], self.params
        )
        time_left = np.maximum(self.params.horizon - episodes["elapsed"] / SECOND, 0)
        return encode(self.config, self.books(episodes), time_left, gain)

    def marked_out(self, episodes: Episodes) -> Array:
        """Of ended episodes: the lots at the mid `markout` seconds after the last fill, less the cash paid."""
        later = self.tape.rows_at(episodes["start"] + episodes["elapsed"] + round(self.markout * SECOND))
        return self.params.quantity * self.mid(episodes, later) - episodes["cash"]

    def gain(self, episodes: Episodes) -> Array:
        """Of ended episodes. The marked-out mid stands in for the long-run price, which no tape shows."""
        return self.marked_out(episodes) if self.params.long_run else -episodes["cash"]

    def waiting_cost(self, nanoseconds: Any) -> Any:
        return self.params.waiting_cost * self.params.quantity * nanoseconds / SECOND

    def returns(self, episodes: Episodes) -> Array:
        return apply_utility(self.config.task, self.gain(episodes)) - self.waiting_cost(episodes["elapsed"])
