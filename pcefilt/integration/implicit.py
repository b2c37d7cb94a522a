"""An L-stable implicit Runge-Kutta method for stiff models, with the symbolic Jacobian, in compiled code."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from pcefilt.compilation import addressed, internal
from pcefilt.compilation.matrices import zeros
from pcefilt.compilation.pointers import call_python, doubles, integers, shifted
from pcefilt.integration.context import DONE, STEP_TOO_SMALL, TOO_MANY_STEPS, call_expressions
from pcefilt.integration.process_noise import row_mean
from pcefilt.integration.step_control import (
    PATIENCE,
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
_NODES = TABLEAU.sum(axis=1)
_ERROR_WEIGHTS = TABLEAU[-1] - EMBEDDED
_NEWTON_ITERATIONS = 10


class _Newton(NamedTuple):
    """LU factors of I − step·γ·J: one block for an expansion or one per point, and one for the noise covariance."""

    blocks: np.ndarray
    pivots: np.ndarray
    noise_block: np.ndarray
    noise_pivots: np.ndarray


@internal
def _factorise(matrix: np.ndarray, pivots: np.ndarray) -> None:
    """LU factors of I + `matrix`, in place."""
    size = len(matrix)
    for i in range(size):
        matrix[i, i] += 1.0
    for i in range(size):
        best = i
        for k in range(i + 1, size):
            best = k if abs(matrix[k, i]) > abs(matrix[best, i]) else best
        pivots[i] = best
        for j in range(size):
            matrix[i, j], matrix[best, j] = matrix[best, j], matrix[i, j]
        for k in range(i + 1, size):
            factor = matrix[k, i] = matrix[k, i] / matrix[i, i]
            if factor != 0.0:
                for j in range(i + 1, size):
                    matrix[k, np.uint64(j)] -= factor * matrix[i, np.uint64(j)]


@internal
def _substitute(factors: np.ndarray, pivots: np.ndarray, vector: Any, stride: int) -> None:
    size = len(factors)
    for i in range(size):
        other = int(pivots[i]) * stride
        total, vector[other] = vector[other], vector[i * stride]
        for j in range(i):
            total -= factors[i, j] * vector[j * stride]
        vector[i * stride] = total
    for i in range(size - 1, -1, -1):
        total = vector[i * stride]
        for j in range(i + 1, size):
            total -= factors[i, np.uint64(j)] * vector[j * stride]
        vector[i * stride] = total / factors[i, i]


@internal
def _solve(c: Any, newton: _Newton, vector: Any) -> None:
    count = len(newton.blocks)
    for block in range(count):
        _substitute(newton.blocks[block], newton.pivots[block], shifted(vector, block), count)
    _substitute(newton.noise_block, newton.noise_pivots, shifted(vector, c.states * c.width), np.int64(1))


@internal
def _add_multiplication(c: Any, factor: Any, weight: float, matrix: np.ndarray, row: int, column: int) -> None:
    """Add `weight` times the Galerkin matrix of multiplying by the expansion `factor`."""
    triples, values = integers(c.triples), doubles(c.triple_values)
    matrix[row, column] += weight * factor[0]
    for term in range(1, c.width):
        matrix[row + term, column + term] += weight * factor[0]
        matrix[row + term, column] += weight * factor[term]
        matrix[row, column + term] += weight * factor[term]
    for triple in range(c.triple_count):
        for place in range(3):
            i, j = triples[3 * triple + (place + 1) % 3], triples[3 * triple + (place + 2) % 3]
            entry = weight * values[triple] * factor[triples[3 * triple + place]]
            matrix[row + i, column + j] += entry
            matrix[row + j, column + i] += entry


@internal
def _prepare_newton(c: Any, time: float, step: float) -> _Newton:
    count, size = (c.width, c.states) if c.pointwise else (1, c.states * c.width)
    noise_size, weight = c.states * c.states * c.noisy, -step * _DIAGONAL
    blocks, noise_block = np.zeros((count, size, size)), zeros(noise_size, noise_size)
    newton = _Newton(blocks, zeros(count, size), noise_block, np.empty(noise_size))
    call_expressions(c.jacobian, (c, time, doubles(c.vector), doubles(c.entry_values)))
    for entry in range(c.entry_count):
        i, j = integers(c.entries)[2 * entry], integers(c.entries)[2 * entry + 1]
        values = shifted(doubles(c.entry_values), entry * c.width)
        if c.pointwise:
            for point in range(count):
                blocks[point, i, j] = weight * values[point]
        else:
            _add_multiplication(c, values, weight, blocks[0], i * c.width, j * c.width)
        for k in range(c.states * c.noisy):
            mean = weight * row_mean(c, values)
            noise_block[i * c.states + k, j * c.states + k] += mean
            noise_block[k * c.states + i, k * c.states + j] += mean
    for block in range(count):
        _factorise(blocks[block], newton.pivots[block])
    _factorise(noise_block, newton.noise_pivots)
    return newton


@internal
def _solve_stages(c: Any, newton: _Newton, time: float, step: float, tiny_step: bool, attempt: int) -> int:
    """Fill in the slopes and the solution. Returns the most iterations that a stage took, or 0 on failure."""
    size, slopes, implicit_part = c.vector_size, doubles(c.stages), step * _DIAGONAL
    trial, change, known = shifted(slopes, 7 * size), shifted(slopes, 8 * size), shifted(slopes, 9 * size)
    slowest = 0
    for stage in range(1, len(_NODES)):
        combine(c, doubles(c.vector), step, TABLEAU[stage], stage, known)
        for i in range(size):
            trial[i] = known[i] + implicit_part * slopes[(stage - 1) * size + i]
        iterations, norm = 0, math.inf
        while norm > 0.02:
            call_expressions(c.derivative, (c, time + _NODES[stage] * step, trial, change))
            for i in range(size):
                change[i] = known[i] + implicit_part * change[i] - trial[i]
            _solve(c, newton, change)
            for i in range(size):
                trial[i] += change[i]
            allow_errors(c, trial, tiny_step, attempt)
            iterations, previous, norm = iterations + 1, norm, scaled_norm(c, change)
            if norm > 0.02 and (iterations == _NEWTON_ITERATIONS or math.isinf(norm) or norm > 2.0 * previous):
                return 0
        for i in range(size):
            slopes[stage * size + i] = (trial[i] - known[i]) / implicit_part
        slowest = max(slowest, iterations)
    return slowest


@addressed
def kennedy_carpenter(c: Any, start: float, stop: float) -> int:
    size, x, slopes = c.vector_size, doubles(c.vector), doubles(c.stages)
    trial, error = shifted(slopes, 7 * size), shifted(slopes, 8 * size)
    span = stop - start
    longest = min(span / c.least_steps, c.step)
    time, step, milestone, rejections = start, min(1e-3 * span, longest), start, 0
    start_control(c)
    call_expressions(c.derivative, (c, time, x, slopes))
    newton, factorised_step = _prepare_newton(c, time, step), step
    for attempt in range(c.max_steps):
        last = step >= (stop - time) * (1.0 - 1e-9)
        step = stop - time if last else step
        if step != factorised_step:
            newton, factorised_step = _prepare_newton(c, time, step), step
        iterations, ratio = _solve_stages(c, newton, time, step, step < 1e-6 * span, attempt), 500.0
        if iterations:
            for i in range(size):
                error[i] = 0.0
            combine(c, error, step, _ERROR_WEIGHTS, len(_NODES), error)
            _solve(c, newton, error)  # stiff components damp their own error
            ratio = scaled_norm(c, error)
        if ratio <= 1.0:
            for i in range(size):
                x[i], slopes[i] = trial[i], slopes[5 * size + i]
            if last:
                return DONE
            time += step
        elif step <= max(1e-15 * time, 1e-30 * span) or has_blown_up(c):
            return STEP_TOO_SMALL
        factor, rejections = step_factor(ratio, 4), rejections + (ratio > 1.0)
        if attempt % PATIENCE == PATIENCE - 1:
            if is_stuck(c, attempt, rejections, time - milestone, stop - time):
                return STEP_TOO_SMALL
            milestone, rejections = time, 0
        if ratio > 1.0 or iterations > 3 or not 0.9 < factor < 1.3:  # else keep the step, and with it the factors
            step = min(step * (min(factor, 1.0) if iterations > 6 else factor), longest)
            factorised_step = 0.0
        call_python(c.poll)
    return TOO_MANY_STEPS
