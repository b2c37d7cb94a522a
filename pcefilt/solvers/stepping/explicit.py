"""Explicit time stepping of ``context.vector``, in compiled code."""

from __future__ import annotations

import math

import numpy as np

from pcefilt.runtime.compilation import addressed, internal
from pcefilt.runtime.compilation.pointers import Pointer, call_python, doubles, shifted
from pcefilt.solvers.stepping.context import DONE, STEP_TOO_SMALL, TOO_MANY_STEPS, Context, call_expressions, call_span
from pcefilt.solvers.stepping.step_control import (
    PATIENCE,
    TRIAL,
    allow_errors,
    combine,
    has_blown_up,
    is_stuck,
    scaled_norm,
    start_control,
    step_factor,
)

# Dormand and Prince's pair of orders 5 and 4. The last row is the solution, whose slope starts the next step.
TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
    ]
)
EMBEDDED = np.array([5179 / 57600, 0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40])
_STAGE_TIMES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_ERROR_WEIGHTS = TABLEAU[-1] - EMBEDDED

_STIFF_STEPS = 15  # steps limited by stability before the implicit integrator takes over
_WORTH_SWITCHING = 300  # explicit steps that must remain for that to pay
_FORCED_STEPS = 4000


@addressed
def runge_kutta_4(context: Context, start: float, stop: float) -> int:
    """The classical method, in the fewest equal steps no longer than ``context.step``."""
    size, x, slope = context.vector_size, doubles(context.vector), doubles(context.stages)
    trial, total = shifted(slope, size), shifted(slope, 2 * size)
    steps = max(1, math.ceil((stop - start) / context.step - 1e-3))
    step, derivative = (stop - start) / steps, context.derivative
    for taken in range(steps):
        time = start + taken * step
        call_expressions(derivative, (context, time, x, slope))
        for i in range(size):
            total[i] = slope[i]
            trial[i] = x[i] + 0.5 * step * slope[i]
        for reach in (0.5 * step, step):
            call_expressions(derivative, (context, time + 0.5 * step, trial, slope))
            for i in range(size):
                total[i] += 2.0 * slope[i]
                trial[i] = x[i] + reach * slope[i]
        call_expressions(derivative, (context, time + step, trial, slope))
        for i in range(size):
            x[i] += step / 6.0 * (total[i] + slope[i])
        if context.watching:
            seen = call_span(context.watch, (context, time, time + step))
            if seen != DONE:
                return seen
        if taken % 128 == 127:
            call_python(context.poll)
    return DONE


@internal
def _attempt(context: Context, time: float, step: float, trial: Pointer, error: Pointer) -> None:
    size, slopes = context.vector_size, doubles(context.stages)
    for stage in range(1, len(_STAGE_TIMES)):
        combine(context, doubles(context.vector), step, TABLEAU[stage], stage, trial)
        slope = shifted(slopes, stage * size)
        call_expressions(context.derivative, (context, time + _STAGE_TIMES[stage] * step, trial, slope))
    for i in range(size):
        error[i] = 0.0
    combine(context, error, step, _ERROR_WEIGHTS, len(_STAGE_TIMES), error)


@internal
def _limited_by_stability(context: Context, step: float, trial: Pointer, work: Pointer) -> bool:
    """Whether step·|λ| > 1, with λ from the two stages at the same time (Hairer and Wanner, §IV.2)."""
    size, slopes = context.vector_size, doubles(context.stages)
    combine(context, doubles(context.vector), step, TABLEAU[5], len(_STAGE_TIMES), work)
    for i in range(size):
        work[i] -= trial[i]
    distance = scaled_norm(context, work)
    for i in range(size):
        work[i] = slopes[6 * size + i] - slopes[5 * size + i]
    return step * scaled_norm(context, work) > distance


@addressed
def dormand_prince(context: Context, start: float, stop: float) -> int:
    """Adaptive steps; hands the rest of the interval to the implicit integrator if it turns out stiff."""
    if context.stiff_step:
        return call_span(context.implicit, (context, start, stop))
    size, x, slopes = context.vector_size, doubles(context.vector), doubles(context.stages)
    trial, error = shifted(slopes, TRIAL * size), shifted(slopes, 8 * size)
    span = stop - start
    longest = min(span / context.least_steps, context.step)
    time, step, shortest, stiff_steps = start, context.next_step or longest, 0.0, 0
    milestone, rejections = start, 0
    start_control(context)
    call_expressions(context.derivative, (context, time, x, slopes))
    for attempt in range(context.max_steps):
        wanted, step = step, min(max(step, shortest), longest)
        last = step >= (stop - time) * (1.0 - 1e-9)
        step = stop - time if last else step
        _attempt(context, time, step, trial, error)
        allow_errors(context, step / span, attempt)
        ratio = scaled_norm(context, error)
        if ratio <= 1.0 or (step <= shortest * (1.0 + 1e-6) and math.isfinite(ratio)):
            if attempt > 20 and not context.jumps:
                stiff_steps = max(0, stiff_steps + (1 if _limited_by_stability(context, step, trial, error) else -1))
            for i in range(size):
                x[i], slopes[i] = trial[i], slopes[6 * size + i]
            if context.watching:
                seen = call_span(context.watch, (context, time, stop if last else time + step))
                if seen != DONE:
                    return seen
            if last:
                context.next_step = context.next_step and max(wanted, step * step_factor(ratio, 5))
                return DONE
            time += step
            if stiff_steps >= _STIFF_STEPS and stop - time > _WORTH_SWITCHING * step:
                call_python(context.prepare_implicit)
                return call_span(context.implicit, (context, time, stop))
        elif step <= max(shortest, 1e-15 * time, 1e-30 * span) or has_blown_up(context):
            return STEP_TOO_SMALL
        step, rejections = step * step_factor(ratio, 5), rejections + (ratio > 1.0)
        if attempt % 128 == 127:
            call_python(context.poll)
        if attempt % PATIENCE == PATIENCE - 1:
            too_slow = (time - milestone) * (context.max_steps - attempt) < 2.0 * PATIENCE * (stop - time)
            if context.jumps and (too_slow or step * context.max_steps < stop - time):  # sliding along a jump
                shortest, context.forced_steps = span / _FORCED_STEPS, True
            elif not context.jumps and is_stuck(context, attempt, rejections, time - milestone, stop - time):
                return STEP_TOO_SMALL
            milestone, rejections = time, 0
    return TOO_MANY_STEPS
