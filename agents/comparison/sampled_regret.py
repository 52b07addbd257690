"""The regret of any policy, sampled along its own episodes."""

from dataclasses import dataclass
from typing import Any

import exact
from agents.evaluation.simulation import PlayedEnv, Simulation
from agents.evaluation.wrapped import Wrapper
from agents.tracks.tracks import find_track
from lobenv.config.loading import ConfigLike, load_config
from lobenv.policies.view import Policy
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
    wrapper: Wrapper | None = None,
    **task: Any,
) -> RegretEstimate:
    """Estimate the regret of any policy, also of one that has a memory, stacks frames or draws its own actions.

    Along each episode it adds up what each action loses against the best one. That sum has the regret as its mean,
    and leaves out the luck of the market, so it is far less noisy than the return.

    Args:
        config: A preset's name, a path, a dict, a loaded config or an env; or a track, or its name.
        policy: A solution, a model with `predict`, a torch module, or a function of observations.
        episodes: How many to play, 2 or more.
        seed: For the market, and for drawing from the probabilities that a policy gives.
        deterministic: Whether a model plays its most likely action, or samples from its distribution.
        wrapper: A function or a class that wraps one Gymnasium env. The policy plays in `wrapper(env)`, so it may see
            whatever the wrapper shows it. The regret is that of the actions which reach the env.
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
        score = track.score(policy, episodes, seed, deterministic=deterministic, wrapper=wrapper)
        return RegretEstimate(score.regret, score.error, score.episodes, score.value)
    env, episodes = (
        PlayedEnv.of(load_config(config, **task), policy, config, wrapper),
        whole_number("episodes", episodes, 2),
    )
    solution = exact.solve(env.config)
    regret, error, _ = Simulation.of(env.play(policy, episodes, seed, deterministic, solution)["regret"])
    return RegretEstimate(regret, error, episodes, solution.value - regret)
