"""Tests a Gaussian approximation of a density, on one small batch of nodes that is weighted by each of the two."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcefilt.numerics.density import LogDensity
from pcefilt.numerics.mixture import Mixture, SobolStream
from pcefilt.numerics.weights import log_sum

# The nodes come from the Gaussian, a wider copy and the prior, so that a long tail or a plateau is seen too.
_WIDE_SHARE = 0.35  # This is the weight of the wider copy, where the Gaussian has 1.
_PRIOR_SHARE = 0.15  # This is the weight of the prior.
_WIDER = 2.2  # The copy has so many times the Gaussian's stds.

_CLOSE = 0.1  # The Gaussian is accepted if its errors are below this, in stds.
_UNRELATED = 0.8  # From this distance on, three moments no longer describe the difference.
_NORMAL_QUANTILE = 1.96  # This is the 97.5% point of the standard normal law, z.
_SKEW_FACTOR = 0.47  # This is (z² - 1) / 6, by which the skewness moves that point (Cornish and Fisher 1938).
_UNDEFINED_ERROR = 10.0  # This error is reported where the moments are NaN, as when every run fails.


class Comparison(NamedTuple):
    """What a batch of nodes shows of the difference between a density and a Gaussian.

    Attributes
    ----------
    points, weights : (d, Q) and (Q,) arrays
        The nodes, and their weights under the density.
    log_evidence : float
        The logarithm of the density's integral.
    highest : float
        The highest log-density at a node.
    distance : float
        About the std of the ratio of the two densities, which bounds the error of any mean, in stds.
    error : float
        The largest error of a 2.5% or 97.5% point, in stds, from the first three moments.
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
    """Compare a density with a `gaussian` on `count` nodes, some of which come from the prior if `with_prior`.

    Both are integrated on the same nodes, so the sampling errors nearly cancel in their difference.
    """
    parts = [(1.0, gaussian), (_WIDE_SHARE, gaussian.widened(_WIDER))]
    if with_prior:
        parts.append((_PRIOR_SHARE, density.prior))
    points, proposal = Mixture.joined(*parts).draw(count, SobolStream(density.size + 1))
    # From here on, row 0 of each array belongs to the density and row 1 to the Gaussian.
    log_densities = np.array([np.nan_to_num(density(points), nan=-np.inf), gaussian.log_density(points)])
    log_weights = log_densities - proposal.log_density(points)
    totals = log_sum(log_weights.T)
    weights = np.exp(log_weights - totals[:, None])
    distance = np.sqrt(np.nansum(np.diff(weights, axis=0) ** 2 / weights.mean(axis=0)))

    means = weights @ points.T
    deviations = points - means[..., None]
    variances = np.vecdot(deviations**2, weights[:, None])
    skews = _SKEW_FACTOR * np.vecdot(deviations**3, weights[:, None]) / variances
    ends = [means + side * _NORMAL_QUANTILE * np.sqrt(variances) + skews for side in (-1, 1)]
    error = np.abs(np.diff(ends, axis=1) / np.sqrt(variances[1])).max()
    if distance > _UNRELATED:
        error = max(error, distance)
    error = float(np.nan_to_num(error, nan=_UNDEFINED_ERROR))
    return Comparison(points, weights[0], float(totals[0] - totals[1]), float(log_densities[0].max()), distance, error)
