"""Coefficients on a basis of named germs: the linear structure beneath `RandomVariable`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from pcefilt.algebra.polynomials.basis import Basis, check_truncation, total_degree_basis
from pcefilt.algebra.polynomials.families import read_only
from pcefilt.algebra.polynomials.germs import Germ, join, locate, new_germs
from pcefilt.algebra.series.formulas import Formula, Polynomial, flattened, rebuilt
from pcefilt.algebra.series.pieces import split, zero_coefficients
from pcefilt.algebra.series.program import Program, report_stand_in
from pcefilt.algebra.series.truncation import VISIBLE_LOSS, Cap
from pcefilt.runtime.errors import ModelError
from pcefilt.runtime.options import plain_numbers

DEFAULT_DEGREE = 4

E = TypeVar("E", bound="Expansion")
V = TypeVar("V")


class Expansion:
    """An immutable array of polynomial chaos series on one basis.

    Where the series are only projections, `formulas` holds the function that each component really is. Without it the
    series are exact, and their arithmetic costs nothing extra.
    """

    __slots__ = ("_basis", "_cap", "_coefficients", "_formulas", "_germs", "_known")

    def __init__(
        self,
        coefficients: np.ndarray,
        basis: Basis,
        germs: tuple[Germ, ...],
        cap: Cap,
        formulas: np.ndarray | None = None,
    ) -> None:
        self._coefficients = read_only(coefficients)
        self._basis = basis
        self._germs = germs
        self._cap = cap
        self._formulas = formulas
        self._known: dict[object, Any] | None = None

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
        """A variable from its orthonormal coefficients.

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
        if tuple([germ.family for germ in germs]) != basis.families:
            raise ModelError(f"the {len(germs)} germs given do not match the families of {basis}")
        degree = max(basis.degree, DEFAULT_DEGREE) if degree is None else degree
        check_truncation(degree)
        return cls(_checked_coefficients(coefficients, basis), basis, germs, Cap(degree))

    @classmethod
    def _constant(cls, values: np.ndarray) -> Self:
        return cls(np.array(values, dtype=float)[..., None], total_degree_basis((), 0), (), Cap(0))

    @property
    def coefficients(self) -> np.ndarray:
        """Read-only, of shape ``shape + (terms,)``, against orthonormal polynomials; term 0 is the mean."""
        return self._coefficients

    @property
    def basis(self) -> Basis:
        return self._basis

    @property
    def germs(self) -> tuple[Germ, ...]:
        return self._germs

    @property
    def degree(self) -> int:
        """The degree at which products and functions of this variable are truncated."""
        return self._cap.degree

    @property
    def shape(self) -> tuple[int, ...]:
        return self._coefficients.shape[:-1]

    @property
    def ndim(self) -> int:
        return self._coefficients.ndim - 1

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def _rows(self) -> np.ndarray:
        return self._coefficients.reshape(-1, self._basis.size)

    def _cached(self, key: object, compute: Callable[[], V]) -> V:
        if self._known is None:
            self._known = {}
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    @property
    def _polynomials(self) -> np.ndarray:
        """Each component's series as a formula."""

        def build() -> np.ndarray:
            polynomials = np.empty(self.size, dtype=object)
            for piece in split(self._basis, self._rows):
                germs = tuple([self._germs[position] for position in piece.positions])
                polynomials[piece.rows] = [Formula(Polynomial(row, piece.basis, germs)) for row in piece.coefficients]
            return polynomials.reshape(self.shape)

        return self._cached("polynomials", build)

    @property
    def _all_formulas(self) -> np.ndarray:
        return self._polynomials if self._formulas is None else self._formulas

    @property
    def _program(self) -> Program:
        """Laid out anew each time, since that is when a user's function is checked for changes."""
        return Program(self._all_formulas.flat)

    @property
    def _depth(self) -> int:
        return 0 if self._formulas is None else max([formula.depth for formula in self._formulas.flat], default=0)

    def _with(self, coefficients: np.ndarray, formulas: np.ndarray | None = None) -> Self:
        if formulas is not None and all(each.is_affine and not each.function.lost for each in formulas.flat):
            # What has turned out affine, such as the logarithm of a lognormal, is an exact series again.
            parts = [as_expansion(each.function).coefficients_on(self._basis, self._germs) for each in formulas.flat]
            coefficients, formulas = np.reshape(parts, coefficients.shape), None
        return type(self)(coefficients, self._basis, self._germs, self._cap, formulas)

    def with_coefficients(self, coefficients: ArrayLike) -> Self:
        """Another variable, of any shape, on the same basis and germs."""
        return self._with(_checked_coefficients(coefficients, self._basis))

    def coefficients_on(self, basis: Basis, germs: Sequence[Germ]) -> np.ndarray:
        """The coefficients of the orthogonal projection onto `basis` in `germs`; absent terms are dropped."""
        if self._lives_on(basis, germs):
            return self._coefficients
        if len(germs) != len(basis.families):
            raise ModelError(f"{basis} needs {len(basis.families)} germs, got {len(germs)}")
        positions = locate(self._germs, germs)
        positions[positions < 0] = len(germs) + np.flatnonzero(positions < 0)
        rows = basis.terms.find(self._basis.terms.renumber(positions))
        return _scatter(self._coefficients[..., rows >= 0], rows[rows >= 0], basis.size)

    def _lives_on(self, basis: Basis, germs: Sequence[Germ]) -> bool:
        return (self._germs is germs or self._germs == germs) and self._basis == basis

    def evaluate(self, points: ArrayLike) -> np.ndarray:
        """The series at ``(germs, Q)`` values of the standardised germs, in shape ``shape + (Q,)``."""
        return self._basis.sum_series(self._coefficients, points)

    def _rearranged(self, move: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Move components about, by a function of arrays that leaves their last axis alone."""
        formulas = None if self._formulas is None else move(self._formulas[..., None])[..., 0]
        return self._with(move(self._coefficients), formulas)

    def __getitem__(self, key: Any) -> Self:
        key = (*key, slice(None)) if isinstance(key, tuple) else (key, slice(None))
        try:
            return self._rearranged(lambda array: array[key])
        except IndexError:  # NumPy's message would count the axis of terms
            raise IndexError(f"index {list(key[:-1])} does not fit the shape {self.shape}") from None

    def reshape(self, *shape: Any) -> Self:
        """The same components in another shape."""
        target = np.empty(self.shape, dtype=bool).reshape(*shape).shape
        return self._rearranged(lambda array: array.reshape(*target, array.shape[-1]))

    def broadcast_to(self, shape: tuple[int, ...]) -> Self:
        """The components repeated to fill `shape`; the copies are perfectly correlated."""
        if shape == self.shape:
            return self
        return self._rearranged(lambda array: np.broadcast_to(array, (*shape, array.shape[-1])))

    @property
    def T(self) -> Self:
        """The transpose."""
        return self._rearranged(lambda array: array.transpose(*reversed(range(self.ndim)), self.ndim))

    def __reduce__(self) -> tuple[Any, ...]:
        slots = {"_origin": self._origin} if hasattr(self, "_origin") else {}
        steps = None if self._formulas is None else flattened(self._formulas)
        return _restored, (type(self), self._coefficients, self._basis, self._germs, self._cap, steps), (None, slots)


def _restored(cls: type[E], *fields: Any) -> E:
    coefficients, basis, germs, cap, steps = fields
    return cls(coefficients, basis, germs, cap, None if steps is None else rebuilt(*steps))


def as_expansion(polynomial: Polynomial) -> Expansion:
    return Expansion(polynomial.coefficients, polynomial.basis, polynomial.germs, Cap(polynomial.basis.degree))


def _checked_coefficients(coefficients: ArrayLike, basis: Basis) -> np.ndarray:
    array = np.array(coefficients, dtype=float)
    if array.shape[-1:] != (basis.size,):
        raise ModelError(f"coefficients need a last axis of {basis.size} terms, got shape {array.shape}")
    return array


def _scatter(coefficients: np.ndarray, rows: np.ndarray, terms: int) -> np.ndarray:
    scattered = zero_coefficients(coefficients.shape[:-1], terms)
    scattered[..., rows] = coefficients
    return scattered


def joint_cap(*variables: Expansion) -> Cap:
    """The highest degree among the variables, and the sharpest hyperbolic truncation."""
    caps = {x._cap for x in variables}
    return caps.pop() if len(caps) == 1 else Cap(max(cap.degree for cap in caps), min(cap.q for cap in caps))


def align(*variables: E) -> tuple[E, ...]:
    """The same variables on one joint basis, whose germs are in order of appearance."""
    if all(x._lives_on(variables[0]._basis, variables[0]._germs) for x in variables[1:]):
        return variables
    spaces = {(id(x._basis), id(x._germs)): (x._basis, x._germs) for x in variables}
    basis, germs, rows = join(list(spaces.values()))
    rows_of = dict(zip(spaces, rows, strict=True))
    moved = (_scatter(x._coefficients, rows_of[id(x._basis), id(x._germs)], basis.size) for x in variables)
    return tuple(type(x)(each, basis, germs, x._cap, x._formulas) for x, each in zip(variables, moved, strict=True))


def combine(variables: Sequence[E], merge: Callable[[list[np.ndarray]], np.ndarray]) -> E:
    """Make one variable of several, by a function such as `numpy.stack` that leaves the last axis alone."""
    formulas = None
    if any(x._formulas is not None for x in variables):
        formulas = merge([x._all_formulas[..., None] for x in variables])[..., 0]
    aligned = align(*variables)
    first = aligned[0]
    coefficients = merge([x._coefficients for x in aligned])
    return type(first)(coefficients, first._basis, first._germs, joint_cap(*variables), formulas)


def exact_values(variable: Expansion, germs: Sequence[Germ], points: ArrayLike) -> np.ndarray:
    """Values at ``(len(germs), Q)`` points, of the function that the variable is, and not just of its series.

    `germs` name the rows of `points`, and must include those of the variable. The result has shape
    ``variable.shape + (Q,)``.
    """
    points = np.asarray(points, dtype=float)
    if variable._formulas is not None:
        program = variable._program
        report_stand_in(program.lost, VISIBLE_LOSS)
        return program.at_germs(points, germs).reshape(*variable.shape, points.shape[1])
    if variable.germs != germs:
        rows = locate(variable.germs, germs)
        if np.any(rows < 0):
            raise ModelError(f"no points were given for {np.sum(rows < 0)} of the variable's germs")
        points = points[rows]
    return variable.evaluate(points)
