"""The distribution of one component: its quantiles, density and support."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcefilt.algebra.polynomials.quadrature import normal_grid, scattered_rule
from pcefilt.algebra.series.expansion import Expansion, IncreasingMap
from pcefilt.algebra.series.pieces import Piece, split
from pcefilt.algebra.series.transforms import IDENTITY
from pcefilt.errors import ModelError, warn_accuracy

SCATTERED_POINTS = 2**16


def normal_cdf(u: np.ndarray | float) -> np.ndarray:
    from scipy.special import ndtr

    return np.asarray(ndtr(u))


def normal_quantile(probability: np.ndarray | float) -> np.ndarray:
    from scipy.special import ndtri

    return np.asarray(ndtri(probability))


def score_between(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """The normal score with these probabilities on either side, taken from the one that has more digits."""
    return np.sign(above - below) * normal_quantile(np.minimum(below, above))


@dataclass(frozen=True, eq=False)
class Marginal:
    """The scalar ``offset + scale * map(latent)``, where `latent` is a piece with one component."""

    latent: Piece
    map: IncreasingMap
    offset: float
    scale: float

    @property
    def is_constant(self) -> bool:
        return self.latent.basis.size == 1 or self.scale == 0

    @property
    def is_known(self) -> bool:
        """Whether the latent variable has a quantile function in closed form."""
        return self.latent.is_gaussian or (self.latent.basis.size == 2 and self.latent.basis.degree == 1)

    @property
    def mean_and_spread(self) -> tuple[float, float]:
        """The mean and standard deviation of the latent variable."""
        return self.latent.coefficients[0], float(np.linalg.norm(self.latent.coefficients[1:]))

    @cached_property
    def support(self) -> tuple[float, float]:
        """Bounds on the values; infinite where none is known."""
        ends = np.array([self.map.lower, self.map.upper])
        limits = self._latent_support()
        ends[np.isfinite(limits)] = self.map(limits[np.isfinite(limits)])
        lower, upper = np.sort(self.offset + self.scale * ends)
        return float(lower), float(upper)

    def _latent_support(self) -> np.ndarray:
        basis, coefficients = self.latent.basis, self.latent.coefficients
        supports = np.reshape([family.support for family in basis.families], (-1, 2))
        if basis.degree <= 1:
            reach = np.sort(coefficients[1:, None] * supports[basis.terms.positions[1:, 0]], axis=1)
            return coefficients[0] + reach.sum(axis=0)
        if len(supports) == 1 and np.isfinite(supports).all():
            return self._sorted_latent[0][[0, -1]]
        return np.array([-math.inf, math.inf])

    def through_map(self, latent_values: np.ndarray) -> np.ndarray:
        return self.offset + self.scale * self.map(latent_values)

    def at_score(self, score: np.ndarray) -> np.ndarray:
        """The quantile at Φ(score)."""
        mean, spread = self.mean_and_spread
        score = score if self.scale >= 0 else -score
        if self.is_constant:
            return self.through_map(np.full(score.shape, mean))
        if self.latent.is_gaussian:
            return self.through_map(mean + spread * score)
        if self.is_known:
            slope, family = self.latent.coefficients[1], self.latent.basis.families[0]
            return self.through_map(mean + slope * family.from_normal(np.sign(slope) * score))
        values, scores = self._sorted_latent
        return self.through_map(np.interp(score, scores, values))

    def _latent_on_grid(self) -> tuple[np.ndarray, np.ndarray]:
        """For one germ: a fine grid of its normal scores, and the latent values there."""
        scores = normal_grid(8.0, 2**15)[0]
        points = self.latent.basis.families[0].from_normal(scores)
        return scores, self.latent.basis.sum_series(self.latent.coefficients, points[None])

    @cached_property
    def _sorted_latent(self) -> tuple[np.ndarray, np.ndarray]:
        """Ascending values of the latent variable at deterministic points, and their normal scores."""
        if len(self.latent.positions) == 1:
            return _sorted_along(*self._latent_on_grid())
        nodes, _ = scattered_rule(self.latent.basis.families, SCATTERED_POINTS)
        values = self.latent.basis.sum_series(self.latent.coefficients, nodes)
        return np.sort(values), rank_scores(len(values))

    def density(self, x: np.ndarray) -> np.ndarray:
        if self.is_constant:
            raise ModelError(f"a constant ({float(self.at_score(np.zeros(()))):g}) has no density")
        # Without a large offset, the small steps of the quantile curve keep their digits.
        coefficients, shift = self.latent.coefficients.copy(), self.offset
        if self.map == IDENTITY:
            coefficients[0], shift = 0.0, shift + self.scale * coefficients[0]
        centred = Marginal(self.latent._replace(coefficients=coefficients), self.map, 0.0, self.scale)
        return centred._centred_density(x - shift)

    def _centred_density(self, x: np.ndarray) -> np.ndarray:
        if self.latent.is_gaussian and self.map == IDENTITY:
            spread = abs(self.scale) * self.mean_and_spread[1]
            return np.exp(-((x / spread) ** 2) / 2) / (math.sqrt(2 * math.pi) * spread)
        if len(self.latent.positions) == 1 and not self.is_known:
            scores, values = self._latent_on_grid()
            return _density_along(scores, self.through_map(values), x)
        # Where the quantiles come from scattered points, wide steps average out their scatter.
        scores = normal_grid(8.0, 2**13)[0] if self.is_known else np.linspace(-4.0, 4.0, 49)
        return _density_along(scores, self.at_score(scores), x)


def rank_scores(count: int) -> np.ndarray:
    """The normal scores of `count` equally likely values in ascending order."""
    return normal_quantile((np.arange(count) + 0.5) / count)


def _resolved_steps(curve: np.ndarray) -> np.ndarray:
    """Which steps between neighbours are well above rounding."""
    return np.abs(np.diff(curve)) > 1e-12 * np.maximum(np.abs(curve[1:]), np.median(np.abs(curve)))


def _stretches(scores: np.ndarray, curve: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The monotone parts of a function of a standard normal: ascending values, and each step's mass."""
    tails = normal_cdf(-np.abs(scores))
    masses = np.where(scores[:-1] * scores[1:] < 0, 1 - tails[:-1] - tails[1:], np.abs(np.diff(tails)))
    resolved = np.flatnonzero(_resolved_steps(curve))
    turns = resolved[1:][np.diff(np.sign(np.diff(curve)[resolved])) != 0]
    for start, stop in itertools.pairwise([0, *turns, len(masses)]):
        direction = 1 if curve[stop] >= curve[start] else -1
        yield np.maximum.accumulate(curve[start : stop + 1][::direction]), masses[start:stop][::direction]


