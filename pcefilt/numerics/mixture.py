"""Mixtures of normal or Student-t densities: their nodes, and their fit to weighted points."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pcefilt.numerics.weights import log_sum

_POINTS_PER_DIMENSION = 80  # that a component of a fitted density should own
_NUMBERS_IN_CACHE = 2**16
_SHORTEST_BLOCK = 128


def to_flat(points: np.ndarray) -> np.ndarray:
    """Return Φ(u), in which a standard normal prior is uniform."""
    from scipy.special import ndtr

    return ndtr(points)


def log_slope(points: np.ndarray) -> np.ndarray:
    """Return the logarithm of the slope of `to_flat`."""
    return -0.5 * (points**2 + math.log(2 * math.pi))


def _in_both(points: np.ndarray, needed: object) -> np.ndarray:
    """Return the rows of u, and below them those of Φ(u) if they are `needed`."""
    return np.vstack([points, to_flat(points)]) if needed else points


def _picks(flat: np.ndarray) -> np.ndarray:
    """Return the rows of `_in_both` that a component uses."""
    return np.arange(len(flat)) + len(flat) * flat


def _by_owner(matrices: np.ndarray, vectors: np.ndarray, owners: np.ndarray) -> np.ndarray:
    if matrices.shape[-1] == 1:
        return matrices[owners, 0, 0] * vectors
    products = np.empty(vectors.shape)
    for owner, matrix in enumerate(matrices):
        products[:, owners == owner] = matrix @ vectors[:, owners == owner]
    return products


class SobolStream:
    """Always the same scrambled Sobol points, handed out in order."""

    def __init__(self, size: int, seed: int = 0) -> None:
        from scipy.stats import qmc

        self._engine = qmc.Sobol(size, seed=seed)

    def take(self, count: int) -> np.ndarray:
        """Return the next ``(size, count)`` points, which lie strictly inside the unit cube."""
        if not self._engine.num_generated:  # SciPy warns unless the first count is a power of two
            return np.hstack([self._engine.random(1).T + 2.0**-31, self.take(count - 1)])
        return self._engine.random(count).T + 2.0**-31


class Draw(NamedTuple):
    """The ``(d, count)`` `points` of a `proposal`, whose weights are the shares that its components really got."""

    points: np.ndarray
    proposal: Mixture


@dataclass(frozen=True, eq=False)
class Mixture:
    """Components with ``(K,)`` weights, ``(K, d)`` means and ``(K, d, d)`` lower triangular roots of their scales.

    Where the ``(K, d)`` `flat` is true, a component has that shape not in the coordinate u but in Φ(u). Roots of the
    shape ``(K, 1, 1)`` stand for multiples of the identity, which cost far less in many dimensions.
    """

    weights: np.ndarray
    means: np.ndarray
    roots: np.ndarray
    flat: np.ndarray
    freedom: float = math.inf

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.means.shape[1]

    @classmethod
    def of(cls, weights: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> Mixture:
        """Make a mixture of normal densities."""
        jitter = 1e-13 * covariances * np.eye(means.shape[1]) + 1e-100 * np.eye(means.shape[1])
        roots = np.linalg.cholesky(covariances + jitter)
        return cls(weights / weights.sum(), means, roots, np.zeros(means.shape, dtype=bool))

    @classmethod
    def standard(cls, size: int) -> Mixture:
        return cls(np.ones(1), np.zeros((1, size)), np.eye(size)[None], np.zeros((1, size), dtype=bool))

    @classmethod
    def round(cls, centres: np.ndarray) -> Mixture:
        """Put a standard normal at each of ``(K, d)`` centres. These can be drawn and weighed, but not `fitted`."""
        count = len(centres)
        return cls(np.full(count, 1 / count), centres, np.ones((count, 1, 1)), np.zeros(centres.shape, dtype=bool))

    @classmethod
    def joined(cls, *parts: tuple[float, Mixture]) -> Mixture:
        """Join several mixtures, each with its share."""
        weights = np.concatenate([share * part.weights for share, part in parts])
        means = np.concatenate([part.means for _, part in parts])
        roots = np.concatenate([part.roots for _, part in parts])
        return cls(weights / weights.sum(), means, roots, np.concatenate([part.flat for _, part in parts]))

    @classmethod
    def of_cloud(cls, points: np.ndarray) -> Mixture:
        """Fit to equally weighted points of unit covariance, by splitting components while they own enough."""
        mixture = cls.standard(len(points))
        weights = np.ones(points.shape[1])
        for _ in range(int(np.clip(np.log2(points.shape[1] / (_POINTS_PER_DIMENSION * len(points))), 0, 5))):
            mixture = mixture.split(mixture.weights > 0).fitted(points, weights, 12)
        return mixture

    def split(self, chosen: np.ndarray) -> Mixture:
        """Split each of the `chosen` components in two, along its longest axis."""
        directions = np.linalg.svd(self.roots).Vh[:, :1] * chosen[:, None, None]
        axes = self.roots @ directions.mT
        shifts = 0.7 * axes[..., 0]
        weights = np.where(chosen, self.weights / 2, self.weights)
        # Narrowing the roots keeps a very thin component positive definite, which a subtraction of squares would not.
        roots = self.roots - (1 - math.sqrt(1 - 0.7**2)) * axes @ directions
        narrowed = roots @ roots.mT
        means = np.vstack([self.means - shifts, (self.means + shifts)[chosen]])
        places = np.append(np.arange(len(chosen)), np.flatnonzero(chosen))
        return replace(Mixture.of(weights[places], means, narrowed[places]), flat=self.flat[places])

    def after_standard(self, count: int) -> Mixture:
        """Put so many independent standard normal coordinates in front."""
        roots = np.pad(self.roots, ((0, 0), (count, 0), (count, 0)))
        roots[:, range(count), range(count)] = 1.0
        in_front = ((0, 0), (count, 0))
        return Mixture(self.weights, np.pad(self.means, in_front), roots, np.pad(self.flat, in_front))

    def widened(self, factor: float) -> Mixture:
        return replace(self, roots=factor * self.roots)

    def flattened(self, coordinates: np.ndarray) -> Mixture:
        """Return a mixture that is the same to first order, but flat in these `coordinates`. This one is in none."""
        means = np.where(coordinates, to_flat(self.means), self.means)
        slopes = np.where(coordinates, np.exp(log_slope(self.means)), 1.0) + 1e-12
        flat = np.broadcast_to(coordinates, means.shape)
        return replace(self, means=means, roots=self.roots * slopes[..., None], flat=flat)

    @cached_property
    def inverse_roots(self) -> np.ndarray:
        return np.linalg.inv(self.roots)

    def log_parts(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(K, Q)`` logarithms of each component's weight times its density, at ``(d, Q)`` points."""
        return np.hstack([self._log_parts(block) for block in self._blocks(points)])

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return np.hstack([log_sum(self._log_parts(block)) for block in self._blocks(points)])

    def _blocks(self, points: np.ndarray) -> list[np.ndarray]:
        """Divide the points into blocks whose scores under all components fit into the processor's cache."""
        length = max(_NUMBERS_IN_CACHE // max(self.roots[..., :1].size, 1), _SHORTEST_BLOCK)
        return [points[:, first : first + length] for first in range(0, max(points.shape[1], 1), length)]

    def _log_parts(self, points: np.ndarray) -> np.ndarray:
        squares = self._squared_distances(points)
        if math.isinf(self.freedom):
            parts = -0.5 * squares
        else:
            parts = -(self.freedom + self.size) / 2 * np.log(1 + squares / self.freedom)
        if self.flat.any():
            parts += self.flat @ log_slope(points)
        return parts + self._log_heights[:, None]

    @cached_property
    def _log_heights(self) -> np.ndarray:
        """The logarithm of each component's weight times its density at its mean."""
        size = self.size
        freedom = self.freedom
        if math.isinf(freedom):
            standard = -size / 2 * math.log(2 * math.pi)
        else:
            standard = math.lgamma((freedom + size) / 2) - math.lgamma(freedom / 2)
            standard -= size / 2 * math.log(freedom * math.pi)
        diagonals = np.broadcast_to(np.diagonal(self.roots, 0, 1, 2), self.means.shape)
        return standard + np.log(self.weights) - np.log(diagonals).sum(axis=1)

    def _squared_distances(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(K, Q)`` squares of the Mahalanobis distances."""
        if self.roots.shape[-1] < self.size:
            squares = np.vecdot(self.means, self.means)[:, None] - 2 * self.means @ points + np.sum(points**2, axis=0)
            return squares / self.roots[:, 0] ** 2
        extended = np.vstack([_in_both(points, self.flat.any()), np.ones(points.shape[1])])
        scores = (self._to_scores @ extended).reshape(*self.means.shape, points.shape[1])
        return np.einsum("kiq,kiq->kq", scores, scores)

    @cached_property
    def _to_scores(self) -> np.ndarray:
        """The one matrix that takes the rows of `_in_both`, with a row of ones, to the scores under all components."""
        inverses = self.inverse_roots
        offsets = -inverses @ self.means[..., None]
        is_flat = self.flat[:, None]
        blocks = [inverses * ~is_flat, inverses * is_flat] if is_flat.any() else [inverses]
        return np.vstack(np.concatenate([*blocks, offsets], axis=2))

    def responsibilities(self, points: np.ndarray) -> np.ndarray:
        parts = self.log_parts(points)
        return np.exp(parts - log_sum(parts))

    def derivatives(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``(Q, d)`` gradients of the log-density, and the local precisions, for normal components."""
        shares = self.responsibilities(points)
        precisions = self.inverse_roots.mT @ self.inverse_roots
        gradients = precisions @ (self.means[..., None] - points)
        return np.einsum("kq,kiq->qi", shares, gradients), np.tensordot(shares.T, precisions, 1)

    def share_below(self, coordinate: int, levels: np.ndarray) -> np.ndarray:
        """Return the marginal distribution function of one coordinate, which must not be flat."""
        from scipy.special import stdtr

        scales = np.linalg.norm(self.roots[:, coordinate], axis=1)
        return stdtr(self.freedom, (levels[:, None] - self.means[:, coordinate]) / scales) @ self.weights

    def scores(self, points: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """Return each of the points in the standard coordinates of the component that owns it."""
        gaps = np.where(self.flat[owners].T, to_flat(points), points) - self.means[owners].T
        return _by_owner(self.inverse_roots, gaps, owners)

    def from_scores(self, scores: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """Invert `scores`. A point outside the prior is not finite."""
        from scipy.special import ndtri

        points = self.means[owners].T + _by_owner(self.roots, scores, owners)
        flat = self.flat[owners].T
        points[flat] = ndtri(points[flat])
        return points

    def draw(self, count: int, stream: SobolStream) -> Draw:
        """Draw `count` nodes, from a `stream` with d + 1 rows.

        Those of a flat component that fall outside the prior are left out.
        """
        from scipy.special import gammaincinv, ndtri

        counts = np.diff(np.rint(np.cumsum(np.append(0, self.weights)) * count)).astype(int)
        cube = stream.take(count)
        used = counts > 0
        standard = ndtri(cube[:-1])
        if not math.isinf(self.freedom):
            standard /= np.sqrt(gammaincinv(self.freedom / 2, cube[-1]) * 2 / self.freedom)
        nodes = self.from_scores(standard, np.repeat(np.arange(len(counts)), counts))
        proposal = Mixture(counts[used] / count, self.means[used], self.roots[used], self.flat[used], self.freedom)
        return Draw(nodes[:, np.isfinite(nodes).all(axis=0)], proposal)

    def fitted(self, points: np.ndarray, weights: np.ndarray, steps: int = 3, free: Any = False) -> Mixture:
        """Take a few steps of expectation-maximisation. A component that owns next to no points is dropped.

        Each chooses in which of the `free` coordinates it is flat.
        """
        mixture = self
        both = _in_both(points, np.any(free))
        log_slopes = log_slope(points)
        for _ in range(steps):
            owned = mixture.responsibilities(points) * weights
            masses = owned.sum(axis=1)
            kept = np.flatnonzero(masses > 1e-4 * masses.sum())
            components = [
                _refitted(both, log_slopes, owned[each] / masses[each], mixture.roots[each], mixture.flat[each], free)
                for each in kept
            ]
            means, covariances, flat = map(np.array, zip(*components, strict=True))
            mixture = replace(Mixture.of(masses[kept], means, covariances), flat=flat)
        return mixture


def _refitted(
    both: np.ndarray, log_slopes: np.ndarray, shares: np.ndarray, root: np.ndarray, was_flat: np.ndarray, free: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a component's mean, covariance and flat coordinates. With few points, it stays near its old `root`."""
    mean = both @ shares
    trust = 1 / (1 + 2 * len(root) * (shares @ shares))
    is_near = shares > 1e-9
    deviations = both[:, is_near] - mean[:, None]
    scatter = deviations * shares[is_near] @ deviations.T
    flat = was_flat
    if np.any(free) and trust > 0.6 and np.diag(scatter).all():
        flat = _best_flat(scatter, log_slopes @ shares, was_flat, free)
        stds = np.sqrt(np.diag(scatter))
        root = root * (stds[_picks(flat)] / stds[_picks(was_flat)])[:, None]
    own = _picks(flat)
    return mean[own], trust * scatter[np.ix_(own, own)] + (1 - trust) * root @ root.T, flat


def _best_flat(scatter: np.ndarray, log_slopes: np.ndarray, flat: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Choose the flat coordinates in which a Gaussian fits best, by changing one `free` coordinate at a time."""

    def score(choice: np.ndarray) -> float:
        return log_slopes @ choice - 0.5 * np.linalg.slogdet(scatter[np.ix_(_picks(choice), _picks(choice))])[1]

    flat = max([flat, free], key=score)
    for change in np.eye(len(flat), dtype=bool)[free]:
        flat = max([flat, flat ^ change], key=score)
    return flat
