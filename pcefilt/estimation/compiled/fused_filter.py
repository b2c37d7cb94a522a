"""`Filter()` with its defaults as one compiled loop. A test holds it equal to the readable form in `filter`."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from pcefilt.compilation import internal, kernel
from pcefilt.compilation.matrices import paste, row_dot, zeros
from pcefilt.compilation.pointers import call_python, doubles
from pcefilt.estimation.compiled.conditioning import compress, wrapped
from pcefilt.integration.context import DONE
from pcefilt.integration.flow import advance, observe
from pcefilt.modelling.rows import Rows
from pcefilt.timeline.estimates import (
    Estimates,
)

_MOST_SWEEPS = 30


class Sensors(NamedTuple):
    noise_stds: np.ndarray
    periods: np.ndarray
    gate_limits: np.ndarray


@internal
def _orthogonalise(whitened: np.ndarray) -> None:
    """The thin SVD by Jacobi rotations: makes the rows orthogonal beyond column 0, which turns with them."""
    one = np.int64(1)
    for _ in range(_MOST_SWEEPS):
        settled = True
        for i in range(len(whitened)):
            for j in range(i):
                first, second, overlap = (
                    row_dot(whitened, i, i, one),
                    row_dot(whitened, j, j, one),
                    row_dot(whitened, i, j, one),
                )
                if overlap * overlap > 1e-27 * (1.0 + first) * (1.0 + second):
                    settled, half_gap = False, 0.5 * (second - first)
                    tangent = overlap / (half_gap + math.copysign(math.sqrt(half_gap**2 + overlap**2), half_gap))
                    cosine = 1.0 / math.sqrt(1.0 + tangent**2)
                    for k in range(whitened.shape[1]):
                        a, b = whitened[i, k], whitened[j, k]
                        whitened[i, k], whitened[j, k] = (
                            cosine * (a - tangent * b),
                            cosine * (b + tangent * a),
                        )
        if settled:
            return


@internal
def _transform(expansion: np.ndarray, whitened: np.ndarray) -> None:
    """Q̂·(I + ŜᵀR⁻¹Ŝ)^(−1/2) and the Kalman mean, one orthogonal row of ``whitened`` at a time."""
    for direction in range(len(whitened)):
        stretch = math.sqrt(1.0 + row_dot(whitened, direction, direction, np.int64(1)))
        for i in range(len(expansion)):
            along = 0.0
            for k in range(1, expansion.shape[1]):
                along += expansion[i, k] * whitened[direction, k]
            expansion[i, 0] += along * whitened[direction, 0] / stretch**2
            along /= stretch * (1.0 + stretch)
            for k in range(1, expansion.shape[1]):
                expansion[i, k] -= along * whitened[direction, k]


@internal
def _update(c: Any, expansion: np.ndarray, sensors: Sensors, values: np.ndarray, out: Estimates, row: int) -> bool:
    """Update `expansion` from ``context.readings``, unless the gate rejects the row."""
    readings, whitened = carray(doubles(c.readings), (len(values), c.width)), zeros(len(values), c.width)
    count, nis, log_determinant = 0, 0.0, 0.0
    for i in range(len(values)):
        if not math.isnan(values[i]):
            std, innovation = sensors.noise_stds[i], wrapped(values[i] - readings[i, 0], sensors.periods[i])
            out.innovations[row, i] = innovation
            out.innovation_stds[row, i] = math.sqrt(row_dot(readings, i, i, np.int64(1)) + std**2)
            for k in range(c.width):
                whitened[i, k] = (readings[i, k] if k else innovation) / std
            count, log_determinant = count + 1, log_determinant + math.log(2 * math.pi * std**2)
    _orthogonalise(whitened)
    for i in range(len(values)):
        variance = 1.0 + row_dot(whitened, i, i, np.int64(1))
        nis, log_determinant = nis + whitened[i, 0] ** 2 / variance, log_determinant + math.log(variance)
    report = out.report[row]
    report.nis, report.rejected = nis, nis > sensors.gate_limits[count]
    if report.rejected:
        return False
    report.log_likelihood, report.iterations, report.lag = -0.5 * (nis + log_determinant), 1.0, 1.0
    _transform(expansion, whitened)
    return True


@kernel
def filter_rows(
    c: Any, memory: tuple[np.ndarray, ...], germs: int, sensors: Sensors, rows: Rows, out: Estimates
) -> bool:
    """False if the model fails at a row."""
    carried, times, inputs = memory
    expansion, corner = carray(doubles(c.expansion), (c.variables, c.width)), np.int64(0)
    for row in range(len(rows.times)):
        time, values, measured = rows.times[row], rows.values[row], False
        paste(carried, expansion, corner, corner)
        c.at_prior = times[1] == times[0]
        if time > times[1] and advance(c, times[1], time, inputs, rows.inputs[row]) != DONE:
            return False
        for i in range(c.states):
            share = row_dot(expansion, i, i, 1 + germs) / (row_dot(expansion, i, i, np.int64(1)) + 1e-300)
            out.report[row].nonlinear_share = max(out.report[row].nonlinear_share, share)
        for value in values:
            measured |= not math.isnan(value)
        c.at_prior = time == times[0]
        if measured and observe(c, time, rows.inputs[row]) != DONE:
            return False
        if measured and _update(c, expansion, sensors, values, out, row):
            paste(zeros(c.variables, c.width), carried, corner, corner)
            compress(expansion, carried)
        else:
            paste(expansion, carried, corner, corner)
        paste(expansion, out.coefficients[row], corner, corner)
        times[1], out.tally.rows = time, row + 1
        for i in range(len(inputs)):
            inputs[i] = rows.inputs[row, i]
        call_python(c.poll)
    return True
