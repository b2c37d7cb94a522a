"""Runs a model from many points through all rows. A point that fails takes no other with it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from concurrent.futures import Executor
from functools import lru_cache, partial

import numpy as np
import sympy as sp

from pcefilt.codegen.equations import Equations
from pcefilt.codegen.kernels import pointwise_kernel
from pcefilt.compilation import JIT_ENABLED
from pcefilt.integration import flow, lanes
from pcefilt.integration.context import DONE, EXPRESSIONS, TOO_MANY_STEPS
from pcefilt.modelling.black_box import BlackBoxModel
from pcefilt.modelling.rows import Rows
from pcefilt.propagation.dynamics import Dynamics
from pcefilt.propagation.runs import run_or_nan
from pcefilt.propagation.workspace import Workspace

_LANES = 64  # points that share their steps, so that the kernel works on vectors
_CALL_WORK = 20  # what a call of the kernel costs besides its points
_SLOWNESS = 1 if JIT_ENABLED else 200
_IMPLICIT_WORK = 4  # how much dearer an evaluation is with the linear algebra around it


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

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.tolerance = dynamics, dynamics.tolerance
        self.steps, self.work, self.forced_steps, self.cause = 0, 0.0, False, ""
        self.links = [dynamics.model.link(name) for name in dynamics.model.states]

    @abstractmethod
    def follow(self, states: np.ndarray, parameters: np.ndarray, rows: Rows) -> np.ndarray:
        """The ``(rows, states, points)`` paths from `states` at the first row, without noise; NaN from a failure on."""

    @abstractmethod
    def noise_variances(
        self, states: np.ndarray, parameters: np.ndarray, time: float, inputs: np.ndarray
    ) -> np.ndarray:
        """What each state gains in a unit of time."""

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


class CompiledTrajectories(Trajectories):
    """Points go in groups. Where a group fails or the model has kinks, each has its own steps and outcome."""

    def __init__(self, dynamics: Dynamics, equations: Equations) -> None:
        super().__init__(dynamics)
        self._equations = equations
        self._steppers: dict[int, Workspace] = {}
        self._readers: dict[tuple[int, tuple[sp.Expr, ...]], Workspace] = {}

    def follow(self, states: np.ndarray, parameters: np.ndarray, rows: Rows) -> np.ndarray:
        paths, columns = self._blank_paths(states, rows)
        outcomes, parameters = np.zeros(states.shape[1], dtype=np.int64), np.array(parameters, order="C")
        self.steps += len(columns) * int(np.count_nonzero(np.diff(rows.times)))
        together = self._equations.is_smooth or self.dynamics.model.is_discrete
        for width in (_LANES, 1) if together else (1,):
            if len(columns):
                record = self._stepper(width).record
                record.tolerance, record.evaluations = self.tolerance, 0
                lanes.follow(record, rows.times, rows.inputs, parameters, columns, paths, outcomes)
                each = _CALL_WORK + width * _work_of(self._equations.drift)
                self.work += float(record.evaluations * each * _SLOWNESS * (_IMPLICIT_WORK if record.implicit else 1))
                self.forced_steps |= bool(record.forced_steps)
                columns = np.flatnonzero(outcomes != DONE)
        if TOO_MANY_STEPS in outcomes:
            self.cause = "the integrator ran out of steps"
        return paths

    def _stepper(self, width: int) -> Workspace:
        if width not in self._steppers:
            self._steppers[width] = workspace = Workspace(self.dynamics, width)
            workspace.set(pointwise=True)
            workspace.install(self._equations, partial(pointwise_kernel, symbols=self._equations.symbols))
            workspace.set(noisy=False, vector_size=workspace.states.size)
            workspace.link("derivative", lanes.counted_drift, EXPRESSIONS)
        return self._steppers[width]

    def evaluate(
        self,
        expressions: tuple[sp.Expr, ...],
        states: np.ndarray,
        parameters: np.ndarray,
        time: float,
        inputs: np.ndarray,
    ) -> np.ndarray:
        """A row for each of some `Equations`' expressions, such as its ``readings``; NaN where one is undefined."""
        key = (states.shape[1], expressions)
        if key not in self._readers:
            self._readers[key] = workspace = Workspace(self.dynamics, states.shape[1])
            workspace.attach("known", [self.dynamics.known[name] for name in self._equations.known_names])
            workspace.link("measure", pointwise_kernel(expressions, self._equations.symbols).function, EXPRESSIONS)
            workspace.readings = workspace.attach("readings", np.zeros((len(expressions), states.shape[1])))
            workspace.set(reading_count=len(expressions))
        workspace = self._readers[key]
        workspace.states[:], workspace.parameters[:] = states, parameters
        flow.begin_interval(workspace.record, time, time, inputs, inputs)
        flow.measure(workspace.record)
        return workspace.readings.copy()

    def noise_variances(
        self, states: np.ndarray, parameters: np.ndarray, time: float, inputs: np.ndarray
    ) -> np.ndarray:
        return self.evaluate(self._equations.noise_variances, states, parameters, time, inputs)


@lru_cache(maxsize=64)
def _work_of(drift: tuple[sp.Expr, ...]) -> float:
    """Of one evaluation at one point, with the integrator's own sums."""
    parts = {part for value in drift for part in sp.preorder_traversal(value) if not part.is_Atom}
    plain = sum(part.is_Add or part.is_Mul or (part.is_Pow and part.exp.is_Integer) for part in parts)
    return 2 * len(drift) + 0.3 * plain + 10 * (len(parts) - plain)


class BlackBoxTrajectories(Trajectories):
    def __init__(self, dynamics: Dynamics, model: BlackBoxModel, executor: Executor | None) -> None:
        super().__init__(dynamics)
        self._model, self._executor = model, executor

    def follow(self, states: np.ndarray, parameters: np.ndarray, rows: Rows) -> np.ndarray:
        paths, alive = self._blank_paths(states, rows)
        for row in range(1, len(rows.times)):
            start, stop = rows.times[row - 1 : row + 1].tolist()
            paths[row] = paths[row - 1]
            if stop > start and len(alive):
                held = (rows.inputs[row - 1].copy(),) if self._model.inputs else ()
                arguments = self.dynamics.black_box_arguments(paths[row][:, alive], parameters[:, alive])
                calls = [(x, p, start, stop, *held) for x, p in arguments]
                outputs, cause = run_or_nan(self._model.step, calls, len(states), self._executor)
                following = np.array([link.inverse(each) for link, each in zip(self.links, outputs, strict=True)])
                fine = np.isfinite(following).all(axis=0)
                paths[row][:, alive] = np.where(fine, following, np.nan)
                self.steps, self.cause, alive = self.steps + len(calls), self.cause or cause, alive[fine]
        return paths

    def noise_variances(
        self, states: np.ndarray, parameters: np.ndarray, time: float, inputs: np.ndarray
    ) -> np.ndarray:
        return self.dynamics.black_box_noise(states)
