"""The forecast of a nonlinear model with process noise: its expansion, unless simulated paths show that wrong."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pcefilt.algebra.checking.error_estimator import Approximation, Errors
from pcefilt.algebra.checking.refinement import FEWEST_NODES, Checked
from pcefilt.algebra.representations.nodes import Moments
from pcefilt.forecasts.closure import agrees_with_paths, runs_showing_linearity
from pcefilt.forecasts.conditional_moments import check_by_conditional_moments
from pcefilt.forecasts.findings import DIVERGING, RAISE_THE_BUDGET
from pcefilt.forecasts.forecast import Forecast
from pcefilt.forecasts.forecast_tables import values_at_nodes
from pcefilt.forecasts.simulated_paths import NoisyRuns
from pcefilt.numerics.check import Check
from pcefilt.solvers.solver import Solver

_UNSOUND_STEPS = 0.1
"""If the fine and the coarse paths differ by more stds than this, their difference no longer bounds their error."""

_PATHS_SLACK = 2.5
"""Only this many times the tolerance warns, since the paths are themselves off by up to the tolerance."""

_INTEGRATOR_TOLERANCE = 1e-6
"""This tolerance is enough for the flow between two increments of noise."""

_STEPS_PER_PAIR = 3
"""A pair of fine steps comes with one coarse step."""


def forecast_with_noise(
    forecast: Forecast, solver: Solver, show_progress: Callable[[int], object], closure: Approximation | None
) -> Check | None:
    """Give the history the best answer, and return its check. Return None if no paths could be simulated, or many fail.

    `closure` is the series that the history already holds, or None if that diverged.
    """
    route = forecast.checked_route
    demands = forecast.demands
    tolerance = demands.tolerance
    if closure is not None and forecast.dynamics.is_black_box:
        count = runs_showing_linearity(solver, route, forecast.history)
        if count:
            return replace(forecast.exact(closure.method, "a linear black box"), model_runs=count)

    runs = NoisyRuns(route, solver, None, show_progress)
    runs.max_runs = forecast.remaining_runs(_STEPS_PER_PAIR * sum(runs.pairs_of_steps()))
    if closure is not None and forecast.dynamics.is_black_box and runs.remaining < FEWEST_NODES:
        check = check_by_conditional_moments(forecast, solver, closure.method, _PATHS_SLACK)
        if check is not None:
            return check
    if not forecast.dynamics.has_stated_tolerance:
        solver.tolerance = max(solver.tolerance, _INTEGRATOR_TOLERANCE)
    simulated = runs.simulate(tolerance)
    if simulated is None:
        return None
    estimator, of_paths = simulated
    failing = estimator.failure_probabilities.max()
    if closure is None and failing >= DIVERGING:
        return None

    moments = estimator.node_approximation.moments
    if closure is not None:
        errors = Errors(estimator.errors_of(closure._replace(series=None)).measured, of_paths.uncertainties)
        are_steps_unsound = runs.step_errors().max() > _UNSOUND_STEPS
        if are_steps_unsound:
            errors = Errors(errors.measured, np.maximum(*errors))
        is_required = demands.as_stated or demands.galerkin_only
        are_paths_poor = are_steps_unsound or estimator.count < FEWEST_NODES or failing > 0.5
        has_moments = errors.largest <= max(tolerance, of_paths.largest)
        # A closure begins at the series of its start, so from any other start its path would begin with a jump.
        may_hold = has_moments and route.start.is_series
        if is_required or are_paths_poor or (may_hold and agrees_with_paths(forecast.history, estimator, tolerance)):
            remedy = "Leave out degree= and the propagator" if is_required else "Raise max_runs"
            remedy += ", so that simulated paths take its place."
            return forecast.report(runs, estimator, Checked(closure, errors), remedy, _PATHS_SLACK)
        # Where the two agree but for chance, the series is the sharper estimate.
        is_within_chance = np.reshape(errors.measured <= errors.uncertainties, runs.shape)
        moments = Moments(*np.where(is_within_chance, closure.moments, moments))

    paths = Approximation("simulated paths", moments)
    forecast.adopt(paths, estimator)
    forecast.history.set_function(values_at_nodes(forecast.dynamics, route, estimator))
    return forecast.report(runs, estimator, Checked(paths, of_paths), RAISE_THE_BUDGET)
