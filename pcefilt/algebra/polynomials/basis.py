"""Orthonormal polynomial bases in several independent germs."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pcefilt.algebra.polynomials.families import Family, read_only
from pcefilt.algebra.polynomials.terms import Terms, repeat_ranges
from pcefilt.runtime.errors import ModelError, amount, check_count
from pcefilt.runtime.options import real_float

MAX_TERMS = 200_000
"""The size past which a basis is refused."""

WAYS_TO_SHRINK = (
    "Lower the degree, truncate hyperbolically (q below 1, as in `x.truncate(4, q=0.5)`), "
    "or use fewer uncertain inputs."
)


class SizeError(ModelError):
    """A basis, product or rule would be too large."""


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Basis:
    """Products of one-germ orthonormal polynomials, of which the first is the constant.

    Parameters
    ----------
    families : sequence of Family
        One per germ.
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
        return len(self.terms.powers)

    @cached_property
    def degrees(self) -> np.ndarray:
        """The total degree of each term."""
        return read_only(self.terms.powers.sum(axis=1))

    @cached_property
    def degree(self) -> int:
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

    def _checked_points(self, points: ArrayLike) -> np.ndarray:
        points = np.asarray(points, dtype=float)
        if points.ndim != 2 or len(points) != len(self.families):
            raise ModelError(f"points must have shape ({len(self.families)} germs, Q), got {points.shape}")
        return points

    def evaluate(self, points: ArrayLike) -> np.ndarray:
        """The ``(terms, Q)`` values of the polynomials at ``(germs, Q)`` points."""
        return _multiply_out(self._one_germ_values(self._checked_points(points)), self.terms)

    def sum_series(self, coefficients: np.ndarray, points: ArrayLike) -> np.ndarray:
        """``coefficients @ evaluate(points)``, in bounded memory."""
        points = self._checked_points(points)
        values = np.empty((*coefficients.shape[:-1], points.shape[1]))
        for block, alive, polynomials in self._blocks(points):
            values[..., block] = coefficients[..., alive] @ polynomials
        return values

    def inner_products(self, weighted_values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """``weighted_values @ evaluate(points).T``, in bounded memory."""
        sums = np.zeros((*weighted_values.shape[:-1], self.size))
        for block, alive, polynomials in self._blocks(points):
            sums[..., alive] += weighted_values[..., block] @ polynomials.T
        return sums

    def _blocks(self, points: np.ndarray) -> Iterator[tuple[slice, np.ndarray | slice, np.ndarray]]:
        """A few points at a time, the terms that are not zero at all of them, and their values."""
        step = max(64, 2**18 // self.size)
        for start in range(0, points.shape[1], step):
            block = slice(start, start + step)
            table = self._one_germ_values(points[:, block])
            # At the nodes of a sparse grid most germs are zero, and with them most terms.
            nonzero = np.count_nonzero(table, axis=2) > 0
            alive = slice(None) if nonzero.all() else nonzero[self.terms.powers, self.terms.positions].all(axis=1)
            yield block, alive, _multiply_out(table, self.terms.take(alive))

    def _one_germ_values(self, points: np.ndarray) -> np.ndarray:
        if not self.families:
            return np.ones((1, 1, points.shape[1]))
        distinct, kind = self.kinds
        table = np.empty((self.highest_power + 1, *points.shape))
        for number, family in enumerate(distinct):
            table[:, kind == number] = family.evaluate(points[kind == number], self.highest_power)
        return table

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


def _multiply_out(table: np.ndarray, terms: Terms) -> np.ndarray:
    values = table[terms.powers[:, 0], terms.positions[:, 0]]
    for slot in range(1, terms.powers.shape[1]):
        values *= table[terms.powers[:, slot], terms.positions[:, slot]]
    return values


def _checked_terms(indices: ArrayLike, germs: int) -> Terms:
    table = np.asarray(indices)
    if table.ndim != 2 or table.shape[1] != germs or np.any(table < 0) or np.any(table % 1):
        raise ModelError(f"indices must be whole numbers from 0 in shape (terms, {germs}), got {table!r}")
    terms = Terms.from_dense(table.astype(np.intp))
    if not len(table) or table[0].any() or len(terms.unique()[0].powers) != len(table):
        raise ModelError("indices must start with the constant term, a row of zeros, and repeat no row")
    return terms


def check_size(size: int, germs: int) -> None:
    if size > MAX_TERMS:
        raise SizeError(
            f"a basis of {amount(size)} terms in {germs} germs is past the limit of {MAX_TERMS:,}. {WAYS_TO_SHRINK}"
        )


def check_truncation(degree: int, q: float = 1.0, *, lowest: int = 0) -> None:
    check_count("degree", degree, lowest)
    if not 0 < real_float(q) <= 1:
        raise ModelError(f"q must lie in (0, 1], where 1 is total-degree truncation, got {q!r}")


def basis_size(germs: int, degree: int, q: float = 1.0) -> int:
    """The number of terms in `total_degree_basis`, without building it. With q < 1 it stops past `MAX_TERMS`."""
    check_truncation(degree, q)
    if q == 1:
        return math.comb(germs + degree, degree)

    def count(free: int, highest: int, room: float) -> int:
        """The ways to give powers up to `highest` to `free` germs."""
        total = 1
        for power in range(1, highest + 1 if free else 0):  # the largest, which n germs have
            if power**q > room or total > MAX_TERMS:
                break
            for n in range(1, min(free, int(room / power**q)) + 1):
                total += math.comb(free, n) * count(free - n, power - 1, room - n * power**q)
        return total

    return count(germs, degree, degree**q * (1 + 1e-12))


@lru_cache(maxsize=128)
def total_degree_basis(families: tuple[Family, ...], degree: int, q: float = 1.0) -> Basis:
    """Every term whose multi-index has a q-norm of at most `degree`.

    Term 0 is the constant and terms 1 to n are the first-order terms in germ order. With `q` below 1 the
    truncation is hyperbolic: it drops interactions first.
    """
    if (size := basis_size(len(families), degree, q)) > MAX_TERMS:
        raise SizeError(
            f"degree {degree} in {len(families)} germs needs {'at least ' * (q < 1)}{amount(size)} terms, which is "
            f"past the limit of {MAX_TERMS:,}. {WAYS_TO_SHRINK}"
        )
    return Basis(families, truncated_terms(len(families), degree, q))


def truncated_terms(germs: int, degree: int, q: float = 1.0) -> Terms:
    """The terms of `total_degree_basis`, grown by one interacting germ at a time."""
    layer = Terms(*np.zeros((2, 1, 0), dtype=np.intp))
    layers, next_germ = [Terms.affine(0)], np.zeros(1, dtype=np.intp)
    while len(next_germ):
        rows, powers = repeat_ranges((degree - layer.powers.sum(axis=1)) * (next_germ < germs))
        grown = Terms(layer.positions[rows], np.column_stack([layer.powers[rows], powers + 1]))
        fitting, steps = repeat_ranges((germs - next_germ[rows]) * grown.within(degree, q))
        added = next_germ[rows[fitting]] + steps
        layer = Terms(np.column_stack([grown.positions[fitting], added]), grown.powers[fitting])
        next_germ = added + 1
        if len(added):
            layers.append(layer)
    return Terms.concatenate(layers).unique()[0]


def spanning_basis(families: tuple[Family, ...], parts: Sequence[Terms]) -> tuple[Basis, list[np.ndarray]]:
    """The basis of the affine terms and all `parts`, and the rows at which each part lies in it."""
    parts = [Terms.affine(len(families)), *parts]
    terms, rows = Terms.concatenate(parts).unique()
    return Basis(families, terms), np.split(rows, np.cumsum([len(part.powers) for part in parts]))[1:-1]
