"""Playing a batch of episodes in the simulated market, and what is kept of each."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import exact
from lobenv.config.schema import Config
from lobenv.model.rules import MARKET
from lobenv.policies.view import Player
from lobenv.simulator.batch import Batch
from lobenv.support.checks import whole_number
from lobenv.support.errors import InputError
from lobenv.support.memory import available_bytes

OUTCOME = np.dtype([(name, float) for name in ("return", "regret", "shortfall", "execution_time", "limit_share")])

_DECISIONS_KEPT = 2**20  # before they are scored together, as a large problem is solved again each time
_DECISIONS_AN_HOUR, _WRAPPED_DECISIONS_AN_HOUR = 3 * 10**9, 10**8  # by a small network
_ALWAYS_IN_TIME = 100_000  # the largest default, which no config should make an error


def checked_episodes(episodes: Any, config: Config, bytes_each: int, is_wrapped: bool = False) -> int:
    """The count as an `int`, unless so many episodes would not fit in memory, or would take hours."""
    episodes, available = whole_number("episodes", episodes, 2), available_bytes()
    decisions = _WRAPPED_DECISIONS_AN_HOUR if is_wrapped else _DECISIONS_AN_HOUR
    in_memory, in_time = available // bytes_each, max(decisions // config.task.grid_size, _ALWAYS_IN_TIME)
    if episodes > min(in_memory, in_time):
        cause = f"need more than the {available / 1e9:,.1f} GB that is free" if in_memory < in_time else "take hours"
        raise InputError(f"episodes = {episodes:,} would {cause}. Use at most {min(in_memory, in_time):,}.")
    return episodes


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
