"""The formulas of PEtab and SBML as SymPy expressions. They go through parsers with a grammar, never `sympify`."""

from __future__ import annotations

import importlib
import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NoReturn

import sympy as sp
from sympy.core.function import AppliedUndef

from pcefilt.modelling.symbols import real_symbol
from pcefilt.runtime.errors import ModelError

TIME = real_symbol("time")
_REWRITTEN: dict[type, Callable[..., sp.Basic]] = {
    sp.Mod: lambda a, b: sp.sign(a) * sp.Mod(abs(a), abs(b)),  # MathML's remainder has the sign of the dividend
    sp.factorial: lambda n: sp.gamma(n + 1),
    sp.Xor: lambda *parts: sp.to_nnf(sp.Xor(*parts), simplify=False),
    sp.Implies: lambda a, b: ~a | b,
    sp.Pow: lambda a, b: number(float(a)) ** float(b) if a.is_Number and b.is_Number else a**b,
}


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"read_petab needs {name}. Install it with: pip install 'pcefilt[petab]'") from error


def refuse(what: str) -> NoReturn:
    raise ModelError(f"{what}, which pcefilt does not support. Rewrite the problem without that.")


def number(value: float) -> sp.Expr:
    """Small whole numbers stay whole, so that x^2 is a product."""
    return sp.Integer(int(value)) if abs(value) < 1e6 and value % 1 == 0 else sp.Float(value)


@lru_cache(maxsize=1024)
def petab_formula(text: str, where: str) -> sp.Expr:
    try:
        return number(float(text)) if math.isfinite(float(text)) else refuse(f"{where} is {text}")
    except ModelError:
        raise
    except ValueError:
        parse = library("petab.v1.math").sympify_petab
    try:
        return as_number(_rebuilt(parse(text.replace("**", "^")), {}))
    except (ValueError, TypeError, AssertionError, AttributeError, RecursionError) as error:
        raise ModelError(f"{where} is not a PEtab formula: {text!r:.200}. {error}") from None


def sbml_formula(node: Any, functions: Mapping[str, Any], where: str) -> sp.Basic:
    """Of a libSBML syntax tree. `functions` has the tree of each function definition."""
    libsbml, parse = library("libsbml"), library("sbmlmath").sbml_math_to_sympy
    if node is None:
        raise ModelError(f"{where} has no formula. Add one.")
    refused = {libsbml.AST_FUNCTION_DELAY: "a delay", libsbml.AST_FUNCTION_RATE_OF: "rateOf"}
    model, parts, called = node.getParentSBMLObject().getModel(), [node], {}
    for part in parts:
        parts += (children := [part.getChild(place) for place in range(part.getNumChildren())])
        tests = children if part.isLogical() else children[1::2] if part.isPiecewise() else []
        if not all(test.returnsBoolean(model) for test in tests):
            refuse(f"{where} uses a number as a condition")
        if part.getType() in refused:
            refuse(f"{where} uses {refused[part.getType()]}")
        if part.isUserFunction() and (name := part.getName()) in functions:
            others = {other: tree for other, tree in functions.items() if other != name}
            called[name] = sbml_formula(functions[name], others, f"The function {name!r}")
    try:
        return _rebuilt(parse(node, ignore_units=True), called)
    except (ValueError, TypeError, AssertionError, NotImplementedError) as error:
        raise ModelError(f"{where} cannot be read: {libsbml.formulaToL3String(node):.200}. {error}") from None


def _rebuilt(part: Any, functions: Mapping[str, Callable[..., sp.Basic]]) -> Any:
    """Evaluated, over plain real symbols, with the `functions` written out."""
    if url := getattr(part, "definition_url", ""):
        return TIME if url.endswith("/time") else sp.Float(float(part))
    if isinstance(part, sp.Symbol):
        return real_symbol(part.name)
    if not part.args:
        return number(float(part)) if part.is_Float or part.is_Rational else part
    arguments = [_rebuilt(each, functions) for each in part.args]
    if isinstance(part, AppliedUndef):
        if part.name not in functions:
            raise ValueError(f"There is no function {part.name!r}.")
        return functions[part.name](*arguments)
    return _REWRITTEN.get(type(part), part.func)(*arguments)


def as_number(value: sp.Basic) -> sp.Expr:
    return value if isinstance(value, sp.Expr) else sp.Piecewise((1, value), (0, True))


def written_out(definitions: Mapping[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
    """With each definition put into those that use it."""
    done: dict[sp.Symbol, sp.Expr] = {}

    def resolve(symbol: sp.Symbol, users: tuple[sp.Symbol, ...]) -> sp.Expr:
        if symbol in users:
            raise ModelError(
                f"{symbol} is defined by itself, by way of {', '.join(map(str, users))}. Break the circle."
            )
        if symbol not in done:
            used = definitions[symbol].free_symbols & definitions.keys()
            done[symbol] = definitions[symbol].xreplace({each: resolve(each, (*users, symbol)) for each in used})
        return done[symbol]

    return {symbol: resolve(symbol, ()) for symbol in definitions}
