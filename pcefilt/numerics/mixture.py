"""Mixtures of normal or Student-t densities: their nodes, and their fit to weighted points.

The coordinates u are those in which the prior is standard normal. For a variable with a flat prior, ridges are straight
in Φ(u) rather than in u. So each component may have its shape in Φ(u) for some coordinates, and is then called *flat*
in those. The *scores* of a point are its standardised coordinates under one component.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pcefilt.numerics.sobol import sobol_points
from pcefilt.numerics.weights import log_sum

_POINTS_PER_DIMENSION = 80  # `of_cloud` leaves each component at least so many points for each coordinate.
_SPLIT_SHIFT = 0.7  # The halves of a split component lie so many stds to either side, and keep its covariance.
_NUMBERS_IN_CACHE = 2**16  # These take half a megabyte, which fits into a processor's cache.
_SHORTEST_BLOCK = 128  # With fewer points in a block, the overhead of NumPy's calls would dominate.
_LARGEST_SQUARE = 1e30  # This is within the range of single precision.


def to_flat(points: np.ndarray) -> np.ndarray:
    """Return Φ(u), in which a standard normal prior is uniform."""
    from scipy.special import ndtr

    return ndtr(points)


def log_slope(points: np.ndarray) -> np.ndarray:
    """Return the logarithm of the slope of `to_flat`, which is the standard normal density."""
    return -0.5 * (points**2 + math.log(2 * math.pi))


def standard_log_density(points: np.ndarray) -> np.ndarray:
    """Return the logarithm of the standard normal density in d coordinates, at ``(d, Q)`` points."""
    return -0.5 * (np.sum(points**2, axis=0) + len(points) * math.log(2 * math.pi))


def _with_flat_rows(points: np.ndarray, is_needed: object) -> np.ndarray:
    """Return the d rows of u, followed by the d rows of Φ(u) if that `is_needed`."""
    return np.vstack([points, to_flat(points)]) if is_needed else points


def _used_rows(flat: np.ndarray) -> np.ndarray:
    """Return the rows of `_with_flat_rows` that a component uses, if it is `flat` in these coordinates."""
    rows = np.arange(len(flat))
    return np.where(flat, rows + len(flat), rows)


def _by_owner(matrices: np.ndarray, vectors: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Multiply each column of `vectors` by the matrix of the component that `owners` names for it."""
    if matrices.shape[-1] == 1:
        return matrices[owners, 0, 0] * vectors
    products = np.empty(vectors.shape)
    for owner, matrix in enumerate(matrices):
        owned = np.flatnonzero(owners == owner)
        products[:, owned] = matrix @ vectors[:, owned]
    return products


class SobolStream:
    """A scrambled Sobol sequence in `size` dimensions, handed out in order. The same `seed` gives the same points."""

    def __init__(self, size: int, seed: int = 0) -> None:
        self._size = size
        self._seed = seed
        self._taken = 0

    def take(self, count: int) -> np.ndarray:
        """Return the next ``(size, count)`` points, which lie strictly inside the unit cube."""
        points = sobol_points(self._size, self._taken, count, self._seed)
        self._taken += count
        return points.T + 2.0**-31


class Draw(NamedTuple):
    """The ``(d, count)`` `points` of a `proposal`, whose weights are the shares that its components really got."""

    points: np.ndarray
    proposal: Mixture


