"""A posterior at weighted nodes as the history of a result: its states at every row, and its diagnostics."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import Germ, new_germs
from pcefilt.algebra.representations.cells import Cells
from pcefilt.algebra.representations.distribution import Distribution, WeightedNodes
from pcefilt.algebra.representations.fitting import first_order_series
from pcefilt.algebra.representations.nodes import Moments, weighted_moments
from pcefilt.algebra.representations.pushforward import Pushforward
from pcefilt.algebra.representations.row_germs import RowGerms
from pcefilt.algebra.series.transforms import by_row
from pcefilt.filters.record import Record
from pcefilt.forecasts.estimates import Estimates
from pcefilt.forecasts.history import History
from pcefilt.forecasts.path_maps import ModelRuns
from pcefilt.numerics.gain import triangular_root
from pcefilt.numerics.mixture import SobolStream
from pcefilt.numerics.weights import thin
from pcefilt.posteriors.cloud import Cloud
from pcefilt.posteriors.density import PosteriorDensity
from pcefilt.posteriors.filtered import FilteredLikelihood
from pcefilt.posteriors.runs import RunLikelihood
from pcefilt.solvers.starts import started_values

_FEWEST_SMOOTHED, _MOST_SMOOTHED = 1024, 8192
_MOST_NUMBERS = 2**22
_DIFFERENCE = 0.03  # in stds of the posterior


def whitened(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """With no mean, and a unit covariance."""
    gaps = points - (points @ weights)[:, None]
    return np.linalg.lstsq(triangular_root(gaps * np.sqrt(weights)), gaps, rcond=1e-13)[0]


def history_of_runs(
    record: Record, target: PosteriorDensity, likelihood: RunLikelihood, cloud: Cloud, store: bool
) -> History:
    history = history_at_runs(record, likelihood, cloud, target.unknowns.values(cloud.points), store)
    note_evidence([history], innovations(target, [likelihood], cloud), cloud.log_evidence)
    return history


def history_at_runs(
    record: Record,
    likelihood: RunLikelihood,
    cloud: Cloud,
    values: np.ndarray,
    store: bool,
    common: tuple[Germ, ...] = (),
) -> History:
    """From the `values` of the variables at the nodes, whose germs it may have in `common` with other histories."""
    values = started_values(record.problem.dynamics, values, record.t0, record.start_inputs, likelihood.settling)
    count = len(record.problem.model.states)
    trajectories = likelihood.trajectories
    families = (HERMITE,) * len(cloud.points)
    cells = Cells(families, whitened(cloud.points, cloud.weights), cloud.weights, is_common=bool(common))
    paths: Distribution
    if record.problem.dynamics.equations is None:
        paths = _with_cells(WeightedNodes(cells, trajectories.in_own_units(likelihood.paths(values)), values[count:]))
    else:
        runs = ModelRuns(trajectories.dynamics, likelihood.rows, trajectories.tolerance)
        start = WeightedNodes(cells, values[None, :count], values[count:])
        paths = Pushforward(start, runs, np.arange(len(likelihood.rows.times)))
    history = _history(record, paths, store, common or new_germs(families))
    history.modes = cloud.mode_table(values)
    history.tally.forced_steps = trajectories.forced_steps
    return history


def _with_cells(paths: WeightedNodes) -> WeightedNodes:
    """The cells of nodes that several experiments have in common must not depend on the values of any one."""
    return paths if paths.nodes.is_common else paths.with_fitted_cells()


def history_of_filters(
    record: Record, target: PosteriorDensity, likelihood: FilteredLikelihood, cloud: Cloud, store: bool
) -> History:
    from scipy.special import ndtri

    count = len(record.problem.model.states)
    cloud = thinned(cloud, count * len(likelihood.rows.times))
    values, normals = target.unknowns.values(cloud.points), ndtri(SobolStream(count).take(len(cloud.weights)))
    history = history_at_filters(record, likelihood, cloud, values, normals, store, target.advance)
    note_evidence([history], [filter_at(likelihood, target.unknowns.values(cloud.best[:, None]))], cloud.log_evidence)
    return history


def thinned(cloud: Cloud, numbers: int) -> Cloud:
    """To as many nodes as can be smoothed, if each takes so many `numbers` to hold."""
    kept, weights = thin(cloud.weights, int(np.clip(_MOST_NUMBERS // numbers, _FEWEST_SMOOTHED, _MOST_SMOOTHED)))
    return cloud._replace(points=cloud.points[:, kept], weights=weights / weights.sum(), modes=cloud.modes[kept])


def filter_at(likelihood: FilteredLikelihood, values: np.ndarray) -> Estimates | None:
    found = next(likelihood.estimates(values))
    if found is None:
        return None
    found.estimates.report["converged"] = True  # a single pass has nothing to settle
    return found.estimates


def history_at_filters(
    record: Record,
    likelihood: FilteredLikelihood,
    cloud: Cloud,
    values: np.ndarray,
    normals: np.ndarray,
    store: bool,
    advance: Callable[[int], object],
    common: tuple[Germ, ...] = (),
    seed: int = 0,
) -> History:
    """Give each node one path from its smoother's Gaussian: the end from `normals`, and the rest from a `seed`."""
    stream = np.random.default_rng(seed)
    problem, rest, count = record.problem, likelihood.rest, len(normals)
    means, shifts, variances = np.full((3, len(likelihood.rows.times), *normals.shape), np.nan)
    for node, found in enumerate(likelihood.estimates(values, smoothed=True)):
        if found is not None:
            assert found.chain is not None
            means[..., node] = found.beliefs[..., 0]
            variances[..., node] = np.sum(found.beliefs[..., 1:] ** 2, axis=-1)
            shifts[..., node] = found.chain.deviations(normals[:, node], stream)
        advance(1)
    # The mixture's own moments are known better than those of the values drawn from it.
    (mean, between), (drawn_mean, drawn) = (
        weighted_moments(means, cloud.weights),
        weighted_moments(means + shifts, cloud.weights),
    )
    stretch = np.sqrt(between**2 + weighted_moments(variances, cloud.weights)[0]) / (drawn + 1e-300)
    states = mean[..., None] + (means + shifts - drawn_mean[..., None]) * stretch[..., None]
    for row, time in enumerate(likelihood.rows.times):
        states[row] = by_row(rest.prior_transforms if time == record.t0 else rest.transforms, states[row])
    parameters = values[len(values) - len(problem.dynamics.uncertain) :]
    states[0] = started_values(problem.dynamics, np.vstack([states[0], parameters]), record.t0, record.start_inputs)[
        :count
    ]
    points = whitened(cloud.points if common else np.vstack([cloud.points, normals]), cloud.weights)
    cells = Cells((HERMITE,) * len(points), points, cloud.weights, is_common=bool(common))
    paths = _with_cells(WeightedNodes(cells, states, parameters))
    history = _history(record, paths, store, common or new_germs(cells.families))
    history.modes = cloud.mode_table(np.nan_to_num(paths.take(np.array([0])).node_values[0]))
    return history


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


