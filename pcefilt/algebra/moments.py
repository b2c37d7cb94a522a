"""Means, moments and covariances of a variable: from its coefficients if its series is exact, else from its formulas.

Where a figure of the series lies within the error of the integrated one, the series' figure is returned. So a series
that is as good as exact agrees with its own statistics to the last digit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcefilt.algebra.integrals.estimates import TOLERATED_ERROR, report_unconverged
from pcefilt.algebra.integrals.expectations import expectation
from pcefilt.algebra.integrals.formula_moments import FormulaMoments, formula_moments, has_independent_parts
from pcefilt.algebra.integrals.grouping import grouped_programs, linked
from pcefilt.algebra.integrals.ridges import Ridges
from pcefilt.algebra.integrals.series_moments import series_moments
from pcefilt.algebra.integrals.statistics import Correlations, MeanAndDeviation
from pcefilt.algebra.polynomials.families import SizeError
from pcefilt.algebra.series.expansion import E, Expansion, align
from pcefilt.algebra.series.formulas import Formula, Linear
from pcefilt.algebra.series.program import Program, report_lost_variance
from pcefilt.algebra.series.projection import misfits
from pcefilt.algebra.series.truncation import VISIBLE_LOSS
from pcefilt.runtime.errors import warn_accuracy

_MAX_ORDER = 1000
"""Past about this order, the binomial coefficients in a moment overflow."""

_MOMENT_SLACK = 1e-3
_CORRELATION_SLACK = 5e-3
"""However large the error of an integral is, a figure of the series replaces it only within these relative errors."""

_SCREENING_POINTS = 512
_SCREENING_MARGIN = 30
"""A series that fits so many points this many times better than is needed is accepted without an integral."""


class _Integrals(NamedTuple):
    """The `moments` of the flattened components, those of their independent `parts`, and `Program.lost_variance`."""

    moments: FormulaMoments
    parts: dict[Formula, FormulaMoments]
    lost_variance: float


def mean(variable: Expansion) -> np.ndarray:
    """Return the expectation of each component."""
    if variable._formulas is None:
        return variable.coefficients[..., 0].copy()
    moments = _integrals(variable, 2).moments
    means = moments.mean.copy()
    # A mean can exist where the variance does not, so it is then integrated on its own.
    rows = np.flatnonzero(moments.error > TOLERATED_ERROR)
    formulas = variable._formulas.ravel()[rows]
    found: dict[Formula, float] = {}
    for program in grouped_programs(formulas):
        estimate = expectation(program, MeanAndDeviation())
        report_unconverged(estimate.worst, "the mean")
        found.update(zip(program.roots, estimate.figures[:, 0], strict=True))
    means[rows] = [found[formula] for formula in formulas]
    return means.reshape(variable.shape)


def variance(variable: Expansion) -> np.ndarray:
    """Return the variance of each component."""
    if variable._formulas is None:
        return _series_variance(variable.coefficients)
    return central_moments(variable, 2)[2].copy()


def _series_variance(coefficients: np.ndarray) -> np.ndarray:
    return np.vecdot(coefficients[..., 1:], coefficients[..., 1:])


def central_moments(variable: Expansion, order: int) -> np.ndarray:
    """Return E[(x - mean)^n] for n from 0 to `order`, along a new first axis, without truncation."""
    if order > _MAX_ORDER:
        raise SizeError(f"A moment of order {order:,} is past the limit of {_MAX_ORDER:,}. Lower the order.")
    if variable._formulas is None or order < 2:
        central = series_moments(variable.basis, variable._rows, order)
    else:
        moments = _integrals(variable, order).moments
        what = "the variance" if order == 2 else f"the moment of order {order}"
        report_unconverged(moments.error.max(initial=0.0), what)
        central = moments.central
    return central.reshape(order + 1, *variable.shape)


def _integrals(variable: Expansion, order: int) -> _Integrals:
    """Integrate the formulas of a variable up to `order`, or recall the result."""
    integrals = variable._cached(order, lambda: _integrate(variable, order))
    report_lost_variance(integrals.lost_variance, VISIBLE_LOSS)
    return integrals


@np.errstate(all="ignore")
def _integrate(variable: Expansion, order: int) -> _Integrals:
    program = variable._program
    parts = formula_moments(program, order)
    means = np.array([parts[root].mean for root in program.roots])
    central = np.array([parts[root].central for root in program.roots]).T
    errors = np.where(np.isfinite(central).all(axis=0), [parts[root].error for root in program.roots], 1.0)
    if order == 2:
        slack = np.minimum(errors, _MOMENT_SLACK) + 1e-11
        central[2] = _prefer(_series_variance(variable._rows), central[2], 2 * slack * central[2])
        means = _prefer(variable._rows[:, 0], means, slack * np.sqrt(central[2]))
    return _Integrals(FormulaMoments(means, central, errors), parts, program.lost_variance)


def _prefer(of_series: np.ndarray, integrated: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Take each figure from the series where it is within `slack` of the integrated one."""
    return np.where(np.abs(of_series - integrated) <= slack, of_series, integrated)


class _Components(NamedTuple):
    """The part of each component that a covariance depends on.

    Attributes
    ----------
    formulas : (components,) array of Formula
    spreads : (components,) array
        The standard deviation of the part, times the factor with which it enters the component. It may be negative.
    has_exact_variance : (components,) array of bool
        Whether the series has the variance of the whole component.
    """

    formulas: np.ndarray
    spreads: np.ndarray
    has_exact_variance: np.ndarray


