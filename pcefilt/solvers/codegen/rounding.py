"""Estimates the rounding error in a model's rates, below which no step of an integrator can go."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from pcefilt.modelling.array_code import ArrayFunction, as_function
from pcefilt.solvers.codegen.scalar_code import partial_derivative


def size_of_terms(value: sp.Expr) -> sp.Expr:
    """Return the size that `value` would have if no terms cancelled. Its rounding error is in proportion to that."""
    if value.is_Add or value.is_Mul:
        return value.func(*map(size_of_terms, value.args))
    if value.is_Pow and value.exp.is_Integer and value.exp > 0:
        return size_of_terms(value.base) ** value.exp
    if value.is_Piecewise:
        return sp.Piecewise(*((size_of_terms(branch), when) for branch, when in value.args))
    return sp.Abs(value, evaluate=False)


def forced_sizes(rate: sp.Expr, state: sp.Symbol, values: Mapping[str, Any], span: float) -> tuple[float, float]:
    """Return how far the terms of a state's `rate` would move it if they did not cancel.

    The first distance is for the whole `span`, and the second for the state's time constant, after which it forgets an
    error. `values` has those of the symbols, at one point or at several.
    """
    terms, slopes = _terms_and_slope(rate, state)(values)
    largest = np.max(terms, where=np.isfinite(terms), initial=0.0)
    fastest = np.max(np.abs(slopes), where=np.isfinite(slopes), initial=1 / span)
    return largest * span, largest / fastest


@lru_cache(maxsize=4096)
def _terms_and_slope(rate: sp.Expr, state: sp.Symbol) -> ArrayFunction:
    return as_function([size_of_terms(rate), partial_derivative(rate, state)])
