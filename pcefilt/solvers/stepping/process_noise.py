"""Process noise in compiled code: its covariance follows the dynamics, and then goes into a fixed set of germs."""

from __future__ import annotations

import math

import numpy as np
from numba import carray

from pcefilt.runtime.compilation import addressed, internal
from pcefilt.runtime.compilation.matrices import Index, cut, paste, row_dot, zeros
from pcefilt.runtime.compilation.pointers import Pointer, doubles, integers, shifted
from pcefilt.solvers.stepping.context import DONE, Context, call_expressions, call_span
from pcefilt.solvers.stepping.noise_germs import absorb_noise

_DIGITS_OF_TIME = 14  # those of a step's time that the roundings of its sum cannot reach


@internal
def entry_mean(context: Context, entry: Index) -> float:
    """The mean of one row of ``context.entry_values``."""
    row = shifted(doubles(context.entry_values), entry * context.width)
    if not context.pointwise:
        return row[0]
    total = 0.0
    for point in range(context.width):
        total += doubles(context.mean_weights)[point] * row[point]
    return total


@internal
def _write_noise(context: Context, first: Index, matrix: Pointer) -> None:
    """Write E[g·gᵀ] from ``context.entry_values``: the diagonal from row `first` on, and then the ``pairs``."""
    states, pairs = context.states, integers(context.pairs)
    for state in range(states):
        matrix[state * (states + 1)] = entry_mean(context, first + state)
    for pair in range(context.pair_count):
        i, j = pairs[2 * pair], pairs[2 * pair + 1]
        matrix[i * states + j] = matrix[j * states + i] = entry_mean(context, first + states + pair)


@internal
def _start_lyapunov(
    context: Context, elapsed: float, vector: Pointer, out: Pointer, expressions: int, slopes: Index
) -> None:
    """Write the drift and E[g²]. `expressions` gives a number of `slopes`, and then g², in ``entry_values``."""
    context.evaluations += 1
    call_expressions(context.drift, (context, elapsed, vector, out))
    context.means_only = True
    call_expressions(expressions, (context, elapsed, vector, doubles(context.entry_values)))
    context.means_only = False
    rate = shifted(out, context.states * context.width)
    for i in range(context.states * context.states):
        rate[i] = 0.0
    _write_noise(context, slopes, rate)


@internal
def _add_slope(context: Context, vector: Pointer, out: Pointer, i: int, j: int, slope: float) -> None:
    """Add the part of A[i, j] in A·P + P·Aᵀ."""
    states = context.states
    covariance, rate = shifted(vector, states * context.width), shifted(out, states * context.width)
    for k in range(states):
        rate[i * states + k] += slope * covariance[j * states + k]
        rate[k * states + i] += slope * covariance[j * states + k]


@addressed
def derivative_by_slopes(context: Context, elapsed: float, vector: Pointer, out: Pointer) -> None:
    """The drift, and the Lyapunov equation P′ = A·P + P·Aᵀ + E[g²] of the noise, with A = E[∂f/∂x]."""
    _start_lyapunov(context, elapsed, vector, out, context.jacobian, context.entry_count)
    for entry in range(context.entry_count):
        i, j = integers(context.entries)[2 * entry], integers(context.entries)[2 * entry + 1]
        _add_slope(context, vector, out, i, j, entry_mean(context, entry))


@addressed
def derivative_by_secants(context: Context, elapsed: float, vector: Pointer, out: Pointer) -> None:
    """The same with A from secants as wide as the noise: at a kink or jump, slopes are infinite or miss it."""
    _start_lyapunov(context, elapsed, vector, out, context.noise_variances, np.int64(0))
    size, drift = context.states * context.width, doubles(context.entry_values)
    moved, context.means_only = shifted(drift, size), True
    for j in range(context.states):
        variance = vector[size + j * (context.states + 1)]
        for side in range(-1, 2 if variance > 0.0 else -1, 2):
            reach = side * math.sqrt(variance)
            for i in range(size):
                moved[i] = vector[i]
            for i in range(j * context.width, j * context.width + (context.width if context.pointwise else 1)):
                moved[i] += reach
            call_expressions(context.drift, (context, elapsed, moved, drift))
            for i in range(context.states):
                _add_slope(context, vector, out, i, j, entry_mean(context, i) / (2.0 * reach))
    context.means_only = False


