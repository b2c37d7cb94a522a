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
_WIDE = 1 / 300  # A curve is drawn through a gap that is a larger share of the record.
_WIDE_FOR_FILTER = 1 / 64  # A filter's jumps need more space to be made out.
_MOST_STATES = 40
_MOST_WORK = 4e9
_MOST_FAILED = 0.02  # of the points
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
        dynamics = self.result._dynamics
        model = dynamics.model
        if not self.has_rows or dynamics.equations is None or model.is_discrete or len(model.states) > _MOST_STATES:
            return
        steps_by_row = self._wide_gaps()
        if not (steps_by_row and JIT_ENABLED):
            return
        solver = solver_of(replace(dynamics, precise=True, sensor_noise={}, starts=()))
        solver.tolerance = max(solver.tolerance, _TOLERANCE)
        for row, steps in steps_by_row.items():
            if solver.work >= _MOST_WORK:
                return
            cloud = self._before(row, steps, solver)
            if np.isnan(cloud.values).any(axis=(0, 1)).mean() <= _MOST_FAILED:
                yield cloud

    def _wide_gaps(self) -> dict[int, int]:
        """Return the number of steps to draw, for each row that has a wide gap before it."""
        is_filtered = self.result.kind == "filtered"
        gaps = np.diff(self.times, prepend=self.result._initial.time)
        span = self.times[-1] - self.times[0]
        if is_filtered or gaps[0] > span:
            gaps[0] = 0.0
        is_wide = gaps > span * (_WIDE_FOR_FILTER if is_filtered else _WIDE)
        # The gap before a row of a forecast may hold changes of the inputs, which have no row of their own.
        is_unbroken = np.diff(self.result._timeline.reported, prepend=-1)[: len(gaps)] == 1
        return {int(row): int(np.ceil(_STEPS * gaps[row] / span)) for row in np.flatnonzero(is_wide & is_unbroken)}

    @np.errstate(all="ignore")
    def _before(self, row: int, steps: int, solver: Solver) -> Cloud:
        """Run the model from the row before. Unless it is a filter's, the estimate is then bent to meet that of `row`.

        The correction grows evenly through the gap, as in a Brownian bridge.
        """
        result = self.result
        start = result._history.state(row - 1)
        ends = np.array([start.time, self.times[row]])
        first_inputs = self._rows.inputs[row - 1] if row else result._timeline.start_inputs
        end_inputs = np.array([first_inputs, self._rows.inputs[row]])
        shares = np.concatenate([[0.0], np.linspace(0, 1, steps + 1).clip(_NEARLY, 1 - _NEARLY), [1.0]])
        times = np.append(ends[0] + shares[:-1] * np.diff(ends), ends[1])
        inputs = np.vstack([inputs_between(result._dynamics.model, times[:-1], ends, end_inputs), end_inputs[1]])

        states, parameters = solver.departures(np.array([*start.scattered(self._count).values()]))
        paths = _followed(solver, states, parameters, Rows(times, np.empty((len(times), 0)), inputs))
        if result.kind != "filtered":
            goals, _ = solver.departures(self._scattered(np.array([row]))[0])
            ranks = paths[-1].argsort(axis=1).argsort(axis=1)
            paths += shares[:, None, None] * (np.take_along_axis(np.sort(goals), ranks, axis=1) - paths[-1])
        constants = np.broadcast_to(parameters, (len(times), *parameters.shape))
        values = np.concatenate([solver.in_own_units(paths), constants], axis=1)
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
        """Return a sensor's ``(places, points)`` values without noise, and the levels of its noise.

        A level is NaN if it is unknown. For a total, the places must be rows.
        """
        result = self.result
        dynamics = result._dynamics
        model = dynamics.model
        stated = model.sensors[name]
        shape = cloud.values[:, 0].shape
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


def _followed(solver: Solver, states: np.ndarray, parameters: np.ndarray, rows: Rows) -> np.ndarray:
    """Return the paths through the `rows`. Any process noise is added after each step, in fixed increments."""
    dynamics = solver.dynamics
    if not dynamics.model.diffusion or dynamics.equations is None:
        return solver.solve(states, parameters, rows).states
    scores = np.tile(rank_scores(states.shape[1]), (len(states), 1))
    shuffler = np.random.default_rng(0)
    paths = [states]
    for step, length in enumerate(np.diff(rows.times)):
        moved = solver.solve(paths[-1], parameters, rows.part(step, step + 2)).states[-1]
        variances = length * solver.noise_variances(moved, parameters, rows.times[step + 1], rows.inputs[step])
        paths.append(moved + coloured(shuffler.permuted(scores, axis=1), variances, dynamics.equations.noise_pairs))
    return np.array(paths)
