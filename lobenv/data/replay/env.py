"""`LOBReplay-v0`: the task of `LOBTactic-v0`, over recorded data."""

import reprlib
from collections.abc import Iterable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from lobenv.config.loading import ConfigLike, load_config
from lobenv.config.utility import apply_utility
from lobenv.data.reading.cells import SECOND
from lobenv.data.reading.event_table import Events
from lobenv.data.reading.read import read_events
from lobenv.data.replay.recording import Episodes, Recording
from lobenv.envs.rendering import RENDER_MODES, checked_render_mode, render
from lobenv.envs.single import checked_action, describe_fills
from lobenv.model.observation import observation_space
from lobenv.model.rules import Book
from lobenv.simulator.batch import checked_seed
from lobenv.simulator.episode import FILL_REASONS
from lobenv.support.errors import InputError
from lobenv.support.files import PathLike

_LOTS_BY_REASON = tuple(f"{reason}_lots" for reason in FILL_REASONS)


class LOBReplayEnv(gym.Env[NDArray[np.float32], Any]):
    """Trade a config's task against recorded quotes and trades, which do not react to the agent.

    Actions, observations, rewards and `info` are those of `LOBTactic-v0`, so a policy runs on both. What differs:

    - An episode starts at a random time at which the spread is the config's, or at `reset(options={"time": t})`, in
      nanoseconds as in the event table. The `info` of `reset` gives it as `start_time`.
    - A decision that falls while the spread is not the config's is skipped.
    - A lot may be filled in parts, so lots in `info` are floats. The observation rounds `left` up.
    - Under the `long_run` benchmark, the mid `markout` seconds after the last fill stands in for the long-run price.
      The last `info` gives the gain against that mid as `markout`, whatever the benchmark.

    ## Arguments

    `config` gives the task, the tick, the lot, the cap, the spread, the fees and the impact; other keywords override
    its `[task]` keys. `data` is what `read_events` returns, or files to read. `markout` is in seconds; by default
    about the time between two price moves in the config's market. `render_mode` is "ansi" or "rgb_array".
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 4}  # noqa: RUF012 - Gymnasium's convention

    def __init__(
        self,
        config: ConfigLike | None = None,
        data: Events | PathLike | Iterable[PathLike] | None = None,
        markout: float | None = None,
        render_mode: str | None = None,
        **task: Any,
    ) -> None:
        if config is None or data is None:
            raise InputError("LOBReplay-v0 needs a config and data. Pass both, as in config='es', data='quotes.csv'.")
        self.config = load_config(config, **task)
        self.render_mode = checked_render_mode(render_mode)
        self.observation_space = observation_space(self.config)
        self.action_space = gym.spaces.Discrete(3)
        events = data if isinstance(data, Events) else read_events(data)
        self._recording = Recording(self.config, events, markout, logs_fills=True)
        self._episodes: Episodes | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        super().reset(seed=checked_seed(seed))
        time = self._start_time(options or {})
        self._episodes = self._recording.begin(np.array([time]), self.config.task.side == "sell")
        return self._recording.observe(self._episodes)[0], {"start_time": time}

    def _start_time(self, options: dict[str, Any]) -> int:
        recording = self._recording
        if not options:
            return int(recording.start_times(self.np_random.integers(recording.room, size=1))[0])
        if set(options) != {"time"}:
            raise InputError(f"options has the keys {list(options)}. The only option is 'time'.")
        time = options["time"]
        if not isinstance(time, int | np.integer) or not recording.can_start(int(time)):
            raise InputError(
                f"No episode can start at time = {reprlib.repr(time)}. Give whole nanoseconds since 1970, at which the "
                f"spread is the config's and over {self.config.task.horizon + recording.markout:g} seconds of unbroken "
                "trading follow."
            )
        return int(time)

    def step(self, action: int) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        episodes, recording = self._episodes, self._recording
        if episodes is None or episodes["left"][0] == 0:
            raise ResetNeeded(
                f"step() {'before reset()' if episodes is None else 'after the end'}. Call reset() first."
            )
        decided_at = episodes["elapsed"][0]
        recording.step(episodes, np.zeros(1, np.int64), np.array([checked_action(action)]))
        episode, fills = episodes[0], recording.fills(episodes[0])
        lots = np.bincount(fills["reason"], fills["lots"], len(FILL_REASONS)).astype(float)
        info: dict[str, Any] = dict(zip(_LOTS_BY_REASON, lots.tolist(), strict=True)) | {
            "fills": describe_fills(fills.tolist()),
            "mid": recording.params.direction * recording.mid(episodes).item(),
            "time": int(episode["elapsed"]) / SECOND,
        }
        reward = -recording.waiting_cost(episode["elapsed"] - decided_at)
        terminated = bool(episode["left"] == 0)
        if terminated:
            gain = recording.gain(episodes)
            reward += apply_utility(self.config.task, gain).item()
            info.update(gain=gain.item(), shortfall=float(episode["cash"]), execution_time=info["time"])
            info["markout"] = recording.marked_out(episodes).item()
        return recording.observe(episodes)[0], float(reward), terminated, False, info

    def render(self) -> Any:
        if self._episodes is None:
            raise ResetNeeded("render() before reset(). Call reset() first.")
        episode = dict(zip(Book._fields, self._recording.books(self._episodes).item(0), strict=True))
        episode |= {"mid": self._recording.mid(self._episodes).item(), "time": self._episodes["elapsed"][0] / SECOND}
        return render(self.render_mode, self.config, episode)
