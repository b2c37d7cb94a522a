"""The three square-root updates on plain arrays, shared by chaos expansions and ensembles.

Anomalies are any factor of a covariance, ``C = A · Aᵀ``: the orthonormal coefficients without the mean, or
the centred members of an ensemble over √(members − 1). Every form maps the ``(n, terms)`` anomalies of the
state, the ``(m, terms)`` anomalies of the predicted measurement, the ``(m,)`` innovation and the noise to the
shift of the state's mean and its new anomalies.
"""

from __future__ import annotations

import numpy as np

from pcefilt.filters.updates.localisation import Localisation
from pcefilt.modelling.additive_noise import Noise
from pcefilt.numerics import linalg
from pcefilt.numerics.gain import inverse_root, require_finite, scaled_svd, symmetric_power, unit_scales

Analysis = tuple[np.ndarray, np.ndarray]


def transform_form(state: np.ndarray, predicted: np.ndarray, innovation: np.ndarray, noise: Noise) -> Analysis:
    """Update by PCTU (van Dijk et al. 2024, §3.3): ``Q̂ · (I + Ŝᵀ R⁻¹ Ŝ)^(−1/2)`` from a thin SVD of ``R^(−1/2) Ŝ``."""
    shift = np.zeros(len(state))
    if noise.is_singular:
        # Noise-free readings fix some directions outright; the other sensors then act on what is left.
        solver, fixed = scaled_svd(noise.exact_part(predicted))
        weights = fixed.T @ (solver @ noise.exact_part(innovation))
        shift = state @ weights
        innovation = innovation - predicted @ weights
        state = _contract(state, fixed, 0.0)
        predicted = _contract(predicted, fixed, 0.0)
    moved, anomalies = whitened_transform(state, noise.whiten(predicted), noise.whiten(innovation))
    return shift + moved, anomalies


def whitened_transform(state: np.ndarray, predicted: np.ndarray, innovation: np.ndarray) -> Analysis:
    """Do what `transform_form` does, for independent noise of unit variance. Leading axes hold separate updates."""
    require_finite(predicted)
    left, singular, directions = _thin_svd(predicted)
    factors = 1 / np.hypot(1.0, singular[..., None, :])
    weights = (singular[..., None, :] * factors * factors * (innovation[..., None, :] @ left)) @ directions
    return np.vecdot(state, weights), _contract(state, directions, factors)


def _thin_svd(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the thin SVD. That of a stack comes from its Gram matrices in half the time, unless they lose digits."""
    if matrices.ndim == 2:
        return linalg.svd(matrices, full_matrices=False)
    if matrices.shape[1] > matrices.shape[2]:
        left, singular, right = _thin_svd(matrices.mT)
        return right.mT, singular, left.mT
    squares, left = linalg.eigh(matrices @ matrices.mT)
    singular = np.sqrt(np.maximum(squares, 1e-16))
    right = left.mT @ matrices / singular[..., None]
    sharp = (squares > 1e5).any(axis=-1)
    if sharp.any():
        left[sharp], singular[sharp], right[sharp] = linalg.svd(matrices[sharp], full_matrices=False)
    return left, singular, right


def svd_form(state: np.ndarray, predicted: np.ndarray, innovation: np.ndarray, noise: Noise) -> Analysis:
    """Update by SRPCU (Pajonk's thesis, Algorithm 2): ``Q̂ · V √(I − ΣᵀΣ) Vᵀ`` with ``U Σ Vᵀ = (C_s + R)^(−1/2) Ŝ``."""
    whitener = inverse_root(predicted @ predicted.T + noise.cov())
    whitened = whitener @ predicted
    _, singular, directions = linalg.svd(whitened, full_matrices=False)
    factors = np.sqrt(np.maximum(1 - singular**2, 0.0))
    return state @ (whitened.T @ (whitener @ innovation)), _contract(state, directions, factors)


def gain_form(
    state: np.ndarray,
    predicted: np.ndarray,
    innovation: np.ndarray,
    noise: Noise,
    localisation: Localisation | None = None,
) -> Analysis:
    """Update by PCSKF: ``Q̂ − K̃ Ŝ`` with ``K̃ = C_qs (√P)⁻ᵀ (√P + √R)⁻¹`` and ``P = C_s + R``."""
    cross_cov = state @ predicted.T
    cov = predicted @ predicted.T
    if localisation is not None:
        cross_cov, cov = localisation.localise(cross_cov, cov)
    scales = unit_scales(np.diag(cov) + noise.variances)
    noise_cov = noise.cov() / scales / scales[:, None]
    total = cov / scales / scales[:, None] + noise_cov
    inverse = symmetric_power(total, -0.5)
    half_gain = (cross_cov / scales) @ inverse
    # (√P + √R)⁻¹ = (I + √P⁻¹ √R)⁻¹ √P⁻¹, which needs no second decision about the rank.
    damping = np.eye(noise.size) + inverse @ symmetric_power(noise_cov, 0.5)
    reduced_gain = half_gain @ linalg.solve(damping, inverse) / scales
    return half_gain @ (inverse @ (innovation / scales)), state - reduced_gain @ predicted


def _contract(anomalies: np.ndarray, directions: np.ndarray, factors: np.ndarray | float) -> np.ndarray:
    """Scale `anomalies` along orthonormal `directions`, without a terms × terms matrix."""
    contracted = anomalies + ((anomalies @ directions.mT) * (factors - 1)) @ directions
    if np.any(factors == 0):
        # Rounding left in a row that is now known would look like information to the next perfect sensor.
        contracted[np.linalg.norm(contracted, axis=1) < 1e-13 * np.linalg.norm(anomalies, axis=1)] = 0.0
    return contracted
