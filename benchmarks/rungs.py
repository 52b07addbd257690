"""The ladder's rungs: their size, the optimum's margin over the best baseline, and its need for each action."""

from functools import partial

import numpy as np

import exact
import lobenv
from agents.evaluation.scoring import Scorer
from lobenv.support.text import TextTable, number

RUNGS = ("paper", "default", "event-driven", "risk-averse", "es", "deep", "price-taker", "large-order")


def best_but(solution: exact.Solution, denied: int, observations: np.ndarray) -> np.ndarray:
    values = solution.action_values(observations)
    values[:, denied] = -np.inf
    return values.argmax(axis=1)


def main() -> None:
    rows = []
    for name in RUNGS:
        scorer = Scorer(lobenv.load_config(name))
        solution, baseline = scorer.solution, scorer.baselines[scorer.yardstick].value
        denied = (exact.evaluate(name, partial(best_but, solution, action), tolerance=1e-4) for action in range(3))
        losses = ", ".join(number(solution.value - found.value, 3) for found in denied)
        best = f"{scorer.yardstick} {number(baseline)}"
        rows.append((name, f"{solution.states:,}", number(solution.value), best, losses))
    print(TextTable(("preset", "states", "optimum", "best baseline", "loss without cancel, limit, market"), rows))


if __name__ == "__main__":
    main()
