"""Mixtures of normal or Student-t densities: their nodes, and their fit to weighted points."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

_POINTS_PER_DIMENSION = 80  # that a component of a fitted density should own
_POINTS_IN_CACHE = 4096


def log_sum(logarithms: np.ndarray) -> np.ndarray:
    """Along the first axis."""
    top = np.nan_to_num(logarithms.max(axis=0), neginf=0.0)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(logarithms - top).sum(axis=0))


def to_flat(points: np.ndarray) -> np.ndarray:
    from scipy.special import ndtr

    return ndtr(points)


def log_slope(points: np.ndarray) -> np.ndarray:
    """Of `to_flat`."""
    return -0.5 * (points**2 + math.log(2 * math.pi))


def _in_both(points: np.ndarray, needed: object) -> np.ndarray:
    return np.vstack([points, to_flat(points)]) if needed else points


def _picks(flat: np.ndarray) -> np.ndarray:
    return np.arange(len(flat)) + len(flat) * flat


def _by_owner(matrices: np.ndarray, vectors: np.ndarray, owners: np.ndarray) -> np.ndarray:
    products = np.empty(vectors.shape)
    for owner, matrix in enumerate(matrices):
        products[:, owners == owner] = matrix @ vectors[:, owners == owner]
    return products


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
    """Components with ``(K,)`` weights, ``(K, d)`` means and ``(K, d, d)`` lower triangular roots of their scales.

    Where the ``(K, d)`` `flat` is true, a component has that shape not in the coordinate u but in Φ(u).
    """

    weights: np.ndarray
    means: np.ndarray
    roots: np.ndarray
    freedom: float = math.inf
    flat: np.ndarray = field(default_factory=lambda: np.zeros(1, dtype=bool))

    def __post_init__(self) -> None:
        object.__setattr__(self, "flat", np.broadcast_to(self.flat, self.means.shape))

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
        means, roots, flat = (
            np.concatenate([vars(part)[name] for _, part in parts]) for name in ("means", "roots", "flat")
        )
        return cls(weights / weights.sum(), means, roots, flat=flat)

    @classmethod
    def of_cloud(cls, points: np.ndarray) -> Mixture:
        """Fitted to equally weighted points of unit covariance, by splitting components while they own enough."""
        mixture, weights = cls.standard(len(points)), np.ones(points.shape[1])
        for _ in range(int(np.clip(np.log2(points.shape[1] / (_POINTS_PER_DIMENSION * len(points))), 0, 5))):
            mixture = mixture.split(mixture.weights > 0).fitted(points, weights, 12)
        return mixture

    def split(self, chosen: np.ndarray) -> Mixture:
        """With each of the `chosen` components as two, along its longest axis."""
        axes, spreads, _ = np.linalg.svd(self.roots)
        shifts, weights = 0.7 * axes[..., 0] * spreads[:, :1] * chosen[:, None], self.weights / (1 + chosen)
        narrowed = self.roots @ self.roots.mT - shifts[..., None] * shifts[:, None]
        means = np.vstack([self.means - shifts, (self.means + shifts)[chosen]])
        places = np.append(np.arange(len(chosen)), np.flatnonzero(chosen))
        return replace(Mixture.of(weights[places], means, narrowed[places]), flat=self.flat[places])

    def after_standard(self, count: int) -> Mixture:
        """With so many independent standard normal coordinates in front."""
        roots = np.pad(self.roots, ((0, 0), (count, 0), (count, 0)))
        roots[:, range(count), range(count)] = 1.0
        return Mixture(self.weights, np.pad(self.means, ((0, 0), (count, 0))), roots)

    def widened(self, factor: float) -> Mixture:
        return replace(self, roots=factor * self.roots)

    def flattened(self, coordinates: np.ndarray) -> Mixture:
        """To first order the same, but flat in these `coordinates`, as it is in none."""
        means = np.where(coordinates, to_flat(self.means), self.means)
        slopes = np.where(coordinates, np.exp(log_slope(self.means)), 1.0) + 1e-12
        return replace(self, means=means, roots=self.roots * slopes[..., None], flat=coordinates)

    @cached_property
    def inverse_roots(self) -> np.ndarray:
        return np.linalg.inv(self.roots)

    def log_parts(self, points: np.ndarray) -> np.ndarray:
        """The ``(K, Q)`` logarithms of each component's weight times its density, at ``(d, Q)`` points."""
        size, freedom = self.means.shape[1], self.freedom
        both, squares = _in_both(points, self.flat.any()), np.empty((len(self.weights), points.shape[1]))
        for first in range(0, points.shape[1], _POINTS_IN_CACHE):
            block, some = slice(first, first + _POINTS_IN_CACHE), both[:, first : first + _POINTS_IN_CACHE].copy()
            for row, inverse, mean, flat in zip(squares, self.inverse_roots, self.means, self.flat, strict=True):
                scores = inverse @ ((some[_picks(flat)] if len(some) > size else some) - mean[:, None])
                np.einsum("iq,iq->q", scores, scores, out=row[block])
        if math.isinf(freedom):
            shapes = -0.5 * (squares + size * math.log(2 * math.pi))
        else:
            norm = math.lgamma((freedom + size) / 2) - math.lgamma(freedom / 2) - size / 2 * math.log(freedom * math.pi)
            shapes = norm - (freedom + size) / 2 * np.log1p(squares / freedom)
        if self.flat.any():
            shapes += self.flat @ log_slope(points)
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

    def scores(self, points: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """Each of the points in the standard coordinates of the component that owns it."""
        gaps = np.where(self.flat[owners].T, to_flat(points), points) - self.means[owners].T
        return _by_owner(self.inverse_roots, gaps, owners)

    def from_scores(self, scores: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """The reverse. A point outside the prior is not finite."""
        from scipy.special import ndtri

        points, flat = self.means[owners].T + _by_owner(self.roots, scores, owners), self.flat[owners].T
        points[flat] = ndtri(points[flat])
        return points

    def lay(self, count: int, stream: SobolStream) -> tuple[np.ndarray, Mixture]:
        """``(d, count)`` nodes, and the mixture with the weights that they really have. `stream` has d + 1 rows.

        Those of a flat component that fall outside the prior are left out.
        """
        from scipy.special import gammaincinv, ndtri

        counts = np.diff(np.rint(np.cumsum(np.append(0, self.weights)) * count)).astype(int)
        cube, used = stream.take(count), counts > 0
        standard = ndtri(cube[:-1])
        if not math.isinf(self.freedom):
            standard /= np.sqrt(gammaincinv(self.freedom / 2, cube[-1]) * 2 / self.freedom)
        nodes = self.from_scores(standard, np.repeat(np.arange(len(counts)), counts))
        laid = Mixture(counts[used] / count, self.means[used], self.roots[used], self.freedom, self.flat[used])
        return nodes[:, np.isfinite(nodes).all(axis=0)], laid

    def fitted(self, points: np.ndarray, weights: np.ndarray, steps: int = 3, free: Any = False) -> Mixture:
        """A few steps of EM. A component that owns few points stays near its old shape, and one with none goes.

        Each chooses in which of the `free` coordinates it is flat.
        """
        mixture, size, both, slopes = self, len(points), _in_both(points, np.any(free)), log_slope(points)
        for _ in range(steps):
            owned = mixture.responsibilities(points) * weights
            masses, parts = owned.sum(axis=1), []
            kept = masses > 1e-4 * masses.sum()
            for shares, root, was in zip(
                owned[kept] / masses[kept, None], mixture.roots[kept], mixture.flat[kept], strict=True
            ):
                mean, trust, flat = both @ shares, 1 / (1 + 2 * size * (shares @ shares)), was
                near = shares > 1e-9
                gaps = both[:, near] - mean[:, None]
                scatter = gaps * shares[near] @ gaps.T
                if np.any(free) and trust > 0.6:
                    flat = _best_flat(scatter, slopes @ shares, was, free)
                    stds = np.sqrt(np.diag(scatter))
                    root = root * (stds[_picks(flat)] / stds[_picks(was)])[:, None]
                own = _picks(flat)
                parts.append((mean[own], trust * scatter[np.ix_(own, own)] + (1 - trust) * root @ root.T, flat))
            means, covariances, flats = map(np.array, zip(*parts, strict=True))
            mixture = replace(Mixture.of(masses[kept], means, covariances), flat=flats)
        return mixture


def _best_flat(scatter: np.ndarray, log_slopes: np.ndarray, flat: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Where a Gaussian fits best: as it is, in all `free` coordinates, or with some of either changed."""

    def score(choice: np.ndarray) -> float:
        return log_slopes @ choice - 0.5 * np.linalg.slogdet(scatter[np.ix_(_picks(choice), _picks(choice))])[1]

    flat = max([flat, free], key=score)
    for change in np.eye(len(flat), dtype=bool)[free]:
        flat = max([flat, flat ^ change], key=score)
    return flat
