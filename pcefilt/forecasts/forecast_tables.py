"""Builds the `History` of a forecast from the states that were found, and the function behind them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pcefilt.algebra.checking.error_estimator import Approximation, ErrorEstimator
from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import Germ, new_germs
from pcefilt.algebra.representations.cells import Cells
from pcefilt.algebra.representations.distribution import NODE_COUNT, Distribution, WeightedNodes
from pcefilt.algebra.representations.fitting import least_squares_series
from pcefilt.algebra.representations.nodes import Moments
from pcefilt.algebra.representations.pushforward import Pushforward
from pcefilt.algebra.representations.row_germs import RowGerms
from pcefilt.algebra.representations.series import Series
from pcefilt.algebra.variable import RandomVariable
from pcefilt.forecasts.history import History
from pcefilt.forecasts.path_maps import ModelRuns, Surrogate
from pcefilt.forecasts.route import Route
from pcefilt.forecasts.route_runs import RouteRuns
from pcefilt.solvers.dynamics import Dynamics

_MOST_WORK_AGAIN = 2e4  # of a run that is repeated at need, which makes a second for the 50,000 points of a quantile
_MOST_NODES_AGAIN = 2**15
_MOST_TABULATED = 2**23  # numbers


def history_of_states(dynamics: Dynamics, route: Route, states: Series, moments: Moments) -> History:
    """Return the history of a route whose last rows have these `states`. All else is as at the start.

    Any germs that `states` has after those of the start are new.
    """
    start = route.start
    moved, count = states.shape
    rows = len(route.wanted)
    germs = start.germs + new_germs(states.families[len(start.germs) :])
    coefficients = np.repeat(start.coordinates.coefficients_on(states.basis, germs)[None], rows, axis=0)
    coefficients[rows - moved :, :count] = states.coefficients
    tables = np.repeat(np.array(start.moments)[:, None], rows, axis=1)
    tables[:, rows - moved :, :count] = moments
    transforms = states.transforms + start.series.transforms[count:]
    history = History.empty(start, states.basis, transforms, route.times, len(dynamics.model.sensors), store=True)
    history.close(coefficients, Moments(*tables))
    history.germs = RowGerms(_with_labels_of(start.germs, germs))
    history.unmoved = rows - moved
    return history


def _with_labels_of(first: tuple[Germ, ...], germs: tuple[Germ, ...]) -> tuple[Germ, ...]:
    """Name the germs after the `first` ones for a table of sensitivities."""
    return first + tuple([replace(germ, name="process noise") for germ in germs[len(first) :]])


def series_at_nodes(estimator: ErrorEstimator, moments: Moments, is_noisy: bool) -> Series:
    """Return a series that stands in for the values at the nodes. One more germ holds what process noise adds."""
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


def function_behind(runs: RouteRuns, estimator: ErrorEstimator, answer: Approximation) -> Distribution:
    """Return what a forecast without noise is: the model itself, or if that is costly, what the runs made of it."""
    dynamics = runs.solver.dynamics
    route = runs.route
    start = route.start.distribution
    if not dynamics.is_black_box and runs.work_per_run <= _MOST_WORK_AGAIN:
        count = NODE_COUNT if answer.series else int(np.clip(estimator.count, NODE_COUNT, _MOST_NODES_AGAIN))
        return Pushforward(start, ModelRuns(dynamics, route.rows, runs.solver.tolerance), route.wanted, count)
    if answer.series is None:
        return values_at_nodes(dynamics, route, estimator)
    limits = _limits(dynamics, estimator.table(NODE_COUNT), answer.series, answer.moments.stds)
    return Pushforward(start, Surrogate(answer.series, limits), np.arange(len(route.wanted)))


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
    """Return the runs themselves as a distribution. With process noise, one more germ orders them by their ends."""
    model = dynamics.model
    table = estimator.table(max(_MOST_TABULATED // estimator.outputs, NODE_COUNT))
    cells = table.nodes
    parameters = route.start.values_at(cells.points)[len(model.states) :]
    if model.diffusion:
        first_noisy = [name in model.diffusion for name in model.states].index(True)
        points = np.vstack([cells.points, np.nan_to_num(table.paths[-1, first_noisy])])
        cells = Cells((*cells.families, HERMITE), points, cells.weights)
    return WeightedNodes(cells, table.paths, parameters).with_fitted_cells()
