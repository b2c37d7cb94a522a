"""Moves a variable onto other germs, and leaves it the same function of those."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from pcefilt.algebra.polynomials.germs import Germ
from pcefilt.algebra.series.expansion import E
from pcefilt.algebra.series.formulas import Formula, rewritten


def with_germs(variable: E, replacements: Mapping[Germ, Germ]) -> E:
    """Return the variable with each germ that is in `replacements` replaced by another of the same family."""

    def replaced(germs: tuple[Germ, ...]) -> tuple[Germ, ...]:
        return tuple([replacements.get(germ, germ) for germ in germs])

    def rewrite(step: Formula, operands: tuple[Formula, ...] = ()) -> Formula:
        if not operands:
            return Formula(replace(step.function, germs=replaced(step.function.germs)))
        fallback = step.fallback
        if fallback is not None:
            fallback = fallback._replace(series=rewrite(fallback.series))
        return Formula(step.function, operands, fallback)

    formulas = None if variable._formulas is None else rewritten(variable._formulas, rewrite)
    germs = replaced(variable.germs)
    return variable._new(variable.coefficients, variable.basis, germs, variable._truncation, formulas)
