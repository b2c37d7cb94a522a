"""Sobol indices: the shares of a variance that are due to groups of germs (Sobol 2001).

Three methods are tried in the order of their cost: the coefficients of the series, tensor Gauss rules, and pick and
freeze. Each returns the first-order and the total indices in shape ``(2, components, inputs)``.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.integrals.estimates import BATCHES, Estimate, report_unconverged
from pcefilt.algebra.integrals.expectations import BATCH_SIZES, affordable_points, gauss_counts, gauss_rule, widened
from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.algebra.polynomials.germs import Germ, families_of, locate
from pcefilt.algebra.polynomials.quadrature import from_normals, power_of_two, scattered_normals, sobol_normals
from pcefilt.algebra.series.domains import report_mass
from pcefilt.algebra.series.expansion import Expansion
from pcefilt.algebra.series.lookups import FINELY_RESOLVED_GERMS
from pcefilt.algebra.series.program import Program, report_lost_variance
from pcefilt.algebra.series.truncation import VISIBLE_LOSS
from pcefilt.runtime.errors import warn_accuracy

_TOLERANCE = 0.005
"""The indices of a series or of a Gauss rule are accepted with an error below this, half of a printed percent."""

_TARGET = 0.002
"""Pick and freeze goes on to this smaller bound, since its error is random and is often near the bound."""

_CHECK_POINTS = 256
"""The series is compared with the formula at this many points, and at as many that are spread wider."""

_VALUES_AT_ONCE = 2**22
"""This bounds the memory of one batch of points, and of its values."""

USE_CORRELATION = "Use the `corr()` or the `sample(n)` of the result's state."


class Input(NamedTuple):
    """Some germs, or only the orthonormal `directions` among them that a correlated Gaussian input fixes."""

    germs: Sequence[Germ]
    directions: np.ndarray | None = None


def sobol_indices(variable: Expansion, inputs: Sequence[Input]) -> np.ndarray:
    """Return the first-order and total indices, in shape ``(2,) + variable.shape + (inputs,)``."""
    shape = (2, *variable.shape, len(inputs))
    if any(each.directions is not None for each in inputs):
        return _by_pick_and_freeze(variable._program, inputs).reshape(shape)
    indices = _from_coefficients(variable._rows, variable.basis, variable.germs, inputs)
    if variable._formulas is None:
        return indices.reshape(shape)

    program = variable._program
    report_lost_variance(program.lost_variance, VISIBLE_LOSS)
    rows = np.flatnonzero(~(_series_errors(variable, program, inputs, indices) <= _TOLERANCE))
    if len(rows):
        program = Program(program.roots[row] for row in rows)
        integrated = _by_gauss_rules(program, inputs)
        indices[:, rows] = _by_pick_and_freeze(program, inputs) if integrated is None else integrated
    return indices.reshape(shape)


def _from_coefficients(
    coefficients: np.ndarray, basis: Basis, germs: Sequence[Germ], inputs: Sequence[Input]
) -> np.ndarray:
    """Sum the squared coefficients of the terms in each input alone, and of all terms that have it (Sudret 2008)."""
    positions, powers = basis.terms.take(slice(1, None))
    squares = coefficients[:, 1:] ** 2
    variances = np.zeros((2, len(squares), len(inputs)))
    for number, members in enumerate(_positions(inputs, germs)):
        inside = np.isin(positions, members) & (powers > 0)
        variances[0, :, number] = squares[:, (inside | (powers == 0)).all(axis=1)].sum(axis=1)
        variances[1, :, number] = squares[:, inside.any(axis=1)].sum(axis=1)
    return _shares(variances, squares.sum(axis=1))


def _positions(inputs: Sequence[Input], germs: Sequence[Germ]) -> list[np.ndarray]:
    """Find the germs of each input among `germs`, with -1 for those that are absent."""
    positions = locate([germ for each in inputs for germ in each.germs], germs)
    return np.split(positions, np.cumsum([len(each.germs) for each in inputs]))[:-1]


def _shares(parts: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Divide by the variance of each component. A constant has indices of zero."""
    return parts / np.where(variances > 0, variances, 1.0)[:, None]


@np.errstate(all="ignore")
def _series_errors(variable: Expansion, program: Program, inputs: Sequence[Input], indices: np.ndarray) -> np.ndarray:
    """Estimate for each component how far the `indices` of its series are from those of its formula.

    The residual at a few points has two effects. Its projection on the basis corrects the coefficients, which moves the
    indices. What is left can move an index by no more than its share of the variance.
    """
    series = variable._trimmed()
    coefficients = series._rows
    germs = list(dict.fromkeys(series.germs + program.germs))
    if not germs:
        return np.zeros(variable.size)

    scores, weights = widened(scattered_normals(len(germs), _CHECK_POINTS))
    points = from_normals(families_of(germs), scores)
    series_points = points[: len(series.germs)]
    residuals = program.at_germs(points, germs) - series.basis.sum_series(coefficients, series_points)
    residuals[np.abs(residuals) <= 1e-12 * np.abs(coefficients[:, :1])] = 0.0  # This is rounding.
    residuals -= (residuals @ weights)[:, None]

    corrected = coefficients + series.basis.inner_products(residuals * weights, series_points)
    corrected_indices = _from_coefficients(corrected, series.basis, series.germs, inputs)
    moves = np.abs(corrected_indices - indices).max(axis=(0, 2), initial=0.0)
    misfits = residuals**2 @ weights
    return np.where(misfits == 0, 0.0, moves + misfits / np.vecdot(coefficients[:, 1:], coefficients[:, 1:]))


