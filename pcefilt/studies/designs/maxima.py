"""The local maxima of the posteriors of many data sets at once, and a proposal around them.

`numerics.maximise` searches one density with care. Here thousands are searched roughly, as columns of one array.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.quadrature import normal_quantile
from pcefilt.numerics.weights import log_sum
from pcefilt.studies.designs.coordinates import pick_components
from pcefilt.studies.designs.experiment import Experiment
from pcefilt.studies.designs.readings import Data

_MOST_ROUNDS = 4
_STARTS_PER_ROUND = 2
_NEGLIGIBLE = 7.0  # A maximum is dropped if its log-mass is so far below that of another.
_MOST_ITERATIONS = 20
_STRAGGLERS = 0.03  # This share of the searches is not waited for.
_CONVERGED = 0.025  # A search ends when it can gain no more than this in log-density.
_SHORTEST_STEP = 0.01  # It also ends when its step is cut to this share of Newton's.
_FREEDOM = 6.0  # These are the degrees of freedom of the Student-t proposals.
_ITERATION_WORK = 300  # It is counted for each free coordinate of each data set.


class Maxima(NamedTuple):
    """A local maximum of the posterior of each data set.

    Attributes
    ----------
    centres : (sets, free) array
    roots : (sets, free, free) array
        The Cholesky factors of the precisions there.
    log_masses : (sets,) array
        Laplace's estimates of the integrals around them. It is −∞ for a set that has no such maximum.
    """

    centres: np.ndarray
    roots: np.ndarray
    log_masses: np.ndarray

    def squared_distances(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(sets, nodes)`` squares of the Mahalanobis distances of ``(sets, nodes, free)`` points."""
        scores = (points - self.centres[:, None]) @ self.roots
        return np.einsum("snf,snf->sn", scores, scores)

    def take(self, sets: np.ndarray) -> Maxima:
        """Return the maxima of some data sets."""
        return Maxima(self.centres[sets], self.roots[sets], self.log_masses[sets])

    def placed(self, sets: np.ndarray, like: Maxima) -> Maxima:
        """Return these as the maxima of some `sets`, among as many as `like` has. The other sets get no mass."""
        whole = Maxima(like.centres.copy(), like.roots.copy(), np.full(len(like.log_masses), -np.inf))
        whole.centres[sets] = self.centres
        whole.roots[sets] = self.roots
        whole.log_masses[sets] = self.log_masses
        return whole


def fisher_scoring(experiment: Experiment, data: Data, starts: np.ndarray, given: int, tether: float = 0.0) -> Maxima:
    """Find a local maximum of each posterior by Fisher's scoring, in all coordinates but the `given` first.

    With a `tether`, each posterior is multiplied by exp(−tether · |point − start|² / 2).
    """
    coordinates = experiment.coordinates
    count = starts.shape[1]
    identity = np.eye(len(starts) - given)
    points = starts.copy()
    log_densities = np.full(count, -np.inf)
    gains_left = np.zeros(count)
    precisions = np.tile(identity, (count, 1, 1))
    steps = np.zeros((count, len(identity)))
    lengths = np.ones(count)
    active = np.arange(count)
    for _ in range(_MOST_ITERATIONS):
        trials = points[:, active]
        trials[given:] += lengths[active] * _limited(steps[active]).T
        # On a thin ridge, the error of a one-sided difference would pass for information along it.
        log_likelihoods, residuals = experiment.linearise(data.take(active), trials, given, central=tether > 0)
        of_prior = coordinates.derivatives(trials, given)
        offsets = (trials - starts[:, active])[given:].T
        reached = log_likelihoods + of_prior.values - tether * np.sum(offsets**2, axis=1) / 2
        gradients = np.einsum("sr,srf->sf", residuals.values, residuals.jacobian) + of_prior.gradients
        gradients -= tether * offsets
        curvatures = residuals.jacobian.mT @ residuals.jacobian + of_prior.precisions + tether * identity
        curvatures *= 1 + 1e-14 * identity  # This keeps them positive definite despite rounding.
        is_defined = np.isfinite(reached) & np.isfinite(curvatures).all(axis=(1, 2))
        curvatures[~is_defined] = identity
        newton = np.linalg.solve(curvatures, gradients[..., None])[..., 0]
        experiment.other_work += _ITERATION_WORK * newton.size

        is_better = reached > log_densities[active]
        if tether:  # A step along a curved ridge falls off it. It is progress all the same if the next is shorter.
            is_better |= np.linalg.norm(newton, axis=1) < np.linalg.norm(steps[active], axis=1) / 2
        is_better &= is_defined
        moved = active[is_better]
        points[:, moved] = trials[:, is_better]
        log_densities[moved] = reached[is_better]
        gains_left[moved] = np.vecdot(newton, gradients)[is_better] / 2
        precisions[moved] = curvatures[is_better]
        steps[moved] = newton[is_better]
        lengths[active] = np.where(is_better, np.minimum(2 * lengths[active], 1.0), lengths[active] / 4)
        active = active[(gains_left[active] > _CONVERGED) & (lengths[active] > _SHORTEST_STEP)]
        # A proposal can do with a few rough maxima, but the mass under a tether is used as it is.
        if len(active) <= (0 if tether else _STRAGGLERS * count):
            break
    roots = np.linalg.cholesky(precisions)
    log_volumes = len(identity) / 2 * math.log(2 * math.pi) - _log_determinants(roots)
    return Maxima(points[given:].T.copy(), roots, log_densities + np.minimum(gains_left, _CONVERGED) + log_volumes)


