"""`Expansion`, the base class of `RandomVariable`, and the ways to bring several of them onto one basis."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from pcefilt.algebra.polynomials.basis import Basis, check_truncation, total_degree_basis
from pcefilt.algebra.polynomials.germs import (
    Germ,
    affine_basis,
    families_of,
    join,
    locate,
    merge_germs,
    new_germs,
    reason_to_exclude,
)
from pcefilt.algebra.series.formulas import Formula, Polynomial, flattened, rebuilt
from pcefilt.algebra.series.pieces import check_coefficients, restrict, split, zero_coefficients
from pcefilt.algebra.series.program import Program, report_lost_variance, rows_of_germs
from pcefilt.algebra.series.substitution import chains_to_relate, replacements_of, substituted, substitution_matrix
from pcefilt.algebra.series.truncation import VISIBLE_LOSS, Truncation
from pcefilt.runtime.errors import ModelError
from pcefilt.runtime.options import plain_numbers

DEFAULT_DEGREE = 4
"""Products and functions are truncated at this degree, unless the user gives another."""

E = TypeVar("E", bound="Expansion")
V = TypeVar("V")


class Expansion:
    """An immutable array of polynomial chaos series on one basis.

    Where the series are only projections, `formulas` holds the function that each component really is. Without it the
    series are exact, and their arithmetic costs nothing extra. Operations build their results by `_new`, so a subclass
    may have another constructor.
    """

    __slots__ = ("_basis", "_coefficients", "_formulas", "_germs", "_remembered", "_truncation")

    def __init__(
        self,
        coefficients: np.ndarray,
        basis: Basis,
        germs: tuple[Germ, ...],
        truncation: Truncation,
        formulas: np.ndarray | None = None,
    ) -> None:
        coefficients.setflags(write=False)
        self._coefficients = coefficients
        self._basis = basis
        self._germs = germs
        self._truncation = truncation
        self._formulas = formulas
        self._remembered: dict[object, Any] = {}

    @classmethod
    def _new(
        cls,
        coefficients: np.ndarray,
        basis: Basis,
        germs: tuple[Germ, ...],
        truncation: Truncation,
        formulas: np.ndarray | None = None,
    ) -> Self:
        """Build the result of an operation. Every operation comes here."""
        return cast(Self, cls._result_type()(coefficients, basis, germs, truncation, formulas))

    @staticmethod
    def _result_type() -> type[Expansion]:
        """Return the class of the results of operations, which a subclass inherits unless it overrides this."""
        return Expansion

    @classmethod
    @plain_numbers
    def from_coefficients(
        cls,
        coefficients: ArrayLike,
        basis: Basis,
        germs: Sequence[Germ] | None = None,
        *,
        degree: int | None = None,
    ) -> Self:
        """Make a variable from its orthonormal coefficients.

        Parameters
        ----------
        coefficients : array of shape ``(..., basis.size)``
        basis : Basis
        germs : sequence of Germ, optional
            One for each family of the basis. By default they are new and independent of all others.
        degree : int, optional
            Where products and functions are truncated; by default the degree of the basis, and at least 4.
        """
        germs = new_germs(basis.families) if germs is None else tuple(germs)
        if families_of(germs) != basis.families:
            raise ModelError(
                f"The {len(germs)} germs do not match the families of {basis}. Give one for each, in order."
            )
        degree = max(basis.degree, DEFAULT_DEGREE) if degree is None else degree
        check_truncation(degree)
        return cls._new(_checked_coefficients(coefficients, basis), basis, germs, Truncation(degree))

    @classmethod
    def _constant(cls, values: np.ndarray) -> Self:
        return cls._new(np.array(values, dtype=float)[..., None], total_degree_basis((), 0), (), Truncation(0))

    @property
    def coefficients(self) -> np.ndarray:
        """The read-only coefficients of the orthonormal polynomials, in shape ``shape + (terms,)``.

        Term 0 is the mean.
        """
        return self._coefficients

    @property
    def basis(self) -> Basis:
        """The orthonormal polynomials of the `coefficients`. Its ``indices`` hold each term's degree in each germ."""
        return self._basis

    @property
    def germs(self) -> tuple[Germ, ...]:
        """The independent, standardised random inputs. Variables are correlated through the germs that they share."""
        return self._germs

    @property
    def degree(self) -> int:
        """The degree at which products and functions of this variable are truncated."""
        return self._truncation.degree

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array of components."""
        return self._coefficients.shape[:-1]

    @property
    def ndim(self) -> int:
        """The number of axes of the array."""
        return self._coefficients.ndim - 1

    @property
    def size(self) -> int:
        """The number of components."""
        return math.prod(self.shape)

    @property
    def _rows(self) -> np.ndarray:
        """The coefficients in the shape ``(components, terms)``."""
        return self._coefficients.reshape(-1, self._basis.size)

    @property
    def _used_degree(self) -> int:
        """The highest degree of a term whose coefficient is not zero."""
        return int(self._basis.degrees[self._rows.any(axis=0)].max(initial=0))

    def _trimmed(self) -> Expansion:
        """Return the series alone, without the terms and the germs that no component uses."""
        columns = np.union1d(0, np.flatnonzero(self._rows.any(axis=0)))
        positions, basis = restrict(self._basis, columns)
        germs = tuple([self._germs[position] for position in positions.tolist()])
        return Expansion(self._coefficients[..., columns], basis, germs, self._truncation)

    def _on_used_germs(self) -> Self:
        """Return the same variable without the germs on which no component depends."""
        if not self._germs:
            return self
        is_used = np.isin(np.arange(len(self._germs)), locate(used_germs(self), self._germs))
        terms = self._basis.terms
        columns = np.flatnonzero((is_used[terms.positions] | (terms.powers == 0)).all(axis=1))
        positions, basis = restrict(self._basis, columns)
        germs = tuple([self._germs[position] for position in positions.tolist()])
        return self._new(self._coefficients[..., columns], basis, germs, self._truncation, self._formulas)

    def _cached(self, key: object, compute: Callable[[], V]) -> V:
        if key not in self._remembered:
            self._remembered[key] = compute()
        return self._remembered[key]

    @property
    def _polynomials(self) -> np.ndarray:
        """Each component's series as a formula."""

        def build() -> np.ndarray:
            polynomials = np.empty(self.size, dtype=object)
            for piece in split(self._basis, self._rows):
                germs = tuple([self._germs[position] for position in piece.positions.tolist()])
                polynomials[piece.rows] = [Formula(Polynomial(row, piece.basis, germs)) for row in piece.coefficients]
            return polynomials.reshape(self.shape)

        return self._cached("polynomials", build)

    @property
    def _all_formulas(self) -> np.ndarray:
        """The formula of each component. That of an exact series is the series itself."""
        return self._polynomials if self._formulas is None else self._formulas

    @property
    def _program(self) -> Program:
        """A program for all components. It is made anew each time, which checks a user's function for changes."""
        return Program(self._all_formulas.flat)

    @property
    def _depth(self) -> int:
        """The number of steps in the longest chain of operations, which is 0 for an exact series."""
        return 0 if self._formulas is None else max([formula.depth for formula in self._formulas.flat], default=0)

    def _with(self, coefficients: np.ndarray, formulas: np.ndarray | None = None) -> Self:
        """Build a variable on the same basis and germs, with the same truncation."""
        if formulas is not None and all(each.is_affine and not each.function.lost_variance for each in formulas.flat):
            # What has turned out affine, such as the logarithm of a lognormal, is an exact series again.
            rows = [as_expansion(each.function).coefficients_on(self._basis, self._germs) for each in formulas.flat]
            return self._with(np.reshape(rows, coefficients.shape))
        return self._new(coefficients, self._basis, self._germs, self._truncation, formulas)

    def _with_formulas(self, formulas: np.ndarray | None) -> Self:
        """Return the same series as the projection of these `formulas`, or without any as exact."""
        return self._with(self._coefficients, formulas)

    def with_coefficients(self, coefficients: ArrayLike) -> Self:
        """Make another variable, of any shape, on the same basis and germs."""
        return self._with(_checked_coefficients(coefficients, self._basis))

    def coefficients_on(self, basis: Basis, germs: Sequence[Germ]) -> np.ndarray:
        """Return the coefficients of the orthogonal projection onto `basis` in `germs`, which drops other terms."""
        if self._lives_on(basis, germs):
            return self._coefficients
        if len(germs) != len(basis.families):
            raise ModelError(f"{basis} needs {len(basis.families)} germs, but {len(germs)} were given.")
        rows = _places_of_terms(self._basis, tuple(locate(self._germs, germs).tolist()), basis)
        return _scatter(self._coefficients[..., rows >= 0], rows[rows >= 0], basis.size)

    def _lives_on(self, basis: Basis, germs: Sequence[Germ]) -> bool:
        return (self._germs is germs or self._germs == germs) and self._basis == basis

    def evaluate(self, points: ArrayLike) -> np.ndarray:
        """Sum the series at ``(germs, Q)`` values of the standardised germs, in shape ``shape + (Q,)``.

        This is the truncated series, even where the variable also remembers the exact function.
        """
        return self._basis.sum_series(self._coefficients, points)

    def _rearranged(self, move: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Rearrange the components by `move`, which is a function of arrays that leaves their last axis alone."""
        formulas = None if self._formulas is None else move(self._formulas[..., None])[..., 0]
        return self._with(move(self._coefficients), formulas)

    def __getitem__(self, key: Any) -> Self:
        key = (*key, slice(None)) if isinstance(key, tuple) else (key, slice(None))
        try:
            return self._rearranged(lambda array: array[key])
        except IndexError:  # NumPy's message would count the axis of terms
            raise IndexError(
                f"The index {list(key[:-1])} does not fit a random variable of shape {self.shape}."
            ) from None

    def reshape(self, *shape: Any) -> Self:
        """Arrange the same components in another shape."""
        try:
            target = np.empty(self.shape, dtype=bool).reshape(*shape).shape
        except ValueError:
            raise ModelError(
                f"A random variable of shape {self.shape} cannot take the shape {np.ravel(shape).tolist()}. Give a "
                f"shape with {self.size} components."
            ) from None
        return self._rearranged(lambda array: array.reshape(*target, array.shape[-1]))

    def broadcast_to(self, shape: tuple[int, ...]) -> Self:
        """Repeat the components to fill `shape`. The copies are perfectly correlated."""
        if shape == self.shape:
            return self
        if broadcast_shape(self.shape, shape, self._basis.size) != tuple(shape):
            raise ModelError(f"A random variable of shape {self.shape} cannot be broadcast to the shape {shape}.")
        return self._rearranged(lambda array: np.broadcast_to(array, (*shape, array.shape[-1])))

    @property
    def T(self) -> Self:
        """The transpose."""
        return self._rearranged(lambda array: array.transpose(*reversed(range(self.ndim)), self.ndim))

    def __reduce__(self) -> tuple[Any, ...]:
        slots = {"_origin": self._origin} if hasattr(self, "_origin") else {}
        steps = None if self._formulas is None else flattened(self._formulas)
        fields = (self._result_type(), self._coefficients, self._basis, self._germs, self._truncation, steps)
        return _restored, fields, (None, slots)


def _restored(
    cls: type[E], coefficients: np.ndarray, basis: Basis, germs: tuple[Germ, ...], truncation: Truncation, steps: Any
) -> E:
    return cls(coefficients, basis, germs, truncation, None if steps is None else rebuilt(*steps))


def used_germs(variable: Expansion) -> list[Germ]:
    """List the germs on which some component depends."""
    positions, powers = variable.basis.terms.take(np.flatnonzero(variable._rows.any(axis=0)))
    used = positions[powers > 0]
    if variable._formulas is not None:
        used = np.append(used, locate(variable._program.germs, variable.germs))
    return [variable.germs[position] for position in np.unique(used)]


def as_expansion(polynomial: Polynomial) -> Expansion:
    """Return a polynomial as a scalar expansion."""
    return Expansion(polynomial.coefficients, polynomial.basis, polynomial.germs, Truncation(polynomial.basis.degree))


def _checked_coefficients(coefficients: ArrayLike, basis: Basis) -> np.ndarray:
    array = np.array(coefficients, dtype=float)
    if array.shape[-1:] != (basis.size,):
        raise ModelError(
            f"The coefficients have the shape {array.shape}, but {basis} needs a last axis of {basis.size} terms."
        )
    return array


@lru_cache(maxsize=64)
def _places_of_terms(own: Basis, germ_places: tuple[int, ...], other: Basis) -> np.ndarray:
    """Return the place in `other` of each term of `own`, or -1. A germ whose place is -1 is not one of the other's."""
    positions = np.array(germ_places, dtype=np.intp)
    positions[positions < 0] = len(other.families) + np.flatnonzero(positions < 0)
    return other.terms.find(own.terms.renumber(positions))


def _scatter(coefficients: np.ndarray, rows: np.ndarray, terms: int) -> np.ndarray:
    scattered = zero_coefficients(coefficients.shape[:-1], terms)
    scattered[..., rows] = coefficients
    return scattered


def broadcast_shape(first: tuple[int, ...], second: tuple[int, ...], terms: int) -> tuple[int, ...]:
    """Return the shape to which two others broadcast, if series of so many `terms` can be held in it."""
    try:
        shape = np.broadcast_shapes(first, second)
    except ValueError:
        raise ModelError(
            f"Operands of shapes {first} and {second} cannot be broadcast together. Counted from the last axis, their "
            "lengths must be equal or 1."
        ) from None
    check_coefficients(shape, terms)
    return shape


def joint_truncation(*variables: Expansion) -> Truncation:
    """Return the highest degree among the variables, with the sharpest hyperbolic truncation."""
    truncations = {x._truncation for x in variables}
    if len(truncations) == 1:
        return truncations.pop()
    return Truncation(
        max(truncation.degree for truncation in truncations), min(truncation.q for truncation in truncations)
    )


def related(*variables: E) -> tuple[E, ...]:
    """Return the same variables on germs that are all independent. Every operation on several variables begins here.

    That changes nothing unless they come from different rows of a path with process noise. Such rows have germs of
    their own, which are correlated, so they are rewritten in the innovations of the path. Variables that rest on
    different data, such as a posterior and its prior, are refused.
    """
    groups = {id(x._germs): x._germs for x in variables}
    if len(groups) <= 1:
        return variables
    if reason_to_exclude([germ for group in groups.values() for germ in group]):
        # A component has the germs of its whole array, but only those that it depends on stand in the way.
        variables = tuple([x._on_used_germs() for x in variables])
        groups = {id(x._germs): x._germs for x in variables}
        reason = reason_to_exclude([germ for group in groups.values() for germ in group])
        if reason is not None:
            raise ModelError(reason)
    records = chains_to_relate(groups.values())
    if not records:
        return variables
    return tuple([_in_innovations(x, records) for x in variables])


def in_innovations(variable: E) -> E:
    """Rewrite a variable from a path with process noise in the innovations, which are the same for all its rows."""
    isolations = [germ.isolation for germ in variable.germs if germ.isolation]
    return _in_innovations(variable, {each.record for each in isolations if each.chain})


def _in_innovations(x: E, records: set[int]) -> E:
    """Rewrite a variable in the innovations of some paths. Its series keeps the linear part, and its formulas all."""
    replacements = replacements_of(x._germs, records)
    if not replacements:
        return x
    germs, matrix = substitution_matrix(x._germs, replacements)
    coefficients = x.coefficients_on(affine_basis(x._germs), x._germs) @ matrix
    basis = affine_basis(germs)
    is_linear = x._formulas is None and x._used_degree <= 1
    return x._new(
        coefficients, basis, germs, x._truncation, None if is_linear else substituted(x._all_formulas, replacements)
    )


class JointSeries(NamedTuple):
    """The coefficients of several variables on one basis."""

    arrays: list[np.ndarray]
    basis: Basis
    germs: tuple[Germ, ...]


def on_joint_basis(variables: Sequence[Expansion]) -> JointSeries:
    """Write the variables on one basis, whose germs are in order of appearance."""
    first = variables[0]
    # The components of one array share their basis and germs, so those are joined only once.
    distinct = {(id(x._basis), id(x._germs)): x for x in variables}
    if len(distinct) == 1:
        return JointSeries([x._coefficients for x in variables], first._basis, first._germs)
    bases = [x._basis for x in distinct.values()]
    groups = [x._germs for x in distinct.values()]
    if groups.count(first._germs) == len(groups) and bases.count(first._basis) == len(bases):
        return JointSeries([x._coefficients for x in variables], first._basis, merge_germs(groups))
    basis, germs, rows = join(bases, groups)
    rows_of = dict(zip(distinct, rows, strict=True))
    arrays = [_scatter(x._coefficients, rows_of[id(x._basis), id(x._germs)], basis.size) for x in variables]
    return JointSeries(arrays, basis, germs)


def align(*variables: E) -> tuple[E, ...]:
    """Return the same variables on one joint basis, whose germs are in order of appearance."""
    first = variables[0]
    if all(x._basis is first._basis and x._germs is first._germs for x in variables):
        return variables
    variables = related(*variables)
    arrays, basis, germs = on_joint_basis(variables)
    return tuple(
        [x._new(array, basis, germs, x._truncation, x._formulas) for x, array in zip(variables, arrays, strict=True)]
    )


def combine(variables: Sequence[E], merge: Callable[[list[np.ndarray]], np.ndarray]) -> E:
    """Make one variable of several, by a function such as `numpy.stack` that leaves the last axis alone."""
    variables = related(*variables)
    arrays, basis, germs = on_joint_basis(variables)
    formulas = None
    if any(x._formulas is not None for x in variables):
        formulas = merge([x._all_formulas[..., None] for x in variables])[..., 0]
    return variables[0]._new(merge(arrays), basis, germs, joint_truncation(*variables), formulas)


def exact_values(variable: Expansion, germs: Sequence[Germ], points: ArrayLike) -> np.ndarray:
    """Evaluate the function that a variable is, and not just its series, at ``(len(germs), Q)`` points.

    `germs` name the rows of `points`, and must include those of the variable. The result has shape
    ``variable.shape + (Q,)``.
    """
    points = np.asarray(points, dtype=float)
    if variable._formulas is not None:
        program = variable._program
        report_lost_variance(program.lost_variance, VISIBLE_LOSS)
        return program.at_germs(points, germs).reshape(*variable.shape, points.shape[1])
    if variable.germs != germs:
        points = points[rows_of_germs(variable.germs, germs)]
    return variable.evaluate(points)
