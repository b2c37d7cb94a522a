"""`from_samples`: a random variable with the distribution of given samples."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from pcefilt.algebra.distributions.constructors import Name, named
from pcefilt.algebra.nataf import centred, correlation_rank, nataf_from_draws, quantile_series
from pcefilt.algebra.operands import finite_array
from pcefilt.algebra.polynomials.basis import MAX_TERMS, check_truncation, highest_degree, total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.series.expansion import DEFAULT_DEGREE
from pcefilt.algebra.series.truncation import VISIBLE_LOSS
from pcefilt.algebra.variable import RandomVariable
from pcefilt.runtime.errors import ModelError, warn_accuracy
from pcefilt.runtime.memory import check_memory
from pcefilt.runtime.options import plain_numbers

_MOST_COEFFICIENTS = 2**24
"""The degree is lowered until the result has at most this many coefficients, which take some seconds to fit."""

_CORRECTIONS = 12
_CORRECTED_TERMS = 1100
"""Up to this size of the basis, so many corrections of the marginals take under a second."""

_STAIRCASE_LOSS = 5
"""Even Gaussian samples have up to this much variance, over their number, in steps that no polynomial should follow."""


@plain_numbers
def from_samples(samples: ArrayLike, *, degree: int = DEFAULT_DEGREE, name: Name = None) -> RandomVariable:
    """Fit an expansion to `samples`, which run along the first axis, by the Nataf transform (Rosić 2019, §7.1).

    The result has exactly the mean and the covariance of the samples, as ``np.cov(..., bias=True)`` gives it. So every
    correlation and every linear constraint holds. Each component has nearly the distribution of its samples, as far as
    a Hermite series of this `degree` can follow their quantiles. With dozens of components the degree is lowered.
    Dependence beyond correlation is lost, and an `AccuracyWarning` says if the series cannot follow a marginal. `name`
    labels all components as one input in `RandomVariable.sensitivity`.
    Examples
    --------
    >>> draws = np.random.default_rng(0).gamma(4.0, size=10_000)
    >>> fitted = pf.from_samples(draws)
    >>> bool(np.isclose(fitted.mean(), draws.mean())), round(float(fitted.skew()), 1)
    (True, 1.0)
    """
    check_truncation(degree, lowest=1)
    array = finite_array(samples, "samples")
    if array.ndim == 0 or len(array) <= degree or array.size == 0:
        raise ModelError(
            f"A fit of degree {degree} needs more than {degree} samples along the first axis, got the shape "
            f"{array.shape}. Give more samples, or lower `degree=`."
        )
    draws = array.reshape(len(array), -1).T
    count = len(draws)
    check_memory(4 * degree * count**2, f"The correlations of {count:,} components", "Give fewer components.")

    _, anomalies = centred(draws)
    germs = max(correlation_rank(anomalies), 1)
    fitted_degree = highest_degree(germs, degree, min(MAX_TERMS, _MOST_COEFFICIENTS // count))
    _report_lost_shape(anomalies, fitted_degree, degree)
    basis = total_degree_basis((HERMITE,) * germs, fitted_degree)
    corrections = _CORRECTIONS if count > 1 and basis.size <= _CORRECTED_TERMS else 0
    coefficients = nataf_from_draws(draws, basis, corrections).reshape(*array.shape[1:], basis.size)
    return named(RandomVariable.from_coefficients(coefficients, basis, degree=degree), name, joint=count > 1)


def _report_lost_shape(anomalies: np.ndarray, fitted_degree: int, degree: int) -> None:
    """Warn if a series of the fitted degree cannot follow the quantiles of some component."""
    variances = anomalies.var(axis=1)
    series = quantile_series(anomalies, fitted_degree)
    lost = np.max((variances - np.vecdot(series, series)) / np.where(variances > 0, variances, 1.0))
    if lost > VISIBLE_LOSS + _STAIRCASE_LOSS / anomalies.shape[1]:
        remedy = (
            "Raise `degree=`." if fitted_degree == degree else "Give fewer components, which allow a higher degree."
        )
        warn_accuracy(
            f"A series of degree {fitted_degree} follows the quantiles of the samples only to {np.sqrt(lost):.2g} "
            f"standard deviations. Their mean and covariance are kept. {remedy}"
        )
