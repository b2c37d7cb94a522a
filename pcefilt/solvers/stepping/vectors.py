"""What every integrator does with its working vectors, in compiled code."""

from __future__ import annotations

import numpy as np

from pcefilt.runtime.compilation import internal, internal_or
from pcefilt.runtime.compilation.pointers import Pointer, call_python, doubles, shifted
from pcefilt.runtime.compilation.simd import as_rows
from pcefilt.solvers.stepping.context import DONE, Context, call_expressions, call_span

END_SLOPE, TRIAL, ERROR, WORK, ORIGIN, WEIGHTS, PEAKS, ALLOWED, STAGE_VECTORS = range(6, 15)
"""The places of vectors in ``context.stages``. The slopes of a step come first, and `TRIAL` is its end."""

_BLOCK = 8  # numbers whose sums stay in vector registers


def tableau(*rows: list[float]) -> np.ndarray:
    """Return the square matrix of a method's coefficients, from its `rows` without their trailing zeros."""
    return np.array([row + [0.0] * (len(rows) - len(row)) for row in rows])


@internal
def stage(context: Context, place: int) -> Pointer:
    return shifted(doubles(context.stages), place * context.vector_size)


@internal
def copy(source: Pointer, target: Pointer, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@internal
def fill(target: Pointer, value: float, count: int) -> None:
    for i in range(count):
        target[i] = value


@internal
def add(first: Pointer, weight: float, second: Pointer, out: Pointer, count: int) -> None:
    """Compute ``out = first + weight · second``."""
    for i in range(count):
        out[i] = first[i] + weight * second[i]


@internal
def add_to(out: Pointer, weight: float, second: Pointer, count: int) -> None:
    for i in range(count):
        out[i] += weight * second[i]


@internal
def spend(context: Context, work: float) -> None:
    """Count `work`, and poll whenever enough has been done. So every loop that works hears Ctrl-C."""
    effort = context.effort
    effort.work += work
    if effort.work > effort.next_poll:
        effort.next_poll = effort.work + effort.poll_work
        call_python(context.poll)


@internal
def derivative(context: Context, time: float, vector: Pointer, out: Pointer) -> None:
    context.effort.evaluations += 1
    spend(context, context.effort.evaluation_work)
    call_expressions(context.model.derivative, (context, time, vector, out))


@internal
def after_step(context: Context, start: float, stop: float) -> int:
    """Look for the conditions of events in the step just taken. The integrator goes on only if this is `DONE`."""
    if context.events.is_watching:
        return call_span(context.events.watch, (context, start, stop))
    return DONE


def _combine_by_numpy(
    context: Context, start: Pointer, step: float, weights: np.ndarray, count: int, out: Pointer
) -> None:
    size = context.vector_size
    slopes = doubles(context.stages)[: count * size].reshape(count, size)
    out[:size] = start[:size] + step * weights[:count] @ slopes


@internal_or(_combine_by_numpy)
def combine(context: Context, start: Pointer, step: float, weights: np.ndarray, count: int, out: Pointer) -> None:
    """Compute ``out = start + step · Σ weights[j] · slope[j]`` over the first `count` slopes."""
    size = context.vector_size
    whole = size - size % _BLOCK
    for first in range(0, whole, _BLOCK):
        total = weights[0] * as_rows(shifted(stage(context, 0), first), _BLOCK)[0]
        for j in range(1, count):
            total = total + weights[j] * as_rows(shifted(stage(context, j), first), _BLOCK)[0]
        as_rows(shifted(out, first), _BLOCK)[0] = as_rows(shifted(start, first), _BLOCK)[0] + step * total
    for i in range(whole, size):
        rest = 0.0
        for j in range(count):
            rest += weights[j] * stage(context, j)[i]
        out[i] = start[i] + step * rest
