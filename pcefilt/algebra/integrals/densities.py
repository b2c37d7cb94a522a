"""The density of equally likely values."""

from __future__ import annotations

import itertools

import numpy as np

from pcefilt.algebra.integrals.curves import report_atoms
from pcefilt.algebra.polynomials.quadrature import normal_cdf

_ATOM_SHARE = 1 / 200
"""A value that repeats in more than this share of the points has a probability of its own, and no density."""

_FIRST_KNOTS = np.linspace(-4.0, 4.0, 41)
"""The normal scores of the first knots lie wide apart, to average out the scatter of the points."""

_REFINEMENTS = 24
"""Each refinement about halves an interval, so these can resolve an edge down to single points."""


def density_of(ordered: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Estimate the density at `x` from equally likely values in ascending order.

    It is the slope of a monotone cubic (Fritsch and Butland 1984) through their distribution function. Knots are added
    wherever the cubic is further off than scatter explains, which is at narrow modes, gaps and edges.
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
    return np.maximum(np.nan_to_num(cubic(x, 1)), 0.0) / len(ordered)
