"""Stops the integrator wherever the model switches with time, in compiled code.

A model's *regime* is a list of numbers that changes at each such time. ``context.switches.bounds`` bounds it over a
stretch of time, so a stretch is passed only once it is shown to hold no switch, however brief.
"""

from __future__ import annotations

import math

from pcefilt.runtime.compilation import addressed, internal
from pcefilt.runtime.compilation.pointers import doubles, shifted
from pcefilt.solvers.stepping.context import DONE, TOO_MANY_SWITCHES, Context, call_expressions, call_span
from pcefilt.solvers.stepping.vectors import spend

_ROUNDING = 4e-16  # of a time
_CROWDED = 1e-8  # of the span: switches that keep coming this soon are rounding noise, or have no end
_MOST_CROWDED = 5000


def memory_size(count: int) -> int:
    """Return the length of the memory, which holds two times, a regime of `count` numbers, and their bounds."""
    return 2 + 3 * count


@internal
def _regime_holds(context: Context, first: float, last: float) -> bool:
    """Return whether the regime is the remembered one from time `first` to `last`."""
    count = context.switches.count
    times = doubles(context.switches.memory)
    remembered = shifted(times, 2)
    bounds = shifted(remembered, count)
    times[0] = first
    times[1] = last
    spend(context, float(count))
    call_expressions(context.switches.bounds, (context, 0.0, times, bounds))
    for i in range(2 * count):
        if bounds[i] != remembered[i // 2] and not (math.isnan(bounds[i]) and math.isnan(remembered[i // 2])):
            return False
    return True


@internal
def _remember_regime(context: Context, time: float) -> None:
    _regime_holds(context, time, time)
    remembered = shifted(doubles(context.switches.memory), 2)
    for i in range(context.switches.count):
        remembered[i] = remembered[context.switches.count + 2 * i]


@internal
def _bisect(context: Context, before: float, after: float) -> float:
    """Return the first time at which the regime has changed, which it has at `after` and has not at `before`."""
    for _ in range(64):
        middle = 0.5 * (before + after)
        if not before < middle < after:
            break
        if _regime_holds(context, middle, middle):
            before = middle
        else:
            after = middle
    return after


@internal
def _next_switch(context: Context, time: float, end: float, span: float) -> float:
    """Return the first time at which the regime differs from that at `time`, or infinity if none does up to `end`."""
    _remember_regime(context, time)
    width = end - time
    tries = 0
    while time < end:
        # Where terms cancel, as in t·a − t·b with a = b, no bounds are tight. Ever coarser samples then take over.
        tries += 1
        finest = max(_ROUNDING * abs(time), span * (tries * 1e-7) ** 3)
        is_sample = width <= finest
        width = max(width, finest)
        later = min(time + width, end)
        if _regime_holds(context, later if is_sample else time, later):
            time = later
            width *= 2.0
        elif is_sample:
            return _bisect(context, time, later)
        else:
            width *= 0.5
    return math.inf


@addressed
def integrate_between_switches(context: Context, start: float, stop: float) -> int:
    """Call the integrator for each stretch between two switches."""
    origin = context.interval.start
    span = stop - start
    crowded = 0
    while start < stop:
        too_short = _ROUNDING * (abs(origin) + start) + 1e-14 * start + span * (1e-20 + 1e-16 * crowded**2)
        switch = _next_switch(context, origin + (start + too_short), origin + stop, span) - origin
        end = switch if switch < stop * (1.0 - 1e-14) else stop
        length = end - start
        # The model's own sums may round the other way, so it is kept a little clear of both ends.
        margin = min(max(too_short, _ROUNDING * (abs(origin) + end)) + 1e-12 * span, 0.5 * length)
        context.interval.earliest = start + margin
        context.interval.latest = end - margin
        context.control.blur = margin / length
        outcome = call_span(context.control.stepper, (context, start, end))
        if outcome != DONE:
            return outcome
        crowded = crowded + 1 if length < _CROWDED * span else 0
        if crowded > _MOST_CROWDED:
            return TOO_MANY_SWITCHES
        start = end
    return DONE
