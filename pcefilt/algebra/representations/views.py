"""Converts between a `Distribution` and random variables, each as a view of the other."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcefilt.algebra.distributions.pushforward import transformed
from pcefilt.algebra.functions import from_function
from pcefilt.algebra.polynomials.germs import Germ
from pcefilt.algebra.representations.distribution import Distribution
from pcefilt.algebra.representations.series import Series
from pcefilt.algebra.series.cells import Cells
from pcefilt.algebra.series.lookups import Lookup
from pcefilt.algebra.variable import RandomVariable

_DEPTHS: ContextVar[list[int]] = ContextVar("depths")


@dataclass(frozen=True)
class Component:
    """A part of a distribution as a function of its germs. `index` selects it from the rows and the variables."""

    distribution: Distribution
    index: Any

    @property
    def cells(self) -> Cells | None:
        return self.distribution.cells

    @property
    def lookups(self) -> list[Lookup]:
        return self.distribution.lookups

    def __call__(self, points: np.ndarray) -> np.ndarray:
        depths = _DEPTHS.get(None)
        if depths is not None:
            depths.append(self.distribution.depth)
        return self.distribution.values(points)[self.index]


def depth_met(evaluate: Callable[[], object]) -> int | None:
    """Call `evaluate`, and return the greatest depth of a distribution that it used, or None if it used none.

    This tells whether a random variable comes from a result, whatever arithmetic lies between.
    """
    depths: list[int] = []
    token = _DEPTHS.set(depths)
    try:
        evaluate()
    finally:
        _DEPTHS.reset(token)
    return max(depths, default=None)


def series_variable(series: Series, index: tuple[Any, int], germs: Sequence[Germ]) -> RandomVariable:
    """Return the variable of one row of a series, or of a slice of its rows. `index` is (row, variable)."""
    coordinate = RandomVariable.from_coefficients(series.coefficients[index], series.basis, germs)
    return transformed(coordinate, [series.transforms[index[1]]] * coordinate.size)


def function_variable(distribution: Distribution, index: tuple[Any, int], series: RandomVariable) -> RandomVariable:
    """Return the variable at `index` of any distribution, whose projection is `series`."""
    return from_function(Component(distribution, index), series.germs, series.shape, series=series)
