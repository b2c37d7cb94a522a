"""The `Solver` of a black box, which calls the user's functions at one point after another."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, cast

import numpy as np
import sympy as sp

from pcefilt.algebra.series.transforms import by_row
from pcefilt.modelling.array_code import as_function
from pcefilt.modelling.black_box import BlackBoxModel
from pcefilt.modelling.rows import Rows
from pcefilt.modelling.sensor import nearest_turn
from pcefilt.runtime.errors import DivergenceError, ModelError
from pcefilt.runtime.parallel import current_executor
from pcefilt.solvers.base_solver import Interval, Solution, Solver, Transition, equal_weights
from pcefilt.solvers.black_box_noise import accumulated, probed_slopes
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.runs import as_rows, run_at, run_or_nan
from pcefilt.solvers.stepping.context import FAILED_IN_PYTHON

_SHIFT = 1e-4  # of a coordinate, for the slope of its link


class BlackBoxSolver(Solver):
    """Calls `step` and the sensors with the states in their own units and with all the parameters."""

    def __init__(self, dynamics: Dynamics, executor: Executor | None = None) -> None:
        super().__init__(dynamics, executor)
        self._model = cast(BlackBoxModel, dynamics.model)
        self._inverse_links = [link.inverse for link in self.links]
        levels = [dynamics.sensor_noise.get(name, sp.S.Zero) for name in self._model.sensors]
        self._sensor_noise = as_function(levels if dynamics.sensor_noise else [])

    def _named(self, states: np.ndarray, parameters: np.ndarray) -> dict[str, Any]:
        values = [*by_row(self.links, states), *parameters]
        return {**self.dynamics.known, **dict(zip(self.dynamics.variables, values, strict=True))}

    def _arguments(self, states: np.ndarray, parameters: np.ndarray) -> list[tuple[Any, ...]]:
        """Return the states and the parameters of each point, as the user's functions take them."""
        named = self._named(states, parameters)
        table = as_rows([named[name] for name in self._model.states + self._model.parameters], states.shape[1])
        return [(point[: len(states)].copy(), point[len(states) :].copy()) for point in table.T]

    def _step_calls(self, states: np.ndarray, parameters: np.ndarray, interval: Interval) -> list[tuple[Any, ...]]:
        held = (interval.inputs.copy(),) if self._model.inputs else ()
        return [(*point, interval.start, interval.stop, *held) for point in self._arguments(states, parameters)]

    def _task_size(self, points: int, rows: Rows) -> int:
        return 1

    def _solve_here(self, solution: Solution, columns: np.ndarray, parameters: np.ndarray, rows: Rows) -> None:
        paths = solution.states
        times = rows.times.tolist()
        for row in range(1, len(times)):
            paths[row] = paths[row - 1]
            if times[row] <= times[row - 1] or not len(columns):
                continue
            interval = Interval(times[row - 1], times[row], rows.inputs[row - 1], rows.inputs[row])
            self.dynamics.check_interval(interval.start, interval.stop)
            calls = self._step_calls(paths[row][:, columns], parameters[:, columns], interval)
            outputs, cause = run_or_nan(self._model.step, calls, len(self.links))
            self.steps += len(calls)
            self.cause = self.cause or cause
            following = by_row(self._inverse_links, outputs)
            is_fine = np.isfinite(following).all(axis=0)
            paths[row][:, columns] = np.where(is_fine, following, np.nan)
            solution.status[columns[~is_fine]] = FAILED_IN_PYTHON
            columns = columns[is_fine]

    def _step(self, states: np.ndarray, parameters: np.ndarray, interval: Interval) -> np.ndarray:
        calls = self._step_calls(states, parameters, interval)
        self.steps += len(calls)
        outputs = run_at(self._model.step, calls, self._executor or current_executor())
        if outputs.size != states.size:
            raise ModelError(
                f"step must return one value for each of {self._model.states}, got shape {outputs.shape[:-1]}."
            )
        outputs = outputs.reshape(states.shape)
        following = by_row(self._inverse_links, outputs)
        if not np.isfinite(following).all():
            row, point = np.argwhere(~np.isfinite(following))[0]
            raise DivergenceError(
                f"step returned {self._model.states[row]} = {outputs[row, point]}, which is not inside its bounds, "
                f"for the input {calls[point]}."
            )
        return following

    def advance(
        self,
        states: np.ndarray,
        parameters: np.ndarray,
        interval: Interval,
        span: tuple[float, float] | None = None,
        weights: np.ndarray | None = None,
    ) -> Transition:
        self.dynamics.check_interval(interval.start, interval.stop)
        first, last = span or (0.0, interval.length)
        start = interval.start + first
        stop = interval.stop if last >= interval.length else interval.start + last
        following = self._step(states, parameters, replace(interval, start=start, stop=stop))
        if not self._model.diffusion:
            return Transition(following, np.zeros((0, 0)))
        weights = equal_weights(states) if weights is None else weights
        rates = self.noise_variances(following, parameters, stop, interval.inputs) @ weights
        if self._model.is_discrete:
            return Transition(following, np.diag(rates))
        typical = np.repeat((parameters @ weights)[:, None], 1 + len(states), axis=1)

        def move(points: np.ndarray, duration: float) -> np.ndarray:
            return self._step(points, typical, replace(interval, start=start, stop=start + duration))

        slopes = probed_slopes(move, states, weights, rates, stop - start)
        return Transition(following, accumulated(slopes, rates, stop - start))

    def observe(self, states: np.ndarray, parameters: np.ndarray, time: float, inputs: np.ndarray) -> np.ndarray:
        calls = self._arguments(states, parameters)
        readings = []
        for name, sensor in self._model.sensors.items():
            values = run_at(sensor.expression, calls).ravel()
            if len(values) != len(calls):
                raise ModelError(f"The sensor {name!r} must return one number, got {len(values) // len(calls)}.")
            if sensor.scale == "log" and values.min() <= 0:
                raise DivergenceError(
                    f"The log-scale sensor {name!r} read {values.min()} for the input {calls[values.argmin()]}."
                )
            if sensor.scale == "log":
                values = np.log(values)
            readings.append(nearest_turn(values, values[0], sensor.period or 0.0))
        return as_rows(readings + self._sensor_variances(states, parameters, inputs), len(calls))

    def readings(self, paths: np.ndarray, parameters: np.ndarray, times: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        sensors = self._model.sensors.values()
        out = np.full((len(paths), self.dynamics.reading_count, paths.shape[2]), np.nan)
        for row, states in enumerate(paths):
            alive = ~np.isnan(states).any(axis=0)
            calls = self._arguments(states[:, alive], parameters[:, alive])
            for place, sensor in enumerate(sensors):
                (values,), _ = run_or_nan(sensor.expression, calls, 1)
                out[row, place, alive] = np.log(values) if sensor.scale == "log" else values
            out[row, len(sensors) :] = as_rows(self._sensor_variances(states, parameters, inputs[row]), len(alive))
        return out

    def _sensor_variances(self, states: np.ndarray, parameters: np.ndarray, inputs: np.ndarray) -> list[np.ndarray]:
        held = dict(zip(self._model.inputs, inputs, strict=False))  # the marks of events follow the inputs
        return [np.square(level) for level in self._sensor_noise(self._named(states, parameters) | held)]

    def noise_variances(
        self, states: np.ndarray, parameters: np.ndarray, time: float, inputs: np.ndarray
    ) -> np.ndarray:
        variances = np.zeros(states.shape)
        for row, (name, link) in enumerate(zip(self._model.states, self.links, strict=True)):
            slope = (
                1.0 if link.is_identity else (link(states[row] + _SHIFT) - link(states[row] - _SHIFT)) / (2 * _SHIFT)
            )
            variances[row] = (self._model.diffusion.get(name, 0.0) / slope) ** 2
        return variances
