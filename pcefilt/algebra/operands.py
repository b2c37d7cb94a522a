"""Turns what users give as numbers into arrays of floats, and refuses what would lose its meaning on the way."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from pcefilt.runtime.errors import ModelError, refuse_dates


def is_plain(value: Any) -> bool:
    """Whether a value is a float or a NumPy array of floats, which can hold no unit, mask or date."""
    return isinstance(value, float) or (type(value) is np.ndarray and value.dtype == float)


def has_unit(value: Any) -> bool:
    """Whether a value is a quantity of pint, astropy or the like, whose unit NumPy would drop."""
    if isinstance(value, list | tuple):
        return bool(value) and has_unit(value[0])
    return hasattr(type(value), "units") or (isinstance(value, np.ndarray) and hasattr(value, "unit"))


def refuse_masked(name: str, value: Any) -> None:
    """Refuse masked cells, for which NumPy would use the numbers that they hide."""
    if isinstance(value, list | tuple):
        for item in value:
            refuse_masked(name, item)
    elif isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ModelError(
            f"{name} has masked cells, which hold no number. Leave them out, as with array.compressed() or "
            "np.ma.compress_rows(array), or give them a value with array.filled(value)."
        )


def is_real_number(value: Any) -> bool:
    """Whether a value is a real number of Python, NumPy or SymPy, such as a `Fraction` or ``sympy.pi``."""
    if getattr(value, "is_number", False) is True:
        return bool(value.is_extended_real)
    return isinstance(value, numbers.Number) and not isinstance(value, complex)


def _checked_array(value: Any, name: str) -> np.ndarray:
    refuse_dates(name, value)
    refuse_masked(name, value)
    if has_unit(value):
        raise ModelError(
            f"{name} has a unit, which would be lost: {value!r}. Give plain numbers in one system of units."
        )
    try:
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be a number or an array of numbers, got {value!r}.") from None


def finite_array(value: Any, name: str, *, infinite: bool = False) -> np.ndarray:
    """Convert the argument `name` to an array of floats, which must be finite unless they may be `infinite`."""
    array = np.asarray(value) if is_plain(value) else _checked_array(value, name)
    if infinite and np.isnan(array).any():
        raise ModelError(f"{name} must not be NaN, got {value!r}.")
    if not infinite and not np.isfinite(array).all():
        raise ModelError(f"{name} must be finite, got {value!r}.")
    return array
