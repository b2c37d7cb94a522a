"""Expectations of formulas with a bound on their error.

In few coordinates, quadrature rules are refined until they agree. In many, or where the rules do not agree, the method
is randomised quasi-Monte Carlo with fixed scramblings (Owen 1997).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Protocol

import numpy as np

from pcefilt.algebra.integrals.estimates import BATCHES, TOLERATED_ERROR, Estimate, Measurement
from pcefilt.algebra.polynomials.families import HERMITE, Family, read_only
from pcefilt.algebra.polynomials.quadrature import (
    Rule,
    from_normals,
    normal_grid,
    power_of_two,
    scattered_rule,
    sobol_normals,
    tensor_rule,
)
from pcefilt.algebra.series.domains import report_mass
from pcefilt.algebra.series.formulas import Increasing
from pcefilt.algebra.series.program import Program

_CONVERGED = 1e-8
"""Two rules that agree this closely do not agree by chance. Otherwise an error bound takes three rules."""

_GAUSS_TARGET = 1e-5
"""Tensor rules grow quickly, so their refinement stops at this error."""

_GAUSS_ACCEPTED = 1e-4
"""Quasi-random points could not improve on a tensor rule with this error, so they only check it."""

_SCATTERED_TARGET = 5e-3
"""Quasi-random points are added until their error is below this."""

_GRIDS = ((8.0, 768), (8.5, 1250), (9.0, 4100), (12.0, 12_002), (20.0, 40_006), (28.0, 70_000), (37.0, 131_072))
"""The reach and size of the grids in one coordinate. Both grow, so that two disagree at a heavy tail or a pole."""

_BOUNDED_REACH = 7.5
"""Beyond this normal score, a germ that is not Gaussian rounds to the end of its range."""

_GAUSS_POINTS = {
    1: (20, 27, 44),
    2: (20, 27, 44, 71, 120),
    3: (10, 13, 20, 31, 48),
    4: (8, 9, 12, 15, 20),
    5: (6, 7, 8, 9, 12),
}
"""The points along each axis, by the number of coordinates. Odd and even counts alternate, to disagree at a jump."""

BATCH_SIZES = (2**12, 2**14, 2**16)
"""The sizes of the batches of quasi-random points. Each step at least halves the error."""

_CHECK_POINTS = 2048
"""This many quasi-random points find a feature between the Gauss nodes that has a probability of some thousandths."""

_MOST_BATCHES = 128
"""Batches are added up to this number, past the usual budget, where that spares the user a warning."""

_VALUES_PER_BATCH = 2**23
"""A batch of many components is smaller, since the work for their covariance grows with the square of their number."""

_VALUES_AT_ONCE = 2**21
"""The values at a rule are summed in blocks of this many, which bounds the memory for any number of components."""

_OPERATIONS = 2**30
"""This many operations on single numbers take some seconds."""


class Statistic(Protocol):
    """Figures that follow from weighted sums over points, so that they can be computed a block of points at a time.

    Leading axes of the deviations or of the weights carry through to the results.
    """

    def sums(self, deviations: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        """Sum the ``(..., components, Q)`` deviations of the values from their centres over the points."""

    def figures(self, centres: np.ndarray, sums: list[np.ndarray]) -> Measurement:
        """Compute the figures from the sums over a rule whose weights add up to 1."""


class _Integrand:
    """Applies rules to a statistic of a program, and notes the probability that each finds undefined."""

    def __init__(self, program: Program, statistic: Statistic) -> None:
        self.program = program
        self.statistic = statistic
        self.undefined: list[float] = []
        # Sums about a median lose few digits, and give a constant exactly no variance.
        values = program.at(_pilot_nodes(program.families))
        finite = np.isfinite(values)
        ordered = np.sort(np.where(finite, values, np.inf), axis=1)
        self.centres = ordered[np.arange(len(values)), finite.sum(axis=1) // 2]
        self.centres[np.isinf(self.centres)] = 0.0

    def measure(self, nodes: np.ndarray, weights: np.ndarray) -> Measurement:
        """Apply a rule. Several sets of weights may be stacked in shape ``(sets, 1, Q)``."""
        width = max(_VALUES_AT_ONCE // len(self.centres), 1)
        totals: list[np.ndarray] = []
        undefined = 0.0
        for start in range(0, nodes.shape[1], width):
            block = slice(start, start + width)
            deviations, failed = self._deviations(nodes[:, block])
            if failed is not None:
                undefined = undefined + np.vecdot(failed, weights[..., block])
            sums = self.statistic.sums(deviations, weights[..., block])
            totals = [total + part for total, part in zip(totals, sums, strict=True)] if totals else sums
        self.undefined.append(float(np.max(undefined)))
        return self.statistic.figures(self.centres, totals)

    def rough_estimate(self) -> Estimate:
        """Estimate the figures from a few quasi-random points, in one call of the program."""
        nodes, _ = scattered_rule(self.program.families, _CHECK_POINTS)
        deviations, _ = self._deviations(nodes)
        batches = deviations.reshape(len(deviations), BATCHES, -1).swapaxes(0, 1)
        size = batches.shape[-1]
        sums = self.statistic.sums(batches, np.full(size, 1 / size))
        return Estimate.from_batches(*self.statistic.figures(self.centres, sums))

    def _deviations(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the deviations from the centres, with zero for those that are not finite, and where those are."""
        deviations = self.program.at(nodes)
        deviations -= self.centres[:, None]
        failed = ~np.isfinite(deviations)
        if not failed.any():
            return deviations, None
        deviations[failed] = 0.0
        return deviations, failed


