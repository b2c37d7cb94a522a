"""Error control shared by the adaptive integrators. It is relative to each state, so units do not matter."""

from __future__ import annotations

import math

import numpy as np

from pcefilt.compilation import internal, internal_or
from pcefilt.compilation.pointers import Pointer, doubles, shifted
from pcefilt.integration.context import Context

PATIENCE = 1000
"""Attempts in one interval after which an integrator suspects that the tolerance cannot be met."""

STAGE_VECTORS = 12
"""Vectors in ``context.stages``. The last holds the start of the interval; three numbers per state follow."""


@internal
def start_control(context: Context) -> None:
    origin = shifted(doubles(context.stages), (STAGE_VECTORS - 1) * context.vector_size)
    for i in range(context.vector_size):
        origin[i] = doubles(context.vector)[i]
    for state in range(context.states):
        origin[context.vector_size + state] = 0.0


@internal
def allow_errors(context: Context, after: Pointer, fraction: float, attempts: int) -> None:
    """Set the squared error allowed to each state, and to its noise variance, for a step that ends at `after`.

    The scale is the spread plus the movement, so that a large offset loosens nothing, and at most the size, so
    that a decay is followed in relative terms down to a millionth of its peak. The step is `fraction` of the span.
    """
    origin = shifted(doubles(context.stages), (STAGE_VECTORS - 1) * context.vector_size)
    before, peak = doubles(context.vector), shifted(origin, context.vector_size)
    allowed, tolerance, largest = shifted(peak, context.states), context.tolerance * context.tolerance, 0.0
    tiny_step = fraction < 1e-6
    for state in range(context.states):
        first = state * context.width
        size_before = size_after = movement = spread = 0.0
        for i in range(first, first + context.width):
            size_before += before[i] * before[i]
            size_after += after[i] * after[i]
            movement += (after[i] - origin[i]) * (after[i] - origin[i])
            spread += after[i] * after[i] if i > first else 0.0
        spread = 0.0 if context.pointwise else spread
        size, peak[state] = max(size_before, size_after), max(peak[state], size_before)
        largest = max(largest, size)
        scale = min(spread + movement, size) + 1e-12 * peak[state]
        allowed[state] = tolerance * (scale + 1e-8 * size) + 1e-28 * size
        if tiny_step and size_before == 0.0:  # growth from exactly zero has no small relative error
            allowed[state] = math.inf
        if context.noisy:
            i = context.states * context.width + state * (context.states + 1)
            variance = max(abs(before[i]), abs(after[i])) + spread
            allowed[context.states + state] = (context.covariance_tolerance * variance) ** 2
            if tiny_step and before[i] == 0.0:
                allowed[context.states + state] = math.inf
    if context.blur and fraction < 1e-3:  # a ramp from a switch is no more exact than the time, whatever the step
        blur, size_of_states = min(context.blur / fraction, 1e-3), context.states * context.width
        for i in range(size_of_states):
            allowed[i // context.width] += (blur * (after[i] - before[i])) ** 2
        for state in range(context.states * context.noisy):
            i = size_of_states + state * (context.states + 1)
            allowed[context.states + state] += (blur * (after[i] - before[i])) ** 2
    if attempts > PATIENCE:  # a state that is nothing but rounding error has no relative accuracy either
        for state in range(context.states):
            allowed[state] += 1e-30 * largest


@internal
def has_blown_up(context: Context) -> bool:
    """Whether a state has grown so large that its square is about to overflow."""
    peak = shifted(doubles(context.stages), STAGE_VECTORS * context.vector_size)
    for state in range(context.states):  # noqa: SIM110  (numba has no generator expressions)
        if peak[state] > 1e270:
            return True
    return False


@internal
def is_stuck(context: Context, attempts: int, rejections: int, gained: float, left: float) -> bool:
    """Whether the last `PATIENCE` attempts only chattered, as about a pole, at a pace that cannot reach the end."""
    return attempts > PATIENCE and 3 * rejections > PATIENCE and gained * context.max_steps < PATIENCE * left


@internal
def scaled_norm(context: Context, error: Pointer) -> float:
    """The largest ratio of `error` to what `allow_errors` allowed; infinite if it is not finite."""
    allowed = shifted(doubles(context.stages), STAGE_VECTORS * context.vector_size + context.states)
    worst = 0.0
    for row in range(2 * context.states if context.noisy else context.states):
        total = 0.0
        if row < context.states:
            for i in range(row * context.width, (row + 1) * context.width):
                total += error[i] * error[i]
        else:
            total = error[context.states * context.width + (row - context.states) * (context.states + 1)] ** 2
        if not total < 1e300:
            return math.inf
        if total > worst * allowed[row]:
            worst = total / allowed[row]
    return math.sqrt(worst)


@internal
def step_factor(error: float, order: int) -> float:
    """By how much to change the step, for an error estimate that grows like the step to the power `order`."""
    return min(8.0, max(0.1, 0.85 * max(error, 1e-30) ** (-1.0 / order)))


def _combine_by_numpy(
    context: Context, start: Pointer, step: float, weights: np.ndarray, count: int, out: Pointer
) -> None:
    size, used = context.vector_size, np.flatnonzero(weights[:count])
    slopes = doubles(context.stages)[: count * size].reshape(count, size)
    out[:size] = start[:size] + step * weights[used] @ slopes[used]


@internal_or(_combine_by_numpy)
def combine(context: Context, start: Pointer, step: float, weights: np.ndarray, count: int, out: Pointer) -> None:
    """``out = start + step · Σ weights[j] · slope[j]`` over the first `count` slopes in ``context.stages``."""
    size, slopes = context.vector_size, doubles(context.stages)
    for i in range(size):
        out[i] = start[i]
    for stage in range(count):
        weight = step * weights[stage]
        if weight != 0.0:
            for i in range(size):
                out[i] += weight * slopes[stage * size + i]
