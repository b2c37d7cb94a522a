"""`Experiment`: what some sensors would read at some times, as a function of the unknowns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.quadrature import normal_cdf
from pcefilt.algebra.representations.nodes import check_nodes
from pcefilt.forecasts.findings import DIVERGING
from pcefilt.numerics.check import percent
from pcefilt.runtime.errors import DivergenceError
from pcefilt.studies.designs.coordinates import Coordinates
from pcefilt.studies.designs.readings import Data, ReadingNoise, Residuals
from pcefilt.studies.paths import PathRuns

_STEP = 1e-4  # Finite differences take so many stds of the prior.
# Beside the runs, each point takes work, as does each of its readings, and each entry in a table of likelihoods.
_POINT_WORK = 400
_READING_WORK = 100
_TABLE_WORK = 50


class Simulation(NamedTuple):
    """Simulated `data`, with the ``(coordinates, sets)`` `truths` behind them and what was `predicted` there.

    There is a set for each node at which the model `has_run`. All the nodes have `weights`.
    """

    data: Data
    truths: np.ndarray
    predicted: np.ndarray
    has_run: np.ndarray
    weights: np.ndarray


class Linearisation(NamedTuple):
    """The log-likelihood of each data set at a point of its own, and its residuals there."""

    log_likelihoods: np.ndarray
    residuals: Residuals


@dataclass
class Experiment:
    """The readings of the sensors in some `columns`, at each wanted row of the `paths`.

    A *point* is a column of the coordinates of the `coordinates`. Under process noise, each prediction is that of one
    random path, so that a likelihood is right only on average.

    Attributes
    ----------
    rng : Generator
        The source of the process noise. Its seed is fixed, so the same call gives the same gain.
    runs : int
        The number of predictions so far.
    other_work : float
        The effort so far beside that of the solver, in the same units.
    """

    coordinates: Coordinates
    paths: PathRuns
    columns: list[int]
    noise: ReadingNoise
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    runs: int = field(default=0, init=False)
    other_work: float = field(default=0.0, init=False)

    @property
    def work(self) -> float:
        """All the effort so far."""
        return self.paths.solver.work + self.other_work

    @property
    def is_random(self) -> bool:
        """Whether the predictions at one point differ from call to call."""
        return bool(self.paths.solver.dynamics.model.diffusion)

    @property
    def needs_data(self) -> bool:
        """Whether a prediction depends on the earlier readings, so that data sets cannot share it."""
        return False

    @np.errstate(all="ignore")
    def predict(self, points: np.ndarray, data: Data | None = None) -> np.ndarray:
        """Return the predictions at ``(coordinates, sets, ...)`` points. One is NaN throughout if its run fails."""
        values = self.coordinates.values(points.reshape(len(points), -1))
        predicted = self._predict_from(values, data)
        predicted[:, ~np.isfinite(predicted).all(axis=0)] = np.nan
        self.runs += values.shape[1]
        self.other_work += values.shape[1] * (_POINT_WORK + _READING_WORK * self.noise.size)
        return predicted.reshape(len(predicted), *points.shape[1:])

    def _predict_from(self, values: np.ndarray, data: Data | None) -> np.ndarray:
        """Return the predictions from the ``(variables, points)`` values of the belief."""
        states = self.paths.states(values, self._draw_process_noise if self.is_random else None)
        return self.read(states, values[states.shape[1] :], 0)

    def _draw_process_noise(self, states: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return self.rng.standard_normal((2, *states.shape))

    def read(self, states: np.ndarray, parameters: np.ndarray, first: int) -> np.ndarray:
        """Return the predictions from the ``(times, states, points)`` states, at the times from number `first` on."""
        route = self.paths.route
        solver = self.paths.solver
        rows = route.rows.take(route.wanted[first : first + len(states)])
        own = slice(first * len(self.columns), (first + len(states)) * len(self.columns))
        outputs = solver.readings(states, parameters, rows.times, rows.inputs)
        predicted = np.concatenate(outputs[:, self.columns])
        if self.noise.decorrelation is not None:
            predicted = self.noise.decorrelation[own, own] @ predicted
        if not self.noise.has_predicted_levels:
            return predicted
        variances = np.concatenate(outputs[:, np.add(self.columns, len(solver.dynamics.model.sensors))])
        return np.vstack([predicted, np.sqrt(variances + self.noise.levels[own, None] ** 2)])

    def simulate(self, first: int, count: int) -> Simulation:
        """Simulate a data set at each of `count` check nodes, which span the unknowns and the readings' noise."""
        size = self.coordinates.uniform_count
        nodes = check_nodes((HERMITE,) * (size + self.noise.size), first, count)
        uniforms = normal_cdf(nodes.points)
        truths = self.coordinates.draw(uniforms[:size])
        predicted = self.predict(truths)
        data = self.noise.draw(predicted, uniforms[size:])
        has_run = ~np.isnan(data.values).any(axis=0)
        failing = np.average(~has_run, weights=nodes.weights)
        if failing >= DIVERGING:
            raise DivergenceError(
                f"The model or a sensor fails with a probability of {percent(failing)} under this belief. Narrow the "
                "belief to where they are defined, or choose other times. A log-scale sensor must be positive at each."
            )
        return Simulation(data.take(has_run), truths[:, has_run], predicted[:, has_run], has_run, nodes.weights)

    def log_likelihood(self, data: Data, predicted: np.ndarray) -> np.ndarray:
        """Return `ReadingNoise.log_likelihood`, and count its work."""
        table = self.noise.log_likelihood(data, predicted)
        self.other_work += _TABLE_WORK * table.size * (1 if self.noise.is_plain else self.noise.size)
        return table

    def linearise(self, data: Data, points: np.ndarray, given: int = 0, *, central: bool = False) -> Linearisation:
        """Linearise each data set at its point, by finite differences in all coordinates but the `given` first."""
        steps = _STEP * np.eye(len(points))[:, given:]
        free = steps.shape[1]
        shifts = [np.zeros((len(points), 1)), steps]
        if central:
            shifts.append(-steps)
        predicted = self.predict(points[..., None] + np.hstack(shifts)[:, None], data)
        here, above, below = np.split(predicted, [1, 1 + free], axis=2)
        derivatives = (above - below) / (2 * _STEP) if central else (above - here) / _STEP
        log_likelihoods = self.noise.log_likelihood(data, here, range(self.noise.size))[:, 0]
        return Linearisation(log_likelihoods, self.noise.residuals(data, here[..., 0], derivatives))
