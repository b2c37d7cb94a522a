"""Paths of a model with process noise, by Strang splitting on fixed increments."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pcefilt.algebra.checking.error_estimator import ErrorEstimator, Errors, errors_from
from pcefilt.algebra.checking.power_sums import PowerSums
from pcefilt.algebra.representations.nodes import Nodes, check_nodes
from pcefilt.forecasts.increments import Draw, Increments, coloured
from pcefilt.forecasts.route_runs import RouteRuns
from pcefilt.modelling.inputs import inputs_between
from pcefilt.modelling.instants import tick
from pcefilt.modelling.rows import Rows
from pcefilt.solvers.solver import Interval

_FEWEST_PAIRS = 8
"""The whole route takes at least this many pairs of steps."""

_FIRST_PATHS = 4096
"""The length of the steps is judged on this many paths."""

_PILOT_PATHS = 64
"""This many paths measure the cost of one."""

_INCREMENT_WORK = 60
"""Drawing the noise takes this much work for each state, path and step."""


@dataclass
class NoisyRuns(RouteRuns):
    """Runs in which each step is half of its noise, the flow without noise, and then the other half.

    Each fine path has a coarse *twin*, which takes the same noise in steps twice as long. Their difference shows the
    error of the steps, which a map does not have. `refinement` multiplies the number of steps.
    """

    refinement: int = 1
    _fine: PowerSums | None = None
    _coarse: PowerSums | None = None

    def pairs_of_steps(self) -> list[int]:
        """Return the number of pairs of steps in each interval. For a map it is the number of single steps."""
        lengths = np.diff(self.route.rows.times)
        model = self.solver.dynamics.model
        if model.is_discrete:
            return np.rint(lengths / model.dt).astype(int).tolist()
        shares = lengths / lengths.sum()
        return (self.refinement * np.ceil(_FEWEST_PAIRS * shares - 1e-9).astype(int)).tolist()

    def _paths(self, nodes: Nodes) -> np.ndarray:
        return self.checked_paths(self.route.start.values_at(nodes.points), nodes)[0]

    def checked_paths(self, starts: np.ndarray, nodes: Nodes) -> np.ndarray:
        """Return the paths and their twins from the values of the variables at some nodes, and note their moments."""
        model = self.solver.dynamics.model
        increments = Increments(nodes.weights, [name in model.diffusion for name in model.states], self.count)
        paths = self.paths(starts, increments.draw, with_twins=True)
        values = self.solver.in_own_units(np.concatenate(paths)).reshape(2, -1, len(nodes.weights))
        values[:, np.isnan(values).any(axis=0)] = np.nan
        self._fine = PowerSums.of(values[0], nodes, self._fine)
        self._coarse = PowerSums.of(values[1], nodes, self._coarse)
        return paths

    def paths(self, starts: np.ndarray, draw: Draw, *, with_twins: bool = False) -> np.ndarray:
        """Return the ``(1, wanted rows, states, points)`` paths in the links' coordinates, and then any twins."""
        states, parameters = self.solver.departures(starts)
        twins = np.array([states, states] if with_twins else [states])
        paths = np.empty((len(twins), len(self.route.wanted), *states.shape))
        for row, pairs in enumerate(self.pairs_of_steps()):
            twins = self.cross(twins, parameters, self.route.rows.part(row, row + 2), pairs, draw)
            paths[:, self.route.wanted == row + 1] = twins[:, None]
        return paths

    def cross(self, twins: np.ndarray, parameters: np.ndarray, ends: Rows, pairs: int, draw: Draw) -> np.ndarray:
        """Take the fine paths, and any coarse ones, from one row to the next."""
        model = self.solver.dynamics.model
        fine = twins[0]
        coarse = twins[-1]
        count = pairs if model.is_discrete else 2 * pairs
        start, stop = ends.times
        # Events at a row come after all the noise, in a step of their own.
        times = np.linspace(start, stop - tick(stop) if model.has_events else stop, count + 1)
        grid = Rows(times, np.empty((count + 1, 0)), inputs_between(model, times, ends.times, ends.inputs))
        for step in range(count):
            noise = draw(fine, parameters)
            if model.is_discrete:
                fine = self._step_of_map(fine, parameters, grid.part(step, step + 2), noise)
                coarse = fine
                continue
            fine = self._step(fine, parameters, grid.part(step, step + 2), noise)
            if len(twins) == 1:
                continue
            if step % 2 == 0:
                first_half = noise.sum(axis=0) / math.sqrt(2)
            else:
                halves = np.array([first_half, noise.sum(axis=0) / math.sqrt(2)])
                coarse = self._step(coarse, parameters, grid.take(slice(step - 1, step + 2, 2)), halves)
        self.solver.work += _INCREMENT_WORK * count * fine.size
        moved = [fine, coarse][: len(twins)]
        if not model.has_events:
            return np.array(moved)
        last = Rows(np.array([times[-1], stop]), ends.values, np.vstack([grid.inputs[-1], ends.inputs[1]]))
        return np.array([self._flow(states, parameters, last) for states in moved])

    def _flow(self, states: np.ndarray, parameters: np.ndarray, ends: Rows) -> np.ndarray:
        return self.solver.solve(states, parameters, ends).states[-1]

    @np.errstate(invalid="ignore", over="ignore")
    def _step(self, states: np.ndarray, parameters: np.ndarray, ends: Rows, noise: np.ndarray) -> np.ndarray:
        """Take one step. `noise` holds two standard normals for each state and path."""
        interval = Interval(*ends.times, *ends.inputs)
        shaken = self.add_half_of_noise(states, parameters, interval, noise[0])
        moved = self._flow(shaken, parameters, ends)
        return self.add_half_of_noise(moved, parameters, interval, noise[1])

    def add_half_of_noise(
        self, states: np.ndarray, parameters: np.ndarray, interval: Interval, normals: np.ndarray
    ) -> np.ndarray:
        """Return the states plus the noise of half of an interval, by the scheme of Euler and Maruyama."""
        rates = self.solver.mean_noise_variances(states, parameters, interval)
        return self.add_noise(states, normals, rates * interval.length / 2)

    @np.errstate(invalid="ignore", over="ignore")
    def _step_of_map(self, states: np.ndarray, parameters: np.ndarray, ends: Rows, noise: np.ndarray) -> np.ndarray:
        dynamics = self.solver.dynamics
        moved = self._flow(states, parameters, ends)
        # The kernel of a map has its noise as a function of the old states, and a black box's is added to the new.
        source = moved if dynamics.is_black_box else states
        variances = self.solver.noise_variances(source, parameters, ends.times[0], ends.inputs[0])
        return self.add_noise(moved, noise.sum(axis=0) / math.sqrt(2), variances)

    def add_noise(self, states: np.ndarray, normals: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Return the states plus noise with these `variances`, which are laid out as `Solver.noise_variances`."""
        return states + coloured(normals, variances, self.solver.dynamics.process_noise.pairs)

    def step_errors(self) -> np.ndarray:
        """Return for each output how far the twins surely differ. The paths themselves are off by that or less."""
        assert self._fine is not None and self._coarse is not None
        fine = self._fine.estimate
        stds = fine.moments.stds
        errors = errors_from(self._coarse.estimate.minus(fine), stds, self.resolution(fine.moments), stds)
        return errors.beyond_chance(1.5)

    def simulate(self, tolerance: float) -> tuple[ErrorEstimator, Errors] | None:
        """Shorten the steps and add paths until the moments are accurate, or the budget is spent.

        Return the paths with the errors of their moments, or None if the budget allows no path.
        """
        families = self.route.start.basis.families
        if self.max_runs is None:  # The budget in runs follows from their cost.
            self(check_nodes(families, 0, _PILOT_PATHS))
        while True:
            self._fine = None
            self._coarse = None
            estimator = ErrorEstimator(self, families, self.shape)
            if not estimator.extend(_FIRST_PATHS):
                return None
            errors = self._add_paths(estimator, tolerance)
            if errors is not None:
                return estimator, errors

    def _add_paths(self, estimator: ErrorEstimator, tolerance: float) -> Errors | None:
        """Return the errors once more paths would not help. If shorter steps would, shorten them and return None."""
        while True:
            bias = self.step_errors()
            factor = 4 if bias.max() > 8 * tolerance else 2
            if bias.max() > tolerance and self.remaining >= 4 * factor * min(estimator.count, _FIRST_PATHS):
                self.refinement *= factor
                self.work_per_run *= factor
                return None
            sampling = estimator.errors_of(estimator.node_approximation)
            is_enough = sampling.largest <= max(tolerance, bias.max() / 2)
            if is_enough or estimator.cannot_converge(sampling, tolerance) or not estimator.extend():
                return Errors(sampling.measured, np.maximum(sampling.uncertainties, bias))
