"""Fixed increments of process noise, so that the same call gives the same paths."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pcefilt.algebra.polynomials.quadrature import normal_quantile
from pcefilt.algebra.representations.nodes import REPLICATES

_PATHS_PER_CONDITION = 8
_FEWEST_PER_REPLICATE = 64
_OVERFLOWING = 1e140


class Increments:
    """Latin hypercubes of standard normals, one for each replicate of the paths.

    Where there are paths enough, each is made exactly white and uncorrelated with the past (moment matching). Then a
    linear model has no sampling error in its moments, and a nearly linear one has little.
    """

    def __init__(self, weights: np.ndarray, is_noisy: list[bool], seed: int) -> None:
        self._noisy = np.flatnonzero(is_noisy)
        self._order = np.random.default_rng(seed)
        self._groups = REPLICATES if len(weights) >= _FEWEST_PER_REPLICATE * REPLICATES else 1
        self._weights = self._grouped(weights[None])
        self._weights /= self._weights.sum(axis=-1, keepdims=True)
        count = len(weights) // self._groups
        scores = normal_quantile((np.arange(count) + 0.5) / count)
        self._scores = np.tile(scores / scores.std(), (self._groups, 2 * len(self._noisy), 1))

    def _grouped(self, rows: np.ndarray) -> np.ndarray:
        """Return ``(rows, paths)`` values as ``(groups, rows, paths of a group)``."""
        return rows.reshape(len(rows), -1, self._groups).transpose(2, 0, 1).copy()

    def draw(self, states: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Return ``(2, states, paths)`` standard normals, for the two halves of a step from these values."""
        normals = self._order.permuted(self._scores, axis=-1)
        conditions = 1 + normals.shape[1] + len(states) + len(parameters)
        if normals.shape[-1] >= _PATHS_PER_CONDITION * conditions:
            normals = self._whitened(normals, self._grouped(np.vstack([states, parameters])))
        noise = np.zeros((2, *states.shape))
        noise[:, self._noisy] = normals.transpose(1, 2, 0).reshape(2, len(self._noisy), -1)
        return noise

    def _whitened(self, normals: np.ndarray, past: np.ndarray) -> np.ndarray:
        weights = self._weights
        past[~(np.abs(past) < _OVERFLOWING)] = 0.0
        past -= past[..., :1].copy()  # A constant is then exactly zero.
        past -= past @ weights.mT
        past /= np.sqrt(past**2 @ weights.mT) + 1e-300
        weighted_past = (past * weights).mT
        gram = past @ weighted_past + 1e-9 * np.eye(past.shape[1])
        normals -= normals @ weights.mT
        normals -= normals @ weighted_past @ np.linalg.inv(gram) @ past
        root = np.linalg.cholesky(normals @ (normals * weights).mT)
        return np.linalg.inv(root) @ normals


def coloured(normals: np.ndarray, entries: np.ndarray, pairs: Sequence[tuple[int, int]]) -> np.ndarray:
    """Multiply the ``(states, paths)`` `normals` by Cholesky's factor of each path's covariance.

    `entries` holds the diagonal of that covariance, and then its entries at the `pairs`.
    """
    if not pairs:
        return np.sqrt(np.maximum(entries, 0.0)) * normals
    count = len(normals)
    rows, columns = np.transpose([*enumerate(range(count)), *pairs])
    remainder = np.zeros((count, *normals.shape))
    remainder[rows, columns] = remainder[columns, rows] = entries
    total = np.zeros(normals.shape)
    for j in range(count):
        pivots = np.where(remainder[j, j] > 1e-12 * entries[j], remainder[j, j], np.inf)
        column = remainder[j] / np.sqrt(pivots)
        remainder = remainder - column * column[:, None]
        total += column * normals[j]
    return total
