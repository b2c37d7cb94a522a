"""Small probabilities in several coordinates, by adaptive importance sampling on fixed quasi-random points.

This is the cross-entropy method (Rubinstein and Kroese 2004) with a `Mixture` as the proposal. Each round fits the
mixture to the lowest values so far, the elite, until those reach the threshold. Widely spread points in every round
find the regions that this descent passes by. `numerics.integrate` cannot do this, since it starts from
maxima and needs gradients.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.series.program import Program
from pcefilt.numerics.mixture import Mixture, SobolStream
from pcefilt.numerics.weights import log_sum, resample, thin

PRECISE = 0.015
"""The search stops at this relative standard error of a probability."""

DOUBTFUL = 0.04
"""Past this relative standard error, a probability is no longer assured to 10%."""

NEGLIGIBLE = 1e-13
"""A region that lies beyond one of this probability counts as empty."""

_COMPONENTS = 40
"""The mixture has enough components for a curved boundary, or for a union of some dozens of regions."""

_REMOTE_COMPONENTS = 16
"""Up to this many of them start at widely spread points below the threshold, which may be in a region of their own."""

_WIDE_SPREADS = (1.8, 2.6)
_WIDE_POINTS = 4096
"""So many points at each of these standard deviations reach a half-space with a probability of 1e-15."""

_FIRST_COUNT = 2**14
_LARGEST_COUNT = 2**17
"""The points from the mixture double from the first count to the largest, once the threshold is reached."""

_ELITE = 1000
"""This many of the lowest values set the next level. It is about a sixteenth of the first round."""

_ROUNDS = 24
"""The probability falls about tenfold in a round, so these reach `NEGLIGIBLE` with some to spare."""

_FEWEST_FINAL_ROUNDS = 3
_MOST_FINAL_ROUNDS = 8
"""The mixture needs a few rounds at the threshold to find all regions. After some more it no longer improves."""

_FEW_COORDINATES = 16
"""In more coordinates, the elite is too small to give a covariance matrix, or a centre for each component."""

_SIDE_COMPONENTS = 8
"""There one component starts at the mean, and only so many look for other regions."""

_EM_STEPS = 4
_EM_POINTS = 8192
"""A proposal need only be roughly right, so it is fitted by a few steps on a limited number of points."""

_POINTS_AT_ONCE = 2048
"""The distances of this many points to all centres fit in a processor's cache."""


class Tail(NamedTuple):
    """Weighted points in ascending order of their values. They resolve the probability up to about `level`."""

    scores: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    level: float = math.inf

    def below(self, threshold: float) -> tuple[float, float]:
        """Return the probability of a value up to `threshold`, and its relative standard error."""
        weights = self.weights[: np.searchsorted(self.values, threshold, side="right")]
        probability = float(weights.sum())
        if probability > 0:
            return probability, float(np.linalg.norm(weights / probability))
        # Without a hit, all that is known is the probability of the last level.
        is_empty = self.weights[self.values <= self.level].sum() <= NEGLIGIBLE
        return 0.0, 0.0 if is_empty else 1.0

    def quantile(self, probability: float) -> float:
        """Return the value up to which the points have this `probability`."""
        return float(self.values[np.searchsorted(np.cumsum(self.weights[:-1]), probability)])


