"""Scores from episodes played in the env, for any policy."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import exact
from lobenv.config.loading import ConfigLike, load_config
from lobenv.config.schema import Config
from lobenv.model.rules import MARKET
from lobenv.policies.view import Player, Policy
from lobenv.simulator.base import checked_seed
from lobenv.simulator.batch import Batch
from lobenv.support.checks import whole_number

_WAVE = 8192
_DECISIONS_KEPT = 2**20  # before they are scored together, as a large problem is solved again each time
OUTCOME = np.dtype([(name, float) for name in ("return", "regret", "shortfall", "execution_time", "limit_share")])


class Simulation(NamedTuple):
    """The mean return over independent episodes, and its standard error."""

    mean: float
    standard_error: float
    episodes: int

    @classmethod
    def of(cls, sample: NDArray[np.float64]) -> Simulation:
        return cls(float(sample.mean()), float(sample.std(ddof=1) / np.sqrt(len(sample))), len(sample))


def simulate(
    config: ConfigLike,
    policy: Policy,
    episodes: int = 100_000,
    seed: int = 0,
    *,
    deterministic: bool = True,
    **task: Any,
) -> Simulation:
    """Play any policy in the env, and average its returns. This needs no solver.

    Each env plays one episode at a time to its end, so short episodes are not favoured.

    Args:
        config: A preset's name, a path, a dict or a loaded config.
        policy: A solution, a model with `predict`, a torch module, or a function of observations.
        episodes: How many to play, 2 or more.
        seed: For the market, and for drawing from the probabilities that a policy gives.
        deterministic: Whether a model plays its most likely action, or samples from its distribution.
        **task: Overrides of `[task]` keys.

    Returns:
        The `mean` return, its `standard_error`, and the number of `episodes`.

    Examples:
        >>> import agents, exact
        >>> join = agents.baselines()["join"]
        >>> played = agents.simulate("paper", join, episodes=2000)
        >>> abs(played.mean - exact.evaluate("paper", join).value) < 4 * played.standard_error
        True
    """
    config = load_config(config, **task)
    player = Player(policy, config, deterministic, checked_seed(seed))
    return Simulation.of(play_episodes(config, player, episodes, seed)["return"])


def play_episodes(
    config: Config, player: Player, episodes: int, seed: int, solution: exact.Solution | None = None
) -> NDArray[Any]:
    """The `OUTCOME` of each of so many episodes."""
    waves = -(-whole_number("episodes", episodes, 2) // _WAVE)
    batch = Batch(config, -(-episodes // waves))
    batch.seed(seed)
    return np.concatenate([play_batch(batch, player, solution) for _ in range(waves)])[:episodes]


def play_batch(batch: Batch, player: Player, solution: exact.Solution | None = None) -> NDArray[Any]:
    """The `OUTCOME` of one episode in each env. Regret needs the solution, and is of the true state."""
    player.restart(keep_rows=solution is not None)
    observations, outcomes, running = batch.begin(), np.zeros(batch.size, OUTCOME), np.arange(batch.size)
    decisions = []
    while len(running):
        probabilities = player.probabilities(observations, running)
        if solution:
            decisions.append((running, batch.whole_observations()[running], probabilities))
        actions = np.full(batch.size, MARKET)  # the quickest way through the episodes that do not count
        actions[running] = player.draw(probabilities)
        observations, rewards, terminated, reports, _ = batch.step(actions)
        outcomes["return"][running] += rewards[running]
        outcomes["limit_share"][running] += reports["limit_lots"][running] / batch.config.task.quantity
        ended, running = running[terminated[running]], running[~terminated[running]]
        outcomes["shortfall"][ended], outcomes["execution_time"][ended] = (
            reports[field][ended] for field in ("shortfall", "time")
        )
        if solution and (not len(running) or len(decisions) * len(decisions[0][0]) >= _DECISIONS_KEPT):
            episodes, states, chosen = map(np.concatenate, zip(*decisions, strict=True))
            losses = (chosen * solution.action_losses(states)).sum(axis=1)
            outcomes["regret"] += np.bincount(episodes, losses, batch.size)
            decisions.clear()
    return outcomes
