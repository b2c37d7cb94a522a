"""Functions applied to expansions: the result gets a series and a formula, whose length is kept in bounds."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.germs import Germ
from pcefilt.algebra.polynomials.quadrature import (
    from_normals,
    scattered_rule,
    sobol_normals,
    tensor_rule,
)
from pcefilt.algebra.series.domains import Domain, report_mass
from pcefilt.algebra.series.expansion import E, joint_cap
from pcefilt.algebra.series.foreign import Foreign
from pcefilt.algebra.series.formulas import Formula, Polynomial, Spare, applied, for_each, mapped, of_germ
from pcefilt.algebra.series.program import Program
from pcefilt.algebra.series.projection import dense_rule, expand, integrate, misfits
from pcefilt.algebra.series.transforms import EXPONENTIAL, IDENTITY
from pcefilt.algebra.series.truncation import DEEP
from pcefilt.runtime.errors import ModelError

_CONDENSED_DEGREES = {1: 24, 2: 16, 3: 10}
_LONG_CHAIN, _MOST_BYTES = 1024, 2**25


def project(function: Callable[..., np.ndarray], arguments: Sequence[E], name: str, domain: Domain | None = None) -> E:
    """A componentwise `function` of the `arguments`: its formula, and its expansion within their truncation."""
    cap, shape = joint_cap(*arguments), np.broadcast_shapes(*(x.shape for x in arguments))
    whole, short = [x._all_formulas for x in arguments], [shallow(x) for x in arguments]
    depth = max(x._depth for x in arguments)
    if domain is not None:
        place = domain.argument
        short[place], whole[place], mass = _confined(short[place], whole[place], domain, cap.degree)
        report_mass(mass, name, domain.describe())
    build = partial(applied, function)
    series = expand(for_each(build, *short), arguments, name, depth)
    formulas = np.broadcast_to(for_each(build, *whole), shape)
    if isinstance(function, Foreign):
        if series.size:
            program = Program(np.broadcast_to(each, shape).flat[0] for each in short)
            function.remember(*program.at_scores(np.sin(np.outer(np.arange(len(program.families)) + 1, range(8))) * 2))
        formulas = with_spares(formulas, series, function, depth <= DEEP)
    return remembering(series, formulas, depth)


def of_arrays(function: Callable[..., np.ndarray], arguments: Sequence[E], shape: tuple[int, ...], name: str) -> E:
    """A `function` of whole arrays, each with a last axis of points, whose result has this `shape`."""
    depth, call = max(x._depth for x in arguments), _OnArrays(function, tuple(x.shape for x in arguments), shape)
    short, whole = (
        _components(call, [each for x in arguments for each in form(x).flat])
        for form in (shallow, lambda x: x._all_formulas)
    )
    return remembering(expand(short, arguments, name, depth), whole, depth)


def of_germs(
    function: Foreign, germs: Sequence[Germ], shape: tuple[int, ...], like: E, name: str, series: E | None = None
) -> E:
    """A `function` of the ``(germs, Q)`` values of some germs of `like`, with its `series` if that is known."""
    formulas = _components(_OnArrays(function, ((len(germs),),), shape), [of_germ(germ) for germ in germs])
    if not germs:
        return like._constant(function(np.zeros((0, 1)))[..., 0])
    series = expand(formulas, [like], name) if series is None else series
    return series._with(series.coefficients, with_spares(formulas, series, function))


class _OnArrays(NamedTuple):
    """A function of arrays of some `shapes` as one of all their components, with a row for each of its own."""

    function: Callable[..., np.ndarray]
    shapes: tuple[tuple[int, ...], ...]
    shape: tuple[int, ...]

    def __call__(self, *rows: np.ndarray) -> np.ndarray:
        count, parts = len(rows[0]), np.split(np.array(rows), np.cumsum([math.prod(each) for each in self.shapes])[:-1])
        values = self.function(*(part.reshape(*each, count) for part, each in zip(parts, self.shapes, strict=True)))
        if values.shape != (*self.shape, count):
            raise ModelError(f"the function must return the shape {(*self.shape, count)}, got {values.shape}")
        return values.reshape(math.prod(self.shape), count)


def _components(call: _OnArrays, operands: Sequence[Formula]) -> np.ndarray:
    whole, rows = Formula(call, tuple(operands)), np.arange(math.prod(call.shape)).reshape(call.shape)
    return for_each(lambda row: Formula(operator.itemgetter(row), (whole,)), rows)


def shallow(x: E) -> np.ndarray:
    """The formulas of `x`, with its series in place of those that are long."""
    if x._depth <= DEEP:
        return x._all_formulas
    return for_each(lambda formula, series: formula if formula.depth <= DEEP else series, x._formulas, x._polynomials)


def _confined(
    short: np.ndarray, whole: np.ndarray, domain: Domain, degree: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Both forms of an argument clipped to the domain, and the largest probability of one being outside it."""
    short, whole, worst = np.array(short), np.array(whole), 0.0
    for index in np.ndindex(short.shape):
        formula: Any = short[index]
        offset, scale, outer, _ = formula.peeled()
        if outer == EXPONENTIAL and scale > 0 and offset >= domain.lower and math.isinf(domain.upper):
            continue
        program = Program([formula])
        nodes, weights = dense_rule(program.families, min(degree, 4)) or scattered_rule(program.families, 2048)
        mass, for_series, for_formula = domain.confine(program.at(nodes)[0], weights)
        if formula is whole.item(index):  # a series proves nothing; a long formula is checked when it is evaluated
            worst, whole[index] = max(worst, mass), mapped(for_formula or IDENTITY, formula)
        short[index] = mapped(for_series or IDENTITY, formula)
    return short, whole, worst


