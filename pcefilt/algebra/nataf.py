"""The Nataf transform: any random vector as a Hermite expansion with one germ per component (Rosić 2019, §7.1).

Component i becomes ``Σ_k a_ik ψ_k(κ_i)``, the series of its quantile function in a standard normal κ_i. The κ are
correlated so that the components are (Eqs. 92 to 95). The mean and the covariance are kept exactly, and with them every
linear constraint. Dependence beyond correlation is lost.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis, total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.quadrature import normal_quantile, scattered_rule
from pcefilt.algebra.series.projection import expand_ridges
from pcefilt.numerics import linalg
from pcefilt.numerics.gain import triangular_root

_POINTS = 2**11
"""This many quasi-random points give the shape of a marginal to about a hundredth of its standard deviation."""

_NEWTON_STEPS = 6
"""The correlation of two components is nearly linear in that of their normals, so Newton's method needs few steps."""

_SMALLEST_SLOPE = 0.1
"""This bounds Newton's step where the correlation hardly responds, near the most that two marginals can attain."""

_SHAPE_TOLERANCE = 0.02
"""A marginal this close to its target, in standard deviations, is as close as `_POINTS` can tell."""


def nataf_rebase(coefficients: np.ndarray, basis: Basis, onto: Basis | None = None) -> np.ndarray:
    """Move series onto the first germs of a Hermite basis, with their mean, covariance and nearly their marginals.

    Parameters
    ----------
    coefficients : (variables, terms) array
        The series on `basis`.
    onto : Basis, optional
        The basis of the result, by default `basis`. It needs a germ for each variable, and further germs stay unused.
    """
    onto = basis if onto is None else onto
    anomalies = coefficients[:, 1:]
    shapes = _shapes_of_series(anomalies, basis, onto.degree)
    return np.column_stack([coefficients[:, 0], _coupled(shapes, anomalies, onto)])


def nataf_from_draws(draws: np.ndarray, basis: Basis, corrections: int = 0) -> np.ndarray:
    """Fit series with the mean, covariance and nearly the marginals of equally likely ``(variables, count)`` draws.

    The Hermite `basis` needs as many germs as the rank of the covariance. Where no Gaussian copula gives that
    covariance, as under a linear constraint, imposing it distorts the marginals. Up to `corrections` steps of defect
    correction then restore them, each of which evaluates the basis at some thousand points.
    """
    mean, anomalies = centred(draws)
    target = _unit_rows(quantile_series(anomalies, basis.degree))
    root = anomalies / np.sqrt(draws.shape[1])
    shapes = target
    latest = _coupled(shapes, root, basis)
    best = latest
    least_defect = math.inf
    for _ in range(corrections):
        defects = target - _unit_rows(_shapes_of_series(latest, basis, basis.degree))
        defect = float(np.linalg.norm(defects))
        if defect >= least_defect:
            break
        best = latest
        least_defect = defect
        if np.linalg.norm(defects, axis=1).max() < _SHAPE_TOLERANCE:
            break
        shapes = shapes + defects
        latest = _coupled(shapes, root, basis)
    return np.column_stack([mean, best])


