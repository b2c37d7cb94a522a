"""Reads the forms in which equations can be written: a mapping from state to right-hand side, or a list of ``Eq``."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from pcefilt.modelling.symbols import name_of, names_of, symbol_names
from pcefilt.runtime.errors import ModelError


class Definitions(NamedTuple):
    """The right-hand sides of the states and the formulas of the outputs, under the keys that the user wrote."""

    states: dict[Any, Any]
    outputs: dict[Any, Any]


def read_definitions(equations: Any, outputs: Any, dt: float | None) -> Definitions:
    """Sort a model's `equations` and `outputs` into its states and outputs. Only a map has a `dt`."""
    if isinstance(equations, sp.Equality):
        equations = [equations]
    if isinstance(equations, Mapping):
        found = _from_mapping(equations, dt)
    elif isinstance(equations, list | tuple) and all(isinstance(each, sp.Equality) for each in equations):
        found = _from_list(equations, dt)
    else:
        raise ModelError(
            f"The equations must map each state to its right-hand side, such as {{x: -k * x}}, or be a list such as "
            f"[Eq(x(t).diff(t), -k * x(t))], got {equations!r}."
        )
    given = as_output_mapping(outputs)
    names_of([*found.states, *found.outputs, *given], "states and outputs")
    return Definitions(found.states, {**found.outputs, **given})


def as_output_mapping(outputs: Any) -> Mapping[Any, Any]:
    """Check the form of the option `outputs`."""
    if outputs is None:
        return {}
    if not isinstance(outputs, Mapping):
        raise ModelError(f"outputs must map names to formulas, such as {{'level': amount / volume}}, got {outputs!r}.")
    for key in outputs:
        if isinstance(key, sp.Derivative) or _time_shift(key) != 0:
            raise ModelError(f"{key} cannot name an output, which is a value at the present time. Use a plain name.")
    return outputs


def time_name(time: Any, keys: Iterable[Any]) -> str | None:
    """Return the name of the time: the one given, or the argument of the keys that are written as ``x(t)``."""
    names = set() if time is None else {name_of(time)}
    for key in keys:
        if isinstance(key, sp.Derivative):
            names |= symbol_names(key.variables)
        elif isinstance(key, AppliedUndef):
            names |= symbol_names(key.args)
    if len(names) > 1:
        raise ModelError(f"A model has one time, but this one has {sorted(names)}. Use the same symbol throughout.")
    return names.pop() if names else None


def _from_mapping(equations: Mapping[Any, Any], dt: float | None) -> Definitions:
    evolving = [key for key in equations if _is_evolution(key, dt)]
    plain = [key for key in equations if not _is_evolution(key, dt) and not isinstance(key, str)]
    if evolving and plain:
        meaning = "rate of change" if dt is None else "next value"
        raise ModelError(
            f"Beside the key {evolving[0]}, the entry of {plain[0]} could be its {meaning} or its present value. For "
            "the first, write its key in the same way. For the second, move it to outputs=."
        )
    return Definitions(dict(equations), {})


def _from_list(equations: Sequence[sp.Equality], dt: float | None) -> Definitions:
    names_of([equation.lhs for equation in equations], "equations")
    states = {equation.lhs: equation.rhs for equation in equations if _is_evolution(equation.lhs, dt)}
    others = {equation.lhs: equation.rhs for equation in equations if equation.lhs not in states}
    if dt is not None and not states:  # a map that is written without x(t + dt) assigns each left side
        return Definitions(others, {})
    return Definitions(states, others)


def _is_evolution(left: Any, dt: float | None) -> bool:
    """Tell whether a left side is a derivative or, in a map, a value one step later. Refuse any other time."""
    name = name_of(left)
    is_derivative = isinstance(left, sp.Derivative)
    if is_derivative and dt is not None:
        raise ModelError(f"A map gives the next value of {name!r}, and not {left}. For a rate, use pf.Model(...).")
    shift = _time_shift(left.expr if is_derivative else left)
    if shift == 0:
        return is_derivative
    if dt is not None and math.isclose(shift, dt):
        return True
    expected = f"{name}(t).diff(t)" if dt is None else f"{name}(t + {dt:g}), the value one step later,"
    raise ModelError(
        f"An equation has {left} on its left side, where only {expected} or {name}(t) is allowed. An initial "
        "value goes into the prior, and a map into pf.Model.discrete."
    )


def _time_shift(key: Any) -> float:
    """Return s for ``x(t + s)``, zero for a plain name, and NaN for any other argument."""
    if not isinstance(key, AppliedUndef):
        return 0.0
    if len(key.args) != 1:
        return math.nan
    shift, rest = key.args[0].as_coeff_Add()
    return float(shift) if rest.is_Symbol else math.nan
