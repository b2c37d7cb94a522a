"""A random vector whose components are built only when they are needed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from pcefilt.algebra.variable import RandomVariable, finite_array, stack

_REDUCTIONS = (np.max, np.amax, np.min, np.amin, np.ptp)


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
    """Some rows of a path. Together they would need as many germs as rows, and so coefficients in the square of that.

    Indexing, the statistics of single components and the extremes do without those. Anything else builds them.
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
        fields = RandomVariable.__mro__[1].__dict__["__slots__"]
        if name not in fields:
            raise AttributeError(f"'RandomVariable' object has no attribute {name!r}")
        whole = stack([self._components.variable(row) for row in self._places.tolist()])
        for field in fields:
            setattr(self, field, getattr(whole, field))
        return getattr(whole, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return LongPath.of, (self._components, self._places)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._places.shape

    @property
    def ndim(self) -> int:
        return 1

    def __getitem__(self, key: Any) -> Any:
        rows = self._places[key]
        if rows.ndim == 0:
            return self._components.variable(int(rows))
        if rows.ndim == 1 and len(rows):
            return LongPath.of(self._components, rows)
        return super().__getitem__(key)

    def mean(self) -> Any:
        return self._components.moments(self._places)[0]

    def var(self) -> Any:
        return self._components.moments(self._places)[1] ** 2

    def quantile(self, probability: ArrayLike) -> Any:
        levels = finite_array(probability, "probability")
        if np.any((levels <= 0) | (levels >= 1)):
            return super().quantile(probability)
        return self._components.quantiles(levels.ravel(), self._places).reshape(levels.shape + self.shape)

    def __array_function__(self, function: Callable[..., Any], types: Any, args: Any, options: Any) -> Any:
        if function in _REDUCTIONS and len(args) == 1 and not options:
            return self._components.reduced(function, self._places)
        return super().__array_function__(function, types, args, options)
