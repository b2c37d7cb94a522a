"""`update` and `conditional_expectation`: one measurement of a random variable."""

from __future__ import annotations

from typing import Any

import numpy as np

from pcefilt.algebra.moments import checked_series
from pcefilt.algebra.series.expansion import related
from pcefilt.algebra.variable import RandomVariable
from pcefilt.api.full_bayes import FullBayes
from pcefilt.filters.updates.measurement import Measurement, Method, as_prior
from pcefilt.filters.updates.perfect_sensors import check_attainable
from pcefilt.filters.updates.polynomial import Conditioning
from pcefilt.posteriors.inference import Demands
from pcefilt.posteriors.static.conditioning import conditioned
from pcefilt.posteriors.static.readings import Readings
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
    method: FullBayes | Method | None = None,
) -> RandomVariable:
    """Return the posterior of `x` after one measurement ``z = y + noise``.

    By default it is Bayes' answer. If `y` and the noise are Gaussian, that is exact.
    Otherwise it is found at weighted nodes, and checked, as by `FullBayes`. That needs some noise on every sensor, and
    a `y` that depends on at most 60 unknowns in each independent group. Beyond those limits, the update uses only the
    means and the covariances, and warns.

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
    method : optional
        `FullBayes` is the default, and sets the budget. The updates of the papers work on the series alone, and add
        little to the time of arithmetic: `SquareRootUpdate`, `LinearUpdate` and `PolynomialUpdate`. So does a function
        ``method(x, y, z, noise)`` of flat vectors that returns the posterior.

    Returns
    -------
    RandomVariable
        In the shape of `x`. Bayes' answer has no joint distribution with its prior, so combining it with a variable
        that the measurement says something about raises a `ModelError`.

    Warns
    -----
    AccuracyWarning
        If Bayes' answer could not be found within the budget, or does not explain the measurement.

    Examples
    --------
    >>> x = pf.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]])
    >>> pf.update(x, x[0], 2.0, noise_std=1.0).mean()
    array([1. , 0.5])
    >>> share = pf.uniform(0, 1)
    >>> print(f"{pf.update(share, share, 1.2, noise_std=0.1):.3f}")
    0.963 ± 0.034
    """
    method = FullBayes() if method is None else method
    if isinstance(method, FullBayes):
        readings = Readings.of(z, noise_std=noise_std, noise_cov=noise_cov, noise=noise)
        prior, predicted = _checked_pair(x, y, readings.measurement)
        if not len(readings.values):
            return prior
        demands = Demands(method.nodes, method.max_runs)
        return conditioned(prior.reshape(-1), predicted, readings, demands).reshape(prior.shape)
    if isinstance(method, type) or not callable(method):
        raise ModelError(
            f"method must be pf.FullBayes(), an update such as pf.LinearUpdate(), or a function, got {method!r}."
        )
    measurement = Measurement.of(z, noise_std=noise_std, noise_cov=noise_cov, noise=noise)
    prior, predicted = _checked_series(x, y, measurement)
    if not measurement.mask.any():
        return as_prior(x, "x")
    posterior = measurement.restrict(method)(prior.reshape(-1), predicted, measurement.values, measurement.noise)
    if not isinstance(posterior, RandomVariable) or posterior.shape != (prior.size,):
        raise ModelError(f"method must return a random variable of shape ({prior.size},), got {posterior!r}.")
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
    """Approximate ``E[f(x) | y + noise = z]`` by a polynomial in the measurement (Matthies et al. 2016).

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
    quantity, predicted = _checked_series(f_of_x, y, measurement)
    conditioning = Conditioning.on(quantity.reshape(-1), predicted, measurement.values, measurement.noise, degree)
    return conditioning.expectation(quantity)


def _checked_pair(x: Any, y: Any, measurement: Measurement) -> tuple[RandomVariable, RandomVariable]:
    """Return the prior, and the vector of the predictions that were measured."""
    prior = as_prior(x, "x")
    predicted = as_prior(measurement.measured_part(y), "y")
    related_prior, related_prediction = related(prior, predicted)
    if prior.germs and predicted.size and set(related_prior.germs).isdisjoint(related_prediction.germs):
        warn_accuracy(
            "y does not depend on x, so the measurement says nothing about x. Compute y from the same random "
            "variable, as in pf.update(x, x[0] ** 2, z, ...)."
        )
    return prior, predicted


def _checked_series(x: Any, y: Any, measurement: Measurement) -> tuple[RandomVariable, RandomVariable]:
    """Return the same pair as series alone, for a method that works on coefficients."""
    prior, predicted = _checked_pair(x, y, measurement)
    prior = checked_series(prior, "x")
    predicted = checked_series(predicted, "y")
    if isinstance(measurement.values, np.ndarray):
        check_attainable(prior.reshape(-1), predicted, measurement.values, measurement.noise)
    return prior, predicted
