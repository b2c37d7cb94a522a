"""Estimates the rounding error in a model's rates, below which no step of an integrator can go."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
import sympy as sp

from pcefilt.modelling.array_code import ArrayFunction, as_function
from pcefilt.solvers.codegen.equations import Equations
from pcefilt.solvers.codegen.scalar_code import partial_derivative


def size_of_terms(value: sp.Expr) -> sp.Expr:
    """The size that `value` would have if none of its terms cancelled. Its rounding error is in proportion to that."""
    if value.is_Add or value.is_Mul:
        return value.func(*map(size_of_terms, value.args))
    if value.is_Pow and value.exp.is_Integer and value.exp > 0:
        return size_of_terms(value.base) ** value.exp
    if value.is_Piecewise:
        return sp.Piecewise(*((size_of_terms(branch), when) for branch, when in value.args))
    return sp.Abs(value, evaluate=False)


def forced_sizes(equations: Equations, values: Mapping[sp.Symbol, object], span: float) -> np.ndarray:
    """How far the terms of each state's rate would move it if they did not cancel, where the time drives that state.

    The result has a row for each state. Its first column is for the whole `span`, and the second for the state's time
    constant, after which the state forgets an error. `values` has those of the symbols, at one point or at several.
    """
    rows, function = _terms_and_slopes(equations)
    results = function({symbol.name: value for symbol, value in values.items()})
    sizes = np.zeros((len(equations.drift), 2))
    for row, terms, slopes in zip(rows, results[::2], results[1::2], strict=True):
        largest = np.max(terms, where=np.isfinite(terms), initial=0.0)
        fastest = np.max(np.abs(slopes), where=np.isfinite(slopes), initial=1 / span)
        sizes[row, 0] = largest * span
        sizes[row, 1] = largest / fastest
    return sizes


@lru_cache(maxsize=16)
def _terms_and_slopes(equations: Equations) -> tuple[list[int], ArrayFunction]:
    """The rows that the time drives, and a function that gives the size of the terms and ∂f/∂x of each in turn."""
    rows = [row for row, rate in enumerate(equations.drift) if rate.free_symbols & equations.moving]
    expressions = []
    for row in rows:
        rate = equations.drift[row].xreplace(equations.tables)
        expressions += [size_of_terms(rate), partial_derivative(rate, equations.symbols.states[row])]
    return rows, as_function(expressions)
