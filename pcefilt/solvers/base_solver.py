"""The interface through which a model is run at many points: quadrature nodes, ensemble members or one trajectory."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pcefilt.modelling.rows import Rows
from pcefilt.runtime.parallel import current_executor, run_all
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.stepping.context import DONE, NOT_FINITE
from pcefilt.solvers.stepping.flow import LARGEST


@dataclass(frozen=True)
class Interval:
    """A stretch of time, with the inputs at its two ends."""

    start: float
    stop: float
    inputs: np.ndarray
    final_inputs: np.ndarray

    @property
    def length(self) -> float:
        return self.stop - self.start


class Solution(NamedTuple):
    """The paths of some points through all rows.

    Attributes
    ----------
    states : (rows, states, points) array
        The states in their links' coordinates. They are NaN from a failure on.
    status : (points,) array
        The outcome of each point, as `stepping.context` numbers them. It is zero for success.
    """

    states: np.ndarray
    status: np.ndarray


class Transition(NamedTuple):
    """Some points at the end of an interval.

    Attributes
    ----------
    states : (states, points) array
    noise_cov : (states, states) array
        The mean covariance that the process noise has added. It is empty if the model has no such noise.
    """

    states: np.ndarray
    noise_cov: np.ndarray


class _Effort(NamedTuple):
    steps: int
    work: float
    forced_steps: bool
    cause: str


class Solver(ABC):
    """Runs a model at points, each of which is a column of states and of uncertain parameters.

    The states are in their links' coordinates, and the parameters in their own units. `solve` and `readings` take whole
    records, in which a point that fails takes no other with it. `advance` and `observe` take one row, and raise a
    `DivergenceError` if any point fails.

    Attributes
    ----------
    lanes : int
        How many points share their steps, which makes each several times cheaper than it is alone.
    tolerance : float
        The relative error of a step, which may be changed between calls.
    steps : int
        How often a point has been taken from one row to the next.
    work : float
        The effort so far, in units of about a nanosecond that are the same on every machine. A black box counts none.
    work_limit : float
        The `work` past which `advance` stops with a `DivergenceError`.
    forced_steps : bool
        Whether steps were taken without error control.
    cause : str
        Why a point failed in `solve`, where that is known.
    """

    lanes = 1

    def __init__(self, dynamics: Dynamics, executor: Executor | None = None) -> None:
        self.dynamics = dynamics
        self.links = dynamics.links
        self.tolerance = dynamics.tolerance
        self.steps = 0
        self.work = 0.0
        self.work_limit = math.inf
        self.forced_steps = False
        self.cause = ""
        self._executor = executor
        self._bounded = {state: link for state, link in enumerate(self.links) if not link.is_identity}

    def departures(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the states and the parameters of points, from all their variables in their own units."""
        count = len(self.links)
        states = np.array(values[:count], float)
        for state, link in self._bounded.items():
            states[state] = link.inverse(states[state])
        return states, values[count:]

    def in_own_units(self, paths: np.ndarray) -> np.ndarray:
        """Convert ``(rows, states, points)`` paths in place, and return them. A value that overflows becomes NaN."""
        for state, link in self._bounded.items():
            values = link(paths[:, state])
            paths[:, state] = np.where(np.abs(values) < LARGEST, values, np.nan)
        return paths

    def solve(self, states: np.ndarray, parameters: np.ndarray, rows: Rows) -> Solution:
        """Run the model without process noise, from `states` at the first of the `rows` through all of them."""
        can_start = np.isfinite(states).all(axis=0)
        columns = np.flatnonzero(can_start)
        solution = Solution(np.empty((len(rows.times), *states.shape)), np.where(can_start, DONE, NOT_FINITE))
        solution.states[0] = states
        solution.states[..., ~can_start] = np.nan
        executor = self._executor or current_executor()
        size = self._task_size(len(can_start), rows) if executor else 0
        if executor is None or not size:
            self._solve_here(solution, columns, parameters, rows)
            return solution
        parts = [columns[first : first + size] for first in range(0, len(columns), size)]
        task = partial(_solve_elsewhere, type(self), self.dynamics, self.tolerance, rows)
        results = run_all(task, [(states[:, part], parameters[:, part]) for part in parts], executor)
        for part, (found, effort) in zip(parts, results, strict=True):
            solution.states[..., part] = found.states
            solution.status[part] = found.status
            self.steps += effort.steps
            self.work += effort.work
            self.forced_steps |= effort.forced_steps
            self.cause = self.cause or effort.cause
        return solution

    def begin_path(self, end: float) -> None:  # noqa: B027
        """Promise that all calls of `advance` take one point along one path, up to the time `end`.

        A solver may then keep its step from one call to the next.
        """

    @abstractmethod
    def advance(
        self,
        states: np.ndarray,
        parameters: np.ndarray,
        interval: Interval,
        span: tuple[float, float] | None = None,
        weights: np.ndarray | None = None,
    ) -> Transition:
        """Move the points over an interval, and find the covariance that the process noise adds.

        Parameters
        ----------
        span : (float, float), optional
            The part of the interval to cross, counted from its start. A map with noise takes one step at a time.
        weights : array, optional
            The weights of the points in the mean of the covariance. By default they are equal.
        """

    @abstractmethod
    def observe(self, states: np.ndarray, parameters: np.ndarray, time: float, inputs: np.ndarray) -> np.ndarray:
        """Return the `readings` at one time. An angle is put on the turn that is nearest to the first point's."""

    @abstractmethod
    def readings(self, paths: np.ndarray, parameters: np.ndarray, times: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Return each sensor on its own scale at each row of `paths`, then their variances if any is an expression."""

    @abstractmethod
    def noise_variances(
        self, states: np.ndarray, parameters: np.ndarray, time: float, inputs: np.ndarray
    ) -> np.ndarray:
        """Return the variance that each state gains in a unit of time, then the covariance of each correlated pair."""

    def mean_noise_variances(self, states: np.ndarray, parameters: np.ndarray, interval: Interval) -> np.ndarray:
        """Return the mean of `noise_variances` over an interval with the states held. Every pulse of noise counts."""
        return self.noise_variances(states, parameters, interval.start, interval.inputs)

    @abstractmethod
    def _solve_here(self, solution: Solution, columns: np.ndarray, parameters: np.ndarray, rows: Rows) -> None:
        """Fill in these `columns` of `solution` from their first row."""

    @abstractmethod
    def _task_size(self, points: int, rows: Rows) -> int:
        """Return how many of so many points go to an executor together, or 0 if it does not pay to send them."""


def equal_weights(points: np.ndarray) -> np.ndarray:
    return np.full(points.shape[1], 1 / points.shape[1])


def _solve_elsewhere(
    kind: type[Solver], dynamics: Dynamics, tolerance: float, rows: Rows, states: np.ndarray, parameters: np.ndarray
) -> tuple[Solution, _Effort]:
    solver = kind(dynamics)
    solver.tolerance = tolerance
    solution = solver.solve(states, parameters, rows)
    return solution, _Effort(solver.steps, solver.work, solver.forced_steps, solver.cause)
