"""Weighted sums of Gaussians whose covariances may be singular: their moments, quantiles and modes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.gain import triangular_root, unit_scales
from pcefilt.numerics.weights import log_sum

SMALLEST_MODE = 1e-3
"""A mode with less probability is not reported."""

_SMALL_CUMULANT = 0.1  # This is a skewness of 0.25 or an excess of 0.5, which moves a quantile by about 0.1 std.
_VALLEY = 0.3  # Two maxima are different modes if the density between them falls below this share of the lower one.
_BLUR = 0.2  # of a component's own stds. It joins neighbours on a thin, curved ridge.
_BISECTIONS = 45
_HERMITE_NODES = 40


class Split(NamedTuple):
    """A sum of Gaussians of one `std` that stands for a standard normal, and has exactly its mean and variance."""

    weights: np.ndarray
    means: np.ndarray
    std: float

    @classmethod
    def on_lattice(cls, count: int, spacing: float, std: float) -> Split:
        """Write N(0, 1) as N(m, std²) for m ~ N(0, 1 − std²), and integrate over m by the trapezoidal rule."""
        means = spacing * (np.arange(count) - (count - 1) / 2)
        weights = np.exp(-0.5 * means**2 / (1 - std**2))
        weights /= weights.sum()
        return cls(weights, means * np.sqrt((1 - std**2) / (weights @ means**2)), std)

    def children(self, gaussians: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Split each of the ``(K, n, 1 + n)`` Gaussians along a unit vector of its germs. Siblings are adjacent."""
        along = gaussians[..., 1:] @ directions[..., None]
        narrowed = gaussians.copy()
        narrowed[..., 1:] -= (1 - self.std) * along * directions[:, None]
        children = np.repeat(narrowed[:, None], len(self.means), axis=1)
        children[..., 0] += along.mT * self.means[:, None]
        return children.reshape(-1, *gaussians.shape[1:])


IN_NINE = Split.on_lattice(9, 0.9, 0.45)
"""It follows the density to 5% out to four stds, so that a surprising reading still finds the tail in place."""
IN_TWENTY_FIVE = Split.on_lattice(25, 0.34, 0.2)
IN_THREE = Split.on_lattice(3, 1.2, 0.65)


