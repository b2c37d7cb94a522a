"""The forecast of a model without process noise: Galerkin projection, then quadrature, then values at nodes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from pcefilt.algebra.checking.error_estimator import Approximation, ErrorEstimator
from pcefilt.algebra.checking.refinement import MOST_FITTED_RUNS, Checked, best_series, fitted_series, refine
from pcefilt.forecasts.findings import DIVERGING, RAISE_THE_BUDGET
from pcefilt.forecasts.forecast import Forecast
from pcefilt.forecasts.forecast_tables import distribution_of_answer
from pcefilt.forecasts.galerkin_series import galerkin_series
from pcefilt.forecasts.route_runs import MOST_WORK, RouteRuns
from pcefilt.forecasts.state import Selection
from pcefilt.numerics.check import Check
from pcefilt.solvers.projection import can_project
from pcefilt.solvers.propagators import Galerkin, NonIntrusive, Quadrature
from pcefilt.solvers.solver import Solver
from pcefilt.solvers.stepping.integrators import RK4

_EXACT = 1e-6
"""A series with a smaller error than this needs no other source for its quantiles."""

_LEAST_GALERKIN_WORK = 3e7
"""Galerkin projection may always spend this much work, which is not noticed beside the rest of a call."""

_MOST_GALERKIN_WORK = MOST_WORK / 4


def forecast_without_noise(
    forecast: Forecast, solver: Solver, show_progress: Callable[[int], object], first: Approximation | None
) -> Check | None:
    """Give the history the best answer, and return its check. Return None if the budget allows no run.

    `first` is an answer that the history already holds.
    """
    route = forecast.checked_route
    demands = forecast.demands
    runs = RouteRuns(route, solver, forecast.remaining_runs(route.intervals), show_progress)
    estimator = ErrorEstimator(runs, route.start.basis.families, runs.shape)
    if not estimator.begin():
        return None
    runs.loosen_integrator(estimator.node_approximation.moments, demands.tolerance)
    estimator.reach_tails()

    failing = estimator.failure_probabilities.max()
    if first is None and failing >= DIVERGING:
        first = forecast.project()  # It diverges, with the rows so far, if it meets those failures too.
    if first is not None and (demands.as_stated or failing > 0.5):
        checked = Checked(first, estimator.resolve(first, demands.tolerance))
        return forecast.report(runs, estimator, checked, _remedy_for_stated(forecast))
    best = _best(forecast, runs, estimator, first)
    if best is None:
        first = forecast.project()
        best = Checked(first, estimator.resolve(first, demands.tolerance))
    answer = best.approximation
    if answer is not first:
        forecast.adopt(answer, estimator)
    # A series with the right mean and std can still have the wrong shape, so the history gets the function too.
    if answer is not first or best.errors.largest > _EXACT or not route.start.is_series:
        history = forecast.history
        function = distribution_of_answer(runs, estimator, answer)
        history.set_function(function)
        history.route = route
        if function.cells is None:  # Among tabulated states, a parameter must go with them as in the runs.
            history.given = Selection(route.start, forecast.dynamics.uncertain)
    remedy = RAISE_THE_BUDGET
    if demands.galerkin_only:
        remedy = "No degree of Galerkin projection is accurate here. Leave out the propagator."
    return forecast.report(runs, estimator, best, remedy)


def _remedy_for_stated(forecast: Forecast) -> str:
    """Return the advice for a forecast whose method the user fixed, should it miss the tolerance."""
    stated = "degree=" if forecast.discretisation.degree else "the propagator and q"
    if forecast.route.start.distribution.lookups:
        return f"Leave out {stated}, as the start is held at nodes, which a series follows only roughly at any degree."
    return f"Degree {forecast.history.basis.degree} is too low: raise it, or leave out {stated} to have it chosen."


def _best(
    forecast: Forecast, runs: RouteRuns, estimator: ErrorEstimator, first: Approximation | None
) -> Checked | None:
    """Return the best answer that the user's demands allow, with its errors, or None if there is none."""
    tolerance = forecast.demands.tolerance
    candidates = _candidates(forecast, runs, estimator, first)
    if not forecast.demands.galerkin_only:
        return refine(estimator, candidates, tolerance)
    best = best_series(estimator, candidates, tolerance)
    if best is None or best.errors.are_surely_within(tolerance):
        return best
    return best._replace(errors=estimator.resolve(best.approximation, tolerance))


def _candidates(
    forecast: Forecast, runs: RouteRuns, estimator: ErrorEstimator, first: Approximation | None
) -> Iterator[Approximation]:
    """Yield the series to try: the one at hand, Galerkin projections, and then those that are fitted to runs."""
    reached = 0
    if first is not None:
        reached = forecast.history.basis.degree
        yield first
    dynamics = forecast.dynamics
    if not isinstance(dynamics.integrator, RK4):
        dynamics = replace(dynamics, integrator=replace(dynamics.integrator, tolerance=runs.solver.tolerance))
    if forecast.demands.galerkin_only:
        yield from galerkin_series(dynamics, runs.route, reached, _MOST_GALERKIN_WORK, Galerkin())
        return
    propagator = forecast.discretisation.propagator
    if not isinstance(propagator, NonIntrusive):
        propagator = Quadrature()
        if can_project(dynamics) and dynamics.equations is not None and dynamics.equations.is_smooth:
            budget = np.clip(MOST_FITTED_RUNS * runs.work_per_run, _LEAST_GALERKIN_WORK, _MOST_GALERKIN_WORK)
            yield from galerkin_series(dynamics, runs.route, reached, float(budget))
    yield from fitted_series(estimator, propagator, reached)
