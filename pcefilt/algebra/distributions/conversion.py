"""Random variables from samples, and to and from chaospy's polynomials."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pcefilt.algebra.distributions.constructors import Name, covariance_root, gaussian, named
from pcefilt.algebra.distributions.libraries import random_variable
from pcefilt.algebra.marginals import normal_quantile
from pcefilt.algebra.nataf import quantile_series
from pcefilt.algebra.polynomials.basis import check_truncation, total_degree_basis
from pcefilt.algebra.polynomials.families import Family, imported_chaospy
from pcefilt.algebra.series.expansion import DEFAULT_DEGREE
from pcefilt.algebra.series.pieces import assemble, split
from pcefilt.algebra.series.projection import lift
from pcefilt.algebra.series.truncation import VISIBLE_LOSS, Cap
from pcefilt.algebra.variable import RandomVariable, as_variable, finite_array, stack
from pcefilt.runtime.errors import ModelError, warn_accuracy
from pcefilt.runtime.options import plain_numbers


@plain_numbers
def from_samples(samples: ArrayLike, *, degree: int = DEFAULT_DEGREE, name: Name = None) -> RandomVariable:
    """An expansion with the distribution of `samples`, which run along the first axis.

    Each component is the Hermite projection of its empirical quantile function, ``F⁻¹(Φ(ξ))``. Several
    components are tied together by the correlations of their normal scores (a Gaussian copula).

    Examples
    --------
    >>> draws = np.random.default_rng(0).gamma(4.0, size=10_000)
    >>> fitted = pf.from_samples(draws)
    >>> bool(np.isclose(fitted.mean(), draws.mean())), round(float(fitted.skew()), 1)
    (True, 1.0)
    """
    from scipy.stats import rankdata

    check_truncation(degree, lowest=1)
    draws = finite_array(samples, "samples")
    if draws.ndim == 0 or len(draws) <= degree or draws.size == 0:
        raise ModelError(f"degree {degree} needs more than {degree} samples along the first axis, got {draws.shape}")
    columns = draws.reshape(len(draws), -1)
    series = quantile_series(np.sort(columns, axis=0), degree)
    spread = columns.var(axis=0) + (1e-12 * series[:, 0]) ** 2
    lost = (columns.var(axis=0) - np.sum(series[:, 1:] ** 2, axis=1)) / np.where(spread > 0, spread, 1.0)
    if lost.max() > VISIBLE_LOSS:
        warn_accuracy(f"truncating samples at degree {degree} loses {lost.max():.1%} of its variance; raise `degree=`")

    scores = normal_quantile((rankdata(columns, axis=0) - 0.5) / len(columns))
    covariance = np.atleast_2d(np.cov(scores, rowvar=False)) + np.diag(np.ptp(columns, axis=0) == 0)
    latent = gaussian(np.zeros(len(series)), covariance_root(covariance, "the samples' correlation"), degree)
    pieces = []
    for piece in split(latent.basis, latent.coefficients):
        basis = total_degree_basis(piece.basis.families, degree)
        coefficients = lift(series[piece.rows], piece.basis, piece.coefficients, basis)
        pieces.append(piece._replace(basis=basis, coefficients=coefficients))
    fitted = RandomVariable(*assemble(pieces, latent.basis.families, draws.shape[1:]), latent.germs, Cap(degree))
    return named(fitted, name, joint=len(series) > 1)


@plain_numbers
def from_chaospy(polynomial: Any, distribution: Any, *, degree: int | None = None, name: Name = None) -> RandomVariable:
    """A chaospy polynomial in ``q0, q1, ...``, whose inputs have the given distribution.

    `degree` is by default that of the polynomial, and at least 4. `name` is that of the inputs.

    Examples
    --------
    >>> import chaospy
    >>> q0, q1 = chaospy.variable(2)
    >>> pf.from_chaospy(q0 * q1, chaospy.J(chaospy.Normal(1, 1), chaospy.Uniform(0, 2)))
    RandomVariable(1 ± 1.291, germs=2, terms=4)
    """
    chaospy = imported_chaospy()
    if not isinstance(polynomial, chaospy.ndpoly):
        raise ModelError(f"expected a chaospy polynomial, got {polynomial!r}")
    exponents = polynomial.exponents.astype(int)
    if degree is None:
        degree = max(DEFAULT_DEGREE, int(exponents.sum(axis=1).max()))
    inputs = random_variable(distribution, degree=degree, name=name).reshape(-1)
    numbers = [int(name.removeprefix("q")) for name in polynomial.names]
    if max(numbers) >= len(inputs):
        raise ModelError(f"the polynomial uses q{max(numbers)}, but the distribution has {len(inputs)} components")
    monomials = stack(
        math.prod((inputs[n] ** power for n, power in zip(numbers, row, strict=True)), start=as_variable(1.0))
        for row in exponents
    )
    return (np.stack(polynomial.coefficients, axis=-1) @ monomials).truncate(degree)


def to_chaospy(variable: RandomVariable) -> tuple[Any, Any]:
    """The series as a chaospy polynomial in the standardised germs, and their joint distribution.

    Examples
    --------
    >>> import chaospy
    >>> polynomial, distribution = pf.to_chaospy(pf.uniform(0, 1) ** 2)
    >>> round(float(chaospy.E(polynomial, distribution)), 6)
    0.333333
    """
    chaospy = imported_chaospy()
    variable = as_variable(variable)
    families = variable.basis.families
    if not families:
        raise ModelError(f"{variable!r} is a constant and has no distribution; use its .mean()")
    tables = [_monomials(family, variable.basis.highest_power) for family in families]
    summands: dict[tuple[int, ...], np.ndarray] = {}
    for index, coefficient in zip(variable.basis.indices, np.moveaxis(variable.coefficients, -1, 0), strict=True):
        factors = [table[power] for table, power in zip(tables, index, strict=True)]
        for exponent in itertools.product(*(np.flatnonzero(factor).tolist() for factor in factors)):
            weight = math.prod(factor[power] for factor, power in zip(factors, exponent, strict=True))
            summands[exponent] = summands.get(exponent, 0.0) + weight * coefficient
    names = tuple(f"q{number}" for number in range(len(families)))
    polynomial = chaospy.ndpoly.from_attributes(list(summands), list(summands.values()), names, retain_names=True)
    return polynomial, chaospy.J(*map(Family.distribution, families))


def _monomials(family: Family, degree: int) -> np.ndarray:
    """Row n holds the coefficients of 1, x, x², ... in the orthonormal polynomial of degree n."""
    a, b = family.recurrence(degree)
    table = np.eye(degree + 1)
    for n in range(1, degree):
        table[n + 1] = (np.roll(table[n], 1) - a[n] * table[n] - b[n] * table[n - 1]) / b[n + 1]
    return table
