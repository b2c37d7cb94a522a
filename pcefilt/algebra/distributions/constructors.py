"""Normal, lognormal and uniform random variables."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from pcefilt.algebra.distributions.covariances import covariance_root
from pcefilt.algebra.operands import finite_array
from pcefilt.algebra.polynomials.basis import check_truncation, total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE, LEGENDRE, Family
from pcefilt.algebra.polynomials.germs import Germ, new_germs
from pcefilt.algebra.series.composition import project
from pcefilt.algebra.series.expansion import DEFAULT_DEGREE, used_germs
from pcefilt.algebra.series.pieces import zero_coefficients
from pcefilt.algebra.series.truncation import Truncation
from pcefilt.algebra.variable import RandomVariable
from pcefilt.runtime.errors import ModelError
from pcefilt.runtime.options import plain_numbers

Name = str | Sequence[str] | None


def named(variable: RandomVariable, name: Name, *, joint: bool = False) -> RandomVariable:
    """Put names on the germs of a new variable: one for each component, or one for all if they are `joint`."""
    if name is None and not joint:
        return variable
    germs_by_component = [list(variable.germs)]
    if variable.ndim and not joint:
        germs_by_component = [used_germs(component) for component in variable.reshape(-1)]
        joint = sum(map(len, germs_by_component)) > len(set().union(*germs_by_component))

    names: dict[Germ, str | None]
    if name is None or (isinstance(name, str) and (joint or variable.ndim == 0)):
        names = dict.fromkeys(variable.germs, name)
    elif joint:
        raise ModelError(f"name must be one string, since the components are dependent, got {name!r}.")
    else:
        labels = _labels(name, variable.shape)
        names = {germ: label for label, own in zip(labels, germs_by_component, strict=True) for germ in own}
    germs = tuple([replace(germ, name=names.get(germ), joint=joint) for germ in variable.germs])
    return RandomVariable(variable.coefficients, variable.basis, germs, variable._truncation, variable._formulas)


def _labels(name: str | Sequence[str], shape: tuple[int, ...]) -> list[str]:
    """List the name of each component of an array."""
    if isinstance(name, str):
        return [f"{name}{list(index)}" for index in np.ndindex(shape)]
    labels = np.ravel(name).tolist()
    if len(labels) != math.prod(shape) or not all(isinstance(label, str) for label in labels):
        raise ModelError(f"name must be one string, or one for each of {math.prod(shape)} components, got {name!r}.")
    return labels


def _affine(family: Family, coefficients: np.ndarray, degree: int) -> RandomVariable:
    check_truncation(degree, lowest=1)
    basis = total_degree_basis((family,) * (coefficients.shape[-1] - 1), 1)
    return RandomVariable(coefficients, basis, new_germs(basis.families), Truncation(degree))


def independent(family: Family, mean: np.ndarray, std: np.ndarray, degree: int) -> RandomVariable:
    """Return the components ``mean + std * ξ``, each with a new germ of its own."""
    coefficients = zero_coefficients((mean.size,), mean.size + 1)
    coefficients[:, 0] = mean.ravel()
    np.fill_diagonal(coefficients[:, 1:], std.ravel())
    return _affine(family, coefficients.reshape(*mean.shape, mean.size + 1), degree)


def gaussian(mean: np.ndarray, root: np.ndarray, degree: int) -> RandomVariable:
    """Return the vector ``mean + root @ ξ`` in new standard normal germs."""
    return _affine(HERMITE, np.column_stack([mean, root]), degree)


def _parameters(**given: ArrayLike) -> tuple[np.ndarray, ...]:
    """Check the parameters of a distribution, and broadcast them against each other."""
    arrays = {name: finite_array(value, name) for name, value in given.items()}
    try:
        return np.broadcast_arrays(*arrays.values())
    except ValueError:
        shapes = " and ".join(f"{name} of shape {array.shape}" for name, array in arrays.items())
        raise ModelError(f"The parameters {shapes} cannot be broadcast together.") from None


def _normal(degree: int, **given: ArrayLike) -> RandomVariable:
    """Make a normal from its mean and standard deviation, under the names by which the user knows them."""
    mean, std = _parameters(**given)
    if np.any(std < 0):
        raise ModelError(f"{list(given)[1]} is a standard deviation and cannot be negative, got {std.min():g}.")
    return independent(HERMITE, mean, std, degree)


@plain_numbers
def normal(
    mean: ArrayLike = 0.0, std: ArrayLike = 1.0, *, degree: int = DEFAULT_DEGREE, name: Name = None
) -> RandomVariable:
    """Make a Gaussian random variable with this `mean` and standard deviation. Arrays give independent components.

    Each call is independent of all others. `degree` is where products and functions of it are truncated. `name` labels
    it in `RandomVariable.sensitivity`. An array takes a list of names, or its components are ``name[0]``, ``name[1]``
    and so on.

    Examples
    --------
    >>> pf.normal([1.0, 2.0], 0.1)
    RandomVariable([1 ± 0.1, 2 ± 0.1], germs=2, terms=3)
    """
    return named(_normal(degree, mean=mean, std=std), name)


@plain_numbers
def lognormal(
    mu: ArrayLike = 0.0, sigma: ArrayLike = 1.0, *, degree: int = DEFAULT_DEGREE, name: Name = None
) -> RandomVariable:
    """Make the variable ``exp(mu + sigma ξ)`` with a standard normal ξ. Arrays give independent components.

    `mu` and `sigma` are the mean and the standard deviation of the logarithm, so the median is ``exp(mu)``. The series
    stops at `degree`, but the statistics are those of the lognormal itself. `name` is as in `normal`.

    Examples
    --------
    >>> pf.lognormal(0.0, 0.3)
    RandomVariable(1.046 ± 0.321, germs=1, terms=5)
    """
    return project(np.exp, [named(_normal(degree, mu=mu, sigma=sigma), name)], "a lognormal")


@plain_numbers
def uniform(
    lower: ArrayLike = 0.0, upper: ArrayLike = 1.0, *, degree: int = DEFAULT_DEGREE, name: Name = None
) -> RandomVariable:
    """Make a random variable that is uniform from `lower` to `upper`. Arrays give independent components.

    Its series is in Legendre polynomials. `degree` and `name` are as in `normal`.

    Examples
    --------
    >>> pf.uniform(2, 3)
    RandomVariable(2.5 ± 0.2887, germs=1, terms=2)
    """
    low, high = _parameters(lower=lower, upper=upper)
    if np.any(low > high):
        raise ModelError(f"lower must not exceed upper, got {lower!r} and {upper!r}.")
    return named(independent(LEGENDRE, (low + high) / 2, (high - low) / math.sqrt(12), degree), name)


@plain_numbers
def multivariate_normal(
    mean: ArrayLike, cov: ArrayLike, *, degree: int = DEFAULT_DEGREE, name: Name = None
) -> RandomVariable:
    """Make a Gaussian vector with a `mean` of shape (n,) and a covariance `cov` of shape (n, n).

    `cov` must be symmetric and positive semidefinite, so it may be singular. `degree` and `name` are as in `normal`,
    except that correlated components count as one input, and take one name.

    Examples
    --------
    >>> pf.multivariate_normal([0, 0], [[4, 1], [1, 1]]).cov().round(12)
    array([[4., 1.],
           [1., 1.]])
    """
    centre = finite_array(mean, "mean")
    covariance = finite_array(cov, "cov")
    if centre.ndim != 1 or covariance.shape != centre.shape * 2:
        raise ModelError(f"mean must have shape (n,) and cov (n, n), got {centre.shape} and {covariance.shape}.")
    is_dependent = np.count_nonzero(covariance) > np.count_nonzero(np.diag(covariance))
    return named(gaussian(centre, covariance_root(covariance, "cov"), degree), name, joint=bool(is_dependent))
