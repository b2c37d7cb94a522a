"""Turns a posterior at weighted nodes into the history of a result: its states at every row, and its diagnostics."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import Germ, new_germs
from pcefilt.algebra.representations.distribution import Distribution, WeightedNodes
from pcefilt.algebra.representations.fitting import first_order_series
from pcefilt.algebra.representations.nodes import Moments, weighted_moments
from pcefilt.algebra.representations.pushforward import Pushforward
from pcefilt.algebra.representations.row_germs import RowGerms
from pcefilt.algebra.series.cells import Cells
from pcefilt.algebra.series.transforms import by_row
from pcefilt.filters.record import Record
from pcefilt.forecasts.estimates import Estimates
from pcefilt.forecasts.history import History
from pcefilt.forecasts.path_maps import ModelRuns
from pcefilt.numerics.gain import triangular_root
from pcefilt.numerics.mixture import SobolStream
from pcefilt.numerics.valleys import modes_of
from pcefilt.numerics.weights import resample, thin
from pcefilt.posteriors.cloud import Cloud
from pcefilt.posteriors.density import Fit, PosteriorDensity
from pcefilt.posteriors.filtered import FilteredLikelihood
from pcefilt.posteriors.runs import RunLikelihood
from pcefilt.solvers.starts import started_values

_FEWEST_SMOOTHED = 1024  # nodes at which a smoother is run
_MOST_SMOOTHED = 8192
_MOST_NUMBERS = 2**22  # in the paths of those nodes
_RIVALS = 16  # nodes that are compared with the maximum of the search
_DIFFERENCE = 0.03  # in stds of the posterior
_WIDEST_STD = 0.03  # A wider posterior gets the finite differences of one that has this std.


def whitened(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return ``(d, Q)`` points, shifted and scaled to have no mean and a unit covariance."""
    deviations = points - (points @ weights)[:, None]
    return np.linalg.lstsq(triangular_root(deviations * np.sqrt(weights)), deviations, rcond=1e-13)[0]


class CommonNodes(NamedTuple):
    """The `cells` of a posterior's nodes, and their `germs`. Experiments that are fitted together have the same."""

    cells: Cells
    germs: tuple[Germ, ...]

    @classmethod
    def at(cls, points: np.ndarray, weights: np.ndarray, is_common: bool = True) -> CommonNodes:
        cells = Cells((HERMITE,) * len(points), whitened(points, weights), weights, is_common=is_common)
        return cls(cells, new_germs(cells.families))


def history_of_runs(
    record: Record, target: PosteriorDensity, likelihood: RunLikelihood, cloud: Cloud, store: bool
) -> History:
    """Return the history of one record without process noise, with its diagnostics."""
    history = history_at_runs(record, likelihood, cloud, target.unknowns.values(cloud.points), store)
    note_evidence([history], [_innovations(target, likelihood, cloud)], cloud.log_evidence)
    return history


def history_of_filters(
    record: Record, target: PosteriorDensity, likelihood: FilteredLikelihood, cloud: Cloud, store: bool
) -> History:
    """Return the history of one record with process noise, with its diagnostics."""
    from scipy.special import ndtri

    states = len(record.problem.model.states)
    cloud = thinned(cloud, states * len(likelihood.rows.times))
    values = target.unknowns.values(cloud.points)
    normals = ndtri(SobolStream(states).take(len(cloud.weights)))
    history = history_at_filters(record, likelihood, cloud, values, normals, store, target.advance)
    best = target.unknowns.values(best_point(target, cloud)[:, None])
    note_evidence([history], [filter_at(likelihood, best)], cloud.log_evidence)
    return history


def history_at_runs(
    record: Record,
    likelihood: RunLikelihood,
    cloud: Cloud,
    values: np.ndarray,
    store: bool,
    common: CommonNodes | None = None,
) -> History:
    """Return the history of the runs from the `values` of the variables at the nodes."""
    dynamics = record.problem.dynamics
    solver = likelihood.trajectories
    values = started_values(dynamics, values, record.t0, record.start_inputs, likelihood.settling)
    initial, parameters = np.split(values, [len(dynamics.model.states)])
    cells, germs = common or CommonNodes.at(cloud.points, cloud.weights, is_common=False)
    paths: Distribution
    if dynamics.is_black_box:
        paths = _stored_paths(cells, solver.in_own_units(likelihood.paths(values)), parameters)
    else:
        runs = ModelRuns(solver.dynamics, likelihood.rows, solver.tolerance)
        start = WeightedNodes(cells, initial[None], parameters)
        paths = Pushforward(start, runs, np.arange(len(likelihood.rows.times)))
    history = _history(record, paths, store, germs)
    if common and isinstance(paths, Pushforward):  # The whole paths of very many experiments would fill the memory.
        runs.remember(start.node_values[0], paths.row_count - 1, paths.row(-1).table().paths[0].copy())
    history.modes = cloud.mode_table(values)
    history.tally.forced_steps = solver.forced_steps
    return history


