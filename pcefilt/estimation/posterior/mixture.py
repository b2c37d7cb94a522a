"""Mixtures of normal or Student-t densities: their nodes, and their fit to weighted points."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

_POINTS_PER_DIMENSION = 80  # that a component of a fitted density should own


def log_sum(logarithms: np.ndarray) -> np.ndarray:
    """Along the first axis."""
    top = np.nan_to_num(logarithms.max(axis=0), neginf=0.0)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(logarithms - top).sum(axis=0))


class SobolStream:
    """Always the same scrambled Sobol points, handed out in order."""

    def __init__(self, size: int) -> None:
        from scipy.stats import qmc

        self._engine = qmc.Sobol(size, seed=0)

    def take(self, count: int) -> np.ndarray:
        """``(size, count)`` points strictly inside the unit cube."""
        if not self._engine.num_generated:  # SciPy warns unless the first count is a power of two
            return np.hstack([self._engine.random(1).T + 2.0**-31, self.take(count - 1)])
        return self._engine.random(count).T + 2.0**-31


@dataclass(frozen=True, eq=False)
class Mixture:
    """Components with ``(K,)`` weights, ``(K, d)`` means and ``(K, d, d)`` lower triangular roots of their scales."""

    weights: np.ndarray
    means: np.ndarray
    roots: np.ndarray
    freedom: float = math.inf

    @classmethod
    def of(cls, weights: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> Mixture:
        jitter = 1e-13 * covariances * np.eye(means.shape[1]) + 1e-100 * np.eye(means.shape[1])
        return cls(weights / weights.sum(), means, np.linalg.cholesky(covariances + jitter))

    @classmethod
    def standard(cls, size: int) -> Mixture:
        return cls(np.ones(1), np.zeros((1, size)), np.eye(size)[None])

    @classmethod
    def joined(cls, *parts: tuple[float, Mixture]) -> Mixture:
        """Of several mixtures, each with its share."""
        weights = np.concatenate([share * part.weights for share, part in parts])
        means, roots = (np.concatenate([getattr(part, name) for _, part in parts]) for name in ("means", "roots"))
        return cls(weights / weights.sum(), means, roots)

    @classmethod
    def of_cloud(cls, points: np.ndarray) -> Mixture:
        """Fitted to equally weighted points of unit covariance, by splitting components while they own enough."""
        mixture, weights = cls.standard(len(points)), np.ones(points.shape[1])
        for _ in range(int(np.clip(np.log2(points.shape[1] / (_POINTS_PER_DIMENSION * len(points))), 0, 5))):
            axes, spreads, _ = np.linalg.svd(mixture.roots)
            shifts = 0.7 * axes[..., 0] * spreads[:, :1]
            narrowed = mixture.roots @ mixture.roots.mT - shifts[..., None] * shifts[:, None]
            means = np.vstack([mixture.means - shifts, mixture.means + shifts])
            mixture = cls.of(np.tile(mixture.weights, 2), means, np.tile(narrowed, (2, 1, 1))).fitted(
                points, weights, 12
            )
        return mixture

    def after_standard(self, count: int) -> Mixture:
        """With so many independent standard normal coordinates in front."""
        roots = np.pad(self.roots, ((0, 0), (count, 0), (count, 0)))
        roots[:, range(count), range(count)] = 1.0
        return Mixture(self.weights, np.pad(self.means, ((0, 0), (count, 0))), roots)

    def widened(self, factor: float) -> Mixture:
        return replace(self, roots=factor * self.roots)

    @cached_property
    def inverse_roots(self) -> np.ndarray:
        return np.linalg.inv(self.roots)

    def log_parts(self, points: np.ndarray) -> np.ndarray:
        """The ``(K, Q)`` logarithms of each component's weight times its density, at ``(d, Q)`` points."""
        size, freedom = self.means.shape[1], self.freedom
        pairs = zip(self.inverse_roots, self.means, strict=True)
        squares = np.array([np.square(inverse @ (points - mean[:, None])).sum(axis=0) for inverse, mean in pairs])
        if math.isinf(freedom):
            shapes = -0.5 * (squares + size * math.log(2 * math.pi))
        else:
            norm = math.lgamma((freedom + size) / 2) - math.lgamma(freedom / 2) - size / 2 * math.log(freedom * math.pi)
            shapes = norm - (freedom + size) / 2 * np.log1p(squares / freedom)
        return shapes + (np.log(self.weights) - np.log(np.diagonal(self.roots, 0, 1, 2)).sum(axis=1))[:, None]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return log_sum(self.log_parts(points))

    def responsibilities(self, points: np.ndarray) -> np.ndarray:
        parts = self.log_parts(points)
        return np.exp(parts - log_sum(parts))

    def slopes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For normal components: the ``(Q, d)`` gradients of the log-density, and the local precisions."""
        shares, precisions = self.responsibilities(points), self.inverse_roots.mT @ self.inverse_roots
        pulls = precisions @ (self.means[..., None] - points)
        return np.einsum("kq,kiq->qi", shares, pulls), np.tensordot(shares.T, precisions, 1)

    def share_below(self, coordinate: int, levels: np.ndarray) -> np.ndarray:
        from scipy.special import stdtr

        scales = np.linalg.norm(self.roots[:, coordinate], axis=1)
        return stdtr(self.freedom, (levels[:, None] - self.means[:, coordinate]) / scales) @ self.weights

    def lay(self, count: int, stream: SobolStream) -> tuple[np.ndarray, Mixture]:
        """``(d, count)`` nodes, and the mixture with the weights that they really have. `stream` has d + 1 rows."""
        from scipy.special import gammaincinv, ndtri

        counts = np.diff(np.rint(np.cumsum(np.append(0, self.weights)) * count)).astype(int)
        cube, used = stream.take(count), counts > 0
        standard = ndtri(cube[:-1])
        if not math.isinf(self.freedom):
            standard /= np.sqrt(gammaincinv(self.freedom / 2, cube[-1]) * 2 / self.freedom)
        blocks = zip(self.means, self.roots, np.hsplit(standard, np.cumsum(counts)[:-1]), strict=True)
        nodes = np.hstack([mean[:, None] + root @ block for mean, root, block in blocks])
        return nodes, Mixture(counts[used] / count, self.means[used], self.roots[used], self.freedom)

    def fitted(self, points: np.ndarray, weights: np.ndarray, steps: int = 3) -> Mixture:
        """A few steps of EM. A component that owns few points stays near its old shape, and one with none goes."""
        mixture, size = self, len(points)
        for _ in range(steps):
            owned = mixture.responsibilities(points) * weights
            masses = owned.sum(axis=1)
            kept = masses > 1e-4 * masses.sum()
            owned, roots = owned[kept] / masses[kept, None], mixture.roots[kept]
            counts, means = 1 / np.square(owned).sum(axis=1), owned @ points.T
            gaps = (points - mean[:, None] for mean in means)
            scatters = np.array([gap * shares @ gap.T for gap, shares in zip(gaps, owned, strict=True)])
            trust = (counts / (counts + 2 * size))[:, None, None]
            mixture = Mixture.of(masses[kept], means, trust * scatters + (1 - trust) * roots @ roots.mT)
        return mixture
