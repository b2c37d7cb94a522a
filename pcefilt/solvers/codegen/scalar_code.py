"""Prints a SymPy expression as scalar Python for numba: a template for each operation that a model may use."""

from __future__ import annotations

import math
from collections.abc import Mapping
from types import SimpleNamespace

import numpy as np
import sympy as sp
from sympy.logic.boolalg import Boolean

from pcefilt.modelling.operations import check_supported
from pcefilt.modelling.tables import Lookup, Table
from pcefilt.runtime.compilation import internal
from pcefilt.runtime.compilation.exponential import exp
from pcefilt.runtime.compilation.pointers import Pointer


class FiniteOrZero(sp.Function):
    """Its argument, or zero where that is not finite: a slope such as that of sqrt(Max(x, 0)) below zero."""


class Unwrapped(sp.Function):
    """``Unwrapped(angle, period)``: an angle on the branch of the first quadrature node."""


class Sliding(sp.Function):
    """A rate that may rest on a jump, with the arguments of `_sliding`."""


class Piece(sp.Function):
    """``Piece(x, table)``: how many of the table's knots `x` has reached."""


_DIRECT = "log sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf erfc gamma"
_TEMPLATES: dict[type, str] = {
    **{getattr(sp, name): f"math.{name}({{}})" for name in _DIRECT.split()},
    sp.exp: "exp({})",
    sp.atan2: "math.atan2({}, {})",
    sp.loggamma: "math.lgamma({})",
    sp.polygamma: "polygamma({}, {})",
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
    sp.Heaviside: "np.float64(0.0 if {0} < 0.0 else 1.0 if {0} > 0.0 else {1} if {0} == 0.0 else math.nan)",
    FiniteOrZero: "finite_or_zero({})",
    Sliding: "sliding({}, {}, {}, {}, {}, {}, {})",
    Lookup: "look_up({}, {}, {})",
    Piece: "np.float64(piece({}, {}))",
}
_INFIX: dict[type, str] = {sp.Add: " + ", sp.Mul: " * "}
_EXTREMES: dict[type, str] = {sp.Min: "np.minimum", sp.Max: "np.maximum"}  # these pass NaN on

# When each condition fails, and when it holds. With a NaN it does neither, unless the rest of an And or Or decides.
_CONDITIONS: dict[type, tuple[str, str]] = {
    sp.StrictLessThan: ("{0} >= {1}", "{0} < {1}"),
    sp.LessThan: ("{0} > {1}", "{0} <= {1}"),
    sp.StrictGreaterThan: ("{0} <= {1}", "{0} > {1}"),
    sp.GreaterThan: ("{0} < {1}", "{0} >= {1}"),
    sp.Equality: ("({0} < {1}) | ({0} > {1})", "{0} == {1}"),
    sp.Unequality: ("{0} == {1}", "({0} < {1}) | ({0} > {1})"),
}
_BERNOULLI = np.array([float(sp.bernoulli(2 * k)) for k in range(1, 8)])


@internal
def _finite_or_zero(value: float) -> float:
    return value if math.isfinite(value) else 0.0


@internal
def _sliding(
    rate: float, above: float, below: float, rise_above: float, rise_below: float, offset: float, tolerance: float
) -> float:
    """The mix of the rates on both sides of a jump that holds the state there, if it is close and both lead back.

    The rises are those of the distance from the jump. The mix closes what is left of that at the pace `offset`.
    """
    gap = rise_below - rise_above
    if not (rise_above < 0.0 < rise_below and abs(offset) <= tolerance * gap):
        return rate
    if above == rise_above and below == rise_below:  # a state that rests at zero must not gather rounding errors
        return -offset
    return below + (above - below) * (rise_below + offset) / gap


@internal
def _polygamma(order: float, x: float) -> float:
    """By the recurrence up to a large x, and from there by the asymptotic series (DLMF 5.15.5 and 5.15.9)."""
    if not x > -1e6:
        return math.nan
    total = 0.0
    while x < 15.0 + order:
        total, x = total + x ** -(order + 1.0), x + 1.0
    total += (x**-order / order if order else -math.log(x)) + 0.5 * x ** -(order + 1.0)
    term = 0.5 * (order + 1.0) * x ** -(order + 2.0)
    for k in range(1, len(_BERNOULLI) + 1):
        total += _BERNOULLI[k - 1] * term
        term *= (2 * k + order) * (2 * k + order + 1.0) / ((2 * k + 1) * (2 * k + 2) * x * x)
    return (-1.0) ** (order + 1.0) * math.gamma(order + 1.0) * total


@internal
def _piece(x: float, table: Pointer) -> int:
    reached, above = 0, int(table[0])
    while reached < above:
        middle = (reached + above) // 2
        reached, above = (middle + 1, above) if table[1 + middle] <= x else (reached, middle)
    return reached


