"""A linearly implicit method for many points of a stiff model side by side, in compiled code.

It needs no iteration, so all points do the same sums and these run as vectors. The matrix is factorised without
pivots, on the pattern of its non-zero entries: where that is unsound, the error estimate shortens the step.
"""

from __future__ import annotations

import numpy as np

from pcefilt.runtime.compilation import addressed, internal
from pcefilt.runtime.compilation.pointers import Pointer, call_python, doubles, integers, shifted
from pcefilt.solvers.stepping.context import DONE, STEP_TOO_SMALL, TOO_MANY_STEPS, Context, call_expressions, call_span
from pcefilt.solvers.stepping.step_control import (
    PATIENCE,
    TRIAL,
    allow_errors,
    combine,
    has_blown_up,
    is_stuck,
    scaled_norm,
    start_control,
    step_factor,
)

# RODAS, of orders 4 and 3 (Hairer and Wanner, §VI.4). Stage i solves for its increment u in
#   (I/(γ·h) − J)·u = f(t + c·h, x + Σ a·u) + Σ b·u/h + d·h·∂f/∂t.
# The last increment completes the solution, and is the estimate of the error.
_GAMMA = 0.25
_A = np.array(
    [
        [0, 0, 0, 0, 0],
        [1.544, 0, 0, 0, 0],
        [0.9466785280815826, 0.2557011698983284, 0, 0, 0],
        [3.314825187068521, 2.896124015972201, 0.9986419139977817, 0, 0],
        [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950, 0],
        [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950, 1],
    ]
)
_B = np.array(
    [
        [0, 0, 0, 0, 0],
        [-5.6688, 0, 0, 0, 0],
        [-2.430093356833875, -0.2063599157091915, 0, 0, 0],
        [-0.1073529058151375, -9.594562251023355, -20.47028614809616, 0, 0],
        [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160, 0],
        [8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054],
    ]
)
_C = np.array([0, 0.386, 0.21, 0.63, 1, 1])
_D = np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0])
_ALGEBRA = 8  # the evaluations of the drift that the linear algebra of a step costs as much as


@internal
def _subtract_product(out: Pointer, first: Pointer, second: Pointer, width: int) -> None:
    for lane in range(width):
        out[lane] -= first[lane] * second[lane]


@internal
def _pattern(context: Context) -> np.ndarray:
    """Where each non-zero entry of the factors is kept, or -1. The Jacobian's entries come first."""
    size, count = context.states, context.entry_count
    places = np.full((size, size), -1)
    for entry in range(count):
        places[integers(context.entries)[2 * entry], integers(context.entries)[2 * entry + 1]] = entry
    for k in range(size):
        for i in range(k, size):
            for j in range(k, size if i == k or places[i, k] >= 0 else k):
                if places[i, j] < 0 and (i == j == k or places[k, j] >= 0):
                    places[i, j], count = count, count + 1
    return places


@internal
def _factorise(context: Context, places: np.ndarray, factors: np.ndarray, step: float) -> None:
    """The pivots are kept as their reciprocals."""
    size, width = context.states, context.width
    for entry in range(len(factors)):
        for lane in range(width):
            factors[entry, lane] = (
                -doubles(context.entry_values)[entry * width + lane] if entry < context.entry_count else 0
            )
    for k in range(size):
        pivot = factors[places[k, k]]
        for lane in range(width):
            pivot[lane] = 1.0 / (pivot[lane] + 1.0 / (_GAMMA * step))
        for i in range(k + 1, size):
            if places[i, k] >= 0:
                multiplier = factors[places[i, k]]
                for lane in range(width):
                    multiplier[lane] *= pivot[lane]
                for j in range(k + 1, size):
                    if places[k, j] >= 0:
                        _subtract_product(factors[places[i, j]], multiplier, factors[places[k, j]], width)


@internal
def _solve(context: Context, places: np.ndarray, factors: np.ndarray, vector: Pointer) -> None:
    size, width = context.states, context.width
    for i in range(size):
        for j in range(i):
            if places[i, j] >= 0:
                _subtract_product(shifted(vector, i * width), factors[places[i, j]], shifted(vector, j * width), width)
    for i in range(size - 1, -1, -1):
        row, pivot = shifted(vector, i * width), factors[places[i, i]]
        for j in range(i + 1, size):
            if places[i, j] >= 0:
                _subtract_product(row, factors[places[i, j]], shifted(vector, j * width), width)
        for lane in range(width):
            row[lane] *= pivot[lane]


@internal
def _attempt(context: Context, places: np.ndarray, factors: np.ndarray, time: float, step: float) -> None:
    size, x, increments = context.vector_size, doubles(context.vector), doubles(context.stages)
    trial, ageing = shifted(increments, TRIAL * size), shifted(increments, 8 * size)
    call_expressions(context.jacobian, (context, time, x, doubles(context.entry_values)))
    _factorise(context, places, factors, step)
    call_expressions(context.derivative, (context, time + 1e-5 * step, x, ageing))
    for stage in range(len(_C)):
        increment = shifted(increments, stage * size)
        combine(context, x, 1.0, _A[stage], stage, trial)
        call_expressions(context.derivative, (context, time + _C[stage] * step, trial, increment))
        for i in range(0 if stage else size):
            ageing[i] = 1e5 * (ageing[i] - increment[i])  # h·∂f/∂t
        for i in range(size if _D[stage] else 0):
            increment[i] += _D[stage] * ageing[i]
        combine(context, increment, 1.0 / step, _B[stage], stage, increment)
        _solve(context, places, factors, increment)
    for i in range(size):
        trial[i] += increments[5 * size + i]
    context.evaluations += _ALGEBRA


@addressed
def rodas(context: Context, start: float, stop: float) -> int:
    size, x, places = context.vector_size, doubles(context.vector), _pattern(context)
    trial, error = shifted(doubles(context.stages), TRIAL * size), shifted(doubles(context.stages), 5 * size)
    factors, span = np.empty((places.max() + 1, context.width)), stop - start
    longest, time, milestone, rejections = min(span / context.least_steps, context.step), start, start, 0
    context.stiff_step = context.stiff_step or 1e-3 * span
    start_control(context)
    for attempt in range(context.max_steps):
        step = min(context.stiff_step, longest)
        last = step >= (stop - time) * (1.0 - 1e-9)
        step = stop - time if last else step
        _attempt(context, places, factors, time, step)
        allow_errors(context, step / span, attempt)
        ratio = scaled_norm(context, error)
        if not (last and ratio <= 1.0 and step < context.stiff_step):
            context.stiff_step = step * step_factor(ratio, 4)
        if ratio <= 1.0:
            for i in range(size):
                x[i] = trial[i]
            if context.watching:
                seen = call_span(context.watch, (context, time, stop if last else time + step))
                if seen != DONE:
                    return seen
            if last:
                return DONE
            time += step
        elif step <= max(1e-15 * time, 1e-30 * span) or has_blown_up(context):
            return STEP_TOO_SMALL
        rejections += ratio > 1.0
        if attempt % PATIENCE == PATIENCE - 1:
            if is_stuck(context, attempt, rejections, time - milestone, stop - time):
                return STEP_TOO_SMALL
            milestone, rejections = time, 0
            call_python(context.poll)
    return TOO_MANY_STEPS