def _limited(steps: np.ndarray) -> np.ndarray:
    """Shorten each row to at most one std of the prior, as a longer step would jump over modes."""
    return steps / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1.0)


def all_maxima(experiment: Experiment, data: Data, truths: np.ndarray, starts: np.ndarray, given: int) -> list[Maxima]:
    """Search from the truth, and from those of some `starts` that are farthest from all earlier ones.

    The starts have the shape ``(coordinates, sets, nodes)``. The search of a set ends with a round that adds nothing.
    """
    sets = np.arange(truths.shape[1])
    distances = np.linalg.norm(starts - truths[..., None], axis=0)
    maxima: list[Maxima] = []
    for _ in range(_MOST_ROUNDS):
        chosen = [] if maxima else [truths]
        for _ in range(_STARTS_PER_ROUND):
            chosen.append(starts[:, sets, distances[sets].argmax(axis=1)])
            from_chosen = np.linalg.norm(starts[:, sets] - chosen[-1][..., None], axis=0)
            distances[sets] = np.minimum(distances[sets], from_chosen)
        found = fisher_scoring(experiment, data.take(np.tile(sets, len(chosen))), np.hstack(chosen), given)
        has_grown = np.zeros(len(sets), bool)
        for columns in np.split(np.arange(len(found.log_masses)), len(chosen)):
            own = found.take(columns)
            if not maxima:
                maxima.append(own)
                continue
            is_new = _is_new(own, [each.take(sets) for each in maxima])
            maxima.append(own.take(is_new).placed(sets[is_new], maxima[0]))
            has_grown |= is_new
        sets = sets[has_grown]
        if not len(sets):
            break
    return maxima


def _is_new(found: Maxima, earlier: list[Maxima]) -> np.ndarray:
    """Return for which sets a maximum is apart from all the `earlier` ones, and not negligible beside them."""
    is_new = np.ones(len(found.log_masses), bool)
    for each in earlier:
        is_apart = each.squared_distances(found.centres[:, None])[:, 0] > 1.0
        is_new &= is_apart | np.isneginf(each.log_masses)
        is_new &= found.log_masses > each.log_masses - _NEGLIGIBLE
    return is_new


@dataclass(frozen=True, eq=False)
class Proposal:
    """A mixture of Student-t densities at the `maxima` of each data set, with ``(maxima, sets)`` `shares`."""

    maxima: list[Maxima]
    shares: np.ndarray

    @classmethod
    def around(cls, maxima: list[Maxima]) -> Proposal:
        """Share the nodes by the square roots of the masses, as those are only rough."""
        halves = np.array([each.log_masses for each in maxima]) / 2
        return cls(maxima, np.exp(halves - log_sum(halves)))

    def blurred(self, sets: np.ndarray, width: float, share_of_prior: float) -> Proposal:
        """Return the proposal of some `sets`, widened by a Gaussian and joined by a component as wide as the prior."""
        identity = np.eye(self.maxima[0].roots.shape[1])
        maxima = []
        for each in self.maxima:
            inverses = np.linalg.inv(each.roots[sets])
            precisions = np.linalg.inv(inverses.mT @ inverses + width**2 * identity)
            maxima.append(each.take(sets)._replace(roots=np.linalg.cholesky(precisions)))
        wide = maxima[0]._replace(centres=0 * maxima[0].centres, roots=np.tile(identity, (len(sets), 1, 1)))
        shares = np.vstack([(1 - share_of_prior) * self.shares[:, sets], np.full(len(sets), share_of_prior)])
        return Proposal([*maxima, wide], shares)

    def draw(self, uniforms: np.ndarray) -> np.ndarray:
        """Return ``(free, sets, nodes)`` points from uniform numbers: for the component, the radius and the rest."""
        from scipy.special import chdtri

        components = pick_components(self.shares[..., None], uniforms[0])
        scores = np.moveaxis(normal_quantile(uniforms[2:]) * np.sqrt(_FREEDOM / chdtri(_FREEDOM, uniforms[1])), 0, 2)
        points = np.zeros(scores.shape)
        for component, each in enumerate(self.maxima):
            sets = np.flatnonzero(self.shares[component] > 0)
            own = each.centres[sets, None] + scores[sets] @ np.linalg.inv(each.roots[sets])
            points[sets] = np.where(components[sets, :, None] == component, own, points[sets])
        return np.moveaxis(points, 2, 0)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(sets, nodes)`` log-densities at ``(free, sets, nodes)`` points."""
        free = len(points)
        power = (_FREEDOM + free) / 2
        constant = math.lgamma(power) - math.lgamma(_FREEDOM / 2) - free / 2 * math.log(_FREEDOM * math.pi)
        by_set = np.moveaxis(points, 0, 2)
        total = np.full(points.shape[1:], -np.inf)
        for each, shares in zip(self.maxima, self.shares, strict=True):
            sets = np.flatnonzero(shares > 0)
            own = each.take(sets)
            log_heights = constant + np.log(shares[sets]) + _log_determinants(own.roots)
            part = log_heights[:, None] - power * np.log1p(own.squared_distances(by_set[sets]) / _FREEDOM)
            total[sets] = np.logaddexp(total[sets], part)
        return total


def _log_determinants(roots: np.ndarray) -> np.ndarray:
    return np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
