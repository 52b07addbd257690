"""The solver against the same method in plain SciPy, on one thread, and what a second thread adds."""

from functools import partial

import agents
import exact
import lobenv
from benchmarks.plain_solver import PlainSolver
from benchmarks.timing import REFERENCE, in_new_process, interleaved, peak_gigabytes, report, seconds, threads
from lobenv.model.chain import book_chain
from lobenv.model.tables import regeneration_laws


def solve_from_nothing(config: lobenv.Config, thread_count: int = 1) -> float:
    """Building the operators counts in our time. SciPy is given its matrices ready made."""
    book_chain.cache_clear()
    regeneration_laws.cache_clear()
    with threads(thread_count):
        return exact.solve(config, progress=False).value


def peak_of_solving(config: str) -> float:
    exact.solve(config, progress=False)
    return peak_gigabytes()


def main() -> None:
    for name, rounds in {"default": 21, "es": 7, "large-order": 3, "large": 3}.items():
        config = lobenv.load_config(REFERENCE / "large.toml" if name == "large" else name)
        solve, plain = partial(solve_from_nothing, config), PlainSolver(exact.export(config))
        if abs(plain.solve() - solve()) > 1e-10:
            raise SystemExit(f"SciPy's induction and the solver disagree on {name}.")
        theirs, ours, ratio = interleaved(partial(seconds, plain.solve), partial(seconds, solve), rounds)
        report(f"solve {name}", f"{1e3 * ours:.0f} ms, plain CSR {1e3 * theirs:.0f} ms, {ratio:.2f}x")
    *_, gain = interleaved(partial(seconds, solve), partial(seconds, partial(solve, 2)), 3)
    report("solve large on two threads", f"{gain:.2f}x one thread")
    report("solve large-order in a new process", f"{in_new_process(peak_of_solving, 'large-order'):.2f} GB")

    deep = lobenv.load_config("deep")
    with threads(1):
        baselines, optimum, ratio = interleaved(
            lambda: seconds(lambda: [exact.evaluate(deep, policy) for policy in agents.baselines().values()]),
            lambda: seconds(lambda: exact.solve(deep)),
            5,
        )
    report("the four baselines of deep", f"{baselines:.2f} s, its optimum {optimum:.2f} s, {ratio:.2f}x")
