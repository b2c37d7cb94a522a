"""Moments of any order and Sobol indices, from the coefficients."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis, spanning_basis
from pcefilt.algebra.polynomials.germs import Germ, locate
from pcefilt.algebra.polynomials.quadrature import scattered_rule, tensor_rule
from pcefilt.algebra.series.expansion import Expansion
from pcefilt.algebra.series.pieces import restrict, split
from pcefilt.algebra.series.products import product
from pcefilt.algebra.series.truncation import Cap
from pcefilt.errors import ModelError, warn_accuracy

_TENSOR_NODES = 200_000


def central_moments(variable: Expansion, order: int) -> np.ndarray:
    """E[(x - mean)^n] for n from 0 to `order`, along a new first axis, without truncation."""
    moments = np.zeros((order + 1, variable.size))
    moments[0] = 1.0
    for piece in split(variable.basis, variable._rows):
        for columns in _independent_blocks(piece.basis):
            _, basis = restrict(piece.basis, np.append(0, columns))
            coefficients = np.pad(piece.coefficients[:, columns], [(0, 0), (1, 0)])
            block = _block_moments(basis, coefficients, order)
            moments[:, piece.rows] = moments_of_sum(moments[:, piece.rows], block)
    return moments.reshape(order + 1, *variable.shape)


def moments_of_sum(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The moments of a sum of two independent variables, from theirs."""
    return np.array([sum(math.comb(n, k) * a[k] * b[n - k] for k in range(n + 1)) for n in range(len(a))])


def _independent_blocks(basis: Basis) -> list[np.ndarray]:
    """The terms after the constant, in groups that share no germ."""
    if basis.size == 1:
        return []
    positions, powers = basis.terms.take(slice(1, None))
    positions = np.where(powers > 0, positions, positions[:, :1])
    labels = np.arange(len(basis.families))
    while np.ptp(labels[positions], axis=1).any():
        np.minimum.at(labels, positions, labels[positions].min(axis=1, keepdims=True))
    owners = labels[positions[:, 0]]
    order = np.argsort(owners, kind="stable")
    return np.split(order + 1, np.flatnonzero(np.diff(owners[order])) + 1)


def _block_moments(basis: Basis, coefficients: np.ndarray, order: int) -> np.ndarray:
    highest = np.zeros(len(basis.families), dtype=int)
    np.maximum.at(highest, basis.terms.positions, basis.terms.powers)
    points = (highest * order // 2 + 1).tolist()
    if math.prod(points) <= _TENSOR_NODES:
        nodes, weights = tensor_rule(basis.families, points)
    else:
        try:
            return _moments_by_products(basis, coefficients, order)
        except ModelError:
            nodes, weights = scattered_rule(basis.families, 2**16)
            warn_accuracy(
                f"an exact moment of order {order} on {basis} is past the size limit, so it was estimated "
                f"from {len(weights):,} quasi-random points; `x.truncate(degree)` shrinks the basis"
            )
    values = basis.sum_series(coefficients, nodes)
    return np.array([values**n @ weights for n in range(order + 1)])


def _moments_by_products(basis: Basis, coefficients: np.ndarray, order: int) -> np.ndarray:
    """E[x^n] as the inner product of two powers of about n/2."""
    powers = [(basis, np.eye(1, basis.size) * np.ones_like(coefficients)), (basis, coefficients)]
    for n in range(2, (order + 1) // 2 + 1):
        # The last power of an odd order is needed only on the terms of the one before it.
        powers.append(product(*_paired(powers[-1], powers[1]), Cap(min(n, order - n) * basis.degree)))
    pairs = (_paired(powers[n // 2], powers[n - n // 2])[1] for n in range(order + 1))
    return np.array([np.vecdot(*pair) for pair in pairs])


def _paired(a: tuple[Basis, np.ndarray], b: tuple[Basis, np.ndarray]) -> tuple[Basis, np.ndarray]:
    basis, columns = spanning_basis(a[0].families, [a[0].terms, b[0].terms])
    pair = np.zeros((2, len(a[1]), basis.size))
    pair[0][:, columns[0]], pair[1][:, columns[1]] = a[1], b[1]
    return basis, pair


def sobol_indices(variable: Expansion, groups: Sequence[Sequence[Germ]], total: bool) -> np.ndarray:
    """The share of variance in the terms of each group alone, or with `total` in all terms that have it."""
    positions, powers = variable.basis.terms.take(slice(1, None))
    squares = variable.coefficients[..., 1:] ** 2
    located = locate([germ for group in groups for germ in group], variable.germs)
    shares = np.zeros((*variable.shape, len(groups)))
    for number, members in enumerate(np.split(located, np.cumsum([len(group) for group in groups]))[:-1]):
        inside = np.isin(positions, members) & (powers > 0)
        counted = inside.any(axis=1) if total else (inside | (powers == 0)).all(axis=1)
        shares[..., number] = squares[..., counted].sum(axis=-1)
    variance = squares.sum(axis=-1, keepdims=True)
    return shares / np.where(variance > 0, variance, 1.0)


def used_germs(variable: Expansion) -> list[Germ]:
    """The germs on which some component depends."""
    positions, powers = variable.basis.terms.take(np.flatnonzero(variable._rows.any(axis=0)))
    return [variable.germs[position] for position in np.unique(positions[powers > 0])]
