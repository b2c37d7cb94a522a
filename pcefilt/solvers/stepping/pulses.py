"""Keeps an adaptive integrator from stepping over a pulse, in compiled code.

The error estimate sees the rates only at the stages of a step, and a pulse between two of them leaves no trace there.
Its *indicators* do (see `codegen.indicators`). They are sampled at both ends of a step and at one stage in between.
"""

from __future__ import annotations

import numpy as np

from pcefilt.runtime.compilation import internal
from pcefilt.runtime.compilation.matrices import Index
from pcefilt.runtime.compilation.pointers import Pointer, doubles, shifted
from pcefilt.solvers.stepping.context import Context, call_expressions
from pcefilt.solvers.stepping.vectors import TRIAL, stage

START, MIDDLE, END = np.arange(3)

# If a gap dips to zero within a step, as a V or more roundly, its sample at 0.3 of the step lies off the chord by at
# least 0.6 of its smallest sample.
_MOST_BEND = 0.5
_CLOSED_GAP = 1e-100  # a gap that decays for ever is not followed further
_MOST_EXCESS = 100.0  # this cuts a step as far as any error does


@internal
def samples(context: Context, place: Index) -> Pointer:
    return shifted(doubles(context.pulses.samples), place * context.pulses.count)


@internal
def _first_watched(context: Context) -> int:
    """Return where the indicators begin that matter now. Waves matter only to the first step."""
    return 0 if context.attempt.is_first else context.pulses.wave_stop


@internal
def sample_indicators(context: Context, place: Index, time: float, vector: Pointer) -> None:
    if _first_watched(context) < context.pulses.count:
        call_expressions(context.pulses.indicators, (context, time, vector, samples(context, place)))


@internal
def sample_stage(context: Context, time: float, step: float, fraction: float) -> None:
    """Sample the indicators at the stage in `TRIAL`, which lies at this `fraction` of a step."""
    context.attempt.middle = fraction
    sample_indicators(context, MIDDLE, time + fraction * step, stage(context, TRIAL))


@internal
def pulse_excess(context: Context) -> float:
    """Return a number that grows like the square of the step, and is above 1 if the step could hide a pulse."""
    worst = 0.0
    for i in range(_first_watched(context), context.pulses.count):
        start = samples(context, START)[i]
        middle = samples(context, MIDDLE)[i]
        end = samples(context, END)[i]
        low = min(start, middle, end)
        high = max(start, middle, end)
        distance = max(low, -high)  # negative if the gap changes sign, which the stages then see
        excess = 0.0
        if i < context.pulses.phase_stop:
            excess = (high - low) ** 2
        elif distance > _CLOSED_GAP:
            excess = abs(middle - start - context.attempt.middle * (end - start)) / (_MOST_BEND * distance)
        if excess > worst:  # which passes over NaN
            worst = excess
    return min(worst, _MOST_EXCESS)
