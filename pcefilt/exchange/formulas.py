"""What the formulas of SBML and PEtab share, and the parser for those of PEtab. No formula goes through `sympify`."""

from __future__ import annotations

import importlib
import math
from collections.abc import Iterable, Mapping
from functools import lru_cache
from graphlib import CycleError, TopologicalSorter
from typing import Any, NoReturn

import sympy as sp
from sympy.logic.boolalg import BooleanFunction

from pcefilt.modelling.symbols import real_symbol
from pcefilt.runtime.errors import ModelError

TIME = real_symbol("time")

Formulas = dict[sp.Symbol, sp.Expr]


def library(name: str) -> Any:
    """Import one of the libraries of the `petab` extra."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"SBML and PEtab files need {name}. Install it with: pip install 'pcefilt[petab]'") from error


def refuse(what: str) -> NoReturn:
    """Raise the error for a feature that cannot be translated. `what` is a clause that names it."""
    raise ModelError(f"{what}, which pcefilt does not support. Rewrite the problem without that.") from None


def number(value: float) -> sp.Expr:
    """Convert a float. A small whole number becomes an integer, so that x^2 is a product."""
    if abs(value) < 1e6 and value % 1 == 0:
        return sp.Integer(int(value))
    return sp.Float(value)


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """Raise to a power. Two numbers are taken as floats, because an exact 9^9^9 would fill the memory."""
    if base.is_Number and exponent.is_Number:
        return number(float(base)) ** float(exponent)
    return base**exponent


def as_number(value: sp.Basic) -> sp.Expr:
    """Convert a condition to 1 or 0, and leave a number as it is."""
    if isinstance(value, sp.Expr):
        return value
    return sp.Piecewise((1, value), (0, True))


def as_condition(value: sp.Basic) -> sp.Basic:
    """Convert a number to the condition that it is not 0, and leave a condition as it is."""
    if isinstance(value, sp.Piecewise):
        condition = sp.false
        for piece, test in reversed(value.args):
            condition = (test & as_condition(piece)) | (~test & condition)
        return condition
    if isinstance(value, sp.Expr):
        return sp.Ne(value, 0)
    return value


def substituted(formula: Any, values: Mapping[sp.Symbol, sp.Expr], where: str) -> Any:
    """Put values into a formula. `where` names it in the error if it then compares something undefined."""
    try:
        return formula.xreplace(values)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{where} is undefined at the values in the file: {formula!s:.200}. {error}") from None


def written_out(definitions: Mapping[sp.Symbol, sp.Expr], wanted: Iterable[sp.Symbol] | None = None) -> Formulas:
    """Return the `wanted` definitions, by default all, with each definition put into those that use it."""
    wanted = list(definitions if wanted is None else wanted)
    uses: dict[sp.Symbol, set[sp.Symbol]] = {}
    waiting = list(wanted)
    while waiting:
        symbol = waiting.pop()
        if symbol not in uses:
            uses[symbol] = definitions[symbol].free_symbols & definitions.keys()
            waiting += uses[symbol]
    try:
        order = list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        circle = error.args[1][::-1]
        raise ModelError(
            f"{circle[0]} is defined by itself: {' uses '.join(map(str, circle))}. Break the circle."
        ) from None
    done: Formulas = {}
    for symbol in order:
        done[symbol] = substituted(definitions[symbol], done, f"The value of {symbol}")
    return {symbol: done[symbol] for symbol in wanted}


@lru_cache(maxsize=1024)
def petab_formula(text: str, where: str) -> sp.Expr:
    """Parse a cell of a PEtab table. `where` names it in an error."""
    try:
        value = float(text)
    except ValueError:
        return _parsed(text, where)
    if not math.isfinite(value):
        refuse(f"{where} is {text}")
    return number(value)


def _parsed(text: str, where: str) -> sp.Expr:
    parse = library("petab.v1.math").sympify_petab
    try:
        return as_number(_evaluated(parse(text.replace("**", "^"))))
    except (ValueError, TypeError, AssertionError, AttributeError, RecursionError) as error:
        raise ModelError(f"{where} is not a PEtab formula: {text!r:.200}. {error}") from None


def _evaluated(part: Any) -> Any:
    """Build the parser's expression again over plain real symbols, with a condition wherever one is needed."""
    if isinstance(part, sp.Symbol):
        return real_symbol(part.name)
    if part.is_Float or part.is_Rational:
        return number(float(part))
    if not part.args:
        return part
    if isinstance(part, sp.Piecewise):
        return sp.Piecewise(*((as_number(_evaluated(a)), as_condition(_evaluated(b))) for a, b in part.args))
    arguments = map(_evaluated, part.args)
    if isinstance(part, BooleanFunction):
        return part.func(*map(as_condition, arguments))
    if part.is_Pow:
        return power(*arguments)
    return part.func(*arguments)
