"""Orthonormal polynomial bases in several independent germs."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pcefilt.algebra.polynomials.families import HERMITE, Family, SizeError, read_only
from pcefilt.algebra.polynomials.terms import NORM_SLACK, Terms, repeat_ranges
from pcefilt.runtime.errors import ModelError, amount, check_count
from pcefilt.runtime.options import real_float

MAX_TERMS = 200_000
"""A basis with more terms than this is refused."""

WAYS_TO_SHRINK = (
    "Lower the degree, truncate hyperbolically (q below 1, as in `x.truncate(4, q=0.5)`), "
    "or use fewer uncertain inputs."
)

_VALUES_AT_ONCE = 2**18
"""Polynomials are evaluated in blocks of about this many values, which fit in a processor's cache."""

_MANY_POINTS = 1024
"""From this many points on, factoring a series takes less time than it saves."""

_MATRIX_SPEEDUP = 32
"""A matrix product does about this many multiplications in the time that one term takes on its own."""


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Basis:
    """A basis of products of orthonormal polynomials in one germ each. Its first term is the constant.

    Parameters
    ----------
    families : sequence of Family
        The family of each germ.
    indices : (terms, germs) array of int, or Terms
        The degree of each term in each germ.
    """

    families: tuple[Family, ...]
    terms: Terms

    def __init__(self, families: Sequence[Family], indices: ArrayLike | Terms) -> None:
        terms = indices if isinstance(indices, Terms) else _checked_terms(indices, len(families))
        check_size(len(terms.powers), len(families))
        object.__setattr__(self, "families", tuple(families))
        object.__setattr__(self, "terms", Terms(read_only(terms.positions), read_only(terms.powers)))

    @property
    def size(self) -> int:
        """The number of terms."""
        return len(self.terms.powers)

    @cached_property
    def degrees(self) -> np.ndarray:
        """The total degree of each term."""
        return read_only(self.terms.powers.sum(axis=1))

    @cached_property
    def degree(self) -> int:
        """The highest total degree of a term."""
        return int(self.degrees.max())

    @cached_property
    def highest_power(self) -> int:
        """The highest degree in any one germ."""
        return int(self.terms.powers.max())

    @cached_property
    def indices(self) -> np.ndarray:
        """The ``(terms, germs)`` table of degrees. With thousands of germs, use the sparse `terms`."""
        indices = np.zeros((self.size, len(self.families)), dtype=np.intp)
        rows, slots = np.nonzero(self.terms.powers)
        indices[rows, self.terms.positions[rows, slots]] = self.terms.powers[rows, slots]
        return read_only(indices)

    @cached_property
    def kinds(self) -> tuple[tuple[Family, ...], np.ndarray]:
        """The distinct families, and which of them each germ has."""
        numbers: dict[Family, int] = {}
        kind = [numbers.setdefault(family, len(numbers)) for family in self.families]
        return tuple(numbers), np.array(kind, dtype=np.intp)

    @property
    def is_gaussian(self) -> bool:
        """Whether every series on this basis is Gaussian or constant."""
        return self.degree <= 1 and set(self.kinds[0]) <= {HERMITE}

    def evaluate(self, points: ArrayLike) -> np.ndarray:
        """Return the ``(terms, Q)`` values of the polynomials at ``(germs, Q)`` points."""
        return _multiply_out(self._one_germ_values(self._checked_points(points)), self.terms)

    def sum_series(self, coefficients: np.ndarray, points: ArrayLike) -> np.ndarray:
        """Compute ``coefficients @ evaluate(points)`` in bounded memory."""
        points = self._checked_points(points)
        if coefficients.ndim == 1 and points.shape[1] >= _MANY_POINTS and self._cofactors is not None:
            return self._sum_factored(coefficients, points, *self._cofactors)
        values = np.empty((*coefficients.shape[:-1], points.shape[1]))
        for block, rows, polynomials in self._nonzero_values(points):
            values[..., block] = coefficients[..., rows] @ polynomials
        return values

    def inner_products(self, weighted_values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Compute ``weighted_values @ evaluate(points).T`` in bounded memory."""
        sums = np.zeros((*weighted_values.shape[:-1], self.size))
        for block, rows, polynomials in self._nonzero_values(points):
            sums[..., rows] += weighted_values[..., block] @ polynomials.T
        return sums

    def _checked_points(self, points: ArrayLike) -> np.ndarray:
        points = np.asarray(points, dtype=float)
        if points.ndim != 2 or len(points) != len(self.families):
            raise ModelError(
                f"The points must have a row for each of the {len(self.families)} germs and a column for each point, "
                f"got the shape {points.shape}."
            )
        return points

    def _one_germ_values(self, points: np.ndarray) -> np.ndarray:
        """Tabulate the one-germ polynomials, in shape ``(powers, germs, Q)``."""
        if not self.families:
            return np.ones((1, 1, points.shape[1]))
        distinct, kind = self.kinds
        if len(distinct) == 1:
            return distinct[0].evaluate(points, self.highest_power)
        table = np.empty((self.highest_power + 1, *points.shape))
        for number, family in enumerate(distinct):
            table[:, kind == number] = family.evaluate(points[kind == number], self.highest_power)
        return table

    def _nonzero_values(self, points: np.ndarray) -> Iterator[tuple[slice, np.ndarray | slice, np.ndarray]]:
        """Yield a block of points, the terms that do not vanish on all of it, and their values there."""
        for block in _blocks(points.shape[1], self.size):
            table = self._one_germ_values(points[:, block])
            # At the nodes of a sparse grid most germs are zero, and with them most terms.
            nonzero = np.asarray(table.any(axis=2))
            rows = slice(None) if nonzero.all() else nonzero[self.terms.powers, self.terms.positions].all(axis=1)
            yield block, rows, _multiply_out(table, self.terms.take(rows))

    @cached_property
    def _cofactors(self) -> tuple[Terms, np.ndarray] | None:
        """The distinct products that remain when each term loses its first factor, and the row of each term among them.

        It is None for a basis so sparse that `_sum_factored` would mostly multiply zeros.
        """
        cofactors, rows = Terms(self.terms.positions[:, 1:], self.terms.powers[:, 1:]).tidy().unique()
        entries = (self.highest_power + 1) * len(self.families) * len(cofactors.powers)
        return (cofactors, rows) if 0 < entries <= _MATRIX_SPEEDUP * self.size else None

    def _sum_factored(
        self, coefficients: np.ndarray, points: np.ndarray, cofactors: Terms, rows: np.ndarray
    ) -> np.ndarray:
        """Sum one series by a step of Horner's scheme: as ``Σ factor · (matrix @ cofactors)``.

        There are far fewer cofactors than terms, so most of the work is one matrix product.
        """
        germs = len(self.families)
        matrix = np.zeros(((self.highest_power + 1) * germs, len(cofactors.powers)))
        matrix[self.terms.powers[:, 0] * germs + self.terms.positions[:, 0], rows] = coefficients
        values = np.empty(points.shape[1])
        for block in _blocks(points.shape[1], 8 * sum(matrix.shape)):
            table = self._one_germ_values(points[:, block])
            sums = matrix @ _multiply_out(table, cofactors)
            values[block] = np.einsum("fq,fq->q", table.reshape(sums.shape), sums)
        return values

    @cached_property
    def _identity(self) -> tuple[Any, ...]:
        distinct, kind = self.kinds
        rows, slots = np.nonzero(self.terms.powers)
        entries = np.stack([rows, self.terms.positions[rows, slots], self.terms.powers[rows, slots]])
        return distinct, kind.tobytes(), entries.tobytes()

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Basis) and self._identity == other._identity)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __reduce__(self) -> tuple[Any, ...]:
        return Basis, (self.families, self.terms)

    def __repr__(self) -> str:
        return f"Basis(germs={len(self.families)}, degree={self.degree}, size={self.size})"


def _blocks(points: int, values_per_point: int) -> list[slice]:
    """Split some points into slices whose values fit in a processor's cache."""
    width = max(64, _VALUES_AT_ONCE // values_per_point)
    return [slice(start, start + width) for start in range(0, points, width)]


def _multiply_out(table: np.ndarray, terms: Terms) -> np.ndarray:
    """Multiply the one-germ values in `table` into the ``(terms, Q)`` values of `terms`."""
    values = table[terms.powers[:, 0], terms.positions[:, 0]]
    for slot in range(1, terms.powers.shape[1]):
        values *= table[terms.powers[:, slot], terms.positions[:, slot]]
    return values


def _checked_terms(indices: ArrayLike, germs: int) -> Terms:
    table = np.asarray(indices)
    if table.ndim != 2 or table.shape[1] != germs or np.any(table < 0) or np.any(table % 1):
        raise ModelError(f"The indices must be whole numbers from 0 in the shape (terms, {germs}), got {table!r}.")
    check_size(len(table), germs)
    terms = Terms.from_dense(table.astype(np.intp))
    distinct, _ = terms.unique()
    if not len(table) or table[0].any() or len(distinct.powers) != len(table):
        raise ModelError(
            f"The indices must start with the constant term, a row of zeros, and repeat no row, got {table!r}."
        )
    return terms


def check_size(size: int, germs: int) -> None:
    """Refuse a basis of more than `MAX_TERMS` terms."""
    if size > MAX_TERMS:
        raise SizeError(
            f"A basis of {amount(size)} terms in {germs} germs is past the limit of {MAX_TERMS:,}. {WAYS_TO_SHRINK}"
        )


def check_truncation(degree: int, q: float = 1.0, *, lowest: int = 0) -> None:
    """Refuse a degree that is not a whole number from `lowest`, or a q outside (0, 1]."""
    check_count("degree", degree, lowest)
    if not 0 < real_float(q) <= 1:
        raise ModelError(f"q must lie in (0, 1], where 1 is total-degree truncation, got {q!r}.")


def basis_size(germs: int, degree: int, q: float = 1.0) -> int:
    """Count the terms of `total_degree_basis` without building it. With q < 1 the count stops past `MAX_TERMS`."""
    check_truncation(degree, q)
    if q == 1:
        return math.comb(germs + degree, degree)
    return _count_hyperbolic(germs, degree, degree**q * NORM_SLACK, q)


def _count_hyperbolic(germs: int, highest: int, bound: float, q: float) -> int:
    """Count the multi-indices with powers up to `highest` and ``Σ power^q <= bound``."""
    if germs == 0:
        return 1
    total = 1
    for largest in range(1, highest + 1):
        if largest**q > bound or total > MAX_TERMS:
            break
        # Some germs have the largest power, and the others have smaller ones.
        for count in range(1, min(germs, int(bound / largest**q)) + 1):
            others = _count_hyperbolic(germs - count, largest - 1, bound - count * largest**q, q)
            total += math.comb(germs, count) * others
            if total > MAX_TERMS:
                break
    return total


def highest_degree(germs: int, degree: int, most_terms: int) -> int:
    """Return the highest degree up to `degree` at which a basis has at most `most_terms` terms, but at least 1."""
    reached = 1
    while reached < degree and basis_size(max(germs, 1), reached + 1) <= most_terms:
        reached += 1
    return reached


@lru_cache(maxsize=128)
def total_degree_basis(families: tuple[Family, ...], degree: int, q: float = 1.0) -> Basis:
    """Build the basis of every term whose multi-index has a q-norm of at most `degree`.

    Term 0 is the constant and terms 1 to n are the first-order terms in germ order. With `q` below 1 the
    truncation is hyperbolic (Blatman and Sudret 2011): it drops interactions first.
    """
    size = basis_size(len(families), degree, q)
    if size > MAX_TERMS:
        needed = amount(size) if q == 1 else f"at least {amount(size)}"
        raise SizeError(
            f"A basis of degree {degree} in {len(families)} germs needs {needed} terms, which is past the limit of "
            f"{MAX_TERMS:,}. {WAYS_TO_SHRINK}"
        )
    return Basis(families, truncated_terms(len(families), degree, q))


def truncated_terms(germs: int, degree: int, q: float = 1.0) -> Terms:
    """List the terms of `total_degree_basis`. Each layer has the terms with one more germ than the last."""
    layers = [Terms.affine(0)]
    layer = Terms.constants(1, 0)
    next_germ = np.zeros(1, dtype=np.intp)
    while len(next_germ):
        # Give each term a new slot with every power that fits, and then put every later germ into that slot.
        spare_degrees = np.where(next_germ < germs, degree - layer.powers.sum(axis=1), 0)
        parents, powers = repeat_ranges(spare_degrees)
        grown = Terms(layer.positions[parents], np.column_stack([layer.powers[parents], powers + 1]))
        rows, steps = repeat_ranges(np.where(grown.within(degree, q), germs - next_germ[parents], 0))
        added = next_germ[parents[rows]] + steps
        layer = Terms(np.column_stack([grown.positions[rows], added]), grown.powers[rows])
        next_germ = added + 1
        if len(added):
            layers.append(layer)
    return Terms.concatenate(layers).unique()[0]


def spanning_basis(families: tuple[Family, ...], parts: Sequence[Terms]) -> tuple[Basis, list[np.ndarray]]:
    """Build the basis of the affine terms and all `parts`, and find the rows at which each part lies in it."""
    parts = [Terms.affine(len(families)), *parts]
    terms, rows = Terms.concatenate(parts).unique()
    ends = np.cumsum([len(part.powers) for part in parts])
    return Basis(families, terms), np.split(rows, ends)[1:-1]
