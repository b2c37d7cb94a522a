"""Independent copies of a random variable."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

from pcefilt.algebra.polynomials.germs import Germ, new_germs
from pcefilt.algebra.series.formulas import Formula, for_each
from pcefilt.algebra.variable import RandomVariable


def independent_copy(variable: RandomVariable) -> RandomVariable:
    """Return the same function of new germs."""

    @cache
    def renewed(germ: Germ) -> Germ:
        return new_germs([germ.family])[0]

    @cache
    def moved(formula: Formula) -> Formula:
        spare = formula.spare
        if spare is not None:
            spare = spare._replace(series=moved(spare.series))
        if formula.operands:
            return Formula(formula.function, tuple(map(moved, formula.operands)), spare)
        polynomial = replace(formula.function, germs=tuple(map(renewed, formula.function.germs)))
        return Formula(polynomial, (), spare)

    germs = tuple(map(renewed, variable.germs))
    formulas = None if variable._formulas is None else for_each(moved, variable._formulas)
    return RandomVariable(variable.coefficients, variable.basis, germs, variable._cap, formulas)
