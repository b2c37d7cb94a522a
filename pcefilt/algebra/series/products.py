"""Galerkin products: the Hermite algebra (Pajonk et al. 2011, appendices C and D), in every family."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis, basis_size, check_size, spanning_basis
from pcefilt.algebra.polynomials.quadrature import scattered_rule
from pcefilt.algebra.polynomials.triples import expand_pairs, interacting_pairs
from pcefilt.algebra.series.expansion import E, align, check_series, joint_cap, zero_coefficients
from pcefilt.algebra.series.pieces import assemble, split
from pcefilt.algebra.series.truncation import Cap, lost_shares, report_loss

_PAIRS_IN_FULL = 20_000
_PAIRS_AT_LEISURE = 2_000_000


class _Plan(NamedTuple):
    """Term ``k`` of the product sums ``values * a[left] * b[right]`` from ``starts[k]`` to the next start."""

    basis: Basis
    left: np.ndarray
    right: np.ndarray
    values: np.ndarray
    columns: np.ndarray
    starts: np.ndarray


def multiply(x: E, y: E) -> E:
    """The componentwise product, projected onto the terms within the variables' truncation."""
    check_series(x, y)
    cap, shape = joint_cap(x, y), np.broadcast_shapes(x.shape, y.shape)
    x, y = (factor.broadcast_to(shape) for factor in align(x, y))
    pieces, shares = [], np.zeros(x.size)
    for piece in split(x.basis, np.stack([x._rows, y._rows])):
        basis, coefficients, lost = _truncated_product(piece.basis, piece.coefficients, cap)
        pieces.append(piece._replace(basis=basis, coefficients=coefficients))
        shares[piece.rows] = lost_shares(coefficients, lost)
    report_loss(shares, "a product", cap)
    return assemble(pieces, x, cap)


def _truncated_product(basis: Basis, factors: np.ndarray, cap: Cap) -> tuple[Basis, np.ndarray, np.ndarray]:
    """The product's basis and coefficients, and the variance that lies beyond them."""
    used = np.count_nonzero(factors, axis=1) > 0
    full = Cap(sum(int(basis.degrees[mask].max(initial=0)) for mask in used))
    if full.degree <= cap.degree and cap.q == 1:
        return *product(basis, factors, full), np.zeros(factors.shape[1])
    if used.sum(axis=1).prod() <= _PAIRS_IN_FULL:
        whole_basis, whole = product(basis, factors, full)
        kept_basis, kept = _within(whole_basis, cap)
        return kept_basis, whole[:, kept], np.sum(whole[:, ~kept] ** 2, axis=1)
    kept_basis, coefficients = product(basis, factors, cap)
    nodes, weights = scattered_rule(basis.families, 1024)
    residual = basis.sum_series(factors, nodes).prod(axis=0) - kept_basis.sum_series(coefficients, nodes)
    return kept_basis, coefficients, residual**2 @ weights


@lru_cache(maxsize=64)
def _within(basis: Basis, cap: Cap) -> tuple[Basis, np.ndarray]:
    kept = basis.terms.within(*cap)
    return Basis(basis.families, basis.terms.take(kept)), kept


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
    pairs, terms, values = expand_pairs(basis, left[i], right[j], cap.degree)
    kept = np.flatnonzero(terms.within(*cap))
    result, (columns,) = spanning_basis(basis.families, [terms.take(kept)])
    kept = kept[np.argsort(columns, kind="stable")]
    columns, starts = np.unique(np.sort(columns), return_index=True)
    return _Plan(result, left[i[pairs[kept]]], right[j[pairs[kept]]], values[kept], columns, starts)
