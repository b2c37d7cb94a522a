"""The density of equally likely values."""

from __future__ import annotations

import itertools

import numpy as np

from pcefilt.algebra.integrals.curves import report_atoms
from pcefilt.algebra.polynomials.quadrature import normal_cdf, normal_quantile

_ATOM_SHARE = 1 / 200
"""A value that repeats in more than this share of the points has a probability of its own, and no density."""

_FIRST_KNOTS = np.linspace(-4.0, 4.0, 41)
"""The normal scores of the first knots lie wide apart, to average out the scatter of the points."""

_REFINEMENTS = 24
"""Each refinement about halves an interval, so these can resolve an edge down to single points."""

_SIGNIFICANT = 6.0
"""A bend of the log-density by so many standard errors is real, although knots go where the scatter is largest."""

_PENALTIES = np.geomspace(1.0, 1e8, 17)
"""The smoother tries each of these weights on its penalty."""


def density_of(ordered: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Estimate the density at `x` from equally likely values in ascending order.

    It is the slope of a monotone cubic (Fritsch and Butland 1984) through their distribution function. Knots are added
    wherever the cubic is further off than scatter explains, which is at narrow modes, gaps and edges. Values
    that repeat come from a table of weighted nodes. They are far fewer, so their scatter is smoothed out too.
    """
    from scipy.interpolate import PchipInterpolator

    values, counts = np.unique(ordered, return_counts=True)
    continuous = counts <= max(_ATOM_SHARE * len(ordered), 1)
    values = values[continuous]
    counts = counts[continuous]
    report_atoms(counts.sum() / len(ordered))
    if len(values) < 2:
        return np.zeros(x.shape)

    ranks = np.cumsum(counts) - counts / 2
    rank_variances = np.cumsum(counts**2.0)
    last = len(values) - 1
    knots = np.union1d(np.searchsorted(ranks, normal_cdf(_FIRST_KNOTS) * ranks[-1]).clip(max=last), [0, last])
    for _ in range(_REFINEMENTS):
        cubic = PchipInterpolator(values[knots], ranks[knots], extrapolate=False)
        residuals = np.abs(cubic(values) - ranks)
        added = []
        for start, stop in itertools.pairwise(knots):
            # This is the Kolmogorov-Smirnov bound at about the 2% level, with an allowance for a handful of points.
            bound = 1.5 * np.sqrt(rank_variances[stop] - rank_variances[start]) + 4
            if residuals[start:stop].max() > bound:
                added.append(start + np.argmax(residuals[start:stop]))
        if not added:
            break
        knots = np.union1d(knots, added)
    if np.mean(counts) > 2 and len(knots) > 4:
        smoothed = _smoothed_ranks(
            values[knots], ranks[knots] / counts.sum(), rank_variances[knots] / counts.sum() ** 2
        )
        cubic = PchipInterpolator(values[knots], counts.sum() * smoothed, extrapolate=False)
    return np.maximum(np.nan_to_num(cubic(x, 1)), 0.0) / len(ordered)


def _smoothed_ranks(knots: np.ndarray, ranks: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the probabilities up to the knots without their scatter, whose `variances` add up likewise.

    This is Whittaker's smoother, with the penalty that Schwarz's criterion prefers. It draws the log-density of the
    intervals towards a parabola in their normal scores, which it is for a normal and for a uniform.
    """
    masses = np.diff(ranks)
    heights = np.log(masses / np.diff(knots))
    weights = masses**2 / np.diff(variances)
    scores = normal_quantile(ranks[:-1] + masses / 2)
    bends = np.eye(len(scores))
    for order in (1, 2, 3):
        bends = np.diff(bends, axis=0) / (scores[order:] - scores[:-order])[:, None]
    bends /= np.linalg.norm(bends, axis=1, keepdims=True)
    bends = bends[(bends @ heights) ** 2 < _SIGNIFICANT**2 * (bends**2 @ (1 / weights))]

    smoothers = np.linalg.inv(np.diag(weights) + _PENALTIES[:, None, None] * (bends.T @ bends)) * weights
    fits = smoothers @ heights
    criteria = (fits - heights) ** 2 @ weights + np.log(len(heights)) * np.trace(smoothers, axis1=1, axis2=2)
    smoothed = np.exp(fits[criteria.argmin()]) * np.diff(knots)
    return np.append(0.0, np.cumsum(smoothed)) * masses.sum() / smoothed.sum()
