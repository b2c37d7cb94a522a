"""`Series`: a distribution that is a polynomial chaos expansion in each variable's coordinate."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.algebra.polynomials.families import HERMITE, Family
from pcefilt.algebra.polynomials.quadrature import normal_quantile, scattered_rule
from pcefilt.algebra.representations.distribution import Distribution
from pcefilt.algebra.representations.nodes import Moments
from pcefilt.algebra.series.transforms import IDENTITY, Transform

LONG_SERIES = 512
"""The number of rows from which quantiles are taken in closed form wherever a series is nearly linear."""

_GAUSS_POINTS = 80
"""The moments of a transformed Gaussian come from a Gauss rule of this many points."""

_SCATTERED_POINTS = 2**12
"""The statistics of a series that is not Gaussian come from this many quasi-random points."""

_NEARLY_LINEAR = 0.04
"""The closed form of a quantile is used if the terms that it leaves out are below this many standard deviations."""


@dataclass(frozen=True, eq=False)
class Series(Distribution):
    """Variable i is ``transforms[i]`` of a series with the ``(rows, variables, terms)`` `coefficients` on `basis`."""

    basis: Basis
    coefficients: np.ndarray
    transforms: tuple[Transform, ...]

    @classmethod
    def plain(cls, basis: Basis, coefficients: np.ndarray) -> Self:
        """Hold series that are in the user's units already."""
        return cls(basis, coefficients, (IDENTITY,) * coefficients.shape[1])

    @property
    def families(self) -> tuple[Family, ...]:
        return self.basis.families

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.coefficients), len(self.transforms)

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, coefficients=self.coefficients[rows])

    def first_variables(self, count: int) -> Self:
        """Return the series of the first `count` variables alone."""
        return type(self)(self.basis, self.coefficients[:, :count], self.transforms[:count])

    def values(self, points: np.ndarray) -> np.ndarray:
        values = self.basis.sum_series(self.coefficients, points)
        for place, transform in enumerate(self.transforms):
            if not transform.is_identity:
                values[:, place] = transform(values[:, place])
        return values

    def coordinate_moments(self) -> Moments:
        """Return the ``(rows, variables)`` moments before the transforms."""
        anomalies = self.coefficients[..., 1:]
        return Moments(self.coefficients[..., 0].copy(), np.sqrt(np.vecdot(anomalies, anomalies)))

    def moments(self) -> Moments:
        means, stds = self.coordinate_moments()
        for place, transform in enumerate(self.transforms):
            if transform.is_identity:
                continue
            for first in range(0, self.row_count, LONG_SERIES):
                block = np.s_[first : first + LONG_SERIES, place]
                means[block], stds[block] = self._transformed_moments(self.coefficients[block], transform)
        return Moments(means, stds)

    def _transformed_moments(self, series: np.ndarray, transform: Transform) -> Moments:
        """Return the moments of the transform of ``(rows, terms)`` series."""
        if self.is_gaussian(series):
            nodes, weights = HERMITE.gauss(_GAUSS_POINTS)
            coordinates = series[:, :1] + np.linalg.norm(series[:, 1:], axis=1, keepdims=True) * nodes
        else:
            coordinates = self._standardised_draws(series)
            weights = np.full(coordinates.shape[1], 1 / coordinates.shape[1])
        # Sums are taken about the median, so that a constant has exactly no spread.
        medians = transform(series[:, 0])
        values = transform(coordinates)
        means = medians + np.sum((values - medians[:, None]) * weights, axis=1)
        return Moments(means, np.sqrt(np.sum((values - means[:, None]) ** 2 * weights, axis=1)))

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        quantiles = np.empty((len(probabilities), *self.shape))
        for place, transform in enumerate(self.transforms):
            for first in range(0, self.row_count, LONG_SERIES):
                block = np.s_[first : first + LONG_SERIES, place]
                quantiles[:, *block] = transform(self._coordinate_quantiles(self.coefficients[block], probabilities))
        return quantiles

    def _coordinate_quantiles(self, series: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """Return the ``(probabilities, rows)`` quantiles of ``(rows, terms)`` series."""
        scores = normal_quantile(probabilities)[:, None]
        if self.is_gaussian(series):
            return series[:, 0] + np.linalg.norm(series[:, 1:], axis=1) * scores
        quantiles = np.full((len(probabilities), len(series)), np.nan)
        if self.row_count > LONG_SERIES and set(self.families) == {HERMITE}:
            quantiles = self._nearly_linear_quantiles(series, scores)
        is_left = np.isnan(quantiles[0])
        if is_left.any():
            draws = np.sort(self._standardised_draws(series[is_left]))
            quantiles[:, is_left] = np.quantile(draws, probabilities, axis=1)
        return quantiles

    def _nearly_linear_quantiles(self, series: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Return the quantiles of the Hermite series that are nearly linear, and NaN for the others.

        This is the Cornish-Fisher expansion along the direction of the linear part. The rest only adds to the variance.
        """
        degrees = self.basis.degrees
        slopes = series[:, degrees == 1]
        squares = series[:, degrees == 2]
        higher = series[:, degrees > 2]
        linear = np.vecdot(slopes, slopes)
        quadratic = np.vecdot(squares, squares)
        rest = np.vecdot(higher, higher)

        is_present = self.basis.indices[degrees == 2] > 0
        first_germs = is_present.argmax(axis=1)
        second_germs = len(self.families) - 1 - is_present[:, ::-1].argmax(axis=1)
        multiplicities = np.where(first_germs == second_germs, 1.0, np.sqrt(2))
        products = slopes[:, first_germs] * slopes[:, second_germs] * multiplicities
        curvature = np.vecdot(squares, products) / np.maximum(linear, 1e-300)

        spread = np.sqrt(np.maximum(linear + quadratic + rest - curvature**2, 0.0))
        quantiles = series[:, 0] + spread * scores + curvature * (scores**2 - 1) / np.sqrt(2)
        left_out = (1 + np.abs(scores).max() ** 3 / 2) * (quadratic + 2 * np.sqrt(rest * linear))
        return np.where(left_out > _NEARLY_LINEAR * linear, np.nan, quantiles)

    def is_gaussian(self, series: np.ndarray) -> bool:
        """Return whether all `series`, along the last axis, have only first-order terms in Gaussian germs."""
        is_other = self.basis.degrees > 1
        is_other[1 : 1 + len(self.families)] = [family != HERMITE for family in self.families]
        return not series[..., is_other].any()

    def _standardised_draws(self, series: np.ndarray) -> np.ndarray:
        """Return the values of ``(rows, terms)`` series at quasi-random points, with the exact mean and variance."""
        points, _ = scattered_rule(self.families, _SCATTERED_POINTS)
        draws = self.basis.sum_series(series, points)
        draws -= draws.mean(axis=1, keepdims=True)
        spreads = draws.std(axis=1)
        scales = np.linalg.norm(series[:, 1:], axis=1) / np.where(spreads > 0, spreads, 1.0)
        return series[:, :1] + draws * scales[:, None]