def centred(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of each row and the deviations from it, which for a constant are exactly zero."""
    shifted = draws - draws[:, :1]
    shift = shifted.mean(axis=1)
    return draws[:, 0] + shift, shifted - shift[:, None]


def quantile_series(draws: np.ndarray, degree: int) -> np.ndarray:
    """Project the empirical quantile function of each row onto the Hermite polynomials of degree 1 to `degree`.

    That function is a staircase, and a unit step at the score u adds ``φ(u) ψ_{k-1}(u) / √k`` to coefficient k.
    """
    count = draws.shape[1]
    scores = normal_quantile(np.arange(1, count) / count)
    density = np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi)
    kernel = HERMITE.evaluate(scores, degree - 1) * density / np.sqrt(np.arange(1, degree + 1))[:, None]
    return np.diff(np.sort(draws, axis=1), axis=1) @ kernel.T


def _shapes_of_series(anomalies: np.ndarray, basis: Basis, degree: int) -> np.ndarray:
    """Estimate the `quantile_series` of each row of coefficients, which leave out the constant."""
    affine = np.where(basis.degrees[1:] == 1, anomalies, 0.0)
    shapes = np.zeros((len(anomalies), degree))
    shapes[:, 0] = np.linalg.norm(affine, axis=1)
    curved = (anomalies != affine).any(axis=1)
    if curved.any():
        # The Gaussian part is known, so subtracting its estimate cancels most of the error of the points.
        draws = np.vstack([anomalies[curved], affine[curved]]) @ _polynomials_at_points(basis)
        whole, gaussian = np.split(quantile_series(draws, degree), 2)
        shapes[curved] += whole - gaussian
    return shapes


@lru_cache(maxsize=8)
def _polynomials_at_points(basis: Basis) -> np.ndarray:
    nodes, _ = scattered_rule(basis.families, _POINTS)
    return basis.evaluate(nodes)[1:]


def _unit_rows(rows: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(norms > 0, norms, 1.0)


def correlation_rank(anomalies: np.ndarray) -> int:
    """Count the independent directions among the rows, whatever their units."""
    return int(np.linalg.matrix_rank(_unit_rows(anomalies), tol=1e-8))  # Its square is lost in rounding.


def _narrow_root(factor: np.ndarray, columns: int) -> np.ndarray:
    """Return L of at most `columns` columns such that ``L Lᵀ`` is nearest to ``factor factorᵀ``."""
    if len(factor) <= columns:
        return triangular_root(factor)
    vectors, values, _ = linalg.svd(factor, full_matrices=False)
    signs = np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))])  # The SVD leaves them open.
    return (vectors * signs * values)[:, :columns]


def _coupled(shapes: np.ndarray, anomalies: np.ndarray, basis: Basis) -> np.ndarray:
    """Return the terms after the constant, for marginals like `shapes` and the covariance ``anomalies anomaliesᵀ``."""
    germs = len(basis.families)
    shapes = _unit_rows(shapes)
    root = _narrow_root(_unit_rows(anomalies), germs)
    values, vectors = linalg.eigh(_score_correlations(shapes, root @ root.T))
    loadings = _narrow_root(_unit_rows(vectors * np.sqrt(np.maximum(values, 0.0))), germs)

    # Each row is one κ as an affine series. A constant has none, and any will do for it.
    scores = np.zeros((len(shapes), 1 + germs))
    scores[:, 1 : 1 + loadings.shape[1]] = loadings
    scores[~scores.any(axis=1), 1] = 1.0
    affine = total_degree_basis(basis.families, 1)
    series = expand_ridges(np.column_stack([np.zeros(len(shapes)), shapes]), affine, scores, basis)[:, 1:]

    # Not every correlation is attainable, so take the nearest series that have it (orthogonal Procrustes).
    is_first_order = (basis.degrees[1:] == 1) & (basis.terms.positions[1:, 0] < root.shape[1])
    used = series.any(axis=0) | is_first_order
    left, _, right = linalg.svd(root.T @ series[:, used], full_matrices=False)
    series[:, used] = np.linalg.norm(anomalies, axis=1, keepdims=True) * (root @ left @ right)
    return series


def _score_correlations(shapes: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """Solve ``Σ_k a_ik a_jk ρ^k = correlation_ij`` for the correlations ρ of the κ, by Newton's method."""
    products = shapes[:, None] * shapes
    orders = np.arange(1, shapes.shape[1] + 1)
    rho = correlation
    for _ in range(_NEWTON_STEPS):
        terms = products * rho[..., None] ** (orders - 1)
        residuals = rho * terms.sum(axis=2) - correlation
        rho = np.clip(rho - residuals / np.maximum(terms @ orders, _SMALLEST_SLOPE), -1.0, 1.0)
    return rho
