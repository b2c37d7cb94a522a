"""The exact likelihood of a record without process noise, by one run of the model for each node."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from pcefilt.filters.problem import Problem
from pcefilt.modelling.rows import Rows
from pcefilt.modelling.starts import orbit_period
from pcefilt.numerics.density import Derivatives
from pcefilt.posteriors.density import Fit, Likelihood
from pcefilt.posteriors.reading_fit import ReadingFit, Scores
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.orbits import Orbits
from pcefilt.solvers.sensitivities.tangent_solver import TangentSolver, has_sensitivities
from pcefilt.solvers.settling import Settling
from pcefilt.solvers.solver import solver_of
from pcefilt.solvers.starts import started_values
from pcefilt.solvers.stepping.integrators import RK4

SHARE_OF_NOISE = 1e-4
"""The integrator's tolerance, as a share of the relative noise of the readings."""

# These limit that tolerance. Across a kink in the equations, a tighter one would only make the integrator crawl.
_LOOSEST = 1e-5
_TIGHTEST = 1e-12
_TIGHTEST_WITH_KINKS = 1e-8

_MOST_STEPS = 20_000  # A run fails after so many steps between two rows. It is then far from the data anyway.
_READING_WORK = 20  # Comparing one reading with one run takes about so many nanoseconds.

# These decide whether the residuals of a run are only noise.
_SUSPECT = 3.0  # Their size and their correlations must be within so many standard errors of those of noise.
_MOST_UNEXPLAINED = 0.7  # Their std must be below this share of the std of the sensor's readings.
_FEWEST_FOR_SPREAD = 8  # That second test needs so many readings.


