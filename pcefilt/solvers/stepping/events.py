"""Lets the states jump at scheduled times and at marked rows, in compiled code.

An interval holds the events after its start, up to and at its stop. So each happens once, however time is cut up.
"""

from __future__ import annotations

import math

import numpy as np
from numba import carray

from pcefilt.runtime.compilation import addressed, internal
from pcefilt.runtime.compilation.pointers import call_python, doubles, integers, shifted
from pcefilt.solvers.stepping.context import DONE, JUMP_NOT_FINITE, Context, call_expressions, call_span
from pcefilt.solvers.stepping.process_noise import entry_mean

PENDING, HELD, FIRED, DEPTH, MEMORY_ROWS = range(5)
"""What is kept of each jump: how often it is due, whether its condition held, and the time and level when it fired."""

UNKNOWN = -1.0
_ROUNDING = 8e-16  # 0.1 + 0.7 is the time 0.8


@internal
def event_memory(context: Context) -> np.ndarray:
    return carray(doubles(context.event_memory), (MEMORY_ROWS, context.jump_count))


@internal
def move(context: Context, start: float, stop: float, scale: float) -> int:
    """Integrate without events. A stretch that is as nothing beside `scale` takes one Euler step."""
    outcome, vector, slope = DONE, doubles(context.vector), doubles(context.stages)
    if stop - start > 1e-11 * scale + 1e-30:
        outcome = call_span(context.without_events, (context, start, stop))
    elif stop > start:
        call_expressions(context.derivative, (context, start, vector, slope))
        for i in range(context.vector_size):
            vector[i] += (stop - start) * slope[i]
    context.earliest, context.latest = -math.inf, math.inf
    return outcome


@addressed
def move_freely(context: Context, start: float, stop: float) -> int:
    return move(context, start, stop, 1e-3 * abs(context.start + stop))


@internal
def _carry_covariance(context: Context, key: int, time: float) -> None:
    """P ← S·P·Sᵀ, as twice P ← (S·P)ᵀ, with the mean of S."""
    states, entries = context.states, integers(context.jump_entries)
    covariance, product = shifted(doubles(context.vector), states * context.width), doubles(context.stages)
    call_expressions(context.jump_slopes, (context, time, doubles(context.vector), doubles(context.entry_values)))
    for _ in range(2):
        for i in range(states * states):
            product[i] = covariance[i]
        for entry in range(context.jump_entry_count):
            if entries[3 * entry] == key:
                i, j, slope = entries[3 * entry + 1], entries[3 * entry + 2], entry_mean(context, entry)
                for k in range(states):
                    product[i * states + k] += slope * covariance[j * states + k]
        for i in range(states):
            for k in range(states):
                covariance[k * states + i] = product[i * states + k]


@internal
def fire_pending(context: Context, time: float, at_crossing: bool | np.bool_) -> int:
    """Make the jumps that are due, in the model's order."""
    memory, targets, width = event_memory(context), integers(context.jump_targets), context.width
    vector, values = doubles(context.vector), doubles(context.entry_values)
    for jump in range(context.jump_count):
        while memory[PENDING, jump] > 0:
            memory[PENDING, jump] -= 1
            context.last_jump, context.evidence_time = jump, time
            if context.noisy:
                _carry_covariance(context, 2 * jump + int(at_crossing), time)
            call_expressions(context.jump_values, (context, time, vector, values))
            for row in range(context.jump_row_count):
                for i in range(width if targets[2 * row] == jump else 0):
                    vector[targets[2 * row + 1] * width + i] = values[row * width + i]
                    if not math.isfinite(values[row * width + i]):
                        return JUMP_NOT_FINITE
    return DONE


@internal
def _scheduled(context: Context, place: int) -> float:
    """The elapsed time of a scheduled jump; infinite if it belongs to another interval."""
    time = doubles(context.schedule)[2 * place] if place < context.schedule_count else 1e300
    rounding = _ROUNDING * abs(time)
    if time - rounding <= context.start:
        return -math.inf
    if time - rounding > context.stop:
        return math.inf
    return (time if time + rounding < context.stop else context.stop) - context.start


@internal
def _arrive(context: Context) -> int:
    """The jumps at the stop of the interval. They see its time exactly, and the inputs of its row."""
    start, inputs, marks = context.start, context.inputs, integers(context.jump_marks)
    context.start, context.inputs = context.stop, context.final_inputs
    for jump in range(context.jump_count):
        if marks[jump] >= 0:
            event_memory(context)[PENDING, jump] += doubles(context.final_inputs)[marks[jump]]
    outcome = fire_pending(context, 0.0, np.bool_(False))
    if outcome == DONE:
        outcome = call_span(context.between_times, (context, 0.0, 0.0))
    context.start, context.inputs = start, inputs
    return outcome


@addressed
def integrate_with_events(context: Context, start: float, stop: float) -> int:
    memory, place, above = event_memory(context), 0, context.schedule_count
    for jump in range(context.jump_count):
        memory[PENDING, jump], memory[HELD, jump], memory[FIRED, jump] = 0.0, UNKNOWN, -math.inf
    while place < above:
        middle = (place + above) // 2
        place, above = (middle + 1, above) if _scheduled(context, middle) <= start else (place, middle)
    while True:
        time = min(_scheduled(context, place), stop)
        outcome = call_span(context.between_times, (context, start, time))
        if outcome != DONE:
            return outcome
        while _scheduled(context, place) <= time:
            memory[PENDING, int(doubles(context.schedule)[2 * place + 1])] += 1
            place += 1
        if time >= context.stop - context.start:
            return _arrive(context)
        outcome = fire_pending(context, time, np.bool_(False))
        if outcome != DONE or start == stop:
            return outcome
        start = time
        call_python(context.poll)
