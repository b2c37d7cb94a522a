"""Fits series to values at weighted nodes, for the methods that need coefficients."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pcefilt.algebra.polynomials.basis import highest_degree, total_degree_basis
from pcefilt.algebra.representations.distribution import Distribution, WeightedNodes
from pcefilt.algebra.representations.nodes import Moments, weighted_moments
from pcefilt.algebra.representations.series import Series
from pcefilt.algebra.series.transforms import Transform

_MOST_TERMS = 300
_NODES_PER_TERM = 50
_MOST_NODES = 2**14
_HIGHEST_DEGREE = 8
"""A least-squares fit takes the highest degree that these four limits allow."""

_SMALLEST_EIGENVALUE = 0.5
"""The Gram matrix would be the identity with enough nodes. Its eigenvalues are raised to at least this."""


def least_squares_series(table: WeightedNodes, means: np.ndarray) -> Series:
    """Fit a series to the paths of `table`, and give it the ``(rows, variables)`` means."""
    weights = table.weights[:_MOST_NODES]
    most_terms = min(_MOST_TERMS, len(weights) // _NODES_PER_TERM)
    basis = total_degree_basis(table.families, highest_degree(len(table.families), _HIGHEST_DEGREE, most_terms))
    polynomials = basis.evaluate(table.nodes.points[:, :_MOST_NODES])
    weighted = polynomials * (weights / weights.sum())
    deviations = np.nan_to_num(table.paths[..., :_MOST_NODES] - means[..., None])
    # High degrees live in tails that hold few nodes, where a plain solution would follow their noise.
    eigenvalues, directions = np.linalg.eigh(weighted @ polynomials.T)
    inverse = (directions / np.maximum(eigenvalues, _SMALLEST_EIGENVALUE)) @ directions.T
    coefficients = deviations @ weighted.T @ inverse
    coefficients[..., 0] = means
    return Series.plain(basis, coefficients)


def first_order_series(distribution: Distribution, transforms: Sequence[Transform]) -> tuple[Series, Moments]:
    """Return a series of degree 1 with each variable's mean and variance in its coordinate, and the true moments."""
    coefficients = []
    moments = []
    for table in distribution.tables():
        count = table.paths.shape[1]
        of_paths = _first_order(table, table.paths, transforms[:count])
        of_constants = _first_order(table, table.constants[None], transforms[count:])
        block = np.hstack([of_paths, np.repeat(of_constants, table.row_count, axis=0)])
        unused_germs = len(distribution.families) - len(table.families)
        coefficients.append(np.pad(block, [(0, 0), (0, 0), (0, unused_germs)]))
        moments.append(table.moments())
    series = Series(total_degree_basis(distribution.families, 1), np.concatenate(coefficients), tuple(transforms))
    return series, Moments(*np.concatenate(moments, axis=1))


def _first_order(table: WeightedNodes, values: np.ndarray, transforms: Sequence[Transform]) -> np.ndarray:
    """Return the coefficients of ``(rows, variables, nodes)`` values at the nodes of `table`."""
    coordinates = np.empty(values.shape)
    for place, transform in enumerate(transforms):
        coordinates[:, place] = transform.inverse(values[:, place])
    coordinates[np.isinf(coordinates)] = np.nan
    means, stds = np.nan_to_num(weighted_moments(coordinates, table.weights))[..., None]
    coordinates -= means
    coordinates[np.isnan(coordinates)] = 0.0
    slopes = coordinates @ (table.nodes.points * table.weights).T
    lengths = np.linalg.norm(slopes, axis=-1, keepdims=True) + 1e-300
    return np.concatenate([means, slopes * stds / lengths], axis=-1)
