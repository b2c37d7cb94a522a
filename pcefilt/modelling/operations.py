"""The operations that a model may be built from, and the check that an expression uses no others."""

from __future__ import annotations

import math

import sympy as sp
from sympy.functions.elementary.piecewise import ExprCondPair

from pcefilt.modelling.tables import Lookup, Table
from pcefilt.runtime.errors import ModelError

ELEMENTARY_FUNCTIONS = (
    *("exp", "log", "erf", "erfc", "gamma", "loggamma"),
    *("sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
"""The functions of one argument that the source calls by their names in SymPy."""

TEMPLATES: dict[type, str] = {
    **{getattr(sp, name): f"{name}({{}})" for name in ELEMENTARY_FUNCTIONS},
    sp.atan2: "atan2({}, {})",
    sp.polygamma: "polygamma({}, {})",
    sp.cot: "(1.0 / tan({}))",
    sp.sec: "(1.0 / cos({}))",
    sp.csc: "(1.0 / sin({}))",
    sp.coth: "(1.0 / tanh({}))",
    sp.sech: "(1.0 / cosh({}))",
    sp.csch: "(1.0 / sinh({}))",
    sp.acot: "atan(1.0 / {})",
    sp.asec: "acos(1.0 / {})",
    sp.acsc: "asin(1.0 / {})",
    sp.acoth: "atanh(1.0 / {})",
    sp.asech: "acosh(1.0 / {})",
    sp.acsch: "asinh(1.0 / {})",
    sp.sinc: "np.sinc({} / np.pi)",
    sp.Abs: "abs({})",
    sp.sign: "np.sign({})",
    sp.floor: "np.floor({})",
    sp.ceiling: "np.ceil({})",
    sp.Min: "np.minimum({}, {})",  # Unlike Python's own, these two pass NaN on.
    sp.Max: "np.maximum({}, {})",
    # SymPy brings in these four where it cannot tell that a value is real: it writes Abs(exp(x**k)) as exp(re(x**k)).
    # Here every value is real, or else NaN.
    sp.re: "{}",
    sp.conjugate: "{}",
    sp.im: "(0.0 * {})",
    sp.arg: "atan2(0.0, {})",
    Lookup: "look_up({}, {}, {})",
}
"""The Python source of each function, with ``{}`` for each argument. A function that is added here is supported."""

# `source_code` has a method for each of these, in place of a template.
_ARITHMETIC = (sp.Add, sp.Mul, sp.Pow, sp.Mod)
_BRANCHES = (sp.Heaviside, sp.Piecewise, ExprCondPair)
_CONDITIONS = (sp.Lt, sp.Le, sp.Gt, sp.Ge, sp.Eq, sp.Ne, sp.And, sp.Or, sp.Not, sp.ITE)

OPERATIONS: tuple[type, ...] = (*TEMPLATES, *_ARITHMETIC, *_BRANCHES, *_CONDITIONS, Table)
"""All that a model may be built from, besides symbols and real constants."""

_GUARD_DIGITS = 30  # a constant is evaluated to this many digits, and then rounded once


def constant_value(constant: sp.Expr) -> float:
    """Return the float nearest to an expression without symbols. It is NaN if the expression has no real value."""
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
