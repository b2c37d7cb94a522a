"""Central moments of formulas: exactly from their independent parts where possible, and otherwise by integration."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.integrals.expectations import expectation
from pcefilt.algebra.integrals.grouping import grouped_programs, joined, linked
from pcefilt.algebra.integrals.ridges import Ridges
from pcefilt.algebra.integrals.series_moments import series_moments
from pcefilt.algebra.integrals.statistics import CentralMoments, moments_of_sum
from pcefilt.algebra.series.formulas import Formula, Linear
from pcefilt.algebra.series.program import Program

_FEW_COORDINATES = 3
"""Up to this many coordinates, a formula has small Gauss rules of its own, which a joint integral would lose."""

_MANY_RESULTS = 8
"""More dependent formulas than this, each in many coordinates, are quicker to integrate together."""

_MOST_RIDGES = 3000
"""The covariance matrix of more ridge functions than this takes longer than integrating their sum."""

_RIDGE_TOLERANCE = 1e-4
"""A sum of ridge functions is integrated after all if so much cancels in it that its error is above this."""

_NOISY = 1e-6
"""Rules agree more closely than this on a sum of smooth parts, unless its values are only rounding noise."""


class FormulaMoments(NamedTuple):
    """A mean, ``E[(x - mean)^n]`` for n from 0 along the first axis, and a bound on their error in units of the std."""

    mean: np.ndarray
    central: np.ndarray
    error: np.ndarray


@np.errstate(all="ignore")
def formula_moments(program: Program, order: int) -> dict[Formula, FormulaMoments]:
    """Compute the moments up to `order` of the program's roots, and of the independent parts that they are made of."""
    needed = set(program.roots)
    composite = []
    to_integrate = []
    found: dict[Formula, FormulaMoments] = {}
    for step in reversed(program.steps):
        if step not in needed:
            continue
        if step in program.polynomials:
            polynomial, _ = program.polynomials[step]
            central = series_moments(polynomial.basis, polynomial.coefficients[None], order)
            found[step] = FormulaMoments(polynomial.coefficients[0], central[:, 0], np.zeros(()))
        elif has_independent_parts(step, program):
            composite.append(step)
            needed.update(step.operands)
        else:
            to_integrate.append(step)

    programs = grouped_programs(reversed(to_integrate))
    if order == 2:
        found |= _sums_of_ridges([root for each in programs if len(each.families) > 2 for root in each.roots])
        programs = [each for each in programs if not all(root in found for root in each.roots)]
    for each in _merge_dependent(programs, program.masks):
        for root, moments in _integrated(each, order).items():
            found.setdefault(root, moments)

    for step in reversed(composite):
        parts = [found[operand] for operand in step.operands]
        found[step] = _of_sum(step.function, parts) if isinstance(step.function, Linear) else _of_product(*parts)
    return found


def has_independent_parts(step: Formula, program: Program) -> bool:
    """Tell whether a step of the program is a sum or a product of operands that share no germ."""
    if step in program.polynomials or not (isinstance(step.function, Linear) or step.function is np.multiply):
        return False
    return sum(program.masks[operand].bit_count() for operand in step.operands) == program.masks[step].bit_count()


def _merge_dependent(programs: Sequence[Program], masks: dict[Formula, int]) -> list[Program]:
    """Join the many results of one computation in many coordinates, so that it is not repeated for each."""
    merged = [program for program in programs if len(program.families) <= _FEW_COORDINATES]
    wide = [program for program in programs if len(program.families) > _FEW_COORDINATES]
    for rows in linked([masks[program.roots[0]] for program in wide]):
        group = [wide[row] for row in rows]
        merged += [joined(group)] if len(group) > _MANY_RESULTS else group
    return merged


