"""The baseline of `hidden-place`: PPO, shown a few running guesses of the queue position beside each observation."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from lobenv.model.observation import LEFT, OWN_LOTS, RESTING
from lobenv.policies.view import sample_actions
from lobenv.simulator.hidden import MOVE

_OWN, _RESTING, _LEFT = (MOVE + 1 + column - OWN_LOTS for column in (OWN_LOTS, RESTING, LEFT))
#: For each guess, the lots that are taken to leave the front of the queue unseen in a step.
_LEAKS = np.array([0.0, 0.15, 0.5], np.float32)


def summarise(observations: NDArray[Any], earlier: NDArray[Any] | None, max_queue: int) -> NDArray[np.float32]:
    """Observations, then guesses of the lots ahead, then of the lots behind. `earlier` is the last step's result.

    An order joins at the back, and goes there again when the price moves. It has no more lots ahead than the shortest
    queue since then, and none after a fill.
    """
    scale, width = np.float32(np.log1p(max_queue) / 2), observations.shape[1]
    own = np.expm1((observations[:, [_OWN]] + 1) * scale)
    ahead = np.repeat(own, len(_LEAKS), axis=1)
    if earlier is not None:
        kept = np.expm1((earlier[:, width : width + len(_LEAKS)] + 1) * scale) - _LEAKS
        kept[observations[:, _LEFT] < earlier[:, _LEFT]] = 0
        has_stayed = (observations[:, _RESTING] > 0) & (observations[:, MOVE] == 0)
        ahead = np.where(has_stayed[:, None], np.clip(kept, 0, own), ahead)
    return np.hstack([observations, np.log1p(np.hstack([ahead, own - ahead])) / scale - 1], dtype=np.float32)


class SummarisedEnv(VecEnvWrapper):
    """An episode begins out of the book, which clears the guesses."""

    def __init__(self, env: VecEnv, max_queue: int) -> None:
        width = spaces.flatdim(env.observation_space) + 2 * len(_LEAKS)
        super().__init__(env, spaces.Box(-1, 1, (width,), np.float32))
        self._max_queue = max_queue

    def reset(self) -> NDArray[np.float32]:
        self.latest = summarise(np.asarray(self.venv.reset()), None, self._max_queue)
        return self.latest

    def step_wait(self) -> Any:
        observations, *rest = self.venv.step_wait()
        self.latest = summarise(np.asarray(observations), self.latest, self._max_queue)
        return self.latest, *rest


class SummaryAgent:
    """A recurrent policy for `LOBTacticHidden-v0`. Its memory is the last summary, and `network` is the PPO model."""

    def __init__(self, network: Any, max_queue: int) -> None:
        self.network, self._max_queue, self._generator = network, max_queue, np.random.default_rng(network.seed)
        self.observation_space = network.get_env().unwrapped.observation_space

    def __repr__(self) -> str:
        return f"<SummaryAgent after {self.num_timesteps:,} steps>"

    @property
    def num_timesteps(self) -> int:
        return self.network.num_timesteps

    def predict(
        self, obs: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[NDArray[np.int64], NDArray[np.float32]]:
        summary = summarise(np.atleast_2d(obs), state, self._max_queue)
        with torch.no_grad():
            chances = self.network.policy.get_distribution(torch.from_numpy(summary)).distribution.probs.numpy()
        actions = chances.argmax(axis=1) if deterministic else sample_actions(chances, self._generator)
        return actions.reshape(np.shape(obs)[:-1])[()], summary
