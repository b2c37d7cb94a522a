"""A result at scattered points, for plots: at its rows, and carried by the model through the gaps between them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy as sp

from pcefilt.algebra.marginals import rank_scores
from pcefilt.forecasts.increments import coloured
from pcefilt.forecasts.outputs import Outputs
from pcefilt.forecasts.state import scattered_points
from pcefilt.modelling.array_code import as_function
from pcefilt.modelling.black_box import StateReader
from pcefilt.modelling.count_laws import Count
from pcefilt.modelling.inputs import inputs_between
from pcefilt.modelling.rows import Rows
from pcefilt.modelling.symbols import real_symbol
from pcefilt.results.parts import ResultParts
from pcefilt.results.plots.source import Cloud
from pcefilt.results.readings import point_count, sensor_values
from pcefilt.runtime.compilation import JIT_ENABLED
from pcefilt.solvers.solver import Solver, solver_of

_STEPS = 400  # over the whole record
_WIDE, _WIDE_FOR_FILTER = 1 / 300, 1 / 64  # gaps, as shares of the record. A filter's jumps need room to be made out
_MOST_STATES, _MOST_WORK, _MOST_FAILED = 40, 4e9, 0.02
_BLOCK_NUMBERS = 2**21
_NEARLY = 1e-4  # of a gap: how close to a row its jump is drawn
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Curves:
    result: ResultParts

    @property
    def times(self) -> np.ndarray:
        return self.result._history.times

    @property
    def has_rows(self) -> bool:
        return self.result._history.stores_expansions

    @property
    def _count(self) -> int:
        return point_count(self.result._dynamics)

    @cached_property
    def _rows(self) -> Rows:
        timeline = self.result._timeline
        return timeline.rows.take(timeline.reported)

    def at_rows(self, rows: np.ndarray) -> Iterator[Cloud]:
        length = max(_BLOCK_NUMBERS // (self._count * len(self.result._history.transforms)), 1)
        for first in range(0, len(rows), length):
            own = rows[first : first + length]
            yield Cloud(own, self.times[own], self._rows.inputs[own], self._scattered(own))

    def _scattered(self, rows: np.ndarray) -> np.ndarray:
        """Return the ``(rows, variables, points)`` values at evenly scattered points."""
        distribution = self.result._history.distribution
        return distribution.take(rows).values(scattered_points(distribution, self._count))

    def between_rows(self) -> Iterator[Cloud]:
        """Yield the estimate within each wide gap, unless that would take calls of a black box or much work."""
        result, dynamics = self.result, self.result._dynamics
        model, is_filtered = dynamics.model, result.kind == "filtered"
        if not self.has_rows or dynamics.equations is None or model.is_discrete or len(model.states) > _MOST_STATES:
            return
        gaps, span = np.diff(self.times, prepend=result._initial.time), self.times[-1] - self.times[0]
        gaps[0] *= not is_filtered and gaps[0] <= span
        wide = np.flatnonzero(gaps > span * (_WIDE_FOR_FILTER if is_filtered else _WIDE))
        # The gap before a row of a forecast may hold changes of the inputs, which have no row of their own.
        wide = wide[np.diff(result._timeline.reported, prepend=-1)[wide] == 1]
        if not (len(wide) and JIT_ENABLED):
            return
        trajectories = solver_of(replace(dynamics, precise=True, sensor_noise={}, starts=()))
        trajectories.tolerance = max(trajectories.tolerance, _TOLERANCE)
        for row in wide.tolist():
            if trajectories.work < _MOST_WORK:
                cloud = self._before(row, int(np.ceil(_STEPS * gaps[row] / span)), trajectories)
                if np.isnan(cloud.values).any(axis=(0, 1)).mean() <= _MOST_FAILED:
                    yield cloud

    @np.errstate(all="ignore")
    def _before(self, row: int, steps: int, trajectories: Solver) -> Cloud:
        """From the row above. But for a filter's, the estimate is led into that of `row`, as by a Brownian bridge."""
        result, model = self.result, self.result._dynamics.model
        start = result._history.state(row - 1)
        ends = np.array([start.time, self.times[row]])
        known = np.array([self._rows.inputs[row - 1] if row else result._timeline.start_inputs, self._rows.inputs[row]])
        shares = np.concatenate([[0.0], np.linspace(0, 1, steps + 1).clip(_NEARLY, 1 - _NEARLY), [1.0]])
        times = np.append(ends[0] + shares[:-1] * np.diff(ends), ends[1])
        inputs = np.vstack([inputs_between(model, times[:-1], ends, known), known[1]])
        states, parameters = trajectories.departures(np.array([*start.scattered(self._count).values()]))
        paths = _followed(trajectories, states, parameters, Rows(times, np.empty((len(times), 0)), inputs))
        if result.kind != "filtered":
            goals = trajectories.departures(self._scattered(np.array([row]))[0])[0]
            ranks = paths[-1].argsort(axis=1).argsort(axis=1)
            paths += shares[:, None, None] * (np.take_along_axis(np.sort(goals), ranks, axis=1) - paths[-1])
        constants = np.broadcast_to(parameters, (len(times), *parameters.shape))
        values = np.concatenate([trajectories.in_own_units(paths), constants], axis=1)
        return Cloud(row - 1 + shares[1:-1], times[1:-1], inputs[1:-1], values[1:-1])

    def variable(self, name: str, cloud: Cloud) -> np.ndarray:
        """Return the ``(places, points)`` values of a state, an uncertain parameter or an output."""
        dynamics = self.result._dynamics
        if name in dynamics.variables:
            return cloud.values[:, dynamics.variables.index(name)]
        outputs = Outputs(dynamics)
        known = outputs.known_at_rows(cloud.times, cloud.inputs)
        return outputs.evaluate(cloud.values.swapaxes(0, 1), known)[outputs.names.index(name)]

    def sensor(self, name: str, cloud: Cloud) -> tuple[np.ndarray, np.ndarray]:
        """The ``(places, points)`` values without noise, and the level of that: NaN if unknown. A total needs rows."""
        result, dynamics, model = self.result, self.result._dynamics, self.result._dynamics.model
        stated, shape = model.sensors[name], cloud.values[:, 0].shape
        given = {**dynamics.known, **dict(zip(result._history.prior.names, cloud.values.swapaxes(0, 1), strict=True))}
        given |= dict(zip(model.inputs, cloud.inputs.T[..., None], strict=False))
        given[model.time or ""] = cloud.times[:, None]

        def evaluated(formula: sp.Expr) -> np.ndarray:
            if not {symbol.name for symbol in formula.free_symbols} <= given.keys():
                return np.full(shape, np.nan)
            return np.broadcast_to(_function_of(formula)(given)[0], shape).astype(float)

        expression = stated.expression
        if isinstance(expression, StateReader):
            expression = real_symbol(model.states[expression.place])
        if name in model.totals or not isinstance(expression, sp.Basic):
            states = [result._history.state(row) for row in cloud.places]
            values = sensor_values(dynamics, name, states)
        else:
            values = evaluated(expression)
        if isinstance(stated.noise, Count) and not stated.noise.column:
            return values, evaluated(sp.S(stated.noise.level))
        variances = result._noise_variances
        variance = np.nan if variances is None else variances[list(model.sensors).index(name)]
        return values, np.sqrt(evaluated(dynamics.sensor_noise.get(name, sp.S.Zero)) ** 2 + variance)


@lru_cache(maxsize=256)
def _function_of(formula: sp.Expr) -> Callable[[Mapping[str, Any]], list[Any]]:
    return as_function([formula])


def _followed(trajectories: Solver, states: np.ndarray, parameters: np.ndarray, rows: Rows) -> np.ndarray:
    """With the process noise, if there is any, in fixed increments after each step."""
    dynamics = trajectories.dynamics
    if not dynamics.model.diffusion or dynamics.equations is None:
        return trajectories.solve(states, parameters, rows).states
    paths, scores, order = [states], np.tile(rank_scores(states.shape[1]), (len(states), 1)), np.random.default_rng(0)
    for step, length in enumerate(np.diff(rows.times)):
        moved = trajectories.solve(paths[-1], parameters, rows.part(step, step + 2)).states[-1]
        gained = length * trajectories.noise_variances(moved, parameters, rows.times[step + 1], rows.inputs[step])
        paths.append(moved + coloured(order.permuted(scores, axis=1), gained, dynamics.equations.noise_pairs))
    return np.array(paths)
