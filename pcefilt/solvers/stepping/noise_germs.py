"""Puts the covariance that process noise has gained into the noise germs of an expansion, in compiled code."""

from __future__ import annotations

import numpy as np
from numba import carray

from pcefilt.runtime.compilation import internal
from pcefilt.runtime.compilation.matrices import cut, grown_root, solve_lower, triangularise, zeros
from pcefilt.runtime.compilation.pointers import doubles, integers, shifted
from pcefilt.solvers.stepping.context import Context


@internal
def _fade(context: Context, expansion: np.ndarray, stacked: np.ndarray, gained: np.ndarray) -> np.ndarray:
    """Shrink the higher terms in the noise germs, and return `gained` with the covariance that they lose.

    A germ that takes up new noise is only correlated with what it was, by r, so a term of degree d in it keeps rᵈ.
    """
    states, first = context.states, context.noise_column + context.states
    powers = carray(integers(context.noise_powers), (context.width, states))
    overlap, total, correlations = zeros(states, states), zeros(states, states), np.empty(states)
    cut(expansion, overlap, np.int64(0), context.noise_column)
    cut(gained, total, np.int64(0), np.int64(0))
    solve_lower(grown_root(stacked, gained), overlap)
    for j in range(states):
        correlations[j] = 0.0
        for k in range(states):
            correlations[j] += stacked[states + j, k] * overlap[k, j]
    for term in range(first, context.width):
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
def absorb_noise(context: Context, expansion: np.ndarray) -> None:
    """Grow the first-order terms N of the noise germs until N·Nᵀ has gained P, turning them as little as may be."""
    states = context.states
    gained = carray(shifted(doubles(context.vector), states * context.width), (states, states))
    stacked = zeros(2 * states, states)
    cut(expansion, stacked[:states], np.int64(0), context.noise_column)
    for i in range(states):
        stacked[states + i, i] = 1.0
        for j in range(states):  # what quadrature leaves of an exact zero must not choose the direction
            stacked[i, j] *= stacked[i, j] ** 2 > 1e-20 * gained[i, i]
    triangularise(stacked, states)  # N = L·Q leaves L above Qᵀ
    root = grown_root(stacked, _fade(context, expansion, stacked, gained))
    for i in range(states):
        for j in range(states):
            total = 0.0
            for k in range(i + 1):
                total += root[i, k] * stacked[states + j, k]
            expansion[i, context.noise_column + j] = total
