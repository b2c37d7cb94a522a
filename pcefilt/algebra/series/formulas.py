"""Formulas: the exact functions that series approximate.

Each component of a variable has one `Formula`. That is a node in a graph of operations, called a *step*, whose leaves
are polynomials in the germs. The builders `linear`, `mapped` and `applied` simplify as they go, so that a product of
lognormals, for example, is still recognised as a lognormal.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis, total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import Germ, affine_basis, join
from pcefilt.algebra.polynomials.terms import Terms
from pcefilt.algebra.series.external import ExternalFunction
from pcefilt.algebra.series.transforms import EXPONENTIAL, IDENTITY
from pcefilt.numerics import linalg
from pcefilt.runtime.errors import ModelError

_STEP_BYTES = 300
"""A step takes about this much memory, without its coefficients."""

_MOST_GRADIENT_ENTRIES = 10**7
"""A polynomial whose gradient would have more entries is taken to depend on every direction."""


class IncreasingMap(Protocol):
    """A function of one variable that never decreases, with values in ``[lower, upper]``."""

    @property
    def lower(self) -> float: ...

    @property
    def upper(self) -> float: ...

    def __call__(self, coordinate: np.ndarray, /) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Polynomial:
    """One series in just the germs that it uses.

    If it replaces a formula, `lost_variance` is the share of that formula's variance which it lacks.
    """

    coefficients: np.ndarray
    basis: Basis
    germs: tuple[Germ, ...]
    lost_variance: float = 0.0

    @functools.cached_property
    def slopes(self) -> np.ndarray:
        """The first-order coefficient of each germ."""
        first = self.basis.degrees == 1
        return np.bincount(self.basis.terms.positions[first, 0], self.coefficients[first], len(self.germs))

    @functools.cached_property
    def directions(self) -> np.ndarray:
        """Rows that span the gradient with respect to the Gaussian germs. Those germs enter only through these sums."""
        is_gaussian = gaussian_mask(self.germs)
        if self.basis.degree <= 1:
            return (self.slopes * is_gaussian)[None]
        if len(self.germs) * self.basis.size > _MOST_GRADIENT_ENTRIES:
            return np.eye(len(self.germs))[is_gaussian]
        positions, powers = self.basis.terms
        terms, slots = np.nonzero((powers > 0) & is_gaussian[positions])
        # The derivative of the Hermite polynomial ψ_n is √n ψ_{n-1}.
        lowered = Terms(positions[terms], powers[terms] - np.eye(powers.shape[1], dtype=np.intp)[slots])
        distinct, rows = lowered.tidy().unique()
        gradients = np.zeros((len(distinct.powers), len(self.germs)))
        gradients[rows, positions[terms, slots]] = np.sqrt(powers[terms, slots]) * self.coefficients[terms]
        return row_space(gradients)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if self.basis.degree <= 1:
            return self.coefficients[0] + np.dot(self.slopes, points)
        return self.basis.sum_series(self.coefficients, points)


def gaussian_mask(germs: Sequence[Germ]) -> np.ndarray:
    """Return which of the germs are Gaussian."""
    return np.array([germ.family.name == HERMITE.name for germ in germs], dtype=bool)


def principal_directions(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return orthonormal rows that span the given ones, whatever their units, and their descending singular values."""
    norms = np.linalg.norm(rows, axis=1)
    if not np.isfinite(norms).all():
        return np.eye(rows.shape[1]), np.ones(rows.shape[1])
    units = rows[norms > 0] / norms[norms > 0, None]
    if len(units) <= 1:
        return units, np.ones(len(units))
    _, singular_values, directions = linalg.svd(units, full_matrices=False)
    kept = singular_values > 1e-13 * singular_values[0]
    return directions[kept], singular_values[kept]


def row_space(rows: np.ndarray) -> np.ndarray:
    """Return orthonormal rows that span the given ones, whatever their units."""
    return principal_directions(rows)[0]


class Linear(NamedTuple):
    """The step ``offset + weights @ operands``."""

    offset: float
    weights: np.ndarray

    def __call__(self, *values: np.ndarray) -> np.ndarray:
        terms = (weight * value for weight, value in zip(self.weights, values, strict=True))
        return sum(terms, start=np.array(self.offset))


class Increasing(NamedTuple):
    """Marks a step that keeps the order of values, and so carries quantiles to quantiles."""

    map: IncreasingMap

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self.map(values)


class OrderStatistic(NamedTuple):
    """A step that reduces any number of operands by a `function` such as `numpy.max` or `numpy.median`."""

    function: Callable[..., np.ndarray]

    def __call__(self, *values: np.ndarray) -> np.ndarray:
        # The extremes need no copy of all the operands.
        if self.function is np.max:
            return functools.reduce(np.maximum, values)
        if self.function is np.min:
            return functools.reduce(np.minimum, values)
        return self.function(np.array(values), axis=0)


