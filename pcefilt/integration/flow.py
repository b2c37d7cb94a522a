"""Moves ``context.expansion`` over an interval and reads the sensors from it, in compiled code."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pcefilt.compilation import addressed, internal, kernel
from pcefilt.compilation.pointers import call_python, doubles, shifted
from pcefilt.integration.context import DONE, NOT_FINITE, SENSOR_NOT_FINITE, call_expressions, call_span
from pcefilt.integration.nodes import apply_transform


@kernel
def begin_interval(c: Any, start: float, stop: float, inputs: np.ndarray, final_inputs: np.ndarray) -> None:
    c.start, c.stop, c.earliest, c.latest = start, stop, -math.inf, math.inf
    ramps = c.interpolates and stop > start
    for i in range(c.input_count):
        doubles(c.inputs)[i] = inputs[i]
        doubles(c.input_slopes)[i] = (final_inputs[i] - inputs[i]) / (stop - start) if ramps else 0.0


@internal
def _finite(values: Any, count: int) -> bool:
    total = 0.0
    for i in range(count):
        total += values[i] * values[i]
    return total < 1e280


@kernel
def solve(c: Any, start: float, stop: float) -> int:
    """Integrate ``context.vector``, stopping wherever the model switches with time."""
    vector = doubles(c.vector)
    for i in range(c.states * c.width, c.vector_size):
        vector[i] = 0.0
    for switch in range(c.switch_count + 1):
        before = doubles(c.switches)[switch - 1] if switch else -math.inf
        after = doubles(c.switches)[switch] if switch < c.switch_count else math.inf
        first, last = max(start, before - c.start), min(stop, after - c.start)
        if last > first:
            margin = 4e-16 * (abs(c.start) + last)
            c.earliest, c.latest = before + margin, after - margin
            outcome = call_span(c.integrate, (c, first, last))
            if outcome != DONE:
                return outcome
    return DONE if _finite(vector, c.vector_size) else NOT_FINITE


@internal
def _load(c: Any) -> None:
    """Put the states into ``context.vector``, and the parameters, in their own units, beside it."""
    expansion, vector, parameters = doubles(c.expansion), doubles(c.vector), doubles(c.parameters)
    state_size = c.states * c.width
    for i in range(state_size):
        vector[i] = expansion[i]
    for i in range(state_size, c.variables * c.width):
        parameters[i - state_size] = expansion[i]
    if c.node_count:
        for state in range(c.states if c.at_prior else 0):
            apply_transform(c, state, shifted(vector, state * c.width), doubles(c.scratch))
        for row in range(c.variables - c.states):
            kept_nodes = shifted(doubles(c.parameter_nodes), row * c.node_count)
            apply_transform(c, c.states + row, shifted(parameters, row * c.width), kept_nodes)


@addressed
def galerkin_flow(c: Any, start: float, stop: float) -> int:
    _load(c)
    outcome = solve(c, start, stop)
    for i in range(c.states * c.width):
        doubles(c.expansion)[i] = doubles(c.vector)[i]
    return outcome


@kernel
def measure(c: Any) -> int:
    """Fill ``context.readings`` from ``context.vector``."""
    call_expressions(c.measure, (c, 0.0, doubles(c.vector), doubles(c.readings)))
    return DONE if _finite(doubles(c.readings), c.reading_count * c.width) else SENSOR_NOT_FINITE


@addressed
def galerkin_sense(c: Any, start: float, stop: float) -> int:
    _load(c)
    return measure(c)


@addressed
def python_flow(c: Any, start: float, stop: float) -> int:
    c.piece_start, c.piece_stop = start, stop
    call_python(c.python_flow)
    return c.status


@addressed
def python_sense(c: Any, start: float, stop: float) -> int:
    call_python(c.python_sense)
    return c.status


@kernel
def advance(c: Any, start: float, stop: float, inputs: np.ndarray, final_inputs: np.ndarray) -> int:
    """Move ``context.expansion`` from time `start` to `stop`."""
    begin_interval(c, start, stop, inputs, final_inputs)
    c.status = call_span(c.advance, (c, 0.0, stop - start))
    return c.status


@kernel
def observe(c: Any, time: float, inputs: np.ndarray) -> int:
    """Fill ``context.readings`` from ``context.expansion``."""
    begin_interval(c, time, time, inputs, inputs)
    c.status = call_span(c.sense, (c, 0.0, 0.0))
    return c.status
