"""Prints a SymPy expression as scalar Python for numba: a template for each operation that a model may use."""

from __future__ import annotations

from collections.abc import Mapping

import sympy as sp

from pcefilt.modelling.operations import check_supported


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
