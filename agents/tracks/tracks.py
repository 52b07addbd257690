"""The three frozen tracks, and the score of a policy on each."""

import math
import reprlib
import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cache
from statistics import fmean
from typing import TYPE_CHECKING, Any

from agents.evaluation.baselines import baselines
from agents.evaluation.scoring import Scorer, named_contenders
from agents.evaluation.simulation import Simulation, play_batch
from agents.tracks.place_filter import PlaceFilter
from agents.tracks.results import TrackComparison, TrackScore
from lobenv.config.loading import did_you_mean, load_config
from lobenv.config.schema import Config
from lobenv.policies.view import Player, Policy, check_fit
from lobenv.simulator.batch import Batch
from lobenv.simulator.family import SPLITS, FamilyBatch
from lobenv.simulator.hidden import HiddenBatch
from lobenv.support.checks import whole_number
from lobenv.support.errors import InputError, ModelWarning

if TYPE_CHECKING:
    from agents.adapter import LOBTacticVecEnv

_EPISODES, _CURVE_EPISODES = 50_000, 3200
_SEEDS = 2**32  # training takes the seeds below this, and scoring those above
_BATCHES = {"LOBTactic-v0": Batch, "LOBTacticHidden-v0": HiddenBatch, "LOBTacticMarkets-v0": FamilyBatch}
_scorer = cache(Scorer)


@dataclass(frozen=True)
class Track:
    """A frozen task with a budget of env steps and one score. `train`, `compare` and `sweep` take it, or its name.

    Attributes:
        name: "few-samples", "hidden-place" or "new-markets".
        env_id: Its env, for `gymnasium.make` and `gymnasium.make_vec`.
        budget: The env steps that an agent may learn from, which `train` takes by default.
        budgets: That and any other budgets on the scoreboard.
        baseline: The `algo` of its strong baseline.
    """

    name: str
    env_id: str
    budget: int
    budgets: tuple[int, ...]
    baseline: str

    @property
    def config(self) -> Config:
        """`default` with marked rewards. On `new-markets` it is the market before any scaling."""
        return load_config("default", reward="marked")

    @property
    def optimal(self) -> float:
        """The optimal value, as a mean over the markets that are scored."""
        return fmean(scorer.solution.value for _, scorer in self._markets("test"))

    def new_batch(self, size: int) -> Batch:
        return _BATCHES[self.env_id](self.config, size)

    def make_vec_env(self, n_envs: int = 512, *, seed: int | None = None) -> "LOBTacticVecEnv":
        """The episodes to learn from, as a Stable-Baselines3 `VecEnv` over one compiled batch."""
        from agents.adapter import LOBTacticVecEnv  # loads torch

        env = LOBTacticVecEnv(self.new_batch(n_envs), None)
        env.seed(seed)
        return env

    def references(self) -> dict[str, Policy]:
        """Policies that know the model, yet see only what an agent sees. `hidden-place` has one, its `filter`."""
        if _BATCHES[self.env_id] is not HiddenBatch:
            return {}
        return {"filter": PlaceFilter(_scorer(self.config).solution)}

    def score(
        self,
        policy: Policy,
        episodes: int = _EPISODES,
        seed: int = 0,
        *,
        deterministic: bool = True,
        validation: bool = False,
    ) -> TrackScore:
        """Score any policy by its sampled regret, on episodes that no seed of `train` gives.

        Args:
            policy: Anything that `estimate_regret` takes, made for this track's observations.
            episodes: How many to play, shared equally among the markets.
            seed: For those episodes.
            deterministic: Whether a model plays its most likely action, or samples from its distribution.
            validation: Play other episodes, and on `new-markets` other markets. Choose settings by this score.

        Returns:
            The `gap_closed` with its 95% `interval`, and the `regret` with its standard `error`.
        """
        self.warn_of_excess(getattr(policy, "num_timesteps", 0))
        return self._play(policy, episodes, seed, deterministic, "validation" if validation else "test")

    def warn_of_excess(self, steps: int) -> None:
        if steps > max(self.budgets):
            message = f"{steps:,} steps are over the budget of {self.name}, {max(self.budgets):,}."
            warnings.warn(f"{message} Such an agent has no place on the scoreboard.", ModelWarning, stacklevel=3)

    def _markets(self, split: str, size: int = 1) -> list[tuple[Batch, Scorer]]:
        """A batch in each market that is scored, and its exact values."""
        if _BATCHES[self.env_id] is not FamilyBatch:
            return [(self.new_batch(size), _scorer(self.config))]
        size = max(2, math.ceil(size / len(SPLITS[split])))
        batches = [FamilyBatch(self.config, size, range(number, number + 1)) for number in SPLITS[split]]
        return [(batch, _scorer(batch.configs[0])) for batch in batches]

    def _play(self, policy: Policy, episodes: int, seed: int, deterministic: bool, split: str) -> TrackScore:
        markets, seed = self._markets(split, whole_number("episodes", episodes, 2)), whole_number("seed", seed, 0)
        player, regrets = Player(policy, self.shown(), deterministic, seed), []
        for index, (batch, scorer) in enumerate(markets):
            batch.seed((2 * seed + (1 if split == "test" else 2)) * _SEEDS + index)
            regrets.append(Simulation.of(play_batch(batch, player, scorer.solution)["regret"]))
        return TrackScore.pooled(regrets, [scorer for _, scorer in markets])

    def shown(self) -> Any:
        """The config or the space that a policy must fit."""
        batch = self.new_batch(1)
        return self.config if type(batch) is Batch else batch.new_observation_space()

    def curve_point(self, model: Policy, steps: int) -> dict[str, Any]:
        """One point of a learning curve, on the episodes for validation."""
        point: dict[str, Any] = {"steps": steps}
        for prefix, deterministic in (("", True), ("sampled_", False)):
            score = self._play(model, _CURVE_EPISODES, 0, deterministic, "validation")
            point |= {f"{prefix}regret": score.regret, f"{prefix}gap_closed": score.gap_closed}
        return point

    def compare(
        self, policies: Mapping[str, Policy] | None = None, episodes: int = _EPISODES, seed: int = 0
    ) -> TrackComparison:
        """What `agents.compare` gives for this track."""
        contenders, references = named_contenders(policies), self.references()
        contenders = {f"{name} (yours)" if name in references else name: each for name, each in contenders.items()}
        for name, policy in contenders.items():
            check_fit(policy, self.shown(), repr(name))
        scorers = [scorer for _, scorer in self._markets("test")]

        def exactly(regrets: list[float]) -> TrackScore:
            return TrackScore.pooled([Simulation(regret, 0.0, 0) for regret in regrets], scorers)

        scores = {"optimal": exactly([0.0] * len(scorers))}
        for name, policy in (references | contenders).items():
            scores[name] = self.score(policy, episodes, seed)
        for name in baselines():
            scores[name] = exactly([scorer.solution.value - scorer.baselines[name].value for scorer in scorers])
        records = {name: getattr(policy, "training_record", {}) for name, policy in contenders.items()}
        curves = {name: record["curve"] for name, record in records.items() if record.get("curve")}
        return TrackComparison(self.name, self.optimal, {name: asdict(score) for name, score in scores.items()}, curves)


