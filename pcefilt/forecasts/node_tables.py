"""The moments and the series of values at weighted nodes."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from pcefilt.algebra.series.transforms import Transform
from pcefilt.forecasts.paths import NodeValues


def weighted_moments(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The means and stds along the last axis, where a NaN counts for nothing. A constant has no spread at all."""
    first = np.fmax.reduce(values[..., weights >= np.quantile(weights, 0.9)], axis=-1, keepdims=True)
    if np.isfinite(gaps := values - first).all():
        shifts = gaps @ weights / weights.sum()
        gaps -= shifts[..., None]
        return np.array([first[..., 0] + shifts, np.sqrt(np.square(gaps, out=gaps) @ weights / weights.sum())])
    gaps, totals = np.nan_to_num(values - first), ~np.isnan(values) @ weights
    shifts = gaps @ weights / totals
    squares = np.where(np.isnan(values), 0.0, gaps - shifts[..., None]) ** 2
    return np.array([first[..., 0] + shifts, np.sqrt(squares @ weights / totals)])


def first_order(values: np.ndarray, transforms: tuple[Transform, ...], nodes: NodeValues) -> np.ndarray:
    """Series with the mean and the variance that the ``(..., variables, nodes)`` values have in their coordinates."""
    coordinates = np.stack([each.inverse(values[..., i, :]) for i, each in enumerate(transforms)], axis=-2)
    coordinates[np.isinf(coordinates)] = np.nan
    with np.errstate(all="ignore"):
        means, stds = np.nan_to_num(weighted_moments(coordinates, nodes.weights))[..., None]
    slopes = np.nan_to_num(coordinates - means) @ (nodes.points * nodes.weights).T
    return np.concatenate([means, slopes * stds / (np.linalg.norm(slopes, axis=-1, keepdims=True) + 1e-300)], axis=-1)


def tabulate(blocks: Iterable[NodeValues], transforms: tuple[Transform, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The ``(rows, variables, terms)`` series of some blocks of rows, and their means and stds."""
    series, moments = [], []
    for block in blocks:
        series.append(first_order(block.states, transforms[: block.states.shape[1]], block))
        moments.append(weighted_moments(block.states, block.weights))
    last, count = block.row()[0][None], block.states.shape[1]
    coefficients = np.repeat(first_order(last, transforms, block), sum(map(len, series)), axis=0)
    tables = np.repeat(weighted_moments(last, block.weights), len(coefficients), axis=1)
    coefficients[:, :count], tables[..., :count] = np.concatenate(series), np.concatenate(moments, axis=1)
    return coefficients, tables
