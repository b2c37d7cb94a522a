"""Predicts the readings that were fitted, from draws of a result's variables."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from pcefilt.results.parts import ResultParts
from pcefilt.results.readings import centres_and_levels, named_values
from pcefilt.runtime.errors import ModelError
from pcefilt.solvers.solver import solver_of
from pcefilt.solvers.starts import started_values

Paths = Callable[[int], Iterable[np.ndarray]]
"""A function that takes a row, and returns the draws of each variable there."""


def run_model(result: ResultParts, draws: np.ndarray) -> Paths:
    """Run the model through the rows of a fit, from ``(variables, draws)`` values at its start."""
    timeline = result._timeline
    start = (timeline.start.solver_time, timeline.start_inputs)
    solver = solver_of(result._dynamics)
    states, parameters = solver.departures(started_values(result._dynamics, draws, *start))
    paths = solver.in_own_units(solver.solve(states, parameters, timeline.rows.after_start(*start)).states)
    return lambda row: [*paths[row + 1], *parameters]


def predictions(result: ResultParts, name: str, paths: Paths) -> np.ndarray:
    """Return the ``(2, readings, draws)`` `centres_and_levels` of a sensor, at each of its readings that was used."""
    if result._noise_variances is None:
        raise ModelError("A file of format 1 does not hold the noise of the sensors. Fit the data again.")
    readings = result._readings[name]
    rows = result._timeline.rows
    found = []
    for row in readings.used_rows.tolist():
        values = named_values(result._dynamics, paths(row), rows.times[row], rows.inputs[row])
        variance = readings.bars[row] ** 2 or result._typical_variance(name)
        found.append(centres_and_levels(result._dynamics, name, values, variance))
    return np.stack(found, axis=1)
