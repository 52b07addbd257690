"""Policies beside the optimum and the baselines."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any

import exact
from agents.evaluation.baselines import baselines
from agents.evaluation.scoring import Scorer, learning_curves, named_contenders
from agents.evaluation.simulation import PlayedEnv, Simulation
from agents.evaluation.wrapped import Wrapper, wrapper_of
from agents.tracks.tracks import Track, track_or_config
from lobenv.config.loading import ConfigLike, config_to_dict
from lobenv.config.schema import Config
from lobenv.policies.calling import NotExactError
from lobenv.policies.view import Policy, check_fit, has_sampled_form
from lobenv.support.archive import stamped
from lobenv.support.text import Shown, TextTable, number

RESULTS_VERSION = 1
_MEASURES = ("shortfall", "execution_time", "limit_share")
SAMPLED_NOTE = (
    "A policy has no exact value if it has a memory, draws its own actions, or sees something other than the state.\n"
    "Its figures are sampled from episodes, and its regret has one standard error beside it."
)


@dataclass(frozen=True)
class Comparison(Shown):
    """The result of `compare`. Print it for a table.

    Attributes:
        config: The config that was played.
        optimal: The optimal value.
        policies: By name, a dict of `value`, `regret`, `gap_closed`, `shortfall`, `execution_time`, `limit_share`,
            `method`, `error`, and `monte_carlo` with its `mean`, `standard_error` and `episodes`. The `method` is
            "exact" or "sampled", and then `error` is one standard error of the value and the regret. A model's key
            `sampled` holds the same for the policy that samples from its distribution.
        yardstick: The best of `join`, `cross`, `wait` and, with a clip, the two TWAPs. Its `gap_closed` is 0.
        solution: The optimal policy.
        splits: The `exact.RegretSplit` of each policy that was passed in and has an exact value.
        contenders: The policies that were passed in, by name.
        other_envs: The names of those that played inside a wrapper, or with the queue position hidden.

    Examples:
        >>> comparison = compare("paper", episodes=100)
        >>> round(comparison.optimal, 4), comparison.yardstick
        (-0.2366, 'cross')
        >>> round(comparison.policies["cross"]["regret"], 4)
        0.0985
    """

    config: Config
    optimal: float
    policies: dict[str, dict[str, Any]]
    yardstick: str
    solution: exact.Solution
    splits: dict[str, exact.RegretSplit]
    contenders: dict[str, Policy]
    other_envs: list[str] = field(default_factory=list)

    def rows(self) -> list[tuple[str, dict[str, Any]]]:
        """Each policy, followed by its sampled form if it has one."""
        rows = []
        for name, scores in self.policies.items():
            rows += [(name, scores), *([(f"{name}, sampled", scores["sampled"])] if "sampled" in scores else [])]
        return rows

    @property
    def is_exact(self) -> bool:
        """Whether no row's figures are sampled."""
        return all(scores["method"] == "exact" for _, scores in self.rows())

    def table(self) -> TextTable:
        """The table that `print` shows. It has a column for the method if any figure is sampled."""
        header = ["policy", "value", "regret", "gap closed", "Monte Carlo", "slippage", "time (s)", "by limit"]
        rows = [
            [
                name,
                number(scores["value"]),
                number(scores["regret"]) + (f" ± {number(scores['error'])}" if scores["method"] == "sampled" else ""),
                number(scores["gap_closed"], 3),
                f"{number(scores['monte_carlo']['mean'])} ± {number(scores['monte_carlo']['standard_error'])}",
                number(scores["shortfall"], 3),
                number(scores["execution_time"], 1),
                f"{scores['limit_share']:.0%}",
                *([] if self.is_exact else [scores["method"]]),
            ]
            for name, scores in self.rows()
        ]
        return TextTable(header if self.is_exact else [*header, "method"], rows)

    def _summary(self) -> str:
        return f"{len(self.policies)} policies, optimal value {number(self.optimal)}"

    def _parts(self) -> list[str | TextTable]:
        return [self.table()] if self.is_exact else [self.table(), SAMPLED_NOTE]

    def curves(self) -> dict[str, list[dict[str, Any]]]:
        """The learning curve of each policy that was trained with `curve_points` or a `RegretCallback`."""
        return learning_curves(self.contenders)

    def to_dict(self) -> dict[str, Any]:
        """Every number, in plain types for JSON."""
        splits = {
            name: {**asdict(split), "by_time": split.by_time.tolist(), "by_book": split.by_book.tolist()}
            for name, split in self.splits.items()
        }
        content = {
            "optimal": self.optimal,
            "yardstick": self.yardstick,
            "policies": self.policies,
            "regret_splits": splits,
            "curves": self.curves(),
            "config": config_to_dict(self.config),
        }
        return stamped("results", RESULTS_VERSION, content)