TRACKS = {
    each.name: each
    for each in (
        Track("few-samples", "LOBTactic-v0", 100_000, (10_000, 100_000, 1_000_000), "model_based"),
        Track("hidden-place", "LOBTacticHidden-v0", 5_000_000, (5_000_000,), "ppo_summary"),
        Track("new-markets", "LOBTacticMarkets-v0", 5_000_000, (5_000_000,), "ppo_wide"),
    )
}


def track(name: str) -> Track:
    """Look up one of the three tracks.

    Args:
        name: "few-samples", "hidden-place" or "new-markets".

    Returns:
        The track, with its `env_id`, its `budget`, `make_vec_env(n_envs)` and `score(policy)`.

    Examples:
        >>> import agents
        >>> hidden = agents.track("hidden-place")
        >>> hidden.make_vec_env(64).reset().shape
        (64, 8)
        >>> low, high = hidden.score(agents.baselines()["join"], episodes=2000).interval
        >>> low < 0 < high
        True
    """
    if not isinstance(name, str) or name not in TRACKS:
        hint = did_you_mean(str(name), list(TRACKS))
        raise InputError(f"No track is called {reprlib.repr(name)}.{hint} The tracks are {', '.join(TRACKS)}.")
    return TRACKS[name]


def find_track(config: Any, overrides: Any = None) -> Track | None:
    """The track that was given in place of a config, if one was."""
    found = TRACKS.get(config) if isinstance(config, str) else config
    if not isinstance(found, Track):
        return None
    if overrides:
        raise InputError(f"The track {found.name} is frozen, and takes no {next(iter(overrides))}. Leave that out.")
    return found


def track_or_config(config: Any, overrides: Mapping[str, Any]) -> Track | Config:
    return find_track(config, overrides) or load_config(config, **overrides)
