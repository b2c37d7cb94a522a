"""The explicit methods, in compiled code: Dormand and Prince's pair, the classical Runge-Kutta method, and maps."""

from __future__ import annotations

import math

import numpy as np

from pcefilt.runtime.compilation import addressed, internal
from pcefilt.runtime.compilation.pointers import doubles
from pcefilt.solvers.stepping.context import DONE, Context, call_expressions
from pcefilt.solvers.stepping.lyapunov import covariance_in, write_noise
from pcefilt.solvers.stepping.pulses import sample_stage
from pcefilt.solvers.stepping.step_control import scaled_norm, weigh_errors
from pcefilt.solvers.stepping.vectors import (
    END_SLOPE,
    ERROR,
    TRIAL,
    WORK,
    add,
    add_to,
    after_step,
    combine,
    copy,
    derivative,
    fill,
    stage,
    tableau,
)

ORDER = 5.0

# Dormand and Prince's pair of orders 5 and 4. The last row is the solution, whose slope starts the next step.
TABLEAU = tableau(
    [],
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
)
EMBEDDED = np.array([5179 / 57600, 0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40])
_STAGE_TIMES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_ERROR_WEIGHTS = TABLEAU[-1] - EMBEDDED
_STAGES = len(_STAGE_TIMES)
_SAMPLED_STAGE = 2

_UNTESTED_STEPS = 20  # most stretches end sooner, and so are spared the test for stiffness
_NEARBY = 1 / 16  # of the distance between two stages: a jump that lies between them is seldom this close
_DIGITS_OF_TIME = 14  # those of a step's time that the roundings of its sum cannot reach


@internal
def _is_limited_by_stability(context: Context, time: float, step: float) -> bool:
    """Return whether step·|λ| > 1, with λ from the two stages at the same time (Hairer and Wanner, §IV.2)."""
    size = context.vector_size
    difference = stage(context, WORK)
    combine(context, doubles(context.vector), step, TABLEAU[-2], _STAGES, difference)
    add_to(difference, -1.0, stage(context, TRIAL), size)
    distance = scaled_norm(context, difference)
    change = stage(context, ERROR)
    add(stage(context, END_SLOPE), -1.0, stage(context, END_SLOPE - 1), change, size)
    is_limited = step * scaled_norm(context, change) > distance
    if not (is_limited and context.model.is_discontinuous):
        return is_limited
    # A jump between the two stages looks like a large λ too, but only a true one shows over a shorter distance.
    nearby = difference
    add(stage(context, TRIAL), _NEARBY, difference, nearby, size)
    derivative(context, time + step, nearby, change)
    add_to(change, -1.0, stage(context, END_SLOPE), size)
    return step * scaled_norm(context, change) > _NEARBY * distance


@addressed
def dormand_prince(context: Context, time: float, step: float) -> int:
    """Attempt one step, and keep count of the signs of stiffness."""
    attempt = context.attempt
    trial = stage(context, TRIAL)
    error = stage(context, ERROR)
    for j in range(1, _STAGES):
        combine(context, doubles(context.vector), step, TABLEAU[j], j, trial)
        derivative(context, time + _STAGE_TIMES[j] * step, trial, stage(context, j))
        if j == _SAMPLED_STAGE:
            sample_stage(context, time, step, _STAGE_TIMES[j])
    fill(error, 0.0, context.vector_size)
    combine(context, error, step, _ERROR_WEIGHTS, _STAGES, error)
    weigh_errors(context)
    attempt.error = scaled_norm(context, error)
    if attempt.error <= 1.0 and attempt.number > _UNTESTED_STEPS:
        change = 1 if _is_limited_by_stability(context, time, step) else -1
        attempt.stiff_steps = max(0, attempt.stiff_steps + change)
    return DONE


@addressed
def runge_kutta_4(context: Context, start: float, stop: float) -> int:
    """Integrate by the classical method, in the fewest equal steps that are no longer than ``max_step``."""
    size = context.vector_size
    x = doubles(context.vector)
    first = stage(context, 0)
    second = stage(context, 1)
    third = stage(context, 2)
    fourth = stage(context, 3)
    trial = stage(context, TRIAL)
    steps = max(1, math.ceil((stop - start) / context.control.max_step - 1e-3))
    step = (stop - start) / steps
    for taken in range(steps):
        time = start + taken * step
        derivative(context, time, x, first)
        add(x, step / 2, first, trial, size)
        derivative(context, time + step / 2, trial, second)
        add(x, step / 2, second, trial, size)
        derivative(context, time + step / 2, trial, third)
        add(x, step, third, trial, size)
        derivative(context, time + step, trial, fourth)
        for i in range(size):
            x[i] += step / 6 * (first[i] + 2.0 * (second[i] + third[i]) + fourth[i])
        outcome = after_step(context, time, time + step)
        if outcome != DONE:
            return outcome
    return DONE


@addressed
def iterate_map(context: Context, start: float, stop: float) -> int:
    """Take the steps of a discrete model. With process noise, this is called for one step at a time."""
    x = doubles(context.vector)
    following = doubles(context.stages)
    origin = context.interval.start
    dt = context.control.max_step
    # A step sees the time 0.8 and not 0.7 + 0.1, or a switch at that step would depend on the rows before it.
    largest = max(abs(origin), abs(origin + stop), dt)
    scale = 10.0 ** max(_DIGITS_OF_TIME - math.ceil(math.log10(largest)), 0.0)
    for step in range(round((stop - start) / dt)):
        time = np.rint((origin + start + step * dt) * scale) / scale
        elapsed = time - origin
        context.interval.start = time - elapsed  # the kernels add the two, which then gives exactly `time`
        derivative(context, elapsed, x, following)
        if context.noise.germs:
            call_expressions(context.noise.variances, (context, elapsed, x, doubles(context.model.values)))
            write_noise(context, 0, covariance_in(context, x))
        copy(following, x, context.states * context.width)
    context.interval.start = origin
    return DONE
