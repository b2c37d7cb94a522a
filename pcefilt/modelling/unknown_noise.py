"""Estimates the size of a sensor's noise from its readings alone, for a default prior and a first guess."""

from __future__ import annotations

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pcefilt.algebra.distributions.constructors import normal
from pcefilt.algebra.distributions.pushforward import transformed
from pcefilt.algebra.series.transforms import Transform
from pcefilt.algebra.variable import RandomVariable
from pcefilt.modelling.rows import Rows

# With these two, 95% of the prior lies between `_LOW_SHARE` and 10 times the spread of the readings.
_MEDIAN_SHARE = 0.03
_LOG_STD = 3.0
_LOW_SHARE = 1e-4
_FLOOR = 1e-3  # of the prior's lower end. Without it, readings that have no noise would be fitted down to rounding.
_ROUNDING = 1e-13  # of the largest reading. Less scatter than this may come from the arithmetic.
_ORDERS = (2, 3, 4)  # of the differences in which scatter is sought
_FEWEST_RESIDUALS = 3


def wide_prior(times: np.ndarray, readings: np.ndarray) -> RandomVariable:
    """Return a log-normal prior for the noise level of a sensor of which only the readings are known.

    Where the readings show a scatter that is tiny beside their spread, the prior's lower end is moved down to it.
    """
    spread = _spread(readings)
    low = _low_level(times, readings)
    extension = math.log(_LOW_SHARE * spread / low)
    logarithm = normal(math.log(_MEDIAN_SHARE * spread) - extension / 2, _LOG_STD + extension / 4)
    return transformed(logarithm, [Transform(_FLOOR * low)])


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
    low = _low_level(times, readings)
    if low < _LOW_SHARE * spread:
        return low
    spans = times[2:] - times[:-2]
    next_weights = np.divide(times[1:-1] - times[:-2], spans, out=np.full(len(spans), 0.5), where=spans > 0)
    previous_weights = 1 - next_weights
    residuals = readings[1:-1] - previous_weights * readings[:-2] - next_weights * readings[2:]
    standardised = residuals / np.sqrt(1 + next_weights**2 + previous_weights**2)
    level = 1.48 * np.median(np.abs(standardised))  # the std of a Gaussian, from its median absolute deviation
    return float(np.clip(level, low, spread))


def _low_level(times: np.ndarray, readings: np.ndarray) -> float:
    """Return a low but plausible noise level: a small share of the spread, or the scatter if that is smaller still.

    Differences of a high enough order remove the signal. What is left is scatter if it changes its sign often.
    """
    low = _LOW_SHARE * _spread(readings)
    for order in _ORDERS:
        residuals = _divided_differences(times, readings, order)
        if len(residuals) < _FEWEST_RESIDUALS:
            break
        # This is the std of a Gaussian. A median would go by the quiet rows of a noise that varies.
        level = float(np.quantile(np.abs(residuals), 0.9)) / 1.645
        is_scatter = np.mean(np.diff(np.sign(residuals)) != 0) >= 0.5
        if is_scatter and level > _ROUNDING * np.abs(readings).max():
            low = min(low, level)
    return low


@np.errstate(all="ignore")
def _divided_differences(times: np.ndarray, readings: np.ndarray, order: int) -> np.ndarray:
    """Return the divided differences of an `order`, each scaled to have the std of the noise.

    Those over which the time does not increase, as from one experiment to the next, are left out.
    """
    if len(times) <= order:
        return np.zeros(0)
    windows = sliding_window_view(times, order + 1)
    gaps = (windows[:, :, None] - windows[:, None, :]) / np.ptp(windows, axis=1)[:, None, None]
    weights = 1 / np.prod(gaps + np.eye(order + 1), axis=2)
    differences = np.vecdot(weights, sliding_window_view(readings, order + 1)) / np.linalg.norm(weights, axis=1)
    return differences[(np.diff(windows) > 0).all(axis=1)]


def _spread(readings: np.ndarray) -> float:
    """Return the std of the readings. If they are all equal, return their size, or 1 if they are all zero."""
    return float(np.std(readings) or np.abs(readings).max() or 1.0)
