"""The statistics of a variable, each by the most direct way. The general ways are in `moments` and `marginals`."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pcefilt.algebra import marginals, moments
from pcefilt.algebra.equivalent_series import equivalent_series
from pcefilt.algebra.marginals import Marginal
from pcefilt.algebra.series.atoms import Atoms, atoms_of
from pcefilt.algebra.series.expansion import Expansion
from pcefilt.algebra.series.formulas import Formula


def distribution_of(formula: Formula) -> Atoms | Marginal:
    """Return an object with the `cdf` and the `quantile` function of a formula."""
    return atoms_of(formula) or Marginal(formula)


def mean(variable: Expansion) -> np.ndarray:
    return _by_component(equivalent_series(variable)[0], Atoms.mean, moments.mean)


def variance(variable: Expansion) -> np.ndarray:
    return _by_component(equivalent_series(variable)[0], Atoms.variance, moments.variance)


def covariance(x: Expansion, y: Expansion) -> np.ndarray:
    """Return the covariance of the flattened components."""
    x, y = equivalent_series(x, y)
    return moments.covariance(x, y)


def quantiles(variable: Expansion, probabilities: np.ndarray) -> np.ndarray:
    """Return the quantiles of each component, with the axes of `probabilities` first."""
    levels = probabilities.ravel()
    found = _by_component(variable, lambda atoms: atoms.quantile(levels), lambda x: marginals.quantiles(x, levels))
    return found.reshape(probabilities.shape + variable.shape)


def probabilities_up_to(variable: Expansion, values: np.ndarray) -> np.ndarray:
    """Return the distribution function of each component, with the axes of `values` first."""
    flat = values.ravel()
    found = _by_component(variable, lambda atoms: atoms.cdf(flat), lambda x: marginals.probabilities_up_to(x, flat))
    return found.reshape(values.shape + variable.shape)


def _by_component(
    variable: Expansion,
    of_atoms: Callable[[Atoms], np.ndarray | float],
    of_others: Callable[[Expansion], np.ndarray],
) -> np.ndarray:
    """Measure each discrete component by its table, and all the others together. The components' axes come last."""
    tables = [] if variable._formulas is None else [atoms_of(formula) for formula in variable._formulas.flat]
    if not any(tables):
        return of_others(variable)
    discrete = np.stack([of_atoms(atoms) for atoms in tables if atoms is not None], axis=-1)
    is_other = np.array([atoms is None for atoms in tables])
    found = np.empty((*discrete.shape[:-1], variable.size))
    found[..., ~is_other] = discrete
    if is_other.any():
        found[..., is_other] = of_others(variable.reshape(-1)[is_other])
    return found.reshape(discrete.shape[:-1] + variable.shape)
