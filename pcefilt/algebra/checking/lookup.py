"""Values at weighted nodes, as a distribution and as a function of the germs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis, basis_size, total_degree_basis
from pcefilt.algebra.polynomials.families import Family

_MOST_TERMS = 300
_NODES_PER_TERM = 50
_MOST_FITTED = 2**14
_HIGHEST_DEGREE = 8


@dataclass(frozen=True, eq=False)
class Cells:
    """Cuts the space of the germs into one cell per node, near that node and with its weight as probability.

    The nodes are halved again and again by some germ, and each cut splits the probability as the halves split the
    weight. So a function that takes each node's value in its cell has exactly the distribution of the nodes.

    Attributes
    ----------
    order : (2**depth,) array
        The node of each cell.
    cuts : tuple of (int, array)
        At each depth, the germ, and the share of each part that goes to its lower half.
    """

    families: tuple[Family, ...]
    order: np.ndarray
    cuts: tuple[tuple[int, np.ndarray], ...]

    @classmethod
    def of(cls, families: Sequence[Family], points: np.ndarray, weights: np.ndarray, values: np.ndarray) -> Cells:
        """The germs that matter most to the ``(outputs, nodes)`` values are cut most often."""
        unresolved = _importance(points, values)
        count = len(weights)
        depth, cuts = (count - 1).bit_length(), []
        order = np.arange(2**depth)
        padded = np.append(weights, np.zeros(2**depth - count))
        for level in range(depth):
            parts, germ = order.reshape(2**level, -1), int(unresolved.argmax())
            unresolved[germ] /= 4
            ranks = np.argsort(points[germ, parts % count], axis=1, kind="stable")
            order = np.take_along_axis(parts, ranks, axis=1).ravel()
            lower, upper = padded[order].reshape(2**level, 2, -1).sum(axis=2).T
            cuts.append((germ, lower / np.maximum(lower + upper, 1e-300)))
        return cls(tuple(families), order % count, tuple(cuts))

    def node_at(self, points: np.ndarray) -> np.ndarray:
        """The node whose cell holds each of the ``(germs, Q)`` points."""
        from scipy.special import ndtr

        shares = {germ: ndtr(self.families[germ].to_normal(points[germ])) for germ in dict(self.cuts)}
        cell = np.zeros(points.shape[1], dtype=np.intp)
        for germ, cuts in self.cuts:
            cut = cuts[cell]
            upper = (shares[germ] >= cut) & (cut < 1)
            shares[germ] = (shares[germ] - upper * cut) / np.where(upper, 1 - cut, cut)
            cell = 2 * cell + upper
        return self.order[cell]


def _importance(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each germ's mean squared correlation with the values, and a little for what correlation cannot show."""
    units = [np.nan_to_num(rows - np.nanmean(rows, axis=1, keepdims=True)) for rows in (points, values)]
    germs, outputs = (rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300) for rows in units)
    shares = np.mean((germs @ outputs.T) ** 2, axis=1)
    return shares + (1 - min(shares.sum(), 0.99)) / (4 * len(shares))


def weighted_quantiles(values: np.ndarray, weights: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """``(probabilities, ...)`` quantiles along the last axis of `values`, without the NaNs."""
    quantiles = np.empty((len(probabilities), *values.shape[:-1]))
    for index in np.ndindex(values.shape[:-1]):
        row = values[index]
        order = np.argsort(row)[: np.count_nonzero(~np.isnan(row))]
        below = np.cumsum(weights[order])
        quantiles[:, *index] = np.interp(probabilities * below[-1], below - weights[order] / 2, row[order])
    return quantiles


def fitted_series(
    families: tuple[Family, ...], points: np.ndarray, weights: np.ndarray, values: np.ndarray, means: np.ndarray
) -> tuple[Basis, np.ndarray]:
    """The ``(outputs, terms)`` least-squares series of values that no series holds whole, with the given means."""
    points, weights, values = points[:, :_MOST_FITTED], weights[:_MOST_FITTED], values[:, :_MOST_FITTED]
    most = min(_MOST_TERMS, len(weights) // _NODES_PER_TERM)
    degree = max((n for n in range(1, _HIGHEST_DEGREE + 1) if basis_size(len(families), n) <= most), default=1)
    basis = total_degree_basis(families, degree)
    polynomials, gaps = basis.evaluate(points), np.nan_to_num(values - means[:, None])
    weighted = polynomials * (weights / weights.sum())
    # High degrees live in tails that hold few nodes, where a plain solution would follow their noise.
    gram = weighted @ polynomials.T
    sizes, directions = np.linalg.eigh(gram)
    coefficients = gaps @ weighted.T @ (directions / np.maximum(sizes, 0.5)) @ directions.T
    coefficients[:, 0] = means
    return basis, coefficients
