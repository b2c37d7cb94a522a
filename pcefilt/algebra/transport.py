"""Maps that carry standard normal scores to their distribution under an event."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcefilt.algebra.conditions import never_holds
from pcefilt.algebra.integrals.curves import masses_between, trace_curve
from pcefilt.algebra.integrals.tails import DOUBTFUL, sample_tail
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.quadrature import normal_cdf, power_of_two, score_between, sobol_normals
from pcefilt.algebra.series.cells import Cells
from pcefilt.algebra.series.program import Program
from pcefilt.numerics.weights import resample
from pcefilt.runtime.errors import warn_accuracy

_SAMPLE_SIZE = 2**16
"""In several coordinates, an event is represented by this many points."""

_ENOUGH_POINTS = 2**14
"""If fewer plain points than this fall into the event, importance sampling takes over."""

_MOST_POINTS = 2**19
_SCORES_AT_ONCE = 2**24
_MOST_BATCHES = 4
"""These three limits bound the plain points in all, the memory of one batch, and the number of batches."""


@dataclass(frozen=True, eq=False)
class IntervalTransport:
    """The exact, increasing map of one coordinate onto the intervals from `lower` to `upper`."""

    lower: np.ndarray
    upper: np.ndarray
    lost_variance = 0.0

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
class SampleTransport:
    """The map of several coordinates onto a weighted sample of the event. Each point goes to the node of its cell."""

    cells: Cells
    lost_variance = 1 / _SAMPLE_SIZE

    @classmethod
    def onto(cls, points: np.ndarray, weights: np.ndarray) -> SampleTransport:
        """Resample ``(count, coordinates)`` weighted points, and give each that is drawn a cell."""
        used, counts = np.unique(resample(weights, _SAMPLE_SIZE), return_counts=True)
        return cls(Cells((HERMITE,) * points.shape[1], points[used].T, counts / _SAMPLE_SIZE))

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        return self.cells.points[:, self.cells.node_at(scores)]


Transport = IntervalTransport | SampleTransport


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
    return SampleTransport.onto(points, weights)


def _onto_intervals(event: Program) -> IntervalTransport:
    """Find the intervals of the one coordinate in which the event holds, from the zeros of its margin."""
    scores, margins = trace_curve(lambda scores: event.along(scores)[0])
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
    size = power_of_two(min(_MOST_POINTS, _SCORES_AT_ONCE // count))
    points = np.zeros((0, count))
    for batch in range(min(_MOST_BATCHES, _MOST_POINTS // size)):
        scores = sobol_normals(count, size, batch)
        points = np.vstack([points, scores.T[event.at_scores(scores)[0] < 0]])
        if len(points) >= _ENOUGH_POINTS:
            break
    return points


def _by_importance_sampling(event: Program) -> tuple[np.ndarray, np.ndarray]:
    """Return ``(count, coordinates)`` points in a rare event, and their weights."""
    tail = sample_tail(event, 1.0, lambda _: 0.0, precision=0.006)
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
