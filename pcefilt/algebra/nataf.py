"""The Nataf transform: any random vector as a Hermite expansion with one germ per component (Rosić 2019, §7.1).

Component i becomes ``Σ_k a_ik ψ_k(κ_i)``, the series of its quantile function in a standard normal κ_i. The κ are
correlated so that the components are (Eqs. 92 to 95). Dependence beyond correlation is lost.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.quadrature import normal_quantile, scattered_rule
from pcefilt.numerics import linalg
from pcefilt.numerics.gain import triangular_root

_POINTS = 2**11
_NEWTON_STEPS = 6


def nataf_rebase(coefficients: np.ndarray, basis: Basis, onto: Basis | None = None) -> np.ndarray:
    """The same mean and covariance, and nearly the same marginals, on the first germs of a Hermite basis.

    Parameters
    ----------
    coefficients : (variables, terms) array
        On `basis`.
    onto : Basis, optional
        That of the result, by default `basis`. It needs a germ for each variable; further germs stay unused.
    """
    onto = basis if onto is None else onto
    anomalies = coefficients[:, 1:]
    series = np.zeros((len(coefficients), onto.degree))
    affine = anomalies * (basis.degrees[1:] == 1)
    if (curved := (anomalies != affine).any(axis=1)).any():
        draws = np.vstack([anomalies[curved], affine[curved]]) @ _polynomials_at_points(basis)
        whole, gaussian = np.split(_marginal_series(draws, onto.degree), 2)
        series[curved] = whole - gaussian  # the Gaussian part is known, so its sampling error cancels
    series[:, 0] += np.linalg.norm(affine, axis=1)
    return np.column_stack([coefficients[:, 0], _coupled(series, anomalies, onto)])


def nataf_from_draws(draws: np.ndarray, basis: Basis) -> np.ndarray:
    """Likewise from equally likely ``(variables, count)`` draws, whose mean and covariance it has."""
    mean = draws[:, 0] + (draws - draws[:, :1]).mean(axis=1)  # so that a constant has exactly no variance
    anomalies = draws - mean[:, None]
    series = _marginal_series(anomalies, basis.degree)
    return np.column_stack([mean, _coupled(series, anomalies / np.sqrt(draws.shape[1]), basis)])


@lru_cache(maxsize=8)
def _polynomials_at_points(basis: Basis) -> np.ndarray:
    return basis.evaluate(scattered_rule(basis.families, _POINTS)[0])[1:]


def _marginal_series(draws: np.ndarray, degree: int) -> np.ndarray:
    return quantile_series(np.sort(draws, axis=1).T, degree)[:, 1:]


def quantile_series(ordered: np.ndarray, degree: int) -> np.ndarray:
    """In the staircase of quantiles, a unit step at u adds ``φ(u) ψ_{k-1}(u) / √k`` to coefficient k."""
    steps = normal_quantile(np.arange(1, len(ordered)) / len(ordered))
    density = np.exp(-(steps**2) / 2) / math.sqrt(2 * math.pi)
    kernel = HERMITE.evaluate(steps, degree - 1) * density / np.sqrt(np.arange(1, degree + 1))[:, None]
    return np.vstack([ordered.mean(axis=0), kernel @ np.diff(ordered, axis=0)]).T


def _unit_rows(rows: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(norms > 0, norms, 1.0)


def _coupled(series: np.ndarray, anomalies: np.ndarray, basis: Basis) -> np.ndarray:
    """All terms but the constant, for marginals shaped like `series` and the covariance ``anomalies·anomaliesᵀ``."""
    count, series = len(series), _unit_rows(series)
    root = triangular_root(_unit_rows(anomalies))
    directions = _score_directions(series, root @ root.T)
    columns, powers, multiplicities = _terms_in_first_germs(basis, count)
    # ψ_k(l·ξ) = Σ √(k!/α!) l^α ψ_α(ξ) over |α| = k, for a unit vector l.
    shaped = series[:, powers.sum(axis=1) - 1] * multiplicities * np.prod(directions[:, None] ** powers, axis=2)
    used = shaped.any(axis=0) | (powers.sum(axis=1) == 1)
    # Not every correlation is attainable, so take the nearest expansion that has it (orthogonal Procrustes).
    left, _, right = linalg.svd(root.T @ shaped[:, used], full_matrices=False)
    coupled = np.zeros((count, basis.size - 1))
    coupled[:, columns[used]] = np.linalg.norm(anomalies, axis=1, keepdims=True) * (root @ left @ right)
    return coupled


def _score_directions(series: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """Unit rows L for ``κ = L·ξ``. The correlations ρ of the κ solve ``Σ_k a_ik a_jk ρ^k = correlation_ij``."""
    products, orders = series[:, None] * series, np.arange(1, series.shape[1] + 1)
    rho = correlation
    for _ in range(_NEWTON_STEPS):
        terms = products * rho[..., None] ** (orders - 1)
        rho = np.clip(rho - (rho * terms.sum(axis=2) - correlation) / np.maximum(terms @ orders, 0.1), -1.0, 1.0)
    values, vectors = linalg.eigh(rho)
    return triangular_root(_unit_rows(vectors * np.sqrt(np.maximum(values, 0.0))))


@lru_cache(maxsize=8)
def _terms_in_first_germs(basis: Basis, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their places after the constant, their multi-indices α, and √(|α|!/α!)."""
    columns = np.flatnonzero(~basis.indices[1:, count:].any(axis=1))
    powers = basis.indices[1:][columns, :count]
    factorials = np.cumprod(np.maximum(np.arange(basis.degree + 1.0), 1.0))
    return columns, powers, np.sqrt(factorials[powers.sum(axis=1)] / factorials[powers].prod(axis=1))
