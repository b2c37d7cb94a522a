"""Maps that carry standard normal scores to their distribution under an event."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pcefilt.algebra.conditions import never_holds
from pcefilt.algebra.integrals.curves import masses_between, traced
from pcefilt.algebra.integrals.tails import DOUBTFUL, explore
from pcefilt.algebra.polynomials.quadrature import normal_cdf, score_between, sobol_normals
from pcefilt.algebra.series.program import Program
from pcefilt.numerics.weights import resample
from pcefilt.runtime.errors import warn_accuracy

_TREE_LEVELS = 16
_ENOUGH_POINTS = 2**14
_MOST_POINTS = 2**19
_SCORES_AT_ONCE = 2**24
_MOST_BATCHES = 4


@dataclass(frozen=True, eq=False)
class IntervalTransport:
    """The exact, increasing map of one coordinate onto the intervals from `lower` to `upper`."""

    lower: np.ndarray
    upper: np.ndarray
    lost = 0.0

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        # The probability on each side is carried separately, so that both tails keep their digits.
        masses = masses_between(self.lower, self.upper)
        before = np.cumsum(masses) - masses
        after = np.cumsum(masses[::-1])[::-1] - masses
        below = masses.sum() * normal_cdf(scores)
        above = masses.sum() * normal_cdf(-scores)
        interval = np.maximum(np.searchsorted(before, below) - 1, 0)
        lower = self.lower[interval]
        upper = self.upper[interval]
        moved = score_between(
            normal_cdf(lower) + below - before[interval], normal_cdf(-upper) + above - after[interval]
        )
        return np.clip(moved, lower, upper)


@dataclass(frozen=True, eq=False)
class TreeTransport:
    """A map onto some ``(count, coordinates)`` points, through a tree that halves them along each coordinate in turn.

    The `leaves` of the tree are equally likely, and each holds the row of a point.
    """

    points: np.ndarray
    leaves: np.ndarray
    lost = 2.0**-_TREE_LEVELS

    @classmethod
    def onto(cls, points: np.ndarray, weights: np.ndarray) -> TreeTransport:
        used, leaves = np.unique(resample(weights, 2**_TREE_LEVELS), return_inverse=True)
        points = points[used]
        for level in range(_TREE_LEVELS):
            branches = leaves.reshape(2**level, -1)
            order = np.argsort(points[branches, level % points.shape[1]], axis=1, kind="stable")
            leaves = np.take_along_axis(branches, order, axis=1).ravel()
        return cls(points, leaves)

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        shares = np.minimum(normal_cdf(scores[:_TREE_LEVELS]), 1 - 1e-16)
        branch = np.zeros(scores.shape[1], dtype=np.intp)
        for level in range(_TREE_LEVELS):
            coordinate = level % len(shares)
            shares[coordinate], half = np.modf(2 * shares[coordinate])
            branch = 2 * branch + half.astype(np.intp)
        return self.points[self.leaves[branch]].T


Transport = IntervalTransport | TreeTransport


def transport_onto(event: Program) -> Transport:
    """Build the map of the program's coordinates onto the region where its only formula is negative."""
    if len(event.families) <= 1:
        return _onto_intervals(event)
    points = _points_within(event)
    weights = np.ones(len(points))
    # In very many coordinates importance sampling cannot do better than a fair number of plain points.
    is_wide = len(event.families) * _MOST_POINTS > _SCORES_AT_ONCE
    if len(points) < (int((2 / DOUBTFUL) ** 2) if is_wide else _ENOUGH_POINTS):
        points, weights = _by_importance_sampling(event)
    return TreeTransport.onto(points, weights)


def _onto_intervals(event: Program) -> IntervalTransport:
    scores, margins = traced(lambda scores: event.at_scores(scores[None][: len(event.families)])[0])
    cells = np.flatnonzero(np.diff(margins < 0))
    ends = scores[cells] + np.diff(scores)[cells] * margins[cells] / (margins[cells] - margins[cells + 1])
    if margins[0] < 0:
        ends = np.append(-np.inf, ends)
    if margins[-1] < 0:
        ends = np.append(ends, np.inf)
    if not len(ends):
        raise never_holds()
    return IntervalTransport(ends[::2], ends[1::2])


def _points_within(event: Program) -> np.ndarray:
    """Return the quasi-random points at which the event holds, from a few batches if the first has too few."""
    count = len(event.families)
    size = 2 ** int(math.log2(min(_MOST_POINTS, _SCORES_AT_ONCE // count)))
    points = np.zeros((0, count))
    for batch in range(min(_MOST_BATCHES, _MOST_POINTS // size)):
        scores = sobol_normals(count, size, batch)
        points = np.vstack([points, scores.T[event.at_scores(scores)[0] < 0]])
        if len(points) >= _ENOUGH_POINTS:
            break
    return points


def _by_importance_sampling(event: Program) -> tuple[np.ndarray, np.ndarray]:
    tail = explore(event, 1.0, lambda _: 0.0, precision=0.006)
    weights = np.where(tail.values < 0, tail.weights, 0.0)
    if not weights.any():
        raise never_holds()
    _, error = tail.below(0.0)
    if error > DOUBTFUL / 2:
        warn_accuracy(
            f"This condition is too thin to resolve well, so means may be off by {2 * error:.0%} of the standard "
            "deviation. To condition on a measured value, use pf.update or pf.invert."
        )
    return tail.scores, weights
