"""Error control shared by the adaptive integrators. It is relative to each state, so units do not matter."""

from __future__ import annotations

import math
from typing import Any

from pcefilt.compilation import internal
from pcefilt.compilation.pointers import doubles, shifted

PATIENCE = 1000
"""Attempts in one interval after which an integrator suspects that the tolerance cannot be met."""

STAGE_VECTORS = 12
"""Vectors in ``context.stages``. The last holds the start of the interval; three numbers per state follow."""


@internal
def start_control(c: Any) -> None:
    vector, origin = doubles(c.vector), shifted(doubles(c.stages), (STAGE_VECTORS - 1) * c.vector_size)
    for i in range(c.vector_size):
        origin[i] = vector[i]
    for state in range(c.states):
        origin[c.vector_size + state] = 0.0


@internal
def allow_errors(c: Any, after: Any, tiny_step: bool, attempts: int) -> None:
    """Set the squared error allowed to each state, and to its noise variance, for a step that ends at `after`.

    The scale is the spread plus the movement, so that a large offset loosens nothing, and at most the size, so
    that a decay is followed in relative terms down to a millionth of its peak.
    """
    before, origin = doubles(c.vector), shifted(doubles(c.stages), (STAGE_VECTORS - 1) * c.vector_size)
    peak = shifted(origin, c.vector_size)
    allowed, tolerance, largest = shifted(peak, c.states), c.tolerance * c.tolerance, 0.0
    for state in range(c.states):
        first = state * c.width
        size_before = size_after = movement = spread = 0.0
        for i in range(first, first + c.width):
            size_before += before[i] * before[i]
            size_after += after[i] * after[i]
            movement += (after[i] - origin[i]) * (after[i] - origin[i])
            spread += after[i] * after[i] if i > first else 0.0
        spread = 0.0 if c.pointwise else spread
        size, peak[state] = max(size_before, size_after), max(peak[state], size_before)
        largest = max(largest, size)
        scale = min(spread + movement, size) + 1e-12 * peak[state]
        allowed[state] = tolerance * (scale + 1e-8 * size) + 1e-28 * size
        if tiny_step and size_before == 0.0:  # growth from exactly zero has no small relative error
            allowed[state] = math.inf
        if c.noisy:
            i = c.states * c.width + state * (c.states + 1)
            variance = max(abs(before[i]), abs(after[i])) + spread
            allowed[c.states + state] = (c.covariance_tolerance * variance) ** 2
            if tiny_step and before[i] == 0.0:
                allowed[c.states + state] = math.inf
    if attempts > PATIENCE:  # a state that is nothing but rounding error has no relative accuracy either
        for state in range(c.states):
            allowed[state] += 1e-30 * largest


@internal
def has_blown_up(c: Any) -> bool:
    """Whether a state has grown so large that its square is about to overflow."""
    peak = shifted(doubles(c.stages), STAGE_VECTORS * c.vector_size)
    for state in range(c.states):  # noqa: SIM110  (numba has no generator expressions)
        if peak[state] > 1e270:
            return True
    return False


@internal
def is_stuck(c: Any, attempts: int, rejections: int, gained: float, left: float) -> bool:
    """Whether the last `PATIENCE` attempts only chattered, as about a pole, at a pace that cannot reach the end."""
    return attempts > PATIENCE and 3 * rejections > PATIENCE and gained * c.max_steps < PATIENCE * left


@internal
def scaled_norm(c: Any, error: Any) -> float:
    """The largest ratio of `error` to what `allow_errors` allowed; infinite if it is not finite."""
    allowed = shifted(doubles(c.stages), STAGE_VECTORS * c.vector_size + c.states)
    worst = 0.0
    for row in range(2 * c.states if c.noisy else c.states):
        total = 0.0
        if row < c.states:
            for i in range(row * c.width, (row + 1) * c.width):
                total += error[i] * error[i]
        else:
            total = error[c.states * c.width + (row - c.states) * (c.states + 1)] ** 2
        if not total < 1e300:
            return math.inf
        if total > worst * allowed[row]:
            worst = total / allowed[row]
    return math.sqrt(worst)


@internal
def step_factor(error: float, order: int) -> float:
    """By how much to change the step, for an error estimate that grows like the step to the power `order`."""
    return min(8.0, max(0.1, 0.85 * max(error, 1e-30) ** (-1.0 / order)))


@internal
def combine(c: Any, start: Any, step: float, weights: Any, count: int, out: Any) -> None:
    """``out = start + step · Σ weights[j] · slope[j]`` over the first `count` slopes in ``context.stages``."""
    size, slopes = c.vector_size, doubles(c.stages)
    for i in range(size):
        out[i] = start[i]
    for stage in range(count):
        weight = step * weights[stage]
        if weight != 0.0:
            for i in range(size):
                out[i] += weight * slopes[stage * size + i]