def covariance(x: Expansion, y: Expansion) -> np.ndarray:
    """Return the covariance matrix of the flattened components of `x` with those of `y`.

    Formulas give correlations, which are scaled by the standard deviations. So no correlation exceeds 1, even where the
    variances come from another rule.
    """
    a, b = align(x, y)
    matrix = a._rows[:, 1:] @ b._rows[:, 1:].T
    if x._formulas is None and y._formulas is None:
        return matrix

    program = Program([*x._all_formulas.flat, *y._all_formulas.flat])
    germs_of_x, shared_within_x = _germ_masks(x, program)
    if x is y:
        components = _dependent_parts(x, shared_within_x, program)
    else:
        germs_of_y, _ = _germ_masks(y, program)
        both = zip(_dependent_parts(x, germs_of_y, program), _dependent_parts(y, germs_of_x, program), strict=True)
        components = _Components(*map(np.concatenate, both))

    first_of_y = len(components.formulas) - y.size
    for group in linked([program.masks[formula] for formula in components.formulas]):
        group = group[components.spreads[group] != 0]
        rows = group[group < x.size]
        columns = group[group >= first_of_y]
        if not len(rows) or not len(columns):
            continue
        correlations, error = _correlations(components.formulas[group], len(rows), len(columns))
        report_unconverged(error / 2, "a covariance")  # A covariance is a square, as a variance is.
        scales = np.outer(components.spreads[rows], components.spreads[columns])
        block = np.ix_(rows, columns - first_of_y)
        slack = 2 * (min(error, _CORRELATION_SLACK) + 1e-9) * np.abs(scales)
        series_agrees = np.all(np.abs(matrix[block] - correlations * scales) <= slack)
        if not (series_agrees and components.has_exact_variance[group].all()):
            matrix[block] = correlations * scales
    if x is y:
        np.fill_diagonal(matrix, _integrals(x, 2).moments.central[2])
    return matrix


def _germ_masks(variable: Expansion, program: Program) -> tuple[int, int]:
    """Return the germs that some component uses, and those that several use, as the bits of the program's masks."""
    used = 0
    shared = 0
    for formula in variable._all_formulas.flat:
        shared |= used & program.masks[formula]
        used |= program.masks[formula]
    return used, shared


def _dependent_parts(variable: Expansion, germs: int, program: Program) -> _Components:
    """Strip each component of independent summands that have none of `germs`, such as the noise of a measurement.

    They add nothing to a covariance, but each would add a dimension to its integral.
    """
    formulas = variable._all_formulas.flatten()
    spreads = np.sqrt(variance(variable)).flatten()
    has_exact_variance = np.abs(np.sqrt(_series_variance(variable._rows)) - spreads) <= 1e-6 * spreads
    parts = {} if variable._formulas is None else _integrals(variable, 2).parts
    for row, formula in enumerate(formulas):
        factor = 1.0
        while isinstance(formula.function, Linear) and has_independent_parts(formula, program):
            places = [place for place, operand in enumerate(formula.operands) if program.masks[operand] & germs]
            if len(places) != 1 or formula.operands[places[0]] not in parts:
                break
            factor *= formula.function.weights[places[0]]
            formula = formula.operands[places[0]]
            formulas[row] = formula
            spreads[row] = factor * np.sqrt(parts[formula].central[2])
    return _Components(formulas, spreads, has_exact_variance)


def _correlations(formulas: np.ndarray, row_count: int, column_count: int) -> tuple[np.ndarray, float]:
    """Return the correlations of the first formulas with the last ones, and a bound on their error."""
    if len(set(formulas)) == 1:
        return np.ones((row_count, column_count)), 0.0
    rows = slice(row_count)
    columns = slice(-column_count, None)
    program = Program(formulas)
    # In one coordinate a grid is as exact as Mehler's formula, and quicker.
    ridges = Ridges.of(program.roots) if len(program.families) > 1 else None
    if ridges is not None:
        spreads = np.sqrt(_series_variance(ridges.series))
        return ridges.covariance(rows, columns) / np.outer(spreads[rows], spreads[columns]), ridges.lost_variance
    estimate = expectation(program, Correlations(rows, columns))
    return estimate.figures.reshape(row_count, column_count), estimate.worst


def checked_series(variable: E, name: str) -> E:
    """Return the series alone, for work on coefficients, with a warning if it visibly differs from the formulas."""
    if variable._formulas is None:
        return variable
    flat = variable.reshape(-1)
    misfit = misfits(list(flat._all_formulas), list(flat._polynomials), _SCREENING_POINTS)
    doubtful = misfit > VISIBLE_LOSS / _SCREENING_MARGIN
    share = _lost_variance(flat[doubtful]) if doubtful.any() else 0.0
    if share > VISIBLE_LOSS:
        warn_accuracy(
            f"The series of {name} at degree {variable.degree} loses {share:.1%} of its variance, and this method "
            "works on the series. Raise `degree=` where the inputs are made."
        )
    return variable._with_formulas(None)


def _lost_variance(variable: Expansion) -> float:
    """Return the largest share of a variance by which the series is off, less the error of the integral."""
    moments = _integrals(variable, 2).moments
    variances = moments.central[2]
    gaps = np.abs(variances - _series_variance(variable._rows)) + (moments.mean - variable._rows[:, 0]) ** 2
    shares = np.nan_to_num(gaps / np.maximum(variances, 1e-300), nan=1.0)
    return float(np.max(shares - 2 * np.minimum(moments.error, VISIBLE_LOSS)))
