"""Runs a model at many points at once: quadrature nodes, ensemble members or a single trajectory."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from pcefilt.algebra.series.transforms import by_row
from pcefilt.modelling.black_box import BlackBoxModel
from pcefilt.modelling.rows import Rows
from pcefilt.modelling.sensor import nearest_turn
from pcefilt.runtime.errors import DivergenceError, ModelError
from pcefilt.runtime.parallel import current_executor
from pcefilt.solvers.black_box_noise import accumulated, probed_slopes
from pcefilt.solvers.codegen.equations import Equations
from pcefilt.solvers.codegen.kernels import pointwise_kernel
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.failures import check_outcome
from pcefilt.solvers.runs import run_at
from pcefilt.solvers.stepping import flow
from pcefilt.solvers.trajectories import CompiledTrajectories
from pcefilt.solvers.workspace import Workspace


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


class Points(Protocol):
    """One column per point. States are in their links' coordinates; uncertain parameters in their own units.

    Both methods raise `DivergenceError` rather than return anything that is not finite.
    """

    runs: int

    @property
    def forced_steps(self) -> bool:
        """Whether steps were taken without error control."""

    def flow(
        self,
        states: np.ndarray,
        parameters: np.ndarray,
        interval: Interval,
        span: tuple[float, float] | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The states after `interval`, or the elapsed `span` of it, and the mean covariance of the process noise.

        The covariance has no rows if the model has no noise. A noisy map must be given one step at a time.
        """

    def sense(self, states: np.ndarray, parameters: np.ndarray, time: float, inputs: np.ndarray) -> np.ndarray:
        """A row per sensor, on its own scale; then their noise variances, if any depends on the state."""


def points_of(
    dynamics: Dynamics, weights: np.ndarray, executor: Executor | None = None, *, updated: bool = False
) -> Points:
    """`Points` for as many columns as there are `weights`, which define the mean over them.

    `updated` says that measurements move them between calls, and so perhaps past the condition of an event.
    """
    if isinstance(dynamics.model, BlackBoxModel):
        return _BlackBoxPoints(dynamics, dynamics.model, weights, executor)
    assert dynamics.equations is not None
    if dynamics.equations.runs_singly:
        return _SinglePoints(dynamics, dynamics.equations, weights, updated)
    return _CompiledPoints(dynamics, dynamics.equations, weights)


