"""The utility f, applied to arrays of gains."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from lobenv.config.schema import Task
from lobenv.support.errors import InputError

Gains = NDArray[np.float64]

_NAMED: dict[str, Callable[[Gains, float], Gains]] = {
    "identity": lambda gain, aversion: gain,
    "loss_averse": lambda gain, aversion: np.where(gain >= 0, gain, aversion * gain),
    "exponential": lambda gain, aversion: -np.expm1(-aversion * gain) / aversion,
}


def apply_utility(task: Task, gains: Gains) -> Gains:
    """f of each gain. A Python function is called on one float at a time, so it need not know numpy."""
    if callable(task.utility):
        distinct, position = np.unique(gains, return_inverse=True)
        values = np.array([_call(task.utility, gain) for gain in distinct.tolist()])[position].reshape(gains.shape)
    else:
        with np.errstate(over="ignore"):
            values = _NAMED[task.utility](gains, task.aversion)
    finite = np.isfinite(values)
    if not finite.all():
        fix = "Make it finite for every gain" if callable(task.utility) else f"Lower aversion = {task.aversion:g}"
        raise InputError(f"task.utility gives {values[~finite][0]} at a gain of {gains[~finite][0]:g} ticks. {fix}.")
    return values


def _call(utility: Callable[[float], float], gain: float) -> float:
    try:
        return float(utility(gain))
    except (ArithmeticError, TypeError, ValueError) as error:
        raise InputError(
            f"task.utility failed at a gain of {gain:g} ticks: {error}. Make it return one number for every gain."
        ) from error
