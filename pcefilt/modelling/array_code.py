"""Evaluates expressions on NumPy arrays, by the same arithmetic as the compiled kernels."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from pcefilt.modelling.operations import ELEMENTARY_FUNCTIONS
from pcefilt.modelling.source_code import shared_source
from pcefilt.modelling.tables import Table

ArrayFunction = Callable[[Mapping[str, Any]], list[Any]]
"""A function that takes the values of the symbols by name, and returns the value of each expression."""


def numpy_functions() -> dict[str, Any]:
    """Return the functions that the source of an expression calls. They give NaN where `math` would raise."""
    from scipy import special

    functions = {name: getattr(np, name, None) or getattr(special, name) for name in ELEMENTARY_FUNCTIONS}
    return functions | {
        "np": np,
        "sqrt": np.sqrt,
        "atan2": np.atan2,
        "loggamma": special.gammaln,
        "polygamma": special.polygamma,
        "zero_if_nan": lambda value: np.where(np.isnan(value), 0.0, value),
        "look_up": lambda x, table, order: table.at(x, int(order)),
    }


def as_function(expressions: Sequence[sp.Basic]) -> ArrayFunction:
    """Return the expressions as a function of arrays by name. It gives NaN where they are undefined.

    The function is cached, so a caller need not keep it.
    """
    return _function_of(tuple(expressions))


def value_of(expression: sp.Basic, values: Mapping[str, Any]) -> Any:
    """Evaluate one expression, with the `values` of its symbols by name."""
    return _function_of((expression,))(values)[0]


@lru_cache(maxsize=1024)
def _function_of(expressions: tuple[sp.Basic, ...]) -> ArrayFunction:
    symbols = sorted(set().union(*(each.free_symbols for each in expressions)), key=str)
    tables = list(set().union(*(each.atoms(Table) for each in expressions)))
    names = {atom: f"arguments[{place}]" for place, atom in enumerate([*symbols, *tables])}
    source = shared_source(expressions, names, for_arrays=True)
    lines = ["def function(arguments):", *source.statements, f"return [{', '.join(source.values)}]"]
    scope = numpy_functions()
    exec("\n    ".join(lines), scope)

    @np.errstate(all="ignore")
    def evaluate(values: Mapping[str, Any]) -> list[Any]:
        arrays = np.broadcast_arrays(*(np.float64(values[symbol.name]) for symbol in symbols))
        return scope["function"]([*arrays, *tables])

    return evaluate
