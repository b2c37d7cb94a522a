"""Increasing maps from a Gaussian coordinate to a quantity's own units (Pajonk's thesis, §2.1.1)."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

KNOTS = np.linspace(-6.0, 6.0, 193)
"""The Gaussian coordinates at which a `Transform` tabulates its curve."""


@dataclass(frozen=True)
class Transform:
    """The map ``x = link(curve(u))`` from a coordinate on the whole line into ``(lower, upper)``.

    The link is the identity without bounds, an exponential with one, and a logistic function (a scaled
    tanh) with two. The curve is the identity, or a monotone cubic through `table` at `KNOTS` that continues
    as a straight line outside them.
    """

    lower: float = -math.inf
    upper: float = math.inf
    table: tuple[float, ...] | None = None

    @property
    def is_identity(self) -> bool:
        return self.table is None and math.isinf(self.lower) and math.isinf(self.upper)

    def __call__(self, coordinate: ArrayLike) -> np.ndarray:
        linked = self._curve(np.asarray(coordinate, dtype=float))
        with np.errstate(over="ignore"):
            if math.isinf(self.upper):
                return linked if math.isinf(self.lower) else self.lower + np.exp(linked)
            if math.isinf(self.lower):
                return self.upper - np.exp(-linked)
            return self.lower + (self.upper - self.lower) / (1 + np.exp(-linked))

    def inverse(self, value: ArrayLike) -> np.ndarray:
        """The coordinate of `value`: infinite on a bound and NaN beyond it."""
        value = np.asarray(value, dtype=float)
        if math.isinf(self.lower) and math.isinf(self.upper):
            return self._uncurve(value)
        with np.errstate(divide="ignore", invalid="ignore"):
            above = 0.0 if math.isinf(self.lower) else np.log(value - self.lower)
            below = 0.0 if math.isinf(self.upper) else np.log(self.upper - value)
        return self._uncurve(np.asarray(above - below))

    @cached_property
    def slopes(self) -> np.ndarray:
        """The curve's derivative at `KNOTS`; harmonic means of the secants keep it monotone."""
        secants = np.diff(np.asarray(self.table)) / np.diff(KNOTS)
        total = secants[:-1] + secants[1:]
        inner = 2 * secants[:-1] * secants[1:] / np.where(total > 0, total, 1.0)
        return np.concatenate([secants[:1], inner, secants[-1:]])

    @cached_property
    def _cubics(self) -> np.ndarray:
        """The ``(4, pieces)`` coefficients of Hermite's cubics, in the distance from each piece's first knot."""
        step, table, (left, right) = KNOTS[1] - KNOTS[0], np.asarray(self.table), (self.slopes[:-1], self.slopes[1:])
        secants = np.diff(table) / step
        return np.array(
            [table[:-1], left, (3 * secants - 2 * left - right) / step, (left + right - 2 * secants) / step**2]
        )

    def _with_slope(self, coordinate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The knots are even, so a piece is found without a search."""
        inside = np.fmin(np.fmax(coordinate, KNOTS[0]), KNOTS[-1])
        pieces = np.minimum(((inside - KNOTS[0]) / (KNOTS[1] - KNOTS[0])).astype(np.intp), len(KNOTS) - 2)
        (a, b, c, d), gaps = self._cubics.take(pieces, axis=1), inside - KNOTS[pieces]
        slope = b + gaps * (2 * c + 3 * gaps * d)
        return a + gaps * (b + gaps * (c + gaps * d)) + (coordinate - inside) * slope, slope

    def _curve(self, coordinate: np.ndarray) -> np.ndarray:
        return coordinate if self.table is None else self._with_slope(coordinate)[0]

    def _uncurve(self, linked: np.ndarray) -> np.ndarray:
        if self.table is None:
            return linked
        finite = np.where(np.isfinite(linked), linked, self.table[0])
        coordinate = np.interp(finite, self.table, KNOTS)
        for _ in range(4):
            value, slope = self._with_slope(coordinate)
            coordinate = coordinate + (finite - value) / np.where(slope > 0, slope, np.inf)
        return np.where(np.isfinite(linked), coordinate, linked)


IDENTITY = Transform()


def by_row(maps: Iterable[Callable[[np.ndarray], np.ndarray]], rows: np.ndarray) -> np.ndarray:
    """Each of `rows` through its own transform, or the inverse of one."""
    return np.array([each(row) for each, row in zip(maps, rows, strict=True)])


EXPONENTIAL = Transform(lower=0.0)


@dataclass(frozen=True)
class Clamp:
    """Keeps values from passing the ends of an interval."""

    lower: float
    upper: float

    def __call__(self, value: np.ndarray) -> np.ndarray:
        return np.clip(value, self.lower, self.upper)
