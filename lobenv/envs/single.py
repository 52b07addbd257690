"""`LOBTactic-v0`, one episode at a time."""

import operator
import reprlib
from collections.abc import Iterable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from lobenv.config.loading import ConfigLike, load_config
from lobenv.envs.rendering import RENDER_MODES, checked_render_mode, render
from lobenv.model.observation import observation_space
from lobenv.simulator.batch import ACTION_HELP, Batch, checked_seed
from lobenv.simulator.episode import FILL, FILL_REASONS
from lobenv.support.errors import InputError


def checked_action(action: Any) -> int:
    try:
        checked = operator.index(action)
    except TypeError:
        checked = -1
    if not 0 <= checked <= 2:
        raise InputError(f"action = {reprlib.repr(action)}. {ACTION_HELP}")
    return checked


def describe_fills(fills: Iterable[tuple[Any, ...]]) -> list[dict[str, Any]]:
    """Logged fills as `info` gives them."""
    return [
        {"time": time, "lots": lots, "price": price, "fee": fee, "reason": FILL_REASONS[reason]}
        for time, lots, price, fee, reason in fills
    ]


class LOBTacticEnv(gym.Env[NDArray[np.float32], Any]):
    """Buy or sell a few lots before a deadline, in a book of two queues that other traders' orders move.

    ## Actions

    | | out of the book | resting |
    |---|---|---|
    | 0, cancel | stay out | withdraw |
    | 1, limit | join the back of the queue with all that is left | stay, keeping the place |
    | 2, market | trade all that is left now | the same, then withdraw |

    ## Observation

    float32, in the trader's own terms for either side. `lobenv.decode` gives back lots and seconds.
    `size(n)` is `2 log(1 + n) / log(1 + max_queue) - 1`.

    | | entry |
    |---|---|
    | 0, 1 | `size(ahead)`, `size(behind)`; out of the book, every lot counts as ahead |
    | 2, 3 | `size(own)`, `size(opposite)` |
    | 4 | imbalance, `(own + resting - opposite) / (own + resting + opposite)` |
    | 5 | 1 if resting, else -1 |
    | 6 | `2 left / quantity - 1` |
    | 7 | `2 time_left / horizon - 1` |
    | 8 | `2 interval / (interval + time_left) - 1`, which tells the last decisions apart |
    | 9 | `asinh(gain so far / quantity)`, only where `config.task.tracks_gain` |

    ## Reward, start and end

    Each step pays `-waiting_cost * quantity * seconds passed`, and the last one adds `f(gain)`. Train with a discount
    of 1. An episode starts at `task.start`, or at `reset(options={"start": ...})`. It ends, always as `terminated`,
    when the last lot is traded; at the deadline a market order takes the rest.

    ## Info

    Prices are ticks from the arrival mid. Every step gives `mid`, `time`, the lots that it traded by reason
    (`limit_lots`, `market_lots`, `deadline_lots`), and `fills`, a list of `{time, lots, price, fee, reason}`.
    The last step adds `gain`, `shortfall` (the cost against the arrival mid, over all lots) and `execution_time`.

    ## Arguments

    `config` is a preset's name, a path, a dict or a `Config`, and other keywords override its `[task]` keys.
    `render_mode` is "ansi" or "rgb_array".
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 4}  # noqa: RUF012 - Gymnasium's convention

    def __init__(self, config: ConfigLike = "default", render_mode: str | None = None, **task: Any) -> None:
        self.config = load_config(config, **task)
        self.render_mode = checked_render_mode(render_mode)
        self.observation_space = observation_space(self.config)
        self.action_space = gym.spaces.Discrete(3)
        self._batch = Batch(self.config, 1)
        self._action = np.zeros(1, np.int64)
        self._results = self._batch.new_results()._replace(fills=np.zeros((1, self.config.task.quantity), FILL))
        self._running = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        if seed is not None:
            super().reset(seed=checked_seed(seed))
            self._batch.seed(seed)
        observation = self._batch.begin(options=options)[0]
        self._running = True
        return observation, {}

    def step(self, action: int) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        batch, results = self._batch, self._results
        if not self._running:
            raise ResetNeeded(f"step() {'after the end' if batch.started else 'before reset()'}. Call reset() first.")
        self._action[0] = checked_action(action)
        batch.step_into(self._action, results)
        limit_lots, market_lots, deadline_lots, fill_count, mid, time, gain, shortfall = results.reports.item(0)
        info = {
            "limit_lots": limit_lots,
            "market_lots": market_lots,
            "deadline_lots": deadline_lots,
            "fills": describe_fills(map(results.fills.item, range(fill_count))) if fill_count else [],
            "mid": mid,
            "time": time,
        }
        terminated = results.terminated.item(0)
        if terminated:
            self._running = False
            info.update(gain=gain, shortfall=shortfall, execution_time=time)
        return results.observations[0].copy(), results.rewards.item(0), terminated, False, info

    def render(self) -> Any:
        if not self._batch.started:
            raise ResetNeeded("render() before reset(). Call reset() first.")
        return render(self.render_mode, self.config, self._batch.episodes[0])
