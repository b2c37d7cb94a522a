"""Finds the derivatives of a long expression by many symbols, in one pass over it."""

from __future__ import annotations

from collections import defaultdict

import sympy as sp

from pcefilt.solvers.codegen.scalar_code import partial_derivative


class Gradient:
    """The derivatives of expressions by those of some `symbols` that occur in them, away from their jumps.

    SymPy would go through a whole sum once for each symbol. Here each term is taken once, even if it is in several
    rates as that of a reaction is, so the time is in proportion to the number of reactions.
    """

    def __init__(self, symbols: frozenset[sp.Symbol]) -> None:
        self._symbols = symbols
        self._found: dict[sp.Expr, dict[sp.Symbol, sp.Expr]] = {symbol: {symbol: sp.S.One} for symbol in symbols}

    def __call__(self, value: sp.Expr) -> dict[sp.Symbol, sp.Expr]:
        if value not in self._found:
            self._found[value] = self._differentiate(value)
        return self._found[value]

    def _differentiate(self, value: sp.Expr) -> dict[sp.Symbol, sp.Expr]:
        if not (value.is_Add or value.is_Mul or (value.is_Pow and value.exp.is_Integer)):
            return {symbol: partial_derivative(value, symbol) for symbol in value.free_symbols & self._symbols}
        terms = defaultdict(list)
        for place, argument in enumerate(value.args):
            for symbol, slope in self(argument).items():
                terms[symbol].append(_chain_rule(value, place, slope))
        return {symbol: sp.Add(*own) for symbol, own in terms.items()}


def _chain_rule(value: sp.Expr, place: int, slope: sp.Expr) -> sp.Expr:
    """Return the slope of a sum, a product or a whole power, if only its argument at this `place` has a `slope`."""
    if value.is_Add:
        return slope
    if value.is_Mul:
        return sp.Mul(*value.args[:place], slope, *value.args[place + 1 :])
    return sp.Mul(value.exp, value.base ** (value.exp - 1), slope)
