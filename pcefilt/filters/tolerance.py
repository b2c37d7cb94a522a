"""Makes the integrator's tolerance follow the noise of the readings."""

from __future__ import annotations

import math

import numpy as np

from pcefilt.filters.problem import Problem
from pcefilt.runtime.compilation import internal
from pcefilt.solvers.stepping.context import Context

_SHARE_OF_NOISE = 1e-3  # The errors of the intervals add up, while those of the readings average out.
_TIGHTEST = 1e-10


def allowed_errors(problem: Problem) -> np.ndarray:
    """Return the error that the integrator may cause in each sensor. It is infinite where the noise does not say."""
    levels = np.sqrt(problem.noise.constant.variances)
    is_free = (levels == 0) | problem.dynamics.has_stated_tolerance
    return np.where(is_free, np.inf, _SHARE_OF_NOISE * levels)


@internal
def tighten(context: Context, values: np.ndarray, allowed: np.ndarray) -> None:
    """Lower the relative tolerance for good, if one of the `values` needs that to keep to its `allowed` error."""
    control = context.control
    for i in range(len(values)):
        if not math.isnan(values[i]) and control.tolerance * abs(values[i]) > allowed[i]:
            control.tolerance = max(allowed[i] / abs(values[i]), _TIGHTEST)
