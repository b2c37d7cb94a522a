"""`Bounds`: the range of each choice, and the vector of free numbers that the search moves."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pcefilt.runtime.errors import ModelError, refuse_dates

Values = dict[str, Any]
"""A number for each choice, or for an input an array with one for each interval."""


class Bounds:
    """The bounds of all choices. A *point* holds the numbers that they leave free, in the user's units.

    Attributes
    ----------
    ends : mapping
        For each choice, an array of its lower and its upper bounds.
    lower, upper : array
        The bounds of a point.
    owners : array of int
        For each number of a point, the place of its choice in `ends`.
    """

    def __init__(self, ends: Mapping[str, np.ndarray]) -> None:
        self.ends = ends
        self._counts = [each[0].size for each in ends.values()]
        self._all_lower, all_upper = np.hstack([each.reshape(2, -1) for each in ends.values()])
        self._is_free = self._all_lower < all_upper
        self.lower = self._all_lower[self._is_free]
        self.upper = all_upper[self._is_free]
        self.owners = np.repeat(np.arange(len(ends)), self._counts)[self._is_free]

    def at_shares(self, shares: np.ndarray) -> np.ndarray:
        """Return the point at which each choice has gone one share of the way from its lower to its upper bounds."""
        return np.minimum(self.lower + shares[self.owners] * (self.upper - self.lower), self.upper)

    def sizes_at(self, point: np.ndarray) -> np.ndarray:
        """Return for each number of a point the largest absolute value that its choice has there."""
        return np.array([np.abs(point[self.owners == owner]).max() for owner in self.owners])

    def all_numbers(self, point: np.ndarray) -> np.ndarray:
        """Return the numbers of all choices in one row, with those that equal bounds have fixed."""
        numbers = self._all_lower.copy()
        numbers[self._is_free] = point
        return numbers

    def values_at(self, point: np.ndarray) -> Values:
        """Return the choices at a point."""
        parts = np.split(self.all_numbers(point), np.cumsum(self._counts)[:-1])
        values: Values = {}
        for (name, ends), part in zip(self.ends.items(), parts, strict=True):
            values[name] = part if ends[0].ndim else float(part[0])
        return values

    def nearest_point(self, values: Values) -> np.ndarray:
        """Return the point that is nearest to some `values`. A choice that they lack is in the middle of its bounds."""
        numbers = []
        for name, ends in self.ends.items():
            value = values.get(name, ends.mean(axis=0))
            numbers.append(np.ravel(_as_numbers(f"The start of {name!r}", value, ends.shape[1:])))
        return np.clip(np.concatenate(numbers)[self._is_free], self.lower, self.upper)


def read_ends(name: str, pair: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return the lower and the upper bounds of a choice in one array. An input may be fixed in some intervals."""
    try:
        lower, upper = pair
    except (TypeError, ValueError):
        raise ModelError(f"choose needs a pair (lower, upper) for {name!r}, got {pair!r:.80}.") from None
    lower = _as_numbers(f"The lower bound of {name!r}", lower, shape)
    upper = _as_numbers(f"The upper bound of {name!r}", upper, shape)
    if np.any(lower > upper) or np.all(lower == upper):
        raise ModelError(
            f"The bounds of {name!r} are empty, {pair!r:.80}. The lower one must be below the upper one. To fix its "
            "value, put it into the belief or into inputs=."
        )
    return np.array([lower, upper])


def _as_numbers(what: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    refuse_dates(what, value)
    each = f", or one for each of the {shape[0]} intervals" if shape else ""
    error = ModelError(f"{what} must be a finite number{each}, got {value!r:.80}.")
    try:
        numbers = np.broadcast_to(np.asarray(value, dtype=float), shape)
    except (TypeError, ValueError):
        raise error from None
    if not np.isfinite(numbers).all():
        raise error
    return numbers
