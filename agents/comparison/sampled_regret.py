"""The regret of any policy, sampled along its own episodes."""

from dataclasses import dataclass
from typing import Any

import exact
from agents.evaluation.simulation import Simulation, play_episodes
from agents.tracks.tracks import find_track
from lobenv.config.loading import ConfigLike, load_config
from lobenv.policies.view import Player, Policy
from lobenv.simulator.base import checked_seed
from lobenv.support.checks import whole_number
from lobenv.support.text import Shown


@dataclass(frozen=True)
class RegretEstimate(Shown):
    """The result of `estimate_regret`.

    Attributes:
        regret: The optimal value less the policy's, as a mean over episodes.
        error: One standard error of `regret`, and of `value`.
        episodes: How many were played.
        value: The optimal value less `regret`.
    """

    regret: float
    error: float
    episodes: int
    value: float

    def _summary(self) -> str:
        return f"regret {self.regret:.4g} ± {self.error:.2g}, sampled from {self.episodes:,} episodes"


def estimate_regret(
    config: ConfigLike,
    policy: Policy,
    episodes: int = 2000,
    seed: int = 0,
    *,
    deterministic: bool = True,
    **task: Any,
) -> RegretEstimate:
    """Estimate the regret of any policy, also of one that has a memory, stacks frames or draws its own actions.

    Along each episode it adds up what each action loses against the best one. That sum has the regret as its mean,
    and leaves out the luck of the market, so it is far less noisy than the return.

    Args:
        config: A preset's name, a path, a dict or a loaded config; or a track, or its name.
        policy: A solution, a model with `predict`, a torch module, or a function of observations.
        episodes: How many to play, 2 or more.
        seed: For the market, and for drawing from the probabilities that a policy gives.
        deterministic: Whether a model plays its most likely action, or samples from its distribution.
        **task: Overrides of `[task]` keys.

    Returns:
        The `regret`, its standard `error`, and the policy's `value`.

    Examples:
        >>> import agents
        >>> estimate = agents.estimate_regret("paper", agents.baselines()["join"])
        >>> abs(estimate.regret - 0.2762) < 4 * estimate.error
        True
    """
    if track := find_track(config, task):
        score = track.score(policy, episodes, seed, deterministic=deterministic)
        return RegretEstimate(score.regret, score.error, score.episodes, score.value)
    config, episodes = load_config(config, **task), whole_number("episodes", episodes, 2)
    player, solution = Player(policy, config, deterministic, checked_seed(seed)), exact.solve(config)
    regret, error, _ = Simulation.of(play_episodes(config, player, episodes, seed, solution)["regret"])
    return RegretEstimate(regret, error, episodes, solution.value - regret)
