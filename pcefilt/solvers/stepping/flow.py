"""Moves ``context.expansion`` over an interval and reads the sensors from it, in compiled code."""

from __future__ import annotations

import math

import numpy as np

from pcefilt.runtime.compilation import addressed, internal, kernel
from pcefilt.runtime.compilation.pointers import Pointer, call_python, doubles, shifted
from pcefilt.solvers.stepping.context import (
    DONE,
    NOT_FINITE,
    SENSOR_NOT_FINITE,
    Context,
    call_action,
    call_expressions,
    call_span,
)
from pcefilt.solvers.stepping.lyapunov import covariance_in
from pcefilt.solvers.stepping.nodes import apply_transform
from pcefilt.solvers.stepping.vectors import copy, fill

LARGEST = 1e140
"""A number past this counts as infinite, as the product of two would soon overflow."""


@internal
def begin_interval(context: Context, start: float, stop: float, inputs: np.ndarray, final_inputs: np.ndarray) -> None:
    """Set the times and the inputs that the kernels see."""
    interval = context.interval
    interval.start = start
    interval.stop = stop
    interval.earliest = -math.inf
    interval.latest = math.inf
    if stop - start > interval.longest:
        call_python(interval.refuse)
    ramps = interval.interpolates and stop > start
    for i in range(interval.input_count):
        doubles(interval.inputs)[i] = inputs[i]
        doubles(interval.input_slopes)[i] = (final_inputs[i] - inputs[i]) / (stop - start) if ramps else 0.0
    for i in range(interval.input_count + interval.mark_count):
        doubles(interval.final_inputs)[i] = final_inputs[i]


@internal
def _is_finite(values: Pointer, count: int) -> bool:
    total = 0.0
    for i in range(count):
        total += values[i] ** 2
    return total < LARGEST**2


@internal
def integrate(context: Context, start: float, stop: float) -> int:
    """Integrate ``context.vector`` over a piece of the interval, and keep what a replay needs."""
    vector = doubles(context.vector)
    context.interval.piece_start = start
    context.interval.piece_stop = stop
    fill(covariance_in(context, vector), 0.0, context.noise.germs**2)
    copy(vector, doubles(context.evidence.vector), context.vector_size)
    outcome = call_span(context.control.integrate, (context, start, stop)) if stop > start else DONE
    if outcome == DONE and not _is_finite(vector, context.vector_size):
        return NOT_FINITE
    return outcome


@kernel
def replay(context: Context) -> None:
    """Repeat the last `integrate`."""
    copy(doubles(context.evidence.vector), doubles(context.vector), context.vector_size)
    integrate(context, context.interval.piece_start, context.interval.piece_stop)


@addressed
def watched_derivative(context: Context, time: float, vector: Pointer, out: Pointer) -> None:
    """Stand in for the derivative during a replay. The last finite vector that it is given shows the cause."""
    evidence = context.evidence
    if _is_finite(vector, context.vector_size):
        evidence.time = min(max(time, context.interval.earliest), context.interval.latest)
        copy(vector, doubles(evidence.vector), context.vector_size)
    call_expressions(evidence.derivative, (context, time, vector, out))


@internal
def _load(context: Context) -> None:
    """Put the states into ``context.vector``, and the parameters, in their own units, beside it."""
    states = context.states
    width = context.width
    vector = doubles(context.vector)
    parameters = doubles(context.parameters)
    copy(doubles(context.expansion), vector, states * width)
    copy(shifted(doubles(context.expansion), states * width), parameters, (context.variables - states) * width)
    if not context.tables.node_count:
        return
    if context.at_prior:
        for state in range(states):
            apply_transform(context, state, shifted(vector, state * width), doubles(context.model.scratch))
    for row in range(context.variables - states):
        at_nodes = shifted(doubles(context.tables.parameter_nodes), row * context.tables.node_count)
        apply_transform(context, states + row, shifted(parameters, row * width), at_nodes)


@addressed
def galerkin_move(context: Context, start: float, stop: float) -> int:
    _load(context)
    outcome = integrate(context, start, stop)
    copy(doubles(context.vector), doubles(context.expansion), context.states * context.width)
    return outcome


@addressed
def galerkin_sense(context: Context) -> None:
    _load(context)
    readings = doubles(context.readings)
    call_expressions(context.model.measure, (context, 0.0, doubles(context.vector), readings))
    context.status = DONE if _is_finite(readings, context.reading_count * context.width) else SENSOR_NOT_FINITE


@addressed
def python_move(context: Context, start: float, stop: float) -> int:
    context.interval.piece_start = start
    context.interval.piece_stop = stop
    call_python(context.flow.python_move)
    return context.status


@addressed
def python_sense(context: Context) -> None:
    call_python(context.flow.python_sense)


@internal
def advance(context: Context, start: float, stop: float, inputs: np.ndarray, final_inputs: np.ndarray) -> int:
    """Move ``context.expansion`` from time `start` to `stop`."""
    begin_interval(context, start, stop, inputs, final_inputs)
    context.status = DONE
    if context.at_prior and context.flow.fill_starts:
        call_python(context.flow.fill_starts)
    if context.status == DONE:
        context.status = call_span(context.flow.advance, (context, 0.0, stop - start))
    return context.status


@internal
def observe(context: Context, time: float, inputs: np.ndarray) -> int:
    """Fill ``context.readings`` from ``context.expansion``."""
    begin_interval(context, time, time, inputs, inputs)
    call_action(context.flow.sense, (context,))
    return context.status


@kernel
def advance_from_python(
    context: Context, start: float, stop: float, inputs: np.ndarray, final_inputs: np.ndarray
) -> int:
    return advance(context, start, stop, inputs, final_inputs)


@kernel
def observe_from_python(context: Context, time: float, inputs: np.ndarray) -> int:
    return observe(context, time, inputs)
