"""The operations that a model may be built from, and the check that an expression uses no others."""

from __future__ import annotations

import math

import sympy as sp
from sympy.functions.elementary.piecewise import ExprCondPair

from pcefilt.modelling.tables import Lookup, Table
from pcefilt.runtime.errors import ModelError

_ARITHMETIC = (sp.Add, sp.Mul, sp.Pow, sp.exp, sp.log)
_SPECIAL = (sp.erf, sp.erfc, sp.gamma, sp.loggamma, sp.polygamma, sp.sinc)
_TRIGONOMETRIC = (sp.sin, sp.cos, sp.tan, sp.cot, sp.sec, sp.csc)
_INVERSE_TRIGONOMETRIC = (sp.asin, sp.acos, sp.atan, sp.acot, sp.asec, sp.acsc, sp.atan2)
_HYPERBOLIC = (sp.sinh, sp.cosh, sp.tanh, sp.coth, sp.sech, sp.csch)
_INVERSE_HYPERBOLIC = (sp.asinh, sp.acosh, sp.atanh, sp.acoth, sp.asech, sp.acsch)
_SWITCHES = (sp.Abs, sp.sign, sp.floor, sp.ceiling, sp.Mod, sp.Min, sp.Max, sp.Heaviside, sp.Piecewise, ExprCondPair)
_CONDITIONS = (sp.Lt, sp.Le, sp.Gt, sp.Ge, sp.Eq, sp.Ne, sp.And, sp.Or, sp.Not, sp.ITE)
# SymPy brings these in where it cannot tell that a value is real: it writes Abs(exp(x**k)) as exp(re(x**k)).
_COMPLEX_PARTS = (sp.re, sp.im, sp.arg, sp.conjugate)

OPERATIONS: tuple[type, ...] = (
    *_ARITHMETIC,
    *_SPECIAL,
    *_TRIGONOMETRIC,
    *_INVERSE_TRIGONOMETRIC,
    *_HYPERBOLIC,
    *_INVERSE_HYPERBOLIC,
    *_SWITCHES,
    *_CONDITIONS,
    *_COMPLEX_PARTS,
    Lookup,
    Table,
)
"""All that a model may be built from, besides symbols and real constants."""

_GUARD_DIGITS = 30  # a constant is evaluated to this many digits, and then rounded once


def constant_value(constant: sp.Expr) -> float:
    """The float nearest to an expression without symbols. It is NaN if the expression has no real value."""
    value = constant if constant.is_Number else constant.evalf(_GUARD_DIGITS)
    return float(value) if value.is_Number else math.nan


def check_supported(expression: sp.Basic, where: str) -> None:
    """Raise a `ModelError` that names the first part of `expression` that cannot be compiled.

    A constant may use any function that SymPy can evaluate. `where` names the expression in the message.
    """
    if expression.is_Symbol or expression in (sp.true, sp.false):
        return
    if expression.is_number:
        _check_constant(expression, where)
        return
    if type(expression) not in OPERATIONS:
        raise ModelError(
            f"{where} uses {type(expression).__name__} in {expression}, which pcefilt cannot compile. Write it with "
            "arithmetic, exp, log, sqrt, trigonometric and hyperbolic functions, erf, gamma, Abs, sign, Min, Max, "
            "Heaviside or Piecewise, or wrap a Python function in pf.BlackBox."
        )
    if isinstance(expression, sp.polygamma):
        order = expression.args[0]
        if not order.is_Integer or order < 0:
            raise ModelError(f"{where} holds {expression}, but its order must be a whole number from 0 up.")
    for argument in expression.args:
        check_supported(argument, where)


def _check_constant(constant: sp.Expr, where: str) -> None:
    value = constant_value(constant)
    if math.isfinite(value):
        return
    if math.isinf(value) and constant.is_finite:
        raise ModelError(
            f"{where} holds the number {constant.evalf(3)}, which is too large for a float. Change the units, or "
            "work with its logarithm."
        )
    message = f"{where} holds {constant}, which is not a finite real number."
    if constant.is_Atom:
        message += f" If you meant a variable of that name, create it with sympy.Symbol({str(constant)!r})."
    raise ModelError(message)
