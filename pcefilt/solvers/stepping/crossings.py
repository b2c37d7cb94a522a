"""Finds where the condition of an event becomes true, in compiled code.

It takes one point, or several if no condition depends on the unknowns. The *level* of a condition is positive where it
holds, and its *gauges* are the numbers that `codegen.jumps.gauges` lists.

After each step, `watch` looks along the cubic through its ends, at a few times and wherever a level turns. The time is
then found by integrating again, so it is as exact as the integrator.
"""

from __future__ import annotations

import math

import numpy as np

from pcefilt.runtime.compilation import addressed, internal
from pcefilt.runtime.compilation.matrices import Index
from pcefilt.runtime.compilation.pointers import Pointer, doubles, shifted
from pcefilt.solvers.stepping.context import CHATTER, CROSSED, DONE, NOT_FINITE, Context, call_expressions
from pcefilt.solvers.stepping.events import (
    AT_CROSSING,
    AT_GIVEN_TIME,
    DEPTH,
    FIRED,
    HELD,
    PENDING,
    UNKNOWN,
    event_memory,
    fire_pending,
    move,
)
from pcefilt.solvers.stepping.nodes import hermite_cubic
from pcefilt.solvers.stepping.vectors import copy

HOLDS, LEVEL, RATE, ROUNDING, OVERDUE, GAUGES = range(6)
"""The numbers that ``context.events.gauges`` gives for each jump."""

_BEFORE, _BEYOND, _BETWEEN, _FIRST_SLOPE, _LAST_SLOPE, _LATEST, _EARLIER, _PROBED, _BUFFERS = np.arange(9)
"""The places in ``context.events.buffers``: five vectors, and then three sets of gauges."""

_LOOK = 0.25000025  # of a step, so that the fourth look surely reaches its end
_CROWDED = 1e-9  # of the interval: a jump that keeps coming again this soon has no end
_BLURRED = 1e4  # nor has one whose level moves by so few roundings in between
_MOST_CROWDED = 20
_MOST_JUMPS = 100_000  # in one interval
_MOST_SECANTS = 16  # after which the search for a crossing only bisects


def buffer_size(vector_size: int, jumps: int) -> int:
    return int(_BUFFERS) * (vector_size + GAUGES * jumps)


@internal
def _buffer(context: Context, place: Index) -> Pointer:
    return shifted(doubles(context.events.buffers), place * (context.vector_size + GAUGES * context.events.count))


@internal
def _gauges(context: Context, place: Index, jump: int) -> Pointer:
    return shifted(_buffer(context, place), GAUGES * jump)


@internal
def _read_gauges(context: Context, time: float, vector: Pointer, place: Index) -> None:
    """Put the gauges of the first point into a buffer. If there are other points, they have the same."""
    values = doubles(context.model.values)
    call_expressions(context.events.gauges, (context, time, vector, values))
    for row in range(GAUGES * context.events.count):
        _buffer(context, place)[row] = values[row * context.width]


@internal
def _keep_gauges(context: Context) -> None:
    copy(_buffer(context, _LATEST), _buffer(context, _EARLIER), GAUGES * context.events.count)


@internal
def _keep_vector(context: Context, place: Index) -> None:
    copy(doubles(context.vector), _buffer(context, place), context.vector_size)


@internal
def _look(context: Context, stop: float, time: float, place: Index) -> None:
    """Read the gauges at a `time` within the step that ends at `stop`, on Hermite's cubic."""
    step = stop - context.events.step_start
    fraction = (time - context.events.step_start) / step
    after = doubles(context.vector)
    between = _buffer(context, _BETWEEN)
    for i in range(context.states * context.width):
        first_slope = step * _buffer(context, _FIRST_SLOPE)[i]
        last_slope = step * _buffer(context, _LAST_SLOPE)[i]
        between[i] = hermite_cubic(_buffer(context, _BEFORE)[i], after[i], first_slope, last_slope, fraction)
    _read_gauges(context, time, between if time < stop else after, place)


@internal
def _brief_change(context: Context, stop: float, low: float, high: float, jump: int) -> float:
    """Return a time between two looks at which a condition is not what it is at both, by bisection on its rate.

    If there is none, return `high`. Return NaN if the condition has just fired and rebounds too little to be seen.
    """
    memory = event_memory(context)
    earlier = _gauges(context, _EARLIER, jump)
    later = _gauges(context, _LATEST, jump)
    probed = _gauges(context, _PROBED, jump)
    held = memory[HELD, jump]
    towards_zero = -1.0 if held else 1.0
    turns = later[HOLDS] == held and towards_zero * earlier[RATE] > 0.0 > towards_zero * later[RATE]
    is_far = abs(earlier[LEVEL]) > 2.0 * (high - low) * (abs(earlier[RATE]) + abs(later[RATE]))
    if is_far or not turns:
        return high
    rebounds = held and memory[FIRED, jump] == low and earlier[LEVEL] <= memory[DEPTH, jump]
    otherwise = math.nan if rebounds else high
    for _ in range(60 if rebounds else 24):
        middle = 0.5 * (low + high)
        _look(context, stop, middle, _PROBED)
        if probed[HOLDS] != held:
            return middle
        if towards_zero * probed[RATE] > 0.0:
            low = middle
        else:
            high = middle
    return otherwise


@internal
def _newly_true(context: Context) -> int:
    """Return the first jump whose condition has become true by the latest gauges, or −1."""
    for jump in range(context.events.count):
        if not event_memory(context)[HELD, jump] and _gauges(context, _LATEST, jump)[HOLDS] == 1.0:
            return jump
    return -1


