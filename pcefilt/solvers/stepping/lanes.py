"""Runs many points through all the rows of a record, in compiled code."""

from __future__ import annotations

from functools import partial

import numpy as np

from pcefilt.runtime.compilation import addressed, kernel
from pcefilt.runtime.compilation.pointers import Pointer, call_python, doubles
from pcefilt.solvers.stepping.context import DONE, Context, call_expressions
from pcefilt.solvers.stepping.flow import begin_interval, solve


@addressed
def counted_drift(context: Context, elapsed: float, vector: Pointer, out: Pointer) -> None:
    """The derivative without process noise. Its calls measure the work alike on every machine."""
    context.evaluations += 1
    call_expressions(context.drift, (context, elapsed, vector, out))


@partial(kernel, nogil=True)
def follow(
    context: Context,
    times: np.ndarray,
    inputs: np.ndarray,
    parameters: np.ndarray,
    columns: np.ndarray,
    paths: np.ndarray,
    outcomes: np.ndarray,
) -> None:
    """Fill the `columns` of the ``(rows, states, points)`` `paths` from their first row, ``context.width`` at a time.

    Those that go together share their steps and their outcome. From a failure on they are NaN.
    """
    width, vector = context.width, doubles(context.vector)
    for first in range(0, len(columns), width):
        used = min(width, len(columns) - first)
        for lane in range(width):
            column = columns[first + lane % used]
            for state in range(context.states):
                vector[state * width + lane] = paths[0, state, column]
            for row in range(len(parameters)):
                doubles(context.parameters)[row * width + lane] = parameters[row, column]
        outcome, context.next_step, context.stiff_step = DONE, np.inf, 0.0
        for row in range(1, len(times)):
            if outcome == DONE and times[row] > times[row - 1]:
                begin_interval(context, times[row - 1], times[row], inputs[row - 1], inputs[row])
                outcome = solve(context, 0.0, times[row] - times[row - 1])
            if row % 1024 == 0:
                call_python(context.poll)
            for state in range(context.states):
                for lane in range(used):
                    paths[row, state, columns[first + lane]] = (
                        vector[state * width + lane] if outcome == DONE else np.nan
                    )
        for lane in range(used):
            outcomes[columns[first + lane]] = outcome


@kernel
def measure(
    context: Context, times: np.ndarray, inputs: np.ndarray, parameters: np.ndarray, paths: np.ndarray, out: np.ndarray
) -> None:
    """Fill the ``(rows, expressions, points)`` `out` from the `paths` at those rows."""
    width, vector, readings = context.width, doubles(context.vector), doubles(context.readings)
    for first in range(0, paths.shape[2], width):
        used = min(width, paths.shape[2] - first)
        for row in range(len(parameters)):
            for lane in range(used):
                doubles(context.parameters)[row * width + lane] = parameters[row, first + lane]
        for row in range(len(times)):
            for state in range(context.states):
                for lane in range(used):
                    vector[state * width + lane] = paths[row, state, first + lane]
            begin_interval(context, times[row], times[row], inputs[row], inputs[row])
            call_expressions(context.measure, (context, 0.0, vector, readings))
            for place in range(context.reading_count):
                for lane in range(used):
                    out[row, place, first + lane] = readings[place * width + lane]
