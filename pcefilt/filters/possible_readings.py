"""Refuses binomial readings that the model cannot produce with any values that the prior allows."""

from __future__ import annotations

import numpy as np

from pcefilt.algebra.polynomials.quadrature import sobol_normals
from pcefilt.algebra.series.transforms import by_row
from pcefilt.filters.problem import Problem
from pcefilt.modelling.count_laws import Binomial
from pcefilt.modelling.rows import SIDE, Rows
from pcefilt.runtime.errors import DataError
from pcefilt.solvers.solver import solver_of
from pcefilt.solvers.starts import started_values

_POINTS = 64
_WIDENING = 2.0  # the points then reach about five stds into each tail of the prior


def check_binomial_readings(problem: Problem, rows: Rows) -> None:
    """Refuse a success where the probability is at most 0, or a failure where it is at least 1, all over the prior.

    The first of the `rows` is at the prior's time. A gate leaves such readings out, so with one they are accepted.
    """
    if problem.gate is not None or not any(isinstance(law, Binomial) for law in problem.laws):
        return
    if problem.model.diffusion or problem.dynamics.equations is None:
        # Process noise can take the state anywhere, and the runs of a black box are costly.
        rows = rows.take(np.flatnonzero(rows.times == rows.times[0]))
    size = len(problem.prior)
    at_median = _sensor_values(problem, rows, np.zeros((size, 1)))
    if not _are_impossible(problem, rows, at_median).any():
        return
    over_prior = _sensor_values(problem, rows, _WIDENING * sobol_normals(size, _POINTS))
    for row, sensor in np.argwhere(_are_impossible(problem, rows, over_prior)):
        name = list(problem.model.sensors)[sensor]
        probability = at_median[row, sensor, 0]
        outcome = "failures" if probability >= 1 else "successes"
        remedy = "The sensor's expression must be a probability, between 0 and 1, and not a count or a percentage."
        if probability in (0, 1):
            remedy = "Allow for false results in the sensor's expression, or set that reading to NaN."
        if probability in (0, 1) and rows.times[row] == rows.times[0]:
            remedy = "If the process began earlier, pass that time as t0. Otherwise make its start uncertain."
        raise DataError(
            f"The count {name!r} has {outcome} at time {rows.times[row]:g}, where its probability is {probability:g}. "
            f"No other values from the prior allow them either. {remedy}"
        )


@np.errstate(all="ignore")
def _sensor_values(problem: Problem, rows: Rows, germs: np.ndarray) -> np.ndarray:
    """Run the model from these values of the prior's germs, and return the ``(rows, sensors, points)`` values."""
    values = by_row(problem.prior_transforms, problem.prior[:, :1] + problem.prior[:, 1:] @ germs)
    values = started_values(problem.dynamics, values, rows.times[0], rows.inputs[0])
    trajectories = solver_of(problem.dynamics)
    states, parameters = trajectories.departures(values)
    paths = trajectories.solve(states, parameters, rows).states
    return trajectories.readings(paths, parameters, rows.times, rows.inputs)[:, : len(problem.laws)]


def _are_impossible(problem: Problem, rows: Rows, probabilities: np.ndarray) -> np.ndarray:
    """Return a ``(rows, sensors)`` mask of the readings that all points rule out, from the same end of [0, 1]."""
    sides = rows.details[:, SIDE]
    has_successes = (rows.values > 0) & (sides >= 0)
    has_failures = (rows.values < 1) & (sides <= 0)
    never_succeeds = np.all(probabilities <= 0, axis=-1)
    never_fails = np.all(probabilities >= 1, axis=-1)
    is_binomial = [isinstance(law, Binomial) for law in problem.laws]
    return is_binomial & ((has_successes & never_succeeds) | (has_failures & never_fails))