def history_at_filters(
    record: Record,
    likelihood: FilteredLikelihood,
    cloud: Cloud,
    values: np.ndarray,
    normals: np.ndarray,
    store: bool,
    advance: Callable[[int], object],
    common: CommonNodes | None = None,
    seed: int = 0,
) -> History:
    """Return the history in which each node has one path from its smoother's Gaussian.

    The end of the path comes from the ``(states, Q)`` `normals`, and the rest from a fixed stream with this `seed`.
    """
    dynamics = record.problem.dynamics
    rest = likelihood.rest
    states = _smoothed_paths(likelihood, values, cloud.weights, normals, np.random.default_rng(seed), advance)
    for row, time in enumerate(likelihood.rows.times):
        states[row] = by_row(rest.prior_transforms if time == record.t0 else rest.transforms, states[row])
    parameters = values[len(values) - len(dynamics.uncertain) :]
    at_start = started_values(dynamics, np.vstack([states[0], parameters]), record.t0, record.start_inputs)
    states[0] = at_start[: len(normals)]

    cells, germs = common or CommonNodes.at(np.vstack([cloud.points, normals]), cloud.weights, is_common=False)
    history = _history(record, _stored_paths(cells, states, parameters), store, germs)
    history.modes = cloud.mode_table(np.nan_to_num(at_start))
    return history


def history_of_paths(record: Record, paths: np.ndarray, store: bool) -> History:
    """Return the history of equally likely ``(rows, variables, Q)`` paths, of which the first row is at the prior."""
    dynamics = record.problem.dynamics
    paths[0] = started_values(dynamics, paths[0], record.t0, record.start_inputs)
    count = len(dynamics.model.states)
    weights = np.full(paths.shape[-1], 1 / paths.shape[-1])
    cells, germs = CommonNodes.at(paths[-1], weights, is_common=False)
    table = _stored_paths(cells, paths[:, :count], paths[-1, count:])
    history = _history(record, table, store, germs)
    modes = modes_of(paths[0])
    history.modes = np.array([[weights[own].sum(), *np.median(paths[0][:, own], axis=1)] for own in modes])
    return history


