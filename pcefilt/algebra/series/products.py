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
from pcefilt.algebra.series.expansion import E, align, joint_cap
from pcefilt.algebra.series.pieces import Piece, assemble, split, zero_coefficients
from pcefilt.algebra.series.truncation import Cap, at_affordable_cap

_FEW_PAIRS, _PAIRS_AT_LEISURE = 10_000, 2_000_000


class _Plan(NamedTuple):
    """Term ``k`` of the product sums ``values * a[left] * b[right]`` from ``starts[k]`` to the next start."""

    basis: Basis
    left: np.ndarray
    right: np.ndarray
    values: np.ndarray
    columns: np.ndarray
    starts: np.ndarray


def multiply(x: E, y: E) -> tuple[E, bool]:
    """The componentwise product of the series within the variables' truncation, and whether no term was dropped."""
    cap, shape, depth = joint_cap(x, y), np.broadcast_shapes(x.shape, y.shape), max(x._depth, y._depth)
    x, y = align(x, y)
    factors = np.stack([np.broadcast_to(each.coefficients, (*shape, x.basis.size)) for each in (x, y)])
    pieces = [_truncated_product(piece, cap, depth) for piece in split(x.basis, factors.reshape(2, -1, x.basis.size))]
    coefficients, basis = assemble([piece for piece, _ in pieces], x.basis.families, shape)
    return type(x)(coefficients, basis, x.germs, cap), all(whole for _, whole in pieces)


def _truncated_product(piece: Piece, cap: Cap, depth: int) -> tuple[Piece, bool]:
    used = np.count_nonzero(piece.coefficients, axis=1) > 0
    full = sum(int(piece.basis.degrees[mask].max(initial=0)) for mask in used)

    def compute(cap: Cap) -> tuple[Piece, bool]:
        basis, coefficients = product(piece.basis, piece.coefficients, cap)
        return piece._replace(basis=basis, coefficients=coefficients), cap == Cap(full)

    needed = Cap(min(full, cap.degree)) if cap.q == 1 else cap
    return at_affordable_cap(compute, needed, len(piece.positions), depth, int(used.sum(axis=1).prod()))


def product(basis: Basis, factors: np.ndarray, cap: Cap) -> tuple[Basis, np.ndarray]:
    """The product of ``(2, components, terms)`` factors, on the terms that it has within `cap`."""
    used = np.count_nonzero(factors, axis=1) > 0
    used[:, 0] = True
    plan = _plan(basis, used.tobytes(), cap)
    coefficients = zero_coefficients(factors.shape[1:2], plan.basis.size)
    step = max(1, 2**20 // len(plan.values))
    for start in range(0, len(coefficients), step):
        a, b = factors[:, start : start + step]
        summands = a[:, plan.left] * b[:, plan.right] * plan.values
        coefficients[start : start + step, plan.columns] = np.add.reduceat(summands, plan.starts, axis=1)
    return plan.basis, coefficients


@lru_cache(maxsize=32)
def _plan(basis: Basis, used: bytes, cap: Cap) -> _Plan:
    left, right = (np.flatnonzero(mask) for mask in np.frombuffer(used, dtype=bool).reshape(2, -1))
    germs = len(basis.families)
    i, j = interacting_pairs(basis.terms.take(left), basis.terms.take(right), cap.degree, germs)
    if len(i) > _PAIRS_AT_LEISURE:  # finding the true size would take long, so judge by its bound
        check_size(basis_size(germs, *cap), germs)
    if len(i) > _FEW_PAIRS:
        check_summands(count_summands(basis, left[i], right[j], cap.degree), MANY_SUMMANDS, cap.degree)
    pairs, terms, values = expand_pairs(basis, left[i], right[j], cap.degree)
    kept = np.flatnonzero(terms.within(*cap))
    result, (columns,) = spanning_basis(basis.families, [terms.take(kept)])
    kept = kept[np.argsort(columns, kind="stable")]
    columns, starts = np.unique(np.sort(columns), return_index=True)
    return _Plan(result, left[i[pairs[kept]]], right[j[pairs[kept]]], values[kept], columns, starts)
