"""Random variables from functions of their germs, for the parts of pcefilt that know more than a series."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from pcefilt.algebra.polynomials.basis import check_truncation, total_degree_basis
from pcefilt.algebra.polynomials.germs import Germ
from pcefilt.algebra.series.composition import of_germs
from pcefilt.algebra.series.expansion import DEFAULT_DEGREE, align
from pcefilt.algebra.series.foreign import Foreign
from pcefilt.algebra.series.truncation import Cap
from pcefilt.algebra.variable import RandomVariable
from pcefilt.runtime.errors import ModelError


def from_function(
    function: Callable[[np.ndarray], np.ndarray],
    germs: Sequence[Germ],
    shape: tuple[int, ...] = (),
    *,
    degree: int = DEFAULT_DEGREE,
    series: RandomVariable | None = None,
) -> RandomVariable:
    """The variable ``function(ξ)``. Its quantiles, samples, density and moments come from the function itself.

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
    germs, shape = tuple(germs), tuple(shape)
    basis = total_degree_basis(tuple(germ.family for germ in germs), 1)
    like = RandomVariable(np.zeros(basis.size), basis, germs, Cap(degree))
    if series is not None:
        if series.shape != shape:
            raise ModelError(f"series must have the shape {shape} of the function, got {series.shape}")
        series = series._with(series.coefficients).truncate(max(degree, series.degree, series.basis.degree))
        series = align(series, like)[0]
    return of_germs(Foreign(function), germs, shape, like, "the function", series)
