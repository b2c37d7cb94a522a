"""The process noise of a black box, spread by dynamics that can only be probed."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pcefilt.algebra.polynomials.families import LEGENDRE

_PROBE_FRACTION = 0.1459  # of the span; no round fraction of it, which a period might divide
_PROBES = 6
_NEAR_IDENTITY = 0.6  # for the eigenvalues of X below, so that the Gauss rule for log(I + X) converges quickly
_GAUSS_POINTS = 12


def probed_slopes(
    move: Callable[[np.ndarray, float], np.ndarray],
    states: np.ndarray,
    weights: np.ndarray,
    rates: np.ndarray,
    length: float,
) -> np.ndarray:
    """Return A in x′ ≈ A·x + b about the mean of some `states`, to which noise adds variance at these `rates`.

    It comes from secants of ``move(points, duration)``, over a time that is short enough to have a logarithm.
    """
    centre = states @ weights
    reach = np.max([np.ptp(states, axis=1) / 4, 1e-5 * np.abs(centre), 1e-3 * np.sqrt(rates * length)], axis=0)
    reach[reach == 0] = 1e-6
    points = centre[:, None] + np.pad(np.diag(reach), [(0, 0), (1, 0)])
    identity = np.eye(len(centre))
    duration = length
    for _ in range(_PROBES):
        duration *= _PROBE_FRACTION
        moved = move(points, duration)
        change = (moved[:, 1:] - moved[:, :1]) / reach - identity
        if np.abs(np.linalg.eigvals(change)).max() < _NEAR_IDENTITY:
            # log(I + X) = ∫ X·(I + t·X)⁻¹ dt over (0, 1). SciPy's logm draws on NumPy's global random state.
            nodes, gauss_weights = LEGENDRE.gauss(_GAUSS_POINTS)  # of a uniform variable with unit variance
            terms = np.linalg.solve(identity + (0.5 + nodes[:, None, None] / np.sqrt(12)) * change, change[None])
            return np.tensordot(gauss_weights, terms, 1) / duration
    return change / duration


def accumulated(slopes: np.ndarray, rates: np.ndarray, length: float) -> np.ndarray:
    """Solve P′ = A·P + P·Aᵀ + diag(rates) from zero, by Van Loan's formula over a short time and then doubling."""
    from scipy.linalg import expm

    size = len(rates)
    scale = rates.max()
    fastest = np.abs(np.linalg.eigvals(slopes)).max()
    doublings = int(np.log2(1 + fastest * length))
    generator = np.block([[-slopes, np.diag(rates / scale)], [np.zeros((size, size)), slopes.T]])
    blocks = expm(generator * length / 2**doublings)
    transition = blocks[size:, size:].T
    covariance = transition @ blocks[:size, size:]
    for _ in range(doublings):
        covariance = covariance + transition @ covariance @ transition.T
        transition = transition @ transition
    return scale * (covariance + covariance.T) / 2
