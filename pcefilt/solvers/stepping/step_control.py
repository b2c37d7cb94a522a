"""Error control shared by the adaptive integrators. It is relative to each state, so units do not matter."""

from __future__ import annotations

import math

import numpy as np

from pcefilt.runtime.compilation import addressed, internal, internal_or
from pcefilt.runtime.compilation.pointers import Pointer, call_python, doubles, shifted
from pcefilt.solvers.stepping.context import DONE, Context, call_span

PATIENCE = 1000
"""Attempts in one interval after which an integrator suspects that the tolerance cannot be met."""

TRIAL, _ORIGIN, _WEIGHTS, _PEAKS, _SPARE, STAGE_VECTORS = 7, 11, 12, 13, 14, 15
"""Places of vectors in ``context.stages``: the end of a step, the start of the interval, those of the control."""

_TINY_STEP, _SHORT_STEP = 1e-6, 1e-3  # as fractions of the interval
_ROUNDING_OF_RATES = 1e-11  # the Rosenbrock method's difference quotient in time magnifies a rounding by 1e5
_MOST_LENIENT = 30.0  # times the tolerance, against the largest value that a point itself has had


@internal
def start_control(context: Context) -> None:
    size, stages = context.vector_size, doubles(context.stages)
    context.knows_forced_sizes = False
    for i in range(size):
        stages[_ORIGIN * size + i] = doubles(context.vector)[i]
    for i in range(_PEAKS * size, STAGE_VECTORS * size):
        stages[i] = 0.0


@internal
def allow_errors(context: Context, fraction: float, attempts: int) -> None:
    """Weigh each squared error of a step that is `fraction` of the interval, and ends at `TRIAL`."""
    if attempts > PATIENCE and not context.knows_forced_sizes:
        call_python(context.find_forced_sizes)
        context.knows_forced_sizes = True
    call_span(context.allow, (context, fraction, float(attempts)))


@internal
def _rounding_of_forcing(context: Context, state: int, fraction: float) -> float:
    """The squared error that rounding in its rate gives a state, in a step that is `fraction` of the interval.

    A rate such as 1 − cos(t) is mostly rounding error at first, and so is a state that it moves from zero.
    """
    if not context.knows_forced_sizes:
        return 0.0
    sizes = shifted(doubles(context.forced_sizes), 2 * state)
    error = min(context.tolerance, _ROUNDING_OF_RATES) * min(fraction * sizes[0], sizes[1])
    return error * error


@internal
def _allowed(context: Context, change: float, size: float, peak: float) -> float:
    """In squares. It follows the `change`, so that a large offset loosens nothing, and at most the `size`, so that a
    decay is followed in relative terms down to a millionth of its `peak`.
    """
    scale = change if change < size else size
    return context.tolerance * context.tolerance * (scale + 1e-12 * peak + 1e-8 * size) + 1e-28 * size


@internal
def _blur(context: Context, fraction: float) -> float:
    """A ramp from a switch is no more exact than the time, whatever the step."""
    return min(context.blur / fraction, 1e-3) if context.blur and fraction < _SHORT_STEP else 0.0


