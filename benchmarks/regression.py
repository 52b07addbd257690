"""The env and the solver on `default`, against those of the last release, on one thread."""

from functools import partial
from pathlib import Path

from benchmarks.timing import ROOT, interleaved, last_release, python_in, report, threads

# Each prints the seconds that the quickest of several tries took, as a new process meets more noise than a loop.
_JOBS = {
    "600 steps of 4,096 envs": """
import gymnasium
from benchmarks.simulator import ENVS, vector_rate
envs = gymnasium.make_vec("LOBTactic-v0", ENVS)
envs.reset(seed=0)
print(600 * ENVS / max(vector_rate(envs) for _ in range(8)))
""",
    "solving": """
import lobenv
from benchmarks.solver import seconds, solve_from_nothing
config = lobenv.load_config("default")
print(min(seconds(lambda: solve_from_nothing(config)) for _ in range(40)))
""",
}


def measure(source: Path, code: str) -> float:
    return float(python_in(source, "-c", code))


def main() -> None:
    with last_release() as release, threads(1):
        for name, code in _JOBS.items():
            ours, theirs, ratio = interleaved(partial(measure, ROOT, code), partial(measure, release, code), 7)
            report(name, f"{1e3 * ours:.1f} ms, the last release {1e3 * theirs:.1f} ms, {ratio:.3f} of its time")
