"""Backward induction over `exact.export`, in plain SciPy: the solver's baseline, and a check of the export."""

from typing import Any

import numpy as np
from scipy import sparse, stats

import exact


class PlainSolver:
    """The same uniformisation as the solver's, cut at the same tail, over one ready-made CSR matrix."""

    def __init__(self, mdp: exact.SparseMDP) -> None:
        self.mdp, self.rate = mdp, -mdp.generator.diagonal().min()
        self.step = (sparse.eye_array(len(mdp.start)) + mdp.generator / self.rate).tocsr()
        self.tails = {}
        for duration in set(mdp.durations):
            orders = stats.poisson(self.rate * duration)
            tails = orders.sf(np.arange(50 + 3 * orders.mean()))
            self.tails[duration] = tails[tails > 1e-14] / self.rate

    def solve(self, denied: Any = False) -> float:
        """`denied[action, state]` marks actions that may not be taken."""
        mdp = self.mdp
        values = mdp.deadline_rewards
        for duration in mdp.durations[::-1]:
            slope, total = mdp.generator @ values + mdp.reward_rate, np.zeros(len(values))
            for tail in self.tails[duration][::-1]:
                total = self.step @ total
                total += tail * slope
            total += values
            choices = [moves @ total for moves in mdp.action_transitions] + mdp.action_rewards
            values = (choices if denied is False else np.where(denied, -np.inf, choices)).max(axis=0)
        return float(mdp.start @ values)
