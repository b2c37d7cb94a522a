"""The distribution of each component of a variable: its quantiles, probabilities, density and support.

A monotone map of a Gaussian, or of a single germ, has these in closed form. Any other function of one coordinate is
traced along a fine grid. One of several coordinates is evaluated at quasi-random points, and its tails are found by
importance sampling.
"""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial

import numpy as np

from pcefilt.algebra.integrals.curves import (
    GRID_POINTS,
    base_grid,
    density_along,
    is_staircase,
    sorted_along,
    trace_curve,
)
from pcefilt.algebra.integrals.densities import density_of
from pcefilt.algebra.integrals.expectations import affordable_points
from pcefilt.algebra.integrals.grouping import joined, sharing_keys
from pcefilt.algebra.integrals.tails import DOUBTFUL, NEGLIGIBLE, PRECISE, Tail, sample_tail
from pcefilt.algebra.polynomials.families import read_only
from pcefilt.algebra.polynomials.quadrature import normal_cdf, normal_grid, normal_quantile, scattered_rule
from pcefilt.algebra.series.domains import report_mass
from pcefilt.algebra.series.expansion import Expansion
from pcefilt.algebra.series.formulas import Formula, linear, mapped
from pcefilt.algebra.series.program import Program, report_lost_variance
from pcefilt.algebra.series.transforms import IDENTITY, invert_increasing
from pcefilt.algebra.series.truncation import VISIBLE_LOSS
from pcefilt.runtime.errors import ModelError, warn_accuracy

SCATTERED_POINTS = 2**16
"""This many quasi-random points give the central quantiles of a smooth function to a few thousandths of its std."""

_MOST_SCATTERED_POINTS = 2**18
"""A density, or a function that may jump, gets up to this many."""

_SHARED_VALUES = 2**25
"""Components are evaluated together up to this many values, which is 256 MB."""

_TAIL_SCORE = 2.0
"""Beyond this normal score, too few of the scattered points may be left to give a probability to 10%."""

_FAR_SCORE = 3.1
_FAR_LOSS = 1e-8
"""Beyond this score, a probability of 0.001, an approximation must lack no more than this share of the variance."""

_LARGEST_SCORE = 40.0
"""Beyond this normal score, a probability underflows."""


class _SharedValues:
    """The values of some programs with the same coordinates, computed together when the first one needs them."""

    def __init__(self, programs: Sequence[Program]) -> None:
        self._programs = programs
        self._scattered: dict[int, np.ndarray] = {}

    @cached_property
    def on_grid(self) -> np.ndarray:
        """The ``(programs, Q)`` values along the `base_grid` of their one coordinate."""
        return joined(self._programs).along(base_grid()[0])

    def scattered(self, count: int) -> np.ndarray:
        """Return the ``(programs, Q)`` values at up to `count` quasi-random points."""
        if count not in self._scattered:
            program = joined(self._programs)
            self._scattered[count] = program.at(scattered_rule(program.families, count)[0])
        return self._scattered[count]


