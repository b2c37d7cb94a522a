"""Reads the symbols and expressions that users write. A quantity is identified by its name alone."""

from __future__ import annotations

import numbers
from collections import Counter
from collections.abc import Container, Iterable
from functools import cache
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from pcefilt.modelling.operations import check_supported
from pcefilt.runtime.errors import ModelError, refuse_dates, suggestion


@cache  # SymPy forgets all but its last 1,000 symbols, and compares two copies of one far more slowly.
def real_symbol(name: str) -> sp.Symbol:
    """Return the one symbol that a quantity has in every expression that has been read."""
    return sp.Symbol(name, real=True)


def symbol_names(expressions: Iterable[Any]) -> set[str]:
    """Return the names of the free symbols in the expressions. A number or a black box's function has none."""
    return {symbol.name for expression in expressions for symbol in getattr(expression, "free_symbols", ())}


def name_of(key: Any) -> str:
    """Return the name of a symbol, of a function of time ``x(t)`` or its derivative, or the string itself."""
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
    raise ModelError(f"{key!r} cannot name a quantity: use a SymPy symbol or a string.{_hint_if_sympys_own(key)}")


def _hint_if_sympys_own(key: Any) -> str:
    """Return a hint if `key` is SymPy's own E, I or gamma, as it is after ``from sympy import *``."""
    for name, value in vars(sp).items():
        if value is key and not name.startswith("_"):
            return f" It is SymPy's own {name} until you create the symbol: {name} = sympy.Symbol({name!r})."
    return ""


def as_speed(key: Any, names: Container[str]) -> Any:
    """Replace the derivative of ``q(t)`` by the symbol ``q'``, if that is one of the `names`. Other keys stay.

    `Model.from_mechanics` gives the speed of a coordinate that name, and a user may refer to it in either way.
    """
    if isinstance(key, tuple):
        return tuple(as_speed(part, names) for part in key)
    if isinstance(key, sp.Derivative):
        speed = f"{name_of(key)}'"
        if speed in names:
            return sp.Symbol(speed)
    return key


def as_keys(keys: Any) -> list[Any]:
    """List the keys in a collection. A single name or symbol counts as a collection of one."""
    return [keys] if isinstance(keys, str | sp.Basic) else list(keys)


def names_of(keys: Any, what: str) -> tuple[str, ...]:
    """Return the names of the keys, which must all differ. `what` names the keys in an error."""
    names = tuple(map(name_of, as_keys(keys)))
    for name, count in Counter(names).items():
        if count > 1:
            raise ModelError(f"The {what} repeat the name {name!r}. Give each its own name.")
    return names


def single_keys(prior: Iterable[Any]) -> list[Any]:
    """List the keys of a prior, with each tuple taken apart."""
    return [part for key in prior for part in (key if isinstance(key, tuple) else [key])]


def by_name(mapping: Any, allowed: Iterable[str], what: str) -> dict[str, Any]:
    """Key a mapping by names, which must be `allowed`. A later entry replaces an earlier one, as in a dict."""
    if not hasattr(mapping, "items"):
        raise ModelError(f"{what} must be a mapping keyed by symbol or name, got {mapping!r}.")
    allowed = dict.fromkeys(allowed)
    named = {name_of(as_speed(key, allowed)): value for key, value in mapping.items()}
    for name in named:
        if name not in allowed:
            raise ModelError(f"{what} has the unknown name {name!r}. {suggestion(name, allowed)}")
    return named


class ExpressionReader:
    """Converts the expressions of one model to plain real symbols, and checks that they can be compiled.

    Parameters
    ----------
    functions_of_time : container of str
        The names that may be written as ``x(t)``.
    time : str or None
        The name of the time.

    Attributes
    ----------
    symbols : dict
        The user's own symbol for each name that has been met.
    """

    def __init__(self, functions_of_time: Container[str] = (), time: str | None = None) -> None:
        self._functions_of_time = functions_of_time
        self._time = time
        self.symbols: dict[str, sp.Symbol] = {}

    def read(self, value: Any, where: str) -> sp.Expr:
        """Convert an expression or a number. `where` names it in an error."""
        refuse_dates(where, value)
        if isinstance(value, numbers.Real) and not isinstance(value, sp.Basic):
            value = sp.Float(float(value))
        if not isinstance(value, sp.Expr) or value.is_Matrix:
            raise ModelError(
                f"{where} must be a SymPy expression or a number, got {value!r}. Build it from sympy.symbols."
            )
        self.register(value.atoms(sp.Symbol))
        plain = {symbol: real_symbol(symbol.name) for symbol in value.atoms(sp.Symbol)}
        for derivative in value.atoms(sp.Derivative):
            speed = as_speed(derivative, self._functions_of_time)
            if speed is derivative:
                raise ModelError(f"{where} holds the derivative {derivative}. Put that state's right-hand side there.")
            plain[derivative] = real_symbol(speed.name)
        for call in value.atoms(AppliedUndef):
            if call.name in self._functions_of_time:
                self._check_present_time(call, where)
                plain[call] = real_symbol(call.name)
        expression = value.xreplace(plain)
        check_supported(expression, where)
        return expression

    def register(self, keys: Iterable[Any]) -> None:
        """Remember the symbols among the keys. A ``Dummy`` differs from all others, so it must have its own name."""
        for symbol in keys:
            if not isinstance(symbol, sp.Symbol):
                continue
            first = self.symbols.setdefault(symbol.name, symbol)
            if first != symbol and (first.is_Dummy or symbol.is_Dummy):
                raise ModelError(
                    f"The model has a Dummy named {symbol.name!r} and another symbol of that name. They differ in "
                    "SymPy, but pcefilt knows a quantity by its name. Give each its own name, or use one symbol."
                )

    def _check_present_time(self, call: AppliedUndef, where: str) -> None:
        argument = call.args[0] if len(call.args) == 1 else None
        if isinstance(argument, sp.Symbol) and argument.name == self._time:
            return
        message = (
            f"{where} holds {call}, but a quantity can be read at the present time only. For its initial value, use "
            f"a parameter, and let the prior start {call.name} from it. For a delay, use a chain of states."
        )
        if isinstance(argument, sp.Symbol) and self._time is None:
            message += f" If {argument} is the time, say so with time={argument}."
        raise ModelError(message)


def as_expression(value: Any, where: str, functions_of_time: Container[str] = ()) -> sp.Expr:
    """Convert an expression that belongs to no model. For one that does, use `BaseModel.read`."""
    return ExpressionReader(functions_of_time, "t").read(value, where)