@addressed
def allow_by_state(context: Context, fraction: float, attempts: float) -> int:
    """A state's row is judged as a whole, by its spread plus its movement; its noise variance apart."""
    length, stages, before = context.vector_size, doubles(context.stages), doubles(context.vector)
    after, origin = shifted(stages, TRIAL * length), shifted(stages, _ORIGIN * length)
    weights, peaks = shifted(stages, _WEIGHTS * length), shifted(stages, _PEAKS * length)
    allowed, blur, largest = shifted(stages, _SPARE * length), _blur(context, fraction), 0.0
    for state in range(context.states):
        first = state * context.width
        size_before = size_after = movement = spread = stride = 0.0
        for i in range(first, first + context.width):
            size_before += before[i] * before[i]
            size_after += after[i] * after[i]
            movement += (after[i] - origin[i]) * (after[i] - origin[i])
            stride += (after[i] - before[i]) * (after[i] - before[i])
            spread += after[i] * after[i] if i > first else 0.0
        spread = 0.0 if context.pointwise else spread
        size, peaks[state] = max(size_before, size_after), max(peaks[state], size_before)
        largest = max(largest, size)
        allowed[state] = _allowed(context, spread + movement, size, peaks[state]) + blur * blur * stride
        if fraction < _TINY_STEP and size_before == 0.0:  # growth from exactly zero has no small relative error
            allowed[state] = math.inf
        if context.noisy:
            i = context.states * context.width + state * (context.states + 1)
            error = context.covariance_tolerance * (max(abs(before[i]), abs(after[i])) + spread)
            weights[i] = 1.0 / (error**2 + (blur * (after[i] - before[i])) ** 2 + 1e-300)
            if fraction < _TINY_STEP and before[i] == 0.0:
                weights[i] = 0.0
    floor = 1e-30 * largest if attempts > PATIENCE else 0.0  # a state of mere rounding error has no relative accuracy
    for state in range(context.states):
        weight = 1.0 / (allowed[state] + floor + _rounding_of_forcing(context, state, fraction) + 1e-300)
        for i in range(state * context.width, (state + 1) * context.width):
            weights[i] = weight
    return DONE


@addressed
def allow_by_point(context: Context, fraction: float, attempts: float) -> int:
    """Likewise for points that share their steps, but a large one must not hide the error of a small one."""
    length, stages, before = context.vector_size, doubles(context.stages), doubles(context.vector)
    after, origin = shifted(stages, TRIAL * length), shifted(stages, _ORIGIN * length)
    weights, peaks = shifted(stages, _WEIGHTS * length), shifted(stages, _PEAKS * length)
    blur, most = _blur(context, fraction), context.width * (_MOST_LENIENT * context.tolerance) ** 2
    floor, unborn = 1e-300, 0.0 if fraction < _TINY_STEP else -1.0
    for i in range(length if attempts > PATIENCE else 0):
        floor += 1e-30 * before[i] * before[i]
    for state in range(context.states):
        first = state * context.width
        size = movement = stride = top = 0.0
        for lane in range(context.width):
            old, new, start = before[first + lane], after[first + lane], origin[first + lane]
            peaks[first + lane] = peak = max(peaks[first + lane], old * old)
            size, top = size + max(old * old, new * new), top + peak
            movement, stride = movement + (new - start) * (new - start), stride + (new - old) * (new - old)
        shared = _allowed(context, movement, size, top)
        least = floor + _rounding_of_forcing(context, state, fraction) + blur * blur * stride
        for lane in range(context.width):
            peak, new = peaks[first + lane], after[first + lane]
            weights[first + lane] = 0.0 if peak == unborn else 1.0 / (min(shared, most * (peak + new * new)) + least)
    return DONE


@internal
def has_blown_up(context: Context) -> bool:
    """Whether a state has grown so large that its square is about to overflow."""
    peaks = shifted(doubles(context.stages), _PEAKS * context.vector_size)
    for i in range(context.vector_size):  # noqa: SIM110  (numba has no generator expressions)
        if peaks[i] > 1e270:
            return True
    return False


@internal
def is_stuck(context: Context, attempts: int, rejections: int, gained: float, left: float) -> bool:
    """Whether the last `PATIENCE` attempts only chattered, as about a pole, at a pace that cannot reach the end."""
    return attempts > PATIENCE and 3 * rejections > PATIENCE and gained * context.max_steps < PATIENCE * left


@internal
def scaled_norm(context: Context, error: Pointer) -> float:
    """The largest ratio of `error` to what `allow_errors` allowed; infinite if it is not finite."""
    weights, worst = shifted(doubles(context.stages), _WEIGHTS * context.vector_size), 0.0
    for row in range(2 * context.states if context.noisy else context.states):
        first, count, total = row * context.width, context.width, 0.0
        if row >= context.states:
            first, count = context.states * context.width + (row - context.states) * (context.states + 1), 1
        errors, shares = shifted(error, first), shifted(weights, first)
        for i in range(count):
            total += errors[i] * errors[i] * shares[i]
        if not total < math.inf:
            return math.inf
        worst = total if total > worst else worst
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
