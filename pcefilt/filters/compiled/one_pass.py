"""The twin of `readable.filter` for ``Filter()`` with its defaults, as one loop."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import carray

from pcefilt.filters.compiled.kalman import ONE, ZERO, condition, count_values
from pcefilt.filters.method import Filtered
from pcefilt.filters.tolerance import tighten
from pcefilt.modelling.rows import Rows
from pcefilt.runtime.compilation import internal, kernel
from pcefilt.runtime.compilation.matrices import cut, paste, row_dot
from pcefilt.runtime.compilation.pointers import call_python, doubles
from pcefilt.solvers.stepping.context import DONE, Context
from pcefilt.solvers.stepping.flow import advance, observe


class Constants(NamedTuple):
    """What the loop needs to know of a problem. `germs` counts those of the process noise too."""

    t0: float
    germs: int
    noise_root: np.ndarray
    periods: np.ndarray
    gate_limits: np.ndarray
    allowed_errors: np.ndarray


@internal
def _update(x: np.ndarray, y: np.ndarray, constants: Constants, values: np.ndarray, out: Filtered, row: int) -> None:
    """Update `x` onto its first-order terms. If the row is rejected, its forecast is put back."""
    report = out.report[row]
    report.nis, log_likelihood = condition(
        x, len(x), y, constants.noise_root, values, constants.periods, out.innovations[row], out.innovation_stds[row]
    )
    report.rejected = report.nis > constants.gate_limits[count_values(values)]
    if report.rejected:
        paste(out.shapes[row], x, ZERO, ZERO)
        return
    report.log_likelihood = log_likelihood
    report.iterations = report.lag = 1


@kernel
def filter_rows(
    context: Context,
    constants: Constants,
    expansion: np.ndarray,
    time: float,
    inputs: np.ndarray,
    rows: Rows,
    out: Filtered,
) -> bool:
    """Go on from an `expansion` at this `time`. Return whether the model could be run through all the rows."""
    x = carray(doubles(context.expansion), (context.variables, context.width))
    y = carray(doubles(context.readings), (len(constants.periods), context.width))
    paste(expansion, x, ZERO, ZERO)
    for row in range(len(rows.times)):
        report = out.report[row]
        tighten(context, rows.values[row], constants.allowed_errors)
        context.at_prior = time == constants.t0
        if rows.times[row] > time and advance(context, time, rows.times[row], inputs, rows.inputs[row]) != DONE:
            return False
        time = rows.times[row]
        inputs = rows.inputs[row]
        for i in range(context.states):
            share = row_dot(x, i, i, 1 + constants.germs) / (row_dot(x, i, i, ONE) + 1e-300)
            report.nonlinear_share = max(report.nonlinear_share, share)
        paste(x, out.shapes[row], ZERO, ZERO)
        if count_values(rows.values[row]):
            context.at_prior = time == constants.t0
            if observe(context, time, inputs) != DONE:
                return False
            _update(x, y, constants, rows.values[row], out, row)
        cut(x, out.beliefs[row], ZERO, ZERO)
        out.tally.rows = row + 1
        call_python(context.poll)
    return True
