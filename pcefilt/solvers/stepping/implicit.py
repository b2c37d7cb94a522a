"""An L-stable implicit Runge-Kutta method for stiff models, with the symbolic Jacobian, in compiled code.

Newton's method solves for each stage with the LU factors of I − step·γ·J. That matrix has one block for an expansion,
or one for each point, and a further block for the covariance of the process noise.
"""

from __future__ import annotations

import math

import numpy as np
from numba import carray

from pcefilt.runtime.compilation import addressed, internal
from pcefilt.runtime.compilation.matrices import Index, factorise_lu, solve_lu
from pcefilt.runtime.compilation.pointers import Pointer, call_python, doubles, integers, shifted
from pcefilt.solvers.stepping.context import DONE, Context, call_expressions
from pcefilt.solvers.stepping.lyapunov import covariance_in, mean_value
from pcefilt.solvers.stepping.products import unpacked
from pcefilt.solvers.stepping.pulses import sample_stage
from pcefilt.solvers.stepping.step_control import scaled_norm, weigh_errors
from pcefilt.solvers.stepping.vectors import (
    END_SLOPE,
    ERROR,
    TRIAL,
    WORK,
    add,
    add_to,
    combine,
    copy,
    derivative,
    fill,
    spend,
    stage,
    tableau,
)

ORDER = 4.0

# Kennedy and Carpenter's ESDIRK of orders 4 and 3, the implicit half of ARK4(3)6L[2]SA. The last row is the solution.
_DIAGONAL = 1 / 4
TABLEAU = tableau(
    [],
    [1 / 4, _DIAGONAL],
    [8611 / 62500, -1743 / 31250, _DIAGONAL],
    [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, _DIAGONAL],
    [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912, _DIAGONAL],
    [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, _DIAGONAL],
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
_STAGES = len(_STAGE_TIMES)
_SAMPLED_STAGE = 2

_MOST_ITERATIONS = 10
_CONVERGED = 0.02  # of the allowed error, for a change by Newton's method
_ERROR_OF_FAILURE = 500.0  # if Newton's method fails, this cuts the step to a fifth


@internal
def _block(context: Context, number: Index) -> np.ndarray:
    """Return the factors of one block, with their pivots as a last row."""
    size = context.factors.block_size
    return carray(shifted(doubles(context.factors.blocks), number * (size + 1) * size), (size + 1, size))


@internal
def _noise_block(context: Context) -> np.ndarray:
    size = context.noise.germs**2
    return carray(doubles(context.factors.noise_block), (size + 1, size))


@internal
def _solve(context: Context, vector: Pointer) -> None:
    count = context.factors.block_count
    for number in range(count):
        block = _block(context, number)
        solve_lu(block[:-1], block[-1], shifted(vector, number), count)
        spend(context, float(block.size))
    block = _noise_block(context)
    solve_lu(block[:-1], block[-1], covariance_in(context, vector), 1)


@internal
def _add_multiplication(context: Context, factor: Pointer, weight: float, matrix: np.ndarray) -> None:
    """Add `weight` times the Galerkin matrix of multiplying by the expansion `factor`, to the corner of `matrix`."""
    matrix[0, 0] += weight * factor[0]
    for term in range(1, context.width):
        matrix[term, term] += weight * factor[0]
        matrix[term, 0] += weight * factor[term]
        matrix[0, term] += weight * factor[term]
    products = context.products
    bounds = integers(products.bounds)
    for term in range(1, context.width):
        for triple in range(bounds[term], bounds[term + 1]):
            i, j = unpacked(integers(products.pairs)[triple])
            entry = weight * doubles(products.weights)[triple] * factor[term]
            matrix[i, j] += entry
            matrix[j, i] += entry


@internal
def _factorise_block(context: Context, block: np.ndarray) -> None:
    spend(context, float(block.size * len(block) // 3))
    factorise_lu(block[:-1], block[-1])


@internal
def _factorise(context: Context, time: float, step: float) -> None:
    model = context.model
    factors = context.factors
    width = context.width
    size = context.noise.germs
    weight = -step * _DIAGONAL
    noise_block = _noise_block(context)
    fill(doubles(factors.blocks), 0.0, factors.block_count * (factors.block_size + 1) * factors.block_size)
    fill(doubles(factors.noise_block), 0.0, noise_block.size)
    call_expressions(model.jacobian, (context, time, doubles(context.vector), doubles(model.values)))
    for entry in range(model.entry_count):
        i = integers(model.entries)[2 * entry]
        j = integers(model.entries)[2 * entry + 1]
        values = shifted(doubles(model.values), entry * width)
        if context.pointwise:
            for point in range(width):
                _block(context, point)[i, j] = weight * values[point]
        else:
            _add_multiplication(context, values, weight, _block(context, np.int64(0))[i * width :, j * width :])
        for k in range(size):
            mean = weight * mean_value(context, entry)
            noise_block[i * size + k, j * size + k] += mean
            noise_block[k * size + i, k * size + j] += mean
    for number in range(factors.block_count):
        _factorise_block(context, _block(context, number))
    _factorise_block(context, noise_block)
    factors.step = step


@internal
def _solve_stage(context: Context, j: int, time: float, step: float) -> bool:
    """Find the value and the slope of stage `j` by Newton's method, and return whether that converged."""
    size = context.vector_size
    trial = stage(context, TRIAL)
    change = stage(context, ERROR)
    known = stage(context, WORK)
    implicit_part = step * _DIAGONAL
    combine(context, doubles(context.vector), step, TABLEAU[j], j, known)
    add(known, implicit_part, stage(context, j - 1), trial, size)
    previous = math.inf
    for iteration in range(1, _MOST_ITERATIONS + 1):
        derivative(context, time, trial, change)
        for i in range(size):
            change[i] = known[i] + implicit_part * change[i] - trial[i]
        _solve(context, change)
        add_to(trial, 1.0, change, size)
        weigh_errors(context)
        norm = scaled_norm(context, change)
        if norm <= _CONVERGED:
            for i in range(size):
                stage(context, j)[i] = (trial[i] - known[i]) / implicit_part
            context.attempt.iterations = max(context.attempt.iterations, iteration)
            return True
        if math.isinf(norm) or norm > 2.0 * previous:
            break
        previous = norm
    return False


@addressed
def kennedy_carpenter(context: Context, time: float, step: float) -> int:
    """Attempt one step."""
    call_python(context.poll)  # a caller that counts polls takes an implicit step for as much as many explicit ones
    if step != context.factors.step:
        _factorise(context, time, step)
    attempt = context.attempt
    attempt.iterations = 0
    attempt.error = _ERROR_OF_FAILURE
    for j in range(1, _STAGES):
        if not _solve_stage(context, j, time + _STAGE_TIMES[j] * step, step):
            return DONE
        if j == _SAMPLED_STAGE:
            sample_stage(context, time, step, _STAGE_TIMES[j])
    copy(stage(context, END_SLOPE - 1), stage(context, END_SLOPE), context.vector_size)
    error = stage(context, ERROR)
    fill(error, 0.0, context.vector_size)
    combine(context, error, step, _ERROR_WEIGHTS, _STAGES, error)
    _solve(context, error)  # stiff components damp their own error
    attempt.error = scaled_norm(context, error)
    return DONE
