"""Explicit time stepping of ``context.vector``, in compiled code."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pcefilt.compilation import addressed, internal
from pcefilt.compilation.pointers import call_python, doubles, shifted
from pcefilt.integration.context import DONE, STEP_TOO_SMALL, TOO_MANY_STEPS, call_expressions, call_span
from pcefilt.integration.step_control import (
    PATIENCE,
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
_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_ERROR_WEIGHTS = TABLEAU[-1] - EMBEDDED

_STIFF_STEPS = 15  # steps limited by stability before the implicit integrator takes over
_WORTH_SWITCHING = 300  # explicit steps that must remain for that to pay
_FORCED_STEPS = 4000


@addressed
def runge_kutta_4(c: Any, start: float, stop: float) -> int:
    """The classical method, in the fewest equal steps no longer than ``context.step``."""
    size, x, slope = c.vector_size, doubles(c.vector), doubles(c.stages)
    trial, total = shifted(slope, size), shifted(slope, 2 * size)
    steps = max(1, math.ceil((stop - start) / c.step - 1e-3))
    step, derivative = (stop - start) / steps, c.derivative
    for taken in range(steps):
        time = start + taken * step
        call_expressions(derivative, (c, time, x, slope))
        for i in range(size):
            total[i] = slope[i]
            trial[i] = x[i] + 0.5 * step * slope[i]
        for reach in (0.5 * step, step):
            call_expressions(derivative, (c, time + 0.5 * step, trial, slope))
            for i in range(size):
                total[i] += 2.0 * slope[i]
                trial[i] = x[i] + reach * slope[i]
        call_expressions(derivative, (c, time + step, trial, slope))
        for i in range(size):
            x[i] += step / 6.0 * (total[i] + slope[i])
        if taken % 128 == 127:
            call_python(c.poll)
    return DONE


@internal
def _attempt(c: Any, time: float, step: float, trial: Any, error: Any) -> None:
    size, slopes = c.vector_size, doubles(c.stages)
    for stage in range(1, len(_NODES)):
        combine(c, doubles(c.vector), step, TABLEAU[stage], stage, trial)
        call_expressions(c.derivative, (c, time + _NODES[stage] * step, trial, shifted(slopes, stage * size)))
    for i in range(size):
        error[i] = 0.0
    combine(c, error, step, _ERROR_WEIGHTS, len(_NODES), error)


@internal
def _limited_by_stability(c: Any, step: float, trial: Any, work: Any) -> bool:
    """Whether step·|λ| > 1, with λ from the two stages that share a time (Hairer and Wanner, §IV.2)."""
    size, slopes = c.vector_size, doubles(c.stages)
    combine(c, doubles(c.vector), step, TABLEAU[5], len(_NODES), work)
    for i in range(size):
        work[i] -= trial[i]
    distance = scaled_norm(c, work)
    for i in range(size):
        work[i] = slopes[6 * size + i] - slopes[5 * size + i]
    return step * scaled_norm(c, work) > distance


@addressed
def dormand_prince(c: Any, start: float, stop: float) -> int:
    """Adaptive steps; hands the rest of the interval to the implicit integrator if it turns out stiff."""
    size, x, slopes = c.vector_size, doubles(c.vector), doubles(c.stages)
    trial, error = shifted(slopes, 7 * size), shifted(slopes, 8 * size)
    span = stop - start
    longest = min(span / c.least_steps, c.step)
    time, step, shortest, stiff_steps = start, longest, 0.0, 0
    milestone, rejections = start, 0
    start_control(c)
    call_expressions(c.derivative, (c, time, x, slopes))
    for attempt in range(c.max_steps):
        step = min(max(step, shortest), longest)
        last = step >= (stop - time) * (1.0 - 1e-9)
        step = stop - time if last else step
        _attempt(c, time, step, trial, error)
        allow_errors(c, trial, step < 1e-6 * span, attempt)
        ratio = scaled_norm(c, error)
        if ratio <= 1.0 or (step <= shortest * (1.0 + 1e-6) and math.isfinite(ratio)):
            if attempt > 20 and not c.jumps:
                stiff_steps = (
                    stiff_steps + 1 if _limited_by_stability(c, step, trial, error) else max(0, stiff_steps - 1)
                )
            for i in range(size):
                x[i], slopes[i] = trial[i], slopes[6 * size + i]
            if last:
                return DONE
            time += step
            if stiff_steps >= _STIFF_STEPS and stop - time > _WORTH_SWITCHING * step:
                call_python(c.prepare_implicit)
                return call_span(c.implicit, (c, time, stop))
        elif step <= max(shortest, 1e-15 * time, 1e-30 * span) or has_blown_up(c):
            return STEP_TOO_SMALL
        step, rejections = step * step_factor(ratio, 5), rejections + (ratio > 1.0)
        if attempt % 128 == 127:
            call_python(c.poll)
        if attempt % PATIENCE == PATIENCE - 1:
            if c.jumps and step * c.max_steps < stop - time:  # sliding along a jump, where no step is small enough
                shortest, c.forced_steps = span / _FORCED_STEPS, 1
            elif not c.jumps and is_stuck(c, attempt, rejections, time - milestone, stop - time):
                return STEP_TOO_SMALL
            milestone, rejections = time, 0
    return TOO_MANY_STEPS