class OnArrays(NamedTuple):
    """A step that calls a function of whole arrays, each of which has a last axis of points.

    Its operands are all components of the arguments, which have these `shapes`. Its value has a row for each component
    of the result, which has this `shape`.
    """

    function: Callable[..., np.ndarray]
    shapes: tuple[tuple[int, ...], ...]
    shape: tuple[int, ...]

    def __call__(self, *rows: np.ndarray) -> np.ndarray:
        count = len(rows[0])
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        parts = np.split(np.array(rows), ends[:-1])
        values = self.function(*(part.reshape(*shape, count) for part, shape in zip(parts, self.shapes, strict=True)))
        if values.shape != (*self.shape, count):
            raise ModelError(
                f"The function must return the shape {(*self.shape, count)}, with a last axis for the {count} points, "
                f"but it returned {values.shape}."
            )
        return values.reshape(math.prod(self.shape), count)


class Fallback(NamedTuple):
    """The `series` that is evaluated in place of a step, if its external `function` has changed or was lost."""

    function: ExternalFunction
    series: Formula


class LatentForm(NamedTuple):
    """A formula written as ``offset + scale * map(latent)``. Its quantiles follow from those of `latent`."""

    offset: float
    scale: float
    map: IncreasingMap
    latent: Formula

    @property
    def is_exponential(self) -> bool:
        """Whether the formula is a positive multiple of an exponential."""
        return self.offset == 0 and self.scale > 0 and self.map == EXPONENTIAL


class Formula:
    """The step ``function(*operands)`` on arrays of values. Without operands, `function` is a `Polynomial`.

    `depth` counts the steps of its longest chain, and `size` estimates the bytes that this chain holds. A function of
    exact series may keep its `projection`, which is a shortcut to its covariances.
    """

    __slots__ = ("depth", "fallback", "function", "operands", "projection", "size")

    def __init__(self, function: Any, operands: tuple[Formula, ...] = (), fallback: Fallback | None = None) -> None:
        self.function = function
        self.operands = operands
        self.fallback = fallback
        self.projection: Any = None
        self.depth: int = max([operand.depth + 1 for operand in operands], default=0)
        self.size: int = _STEP_BYTES
        if fallback is not None:
            self.size += fallback.series.size
        if operands:
            self.size += max([operand.size for operand in operands if operand.operands], default=0)
            self.size += sum([operand.size for operand in operands if not operand.operands])
        else:
            self.size += 3 * function.coefficients.nbytes

    @property
    def is_constant(self) -> bool:
        """Whether the formula is a number."""
        return not self.operands and not self.function.germs

    @property
    def is_affine(self) -> bool:
        """Whether the formula is a polynomial of degree 1 or 0."""
        return not self.operands and self.function.basis.degree <= 1

    @property
    def is_gaussian(self) -> bool:
        """Whether the formula is a Gaussian variable or a constant."""
        return not self.operands and self.function.basis.is_gaussian

    @property
    def increasing_map(self) -> IncreasingMap | None:
        """The map of this step, if it is an increasing one."""
        return self.function.map if isinstance(self.function, Increasing) else None

    @property
    def external_function(self) -> ExternalFunction | None:
        """The external function of whole arrays that this step calls, if it calls one."""
        if isinstance(self.function, OnArrays) and isinstance(self.function.function, ExternalFunction):
            return self.function.function
        return None

    def latent_form(self) -> LatentForm:
        """Separate an outer shift, factor and increasing map from the formula. Any of them may be the identity."""
        parts = LatentForm(0.0, 1.0, IDENTITY, self)
        if isinstance(self.function, Linear) and len(self.operands) == 1:
            parts = LatentForm(self.function.offset, float(self.function.weights[0]), IDENTITY, self.operands[0])
        increasing = parts.latent.increasing_map
        if increasing is None:
            return parts
        return LatentForm(parts.offset, parts.scale, increasing, parts.latent.operands[0])


def constant(value: float) -> Formula:
    """Build the formula of a number."""
    return Formula(Polynomial(np.array([value], dtype=float), total_degree_basis((), 0), ()))


def of_germ(germ: Germ) -> Formula:
    """Build the formula whose value is a germ."""
    return Formula(Polynomial(np.array([0.0, 1.0]), affine_basis([germ]), (germ,)))


def mapped(function: IncreasingMap, latent: Formula) -> Formula:
    """Build ``function(latent)`` for an increasing function."""
    if latent.is_constant:
        return constant(function(latent.function.coefficients)[0])
    return latent if function == IDENTITY else Formula(Increasing(function), (latent,))


def linear(offset: float, weights: Iterable[float], operands: Iterable[Formula]) -> Formula:
    """Build ``offset + weights @ operands``, with shifts and factors folded in and like operands collected."""
    collected: dict[Formula, float] = {}
    for weight, operand in zip(weights, operands, strict=True):
        if isinstance(operand.function, Linear) and len(operand.operands) == 1:
            offset += weight * operand.function.offset
            weight *= operand.function.weights[0]
            operand = operand.operands[0]
        if operand.is_constant:
            offset += weight * operand.function.coefficients[0]
        else:
            collected[operand] = collected.get(operand, 0.0) + weight
    kept = {operand: weight for operand, weight in collected.items() if weight != 0}
    if not kept:
        return constant(offset)
    if not any(operand.operands or operand.function.lost_variance for operand in kept):
        return _polynomial_sum(offset, kept)
    if offset == 0 and list(kept.values()) == [1]:
        return next(iter(kept))
    return Formula(Linear(float(offset), np.array(list(kept.values()))), tuple(kept))


