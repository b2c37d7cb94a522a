"""Runs a model from many points through all rows. A point that fails takes no other with it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Executor
from functools import lru_cache, partial

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from pcefilt.modelling.black_box import BlackBoxModel
from pcefilt.modelling.rows import Rows
from pcefilt.runtime.compilation import JIT_ENABLED
from pcefilt.runtime.parallel import current_executor, run_all, task_size
from pcefilt.runtime.threads import share, thread_count
from pcefilt.solvers.codegen.equations import Equations
from pcefilt.solvers.codegen.kernels import pointwise_kernel
from pcefilt.solvers.codegen.scalar_code import Unwrapped
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.runs import run_or_nan
from pcefilt.solvers.stepping import lanes
from pcefilt.solvers.stepping.context import CHATTER, DONE, EXPRESSIONS, TOO_MANY_STEPS
from pcefilt.solvers.stepping.rosenbrock import rodas
from pcefilt.solvers.stepping.step_control import allow_by_point
from pcefilt.solvers.workspace import Workspace

LANES = 32  # points that share their steps, so that the kernel works on vectors
_CALL_WORK = 20  # what a call of the kernel costs besides its points
_PART_WORK = 5e5  # that a thread takes at a time, beside which handing it over costs little
_SLOWNESS = 1 if JIT_ENABLED else 1000


class Trajectories(ABC):
    """One column per point. States are in their links' coordinates; uncertain parameters in their own units.

    Attributes
    ----------
    steps : int
        How often a point has been taken from one row to the next.
    work : float
        The effort so far, in units of about a nanosecond that are the same on every machine. Zero for a black box.
    tolerance : float
        The relative error of a step, which may be changed between calls.
    cause : str
        Why a point failed, where that is known.
    """

    def __init__(self, dynamics: Dynamics, executor: Executor | None = None) -> None:
        self.dynamics, self.tolerance, self._executor = dynamics, dynamics.tolerance, executor
        self.steps, self.work, self.forced_steps, self.cause = 0, 0.0, False, ""
        self.links = [dynamics.model.link(name) for name in dynamics.model.states]

    def follow(self, states: np.ndarray, parameters: np.ndarray, rows: Rows) -> np.ndarray:
        """The ``(rows, states, points)`` paths from `states` at the first row, without noise; NaN from a failure on."""
        executor = self._executor or current_executor()
        if executor is None or not (size := self._task_size(states.shape[1], rows)):
            return self._follow_here(states, parameters, rows)
        paths, columns = self._blank_paths(states, rows)
        parts = [columns[first : first + size] for first in range(0, len(columns), size)]
        task = partial(_follow_elsewhere, self.dynamics, self.tolerance, rows)
        outcomes = run_all(task, [(states[:, part], parameters[:, part]) for part in parts], executor)
        for part, (found, steps, work, forced, cause) in zip(parts, outcomes, strict=True):
            paths[..., part] = found
            self.steps, self.work, self.cause = self.steps + steps, self.work + work, self.cause or cause
            self.forced_steps |= forced
        return paths

    @abstractmethod
    def _follow_here(self, states: np.ndarray, parameters: np.ndarray, rows: Rows) -> np.ndarray: ...

    @abstractmethod
    def _task_size(self, points: int, rows: Rows) -> int:
        """How many of so many points go to an executor together; 0 if they are not worth sending."""

    @abstractmethod
    def readings(self, paths: np.ndarray, parameters: np.ndarray, times: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """At each row of `paths`, each sensor on its own scale, then their noise variances if any is an expression."""

    @abstractmethod
    def noise_variances(
        self, states: np.ndarray, parameters: np.ndarray, time: float, inputs: np.ndarray
    ) -> np.ndarray:
        """What each state gains in a unit of time; then the covariance of each of `Equations.noise_pairs`."""

    def _blank_paths(self, states: np.ndarray, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Paths that hold their first row, and the columns that can start."""
        paths = np.empty((len(rows.times), *states.shape))
        paths[0], alive = states, np.isfinite(states).all(axis=0)
        if not alive.all():
            paths[..., ~alive] = np.nan
        return paths, np.flatnonzero(alive)


