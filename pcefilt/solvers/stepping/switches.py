"""Stops the integrator wherever the model switches with time, in compiled code.

A model's *regime* is a list of numbers that changes at each such time. ``context.regime_bounds`` bounds it over a
stretch of time, so a stretch is passed only once it is shown to hold no switch, however brief.
"""

from __future__ import annotations

import math

from pcefilt.runtime.compilation import addressed, internal
from pcefilt.runtime.compilation.pointers import call_python, doubles, shifted
from pcefilt.solvers.stepping.context import DONE, TOO_MANY_SWITCHES, Context, call_expressions, call_span

_ROUNDING = 4e-16
_CROWDED = 1e-8  # of the span: switches that keep coming this soon are rounding noise, or have no end
_MOST_CROWDED = 5000


@internal
def _stays(context: Context, first: float, last: float) -> bool:
    """Whether the regime is the remembered one from time `first` to `last`."""
    times, count = doubles(context.regimes), context.regime_count
    remembered, bounds = shifted(times, 2), shifted(times, 2 + count)
    times[0], times[1] = first, last
    call_expressions(context.regime_bounds, (context, 0.0, times, bounds))
    for i in range(2 * count):
        if bounds[i] != remembered[i // 2] and not (math.isnan(bounds[i]) and math.isnan(remembered[i // 2])):
            return False
    return True


@internal
def _next_switch(context: Context, time: float, end: float, span: float) -> float:
    """The first time at which the regime differs from that at `time`; infinite if there is none up to `end`."""
    _stays(context, time, time)
    remembered = shifted(doubles(context.regimes), 2)
    for i in range(context.regime_count):
        remembered[i] = remembered[context.regime_count + 2 * i]
    width, tries = end - time, 0
    while time < end:
        # Where terms cancel, as in t·a − t·b with a = b, no bounds are tight. Ever coarser samples then take over.
        finest, tries = max(_ROUNDING * abs(time), span * ((1 + tries) * 1e-7) ** 3), tries + 1
        sampled, later = width <= finest, min(time + max(width, finest), end)
        if _stays(context, later if sampled else time, later):
            time, width = later, 2.0 * max(width, finest)
        elif not sampled:
            width *= 0.5
        else:
            for _ in range(64):
                middle = 0.5 * (time + later)
                if not time < middle < later:
                    break
                time, later = (middle, later) if _stays(context, middle, middle) else (time, middle)
            return later
    return math.inf


@addressed
def integrate_between_switches(context: Context, start: float, stop: float) -> int:
    span, crowded = stop - start, 0
    while start < stop:
        rounding = _ROUNDING * (abs(context.start) + start)
        passed = rounding + 1e-14 * start + span * (1e-20 + 1e-16 * crowded**2)  # too short to step through
        switch = _next_switch(context, context.start + (start + passed), context.start + stop, span)
        last = switch - context.start if switch - context.start < stop * (1.0 - 1e-14) else stop
        # The model's own sums may round the other way, so it is kept a little clear of both ends.
        margin = min(max(passed, _ROUNDING * (abs(context.start) + last)) + 1e-12 * span, 0.5 * (last - start))
        context.earliest, context.latest = start + margin, last - margin
        context.blur = margin / (last - start)
        outcome = call_span(context.stepper, (context, start, last))
        if outcome != DONE:
            return outcome
        start, crowded = last, crowded + 1 if last - start < _CROWDED * span else 0
        if crowded > _MOST_CROWDED:
            return TOO_MANY_SWITCHES
        call_python(context.poll)
    return DONE
