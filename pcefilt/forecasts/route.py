"""The model as a function of the germs of a start, and the budget for running it."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.checking.nodes import Nodes
from pcefilt.forecasts.state import State
from pcefilt.modelling.rows import Rows
from pcefilt.solvers.solver import Solver

_MOST_WORK = 2e10  # some twenty seconds
LOOSEST = 1e-7  # tolerance of the integrator
_BLACK_BOX_RESOLUTION = 1e-6  # of a state's size: what a solver inside may be expected to lose


class Route(NamedTuple):
    """From `start` through all `rows`, of which those at the places `wanted` are reported."""

    start: State
    rows: Rows
    wanted: np.ndarray

    def then(self, later: Route) -> Route:
        """The same start, on to the rows of a route that begins where this one ends."""
        end = self.wanted[-1] + 1
        rows = Rows(*(np.concatenate([old[:end], new]) for old, new in zip(self.rows, later.rows, strict=True)))
        return Route(self.start, rows, end + later.wanted)

    @property
    def intervals(self) -> int:
        return int(np.count_nonzero(np.diff(self.rows.times)))

    def departures(self, trajectories: Solver, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those at these points of the germs."""
        return trajectories.departures(self.start.values_at(points))


@dataclass
class RouteRuns:
    """The `Runs` of a route: its outputs are the states, wanted row by wanted row.

    Attributes
    ----------
    most : int or None
        The budget in runs. Without one, it is a fixed amount of work.
    failure : tuple or None
        Of the failed runs, the likeliest: its weight and the values that it started from.
    """

    route: Route
    trajectories: Solver
    most: int | None
    advance: Callable[[int], object]
    count: int = 0
    failed: int = 0
    failure: tuple[float, np.ndarray] | None = None
    work_per_run: float = field(default=0.0, init=False)

    def __call__(self, nodes: Nodes, /) -> np.ndarray:
        count, before = len(nodes.weights), self.trajectories.work
        values = self.trajectories.in_own_units(self._paths(nodes)).reshape(-1, count)
        self.count, self.work_per_run = self.count + count, (self.trajectories.work - before) / count
        if (failed := np.isnan(values[-len(self.trajectories.links) :]).any(axis=0)).any():
            self.failed += int(failed.sum())
            closeness = np.where(failed, -np.sum(nodes.points**2, axis=0), -np.inf)
            if self.failure is None or closeness.max() > self.failure[0]:
                self.failure = closeness.max(), self.route.start.values_at(nodes.points[:, [closeness.argmax()]])[:, 0]
        self.advance(count)
        return values

    def _paths(self, nodes: Nodes) -> np.ndarray:
        departures = self.route.departures(self.trajectories, nodes.points)
        return self.trajectories.solve(*departures, self.route.rows).states[self.route.wanted]

    @property
    def room(self) -> int:
        if self.most is not None:
            return self.most - self.count
        return int((_MOST_WORK - self.trajectories.work) / self.work_per_run) if self.work_per_run else sys.maxsize

    def _sizes(self, means: np.ndarray, stds: np.ndarray) -> np.ndarray:
        """What the integrator's errors are relative to: how far a state goes, but no more than its size."""
        means, stds = (each.reshape(-1, len(self.trajectories.links)) for each in (means, stds))
        start = self.route.start.moments[0][: means.shape[1]]
        reach, size = np.fmax.reduce(np.abs(means - start) + stds), np.abs(means) + stds
        peak = np.fmax(np.fmax.reduce(size), np.abs(start))
        return (np.fmin(reach, size) + 1e-6 * peak + 1e-4 * size).ravel()

    def resolution(self, means: np.ndarray, stds: np.ndarray) -> np.ndarray:
        black_box = self.trajectories.dynamics.equations is None
        return (_BLACK_BOX_RESOLUTION if black_box else 100 * self.trajectories.tolerance) * self._sizes(means, stds)

    @np.errstate(all="ignore")
    def loosen(self, means: np.ndarray, stds: np.ndarray, tolerance: float) -> None:
        """Integrate no more exactly from now on than these spreads need, unless the user has said how exactly."""
        if not getattr(self.trajectories.dynamics.integrator, "tolerance", None):
            needed = 1e-3 * tolerance * np.fmin.reduce(stds / self._sizes(means, stds), initial=1.0)
            self.trajectories.tolerance = max(self.trajectories.tolerance, min(float(needed), LOOSEST))
