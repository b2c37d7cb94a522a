"""The loop that all adaptive methods share, in compiled code (Hairer, Nørsett and Wanner, §II.4).

A method is a function ``(context, time, step)`` that attempts one step from ``context.vector``. It leaves the end of
the step in `TRIAL`, the slope there in `END_SLOPE` if it needs that for the next step, and its error in
``context.attempt``. It also samples the indicators of pulses at one of its stages. The slope at the start is in the
first of ``context.stages``, which has room for the seven slopes up to `END_SLOPE`. `explicit.dormand_prince` is a short
example.
"""

from __future__ import annotations

import math

from pcefilt.runtime.compilation import addressed, internal
from pcefilt.runtime.compilation.pointers import call_python, doubles
from pcefilt.solvers.stepping.context import DONE, STEP_TOO_SMALL, TOO_MANY_STEPS, TURNED_STIFF, Context, call_span
from pcefilt.solvers.stepping.pulses import END, START, pulse_excess, sample_indicators, samples
from pcefilt.solvers.stepping.step_control import PATIENCE
from pcefilt.solvers.stepping.vectors import (
    END_SLOPE,
    ORIGIN,
    PEAKS,
    TRIAL,
    add_to,
    after_step,
    copy,
    derivative,
    fill,
    stage,
)

_FIRST_STIFF_STEP = 1e-3  # of the stretch
_STIFF_STEPS = 15  # steps that are limited by stability before the implicit method takes over
_STEPS_TO_SWITCH = 300  # explicit steps that must remain for that to pay
_FORCED_STEPS = 4000  # in a stretch along which the states chatter on a jump
_TINY_STEP = 1e-6  # of the stretch, or of the briefest pulse in it
_BRIEFEST_PULSE = 1e-10  # of the elapsed time: an indicator that jumps would shorten the steps without end
_INSTANT = 1e-14  # of the time: `modelling.instants` sets the start of a run so far before its first row
_INSTANT_AT_ZERO = 1e-30
_BLOWN_UP = 1e270  # the square of a state that is about to overflow


@internal
def forget_steps(context: Context) -> None:
    """Let the next stretch choose its first step and its method afresh."""
    context.control.next_step = 0.0
    context.control.is_stiff = context.control.always_stiff


@internal
def _begin(context: Context, time: float) -> None:
    vector = doubles(context.vector)
    context.control.knows_forced_sizes = False
    context.factors.step = 0.0
    attempt = context.attempt
    attempt.number = 0
    attempt.stiff_steps = 0
    attempt.iterations = 0
    attempt.is_first = True
    # A stiff path is judged by its movement over all rows, or dense rows would tighten the tolerance at great cost.
    if not (context.control.is_stiff and context.control.next_step):
        copy(vector, stage(context, ORIGIN), context.vector_size)
    fill(stage(context, PEAKS), 0.0, context.vector_size)
    derivative(context, time, vector, doubles(context.stages))
    sample_indicators(context, START, time, vector)


@internal
def _accept(context: Context) -> None:
    context.attempt.is_first = False
    copy(stage(context, TRIAL), doubles(context.vector), context.vector_size)
    copy(stage(context, END_SLOPE), doubles(context.stages), context.vector_size)
    copy(samples(context, END), samples(context, START), context.pulses.count)


@internal
def _has_blown_up(context: Context) -> bool:
    for i in range(context.vector_size):  # noqa: SIM110  (numba has no generator expressions)
        if stage(context, PEAKS)[i] > _BLOWN_UP:
            return True
    return False


@internal
def _step_factor(context: Context, error: float, order: float) -> float:
    """Return by how much to change the step, for an error that grows like the step to the power `order`."""
    factor = min(8.0, max(0.1, 0.85 * max(error, 1e-30) ** (-1.0 / order)))
    iterations = context.attempt.iterations
    if error <= 1.0 and 0 < iterations <= 3 and 0.9 < factor < 1.3:  # Newton's method is served well by its factors
        return 1.0
    context.factors.step = 0.0
    return min(factor, 1.0) if iterations > 6 else factor


