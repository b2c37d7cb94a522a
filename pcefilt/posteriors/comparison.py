"""Compares a Gaussian with the posterior, on one small batch of nodes that is weighed by each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcefilt.numerics.mixture import Mixture, SobolStream, log_sum
from pcefilt.posteriors.target import Target

_WIDE_SHARE, _WIDER, _PRIOR_SHARE = 0.35, 2.2, 0.15  # so that a tail or a plateau is seen too
_CLOSE = 0.1  # in stds


class Comparison(NamedTuple):
    """The nodes, with their `weights` under the posterior, and the `highest` log-density among them.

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
def compare(target: Target, gaussian: Mixture, count: int, with_prior: bool) -> Comparison:
    """As both are weighed on the same nodes, the nodes' own errors nearly cancel."""
    parts = [(1.0, gaussian), (_WIDE_SHARE, gaussian.widened(_WIDER)), (_PRIOR_SHARE, target.prior)]
    points, laid = Mixture.joined(*parts[: 2 + with_prior]).lay(count, SobolStream(target.size + 1))
    densities = np.array([np.nan_to_num(target.log_density(points), nan=-np.inf), gaussian.log_density(points)])
    logarithms = densities - laid.log_density(points)
    totals = log_sum(logarithms.T)
    weights = np.exp(logarithms - totals[:, None])
    distance = np.sqrt(np.nansum(np.diff(weights, axis=0) ** 2 / weights.mean(axis=0)))
    means = weights @ points.T
    gaps = points - means[..., None]
    variances, thirds = (np.vecdot(gaps**power, weights[:, None]) for power in (2, 3))
    ends = [means + side * 1.96 * np.sqrt(variances) + 0.47 * thirds / variances for side in (-1, 1)]
    error = np.abs(np.diff(ends, axis=1) / np.sqrt(variances[1])).max()
    error = float(np.nan_to_num(max(error, distance) if distance > 0.8 else error, nan=10.0))
    return Comparison(points, weights[0], float(totals[0] - totals[1]), float(densities[0].max()), distance, error)
