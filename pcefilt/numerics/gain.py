"""Pseudo-inverses and square roots of covariances whose rank does not depend on the units."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from pcefilt.numerics import linalg
from pcefilt.runtime.errors import DataError, DivergenceError

EPSILON = float(np.finfo(float).eps)


def solve_gain(cross_cov: ArrayLike, cov: ArrayLike) -> np.ndarray:
    """The Kalman gain ``K = cross_cov · cov⁺``.

    `cov` is scaled to unit diagonal before it is pseudo-inverted (Pajonk et al. 2011, §5.1). Redundant
    sensors are therefore harmless, and a sensor in small units is not mistaken for one.

    Parameters
    ----------
    cross_cov : (n, m) array
        The covariance of the state with the predicted measurement.
    cov : (m, m) array
        The covariance of the predicted measurement, noise included.

    Returns
    -------
    (n, m) array

    Examples
    --------
    >>> pf.solve_gain([[2.0, 2.0]], [[4.0, 4.0], [4.0, 4.0]])
    array([[0.25, 0.25]])
    """
    cross_cov = np.asarray(cross_cov, dtype=float)
    cov = np.asarray(cov, dtype=float)
    if cov.ndim == 0:
        return solve_gain(cross_cov[..., None], cov[None, None])[..., 0]
    if cov.shape != cross_cov.shape[-1:] * 2:
        raise DataError(f"The shapes must be (n, m) and (m, m), got {cross_cov.shape} and {cov.shape}.")
    require_finite(cross_cov)
    whitener = inverse_root(cov)
    return (cross_cov @ whitener.T) @ whitener


def require_finite(*arrays: np.ndarray) -> None:
    """Stop before LAPACK sees a NaN or an infinity, on which it can hang."""
    if not all(np.isfinite(array).all() for array in arrays):
        raise DivergenceError(
            "the update received NaN or infinite values; check that the predicted measurement is finite "
            "over the whole prior, or narrow the prior"
        )


def unit_scales(variances: np.ndarray) -> np.ndarray:
    """Standard deviations that can be divided by: 1 where there is no variance."""
    return np.sqrt(np.where(variances > 0, variances, 1.0))


def spectrum(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and eigenvectors of a semidefinite matrix, with those lost in rounding set to 0."""
    require_finite(matrix)
    values, vectors = linalg.eigh(matrix)
    return np.where(values > 4 * len(values) * EPSILON * values.max(initial=0.0), values, 0.0), vectors


def scaled_spectrum(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The standard deviations of `cov` and the `spectrum` of its correlation matrix."""
    require_finite(cov)
    scales = unit_scales(np.diag(cov))
    return scales, *spectrum(cov / scales / scales[:, None])


def inverse_root(cov: np.ndarray) -> np.ndarray:
    """A ``(rank, m)`` matrix W with ``W · cov · Wᵀ = I``."""
    scales, values, vectors = scaled_spectrum(cov)
    kept = values > 0
    return (vectors[:, kept] / np.sqrt(values[kept])).T / scales


def triangular_root(factor: np.ndarray) -> np.ndarray:
    """Return a square lower-triangular L with ``L Lᵀ = factor factorᵀ``, found without squaring anything."""
    rows, columns = factor.shape
    if columns < rows:
        factor = np.pad(factor, [(0, 0), (0, rows - columns)])
    upper = np.asarray(linalg.qr(factor.T, mode="r"))
    return upper.T * np.where(upper.diagonal() < 0, -1.0, 1.0) + 0.0


def symmetric_power(matrix: np.ndarray, power: float) -> np.ndarray:
    """A semidefinite matrix to a real power, taken on its range."""
    values, vectors = spectrum(matrix)
    kept = values > 0
    return (vectors[:, kept] * values[kept] ** power) @ vectors[:, kept].T


def scaled_svd(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``(W, V)`` such that ``V = W · rows`` is an orthonormal basis of the span of `rows`."""
    require_finite(rows)
    scales = unit_scales(np.einsum("ij,ij->i", rows, rows))
    left, singular, right = linalg.svd(rows / scales[:, None], full_matrices=False)
    kept = singular > 1e-12 * singular.max(initial=0.0)
    return (left[:, kept] / singular[kept]).T / scales, right[kept]