@addressed
def iterate_map(context: Context, start: float, stop: float) -> int:
    """The integrator of a discrete model. With noise it is called for one step at a time."""
    x, following, values = doubles(context.vector), doubles(context.stages), doubles(context.entry_values)
    origin = context.start
    # A step sees the time 0.8 and not 0.7 + 0.1, or a switch at that step would depend on the rows before it.
    largest = max(abs(origin), abs(origin + stop), context.step)
    scale = 10.0 ** max(_DIGITS_OF_TIME - math.ceil(math.log10(largest)), 0.0)
    for step in range(round((stop - start) / context.step)):
        time = np.rint((origin + start + step * context.step) * scale) / scale
        elapsed = time - origin
        context.start = time - elapsed  # the kernels add the two, which then gives exactly `time`
        call_expressions(context.derivative, (context, elapsed, x, following))
        if context.noisy:
            call_expressions(context.noise_variances, (context, elapsed, x, values))
            _write_noise(context, np.int64(0), shifted(x, context.states * context.width))
        for i in range(context.states * context.width):
            x[i] = following[i]
    context.start = origin
    return DONE


@internal
def _advance_in_pieces(context: Context, expansion: np.ndarray, length: float, pieces: int) -> int:
    for piece in range(pieces):
        outcome = call_span(context.flow, (context, length * piece / pieces, length * (piece + 1) / pieces))
        if outcome != DONE:
            return outcome
        context.at_prior = False
        absorb_noise(context, expansion)
    return DONE


@internal
def _agree(context: Context, fine: np.ndarray, coarse: np.ndarray) -> bool:
    for state in range(context.states):
        std = math.sqrt(row_dot(fine, state, state, np.int64(1)))
        coarse_std = math.sqrt(row_dot(coarse, state, state, np.int64(1)))
        change = max(abs(fine[state, 0] - coarse[state, 0]), abs(std - coarse_std))
        if change > context.noise_tolerance * std + 10.0 * context.tolerance * abs(fine[state, 0]):
            return False
    return True


@internal
def _too_small_to_matter(context: Context, expansion: np.ndarray) -> bool:
    """Whether curvature would move the moments by less than the tolerance if it felt the noise just gained.

    The spread that it did feel produced the higher-order terms, and the effect grows with the variance.
    """
    growth, curved_from = 0.0, context.noise_column + context.states
    for state in range(context.states):
        gained = doubles(context.vector)[context.states * context.width + state * (context.states + 1)]
        if gained > 0.0:
            growth = max(growth, gained / max(row_dot(expansion, state, state, np.int64(1)) - gained, 1e-300))
    if context.noise_varies or growth > 4.0:
        return False
    for state in range(context.states):
        curved, variance = row_dot(expansion, state, state, curved_from), row_dot(expansion, state, state, np.int64(1))
        if curved * growth**2 > context.noise_tolerance**2 * variance:
            return False
    return True


@internal
def _forgets_earlier_noise(context: Context, expansion: np.ndarray) -> bool:
    """Whether a state has its noise from the last piece alone. Pieces that long agree without being right."""
    for state in range(context.states):
        noise = 0.0
        for j in range(context.noise_column, context.noise_column + context.states):
            noise += expansion[state, j] ** 2
        if doubles(context.vector)[context.states * context.width + state * (context.states + 1)] > 0.9 * noise:
            return True
    return False


@addressed
def advance_with_noise(context: Context, start: float, length: float) -> int:
    """Nonlinear terms feel only the noise absorbed so far, so halve the pieces until the moments settle."""
    expansion = carray(doubles(context.expansion), (context.variables, context.width))
    if context.pieces or not context.splits_noise:
        context.pieces_needed = context.pieces
        pieces = max(round(length / context.step) if context.discrete else context.pieces, 1)
        return _advance_in_pieces(context, expansion, length, pieces)
    initial, coarse = zeros(context.states, context.width), zeros(context.states, context.width)
    corner, pieces, at_prior = np.int64(0), 1, context.at_prior
    cut(expansion, initial, corner, corner)
    while True:
        outcome = _advance_in_pieces(context, expansion, length, pieces)
        if outcome != DONE:
            return outcome
        settled = _agree(context, expansion, coarse) if pieces > 1 else _too_small_to_matter(context, expansion)
        settled = settled and not (pieces < context.probed_pieces and _forgets_earlier_noise(context, expansion))
        if settled or pieces >= context.most_pieces:
            context.pieces_needed = max(1, pieces // 2) if settled else pieces
            return DONE
        cut(expansion, coarse, corner, corner)
        paste(initial, expansion, corner, corner)
        context.at_prior, pieces = at_prior, 2 * pieces
