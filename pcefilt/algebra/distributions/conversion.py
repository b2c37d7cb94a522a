"""Random variables to and from chaospy's polynomials."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from pcefilt.algebra.distributions.constructors import Name
from pcefilt.algebra.distributions.libraries import random_variable
from pcefilt.algebra.polynomials.families import Family, imported_chaospy
from pcefilt.algebra.series.expansion import DEFAULT_DEGREE
from pcefilt.algebra.variable import RandomVariable, as_variable, stack
from pcefilt.runtime.errors import ModelError
from pcefilt.runtime.options import plain_numbers


@plain_numbers
def from_chaospy(polynomial: Any, distribution: Any, *, degree: int | None = None, name: Name = None) -> RandomVariable:
    """Convert a chaospy polynomial in ``q0, q1, ...``, whose inputs have the given distribution.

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
        raise ModelError(f"Expected a chaospy polynomial, got {polynomial!r}. Build one from chaospy.variable().")
    exponents = polynomial.exponents.astype(int)
    if degree is None:
        degree = max(DEFAULT_DEGREE, int(exponents.sum(axis=1).max()))
    inputs = random_variable(distribution, degree=degree, name=name).reshape(-1)
    numbers = [int(symbol.removeprefix("q")) for symbol in polynomial.names]
    if max(numbers) >= len(inputs):
        raise ModelError(
            f"The polynomial uses q{max(numbers)}, but the distribution has only {len(inputs)} components. Join one "
            "for each input with chaospy.J."
        )
    monomials = []
    for powers in exponents:
        factors = (inputs[number] ** power for number, power in zip(numbers, powers, strict=True))
        monomials.append(math.prod(factors, start=as_variable(1.0)))
    return (np.stack(polynomial.coefficients, axis=-1) @ stack(monomials)).truncate(degree)


def to_chaospy(variable: RandomVariable) -> tuple[Any, Any]:
    """Return the series as a chaospy polynomial in the standardised germs, and their joint distribution.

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
        raise ModelError(f"{variable!r} is a constant and has no distribution. Use its .mean().")
    tables = [_monomials(family, variable.basis.highest_power) for family in families]
    summands: dict[tuple[int, ...], np.ndarray] = {}
    for index, coefficient in zip(variable.basis.indices, np.moveaxis(variable.coefficients, -1, 0), strict=True):
        # A term has a polynomial in each germ as a factor. Multiply those out.
        factors = [table[power] for table, power in zip(tables, index, strict=True)]
        for exponent in itertools.product(*(np.flatnonzero(factor).tolist() for factor in factors)):
            weight = math.prod(factor[power] for factor, power in zip(factors, exponent, strict=True))
            summands[exponent] = summands.get(exponent, 0.0) + weight * coefficient
    names = tuple(f"q{number}" for number in range(len(families)))
    polynomial = chaospy.ndpoly.from_attributes(list(summands), list(summands.values()), names, retain_names=True)
    return polynomial, chaospy.J(*map(Family.distribution, families))


def _monomials(family: Family, degree: int) -> np.ndarray:
    """Tabulate in row n the coefficients of 1, x, x², ... in the orthonormal polynomial of degree n."""
    a, b = family.recurrence(degree)
    table = np.eye(degree + 1)
    for n in range(1, degree):
        table[n + 1] = (np.roll(table[n], 1) - a[n] * table[n] - b[n] * table[n - 1]) / b[n + 1]
    return table
