"""Scores from episodes played in the env, for any policy."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import exact
from agents.evaluation.episodes import OUTCOME, checked_episodes, play_batch
from agents.evaluation.wrapped import Wrapper, new_player, play_wrapped, shown_in
from lobenv.config.from_env import batch_in, is_env
from lobenv.config.loading import ConfigLike, load_config
from lobenv.config.schema import Config
from lobenv.policies.calling import owner_of
from lobenv.policies.compatibility import Shown, known_scales
from lobenv.policies.view import Player, Policy, warn_user
from lobenv.policies.wrappers import changing_wrappers
from lobenv.simulator.base import checked_seed
from lobenv.simulator.batch import Batch
from lobenv.simulator.hidden import HIDDEN_OBSERVATIONS, HiddenBatch

_WAVE = 8192


class _Mean(NamedTuple):
    mean: float
    standard_error: float
    episodes: int


class Simulation(_Mean):
    """The mean return over independent episodes, and its standard error. `returns` holds each episode's."""

    returns: NDArray[np.float64] = np.empty(0)

    @classmethod
    def of(cls, sample: NDArray[np.float64]) -> Simulation:
        simulation = cls(float(sample.mean()), float(sample.std(ddof=1) / np.sqrt(len(sample))), len(sample))
        simulation.returns = sample.copy()
        return simulation


@dataclass(frozen=True)
class PlayedEnv:
    """The env that a policy plays in: a config's, perhaps with the queue position hidden, perhaps inside wrappers."""

    config: Config
    kind: type[Batch] = Batch
    wrapper: Wrapper | None = None

    @classmethod
    def of(cls, config: Config, policy: Policy, given: Any = None, wrapper: Wrapper | None = None) -> PlayedEnv:
        """The queue position is hidden if the policy was trained so, or else if the env that was `given` hides it."""
        scales = known_scales(owner_of(policy))
        is_hidden = is_env(given) and isinstance(batch_in(given), HiddenBatch)
        is_hidden = scales.get("observations") == HIDDEN_OBSERVATIONS if scales else is_hidden
        if wrapper is None and not scales and (names := changing_wrappers(given)):
            warn_user(
                f"An env stands for its config alone, so the policy is scored without the wrapper {names[0]}. If it "
                "needs that, pass wrapper=f, where f(env) wraps an env."
            )
        return cls(config, HiddenBatch if is_hidden else Batch, wrapper)

    @property
    def is_plain(self) -> bool:
        """Whether the policy sees the state and no more, which an exact value needs."""
        return self.kind is Batch and self.wrapper is None

    def shown(self) -> Shown:
        return self.config if self.is_plain else shown_by(self.kind(self.config, 1), self.wrapper)

    def play(
        self, policy: Policy, episodes: int, seed: int, deterministic: bool, solution: exact.Solution | None = None
    ) -> NDArray[Any]:
        """The `OUTCOME` of each of so many episodes. Regret needs the solution."""
        episodes = checked_episodes(episodes, self.config, 3 * OUTCOME.itemsize, self.wrapper is not None)
        player, waves = new_player(policy, self.shown(), deterministic, checked_seed(seed)), -(-episodes // _WAVE)
        batch, parts = self.kind(self.config, -(-episodes // waves)), []
        batch.seed(seed)
        for wave in range(waves):
            parts.append(play_in(batch, player, solution, self.wrapper))
            # New streams, so that an episode's random numbers do not depend on what the policy did in earlier ones.
            batch.seed(None if seed is None else int(seed) + (wave + 1) * 2**64)
        return np.concatenate(parts)[:episodes]


def shown_by(batch: Batch, wrapper: Wrapper | None) -> Shown:
    """What a policy must fit, to play this batch's episodes."""
    if wrapper is not None:
        return shown_in(batch, wrapper)
    return batch.config if type(batch) is Batch else batch.new_observation_space()


def play_in(batch: Batch, player: Player, solution: exact.Solution | None, wrapper: Wrapper | None) -> NDArray[Any]:
    return play_batch(batch, player, solution) if wrapper is None else play_wrapped(batch, player, solution, wrapper)


def simulate(
    config: ConfigLike,
    policy: Policy,
    episodes: int = 100_000,
    seed: int = 0,
    *,
    deterministic: bool = True,
    wrapper: Wrapper | None = None,
    **task: Any,
) -> Simulation:
    """Play any policy in the env, and average its returns. This needs no solver.

    Each env plays one episode at a time to its end, so short episodes are not favoured. With the same `seed` and
    `episodes`, two policies start each episode from the same book and the same random numbers.

    Args:
        config: A preset's name, a path, a dict, a loaded config or an env.
        policy: A solution, a model with `predict`, a torch module, or a function of observations.
        episodes: How many to play, 2 or more.
        seed: For the market, and for drawing from the probabilities that a policy gives.
        deterministic: Whether a model plays its most likely action, or samples from its distribution.
        wrapper: The policy plays in `wrapper(env)`. Returns are still the env's own, whatever the wrapper pays.
        **task: Overrides of `[task]` keys.

    Returns:
        The `mean` return, its `standard_error`, the number of `episodes`, and each episode's return in `returns`.

    Examples:
        >>> import agents, exact
        >>> join = agents.baselines()["join"]
        >>> played = agents.simulate("paper", join, episodes=2000)
        >>> abs(played.mean - exact.evaluate("paper", join).value) < 4 * played.standard_error
        True
        >>> played.returns.shape
        (2000,)
    """
    env = PlayedEnv.of(load_config(config, **task), policy, config, wrapper)
    return Simulation.of(env.play(policy, episodes, seed, deterministic)["return"])
