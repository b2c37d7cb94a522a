"""Increasing maps from a Gaussian coordinate to a quantity's own units (Pajonk's thesis, §2.1.1)."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from types import MethodType

import numpy as np
from numpy.typing import ArrayLike

KNOTS = np.linspace(-6.0, 6.0, 193)
"""The Gaussian coordinates at which a `Transform` tabulates its curve."""

_SHORT_ROW = 64  # Up to so many numbers, a call of a transform costs more than its arithmetic.
_SPACING = KNOTS[1] - KNOTS[0]
_NEWTON_STEPS = 4
"""From the linear interpolation of a table, so many steps of Newton's method invert its curve to rounding."""

_BISECTIONS = 64
"""So many bisections narrow an interval to rounding."""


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
        """Whether the map leaves every value as it is."""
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
        """Return the coordinate of `value`. It is infinite on a bound, and NaN beyond it."""
        value = np.asarray(value, dtype=float)
        if math.isinf(self.lower) and math.isinf(self.upper):
            return self._invert_curve(value)
        with np.errstate(divide="ignore", invalid="ignore"):
            above = 0.0 if math.isinf(self.lower) else np.log(value - self.lower)
            below = 0.0 if math.isinf(self.upper) else np.log(self.upper - value)
        return self._invert_curve(np.asarray(above - below))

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
        table = np.asarray(self.table)
        left = self.slopes[:-1]
        right = self.slopes[1:]
        secants = np.diff(table) / _SPACING
        quadratic = (3 * secants - 2 * left - right) / _SPACING
        cubic = (left + right - 2 * secants) / _SPACING**2
        return np.array([table[:-1], left, quadratic, cubic])

    def _with_slope(self, coordinate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the curve and its derivative.

        The knots are evenly spaced, so a piece is found without a search. That makes this up to four times as quick as
        SciPy's `CubicHermiteSpline`.
        """
        inside = np.fmin(np.fmax(coordinate, KNOTS[0]), KNOTS[-1])
        pieces = np.minimum(((inside - KNOTS[0]) / _SPACING).astype(np.intp), len(KNOTS) - 2)
        a, b, c, d = self._cubics.take(pieces, axis=1)
        gaps = inside - KNOTS[pieces]
        value = a + gaps * (b + gaps * (c + gaps * d))
        slope = b + gaps * (2 * c + 3 * gaps * d)
        return value + (coordinate - inside) * slope, slope

    def _curve(self, coordinate: np.ndarray) -> np.ndarray:
        return coordinate if self.table is None else self._with_slope(coordinate)[0]

    def _invert_curve(self, linked: np.ndarray) -> np.ndarray:
        if self.table is None:
            return linked
        finite = np.where(np.isfinite(linked), linked, self.table[0])
        coordinate = np.interp(finite, self.table, KNOTS)
        for _ in range(_NEWTON_STEPS):
            value, slope = self._with_slope(coordinate)
            coordinate = coordinate + (finite - value) / np.where(slope > 0, slope, np.inf)
        return np.where(np.isfinite(linked), coordinate, linked)


IDENTITY = Transform()
EXPONENTIAL = Transform(lower=0.0)


def _by_equal_maps(maps: Iterable[Callable[[np.ndarray], np.ndarray]], rows: np.ndarray) -> np.ndarray:
    """Do what `by_row` does, in one call for all rows that have equal maps, as many priors of a network do."""
    groups: dict[object, tuple[Callable[[np.ndarray], np.ndarray], list[int]]] = {}
    for each, place in zip(maps, range(len(rows)), strict=True):
        key = (each.__func__, each.__self__) if isinstance(each, MethodType) else each
        groups.setdefault(key, (each, []))[1].append(place)
    found = np.empty(rows.shape)
    for each, places in groups.values():
        found[places] = each(rows[places])
    return found


def by_row(maps: Iterable[Callable[[np.ndarray], np.ndarray]], rows: np.ndarray) -> np.ndarray:
    """Pass each of `rows` through its own elementwise map, such as a transform or the inverse of one."""
    if len(rows) > 1 and np.size(rows[0]) <= _SHORT_ROW:
        return _by_equal_maps(maps, np.asarray(rows))
    return np.array([each(row) for each, row in zip(maps, rows, strict=True)])


def invert_increasing(
    function: Callable[[np.ndarray], np.ndarray], targets: np.ndarray, low: np.ndarray | float, high: np.ndarray | float
) -> np.ndarray:
    """Return the largest arguments from `low` to `high` at which `function` is at most the `targets`, by bisection."""
    for _ in range(_BISECTIONS):
        middle = np.add(low, high) / 2
        is_below = function(middle) <= targets
        low = np.where(is_below, middle, low)
        high = np.where(is_below, high, middle)
    return np.asarray(low)


@dataclass(frozen=True)
class Clamp:
    """Keeps values from passing the ends of an interval."""

    lower: float
    upper: float

    def __call__(self, value: np.ndarray) -> np.ndarray:
        return np.clip(value, self.lower, self.upper)
