"""Polynomials in a recent state, in place of the germs (Rosić 2019, §7.1), and the check that they still serve."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.numerics import linalg

_DEPENDENT = 1e-7  # what is left of a polynomial of unit norm that the earlier ones span
_GRID = np.linspace(-6.0, 6.0, 121)


@dataclass(frozen=True)
class StateBasis:
    """Polynomials ``mixing @ monomials((ζ − centre) / scale)``, of which the first is the constant."""

    centre: np.ndarray
    scale: np.ndarray
    powers: np.ndarray
    mixing: np.ndarray | None = None

    @classmethod
    def of_monomials(cls, draws: np.ndarray, degree: int, q: float) -> StateBasis:
        """Build the nonlinear map of Eq. 91, for the ζ of which there are ``(variables, count)`` `draws`."""
        varies = np.ptp(draws, axis=1) > 0
        indices = total_degree_basis((HERMITE,) * int(varies.sum()), degree, q).indices
        powers = np.zeros((len(indices), len(draws)), dtype=np.intp)
        powers[:, varies] = indices
        return cls(draws.mean(axis=1, keepdims=True), np.where(varies, draws.std(axis=1), 1.0)[:, None], powers)

    @classmethod
    def by_gram_schmidt(cls, draws: np.ndarray, degree: int, q: float) -> StateBasis:
        """Make the monomials orthonormal over the draws by modified Gram-Schmidt (Eq. 89). Drop dependent ones."""
        plain = cls.of_monomials(draws, degree, q)
        # A QR factor has the same inner products as the draws, in far fewer columns.
        vectors = np.asarray(linalg.qr(plain.evaluate(draws).T, mode="r")).T / np.sqrt(draws.shape[1])
        norms = np.linalg.norm(vectors, axis=1)
        vectors /= norms[:, None]
        mixing = np.diag(1 / norms)
        kept = []
        for row in range(len(vectors)):
            norm = np.linalg.norm(vectors[row])
            if norm > _DEPENDENT:
                vectors[row] /= norm
                mixing[row] /= norm
                overlaps = vectors[row + 1 :] @ vectors[row]
                vectors[row + 1 :] -= np.outer(overlaps, vectors[row])
                mixing[row + 1 :] -= np.outer(overlaps, mixing[row])
                kept.append(row)
        mixing[0, 0] = 1.0
        return cls(plain.centre, plain.scale, plain.powers, mixing[kept])

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(terms, count)`` values at ``(variables, count)`` points."""
        monomials = np.ones((len(self.powers), points.shape[1]))
        for values, powers in zip((points - self.centre) / self.scale, self.powers.T, strict=True):
            monomials *= np.vander(values, powers.max() + 1, increasing=True).T[powers]
        return monomials if self.mixing is None else self.mixing @ monomials


def informative_draws(polynomials: np.ndarray, count: int) -> np.ndarray:
    """Choose `count` draws at which to run the model, given the ``(terms, draws)`` values of a basis.

    Up to half are the extremes that pivoting picks, so that the fit never has to extrapolate. The rest are typical.
    """
    from scipy.linalg import qr

    extremes = qr(polynomials, mode="r", pivoting=True)[1][: min(len(polynomials), count // 2)]
    return np.concatenate([extremes, np.setdiff1d(np.arange(count), extremes)])[:count]


def divergence(runs: np.ndarray, predictions: np.ndarray) -> float:
    """Return the largest Kullback-Leibler divergence of a row of `predictions` from `runs`, by kernel densities.

    Both are at the same inputs, so sampling error cancels: it is zero for exact predictions, and e²/2 or somewhat
    less for a shift by e standard deviations.
    """
    centre = runs.mean(axis=1, keepdims=True)
    scale = np.maximum(runs.std(axis=1, keepdims=True), 1e-7 * np.abs(centre) + 1e-150)
    bandwidth = 1.06 * runs.shape[1] ** -0.2  # Silverman's rule
    densities = []
    for values in (runs, predictions):
        distances = np.clip((values - centre) / scale, _GRID[0], _GRID[-1])[..., None] - _GRID
        density = np.exp(-0.5 * (distances / bandwidth) ** 2).sum(axis=1) + 1e-12
        densities.append(density / density.sum(axis=1, keepdims=True))
    return float(np.sum(densities[0] * np.log(densities[0] / densities[1]), axis=1).max())
