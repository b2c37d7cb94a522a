"""The expectation over the germs, as a SymPy expression that can be read, typeset and evaluated."""

from __future__ import annotations

from typing import Any

import sympy as sp


class Expectation(sp.Expr):
    """``E[integrand]``, in which the germs are bound. It is evaluated by the quadrature rule that it carries.

    Its arguments are the integrand, a tuple of the germs, and a tuple with ``(weight, *germs)`` for each node.
    `sympy.lambdify` and ``evalf`` use that rule, and ``doit`` writes out its sum.
    """

    is_commutative = True
    label = "E"

    @property
    def free_symbols(self) -> set[sp.Basic]:
        integrand, germs, _ = self.args
        return integrand.free_symbols - set(germs)

    def doit(self, **hints: Any) -> sp.Expr:
        integrand, germs, rule = self.args
        return sp.Add(*(weight * integrand.xreplace(dict(zip(germs, node, strict=True))) for weight, *node in rule))

    def _eval_subs(self, old: sp.Basic, new: sp.Basic) -> sp.Expr:
        integrand, germs, rule = self.args
        if old in germs or not integrand.has(old):
            return self
        return self.func(integrand.xreplace({old: new}) if old.is_Symbol else integrand.subs(old, new), germs, rule)

    def _eval_evalf(self, precision: int) -> sp.Expr | None:
        return None if self.free_symbols else self.doit()._evalf(precision)

    def _eval_derivative(self, symbol: sp.Expr) -> sp.Expr:
        integrand, germs, rule = self.args
        slope = integrand.diff(symbol)
        return slope if slope == 0 else self.func(slope, germs, rule)

    def _sympystr(self, printer: Any) -> str:
        return f"{self.label}[{printer._print(self.args[0])}]"

    def _latex(self, printer: Any) -> str:
        return rf"\operatorname{{{self.label}}}\left[{printer._print(self.args[0])}\right]"

    def _pretty(self, printer: Any) -> Any:
        integrand = printer._print(self.args[0])
        bracketed = type(integrand)(*integrand.parens("[", "]"))
        return type(integrand)(*bracketed.left(self.label))

    def _pythoncode(self, printer: Any) -> str:
        integrand, germs, rule = self.args
        variables = {germ: sp.Symbol(f"_germ{place}") for place, germ in enumerate(germs)}
        names = ", ".join(["_weight", *map(str, variables.values())])
        roots = {power: power.evalf(17) for power in integrand.atoms(sp.Pow) if power.is_number}
        term = printer._print(integrand.xreplace(variables | roots))
        nodes = [tuple(map(float, node)) for node in rule]
        return f"sum([_weight * ({term}) for {names} in {nodes}], 0)"  # NumPy reads 0 as the axis.

    _lambdacode = _mpmathcode = _numpycode = _pythoncode


class SpelledExpectation(Expectation):
    """The expectation in a model that has a quantity named E."""

    label = "Expectation"
