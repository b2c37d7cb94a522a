"""Numbers that a user gives as options, converted to the floats that compiled code takes."""

from __future__ import annotations

import math
from typing import Any

from pcefilt.runtime.errors import ModelError, refuse_dates
from pcefilt.runtime.options import real_float


def positive_float(name: str, value: object) -> float:
    """Convert the option `name` to a float, and refuse it unless it is positive and finite."""
    refuse_dates(name, value)
    number = real_float(value)
    if not 0 < number < math.inf:
        raise ModelError(f"{name} must be a positive, finite number, got {value!r}.")
    return number


def read_interval(name: str, pair: Any) -> tuple[float, float]:
    """Convert the option `name` to a lower and an upper end. An end that is None becomes infinite."""
    refuse_dates(name, pair)
    error = ModelError(
        f"{name} must be two numbers (lower, upper) in increasing order, with None for an open end, got {pair!r}."
    )
    try:
        lower, upper = pair
    except (TypeError, ValueError):
        raise error from None
    lower = -math.inf if lower is None else real_float(lower)
    upper = math.inf if upper is None else real_float(upper)
    if not lower < upper:
        raise error
    return lower, upper
