"""Turns the mapping that a user gives as a prior into one entry for each name."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from pcefilt.algebra.distributions.libraries import joint_reader
from pcefilt.algebra.variable import RandomVariable
from pcefilt.modelling.merging import Entry, latest_entries
from pcefilt.modelling.provenance import Origin, source_of
from pcefilt.modelling.starts import is_start
from pcefilt.modelling.symbols import as_speed, by_name, name_of, single_keys
from pcefilt.runtime.errors import ModelError


def read_entries(given: Any, names: Sequence[str], *, check_names: bool = True) -> tuple[dict[str, Entry], Origin]:
    """Return the entries of a prior by name, and the `Origin` that a fit from them has.

    With `check_names`, an entry that is not among the `names` is an error.
    """
    if not hasattr(given, "items"):
        raise ModelError(f"The prior must be a mapping keyed by symbol or name, got {given!r}.")
    items = [(as_speed(key, names), value) for key, value in given.items() if not _is_leftover(key, value, names)]
    if check_names:
        by_name(dict.fromkeys(single_keys(key for key, _ in items)), names, "The prior")
    return latest_entries(list(_scalar_entries(items)))


def _is_leftover(key: Any, value: Any, names: Sequence[str]) -> bool:
    """Tell whether an entry came with an earlier result and is not needed here, as its noise level may be."""
    source = source_of(value)
    if source is None or not isinstance(key, str) or key in names:
        return False
    return key == source.name or key.startswith(f"{source.name}[")


def _scalar_entries(items: list[tuple[Any, Any]]) -> Iterator[Entry]:
    """Yield the entries in order. One such as ``(x, y): vector`` is split into one for each name."""
    convert = joint_reader(value for _, value in items)
    last_keys = {name_of(key): key for key in single_keys(key for key, _ in items)}
    for key, value in items:
        if isinstance(key, tuple):
            yield from _components(key, convert(value))
            continue
        name = name_of(key)
        try:
            scalar = value if is_start(value) else _as_scalar(name, value, convert)
        except (TypeError, ValueError):
            if key == last_keys[name]:
                raise
            continue  # It was a placeholder, which a later key of the same name replaces.
        yield Entry(name, scalar, isinstance(key, str), source_of(value))


def _components(keys: tuple[Any, ...], vector: RandomVariable) -> list[Entry]:
    if vector.shape != (len(keys),):
        raise ModelError(f"The prior of {keys} must have {len(keys)} components, got the shape {vector.shape}.")
    return [Entry(name_of(key), component) for key, component in zip(keys, vector, strict=True)]


def _as_scalar(name: str, value: Any, convert: Callable[[Any], RandomVariable]) -> RandomVariable:
    if getattr(value, "is_number", False) is True and value.is_real:
        value = float(value)
    if isinstance(value, numbers.Real) and not math.isfinite(value):
        raise ModelError(f"The prior of {name!r} is {value}. Give a finite number or a distribution.")
    try:
        variable = convert(value)
    except ModelError as error:
        raise ModelError(f"The prior of {name!r} cannot be used: {error}") from None
    if variable.size != 1:
        raise ModelError(
            f"The prior of {name!r} must be one number or one random variable, got {value!r}. For a mean and a "
            "spread, write pf.normal(mean, std)."
        )
    if not np.isfinite(variable.coefficients).all():
        raise ModelError(f"The prior of {name!r} is not finite: {variable!r}.")
    return variable.reshape(()) if variable.ndim else variable
