"""Calls a NumPy function of whole arrays on random variables, by calling it on their values at each point."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcefilt.algebra.series.composition import of_arrays
from pcefilt.algebra.series.expansion import Expansion

Function = Callable[..., Any]
Convert = Callable[[Any], Any]
"""Makes a random variable of anything that can be one."""


def unsupported(function: Function) -> TypeError:
    """Return the error for a NumPy function that cannot take random variables."""
    return TypeError(
        f"NumPy's {function.__name__} does not take random variables in this way. For a function of "
        "numbers use pf.apply(function, x, ...), and for one of arrays pf.Quadrature().project(function, x). For a "
        "statistic over chance use a method such as x.quantile, or x.sample."
    )


def holds_variable(value: Any) -> bool:
    """Whether a value is a random variable, or a list, tuple or dict with one inside."""
    if isinstance(value, dict):
        return holds_variable(list(value.values()))
    return isinstance(value, Expansion) or (isinstance(value, list | tuple) and any(map(holds_variable, value)))


@dataclass(frozen=True)
class Slot:
    """Holds the place of a random variable among the arguments of a `Call`."""

    number: int


@dataclass(frozen=True, eq=False)
class Call:
    """A call of `function` that waits for values to fill the slots among its arguments."""

    function: Function
    args: tuple[Any, ...]
    options: dict[str, Any]

    def __call__(self, *values: np.ndarray) -> np.ndarray:
        def filled(each: Any) -> Any:
            return values[each.number] if isinstance(each, Slot) else each

        return self.function(*map(filled, self.args), **{name: filled(each) for name, each in self.options.items()})


@dataclass(frozen=True, eq=False)
class _AtPoints:
    """Makes a call on arrays whose last axis runs over points: at once if it takes stacks of arrays, or one by one."""

    call: Call
    takes_stacks: bool

    def __call__(self, *values: np.ndarray) -> np.ndarray:
        stacks = [np.moveaxis(each, -1, 0) for each in values]
        if self.takes_stacks:
            # A matrix may be singular at some point, which is then judged by how likely it is.
            with contextlib.suppress(np.linalg.LinAlgError):
                return np.moveaxis(self.call(*stacks), 0, -1)
        results = [self._or_nan(point) for point in zip(*stacks, strict=True)]
        return np.stack(np.broadcast_arrays(*results), axis=-1)

    def _or_nan(self, point: tuple[np.ndarray, ...]) -> Any:
        try:
            return self.call(*point)
        except np.linalg.LinAlgError:
            return np.nan


def pointwise(function: Function, convert: Convert, *args: Any, takes_stacks: bool = False, **options: Any) -> Any:
    """Return ``function(*args, **options)`` as a random variable, where some of the arguments are such."""
    variables: list[Any] = []

    def with_slot(value: Any) -> Any:
        if not holds_variable(value):
            return value.copy() if isinstance(value, list | np.ndarray) else value
        variables.append(convert(value))
        return Slot(len(variables) - 1)

    call = Call(function, tuple(map(with_slot, args)), {name: with_slot(value) for name, value in options.items()})
    at_the_means = call(*(x.coefficients[..., 0] for x in variables))
    if isinstance(at_the_means, tuple) or np.iscomplexobj(at_the_means):
        raise unsupported(function)
    return of_arrays(_AtPoints(call, takes_stacks), variables, np.shape(at_the_means), function.__name__)
