"""Finds the shape of a density whose mass lies far from its maxima, along ridges and on plateaus.

Importance weights show where a proposal is too thin only once a node falls there. Particles walk there, by Metropolis
steps that a mixture guides, and the mixture is refitted to them. This is sequential Monte Carlo (Del Moral, Doucet and
Jasra 2006), driven by Sobol points. The particles are themselves the answer only if importance sampling from that
mixture fails too, and such an answer is never verified. The constants are empirical.
"""

from __future__ import annotations

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.density import LogDensity
from pcefilt.numerics.mixture import Mixture, SobolStream
from pcefilt.numerics.trust_region import NEGLIGIBLE
from pcefilt.numerics.weights import effective_count, log_sum, resample

_MOST = 1024  # There are at most so many particles in a group.
_FEWEST_PER_DIMENSION = 4  # With fewer particles for each coordinate, not even one covariance could be fitted.
_RUNS_EACH = 400  # The budget must allow so many runs for each particle.
_PER_COMPONENT = 4  # Each component of the mixture needs so many particles for each coordinate.
_MOST_COMPONENTS = 64
_STEPS = 6  # A walk has so many Metropolis steps, after which the mixture is refitted.
_ROUNDS = 8  # A group gets so many walks to spread out.
_SHORTEST = 0.03  # A step along an axis has a log-uniform scale, from this share of two prior stds up to all of it.
_ACCEPTED = 0.3  # The length of the other steps is tuned to this acceptance rate.
_JUMPS = 0.25  # This share of them are independent draws from the whole mixture, which can reach another mode.
_FAILED = -1e300  # This is the log-likelihood where the model fails. Unlike -inf, it can be multiplied by zero.


def affordable_particles(density: LogDensity, budget: Budget) -> int:
    """Return how many particles the budget allows, or zero if they would be too few to be of use."""
    count = min(budget.remaining // _RUNS_EACH, _MOST)
    return count if count >= _FEWEST_PER_DIMENSION * density.size else 0


def explore(density: LogDensity, near: Particles, budget: Budget) -> None:
    """Spread the particles that start `near` the maxima, and add as many again that are tempered from the prior.

    The second group finds any plateau. The groups are joined only once each has spread out, or the slower one would
    lose its particles to the other.
    """
    from_prior = density.prior.nodes(near.points.shape[1])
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
        """Take over the particles and the mixture of an `other` group."""
        self.points = np.hstack([self.points, other.points])
        self._log_likelihoods = np.append(self._log_likelihoods, other._log_likelihoods)
        self.fitted = Mixture.joined((1.0, self.fitted), (1.0, other.fitted))

    def move_some_to(self, points: np.ndarray) -> None:
        """Replace evenly chosen particles by these `points`."""
        places = resample(np.ones(self.points.shape[1]), points.shape[1])
        self.points = self.points.copy()
        self.points[:, places] = points
        self._log_likelihoods[places] = self._evaluate(points)

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        """Return the log-likelihoods."""
        found = self._density(points) - self._density.prior.log_density(points)
        return np.where(np.isfinite(found), found, _FAILED)

    def raise_power(self) -> None:
        """Raise the power of the likelihood until the effective sample size would fall by half, and resample."""
        relative = self._log_likelihoods - self._log_likelihoods.max()
        alive = np.count_nonzero(self._log_likelihoods > _FAILED)
        for increment in (1 - self.power) * 0.8 ** np.arange(400):
            weights = np.exp(increment * relative)
            if effective_count(weights) >= alive / 2:
                break
        kept = resample(weights, len(weights))
        self.points = self.points[:, kept]
        self._log_likelihoods = self._log_likelihoods[kept]
        self.power = min(self.power + increment + 1e-16, 1)

    def walk(self, jumps: float = _JUMPS) -> None:
        """Take some Metropolis steps, and refit the mixture to the points that were visited.

        The share `jumps` of the steps are independent draws from the whole mixture.
        """
        trail = []
        for step in range(_STEPS):
            if self._along_axes and step % 2 == 0:
                self._step_along_an_axis()
            else:
                self._step(jumps)
            trail.append(self.points)
        points = np.hstack(trail[::-2])
        most_components = np.clip(self.points.shape[1] // (_PER_COMPONENT * len(points)), 1, _MOST_COMPONENTS)
        finer = self.fitted.split(self.fitted.weights > 2 / most_components)
        self.fitted = finer.fitted(points, np.ones(points.shape[1]), steps=2, free=self._density.is_flat)

    def _uniform_numbers(self) -> np.ndarray:
        """Return d + 4 Sobol numbers for each particle, as the rows of an array.

        A particle that always got the same place in a batch would get correlated numbers. So the places are shuffled,
        by the later digits of each particle's first coordinate.
        """
        ranks = np.argsort(np.argsort(1e3 * self.points[0] % 1, kind="stable"))
        return self._stream.take(len(ranks))[:, ranks]

    def _step_along_an_axis(self) -> None:
        """Move one coordinate of each particle. This spreads an unknown that hardly matters, even on a thin ridge."""
        from scipy.special import ndtri

        for_axis, for_size, for_direction, for_acceptance = self._uniform_numbers()[:4]
        is_moved = np.arange(len(self.points))[:, None] == (for_axis * len(self.points)).astype(int)
        trials = self.points + is_moved * 2 * _SHORTEST**for_size * ndtri(for_direction)
        self._accept_or_reject(trials, 0.0, for_acceptance)

    @np.errstate(all="ignore")
    def _step(self, jumps: float) -> None:
        """Take a preconditioned Crank-Nicolson step (Cotter et al. 2013) within one component for each particle.

        Such a step leaves the mixture invariant, so the ratio of the proposal densities is that of the mixture.
        """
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
