"""Turns the numbers that users give as options into plain ints and floats, so that equal numbers act alike."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

Decorated = TypeVar("Decorated", bound=Callable[..., Any])

_NOT_NUMBERS = (bool, np.bool_, str, bytes, np.timedelta64, np.datetime64, np.complexfloating)
"""Types that `float` accepts, although their values are not real numbers."""


def real_float(value: Any) -> float:
    """Convert a real number of Python, NumPy or SymPy to a float, and anything else to NaN."""
    if isinstance(value, _NOT_NUMBERS) or getattr(value, "ndim", 0) > 0:
        return math.nan
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _plain_float(value: Any) -> Any:
    """Convert a real number to a float. Anything else is returned as it is, for the option's own check."""
    number = real_float(value)
    return value if math.isnan(number) else number


def _plain_int(value: Any) -> Any:
    """Convert a whole number, such as 2.0, to an int. Anything else is returned as it is."""
    return int(value) if real_float(value).is_integer() else value


def plain_numbers(target: Decorated) -> Decorated:
    """Make a function or a class convert each argument that is annotated as an `int` or a `float` to that type.

    An annotation may also allow other types, as ``int | None`` does. Put this decorator above `dataclass`.
    """
    if isinstance(target, type):
        cast(Any, target).__init__ = plain_numbers(cast(Any, target).__init__)
        return cast(Decorated, target)
    parameters = inspect.signature(target).parameters
    converters = {name: _converter(parameter.annotation) for name, parameter in parameters.items()}
    positional = [name for name, parameter in parameters.items() if parameter.kind is parameter.POSITIONAL_OR_KEYWORD]

    @wraps(target)
    def call(*arguments: Any, **keywords: Any) -> Any:
        converted = [converters[name](value) for name, value in zip(positional, arguments, strict=False)]
        others = arguments[len(positional) :]
        keywords = {name: converters.get(name, _unchanged)(value) for name, value in keywords.items()}
        return target(*converted, *others, **keywords)

    return cast(Decorated, call)


def _converter(annotation: object) -> Callable[[Any], Any]:
    types = str(annotation).split(" | ")  # annotations are strings, by `from __future__ import annotations`
    if "float" in types:
        return _plain_float
    if "tuple[int, ...]" in types:
        return _plain_ints
    return _plain_int if "int" in types else _unchanged


def _plain_ints(value: Any) -> Any:
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1:
        return tuple(map(_plain_int, value))
    return _plain_int(value)


def _unchanged(value: Any) -> Any:
    return value
