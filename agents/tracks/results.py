"""What scoring on a track gives: one policy's score, and a table of several."""

import math
from dataclasses import dataclass
from statistics import fmean
from typing import Any, Self

from agents.evaluation.scoring import Scorer
from agents.evaluation.simulation import Simulation
from lobenv.support.archive import stamped
from lobenv.support.text import Shown, TextTable, number

TRACK_RESULTS_VERSION = 1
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
    """

    gap_closed: float
    interval: tuple[float, float]
    regret: float
    error: float
    value: float
    episodes: int
    method: str

    @classmethod
    def pooled(cls, regrets: list[Simulation], scorers: list[Scorer]) -> Self:
        """From the regret in each market, and that market's exact values."""
        optimal = fmean(scorer.solution.value for scorer in scorers)
        gap = optimal - fmean(scorer.baselines[scorer.yardstick].value for scorer in scorers)
        means, errors, counts = zip(*regrets, strict=True)
        regret, error = fmean(means), math.hypot(*errors) / len(errors)
        closed, margin = 1 - regret / gap, _ERRORS_IN_95_PERCENT * error / gap
        method = "sampled" if any(counts) else "exact"
        return cls(closed, (closed - margin, closed + margin), regret, error, optimal - regret, sum(counts), method)

    def _summary(self) -> str:
        low, high = self.interval
        return f"gap closed {self.gap_closed:z.3f}, 95% interval {low:z.3f} to {high:z.3f}"


@dataclass(frozen=True)
class TrackComparison(Shown):
    """The result of `compare` on a track. Print it for a table.

    Attributes:
        track: Its name.
        optimal: The optimal value, as a mean over the markets that are scored.
        policies: By name, a dict with the fields of a `TrackScore`.
        learning_curves: That of each policy that was trained with `curve_points`.
    """

    track: str
    optimal: float
    policies: dict[str, dict[str, Any]]
    learning_curves: dict[str, list[dict[str, Any]]]

    def table(self) -> TextTable:
        rows = [
            (
                name,
                number(score["value"]),
                number(score["regret"]),
                number(score["gap_closed"], 3),
                " to ".join(number(end, 3) for end in score["interval"]) if score["episodes"] else "exact",
            )
            for name, score in self.policies.items()
        ]
        return TextTable(("policy", "value", "regret", "gap closed", "95% interval"), rows)

    def caption(self) -> str:
        caption = "Values are in ticks. Gap closed runs from 0 at the best simple baseline to 1 at the optimum."
        if self.track == "hidden-place":
            caption += "\nThe optimum sees the place, so it is only a bound. The filter does not, and can be reached."
        if self.track == "new-markets":
            caption += "\nEach market has its own optimum and best baseline, and the figures are means over markets."
        return caption

    def _summary(self) -> str:
        return f"{', '.join(self.policies)} on {self.track}"

    def _parts(self) -> list[str | TextTable]:
        return [self.table(), self.caption()]

    def to_dict(self) -> dict[str, Any]:
        """Every number, in plain types for JSON."""
        content = {"track": self.track, "optimal": self.optimal, "policies": self.policies}
        return stamped("track-results", TRACK_RESULTS_VERSION, content | {"curves": self.learning_curves})
