"""Bounds on the time and memory that a long chain of operations takes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.quadrature import from_normals, sobol_normals, tensor_rule
from pcefilt.algebra.series.expansion import E, Expansion
from pcefilt.algebra.series.formulas import Formula, Polynomial, for_each
from pcefilt.algebra.series.program import Program
from pcefilt.algebra.series.projection import integrate, misfits
from pcefilt.algebra.series.truncation import DEEP

_CONDENSED_DEGREES = {1: 24, 2: 16, 3: 10}  # by the number of germs
_CONDENSED_ERROR = 1e-7
_LONG_CHAIN = 1024
_MOST_BYTES = 2**25


def shallow(x: Expansion) -> np.ndarray:
    """Return the formulas of `x`, with its series in place of those that are long."""
    if x._depth <= DEEP:
        return x._all_formulas
    return for_each(lambda formula, series: formula if formula.depth <= DEEP else series, x._formulas, x._polynomials)


def remembering(series: E, formulas: np.ndarray, depth: int) -> E:
    """Give `series` the `formulas` that it approximates, which were built on operands of this `depth`.

    To bound the memory of a loop, a chain is replaced by a polynomial of high degree where one reproduces it. That
    is tried each time that its length doubles. A chain that has grown too large is replaced in any case.
    """
    next_doubling = 2 ** max(depth, _LONG_CHAIN - 1).bit_length()

    def is_due(formula: Formula) -> bool:
        return formula.depth >= next_doubling or _is_too_large(formula)

    def bounded(formula: Formula, polynomial: Formula) -> Formula:
        return _condensed(formula, polynomial.function) if is_due(formula) else formula

    if any(map(is_due, formulas.flat)):
        formulas = for_each(bounded, formulas, series._polynomials)
    return series._with(series.coefficients, formulas)


def _is_too_large(formula: Formula) -> bool:
    return formula.size > _MOST_BYTES and formula.depth > DEEP


@np.errstate(all="ignore")
def _condensed(formula: Formula, series: Polynomial) -> Formula:
    """Replace a chain by a polynomial that reproduces it, or by the best one at hand if the chain is too large."""
    program = Program([formula])
    families = tuple(germ.family for germ in program.germs)
    if len(families) in _CONDENSED_DEGREES:
        basis = total_degree_basis(families, _CONDENSED_DEGREES[len(families)])
        nodes, weights = tensor_rule(families, [basis.degree + 2] * len(families))
        (coefficients,), (variance,) = integrate(program.at_germs(nodes), basis, nodes, weights)
        fitted = Polynomial(coefficients, basis, program.germs, program.lost)
        scores = 2 * sobol_normals(len(families), 512)  # spread wide, to check the tails too
        probes = from_normals(families, scores[:, np.linalg.norm(scores, axis=0) < 6.5])
        if np.abs(program.at_germs(probes)[0] - fitted(probes)).max() <= _CONDENSED_ERROR * np.sqrt(variance):
            return Formula(fitted)
        if np.isfinite(coefficients).all():
            series = fitted
    if not _is_too_large(formula):
        return formula
    lost = float(misfits([formula], [Formula(series)], 1024)[0]) + program.lost
    return Formula(replace(series, lost=max(lost, _CONDENSED_ERROR)))
