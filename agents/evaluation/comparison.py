"""Policies beside the optimum and the baselines."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import exact
from agents.evaluation.baselines import baselines
from agents.evaluation.scoring import Scorer, checked_contenders
from agents.evaluation.simulation import simulate
from lobenv.config.loading import ConfigLike, config_to_dict, load_config
from lobenv.config.schema import Config
from lobenv.policies.view import Policy, has_sampled_form
from lobenv.support.archive import stamped
from lobenv.support.text import TextTable, number

RESULTS_VERSION = 1
_MEASURES = ("shortfall", "execution_time", "limit_share", "error")


@dataclass(frozen=True)
class Comparison:
    """The result of `compare`. Print it for a table.

    Attributes:
        config: The config that was played.
        optimal: The optimal value.
        policies: By name, a dict of `value`, `regret`, `gap_closed`, `shortfall`, `execution_time`, `limit_share`,
            `error`, and `monte_carlo` with its `mean`, `standard_error` and `episodes`. A model's `sampled` holds
            the same for its sampled policy.
        yardstick: The best of `join`, `cross` and `wait`, at which `gap_closed` is 0.
        solution: The optimal policy.
        splits: The `exact.RegretSplit` of each policy that was passed in.
        contenders: Those policies, by name.

    Examples:
        >>> comparison = compare("paper", episodes=100)
        >>> round(comparison.optimal, 4), comparison.yardstick
        (-0.2366, 'cross')
        >>> round(comparison.policies["cross"]["regret"], 4)
        0.0985
    """

    config: Config = field(repr=False)
    optimal: float
    policies: dict[str, dict[str, Any]]
    yardstick: str
    solution: exact.Solution = field(repr=False)
    splits: dict[str, exact.RegretSplit] = field(repr=False)
    contenders: dict[str, Policy] = field(repr=False)

    def rows(self) -> list[tuple[str, dict[str, Any]]]:
        """Each policy, followed by its sampled form if it has one."""
        rows = []
        for name, scores in self.policies.items():
            rows += [(name, scores), *([(f"{name}, sampled", scores["sampled"])] if "sampled" in scores else [])]
        return rows

    def table(self) -> TextTable:
        """The table that `print` shows."""
        header = ("policy", "value", "regret", "gap closed", "Monte Carlo", "shortfall", "time (s)", "by limit")
        rows = [
            (
                name,
                number(scores["value"]),
                number(scores["regret"]),
                number(scores["gap_closed"], 3),
                f"{number(scores['monte_carlo']['mean'])} ± {number(scores['monte_carlo']['standard_error'])}",
                number(scores["shortfall"], 3),
                number(scores["execution_time"], 1),
                f"{scores['limit_share']:.0%}",
            )
            for name, scores in self.rows()
        ]
        return TextTable(header, rows)

    def __str__(self) -> str:
        return str(self.table())

    def curves(self) -> dict[str, list[dict[str, Any]]]:
        """The learning curve of each policy that was trained with `curve_points`."""
        records = {name: getattr(policy, "training_record", {}) for name, policy in self.contenders.items()}
        return {name: record["curve"] for name, record in records.items() if record.get("curve")}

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
    config: ConfigLike = "default",
    policies: Mapping[str, Policy] | None = None,
    *,
    episodes: int = 50_000,
    seed: int = 0,
    **task: Any,
) -> Comparison:
    """Score policies exactly, beside the optimum and the baselines, with a Monte Carlo check from the env.

    Args:
        config: A preset's name, a path, a dict or a `Config`.
        policies: Your policies by name. Each has Stable-Baselines3's `predict`, or is a function from a batch of
            observations to actions or probabilities.
        episodes: How many episodes the Monte Carlo check plays for each policy.
        seed: The seed of those episodes. The exact values do not depend on it.
        **task: Keys of the config to change.

    Returns:
        A `Comparison`, which prints as a table.

    Examples:
        >>> import lobenv
        >>> def cross_a_thin_ask(observations):
        ...     return 1 + (lobenv.decode("paper", observations).opposite == 1)
        >>> comparison = compare("paper", {"rule": cross_a_thin_ask}, episodes=100)
        >>> list(comparison.policies)
        ['optimal', 'rule', 'join', 'cross', 'wait', 'random']
    """
    return compare_with(Scorer(load_config(config, **task)), policies, episodes, seed)


def compare_with(scorer: Scorer, policies: Mapping[str, Policy] | None, episodes: int, seed: int) -> Comparison:
    """`compare`, with a scorer that may have solved its config already."""
    config = scorer.config
    contenders = checked_contenders(policies, config)

    def row(policy: Policy, deterministic: bool = True, known: exact.Evaluation | None = None) -> dict[str, Any]:
        found = known or exact.evaluate(config, policy, deterministic=deterministic, tolerance=scorer.tolerance)
        played = simulate(config, policy, episodes, seed, deterministic=deterministic)
        measures = {key: getattr(found, key) for key in _MEASURES}
        return {**scorer.score(found.value), **measures, "monte_carlo": played._asdict()}

    solution = scorer.solution
    rows = {"optimal": {**row(solution), **scorer.score(solution.value), "error": solution.error}}
    for name, policy in contenders.items():
        rows[name] = row(policy) | ({"sampled": row(policy, False)} if has_sampled_form(policy) else {})
    rows |= {name: row(policy, known=scorer.baselines[name]) for name, policy in baselines().items()}
    splits = {name: exact.split_regret(config, policy) for name, policy in contenders.items()}
    return Comparison(config, solution.value, rows, scorer.yardstick, solution, splits, contenders)