def _polynomial_sum(offset: float, weights: dict[Formula, float]) -> Formula:
    """Add up weighted polynomials into one, on their joint basis."""
    basis, germs, rows = join([part.function.basis for part in weights], [part.function.germs for part in weights])
    coefficients = np.zeros(basis.size)
    for (part, weight), where in zip(weights.items(), rows, strict=True):
        coefficients[where] += weight * part.function.coefficients
    coefficients[0] += offset
    return Formula(Polynomial(coefficients, basis, germs)) if coefficients[1:].any() else constant(coefficients[0])


def applied(function: Callable[..., np.ndarray], *operands: Formula) -> Formula:
    """Build ``function(*operands)``. Products and powers of lognormals stay lognormal, and so exact as priors."""
    if function is np.exp:
        return mapped(EXPONENTIAL, *operands)
    if function is np.multiply and any(operand.is_constant for operand in operands):
        factor, other = operands if operands[0].is_constant else operands[::-1]
        return linear(0.0, factor.function.coefficients, [other])
    powers = _POWERS.get(function)
    if function is np.power and operands[1].is_constant:
        powers = (operands[1].function.coefficients[0],)
    if powers is not None:
        parts = [operand.latent_form() for operand in operands[: len(powers)]]
        if all(part.is_exponential for part in parts):
            shift = sum(power * math.log(part.scale) for power, part in zip(powers, parts, strict=True))
            logarithm = linear(shift, powers, [part.latent for part in parts])
            return logarithm if function is np.log else mapped(EXPONENTIAL, logarithm)
    return Formula(function, operands)


# The weights with which a function sums the logarithms of its operands.
_POWERS: dict[Callable[..., np.ndarray], tuple[float, ...]] = {
    np.multiply: (1, 1),
    np.divide: (1, -1),
    np.reciprocal: (-1,),
    np.sqrt: (0.5,),
    np.log: (1,),
}


def for_each(build: Callable[..., Any], *arrays: Any) -> np.ndarray:
    """Return an object array of `build` applied to each set of entries of some arrays, which are broadcast."""
    entries = np.broadcast(*arrays)
    built = np.empty(entries.size, dtype=object)
    built[:] = [build(*entry) for entry in entries]
    return built.reshape(entries.shape)


def over_last_axis(function: Callable[..., np.ndarray], formulas: np.ndarray) -> np.ndarray:
    """Build an order statistic, such as `numpy.max`, of the formulas along their last axis."""
    if formulas.shape[-1] == 0:
        raise ModelError(f"There is no {function.__name__} of no components. Pass an array that is not empty.")
    built = np.empty(formulas.shape[:-1], dtype=object)
    for index in np.ndindex(built.shape):
        built[index] = Formula(OrderStatistic(function), tuple(formulas[index]))
    return built


def in_order(
    roots: Iterable[Formula], operands_of: Callable[[Formula], Sequence[Formula]] = lambda step: step.operands
) -> list[Formula]:
    """List every step once, after its operands. There is no recursion, so a chain may have any length."""
    seen: set[Formula] = set()
    order: list[Formula] = []
    pending: list[tuple[Formula | None, Any]] = [(None, iter(roots))]
    while pending:
        step, rest = pending[-1]
        for operand in rest:
            if operand not in seen:
                seen.add(operand)
                pending.append((operand, iter(operands_of(operand))))
                break
        else:
            pending.pop()
            if step is not None:
                order.append(step)
    return order


def rewritten(formulas: np.ndarray, rewrite: Callable[[Formula, tuple[Formula, ...]], Formula]) -> np.ndarray:
    """Rebuild formulas from their leaves up. `rewrite` makes each new step from the old one and its new operands."""
    built: dict[Formula, Formula] = {}
    for step in in_order(formulas.flat):
        built[step] = rewrite(step, tuple([built[operand] for operand in step.operands]))
    return for_each(built.__getitem__, formulas)


Steps = list[tuple[Any, list[int], Fallback | None]]


def flattened(formulas: np.ndarray) -> tuple[Steps, np.ndarray]:
    """Return a list of all steps, which pickle can walk without recursion, and the place of each formula in it."""
    order = in_order(formulas.flat)
    places = {step: place for place, step in enumerate(order)}
    steps = [(step.function, [places[operand] for operand in step.operands], step.fallback) for step in order]
    return steps, np.reshape([places[root] for root in formulas.flat], formulas.shape)


def rebuilt(steps: Steps, roots: np.ndarray) -> np.ndarray:
    """Restore the formulas that were `flattened`."""
    built: list[Formula] = []
    for function, operands, fallback in steps:
        built.append(Formula(function, tuple([built[place] for place in operands]), fallback))
    return for_each(built.__getitem__, roots)
