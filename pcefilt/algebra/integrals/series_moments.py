"""Central moments of exact series, without truncation."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.integrals.statistics import moments_of_sum
from pcefilt.algebra.polynomials.basis import Basis, spanning_basis
from pcefilt.algebra.polynomials.families import SizeError
from pcefilt.algebra.polynomials.quadrature import scattered_rule, tensor_rule
from pcefilt.algebra.series.pieces import restrict, split
from pcefilt.algebra.series.products import product
from pcefilt.algebra.series.truncation import Truncation
from pcefilt.runtime.errors import warn_accuracy

_TENSOR_NODES = 200_000
"""Up to this size, an exact Gauss rule is quicker than multiplying the series out."""

_SCATTERED_POINTS = 2**16
"""A moment that is too large for both ways is estimated from this many points, to about a percent."""


class _Series(NamedTuple):
    """The ``(components, terms)`` coefficients of some series, and their basis."""

    basis: Basis
    coefficients: np.ndarray


def series_moments(basis: Basis, coefficients: np.ndarray, order: int) -> np.ndarray:
    """Compute the ``(order + 1, components)`` central moments of ``(components, terms)`` series, from order 0.

    Each series is a sum of independent blocks of terms, whose moments are found separately.
    """
    if order <= 2 or basis.is_gaussian:  # Up to order 2, every distribution has the moments of a Gaussian.
        return _gaussian_moments(coefficients, order)
    moments = np.zeros((order + 1, len(coefficients)))
    moments[0] = 1.0
    for piece in split(basis, coefficients):
        if piece.basis.is_gaussian:
            moments[:, piece.rows] = _gaussian_moments(piece.coefficients, order)
            continue
        for columns in _independent_blocks(piece.basis):
            _, block_basis = restrict(piece.basis, np.append(0, columns))
            centred = np.pad(piece.coefficients[:, columns], [(0, 0), (1, 0)])
            block = _block_moments(_Series(block_basis, centred), order)
            moments[:, piece.rows] = moments_of_sum(moments[:, piece.rows], block)
    return moments


def _gaussian_moments(coefficients: np.ndarray, order: int) -> np.ndarray:
    variances = np.vecdot(coefficients[:, 1:], coefficients[:, 1:])
    moments = np.zeros((order + 1, len(coefficients)))
    moments[0] = 1.0
    for n in range(2, order + 1, 2):
        moments[n] = (n - 1) * variances * moments[n - 2]
    return moments


def _independent_blocks(basis: Basis) -> list[np.ndarray]:
    """Group the terms after the constant so that different groups share no germ."""
    positions, powers = basis.terms.take(slice(1, None))
    positions = np.where(powers > 0, positions, positions[:, :1])
    # Each germ takes the lowest label among the germs that share a term with it, until each term has one label.
    labels = np.arange(len(basis.families))
    while np.ptp(labels[positions], axis=1).any():
        np.minimum.at(labels, positions, labels[positions].min(axis=1, keepdims=True))
    blocks = labels[positions[:, 0]]
    order = np.argsort(blocks, kind="stable")
    return np.split(order + 1, np.flatnonzero(np.diff(blocks[order])) + 1)


def _block_moments(series: _Series, order: int) -> np.ndarray:
    """Compute the moments of centred series by an exact Gauss rule, or else by Galerkin products."""
    basis = series.basis
    highest = np.zeros(len(basis.families), dtype=int)
    np.maximum.at(highest, basis.terms.positions, basis.terms.powers)
    points = (highest * order // 2 + 1).tolist()
    if math.prod(points) <= _TENSOR_NODES:
        nodes, weights = tensor_rule(basis.families, points)
    else:
        try:
            return _moments_by_products(series, order)
        except SizeError:
            nodes, weights = scattered_rule(basis.families, _SCATTERED_POINTS)
            warn_accuracy(
                f"An exact moment of order {order} on {basis} is past the size limit, so it was estimated from "
                f"{len(weights):,} quasi-random points. Shrink the basis with `x.truncate(degree)`."
            )
    values = basis.sum_series(series.coefficients, nodes)
    return np.array([values**n @ weights for n in range(order + 1)])


def _moments_by_products(series: _Series, order: int) -> np.ndarray:
    """Compute each E[x^n] as the inner product of two powers of about n/2."""
    one = np.zeros_like(series.coefficients)
    one[:, 0] = 1.0
    powers = [_Series(series.basis, one), series]
    for n in range(2, (order + 1) // 2 + 1):
        # The last power of an odd order is needed only on the terms of the one before it.
        truncation = Truncation(min(n, order - n) * series.basis.degree)
        powers.append(_Series(*product(*_on_one_basis(powers[-1], series), truncation)))
    moments = []
    for n in range(order + 1):
        _, pair = _on_one_basis(powers[n // 2], powers[n - n // 2])
        moments.append(np.vecdot(*pair))
    return np.array(moments)


def _on_one_basis(a: _Series, b: _Series) -> tuple[Basis, np.ndarray]:
    """Return a basis that spans both series, and their ``(2, components, terms)`` coefficients on it."""
    basis, columns = spanning_basis(a.basis.families, [a.basis.terms, b.basis.terms])
    pair = np.zeros((2, len(a.coefficients), basis.size))
    pair[0][:, columns[0]] = a.coefficients
    pair[1][:, columns[1]] = b.coefficients
    return basis, pair
