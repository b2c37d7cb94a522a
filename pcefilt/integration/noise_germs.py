"""Folds the covariance that process noise has gained into the noise germs of an expansion, in compiled code."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import carray

from pcefilt.compilation import internal
from pcefilt.compilation.matrices import cut, row_dot, solve_lower, triangularise, zeros
from pcefilt.compilation.pointers import doubles, integers, shifted


@internal
def _grown_root(old: np.ndarray, gained: np.ndarray) -> np.ndarray:
    """A Cholesky factor of old·oldᵀ + `gained` that skips the directions which noise does not reach."""
    states = len(gained)
    root = zeros(states, states)
    for j in range(states):
        variance = row_dot(old, j, j, np.int64(0)) + gained[j, j]
        pivot = variance - row_dot(root, j, j, np.int64(0))
        if not pivot <= 1e-14 * abs(variance):
            for i in range(j + 1, states):
                covariance = row_dot(old, i, j, np.int64(0)) + gained[i, j]
                root[i, j] = (covariance - row_dot(root, i, j, np.int64(0))) / math.sqrt(pivot)
            root[j, j] = math.sqrt(pivot)
    return root


@internal
def _fade(c: Any, expansion: np.ndarray, stacked: np.ndarray, gained: np.ndarray) -> np.ndarray:
    """Shrink the higher terms in the noise germs, and return `gained` with the covariance that they lose.

    A germ that takes up new noise is only correlated with what it was, by r, so a term of degree d in it keeps rᵈ.
    """
    states, first = c.states, c.noise_column + c.states
    powers = carray(integers(c.noise_powers), (c.width, states))
    overlap, total, correlations = zeros(states, states), zeros(states, states), np.empty(states)
    cut(expansion, overlap, np.int64(0), c.noise_column)
    cut(gained, total, np.int64(0), np.int64(0))
    solve_lower(_grown_root(stacked, gained), overlap)
    for j in range(states):
        correlations[j] = 0.0
        for k in range(states):
            correlations[j] += stacked[states + j, k] * overlap[k, j]
    for term in range(first, c.width):
        kept = 1.0
        for j in range(states):
            for _ in range(powers[term, j]):
                kept *= min(max(correlations[j], 0.0), 1.0)
        if kept < 1.0:
            for i in range(states):
                for k in range(states):
                    total[i, k] += (1.0 - kept * kept) * expansion[i, term] * expansion[k, term]
            for i in range(states):
                expansion[i, term] *= kept
    return total


@internal
def fold(c: Any, expansion: np.ndarray) -> None:
    """Grow the first-order terms N of the noise germs until N·Nᵀ has gained P, turning them as little as may be."""
    states = c.states
    gained = carray(shifted(doubles(c.vector), states * c.width), (states, states))
    stacked = zeros(2 * states, states)
    cut(expansion, stacked[:states], np.int64(0), c.noise_column)
    for i in range(states):
        stacked[states + i, i] = 1.0
    triangularise(stacked, states)  # N = L·Q leaves L above Qᵀ
    root = _grown_root(stacked, _fade(c, expansion, stacked, gained))
    for i in range(states):
        for j in range(states):
            total = 0.0
            for k in range(i + 1):
                total += root[i, k] * stacked[states + j, k]
            expansion[i, c.noise_column + j] = total
