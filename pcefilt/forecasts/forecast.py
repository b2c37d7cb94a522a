"""A forecast in the making: what is asked of it, and its history so far."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pcefilt.algebra.checking.error_estimator import (
    DEFAULT_TOLERANCE,
    MOST_VALUES,
    Approximation,
    ErrorEstimator,
    check_accuracy,
)
from pcefilt.algebra.checking.refinement import Checked
from pcefilt.algebra.representations.nodes import Moments
from pcefilt.algebra.representations.series import Series
from pcefilt.forecasts.driver import fill
from pcefilt.forecasts.findings import Findings
from pcefilt.forecasts.forecast_tables import history_of_states, series_at_nodes
from pcefilt.forecasts.history import History
from pcefilt.forecasts.projected_run import ProjectedRun
from pcefilt.forecasts.route import Route
from pcefilt.forecasts.route_runs import RouteRuns
from pcefilt.numerics.check import Check
from pcefilt.runtime.options import plain_numbers
from pcefilt.solvers.discretisation import Discretisation
from pcefilt.solvers.dynamics import Dynamics

_BLACK_BOX_CALLS = 900
"""Without `max_runs`, a black box is checked by about this many calls of its step."""

_BLACK_BOX_RUNS = (48, 256)
"""The number of whole runs for those calls is kept within these bounds."""


@plain_numbers
@dataclass(frozen=True)
class Demands:
    """What the user asks of a forecast.

    Attributes
    ----------
    as_stated : bool
        Whether its discretisation is to be checked, but not changed.
    store : bool
        Whether the expansions of all rows are kept, or only that of the last.
    galerkin_only : bool
        Whether the degree may rise, but no other method may answer.
    """

    tolerance: float = DEFAULT_TOLERANCE
    max_runs: int | None = None
    as_stated: bool = False
    store: bool = True
    progress: bool | None = None
    galerkin_only: bool = False

    def __post_init__(self) -> None:
        check_accuracy(self.tolerance, self.max_runs)


class Forecast:
    """One forecast along a route. A method fills its `history`, which has the rows so far if that is stopped.

    Attributes
    ----------
    checked_route : Route
        The route of the runs at points, to the wanted rows after the start. If this forecast goes on from an
        `earlier` one, it takes that one's route again, so that no error of its form is carried on.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        route: Route,
        discretisation: Discretisation,
        demands: Demands,
        earlier: Route | None = None,
    ) -> None:
        self.dynamics = replace(dynamics, precise=True, sensor_noise={}, starts=())
        self.route = route
        self.checked_route = route.moving() if earlier is None else earlier.then(route.moving())
        self.discretisation = discretisation
        self.demands = demands
        start = route.start
        self.history = History.empty(start, start.basis, start.series.transforms, np.zeros(0), 0, store=True)

    def project(self, dynamics: Dynamics | None = None, discretisation: Discretisation | None = None) -> Approximation:
        """Fill the history with a series on one basis, by default with the user's propagator and degree.

        Return the approximation of the states in the rows after the start, which is the part that is checked.
        """
        run = ProjectedRun.as_stated(dynamics or self.dynamics, self.route, discretisation or self.discretisation)
        model = self.dynamics.model
        asked = self.route.rows.take(self.route.wanted)
        store = self.demands.store or len(asked.times) * len(run.prior) * run.basis.size <= MOST_VALUES
        history = History.empty(run.prior, run.basis, run.transforms, asked.times, len(model.sensors), store)
        self.history = history
        history.germs = run.germs
        history.unmoved = len(asked.times) - len(self.checked_route.wanted)
        fill(history, run.process, asked, self.demands.progress)
        if not store:
            return Approximation(run.method, self.state_moments)
        series = Series(run.basis, history.coefficients[history.unmoved :], run.transforms)
        return Approximation(run.method, self.state_moments, series.first_variables(len(model.states)))

    @property
    def state_moments(self) -> Moments:
        """The history's moments of the states, in the rows after the start."""
        moved = np.s_[self.history.unmoved :, : len(self.dynamics.model.states)]
        return Moments(self.history.means[moved], self.history.stds[moved])

    def adopt(self, answer: Approximation, estimator: ErrorEstimator) -> None:
        """Replace the history by one with the states of `answer`, which may be the `estimator`'s own nodes."""
        series = answer.series or series_at_nodes(estimator, answer.moments, bool(self.dynamics.model.diffusion))
        runs_so_far = self.history.tally.model_runs
        self.history = history_of_states(self.dynamics, self.route, series, answer.moments)
        self.history.tally.model_runs = runs_so_far

    def remaining_runs(self, steps_per_run: int) -> int | None:
        """Return the runs that are allowed beyond those of the history, or None if only their work counts."""
        if self.demands.max_runs is not None:
            return self.demands.max_runs - int(self.history.tally.model_runs) // self.route.intervals
        if self.dynamics.is_black_box:
            return int(np.clip(_BLACK_BOX_CALLS // steps_per_run, *_BLACK_BOX_RUNS))
        return None

    def exact(self, method: str, form: str) -> Check:
        """Return the check of an answer that has no error."""
        return Check(verified=True, error=0.0, tolerance=self.demands.tolerance, method=method, form=form)

    def report(
        self, runs: RouteRuns, estimator: ErrorEstimator, best: Checked, remedy: str, slack: float = 1.0
    ) -> Check:
        """Return the check of the answer that the history holds. See `Findings.of_runs`."""
        answer = best.approximation
        claim = Check(method=answer.method, form=f"a series of degree {self.history.basis.degree} by {answer.method}")
        if answer.series is None and self.history.function is not None:
            form = f"values at {estimator.count:,} nodes"
            claim = Check(method=answer.method, form=form, effective_nodes=estimator.effective_nodes)
        findings = Findings(runs, self.demands.tolerance)
        return findings.of_runs(estimator, best.errors, answer.moments, claim, remedy, slack)
