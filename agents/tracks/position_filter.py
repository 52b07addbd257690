"""The reference of `hidden-place`: a Bayesian filter of the queue position, which knows the model and its optimum."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import exact
from lobenv.config.schema import Config
from lobenv.model.observation import encode_books
from lobenv.model.outcomes import make_books
from lobenv.model.rules import CANCEL, LIMIT
from lobenv.simulator.hidden import MOVE, HiddenBatch, decode_hidden

_ENVS, _STEPS, _CANCEL_SHARE = 8192, 500, 0.05
_UNSEEN = 1e-3  # the count of a step that was never simulated
_NOTHING, _FILL, _PRICE_MOVE = range(3)


def _event(moved: NDArray[np.bool_], filled: NDArray[np.bool_]) -> NDArray[np.int64]:
    return np.select([moved, filled], [_PRICE_MOVE, _FILL], _NOTHING)


@cache
def _step_law(config: Config) -> NDArray[np.float64]:
    """A resting order's steps, counted in the simulator: `[left, own, event, next own, ahead, next ahead]`."""
    sizes = config.market.max_queue + 1
    shape, cells = (config.task.quantity + 1, sizes, 3, sizes, sizes, sizes), []
    batch, generator = HiddenBatch(config, _ENVS), np.random.default_rng(0)
    batch.seed(0)
    batch.begin()
    after = batch.episodes
    for _ in range(_STEPS):
        left, own, resting = after["left"].copy(), after["ahead"] + after["behind"], after["resting"] > 0
        ahead = np.where(resting, after["ahead"], own)
        batch.step(np.where(generator.random(_ENVS) < _CANCEL_SHARE, CANCEL, LIMIT))
        event = _event(batch.moves != 0, after["left"] < left)
        step = (left, own, event, after["ahead"] + after["behind"], ahead, after["ahead"])
        cells.append(np.ravel_multi_index(step, shape)[after["resting"] > 0])
    counts = np.bincount(np.concatenate(cells), minlength=np.prod(shape)).reshape(shape)
    weights = counts + _UNSEEN * np.tri(sizes)[:, None, :]
    return weights / weights.sum(axis=(2, 3, 5), keepdims=True)


class PositionFilter:
    """Keeps the probability of each number of lots ahead, and plays the action whose mean optimal value is highest.

    That rule, known as QMDP, never acts in order to learn the position. So it can be reached, and might be beaten.
    """

    knows, num_timesteps = "market", 0

    def __init__(self, solution: exact.Solution) -> None:
        self._solution, self._config = solution, solution.config
        self.observation_space = HiddenBatch(solution.config, 1).new_observation_space()

    def predict(
        self, obs: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[NDArray[np.int64], Any]:
        """Stable-Baselines3's recurrent `predict`. Its memory is the belief, and the last `own` and `left`."""
        observations = np.atleast_2d(obs)
        seen = decode_hidden(self._config, observations)
        belief = np.eye(self._config.market.max_queue + 1)[seen.own]
        if state is not None:
            earlier, own, left = state
            event = _event(observations[:, MOVE] != 0, seen.left < left)
            later = np.einsum("na,nab->nb", earlier, _step_law(self._config)[left, own, event, seen.own])
            belief = np.where(seen.resting[:, None] > 0, later / later.sum(axis=1, keepdims=True), belief)
        row, ahead = np.nonzero(belief > _UNSEEN)
        books = make_books(ahead, seen.resting[row], seen.own[row] - ahead, seen.opposite[row], seen.left[row])
        values = self._solution.action_values(encode_books(self._config, books, seen.time_left[row]))
        means = np.zeros((len(belief), 3))
        np.add.at(means, row, belief[row, ahead, None] * values)
        return means.argmax(axis=1).reshape(np.shape(obs)[:-1])[()], (belief, seen.own, seen.left)
