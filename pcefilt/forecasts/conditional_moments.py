"""Checks the forecast of a black box with process noise, if it is linear in its states though not in its parameters.

The few paths that a black box can afford have a sampling error of tens of percent. But given its start, such a model is
Gaussian, with moments that a series of degree 1 holds exactly. Quadrature over the start then gives the moments of the
forecast, by the law of total variance.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.representations.nodes import REPLICATES, Moments, check_nodes
from pcefilt.algebra.representations.series import Series
from pcefilt.forecasts.closure import spread_over_forecast
from pcefilt.forecasts.forecast import Forecast
from pcefilt.forecasts.projected_run import ProjectedRun
from pcefilt.numerics.check import Check
from pcefilt.runtime.errors import DivergenceError
from pcefilt.solvers.propagators import Quadrature
from pcefilt.solvers.solver import Solver

_RUNS_OF_LINEARITY = 3 * REPLICATES
"""The test of linearity takes three runs on each of 16 lines."""

_RUNS_PER_NODE = 16
"""Each node takes about this many runs for each state, to find how the noise spreads."""

_SHARE = 0.3
"""The middle run starts at this share of the line. At a half, an odd function could pass for linear."""

_CURVATURE = 1e-4
"""A run may leave the line by this share of the spread, which a solver inside the black box may add."""

_FURTHER_DEGREES = 2
"""The quadrature rule is that of a series with so many more degrees than the one that is checked."""

_MOST_NODES = 128
"""Without `max_runs`, the rule may have this many nodes, which is enough for three germs."""


def check_by_conditional_moments(forecast: Forecast, solver: Solver, method: str, slack: float) -> Check | None:
    """Return the check of the history's series by `method`, if that is off by at most `slack` times the tolerance.

    Return None if it is off by more, or if the model, its start or the budget do not allow this check.
    """
    history = forecast.history
    route = forecast.checked_route
    basis = total_degree_basis(route.start.basis.families, history.basis.degree + _FURTHER_DEGREES)
    most_nodes = _MOST_NODES
    if forecast.demands.max_runs is not None:
        budget = (forecast.remaining_runs(route.intervals) or 0) - _RUNS_OF_LINEARITY
        most_nodes = budget // (_RUNS_PER_NODE * len(solver.links))
    if not route.start.is_series or not route.start.germs:
        return None
    design = Quadrature().design_within(basis, most_nodes)
    if design is None or not _is_linear_in_states(forecast, solver):
        return None
    try:
        conditional = [_moments_from(forecast, solver, values) for values in route.start.values_at(design.nodes).T]
    except DivergenceError:
        return None
    means_at_nodes, stds_at_nodes = np.stack(conditional, axis=-1)
    means = means_at_nodes @ design.weights
    variances = ((means_at_nodes - means[..., None]) ** 2 + stds_at_nodes**2) @ design.weights
    stds = np.sqrt(np.maximum(variances, 0.0))

    differences = np.abs(np.subtract(forecast.state_moments, [means, stds])).max(axis=0)
    errors = (differences / (stds + 1e-6 * np.abs(means) + 1e-300)).max(axis=1)
    tolerance = forecast.demands.tolerance
    if not errors.max() <= slack * tolerance:
        return None
    exceeded = route.times[errors > tolerance]
    return Check(
        verified=not len(exceeded),
        error=float(errors.max()),
        tolerance=tolerance,
        exceeded_from=float(exceeded[0]) if len(exceeded) else None,
        model_runs=solver.steps // route.intervals,
        method=method,
        form=f"a series of degree {history.basis.degree} by {method}",
    )


def _is_linear_in_states(forecast: Forecast, solver: Solver) -> bool:
    """Return whether runs from three states on a line stay on a line, wherever the forecast goes."""
    if not all(link.is_identity for link in solver.links):
        return False
    route = forecast.checked_route
    start = route.start
    count = len(solver.links)
    parameters = start.values_at(check_nodes(start.basis.families, 0, REPLICATES).points)[count:]
    scores = check_nodes((HERMITE,) * 2 * count, 0, REPLICATES).points.reshape(2, count, -1)
    first, last = spread_over_forecast(start, forecast.history, scores)
    states = np.hstack([first, first + _SHARE * (last - first), last])
    paths = solver.solve(states, np.tile(parameters, 3), route.rows).states
    from_first, from_between, from_last = np.split(paths, 3, axis=-1)
    residuals = from_first + _SHARE * (from_last - from_first) - from_between
    allowed = _CURVATURE * (from_last - from_first).std(axis=-1) + 1e-12 * np.abs(paths).max(axis=-1)
    return bool(np.all(np.abs(residuals).max(axis=-1) <= allowed))


def _moments_from(forecast: Forecast, solver: Solver, values: np.ndarray) -> Moments:
    """Return the moments of the states, given the `values` of all variables at the start. `solver` counts runs."""
    route = forecast.checked_route
    count = len(solver.links)
    point = Series.plain(total_degree_basis((), 0), values[None, :, None])
    start = replace(route.start, germs=(), expansion=point)
    basis = total_degree_basis((HERMITE,) * count, 1)
    run = ProjectedRun(forecast.dynamics, route._replace(start=start), basis, forecast.discretisation.propagator)
    moments = run.series().first_variables(count).moments()
    solver.steps += run.projection.steps
    return moments
