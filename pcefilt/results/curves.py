"""Gives the plots a result as clouds of points: at its rows, and carried by the model through the gaps between."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.marginals import rank_scores
from pcefilt.forecasts.increments import coloured
from pcefilt.forecasts.state import scattered_points
from pcefilt.modelling.inputs import inputs_between
from pcefilt.modelling.rows import Rows
from pcefilt.modelling.symbols import real_symbol
from pcefilt.results.parts import ResultParts
from pcefilt.results.readings import (
    Values,
    evaluate,
    named_values,
    noise_levels,
    point_count,
    sensor_values,
    values_of_state,
)
from pcefilt.runtime.compilation import JIT_ENABLED
from pcefilt.solvers.solver import Solver, solver_of

_STEPS = 400  # A curve through the whole record would have so many.
_WIDE = 1 / 300  # A curve is drawn through a gap that is a larger share of the record.
_WIDE_FOR_FILTER = 1 / 64  # A filter's jumps need more space to be made out.
_MOST_STATES = 40
_MOST_WORK = 4e9
_MOST_FAILED = 0.02  # A gap is left out if the model fails at a larger share of the points.
_BLOCK_NUMBERS = 2**21  # A cloud holds about so many numbers at most.
_JUMP_OFFSET = 1e-4  # A curve begins and ends this share of its gap from the rows, so that a jump there shows.
_TOLERANCE = 1e-6


class Cloud(NamedTuple):
    """The `values` of a result, which have the shape ``(places, points)``.

    A place is the number of a row, or a fraction between two. The start is at -1.
    """

    places: np.ndarray
    values: Values


@dataclass(frozen=True)
class Curves:
    """The clouds of a `result`, and the variables and sensors in them."""

    result: ResultParts

    @property
    def has_rows(self) -> bool:
        """Whether the result has kept the distribution of every row."""
        return self.result._history.stores_expansions

    @cached_property
    def _rows(self) -> Rows:
        timeline = self.result._timeline
        return timeline.rows.take(timeline.reported)

    def at_rows(self, rows: np.ndarray) -> Iterator[Cloud]:
        """Yield the estimate at these `rows`, in blocks."""
        dynamics = self.result._dynamics
        length = max(_BLOCK_NUMBERS // (point_count(dynamics) * len(dynamics.variables)), 1)
        for first in range(0, len(rows), length):
            block = rows[first : first + length]
            yield self._cloud(block, self._rows.take(block), self._scattered(block).swapaxes(0, 1))

    def _cloud(self, places: np.ndarray, rows: Rows, variables: Iterable[np.ndarray]) -> Cloud:
        values = named_values(self.result._dynamics, variables, rows.times[:, None], rows.inputs.T[..., None])
        return Cloud(places, values)

    def _scattered(self, rows: np.ndarray) -> np.ndarray:
        """Return the ``(rows, variables, points)`` values at evenly scattered points."""
        distribution = self.result._history.distribution
        return distribution.take(rows).values(scattered_points(distribution, point_count(self.result._dynamics)))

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
            cloud = self._gap_before(row, steps, solver)
            has_failed = np.isnan([cloud.values[name] for name in model.states]).any(axis=(0, 1))
            if has_failed.mean() <= _MOST_FAILED:
                yield cloud

    def _wide_gaps(self) -> dict[int, int]:
        """Return the number of steps to draw, for each row that has a wide gap before it."""
        is_filtered = self.result.kind == "filtered"
        times = self.result._history.times
        gaps = np.diff(times, prepend=self.result._initial.time)
        span = times[-1] - times[0]
        if is_filtered or gaps[0] > span:
            gaps[0] = 0.0
        is_wide = gaps > span * (_WIDE_FOR_FILTER if is_filtered else _WIDE)
        # The gap before a row of a forecast may hold changes of the inputs, which have no row of their own.
        is_unbroken = np.diff(self.result._timeline.reported, prepend=-1)[: len(gaps)] == 1
        return {int(row): int(np.ceil(_STEPS * gaps[row] / span)) for row in np.flatnonzero(is_wide & is_unbroken)}

    @np.errstate(all="ignore")
    def _gap_before(self, row: int, steps: int, solver: Solver) -> Cloud:
        """Run the model from the row before `row`, through the gap between the two.

        A filter's estimate then jumps at `row`. Any other is corrected to meet the estimate there, by an amount that
        grows evenly through the gap, as in a Brownian bridge.
        """
        result = self.result
        start = result._history.state(row - 1)
        ends = np.array([start.time, self._rows.times[row]])
        first_inputs = self._rows.inputs[row - 1] if row else result._timeline.start_inputs
        end_inputs = np.array([first_inputs, self._rows.inputs[row]])
        shares = np.concatenate([[0.0], np.linspace(0, 1, steps + 1).clip(_JUMP_OFFSET, 1 - _JUMP_OFFSET), [1.0]])
        times = np.append(ends[0] + shares[:-1] * np.diff(ends), ends[1])
        inputs = np.vstack([inputs_between(result._dynamics.model, times[:-1], ends, end_inputs), end_inputs[1]])
        rows = Rows(times, np.empty((len(times), 0)), inputs)

        states, parameters = solver.departures(np.array([*start.scattered(point_count(result._dynamics)).values()]))
        paths = _paths_through(solver, states, parameters, rows)
        if result.kind != "filtered":
            # The points of the two rows do not correspond, so each path is led to the point of the same rank.
            goals, _ = solver.departures(self._scattered(np.array([row]))[0])
            ranks = paths[-1].argsort(axis=1).argsort(axis=1)
            paths += shares[:, None, None] * (np.take_along_axis(np.sort(goals), ranks, axis=1) - paths[-1])
        inner = slice(1, -1)
        variables = [*solver.in_own_units(paths)[inner].swapaxes(0, 1), *parameters]
        return self._cloud(row - 1 + shares[inner], rows.take(inner), variables)

    def variable(self, name: str, cloud: Cloud) -> np.ndarray:
        """Return the ``(places, points)`` values of a state, an uncertain parameter or an output."""
        dynamics = self.result._dynamics
        return evaluate(dynamics, dynamics.model.outputs.get(name, real_symbol(name)), cloud.values)

    def sensor(self, name: str, cloud: Cloud) -> tuple[np.ndarray, np.ndarray]:
        """Return a sensor's ``(places, points)`` values without noise, and the levels of its noise.

        A level is NaN if it is unknown. For a total, the places must be rows.
        """
        dynamics = self.result._dynamics
        levels = noise_levels(dynamics, name, cloud.values, self.result._typical_variance(name))
        if name not in dynamics.model.totals:
            return sensor_values(dynamics, name, cloud.values), levels
        states = map(self.result._history.state, cloud.places)
        return np.array([sensor_values(dynamics, name, values_of_state(dynamics, state)) for state in states]), levels


def _paths_through(solver: Solver, states: np.ndarray, parameters: np.ndarray, rows: Rows) -> np.ndarray:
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
