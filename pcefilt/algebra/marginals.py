"""The distribution of one component: its quantiles, probabilities, density and support."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from pcefilt.algebra.integrals.curves import density_along, density_of, is_staircase, sorted_along, traced
from pcefilt.algebra.integrals.expectations import affordable_points
from pcefilt.algebra.integrals.tails import DOUBTFUL, NEGLIGIBLE, PRECISE, Tail, explore
from pcefilt.algebra.polynomials.quadrature import normal_cdf, normal_grid, normal_quantile, scattered_rule
from pcefilt.algebra.series.domains import report_mass
from pcefilt.algebra.series.expansion import Expansion
from pcefilt.algebra.series.formulas import Formula, linear, mapped
from pcefilt.algebra.series.program import Program, report_stand_in
from pcefilt.algebra.series.transforms import IDENTITY
from pcefilt.algebra.series.truncation import VISIBLE_LOSS
from pcefilt.runtime.errors import ModelError, warn_accuracy

SCATTERED_POINTS = 2**16

_TAIL_SCORE = 2.0
"""Beyond this normal score, too few of the scattered points are left to give a probability to 10%."""

_FAR_SCORE, _FAR_LOSS = 3.1, 1e-8
"""Beyond this score, a stand-in that misses more than this share of the variance is not trusted."""


class Marginal:
    """The distribution of one formula, taken apart as ``offset + scale * map(latent)``."""

    def __init__(self, formula: Formula) -> None:
        self.formula = formula
        self.offset, self.scale, self.map, self.latent = formula.peeled()

    @cached_property
    def program(self) -> Program:
        return Program([self.formula])

    @property
    def is_constant(self) -> bool:
        return self.latent.is_constant

    @property
    def is_known(self) -> bool:
        """Whether the latent variable has a quantile function in closed form."""
        return self.latent.is_gaussian or (self.latent.is_affine and len(self.latent.function.germs) == 1)

    @property
    def _is_scattered(self) -> bool:
        return not self.is_known and len(self.program.families) > 1

    @property
    def mean_and_spread(self) -> tuple[float, float]:
        """The mean and standard deviation of a latent variable that `is_known`."""
        coefficients = self.latent.function.coefficients
        return coefficients[0], float(np.linalg.norm(coefficients[1:]))

    @cached_property
    def support(self) -> tuple[float, float]:
        """Bounds on the values; infinite where none is known."""
        ends = np.array([self.map.lower, self.map.upper])
        if self.latent.is_affine:
            latent = self.latent.function
            supports = np.reshape([germ.family.support for germ in latent.germs], (-1, 2))[latent.slopes != 0]
            reach = np.sort(latent.slopes[latent.slopes != 0, None] * supports, axis=1)
            limits = latent.coefficients[0] + reach.sum(axis=0)
            ends[np.isfinite(limits)] = self.map(limits[np.isfinite(limits)])
        elif not self._is_scattered and np.isfinite([family.support for family in self.program.families]).all():
            return float(self._table[0][0]), float(self._table[0][-1])
        lower, upper = np.sort(self.offset + self.scale * ends)
        return float(lower), float(upper)

    def at_score(self, score: np.ndarray) -> np.ndarray:
        """The quantile at Φ(score). In several coordinates it is rough in the tails, which `quantile` refines."""
        if not self.is_known:
            values, scores = self._table
            return np.interp(score, scores, values)
        (mean, spread), score = self.mean_and_spread, score if self.scale >= 0 else -score
        if self.is_constant:
            latent = np.full(score.shape, mean)
        elif self.latent.is_gaussian:
            latent = mean + spread * score
        else:
            (slope,), (germ,) = self.latent.function.slopes, self.latent.function.germs
            latent = mean + slope * germ.family.from_normal(np.sign(slope) * score)
        return self.offset + self.scale * self.map(latent)

    def quantile(self, probabilities: np.ndarray) -> np.ndarray:
        scores = normal_quantile(probabilities)
        quantiles = np.array(self.at_score(scores))
        self._doubt(scores)
        for sign, places in self._in_tails(np.where(np.isinf(scores), 0.0, scores)):
            tail = None
            for place in places:
                mass = probabilities[place] if sign > 0 else 1 - probabilities[place]
                if tail is None or tail.below(tail.quantile(mass))[1] > 1.5 * PRECISE:
                    tail = self._tail(sign, partial(Tail.quantile, probability=mass))
                quantiles[place] = sign * tail.quantile(mass)
                _report_tail(mass, tail.below(tail.quantile(mass))[1])
        for end, bound in zip((0, 1), self.support if np.isinf(scores).any() else (), strict=False):
            quantiles[(probabilities == end) & (math.isfinite(bound) or self._is_scattered)] = bound
        return quantiles

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """The probability of a value up to and including each `x`."""
        lower, upper = self.support
        scores = np.where(x < lower, -np.inf, np.where(x >= upper, np.inf, self._score_of(x)))
        probabilities = np.array(normal_cdf(scores))
        self._doubt(scores)
        for sign, places in self._in_tails(np.where((x < lower) | (x >= upper), 0.0, scores), x):
            tail: Tail | None = None
            mass, error = 1.0, 0.0
            for place in places:
                threshold = x[place] if sign > 0 else np.nextafter(-x[place], -np.inf)
                if mass > 0:
                    if tail is None or tail.below(threshold)[1] > 1.5 * PRECISE:
                        tail = self._tail(sign, lambda _, threshold=threshold: threshold)  # type: ignore[misc]
                    mass, error = tail.below(threshold)
                    _report_tail(mass, error if mass == 0 or mass > NEGLIGIBLE else 0.0)
                probabilities[place] = mass if sign > 0 else 1 - mass
        return probabilities

    def _tail(self, sign: float, threshold: Callable[[Tail], float]) -> Tail:
        """The even points may do, and are better for a function too ragged to explore, such as values at nodes."""
        values = np.sort(sign * self._table[0])
        even = Tail(np.zeros((len(values), 0)), values, np.full(len(values), 1 / len(values)))

        def error(tail: Tail) -> float:
            return tail.below(threshold(tail))[1]

        return even if error(even) <= 2 * PRECISE else min(explore(self.program, sign, threshold), even, key=error)

    def _score_of(self, x: np.ndarray) -> np.ndarray:
        if self.is_known:
            low, high = np.full(x.shape, -40.0), np.full(x.shape, 40.0)
            for _ in range(60):
                middle = (low + high) / 2
                reached = self.at_score(middle) <= x
                low, high = np.where(reached, middle, low), np.where(reached, high, middle)
            return low
        values, scores = self._table
        return np.where(x >= values[-1], np.inf, np.interp(x, values, scores, left=-np.inf))

    def _in_tails(self, scores: np.ndarray, x: np.ndarray | None = None) -> Iterator[tuple[float, np.ndarray]]:
        """For each side, a sign that makes it the lower one, and the places that lie in it, from the inside out."""
        for sign in (1.0, -1.0) if self._is_scattered else ():
            places = np.flatnonzero(sign * scores < -_TAIL_SCORE)
            yield sign, places[np.argsort(-sign * (scores if x is None else x)[places], kind="stable")]

    def _doubt(self, scores: np.ndarray) -> None:
        report_stand_in(
            self.program.lost, _FAR_LOSS if np.any(np.abs(scores[np.isfinite(scores)]) > _FAR_SCORE) else VISIBLE_LOSS
        )

    @cached_property
    def _curve(self) -> tuple[np.ndarray, np.ndarray]:
        """In one coordinate: a fine grid of its normal scores, and the values there."""
        scores, weights = normal_grid(8.0, 1024)
        self._finite(self._along(scores), weights)
        return traced(self._along)

    def _along(self, scores: np.ndarray) -> np.ndarray:
        return self.program.at_scores(scores[None][: len(self.program.families)])[0]

    def _scattered(self, count: int) -> np.ndarray:
        nodes, weights = scattered_rule(self.program.families, count)
        return np.sort(self._finite(self.program.at(nodes)[0], weights))

    @cached_property
    def _many_values(self) -> np.ndarray:
        return self._scattered(int(np.clip(affordable_points(self.program) // 4, SCATTERED_POINTS, 2**18)))

    @staticmethod
    def _finite(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        report_mass(float(~np.isfinite(values) @ weights), "this variable", "an operation fails or overflows")
        return values[np.isfinite(values)]

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """Ascending values at deterministic points, and their normal scores."""
        if not self._is_scattered:
            return sorted_along(*self._curve)
        values = self._many_values if self.latent.operands else self._scattered(SCATTERED_POINTS)
        return values, rank_scores(len(values))

    def density(self, x: np.ndarray) -> np.ndarray:
        if self.is_constant:
            raise ModelError(f"a constant ({float(self.at_score(np.zeros(()))):g}) has no density")
        report_stand_in(self.program.lost, VISIBLE_LOSS)
        # Without a large offset, the small steps of the quantile curve keep their digits.
        latent, shift = self.latent, self.offset
        if self.map == IDENTITY and not latent.operands:
            centre, *rest = latent.function.coefficients
            latent, shift = Formula(replace(latent.function, coefficients=np.array([0.0, *rest]))), shift + centre
        return Marginal(linear(0.0, [self.scale], [mapped(self.map, latent)]))._centred_density(x - shift)

    def _centred_density(self, x: np.ndarray) -> np.ndarray:
        if self.latent.is_gaussian and self.map == IDENTITY:
            spread = abs(self.scale) * self.mean_and_spread[1]
            return np.exp(-((x / spread) ** 2) / 2) / (math.sqrt(2 * math.pi) * spread)
        if self.is_known:
            scores = normal_grid(8.0, 2**13)[0]
            return density_along(scores, self.at_score(scores), x)
        if self._is_scattered or is_staircase(self._curve[1]):
            return density_of(self._many_values, x)
        return density_along(*self._curve, x)


def _report_tail(mass: float, error: float) -> None:
    if error > DOUBTFUL:
        found = f"of {mass:.2g} may be off by {2.5 * error:.0%} or more" if mass else "is small, but may not be zero"
        warn_accuracy(
            f"a tail probability {found}: its region is too thin, or in too many inputs, to be resolved. Ask for a "
            "less extreme value, or use fewer uncertain inputs. The nodes of a posterior reach down to about 1e-3"
        )


def rank_scores(count: int) -> np.ndarray:
    """The normal scores of `count` equally likely values in ascending order."""
    return normal_quantile((np.arange(count) + 0.5) / count)


def marginals(variable: Expansion) -> Iterator[tuple[int, Marginal]]:
    """Each component's position in the flattened variable, and its distribution."""
    return enumerate(map(Marginal, variable._all_formulas.flat))