def with_spares(formulas: np.ndarray, series: E, function: Foreign, measured: bool = True) -> np.ndarray:
    """Steps that call `function`, each with its `series` to fall back on."""

    polynomials = series._polynomials
    losses = misfits(list(formulas.flat), list(polynomials.flat), 256) if measured else np.ones(series.size)

    def build(formula: Formula, polynomial: Formula, lost: float) -> Formula:
        spare = Formula(replace(polynomial.function, lost=float(lost)))
        return Formula(formula.function, formula.operands, Spare(function, spare))

    return for_each(build, formulas, polynomials, losses.reshape(series.shape))


def remembering(series: E, formulas: np.ndarray, depth: int) -> E:
    """`series` with the `formulas` that it stands for, which were built on operands of this `depth`.

    To bound the memory of a loop, a chain is replaced by a polynomial of high degree where one reproduces it. That
    is tried each time that its length doubles. One that has grown too large is replaced in any case.
    """

    def bounded(formula: Formula, polynomial: Formula) -> Formula:
        full = formula.size > _MOST_BYTES and formula.depth > DEEP
        if full or formula.depth.bit_length() > max(depth, _LONG_CHAIN - 1).bit_length():
            return _condensed(formula, polynomial, full)
        return formula

    if any(
        each.depth > DEEP and (each.size > _MOST_BYTES or each.depth.bit_length() > depth.bit_length())
        for each in formulas.flat
    ):
        formulas = for_each(bounded, formulas, series._polynomials)
    return series._with(series.coefficients, formulas)


@np.errstate(all="ignore")
def _condensed(formula: Formula, polynomial: Formula, full: bool) -> Formula:
    program = Program([formula])
    families = tuple(germ.family for germ in program.germs)
    if len(families) in _CONDENSED_DEGREES:
        basis = total_degree_basis(families, _CONDENSED_DEGREES[len(families)])
        nodes, weights = tensor_rule(families, [basis.degree + 2] * len(families))
        (coefficients,), (variance,) = integrate(program.at_germs(nodes), basis, nodes, weights)
        fresh = Polynomial(coefficients, basis, program.germs, program.lost)
        scores = 2 * sobol_normals(len(families), 512)
        probes = from_normals(families, scores[:, np.linalg.norm(scores, axis=0) < 6.5])
        if np.abs(program.at_germs(probes)[0] - fresh(probes)).max() <= 1e-7 * np.sqrt(variance):
            return Formula(fresh)
        polynomial = Formula(fresh) if np.isfinite(coefficients).all() else polynomial
    if not full:
        return formula
    lost = float(misfits([formula], [polynomial], 1024)[0]) + program.lost
    return Formula(replace(polynomial.function, lost=max(lost, 1e-7)))
