"""The checks of a user's number. Each takes NumPy's numbers as it takes Python's, and no Boolean."""

import math
import reprlib
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

from lobenv.support.errors import InputError


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} = {reprlib.repr(value)}. Use a whole number{_range(least, most)}.")
    return int(value)


def real_number(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> float:
    value = as_written(value)
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not least <= value <= most or abs(value) == math.inf:
        raise InputError(f"{name} = {reprlib.repr(value)}. Use a number{_range(least, most)}.")
    return float(value)


def as_written(value: Any) -> Any:
    """A float32 of 0.01 stands for 0.01, though widening it would give 0.009999999776. A Decimal becomes a float."""
    if isinstance(value, Decimal):
        return math.nan if value.is_nan() else float(value)
    return float(str(value)) if isinstance(value, np.float32 | np.float16) else value


def _range(least: float, most: float) -> str:
    if most < math.inf:
        return f" from {least:,.10g} to {most:,.10g}"
    return f", {least:,.10g} or more" if least > -math.inf else ""