@internal
def _take_steps(context: Context, start: float, stop: float) -> int:
    """Step to `stop` by one method, unless it fails or the model turns stiff."""
    control = context.control
    attempt = context.attempt
    span = stop - start
    method = control.implicit if control.is_stiff else control.explicit
    order = control.implicit_order if control.is_stiff else control.explicit_order
    proposal = control.next_step or (_FIRST_STIFF_STEP * span if control.is_stiff else span)
    forced_step = 0.0  # a step this short is accepted whatever its error
    time_scale = span
    time = start
    milestone = start  # the time at the last look at the progress
    rejections = 0
    _begin(context, start)
    for number in range(control.max_steps):
        step = min(max(proposal, forced_step), control.max_step)
        is_last = step >= (stop - time) * (1.0 - 1e-9)
        if is_last:
            step = stop - time
        end = stop if is_last else time + step
        attempt.number = number
        attempt.fraction = step / span
        attempt.is_tiny = step < max(_TINY_STEP * time_scale, _BRIEFEST_PULSE * stop)
        call_span(method, (context, time, step))
        error = attempt.error
        if context.pulses.count:
            sample_indicators(context, END, end, stage(context, TRIAL))
            excess = pulse_excess(context) if step > _BRIEFEST_PULSE * stop else 0.0
            error = max(error, excess ** (order / 2))
            if excess > 0.25:  # a step twice as long could hide a pulse
                time_scale = min(time_scale, step)
        following = step * _step_factor(context, error, order)

        if error <= 1.0 or (step <= forced_step * (1.0 + 1e-6) and math.isfinite(error)):
            _accept(context)
            outcome = after_step(context, time, end)
            if outcome != DONE or is_last:
                control.next_step = max(proposal, following)
                return outcome
            time = attempt.time = end
            is_stiff = attempt.stiff_steps >= _STIFF_STEPS
            is_long = stop - time + control.time_ahead > _STEPS_TO_SWITCH * step
            if is_stiff and is_long and not context.model.is_discontinuous:
                return TURNED_STIFF
        elif step <= max(forced_step, 1e-15 * time, 1e-30 * span) or _has_blown_up(context):
            return STEP_TOO_SMALL
        if error > 1.0:
            rejections += 1
        proposal = following

        if number % PATIENCE == PATIENCE - 1:  # At the recent pace, will the steps that are left reach the stop?
            pace = (time - milestone) / PATIENCE
            left = stop - time
            if context.model.is_discontinuous and not control.is_stiff:
                # The explicit method copes better with jumps, so it is kept unless it would run out of steps.
                if pace * (control.max_steps - number) < 2.0 * left:
                    if attempt.stiff_steps >= _STIFF_STEPS:
                        return TURNED_STIFF
                    forced_step = span / _FORCED_STEPS
                    control.forced_steps = True
                attempt.stiff_steps = 0
            elif number > PATIENCE and 3 * rejections > PATIENCE and pace * control.max_steps < left:
                return STEP_TOO_SMALL  # it only chatters, as about a pole
            milestone = time
            rejections = 0
    return TOO_MANY_STEPS


@addressed
def integrate_adaptively(context: Context, start: float, stop: float) -> int:
    """Take adaptive steps, and hand the rest of the stretch to the implicit method if the model turns out stiff."""
    control = context.control
    if not control.keeps_step:
        forget_steps(context)
    elif not control.next_step and stop - start <= _INSTANT * abs(context.interval.start) + _INSTANT_AT_ZERO:
        # After so short a first step, a path would need hundreds more to follow the traces left in its empty states.
        slope = doubles(context.stages)
        derivative(context, start, doubles(context.vector), slope)
        add_to(doubles(context.vector), stop - start, slope, context.vector_size)
        return DONE
    while True:
        outcome = _take_steps(context, start, stop)
        if outcome != TURNED_STIFF:
            return outcome
        call_python(control.prepare_implicit)
        control.is_stiff = True
        control.next_step = 0.0
        start = context.attempt.time