class _CompiledPoints:
    def __init__(self, dynamics: Dynamics, equations: Equations, weights: np.ndarray) -> None:
        self.runs = 0
        self.workspace = Workspace(dynamics, len(weights))
        self.workspace.set(pointwise=True)
        self.workspace.attach("mean_weights", weights)
        self.workspace.install(equations, partial(pointwise_kernel, symbols=equations.symbols))
        # Shared steps would shrink for all points wherever one of them meets a jump.
        apart = equations.may_slide and not equations.noisy and len(weights) > 1
        self._apart = CompiledTrajectories(dynamics, equations) if apart else None

    @property
    def forced_steps(self) -> bool:
        return bool(self.workspace.record.forced_steps or (self._apart and self._apart.forced_steps))

    def flow(
        self,
        states: np.ndarray,
        parameters: np.ndarray,
        interval: Interval,
        span: tuple[float, float] | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        workspace = self.workspace
        workspace.states[:], workspace.parameters[:] = states, parameters
        self.runs += states.shape[1]
        if self._apart and span in (None, (0.0, interval.length)):
            times, inputs = (
                np.array([interval.start, interval.stop]),
                np.array([interval.inputs, interval.final_inputs]),
            )
            moved = self._apart.follow(states, parameters, Rows(times, np.zeros((2, 0)), inputs))[-1]
            if np.isfinite(moved).all():  # a failure is repeated below, which finds its cause
                return moved, workspace.noise_cov.copy()
        flow.begin_interval(workspace.record, interval.start, interval.stop, interval.inputs, interval.final_inputs)
        check_outcome(flow.solve(workspace.record, *(span or (0.0, interval.length))), workspace, interval.stop)
        return workspace.states.copy(), workspace.noise_cov.copy()

    def sense(self, states: np.ndarray, parameters: np.ndarray, time: float, inputs: np.ndarray) -> np.ndarray:
        workspace = self.workspace
        workspace.link_sensors()
        workspace.states[:], workspace.parameters[:] = states, parameters
        flow.begin_interval(workspace.record, time, time, inputs, inputs)
        check_outcome(flow.measure(workspace.record), workspace, time)
        return workspace.readings.copy()


class _SinglePoints(_CompiledPoints):
    """Each point takes its own steps. The sensors still read them together."""

    def __init__(self, dynamics: Dynamics, equations: Equations, weights: np.ndarray, updated: bool) -> None:
        super().__init__(dynamics, equations, weights)
        self._weights, self._one = weights, _CompiledPoints(dynamics, equations, np.ones(1))
        self._one.workspace.set(displaced=updated or equations.noisy)

    @property
    def forced_steps(self) -> bool:
        return self._one.forced_steps

    def flow(
        self,
        states: np.ndarray,
        parameters: np.ndarray,
        interval: Interval,
        span: tuple[float, float] | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        self.runs += states.shape[1]
        columns = zip(states.T[..., None], parameters.T[..., None], strict=True)
        moved, gained = zip(*(self._one.flow(*column, interval, span) for column in columns), strict=True)
        weights = np.maximum(self._weights, 0.0)  # so that the mean is a covariance
        return np.hstack(moved), np.tensordot(weights / weights.sum(), gained, 1)


class _BlackBoxPoints:
    def __init__(
        self, dynamics: Dynamics, model: BlackBoxModel, weights: np.ndarray, executor: Executor | None
    ) -> None:
        self.runs, self.forced_steps = 0, False
        self._dynamics, self._model, self._weights, self._executor = dynamics, model, weights, executor
        self._links = [model.link(name) for name in model.states]

    def flow(
        self,
        states: np.ndarray,
        parameters: np.ndarray,
        interval: Interval,
        span: tuple[float, float] | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        first, last = span or (0.0, interval.length)
        start, stop = interval.start + first, interval.stop if last >= interval.length else interval.start + last
        following = self._step(states, parameters, start, stop, interval.inputs)
        if not self._model.diffusion:
            return following, np.zeros((0, len(states)))
        rates = self._dynamics.black_box_noise(following) @ self._weights
        if self._model.is_discrete:
            return following, np.diag(rates)
        typical = np.repeat((parameters @ self._weights)[:, None], 1 + len(states), axis=1)
        centre = states @ self._weights
        reach = np.maximum(np.ptp(states, axis=1) / 4, 1e-5 * np.abs(centre))
        reach = np.maximum(reach, 1e-3 * np.sqrt(rates * (stop - start)))
        slopes = probed_slopes(
            lambda points, duration: self._step(points, typical, start, start + duration, interval.inputs),
            centre,
            np.where(reach > 0, reach, 1e-6),
            stop - start,
        )
        return following, accumulated(slopes, rates, stop - start)

    def _step(
        self, states: np.ndarray, parameters: np.ndarray, start: float, stop: float, inputs: np.ndarray
    ) -> np.ndarray:
        held = (inputs.copy(),) if self._model.inputs else ()
        calls = [(x, p, start, stop, *held) for x, p in self._dynamics.black_box_arguments(states, parameters)]
        self.runs += len(calls)
        outputs = run_at(self._model.step, calls, self._executor or current_executor())
        if outputs.size != states.size:
            raise ModelError(
                f"step must return one value for each of {self._model.states}, got shape {outputs.shape[:-1]}."
            )
        outputs = outputs.reshape(states.shape)
        following = by_row([link.inverse for link in self._links], outputs)
        if not np.isfinite(following).all():
            row, point = np.argwhere(~np.isfinite(following))[0]
            raise DivergenceError(
                f"step returned {self._model.states[row]} = {outputs[row, point]}, which is not inside its bounds, "
                f"for the input {calls[point]}."
            )
        return following

    def sense(self, states: np.ndarray, parameters: np.ndarray, time: float, inputs: np.ndarray) -> np.ndarray:
        calls, readings = self._dynamics.black_box_arguments(states, parameters), []
        for name, sensor in self._model.sensors.items():
            values = run_at(sensor.expression, calls).ravel()
            if len(values) != len(calls):
                raise ModelError(f"The sensor {name!r} must return one number, got {len(values) // len(calls)}.")
            if sensor.scale == "log":
                if values.min() <= 0:
                    raise DivergenceError(
                        f"The log-scale sensor {name!r} read {values.min()} for the input {calls[values.argmin()]}."
                    )
                values = np.log(values)
            if sensor.period:
                values = nearest_turn(values, values[0], sensor.period)
            readings.append(values)
        variances = self._dynamics.black_box_variances(states, parameters, inputs)
        return np.vstack([np.reshape(readings, (-1, len(calls))), variances])
