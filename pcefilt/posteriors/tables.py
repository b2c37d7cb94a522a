"""Turns a posterior at weighted nodes into the `History` of a result, which has the states at every row."""

from __future__ import annotations

from collections.abc import Callable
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
from pcefilt.forecasts.history import History
from pcefilt.forecasts.path_maps import ModelRuns
from pcefilt.numerics.gain import triangular_root
from pcefilt.numerics.mixture import SobolStream
from pcefilt.numerics.valleys import modes_of
from pcefilt.numerics.weights import thin
from pcefilt.posteriors.cloud import Cloud
from pcefilt.posteriors.density import PosteriorDensity
from pcefilt.posteriors.filtered import FilteredLikelihood
from pcefilt.posteriors.innovations import best_point, filter_at, innovations_of_record, note_evidence
from pcefilt.posteriors.runs import RunLikelihood
from pcefilt.solvers.starts import started_values

# Under process noise, a smoother is run at each node that is kept. Their number is within these limits.
_FEWEST_SMOOTHED = 1024
_MOST_SMOOTHED = 8192
_MOST_NUMBERS = 2**22  # Within them, the paths hold at most so many numbers, which take 32 MB.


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
        """Divide a space of new germs among weighted points. Unless it `is_common`, only one record uses them."""
        cells = Cells((HERMITE,) * len(points), whitened(points, weights), weights, is_common=is_common)
        return cls(cells, new_germs(cells.families))


def history_of_runs(
    record: Record, density: PosteriorDensity, likelihood: RunLikelihood, cloud: Cloud, store: bool
) -> History:
    """Return the history of one record without process noise, with its diagnostics."""
    history = history_at_runs(record, likelihood, cloud, density.unknowns.values(cloud.points), store)
    note_evidence([history], [innovations_of_record(density, likelihood, cloud)], cloud.log_evidence)
    return history


def history_of_filters(
    record: Record, density: PosteriorDensity, likelihood: FilteredLikelihood, cloud: Cloud, store: bool
) -> History:
    """Return the history of one record with process noise, with its diagnostics."""
    from scipy.special import ndtri

    states = len(record.problem.model.states)
    cloud = thinned(cloud, states * len(likelihood.rows.times))
    values = density.unknowns.values(cloud.points)
    normals = ndtri(SobolStream(states).take(len(cloud.weights)))
    history = history_at_filters(record, likelihood, cloud, values, normals, store, density.advance)
    best = density.unknowns.values(best_point(density, cloud)[:, None])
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
    """Return the history of the runs from the `values` of the variables at the nodes, without diagnostics.

    Experiments that are fitted together pass their `common` nodes, so that their states stay correlated.
    """
    dynamics = record.problem.dynamics
    solver = likelihood.solver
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
    """Return the history in which each node has one path from its smoother's Gaussian, without diagnostics.

    The end of each path comes from the ``(states, Q)`` `normals`, and the rest from a fixed stream with this `seed`.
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
    """Return as many nodes of the cloud as can be smoothed, if the path of each holds so many `numbers`."""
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
    # The rows at the prior's time are expanded in the prior's coordinates, and the later ones in those of the bounds.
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
