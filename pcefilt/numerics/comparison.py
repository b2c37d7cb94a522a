"""Compares a Gaussian with a density, on one small batch of wider nodes that is weighed by each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcefilt.numerics.density import LogDensity
from pcefilt.numerics.mixture import Mixture, SobolStream
from pcefilt.numerics.weights import log_sum

_WIDE_SHARE = 0.35  # With these shares, a tail or a plateau is seen too.
_PRIOR_SHARE = 0.15
_WIDER = 2.2
_CLOSE = 0.1  # in stds
_UNRELATED = 0.8  # From this distance on, three moments no longer describe the difference.


class Comparison(NamedTuple):
    """The nodes, with their `weights` under the density, and the `highest` log-density among them.

    Attributes
    ----------
    distance : float
        About the std of the ratio of the two densities, which bounds the error of any mean, in stds.
    error : float
        The largest error of a 2.5% or 97.5% point, in stds, from the first three moments (Cornish and Fisher).
    """

    points: np.ndarray
    weights: np.ndarray
    log_evidence: float
    highest: float
    distance: float
    error: float

    @property
    def is_close(self) -> bool:
        return max(self.distance, self.error) <= _CLOSE


@np.errstate(all="ignore")
def compare(density: LogDensity, gaussian: Mixture, count: int, with_prior: bool) -> Comparison:
    """Weigh `count` nodes by both. As the nodes are the same, their own errors nearly cancel."""
    parts = [(1.0, gaussian), (_WIDE_SHARE, gaussian.widened(_WIDER))]
    if with_prior:
        parts.append((_PRIOR_SHARE, density.prior))
    points, proposal = Mixture.joined(*parts).draw(count, SobolStream(density.size + 1))
    log_densities = np.array([np.nan_to_num(density(points), nan=-np.inf), gaussian.log_density(points)])
    log_weights = log_densities - proposal.log_density(points)
    totals = log_sum(log_weights.T)
    weights = np.exp(log_weights - totals[:, None])
    distance = np.sqrt(np.nansum(np.diff(weights, axis=0) ** 2 / weights.mean(axis=0)))

    means = weights @ points.T
    deviations = points - means[..., None]
    variances = np.vecdot(deviations**2, weights[:, None])
    skews = 0.47 * np.vecdot(deviations**3, weights[:, None]) / variances
    ends = [means + side * 1.96 * np.sqrt(variances) + skews for side in (-1, 1)]
    error = np.abs(np.diff(ends, axis=1) / np.sqrt(variances[1])).max()
    if distance > _UNRELATED:
        error = max(error, distance)
    error = float(np.nan_to_num(error, nan=10.0))
    return Comparison(points, weights[0], float(totals[0] - totals[1]), float(log_densities[0].max()), distance, error)
