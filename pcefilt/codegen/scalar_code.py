"""Prints a SymPy expression as scalar Python for numba, from a closed list of operations."""

from __future__ import annotations

from collections.abc import Mapping

import sympy as sp

from pcefilt.errors import ModelError


class FiniteOrZero(sp.Function):
    """Its argument, or zero where that is not finite: a slope such as that of sqrt(Max(x, 0)) below zero."""


class Unwrapped(sp.Function):
    """``Unwrapped(angle, period)``: an angle on the branch of the first quadrature node."""


_DIRECT = "exp log sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf erfc gamma"
_TEMPLATES: dict[type, str] = {
    **{getattr(sp, name): f"math.{name}({{}})" for name in _DIRECT.split()},
    sp.atan2: "math.atan2({}, {})",
    sp.loggamma: "math.lgamma({})",
    sp.cot: "(1.0 / math.tan({}))",
    sp.sec: "(1.0 / math.cos({}))",
    sp.csc: "(1.0 / math.sin({}))",
    sp.coth: "(1.0 / math.tanh({}))",
    sp.sech: "(1.0 / math.cosh({}))",
    sp.csch: "(1.0 / math.sinh({}))",
    sp.acot: "math.atan(1.0 / {})",
    sp.asec: "math.acos(1.0 / {})",
    sp.acsc: "math.asin(1.0 / {})",
    sp.acoth: "math.atanh(1.0 / {})",
    sp.asech: "math.acosh(1.0 / {})",
    sp.acsch: "math.asinh(1.0 / {})",
    sp.sinc: "np.sinc({} / math.pi)",
    sp.Abs: "abs({})",
    sp.sign: "np.sign({})",
    sp.floor: "np.floor({})",
    sp.ceiling: "np.ceil({})",
    sp.Mod: "({} % {})",
    sp.Heaviside: "(0.0 if {0} < 0.0 else 1.0 if {0} > 0.0 else {1})",
    sp.StrictLessThan: "({} < {})",
    sp.LessThan: "({} <= {})",
    sp.StrictGreaterThan: "({} > {})",
    sp.GreaterThan: "({} >= {})",
    sp.Equality: "({} == {})",
    sp.Unequality: "({} != {})",
    sp.Not: "(not {})",
    sp.ITE: "({1} if {0} else {2})",
    FiniteOrZero: "finite_or_zero({})",
}
_INFIX: dict[type, str] = {sp.Add: " + ", sp.Mul: " * ", sp.And: " & ", sp.Or: " | "}
_EXTREMES: dict[type, str] = {sp.Min: "np.minimum", sp.Max: "np.maximum"}  # these pass NaN on

OPERATIONS: tuple[type, ...] = (
    *(operation for operation in _TEMPLATES if operation is not FiniteOrZero),
    *_INFIX,
    *_EXTREMES,
    sp.Pow,
    sp.Piecewise,
    sp.functions.elementary.piecewise.ExprCondPair,
)
"""All that a model may be built from, besides symbols and real numbers."""


def check_supported(expression: sp.Basic, where: str) -> None:
    """Raise a `ModelError` that names the first part of `expression` that cannot be compiled."""
    for part in sp.preorder_traversal(expression):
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


def to_code(expression: sp.Basic, names: Mapping[sp.Symbol, str]) -> str:
    """Python source for `expression`. Symbols appear only as the text that `names` gives them."""
    if expression.is_Symbol:
        return names[expression]
    if expression in (sp.true, sp.false):
        return str(bool(expression))
    if expression.is_Atom:
        return f"({float(expression)!r})" if expression.is_real else "math.nan"
    if expression.is_Pow:
        return _power_code(expression, names)
    if isinstance(expression, sp.Piecewise):
        branches = "".join(
            f"{to_code(value, names)} if {to_code(when, names)} else " for value, when in expression.args
        )
        return f"({branches}math.nan)"
    operation, arguments = type(expression), [to_code(argument, names) for argument in expression.args]
    if operation in _INFIX:
        return f"({_INFIX[operation].join(arguments)})"
    if operation in _EXTREMES:
        opening = "".join(f"{_EXTREMES[operation]}({argument}, " for argument in arguments[:-1])
        return opening + arguments[-1] + ")" * (len(arguments) - 1)
    if operation not in _TEMPLATES:
        check_supported(expression, "A derivative of the model")
    return _TEMPLATES[operation].format(*arguments)


def _power_code(power: sp.Pow, names: Mapping[sp.Symbol, str]) -> str:
    base, exponent = to_code(power.base, names), power.exp
    if exponent.is_Number and exponent < 0:
        return f"(1.0 / {to_code(power.base**-exponent, names)})"
    if exponent == sp.S.Half:
        return f"math.sqrt({base})"
    return f"({base} ** {int(exponent) if exponent.is_Integer else to_code(exponent, names)})"
