"""A Markov chain of standard normal vectors, written in independent innovations by Lévy's bridge construction.

The last row is drawn first, then the first row given it, and then each midpoint given its two ends. So a row depends on
the innovations of about log₂(rows) rows, and memory grows only linearly with the rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_ROUNDING = 1e-12
"""A variance below this is what rounding leaves of a direction in which nothing is random."""

_LEAST_SINGULAR_VALUE = 1e-7
"""Variables with unit variance are taken to be dependent along a direction with a smaller singular value."""


class _Level(NamedTuple):
    """Rows that are drawn together, each between two that were drawn before."""

    before: np.ndarray
    rows: np.ndarray
    after: np.ndarray


class GaussianChain:
    """Row k is ``gains[k, 0] @ row[parents[k, 0]] + gains[k, 1] @ row[parents[k, 1]] + roots[k] @ innovation[k]``.

    Parameters
    ----------
    correlations : (rows - 1, size, size) array
        Entry k is ``E[row[k + 1] row[k]ᵀ]``.

    Attributes
    ----------
    innovations : (count, 2) array of int
        The row and the component of each innovation that has an effect, from the coarsest to the finest.
    """

    def __init__(self, correlations: np.ndarray) -> None:
        count = len(correlations) + 1
        size = correlations.shape[-1]
        self._parents = np.full((count, 2), count - 1)
        self._gains = np.zeros((count, 2, size, size))
        self._roots = np.zeros((count, size, size))
        self._roots[-1] = np.eye(size)
        self._order = [np.array([count - 1])]
        if count > 1:
            self._build_bridge(_as_contractions(correlations))
        rows = np.concatenate(self._order)
        places, components = np.nonzero(self._roots[rows].any(axis=1))
        self.innovations = np.column_stack([rows[places], components])

    def _build_bridge(self, neighbours: np.ndarray) -> None:
        identity = np.eye(neighbours.shape[-1])
        across = np.empty(self._roots.shape)  # The correlation between the two ends of each midpoint.

        def correlation(before: np.ndarray, after: np.ndarray) -> np.ndarray:
            is_next = (after - before == 1)[:, None, None]
            return np.where(is_next, neighbours[before], across[(before + after) // 2])

        levels = _midpoints(len(neighbours))
        for before, rows, after in reversed(levels):
            first_half = correlation(before, rows)
            second_half = correlation(rows, after)
            whole = second_half @ first_half
            across[rows] = whole
            # This is Kalman's update of the midpoint, given the row before it, by the row after it.
            forecast = identity - first_half @ first_half.mT
            gain = forecast @ second_half.mT @ _inverse(identity - whole @ whole.mT)
            self._parents[rows] = np.column_stack([before, after])
            self._gains[rows, 0] = first_half - gain @ whole
            self._gains[rows, 1] = gain
            self._roots[rows] = _root(forecast - gain @ second_half @ forecast)
        (whole,) = correlation(np.array([0]), np.array([len(neighbours)]))
        self._gains[0, 1] = whole.T
        self._roots[0] = _root(identity - whole.T @ whole)
        self._order += [np.array([0]), *(level.rows for level in levels)]

    def values(self, innovations: np.ndarray) -> np.ndarray:
        """Return the ``(rows, size, Q)`` values for ``(innovations, Q)`` standard normals."""
        values = np.zeros((*self._roots.shape[:2], innovations.shape[1]))
        values[*self.innovations.T] = innovations
        values = self._roots @ values
        for rows in self._order[1:]:
            for side in range(2):
                values[rows] += self._gains[rows, side] @ values[self._parents[rows, side]]
        return values

    def loadings(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the innovations that a row depends on, in the form of `innovations`, and its matrix on them."""
        size = self._roots.shape[-1]
        last = len(self._roots) - 1
        # The weight of a row passes to its parents once no row that was drawn after it is left.
        weights = {row: np.eye(size)}
        innovations = []
        columns = []
        while weights:
            current = max(weights, key=self._drawing_order)
            weight = weights.pop(current)
            loading = weight @ self._roots[current]
            components = np.flatnonzero(loading.any(axis=0))
            innovations += [(current, component) for component in components]
            columns.append(loading[:, components])
            if current != last:
                for parent, gain in zip(self._parents[current].tolist(), self._gains[current], strict=True):
                    weights[parent] = weights.get(parent, 0.0) + weight @ gain
        return np.array(innovations[::-1]).reshape(-1, 2), np.hstack(columns)[:, ::-1]

    def _drawing_order(self, row: int) -> tuple[int, int]:
        """Return a key that is greater for a row than for its parents."""
        before, after = self._parents[row]
        is_between = int(before < row < after)
        return is_between, before - after if is_between else -row


def _midpoints(last: int) -> list[_Level]:
    """Halve the rows from 0 to `last` again and again."""
    levels = []
    before = np.array([0])
    after = np.array([last])
    while np.any(after - before > 1):
        has_midpoint = after - before > 1
        level = _Level(before[has_midpoint], (before + after)[has_midpoint] // 2, after[has_midpoint])
        levels.append(level)
        before = np.concatenate([level.before, level.rows])
        after = np.concatenate([level.rows, level.after])
    return levels


def _as_contractions(correlations: np.ndarray) -> np.ndarray:
    """Return the nearest matrices with no singular value over 1. One that is 1 but for rounding becomes 1."""
    left, values, right = np.linalg.svd(correlations)
    return (left * np.where(values > 1 - _ROUNDING, 1.0, values)[:, None]) @ right


def _root(covariances: np.ndarray) -> np.ndarray:
    """Return square roots, with a column of zeros for each direction without variance."""
    values, vectors = np.linalg.eigh(covariances)
    return vectors * np.sqrt(np.where(values > _ROUNDING, values, 0.0))[..., None, :]


def _inverse(covariances: np.ndarray) -> np.ndarray:
    """Return the inverse of each covariance, within the directions in which it has variance."""
    values, vectors = np.linalg.eigh(covariances)
    return (vectors / np.where(values > _ROUNDING, values, np.inf)[..., None, :]) @ vectors.mT


def germ_correlations(coefficients: np.ndarray, germs: int, lag_covariances: np.ndarray) -> np.ndarray:
    """Return the correlations between the germs of successive rows that give their series these covariances.

    Parameters
    ----------
    coefficients : (rows, variables, terms) array
        Terms 1 to `germs` are the first-order ones.
    lag_covariances : (rows - 1, variables, variables) array
        Entry k is the covariance of row k + 1 with row k.
    """
    stds = np.linalg.norm(coefficients[..., 1:], axis=-1, keepdims=True)
    scales = np.where(stds > 0, stds, 1.0)
    anomalies = coefficients[..., 1:] / scales
    # Each row is taken as the Gaussian with its covariance that lies nearest to its first-order part.
    left, values, right = np.linalg.svd(anomalies, full_matrices=False)
    is_kept = values > _LEAST_SINGULAR_VALUE
    whitening = left.mT / np.where(is_kept, values, np.inf)[..., None]
    first_order = right[..., :germs] * is_kept[..., None]
    turn_left, _, turn_right = np.linalg.svd(first_order)
    rank = min(first_order.shape[1:])
    used, unused = np.split(turn_right, [rank], axis=1)
    to_germs = (turn_left[..., :rank] @ used).mT @ whitening / scales.mT
    # The directions of the germs that no variable has are carried on unchanged, so that they need no innovations.
    return to_germs[1:] @ lag_covariances @ to_germs[:-1].mT + unused[1:].mT @ unused[:-1]
