"""Exact series with the same means and covariances as variables that hold one nonlinear function.

A filter's step with a nonlinear sensor makes such variables: sums of polynomials and multiples of one function f. What
f has beyond its projection is uncorrelated with every polynomial up to that degree. So in first and second moments f
acts as its projection plus independent noise, and one integral for its variance serves the whole step.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from pcefilt.algebra import moments
from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import check_combinable, new_germs
from pcefilt.algebra.series.expansion import Expansion, as_expansion, combine
from pcefilt.algebra.series.formulas import Formula, Linear, Polynomial, in_order, linear
from pcefilt.algebra.series.truncation import DEEP_CHAIN, VISIBLE_LOSS

_AGREEMENT = 1e-6
"""How closely the projection's rule must reproduce the checked mean and variance, for its series to be trusted."""


def equivalent_series(*variables: Expansion) -> tuple[Expansion, ...]:
    """Return exact series with the joint first and second moments of the variables, or else the variables."""
    depth = max([x._depth for x in variables])
    if depth == 0 or depth > DEEP_CHAIN:
        return variables
    steps = in_order([formula for x in variables for formula in x._all_formulas.flat], _summands)
    functions = [step for step in steps if step.operands and not isinstance(step.function, Linear)]
    if len(functions) != 1 or functions[0].projection is None:
        return variables
    (function,) = functions
    series = function.projection.series
    polynomials = [step.function for step in steps if not step.operands]
    if series._truncation.q < 1 or any(
        each.lost_variance or each.basis.degree > series.basis.degree for each in polynomials
    ):
        return variables
    equivalent = _projection_and_noise(function)
    if equivalent is None:
        return variables
    check_combinable([germ for x in variables for germ in x.germs])
    replaced = {function: equivalent}
    for step in steps:
        if isinstance(step.function, Linear):
            operands = [replaced.get(operand, operand) for operand in step.operands]
            replaced[step] = linear(step.function.offset, step.function.weights, operands)
    return tuple([x if x._formulas is None else _stacked(x._formulas, replaced) for x in variables])


def _summands(step: Formula) -> tuple[Formula, ...]:
    return step.operands if isinstance(step.function, Linear) else ()


def _stacked(formulas: np.ndarray, replaced: dict[Formula, Formula]) -> Expansion:
    components = [as_expansion(replaced.get(formula, formula).function) for formula in formulas.flat]
    return combine(components, np.stack).reshape(formulas.shape)


@lru_cache(maxsize=8)
def _projection_and_noise(function: Formula) -> Formula | None:
    """Return the polynomial that takes the place of a function, or None if its projection is not accurate enough."""
    series, row, variance_by_rule = function.projection
    coefficients = series._rows[row]
    explained = coefficients[1:] @ coefficients[1:]
    if not variance_by_rule - explained < VISIBLE_LOSS * variance_by_rule:
        return None
    exact = series._with(coefficients, np.array(function))
    mean = moments.mean(exact)
    variance = moments.variance(exact)
    errors = [(mean - coefficients[0]) / math.sqrt(variance_by_rule), variance / variance_by_rule - 1]
    if not np.abs(errors).max() < _AGREEMENT:
        return None
    projection = Polynomial(coefficients, series.basis, series.germs)
    noise_std = math.sqrt(max(variance - explained, 0.0))
    noise = Polynomial(np.array([0.0, noise_std]), total_degree_basis((HERMITE,), 1), new_germs([HERMITE]))
    return linear(mean - coefficients[0], [1.0, 1.0], [Formula(projection), Formula(noise)])
