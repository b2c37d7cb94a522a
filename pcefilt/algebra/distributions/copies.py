"""Independent copies of a random variable."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

from pcefilt.algebra.polynomials.germs import Germ, new_germs
from pcefilt.algebra.series.formulas import Formula, rewritten
from pcefilt.algebra.variable import RandomVariable


def independent_copy(variable: RandomVariable) -> RandomVariable:
    """Return the same function of new germs."""

    @cache
    def renewed(germ: Germ) -> Germ:
        return new_germs([germ.family])[0]

    def moved(step: Formula, operands: tuple[Formula, ...] = ()) -> Formula:
        if not operands:
            return Formula(replace(step.function, germs=tuple(map(renewed, step.function.germs))))
        fallback = step.fallback and step.fallback._replace(series=moved(step.fallback.series))
        return Formula(step.function, operands, fallback)

    germs = tuple(map(renewed, variable.germs))
    formulas = None if variable._formulas is None else rewritten(variable._formulas, moved)
    return RandomVariable(variable.coefficients, variable.basis, germs, variable._truncation, formulas)
