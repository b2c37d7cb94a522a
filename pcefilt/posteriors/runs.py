"""The exact likelihood of a record without process noise: one run of the model for each node."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pcefilt.filters.problem import Problem
from pcefilt.modelling.rows import Rows
from pcefilt.posteriors.density import Fit, Likelihood
from pcefilt.posteriors.reading_fit import ReadingFit
from pcefilt.solvers.settling import Settling
from pcefilt.solvers.solver import solver_of
from pcefilt.solvers.starts import started_values
from pcefilt.solvers.stepping.integrators import RK4

_MOST_STEPS = 20_000  # between two rows: far from the data a model may crawl, and such a node has no weight anyway
SHARE_OF_NOISE = 1e-4  # the integrator's tolerance, against the noise's share of the readings
_LOOSEST = 1e-5
_READING_WORK = 20
_SUSPECT, _MOST_MISSED = 3.0, 0.7  # in standard errors; and as a share of the readings' std


class RunLikelihood(Likelihood):
    """Of `rows`, the first of which is at the prior's time. `levels` is about the std of each sensor's noise."""

    def __init__(self, problem: Problem, rows: Rows, levels: np.ndarray) -> None:
        dynamics, equations, integrator = problem.dynamics, problem.dynamics.equations, problem.dynamics.integrator
        if not isinstance(integrator, RK4) and integrator.max_steps == type(integrator).max_steps:
            dynamics = replace(dynamics, integrator=replace(integrator, max_steps=_MOST_STEPS))
        self.trajectories = solver_of(dynamics, getattr(problem.discretisation.propagator, "executor", None))
        self.settling = Settling(dynamics, self.trajectories) if any(each.periods for each in dynamics.starts) else None
        self.is_rough = equations is None or not equations.is_smooth
        self.rows, self._fit = rows, ReadingFit(problem, rows)
        self.size = len(rows.times) * max(len(problem.model.states), dynamics.reading_count)
        self.readings, self.lanes = len(self._fit.sensors), self.trajectories.lanes
        self._kept: dict[bytes, np.ndarray] = {}
        self._chooses_tolerance = equations is not None and getattr(integrator, "tolerance", 1) is None
        if self._chooses_tolerance:
            self.trajectories.tolerance = self._tolerance_for(levels[self._fit.sensors])

    def _tolerance_for(self, stds: np.ndarray) -> float:
        sizes = np.fmax.reduce(np.abs(self.rows.values))[self._fit.sensors] + 1e-300
        return float(
            np.clip(SHARE_OF_NOISE * np.quantile(stds / sizes, 0.1), 1e-8 if self.is_rough else 1e-12, _LOOSEST)
        )

    def coarsen(self) -> None:
        if self._chooses_tolerance:
            self.trajectories.tolerance = _LOOSEST

    def sharpen(self, stds: np.ndarray) -> bool:
        if needed := self._chooses_tolerance and self._tolerance_for(stds) < self.trajectories.tolerance / 5:
            self.trajectories.tolerance = self._tolerance_for(stds)
        return needed

    def paths(self, values: np.ndarray) -> np.ndarray:
        """``(rows, states, Q)``, in the links' coordinates. A black box is never run twice from the same values."""
        values = started_values(
            self.trajectories.dynamics, values, self.rows.times[0], self.rows.inputs[0], self.settling
        )
        if self.trajectories.dynamics.equations is not None:
            return self.trajectories.solve(*self.trajectories.departures(values), self.rows).states
        keys = [column.tobytes() for column in values.T]
        if new := {key: place for place, key in enumerate(keys) if key not in self._kept}:
            paths = self.trajectories.solve(
                *self.trajectories.departures(values[:, list(new.values())]), self.rows
            ).states
            self._kept.update(zip(new, np.moveaxis(paths, -1, 0), strict=True))
        return np.stack([self._kept[key] for key in keys], axis=-1)

    def __call__(self, values: np.ndarray) -> Fit:
        before, paths = self.trajectories.work, self.paths(values)
        fit = Fit(*self._fit(self._readings(paths, values)))
        if self.trajectories.work:
            self.work += self.trajectories.work - before + values.shape[1] * self.readings * _READING_WORK
        fit.log_likelihood[np.isnan(paths[-1]).any(axis=0)] = np.nan
        return fit

    @np.errstate(all="ignore")
    def scores(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of `ReadingFit`."""
        return self._fit.scores(self._readings(self.paths(values), values))

    def leaves_only_noise(self, values: np.ndarray) -> bool:
        """Whether the misses of one run are as small as their noise, have no memory, and are less than the signal."""
        scores, stds = (each[:, 0] for each in self.scores(values))
        for sensor in np.unique(self._fit.sensors):
            own = scores[self._fit.sensors == sensor]
            products = [own[lag:] * own[:-lag] for lag in (1, 2)]
            memory = max(abs(each.sum()) / (np.linalg.norm(each) + 1e-300) for each in products)
            excess = (own @ own - len(own)) / np.sqrt(2 * len(own))
            misses, signal = own * stds[self._fit.sensors == sensor], np.nanstd(self.rows.values[:, sensor])
            if not (max(memory, excess) < _SUSPECT and (len(own) < 8 or misses.std() <= _MOST_MISSED * signal)):
                return False
        return True

    def _readings(self, paths: np.ndarray, values: np.ndarray) -> np.ndarray:
        rows, read = self.rows, self._fit.read
        return self.trajectories.readings(paths[read], values[paths.shape[1] :], rows.times[read], rows.inputs[read])
