"""Reads the symbols and expressions that users write. A quantity is identified by its name alone."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from pcefilt.modelling.operations import check_supported
from pcefilt.modelling.tables import Table
from pcefilt.runtime.errors import ModelError, suggestion


def name_of(key: Any) -> str:
    """The name of a symbol, of a function of time ``x(t)`` or its derivative, or the string itself."""
    if isinstance(key, sp.Derivative):
        if key.derivative_count != 1:
            raise ModelError(
                f"{key} is a higher derivative. Write first-order equations, with one more state for the velocity."
            )
        key = key.expr
    if isinstance(key, str):
        return key
    if isinstance(key, sp.Symbol | AppliedUndef):
        return str(key.name)
    message = f"{key!r} cannot name a quantity: use a SymPy symbol or a string."
    if name := next((name for name, value in vars(sp).items() if value is key and name[0] != "_"), None):
        message += f" It is SymPy's own {name} until you create the symbol: {name} = sympy.Symbol({name!r})."
    raise ModelError(message)


def as_speed(key: Any, names: Container[str]) -> Any:
    """The symbol ``q'`` for the derivative of ``q(t)``, if that is one of the `names`. Any other key stays."""
    if isinstance(key, tuple):
        return tuple(as_speed(part, names) for part in key)
    return sp.Symbol(speed) if isinstance(key, sp.Derivative) and (speed := f"{name_of(key)}'") in names else key


def names_of(keys: Any, what: str) -> tuple[str, ...]:
    names = tuple(map(name_of, [keys] if isinstance(keys, str | sp.Basic) else keys))
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise ModelError(f"The {what} repeat the name {repeated[0]!r}. Give each its own name.")
    return names


def single_keys(prior: Iterable[Any]) -> list[Any]:
    """The keys of a prior, with each tuple taken apart."""
    return [part for key in prior for part in (key if isinstance(key, tuple) else [key])]


def by_name(mapping: Any, allowed: Iterable[str], what: str) -> dict[str, Any]:
    """`mapping` keyed by names, all of them `allowed`. A later entry replaces an earlier one, as in a dict."""
    if not hasattr(mapping, "items"):
        raise ModelError(f"{what} must be a mapping keyed by symbol or name, got {mapping!r}.")
    allowed = dict.fromkeys(allowed)
    named = {name_of(as_speed(key, allowed)): value for key, value in mapping.items()}
    for name in named:
        if name not in allowed:
            raise ModelError(f"{what} has the unknown name {name!r}. {suggestion(name, allowed)}")
    return named


def real_symbol(name: str) -> sp.Symbol:
    return sp.Symbol(name, real=True)


def as_expression(value: Any, where: str, functions_of_time: Container[str] = ()) -> sp.Expr:
    """`value` over plain real symbols, checked to hold only what can be compiled."""
    if isinstance(value, numbers.Real) and not isinstance(value, sp.Basic):
        value = sp.Float(float(value))
    if not isinstance(value, sp.Expr) or value.is_Matrix:
        raise ModelError(f"{where} must be a SymPy expression or a number, got {value!r}. Build it from sympy.symbols.")
    value = value.xreplace({each: as_speed(each, functions_of_time) for each in value.atoms(sp.Derivative)})
    if derivatives := value.atoms(sp.Derivative):
        raise ModelError(f"{where} holds the derivative {derivatives.pop()}. Put that state's right-hand side there.")
    plain = {symbol: real_symbol(symbol.name) for symbol in value.atoms(sp.Symbol)}
    for call in value.atoms(AppliedUndef):
        if call.name in functions_of_time:
            if len(call.args) != 1 or not call.args[0].is_Symbol:
                raise ModelError(f"{where} holds {call}, but states and inputs can be read at the present time only.")
            plain[call] = real_symbol(call.name)
    expression = value.xreplace(plain)
    check_supported(expression, where)
    return expression


def as_equations(equations: Any) -> Mapping[Any, Any]:
    """A mapping from state to right-hand side, also from a list of ``Eq(x(t).diff(t), ...)``."""
    if isinstance(equations, sp.Equality):
        equations = [equations]
    if isinstance(equations, list | tuple) and all(isinstance(equation, sp.Equality) for equation in equations):
        names_of([equation.lhs for equation in equations], "states")
        equations = {equation.lhs: equation.rhs for equation in equations}
    if not isinstance(equations, Mapping) or not equations:
        raise ModelError(
            f"The equations must map each state to its right-hand side, such as {{x: -k * x}}, got {equations!r}."
        )
    return equations


def as_function(expressions: Sequence[sp.Expr]) -> Callable[[Mapping[str, Any]], list[Any]]:
    """The expressions as a function of arrays by name. It gives NaN where they are undefined."""
    symbols = sorted(set().union(*(each.free_symbols for each in expressions)), key=str)
    tables = {table: sp.Dummy() for each in expressions for table in each.atoms(Table)}
    plain = [each.xreplace(tables) for each in expressions]
    function = sp.lambdify([*symbols, *tables.values()], plain, ["scipy", "numpy"], dummify=True)

    @np.errstate(all="ignore")
    def evaluate(values: Mapping[str, Any]) -> list[Any]:
        return function(*np.broadcast_arrays(*(np.float64(values[symbol.name]) for symbol in symbols)), *tables)

    return evaluate


def time_name(time: Any, states: Iterable[Any]) -> str | None:
    """The name of the time symbol: the one given, or the one that states written as ``x(t)`` depend on."""
    names = set() if time is None else {name_of(time)}
    for state in states:
        if not isinstance(state, str | sp.Symbol):
            names |= {symbol.name for symbol in state.free_symbols}
    if len(names) > 1:
        raise ModelError(f"A model has one time, but this one has {sorted(names)}. Use the same symbol throughout.")
    return names.pop() if names else None
