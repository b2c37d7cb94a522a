"""The diagnostics of a posterior at nodes: the innovations that a filter would have had, and each row's evidence.

Nodes weigh a whole record at once, and so have no innovations. A Kalman filter on the model, linearised at the best
point, supplies them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.representations.nodes import weighted_moments
from pcefilt.forecasts.estimates import Estimates
from pcefilt.forecasts.history import History
from pcefilt.numerics.weights import resample
from pcefilt.posteriors.cloud import Cloud
from pcefilt.posteriors.density import Fit, PosteriorDensity
from pcefilt.posteriors.filtered import FilteredLikelihood
from pcefilt.posteriors.runs import RunLikelihood

_RIVALS = 16  # So many typical nodes are compared with the maximum of the search.
_DIFFERENCE = 0.03  # The step of a finite difference is so many stds of the posterior.
_WIDEST_STD = 0.03  # A posterior with a larger std, in stds of the prior, gets the step for this one.


class Belief(NamedTuple):
    """A Gaussian over the coordinates, by its `mean` relative to the best point and a `root` of its covariance."""

    mean: np.ndarray
    root: np.ndarray


def best_point(density: PosteriorDensity, cloud: Cloud) -> np.ndarray:
    """Return the maximum of the search, or a typical node if that has a higher density.

    Where the density has steps, as for a change point, the search may end on a step beside the highest. The nodes
    still find the posterior, but the residuals at that maximum would show an outlier that is none.
    """
    points = np.column_stack([cloud.best, cloud.points[:, resample(cloud.weights, _RIVALS)]])
    return points[:, np.nan_to_num(density(points), nan=-np.inf).argmax()]


def difference_steps(cloud: Cloud) -> np.ndarray:
    """Return a step for each coordinate that is small beside its posterior std."""
    return _DIFFERENCE * weighted_moments(cloud.points, cloud.weights).stds.clip(1e-9, _WIDEST_STD)


def filter_at(likelihood: FilteredLikelihood, values: np.ndarray) -> Estimates | None:
    """Return the filter's estimates at one column of `values`, or None if it fails."""
    filtered = next(likelihood.estimates(values))
    if filtered is None:
        return None
    filtered.estimates.report["converged"] = True  # A single pass has no iteration that could fail.
    return filtered.estimates


def innovations_of_record(density: PosteriorDensity, likelihood: RunLikelihood, cloud: Cloud) -> Estimates:
    """Return the innovations of a single record, whose filter starts from the prior."""
    best = best_point(density, cloud)
    steps = difference_steps(cloud)
    fit = density.fit(np.column_stack([best, best[:, None] + np.diag(steps)]))
    prior = Belief(-best, np.eye(len(best)))
    estimates, _ = linearised_filter(likelihood, density.unknowns.values(best[:, None]), fit, steps, prior)
    return estimates


@np.errstate(all="ignore")
def linearised_filter(
    likelihood: RunLikelihood, values: np.ndarray, fit: Fit, steps: np.ndarray, belief: Belief
) -> tuple[Estimates, Belief]:
    """Return the innovations of a Kalman filter on the linearised model, and the `belief` after the record.

    The first column of the `fit` is at the best point, which has these `values`. The others are one of the `steps`
    from it along each coordinate. The filter takes one reading after another, in Potter's square-root form. A reading
    with another noise law counts as a Gaussian one that has the same normal score and information.
    """
    jacobian = (fit.residuals[:, 1:] - fit.residuals[:, :1]) / steps / fit.stds[:, :1]
    jacobian[~np.isfinite(jacobian)] = 0.0
    scores = likelihood.scores(values)
    residuals = scores.normal[:, 0]
    mean, root = belief
    innovations = np.full(len(residuals), np.nan)
    stds = np.full(len(residuals), np.nan)
    for place in np.flatnonzero(~np.isnan(residuals)):
        loadings = jacobian[place] @ root
        innovation = residuals[place] + jacobian[place] @ mean
        std = np.sqrt(loadings @ loadings + 1)
        gain = root @ loadings / std
        mean = mean - gain * innovation / std
        root = root - np.outer(gain, loadings) / (std + 1)
        innovations[place] = innovation
        stds[place] = std
    noise_stds = np.where(scores.stds > 0, scores.stds, fit.stds[:, :1])[:, 0]  # A censored reading may have no noise.
    is_measured = ~np.isnan(likelihood.rows.values)
    return _as_estimates(is_measured, innovations * noise_stds, stds * noise_stds), Belief(mean, root)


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


def note_evidence(histories: Sequence[History], diagnostics: Sequence[Estimates | None], log_evidence: float) -> None:
    """Give each history its `diagnostics`, with log-likelihoods that add up to the evidence that the nodes found.

    What the rows lack of that evidence is shared out equally among the readings.
    """
    for history, estimates in zip(histories, diagnostics, strict=True):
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
