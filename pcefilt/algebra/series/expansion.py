"""Coefficients on a basis of named germs: the linear structure beneath `RandomVariable`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from pcefilt.algebra.polynomials.basis import WAYS_TO_SHRINK, Basis, check_truncation, total_degree_basis
from pcefilt.algebra.polynomials.families import read_only
from pcefilt.algebra.polynomials.germs import Germ, join, locate, new_germs
from pcefilt.algebra.series.transforms import IDENTITY
from pcefilt.algebra.series.truncation import VISIBLE_LOSS, Cap
from pcefilt.errors import ModelError, warn_accuracy

DEFAULT_DEGREE = 4
MAX_COEFFICIENTS = 250_000_000

E = TypeVar("E", bound="Expansion")


class IncreasingMap(Protocol):
    """A function of one variable that never decreases, with values in ``[lower, upper]``."""

    @property
    def lower(self) -> float: ...

    @property
    def upper(self) -> float: ...

    def __call__(self, coordinate: np.ndarray, /) -> np.ndarray: ...


class Exact(NamedTuple):
    """What a truncated series stands for: ``offset + scale * map(latent)``, component by component."""

    latent: Expansion
    maps: np.ndarray
    offset: np.ndarray
    scale: np.ndarray
    lost: np.ndarray  # the share of the variance that the series lacks, unless that was reported already

    @classmethod
    def of(cls, latent: Expansion, maps: Any, lost: np.ndarray | float = 0.0) -> Exact:
        fields = (np.array(maps, dtype=object), 0.0, 1.0, lost)
        return cls(latent._with(latent.coefficients), *(np.broadcast_to(part, latent.shape) for part in fields))

    def affine(self, offset: np.ndarray | float, scale: np.ndarray | float) -> Exact:
        fields = np.broadcast_arrays(self.maps, offset + scale * self.offset, scale * self.scale, self.lost)
        return Exact(self.latent.broadcast_to(fields[0].shape), *fields)

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Map values of the latent variable, which have one more axis at the end."""
        mapped = np.array(values)
        for index, function in np.ndenumerate(self.maps):
            mapped[index] = function(mapped[index])
        return self.offset[..., None] + self.scale[..., None] * mapped


class Expansion:
    """An immutable array of polynomial chaos series on one basis."""

    __slots__ = ("_basis", "_cap", "_coefficients", "_exact", "_germs")

    def __init__(
        self, coefficients: np.ndarray, basis: Basis, germs: tuple[Germ, ...], cap: Cap, exact: Exact | None = None
    ) -> None:
        self._coefficients = read_only(coefficients)
        self._basis = basis
        self._germs = germs
        self._cap = cap
        self._exact = exact

    @classmethod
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

    @property
    def _exact_form(self) -> Exact:
        return self._exact or Exact.of(self, IDENTITY)

    def _with(self, coefficients: np.ndarray, exact: Exact | None = None) -> Self:
        return type(self)(coefficients, self._basis, self._germs, self._cap, exact)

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

    def mean(self) -> Any:
        """The expectation of each component."""
        return self._coefficients[..., 0].copy()[()]

    def var(self) -> Any:
        """The variance of each component: the sum of its squared coefficients after the first."""
        check_series(self)
        return np.vecdot(self._coefficients[..., 1:], self._coefficients[..., 1:])

    def std(self) -> Any:
        """The standard deviation of each component."""
        return np.sqrt(self.var())

    def _rearranged(self, move: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Move components about, by a function of arrays that leaves their last axis alone."""
        exact = self._exact
        if exact is not None:
            fields = (move(part[..., None])[..., 0] for part in exact[1:])
            exact = Exact(exact.latent._rearranged(move), *fields)
        return self._with(move(self._coefficients), exact)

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
        return type(self), (self._coefficients, self._basis, self._germs, self._cap, self._exact), (None, slots)


def check_series(*variables: Expansion) -> None:
    """Call before reading a series. That of a named distribution is reported only then, as a prior never reads it."""
    for x in variables:
        if x._exact is not None and (share := x._exact.lost.max(initial=0.0)) > VISIBLE_LOSS:
            warn_accuracy(
                f"the series of a wide distribution loses {share:.1%} of its variance; raise `degree=` where it is "
                "made. Its quantiles, its samples and its use as a prior are exact"
            )


def _checked_coefficients(coefficients: ArrayLike, basis: Basis) -> np.ndarray:
    array = np.array(coefficients, dtype=float)
    if array.shape[-1:] != (basis.size,):
        raise ModelError(f"coefficients need a last axis of {basis.size} terms, got shape {array.shape}")
    return array


def zero_coefficients(shape: tuple[int, ...], terms: int) -> np.ndarray:
    if math.prod(shape) * terms > MAX_COEFFICIENTS:
        raise ModelError(
            f"{math.prod(shape):,} components on {terms:,} terms are past the limit of "
            f"{MAX_COEFFICIENTS:,} coefficients. {WAYS_TO_SHRINK}"
        )
    return np.zeros((*shape, terms))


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
    return tuple(type(x)(each, basis, germs, x._cap, x._exact) for x, each in zip(variables, moved, strict=True))


def combine(variables: Sequence[E], merge: Callable[[list[np.ndarray]], np.ndarray]) -> E:
    """Make one variable of several, by a function such as `numpy.stack` that leaves the last axis alone."""
    exact = None
    if any(x._exact is not None for x in variables):
        latents, *fields = zip(*(x._exact_form for x in variables), strict=True)
        merged = (merge([part[..., None] for part in parts])[..., 0] for parts in fields)
        exact = Exact(combine(latents, merge), *merged)
    aligned = align(*variables)
    first = aligned[0]
    coefficients = merge([x._coefficients for x in aligned])
    return type(first)(coefficients, first._basis, first._germs, joint_cap(*variables), exact)


def exact_values(variable: Expansion, germs: Sequence[Germ], points: ArrayLike) -> np.ndarray:
    """Values at ``(len(germs), Q)`` points, through the exact map where one is remembered.

    `germs` name the rows of `points`, and must include those of the variable. The result has shape
    ``variable.shape + (Q,)``.
    """
    exact = variable._exact
    latent = variable if exact is None else exact.latent
    points = np.asarray(points, dtype=float)
    if latent.germs != germs:
        rows = locate(latent.germs, germs)
        if np.any(rows < 0):
            raise ModelError(f"no points were given for {np.sum(rows < 0)} of the variable's germs")
        points = points[rows]
    values = latent.evaluate(points)
    return values if exact is None else exact.apply(values)
