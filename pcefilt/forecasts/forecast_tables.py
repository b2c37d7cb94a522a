"""Builds the `History` of a forecast from the states that were found, and the function behind them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pcefilt.algebra.checking.error_estimator import Approximation, ErrorEstimator
from pcefilt.algebra.checking.refinement import MOST_FITTED_RUNS
from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import new_germs
from pcefilt.algebra.representations.distribution import NODE_COUNT, Distribution, WeightedNodes
from pcefilt.algebra.representations.fitting import least_squares_series
from pcefilt.algebra.representations.nodes import Moments
from pcefilt.algebra.representations.pushforward import Pushforward
from pcefilt.algebra.representations.row_germs import RowGerms
from pcefilt.algebra.representations.series import Series
from pcefilt.algebra.variable import RandomVariable
from pcefilt.forecasts.history import History
from pcefilt.forecasts.path_maps import ModelRuns, Surrogate
from pcefilt.forecasts.projected_run import PROCESS_NOISE
from pcefilt.forecasts.route import Route
from pcefilt.forecasts.route_runs import RouteRuns
from pcefilt.forecasts.state import ModelState
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.propagators import Quadrature

_MOST_WORK_AGAIN = 2e4
"""A run of at most this much work is repeated on demand. The 50,000 runs of a quantile then take a second."""

_MOST_NODES_AGAIN = 2**15
"""A quantile repeats the run at no more than this many nodes."""

_MOST_TABULATED = 2**23
"""Stored runs hold about this many numbers at most."""

_ROUNDING = 1e-9
"""A difference below this many standard deviations is rounding."""


def history_of_states(dynamics: Dynamics, route: Route, states: Series, moments: Moments) -> History:
    """Return the history of a route whose last rows have these `states`. All else is as at the start.

    Any germs that `states` has after those of the start are new.
    """
    start = route.start
    moved, count = states.shape
    rows = len(route.wanted)
    noise_germs = new_germs(states.families[len(start.germs) :])
    germs = start.germs + tuple([replace(germ, name=PROCESS_NOISE) for germ in noise_germs])
    coefficients = np.repeat(start.coordinates.coefficients_on(states.basis, germs)[None], rows, axis=0)
    coefficients[rows - moved :, :count] = states.coefficients
    tables = np.repeat(np.array(start.moments)[:, None], rows, axis=1)
    tables[:, rows - moved :, :count] = moments
    transforms = states.transforms + start.series.transforms[count:]
    history = History.empty(start, states.basis, transforms, route.times, len(dynamics.model.sensors), store=True)
    history.close(coefficients, Moments(*tables))
    history.germs = RowGerms(germs)
    history.unmoved = rows - moved
    return history


def series_at_nodes(estimator: ErrorEstimator, moments: Moments, is_noisy: bool) -> Series:
    """Fit a series to the values at the nodes. With process noise, one more germ holds the remaining variance."""
    fitted = least_squares_series(estimator.table(), moments.means)
    if not is_noisy:
        return fitted
    basis = total_degree_basis((*fitted.families, HERMITE), max(fitted.basis.degree, 1))
    germs = new_germs(basis.families)
    variable = RandomVariable.from_coefficients(fitted.coefficients, fitted.basis, germs[:-1])
    coefficients = variable.coefficients_on(basis, germs).copy()
    unexplained = moments.stds**2 - fitted.coordinate_moments().stds ** 2
    coefficients[..., len(germs)] = np.sqrt(np.maximum(unexplained, 0.0))
    return Series.plain(basis, coefficients)


def distribution_of_answer(runs: RouteRuns, estimator: ErrorEstimator, answer: Approximation) -> Distribution:
    """Return the distribution from which a forecast without noise takes its quantiles, samples and variables.

    That is the model itself if it is cheap to run again. Otherwise it is the series that passed the check, or the
    stored runs.
    """
    dynamics = runs.solver.dynamics
    route = runs.route
    start = route.start.distribution
    if not dynamics.is_black_box and runs.work_per_run <= _MOST_WORK_AGAIN:
        count = NODE_COUNT if answer.series else int(np.clip(estimator.count, NODE_COUNT, _MOST_NODES_AGAIN))
        return Pushforward(start, ModelRuns(dynamics, route.rows, runs.solver.tolerance), route.wanted, count)
    if answer.series is None:
        return values_at_nodes(dynamics, route, estimator)
    table = estimator.table(NODE_COUNT)
    series, gains = _joined_to_start(answer.series, route.start, table)
    limits = _limits(dynamics, table, answer.series, answer.moments.stds)
    return Pushforward(start, Surrogate(series, limits, gains), np.arange(len(route.wanted)))


def _joined_to_start(series: Series, start: ModelState, table: WeightedNodes) -> tuple[Series, np.ndarray]:
    """Return the series and the gains of a `Surrogate` that leaves its start without a jump.

    A series begins at a projection of the start. The part of the start that this leaves out stays in the state for a
    while. So the residuals of the series at the runs of the `table` are regressed on that part, and the slopes are the
    gains.
    """
    gains = np.zeros(series.shape)
    design = Quadrature().design_within(series.basis, MOST_FITTED_RUNS)
    if design is None:
        return series, gains
    has_ended = ~np.isnan(table.paths).any(axis=(0, 1))
    points = table.nodes.points[:, has_ended]
    roots = np.sqrt(table.weights[has_ended])
    residuals = table.paths[..., has_ended] - series.values(points)
    # One method projects the start itself, and another the start's own series.
    projections = np.array([design.fit(each.values(design.nodes)[0]) for each in (start.distribution, start.series)])
    left_out = start.values_at(points) - series.basis.sum_series(projections, points)
    coefficients = series.coefficients.copy()
    for state, transform in enumerate(series.transforms):
        std = start.moments.stds[state]
        if transform.is_identity and std and np.abs(left_out[:, state]).max(initial=0.0) > _ROUNDING * std:
            slopes = np.linalg.lstsq((left_out[:, state] * roots).T, (residuals[:, state] * roots).T, _ROUNDING)[0]
            slopes /= np.maximum(np.abs(slopes.sum(axis=0)), 1.0)  # A larger gain would magnify the start's far tails.
            gains[:, state] = slopes.sum(axis=0)
            coefficients[:, state] -= slopes.T @ projections[:, state]
    return replace(series, coefficients=coefficients), gains


def _limits(dynamics: Dynamics, table: WeightedNodes, series: Series, stds: np.ndarray) -> np.ndarray:
    """Return the bounds, or zero where all runs keep to one side of it but the series' error could take it across."""
    errors = np.fmax.reduce(np.abs(table.paths - series.values(table.nodes.points)), axis=-1)
    lowest = np.fmin.reduce(table.paths, axis=-1)
    highest = np.fmax.reduce(table.paths, axis=-1)
    is_inexact = errors > 1e-6 * stds
    stays_positive = is_inexact & (lowest >= 0) & (lowest < stds / 2)
    stays_negative = is_inexact & (highest <= 0) & (-highest < stds / 2)
    model = dynamics.model
    lower, upper = np.transpose([model.bounds.get(name, (-math.inf, math.inf)) for name in model.states])
    lower = np.where(stays_positive, np.maximum(lower, 0.0), lower)
    upper = np.where(stays_negative, np.minimum(upper, 0.0), upper)
    return np.array([lower, upper])


def values_at_nodes(dynamics: Dynamics, route: Route, estimator: ErrorEstimator) -> WeightedNodes:
    """Return the runs themselves as a distribution. Process noise gets one more germ."""
    model = dynamics.model
    table = estimator.table(max(_MOST_TABULATED // estimator.outputs, NODE_COUNT))
    starts = route.start.distribution.sample_at(table.nodes)
    runs = WeightedNodes(starts.nodes, table.paths, starts.paths[0, len(model.states) :]).with_fitted_cells()
    if not model.diffusion:
        return runs
    first_noisy = [name in model.diffusion for name in model.states].index(True)
    return replace(runs, nodes=runs.nodes.with_residual_germ(table.paths[-1, first_noisy]))
