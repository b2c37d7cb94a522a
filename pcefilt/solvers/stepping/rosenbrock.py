"""A linearly implicit method for many points of a stiff model side by side, in compiled code.

It needs no iteration, so all points do the same sums and these run as vectors. The matrix is factorised without
pivots, on the pattern of its non-zero entries: where that is unsound, the error estimate shortens the step.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numba import carray

from pcefilt.runtime.compilation import addressed, internal
from pcefilt.runtime.compilation.pointers import Pointer, doubles, integers, shifted
from pcefilt.solvers.stepping.context import DONE, Context, call_expressions
from pcefilt.solvers.stepping.pulses import sample_stage
from pcefilt.solvers.stepping.step_control import scaled_norm, weigh_errors
from pcefilt.solvers.stepping.vectors import TRIAL, WORK, add_to, combine, derivative, spend, stage, tableau

# RODAS, of orders 4 and 3 (Hairer and Wanner, §VI.4), with the coefficients of Steinebach (1995). With those it keeps
# its order where a fast state follows a slow one. Stage i solves for its increment u in
#   (I/(γ·h) − J)·u = f(t + c·h, x + Σ a·u) + Σ b·u/h + d·h·∂f/∂t.
# The last increment completes the solution, and is the estimate of the error.
_GAMMA = 0.25
_A = tableau(
    [],
    [3.0],
    [1.831036793486759, 0.4955183967433795],
    [2.304376582692669, -0.05249275245743001, -1.176798761832782],
    [-7.170454962423024, -4.741636671481785, -16.31002631330971, -1.062004044111401],
    [-7.170454962423024, -4.741636671481785, -16.31002631330971, -1.062004044111401, 1],
)
_B = tableau(
    [],
    [-12.0],
    [-8.791795173947035, -2.207865586973518],
    [10.81793056857153, 6.780270611428266, 19.53485944642410],
    [34.19095006749676, 15.49671153725963, 54.74760875964130, 14.16005392148534],
    [34.62605830930532, 15.30084976114473, 56.99955578662667, 18.40807009793095, -5.714285714285717],
)
_C = np.array([0, 0.75, 0.21, 0.63, 1, 1])
_D = np.array([0.25, -0.5, -0.023504, -0.0362, 0, 0])
_SAMPLED_STAGE = 3
_TIME_SHIFT = 1e-5  # of the step, for the difference quotient that gives ∂f/∂t
_ALGEBRA = 8  # the evaluations of the drift that the linear algebra of a step costs as much as


def pattern_of_factors(size: int, entries: Iterable[tuple[int, int]]) -> np.ndarray:
    """Return the row in which each non-zero entry of the factors is kept, or −1. The Jacobian's `entries` are first."""
    places = np.full((size, size), -1)
    for place, entry in enumerate(entries):
        places[entry] = place
    filled = (places >= 0) | np.eye(size, dtype=bool)
    for k in range(size):
        rest = filled[k:, k:]
        rest[rest[:, 0]] |= rest[0]
    added = filled & (places < 0)
    places[added] = places.max() + 1 + np.arange(added.sum())
    return places


@internal
def _subtract_product(out: Pointer, first: Pointer, second: Pointer, width: int) -> None:
    for lane in range(width):
        out[lane] -= first[lane] * second[lane]


@internal
def _factorise(context: Context, places: np.ndarray, factors: np.ndarray, step: float) -> None:
    """Factorise I/(γ·h) − J, and keep the pivots as their reciprocals."""
    size = len(places)
    width = context.width
    for entry in range(len(factors)):
        slopes = shifted(doubles(context.model.values), entry * width)
        for lane in range(width):
            factors[entry, lane] = -slopes[lane] if entry < context.factors.entry_count else 0.0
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
def _solve_block(places: np.ndarray, factors: np.ndarray, rows: np.ndarray) -> None:
    size, width = rows.shape
    for i in range(size):
        for j in range(i):
            if places[i, j] >= 0:
                _subtract_product(rows[i], factors[places[i, j]], rows[j], width)
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            if places[i, j] >= 0:
                _subtract_product(rows[i], factors[places[i, j]], rows[j], width)
        pivot = factors[places[i, i]]
        for lane in range(width):
            rows[i, lane] *= pivot[lane]


@internal
def _solve(context: Context, places: np.ndarray, factors: np.ndarray, vector: Pointer) -> None:
    """Solve for the increment of a stage. A tangent model, with the Jacobian [[J, 0], [H, J]], uses J twice."""
    size = len(places)
    width = context.width
    entries = integers(context.model.entries)
    for first in range(0, context.states, size):
        if first:
            for entry in range(context.factors.entry_count, context.model.entry_count):
                slopes = shifted(doubles(context.model.values), entry * width)
                target = shifted(vector, entries[2 * entry] * width)
                source = shifted(vector, entries[2 * entry + 1] * width)
                for lane in range(width):
                    target[lane] += slopes[lane] * source[lane]
        _solve_block(places, factors, carray(shifted(vector, first * width), (size, width)))


@addressed
def rodas(context: Context, time: float, step: float) -> int:
    """Attempt one step."""
    size = context.vector_size
    x = doubles(context.vector)
    trial = stage(context, TRIAL)
    time_change = stage(context, WORK)  # of the rates, over the shift of the time
    places = carray(integers(context.factors.pattern), (context.factors.block_size, context.factors.block_size))
    factors = carray(doubles(context.factors.blocks), (context.factors.pattern_size, context.width))
    call_expressions(context.model.jacobian, (context, time, x, doubles(context.model.values)))
    _factorise(context, places, factors, step)
    derivative(context, time + _TIME_SHIFT * step, x, time_change)
    for j in range(len(_C)):
        increment = stage(context, j)
        combine(context, x, 1.0, _A[j], j, trial)
        derivative(context, time + _C[j] * step, trial, increment)
        if j == _SAMPLED_STAGE:
            sample_stage(context, time, step, _C[j])
        if j == 0:
            add_to(time_change, -1.0, increment, size)
        if _D[j]:
            add_to(increment, _D[j] / _TIME_SHIFT, time_change, size)
        combine(context, increment, 1.0 / step, _B[j], j, increment)
        _solve(context, places, factors, increment)
    add_to(trial, 1.0, increment, size)
    spend(context, _ALGEBRA * context.effort.evaluation_work)
    weigh_errors(context)
    context.attempt.error = scaled_norm(context, increment)
    return DONE
