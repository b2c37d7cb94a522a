"""Finds where the condition of an event becomes true, for one point, in compiled code.

After each step, `watch` looks along the cubic through its ends, at a few times and wherever a level turns. The time is
then found by integrating again, so it is as exact as the integrator.
"""

from __future__ import annotations

import math

import numpy as np

from pcefilt.runtime.compilation import addressed, internal
from pcefilt.runtime.compilation.matrices import Index
from pcefilt.runtime.compilation.pointers import Pointer, call_python, doubles, shifted
from pcefilt.solvers.stepping.context import CHATTER, CROSSED, DONE, NOT_FINITE, Context, call_expressions
from pcefilt.solvers.stepping.events import DEPTH, FIRED, HELD, PENDING, UNKNOWN, event_memory, fire_pending, move

HOLDS, LEVEL, RATE, ROUNDING, OVERDUE, GAUGES = range(6)
"""The numbers that ``context.gauges`` gives for each jump."""

_BEFORE, _BEYOND, _TRIAL, _FIRST_SLOPE, _LAST_SLOPE, _GAUGES, _EARLIER_GAUGES, _PROBED_GAUGES, ROOMS = np.arange(9)
_LOOKS = 4  # in each step
_CROWDED = 1e-9  # of the interval: a jump that keeps coming again this soon has no end
_BLURRED = 1e4  # nor has one whose level moves by so few roundings in between
_MOST_CROWDED = 20
_MOST_JUMPS = 100_000  # in one interval


@internal
def _room(context: Context, number: Index) -> Pointer:
    return shifted(doubles(context.event_room), number * (context.vector_size + GAUGES * context.jump_count))


