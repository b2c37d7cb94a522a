"""What the baseline filters share: a model run at points, and Gaussian estimates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from itertools import pairwise

import numpy as np

from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.errors import DivergenceError
from pcefilt.estimation.innovation import Innovation
from pcefilt.estimation.problem import Problem
from pcefilt.modelling.rows import Rows
from pcefilt.propagation.points import Interval, points_of
from pcefilt.timeline.estimates import Estimates

_NOISE_PIECES = 16  # per interval, where noise meets nonlinear dynamics


class PointModel:
    """A problem's model at a fixed number of points, which are ``(variables, points)`` Gaussian coordinates."""

    def __init__(self, problem: Problem, count: int) -> None:
        executor = getattr(problem.discretisation.propagator, "executor", None)
        self.problem, self.states = problem, len(problem.model.states)
        self.points = points_of(problem.dynamics, np.full(count, 1 / count), executor)

    def split(self, coordinates: np.ndarray, *, at_prior: bool) -> tuple[np.ndarray, np.ndarray]:
        """The states and the parameters, as `Points` takes them."""
        values = coordinates.copy()
        for row, (first, later) in enumerate(zip(self.problem.prior_transforms, self.problem.transforms, strict=True)):
            if row >= self.states:
                values[row] = first(values[row])
            elif at_prior and first != later:
                values[row] = later.inverse(first(values[row]))
        return values[: self.states], values[self.states :]

    def spans(self, interval: Interval) -> list[tuple[float, float]]:
        """The pieces of `interval` after each of which process noise is added."""
        dynamics, pieces = self.problem.dynamics, 1
        if dynamics.model.diffusion and dynamics.model.is_discrete:
            pieces = round(interval.length)
        elif dynamics.model.diffusion and not dynamics.has_linear_drift:
            pieces = _NOISE_PIECES
        return [(0.0, interval.length)] if pieces == 1 else list(pairwise(np.linspace(0, interval.length, pieces + 1)))


class PointsRun(ABC):
    """A filter that alternates `forecast` and `update`, and reports a mean and a covariance of rank `rank`."""

    def __init__(self, problem: Problem, t0: float, inputs: np.ndarray, *, points: int, rank: int) -> None:
        self.problem, self.model = problem, PointModel(problem, points)
        self.basis = total_degree_basis((HERMITE,) * rank, 1)
        self.t0, self.time, self.inputs = t0, np.array([t0], dtype=float), np.array(inputs)
        self.memory = {"time": self.time, "inputs": self.inputs}

    @property
    def at_prior(self) -> bool:
        return bool(self.time[0] == self.t0)

    @property
    def inflation(self) -> float:
        """The factor on the spread before an update at the current time."""
        return 1.0

    def process(self, rows: Rows, out: Estimates) -> None:
        try:
            for row in range(len(rows.times)):
                self.process_row(rows, row, out)
        finally:
            out.note_effort(self.model.points)

    def process_row(self, rows: Rows, row: int, out: Estimates) -> None:
        time, values, inputs = rows.times[row], rows.values[row], rows.inputs[row]
        try:
            if time > self.time[0]:
                self.forecast(Interval(self.time[0], time, self.inputs, inputs))
            self.time[0], self.inputs[:] = time, inputs
            if not np.isnan(values).all():
                innovation = Innovation.of(self.problem, values, self.predict_readings())
                if innovation.record(self.problem, out, row):
                    self.update(innovation)
                    out.report[["iterations", "lag", "inflation"]][row] = 1, 1, self.inflation
        except DivergenceError as error:
            error.time = time
            raise
        out.coefficients[row], out.tally.rows = self.estimate(), row + 1

    @abstractmethod
    def forecast(self, interval: Interval) -> None: ...

    @abstractmethod
    def predict_readings(self) -> np.ndarray:
        """The mean of the readings, then a square root of their covariance."""

    @abstractmethod
    def update(self, innovation: Innovation) -> None:
        """Assimilate the innovation of the readings that were last predicted."""

    @abstractmethod
    def estimate(self) -> np.ndarray:
        """The mean, then a square root of the covariance."""
