"""The closed list of operations that a model may be built from."""

from __future__ import annotations

import sympy as sp
from sympy.functions.elementary.piecewise import ExprCondPair

from pcefilt.modelling.tables import Lookup, Table
from pcefilt.runtime.errors import ModelError

_NAMES = """
    Add Mul Pow exp log erf erfc gamma loggamma polygamma sinc
    sin cos tan cot sec csc asin acos atan acot asec acsc atan2
    sinh cosh tanh coth sech csch asinh acosh atanh acoth asech acsch
    Abs sign floor ceiling Mod Min Max Heaviside Piecewise
    StrictLessThan LessThan StrictGreaterThan GreaterThan Equality Unequality And Or Not ITE
"""
OPERATIONS: tuple[type, ...] = (*(getattr(sp, name) for name in _NAMES.split()), ExprCondPair, Lookup, Table)
"""All that a model may be built from, besides symbols and real numbers."""


def check_supported(expression: sp.Basic, where: str) -> None:
    """Raise a `ModelError` that names the first part of `expression` that cannot be compiled."""
    for part in sp.preorder_traversal(expression):
        if isinstance(part, sp.polygamma) and not (part.args[0].is_Integer and part.args[0] >= 0):
            raise ModelError(f"{where} holds {part}, but the order of polygamma must be a whole number from 0 up.")
        if part.is_Symbol or part in (sp.true, sp.false) or type(part) in OPERATIONS:
            continue
        if part.is_Atom and part.is_number:
            if part.is_real:
                continue
            raise ModelError(
                f"{where} holds {part}, which is not a finite real number. If you meant a variable of that "
                f"name, create it with sympy.Symbol({str(part)!r})."
            )
        raise ModelError(
            f"{where} uses {type(part).__name__} in {part}, which pcefilt cannot compile. Write it with "
            "arithmetic, exp, log, sqrt, trigonometric and hyperbolic functions, erf, gamma, Abs, sign, Min, Max, "
            "Heaviside or Piecewise, or wrap a Python function in pf.BlackBox."
        )