def thinned(cloud: Cloud, numbers: int) -> Cloud:
    """Return as many nodes of the cloud as can be smoothed, if each takes so many `numbers` to hold."""
    affordable = int(np.clip(_MOST_NUMBERS // numbers, _FEWEST_SMOOTHED, _MOST_SMOOTHED))
    kept, weights = thin(cloud.weights, affordable)
    return cloud._replace(points=cloud.points[:, kept], weights=weights / weights.sum(), modes=cloud.modes[kept])


def _smoothed_paths(
    likelihood: FilteredLikelihood,
    values: np.ndarray,
    weights: np.ndarray,
    normals: np.ndarray,
    stream: np.random.Generator,
    advance: Callable[[int], object],
) -> np.ndarray:
    """Return ``(rows, states, Q)`` paths in the filter's coordinates, one from the smoother at each node."""
    means, deviations, variances = np.full((3, len(likelihood.rows.times), *normals.shape), np.nan)
    for node, smoothed in enumerate(likelihood.estimates(values, smoothed=True)):
        if smoothed is not None:
            assert smoothed.chain is not None
            means[..., node] = smoothed.beliefs[..., 0]
            variances[..., node] = np.sum(smoothed.beliefs[..., 1:] ** 2, axis=-1)
            deviations[..., node] = smoothed.chain.deviations(normals[:, node], stream)
        advance(1)

    # The moments of the mixture are known better than those of the paths, so the paths are scaled to have them.
    paths = means + deviations
    of_paths = weighted_moments(paths, weights)
    of_means = weighted_moments(means, weights)
    stds = np.sqrt(of_means.stds**2 + weighted_moments(variances, weights).means)
    factors = np.divide(stds, of_paths.stds, out=np.ones(stds.shape), where=of_paths.stds > 0)
    return of_means.means[..., None] + (paths - of_paths.means[..., None]) * factors[..., None]


def _stored_paths(cells: Cells, states: np.ndarray, parameters: np.ndarray) -> WeightedNodes:
    """Return paths that are kept as a table. Cells that experiments have in common are not fitted to any one."""
    paths = WeightedNodes(cells, states, parameters)
    return paths if cells.is_common else paths.with_fitted_cells()


def _history(record: Record, paths: Distribution, store: bool, germs: tuple[Germ, ...]) -> History:
    """Return the history of `paths`, whose first row is at the prior's time."""
    problem = record.problem
    rows = np.arange(paths.row_count)
    at_start = 1 + np.count_nonzero(record.rows.times == record.t0)
    opening, _ = first_order_series(paths.take(rows[:at_start]), problem.prior_transforms)
    series, moments = first_order_series(paths, problem.transforms)
    series.coefficients[:at_start] = opening.coefficients

    history = record.history(series.basis, store=True)
    history.germs = RowGerms(germs)
    history.function = paths.take(rows[1:])
    history.close(series.coefficients[1:], Moments(moments.means[1:], moments.stds[1:]))
    # The first row of a pushforward is its start, which needs no run.
    start = paths.start if isinstance(paths, Pushforward) else paths.row(0)
    history.open_with(series.coefficients[0], start, Moments(moments.means[0], moments.stds[0]))
    return history if store else replace(history, coefficients=history.coefficients[-1:].copy())


def best_point(target: PosteriorDensity, cloud: Cloud) -> np.ndarray:
    """Return the maximum of the search, or a typical node if that has a higher density.

    Where the density has steps, as for a change point, the search may end on a step beside the highest. The nodes
    still find the posterior, but the residuals at that maximum would show an outlier that is none.
    """
    points = np.column_stack([cloud.best, cloud.points[:, resample(cloud.weights, _RIVALS)]])
    return points[:, np.nan_to_num(target(points), nan=-np.inf).argmax()]


def filter_at(likelihood: FilteredLikelihood, values: np.ndarray) -> Estimates | None:
    """Return the filter's estimates at one column of `values`, or None if it fails."""
    filtered = next(likelihood.estimates(values))
    if filtered is None:
        return None
    filtered.estimates.report["converged"] = True  # A single pass has no iteration that could fail.
    return filtered.estimates


def difference_steps(cloud: Cloud) -> np.ndarray:
    """Return a step for each coordinate that is small beside its posterior."""
    return _DIFFERENCE * weighted_moments(cloud.points, cloud.weights).stds.clip(1e-9, _WIDEST_STD)


def _innovations(target: PosteriorDensity, likelihood: RunLikelihood, cloud: Cloud) -> Estimates:
    best = best_point(target, cloud)
    steps = difference_steps(cloud)
    fit = target.fit(np.column_stack([best, best[:, None] + np.diag(steps)]))
    prior = Belief(-best, np.eye(len(best)))
    return innovations(likelihood, target.unknowns.values(best[:, None]), fit, steps, prior)[0]


class Belief(NamedTuple):
    """The `mean` of the coordinates less the best point, and a `root` of their covariance."""

    mean: np.ndarray
    root: np.ndarray


@np.errstate(all="ignore")
def innovations(
    likelihood: RunLikelihood, values: np.ndarray, fit: Fit, steps: np.ndarray, belief: Belief
) -> tuple[Estimates, Belief]:
    """Return the innovations of a Kalman filter on the linearised model, and the `belief` after the record.

    The `fit` is that at the best point, which has these `values`, and then a step along each coordinate from it. The
    filter takes one reading after another, in Potter's square-root form. A reading with another law takes part as a
    Gaussian one that has its normal score and its information.
    """
    jacobian = (fit.residuals[:, 1:] - fit.residuals[:, :1]) / steps / fit.stds[:, :1]
    jacobian[~np.isfinite(jacobian)] = 0.0
    scores = likelihood.scores(values)
    residuals = scores.normal[:, 0]
    mean, root = belief
    found = np.full((2, len(residuals)), np.nan)
    for place in np.flatnonzero(~np.isnan(residuals)):
        loadings = jacobian[place] @ root
        innovation = residuals[place] + jacobian[place] @ mean
        std = np.sqrt(loadings @ loadings + 1)
        gain = root @ loadings / std
        mean = mean - gain * innovation / std
        root = root - np.outer(gain, loadings) / (std + 1)
        found[:, place] = innovation, std
    found *= np.where(scores.stds > 0, scores.stds, fit.stds[:, :1])[:, 0]  # A censored reading may have no noise.
    return _as_estimates(~np.isnan(likelihood.rows.values), *found), Belief(mean, root)


def _as_estimates(is_measured: np.ndarray, innovations: np.ndarray, stds: np.ndarray) -> Estimates:
    """Return estimates that hold only the diagnostics of the readings in a ``(rows, sensors)`` mask."""
    estimates = Estimates.empty(len(is_measured), 0, 0, is_measured.shape[1])
    estimates.innovations[is_measured] = innovations
    estimates.innovation_stds[is_measured] = stds
    squares = (estimates.innovations / estimates.innovation_stds) ** 2
    log_densities = -0.5 * (squares + np.log(2 * np.pi * estimates.innovation_stds**2))
    estimates.report["nis"] = np.where(np.isnan(squares).all(axis=1), np.nan, np.nansum(squares, axis=1))
    estimates.report["log_likelihood"] = np.nansum(log_densities, axis=1)
    return estimates


def note_evidence(histories: Sequence[History], outs: Sequence[Estimates | None], log_evidence: float) -> None:
    """Give each history the diagnostics of its entry in `outs`, with log-likelihoods that add up to the evidence.

    What the rows lack of the evidence is shared out equally among the readings.
    """
    for history, estimates in zip(histories, outs, strict=True):
        if estimates is not None:
            after_start = estimates.select(slice(1, None))
            history.innovations = after_start.innovations
            history.innovation_stds = after_start.innovation_stds
            history.report = after_start.report
    counts = [np.count_nonzero(~np.isnan(history.innovations), axis=1) for history in histories]
    lacking = log_evidence - sum(history.report["log_likelihood"].sum() for history in histories)
    share = lacking / max(sum(each.sum() for each in counts), 1)
    for history, readings_by_row in zip(histories, counts, strict=True):
        history.report["log_likelihood"] += share * readings_by_row
