"""The twin of `readable.filter` for ``Filter()`` with its defaults, as one loop."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import carray

from pcefilt.filters.compiled.kalman import condition, count_values
from pcefilt.filters.compiled.moment_matching import narrow_to, with_moments
from pcefilt.filters.method import Filtered
from pcefilt.filters.tolerance import tighten
from pcefilt.modelling.rows import Rows
from pcefilt.runtime.compilation import internal, kernel
from pcefilt.runtime.compilation.matrices import paste, row_dot
from pcefilt.runtime.compilation.pointers import doubles
from pcefilt.solvers.stepping.context import DONE, Context
from pcefilt.solvers.stepping.flow import advance, observe
from pcefilt.solvers.stepping.vectors import spend


class Constants(NamedTuple):
    """What the loop needs to know of a problem.

    `germs` counts those of the process noise too. `is_transformed` tells which variables have a transform.
    """

    t0: float
    germs: int
    noise_root: np.ndarray
    periods: np.ndarray
    gate_limits: np.ndarray
    allowed_errors: np.ndarray
    is_transformed: np.ndarray


@internal
def _update(x: np.ndarray, y: np.ndarray, constants: Constants, values: np.ndarray, out: Filtered, row: int) -> None:
    """Replace the forecast `x` by its Gaussian posterior, and narrow the copy of that forecast in ``out.beliefs``.

    If the gate rejects the row, both stay the forecast.
    """
    report = out.report[row]
    report.nis, log_likelihood = condition(
        x, len(x), y, constants.noise_root, values, constants.periods, out.innovations[row], out.innovation_stds[row]
    )
    report.rejected = report.nis > constants.gate_limits[count_values(values)]
    if report.rejected:
        paste(out.beliefs[row], x, 0, 0)
        return
    report.log_likelihood = log_likelihood
    report.iterations = 1
    report.lag = 1
    narrow_to(out.beliefs[row], x, constants.germs, constants.is_transformed)


@kernel
def filter_rows(
    contexts: np.ndarray,
    constants: Constants,
    expansion: np.ndarray,
    time: float,
    inputs: np.ndarray,
    rows: Rows,
    out: Filtered,
) -> bool:
    """Carry an `expansion` from this `time` through the rows, in place. Return whether the model could be run.

    The beliefs of `out` get the expansions that are reported, which keep some of their forecast's skew.
    """
    context: Context = contexts[0]
    x = carray(doubles(context.expansion), (context.variables, context.width))
    y = carray(doubles(context.readings), (len(constants.periods), context.width))
    paste(expansion, x, 0, 0)
    for row in range(len(rows.times)):
        report = out.report[row]
        tighten(context, rows.values[row], constants.allowed_errors)
        context.at_prior = time == constants.t0
        if rows.times[row] > time and advance(context, time, rows.times[row], inputs, rows.inputs[row]) != DONE:
            return False
        time = rows.times[row]
        inputs = rows.inputs[row]
        for i in range(context.states):
            share = row_dot(x, i, i, 1 + constants.germs) / (row_dot(x, i, i, 1) + 1e-300)
            report.nonlinear_share = max(report.nonlinear_share, share)
        paste(x, out.beliefs[row], 0, 0)
        if count_values(rows.values[row]):
            context.at_prior = time == constants.t0
            if observe(context, time, inputs) != DONE:
                return False
            _update(x, y, constants, rows.values[row], out, row)
        with_moments(out.beliefs[row], context.width, x, constants.germs, constants.is_transformed)
        out.tally.rows = row + 1
        spend(context, float(len(x) * x.size))
    paste(x, expansion, 0, 0)
    return True
