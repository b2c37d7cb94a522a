"""Finds the shape of a posterior whose mass lies far from its peaks, along ridges and on plateaus.

Weights show where a mixture is too thin only once a node falls there. Scouts walk there, by Metropolis steps that the
mixture guides, and the mixture is refitted to them. They are no part of the answer.
"""

from __future__ import annotations

import numpy as np

from pcefilt.numerics.mixture import Mixture, SobolStream, log_sum
from pcefilt.posteriors.target import Target

_MOST, _FEWEST_PER_DIMENSION, _RUNS_EACH = 1024, 16, 400
_PER_COMPONENT, _MOST_COMPONENTS = 4, 64  # scouts for each dimension of one
_STEPS, _ROUNDS = 6, 8  # between two fits, and the fits that a group gets to spread out
_ACCEPTED, _JUMPS = 0.3, 0.25
_FAILED = -1e300


def affordable_scouts(target: Target) -> int:
    """Zero if too few would be of use."""
    count = min(target.room // _RUNS_EACH, _MOST)
    return count * (count >= _FEWEST_PER_DIMENSION * target.size)


def explore(target: Target, points: np.ndarray, shape: Mixture) -> Scouts:
    """From `points` near the peaks, and as many from the prior, which find a plateau that no peak leads to.

    Neither group jumps to the other before it has spread out, or the one that is slower at it would be drained.
    """
    near, far, spare = Scouts(target, points, shape), Scouts.of_prior(target, points.shape[1]), target.room / 2
    for _ in range(_ROUNDS):
        near.walk(jumps=0.0)
    while far.power < 1 and target.room > spare:
        far.cool()
        far.walk()
    if far.power == 1:
        near.join(far)
    for _ in range(_ROUNDS):
        near.walk()
    return near


class Scouts:
    """``(d, S)`` `points` that follow the prior times a `power` of the likelihood, and a `shape` fitted to them."""

    def __init__(self, target: Target, points: np.ndarray, shape: Mixture, power: float = 1.0) -> None:
        self.target, self.points, self.shape, self.power = target, points, shape, power
        self._fits, self._stride = self._log_likelihoods(points), 0.3
        self._stream = SobolStream(target.size + 4)

    @classmethod
    def of_prior(cls, target: Target, count: int) -> Scouts:
        return cls(target, target.prior.lay(count, SobolStream(target.size + 1))[0], target.prior, 0.0)

    def join(self, other: Scouts) -> None:
        self.points, self._fits = np.hstack([self.points, other.points]), np.append(self._fits, other._fits)
        self.shape = Mixture.joined((1.0, self.shape), (1.0, other.shape))

    def relieve(self, points: np.ndarray) -> None:
        """Put some of them at these `points` instead."""
        places = evenly_picked(np.ones(len(self._fits)), points.shape[1])
        self.points, self._fits = self.points.copy(), self._fits.copy()
        self.points[:, places], self._fits[places] = points, self._log_likelihoods(points)

    def _log_likelihoods(self, points: np.ndarray) -> np.ndarray:
        found = self.target.log_density(points) - self.target.prior.log_density(points)
        return np.where(np.isfinite(found), found, _FAILED)

    def cool(self) -> None:
        """Raise the power as far as leaves half of them effective, and replace the worse by copies of the better."""
        gaps, alive = self._fits - self._fits.max(), np.count_nonzero(self._fits > _FAILED)
        for rise in (1 - self.power) * 0.8 ** np.arange(400):
            if (weights := np.exp(rise * gaps)).sum() ** 2 >= alive / 2 * (weights @ weights):
                break
        kept = evenly_picked(weights, len(weights))
        self.points, self._fits, self.power = self.points[:, kept], self._fits[kept], min(self.power + rise + 1e-16, 1)

    def walk(self, jumps: float = _JUMPS) -> None:
        """Take some steps, a share of which `jumps` to any component, and refit the shape to the trail."""
        trail = []
        for _ in range(_STEPS):
            self._step(jumps)
            trail.append(self.points)
        points = np.hstack(trail[::-2])
        most = np.clip(self.points.shape[1] // (_PER_COMPONENT * len(points)), 1, _MOST_COMPONENTS)
        shape = self.shape.split(self.shape.weights > 2 / most)
        self.shape = shape.fitted(points, np.ones(points.shape[1]), 2, self.target.unknowns.is_flat)

    @np.errstate(all="ignore")
    def _step(self, jumps: float) -> None:
        """The proposal leaves the shape as it is, so that it is judged by the ratio of the density to that."""
        from scipy.special import ndtri

        shape, target, points = self.shape, self.target, self.points
        parts = shape.log_parts(points)
        laid = log_sum(parts)
        # Dealt by rank, so that no scout keeps its place in the sequence.
        cube = self._stream.take(len(laid))[:, np.argsort(np.argsort(1e3 * points[0] % 1, kind="stable"))]
        (pick, kind, reach, chance), normals = cube[:4], ndtri(cube[4:])
        is_jump = kind < jumps
        shares = np.where(is_jump, shape.weights[:, None], np.exp(parts - laid))
        owners = np.count_nonzero(np.cumsum(shares, axis=0)[:-1] < pick, axis=0)
        strides = np.where(is_jump, 1.0, np.minimum(self._stride * np.exp(2 * reach - 1), 1.0))
        trials = shape.from_scores(np.sqrt(1 - strides**2) * shape.scores(points, owners) + strides * normals, owners)
        inside = np.isfinite(trials).all(axis=0)
        trials, fits = np.where(inside, trials, points), np.full(len(laid), _FAILED)
        fits[inside] = self._log_likelihoods(trials[:, inside])
        gains = self.power * (fits - self._fits) + target.prior.log_density(trials) - target.prior.log_density(points)
        taken = (fits > _FAILED) & (np.log(chance) < gains + laid - shape.log_density(trials))
        self.points, self._fits = np.where(taken, trials, points), np.where(taken, fits, self._fits)
        self._stride = min(self._stride * np.exp(2 * (taken[~is_jump].mean() - _ACCEPTED)), 2.0)


def evenly_picked(weights: np.ndarray, count: int) -> np.ndarray:
    return np.searchsorted(np.cumsum(weights / weights.sum()), (np.arange(count) + 0.5) / count)