@np.errstate(all="ignore")
def _by_gauss_rules(program: Program, inputs: Sequence[Input]) -> np.ndarray | None:
    """Refine tensor rules until two agree on the indices and the variance. Return None if no two do."""
    if program.is_tabulated:
        return None
    families = families_of(program.germs)
    places = [set(members.tolist()) for members in _positions(inputs, program.germs)]
    axes = set(range(len(families)))
    last_indices: np.ndarray | float = np.inf
    last_variances: np.ndarray | float = np.inf
    most_nodes = min(affordable_points(program), 4 * _VALUES_AT_ONCE // len(program.roots))
    for count in gauss_counts(len(families), most_nodes):
        nodes, weights = gauss_rule(families, count)
        values = program.at_germs(nodes)
        values -= (values @ weights)[:, None]
        values = values.reshape(-1, *[count] * len(families))
        weights = weights.reshape(1, *values.shape[1:])

        variances = _variance_of_conditional_mean(values, weights, axes)
        parts = np.zeros((2, len(values), len(inputs)))
        for number, members in enumerate(places):
            parts[0, :, number] = _variance_of_conditional_mean(values, weights, members)
            parts[1, :, number] = variances - _variance_of_conditional_mean(values, weights, axes - members)
        indices = _shares(parts, variances)
        # Rules that both see a constant may have missed an event, so their variances must not be zero.
        variances_agree = np.all(np.abs(variances - last_variances) < _TOLERANCE * variances)
        if variances_agree and np.all(np.abs(indices - last_indices) < _TOLERANCE):
            return indices.clip(0.0, 1.0)
        last_indices = indices
        last_variances = variances
    return None


def _variance_of_conditional_mean(values: np.ndarray, weights: np.ndarray, given: set[int]) -> np.ndarray:
    """Compute the variance of E[value | germs `given`], from centred ``(components, *points)`` values."""
    others = tuple(axis for axis in range(1, values.ndim) if axis - 1 not in given)
    sums = np.sum(values * weights, axis=others)
    return (sums**2 / weights.sum(axis=others)).reshape(len(values), -1).sum(axis=1)


def _by_pick_and_freeze(program: Program, inputs: Sequence[Input]) -> np.ndarray:
    """Estimate the indices at larger and larger batches of quasi-random points."""
    if program.is_tabulated and len(program.germs) > FINELY_RESOLVED_GERMS:
        warn_accuracy(
            f"This variable is known only at nodes, which follow its {len(program.germs)} inputs coarsely, so the "
            f"first-order indices may be too low and the totals too high. {USE_CORRELATION}"
        )
    germs = list(dict.fromkeys([*program.germs, *(germ for each in inputs for germ in each.germs)]))
    affordable = 2 * affordable_points(program) // (len(inputs) + 2)
    largest = power_of_two(max(512, min(affordable, _VALUES_AT_ONCE // max(len(germs), len(program.roots)))))
    for size in sorted({min(size, largest) for size in BATCH_SIZES}):
        batches = np.array([_pick_and_freeze_batch(program, germs, inputs, size, batch) for batch in range(BATCHES)])
        flat = batches.reshape(BATCHES, 1, -1)
        estimate = Estimate.from_batches(flat, np.ones(flat.shape))
        if estimate.worst < _TARGET:
            break
    report_unconverged(estimate.worst, "a Sobol index")
    return batches.mean(axis=0).clip(0.0, 1.0)


def _pick_and_freeze_batch(
    program: Program, germs: Sequence[Germ], inputs: Sequence[Input], size: int, batch: int
) -> np.ndarray:
    """Apply Saltelli's first-order and Jansen's total estimator (Saltelli et al. 2010).

    They compare the values at two sets of points, a and b, with those at a after one input was taken from b.
    """
    families = families_of(germs)
    a, b = (from_normals(families, half) for half in np.split(sobol_normals(2 * len(germs), size, batch), 2))
    at_a = program.at_germs(a, germs)
    at_b = program.at_germs(b, germs)
    if batch == 0:
        undefined = np.mean(~np.isfinite(at_a), axis=1).max()
        report_mass(float(undefined), "this variable", "an operation fails or overflows")
    centred = at_b - np.nanmean(at_b, axis=1, keepdims=True)
    parts = np.zeros((2, len(at_a), len(inputs)))
    for number, (rows, each) in enumerate(zip(_positions(inputs, germs), inputs, strict=True)):
        mixed = a.copy()
        if each.directions is None:
            mixed[rows] = b[rows]
        else:
            mixed[rows] += each.directions.T @ (each.directions @ (b[rows] - a[rows]))
        change = program.at_germs(mixed, germs) - at_a
        parts[0, :, number] = np.nanmean(centred * change, axis=1)
        parts[1, :, number] = np.nanmean(change**2, axis=1) / 2
    return _shares(parts, np.nanvar(np.hstack([at_a, at_b]), axis=1))
