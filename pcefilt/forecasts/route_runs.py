"""Runs a model along a route at the check nodes, within a budget, and measures the error of its integrator."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.checking.error_estimator import Errors, errors_from
from pcefilt.algebra.checking.power_sums import PowerSums
from pcefilt.algebra.representations.nodes import Moments, Nodes, check_nodes
from pcefilt.forecasts.route import Route
from pcefilt.solvers.solver import Solver, solver_of
from pcefilt.solvers.stepping.integrators import RK4, Adaptive

MOST_WORK = 2e10
"""The default budget of a forecast, which is some twenty seconds."""

LOOSEST = 1e-7
"""The loosest tolerance that a forecast chooses for its integrator."""

TIGHTEST = 1e-14
"""The tightest tolerance that an integrator takes."""

_BLACK_BOX_RESOLUTION = 1e-6
"""A solver inside a black box may be expected to lose this share of a state's size."""

_TIGHTER = 100
"""The integrator is checked by one whose tolerance is this many times tighter."""

_FEW_REPEATS = 32
"""The check of the integrator first repeats this many runs."""

_MANY_REPEATS = 1024
"""If the first runs do not agree, as in chaos, the moments of this many are compared."""

_SCALE_OF_CERTAIN = 0.1
"""A state without a std has its error measured against this share of its largest value."""


class Failure(NamedTuple):
    """A run that failed: its squared `distance` from the centre of the germs, and the `values` that it started from."""

    distance: float
    values: np.ndarray


@dataclass
class RouteRuns:
    """The `Runs` of a route. Its outputs are the states, wanted row by wanted row.

    Attributes
    ----------
    max_runs : int or None
        The budget in runs. Without one, it is `MOST_WORK`.
    show_progress : callable
        It is told the number of runs in each batch.
    likeliest_failure : Failure or None
        The failed run that is nearest to the centre of the prior, as an example for the warning.
    """

    route: Route
    solver: Solver
    max_runs: int | None = None
    show_progress: Callable[[int], object] = int
    count: int = 0
    failed: int = 0
    likeliest_failure: Failure | None = None
    work_per_run: float = field(default=0.0, init=False)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of wanted rows and of states."""
        return len(self.route.wanted), len(self.solver.links)

    def __call__(self, nodes: Nodes, /) -> np.ndarray:
        count = len(nodes.weights)
        work_before = self.solver.work
        paths = self.solver.in_own_units(self._paths(nodes))
        self.count += count
        self.work_per_run = (self.solver.work - work_before) / count
        self._note_failures(nodes.points[:, np.isnan(paths[-1]).any(axis=0)])
        self.show_progress(count)
        return paths.reshape(-1, count)

    def _paths(self, nodes: Nodes) -> np.ndarray:
        states, parameters = self.solver.departures(self.route.start.values_at(nodes.points))
        return self.solver.solve(states, parameters, self.route.rows).states[self.route.wanted]

    def _note_failures(self, points: np.ndarray) -> None:
        self.failed += points.shape[1]
        distances = np.sum(points**2, axis=0)
        if len(distances) and (self.likeliest_failure is None or distances.min() < self.likeliest_failure.distance):
            values = self.route.start.values_at(points[:, [distances.argmin()]])
            self.likeliest_failure = Failure(distances.min(), values[:, 0])

    @property
    def remaining(self) -> int:
        """The number of runs that the budget still allows."""
        if self.max_runs is not None:
            return self.max_runs - self.count
        if not self.work_per_run:
            return sys.maxsize
        return int((MOST_WORK - self.solver.work) / self.work_per_run)

    def _sizes(self, moments: Moments) -> np.ndarray:
        """Return what the integrator's errors are relative to: how far a state goes, but no more than its size."""
        means, stds = np.reshape(moments, (2, *self.shape))
        size = np.abs(means) + stds
        return np.ravel(np.fmin(self._excursions(moments), size) + 1e-6 * self._largest_sizes(moments) + 1e-4 * size)

    def _excursions(self, moments: Moments) -> np.ndarray:
        """Return how far each state goes from its start."""
        means, stds = np.reshape(moments, (2, *self.shape))
        return np.fmax.reduce(np.abs(means - self.route.start.moments.means[: self.shape[1]]) + stds)

    def _largest_sizes(self, moments: Moments) -> np.ndarray:
        """Return the largest size of each state."""
        means, stds = np.reshape(moments, (2, *self.shape))
        return np.fmax(np.fmax.reduce(np.abs(means) + stds), np.abs(self.route.start.moments.means[: self.shape[1]]))

    def resolution(self, moments: Moments) -> np.ndarray:
        """Return the integrator's error in each output, below which no difference counts."""
        if self.solver.dynamics.is_black_box:
            return _BLACK_BOX_RESOLUTION * self._sizes(moments)
        return 100 * self.solver.tolerance * self._sizes(moments)

    @np.errstate(all="ignore")
    def loosen_integrator(self, moments: Moments, tolerance: float) -> None:
        """Loosen the integrator's tolerance as far as these spreads allow, unless the user has set it."""
        if not self.solver.dynamics.has_stated_tolerance:
            narrowest = float(np.fmin.reduce(np.ravel(moments.stds) / self._sizes(moments), initial=1.0))
            self.solver.tolerance = max(self.solver.tolerance, min(1e-3 * tolerance * narrowest, LOOSEST))

    def integration_errors(self, moments: Moments, tolerance: float) -> np.ndarray:
        """Return for each output how far a tighter integrator surely moves its mean or std, in stds.

        In chaos each run ends elsewhere while the moments stay. So where a few runs differ, many are compared.
        """
        dynamics = self.solver.dynamics
        if dynamics.is_black_box or dynamics.model.is_discrete:
            return np.zeros(np.size(moments.stds))
        integrator = Adaptive() if isinstance(dynamics.integrator, RK4) else dynamics.integrator
        tighter = solver_of(replace(dynamics, integrator=integrator))
        tighter.tolerance = max(self.solver.tolerance / _TIGHTER, TIGHTEST)
        errors = self._differences(tighter, _FEW_REPEATS, moments)
        if not errors.are_surely_within(tolerance) and self.route.start.germs and self.remaining >= 2 * _MANY_REPEATS:
            errors = self._differences(tighter, _MANY_REPEATS, moments)
        return errors.beyond_chance(2.5)

    def _differences(self, other: Solver, count: int, moments: Moments) -> Errors:
        """Compare the moments by this solver and by the `other`, over the same nodes."""
        nodes = check_nodes(self.route.start.basis.families, 0, count)
        pair = np.array([RouteRuns(self.route, solver)(nodes) for solver in (self.solver, other)])
        pair[:, np.isnan(pair).any(axis=0)] = np.nan
        own, others = (PowerSums.of(values, nodes).estimate for values in pair)
        # A state that has come to rest at zero keeps the errors of its way there.
        sizes = np.fmax(self._sizes(moments), np.tile(self._excursions(moments), self.shape[0]))
        resolution = 100 * min(self.solver.tolerance, LOOSEST) * sizes
        largest = self._largest_sizes(moments)
        of_certain = np.tile(_SCALE_OF_CERTAIN * np.fmax(largest, 1e-9 * np.fmax.reduce(largest)), self.shape[0])
        stds = np.ravel(moments.stds)
        scales = np.where(stds > resolution, stds, of_certain)
        errors = errors_from(others.minus(own), own.moments.stds, resolution, scales)
        is_compared = ~np.isnan(own.values[0])
        return Errors(*np.where(is_compared, errors, 0.0))
