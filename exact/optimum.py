"""The optimum of a config, and its limit when the agent may act at any time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from exact.induction import ANY_TIME, SCHEMES, induct
from exact.operators.mdp import MDP
from exact.refinement import RefinementLimits, refine
from exact.solution import Solution
from exact.switches import mark_switches
from lobenv.config.loading import ConfigLike, load_config
from lobenv.support.errors import InputError

_GRID_BYTES, _EVENT_BYTES, _LATENCY_BYTES = 4 * 8 + 1, 10 * 8 + 1, 15 * 8 + 1  # working arrays, a state
_ORDERS_PER_SUBSTEP = 0.25
_MAX_SUBSTEPS, _MAX_WORK = 500_000, 5e9


class _Pass(NamedTuple):
    value: float
    policy: NDArray[np.uint8]


class Estimate(NamedTuple):
    """A value, and an estimate of its error."""

    value: float
    error: float


def solve(
    config: ConfigLike = "default",
    *,
    scheme: str = "exact",
    tolerance: float | None = None,
    progress: bool = True,
    **overrides: object,
) -> Solution:
    """Find the best policy and its value, by backward induction over every state of the env.

    Args:
        config: A preset's name, a path, a dict or a `Config`.
        scheme: "exact" is the env's own MDP. The paper's "chain" charges the waiting and inventory costs for whole
            intervals, and its "finite_difference" also puts I + interval * Q in place of the matrix exponential.
        tolerance: The error to aim for where the gain is a state (default 1e-9) or decisions follow events
            (default 1e-6). Any other problem is solved to rounding.
        progress: Whether a long solve shows a bar on a terminal.
        **overrides: Keys of the config to change.

    Returns:
        The solution, which has the optimal `value` and is itself a policy.

    Examples:
        >>> print(f"{solve('default').value:.6f}")
        0.557814
    """
    config = load_config(config, **overrides)
    if scheme not in SCHEMES:
        raise InputError(f"scheme = {scheme!r}. Use one of {', '.join(SCHEMES)}.")
    if scheme != "exact" and config.task.decisions == "event":
        raise InputError(f"scheme = {scheme!r} decides at grid times only. Use task.decisions = 'fixed' with it.")
    if scheme != "exact" and config.task.latency:
        raise InputError(f"scheme = {scheme!r} is the paper's, which has no latency. Use scheme 'exact', or latency 0.")
    grid_size = config.task.grid_size

    def compute(mdp: MDP, substeps: int) -> _Pass:
        policy = np.empty((grid_size * (substeps + 1), mdp.space.size), np.uint8)
        later_hold = np.empty(0)
        for node in induct(mdp, scheme, substeps, progress):
            policy[node.number] = node.policy
            if node.number % (substeps + 1) < substeps:
                mark_switches(mdp, policy[node.number], policy[node.number + 1], node.hold, later_hold)
            later_hold = node.hold
        return _Pass(mdp.start_value(node.best), policy)

    def bytes_per_state(substeps: int) -> int:
        working = _EVENT_BYTES if substeps else _LATENCY_BYTES if config.task.latency else _GRID_BYTES
        return working + grid_size * (substeps + 1)

    found = refine(
        config, compute, tolerance, RefinementLimits(bytes_per_state, _ORDERS_PER_SUBSTEP, _MAX_SUBSTEPS, _MAX_WORK)
    )
    error = found.truncation_error + found.time_error
    return Solution(found.mdp.space, found.result.policy, found.result.value, scheme, error, found.truncation_error)


def any_time_value(
    config: ConfigLike = "default", tolerance: float | None = None, *, progress: bool = True, **overrides: object
) -> Estimate:
    """Find the optimal value when the agent may act at any moment, which solves the paper's variational inequality.

    It is the limit of `solve` as the interval shrinks, so the config's `interval` and `decisions` play no part.

    Args:
        config: A preset's name, a path, a dict or a `Config`.
        tolerance: The error to aim for. By default 1e-6.
        progress: Whether a long solve shows a bar on a terminal.
        **overrides: Keys of the config to change.

    Returns:
        The `value`, and an estimate of its `error`.

    Examples:
        >>> any_time_value("paper", 1e-4).value > solve("paper").value
        True
    """
    config = load_config(config, **overrides)
    if config.task.latency:
        raise InputError(f"Acting at any moment means no delay, but latency = {config.task.latency:g}. Set it to 0.")
    if config.task.is_clipped:
        raise InputError(
            f"An agent that may act at any moment could send all its clips at once, so clip = {config.task.clip} has "
            "no any-time value. Remove clip, or solve with decisions = 'event'."
        )
    config = load_config(config, decisions="event", interval=config.task.horizon / 4, fitted_interval=None)

    def compute(mdp: MDP, substeps: int) -> Estimate:
        for node in induct(mdp, ANY_TIME, substeps, progress):
            best = node.best
        return Estimate(mdp.start_value(best), 0.0)

    limits = RefinementLimits(lambda substeps: _EVENT_BYTES, _ORDERS_PER_SUBSTEP, _MAX_SUBSTEPS, _MAX_WORK)
    found = refine(config, compute, tolerance, limits)
    return Estimate(found.result.value, found.truncation_error + found.time_error)