class Marginal:
    """The distribution of one formula, which is taken apart as ``offset + scale * map(latent)``."""

    def __init__(self, formula: Formula) -> None:
        self.formula = formula
        self.offset, self.scale, self.map, self.latent = formula.latent_form()
        self._shared: tuple[_SharedValues, int] | None = None

    @cached_property
    def program(self) -> Program:
        return Program([self.formula])

    @property
    def is_constant(self) -> bool:
        return self.latent.is_constant

    @property
    def has_closed_form(self) -> bool:
        """Whether the latent variable has a quantile function in closed form."""
        return self.latent.is_gaussian or (self.latent.is_affine and len(self.latent.function.germs) == 1)

    @property
    def _is_scattered(self) -> bool:
        """Whether the distribution must be found from quasi-random points, as it has several coordinates."""
        return not self.has_closed_form and len(self.program.families) > 1

    @property
    def mean_and_spread(self) -> tuple[float, float]:
        """The mean and standard deviation of a latent variable that `has_closed_form`."""
        coefficients = self.latent.function.coefficients
        return coefficients[0], float(np.linalg.norm(coefficients[1:]))

    @cached_property
    def support(self) -> tuple[float, float]:
        """Bounds on the values, which are infinite where none is known."""
        ends = np.array([self.map.lower, self.map.upper])
        if self.latent.is_affine:
            latent = self.latent.function
            used = latent.slopes != 0
            supports = np.reshape([germ.family.support for germ in latent.germs], (-1, 2))
            ranges = np.sort(latent.slopes[used, None] * supports[used], axis=1)
            limits = latent.coefficients[0] + ranges.sum(axis=0)
            ends[np.isfinite(limits)] = self.map(limits[np.isfinite(limits)])
        elif not self._is_scattered and np.isfinite([family.support for family in self.program.families]).all():
            values, _ = self._table
            return float(values[0]), float(values[-1])
        lower, upper = np.sort(self.offset + self.scale * ends)
        return float(lower), float(upper)

    def at_score(self, score: np.ndarray) -> np.ndarray:
        """Return the quantile at Φ(score). In several coordinates only `quantile` refines its tails."""
        if not self.has_closed_form:
            values, scores = self._table
            return np.interp(score, scores, values)
        if self.scale < 0:
            score = -score
        mean, spread = self.mean_and_spread
        if self.is_constant:
            latent = np.full(score.shape, mean)
        elif self.latent.is_gaussian:
            latent = mean + spread * score
        else:
            slope = self.latent.function.slopes[0]
            family = self.latent.function.germs[0].family
            latent = mean + slope * family.from_normal(np.sign(slope) * score)
        return self.offset + self.scale * self.map(latent)

    def quantile(self, probabilities: np.ndarray) -> np.ndarray:
        """Return the quantile at each of a vector of probabilities."""
        scores = normal_quantile(probabilities)
        values = np.array(self.at_score(scores))
        self._report_approximation(scores)
        inside = np.isfinite(scores)
        for sign, places in self._tail_places(scores, inside, probabilities):
            tail = None
            for place in places:
                mass = probabilities[place] if sign > 0 else 1 - probabilities[place]
                tail = self._resolved(tail, sign, partial(Tail.quantile, probability=mass))
                threshold = tail.quantile(mass)
                values[place] = sign * threshold
                _report_tail(mass, tail.below(threshold)[1], len(self.program.families))
        if not inside.all():
            for end, bound in enumerate(self.support):
                if math.isfinite(bound) or self._is_scattered:
                    values[probabilities == end] = bound
        return values

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """Return the probability of a value up to and including each entry of the vector `x`."""
        lower, upper = self.support
        scores = np.select([x < lower, x >= upper], [-np.inf, np.inf], self._score_of(x))
        masses = np.array(normal_cdf(scores))
        self._report_approximation(scores)
        for sign, places in self._tail_places(scores, (lower <= x) & (x < upper), x):
            tail = None
            mass = 1.0
            for place in places:
                if mass > 0:  # Beyond an empty region, all others are empty too.
                    threshold = x[place] if sign > 0 else np.nextafter(-x[place], -np.inf)
                    tail = self._resolved(tail, sign, partial(_fixed_threshold, threshold))
                    mass, error = tail.below(threshold)
                    if mass == 0 or mass > NEGLIGIBLE:
                        _report_tail(mass, error, len(self.program.families))
                masses[place] = mass if sign > 0 else 1 - mass
        return masses

    def _score_of(self, x: np.ndarray) -> np.ndarray:
        """Invert `at_score`."""
        if not self.has_closed_form:
            values, scores = self._table
            return np.where(x >= values[-1], np.inf, np.interp(x, values, scores, left=-np.inf))
        return invert_increasing(self.at_score, x, -_LARGEST_SCORE, _LARGEST_SCORE)

    def _tail_places(
        self, scores: np.ndarray, inside: np.ndarray, arguments: np.ndarray
    ) -> Iterator[tuple[float, np.ndarray]]:
        """Yield, for each tail, the sign that makes it the lower one and the places in it, from the inside out."""
        if not self._is_scattered:
            return
        for sign in (1.0, -1.0):
            places = np.flatnonzero(inside & (sign * scores < -_TAIL_SCORE))
            yield sign, places[np.argsort(-sign * arguments[places], kind="stable")]

    def _resolved(self, tail: Tail | None, sign: float, threshold: Callable[[Tail], float]) -> Tail:
        """Return points that resolve where ``sign * value`` is below the threshold, reusing `tail` if it does."""

        def error(points: Tail) -> float:
            return points.below(threshold(points))[1]

        if tail is not None and error(tail) <= 1.5 * PRECISE:
            return tail
        values, _ = self._table
        values = values if sign > 0 else -values[::-1]
        plain = Tail(np.zeros((len(values), 0)), values, np.full(len(values), 1 / len(values)))
        if error(plain) <= 2 * PRECISE:
            return plain
        # The plain points are still the better ones for a function too ragged to explore, such as a table.
        return min(sample_tail(self.program, sign, threshold), plain, key=error)

    def _report_approximation(self, scores: np.ndarray) -> None:
        is_far = np.any(np.isfinite(scores) & (np.abs(scores) > _FAR_SCORE))
        report_lost_variance(self.program.lost_variance, _FAR_LOSS if is_far else VISIBLE_LOSS)

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """Ascending values at deterministic points, and their normal scores."""
        if not self._is_scattered:
            return sorted_along(*self._curve)
        values = self._many_values if self.latent.operands else self._sorted_values(SCATTERED_POINTS)
        return values, rank_scores(len(values))

    def _source(self) -> tuple[_SharedValues, int]:
        """Return the values of the components that are evaluated with this one, and its row among them."""
        return self._shared or (_SharedValues([self.program]), 0)

    @cached_property
    def _curve(self) -> tuple[np.ndarray, np.ndarray]:
        """A fine grid of the normal scores of the one coordinate, and the values there."""
        shared, row = self._source()
        curve = shared.on_grid[row]
        _report_undefined(base_grid()[1][~np.isfinite(curve)].sum())
        return trace_curve(lambda scores: self.program.along(scores)[0], curve)

    @cached_property
    def _many_values(self) -> np.ndarray:
        count = np.clip(affordable_points(self.program) // 4, SCATTERED_POINTS, _MOST_SCATTERED_POINTS)
        return self._sorted_values(int(count))

    def _sorted_values(self, count: int) -> np.ndarray:
        """Return the finite values at up to `count` quasi-random points, in ascending order."""
        shared, row = self._source()
        values = shared.scattered(count)[row]
        finite = np.isfinite(values)
        _report_undefined(1 - finite.mean())
        return np.sort(values[finite])

    def density(self, x: np.ndarray) -> np.ndarray:
        """Return the probability density at each entry of the vector `x`."""
        if self.is_constant:
            value = float(self.at_score(np.zeros(())))
            raise ModelError(f"This component is the constant {value:g}, which has no density. Use .cdf or .mean.")
        report_lost_variance(self.program.lost_variance, VISIBLE_LOSS)
        if self.offset == 0 and self.latent.operands:
            return self._centred_density(x)
        # Without a large offset, the small steps of the quantile curve keep their digits.
        latent = self.latent
        shift = self.offset
        if self.map == IDENTITY and not latent.operands:
            centre, *rest = latent.function.coefficients
            latent = Formula(replace(latent.function, coefficients=np.array([0.0, *rest])))
            shift += centre
        return Marginal(linear(0.0, [self.scale], [mapped(self.map, latent)]))._centred_density(x - shift)

    def _centred_density(self, x: np.ndarray) -> np.ndarray:
        if self.latent.is_gaussian and self.map == IDENTITY:
            spread = abs(self.scale) * self.mean_and_spread[1]
            return np.exp(-((x / spread) ** 2) / 2) / (math.sqrt(2 * math.pi) * spread)
        if self.has_closed_form:
            scores, _ = normal_grid(8.0, 2**13)
            return density_along(scores, self.at_score(scores), x)
        if self._is_scattered or is_staircase(self._curve[1]):
            return density_of(self._many_values, x)
        return density_along(*self._curve, x)


def _fixed_threshold(threshold: float, _: Tail) -> float:
    return threshold


def _report_undefined(mass: float) -> None:
    report_mass(float(mass), "this variable", "an operation fails or overflows")


def _report_tail(mass: float, error: float, inputs: int) -> None:
    """Warn if the relative standard `error` of a tail probability is too large."""
    if error <= DOUBTFUL:
        return
    finding = f"of {mass:.2g} may be off by {2.5 * error:.0%} or more" if mass else "is small, but may not be zero"
    warn_accuracy(
        f"A tail probability {finding}, because its region in the {inputs} uncertain inputs is too thin to be "
        "resolved. Ask for a less extreme value."
    )


@lru_cache(maxsize=4)
def rank_scores(count: int) -> np.ndarray:
    """Return the normal scores of `count` equally likely values in ascending order."""
    return read_only(normal_quantile((np.arange(count) + 0.5) / count))


def marginals(variable: Expansion) -> Iterator[tuple[int, Marginal]]:
    """Yield each component's position in the flattened variable, and its distribution."""
    pending = deque(map(Marginal, variable._all_formulas.flat))
    _share_values([marginal for marginal in pending if marginal.latent.operands])
    for row in range(variable.size):
        yield row, pending.popleft()  # Letting go of each frees its tables once the caller is done with them.


def _share_values(components: Sequence[Marginal]) -> None:
    """Let neighbours that have work in common, such as the rows of one vector function, be evaluated together."""
    keys = sharing_keys([component.program for component in components])
    for _, pairs in itertools.groupby(zip(keys, components, strict=True), key=lambda pair: pair[0]):
        group = [component for _, component in pairs]
        size = _SHARED_VALUES // (_MOST_SCATTERED_POINTS if group[0]._is_scattered else GRID_POINTS)
        for start in range(0, len(group), size):
            members = group[start : start + size]
            shared = _SharedValues([member.program for member in members])
            for row, member in enumerate(members):
                member._shared = shared, row


def quantiles(variable: Expansion, probabilities: np.ndarray) -> np.ndarray:
    """Return the quantiles of each component, in shape ``probabilities.shape + variable.shape``."""
    if not _is_gaussian(variable):
        return _by_component(variable, Marginal.quantile, probabilities)
    means, spreads = _means_and_spreads(variable)
    scores = _broadcastable(normal_quantile(probabilities), variable)
    return means + spreads * np.where(spreads > 0, scores, 0.0)


def probabilities_up_to(variable: Expansion, x: np.ndarray) -> np.ndarray:
    """Return the distribution function of each component, in shape ``x.shape + variable.shape``."""
    if not _is_gaussian(variable):
        return _by_component(variable, Marginal.cdf, x)
    means, spreads = _means_and_spreads(variable)
    gaps = _broadcastable(x, variable) - means
    return np.where(spreads > 0, normal_cdf(gaps / np.where(spreads > 0, spreads, 1.0)), gaps >= 0)


def densities(variable: Expansion, x: np.ndarray) -> np.ndarray:
    """Return the density of each component, in shape ``x.shape + variable.shape``."""
    return _by_component(variable, Marginal.density, x)


def _is_gaussian(variable: Expansion) -> bool:
    return variable._formulas is None and variable._trimmed().basis.is_gaussian


def _means_and_spreads(variable: Expansion) -> tuple[np.ndarray, np.ndarray]:
    return variable.coefficients[..., 0], np.linalg.norm(variable.coefficients[..., 1:], axis=-1)


def _broadcastable(arguments: np.ndarray, variable: Expansion) -> np.ndarray:
    return arguments.reshape(arguments.shape + (1,) * variable.ndim)


def _by_component(
    variable: Expansion, measure: Callable[[Marginal, np.ndarray], np.ndarray], arguments: np.ndarray
) -> np.ndarray:
    """Apply a method of `Marginal` to each component, in shape ``arguments.shape + variable.shape``."""
    results = np.empty((arguments.size, variable.size))
    for row, marginal in marginals(variable):
        results[:, row] = measure(marginal, arguments.ravel())
    return results.reshape(arguments.shape + variable.shape)