@internal
def _look_up(x: float, table: Pointer, order: float) -> float:
    """`Table.at`, from `Table.packed`."""
    reached, first = _piece(x, table), 1 + int(table[0])
    if not reached:
        return x if math.isnan(x) else 0.0 if order else table[first]
    total, offset = 0.0, min(x, table[first - 1]) - table[reached]
    for power in range(3, int(order) - 1, -1):
        coefficient = table[first + 4 * (reached - 1) + power]
        for taken in range(int(order)):
            coefficient *= power - taken
        total = total * offset + coefficient
    return total


def partial_derivative(value: sp.Expr, state: sp.Symbol) -> sp.Expr:
    """The derivative away from jumps."""
    value = value.replace(sp.Mod, lambda a, b: a - b * sp.floor(a / b)).replace(sp.Abs, lambda a: a * sp.sign(a))
    frozen = {step: sp.Dummy(real=True) for step in value.atoms(sp.sign, sp.Heaviside, sp.floor, sp.ceiling)}
    return value.xreplace(frozen).diff(state).xreplace({dummy: step for step, dummy in frozen.items()})


def namespace(compiled: bool) -> dict[str, object]:
    """The names that the code uses. Python's `math` raises where machine code gives NaN, so NumPy stands in for it."""
    names = {"math": math, "np": np, "finite_or_zero": _finite_or_zero, "polygamma": _polygamma, "sliding": _sliding}
    names |= {"exp": exp, "look_up": _look_up, "piece": _piece}
    if compiled:
        return names
    from scipy import special

    arcs = {name: name.replace("a", "arc", 1) for name in ["asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh"]}
    functions = {name: getattr(np, arcs.get(name, name), None) for name in [*_DIRECT.split(), "sqrt", "nan", "pi"]}
    functions |= {"erf": special.erf, "erfc": special.erfc, "gamma": special.gamma, "lgamma": special.gammaln}
    return names | {"math": SimpleNamespace(**functions)}


def to_code(expression: sp.Basic, names: Mapping[sp.Symbol, str]) -> str:
    """Python source for `expression`. Symbols appear only as the text that `names` gives them.

    A condition becomes the pair of whether it fails and whether it holds.
    """
    if expression.is_Symbol or isinstance(expression, Table):
        return names[expression]
    if isinstance(expression, Boolean):
        return "({}, {})".format(*_condition_code(expression, names))
    if expression.is_Atom:
        return f"({float(expression)!r})" if expression.is_real else "math.nan"
    if expression.is_Pow:
        return _power_code(expression, names)
    if isinstance(expression, sp.Piecewise):
        code = "math.nan"
        for value, when in reversed(expression.args):
            fails, holds = _condition_code(when, names)
            code = f"{to_code(value, names)} if {holds} else math.nan if not {fails} else {code}"
        return f"np.float64({code})"
    operation, arguments = type(expression), [to_code(argument, names) for argument in expression.args]
    if operation in _INFIX:
        return f"({_INFIX[operation].join(arguments)})"
    if operation in _EXTREMES:
        opening = "".join(f"{_EXTREMES[operation]}({argument}, " for argument in arguments[:-1])
        return opening + arguments[-1] + ")" * (len(arguments) - 1)
    if operation not in _TEMPLATES:
        check_supported(expression, "A derivative of the model")
    return _TEMPLATES[operation].format(*arguments)


def _condition_code(condition: sp.Basic, names: Mapping[sp.Symbol, str]) -> tuple[str, ...]:
    if condition.is_Symbol:
        return f"{names[condition]}[0]", f"{names[condition]}[1]"
    if condition.is_Atom:
        return str(not condition), str(bool(condition))
    if type(condition) in _CONDITIONS:
        sides = [to_code(side, names) for side in condition.args]
        return tuple(f"({template.format(*sides)})" for template in _CONDITIONS[type(condition)])
    fails, holds = zip(*(_condition_code(part, names) for part in condition.args), strict=True)
    if isinstance(condition, sp.Not):
        return holds[0], fails[0]
    if isinstance(condition, sp.ITE):
        return tuple(f"({holds[0]} & {each[1]} | {fails[0]} & {each[2]})" for each in (fails, holds))
    between_fails, between_holds = (" | ", " & ") if isinstance(condition, sp.And) else (" & ", " | ")
    return f"({between_fails.join(fails)})", f"({between_holds.join(holds)})"


def _power_code(power: sp.Pow, names: Mapping[sp.Symbol, str]) -> str:
    base, exponent = to_code(power.base, names), power.exp
    if exponent.is_Number and exponent < 0:
        return f"(1.0 / {to_code(power.base**-exponent, names)})"
    if exponent == sp.S.Half:
        return f"math.sqrt({base})"
    return f"({base} ** {int(exponent) if exponent.is_Integer else to_code(exponent, names)})"
