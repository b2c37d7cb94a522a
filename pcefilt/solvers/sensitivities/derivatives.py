"""Differentiates expressions in one direction, by the forward mode (Griewank and Walther 2008, §3.1)."""

from __future__ import annotations

from collections.abc import Mapping

import sympy as sp

from pcefilt.modelling.tables import Lookup
from pcefilt.solvers.codegen.scalar_code import FiniteOrZero, ZeroIfNaN, partial_derivative


class DirectionalDerivative:
    """The first-order change of an expression, away from its jumps, when some symbols have these `changes`.

    The result keeps the nesting of the expression, so it is only a few times as long. A power or a function whose
    change is 0·∞ is taken not to change. That is the limit for a Hill term at a concentration of zero, for instance.
    """

    def __init__(self, changes: Mapping[sp.Symbol, sp.Expr]) -> None:
        self._found: dict[sp.Basic, sp.Expr] = dict(changes)

    def __call__(self, value: sp.Basic) -> sp.Expr:
        if value not in self._found:
            self._found[value] = self._differentiate(value)
        return self._found[value]

    def _differentiate(self, value: sp.Basic) -> sp.Expr:
        if isinstance(value, sp.Piecewise):
            branches = [(self(branch), when) for branch, when in value.args]
            is_constant = all(change == 0 for change, _ in branches)
            return sp.S.Zero if is_constant else sp.Piecewise(*branches)
        places = [place for place, argument in enumerate(value.args) if self(argument) != 0]
        terms = [_slope(value, place) * self(value.args[place]) for place in places]
        is_polynomial = value.is_Add or value.is_Mul or (value.is_Pow and value.exp.is_Integer and value.exp > 0)
        if is_polynomial:
            return sp.Add(*terms)
        return sp.Add(*(ZeroIfNaN(term) for term in terms if term != 0))


def _slope(value: sp.Basic, place: int) -> sp.Expr:
    """Return the derivative of the outermost operation of `value` by its argument at this `place`."""
    arguments = value.args
    if value.is_Add or isinstance(value, FiniteOrZero):
        return sp.S.One
    if value.is_Mul:
        return sp.Mul(*arguments[:place], *arguments[place + 1 :])
    if value.is_Pow and place == 0:  # SymPy's own e·bᵉ/b is undefined at b = 0.
        return value.exp * value.base ** (value.exp - 1)
    if isinstance(value, Lookup):
        return Lookup(arguments[0], arguments[1], arguments[2] + 1)
    slots = [argument if argument.is_Number else sp.Dummy(real=True) for argument in arguments]
    slope = partial_derivative(value.func(*slots), slots[place])
    return slope.xreplace(dict(zip(slots, arguments, strict=True)))
