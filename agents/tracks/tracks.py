"""The three frozen tracks, and the score of a policy on each."""

import math
import reprlib
import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cache
from statistics import fmean
from typing import TYPE_CHECKING, Any

from agents.evaluation.episodes import checked_episodes
from agents.evaluation.scoring import Scorer, learning_curves, named_contenders
from agents.evaluation.simulation import Simulation, play_in, shown_by
from agents.evaluation.wrapped import Wrapper, new_player, wrapper_of
from agents.tracks import rules
from agents.tracks.position_filter import PositionFilter
from agents.tracks.results import TrackComparison, TrackScore
from lobenv.config.from_env import batch_in, is_env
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
# Each split's markets on `new-markets`, and what sets its seeds apart. Sixteen training markets stand for all.
_SPLITS = {"test": (SPLITS["test"], 1), "validation": (SPLITS["validation"], 2), "training": (range(1, 17), 1)}
_BYTES_PER_EPISODE = 4000  # all are played at once, and the filter's belief about each is the largest part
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
        return {"filter": PositionFilter(_scorer(self.config).solution)}

    def score(
        self,
        policy: Policy,
        episodes: int = _EPISODES,
        seed: int = 0,
        *,
        deterministic: bool = True,
        validation: bool = False,
        training_markets: bool = False,
        wrapper: Wrapper | None = None,
    ) -> TrackScore:
        """Score any policy by its sampled regret, on episodes that no seed of `train` gives.

        Args:
            policy: Anything that `estimate_regret` takes, made for this track's observations. Its attributes
                `num_timesteps` and `knows` give the steps that it learned from, and its division.
            episodes: How many to play, shared equally among the markets.
            seed: For those episodes.
            deterministic: Whether a model plays its most likely action, or samples from its distribution.
            validation: Play other episodes, and on `new-markets` other markets. Choose settings by this score,
                and ask for it at most 30 times.
            training_markets: On `new-markets`, play 16 of the markets that agents train in.
            wrapper: The policy plays in `wrapper(env)`, as for `estimate_regret`.

        Returns:
            The `gap_closed` with its 95% `interval`, the `regret` with its standard `error`, and the policy's
            `steps`, the `budget` that they fall under, and what it `knows`.
        """
        if training_markets and (validation or not self._has_markets):
            raise InputError("training_markets is for the track new-markets, without validation. Leave it out.")
        split = "validation" if validation else "training" if training_markets else "test"
        score = self.score_on(split, policy, episodes, seed, deterministic, wrapper)
        if not training_markets:
            rules.count_score(self.name, score.budget, split)
        return score

    def score_on(
        self,
        split: str,
        policy: Policy,
        episodes: int = _EPISODES,
        seed: int = 0,
        deterministic: bool = True,
        wrapper: Wrapper | None = None,
    ) -> TrackScore:
        """`score`, for a caller that keeps its own count of the scores."""
        steps, knows = rules.steps_of(policy), rules.division_of(policy, self.name)
        broken = self._excess(steps or 0)
        if self._has_markets and rules.trained_on_held_out_markets(policy):
            broken.append("The policy was trained on markets that are held out for validation or the test.")
        player = new_player(
            policy, self.shown(wrapper), deterministic, whole_number("seed", seed, 0), rules.WatchedPlayer
        )
        played = self._play(player, episodes, seed, split, wrapper)
        if rules.steps_of(policy) != steps or (isinstance(player, rules.WatchedPlayer) and player.has_changed()):
            broken.append("The policy changed while it was scored. It must carry nothing from one episode to the next.")
        _warn_of(broken)
        budget = None if broken else self.budget_for(steps)
        return TrackScore.pooled(
            *played, split=split, seed=int(seed), steps=steps, budget=budget, knows=knows, warnings=tuple(broken)
        )

    def budget_for(self, steps: int | None) -> int | None:
        """The smallest of the track's budgets that holds so many steps, if one does."""
        return None if steps is None else min((budget for budget in self.budgets if budget >= steps), default=None)

    def warn_of_excess(self, steps: int) -> None:
        _warn_of(self._excess(steps))

    def _excess(self, steps: int) -> list[str]:
        most = max(self.budgets)
        return [f"{steps:,} steps are over the budget of {self.name}, {most:,}."] if steps > most else []

    @property
    def _has_markets(self) -> bool:
        return _BATCHES[self.env_id] is FamilyBatch

    def _markets(self, split: str, size: int = 1) -> list[tuple[Batch, Scorer]]:
        """A batch in each market that is scored, and its exact values."""
        if not self._has_markets:
            return [(self.new_batch(size), _scorer(self.config))]
        numbers = _SPLITS[split][0]
        size = max(2, math.ceil(size / len(numbers)))
        batches = [FamilyBatch(self.config, size, range(number, number + 1)) for number in numbers]
        return [(batch, _scorer(batch.configs[0])) for batch in batches]

    def _play(
        self, player: Player, episodes: int, seed: int, split: str, wrapper: Wrapper | None
    ) -> tuple[list[Simulation], list[Scorer]]:
        """The regret in each market, and its exact values."""
        episodes = checked_episodes(episodes, self.config, _BYTES_PER_EPISODE, wrapper is not None)
        markets, regrets = self._markets(split, episodes), []
        for index, (batch, scorer) in enumerate(markets):
            batch.seed((2 * int(seed) + _SPLITS[split][1]) * _SEEDS + index)
            regrets.append(Simulation.of(play_in(batch, player, scorer.solution, wrapper)["regret"]))
        return regrets, [scorer for _, scorer in markets]

    def shown(self, wrapper: Wrapper | None = None) -> Any:
        """The config or the space that a policy must fit."""
        return shown_by(self.new_batch(1), wrapper)

    def curve_point(self, model: Policy, steps: int, wrapper: Wrapper | None = None) -> dict[str, Any]:
        """One point of a learning curve, on the episodes for validation."""
        point: dict[str, Any] = {"steps": steps}
        for prefix, deterministic in (("", True), ("sampled_", False)):
            player = new_player(model, self.shown(wrapper), deterministic, 0)
            score = TrackScore.pooled(*self._play(player, _CURVE_EPISODES, 0, "validation", wrapper))
            point |= {f"{prefix}regret": score.regret, f"{prefix}gap_closed": score.gap_closed}
        return point

    def compare(
        self,
        policies: Mapping[str, Policy] | None = None,
        episodes: int = _EPISODES,
        seed: int = 0,
        wrapper: Any = None,
    ) -> TrackComparison:
        """What `agents.compare` gives for this track."""
        contenders, references = named_contenders(policies), self.references()
        contenders = {f"{name} (yours)" if name in references else name: each for name, each in contenders.items()}
        wrappers = dict(zip(contenders, wrapper_of(wrapper, policies), strict=True))
        for name, policy in contenders.items():
            check_fit(policy, self.shown(wrappers[name]), repr(name))
        checked_episodes(episodes, self.config, _BYTES_PER_EPISODE)

        def scored(split: str, policies: Mapping[str, Policy]) -> dict[str, TrackScore]:
            return {
                name: self.score_on(split, policy, episodes, seed, True, wrappers.get(name))
                for name, policy in policies.items()
            }

        scores = self._table("test", scored("test", references | contenders))
        if self._has_markets:
            for name, score in self._table("training", scored("training", contenders)).items():
                scores[name]["training_markets"] = score
        return TrackComparison(self.name, self.optimal, scores, learning_curves(contenders))

    def _table(self, split: str, of_policies: Mapping[str, TrackScore]) -> dict[str, dict[str, Any]]:
        """The scores of the optimum, the policies and the simple baselines."""
        scorers = [scorer for _, scorer in self._markets(split)]

        def exactly(regrets: list[float], knows: str) -> TrackScore:
            entry = {"split": split, "steps": 0, "budget": self.budget_for(0), "knows": knows}
            return TrackScore.pooled([Simulation(regret, 0.0, 0) for regret in regrets], scorers, **entry)

        scores = {"optimal": exactly([0.0] * len(scorers), "market"), **of_policies}
        for name in scorers[0].baselines:
            scores[name] = exactly([each.solution.value - each.baselines[name].value for each in scorers], "nothing")
        return {name: asdict(score) for name, score in scores.items()}


def _warn_of(broken_rules: list[str]) -> None:
    for rule in broken_rules:
        warnings.warn(f"{rule} Such an agent has no place on the scoreboard.", ModelWarning, stacklevel=4)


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
    if is_env(config) and isinstance(batch := batch_in(config), FamilyBatch) and len(batch.configs) > 1:
        markets = TRACKS["new-markets"]  # no one config stands for that env
        found = markets if load_config(batch.config, reward="marked") == markets.config else None
    if not isinstance(found, Track):
        return None
    if overrides:
        raise InputError(f"The track {found.name} is frozen, and takes no {next(iter(overrides))}. Leave that out.")
    return found


def training_task(config: Any, overrides: Mapping[str, Any]) -> Config:
    """The config to train on in `LOBTactic-v0`. Another env must not stand for that, as it shows something else."""
    if is_env(config) and type(batch_in(config)) is not Batch:
        raise InputError(
            "This env is not LOBTactic-v0, so its config alone would train the agent on other observations. Give a "
            "track's name, or a config with data=, or train a model of your own on the env itself."
        )
    return load_config(config, **overrides)


def track_or_config(config: Any, overrides: Mapping[str, Any]) -> Track | Config:
    return find_track(config, overrides) or load_config(config, **overrides)
