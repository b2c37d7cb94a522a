"""Lets the states jump at scheduled times and at marked rows, in compiled code.

An interval holds the events after its start, up to and at its stop. So each happens once, however time is cut up.
"""

from __future__ import annotations

import math

import numpy as np
from numba import carray

from pcefilt.runtime.compilation import addressed, internal
from pcefilt.runtime.compilation.matrices import Index
from pcefilt.runtime.compilation.pointers import doubles, integers, shifted
from pcefilt.solvers.stepping.context import DONE, JUMP_NOT_FINITE, Context, call_expressions, call_span
from pcefilt.solvers.stepping.lyapunov import covariance_in, mean_value
from pcefilt.solvers.stepping.vectors import add_to, copy, derivative

PENDING, HELD, FIRED, DEPTH, MEMORY_ROWS = range(5)
"""What is kept of each jump: how often it is due, whether its condition held, and the time and level when it fired."""

UNKNOWN = -1.0
"""The value of `HELD` before the condition has been read."""

AT_GIVEN_TIME, AT_CROSSING = np.arange(2)
"""What sets off a jump, as `codegen.jumps.jump_slopes` numbers it."""

_ROUNDING = 8e-16  # 0.1 + 0.7 is the time 0.8


@internal
def event_memory(context: Context) -> np.ndarray:
    return carray(doubles(context.events.memory), (MEMORY_ROWS, context.events.count))


@internal
def move(context: Context, start: float, stop: float, scale: float) -> int:
    """Integrate without events. A stretch that is as nothing beside `scale` takes one Euler step."""
    outcome = DONE
    if stop - start > 1e-11 * scale + 1e-30:
        outcome = call_span(context.events.move, (context, start, stop))
    elif stop > start:
        vector = doubles(context.vector)
        slope = doubles(context.stages)
        derivative(context, start, vector, slope)
        add_to(vector, stop - start, slope, context.vector_size)
    context.interval.earliest = -math.inf
    context.interval.latest = math.inf
    return outcome


@addressed
def move_freely(context: Context, start: float, stop: float) -> int:
    """Integrate without events, between two times that may be only roundings apart."""
    return move(context, start, stop, 1e-3 * abs(context.interval.start + stop))


@internal
def _carry_covariance(context: Context, key: Index, time: float) -> None:
    """Replace P by S·P·Sᵀ, as twice P ← (S·P)ᵀ, with the mean of the slopes S that have this `key`."""
    events = context.events
    states = context.states
    places = carray(integers(events.slope_places), (events.slope_count, 3))
    covariance = covariance_in(context, doubles(context.vector))
    product = doubles(context.stages)
    call_expressions(events.slopes, (context, time, doubles(context.vector), doubles(context.model.values)))
    for _ in range(2):
        copy(covariance, product, states * states)
        for entry in range(len(places)):
            if places[entry, 0] == key:
                row = shifted(product, places[entry, 1] * states)
                add_to(row, mean_value(context, entry), shifted(covariance, places[entry, 2] * states), states)
        for i in range(states):
            for k in range(states):
                covariance[k * states + i] = product[i * states + k]


@internal
def fire_pending(context: Context, time: float, cause: Index) -> int:
    """Make the jumps that are due, in the model's order."""
    events = context.events
    width = context.width
    memory = event_memory(context)
    targets = integers(events.targets)
    vector = doubles(context.vector)
    values = doubles(context.model.values)
    for jump in range(events.count):
        while memory[PENDING, jump] > 0:
            memory[PENDING, jump] -= 1
            events.last = jump
            context.evidence.time = time
            if context.noise.germs:
                _carry_covariance(context, 2 * jump + cause, time)
            call_expressions(events.values, (context, time, vector, values))
            for row in range(events.target_count):
                if targets[2 * row] != jump:
                    continue
                for i in range(width):
                    value = values[row * width + i]
                    if not math.isfinite(value):
                        return JUMP_NOT_FINITE
                    vector[targets[2 * row + 1] * width + i] = value
    return DONE


@internal
def _scheduled(context: Context, place: int) -> float:
    """Return the elapsed time of a scheduled jump. It is infinite if the jump belongs to another interval."""
    if place >= context.events.schedule_count:
        return math.inf
    interval = context.interval
    time = doubles(context.events.schedule)[2 * place]
    rounding = _ROUNDING * abs(time)
    if time - rounding <= interval.start:
        return -math.inf
    if time - rounding > interval.stop:
        return math.inf
    return (time if time + rounding < interval.stop else interval.stop) - interval.start


@internal
def _first_scheduled_after(context: Context, time: float) -> int:
    low = 0
    high = context.events.schedule_count
    while low < high:
        middle = (low + high) // 2
        if _scheduled(context, middle) <= time:
            low = middle + 1
        else:
            high = middle
    return low


@internal
def _arrive(context: Context) -> int:
    """Make the jumps at the stop of the interval. They see its time exactly, and the inputs of its row."""
    interval = context.interval
    start = interval.start
    inputs = interval.inputs
    interval.start = interval.stop
    interval.inputs = interval.final_inputs
    for jump in range(context.events.count):
        column = integers(context.events.marks)[jump]
        if column >= 0:
            event_memory(context)[PENDING, jump] += doubles(interval.final_inputs)[column]
    outcome = fire_pending(context, 0.0, AT_GIVEN_TIME)
    if outcome == DONE:
        outcome = call_span(context.events.move_between, (context, 0.0, 0.0))
    interval.start = start
    interval.inputs = inputs
    return outcome


@addressed
def integrate_with_events(context: Context, start: float, stop: float) -> int:
    """Integrate from one scheduled time to the next, and make the jumps that are due at each."""
    memory = event_memory(context)
    for jump in range(context.events.count):
        memory[PENDING, jump] = 0.0
        memory[HELD, jump] = UNKNOWN
        memory[FIRED, jump] = -math.inf
    place = _first_scheduled_after(context, start)
    while True:
        time = min(_scheduled(context, place), stop)
        outcome = call_span(context.events.move_between, (context, start, time))
        if outcome != DONE:
            return outcome
        while _scheduled(context, place) <= time:
            memory[PENDING, int(doubles(context.events.schedule)[2 * place + 1])] += 1
            place += 1
        if time >= context.interval.stop - context.interval.start:
            return _arrive(context)
        outcome = fire_pending(context, time, AT_GIVEN_TIME)
        if outcome != DONE or start == stop:
            return outcome
        start = time
