"""A policy's value by Monte Carlo, from the env."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lobenv.config.loading import ConfigLike, load_config
from lobenv.model.rules import MARKET
from lobenv.policies.view import Policy, PolicyView, RecurrentPolicyError, checked_probabilities, sample_actions
from lobenv.simulator.base import checked_seed
from lobenv.simulator.batch import Batch
from lobenv.support.errors import InputError

_WAVE = 8192


class Simulation(NamedTuple):
    """The mean return over independent episodes, and its standard error."""

    mean: float
    standard_error: float
    episodes: int


def simulate(
    config: ConfigLike,
    policy: Policy,
    episodes: int = 100_000,
    seed: int = 0,
    *,
    deterministic: bool = True,
    **task: Any,
) -> Simulation:
    """Play a policy in the env. Unlike exact evaluation, this also takes one that has a memory or draws for itself.

    Each env plays one episode at a time to its end, so short episodes are not favoured.
    """
    if not isinstance(episodes, int | np.integer) or episodes < 2:
        raise InputError(f"episodes = {episodes!r}. Use a whole number, 2 or more.")
    waves = -(-episodes // _WAVE)
    config = load_config(config, **task)
    batch, view = Batch(config, -(-episodes // waves)), PolicyView(config, policy, deterministic)
    batch.seed(seed)
    generator = np.random.default_rng([checked_seed(seed) or 0, 1])
    try:
        returns = [_play(batch, view, generator) for _ in range(waves)]
    except RecurrentPolicyError:
        returns = [_play(batch, _Remembering(policy, view, deterministic), generator) for _ in range(waves)]
    sample = np.concatenate(returns)[:episodes]
    return Simulation(float(sample.mean()), float(sample.std(ddof=1) / np.sqrt(episodes)), int(episodes))


class _Remembering:
    """Carries a recurrent policy's memory through one episode in each env."""

    def __init__(self, policy: Policy, view: PolicyView, deterministic: bool) -> None:
        self._policy, self._view, self._deterministic, self._memory = policy, view, deterministic, None

    def sample(self, observations: NDArray[np.float32], generator: np.random.Generator) -> NDArray[np.int64]:
        actions, self._memory = self._policy.predict(
            self._view.normalized(observations),
            state=self._memory,
            episode_start=np.full(len(observations), self._memory is None),
            deterministic=self._deterministic,
        )
        return sample_actions(checked_probabilities(actions, len(observations)), generator)


def _play(batch: Batch, player: PolicyView | _Remembering, generator: np.random.Generator) -> NDArray[np.float64]:
    observations, returns, running = batch.begin(), np.zeros(batch.size), np.arange(batch.size)
    while len(running):
        actions = np.full(batch.size, MARKET)  # the quickest way through the episodes that do not count
        if isinstance(player, _Remembering):  # its memory has a row for every env
            actions[running] = player.sample(observations, generator)[running]
        else:
            actions[running] = player.sample(observations[running], generator)
        observations, rewards, terminated, *_ = batch.step(actions)
        returns[running] += rewards[running]
        running = running[~terminated[running]]
    return returns
