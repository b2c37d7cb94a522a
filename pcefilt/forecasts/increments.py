"""Fixed increments of process noise, so that the same call gives the same paths."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from pcefilt.algebra.polynomials.quadrature import normal_quantile
from pcefilt.algebra.representations.nodes import REPLICATES, Nodes

_PATHS_PER_CONDITION = 8
"""Moments are matched only if there are this many paths for each condition that is imposed."""

_FEWEST_PER_REPLICATE = 64
"""With fewer paths than this for each replicate, all paths form one group."""

_OVERFLOWING = 1e140
"""A larger value belongs to a path that is blowing up, and would overflow when it is squared."""


Draw = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""It gives the noise of the next step from the states and the parameters of some paths, as `Increments.draw` does."""


class Increments:
    """Latin hypercubes of standard normals, one for each replicate of the paths.

    Where there are paths enough, each is made white, and all but uncorrelated with the past (moment matching). Then a
    nearly linear model has little sampling error in its moments.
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
        """Remove the mean of the `normals` and their regression on the `past`, and give them a unit covariance."""
        weights = self._weights
        past[~(np.abs(past) < _OVERFLOWING)] = 0.0
        past -= past[..., :1].copy()  # A constant is then exactly zero.
        past -= past @ weights.mT
        past /= np.sqrt(past**2 @ weights.mT) + 1e-300
        past = np.concatenate([np.ones(weights.shape), past], axis=1)
        weighted_past = (past * weights).mT
        gram = past @ weighted_past + 1e-9 * np.eye(past.shape[1])
        loadings = np.linalg.inv(gram) @ past
        normals -= normals @ weighted_past @ loadings
        # A path far in a tail has so much leverage that the regression takes its own noise. Studentising restores it.
        leverages = weights * np.sum(past * loadings, axis=1, keepdims=True)
        fitted_variances = np.sum(loadings * (weighted_past.mT @ weighted_past @ loadings), axis=1, keepdims=True)
        normals /= np.sqrt(np.maximum(1 - 2 * leverages + fitted_variances, 1e-12))
        normals -= normals @ weights.mT
        root = np.linalg.cholesky(normals @ (normals * weights).mT)
        return np.linalg.inv(root) @ normals


class CommonIncrements:
    """Increments that do not depend on the states, so that the same noise can drive many runs.

    Each is made exactly white, and uncorrelated with the germs at the `nodes` and with the increments before it.
    """

    def __init__(self, nodes: Nodes, is_noisy: list[bool]) -> None:
        self._noisy = np.flatnonzero(is_noisy)
        self._order = np.random.default_rng(0)
        self._roots = np.sqrt(nodes.weights / nodes.weights.sum())
        self._germs = np.vstack([np.ones(len(self._roots)), nodes.points])
        self._past = self._orthonormal(self._germs * self._roots)
        self._drawn: list[np.ndarray] = []

    def replay(self) -> Draw:
        """Return a function that hands out the increments from the first on."""
        steps = itertools.count()

        def draw(states: np.ndarray, parameters: np.ndarray) -> np.ndarray:
            step = next(steps)
            if step == len(self._drawn):
                self._drawn.append(self._next_normals())
            noise = np.zeros((2, *states.shape))
            noise[:, self._noisy] = self._drawn[step]
            return noise

        return draw

    def _next_normals(self) -> np.ndarray:
        count = len(self._roots)
        scores = normal_quantile((np.arange(count) + 0.5) / count)
        normals = self._order.permuted(np.tile(scores, (2 * len(self._noisy), 1)), axis=1)
        memory = count // _PATHS_PER_CONDITION - len(self._germs)
        if len(normals) <= memory:
            weighted = normals * self._roots
            white = self._orthonormal(weighted - weighted @ self._past.T @ self._past)
            recent = np.vstack([self._past[len(self._germs) :], white])[-memory:]
            self._past = np.vstack([self._past[: len(self._germs)], recent])
            normals = white / self._roots
        return normals.reshape(2, len(self._noisy), count)

    @staticmethod
    def _orthonormal(rows: np.ndarray) -> np.ndarray:
        return np.linalg.qr(rows.T).Q.T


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
