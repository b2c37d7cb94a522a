"""Random variables from functions of their germs, for the parts of pcefilt that know more than a series."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from pcefilt.algebra.counting import counted_atoms
from pcefilt.algebra.operands import finite_array
from pcefilt.algebra.polynomials.basis import check_truncation
from pcefilt.algebra.polynomials.germs import Germ, affine_basis
from pcefilt.algebra.series.atoms import Atoms
from pcefilt.algebra.series.composition import of_germs, with_fallbacks
from pcefilt.algebra.series.expansion import DEFAULT_DEGREE, align
from pcefilt.algebra.series.external import ExternalFunction
from pcefilt.algebra.series.formulas import Formula, for_each, mapped
from pcefilt.algebra.series.projection import expand
from pcefilt.algebra.series.truncation import Truncation
from pcefilt.algebra.variable import RandomVariable
from pcefilt.runtime.errors import ModelError

_MOST_PROJECTED_GERMS = 256
"""In more germs the series of a discrete variable is just a typical value, since projecting it is slow and poor."""


def from_function(
    function: Callable[[np.ndarray], np.ndarray],
    germs: Sequence[Germ],
    shape: tuple[int, ...] = (),
    *,
    degree: int = DEFAULT_DEGREE,
    series: RandomVariable | None = None,
) -> RandomVariable:
    """Make the variable ``function(ξ)``. Its quantiles, samples, density and moments come from the function itself.

    Parameters
    ----------
    function : callable
        From ``(len(germs), Q)`` values of the standardised germs to an array of shape ``shape + (Q,)``. It may have
        jumps. It must be pure and cheap, since a query calls it at up to a million points, far into the tails. If it
        cannot be pickled, a pickled variable falls back on its series, and warns where that matters.
    germs : sequence of Germ
    shape : tuple of int
    degree : int
        Where the series, and later products and functions, are truncated.
    series : RandomVariable, optional
        The projection of the function, if that is at hand.
    """
    check_truncation(degree)
    germs = tuple(germs)
    shape = tuple(shape)
    external = ExternalFunction(function)
    if series is not None and series.shape != shape:
        raise ModelError(f"The series must have the shape {shape} of the function, got {series.shape}.")
    if not germs:
        return RandomVariable._constant(external(np.zeros((0, 1)))[..., 0])
    basis = affine_basis(germs)
    like = RandomVariable(np.zeros(basis.size), basis, germs, Truncation(degree))
    formulas = of_germs(external, germs, shape)
    if series is None:
        series = expand(formulas, [like], "the function")
    else:
        series = series._with_formulas(None).truncate(max(degree, series.degree, series.basis.degree))
        series, _ = align(series, like)
    return series._with_formulas(with_fallbacks(formulas, series, external, measure=series._used_degree > 0))


def stepwise(values: ArrayLike, index: RandomVariable) -> RandomVariable:
    """Make the discrete variable ``values[index]``, which may be infinite.

    The probability of each value is found once. The mean, variance, quantiles and probabilities of the variable, and of
    any function of it alone, then come from that table.

    Parameters
    ----------
    values : (n,) array
        In ascending order. The last may be infinite.
    index : RandomVariable
        Of any shape, with whole values from 0 to n - 1.
    """
    table = finite_array(values, "values", infinite=True).copy()
    if table.ndim != 1 or not len(table) or np.isinf(table[:-1]).any() or np.any(np.diff(table) < 0):
        raise ModelError(f"values must be an ascending sequence, of which only the last is infinite; got {values!r}.")

    def looked_up(formula: Formula) -> Formula:
        indices = counted_atoms(formula)
        wrong = np.setdiff1d(indices.values.round(9), np.arange(len(table)))
        if len(wrong):
            raise ModelError(f"The index must take whole values from 0 to {len(table) - 1}, but takes {wrong[0]:g}.")
        atoms = Atoms.of(_look_up(table, indices.values), indices.probabilities)
        return mapped(atoms, Formula(partial(_look_up, table), (formula,)))

    formulas = for_each(looked_up, index._all_formulas)
    if len(index.germs) <= _MOST_PROJECTED_GERMS:
        return expand(formulas, [index], "a stepwise variable")._with_formulas(formulas)
    coefficients = np.zeros(index.coefficients.shape)
    coefficients[..., 0] = _look_up(table[np.isfinite(table)], index.coefficients[..., 0])
    return index._with(coefficients, formulas)


def _look_up(table: np.ndarray, index: np.ndarray) -> np.ndarray:
    values = table.take(np.rint(np.nan_to_num(index)).astype(np.intp), mode="clip")
    return np.where(np.isnan(index), np.nan, values)
