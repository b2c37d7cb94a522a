"""Moves ``context.expansion`` over an interval and reads the sensors from it, in compiled code."""

from __future__ import annotations

import math

import numpy as np

from pcefilt.runtime.compilation import addressed, internal, kernel
from pcefilt.runtime.compilation.pointers import Pointer, call_python, doubles, shifted
from pcefilt.solvers.stepping.context import DONE, NOT_FINITE, SENSOR_NOT_FINITE, Context, call_expressions, call_span
from pcefilt.solvers.stepping.nodes import apply_transform


@kernel
def begin_interval(context: Context, start: float, stop: float, inputs: np.ndarray, final_inputs: np.ndarray) -> None:
    context.start, context.stop, context.earliest, context.latest = start, stop, -math.inf, math.inf
    ramps = context.interpolates and stop > start
    for i in range(context.input_count):
        doubles(context.inputs)[i] = inputs[i]
        doubles(context.input_slopes)[i] = (final_inputs[i] - inputs[i]) / (stop - start) if ramps else 0.0
    for i in range(context.input_count + context.mark_count):
        doubles(context.final_inputs)[i] = final_inputs[i]


@internal
def _finite(values: Pointer, count: int) -> bool:
    total = 0.0
    for i in range(count):
        total += values[i] * values[i]
    return total < 1e280


@kernel
def solve(context: Context, start: float, stop: float) -> int:
    """Integrate ``context.vector`` between two elapsed times, and keep what a replay needs."""
    vector, context.piece_start, context.piece_stop = doubles(context.vector), start, stop
    for i in range(context.states * context.width, context.vector_size):
        vector[i] = 0.0
    for i in range(context.vector_size):
        doubles(context.evidence)[i] = vector[i]
    outcome = call_span(context.integrate, (context, start, stop)) if stop > start else DONE
    if outcome != DONE:
        return outcome
    return DONE if _finite(vector, context.vector_size) else NOT_FINITE


@addressed
def watched_derivative(context: Context, elapsed: float, vector: Pointer, out: Pointer) -> None:
    """The derivative in the replay of a failure. The last finite vector that it is given shows the cause."""
    if _finite(vector, context.vector_size):
        context.evidence_time = min(max(elapsed, context.earliest), context.latest)
        for i in range(context.vector_size):
            doubles(context.evidence)[i] = vector[i]
    call_expressions(context.watched, (context, elapsed, vector, out))


@internal
def _load(context: Context) -> None:
    """Put the states into ``context.vector``, and the parameters, in their own units, beside it."""
    expansion, vector, parameters = doubles(context.expansion), doubles(context.vector), doubles(context.parameters)
    state_size = context.states * context.width
    for i in range(state_size):
        vector[i] = expansion[i]
    for i in range(state_size, context.variables * context.width):
        parameters[i - state_size] = expansion[i]
    if context.node_count:
        for state in range(context.states if context.at_prior else 0):
            apply_transform(context, state, shifted(vector, state * context.width), doubles(context.scratch))
        for row in range(context.variables - context.states):
            kept_nodes = shifted(doubles(context.parameter_nodes), row * context.node_count)
            apply_transform(context, context.states + row, shifted(parameters, row * context.width), kept_nodes)


@addressed
def galerkin_flow(context: Context, start: float, stop: float) -> int:
    _load(context)
    outcome = solve(context, start, stop)
    for i in range(context.states * context.width):
        doubles(context.expansion)[i] = doubles(context.vector)[i]
    return outcome


@kernel
def measure(context: Context) -> int:
    """Fill ``context.readings`` from ``context.vector``."""
    call_expressions(context.measure, (context, 0.0, doubles(context.vector), doubles(context.readings)))
    return DONE if _finite(doubles(context.readings), context.reading_count * context.width) else SENSOR_NOT_FINITE


@addressed
def galerkin_sense(context: Context, start: float, stop: float) -> int:
    _load(context)
    return measure(context)


@addressed
def python_flow(context: Context, start: float, stop: float) -> int:
    context.piece_start, context.piece_stop = start, stop
    call_python(context.python_flow)
    return context.status


@addressed
def started_flow(context: Context, start: float, stop: float) -> int:
    if context.at_prior:
        call_python(context.python_start)
        if context.status != DONE:
            return context.status
    return call_span(context.plain_flow, (context, start, stop))


@addressed
def python_sense(context: Context, start: float, stop: float) -> int:
    call_python(context.python_sense)
    return context.status


@kernel
def advance(context: Context, start: float, stop: float, inputs: np.ndarray, final_inputs: np.ndarray) -> int:
    """Move ``context.expansion`` from time `start` to `stop`."""
    begin_interval(context, start, stop, inputs, final_inputs)
    context.status = call_span(context.advance, (context, 0.0, stop - start))
    return context.status


@kernel
def observe(context: Context, time: float, inputs: np.ndarray) -> int:
    """Fill ``context.readings`` from ``context.expansion``."""
    begin_interval(context, time, time, inputs, inputs)
    context.status = call_span(context.sense, (context, 0.0, 0.0))
    return context.status
