"""Galerkin products: the Hermite algebra (Pajonk et al. 2011, appendices C and D), in every family."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis, basis_size, check_size, spanning_basis
from pcefilt.algebra.polynomials.triples import (
    MANY_SUMMANDS,
    check_summands,
    count_summands,
    expand_pairs,
    interacting_pairs,
)
from pcefilt.algebra.series.expansion import E, joint_truncation, on_joint_basis
from pcefilt.algebra.series.pieces import Piece, assemble, split, zero_coefficients
from pcefilt.algebra.series.truncation import Truncation, at_affordable_degree

_FEW_PAIRS = 10_000
"""A product with at most this many pairs of terms needs no check of its cost."""

_MANY_PAIRS = 2_000_000
"""With more pairs than this, the size of the result is checked first, which is quicker than counting summands."""

_SUMMANDS_AT_ONCE = 2**20
"""Components are multiplied in blocks of this many summands, which bounds the memory."""


class _Plan(NamedTuple):
    """Term ``columns[k]`` of a product sums ``values * a[left] * b[right]`` from ``starts[k]`` to the next start."""

    basis: Basis
    left: np.ndarray
    right: np.ndarray
    values: np.ndarray
    columns: np.ndarray
    starts: np.ndarray


def multiply(x: E, y: E) -> tuple[E, bool]:
    """Return the componentwise product within the variables' truncation, and whether it is exact."""
    truncation = joint_truncation(x, y)
    depth = max(x._depth, y._depth)
    arrays, basis, germs = on_joint_basis([x, y])
    factors = np.stack(np.broadcast_arrays(*arrays))
    pieces = []
    is_exact = True
    for factor_piece in split(basis, factors.reshape(2, -1, basis.size)):
        piece, has_all_terms = _truncated_product(factor_piece, truncation, depth)
        pieces.append(piece)
        is_exact = is_exact and has_all_terms
    coefficients, basis = assemble(pieces, basis.families, factors.shape[1:-1])
    return x._new(coefficients, basis, germs, truncation), is_exact


def _truncated_product(piece: Piece, truncation: Truncation, depth: int) -> tuple[Piece, bool]:
    """Multiply the two factors in `piece`. Return the product, and whether no term was dropped."""
    used = np.count_nonzero(piece.coefficients, axis=1) > 0
    full_degree = sum(int(piece.basis.degrees[mask].max(initial=0)) for mask in used)
    pairs = int(used.sum(axis=1).prod())

    def compute(truncation: Truncation) -> tuple[Piece, bool]:
        basis, coefficients = product(piece.basis, piece.coefficients, truncation)
        return piece._replace(basis=basis, coefficients=coefficients), truncation == Truncation(full_degree)

    needed = Truncation(min(full_degree, truncation.degree)) if truncation.q == 1 else truncation
    return at_affordable_degree(compute, needed, len(piece.positions), depth, pairs)


def product(basis: Basis, factors: np.ndarray, truncation: Truncation) -> tuple[Basis, np.ndarray]:
    """Multiply ``(2, components, terms)`` factors. Return the basis of the truncated product, and its series."""
    used = np.count_nonzero(factors, axis=1) > 0
    used[:, 0] = True
    plan = _plan(basis, used.tobytes(), truncation)
    coefficients = zero_coefficients(factors.shape[1:2], plan.basis.size)
    step = max(1, _SUMMANDS_AT_ONCE // len(plan.values))
    for start in range(0, len(coefficients), step):
        a, b = factors[:, start : start + step]
        summands = a[:, plan.left] * b[:, plan.right] * plan.values
        coefficients[start : start + step, plan.columns] = np.add.reduceat(summands, plan.starts, axis=1)
    return plan.basis, coefficients


@lru_cache(maxsize=32)
def _plan(basis: Basis, used: bytes, truncation: Truncation) -> _Plan:
    """Tabulate the triple products of the terms that the two factors use, which `used` gives as two masks."""
    left, right = (np.flatnonzero(mask) for mask in np.frombuffer(used, dtype=bool).reshape(2, -1))
    germs = len(basis.families)
    i, j = interacting_pairs(basis.terms.take(left), basis.terms.take(right), truncation.degree, germs)
    if len(i) > _MANY_PAIRS:
        check_size(basis_size(germs, *truncation), germs)
    if len(i) > _FEW_PAIRS:
        check_summands(count_summands(basis, left[i], right[j], truncation.degree), MANY_SUMMANDS, truncation.degree)
    pairs, terms, values = expand_pairs(basis, left[i], right[j], truncation.degree)
    kept = np.flatnonzero(terms.within(*truncation))
    result, (columns,) = spanning_basis(basis.families, [terms.take(kept)])
    kept = kept[np.argsort(columns, kind="stable")]
    columns, starts = np.unique(np.sort(columns), return_index=True)
    return _Plan(result, left[i[pairs[kept]]], right[j[pairs[kept]]], values[kept], columns, starts)
