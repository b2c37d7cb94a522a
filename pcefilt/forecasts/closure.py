"""Tests the *closure* of a forecast with process noise, which is a series that takes that noise to be Gaussian."""

from __future__ import annotations

import numpy as np

from pcefilt.algebra.checking.error_estimator import ErrorEstimator
from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.quadrature import from_normals, sobol_normals
from pcefilt.algebra.representations.distribution import NODE_COUNT
from pcefilt.algebra.representations.nodes import REPLICATES, check_nodes, weighted_moments
from pcefilt.forecasts.history import History
from pcefilt.forecasts.route import Route
from pcefilt.forecasts.state import State
from pcefilt.numerics.weights import weighted_quantiles
from pcefilt.solvers.solver import Solver

_PROBABILITIES = np.array([0.001, 0.025, 0.25, 0.5, 0.75, 0.975, 0.999])
_STANDARD_ERRORS = np.array([10, 3, 1.6, 1.5, 1.6, 3, 10])
"""Divided by the root of the number of paths, these are the standard errors of the compared quantiles, in stds."""

_BY_CHANCE = 4
"""A difference of up to this many standard errors is put down to chance."""

_COMPARED_ROWS = 16
"""Changes over time are compared at about this many rows."""

_CLOSURE_PATHS = 4096
"""The changes of the closure come from this many of its paths."""


def agrees_with_paths(closure: History, estimator: ErrorEstimator, tolerance: float) -> bool:
    """Return whether the quantiles of a forecast, and its changes over time, are those of the simulated paths."""
    rows, states = estimator.shape
    table = estimator.table(2 * NODE_COUNT)
    moments = estimator.node_approximation.moments
    resolution = estimator.runs.resolution(moments).reshape(rows, states)
    chance = _BY_CHANCE / np.sqrt(len(table.weights))

    found = weighted_quantiles(table.paths, table.weights, _PROBABILITIES)
    claimed = closure.quantiles(_PROBABILITIES)[:, -rows:, :states]
    allowed = (tolerance + chance * _STANDARD_ERRORS[:, None, None]) * moments.stds + resolution
    goes_below_zero = (np.fmin.reduce(table.paths, axis=-1) > 0) & (claimed[0] < 0)
    goes_above_zero = (np.fmax.reduce(table.paths, axis=-1) < 0) & (claimed[-1] > 0)
    if not np.all(np.abs(claimed - found) <= allowed) or goes_below_zero.any() or goes_above_zero.any():
        return False

    # The start and some pairs of neighbouring rows show the memory over both short and long times.
    later = np.linspace(1, rows - 1, min(_COMPARED_ROWS // 2, rows - 1)).astype(int)
    compared = np.unique(np.concatenate([[0], later - 1, later]))
    first = len(closure.times) - rows
    path = closure.germs.joint_path(closure.distribution, 1).take(first + compared)
    start = closure.prior
    points = from_normals(path.families, sobol_normals(len(path.families), _CLOSURE_PATHS))
    claimed_stds = _changes(start.values_at(points[: len(start.germs)]), path.values(points)[:, :states]).std(axis=-1)
    found_changes = _changes(start.values_at(table.nodes.points), table.paths[compared])
    found_stds = weighted_moments(found_changes, table.weights).stds
    allowed = (tolerance + chance + _BY_CHANCE / np.sqrt(2 * _CLOSURE_PATHS)) * found_stds + resolution.max(axis=0)
    return bool(np.all(np.abs(claimed_stds - found_stds) <= allowed))


def _changes(starts: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """Return the changes of the states from the start and from each row, to the next row and to the last."""
    paths = np.concatenate([starts[None, : paths.shape[1]], paths])
    return np.concatenate([np.diff(paths, axis=0), paths[-1] - paths[:-1]])


def spread_over_forecast(start: State, history: History, scores: np.ndarray) -> np.ndarray:
    """Turn ``(..., variables, Q)`` normal scores into values of the first variables, wherever a forecast goes."""
    count = scores.shape[-2]
    means = np.vstack([start.moments.means, history.means])[:, :count]
    stds = np.vstack([start.moments.stds, history.stds])[:, :count]
    spreads = stds.max(axis=0) + np.ptp(means, axis=0) / 4
    return means.mean(axis=0)[:, None] + spreads[:, None] * scores


def runs_showing_linearity(solver: Solver, route: Route, closure: History) -> int:
    """Return how many runs showed a black box to be linear wherever its forecast goes, or 0 if it is not."""
    start = route.start
    is_plain = all(each.is_identity for each in (*start.series.transforms, *closure.transforms))
    if not start.is_series or not is_plain or start.basis.degree > closure.basis.degree:
        return 0
    fewest = REPLICATES * (2 + len(start) // REPLICATES)
    count = 1 << (fewest - 1).bit_length()
    scores = check_nodes((HERMITE,) * len(start), 0, count).points
    states, parameters = np.split(spread_over_forecast(start, closure, scores), [len(solver.links)])
    paths = solver.solve(states, parameters, route.rows).states.reshape(-1, count)
    if np.isnan(paths).any():
        return 0
    affine = total_degree_basis((HERMITE,) * len(start), 1).evaluate(scores)
    residuals = paths - np.linalg.lstsq(affine.T, paths.T)[0].T @ affine
    is_linear = np.all(residuals.std(axis=1) <= 1e-4 * paths.std(axis=1) + 1e-12 * np.abs(paths).max(axis=1))
    return count if is_linear else 0
