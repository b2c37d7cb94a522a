"""Numbers that a user gives as options, converted to the floats that compiled code takes."""

from __future__ import annotations

import math

from pcefilt.runtime.errors import ModelError
from pcefilt.runtime.options import real_float


def positive_float(name: str, value: object) -> float:
    """Convert the option `name` to a float, and refuse it unless it is positive and finite."""
    number = real_float(value)
    if not 0 < number < math.inf:
        raise ModelError(f"{name} must be a positive, finite number, got {value!r}.")
    return number
