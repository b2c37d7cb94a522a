"""Guards for sensors without noise, which take every digit at its word."""

from __future__ import annotations

import numpy as np

from pcefilt.algebra.variable import RandomVariable
from pcefilt.modelling.additive_noise import Noise
from pcefilt.numerics.gain import scaled_svd
from pcefilt.runtime.errors import warn_accuracy

_ROUNDING = 1e-12


def without_rounding(y: RandomVariable, x: RandomVariable, noise: Noise) -> RandomVariable:
    """Return `y`, made constant where a perfect sensor's prediction varies only by rounding.

    That is the case when a constraint such as ``x[0] + x[1] = 0`` is imposed a second time. Scaled to unit
    variance, the rounding would pass for information.
    """
    if noise.variances.all():
        return y
    known = (noise.variances == 0) & (y.std() < _ROUNDING * np.maximum(np.abs(y.mean()), _finest_spread(x)))
    coefficients = y.coefficients.copy()
    coefficients[known, 1:] = 0.0
    return y.with_coefficients(coefficients)


def check_attainable(x: RandomVariable, y: RandomVariable, z: np.ndarray, noise: Noise) -> None:
    """Warn if the perfect sensors contradict each other, or something that the prior is sure of."""
    perfect = noise.variances == 0
    if not perfect.any():
        return
    y = without_rounding(y, x, noise)[perfect]
    z = z[perfect]
    bias = noise.mean()[perfect]
    anomalies = y.coefficients[:, 1:]
    innovation = z - y.mean() - bias
    solver, directions = scaled_svd(anomalies)
    residuals = np.abs(innovation - anomalies @ (directions.T @ (solver @ innovation)))
    allowed = 1e-6 * (np.abs(z) + y.std()) + _ROUNDING * _finest_spread(x) * (z == 0)
    if np.any(residuals > allowed):
        warn_accuracy(
            f"the readings {z[residuals > allowed]} have no noise, but contradict each other or the prior by up "
            f"to {residuals.max():.3g}; the posterior is a least-squares compromise. Give them a noise_std."
        )


def _finest_spread(x: RandomVariable) -> float:
    spreads = x.std()
    return float(spreads[spreads > 0].min()) if spreads.any() else 0.0
