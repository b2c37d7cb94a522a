"""Converts the syntax trees that libSBML makes of MathML to SymPy.

As in SBML Level 3 Version 2, a condition counts as 1 or 0, and any number but 0 counts as true.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal
from functools import cache, partial
from itertools import pairwise
from typing import Any

import sympy as sp

from pcefilt.exchange.formulas import TIME, as_condition, as_number, library, number, power, refuse
from pcefilt.modelling.symbols import real_symbol
from pcefilt.runtime.errors import ModelError, PcefiltError

RATE_SUFFIX = ":rate"  # no identifier of SBML has a colon


def rate_symbol(symbol: sp.Symbol) -> sp.Symbol:
    """Return the placeholder for a rate of change, which is replaced once the equations are known."""
    return real_symbol(symbol.name + RATE_SUFFIX)


def _minus(first: sp.Expr, second: sp.Expr | None = None) -> sp.Expr:
    return -first if second is None else first - second


def _divide(dividend: sp.Expr, divisor: sp.Expr) -> sp.Expr:
    return dividend * sp.oo if divisor.is_zero else dividend / divisor


def _chain(relation: Callable[..., sp.Basic], *values: sp.Expr) -> sp.Basic:
    return sp.And(*(relation(left, right) for left, right in pairwise(values)))


def _piecewise(*parts: sp.Expr) -> sp.Expr:
    """Pair each value with its condition. A last value without one holds otherwise."""
    conditions = [*map(as_condition, parts[1::2]), sp.true]
    values = list(map(as_number, parts[::2]))
    if len(parts) == 3 and isinstance(conditions[0], sp.Lt | sp.Le | sp.Gt | sp.Ge):
        # Before Level 3 Version 2, this was the only way to write max and min. They have a kink and no jump, and an
        # integrator that knows so may change to its method for stiff models.
        level = conditions[0].gts - conditions[0].lts
        ratio = sp.signsimp(sp.factor_terms(values[0] - values[1]) / sp.factor_terms(level))
        if ratio.is_Number and ratio.is_finite:
            return sp.Max(*values) if ratio > 0 else sp.Min(*values)
    return sp.Piecewise(*zip(values, conditions, strict=False))


_TRIGONOMETRIC = [name + ending for name in ("sin", "cos", "tan", "sec", "csc", "cot") for ending in ("", "h")]

# The keys are libSBML's names for the types of node, without "AST_".
_OF_NUMBERS: dict[str, Callable[..., sp.Basic]] = {
    "NAME_TIME": lambda: TIME,
    "NAME_AVOGADRO": lambda: sp.Float(6.02214179e23),  # the value that SBML Level 3 fixes
    "CONSTANT_E": lambda: sp.E,
    "CONSTANT_PI": lambda: sp.pi,
    "PLUS": sp.Add,
    "TIMES": sp.Mul,
    "MINUS": _minus,
    "DIVIDE": _divide,
    "POWER": power,
    "FUNCTION_POWER": power,
    "FUNCTION_ROOT": lambda degree, x: power(x, 1 / degree),
    "FUNCTION_EXP": sp.exp,
    "FUNCTION_LN": sp.log,
    "FUNCTION_LOG": lambda base, x: sp.log(x, base),
    "FUNCTION_ABS": sp.Abs,
    "FUNCTION_FLOOR": sp.floor,
    "FUNCTION_CEILING": sp.ceiling,
    "FUNCTION_FACTORIAL": lambda n: sp.gamma(n + 1),
    "FUNCTION_MIN": sp.Min,
    "FUNCTION_MAX": sp.Max,
    "FUNCTION_QUOTIENT": lambda a, b: sp.sign(a / b) * sp.floor(abs(a / b)),
    "FUNCTION_REM": lambda a, b: sp.sign(a) * sp.Mod(abs(a), abs(b)),
    "FUNCTION_RATE_OF": rate_symbol,
    "RELATIONAL_EQ": partial(_chain, sp.Eq),
    "RELATIONAL_NEQ": partial(_chain, sp.Ne),
    "RELATIONAL_LT": partial(_chain, sp.Lt),
    "RELATIONAL_LEQ": partial(_chain, sp.Le),
    "RELATIONAL_GT": partial(_chain, sp.Gt),
    "RELATIONAL_GEQ": partial(_chain, sp.Ge),
    **{f"FUNCTION_{name.upper()}": getattr(sp, name) for name in _TRIGONOMETRIC},
    **{f"FUNCTION_ARC{name.upper()}": getattr(sp, f"a{name}") for name in _TRIGONOMETRIC},
}
_OF_CONDITIONS: dict[str, Callable[..., sp.Basic]] = {
    "CONSTANT_TRUE": lambda: sp.true,
    "CONSTANT_FALSE": lambda: sp.false,
    "LOGICAL_AND": sp.And,
    "LOGICAL_OR": sp.Or,
    "LOGICAL_NOT": sp.Not,
    "LOGICAL_XOR": lambda *parts: sp.to_nnf(sp.Xor(*parts), simplify=False),
    "LOGICAL_IMPLIES": lambda a, b: ~a | b,
}


def sbml_formula(node: Any, functions: Mapping[str, Any], local: Mapping[str, sp.Basic], where: str) -> sp.Basic:
    """Convert a syntax tree, with the calls of the model's `functions` written out.

    The `local` names hide those of the model. `where` names the formula in an error.
    """
    try:
        return _converted(node, functions, local, where)
    except PcefiltError:
        raise
    except (ValueError, TypeError, AttributeError, ArithmeticError, RecursionError) as error:
        text = library("libsbml").formulaToL3String(node)
        raise ModelError(f"{where} cannot be read: {text!s:.200}. {error}") from None


@cache
def _type_names() -> dict[int, str]:
    constants = vars(library("libsbml")).items()
    return {value: name.removeprefix("AST_") for name, value in constants if name.startswith("AST_")}


def _converted(node: Any, functions: Mapping[str, Any], local: Mapping[str, sp.Basic], where: str) -> sp.Basic:
    """Convert a node. In the body of a function, the `local` names are its arguments."""
    kind = _type_names().get(node.getType())
    if kind == "NAME":
        return local.get(node.getName(), real_symbol(node.getName()))
    if kind == "REAL_E":  # libSBML multiplies, and so makes 0.30000000000000004 of 3e-1
        return number(float(Decimal(repr(node.getMantissa())).scaleb(node.getExponent())))
    if node.isNumber():
        return number(node.getValue())
    if kind == "FUNCTION_DELAY":
        refuse(f"{where} uses a delay")
    operands = [_converted(child, functions, local, where) for child in _operands(node)]
    if kind in _OF_NUMBERS:
        return _OF_NUMBERS[kind](*map(as_number, operands))
    if kind in _OF_CONDITIONS:
        return _OF_CONDITIONS[kind](*map(as_condition, operands))
    if kind == "FUNCTION_PIECEWISE":
        return _piecewise(*operands)
    if kind != "FUNCTION":
        refuse(f"{where} uses the MathML element {node.getName() or kind!r}")
    others = dict(functions)
    definition = others.pop(node.getName(), None)
    if definition is None or definition.getBody() is None:
        raise ValueError(f"The function {node.getName()!r} has no definition, or calls itself.")
    names = [definition.getArgument(place).getName() for place in range(definition.getNumArguments())]
    if len(names) != len(operands):
        raise ValueError(f"The function {node.getName()!r} takes the arguments {names}.")
    return _converted(definition.getBody(), others, dict(zip(names, operands, strict=True)), where)


def _operands(node: Any) -> Iterator[Any]:
    """Yield the children of a node. libSBML nests a long sum too deeply for recursion, so sums are flattened."""
    is_sum = _type_names().get(node.getType()) == "PLUS"
    waiting = [node]
    while waiting:
        part = waiting.pop()
        if part is node or (is_sum and part.getType() == node.getType()):
            waiting += [part.getChild(place) for place in reversed(range(part.getNumChildren()))]
        else:
            yield part
