"""Runs a model at many points, in compiled code.

The points go in *groups*, each a row of ``context.width`` column numbers. A group shares its steps and its outcome.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from pcefilt.runtime.compilation import internal, kernel
from pcefilt.runtime.compilation.pointers import Pointer, doubles
from pcefilt.solvers.stepping.adaptive import forget_steps
from pcefilt.solvers.stepping.context import DONE, Context, call_expressions
from pcefilt.solvers.stepping.flow import begin_interval, integrate
from pcefilt.solvers.stepping.lyapunov import covariance_in
from pcefilt.solvers.stepping.vectors import fill, spend


@internal
def _gather(matrix: np.ndarray, group: np.ndarray, target: Pointer) -> None:
    for row in range(len(matrix)):
        for lane in range(len(group)):
            target[row * len(group) + lane] = matrix[row, np.uint64(group[lane])]


@internal
def _scatter(source: Pointer, group: np.ndarray, matrix: np.ndarray) -> None:
    for row in range(len(matrix)):
        for lane in range(len(group)):
            matrix[row, np.uint64(group[lane])] = source[row * len(group) + lane]


@partial(kernel, nogil=True)
def follow(
    context: Context,
    groups: np.ndarray,
    times: np.ndarray,
    inputs: np.ndarray,
    parameters: np.ndarray,
    paths: np.ndarray,
    status: np.ndarray,
) -> None:
    """Fill the ``(rows, states, points)`` `paths` from their first row. From a failure on they are NaN."""
    vector = doubles(context.vector)
    for number in range(len(groups)):
        group = groups[number]
        _gather(paths[0], group, vector)
        _gather(parameters, group, doubles(context.parameters))
        forget_steps(context)
        outcome = DONE
        for row in range(1, len(times)):
            if outcome == DONE and times[row] > times[row - 1]:
                begin_interval(context, times[row - 1], times[row], inputs[row - 1], inputs[row])
                context.control.time_ahead = times[-1] - times[row]
                outcome = integrate(context, 0.0, times[row] - times[row - 1])
            if outcome != DONE:
                fill(vector, np.nan, context.vector_size)
            _scatter(vector, group, paths[row])
        for column in group:
            status[column] = outcome


@kernel
def advance(
    context: Context,
    groups: np.ndarray,
    interval: tuple[float, float, np.ndarray, np.ndarray],
    piece: tuple[float, float],
    parameters: np.ndarray,
    states: np.ndarray,
    covariances: np.ndarray,
) -> int:
    """Move the `states` over a `piece` of an interval, up to the first failure. Each group fills in its covariance."""
    vector = doubles(context.vector)
    for number in range(len(groups)):
        _gather(states, groups[number], vector)
        _gather(parameters, groups[number], doubles(context.parameters))
        begin_interval(context, *interval)
        outcome = integrate(context, *piece)
        if outcome != DONE:
            return outcome
        _scatter(vector, groups[number], states)
        for i in range(covariances.shape[1]):
            covariances[number, i] = covariance_in(context, vector)[i]
    return DONE


@partial(kernel, nogil=True)
def measure(
    context: Context,
    groups: np.ndarray,
    times: np.ndarray,
    inputs: np.ndarray,
    parameters: np.ndarray,
    paths: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill the ``(rows, expressions, points)`` `out` from the `paths` at those rows."""
    vector = doubles(context.vector)
    readings = doubles(context.readings)
    for number in range(len(groups)):
        group = groups[number]
        _gather(parameters, group, doubles(context.parameters))
        for row in range(len(times)):
            _gather(paths[row], group, vector)
            begin_interval(context, times[row], times[row], inputs[row], inputs[row])
            spend(context, context.effort.evaluation_work)
            call_expressions(context.model.measure, (context, 0.0, vector, readings))
            _scatter(readings, group, out[row])
