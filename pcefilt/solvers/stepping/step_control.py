"""Measures the error of a step, in compiled code. It is relative to each state, so units do not matter.

Sizes and errors are all squares here, which saves the roots.
"""

from __future__ import annotations

import math

from pcefilt.runtime.compilation import addressed, internal
from pcefilt.runtime.compilation.pointers import Pointer, call_python, doubles, shifted
from pcefilt.solvers.stepping.context import Context, call_action
from pcefilt.solvers.stepping.vectors import ALLOWED, ORIGIN, PEAKS, TRIAL, WEIGHTS, fill, stage

PATIENCE = 1000
"""The attempts in one stretch after which an integrator suspects that the tolerance cannot be met."""

_SHORT_STEP = 1e-3  # of the stretch: only below this can the rounding of the time matter
_ROUNDING_OF_RATES = 1e-11  # the Rosenbrock method's difference quotient in time magnifies a rounding by 1e5
_MOST_LENIENT = 30.0  # times the tolerance, against the largest value that a point itself has had
_NEGLIGIBLE = 1e-30  # a state this far below the largest may be mere rounding error, which has no relative accuracy
_TINY = 1e-300  # keeps a denominator from being zero


@internal
def weigh_errors(context: Context) -> None:
    """Find the weight of each squared error, for the step that ends at `TRIAL`."""
    control = context.control
    if context.attempt.number > PATIENCE and not control.knows_forced_sizes:
        call_python(control.find_forced_sizes)
        control.knows_forced_sizes = True
    call_action(control.weigh_errors, (context,))


@internal
def _rounding_of_forcing(context: Context, state: int) -> float:
    """Return the error that rounding in its rate gives a state in this step.

    A rate such as 1 − cos(t) is mostly rounding error at first, and so is a state that it moves from zero.
    """
    control = context.control
    if not control.knows_forced_sizes:
        return 0.0
    sizes = shifted(doubles(control.forced_sizes), 2 * state)
    return (min(control.tolerance, _ROUNDING_OF_RATES) * min(context.attempt.fraction * sizes[0], sizes[1])) ** 2


@internal
def _rounding_of_time(context: Context) -> float:
    """Return the share of a step that is unsure, as a ramp from a kink is no more exact than its time."""
    fraction = context.attempt.fraction
    return min(context.control.blur / fraction, 1e-3) ** 2 if fraction < _SHORT_STEP else 0.0


@internal
def _allowed_error(context: Context, change: float, size: float, peak: float) -> float:
    """Return the error that a state may make.

    It follows the state's `change`, so that a large offset loosens nothing, but at most its `size`, so that a decay is
    followed in relative terms down to a millionth of its `peak`. The last term is the rounding of the state.
    """
    scale = change if change < size else size
    return context.control.tolerance**2 * (scale + 1e-12 * peak + 1e-8 * size) + 1e-28 * size


@internal
def _variance_place(context: Context, state: int) -> int:
    return context.states * context.width + state * (context.states + 1)


@addressed
def weigh_by_state(context: Context) -> None:
    """Judge the row of a state as a whole, by its spread plus its movement. Its noise variance is judged apart."""
    width = context.width
    before = doubles(context.vector)
    after = stage(context, TRIAL)
    origin = stage(context, ORIGIN)
    weights = stage(context, WEIGHTS)
    peaks = stage(context, PEAKS)
    allowed = stage(context, ALLOWED)
    blur = _rounding_of_time(context)
    is_tiny = context.attempt.is_tiny
    largest = 0.0
    for state in range(context.states):
        first = state * width
        size_before = size_after = movement = stride = spread = 0.0
        for i in range(first, first + width):
            size_before += before[i] ** 2
            size_after += after[i] ** 2
            movement += (after[i] - origin[i]) ** 2
            stride += (after[i] - before[i]) ** 2
            spread += after[i] ** 2 if i > first else 0.0
        if context.pointwise:
            spread = 0.0
        size = max(size_before, size_after)
        largest = max(largest, size)
        peaks[state] = max(peaks[state], size_before)
        allowed[state] = _allowed_error(context, spread + movement, size, peaks[state]) + blur * stride
        if is_tiny and size_before == 0.0:
            allowed[state] = math.inf
        if context.noise.germs:
            i = _variance_place(context, state)
            error = context.noise.covariance_tolerance * (max(abs(before[i]), abs(after[i])) + spread)
            weights[i] = 1.0 / (error**2 + blur * (after[i] - before[i]) ** 2 + _TINY)
            if is_tiny and before[i] == 0.0:
                weights[i] = 0.0
    floor = _NEGLIGIBLE * largest if context.attempt.number > PATIENCE else 0.0
    for state in range(context.states):
        error = allowed[state] + floor + _rounding_of_forcing(context, state) + _TINY
        fill(shifted(weights, state * width), 1.0 / error, width)


@addressed
def weigh_by_point(context: Context) -> None:
    """Judge points that share their steps, so that a large one does not hide the error of a small one."""
    width = context.width
    blur = _rounding_of_time(context)
    is_tiny = context.attempt.is_tiny
    lenient = width * (_MOST_LENIENT * context.control.tolerance) ** 2
    floor = _TINY
    if context.attempt.number > PATIENCE:
        for i in range(context.vector_size):
            floor += _NEGLIGIBLE * doubles(context.vector)[i] ** 2
    for state in range(context.states):
        first = state * width
        before = shifted(doubles(context.vector), first)
        after = shifted(stage(context, TRIAL), first)
        origin = shifted(stage(context, ORIGIN), first)
        weights = shifted(stage(context, WEIGHTS), first)
        peaks = shifted(stage(context, PEAKS), first)
        size = peak = movement = stride = 0.0
        for lane in range(width):
            old = before[lane]
            new = after[lane]
            peaks[lane] = max(peaks[lane], old**2)
            peak += peaks[lane]
            size += max(old**2, new**2)
            movement += (new - origin[lane]) ** 2
            stride += (new - old) ** 2
        shared = _allowed_error(context, movement, size, peak)
        least = floor + _rounding_of_forcing(context, state) + blur * stride
        for lane in range(width):
            error = min(shared, lenient * (peaks[lane] + after[lane] ** 2)) + least
            weights[lane] = 0.0 if is_tiny and peaks[lane] == 0.0 else 1.0 / error


@addressed
def weigh_with_tangents(context: Context) -> None:
    """Judge a tangent model. A change may make the error that its state may, since it can be all rounding error."""
    call_action(context.control.weigh_plainly, (context,))
    weights = stage(context, WEIGHTS)
    half = context.vector_size // 2
    for i in range(half):
        weights[half + i] = min(weights[half + i], weights[i])


@internal
def scaled_norm(context: Context, error: Pointer) -> float:
    """Return the largest ratio of `error` to what `weigh_errors` allows, or infinity if it is not finite."""
    weights = stage(context, WEIGHTS)
    worst = 0.0
    for state in range(context.states):
        errors = shifted(error, state * context.width)
        shares = shifted(weights, state * context.width)
        total = 0.0
        for i in range(context.width):
            total += errors[i] ** 2 * shares[i]
        of_variance = 0.0
        if context.noise.germs:
            i = _variance_place(context, state)
            of_variance = error[i] ** 2 * weights[i]
        if not total + of_variance < math.inf:
            return math.inf
        worst = max(worst, total, of_variance)
    return math.sqrt(worst)