@addressed
def watch(context: Context, start: float, stop: float) -> int:
    """Search the step just taken. If it holds a crossing, that lies between ``crossing_after`` and ``crossing_by``."""
    events = context.events
    memory = event_memory(context)
    before = _buffer(context, _BEFORE)
    call_expressions(context.model.drift, (context, start, before, _buffer(context, _FIRST_SLOPE)))
    call_expressions(context.model.drift, (context, stop, doubles(context.vector), _buffer(context, _LAST_SLOPE)))
    _read_gauges(context, start, before, _EARLIER)
    events.step_start = events.crossing_after = low = start
    while low < stop:
        high = min(max(low + _LOOK * (stop - start), low * (1.0 + 1e-15)), stop)
        _look(context, stop, high, _LATEST)
        for jump in range(events.count):
            time = _brief_change(context, stop, low, high, jump)
            if math.isnan(time):
                events.last = jump
                context.evidence.time = low
                return CHATTER
            if low < time < high:
                high = time
                _look(context, stop, high, _LATEST)
        if _newly_true(context) >= 0:
            events.crossing_by = high
            return CROSSED
        for jump in range(events.count):
            if memory[HELD, jump] and _gauges(context, _LATEST, jump)[HOLDS] == 0.0:
                memory[HELD, jump] = 0.0
                events.crossing_after = high
        _keep_gauges(context)
        low = high
    _keep_vector(context, _BEFORE)
    return DONE


@internal
def _locate(context: Context) -> tuple[int, float]:
    """Move to the first time at which a condition has become true, by the Illinois method, and return that time."""
    vector = doubles(context.vector)
    low = context.events.step_start
    high = context.events.crossing_by
    time = context.events.crossing_after
    scale = 100.0 * (high - low) + 1e-3 * high
    jump = -1  # the one that is true at `high`, once that has been confirmed
    above = 0.0  # its level there
    weight = 1.0  # of its level at `low`
    side = 0  # which end moved last: 1 for `high`, and −1 for `low`
    for attempt in range(200):
        copy(_buffer(context, _BEFORE), vector, context.vector_size)
        outcome = move(context, low, time, scale)
        if outcome != DONE:
            return outcome, time
        _read_gauges(context, time, vector, _LATEST)
        found = _newly_true(context)
        if found >= 0:
            _keep_vector(context, _BEYOND)
            high = time
            jump = found
            above = _gauges(context, _LATEST, jump)[LEVEL]
            weight = 0.5 * weight if side > 0 else 1.0
            side = 1
        else:
            _keep_vector(context, _BEFORE)
            _keep_gauges(context)
            low = time
            above = 0.5 * above if side < 0 else above
            weight = 1.0
            side = -1
        resolution = 2e-16 * high + 1e-20 * scale
        if low == high or (jump >= 0 and (attempt == 0 or high - low <= 2.0 * resolution)):
            break
        time = high
        if jump >= 0:
            below = -weight * _gauges(context, _EARLIER, jump)[LEVEL]
            has_secant = attempt < _MOST_SECANTS and below >= 0.0 and below + above > 0.0
            fraction = below / (below + above) if has_secant else 0.5
            time = min(max(low + fraction * (high - low), low + resolution), high - resolution)
    if jump >= 0:  # else the cubic was wrong
        copy(_buffer(context, _BEYOND), vector, context.vector_size)
    return DONE, high


@addressed
def integrate_with_conditions(context: Context, start: float, stop: float) -> int:
    """Integrate from one crossing to the next, and make the jumps whose conditions have become true."""
    events = context.events
    memory = event_memory(context)
    soon = _CROWDED * (context.interval.piece_stop - context.interval.piece_start)
    crowded = 0
    cause = AT_GIVEN_TIME
    for _ in range(_MOST_JUMPS):
        _read_gauges(context, start, doubles(context.vector), _LATEST)
        is_due = False
        for jump in range(events.count):
            gauges = _gauges(context, _LATEST, jump)
            if math.isnan(gauges[HOLDS]):
                return NOT_FINITE
            is_overdue = memory[HELD, jump] == UNKNOWN and events.displaced and gauges[OVERDUE] > 0.0
            if gauges[HOLDS] and (is_overdue or not memory[HELD, jump]):
                since = start - memory[FIRED, jump]
                is_crowded = since <= soon or 0.0 < since * gauges[RATE] < _BLURRED * gauges[ROUNDING]
                crowded = crowded + 1 if is_crowded else 0
                is_due = True
                memory[PENDING, jump] = 1.0
                memory[FIRED, jump] = start
                memory[DEPTH, jump] = gauges[LEVEL] if cause == AT_CROSSING else -math.inf
            memory[HELD, jump] = gauges[HOLDS]
        if crowded > _MOST_CROWDED:
            break
        if is_due:  # and these jumps may set off others
            outcome = fire_pending(context, start, cause)
            cause = AT_GIVEN_TIME
        elif start >= stop:
            return DONE
        else:
            _keep_vector(context, _BEFORE)
            events.is_watching = True
            outcome = move(context, start, stop, 1e-3 * abs(context.interval.start + stop))
            events.is_watching = False
            cause = AT_CROSSING
            start = stop
            if outcome == CROSSED:
                outcome, start = _locate(context)
        if outcome != DONE:
            return outcome
    return CHATTER
