"""Bounds the time and memory of a long chain of operations, such as a user's loop builds.

Each operation adds a step to a formula. So that the next series costs no more than the last, it is computed from the
series of a long operand. So that memory stays bounded, a very long formula is *condensed* into one polynomial.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.germs import families_of
from pcefilt.algebra.polynomials.quadrature import from_normals, sobol_normals, tensor_rule
from pcefilt.algebra.series.expansion import E, Expansion
from pcefilt.algebra.series.formulas import Formula, Polynomial, for_each
from pcefilt.algebra.series.program import Program
from pcefilt.algebra.series.projection import misfits, project_values
from pcefilt.algebra.series.truncation import DEEP_CHAIN

_CONDENSED_DEGREES = {1: 24, 2: 16, 3: 10}
"""A chain in one, two or three germs is condensed into a polynomial of this degree."""

_CONDENSED_ERROR = 1e-7
"""That polynomial must reproduce the chain to this many standard deviations."""

_LONG_CHAIN = 1024
"""Condensing is first tried on a chain of this many steps."""

_MOST_BYTES = 2**25
"""A chain that holds more memory than this is condensed even if that loses accuracy."""


def shortened_formulas(x: Expansion) -> np.ndarray:
    """Return the formulas of `x`, with its series in place of those that are more than `DEEP_CHAIN` steps long."""
    if x._depth <= DEEP_CHAIN:
        return x._all_formulas
    return for_each(
        lambda formula, series: formula if formula.depth <= DEEP_CHAIN else series, x._formulas, x._polynomials
    )


def attach_formulas(series: E, formulas: np.ndarray, depth: int) -> E:
    """Give `series` the `formulas` that it approximates, which were built on operands of this `depth`.

    Condensing is tried each time that the length of a chain doubles, and is forced on a chain that has grown too large.
    """
    next_doubling = 2 ** max(depth, _LONG_CHAIN - 1).bit_length()

    def is_due(formula: Formula) -> bool:
        return formula.depth >= next_doubling or _is_too_large(formula)

    def bounded(formula: Formula, polynomial: Formula) -> Formula:
        return _condensed(formula, polynomial.function) if is_due(formula) else formula

    if any(map(is_due, formulas.flat)):
        formulas = for_each(bounded, formulas, series._polynomials)
    return series._with_formulas(formulas)


def _is_too_large(formula: Formula) -> bool:
    return formula.size > _MOST_BYTES and formula.depth > DEEP_CHAIN


@np.errstate(all="ignore")
def _condensed(formula: Formula, series: Polynomial) -> Formula:
    """Replace a chain by a polynomial that reproduces it, or by the best one at hand if the chain is too large."""
    program = Program([formula])
    families = families_of(program.germs)
    if len(families) in _CONDENSED_DEGREES:
        basis = total_degree_basis(families, _CONDENSED_DEGREES[len(families)])
        nodes, weights = tensor_rule(families, [basis.degree + 2] * len(families))
        (coefficients,), (variance,) = project_values(program.at_germs(nodes), basis, nodes, weights)
        fitted = Polynomial(coefficients, basis, program.germs, program.lost_variance)
        scores = 2 * sobol_normals(len(families), 512)  # They are spread wide, to check the tails too.
        probes = from_normals(families, scores[:, np.linalg.norm(scores, axis=0) < 6.5])
        if np.abs(program.at_germs(probes)[0] - fitted(probes)).max() <= _CONDENSED_ERROR * np.sqrt(variance):
            return Formula(fitted)
        if np.isfinite(coefficients).all():
            series = fitted
    if not _is_too_large(formula):
        return formula
    lost_variance = float(misfits([formula], [Formula(series)], 1024)[0]) + program.lost_variance
    return Formula(replace(series, lost_variance=max(lost_variance, _CONDENSED_ERROR)))