@dataclass(frozen=True, eq=False)
class Mixture:
    """A mixture of K normal or Student-t densities in d coordinates.

    Attributes
    ----------
    weights : (K,) array
    means : (K, d) array
    roots : (K, d, d) array
        The lower triangular square roots of the scale matrices. The shape ``(K, 1, 1)`` means multiples of the
        identity, which cost far less in many dimensions.
    flat : (K, d) array of bool
        Where this is true, the component's mean and root refer to Φ(u) and not to the coordinate u.
    freedom : float
        The degrees of freedom of all components. They are normal if it is infinite.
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

    @property
    def centre(self) -> np.ndarray:
        """The mean of the heaviest component, as a ``(d, 1)`` column."""
        return self.means[self.weights.argmax(), :, None]

    @classmethod
    def of(cls, weights: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> Mixture:
        """Make a mixture of normal densities."""
        jitter = 1e-13 * covariances * np.eye(means.shape[1]) + 1e-100 * np.eye(means.shape[1])
        roots = np.linalg.cholesky(covariances + jitter)
        return cls(weights / weights.sum(), means, roots, np.zeros(means.shape, dtype=bool))

    @classmethod
    def standard(cls, size: int) -> Mixture:
        """Return the standard normal density in `size` coordinates."""
        return cls(np.ones(1), np.zeros((1, size)), np.eye(size)[None], np.zeros((1, size), dtype=bool))

    @classmethod
    def round(cls, centres: np.ndarray) -> Mixture:
        """Put a standard normal at each of ``(K, d)`` centres. These can be drawn and weighed, but not `fitted`."""
        count = len(centres)
        return cls(np.full(count, 1 / count), centres, np.ones((count, 1, 1)), np.zeros(centres.shape, dtype=bool))

    @classmethod
    def joined(cls, *parts: tuple[float, Mixture]) -> Mixture:
        """Join several mixtures, each given with its relative weight, into one of normal components."""
        weights = np.concatenate([share * part.weights for share, part in parts])
        means = np.concatenate([part.means for _, part in parts])
        roots = np.concatenate([part.roots for _, part in parts])
        return cls(weights / weights.sum(), means, roots, np.concatenate([part.flat for _, part in parts]))

    @classmethod
    def of_cloud(cls, points: np.ndarray) -> Mixture:
        """Fit to equally weighted points of unit covariance, by splitting components while they own enough."""
        mixture = cls.standard(len(points))
        weights = np.ones(points.shape[1])
        most_components = points.shape[1] / (_POINTS_PER_DIMENSION * len(points))
        doublings = int(np.clip(np.log2(most_components), 0, 5))
        for _ in range(doublings):
            mixture = mixture.split(mixture.weights > 0).fitted(points, weights, steps=12)
        return mixture

    def split(self, chosen: np.ndarray) -> Mixture:
        """Split each of the `chosen` components in two, along its longest axis."""
        directions = np.linalg.svd(self.roots).Vh[:, :1] * chosen[:, None, None]
        axes = self.roots @ directions.mT
        shifts = _SPLIT_SHIFT * axes[..., 0]
        weights = np.where(chosen, self.weights / 2, self.weights)
        # Narrowing the roots keeps a very thin component positive definite, which a subtraction of squares would not.
        roots = self.roots - (1 - math.sqrt(1 - _SPLIT_SHIFT**2)) * axes @ directions
        narrowed = roots @ roots.mT
        means = np.vstack([self.means - shifts, (self.means + shifts)[chosen]])
        places = np.append(np.arange(len(chosen)), np.flatnonzero(chosen))
        return replace(Mixture.of(weights[places], means, narrowed[places]), flat=self.flat[places])

    def after_standard(self, count: int) -> Mixture:
        """Return the mixture with `count` independent standard normal coordinates in front of its own."""
        roots = np.pad(self.roots, ((0, 0), (count, 0), (count, 0)))
        roots[:, range(count), range(count)] = 1.0
        in_front = ((0, 0), (count, 0))
        return Mixture(self.weights, np.pad(self.means, in_front), roots, np.pad(self.flat, in_front))

    def widened(self, factor: float) -> Mixture:
        """Return the mixture with the stds of each component multiplied by a `factor`."""
        return replace(self, roots=factor * self.roots)

    def flattened(self, coordinates: np.ndarray) -> Mixture:
        """Return the same mixture to first order, but flat in these `coordinates`. This one must be flat in none."""
        means = np.where(coordinates, to_flat(self.means), self.means)
        slopes = np.where(coordinates, np.exp(log_slope(self.means)), 1.0) + 1e-12
        flat = np.broadcast_to(coordinates, means.shape)
        return replace(self, means=means, roots=self.roots * slopes[..., None], flat=flat)

    @cached_property
    def inverse_roots(self) -> np.ndarray:
        return np.linalg.inv(self.roots)

    def log_parts(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(K, Q)`` logarithms of each component's weight times its density, at ``(d, Q)`` points."""
        return np.concatenate([self._log_parts(block) for block in self._blocks(points)], axis=1)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        if len(self.weights) == 1:
            return self.log_parts(points)[0].astype(float)
        return np.concatenate([log_sum(self._log_parts(block)) for block in self._blocks(points)], dtype=float)

    def _blocks(self, points: np.ndarray) -> list[np.ndarray]:
        """Divide the points into blocks whose scores under all components fit into the processor's cache."""
        length = max(_NUMBERS_IN_CACHE // max(self.roots[..., :1].size, 1), _SHORTEST_BLOCK)
        return [points[:, first : first + length] for first in range(0, max(points.shape[1], 1), length)]

    def _log_parts(self, points: np.ndarray) -> np.ndarray:
        squares = self._squared_distances(points)
        if math.isinf(self.freedom):
            parts = -0.5 * squares
        else:
            # A Student-t mixture only weights nodes, for which single precision is enough and three times as fast.
            parts = np.minimum(squares, _LARGEST_SQUARE, out=squares).astype(np.float32)
            parts = np.log(parts * float(1 / self.freedom) + 1) * float(-(self.freedom + self.size) / 2)
        if self.flat.any():
            parts += self.flat @ log_slope(points)
        parts += self._log_heights[:, None].astype(parts.dtype)
        return parts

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
        extended = np.ones((self._to_scores.shape[1], points.shape[1]))
        extended[:-1] = _with_flat_rows(points, self.flat.any())
        scores = (self._to_scores @ extended).reshape(*self.means.shape, points.shape[1])
        return np.einsum("kiq,kiq->kq", scores, scores)

    @cached_property
    def _to_scores(self) -> np.ndarray:
        """The matrix that takes `_with_flat_rows`, followed by a row of ones, to the scores under all components."""
        inverses = self.inverse_roots
        offsets = -inverses @ self.means[..., None]
        is_flat = self.flat[:, None]
        blocks = [inverses * ~is_flat, inverses * is_flat] if is_flat.any() else [inverses]
        by_component = np.concatenate([*blocks, offsets], axis=2)
        return np.vstack(list(by_component))

    def responsibilities(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(K, Q)`` probabilities that each point has come from each component."""
        parts = self.log_parts(points)
        return np.exp(parts - log_sum(parts))

    def derivatives(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``(Q, d)`` gradients of the log-density, and the local precisions, for normal components."""
        precisions = self.inverse_roots.mT @ self.inverse_roots
        gradients = precisions @ (self.means[..., None] - points)
        if len(self.weights) == 1:
            return gradients[0].T, np.repeat(precisions, points.shape[1], axis=0)
        shares = self.responsibilities(points)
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
        """Return the points that have these `scores`. One with Φ(u) outside (0, 1) is not finite."""
        from scipy.special import ndtri

        points = self.means[owners].T + _by_owner(self.roots, scores, owners)
        flat = self.flat[owners].T
        points[flat] = ndtri(points[flat])
        return points

    def nodes(self, count: int) -> np.ndarray:
        """Return `count` points that are spread evenly over the mixture. Every call gives the same ones."""
        return self.draw(count, SobolStream(self.size + 1)).points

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
        return Draw(nodes.compress(np.isfinite(nodes).all(axis=0), axis=1), proposal)

    def fitted(self, points: np.ndarray, weights: np.ndarray, steps: int = 3, free: Any = False) -> Mixture:
        """Return the mixture after some `steps` of expectation-maximisation on weighted ``(d, Q)`` points.

        A component that owns next to no weight is dropped. Each of the others may become flat, or cease to be, in the
        coordinates that the mask `free` marks.
        """
        mixture = self
        both = _with_flat_rows(points, np.any(free))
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
    """Return one component's new mean, covariance and flat coordinates, from points with the weights `shares`.

    `both` holds the points as `_with_flat_rows` gives them. The covariance is shrunk towards that of the old `root`,
    which counts as much as 2d effective points.
    """
    mean = both @ shares
    weight_of_points = 1 / (1 + 2 * len(root) * (shares @ shares))
    is_near = shares > 1e-9
    deviations = both[:, is_near] - mean[:, None]
    scatter = deviations * shares[is_near] @ deviations.T
    flat = was_flat
    if np.any(free) and weight_of_points > 0.6 and np.diag(scatter).all():
        flat = _best_flat(scatter, log_slopes @ shares, was_flat, free)
        stds = np.sqrt(np.diag(scatter))
        root = root * (stds[_used_rows(flat)] / stds[_used_rows(was_flat)])[:, None]
    own = _used_rows(flat)
    return mean[own], weight_of_points * scatter[np.ix_(own, own)] + (1 - weight_of_points) * root @ root.T, flat


def _best_flat(scatter: np.ndarray, log_slopes: np.ndarray, flat: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Choose the flat coordinates in which a Gaussian fits best, by changing one `free` coordinate at a time."""

    def score(choice: np.ndarray) -> float:
        """Return the mean log-likelihood of the best Gaussian, but for a constant."""
        rows = _used_rows(choice)
        return log_slopes @ choice - 0.5 * np.linalg.slogdet(scatter[np.ix_(rows, rows)])[1]

    flat = max([flat, free], key=score)
    for change in np.eye(len(flat), dtype=bool)[free]:
        flat = max([flat, flat ^ change], key=score)
    return flat
