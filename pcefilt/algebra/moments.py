"""Moments of any order: from the coefficients of an exact series, and otherwise from the formula."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.integrals.expectations import UNSETTLED, Estimate, expectation, report_unsettled
from pcefilt.algebra.integrals.ridges import Ridges
from pcefilt.algebra.polynomials.basis import Basis, spanning_basis
from pcefilt.algebra.polynomials.germs import Germ, locate
from pcefilt.algebra.polynomials.quadrature import scattered_rule, tensor_rule
from pcefilt.algebra.series.expansion import E, Expansion, align, as_expansion
from pcefilt.algebra.series.formulas import Formula, Linear
from pcefilt.algebra.series.pieces import restrict, split
from pcefilt.algebra.series.products import product
from pcefilt.algebra.series.program import Program, report_stand_in
from pcefilt.algebra.series.projection import misfits
from pcefilt.algebra.series.truncation import VISIBLE_LOSS, Cap
from pcefilt.runtime.errors import ModelError, warn_accuracy

_TENSOR_NODES = 200_000
_MOST_RIDGES = 3000


class Moments(NamedTuple):
    """A mean, ``E[(x - mean)^n]`` for n from 0 along the first axis, and a bound on their error in units of the std."""

    mean: np.ndarray
    central: np.ndarray
    error: np.ndarray


def mean(variable: Expansion) -> np.ndarray:
    if variable._formulas is None:
        return variable.coefficients[..., 0].copy()
    found = _moments(variable, 2)
    means = found.mean.copy()
    for row in np.flatnonzero(found.error > UNSETTLED):  # a mean can exist where the variance does not
        estimate = expectation(Program([variable._formulas.flat[row]]), _mean_and_deviation)
        means[row] = estimate.figures[0, 0]
        report_unsettled(estimate.worst, "the mean")
    return means.reshape(variable.shape)


def variance(variable: Expansion) -> np.ndarray:
    if variable._formulas is None:
        return np.vecdot(variable.coefficients[..., 1:], variable.coefficients[..., 1:])
    return central_moments(variable, 2)[2].copy()


def central_moments(variable: Expansion, order: int) -> np.ndarray:
    """E[(x - mean)^n] for n from 0 to `order`, along a new first axis, without truncation."""
    if variable._formulas is None or order < 2:
        return _of_series(variable, order)
    found = _moments(variable, order)
    report_unsettled(found.error.max(initial=0.0), "the variance" if order == 2 else f"the moment of order {order}")
    return found.central.reshape(order + 1, *variable.shape)


def _moments(variable: Expansion, order: int) -> Moments:
    """Those of the flattened formulas; the figures of the series are kept where it cannot be told from them."""

    @np.errstate(all="ignore")
    def compute() -> tuple[Moments, float]:
        program = variable._program
        found = _of_formulas(program, order)
        if order == 2:
            means, variances = variable._rows[:, 0], np.vecdot(variable._rows[:, 1:], variable._rows[:, 1:])
            slack = np.minimum(found.error, 1e-3) + 1e-11
            close = np.abs(variances - found.central[2]) <= 2 * slack * found.central[2]
            found.central[2] = np.where(close, variances, found.central[2])
            close = np.abs(means - found.mean) <= slack * np.sqrt(found.central[2])
            found.mean[close] = means[close]
        return found, program.lost

    found, lost = variable._cached(order, compute)
    report_stand_in(lost, VISIBLE_LOSS)
    return found


def _of_formulas(program: Program, order: int) -> Moments:
    """Sums and products of independent parts follow from those parts exactly. The rest is integrated."""
    needed, composite = set(program.roots), set()
    for step in reversed(program.steps):
        if step in needed and step not in program.polynomials and _has_independent_parts(step, program.masks):
            composite.add(step)
            needed.update(step.operands)
    found: dict[Formula, Moments] = {}
    programs: dict[Formula, Program] = {}
    for step in program.steps:
        if step in needed and step in program.polynomials:
            series = as_expansion(program.polynomials[step][0])
            central = _of_series(series, order) if order > 2 else np.array([1.0, 0.0, variance(series)])
            found[step] = Moments(series.coefficients[0], central, np.zeros(()))
        elif step in needed and step not in composite:
            programs[step] = program if [step] == program.roots else Program([step])
    if order == 2:
        found |= _of_sums_of_ridges([own for own in programs.values() if len(own.families) > 2])
        programs = {step: own for step, own in programs.items() if step not in found}
    # Many results of one wide computation are integrated at once, rather than repeating it for each.
    wide, jobs = [step for step, own in programs.items() if len(own.families) > 3], []
    for group in linked([program.masks[step] for step in wide]):
        if len(group) > 8:
            jobs.append(Program(programs.pop(wide[row]).roots[0] for row in group))
    for job in [*jobs, *programs.values()]:
        estimate = expectation(job, partial(_statistic, order))
        for step, figures, errors in zip(job.roots, estimate.figures, estimate.relative_errors, strict=True):
            found[step] = Moments(figures[0], np.array([1.0, 0.0, *figures[1:]]), errors.max())
            if errors.max() > 1e-6 and _is_rounding(step, figures[1]):
                found[step] = Moments(figures[0], np.eye(order + 1)[0], np.zeros(()))
    for step in filter(composite.__contains__, program.steps):
        parts = [found[operand] for operand in step.operands]
        found[step] = _of_sum(step.function, parts) if isinstance(step.function, Linear) else _of_product(*parts)
    means, central, errors = (np.array([found[root][field] for root in program.roots]) for field in range(3))
    return Moments(means, central.T, np.where(np.isfinite(central).all(axis=1), errors, 1.0))


def _of_sums_of_ridges(programs: Sequence[Program]) -> dict[Formula, Moments]:
    """The mean and variance of those programs that are sums of `Ridges`, if all their sums are."""
    sums = {own.roots[0]: _summands(own) for own in programs if isinstance(own.roots[0].function, Linear)}
    parts = list(dict.fromkeys(part for _, weights in sums.values() for part in weights))
    if not 0 < len(parts) <= _MOST_RIDGES or not (ridges := Ridges.of(parts)):
        return {}
    found, between = {}, ridges.covariance()
    for step, (offset, summands) in sums.items():
        weights = np.array([summands.get(part, 0.0) for part in parts])
        spread, doubt = (
            weights @ between @ weights,
            (ridges.missed + 1e-14) * (np.abs(weights) @ np.sqrt(np.diag(between))) ** 2,
        )
        if doubt < 1e-4 * spread:  # otherwise too much cancels
            found[step] = Moments(offset + weights @ ridges.series[:, 0], np.array([1.0, 0.0, spread]), doubt / spread)
    return found


def _summands(program: Program) -> tuple[float, dict[Formula, float]]:
    """The offset, and the weight of each part, once the sums within a sum are multiplied out."""
    offset, weights = 0.0, {program.roots[0]: 1.0}
    for step in reversed(program.steps):
        if step in weights and isinstance(step.function, Linear):
            factor = weights.pop(step)
            offset += factor * step.function.offset
            for weight, operand in zip(step.function.weights.tolist(), step.operands, strict=True):
                weights[operand] = weights.get(operand, 0.0) + factor * weight
    return offset, weights


def _is_rounding(step: Formula, spread: float) -> bool:
    """Whether this variance is all that rounding leaves of a sum whose parts cancel."""
    if not isinstance(step.function, Linear):
        return False
    parts = Program(step.operands)
    sizes = np.abs(parts.at_scores(np.outer(np.ones(len(parts.families)), [-1.0, 0.0, 1.0]))).mean(axis=1)
    return bool(spread < (1e-13 * np.abs(step.function.weights) @ sizes) ** 2)


def _has_independent_parts(step: Formula, masks: dict[Formula, int]) -> bool:
    is_simple = isinstance(step.function, Linear) or step.function is np.multiply
    return is_simple and sum(masks[operand].bit_count() for operand in step.operands) == masks[step].bit_count()


def _statistic(order: int, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    means = _average(values, weights)
    deviations = values - means[:, None]
    # The weight goes inside the power, which a heavy tail would otherwise overflow.
    central = [np.sum((deviations * weights ** (1 / n)) ** n, axis=1) for n in range(2, order + 1)]
    spread = np.maximum(np.sqrt(central[0]), 1e-7 * np.abs(means))
    scales = [n * np.maximum(np.abs(moment), spread**n) for n, moment in enumerate(central, 2)]
    return np.column_stack([means, *central]), np.column_stack([spread, *scales])


def _average(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Taken about a typical value, so that a constant has exactly no variance."""
    typical = values[:, np.argmax(weights)]
    return typical + (values - typical[:, None]) @ weights


