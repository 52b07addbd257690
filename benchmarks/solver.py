"""The solver against SciPy on the same generator, and its inner loop against the memory bandwidth."""

from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import exact
import lobenv
from benchmarks.timing import REFERENCE, interleaved, report, seconds
from exact.operators.kernels import GENERATOR, ProductWeights
from exact.operators.mdp import MDP
from exact.operators.space import StateSpace
from lobenv.model.chain import book_chain
from lobenv.model.tables import regeneration_laws
from lobenv.support.compiling import kernel
from lobenv.support.threads import run_in_parts, thread_count

BYTES_PER_UPDATE = 24  # two values read and one written, as in the triad


def solve_from_nothing(name: str) -> float:
    book_chain.cache_clear()
    regeneration_laws.cache_clear()
    return exact.solve(name).value


def scipy_induction(mdp: MDP) -> Callable[[], float]:
    """Backward induction by `expm_multiply`. Building its matrix is left out of the time, which favours SciPy."""
    size = mdp.space.size
    unit, zeros, columns = np.zeros(size), np.zeros(size), []
    for state in range(size):
        unit[state] = 1
        columns.append(sparse.csc_array(mdp.backward(GENERATOR, unit, unit, unit, mdp.new())[:, None]))
        unit[state] = 0
    # One more state, which stays at 1, carries the payments.
    columns.append(sparse.csc_array(mdp.slope(zeros, zeros, mdp.new())[:, None]))
    generator = sparse.vstack([sparse.hstack(columns), sparse.csr_array((1, size + 1))], format="csr")

    def induct() -> float:
        best, policy = mdp.deadline_values(), np.empty(size, np.uint8)
        for index in reversed(range(mdp.task.grid_size)):
            mdp.decide(expm_multiply(mdp.duration(index) * generator, np.append(best, 1))[:-1], best, policy)
        return mdp.start_value(best)

    return induct


@kernel
def triad(first: int, end: int, a: Any, b: Any, out: Any) -> None:
    for i in range(np.uint64(first), np.uint64(end)):
        out[i] = a[i] + 0.5 * b[i]


def report_inner_loop(name: str, config: lobenv.Config) -> None:
    mdp, size = MDP(StateSpace(config, 0)), 40_000_000
    a, b, out = np.ones(size), np.ones(size), np.ones(size)
    values, added, result = np.ones(mdp.space.size), np.ones(mdp.space.size), mdp.new()
    repeats = max(3, 30_000_000 // mdp.space.size)

    def ours() -> float:
        elapsed = seconds(
            lambda: [mdp.backward(ProductWeights(1.0, 0.1, 0.1), values, values, added, result) for _ in range(repeats)]
        )
        return repeats * mdp.space.size / elapsed

    def memory() -> float:
        return size / seconds(lambda: run_in_parts(triad, size, thread_count(), a, b, out))

    rate, bandwidth, share = interleaved(ours, memory, 7)
    links = np.count_nonzero(mdp.orders.backward.links["rates"]) / mdp.space.row_count
    report(
        f"inner loop on {name}",
        f"{1e9 / rate:.2f} ns a state with {links:.0f} orders each, {BYTES_PER_UPDATE * rate / 1e9:.1f} GB/s, "
        f"{share:.0%} of a triad's {BYTES_PER_UPDATE * bandwidth / 1e9:.1f} GB/s",
    )


def main() -> None:
    baseline = scipy_induction(MDP(StateSpace(lobenv.load_config("default"), 0)))
    if abs(baseline() - solve_from_nothing("default")) > 1e-10:
        raise SystemExit("SciPy's induction and the solver disagree.")
    theirs, ours, ratio = interleaved(
        lambda: seconds(baseline), lambda: seconds(lambda: solve_from_nothing("default")), 7
    )
    report(
        "solve default", f"{1e3 * ours:.0f} ms, expm_multiply {1e3 * theirs:.0f} ms, {ratio:.1f}x", "20x", ratio >= 20
    )
    rough = str(REFERENCE / "es-rough.toml")
    report("solve es-rough", f"{1e3 * median(seconds(lambda: solve_from_nothing(rough)) for _ in range(5)):.0f} ms")
    for name, source in (("default", "default"), ("es-rough", rough), ("large", REFERENCE / "large.toml")):
        report_inner_loop(name, lobenv.load_config(source))