@internal
def _copy(source: Pointer, target: Pointer, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@internal
def _look(context: Context, start: float, stop: float, time: float, gauges: Pointer) -> None:
    """Read the gauges at a `time` within a step, on Hermite's cubic."""
    before, after, trial = _room(context, _BEFORE), doubles(context.vector), _room(context, _TRIAL)
    first, last, step = _room(context, _FIRST_SLOPE), _room(context, _LAST_SLOPE), stop - start
    part = (time - start) / step
    for i in range(context.states):
        rise = after[i] - before[i]
        bend = (1.0 - part) * (step * first[i] - rise) - part * (step * last[i] - rise)
        trial[i] = before[i] + part * (rise + (1.0 - part) * bend) if time < stop else after[i]
    call_expressions(context.gauges, (context, time, trial, gauges))


@internal
def _brief_change(context: Context, start: float, stop: float, low: float, high: float, jump: int) -> float:
    """A time between two looks at which a condition is not what it is at both; else `high`, or NaN for chatter."""
    memory, first = event_memory(context), GAUGES * jump
    earlier, later = shifted(_room(context, _EARLIER_GAUGES), first), shifted(_room(context, _GAUGES), first)
    held, probe = memory[HELD, jump], shifted(_room(context, _PROBED_GAUGES), first)
    towards, end = 1.0 - 2.0 * held, high
    turns = later[HOLDS] == held and towards * earlier[RATE] > 0.0 > towards * later[RATE]
    if not turns or abs(earlier[LEVEL]) > 2.0 * (high - low) * (abs(earlier[RATE]) + abs(later[RATE])):
        return end
    rebounds = held and memory[FIRED, jump] == low and earlier[LEVEL] <= memory[DEPTH, jump]
    for _ in range(60 if rebounds else 24):
        middle = 0.5 * (low + high)
        _look(context, start, stop, middle, _room(context, _PROBED_GAUGES))
        if probe[HOLDS] != held:
            return middle
        low, high = (middle, high) if towards * probe[RATE] > 0.0 else (low, middle)
    return math.nan if rebounds else end  # a rebound too small to be seen


@addressed
def watch(context: Context, start: float, stop: float) -> int:
    """After a step. If it holds a crossing, that lies between ``context.crossing_after`` and ``crossing_by``."""
    memory, gauges, earlier = event_memory(context), _room(context, _GAUGES), _room(context, _EARLIER_GAUGES)
    call_expressions(context.drift, (context, start, _room(context, _BEFORE), _room(context, _FIRST_SLOPE)))
    call_expressions(context.drift, (context, stop, doubles(context.vector), _room(context, _LAST_SLOPE)))
    call_expressions(context.gauges, (context, start, _room(context, _BEFORE), earlier))
    context.step_start = context.crossing_after = low = start
    while low < stop:
        high = min(max(low + (stop - start) / _LOOKS * 1.000001, low * (1.0 + 1e-15)), stop)
        _look(context, start, stop, high, gauges)
        for jump in range(context.jump_count):
            time = _brief_change(context, start, stop, low, high, jump)
            if math.isnan(time):
                context.last_jump, context.evidence_time = jump, low
                return CHATTER
            if low < time < high:
                high = time
                _look(context, start, stop, high, gauges)
        if _newly_true(context) >= 0:
            context.crossing_by = high
            return CROSSED
        for jump in range(context.jump_count):
            if memory[HELD, jump] and gauges[GAUGES * jump + HOLDS] == 0.0:
                memory[HELD, jump], context.crossing_after = 0.0, high
        _copy(gauges, earlier, GAUGES * context.jump_count)
        low = high
    _copy(doubles(context.vector), _room(context, _BEFORE), context.vector_size)
    return DONE


@internal
def _newly_true(context: Context) -> int:
    """The first jump whose condition has become true by the gauges, or −1."""
    for jump in range(context.jump_count):
        if not event_memory(context)[HELD, jump] and _room(context, _GAUGES)[GAUGES * jump + HOLDS] == 1.0:
            return jump
    return -1


@internal
def _read(context: Context, time: float) -> int:
    call_expressions(context.gauges, (context, time, doubles(context.vector), _room(context, _GAUGES)))
    return _newly_true(context)


@internal
def _locate(context: Context) -> tuple[int, float]:
    """Move to the first time at which a condition has become true, by the Illinois method. Returns that time too."""
    vector, size, gauges = doubles(context.vector), context.vector_size, _room(context, _GAUGES)
    before, beyond, earlier = _room(context, _BEFORE), _room(context, _BEYOND), _room(context, _EARLIER_GAUGES)
    low, high, time = context.step_start, context.crossing_by, context.crossing_after
    scale, jump, above, weight, side = 100.0 * (high - low) + 1e-3 * high, -1, 0.0, 1.0, 0
    for attempt in range(200):
        _copy(before, vector, size)
        outcome = move(context, low, time, scale)
        if outcome != DONE:
            return outcome, time
        found = _read(context, time)
        if found >= 0:
            _copy(vector, beyond, size)
            high, jump, above = time, found, gauges[GAUGES * found + LEVEL]
            weight, side = 0.5 * weight if side > 0 else 1.0, 1
        else:
            _copy(vector, before, size)
            _copy(gauges, earlier, GAUGES * context.jump_count)
            low, weight, above, side = time, 1.0, 0.5 * above if side < 0 else above, -1
        nearest = 2e-16 * high + 1e-20 * scale
        if (found >= 0 and not attempt) or (high - low <= 2.0 * nearest and (jump >= 0 or low == high)):
            break
        below = -weight * earlier[GAUGES * max(jump, 0) + LEVEL]
        part = below / (below + above) if attempt < 16 and below >= 0.0 and below + above > 0.0 else 0.5
        time = min(max(low + part * (high - low), low + nearest), high - nearest) if jump >= 0 else high
    if jump >= 0:  # else the cubic was wrong
        _copy(beyond, vector, size)
    return DONE, high


@addressed
def integrate_with_conditions(context: Context, start: float, stop: float) -> int:
    memory, gauges = event_memory(context), _room(context, _GAUGES)
    crowded, at_crossing, soon = 0, False, _CROWDED * (context.piece_stop - context.piece_start)
    for _ in range(_MOST_JUMPS):
        _read(context, start)
        due = False
        for jump in range(context.jump_count):
            own = shifted(gauges, GAUGES * jump)
            if math.isnan(own[HOLDS]):
                return NOT_FINITE
            overdue = memory[HELD, jump] == UNKNOWN and context.displaced and own[OVERDUE] > 0.0
            if own[HOLDS] and (overdue or not memory[HELD, jump]):
                gap = start - memory[FIRED, jump]
                crowded = crowded + 1 if gap <= soon or 0.0 < gap * own[RATE] < _BLURRED * own[ROUNDING] else 0
                memory[PENDING, jump], memory[FIRED, jump], due = 1.0, start, True
                memory[DEPTH, jump] = own[LEVEL] if at_crossing else -math.inf
            memory[HELD, jump] = own[HOLDS]
        if crowded > _MOST_CROWDED:
            break
        if due:  # which may set off others
            outcome, at_crossing = fire_pending(context, start, at_crossing), False
        elif start >= stop:
            return DONE
        else:
            _copy(doubles(context.vector), _room(context, _BEFORE), context.vector_size)
            context.watching = True
            outcome = move(context, start, stop, 1e-3 * abs(context.start + stop))
            context.watching, at_crossing, start = False, True, stop
            if outcome == CROSSED:
                outcome, start = _locate(context)
                call_python(context.poll)
        if outcome != DONE:
            return outcome
    return CHATTER