class RunLikelihood(Likelihood):
    """The likelihood of `rows`, the first of which is at the prior's time, as a function of all the variables.

    `levels` holds a rough std of each sensor's noise, which sets the integrator's tolerance unless the user did.

    Attributes
    ----------
    solver : Solver
        It runs the model at many nodes at once.
    settling : Settling or None
        It runs the model to rest before the record begins, if an initial value asks for that.
    keeps_paths : bool
        Whether the paths of a black box are remembered, so that it is never run twice from the same values.
    """

    keeps_paths = True

    def __init__(self, problem: Problem, rows: Rows, levels: np.ndarray) -> None:
        dynamics = _with_step_limit(problem.dynamics)
        self.rows = rows
        self.solver = solver_of(dynamics, getattr(problem.discretisation.propagator, "executor", None))
        self.settling = None
        if any(start.periods for start in dynamics.starts):
            self.settling = Settling(dynamics, self.solver)
        self._orbits = Orbits(dynamics, self.solver) if orbit_period(dynamics.starts) else None
        self._fit = ReadingFit(problem, rows)
        self._black_box_paths: dict[bytes, np.ndarray] = {}

        self.is_rough = dynamics.equations is None or not dynamics.equations.is_smooth
        self.size = len(rows.times) * max(len(problem.model.states), dynamics.reading_count)
        self.readings = len(self._fit.sensors)
        self.lanes = self.solver.lanes

        is_adaptive = not dynamics.is_black_box and not isinstance(dynamics.integrator, RK4)
        self._chooses_tolerance = is_adaptive and not dynamics.has_stated_tolerance
        if self._chooses_tolerance:
            self.solver.tolerance = self._tolerance_for(levels[self._fit.sensors])

    def __call__(self, values: np.ndarray) -> Fit:
        return self.fit_along(self.paths(values), values)

    def fit_along(self, paths: np.ndarray, values: np.ndarray) -> Fit:
        """Return the fit at some `values` whose `paths` are at hand."""
        parameters = values[paths.shape[1] :]
        fit = self._fit(self._sensor_values(paths, parameters), parameters)
        fit.log_likelihood[np.isnan(paths[-1]).any(axis=0)] = np.nan
        if self.solver.work:
            self.work += values.shape[1] * self.readings * _READING_WORK
        return fit

    @cached_property
    def _tangents(self) -> TangentSolver | None:
        """The solver of the sensitivities, which are only formed and compiled once they are asked for."""
        dynamics = self.solver.dynamics
        return TangentSolver(dynamics) if has_sensitivities(dynamics) else None

    def exact_derivatives(self, values: np.ndarray, jacobians: np.ndarray) -> Derivatives:
        if self._tangents is None:
            return super().exact_derivatives(values, jacobians)
        # There is a direction for each variable that the coordinates move, and at least one.
        is_moved = np.asarray(jacobians.any(axis=(1, 2)))
        if not is_moved.any():
            is_moved[0] = True
        lengths = np.maximum(np.abs(values), np.linalg.norm(jacobians, axis=1))[is_moved]
        lengths[lengths == 0] = 1.0
        directions = np.eye(len(values))[:, is_moved, None] * lengths

        tangent_solver = self._tangents.solver
        tangent_solver.tolerance = self.solver.tolerance
        work_before = tangent_solver.work
        sensitivities = self._tangents(values, directions, self.rows, self._fit.read)
        self.work += tangent_solver.work - work_before + 2 * lengths.size * self.readings * _READING_WORK

        state_count = len(self.solver.links)
        along = self._fit.derivatives(sensitivities, values[state_count:], directions[state_count:])
        chain = np.moveaxis(jacobians[is_moved] / lengths[:, None], -1, 0)  # This is for the chain rule.
        gradients = (along.gradients[:, None] @ chain)[:, 0]
        return Derivatives(along.values, gradients, chain.mT @ along.precisions @ chain)

    def paths(self, values: np.ndarray) -> np.ndarray:
        """Return the ``(rows, states, Q)`` paths from ``(variables, Q)`` values, in the links' coordinates."""
        dynamics = self.solver.dynamics
        work_before = self.solver.work
        values = started_values(dynamics, values, self.rows.times[0], self.rows.inputs[0], self.settling, self._orbits)
        if not (dynamics.is_black_box and self.keeps_paths):
            paths = self._solve(values)
            self.work += self.solver.work - work_before
            return paths
        keys = [column.tobytes() for column in values.T]
        new = {key: place for place, key in enumerate(keys) if key not in self._black_box_paths}
        if new:
            paths = self._solve(values[:, list(new.values())])
            self._black_box_paths.update(zip(new, np.moveaxis(paths, -1, 0), strict=True))
        return np.stack([self._black_box_paths[key] for key in keys], axis=-1)

    @np.errstate(all="ignore")
    def scores(self, values: np.ndarray) -> Scores:
        """Return the normal score of each reading at ``(variables, Q)`` values."""
        paths = self.paths(values)
        parameters = values[paths.shape[1] :]
        return self._fit.scores(self._sensor_values(paths, parameters), parameters)

    def leaves_only_noise(self, values: np.ndarray) -> bool:
        """Return whether the residuals of one run look like their noise, and are smaller than the signal."""
        scores = self.scores(values)
        is_informative = ~np.isnan(scores.normal[:, 0])
        for sensor in np.unique(self._fit.sensors[is_informative]):
            is_own = is_informative & (self._fit.sensors == sensor)
            if not _looks_standard_normal(scores.normal[is_own, 0]):
                return False
            signal = np.nanstd(self.rows.values[:, sensor])
            if is_own.sum() >= _FEWEST_FOR_SPREAD and scores.residuals[is_own].std() > _MOST_UNEXPLAINED * signal:
                return False
        return bool(is_informative.any())

    def coarsen(self) -> None:
        if self._chooses_tolerance:
            self.solver.tolerance = _LOOSEST

    def sharpen(self, stds: np.ndarray) -> bool:
        if not self._chooses_tolerance:
            return False
        tolerance = self._tolerance_for(stds)
        is_needed = tolerance < self.solver.tolerance / 5
        if is_needed:
            self.solver.tolerance = tolerance
        return is_needed

    def _tolerance_for(self, stds: np.ndarray) -> float:
        """Return a tolerance that is small beside the relative noise of nine in ten readings with these `stds`."""
        if not len(stds):
            return _LOOSEST
        largest_readings = np.fmax.reduce(np.abs(self.rows.values))[self._fit.sensors]
        relative_noise = stds / np.maximum(largest_readings, 1e-150)
        tightest = _TIGHTEST_WITH_KINKS if self.is_rough else _TIGHTEST
        return float(np.clip(SHARE_OF_NOISE * np.quantile(relative_noise, 0.1), tightest, _LOOSEST))

    def _solve(self, values: np.ndarray) -> np.ndarray:
        states, parameters = self.solver.departures(values)
        return self.solver.solve(states, parameters, self.rows).states

    def _sensor_values(self, paths: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        read = self._fit.read
        return self.solver.readings(paths[read], parameters, self.rows.times[read], self.rows.inputs[read])


def _with_step_limit(dynamics: Dynamics) -> Dynamics:
    """Return the dynamics with a lower limit on the integrator's steps, unless the user has set one."""
    integrator = dynamics.integrator
    if isinstance(integrator, RK4) or integrator.max_steps != type(integrator).max_steps:
        return dynamics
    return replace(dynamics, integrator=replace(integrator, max_steps=_MOST_STEPS))


def _looks_standard_normal(scores: np.ndarray) -> bool:
    """Return whether a series is not too large, and has no correlation at the lags 1 and 2."""
    for lag in (1, 2):
        products = scores[lag:] * scores[:-lag]
        if abs(products.sum()) > _SUSPECT * np.linalg.norm(products):
            return False
    return bool(scores @ scores - len(scores) < _SUSPECT * np.sqrt(2 * len(scores)))
