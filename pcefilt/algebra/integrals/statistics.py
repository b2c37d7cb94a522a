"""The statistics that `expectation` integrates: central moments, a mean on its own, and correlations."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.integrals.estimates import Measurement

_SMALLEST_SPREAD = 1e-7
"""Errors are judged against at least this share of the mean, since rounding blurs a smaller standard deviation."""

_LOW_RANK = 48
"""The values of a smooth path at many times usually span fewer dimensions than this, to ten digits."""


def moments_of_sum(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Compute the moments of a sum of two independent variables from theirs, all along the first axis from order 0."""
    return np.array([sum(math.comb(n, k) * a[k] * b[n - k] for k in range(n + 1)) for n in range(len(a))])


class CentralMoments(NamedTuple):
    """The mean of each component, and then its central moments from order 2 to `order`."""

    order: int

    def sums(self, deviations: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        sums = [np.vecdot(deviations, weights)]
        weighted = weights  # The weight is the first factor, since a power in a heavy tail would overflow without it.
        for _ in range(2, self.order + 1):
            weighted = weighted * deviations
            sums.append(np.vecdot(weighted, deviations))
        return sums

    def figures(self, centres: np.ndarray, sums: list[np.ndarray]) -> Measurement:
        shift = sums[0]
        about_centre = np.array([np.ones(shift.shape), *sums])
        central = moments_of_sum(about_centre, np.array([(-shift) ** n for n in range(self.order + 1)]))
        central[2] = np.maximum(central[2], 0.0)
        mean = centres + shift
        spread = np.maximum(np.sqrt(central[2]), _SMALLEST_SPREAD * np.abs(mean))
        # With the factor n, the error of a moment of order n counts as that of its nth root.
        scales = [n * np.maximum(np.abs(central[n]), spread**n) for n in range(2, self.order + 1)]
        return Measurement(np.stack([mean, *central[2:]], axis=-1), np.stack([spread, *scales], axis=-1))


class MeanAndDeviation:
    """The mean of each component and its mean absolute deviation, which can exist where the variance does not."""

    def sums(self, deviations: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        return [np.vecdot(deviations, weights), np.vecdot(np.abs(deviations), weights)]

    def figures(self, centres: np.ndarray, sums: list[np.ndarray]) -> Measurement:
        shift, deviation = sums
        return Measurement(np.stack([centres + shift, deviation], axis=-1), np.stack([deviation, deviation], axis=-1))


class Correlations(NamedTuple):
    """The correlations of the components `rows` with the components `columns`.

    The flattened matrix is one item, so that it comes from one rule and is positive semidefinite where it should be.
    """

    rows: slice
    columns: slice

    def sums(self, deviations: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        scaled = deviations * np.sqrt(weights)
        products = self._products(scaled)
        return [np.vecdot(deviations, weights), np.vecdot(scaled, scaled), products]

    def figures(self, centres: np.ndarray, sums: list[np.ndarray]) -> Measurement:
        shifts, squares, products = sums
        variances = squares - shifts**2
        spreads = np.sqrt(np.where(variances > 0, variances, 1.0))
        correlations = (products - self._outer(shifts)) / self._outer(spreads)
        flat = correlations.reshape(*correlations.shape[:-2], 1, -1)
        return Measurement(flat, np.ones((*flat.shape[:-1], 1)))

    def _products(self, scaled: np.ndarray) -> np.ndarray:
        """Multiply the rows by the columns, through a low-rank factorisation if that is exact but for rounding."""
        if scaled.ndim > 2:
            return np.array([self._products(each) for each in scaled])
        rows = scaled[self.rows]
        columns = scaled[self.columns]
        factors = _low_rank_factors(scaled) if min(len(rows), *columns.shape) > 4 * _LOW_RANK else None
        if factors is None:
            return rows @ columns.T
        left, right = factors
        return left[self.rows] @ (right @ right.T) @ left[self.columns].T

    def _outer(self, values: np.ndarray) -> np.ndarray:
        return values[..., self.rows, None] * values[..., None, self.columns]


def _low_rank_factors(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Factor a matrix through the span of a few of its columns, or return None if a test vector shows that to fail.

    This is the range finder of Halko, Martinsson and Tropp (2011), with fixed draws.
    """
    generator = np.random.default_rng(0)
    norms = np.sqrt(np.vecdot(matrix, matrix))[:, None]
    scales = np.where(norms > 0, norms, 1.0)
    sample = matrix[:, generator.choice(matrix.shape[1], _LOW_RANK, replace=False)] / scales
    span, _ = np.linalg.qr(sample)
    left = span * norms
    right = (span / scales).T @ matrix
    test = generator.standard_normal(matrix.shape[1])
    residuals = matrix @ test - left @ (right @ test)
    return (left, right) if np.all(np.abs(residuals) <= 1e-9 * norms[:, 0]) else None