@lru_cache(maxsize=32)
def _pilot_nodes(families: tuple[Family, ...]) -> np.ndarray:
    """Return a few fixed, typical points."""
    return read_only(from_normals(families, np.random.default_rng(0).standard_normal((len(families), 15))))


@np.errstate(all="ignore")
def expectation(program: Program, statistic: Statistic) -> Estimate:
    """Estimate a `statistic` of the program's values, which are computed for all its roots together."""
    integrand = _Integrand(program, statistic)
    exact_rule = program.rule_of_table() if program.families else (np.zeros((0, 1)), np.ones(1))
    if exact_rule is not None:
        figures, scales = integrand.measure(*exact_rule)
        estimate = Estimate(figures, np.zeros(figures.shape), scales)
    elif len(program.families) == 1:
        estimate = _by_quadrature(integrand, _grids(program), _CONVERGED)
    else:
        estimate = _in_several_coordinates(integrand)
    report_mass(float(np.median(integrand.undefined)), "this variable", "an operation fails or overflows")
    return estimate


def _in_several_coordinates(integrand: _Integrand) -> Estimate:
    """Take each item from tensor Gauss rules where quasi-random points confirm them, and else from such points."""
    families = integrand.program.families
    counts = gauss_counts(len(families), affordable_points(integrand.program))
    if len(counts) < 2:
        return _by_scattered_points(integrand, slice(None))
    gauss = _by_quadrature(integrand, (gauss_rule(families, count) for count in counts), _GAUSS_TARGET)
    # Scattered points can find a narrow feature that lies between all the Gauss nodes. So few of them have an
    # unreliable error bound, which is therefore tripled.
    rough = integrand.rough_estimate()
    confirmed = rough.covers(gauss.figures, 2 * rough.errors + TOLERATED_ERROR * rough.scales + gauss.errors)
    accepted = confirmed & (gauss.relative_errors < _GAUSS_ACCEPTED)
    if accepted.all():
        return gauss
    scattered = _by_scattered_points(integrand, ~accepted)
    better = (gauss.relative_errors < scattered.relative_errors) & scattered.covers(gauss.figures, gauss.errors)
    return scattered.replaced(accepted | better, gauss)


def _by_quadrature(integrand: _Integrand, rules: Iterator[Rule], target: float) -> Estimate:
    """Apply finer and finer rules until the error is below `target`, and keep the best estimate of each item."""
    last, scales = integrand.measure(*next(rules))
    before_last = np.full(last.shape, np.inf)
    best = Estimate(last, before_last, scales)
    for number, rule in enumerate(rules, 2):
        figures, scales = integrand.measure(*rule)
        of_two = Estimate(figures, np.abs(figures - last), scales)
        if of_two.worst < _CONVERGED:
            return of_two
        of_three = Estimate(figures, np.maximum(of_two.errors, np.abs(figures - before_last)), scales)
        latest = of_three.replaced(of_two.relative_errors < _CONVERGED, of_two)
        best = latest if number == 2 else best.replaced(latest.relative_errors <= best.relative_errors, latest)
        if best.worst < target:
            break
        before_last = last
        last = figures
    return best


