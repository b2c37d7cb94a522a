"""Numbers that a user gives as options, converted to the floats that compiled code takes."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pcefilt.runtime.errors import ModelError

_NOT_NUMBERS = (bool, np.bool_, str, bytes, np.timedelta64, np.datetime64, np.complexfloating)
"""Types that `float` accepts, although their values are not real numbers."""


def real_float(value: Any) -> float:
    """Convert a real number of Python, NumPy or SymPy to a float, and anything else to NaN."""
    if isinstance(value, _NOT_NUMBERS) or getattr(value, "ndim", 0) > 0:
        return math.nan
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def positive_float(name: str, value: object) -> float:
    """Convert the option `name` to a float, and refuse it unless it is positive and finite."""
    number = real_float(value)
    if not 0 < number < math.inf:
        raise ModelError(f"{name} must be a positive, finite number, got {value!r}.")
    return number