def sample_tail(program: Program, sign: float, threshold: Callable[[Tail], float], precision: float = PRECISE) -> Tail:
    """Find weighted points that resolve where ``sign * value`` is below a threshold, to a relative `precision`.

    `threshold` gives that from the points so far. It is a constant for a probability, and moves for a quantile.
    """
    coordinates = len(program.families)
    stream = SobolStream(coordinates + 1)
    fitted = Mixture.round(np.zeros((1, coordinates)))
    count = _FIRST_COUNT
    final_rounds = 0
    for _ in range(_ROUNDS):
        points, weights = _draw(fitted, count, stream)
        values = sign * program.at_scores(points)[0]
        values[np.isnan(values)] = np.inf
        order = np.argsort(values, kind="stable")
        tail = Tail(points.T[order], values[order], weights[order])

        goal = threshold(tail)
        level = max(goal, np.partition(values[:count], _ELITE)[_ELITE])
        tail = tail._replace(level=level)
        elite = values <= level
        wide_hits = count + np.flatnonzero(values[count:] <= goal)
        if level == goal:
            final_rounds += 1
            if final_rounds >= _FEWEST_FINAL_ROUNDS:
                _, error = tail.below(goal)
                if error < precision or final_rounds >= _MOST_FINAL_ROUNDS:
                    break
                if count * coordinates < 2**22:  # This bounds the memory of the points.
                    count = min(2 * count, _LARGEST_COUNT)
        elif np.count_nonzero(values == level) > _ELITE / 10:  # The values have a plateau, as clipped ones do.
            elite = values < level
            if not elite.any():
                return tail._replace(level=-math.inf)
        elif tail.values[0] > goal and weights[elite].sum() < NEGLIGIBLE:
            break
        if not weights[elite].any():
            break

        remote = wide_hits[np.argsort(-weights[wide_hits], kind="stable")[:_REMOTE_COMPONENTS]]
        kept, kept_weights = thin(np.where(elite, weights, 0.0) / weights[elite].sum(), _EM_POINTS)
        fit = _fit if coordinates <= _FEW_COORDINATES else _fit_spherical
        fitted = fit(points[:, kept], kept_weights, points[:, remote])
    return tail


def _draw(fitted: Mixture, count: int, stream: SobolStream) -> tuple[np.ndarray, np.ndarray]:
    """Draw ``(d, Q)`` points, with importance weights that sum to about 1.

    Half of the first `count` come from the `fitted` mixture, and half from a standard normal at each of its centres,
    which bounds the weights. The widely spread points follow.
    """
    prior = Mixture.round(np.zeros((1, fitted.size)))
    standard = replace(Mixture.round(fitted.means), weights=fitted.weights)
    draws = [fitted.draw(count // 2, stream), standard.draw(count // 2, stream)]
    draws += [prior.widened(spread).draw(_WIDE_POINTS, stream) for spread in _WIDE_SPREADS]
    points = np.hstack([each.points for each in draws])
    weights = []
    for block in np.array_split(points, points.shape[1] // _POINTS_AT_ONCE, axis=1):
        proposed = [math.log(each.points.shape[1]) + each.proposal.log_density(block) for each in draws]
        weights.append(np.exp(prior.log_density(block) - log_sum(np.array(proposed))))
    return points, np.concatenate(weights)


def _fit(points: np.ndarray, weights: np.ndarray, remote: np.ndarray) -> Mixture:
    """Fit a mixture to weighted points. It starts from standard normals at some of them, and at the `remote` points."""
    size = len(points)
    centres = np.hstack([points[:, resample(weights, _COMPONENTS - remote.shape[1])], remote]).T
    start = Mixture.of(np.ones(_COMPONENTS), centres, np.tile(np.eye(size), (_COMPONENTS, 1, 1)))
    fitted = start.fitted(points, weights, _EM_STEPS)
    # A proposal that is too wide, or that gives a minor region too many points, does less harm than the opposite.
    shares = np.sqrt(fitted.weights)
    return replace(fitted, weights=shares / shares.sum()).widened(1 + 0.5 / math.sqrt(size))


def _fit_spherical(points: np.ndarray, weights: np.ndarray, remote: np.ndarray) -> Mixture:
    """Fit only a centre and a spread for each of a few components, by expectation-maximisation."""
    remote = remote[:, : _SIDE_COMPONENTS // 4]
    others = np.hstack([points[:, resample(weights, _SIDE_COMPONENTS - remote.shape[1])], remote]).T
    mean = np.average(points, axis=1, weights=weights)
    fitted = Mixture.joined((7.0, Mixture.round(mean[None])), (1.0, Mixture.round(others)))
    for _ in range(_EM_STEPS):
        shares = (fitted.responsibilities(points) + 1e-100) * weights
        shares /= shares.sum(axis=1, keepdims=True)
        fitted = replace(fitted, means=shares @ points.T)
    variances = (shares @ np.sum(points**2, axis=0) - np.sum(fitted.means**2, axis=1)) / len(points)
    return replace(fitted, roots=np.sqrt(np.clip(variances, 0.25, 4.0))[:, None, None])
