"""Carries the covariance P of the process noise beside the states, in compiled code.

It follows the Lyapunov equation P′ = A·P + P·Aᵀ + E[g·gᵀ], where A is the mean slope of the drift and g the diffusion.
"""

from __future__ import annotations

import numpy as np

from pcefilt.runtime.compilation import addressed, internal
from pcefilt.runtime.compilation.pointers import Pointer, doubles, integers, shifted
from pcefilt.solvers.stepping.context import Context, call_expressions
from pcefilt.solvers.stepping.vectors import copy, fill


@internal
def covariance_in(context: Context, vector: Pointer) -> Pointer:
    return shifted(vector, context.states * context.width)


@internal
def mean_value(context: Context, row: int) -> float:
    """Return the mean of one row of ``context.model.values``."""
    values = shifted(doubles(context.model.values), row * context.width)
    if not context.pointwise:
        return values[0]
    total = 0.0
    for point in range(context.width):
        total += doubles(context.noise.weights)[point] * values[point]
    return total


@internal
def write_noise(context: Context, first: int, matrix: Pointer) -> None:
    """Write E[g·gᵀ], whose diagonal and pairs are in ``context.model.values`` from row `first` on."""
    states = context.states
    pairs = integers(context.noise.pairs)
    fill(matrix, 0.0, states * states)
    for state in range(states):
        matrix[state * (states + 1)] = mean_value(context, first + state)
    for pair in range(context.noise.pair_count):
        i = pairs[2 * pair]
        j = pairs[2 * pair + 1]
        matrix[i * states + j] = matrix[j * states + i] = mean_value(context, first + states + pair)


@internal
def _find_means(context: Context, expressions: int, time: float, vector: Pointer) -> None:
    context.tables.means_only = True
    call_expressions(expressions, (context, time, vector, doubles(context.model.values)))
    context.tables.means_only = False


@internal
def _add_slope(context: Context, vector: Pointer, out: Pointer, i: int, j: int, slope: float) -> None:
    """Add the part that A[i, j] has in A·P + P·Aᵀ."""
    states = context.states
    rate = covariance_in(context, out)
    for k in range(states):
        part = slope * covariance_in(context, vector)[j * states + k]
        rate[i * states + k] += part
        rate[k * states + i] += part


@addressed
def derivative_by_slopes(context: Context, time: float, vector: Pointer, out: Pointer) -> None:
    """Write the rates of the states and of P, with A = E[∂f/∂x]."""
    model = context.model
    call_expressions(model.drift, (context, time, vector, out))
    _find_means(context, model.jacobian, time, vector)
    write_noise(context, model.entry_count, covariance_in(context, out))
    entries = integers(model.entries)
    for entry in range(model.entry_count):
        _add_slope(context, vector, out, entries[2 * entry], entries[2 * entry + 1], mean_value(context, entry))


@addressed
def derivative_by_secants(context: Context, time: float, vector: Pointer, out: Pointer) -> None:
    """Write the rates with A from secants as wide as the noise. At a kink or jump, slopes are infinite or miss it."""
    size = context.states * context.width
    call_expressions(context.model.drift, (context, time, vector, out))
    _find_means(context, context.noise.variances, time, vector)
    write_noise(context, 0, covariance_in(context, out))
    moved = shifted(doubles(context.model.values), size)
    for j in range(context.states):
        std = np.sqrt(covariance_in(context, vector)[j * (context.states + 1)])
        if not std > 0.0:
            continue
        for reach in (-std, std):
            copy(vector, moved, size)
            for i in range(context.width if context.pointwise else 1):  # all points, or the mean of an expansion
                moved[j * context.width + i] += reach
            _find_means(context, context.model.drift, time, moved)
            for i in range(context.states):
                _add_slope(context, vector, out, i, j, mean_value(context, i) / (2.0 * reach))
