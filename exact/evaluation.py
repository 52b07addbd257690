"""Exact evaluation of any policy."""

from dataclasses import dataclass

from exact.forward import WORKING_BYTES, ForwardPass
from exact.refinement import RefinementLimits, refine
from lobenv.config.loading import ConfigLike, load_config
from lobenv.policies.view import Policy, PolicyView

# Every substep asks the policy about every state, so the limits are far lower than the solver's.
EVALUATION_LIMITS = RefinementLimits(
    lambda substeps: WORKING_BYTES, orders_per_substep=1.0, max_substeps=20_000, max_work=2e7
)


@dataclass(frozen=True)
class Evaluation:
    """Expectations under a policy, free of sampling error.

    Attributes:
        value: the return.
        shortfall: the cost against the arrival mid, in ticks over all lots, fees included.
        execution_time: the time at which the last lot is traded.
        limit_share: the share of lots filled by limit order.
        error: an estimate of the error in `value`, from all causes.
        truncation_error: the part of it that comes from cutting the lattice of gains.
    """

    value: float
    shortfall: float
    execution_time: float
    limit_share: float
    error: float
    truncation_error: float


def evaluate(
    config: ConfigLike,
    policy: Policy,
    *,
    deterministic: bool = True,
    tolerance: float | None = None,
    progress: bool = True,
    **task: object,
) -> Evaluation:
    """Evaluate a policy exactly. Other keywords override `[task]` keys.

    Args:
        policy: anything with Stable-Baselines3's `predict`, or a function from a batch of observations to actions
            `(n,)` or probabilities `(n, 3)`. A model trained behind `VecNormalize` sees normalised observations.
        deterministic: whether a model plays its greedy action, or samples from its distribution.
        tolerance, progress: as in `solve`.
    """
    config = load_config(config, **task)
    view = PolicyView(config, policy, deterministic)
    found = refine(
        config,
        lambda mdp, substeps: ForwardPass(mdp, view, substeps).run(progress),
        tolerance,
        EVALUATION_LIMITS,
    )
    view.warn_of_draws()
    return Evaluation(*found.result, found.truncation_error + found.time_error, found.truncation_error)
