"""`Filter()` with its defaults, as one loop."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numba import carray

from pcefilt.filters.compiled.kalman import condition
from pcefilt.forecasts.estimates import Estimates
from pcefilt.modelling.rows import Rows
from pcefilt.runtime.compilation import internal, kernel
from pcefilt.runtime.compilation.matrices import paste, row_dot
from pcefilt.runtime.compilation.pointers import call_python, doubles
from pcefilt.solvers.stepping.context import DONE, Context
from pcefilt.solvers.stepping.flow import advance, observe


class Sensors(NamedTuple):
    noise_root: np.ndarray  # diagonal
    periods: np.ndarray
    gate_limits: np.ndarray


@internal
def _update(
    x: np.ndarray, y: np.ndarray, sensors: Sensors, values: np.ndarray, out: Estimates, row: int, whitened: np.ndarray
) -> bool:
    """Update `x` onto its first-order terms. False if the gate rejects the row."""
    report, innovations, measured = out.report[row], out.innovations[row], 0
    report.nis, log_likelihood = condition(
        x, len(x), y, sensors.noise_root, values, sensors.periods, innovations, out.innovation_stds[row]
    )
    for value in values:
        measured += not math.isnan(value)
    report.rejected = report.nis > sensors.gate_limits[measured]
    if report.rejected:
        return False
    report.log_likelihood, report.iterations, report.lag = log_likelihood, 1, 1
    for i in range(len(values)):
        for j in range(0 if math.isnan(values[i]) else y.shape[1]):
            whitened[i, j] = (y[i, j] if j else innovations[i]) / sensors.noise_root[i, i]
    return True


@kernel
def filter_rows(
    context: Context,
    memory: tuple[np.ndarray, ...],
    germs: int,
    sensors: Sensors,
    rows: Rows,
    out: Estimates,
    whitened: np.ndarray,
) -> bool:
    """Write each row's posterior mean with its forecast's other terms. False if the model fails at a row.

    `whitened` gets the innovations, then the other terms of the predicted measurements, in units of the noise.
    """
    carried, times, inputs = memory
    x, corner = carray(doubles(context.expansion), (context.variables, context.width)), np.int64(0)
    y = carray(doubles(context.readings), (len(sensors.periods), context.width))
    for row in range(len(rows.times)):
        time, values, report, measured = rows.times[row], rows.values[row], out.report[row], False
        paste(carried, x, corner, corner)
        context.at_prior = times[1] == times[0]
        if time > times[1] and advance(context, times[1], time, inputs, rows.inputs[row]) != DONE:
            return False
        for i in range(context.states):
            share = row_dot(x, i, i, 1 + germs) / (row_dot(x, i, i, np.int64(1)) + 1e-300)
            report.nonlinear_share = max(report.nonlinear_share, share)
        for value in values:
            measured |= not math.isnan(value)
        context.at_prior = time == times[0]
        if measured and observe(context, time, rows.inputs[row]) != DONE:
            return False
        paste(x, out.coefficients[row], corner, corner)
        updated = measured and _update(x, y, sensors, values, out, row, whitened[row])
        paste(x if updated else out.coefficients[row], carried, corner, corner)
        for i in range(len(x)):
            out.coefficients[row, i, 0] = carried[i, 0]
        for i in range(len(inputs)):
            inputs[i] = rows.inputs[row, i]
        times[1], out.tally.rows = time, row + 1
        call_python(context.poll)
    return True