def _mean_and_deviation(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    means = _average(values, weights)
    deviations = np.abs(values - means[:, None]) @ weights
    return np.column_stack([means, deviations]), np.column_stack([deviations, deviations])


def _of_sum(function: Linear, parts: Sequence[Moments]) -> Moments:
    powers = np.arange(len(parts[0].central))
    scaled = [weight**powers * part.central for weight, part in zip(function.weights, parts, strict=True)]
    central = scaled[0]
    for each in scaled[1:]:
        central = moments_of_sum(central, each)
    doubt = sum(part.error**2 * each[2] for part, each in zip(parts, scaled, strict=True))
    return Moments(function(*(part.mean for part in parts)), central, np.sqrt(doubt / (central[2] or 1.0)))


def _of_product(x: Moments, y: Moments) -> Moments:
    """With deviations a and b, that of the product is ``mean(x) b + mean(y) a + a b``."""
    central = [
        sum(
            math.comb(n, i) * math.comb(n - i, j) * x.mean**i * y.mean**j * x.central[n - i] * y.central[n - j]
            for i in range(n + 1)
            for j in range(n - i + 1)
        )
        for n in range(len(x.central))
    ]
    return Moments(x.mean * y.mean, np.array(central), np.hypot(x.error, y.error))


def covariance(x: Expansion, y: Expansion) -> np.ndarray:
    """That of the flattened components."""
    a, b = align(x, y)
    found = a._rows[:, 1:] @ b._rows[:, 1:].T
    if x._formulas is None and y._formulas is None:
        return found
    both = [x] if x is y else [x, y]
    formulas = np.concatenate([each._all_formulas.ravel() for each in both])
    spreads = np.concatenate([np.sqrt(variance(each)).ravel() for each in both])
    of_series = np.concatenate([np.linalg.norm(each._rows[:, 1:], axis=1) for each in both])
    program, first_of_y = Program(formulas), len(formulas) - y.size
    for group in linked([program.masks[formula] for formula in formulas]):
        group = group[spreads[group] != 0]
        rows, columns = group < x.size, group >= first_of_y
        place, scales = (
            np.ix_(group[rows], group[columns] - first_of_y),
            np.outer(spreads[group[rows]], spreads[group[columns]]),
        )
        if len(set(formulas[group])) == 1:
            found[place] = scales
        elif scales.any():
            if ridges := Ridges.of(formulas[group]):
                ones = np.ones(scales.shape)
                estimate = Estimate(ridges.covariance(rows, columns) / scales, ridges.missed * ones, ones)
            else:
                estimate = expectation(Program(formulas[group]), partial(_correlations, rows, columns))
            report_unsettled(estimate.worst / 2, "a covariance")
            slack = (np.minimum(estimate.errors.max(), 5e-3) + 1e-9) * scales
            is_faithful = np.allclose(of_series[group], spreads[group], rtol=1e-6, atol=0)
            if not (is_faithful and np.all(np.abs(found[place] - estimate.figures * scales) <= 2 * slack)):
                found[place] = estimate.figures * scales
    return found


def _correlations(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    deviations = (values - _average(values, weights)[:, None]) * np.sqrt(weights)
    norms = np.linalg.norm(deviations, axis=1, keepdims=True)
    units = deviations / np.where(norms > 0, norms, 1.0)
    correlations = units @ units.T if rows.all() and columns.all() else units[rows] @ units[columns].T
    return correlations, np.ones(correlations.shape)


def linked(masks: Sequence[int]) -> list[np.ndarray]:
    """The positions of sets of germs, given as bits, in groups that are independent of one another."""
    groups: list[tuple[int, list[int]]] = []
    for row, mask in enumerate(masks):
        joined = [group for group in groups if group[0] & mask]
        groups = [group for group in groups if not group[0] & mask]
        groups.append((mask | sum(bits for bits, _ in joined), [row, *(each for _, rows in joined for each in rows)]))
    return [np.sort(rows) for _, rows in groups]


def checked_series(variable: E, name: str) -> E:
    """The series alone, for work on coefficients, with a warning if it has visibly drifted from the formula."""
    series = variable._with(variable.coefficients)
    if variable._formulas is None:
        return variable
    flat = variable.reshape(-1)
    doubtful = misfits(list(flat._all_formulas), list(flat._polynomials), 512) > VISIBLE_LOSS / 30
    if doubtful.any():
        found, kept = _moments(flat[doubtful], 2), series.reshape(-1)[doubtful]
        misses = np.abs(found.central[2] - variance(kept)) + (found.mean - mean(kept)) ** 2
        share = float(
            np.max(
                np.nan_to_num(misses / np.maximum(found.central[2], 1e-300), nan=1.0)
                - 2 * found.error.clip(max=VISIBLE_LOSS)
            )
        )
        if share > VISIBLE_LOSS:
            warn_accuracy(
                f"the series of {name} at degree {variable.degree} loses {share:.1%} of its variance, and this works "
                "on the series; raise `degree=` where the inputs are made"
            )
    return series


def _of_series(variable: Expansion, order: int) -> np.ndarray:
    moments = np.zeros((order + 1, variable.size))
    moments[0] = 1.0
    for piece in split(variable.basis, variable._rows):
        for columns in _independent_blocks(piece.basis):
            _, basis = restrict(piece.basis, np.append(0, columns))
            coefficients = np.pad(piece.coefficients[:, columns], [(0, 0), (1, 0)])
            block = _block_moments(basis, coefficients, order)
            moments[:, piece.rows] = moments_of_sum(moments[:, piece.rows], block)
    return moments.reshape(order + 1, *variable.shape)


def moments_of_sum(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The moments of a sum of two independent variables, from theirs."""
    return np.array([sum(math.comb(n, k) * a[k] * b[n - k] for k in range(n + 1)) for n in range(len(a))])


def _independent_blocks(basis: Basis) -> list[np.ndarray]:
    """The terms after the constant, in groups that share no germ."""
    if basis.size == 1:
        return []
    positions, powers = basis.terms.take(slice(1, None))
    positions = np.where(powers > 0, positions, positions[:, :1])
    labels = np.arange(len(basis.families))
    while np.ptp(labels[positions], axis=1).any():
        np.minimum.at(labels, positions, labels[positions].min(axis=1, keepdims=True))
    owners = labels[positions[:, 0]]
    order = np.argsort(owners, kind="stable")
    return np.split(order + 1, np.flatnonzero(np.diff(owners[order])) + 1)


def _block_moments(basis: Basis, coefficients: np.ndarray, order: int) -> np.ndarray:
    highest = np.zeros(len(basis.families), dtype=int)
    np.maximum.at(highest, basis.terms.positions, basis.terms.powers)
    points = (highest * order // 2 + 1).tolist()
    if math.prod(points) <= _TENSOR_NODES:
        nodes, weights = tensor_rule(basis.families, points)
    else:
        try:
            return _moments_by_products(basis, coefficients, order)
        except ModelError:
            nodes, weights = scattered_rule(basis.families, 2**16)
            warn_accuracy(
                f"an exact moment of order {order} on {basis} is past the size limit, so it was estimated "
                f"from {len(weights):,} quasi-random points; `x.truncate(degree)` shrinks the basis"
            )
    values = basis.sum_series(coefficients, nodes)
    return np.array([values**n @ weights for n in range(order + 1)])


def _moments_by_products(basis: Basis, coefficients: np.ndarray, order: int) -> np.ndarray:
    """E[x^n] as the inner product of two powers of about n/2."""
    powers = [(basis, np.eye(1, basis.size) * np.ones_like(coefficients)), (basis, coefficients)]
    for n in range(2, (order + 1) // 2 + 1):
        # The last power of an odd order is needed only on the terms of the one before it.
        powers.append(product(*_paired(powers[-1], powers[1]), Cap(min(n, order - n) * basis.degree)))
    pairs = (_paired(powers[n // 2], powers[n - n // 2])[1] for n in range(order + 1))
    return np.array([np.vecdot(*pair) for pair in pairs])


def _paired(a: tuple[Basis, np.ndarray], b: tuple[Basis, np.ndarray]) -> tuple[Basis, np.ndarray]:
    basis, columns = spanning_basis(a[0].families, [a[0].terms, b[0].terms])
    pair = np.zeros((2, len(a[1]), basis.size))
    pair[0][:, columns[0]], pair[1][:, columns[1]] = a[1], b[1]
    return basis, pair


def used_germs(variable: Expansion) -> list[Germ]:
    """The germs on which some component depends."""
    positions, powers = variable.basis.terms.take(np.flatnonzero(variable._rows.any(axis=0)))
    used = positions[powers > 0]
    if variable._formulas is not None:
        used = np.append(used, locate(variable._program.germs, variable.germs))
    return [variable.germs[position] for position in np.unique(used)]
