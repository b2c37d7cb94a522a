"""What the readings alone say of a noise level that is not given."""

from __future__ import annotations

import math

import numpy as np

from pcefilt.algebra.distributions.constructors import normal
from pcefilt.algebra.distributions.pushforward import transformed
from pcefilt.algebra.series.transforms import Transform
from pcefilt.algebra.variable import RandomVariable
from pcefilt.modelling.rows import Rows

_TYPICAL_SHARE, _LOG_SPREAD = 0.03, 3.0  # 95% of the prior lies between 1e-4 and 10 times the spread of the data
_LEAST_SHARE = 1e-7  # without a floor, readings that have no noise would be fitted down to their rounding


def wide_prior(readings: np.ndarray) -> RandomVariable:
    """For the noise of a sensor of which nothing is known but its readings."""
    spread = _spread(readings)
    return transformed(normal(math.log(_TYPICAL_SHARE * spread), _LOG_SPREAD), [Transform(_LEAST_SHARE * spread)])


def rough_levels(rows: Rows) -> np.ndarray:
    """Of each sensor's noise, from its readings alone; NaN if it has none."""
    columns = ((column, ~np.isnan(column)) for column in rows.values.T)
    return np.array(
        [_rough_level(rows.times[read], column[read]) if read.any() else np.nan for column, read in columns]
    )


def _rough_level(times: np.ndarray, readings: np.ndarray) -> float:
    """From how far each reading lies off the line between its neighbours. Sparse readings make it too large."""
    spread, spans = _spread(readings), times[2:] - times[:-2]
    if len(readings) < 5:
        return 0.1 * spread
    shares = np.divide(times[1:-1] - times[:-2], spans, out=np.full(len(spans), 0.5), where=spans > 0)
    gaps = readings[1:-1] - (1 - shares) * readings[:-2] - shares * readings[2:]
    level = 1.48 * np.median(np.abs(gaps) / np.sqrt(1 + shares**2 + (1 - shares) ** 2))
    return float(np.clip(level, 1e-4 * spread, spread))


def _spread(readings: np.ndarray) -> float:
    return float(np.std(readings) or np.abs(readings).max() or 1.0)
