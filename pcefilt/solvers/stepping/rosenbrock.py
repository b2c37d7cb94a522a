"""A linearly implicit method for many points of a stiff model side by side, in compiled code.

It needs no iteration, so all points do the same sums and these run as vectors. The matrix is factorised without a
search for pivots: where that is unsound, the error estimate shortens the step.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from pcefilt.runtime.compilation import addressed, internal
from pcefilt.runtime.compilation.pointers import Pointer, doubles, integers, shifted
from pcefilt.runtime.compilation.simd import as_rows, rows_like
from pcefilt.solvers.stepping import sparse_lu
from pcefilt.solvers.stepping.context import DONE, Context, call_expressions
from pcefilt.solvers.stepping.pulses import sample_stage
from pcefilt.solvers.stepping.step_control import scaled_norm, weigh_errors
from pcefilt.solvers.stepping.vectors import (
    ERROR,
    TRIAL,
    WORK,
    add_to,
    combine,
    copy,
    derivative,
    spend,
    stage,
    tableau,
)

ORDER = 5.0

# Rodas5P, of orders 5 and 4 (Steinebach 2023), which keeps its order where a fast state follows a slow one. In the
# form of Hairer and Wanner (§IV.7), stage i solves for its increment u in
#   (I/(γ·h) − J)·u = f(t + c·h, x + Σ a·u) + Σ b·u/h + d·h·∂f/∂t.
# The last increment completes the solution, and is the estimate of the error.
_GAMMA = 0.21193756319429014
_SIXTH = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946]
_A = tableau(
    [],
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    _SIXTH,
    [*_SIXTH, 1],
    [*_SIXTH, 1, 1],
)
_B = tableau(
    [],
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471],
    [
        30.91273214028599,
        -3.1208243349937974,
        77.79954646070892,
        34.28646028294783,
        -19.097331116725623,
        -28.087943162872662,
    ],
    [
        37.80277123390563,
        -3.2571969029072276,
        112.26918849496327,
        66.9347231244047,
        -40.06618937091002,
        -54.66780262877968,
        -9.48861652309627,
    ],
)
_C = np.array([0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1])
_D = np.array([_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0])
_STAGES = len(_C)
_SAMPLED_STAGE = 4
_TIME_SHIFT = 1e-5  # of the step, for the difference quotient that gives ∂f/∂t
_ALGEBRA = 8  # the evaluations of the drift that the Jacobian and the solves of a step cost as much as


@cache
def rodas(width: int) -> Callable[..., int]:
    """Return the function that attempts one step for `width` points."""

    def attempt(context: Context, time: float, step: float) -> int:
        _attempt(context, as_rows(doubles(context.vector), width), time, step)
        return DONE

    return addressed(attempt)


@internal
def _solve(context: Context, memory: Pointer, x: np.ndarray) -> None:
    """Solve for the increment of a stage. A tangent model, with the Jacobian [[J, 0], [H, J]], uses J twice."""
    entries = integers(context.model.entries)
    slopes = rows_like(doubles(context.model.values), x)
    increment = rows_like(memory, x)
    for first in range(0, context.states, context.factors.block_size):
        if first:
            for entry in range(context.factors.entry_count, context.model.entry_count):
                row = entries[2 * entry]
                increment[row] = increment[row] + slopes[entry] * increment[entries[2 * entry + 1]]
        sparse_lu.solve(context, rows_like(shifted(memory, first * context.width), x))


@internal
def _attempt(context: Context, x: np.ndarray, time: float, step: float) -> None:
    """Attempt one step. `x` is the vector as `simd` rows, which tells the compiler their width."""
    size = context.vector_size
    vector = doubles(context.vector)
    trial = stage(context, TRIAL)
    time_change = stage(context, WORK)  # of the rates, over the shift of the time
    has_time = not context.model.is_autonomous
    call_expressions(context.model.jacobian, (context, time, vector, doubles(context.model.values)))
    sparse_lu.factorise(context, rows_like(doubles(context.model.values), x), 1.0 / (_GAMMA * step))
    if has_time:
        derivative(context, time + _TIME_SHIFT * step, vector, time_change)

    for j in range(_STAGES):
        increment = stage(context, j if j < _STAGES - 1 else ERROR)
        if j == 0:
            copy(vector, trial, size)
        else:
            combine(context, vector, 1.0, _A[j], j, trial)
        derivative(context, time + _C[j] * step, trial, increment)
        if j == _SAMPLED_STAGE:
            sample_stage(context, time, step, _C[j])
        if has_time and j == 0:
            add_to(time_change, -1.0, increment, size)
        if has_time and _D[j]:
            add_to(increment, _D[j] / _TIME_SHIFT, time_change, size)
        if j > 0:
            combine(context, increment, 1.0 / step, _B[j], j, increment)
        _solve(context, increment, x)

    add_to(trial, 1.0, stage(context, ERROR), size)
    spend(context, _ALGEBRA * context.effort.evaluation_work)
    weigh_errors(context)
    context.attempt.error = scaled_norm(context, stage(context, ERROR)) / context.control.stiff_slack
