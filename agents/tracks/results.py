"""What scoring on a track gives: one policy's score, and a table of several."""

import math
from dataclasses import dataclass
from statistics import fmean
from typing import Any, Self

from agents.evaluation.scoring import Scorer
from agents.evaluation.simulation import Simulation
from lobenv.support.archive import stamped
from lobenv.support.text import Shown, TextTable, number

TRACK_RESULTS_VERSION = 2
_ERRORS_IN_95_PERCENT = 1.96


@dataclass(frozen=True)
class TrackScore(Shown):
    """A policy's score on a track. Over several markets, values and regrets are means.

    Attributes:
        gap_closed: 1 − `regret` / the regret of the best of `join`, `cross` and `wait` in each market.
        interval: The 95% interval of `gap_closed`, for the luck of the episodes. It leaves out the luck of training.
        regret: The optimal value less the policy's, in ticks.
        error: One standard error of `regret` and of `value`.
        value: The policy's expected return.
        episodes: How many were played.
        method: "sampled", or "exact" for the optimum and the simple baselines.
        split: Which episodes were played: "test", "validation", or those of the "training" markets.
        seed: The seed of those episodes. The scoreboard's is 0.
        steps: The env steps that the policy learned from, or None if it has no `num_timesteps` to say so.
        budget: The smallest of the track's budgets that holds those steps. None if they are unknown or over every
            budget, or if another rule was broken.
        knows: Its division: it knew "nothing" beforehand, the model's "form", or the "market". None if not stated.
        warnings: The rules that it was seen to break.
    """

    gap_closed: float
    interval: tuple[float, float]
    regret: float
    error: float
    value: float
    episodes: int
    method: str
    split: str = "test"
    seed: int = 0
    steps: int | None = None
    budget: int | None = None
    knows: str | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def pooled(cls, regrets: list[Simulation], scorers: list[Scorer], **entry: Any) -> Self:
        """From the regret in each market, and that market's exact values."""
        optimal = fmean(scorer.solution.value for scorer in scorers)
        gap = optimal - fmean(scorer.baselines[scorer.yardstick].value for scorer in scorers)
        means, errors, counts = zip(*regrets, strict=True)
        regret, error = fmean(means), math.hypot(*errors) / len(errors)
        closed, margin = 1 - regret / gap, _ERRORS_IN_95_PERCENT * error / gap
        method = "sampled" if any(counts) else "exact"
        interval = (closed - margin, closed + margin)
        return cls(closed, interval, regret, error, optimal - regret, sum(counts), method, **entry)

    def _summary(self) -> str:
        low, high = self.interval
        where = {"test": "", "validation": " in validation", "training": " on training markets"}[self.split]
        text = f"gap closed {self.gap_closed:z.3f}{where}, 95% interval {low:z.3f} to {high:z.3f}"
        if self.steps:
            within = f"within the budget of {self.budget:,}" if self.budget else "with no place on the scoreboard"
            text += f", after {self.steps:,} steps, {within}"
        return text


@dataclass(frozen=True)
class TrackComparison(Shown):
    """The result of `compare` on a track. Print it for a table.

    Attributes:
        track: Its name.
        optimal: The optimal value, as a mean over the markets that are scored.
        policies: By name, a dict with the fields of a `TrackScore`. On `new-markets`, its key `training_markets`
            holds the same for markets that the agent trained in.
        learning_curves: That of each policy that has one.
    """

    track: str
    optimal: float
    policies: dict[str, dict[str, Any]]
    learning_curves: dict[str, list[dict[str, Any]]]

    def table(self) -> TextTable:
        def row(name: str, score: dict[str, Any]) -> list[str]:
            return [
                name,
                number(score["value"]),
                number(score["regret"]),
                number(score["gap_closed"], 3),
                " to ".join(number(end, 3) for end in score["interval"]) if score["episodes"] else "exact",
                *([number(score["training_markets"]["gap_closed"], 3)] if has_markets else []),
                score["knows"] or "not stated",
                "not stated" if score["steps"] is None else f"{score['steps']:,}",
                f"{score['budget']:,}" if score["steps"] and score["budget"] else "-",
            ]

        has_markets = "training_markets" in self.policies["optimal"]
        header = ["policy", "value", "regret", "gap closed", "95% interval"]
        header += [*(["on training markets"] if has_markets else []), "knows", "steps", "budget"]
        return TextTable(header, [row(*item) for item in self.policies.items()])

    def caption(self) -> str:
        lines = [
            "Values are in ticks. Gap closed runs from 0 at the best simple baseline to 1 at the optimum.",
            "Compare policies that have the same budget of steps and knew as much beforehand: nothing, the model's "
            "form, or the market.",
        ]
        if self.track == "hidden-place":
            lines.append(
                "The optimum sees the queue position, so it is only a bound. The filter does not, and can be reached."
            )
        if self.track == "new-markets":
            lines.append(
                "Figures are means over markets. The test markets lie among the training ones, so this track tests "
                "interpolation."
            )
        return "\n".join(lines)

    def warnings(self) -> list[str]:
        """The rules that each policy was seen to break."""
        return [f"{name}: {warning}" for name, score in self.policies.items() for warning in score["warnings"]]

    def _summary(self) -> str:
        return f"{', '.join(self.policies)} on {self.track}"

    def _parts(self) -> list[str | TextTable]:
        return [self.table(), *self.warnings(), self.caption()]

    def to_dict(self) -> dict[str, Any]:
        """Every number, in plain types for JSON."""
        content = {"track": self.track, "optimal": self.optimal, "policies": self.policies}
        return stamped("track-results", TRACK_RESULTS_VERSION, content | {"curves": self.learning_curves})
