"""Functions applied to expansions. The result gets both a series and the formulas that it approximates."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.germs import Germ
from pcefilt.algebra.polynomials.quadrature import scattered_rule
from pcefilt.algebra.series.chains import attach_formulas, shortened_formulas
from pcefilt.algebra.series.domains import Domain, report_mass
from pcefilt.algebra.series.expansion import E, Expansion, joint_truncation, related
from pcefilt.algebra.series.external import ExternalFunction
from pcefilt.algebra.series.formulas import (
    Fallback,
    Formula,
    OnArrays,
    applied,
    for_each,
    mapped,
    of_germ,
    over_last_axis,
)
from pcefilt.algebra.series.program import Program
from pcefilt.algebra.series.projection import dense_rule, expand, expand_with_variances, misfits
from pcefilt.algebra.series.transforms import EXPONENTIAL
from pcefilt.algebra.series.truncation import DEEP_CHAIN, FEW_GERMS


class Projected(NamedTuple):
    """The projection of a formula, which is this `row` of `series`, and the formula's `variance` by the same rule."""

    series: Expansion
    row: int
    variance: float


def project(function: Callable[..., np.ndarray], arguments: Sequence[E], name: str, domain: Domain | None = None) -> E:
    """Apply a componentwise `function` to expansions, and return the result with both its series and its formulas.

    The series is projected from the `shortened_formulas` operands, and the formulas are built on the whole ones. One
    argument may be clipped to a `domain`. `name` is that of the operation, for messages.
    """
    arguments = related(*arguments)
    depth = max(x._depth for x in arguments)
    whole = [x._all_formulas for x in arguments]
    short = [shortened_formulas(x) for x in arguments]
    if domain is not None:
        place = domain.argument
        short[place], whole[place] = _confined(
            short[place], whole[place], domain, joint_truncation(*arguments).degree, name
        )
    build = partial(applied, function)
    series, variances = expand_with_variances(for_each(build, *short), arguments, name, depth)
    formulas = for_each(build, *whole)
    if isinstance(function, ExternalFunction) and series.size:
        first_arguments = Program(each.flat[0] for each in short)
        function.remember(*first_arguments.at_scores(probe_points(len(first_arguments.families))))
        formulas = with_fallbacks(formulas, series, function, measure=depth <= DEEP_CHAIN)
    elif depth == 0 and len(series.germs) <= FEW_GERMS:
        for row, formula in enumerate(formulas.flat):
            if formula.operands:
                formula.projection = Projected(series, row, variances[row])
    return attach_formulas(series, formulas, depth)


def probe_points(count: int) -> np.ndarray:
    """Return a few fixed, irregular points in `count` coordinates, by whose values a function can be recognised."""
    return 2 * np.sin(np.outer(np.arange(count) + 1, np.arange(8)))


def order_statistic(function: Callable[..., np.ndarray], x: E) -> E:
    """Reduce the last axis of `x` by a function such as `numpy.max`, in one step however long that axis is."""
    series = expand(over_last_axis(function, shortened_formulas(x)), [x], function.__name__, x._depth)
    return attach_formulas(series, over_last_axis(function, x._all_formulas), x._depth)


def of_arrays(function: Callable[..., np.ndarray], arguments: Sequence[E], shape: tuple[int, ...], name: str) -> E:
    """Apply a `function` of whole arrays, each with a last axis of points, whose result has this `shape`."""
    arguments = related(*arguments)
    depth = max(x._depth for x in arguments)
    call = OnArrays(function, tuple(x.shape for x in arguments), shape)
    short = _components(call, [formula for x in arguments for formula in shortened_formulas(x).flat])
    whole = _components(call, [formula for x in arguments for formula in x._all_formulas.flat])
    return attach_formulas(expand(short, arguments, name, depth), whole, depth)


def of_germs(function: ExternalFunction, germs: Sequence[Germ], shape: tuple[int, ...]) -> np.ndarray:
    """Build the formulas of a `function` of the ``(germs, Q)`` values of some germs, whose result has this `shape`."""
    return _components(OnArrays(function, ((len(germs),),), shape), [of_germ(germ) for germ in germs])


def _components(call: OnArrays, operands: Sequence[Formula]) -> np.ndarray:
    """Build one step that makes the call, and a formula for each component of its result."""
    whole = Formula(call, tuple(operands))
    rows = np.arange(math.prod(call.shape)).reshape(call.shape)
    return for_each(lambda row: Formula(operator.itemgetter(row), (whole,)), rows)


def _confined(
    short: np.ndarray, whole: np.ndarray, domain: Domain, degree: int, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Clip the shortened and the whole formulas of an argument to `domain`, and report the probability outside it."""
    short = np.array(short)
    whole = np.array(whole)
    worst = 0.0
    for index in np.ndindex(short.shape):
        formula: Any = short[index]
        parts = formula.latent_form()
        if parts.map == EXPONENTIAL and parts.scale > 0 and parts.offset >= domain.lower and math.isinf(domain.upper):
            continue  # A lognormal is within the domain everywhere.
        program = Program([formula])
        nodes, weights = dense_rule(program.families, min(degree, 4)) or scattered_rule(program.families, 2048)
        confinement = domain.confine(program.at(nodes)[0], weights)
        short[index] = mapped(confinement.for_series, formula)
        # The series of a long formula says nothing certain of its range, so that is checked when it is evaluated.
        if formula is whole.item(index):
            whole[index] = mapped(confinement.for_formula, formula)
            worst = max(worst, confinement.mass)
    report_mass(worst, name, domain.describe())
    return short, whole


def with_fallbacks(
    formulas: np.ndarray, series: Expansion, function: ExternalFunction, *, measure: bool = True
) -> np.ndarray:
    """Give each of the `formulas`, which call `function`, its component of `series` as a `Fallback`.

    The error of that series is estimated at a few points. Unless asked to `measure` it, the series counts as wholly
    wrong.
    """
    polynomials = series._polynomials
    losses = misfits(list(formulas.flat), list(polynomials.flat), 256) if measure else np.ones(series.size)

    def build(formula: Formula, polynomial: Formula, lost_variance: float) -> Formula:
        fallback = Formula(replace(polynomial.function, lost_variance=float(lost_variance)))
        return Formula(formula.function, formula.operands, Fallback(function, fallback))

    return for_each(build, formulas, polynomials, losses.reshape(series.shape))
