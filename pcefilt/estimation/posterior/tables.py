"""A posterior at weighted nodes as the history of a result: its states at every row, and its diagnostics."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pcefilt.algebra.distributions.coordinates import triangular_root
from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import new_germs
from pcefilt.algebra.series.transforms import by_row
from pcefilt.estimation.posterior.examination import Cloud, mode_table
from pcefilt.estimation.posterior.filtered import FilteredLikelihood
from pcefilt.estimation.posterior.mixture import SobolStream
from pcefilt.estimation.posterior.quadrature import thin
from pcefilt.estimation.posterior.runs import RunLikelihood
from pcefilt.estimation.posterior.target import Target
from pcefilt.estimation.record import Record
from pcefilt.forecasting.node_runs import NodeRuns
from pcefilt.forecasting.route import in_own_units
from pcefilt.timeline.estimates import Estimates
from pcefilt.timeline.history import History
from pcefilt.timeline.node_tables import first_order, tabulate, weighted_moments
from pcefilt.timeline.paths import NodeValues, Paths

_FEWEST_SMOOTHED, _MOST_SMOOTHED = 1024, 8192
_MOST_NUMBERS = 2**22
_DIFFERENCE = 0.03  # in stds of the posterior


def whitened(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """With no mean, and a unit covariance."""
    gaps = points - (points @ weights)[:, None]
    return np.linalg.lstsq(triangular_root(gaps * np.sqrt(weights)), gaps, rcond=1e-13)[0]


def history_of_runs(record: Record, target: Target, likelihood: RunLikelihood, cloud: Cloud, store: bool) -> History:
    values, count, trajectories = (
        record.problem.dynamics.started(target.unknowns.values(cloud.points), record.t0, record.rows.inputs[0]),
        len(record.problem.model.states),
        likelihood.trajectories,
    )
    start = NodeValues(
        (HERMITE,) * target.size, whitened(*cloud[:2]), cloud.weights, values[None, :count], values[count:]
    )
    paths: Paths
    if record.problem.dynamics.equations is None:
        paths = replace(start, states=in_own_units(trajectories, likelihood.paths(values)))
        history = _history(record, paths, [paths], store, shared=True)
    else:
        paths = NodeRuns(trajectories.dynamics, likelihood.rows, start, trajectories.tolerance)
        history = _history(record, paths, paths.blocks(), store, shared=True)
    history.modes, history.tally.forced_steps = mode_table(cloud, values), trajectories.forced_steps
    _note_evidence(history, _innovations(target, likelihood, cloud), cloud.log_evidence)
    return history


def history_of_filters(
    record: Record, target: Target, likelihood: FilteredLikelihood, cloud: Cloud, store: bool
) -> History:
    """Each node holds one value from its smoother's Gaussian at each row, so rows are not jointly distributed."""
    from scipy.special import ndtri

    problem, rest, rows = record.problem, likelihood.rest, len(likelihood.rows.times)
    count = len(problem.model.states)
    kept, weights = thin(cloud.weights, int(np.clip(_MOST_NUMBERS // (rows * count), _FEWEST_SMOOTHED, _MOST_SMOOTHED)))
    cloud = cloud._replace(points=cloud.points[:, kept], weights=weights / weights.sum(), modes=cloud.modes[kept])
    values, normals = target.unknowns.values(cloud.points), ndtri(SobolStream(count).take(len(kept)))
    means, shifts, variances = np.full((3, rows, count, len(kept)), np.nan)
    for node, found in enumerate(likelihood.estimates(values, smoothed=True)):
        if found is not None:
            means[..., node], roots = found[1][..., 0], found[1][..., 1:]
            shifts[..., node], variances[..., node] = roots @ normals[:, node], np.vecdot(roots, roots)
        target.advance(1)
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
    states[0] = problem.dynamics.started(np.vstack([states[0], parameters]), record.t0, record.rows.inputs[0])[:count]
    points = whitened(np.vstack([cloud.points, normals]), cloud.weights)
    paths = NodeValues((HERMITE,) * len(points), points, cloud.weights, states, parameters)
    history = _history(record, paths, [paths], store, shared=False)
    history.modes = mode_table(cloud, paths.row(0)[0])
    if found := next(likelihood.estimates(target.unknowns.values(cloud.peak[:, None]))):
        found[0].report["converged"] = True  # a single pass has nothing to settle
        _note_evidence(history, found[0], cloud.log_evidence)
    return history


def _history(record: Record, paths: Paths, blocks: Iterable[NodeValues], store: bool, *, shared: bool) -> History:
    problem, at_start = record.problem, 1 + np.count_nonzero(record.rows.times == record.t0)
    opening, nodes = np.array([paths.tabulated(row).row()[0] for row in range(at_start)]), paths.tabulated(0)
    coefficients, tables = tabulate(blocks, problem.transforms)
    coefficients[:at_start] = first_order(opening, problem.prior_transforms, nodes)

    history = record.history(total_degree_basis(nodes.families, 1), store=True)
    history.paths, history.shared_germs = paths, new_germs(nodes.families) if shared else ()
    history.close(coefficients[1:], *tables[:, 1:])
    history.open_with(coefficients[0], tables[:, 0])
    return history if store else replace(history, coefficients=history.coefficients[-1:].copy())


def _innovations(target: Target, likelihood: RunLikelihood, cloud: Cloud) -> Estimates:
    """Those of a Kalman filter on the model's linearisation at the peak, one reading at a time."""
    steps = _DIFFERENCE * weighted_moments(cloud.points, cloud.weights)[1].clip(1e-9, 0.03)
    _, misses, stds = target.fit(cloud.peak[:, None] + steps[:, None] * np.eye(target.size, target.size + 1, 1))
    slopes, mean, root = np.nan_to_num((misses[:, 1:] - misses[:, :1]) / steps), -cloud.peak, np.eye(target.size)
    # A reading with another law takes part as a Gaussian one with its normal score and its information.
    scores, widths = (each[:, 0] for each in likelihood.scores(target.unknowns.values(cloud.peak[:, None])))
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
    measured = ~np.isnan(likelihood.rows.values)
    out = Estimates.empty(len(measured), 0, 0, measured.shape[1])
    out.innovations[measured], out.innovation_stds[measured] = found
    squares = (out.innovations / out.innovation_stds) ** 2
    out.report["nis"] = np.where(measured.any(axis=1), np.nansum(squares, axis=1), np.nan)
    out.report["log_likelihood"] = -0.5 * np.nansum(squares + np.log(2 * np.pi * out.innovation_stds**2), axis=1)
    return out


def _note_evidence(history: History, out: Estimates, log_evidence: float) -> None:
    """Take the diagnostics of `out`. What its rows' likelihoods lack of the evidence is shared out among them."""
    history.innovations, history.innovation_stds, history.report = (
        out.innovations[1:],
        out.innovation_stds[1:],
        out.report[1:],
    )
    counts, terms = np.count_nonzero(~np.isnan(history.innovations), axis=1), history.report["log_likelihood"]
    terms += (log_evidence - terms.sum()) * counts / counts.sum()
