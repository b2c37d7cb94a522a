"""`update` and `conditional_expectation`: one measurement of a random variable."""

from __future__ import annotations

from typing import Any

import numpy as np

from pcefilt.algebra.moments import checked_series
from pcefilt.algebra.variable import RandomVariable
from pcefilt.filters.updates.measurement import Measurement, Method, as_prior
from pcefilt.filters.updates.perfect_sensors import check_attainable
from pcefilt.filters.updates.polynomial import Conditioning
from pcefilt.filters.updates.square_root import SquareRootUpdate
from pcefilt.runtime.errors import ModelError, warn_accuracy
from pcefilt.runtime.options import plain_numbers


def update(
    x: RandomVariable,
    y: RandomVariable,
    z: Any,
    *,
    noise_std: Any = None,
    noise_cov: Any = None,
    noise: Any = None,
    method: Method | None = None,
) -> RandomVariable:
    """The posterior of `x` after one measurement ``z = y + noise``.

    Parameters
    ----------
    x : RandomVariable
        The prior, of any shape.
    y : RandomVariable
        The predicted measurement without noise, computed from `x`. It may be a mapping by sensor name.
    z : number, array, mapping or RandomVariable
        What was measured, in the shape of `y`. NaN means not measured. A random variable brings its own
        uncertainty, and needs no further noise.
    noise_std : number, array or mapping, optional
        The standard deviation of independent Gaussian noise; 0 for a perfect sensor.
    noise_cov : array, optional
        Instead, the covariance of the noise of the flattened measurement.
    noise : RandomVariable or distribution, optional
        Instead, the noise itself, of any distribution. A scalar applies to each sensor independently.
    method : callable, optional
        `SquareRootUpdate` (the default), `LinearUpdate`, `PolynomialUpdate`, or a function
        ``method(x, y, z, noise)`` of flat vectors that returns the posterior.

    Returns
    -------
    RandomVariable
        In the shape of `x`.

    Examples
    --------
    >>> x = pf.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]])
    >>> pf.update(x, x[0], 2.0, noise_std=1.0).mean()
    array([1. , 0.5])
    """
    method = SquareRootUpdate() if method is None else method
    if isinstance(method, type) or not callable(method):
        raise ModelError(f"method must be an update such as pf.LinearUpdate(), or a function, got {method!r}")
    measurement = Measurement.of(z, noise_std=noise_std, noise_cov=noise_cov, noise=noise)
    prior, predicted = _checked_pair(x, y, measurement)
    if not measurement.mask.any():
        return as_prior(x, "x")
    posterior = measurement.restrict(method)(prior.reshape(-1), predicted, measurement.values, measurement.noise)
    if not isinstance(posterior, RandomVariable) or posterior.shape != (prior.size,):
        raise ModelError(f"method must return a random variable of shape ({prior.size},), got {posterior!r}")
    return as_prior(posterior, "the posterior that `method` returns").reshape(prior.shape)


@plain_numbers
def conditional_expectation(
    f_of_x: RandomVariable,
    y: RandomVariable,
    z: Any,
    *,
    noise_std: Any = None,
    noise_cov: Any = None,
    noise: Any = None,
    degree: int = 2,
) -> Any:
    """``E[f(x) | y + noise = z]``, approximated by a polynomial in the measurement (Matthies et al. 2016).

    Parameters
    ----------
    f_of_x : RandomVariable
        Any function of the prior, such as ``x**2`` or ``np.exp(x)``.
    y, z, noise_std, noise_cov, noise
        As in `update`.
    degree : int
        The degree of the polynomial; 1 gives the Kalman estimate.

    Returns
    -------
    float or array
        In the shape of `f_of_x`.

    Examples
    --------
    >>> x = pf.normal(0.0, 1.0)
    >>> print(f"{pf.conditional_expectation(x**2, x, 2.0, noise_std=1.0):.3f}")
    1.500
    """
    measurement = Measurement.of(z, noise_std=noise_std, noise_cov=noise_cov, noise=noise)
    quantity, predicted = _checked_pair(f_of_x, y, measurement)
    conditioning = Conditioning.on(quantity.reshape(-1), predicted, measurement.values, measurement.noise, degree)
    return conditioning.expectation(quantity)


def _checked_pair(x: Any, y: Any, measurement: Measurement) -> tuple[RandomVariable, RandomVariable]:
    prior, predicted = as_prior(x, "x"), as_prior(measurement.measured_part(y), "y")
    prior, predicted = checked_series(prior, "x"), checked_series(predicted, "y")
    if prior.germs and predicted.size and set(prior.germs).isdisjoint(predicted.germs):
        warn_accuracy(
            "y does not depend on x, so the measurement says nothing about x; compute y from the same random "
            "variable, as in pf.update(x, x[0] ** 2, z, ...)"
        )
    if isinstance(measurement.values, np.ndarray):
        check_attainable(prior.reshape(-1), predicted, measurement.values, measurement.noise)
    return prior, predicted
