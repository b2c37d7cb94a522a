"""The statistics of a variable, each by the most direct method.

A discrete variable has a table, and a filter's step has an `equivalent_series`. All else goes to `moments` or
`marginals`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pcefilt.algebra import moments
from pcefilt.algebra.equivalent_series import equivalent_series
from pcefilt.algebra.marginals import probabilities_up_to, quantiles
from pcefilt.algebra.series.atoms import Atoms, atoms_of
from pcefilt.algebra.series.expansion import Expansion, related


def mean(variable: Expansion) -> np.ndarray:
    (variable,) = equivalent_series(variable)
    return _by_kind(variable, Atoms.mean, moments.mean)


def variance(variable: Expansion) -> np.ndarray:
    (variable,) = equivalent_series(variable)
    return _by_kind(variable, Atoms.variance, moments.variance)


def covariance(x: Expansion, y: Expansion) -> np.ndarray:
    """Return the covariance of the flattened components."""
    x, y = equivalent_series(*related(x, y))
    return moments.covariance(x, y)


def quantile(variable: Expansion, probabilities: np.ndarray) -> np.ndarray:
    return _by_kind(variable, Atoms.quantile, quantiles, probabilities)


def cdf(variable: Expansion, x: np.ndarray) -> np.ndarray:
    return _by_kind(variable, Atoms.cdf, probabilities_up_to, x)


def _by_kind(
    variable: Expansion, of_atoms: Callable[..., Any], of_others: Callable[..., np.ndarray], *arguments: np.ndarray
) -> np.ndarray:
    """Take a statistic of each discrete component from its table, and that of the others together.

    The axes of the variable come last in the result.
    """
    if variable._formulas is None:
        return of_others(variable, *arguments)
    tables = [atoms_of(formula) for formula in variable._formulas.flat]
    is_discrete = np.array([atoms is not None for atoms in tables])
    if not is_discrete.any():
        return of_others(variable, *arguments)
    discrete = np.stack([of_atoms(atoms, *arguments) for atoms in tables if atoms is not None], axis=-1)
    found = np.empty((*discrete.shape[:-1], variable.size))
    found[..., is_discrete] = discrete
    if not is_discrete.all():
        found[..., ~is_discrete] = of_others(variable.reshape(-1)[~is_discrete], *arguments)
    return found.reshape(discrete.shape[:-1] + variable.shape)
