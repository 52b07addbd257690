"""The manual's figures for `large-order`: what resting and withdrawing are worth, and the picture of its schedules."""

import numpy as np

import agents
import exact
import lobenv
from benchmarks.plain_solver import PlainSolver
from benchmarks.timing import ROOT, report
from lobenv.model.rules import CANCEL, LIMIT
from lobtactic import figures
from lobtactic.reports.page import save_png

COSTS = (0, 0.0002, 0.001, 0.005)


def main() -> None:
    config = lobenv.load_config("large-order")
    mdp, lots = exact.export(config), config.task.quantity
    solver, action = PlainSolver(mdp), np.arange(3)[:, None]
    is_alone = (mdp.states.resting > 0) & (mdp.states.own == 0)
    for name, denied in {
        "the optimum": False,
        "if it never cancels while alone": (action == CANCEL) & is_alone,
        "if it never rests": action == LIMIT,
    }.items():
        report(name, f"{solver.solve(denied) / lots:.3f} ticks a lot")

    schedules = {"twap": exact.schedule(config, agents.baselines(config=config)["twap"])}
    for cost in COSTS:
        averse = lobenv.load_config(config, inventory_cost=cost)
        solution = exact.solve(averse)
        found = exact.evaluate(averse, solution)
        report(f"inventory_cost = {cost}", f"shortfall {found.shortfall / lots:.2f}, {found.execution_time:.0f} s")
        schedules[f"optimum, inventory_cost = {cost}"] = exact.schedule(averse, solution)
    save_png(figures.schedules(schedules, bands=False), ROOT / "docs" / "images" / "schedules.png")


if __name__ == "__main__":
    main()