class Components(NamedTuple):
    """Gaussians with ``(K,)`` `weights` that add up to 1. The ``(K, n, 1 + n)`` `gaussians` are [mean | root]."""

    weights: np.ndarray
    gaussians: np.ndarray

    @classmethod
    def single(cls, gaussian: np.ndarray) -> Components:
        return cls(np.ones(1), gaussian[None])

    @property
    def means(self) -> np.ndarray:
        return self.gaussians[..., 0]

    @property
    def roots(self) -> np.ndarray:
        return self.gaussians[..., 1:]

    @property
    def variances(self) -> np.ndarray:
        return np.vecdot(self.roots, self.roots)

    def select(self, members: np.ndarray) -> Components:
        return Components(self.weights[members] / self.weights[members].sum(), self.gaussians[members])

    def deviations(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean of the sum, and how far each component's lies from it. A constant has exactly none."""
        offsets = self.means - self.means[0]
        shift = self.weights @ offsets
        return self.means[0] + shift, offsets - shift

    def stds(self) -> np.ndarray:
        return np.sqrt(self.weights @ (self.variances + self.deviations()[1] ** 2))

    def merged(self) -> np.ndarray:
        """Return the one Gaussian that has the mean and the covariance of the sum."""
        mean, deviations = self.deviations()
        parts = np.concatenate([deviations[..., None], self.roots], axis=-1) * np.sqrt(self.weights)[:, None, None]
        return np.column_stack([mean, triangular_root(parts.swapaxes(0, 1).reshape(len(mean), -1))])

    def of_variables(self, places: slice | np.ndarray) -> Components:
        """Return the marginal sum of some variables. Its roots are not square."""
        return Components(self.weights, self.gaussians[:, places])

    def largest_cumulant(self) -> float:
        """Return the largest third or fourth cumulant of a standardised variable, or of a pair of them."""
        scales = unit_scales(self.stds() ** 2)
        deviations = self.deviations()[1] / scales
        roots = self.roots / scales[:, None]
        within = roots @ roots.mT
        between = deviations[:, :, None] * deviations[:, None]
        squares = np.diagonal(within + between, 0, 1, 2)
        correlations = np.tensordot(self.weights, within + between, 1)
        variances = np.diag(correlations)

        # These are the means of zᵢ²·zⱼ and zᵢ²·zⱼ², by Isserlis' theorem within each component.
        third = squares[:, :, None] * deviations[:, None] + 2 * within * deviations[:, :, None]
        fourth = squares[:, :, None] * squares[:, None] + 2 * within**2 + 4 * within * between
        skew = np.tensordot(self.weights, third, 1)
        excess = np.tensordot(self.weights, fourth, 1) - np.outer(variances, variances) - 2 * correlations**2

        # Each is divided by the norm of its Hermite polynomial, which makes it a coefficient of the Edgeworth series.
        skew /= np.sqrt(2 + 4 * correlations**2)
        excess /= np.sqrt(4 + 16 * correlations**2 + 4 * correlations**4)
        return float(max(np.abs(skew).max(), np.abs(excess).max()))

    @property
    def is_nearly_gaussian(self) -> bool:
        return self.largest_cumulant() < _SMALL_CUMULANT

    def log_parts(self, points: np.ndarray, blur: float = _BLUR) -> np.ndarray:
        """Return the ``(K, Q)`` logarithms of each weight times its density at ``(n, Q)`` points, up to a constant.

        Each component is widened in each variable by the share `blur` of its own std, so that it has a density.
        """
        scales = unit_scales(self.stds() ** 2)[:, None]
        roots = self.roots / scales
        widening = blur**2 * self.variances / scales.T**2 + 1e-16
        lower = np.linalg.cholesky(roots @ roots.mT + widening[..., None] * np.eye(len(scales)))
        scores = np.linalg.inv(lower) @ ((points - self.means[..., None]) / scales)
        log_heights = np.log(self.weights) - np.log(np.diagonal(lower, 0, 1, 2)).sum(axis=1)
        return log_heights[:, None] - 0.5 * np.einsum("kiq,kiq->kq", scores, scores)

    def modes(self) -> list[np.ndarray]:
        """Return the components of each mode that counts, the most probable first.

        Pairs are joined in the order of the lowest density on the line between their means, unless that is a valley
        between the highest points of their groups (Chazal et al. 2013).
        """
        if len(self.weights) == 1:
            return [np.arange(1)]
        first, second = np.triu_indices(len(self.weights), 1)
        shares = np.linspace(0, 1, 7)[:, None, None]
        lines = (1 - shares) * self.means[first] + shares * self.means[second]
        points = np.vstack([self.means, *lines]).T
        heights, on_lines = np.split(log_sum(self.log_parts(points)), [len(self.weights)])
        saddles = on_lines.reshape(len(shares), len(first)).min(axis=0)
        groups = np.arange(len(self.weights))  # Each is named after its highest component.
        for pair in np.argsort(-saddles, kind="stable").tolist():
            lower, higher = sorted((groups[first[pair]], groups[second[pair]]), key=heights.__getitem__)
            if lower != higher and saddles[pair] > heights[lower] + np.log(_VALLEY):
                groups[groups == lower] = higher
        masses = np.bincount(groups, self.weights)
        order = np.argsort(-masses, kind="stable")
        return [np.flatnonzero(groups == group) for group in order if masses[group] >= SMALLEST_MODE]

    def each_mode(self) -> list[Components]:
        """Return a sum of its own for each of the `modes`."""
        return [self.select(members) for members in self.modes()]

    def by_mode(self) -> Components:
        """Return a sum with one Gaussian for each mode that counts."""
        modes = self.modes()
        weights = np.array([self.weights[members].sum() for members in modes])
        return Components(weights / weights.sum(), np.array([self.select(members).merged() for members in modes]))


def gaussian_of(points: np.ndarray) -> np.ndarray:
    """Return the Gaussian with the moments of equally likely ``(n, Q)`` points. A constant has exactly no spread."""
    offsets = points - points[:, :1]
    shift = offsets.mean(axis=1, keepdims=True)
    return np.hstack([points[:, :1] + shift, triangular_root((offsets - shift) / np.sqrt(points.shape[1]))])


def marginal_quantiles(sums: Sequence[Components], probabilities: np.ndarray) -> np.ndarray:
    """Return the ``(probabilities, sums, variables)`` quantiles, by bisection."""
    from scipy.special import ndtr, ndtri

    count = max(len(each.weights) for each in sums)
    weights = np.zeros((len(sums), 1, count))
    means, stds = np.empty((2, len(sums), sums[0].means.shape[1], count))
    for row, each in enumerate(sums):
        places = np.arange(count) % len(each.weights)
        weights[row, 0, : len(each.weights)] = each.weights
        means[row] = each.means[places].T
        stds[row] = np.sqrt(each.variances[places]).T
    of_components = means + stds * ndtri(probabilities)[:, None, None, None]
    lower = of_components.min(axis=-1)
    upper = of_components.max(axis=-1)
    for _ in range(_BISECTIONS):
        middle = (lower + upper) / 2
        with np.errstate(over="ignore"):
            below = np.vecdot(ndtr((middle[..., None] - means) / (stds + 1e-300)), weights)
        is_low = below < probabilities[:, None, None]
        lower = np.where(is_low, middle, lower)
        upper = np.where(is_low, upper, middle)
    return (lower + upper) / 2


def values_at_scores(components: Components, scores: np.ndarray) -> np.ndarray:
    """Return ``(n, Q)`` points of the sum, for as many independent standard normal `scores`.

    The first score chooses the component. Its place within that one's share of the probability is normal again.
    """
    from scipy.special import ndtr, ndtri

    ordered = components.select(np.argsort(components.means[:, 0], kind="stable"))
    ends = np.cumsum(ordered.weights)
    levels = ndtr(scores[0])
    owners = np.minimum(np.searchsorted(ends, levels), len(ends) - 1)
    places = 1 - (ends[owners] - levels) / ordered.weights[owners]
    germs = np.vstack([ndtri(np.clip(places, 1e-16, 1 - 1e-16)), scores[1:]])
    values = np.empty(scores.shape)
    for owner in np.unique(owners):
        is_own = owners == owner
        values[:, is_own] = ordered.means[owner, :, None] + ordered.roots[owner] @ germs[:, is_own]
    return values


def mapped_moments(
    components: Components, maps: Mapping[int, Callable[[np.ndarray], np.ndarray]]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the covariance of the sum, after some of its variables have each gone through a function.

    With Hermite series a and b for two variables whose correlation is ρ, the covariance is Σ aₖ·bₖ·ρᵏ (Mehler 1866).
    """
    nodes, projection = _hermite_projection()
    stds = np.sqrt(components.variances)
    series = np.zeros((*stds.shape, len(nodes)))
    series[..., 0] = components.means
    series[..., 1] = stds
    for place, function in maps.items():
        medians = function(components.means[:, place, None])
        series[:, place] = (
            function(components.means[:, place, None] + stds[:, place, None] * nodes) - medians
        ) @ projection
        series[:, place, :1] += medians
    unit_roots = components.roots / unit_scales(stds**2)[..., None]
    powers = np.cumprod(np.repeat((unit_roots @ unit_roots.mT)[..., None], len(nodes) - 1, axis=-1), axis=-1)
    within = np.einsum("k,kid,kjd,kijd->ij", components.weights, series[..., 1:], series[..., 1:], powers)
    mean, deviations = Components(components.weights, series).deviations()
    return mean, within + deviations.T * components.weights @ deviations


@cache
def _hermite_projection() -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss's nodes, and the matrix from the values there to the coefficients of an orthonormal series."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES)
    polynomials = np.polynomial.hermite_e.hermevander(nodes, _HERMITE_NODES - 1) * weights[:, None] ** 0.5
    return nodes, polynomials / np.linalg.norm(polynomials, axis=0) * (weights[:, None] / weights.sum()) ** 0.5