def compare(
    config: ConfigLike | Track = "default",
    policies: Mapping[str, Policy] | None = None,
    *,
    episodes: int = 50_000,
    seed: int = 0,
    wrapper: Wrapper | Mapping[str, Wrapper] | None = None,
    **task: Any,
) -> Any:
    """Score policies exactly, beside the optimum and the baselines, with a Monte Carlo check from the env.

    A policy that has no exact value gets the sampled regret of `estimate_regret`, marked as such.

    Args:
        config: A preset's name, a path, a dict, a `Config` or an env; or a track, or its name.
        policies: Your policies by name. Each has Stable-Baselines3's `predict`, or is a function from a batch of
            observations to actions or probabilities.
        episodes: How many episodes each policy plays, for the Monte Carlo check and any sampled figure.
        seed: The seed of those episodes. The exact values do not depend on it.
        wrapper: Your policies play in `wrapper(env)`, as for `estimate_regret`. A dict gives wrappers to some by name.
        **task: Keys of the config to change.

    Returns:
        A `Comparison`, which prints as a table. For a track, a table of its scores.

    Examples:
        >>> import lobenv
        >>> def cross_a_thin_ask(observations):
        ...     return 1 + (lobenv.decode("paper", observations).opposite == 1)
        >>> comparison = compare("paper", {"rule": cross_a_thin_ask}, episodes=100)
        >>> list(comparison.policies)
        ['optimal', 'rule', 'join', 'cross', 'wait', 'random']
    """
    if isinstance(found := track_or_config(config, task), Track):
        return found.compare(policies, episodes, seed, wrapper)
    return compare_with(Scorer(found), policies, episodes, seed, wrapper, config)


def compare_with(
    scorer: Scorer,
    policies: Mapping[str, Policy] | None,
    episodes: int,
    seed: int,
    wrapper: Any = None,
    given: Any = None,
) -> Comparison:
    """`compare`, with a scorer that may have solved its config already. `given` is what stood for that config."""
    config, contenders = scorer.config, named_contenders(policies, scorer.config)
    plain, envs = PlayedEnv(config), {}
    for (name, policy), own in zip(contenders.items(), wrapper_of(wrapper, policies), strict=True):
        envs[name] = PlayedEnv.of(config, policy, given, own)
        check_fit(policy, envs[name].shown(), repr(name))  # so that a refusal says which one
    solution, splits = scorer.solution, {}

    def evaluation(policy: Policy, deterministic: bool = True) -> exact.Evaluation | None:
        with suppress(NotExactError):
            return exact.evaluate(config, policy, deterministic=deterministic, tolerance=scorer.tolerance)
        return None

    def row(
        policy: Policy, found: exact.Evaluation | None, deterministic: bool = True, env: PlayedEnv = plain
    ) -> dict[str, Any]:
        played = env.play(policy, episodes, seed, deterministic, None if found else solution)
        regret, returns = (Simulation.of(played[key]) for key in ("regret", "return"))
        return {
            **scorer.score(found.value if found else solution.value - regret.mean),
            **{key: getattr(found, key) if found else float(played[key].mean()) for key in _MEASURES},
            "error": found.error if found else regret.standard_error,
            "method": "exact" if found else "sampled",
            "monte_carlo": returns._asdict(),
        }

    rows = {"optimal": row(solution, evaluation(solution)) | scorer.score(solution.value) | {"error": solution.error}}
    for name, policy in contenders.items():
        env = envs[name]
        if found := evaluation(policy) if env.is_plain else None:
            with suppress(NotExactError):  # a rare draw may show only now
                splits[name] = exact.split_regret(config, policy)
        rows[name] = row(policy, found if name in splits else None, True, env)
        if has_sampled_form(policy):
            rows[name]["sampled"] = row(policy, evaluation(policy, False) if env.is_plain else None, False, env)
    rows |= {name: row(policy, scorer.baselines[name]) for name, policy in baselines(config=config).items()}
    elsewhere = [name for name, env in envs.items() if not env.is_plain]
    return Comparison(config, solution.value, rows, scorer.yardstick, solution, splits, contenders, elsewhere)