def innovations(target: PosteriorDensity, records: Sequence[RunLikelihood], cloud: Cloud) -> list[Estimates]:
    """Those of a Kalman filter on the model's linearisation at the peak, reading by reading through the `records`."""
    steps = _DIFFERENCE * weighted_moments(cloud.points, cloud.weights)[1].clip(1e-9, 0.03)
    _, misses, stds = target.fit(cloud.best[:, None] + steps[:, None] * np.eye(target.size, target.size + 1, 1))
    slopes, mean, root = np.nan_to_num((misses[:, 1:] - misses[:, :1]) / steps), -cloud.best, np.eye(target.size)
    # A reading with another law takes part as a Gaussian one with its normal score and its information.
    ends = np.cumsum([len(each.trajectories.dynamics.variables) for each in records])[:-1]
    peaks = np.split(target.unknowns.values(cloud.best[:, None]), ends)
    scores, widths = np.hstack([each.scores(peak) for each, peak in zip(records, peaks, strict=True)])[..., 0]
    widths = np.where(widths > 0, widths, stds[:, 0])  # a censored reading may have no noise
    found, slopes = np.empty((2, len(misses))), slopes * (widths / stds[:, 0])[:, None]
    for place, (miss, slope, std) in enumerate(zip(scores * widths, slopes, widths, strict=True)):
        loadings = slope @ root
        found[:, place] = innovation, spread = miss + slope @ mean, np.sqrt(loadings @ loadings + std**2)
        gain = root @ loadings / spread
        mean, root = (
            mean - gain * innovation / spread,
            root - np.outer(gain, loadings) / (spread + std),
        )  # Potter's form
    masks = [~np.isnan(each.rows.values) for each in records]
    return list(map(_as_estimates, masks, np.hsplit(found, np.cumsum([mask.sum() for mask in masks])[:-1])))


def _as_estimates(measured: np.ndarray, found: np.ndarray) -> Estimates:
    out = Estimates.empty(len(measured), 0, 0, measured.shape[1])
    out.innovations[measured], out.innovation_stds[measured] = found
    squares = (out.innovations / out.innovation_stds) ** 2
    out.report["nis"] = np.where(measured.any(axis=1), np.nansum(squares, axis=1), np.nan)
    out.report["log_likelihood"] = -0.5 * np.nansum(squares + np.log(2 * np.pi * out.innovation_stds**2), axis=1)
    return out


def note_evidence(histories: Sequence[History], outs: Sequence[Estimates | None], log_evidence: float) -> None:
    """Take the diagnostics of `outs`. What their rows' likelihoods lack of the evidence is shared out among them."""
    for history, out in zip(histories, outs, strict=True):
        if out is not None:
            history.innovations, history.innovation_stds, history.report = out.select(slice(1, None))[1:4]
    counts = [np.count_nonzero(~np.isnan(history.innovations), axis=1) for history in histories]
    lacking = log_evidence - sum(history.report["log_likelihood"].sum() for history in histories)
    share = lacking / max(sum(each.sum() for each in counts), 1)
    for history, each in zip(histories, counts, strict=True):
        history.report["log_likelihood"] += share * each
