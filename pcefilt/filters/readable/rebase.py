"""Puts a posterior back on the filter's basis for the next interval."""

from __future__ import annotations

import numpy as np

from pcefilt.algebra.nataf import nataf_rebase
from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.numerics import linalg
from pcefilt.numerics.gain import triangular_root, unit_scales

_POWER_STEPS = 3


def gaussian_rebase(coefficients: np.ndarray, basis: Basis) -> np.ndarray:
    """Put the mean and covariance on first-order terms alone, so that variance cannot pile up in the highest."""
    root = triangular_root(coefficients[:, 1:])[:, : coefficients.shape[1] - 1]
    rebased = np.zeros((len(coefficients), basis.size))
    rebased[:, 0] = coefficients[:, 0]
    rebased[:, 1 : 1 + root.shape[1]] = root
    return rebased


def no_rebase(coefficients: np.ndarray, basis: Basis) -> np.ndarray:
    return coefficients


REBASES = {"gaussian": gaussian_rebase, "nataf": nataf_rebase, None: no_rebase}


def leading_directions(coefficients: np.ndarray, rank: int) -> tuple[np.ndarray, float]:
    """Return the mean with `rank` principal columns of a root of the covariance, and the share of variance dropped.

    Each variable counts in its own standard deviations, so units do not matter.
    """
    anomalies = coefficients[:, 1:]
    if min(anomalies.shape) <= rank:
        return coefficients, 0.0
    _, singular, directions = linalg.svd(_standardised(anomalies), full_matrices=False)
    dropped = np.sum(singular[rank:] ** 2) / (np.sum(singular**2) + 1e-300)
    return np.column_stack([coefficients[:, 0], anomalies @ directions[:rank].T]), float(dropped)


def low_rank_prior(prior: np.ndarray, rank: int) -> tuple[np.ndarray, float]:
    """Return a prior on `rank` germs in which every variable keeps its variance, and the share outside them.

    Independent variables have no principal directions: a truncation would keep some and make the rest certain, and
    no update could then correct those. So fixed pseudo-random directions are turned part of the way to the
    principal ones, which is exact for a prior of that rank.
    """
    root = prior[:, 1:]
    if root.shape[1] <= rank:
        return prior, 0.0
    scaled = _standardised(root)
    directions = np.random.default_rng(0).standard_normal((root.shape[1], rank))
    for _ in range(_POWER_STEPS):
        directions = linalg.qr(scaled.T @ (scaled @ directions)).Q
    kept = scaled @ directions
    dropped = max(1 - np.sum(kept**2) / np.sum(scaled**2), 0.0) if scaled.any() else 0.0
    return np.column_stack([prior[:, 0], np.linalg.norm(root, axis=1)[:, None] * _standardised(kept)]), float(dropped)


def _standardised(anomalies: np.ndarray) -> np.ndarray:
    return anomalies / unit_scales(np.vecdot(anomalies, anomalies))[:, None]
