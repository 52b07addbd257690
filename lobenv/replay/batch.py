"""A batch of replayed episodes, for the envs."""

import reprlib
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from lobenv.data.tape import Tape
from lobenv.model.rules import Book, Parameters
from lobenv.replay.order import ORDER, Rules, inventory_cost_so_far
from lobenv.replay.replayer import FILL, REPORT, Episodes, Replayer, step_episode
from lobenv.simulator.base import EpisodeBatch
from lobenv.simulator.episode import Results, clear_report, gain_of, report_step
from lobenv.simulator.streams import uniform
from lobenv.support.compiling import kernel
from lobenv.support.errors import InputError
from lobenv.support.units import ASK, BID


class ReplayBatch(EpisodeBatch):
    """Episodes that start at random times of a recording, on the config's side, or with `both_sides` on either."""

    episode_type, report_type, fill_type, option = ORDER, REPORT, FILL, "time"
    final_keys = EpisodeBatch.final_keys | {"markout": "markout"}

    def __init__(self, replayer: Replayer, size: int, both_sides: bool = False) -> None:
        self.replayer = replayer
        super().__init__(replayer.config, size)
        rows = replayer.tape.rows_at(replayer.tape.time + replayer.span) - np.arange(len(replayer.tape.time))
        self.most_fills = 2 * int(rows.max()) + 2  # a row can fill the order, and send one that fills as it lands
        self._share_selling = 0.5 if both_sides else float(self.config.task.side == "sell")

    def new_observation_space(self) -> spaces.Space[Any]:
        return self.replayer.observation_space()

    def _begin(self, chosen: NDArray[np.bool_], option: Any, observations: NDArray[np.float32]) -> None:
        self._restart(chosen, None if option is None else self._checked_time(option))
        observations[:] = self.replayer.observe(self.episodes)

    def _checked_time(self, time: Any) -> int:
        if not isinstance(time, int | np.integer) or not self.replayer.can_start(int(time)):
            spread = ", and at which the spread is the config's" if self.replayer.decision_spread else ""
            raise InputError(
                f"No episode can start at time = {reprlib.repr(time)}. Give whole nanoseconds since 1970, after which "
                f"trading goes on for over {self.config.task.horizon + self.replayer.markout:g} seconds{spread}."
            )
        return int(time)

    def _restart(self, chosen: NDArray[np.bool_], time: int | None) -> None:
        episodes, replayer = self.episodes[chosen], self.replayer
        when, side = draws = np.empty((2, len(episodes)))
        _draw(episodes, draws)
        numbers = np.minimum((when * replayer.room).astype(np.int64), replayer.room - 1)
        times = replayer.start_times(numbers) if time is None else np.full(len(episodes), time)
        self.episodes[chosen] = replayer.begin(times, side < self._share_selling, episodes)

    def _step(self, actions: NDArray[np.int64], results: Results) -> None:
        episodes, replayer = self.episodes, self.replayer
        resetting = episodes["left"] == 0
        if resetting.any():
            self._restart(resetting, None)
        before, later_move = np.empty((self.size, 3)), np.zeros(self.size)
        _step_all(episodes, actions, resetting, before, results, *replayer.context)
        results.observations[:] = replayer.observe(episodes)
        results.reports["markout"] = 0
        if (ended := results.terminated).any():
            later_move[ended] = replayer.later_move(episodes[ended])
            results.reports["markout"][ended] = replayer.marked_out(episodes[ended])
        _report_all(episodes, before, later_move, results, self.params)

    def step_into(self, checked_actions: NDArray[np.int64], results: Results) -> Results:
        self._step(checked_actions, results)
        if not self.params.linear and (ended := results.terminated).any():
            results.rewards[ended] += self.replayer.utility(self.episodes[ended])
        return results

    def restore(self, episodes: NDArray[Any]) -> NDArray[np.float32]:
        if (names := episodes.dtype.names) and "working" not in names:  # a checkpoint of version 0.2 or 0.3
            stored, episodes = episodes, np.zeros(episodes.shape, ORDER)
            for name in names:
                episodes[name] = stored[name]
            episodes["wanted"] |= episodes["resting"] > 0
            episodes["working"] = episodes["left"] * episodes["wanted"]
            episodes["quantity"], episodes["is_due"] = self.params.quantity, True
        return super().restore(episodes)

    def _are_valid(self, episodes: NDArray[Any]) -> NDArray[np.bool_]:
        is_finite = np.isfinite([episodes[name] for name in ("mid", "cash", *Book._fields)]).all(axis=0)
        on_tape = (episodes["row"] >= 0) & (episodes["row"] < len(self.replayer.tape.time))
        return is_finite & on_tape & np.isin(episodes["side"], (BID, ASK))

    def start_info(self) -> dict[str, NDArray[Any]]:
        return {"start_time": self.episodes["start"].copy()}

    def scenes(self) -> list[Any]:
        return [
            dict(zip(Book._fields, book, strict=True)) | {"mid": episode["mid"], "time": episode["time"]}
            for book, episode in zip(self.replayer.books(self.episodes).tolist(), self.episodes, strict=True)
        ]


@kernel
def _draw(episodes: Episodes, draws: Any) -> None:
    for i in range(len(episodes)):
        for draw in range(len(draws)):
            draws[draw, i] = uniform(episodes[i])


@kernel
def _step_all(
    episodes: Any, actions: Any, resetting: Any, before: Any, results: Results, tape: Tape, rules: Rules, depth: Any,
    decision_spread: int,
) -> None:  # fmt: skip
    for i in range(len(episodes)):
        episode, report = episodes[i], results.reports[i]
        before[i, 0], before[i, 1] = gain_of(episode, rules.params), episode.time
        before[i, 2] = inventory_cost_so_far(episode, rules.params)
        if resetting[i]:
            clear_report(report)
        else:
            step_episode(episode, actions[i], report, results.fills[i], tape, rules, depth, decision_spread)
        results.terminated[i] = episode.left == 0


@kernel
def _report_all(episodes: Episodes, before: Any, later_move: Any, results: Results, params: Parameters) -> None:
    for i in range(len(episodes)):
        episode = episodes[i]
        gain, seconds = before[i, 0], episode.time - before[i, 1]
        reward = report_step(episode, results.reports[i], gain, seconds, later_move[i], params)
        results.rewards[i] = reward - (inventory_cost_so_far(episode, params) - before[i, 2])
