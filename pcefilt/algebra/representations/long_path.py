"""A random vector whose components are built only when they are needed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from pcefilt.algebra import display
from pcefilt.algebra.operands import finite_array
from pcefilt.algebra.series.expansion import Expansion
from pcefilt.algebra.variable import RandomVariable, stack

_EXTREMES = (np.max, np.amax, np.min, np.amin, np.ptp)
_MOST_BUILT = 512
"""Up to this many rows, an extreme is taken of the whole vector, which has better methods for its tails."""


class Components(Protocol):
    """The rows of a path, of which each is a random variable on germs of its own."""

    def variable(self, row: int) -> RandomVariable: ...

    def moments(self, rows: np.ndarray) -> np.ndarray:
        """Return the ``(2, rows)`` means and stds."""

    def quantiles(self, probabilities: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the ``(probabilities, rows)`` quantiles."""

    def reduced(self, function: Callable[..., np.ndarray], rows: np.ndarray) -> RandomVariable:
        """Return a function of the set of some rows, such as their maximum."""


class LongPath(RandomVariable):
    """Some rows of a path with process noise, as a vector whose coefficients are built only on demand.

    Each row adds germs, so the coefficients of the whole vector grow with the square of the rows. Indexing, the
    statistics of single components, sums and extremes do without them. Any other operation builds them.
    """

    __slots__ = ("_components", "_places")
    _components: Components
    _places: np.ndarray

    @classmethod
    def of(cls, components: Components, rows: np.ndarray) -> LongPath:
        path = cls.__new__(cls)
        path._components = components
        path._places = rows
        return path

    def __getattr__(self, name: str) -> Any:
        """Build the whole vector when one of its fields is first read."""
        if name not in Expansion.__slots__:
            raise AttributeError(f"'RandomVariable' object has no attribute {name!r}")
        whole = stack([self._components.variable(row) for row in self._places.tolist()])
        for field in Expansion.__slots__:
            setattr(self, field, getattr(whole, field))
        return getattr(whole, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return LongPath.of, (self._components, self._places)

    def __repr__(self) -> str:
        return display.from_moments(self.mean(), self.std())

    def _repr_latex_(self) -> None:
        """Leave the display to `__repr__`, as the terms of a path tell little."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self._places.shape

    @property
    def ndim(self) -> int:
        return 1

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, int | np.integer | slice):
            return super().__getitem__(key)
        rows = self._places[key]
        if rows.ndim == 0:
            return self._components.variable(int(rows))
        return LongPath.of(self._components, rows) if len(rows) else super().__getitem__(key)

    def mean(self) -> Any:
        return self._components.moments(self._places)[0]

    def var(self) -> Any:
        return self._components.moments(self._places)[1] ** 2

    def quantile(self, probability: ArrayLike) -> Any:
        levels = finite_array(probability, "probability")
        if np.any((levels <= 0) | (levels >= 1)):
            return super().quantile(probability)
        return self._components.quantiles(levels.ravel(), self._places).reshape(levels.shape + self.shape)

    def sum(self, axis: int | tuple[int, ...] | None = None, *, out: None = None) -> RandomVariable:
        if axis is not None:
            return super().sum(axis)
        if len(self) == 1:
            return self[0]
        middle = len(self) // 2
        return self[:middle].sum() + self[middle:].sum()

    def __array_function__(self, function: Callable[..., Any], types: Any, args: Any, options: Any) -> Any:
        if len(args) == 1 and not options:
            if function in _EXTREMES and len(self) > _MOST_BUILT:
                return self._components.reduced(function, self._places)
            if function is np.sum:
                return self.sum()
            if function is np.mean:
                return self.sum() / len(self)
        return super().__array_function__(function, types, args, options)
