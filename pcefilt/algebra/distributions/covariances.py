"""Checks and square roots of the covariance matrices that a user gives."""

from __future__ import annotations

import numpy as np

from pcefilt.numerics import linalg
from pcefilt.runtime.errors import ModelError

ROUNDING = 1e-8
"""An asymmetry or a negative eigenvalue of this relative size is put down to rounding in the user's computation."""


def covariance_root(covariance: np.ndarray, name: str) -> np.ndarray:
    """Return a square L with ``L Lᵀ = covariance``, which is Cholesky's where that exists. Units do not matter."""
    spreads = np.sqrt(np.abs(np.diag(covariance)))
    divisors = np.where(spreads > 0, spreads, 1.0)
    correlation = checked_symmetric(covariance / np.outer(divisors, divisors), name)
    try:
        return spreads[:, None] * linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        values, vectors = eigenpairs(correlation, name)
        return spreads[:, None] * vectors * np.sqrt(values)


def checked_symmetric(matrix: np.ndarray, name: str) -> np.ndarray:
    """Make a matrix exactly symmetric, or refuse it if it is not nearly so."""
    gaps = np.abs(matrix - matrix.T)
    if gaps.max(initial=0.0) > ROUNDING * np.abs(matrix).max(initial=0.0):
        row, column = np.unravel_index(gaps.argmax(), gaps.shape)
        raise ModelError(f"{name} must be symmetric, but its entries [{row}, {column}] and [{column}, {row}] differ.")
    return (matrix + matrix.T) / 2


def eigenpairs(matrix: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Decompose a positive semidefinite matrix, with the largest eigenvalue first and rounding noise set to zero."""
    values, vectors = linalg.eigh(matrix)
    if values[0] < -ROUNDING * abs(values[-1]):
        raise ModelError(
            f"{name} must be positive semidefinite, but after scaling it has the eigenvalue {values[0]:.3g}. Look for "
            "a negative variance, or for correlations that are past 1 or contradict one another."
        )
    values[values < len(values) * np.finfo(float).eps * values[-1]] = 0.0
    return values[::-1], vectors[:, ::-1]
