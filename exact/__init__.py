"""The exact solution of `LOBTactic-v0`, and exact evaluation of any policy.

- `solve`, `Solution`, `load_solution`: the optimum, which is also a policy.
- `any_time_value`: its limit when the agent may act at any moment.
- `evaluate`, `Evaluation`: a policy's value, shortfall, execution time and share of limit fills.
- `split_regret`, `RegretSplit`: where a policy loses against the optimum.
- `schedule`, `Schedule`: the lots that a policy has left at each time.
- `RecordRegret`: a wrapper that puts each episode's regret in an env's `info`.
- `export`, `SparseMDP`: the MDP as SciPy sparse matrices, for your own solver.
"""

from exact.evaluation import Evaluation, evaluate
from exact.matrices import SparseMDP, export
from exact.optimum import any_time_value, solve
from exact.recording import RecordRegret
from exact.regret import RegretSplit, split_regret
from exact.schedules import Schedule, schedule
from exact.solution import Solution, load_solution
from lobenv.support.version import __version__ as __version__

__all__ = [
    "Evaluation",
    "RecordRegret",
    "RegretSplit",
    "Schedule",
    "Solution",
    "SparseMDP",
    "any_time_value",
    "evaluate",
    "export",
    "load_solution",
    "schedule",
    "solve",
    "split_regret",
]
