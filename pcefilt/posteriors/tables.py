"""A posterior at weighted nodes as the history of a result: its states at every row, and its diagnostics."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import Germ, new_germs
from pcefilt.algebra.series.transforms import by_row
from pcefilt.filters.record import Record
from pcefilt.forecasts.estimates import Estimates
from pcefilt.forecasts.history import History
from pcefilt.forecasts.node_runs import NodeRuns
from pcefilt.forecasts.node_tables import first_order, tabulate, weighted_moments
from pcefilt.forecasts.paths import NodeValues, Paths
from pcefilt.forecasts.route import in_own_units
from pcefilt.numerics.gain import triangular_root
from pcefilt.numerics.mixture import SobolStream
from pcefilt.posteriors.examination import Cloud, mode_table
from pcefilt.posteriors.filtered import FilteredLikelihood
from pcefilt.posteriors.quadrature import thin
from pcefilt.posteriors.runs import RunLikelihood
from pcefilt.posteriors.target import Target
from pcefilt.solvers.starts import started_values

_FEWEST_SMOOTHED, _MOST_SMOOTHED = 1024, 8192
_MOST_NUMBERS = 2**22
_DIFFERENCE = 0.03  # in stds of the posterior


def whitened(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """With no mean, and a unit covariance."""
    gaps = points - (points @ weights)[:, None]
    return np.linalg.lstsq(triangular_root(gaps * np.sqrt(weights)), gaps, rcond=1e-13)[0]


def history_of_runs(record: Record, target: Target, likelihood: RunLikelihood, cloud: Cloud, store: bool) -> History:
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
    count, trajectories = len(record.problem.model.states), likelihood.trajectories
    families, points = (HERMITE,) * len(cloud.points), whitened(*cloud[:2])
    start = NodeValues(families, points, cloud.weights, values[None, :count], values[count:], bool(common))
    germs = common or new_germs(families)
    paths: Paths
    if record.problem.dynamics.equations is None:
        paths = replace(start, states=in_own_units(trajectories, likelihood.paths(values)))
        history = _history(record, paths, [paths], store, germs)
    else:
        paths = NodeRuns(trajectories.dynamics, likelihood.rows, start, trajectories.tolerance)
        history = _history(record, paths, paths.blocks(), store, germs)
    history.modes, history.tally.forced_steps = mode_table(cloud, values), trajectories.forced_steps
    return history


def history_of_filters(
    record: Record, target: Target, likelihood: FilteredLikelihood, cloud: Cloud, store: bool
) -> History:
    from scipy.special import ndtri

    count = len(record.problem.model.states)
    cloud = thinned(cloud, count * len(likelihood.rows.times))
    values, normals = target.unknowns.values(cloud.points), ndtri(SobolStream(count).take(len(cloud.weights)))
    history = history_at_filters(record, likelihood, cloud, values, normals, store, target.advance)
    note_evidence([history], [filter_at(likelihood, target.unknowns.values(cloud.peak[:, None]))], cloud.log_evidence)
    return history


def thinned(cloud: Cloud, numbers: int) -> Cloud:
    """To as many nodes as can be smoothed, if each takes so many `numbers` to hold."""
    kept, weights = thin(cloud.weights, int(np.clip(_MOST_NUMBERS // numbers, _FEWEST_SMOOTHED, _MOST_SMOOTHED)))
    return cloud._replace(points=cloud.points[:, kept], weights=weights / weights.sum(), modes=cloud.modes[kept])


def filter_at(likelihood: FilteredLikelihood, values: np.ndarray) -> Estimates | None:
    found = next(likelihood.estimates(values))
    if found is None:
        return None
    found[0].report["converged"] = True  # a single pass has nothing to settle
    return found[0]


def history_at_filters(
    record: Record,
    likelihood: FilteredLikelihood,
    cloud: Cloud,
    values: np.ndarray,
    normals: np.ndarray,
    store: bool,
    advance: Callable[[int], object],
    is_common: bool = False,
) -> History:
    """Each node holds one value from its smoother's Gaussian at each row, so rows are not jointly distributed."""
    problem, rest, count = record.problem, likelihood.rest, len(normals)
    means, shifts, variances = np.full((3, len(likelihood.rows.times), *normals.shape), np.nan)
    for node, found in enumerate(likelihood.estimates(values, smoothed=True)):
        if found is not None:
            means[..., node], roots = found[1][..., 0], found[1][..., 1:]
            shifts[..., node], variances[..., node] = roots @ normals[:, node], np.vecdot(roots, roots)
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
    points = whitened(cloud.points if is_common else np.vstack([cloud.points, normals]), cloud.weights)
    paths = NodeValues((HERMITE,) * len(points), points, cloud.weights, states, parameters, is_common)
    history = _history(record, paths, [paths], store, ())
    history.modes = mode_table(cloud, paths.row(0)[0])
    return history


def _history(
    record: Record, paths: Paths, blocks: Iterable[NodeValues], store: bool, germs: tuple[Germ, ...]
) -> History:
    problem, at_start = record.problem, 1 + np.count_nonzero(record.rows.times == record.t0)
    opening, nodes = np.array([paths.tabulated(row).row()[0] for row in range(at_start)]), paths.tabulated(0)
    coefficients, tables = tabulate(blocks, problem.transforms)
    coefficients[:at_start] = first_order(opening, problem.prior_transforms, nodes)

    history = record.history(total_degree_basis(nodes.families, 1), store=True)
    history.paths, history.shared_germs = paths, germs
    history.close(coefficients[1:], *tables[:, 1:])
    history.open_with(coefficients[0], tables[:, 0])
    return history if store else replace(history, coefficients=history.coefficients[-1:].copy())


def innovations(target: Target, records: Sequence[RunLikelihood], cloud: Cloud) -> list[Estimates]:
    """Those of a Kalman filter on the model's linearisation at the peak, reading by reading through the `records`."""
    steps = _DIFFERENCE * weighted_moments(cloud.points, cloud.weights)[1].clip(1e-9, 0.03)
    _, misses, stds = target.fit(cloud.peak[:, None] + steps[:, None] * np.eye(target.size, target.size + 1, 1))
    slopes, mean, root = np.nan_to_num((misses[:, 1:] - misses[:, :1]) / steps), -cloud.peak, np.eye(target.size)
    # A reading with another law takes part as a Gaussian one with its normal score and its information.
    ends = np.cumsum([len(each.trajectories.dynamics.variables) for each in records])[:-1]
    peaks = np.split(target.unknowns.values(cloud.peak[:, None]), ends)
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
