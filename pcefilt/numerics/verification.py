"""What "verified" means for a posterior: a second, wider set of nodes agrees with it, and has no heavy weights."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.density import LogDensity
from pcefilt.numerics.importance_nodes import Weighted
from pcefilt.numerics.maximise import heaviest
from pcefilt.numerics.trust_region import Maximum, local_maxima
from pcefilt.numerics.weights import pareto_shape, weighted_quantiles

TOLERANCE = 0.25
"""How far the two sets may differ, in stds, on the median and the ends of the 95% interval of each coordinate."""

_PROBABILITIES = np.array([0.025, 0.5, 0.975])
# Between two modes a quantile is ill-defined. So it counts as moving no faster than this, in stds for each unit of
# probability, which is about 3.5 times as fast as that of a normal.
_STEEPEST = np.array([60.0, 8.0, 60.0])
_HEAVY_TAIL = 0.7  # Above this Pareto shape k, importance sampling is unreliable (Vehtari et al. 2024).
_HARMLESS_WEIGHT = 0.01  # Pareto's k ignores the scale of the weights. A tail below this cannot move a quantile far.

_EDGE = 0.01  # The search of a tail begins at the quantile that leaves this probability outside.
_BEYOND_EDGE = (0.3, 0.7, 1.1)  # Its starts lie so many stds further out.
_PROFILE_STEPS = 4  # Each start takes only so many steps, as it just has to place a component of a proposal.


class Verification(NamedTuple):
    """The largest `disagreement` of a quantile, in stds, and whether the second set's weights have a light tail."""

    disagreement: float
    has_light_tail: bool

    @property
    def has_passed(self) -> bool:
        return self.disagreement <= TOLERANCE and self.has_light_tail


def verify(first: Weighted, second: Weighted) -> Verification:
    """Compare the quantiles of a `first` set of nodes with those of a `second`, to which no proposal was fitted."""
    if not second.weights.any():
        return Verification(np.inf, has_light_tail=False)
    ours = weighted_quantiles(*first, _PROBABILITIES)
    theirs = weighted_quantiles(*second, _PROBABILITIES)
    distances = np.abs(theirs - ours) / _stds(first)
    masses_between = np.abs((first.points < theirs[..., None]) @ first.weights - _PROBABILITIES[:, None])
    # Beyond all of the first nodes, the mass between the two says nothing of how far apart they are.
    masses_between[(theirs < first.points.min(axis=1)) | (theirs > first.points.max(axis=1))] = np.inf
    disagreement = np.minimum(distances, _STEEPEST[:, None] * masses_between).max()
    has_light_tail = second.weights.max() <= _HARMLESS_WEIGHT or pareto_shape(second.weights) <= _HEAVY_TAIL
    return Verification(float(disagreement), bool(has_light_tail))


def tail_maxima(density: LogDensity, nodes: Weighted, budget: Budget) -> list[Maximum]:
    """Return points in the tails at which the density still has mass, beyond the bulk of the `nodes`.

    Each coordinate in turn is held at values in its tails, and the density is maximised over the others. A funnel may
    be so thin there that no wider proposal hits it, but this local search does.
    """
    size = density.size
    edges = weighted_quantiles(*nodes, np.array([_EDGE, 1 - _EDGE]))
    stds = _stds(nodes)
    starts = []
    for edge, outwards in zip(edges, (-1, 1), strict=True):
        nearest = nodes.points[:, np.abs(nodes.points - edge[:, None]).argmin(axis=1)]
        starts += [nearest + np.diag(outwards * distance * stds) for distance in _BEYOND_EDGE]
    axes = np.tile(np.eye(size), (len(starts), 1))
    return heaviest(local_maxima(density, np.hstack(starts), budget, steps=_PROFILE_STEPS, across=axes, merges=False))


def interval_error(nodes: Weighted) -> float:
    """Return the largest standard error of a 2.5% or 97.5% point, in stds, if the nodes were independent draws."""
    errors = [0.0]
    for row, std in zip(nodes.points, _stds(nodes), strict=True):
        order = np.argsort(row)
        weights = nodes.weights[order]
        below = np.cumsum(weights) - weights / 2
        for probability in _PROBABILITIES[::2]:
            # By the delta method, it is the error of the distribution function times the slope of its inverse.
            error_of_mass = np.linalg.norm(weights * ((below < probability) - probability))
            neighbours = np.interp([probability - 0.01, probability + 0.01], below, row[order])
            slope = np.ptp(neighbours) / 0.02 / std
            errors.append(error_of_mass * min(slope, _STEEPEST[0]))
    return max(errors)


def _stds(nodes: Weighted) -> np.ndarray:
    deviations = nodes.points - (nodes.points @ nodes.weights)[:, None]
    return np.sqrt(deviations**2 @ nodes.weights) + 1e-300
