"""Process noise in compiled code: its covariance follows the dynamics, and is then folded into a fixed set of germs."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import carray

from pcefilt.compilation import addressed, internal
from pcefilt.compilation.matrices import cut, paste, row_dot, zeros
from pcefilt.compilation.pointers import doubles, integers, shifted
from pcefilt.integration.context import DONE, call_expressions, call_span
from pcefilt.integration.noise_germs import fold


@internal
def row_mean(c: Any, row: Any) -> float:
    if not c.pointwise:
        return row[0]
    total = 0.0
    for point in range(c.width):
        total += doubles(c.mean_weights)[point] * row[point]
    return total


@internal
def _start_lyapunov(c: Any, elapsed: float, vector: Any, out: Any, expressions: int, slopes: int) -> None:
    """Write the drift and E[g²]. `expressions` gives a number of `slopes`, and then g², in ``entry_values``."""
    call_expressions(c.drift, (c, elapsed, vector, out))
    c.means_only = 1
    call_expressions(expressions, (c, elapsed, vector, doubles(c.entry_values)))
    c.means_only = 0
    rate = shifted(out, c.states * c.width)
    for i in range(c.states * c.states):
        rate[i] = 0.0
    for state in range(c.states):
        rate[state * (c.states + 1)] = row_mean(c, shifted(doubles(c.entry_values), (slopes + state) * c.width))


@internal
def _add_slope(c: Any, vector: Any, out: Any, i: int, j: int, slope: float) -> None:
    """Add the share of A[i, j] in A·P + P·Aᵀ."""
    states = c.states
    covariance, rate = shifted(vector, states * c.width), shifted(out, states * c.width)
    for k in range(states):
        rate[i * states + k] += slope * covariance[j * states + k]
        rate[k * states + i] += slope * covariance[j * states + k]


@addressed
def derivative_by_slopes(c: Any, elapsed: float, vector: Any, out: Any) -> None:
    """The drift, and the Lyapunov equation P′ = A·P + P·Aᵀ + E[g²] of the noise, with A = E[∂f/∂x]."""
    _start_lyapunov(c, elapsed, vector, out, c.jacobian, c.entry_count)
    for entry in range(c.entry_count):
        slope = row_mean(c, shifted(doubles(c.entry_values), entry * c.width))
        _add_slope(c, vector, out, integers(c.entries)[2 * entry], integers(c.entries)[2 * entry + 1], slope)


@addressed
def derivative_by_secants(c: Any, elapsed: float, vector: Any, out: Any) -> None:
    """The same with A from secants as wide as the noise: at a kink or jump, slopes are infinite or miss it."""
    _start_lyapunov(c, elapsed, vector, out, c.noise_variances, np.int64(0))
    size, drift = c.states * c.width, doubles(c.entry_values)
    moved, c.means_only = shifted(drift, size), 1
    for j in range(c.states):
        variance = vector[size + j * (c.states + 1)]
        for side in range(-1, 2 if variance > 0.0 else -1, 2):
            reach = side * math.sqrt(variance)
            for i in range(size):
                moved[i] = vector[i]
            for i in range(j * c.width, j * c.width + (c.width if c.pointwise else 1)):
                moved[i] += reach
            call_expressions(c.drift, (c, elapsed, moved, drift))
            for i in range(c.states):
                _add_slope(c, vector, out, i, j, row_mean(c, shifted(drift, i * c.width)) / (2.0 * reach))
    c.means_only = 0


@addressed
def iterate_map(c: Any, start: float, stop: float) -> int:
    """The integrator of a discrete model. With noise it is called for one step at a time."""
    x, following, values = doubles(c.vector), doubles(c.stages), doubles(c.entry_values)
    for step in range(round(stop - start)):
        call_expressions(c.drift, (c, start + step, x, following))
        if c.noisy:
            call_expressions(c.noise_variances, (c, start + step, x, values))
            for state in range(c.states):
                x[c.states * c.width + state * (c.states + 1)] = row_mean(c, shifted(values, state * c.width))
        for i in range(c.states * c.width):
            x[i] = following[i]
    return DONE


@internal
def _advance_in_pieces(c: Any, expansion: np.ndarray, length: float, pieces: int) -> int:
    for piece in range(pieces):
        outcome = call_span(c.flow, (c, length * piece / pieces, length * (piece + 1) / pieces))
        if outcome != DONE:
            return outcome
        c.at_prior = 0
        fold(c, expansion)
    return DONE


@internal
def _agree(c: Any, fine: np.ndarray, coarse: np.ndarray) -> bool:
    for state in range(c.states):
        std, coarse_std = (
            math.sqrt(row_dot(fine, state, state, np.int64(1))),
            math.sqrt(row_dot(coarse, state, state, np.int64(1))),
        )
        change = max(abs(fine[state, 0] - coarse[state, 0]), abs(std - coarse_std))
        if change > c.noise_tolerance * std + 10.0 * c.tolerance * abs(fine[state, 0]):
            return False
    return True


@internal
def _too_small_to_matter(c: Any, expansion: np.ndarray) -> bool:
    """Whether curvature would move the moments by less than the tolerance if it felt the noise just gained.

    The spread that it did feel produced the higher-order terms, and the effect grows with the variance.
    """
    growth, curved_from = 0.0, c.noise_column + c.states
    for state in range(c.states):
        gained = doubles(c.vector)[c.states * c.width + state * (c.states + 1)]
        if gained > 0.0:
            growth = max(growth, gained / max(row_dot(expansion, state, state, np.int64(1)) - gained, 1e-300))
    if c.noise_varies or growth > 4.0:
        return False
    for state in range(c.states):
        curved, variance = row_dot(expansion, state, state, curved_from), row_dot(expansion, state, state, np.int64(1))
        if curved * growth**2 > c.noise_tolerance**2 * variance:
            return False
    return True


@internal
def _forgets_earlier_noise(c: Any, expansion: np.ndarray) -> bool:
    """Whether a state has its noise from the last piece alone. Pieces that long agree without being right."""
    for state in range(c.states):
        noise = 0.0
        for j in range(c.noise_column, c.noise_column + c.states):
            noise += expansion[state, j] ** 2
        if doubles(c.vector)[c.states * c.width + state * (c.states + 1)] > 0.9 * noise:
            return True
    return False


@addressed
def advance_with_noise(c: Any, start: float, length: float) -> int:
    """Nonlinear terms feel only the noise folded in so far, so halve the pieces until the moments settle."""
    expansion = carray(doubles(c.expansion), (c.variables, c.width))
    if c.pieces or not c.splits_noise:
        c.pieces_needed = c.pieces
        return _advance_in_pieces(c, expansion, length, round(length) if c.discrete else max(c.pieces, 1))
    initial, coarse, at_prior = zeros(c.states, c.width), zeros(c.states, c.width), c.at_prior
    corner, pieces = np.int64(0), 1
    cut(expansion, initial, corner, corner)
    while True:
        outcome = _advance_in_pieces(c, expansion, length, pieces)
        if outcome != DONE:
            return outcome
        settled = _agree(c, expansion, coarse) if pieces > 1 else _too_small_to_matter(c, expansion)
        settled = settled and not (pieces < c.probed_pieces and _forgets_earlier_noise(c, expansion))
        if settled or pieces >= c.most_pieces:
            c.pieces_needed = max(1, pieces // 2) if settled else pieces
            return DONE
        cut(expansion, coarse, corner, corner)
        paste(initial, expansion, corner, corner)
        c.at_prior, pieces = at_prior, 2 * pieces