def _grids(program: Program) -> Iterator[Rule]:
    """Yield the grids for a program of one coordinate."""
    (family,) = program.families
    limit = math.inf if family == HERMITE else _BOUNDED_REACH
    for step in program.steps:
        if isinstance(step.function, Increasing):
            limit = min(limit, getattr(step.function.map, "reach", math.inf))
    for number, (reach, count) in enumerate(_GRIDS, 1):
        # Where a quantile function is known only up to a limit, the grids approach that in steps of a quarter.
        yield _grid(family, min(reach, limit - (len(_GRIDS) - number) / 4), count)


@lru_cache(maxsize=32)
def _grid(family: Family, reach: float, count: int) -> Rule:
    scores, weights = normal_grid(reach, count)
    return family.from_normal(scores)[None], weights


def gauss_counts(coordinates: int, most_nodes: int) -> list[int]:
    """List the points along each axis of finer and finer tensor rules. It is empty in many coordinates."""
    return [count for count in _GAUSS_POINTS.get(coordinates, ()) if count**coordinates <= most_nodes]


@lru_cache(maxsize=16)
def gauss_rule(families: tuple[Family, ...], count: int) -> Rule:
    """Return the tensor rule with `count` points along each axis."""
    nodes, weights = tensor_rule(families, [count] * len(families))
    return read_only(nodes), read_only(weights)


def affordable_points(program: Program) -> int:
    """Return a number of evaluations that takes some seconds at most, between 8,192 and a million."""
    return min(max(_OPERATIONS // max(program.cost, 1), 2**13), 2**20)


def widened(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Append a wider copy of standard normal ``(coordinates, Q)`` points, and return all with their weights.

    This is importance sampling from a defensive mixture (Hesterberg 1995). It sees far more of the tails, and no
    weight is much above that of a plain point.
    """
    count = len(scores)
    spread = 1 + 1.5 / math.sqrt(count)  # The two halves then overlap about as much in any dimension.
    scores = np.hstack([scores, spread * scores])
    log_ratios = np.einsum("gq,gq->q", scores, scores) * (1 - spread**-2) / 2 - count * math.log(spread)
    weights = 1 / (1 + np.exp(log_ratios))
    return scores, weights / weights.sum()


def _by_scattered_points(integrand: _Integrand, wanted: np.ndarray | slice) -> Estimate:
    """Enlarge the batches of quasi-random points until the `wanted` items are accurate, or the budget is spent."""
    program = integrand.program
    largest = power_of_two(min(affordable_points(program) // (2 * BATCHES), _VALUES_PER_BATCH // len(program.roots)))
    for size in sorted({min(size, largest) for size in BATCH_SIZES}):
        batches = [_scattered_batch(integrand, size, number) for number in range(BATCHES)]
        estimate = _combined(batches)
        if estimate.relative_errors[wanted].max() < _SCATTERED_TARGET:
            break

    # The error of a well-behaved function is only noise, which falls with the root of the number of batches. So go on
    # while that can bring it within the tolerance. The error from a heavy tail or a pole is too large for that.
    while len(batches) < _MOST_BATCHES:
        errors = estimate.relative_errors[wanted]
        reducible = errors * math.sqrt(len(batches) / _MOST_BATCHES) < TOLERATED_ERROR
        if not np.any(reducible & (errors > TOLERATED_ERROR)):
            break
        batches += [_scattered_batch(integrand, size, len(batches) + number) for number in range(BATCHES)]
        estimate = _combined(batches)
    return estimate


def _scattered_batch(integrand: _Integrand, size: int, number: int) -> Measurement:
    """Measure one batch twice, along a new first axis: at its plain points, and at those with their wider copy."""
    families = integrand.program.families
    scores, mixture_weights = widened(sobol_normals(len(families), size, number))
    plain_weights = np.repeat([1 / size, 0.0], size)
    return integrand.measure(from_normals(families, scores), np.array([[plain_weights], [mixture_weights]]))


def _combined(batches: list[Measurement]) -> Estimate:
    """Average the batches. The plain points are preferred where they are more precise and miss nothing in the tails."""
    figures = np.array([batch.figures for batch in batches])
    scales = np.array([batch.scales for batch in batches])
    plain = Estimate.from_batches(figures[:, 0], scales[:, 0])
    mixture = Estimate.from_batches(figures[:, 1], scales[:, 1])
    preferred = (plain.relative_errors < mixture.relative_errors) & mixture.covers(plain.figures)
    cautious = Estimate(plain.figures, np.maximum(plain.errors, mixture.errors / 2), plain.scales)
    return mixture.replaced(preferred, cautious)
