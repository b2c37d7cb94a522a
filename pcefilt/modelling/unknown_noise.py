"""What the readings alone say of a noise level that is not given."""

from __future__ import annotations

import math

import numpy as np

from pcefilt.algebra.distributions.constructors import normal
from pcefilt.algebra.distributions.pushforward import transformed
from pcefilt.algebra.series.transforms import Transform
from pcefilt.algebra.variable import RandomVariable
from pcefilt.modelling.rows import Rows

# With these two, 95% of the prior lies between 1e-4 and 10 times the spread of the readings.
_MEDIAN_SHARE = 0.03
_LOG_STD = 3.0
_LEAST_SHARE = 1e-7  # without a floor, readings that have no noise would be fitted down to their rounding


def wide_prior(readings: np.ndarray) -> RandomVariable:
    """Return a log-normal prior for the noise level of a sensor of which only the readings are known."""
    spread = _spread(readings)
    logarithm = normal(math.log(_MEDIAN_SHARE * spread), _LOG_STD)
    return transformed(logarithm, [Transform(_LEAST_SHARE * spread)])


def rough_levels(rows: Rows) -> np.ndarray:
    """Estimate the noise std of each sensor from its readings alone. It is NaN for a sensor that has none."""
    levels = np.full(rows.values.shape[1], np.nan)
    for sensor, column in enumerate(rows.values.T):
        is_read = ~np.isnan(column)
        if is_read.any():
            levels[sensor] = _rough_level(rows.times[is_read], column[is_read])
    return levels


def _rough_level(times: np.ndarray, readings: np.ndarray) -> float:
    """Estimate a noise std from how far each reading lies off the line between its neighbours.

    These are the pseudo-residuals of Gasser, Sroka and Jennen-Steinmetz (1986), with a median in place of their mean
    square. Sparse readings of a curved signal make the estimate too large.
    """
    spread = _spread(readings)
    if len(readings) < 5:
        return 0.1 * spread
    spans = times[2:] - times[:-2]
    next_weights = np.divide(times[1:-1] - times[:-2], spans, out=np.full(len(spans), 0.5), where=spans > 0)
    previous_weights = 1 - next_weights
    residuals = readings[1:-1] - previous_weights * readings[:-2] - next_weights * readings[2:]
    standardised = residuals / np.sqrt(1 + next_weights**2 + previous_weights**2)
    level = 1.48 * np.median(np.abs(standardised))  # the std of a Gaussian, from its median absolute deviation
    return float(np.clip(level, 1e-4 * spread, spread))


def _spread(readings: np.ndarray) -> float:
    """Return the std of the readings. If they are all equal, return their size, or 1 if they are all zero."""
    return float(np.std(readings) or np.abs(readings).max() or 1.0)