def _sorted_along(scores: np.ndarray, curve: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ordered = np.sort(curve)
    below, above = np.full((2, len(curve)), normal_cdf(scores[0]))
    for values, masses in _stretches(scores, curve):
        below += np.interp(ordered, values, np.append(0.0, np.cumsum(masses)))
        above += np.interp(ordered, values, np.append(np.cumsum(masses[::-1])[::-1], 0.0))
    return ordered, score_between(below, above)


def _density_along(scores: np.ndarray, curve: np.ndarray, x: np.ndarray) -> np.ndarray:
    density, resolved_mass = np.zeros(x.shape), 0.0
    for values, masses in _stretches(scores, curve):
        steps = np.flatnonzero(_resolved_steps(values))
        if len(steps):
            widths, slack = values[steps + 1] - values[steps], 1e-13 * np.abs(values[[0, -1]])
            inside = (x >= values[0] - slack[0]) & (x <= values[-1] + slack[1])
            density += inside * np.interp(x, values[steps] + widths / 2, masses[steps] / widths)
            resolved_mass += masses[steps].sum()
    if resolved_mass < 0.5:
        warn_accuracy(
            f"the density accounts for only {resolved_mass:.0%} of the probability: the rest sits on single "
            "values, as in a discrete distribution. Use .quantile or .sample"
        )
    return density


def marginals(variable: Expansion) -> Iterator[tuple[int, Marginal]]:
    """Each component's position in the flattened variable and its distribution, in no particular order."""
    latent, maps, offset, scale, _ = variable._exact_form
    for piece in split(latent.basis, latent._rows):
        for row, coefficients in zip(piece.rows, piece.coefficients, strict=True):
            single = piece._replace(rows=np.array([row]), coefficients=coefficients)
            yield row, Marginal(single, maps.flat[row], offset.flat[row], scale.flat[row])