def trajectories_of(dynamics: Dynamics, executor: Executor | None = None) -> Trajectories:
    if isinstance(dynamics.model, BlackBoxModel):
        return BlackBoxTrajectories(dynamics, dynamics.model, executor)
    assert dynamics.equations is not None
    return CompiledTrajectories(dynamics, dynamics.equations)


def _follow_elsewhere(
    dynamics: Dynamics, tolerance: float, rows: Rows, states: np.ndarray, parameters: np.ndarray
) -> tuple[np.ndarray, int, float, bool, str]:
    own = trajectories_of(dynamics)
    own.tolerance = tolerance
    return own.follow(states, parameters, rows), own.steps, own.work, own.forced_steps, own.cause


class CompiledTrajectories(Trajectories):
    """Points go in groups. Where a group fails or the model has kinks, each has its own steps and outcome."""

    def __init__(self, dynamics: Dynamics, equations: Equations) -> None:
        super().__init__(dynamics)
        self._equations = equations
        self._steppers: dict[int, list[Workspace]] = {}  # by width, one for each thread
        self._group_work: dict[int, float] = {}
        self._readers: dict[tuple[sp.Expr, ...], Workspace] = {}

    def _task_size(self, points: int, rows: Rows) -> int:
        size = LANES * task_size(LANES * len(rows.times) * self.work / max(self.steps, 1))
        return size if size < points else 0

    def _follow_here(self, states: np.ndarray, parameters: np.ndarray, rows: Rows) -> np.ndarray:
        paths, columns = self._blank_paths(states, rows)
        outcomes, parameters = np.zeros(states.shape[1], dtype=np.int64), np.array(parameters, order="C")
        self.steps += len(columns) * int(np.count_nonzero(np.diff(rows.times)))
        together = (self._equations.is_smooth or self.dynamics.model.is_discrete) and not self._equations.runs_singly

        def run(stepper: Workspace, part: np.ndarray) -> None:
            lanes.follow(stepper.record, rows.times, rows.inputs, parameters, part, paths, outcomes)

        for width in (LANES, 1) if together else (1,):
            if len(columns):
                self._run_in_parts(run, columns, width)
                columns = np.flatnonzero(outcomes != DONE)
        if TOO_MANY_STEPS in outcomes:
            self.cause = "the integrator ran out of steps"
        if CHATTER in outcomes:
            self.cause = "an event chattered without end"
        return paths

    def _run_in_parts(self, run: Callable[[Workspace, np.ndarray], None], columns: np.ndarray, width: int) -> None:
        """A part is some whole groups, so how the columns are cut changes no bit."""
        size = width * math.ceil(_PART_WORK / self._group_work.get(width, _PART_WORK))
        parts = [columns[first : first + size] for first in range(0, len(columns), size)]
        steppers = self._steppers.setdefault(width, [])
        while len(steppers) < min(thread_count(), len(parts)):
            steppers.append(self._new_stepper(width))
        for stepper in steppers:
            stepper.set(tolerance=self.tolerance, evaluations=0)
        share([partial(run, stepper) for stepper in steppers[: min(thread_count(), len(parts))]], parts)
        each = round(_CALL_WORK + width * _work_of(self._equations)) * _SLOWNESS  # whole, so that sums are exact
        work = float(sum(stepper.record.evaluations for stepper in steppers) * each)
        self.work, self._group_work[width] = self.work + work, max(work / math.ceil(len(columns) / width), 1.0)
        self.forced_steps |= any(stepper.record.forced_steps for stepper in steppers)

    def _new_stepper(self, width: int) -> Workspace:
        workspace = Workspace(self.dynamics, width)
        workspace.implicit_method = rodas
        if width > 1:
            workspace.error_control = allow_by_point
        workspace.set(pointwise=True, displaced=self._equations.noisy)
        workspace.install(self._equations, partial(pointwise_kernel, symbols=self._equations.symbols))
        workspace.set(noisy=False, vector_size=workspace.states.size)
        workspace.link("derivative", lanes.counted_drift, EXPRESSIONS)
        return workspace

    def readings(self, paths: np.ndarray, parameters: np.ndarray, times: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        plain = tuple(each.args[0] if isinstance(each, Unwrapped) else each for each in self._equations.readings)
        return self._evaluate(plain, paths, parameters, times, inputs)

    def noise_variances(
        self, states: np.ndarray, parameters: np.ndarray, time: float, inputs: np.ndarray
    ) -> np.ndarray:
        return self._evaluate(self._equations.noise_variances, states[None], parameters, [time], inputs[None])[0]

    def _evaluate(self, expressions: tuple[sp.Expr, ...], *arrays: ArrayLike) -> np.ndarray:
        if expressions not in self._readers:
            self._readers[expressions] = workspace = Workspace(self.dynamics, LANES)
            workspace.attach("known", self.dynamics.known_values)
            workspace.link("measure", pointwise_kernel(expressions, self._equations.symbols).function, EXPRESSIONS)
            workspace.attach("readings", np.zeros((len(expressions), LANES)))
            workspace.set(reading_count=len(expressions))
        paths, parameters, times, inputs = (np.require(array, float, ["C", "W"]) for array in arrays)
        out = np.empty((len(times), len(expressions), paths.shape[2]))
        lanes.measure(self._readers[expressions].record, times, inputs, parameters, paths, out)
        return out


def _work_of(equations: Equations) -> float:
    return _work_at_point(equations.drift, (*equations.symbols.states, *equations.symbols.parameters))


@lru_cache(maxsize=64)
def _work_at_point(drift: tuple[sp.Expr, ...], varying: tuple[sp.Symbol, ...]) -> float:
    """Of one evaluation, with the integrator's own sums. What is the same at all points is found only once."""
    parts = {part for value in drift for part in sp.preorder_traversal(value) if part.args and part.has(*varying)}
    plain = sum(
        not (part.is_Pow or part.is_Function) or part.is_Piecewise or part.args[-1].is_Integer for part in parts
    )
    return 2 * len(drift) + 0.3 * plain + 10 * (len(parts) - plain)


class BlackBoxTrajectories(Trajectories):
    def __init__(self, dynamics: Dynamics, model: BlackBoxModel, executor: Executor | None) -> None:
        super().__init__(dynamics, executor)
        self._model = model

    def _task_size(self, points: int, rows: Rows) -> int:
        return 1

    def _follow_here(self, states: np.ndarray, parameters: np.ndarray, rows: Rows) -> np.ndarray:
        paths, alive = self._blank_paths(states, rows)
        for row in range(1, len(rows.times)):
            start, stop = rows.times[row - 1 : row + 1].tolist()
            paths[row] = paths[row - 1]
            if stop > start and len(alive):
                held = (rows.inputs[row - 1].copy(),) if self._model.inputs else ()
                arguments = self.dynamics.black_box_arguments(paths[row][:, alive], parameters[:, alive])
                calls = [(x, p, start, stop, *held) for x, p in arguments]
                outputs, cause = run_or_nan(self._model.step, calls, len(states))
                following = np.array([link.inverse(each) for link, each in zip(self.links, outputs, strict=True)])
                fine = np.isfinite(following).all(axis=0)
                paths[row][:, alive] = np.where(fine, following, np.nan)
                self.steps, self.cause, alive = self.steps + len(calls), self.cause or cause, alive[fine]
        return paths

    def readings(self, paths: np.ndarray, parameters: np.ndarray, times: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        sensors, out = (
            self._model.sensors.values(),
            np.full((len(paths), self.dynamics.reading_count, paths.shape[2]), np.nan),
        )
        for states, held, values in zip(paths, inputs, out, strict=True):
            alive = ~np.isnan(states).any(axis=0)
            calls = self.dynamics.black_box_arguments(states[:, alive], parameters[:, alive])
            for row, sensor in zip(values, sensors, strict=False):
                (read,), _ = run_or_nan(sensor.expression, calls, 1)
                row[alive] = np.log(read) if sensor.scale == "log" else read
            values[len(sensors) :] = self.dynamics.black_box_variances(states, parameters, held)
        return out

    def noise_variances(
        self, states: np.ndarray, parameters: np.ndarray, time: float, inputs: np.ndarray
    ) -> np.ndarray:
        return self.dynamics.black_box_noise(states)
