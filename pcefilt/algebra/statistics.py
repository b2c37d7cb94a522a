"""The statistics of a variable, each by the most direct way. The general ways are in `moments` and `marginals`."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pcefilt.algebra import moments
from pcefilt.algebra.equivalent_series import equivalent_series
from pcefilt.algebra.marginals import Marginal
from pcefilt.algebra.series.atoms import Atoms, atoms_of
from pcefilt.algebra.series.expansion import Expansion, related
from pcefilt.algebra.series.formulas import Formula


def distribution_of(formula: Formula) -> Atoms | Marginal:
    """Return an object with the `cdf` and the `quantile` function of a formula."""
    return atoms_of(formula) or Marginal(formula)


def mean(variable: Expansion) -> np.ndarray:
    return _moment(variable, Atoms.mean, moments.mean)


def variance(variable: Expansion) -> np.ndarray:
    return _moment(variable, Atoms.variance, moments.variance)


def covariance(x: Expansion, y: Expansion) -> np.ndarray:
    """Return the covariance of the flattened components."""
    x, y = equivalent_series(*related(x, y))
    return moments.covariance(x, y)


def _moment(
    variable: Expansion, of_atoms: Callable[[Atoms], float], of_others: Callable[[Expansion], np.ndarray]
) -> np.ndarray:
    (variable,) = equivalent_series(variable)
    if variable._formulas is None:
        return of_others(variable)
    tables = [atoms_of(formula) for formula in variable._formulas.flat]
    if not any(tables):
        return of_others(variable)
    found = np.array([np.nan if atoms is None else of_atoms(atoms) for atoms in tables])
    is_other = np.array([atoms is None for atoms in tables])
    if is_other.any():
        found[is_other] = of_others(variable.reshape(-1)[is_other])
    return found.reshape(variable.shape)


def by_component(
    variable: Expansion, argument: np.ndarray, measure: Callable[[Formula, np.ndarray], np.ndarray]
) -> np.ndarray:
    """Call `measure` on each component's formula and the flat `argument`. The axes of the argument come first."""
    found = np.empty((argument.size, variable.size))
    for column, formula in enumerate(variable._all_formulas.flat):
        found[:, column] = measure(formula, argument.ravel())
    return found.reshape(argument.shape + variable.shape)


def quantile(formula: Formula, probabilities: np.ndarray) -> np.ndarray:
    return distribution_of(formula).quantile(probabilities)


def cdf(formula: Formula, x: np.ndarray) -> np.ndarray:
    return distribution_of(formula).cdf(x)


def density(formula: Formula, x: np.ndarray) -> np.ndarray:
    return Marginal(formula).density(x)
