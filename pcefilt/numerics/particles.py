"""Finds the shape of a density whose mass lies far from its maxima, along ridges and on plateaus.

Weights show where a proposal is too thin only once a node falls there. Particles walk there, by Metropolis steps that
a mixture guides, and the mixture is refitted to them. They are the answer only if no weights
can be had even then, and that answer is never verified.
"""

from __future__ import annotations

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.density import LogDensity
from pcefilt.numerics.mixture import Mixture, SobolStream
from pcefilt.numerics.trust_region import NEGLIGIBLE
from pcefilt.numerics.weights import effective_count, log_sum, resample

_MOST = 1024
_FEWEST_PER_DIMENSION = 4
_RUNS_EACH = 400
_PER_COMPONENT = 4  # particles for each dimension of a component
_MOST_COMPONENTS = 64
_STEPS = 6  # between two fits
_SHORTEST = 0.03  # step along an axis, in stds of the prior
_ROUNDS = 8  # of fitting, which a group gets to spread out
_ACCEPTED = 0.3  # The share of steps to which their length is tuned.
_JUMPS = 0.25
_FAILED = -1e300  # The log-likelihood where the model fails.


def affordable_particles(density: LogDensity, budget: Budget) -> int:
    """Return how many particles the budget allows, or zero if they would be too few to be of use."""
    count = min(budget.remaining // _RUNS_EACH, _MOST)
    return count if count >= _FEWEST_PER_DIMENSION * density.size else 0


def explore(density: LogDensity, near: Particles, budget: Budget) -> None:
    """Spread particles that start `near` the maxima, and add as many that are tempered from the prior.

    Those find any plateau. Neither group jumps to the other before it has spread out, or the one that is slower at it
    would be drained.
    """
    from_prior = density.prior.draw(near.points.shape[1], SobolStream(density.size + 1)).points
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


class Particles:
    """``(d, S)`` `points` that follow the prior times a `power` of the likelihood, and a mixture `fitted` to them.

    If they move `along_axes`, every other step changes one coordinate only.
    """

    def __init__(
        self, density: LogDensity, points: np.ndarray, fitted: Mixture, *, power: float = 1.0, along_axes: bool = False
    ) -> None:
        self._density = density
        self.points = points
        self.fitted = fitted
        self.power = power
        self._along_axes = along_axes
        self._log_likelihoods = self._evaluate(points)
        self._step_size = 0.3
        self._stream = SobolStream(density.size + 4)

    def typical_points(self) -> np.ndarray:
        """Return the points without those that are stuck far below the others."""
        heights = self._log_likelihoods + self._density.prior.log_density(self.points)
        return self.points[:, heights > heights.max() - NEGLIGIBLE - self._density.size]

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
            if effective_count(weights) >= alive / 2:
                break
        kept = resample(weights, len(weights))
        self.points = self.points[:, kept]
        self._log_likelihoods = self._log_likelihoods[kept]
        self.power = min(self.power + rise + 1e-16, 1)

    def walk(self, jumps: float = _JUMPS) -> None:
        """Take some steps, a share of which `jumps` to any component, and refit the mixture to the trail."""
        trail = []
        for step in range(_STEPS):
            if self._along_axes and step % 2 == 0:
                self._step_along_an_axis()
            else:
                self._step(jumps)
            trail.append(self.points)
        points = np.hstack(trail[::-2])
        most = np.clip(self.points.shape[1] // (_PER_COMPONENT * len(points)), 1, _MOST_COMPONENTS)
        finer = self.fitted.split(self.fitted.weights > 2 / most)
        self.fitted = finer.fitted(points, np.ones(points.shape[1]), 2, self._density.is_flat)

    def _uniform_numbers(self) -> np.ndarray:
        """Return d + 4 numbers for each particle. They are dealt by rank, so none keeps its place in the stream."""
        ranks = np.argsort(np.argsort(1e3 * self.points[0] % 1, kind="stable"))
        return self._stream.take(len(ranks))[:, ranks]

    def _step_along_an_axis(self) -> None:
        """Move one coordinate of each particle. An unknown that hardly matters spreads so, however thin a ridge is."""
        from scipy.special import ndtri

        for_axis, for_size, for_direction, for_acceptance = self._uniform_numbers()[:4]
        is_moved = np.arange(len(self.points))[:, None] == (for_axis * len(self.points)).astype(int)
        trials = self.points + is_moved * 2 * _SHORTEST**for_size * ndtri(for_direction)
        self._accept_or_reject(trials, 0.0, for_acceptance)

    @np.errstate(all="ignore")
    def _step(self, jumps: float) -> None:
        """Take a preconditioned Crank-Nicolson step. It leaves the mixture as it is, so it is judged against that."""
        from scipy.special import ndtri

        mixture = self.fitted
        points = self.points
        log_parts = mixture.log_parts(points)
        log_mixture = log_sum(log_parts)
        cube = self._uniform_numbers()
        for_component, for_kind, for_size, for_acceptance = cube[:4]

        is_jump = for_kind < jumps
        shares = np.where(is_jump, mixture.weights[:, None], np.exp(log_parts - log_mixture))
        owners = np.count_nonzero(np.cumsum(shares, axis=0)[:-1] < for_component, axis=0)
        sizes = np.where(is_jump, 1.0, np.minimum(self._step_size * np.exp(2 * for_size - 1), 1.0))
        scores = np.sqrt(1 - sizes**2) * mixture.scores(points, owners) + sizes * ndtri(cube[4:])
        trials = mixture.from_scores(scores, owners)
        is_accepted = self._accept_or_reject(trials, log_mixture - mixture.log_density(trials), for_acceptance)
        self._step_size = min(self._step_size * np.exp(2 * (is_accepted[~is_jump].mean() - _ACCEPTED)), 2.0)

    @np.errstate(all="ignore")
    def _accept_or_reject(
        self, trials: np.ndarray, log_proposal_ratios: np.ndarray | float, uniform: np.ndarray
    ) -> np.ndarray:
        """Move to those of the `trials` that pass the test of Metropolis and Hastings, and return which did."""
        prior = self._density.prior
        is_inside = np.isfinite(trials).all(axis=0)
        log_likelihoods = np.full(len(is_inside), _FAILED)
        log_likelihoods[is_inside] = self._evaluate(trials[:, is_inside])
        gains = self.power * (log_likelihoods - self._log_likelihoods)
        gains += prior.log_density(trials) - prior.log_density(self.points)
        is_accepted = (log_likelihoods > _FAILED) & (np.log(uniform) < gains + log_proposal_ratios)
        self.points = np.where(is_accepted, trials, self.points)
        self._log_likelihoods = np.where(is_accepted, log_likelihoods, self._log_likelihoods)
        return is_accepted
