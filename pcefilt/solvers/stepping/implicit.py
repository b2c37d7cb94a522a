"""An L-stable implicit Runge-Kutta method for stiff models, with the symbolic Jacobian, in compiled code."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pcefilt.runtime.compilation import addressed, internal
from pcefilt.runtime.compilation.matrices import factorise_lu, solve_lu, zeros
from pcefilt.runtime.compilation.pointers import Pointer, call_python, doubles, integers, shifted
from pcefilt.solvers.stepping.context import DONE, STEP_TOO_SMALL, TOO_MANY_STEPS, Context, call_expressions, call_span
from pcefilt.solvers.stepping.process_noise import entry_mean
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

# Kennedy and Carpenter's ESDIRK of orders 4 and 3, the implicit half of ARK4(3)6L[2]SA. The last row is the solution.
_DIAGONAL = 1 / 4
TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 4, _DIAGONAL, 0, 0, 0, 0],
        [8611 / 62500, -1743 / 31250, _DIAGONAL, 0, 0, 0],
        [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, _DIAGONAL, 0, 0],
        [
            15267082809 / 155376265600,
            -71443401 / 120774400,
            730878875 / 902184768,
            2285395 / 8070912,
            _DIAGONAL,
            0,
        ],
        [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, _DIAGONAL],
    ]
)
EMBEDDED = np.array(
    [
        4586570599 / 29645900160,
        0,
        178811875 / 945068544,
        814220225 / 1159782912,
        -3700637 / 11593932,
        61727 / 225920,
    ]
)
_STAGE_TIMES = TABLEAU.sum(axis=1)
_ERROR_WEIGHTS = TABLEAU[-1] - EMBEDDED
_NEWTON_ITERATIONS = 10


class _Newton(NamedTuple):
    """LU factors of I − step·γ·J: one block for an expansion or one per point, and one for the noise covariance."""

    blocks: np.ndarray
    pivots: np.ndarray
    noise_block: np.ndarray
    noise_pivots: np.ndarray


@internal
def _solve(context: Context, newton: _Newton, vector: Pointer) -> None:
    count = len(newton.blocks)
    for block in range(count):
        solve_lu(newton.blocks[block], newton.pivots[block], shifted(vector, block), count)
    solve_lu(newton.noise_block, newton.noise_pivots, shifted(vector, context.states * context.width), np.int64(1))


@internal
def _add_multiplication(
    context: Context, factor: Pointer, weight: float, matrix: np.ndarray, row: int, column: int
) -> None:
    """Add `weight` times the Galerkin matrix of multiplying by the expansion `factor`."""
    triples, values = integers(context.triples), doubles(context.triple_values)
    matrix[row, column] += weight * factor[0]
    for term in range(1, context.width):
        matrix[row + term, column + term] += weight * factor[0]
        matrix[row + term, column] += weight * factor[term]
        matrix[row, column + term] += weight * factor[term]
    for triple in range(context.triple_count):
        for place in range(3):
            i, j = triples[3 * triple + (place + 1) % 3], triples[3 * triple + (place + 2) % 3]
            entry = weight * values[triple] * factor[triples[3 * triple + place]]
            matrix[row + i, column + j] += entry
            matrix[row + j, column + i] += entry


@internal
def _prepare_newton(context: Context, time: float, step: float) -> _Newton:
    count, size = (context.width, context.states) if context.pointwise else (1, context.states * context.width)
    noise_size, weight = context.states * context.states * context.noisy, -step * _DIAGONAL
    blocks, noise_block = np.zeros((count, size, size)), zeros(noise_size, noise_size)
    newton = _Newton(blocks, zeros(count, size), noise_block, np.empty(noise_size))
    call_expressions(context.jacobian, (context, time, doubles(context.vector), doubles(context.entry_values)))
    for entry in range(context.entry_count):
        i, j = integers(context.entries)[2 * entry], integers(context.entries)[2 * entry + 1]
        values = shifted(doubles(context.entry_values), entry * context.width)
        if context.pointwise:
            for point in range(count):
                blocks[point, i, j] = weight * values[point]
        else:
            _add_multiplication(context, values, weight, blocks[0], i * context.width, j * context.width)
        for k in range(context.states * context.noisy):
            mean = weight * entry_mean(context, entry)
            noise_block[i * context.states + k, j * context.states + k] += mean
            noise_block[k * context.states + i, k * context.states + j] += mean
    for block in range(count):
        factorise_lu(blocks[block], newton.pivots[block])
    factorise_lu(noise_block, newton.noise_pivots)
    return newton


@internal
def _solve_stages(context: Context, newton: _Newton, time: float, step: float, fraction: float, attempt: int) -> int:
    """Fill in the slopes and the solution. Returns the most iterations that a stage took, or 0 on failure."""
    size, slopes, implicit_part = context.vector_size, doubles(context.stages), step * _DIAGONAL
    trial, change, known = shifted(slopes, TRIAL * size), shifted(slopes, 8 * size), shifted(slopes, 9 * size)
    slowest = 0
    for stage in range(1, len(_STAGE_TIMES)):
        combine(context, doubles(context.vector), step, TABLEAU[stage], stage, known)
        for i in range(size):
            trial[i] = known[i] + implicit_part * slopes[(stage - 1) * size + i]
        iterations, norm = 0, math.inf
        while norm > 0.02:
            call_expressions(context.derivative, (context, time + _STAGE_TIMES[stage] * step, trial, change))
            for i in range(size):
                change[i] = known[i] + implicit_part * change[i] - trial[i]
            _solve(context, newton, change)
            for i in range(size):
                trial[i] += change[i]
            allow_errors(context, fraction, attempt)
            iterations, previous, norm = iterations + 1, norm, scaled_norm(context, change)
            if norm > 0.02 and (iterations == _NEWTON_ITERATIONS or math.isinf(norm) or norm > 2.0 * previous):
                return 0
        for i in range(size):
            slopes[stage * size + i] = (trial[i] - known[i]) / implicit_part
        slowest = max(slowest, iterations)
    return slowest


@addressed
def kennedy_carpenter(context: Context, start: float, stop: float) -> int:
    size, x, slopes = context.vector_size, doubles(context.vector), doubles(context.stages)
    trial, error = shifted(slopes, TRIAL * size), shifted(slopes, 8 * size)
    span = stop - start
    longest = min(span / context.least_steps, context.step)
    time, step, milestone, rejections = start, min(1e-3 * span, longest), start, 0
    start_control(context)
    call_expressions(context.derivative, (context, time, x, slopes))
    newton, factorised_step = _prepare_newton(context, time, step), step
    for attempt in range(context.max_steps):
        last = step >= (stop - time) * (1.0 - 1e-9)
        step = stop - time if last else step
        if step != factorised_step:
            newton, factorised_step = _prepare_newton(context, time, step), step
        iterations, ratio = _solve_stages(context, newton, time, step, step / span, attempt), 500.0
        if iterations:
            for i in range(size):
                error[i] = 0.0
            combine(context, error, step, _ERROR_WEIGHTS, len(_STAGE_TIMES), error)
            _solve(context, newton, error)  # stiff components damp their own error
            ratio = scaled_norm(context, error)
        if ratio <= 1.0:
            for i in range(size):
                x[i], slopes[i] = trial[i], slopes[5 * size + i]
            if context.watching:
                seen = call_span(context.watch, (context, time, stop if last else time + step))
                if seen != DONE:
                    return seen
            if last:
                return DONE
            time += step
        elif step <= max(1e-15 * time, 1e-30 * span) or has_blown_up(context):
            return STEP_TOO_SMALL
        factor, rejections = step_factor(ratio, 4), rejections + (ratio > 1.0)
        if attempt % PATIENCE == PATIENCE - 1:
            if is_stuck(context, attempt, rejections, time - milestone, stop - time):
                return STEP_TOO_SMALL
            milestone, rejections = time, 0
        if ratio > 1.0 or iterations > 3 or not 0.9 < factor < 1.3:  # else keep the step, and with it the factors
            step = min(step * (min(factor, 1.0) if iterations > 6 else factor), longest)
            factorised_step = 0.0
        call_python(context.poll)
    return TOO_MANY_STEPS
