"""Finds the shape of a density whose mass lies far from its maxima, along ridges and on plateaus.

Weights show where a proposal is too thin only once a node falls there. Particles walk there, by Metropolis steps that
a mixture guides, and the mixture is refitted to them. They are no part of the answer.
"""

from __future__ import annotations

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.density import LogDensity
from pcefilt.numerics.mixture import Mixture, SobolStream
from pcefilt.numerics.weights import log_sum, resample

_MOST = 1024
_FEWEST_PER_DIMENSION = 16
_RUNS_EACH = 400
_PER_COMPONENT = 4  # particles for each dimension of a component
_MOST_COMPONENTS = 64
_STEPS = 6  # between two fits
_ROUNDS = 8  # of fitting, which a group gets to spread out
_ACCEPTED = 0.3  # The share of steps to which their length is tuned.
_JUMPS = 0.25
_FAILED = -1e300  # The log-likelihood where the model fails.


def affordable_particles(density: LogDensity, budget: Budget) -> int:
    """Return how many particles the budget allows, or zero if they would be too few to be of use."""
    count = min(budget.remaining // _RUNS_EACH, _MOST)
    return count if count >= _FEWEST_PER_DIMENSION * density.size else 0


def explore(density: LogDensity, points: np.ndarray, fitted: Mixture, budget: Budget) -> Particles:
    """Spread particles from `points` near the maxima, and temper as many from the prior, which find any plateau.

    Neither group jumps to the other before it has spread out, or the one that is slower at it would be drained.
    """
    near = Particles(density, points, fitted)
    from_prior = density.prior.draw(points.shape[1], SobolStream(density.size + 1)).points
    far = Particles(density, from_prior, density.prior, power=0.0)
    reserve = budget.remaining / 2
    for _ in range(_ROUNDS):
        near.walk(jumps=0.0)
    while far.power < 1 and budget.remaining > reserve:
        far.raise_power()
        far.walk()
    if far.power == 1:
        near.join(far)
    for _ in range(_ROUNDS):
        near.walk()
    return near


class Particles:
    """``(d, S)`` `points` that follow the prior times a `power` of the likelihood, and a mixture `fitted` to them."""

    def __init__(self, density: LogDensity, points: np.ndarray, fitted: Mixture, power: float = 1.0) -> None:
        self._density = density
        self.points = points
        self.fitted = fitted
        self.power = power
        self._log_likelihoods = self._evaluate(points)
        self._step_size = 0.3
        self._stream = SobolStream(density.size + 4)

    def join(self, other: Particles) -> None:
        self.points = np.hstack([self.points, other.points])
        self._log_likelihoods = np.append(self._log_likelihoods, other._log_likelihoods)
        self.fitted = Mixture.joined((1.0, self.fitted), (1.0, other.fitted))

    def move_some_to(self, points: np.ndarray) -> None:
        """Put as many of them as there are `points` there instead."""
        places = resample(np.ones(self.points.shape[1]), points.shape[1])
        self.points = self.points.copy()
        self.points[:, places] = points
        self._log_likelihoods[places] = self._evaluate(points)

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        """Return the log-likelihoods."""
        found = self._density(points) - self._density.prior.log_density(points)
        return np.where(np.isfinite(found), found, _FAILED)

    def raise_power(self) -> None:
        """Raise the power as far as leaves half of the particles effective, and resample them."""
        relative = self._log_likelihoods - self._log_likelihoods.max()
        alive = np.count_nonzero(self._log_likelihoods > _FAILED)
        for rise in (1 - self.power) * 0.8 ** np.arange(400):
            weights = np.exp(rise * relative)
            if weights.sum() ** 2 >= alive / 2 * (weights @ weights):
                break
        kept = resample(weights, len(weights))
        self.points = self.points[:, kept]
        self._log_likelihoods = self._log_likelihoods[kept]
        self.power = min(self.power + rise + 1e-16, 1)

    def walk(self, jumps: float = _JUMPS) -> None:
        """Take some steps, a share of which `jumps` to any component, and refit the mixture to the trail."""
        trail = []
        for _ in range(_STEPS):
            self._step(jumps)
            trail.append(self.points)
        points = np.hstack(trail[::-2])
        most = np.clip(self.points.shape[1] // (_PER_COMPONENT * len(points)), 1, _MOST_COMPONENTS)
        finer = self.fitted.split(self.fitted.weights > 2 / most)
        self.fitted = finer.fitted(points, np.ones(points.shape[1]), 2, self._density.is_flat)

    @np.errstate(all="ignore")
    def _step(self, jumps: float) -> None:
        """Take a preconditioned Crank-Nicolson step. It leaves the mixture as it is, so it is judged against that."""
        from scipy.special import ndtri

        mixture = self.fitted
        prior = self._density.prior
        points = self.points
        log_parts = mixture.log_parts(points)
        log_mixture = log_sum(log_parts)
        # The numbers are dealt by rank, so that no particle keeps its place in the sequence.
        cube = self._stream.take(points.shape[1])[:, np.argsort(np.argsort(1e3 * points[0] % 1, kind="stable"))]
        for_component, for_kind, for_size, for_acceptance = cube[:4]

        is_jump = for_kind < jumps
        shares = np.where(is_jump, mixture.weights[:, None], np.exp(log_parts - log_mixture))
        owners = np.count_nonzero(np.cumsum(shares, axis=0)[:-1] < for_component, axis=0)
        sizes = np.where(is_jump, 1.0, np.minimum(self._step_size * np.exp(2 * for_size - 1), 1.0))
        scores = np.sqrt(1 - sizes**2) * mixture.scores(points, owners) + sizes * ndtri(cube[4:])
        trials = mixture.from_scores(scores, owners)
        is_inside = np.isfinite(trials).all(axis=0)
        trials = np.where(is_inside, trials, points)
        log_likelihoods = np.full(points.shape[1], _FAILED)
        log_likelihoods[is_inside] = self._evaluate(trials[:, is_inside])

        gains = self.power * (log_likelihoods - self._log_likelihoods)
        gains = gains + prior.log_density(trials) - prior.log_density(points)
        log_ratios = gains + log_mixture - mixture.log_density(trials)
        is_accepted = (log_likelihoods > _FAILED) & (np.log(for_acceptance) < log_ratios)
        self.points = np.where(is_accepted, trials, points)
        self._log_likelihoods = np.where(is_accepted, log_likelihoods, self._log_likelihoods)
        self._step_size = min(self._step_size * np.exp(2 * (is_accepted[~is_jump].mean() - _ACCEPTED)), 2.0)
