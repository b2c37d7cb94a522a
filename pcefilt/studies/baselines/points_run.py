"""What the baseline filters share: a model run at points, and Gaussian estimates."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Self

import numpy as np

from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.filters.innovation import Innovation
from pcefilt.filters.method import Arrays, Filtered, keep_rows
from pcefilt.filters.problem import Problem
from pcefilt.modelling.rows import Rows
from pcefilt.runtime.errors import DivergenceError
from pcefilt.solvers.solver import Interval, solver_of
from pcefilt.solvers.starts import started_states

_NOISE_PIECES = 16  # A nonlinear model gets its process noise in so many pieces of each interval.


class PointsRun(ABC):
    """The state of a filter that alternates `forecast` and `update`, and reports a covariance of rank `rank`.

    Those change the arrays that `changing` names, so `step` works on a copy.

    Attributes
    ----------
    solver : Solver
        It runs the model at the members, or at the Kalman filter's probes.
    time : (1,) array
        The time of the estimate. It is an array so that it is saved and restored with the others.
    """

    changing: tuple[str, ...] = ("time", "inputs")

    def __init__(self, problem: Problem, t0: float, inputs: np.ndarray, *, rank: int) -> None:
        problem.check_independent_errors()
        executor = getattr(problem.discretisation.propagator, "executor", None)
        self.problem = problem
        self.solver = solver_of(problem.dynamics, executor, updated=True)
        self.basis = total_degree_basis((HERMITE,) * rank, 1)
        self.t0 = t0
        self.time = np.array([t0], dtype=float)
        self.inputs = np.array(inputs)

    def arrays(self) -> Arrays:
        """Return the arrays that change, which is all that a saved tracker needs."""
        return {name: getattr(self, name) for name in self.changing}

    def restored(self, arrays: Arrays) -> Self:
        """Return a copy of this run with copies of these `arrays` as its state."""
        run = copy.copy(self)
        for name, old in self.arrays().items():
            setattr(run, name, np.array(arrays[name], old.dtype).reshape(old.shape))
        return run

    @property
    def at_prior(self) -> bool:
        return bool(self.time[0] == self.t0)

    @property
    def inflation(self) -> float:
        """The factor on the spread before an update at the current time."""
        return 1.0

    def split(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the states and the parameters that a solver takes, at ``(variables, Q)`` coordinates."""
        dynamics = self.problem.dynamics
        states, parameters = dynamics.at_points(coordinates, self.problem.prior_transforms, at_prior=self.at_prior)
        if self.at_prior:
            states = started_states(dynamics, states, parameters, self.t0, self.inputs)
        return states, parameters

    def spans(self, interval: Interval) -> Iterator[tuple[float, float]]:
        """Yield the parts of an interval, after each of which the process noise is added."""
        return self.problem.dynamics.process_noise.spans(interval.length, _NOISE_PIECES)

    def step(self, rows: Rows) -> tuple[Self, Filtered]:
        run = self.restored(self.arrays())
        out = Filtered.empty(rows, len(self.problem.prior), self.basis.size)
        try:
            for row in range(len(rows.times)):
                run.process_row(rows, row, out)
        except BaseException as error:
            keep_rows(error, out)
            raise
        finally:
            out.note_effort(self.solver)
        return run, out

    def process_row(self, rows: Rows, row: int, out: Filtered) -> None:
        """Forecast to one of the `rows`, assimilate its readings, and write the estimate into `out`."""
        time = rows.times[row]
        try:
            if time > self.time[0]:
                self.forecast(Interval(self.time[0], time, self.inputs, rows.inputs[row]))
            self.time[0] = time
            self.inputs[:] = rows.inputs[row]
            if not np.isnan(rows.values[row]).all():
                self._assimilate(rows, row, out)
        except DivergenceError as error:
            error.time = time
            raise
        out.beliefs[row] = self.estimate()
        out.tally.rows = row + 1

    def _assimilate(self, rows: Rows, row: int, out: Filtered) -> None:
        innovation = Innovation.of(self.problem, rows.values[row], rows.details[row], self.predict_readings())
        accepted = innovation.record(self.problem, out, row)
        if accepted:
            self.update(accepted)
            out.report["iterations"][row] = 1
            out.report["lag"][row] = 1
            out.report["inflation"][row] = self.inflation

    @abstractmethod
    def forecast(self, interval: Interval) -> None:
        """Carry the estimate through an interval."""

    @abstractmethod
    def predict_readings(self) -> np.ndarray:
        """Return the mean of the readings, then a square root of their covariance."""

    @abstractmethod
    def update(self, innovation: Innovation) -> None:
        """Assimilate the innovation of the readings that were last predicted."""

    @abstractmethod
    def estimate(self) -> np.ndarray:
        """Return the mean, then a square root of the covariance."""