def _integrated(program: Program, order: int) -> dict[Formula, FormulaMoments]:
    """Integrate the moments of the program's roots."""
    estimate = expectation(program, CentralMoments(order))
    found = {}
    for root, figures, error in zip(program.roots, estimate.figures, estimate.relative_errors, strict=True):
        found[root] = FormulaMoments(figures[0], np.array([1.0, 0.0, *figures[1:]]), error)
    noisy_sums = [root for root in found if isinstance(root.function, Linear) and found[root].error > _NOISY]
    for root, noise in zip(noisy_sums, _rounding_noise(noisy_sums), strict=True):
        if found[root].central[2] < noise**2:  # The parts cancel, so the sum is a constant.
            found[root] = FormulaMoments(found[root].mean, np.eye(order + 1)[0], np.zeros(()))
    return found


def _rounding_noise(sums: Sequence[Formula]) -> list[float]:
    """Bound the standard deviation that rounding gives each sum, from the size of its operands at three points."""
    if not sums:
        return []
    parts = Program(dict.fromkeys(operand for step in sums for operand in step.operands))
    values = parts.at_scores(np.tile([-1.0, 0.0, 1.0], (len(parts.families), 1)))
    sizes = dict(zip(parts.roots, np.abs(values).mean(axis=1), strict=True))
    return [1e-13 * np.abs(step.function.weights) @ [sizes[operand] for operand in step.operands] for step in sums]


def _sums_of_ridges(formulas: Sequence[Formula]) -> dict[Formula, FormulaMoments]:
    """Compute the mean and variance of the sums among `formulas`, if all their summands are `Ridges`."""
    sums = {step: _multiplied_out(step) for step in formulas if isinstance(step.function, Linear)}
    parts = list(dict.fromkeys(part for _, summands in sums.values() for part in summands))
    ridges = Ridges.of(parts) if 0 < len(parts) <= _MOST_RIDGES else None
    if ridges is None:
        return {}
    covariance = ridges.covariance()
    spreads = np.sqrt(np.diag(covariance))
    found = {}
    for step, (offset, summands) in sums.items():
        weights = np.array([summands.get(part, 0.0) for part in parts])
        variance = weights @ covariance @ weights
        error = (ridges.lost_variance + 1e-14) * (np.abs(weights) @ spreads) ** 2
        if error < _RIDGE_TOLERANCE * variance:
            mean = offset + weights @ ridges.series[:, 0]
            found[step] = FormulaMoments(mean, np.array([1.0, 0.0, variance]), error / variance)
    return found


def _multiplied_out(formula: Formula) -> tuple[float, dict[Formula, float]]:
    """Multiply out the sums within a sum, and return the offset and the weight of each summand."""
    offset = 0.0
    weights = {formula: 1.0}
    for step in reversed(Program([formula]).steps):
        if step in weights and isinstance(step.function, Linear):
            factor = weights.pop(step)
            offset += factor * step.function.offset
            for weight, operand in zip(step.function.weights.tolist(), step.operands, strict=True):
                weights[operand] = weights.get(operand, 0.0) + factor * weight
    return offset, weights


def _of_sum(function: Linear, parts: Sequence[FormulaMoments]) -> FormulaMoments:
    """Combine the moments of independent summands."""
    orders = np.arange(len(parts[0].central))
    central = np.eye(len(orders))[0]
    squared_error = 0.0
    for weight, part in zip(function.weights, parts, strict=True):
        scaled = weight**orders * part.central
        central = moments_of_sum(central, scaled)
        squared_error += part.error**2 * scaled[2]
    mean = function(*(part.mean for part in parts))
    return FormulaMoments(mean, central, np.sqrt(squared_error / (central[2] or 1.0)))


def _of_product(x: FormulaMoments, y: FormulaMoments) -> FormulaMoments:
    """Combine the moments of independent factors.

    If they deviate from their means by a and b, the product deviates by ``mean(x) b + mean(y) a + a b``. The
    multinomial theorem gives the powers of that.
    """
    central = np.zeros(len(x.central))
    for n in range(len(central)):
        for i in range(n + 1):
            for j in range(n - i + 1):
                ways = math.comb(n, i) * math.comb(n - i, j)
                central[n] += ways * x.mean**i * y.mean**j * x.central[n - i] * y.central[n - j]
    return FormulaMoments(x.mean * y.mean, central, np.hypot(x.error, y.error))
