"""The marginal likelihood of each of many imagined data sets, by importance sampling.

A pool of nodes from the prior serves all data whose posterior is wide. For the others, the maxima of the posterior are
found, and nodes around them join the pool by the balance heuristic of multiple importance sampling.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.quadrature import normal_quantile
from pcefilt.numerics.mixture import SobolStream
from pcefilt.numerics.weights import log_sum
from pcefilt.studies.designs.experiment import Data, Experiment
from pcefilt.studies.designs.unknowns import Unknowns

_SHARED_POOL = 2048
_OWN_POOL = 32  # Given some coordinates, each data set needs runs of its own.
_DRAWS = 32
_ENOUGH = 12  # effective nodes in the pool. These four grow with the effort.
_MOST_GROWTH = 16  # of the shared pool, which grows with the square of the effort
_MOST_VALUES = 2**22
_REWEIGHTED = 128  # of the pool's likeliest nodes. The others are too far out for the proposal to matter.
_CANDIDATES = 32  # of the likeliest nodes, from which further maxima are sought
_MOST_MAXIMA = 8
_MOST_MISSES = 2
_MOST_ITERATIONS = 16
_FEWEST = 4  # effective nodes, below which an estimate may be far too low
_LARGEST_GAP = 2.0
_STEP = 1e-4
_PROPOSAL_WORK = 150  # of one component's density at one node
_FREEDOM = 6.0  # of the Student-t proposals
_NEGLIGIBLE = 7.0  # nats below the heaviest maximum


class Evidences(NamedTuple):
    """The `logs` of the marginal likelihoods, and how far above those from each half of the nodes they lie.

    The logarithm of an estimate is too low on average, by these `gaps` if the nodes are independent, and else by less.
    """

    logs: np.ndarray
    gaps: np.ndarray


class _Pool(NamedTuple):
    """The ``(coordinates, sets, M)`` `points` of the prior and what is `predicted` there. The sets may be one."""

    points: np.ndarray
    predicted: np.ndarray


class _Maxima(NamedTuple):
    """A maximum for each data set, the Cholesky root of the precision there, and Laplace's estimate of its mass."""

    centres: np.ndarray
    roots: np.ndarray
    log_masses: np.ndarray

    def squared_distances(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(Q, M)`` squares of the Mahalanobis distances of ``(Q, M, free)`` points."""
        return np.sum(((points - self.centres[:, None]) @ self.roots) ** 2, axis=-1)


def predict(unknowns: Unknowns, experiment: Experiment, points: np.ndarray) -> np.ndarray:
    """Return the predictions at ``(coordinates, ...)`` points."""
    with np.errstate(all="ignore"):
        values = unknowns.values(points.reshape(len(points), -1))
    return experiment.predict(values).reshape(-1, *points.shape[1:])


def with_changes(
    unknowns: Unknowns, experiment: Experiment, points: np.ndarray, given: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the predictions at Q points, and their ``(rows, Q, free)`` derivatives by all but the `given` first."""
    shifts = np.hstack([np.zeros((len(points), 1)), _STEP * np.eye(len(points))[:, given:]])
    predicted = predict(unknowns, experiment, points[..., None] + shifts[:, None])
    return predicted[..., 0], (predicted[..., 1:] - predicted[..., :1]) / _STEP


def shifted_cubes(size: int, sets: int, count: int, seed: int) -> np.ndarray:
    """Return ``(size, sets, count)`` Sobol points. Each set has a fixed shift of its own, so their errors cancel."""
    shifts = np.random.default_rng(seed).random((size, sets, 1))
    return np.clip((SobolStream(size).take(count)[:, None] + shifts) % 1.0, 1e-12, 1 - 1e-12)


def conditional_pool(unknowns: Unknowns, truths: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Return ``(coordinates, N, count)`` points of the prior that agree with N `truths` in what the gain is about."""
    cubes = shifted_cubes(1 + unknowns.size - unknowns.about, truths.shape[1], count, seed)
    given = np.repeat(truths[: unknowns.about], count, axis=1)
    return unknowns.draw(cubes.reshape(len(cubes), -1), given).reshape(*truths.shape, count)


@dataclass
class Integrator:
    """Integrates the likelihood over all coordinates but the `given` first, with nodes in proportion to `effort`."""

    unknowns: Unknowns
    experiment: Experiment
    given: int
    effort: int
    _seeds: Iterator[int] = field(default_factory=itertools.count, init=False)

    def __call__(self, data: Data, truths: np.ndarray) -> Evidences:
        """Return the evidence of each data set. `truths` holds the coordinates that it was drawn from."""
        if self.given == self.unknowns.size:
            logs = self._log_likelihood(data, truths[..., None])[:, 0]
            return Evidences(logs, np.zeros(len(logs)))
        per_set = _OWN_POOL * self.effort * self.experiment.size
        if not self.given:
            per_set = max(per_set, self._shared_pools[0].points.shape[2])
        length = max(_MOST_VALUES // per_set, 1)
        blocks = [slice(first, first + length) for first in range(0, truths.shape[1], length)]
        return Evidences(*np.hstack([self._of_block(data.take(block), truths[:, block]) for block in blocks]))

    def _log_likelihood(self, data: Data, points: np.ndarray) -> np.ndarray:
        return self.experiment.log_likelihood(data, predict(self.unknowns, self.experiment, points))

    @cached_property
    def _shared_pools(self) -> list[_Pool]:
        sizes = (_SHARED_POOL * min(self.effort**2, _MOST_GROWTH), _SHARED_POOL // 2)
        cubes = [SobolStream(1 + self.unknowns.size, seed).take(size) for seed, size in enumerate(sizes, 1)]
        return [self._pool_at(self.unknowns.draw(cube)[:, None]) for cube in cubes]

    def _pool_at(self, points: np.ndarray) -> _Pool:
        return _Pool(points, predict(self.unknowns, self.experiment, points))

    def _own_pool(self, truths: np.ndarray, size: int) -> _Pool:
        return self._pool_at(conditional_pool(self.unknowns, truths, size, next(self._seeds)))

    @np.errstate(all="ignore")
    def _of_block(self, data: Data, truths: np.ndarray) -> Evidences:
        pool = self._own_pool(truths, _OWN_POOL * self.effort) if self.given else self._shared_pools[0]
        terms = self.experiment.log_likelihood(data, pool.predicted)
        terms -= math.log(terms.shape[1])
        found, effective = _sums(terms.reshape(len(terms), 2, -1))
        narrow = np.flatnonzero(~(effective >= _ENOUGH * self.effort))
        if len(narrow) and self.unknowns.is_smooth:
            points = pool.points[:, narrow] if self.given else pool.points
            better = self._around_maxima(data.take(narrow), truths[:, narrow], terms[narrow], points)
            found.logs[narrow], found.gaps[narrow] = better
        return found

    def _around_maxima(self, data: Data, truths: np.ndarray, terms: np.ndarray, pool: np.ndarray) -> Evidences:
        """Return the evidences with further nodes around the maxima, from the `terms` of the points in the `pool`."""
        # The search has a pool of its own, as a proposal that depended on the nodes which it weighs would be biased.
        others = self._own_pool(truths, _OWN_POOL) if self.given else self._shared_pools[1]
        log_likelihoods = self.experiment.log_likelihood(data, others.predicted)
        starts = _highest(log_likelihoods, min(_CANDIDATES, others.points.shape[2] // 4))
        maxima = self._all_maxima(data, truths, np.take_along_axis(others.points, starts[None], axis=2))
        masses = np.array([each.log_masses for each in maxima])
        shares = np.exp(masses - log_sum(masses)) ** 0.5  # Laplace's masses are rough, so the shares are more even.
        shares /= shares.sum(axis=0)
        drawn = self._draw(maxima, shares, truths)
        log_pool_size = math.log(terms.shape[1])

        def log_balance(points: np.ndarray) -> np.ndarray:
            """Return the logarithm of the pool's share in the density of all the nodes."""
            of_pool = log_pool_size + self.unknowns.log_density(points, self.given)
            of_draws = math.log(drawn.shape[2]) + _log_proposal(maxima, shares, np.moveaxis(points[self.given :], 0, 2))
            return -np.logaddexp(0.0, of_draws - of_pool)

        best = _highest(terms, min(_REWEIGHTED, terms.shape[1]))
        self.experiment.other_work += _PROPOSAL_WORK * len(maxima) * (best.size + drawn[0].size)
        balances = log_balance(np.take_along_axis(pool, best[None], axis=2))
        np.put_along_axis(terms, best, np.take_along_axis(terms, best, axis=1) + balances, axis=1)
        added = self._log_likelihood(data, drawn) - log_pool_size + log_balance(drawn)
        both = np.concatenate([each.reshape(len(each), 2, -1) for each in (terms, added)], axis=2)
        found, effective = _sums(both)
        # All nodes may miss a thin, curved ridge. Laplace's estimate does not, so it shows how much is then lacking.
        lacking = masses[0] + (len(truths) - self.given) / 2 * math.log(2 * math.pi) - found.logs
        is_missed = (effective < _FEWEST) & (lacking > _LARGEST_GAP / 2)
        return found._replace(gaps=np.where(is_missed, 2 * lacking, found.gaps))

    def _draw(self, maxima: list[_Maxima], shares: np.ndarray, truths: np.ndarray) -> np.ndarray:
        """Return ``(coordinates, sets, draws)`` points from a mixture of Student-t densities at the maxima."""
        from scipy.special import gammaincinv

        free = len(truths) - self.given
        sets = np.arange(truths.shape[1])[:, None]
        cubes = shifted_cubes(free + 2, len(sets), _DRAWS * self.effort, next(self._seeds))
        owners = np.count_nonzero(np.cumsum(shares, axis=0)[:-1, :, None] < cubes[0], axis=0)
        scores = normal_quantile(cubes[2:]) / np.sqrt(gammaincinv(_FREEDOM / 2, cubes[1]) * 2 / _FREEDOM)
        points = np.repeat(truths[..., None], owners.shape[1], axis=2)
        for owner, (centres, roots, _) in enumerate(maxima):
            own = centres[..., None] + np.linalg.inv(roots).mT @ scores.swapaxes(0, 1)
            np.copyto(points[self.given :], own.swapaxes(0, 1), where=owners == owner)
        return points

    def _all_maxima(self, data: Data, truths: np.ndarray, candidates: np.ndarray) -> list[_Maxima]:
        """Start from the truth, and then from the candidate farthest from all earlier starts, while that finds more.

        A data set without a further maximum has one without mass in its place.
        """
        first = self._maximised(data, truths)
        maxima = [first]
        distances = np.linalg.norm(candidates - truths[..., None], axis=0)
        misses = np.zeros(truths.shape[1], int)
        while len(maxima) < _MOST_MAXIMA and (misses < _MOST_MISSES).any():
            sets = np.flatnonzero(misses < _MOST_MISSES)
            starts = candidates[:, sets, distances[sets].argmax(axis=1)]
            from_start = np.linalg.norm(candidates[:, sets] - starts[..., None], axis=0)
            distances[sets] = np.minimum(distances[sets], from_start)
            found = _Maxima(first.centres.copy(), first.roots.copy(), np.full(len(misses), -np.inf))
            for whole, part in zip(found, self._maximised(data.take(sets), starts), strict=True):
                whole[sets] = part
            is_new = found.log_masses > np.max([each.log_masses for each in maxima], axis=0) - _NEGLIGIBLE
            for each in maxima:
                is_apart = each.squared_distances(found.centres[:, None])[:, 0] > 1.0
                is_new &= is_apart | np.isneginf(each.log_masses)
            found.log_masses[~is_new] = -np.inf
            misses = np.where(is_new, 0, misses + 1)
            if is_new.any():
                maxima.append(found)
        return maxima

    def _maximised(self, data: Data, starts: np.ndarray) -> _Maxima:
        """Find a local maximum of each posterior by Fisher's scoring, with a shorter step after each that fails."""
        given = self.given
        count = starts.shape[1]
        free = len(starts) - given
        points = starts.copy()
        heights = np.full(count, -np.inf)
        precisions = np.tile(np.eye(free), (count, 1, 1))
        steps = np.zeros((free, count))
        lengths = np.ones(count)
        active = np.arange(count)
        for _ in range(_MOST_ITERATIONS):
            trials = points[:, active]
            trials[given:] += lengths[active] * steps[:, active]
            own = data.take(active)
            predicted, changes = with_changes(self.unknowns, self.experiment, trials, given)
            log_likelihoods = self.experiment.log_likelihood(own, predicted[..., None], range(self.experiment.size))
            reached = log_likelihoods[:, 0] + self.unknowns.log_density(trials, given)
            residuals, jacobian = self.experiment.linearised(own, predicted, changes)
            jacobian = jacobian.swapaxes(0, 1)
            gradients, of_prior = self.unknowns.prior.derivatives(trials)
            gradients = gradients[:, given:] + (residuals.T[:, None] @ jacobian)[:, 0]
            curvatures = of_prior[:, given:, given:] + jacobian.mT @ jacobian
            curvatures += 1e-12 * curvatures * np.eye(free)
            is_better = (reached > heights[active]) & np.isfinite(curvatures).all(axis=(1, 2))

            moved = active[is_better]
            newton = np.linalg.solve(curvatures[is_better], gradients[is_better, :, None])[..., 0]
            points[:, moved] = trials[:, is_better]
            heights[moved] = reached[is_better]
            precisions[moved] = curvatures[is_better]
            steps[:, moved] = newton.T / np.maximum(np.linalg.norm(newton, axis=1), 1.0)
            lengths[active] = np.where(is_better, np.minimum(2 * lengths[active], 1.0), lengths[active] / 4)
            is_open = lengths[active] > 1e-2
            is_open[is_better] &= np.vecdot(newton, gradients[is_better]) > 0.05
            active = active[is_open]
            if not len(active):
                break
        roots = np.linalg.cholesky(precisions)
        return _Maxima(points[given:].T.copy(), roots, heights - _log_determinants(roots))


def _sums(terms: np.ndarray) -> tuple[Evidences, np.ndarray]:
    """Return the integrals and their effective sample sizes, from the ``(sets, 2, M)`` logarithms of their terms."""
    tops = terms.max(axis=(1, 2))
    weights = np.exp(np.maximum(terms - tops[:, None, None], -30.0), dtype=np.float32)
    halves = weights.sum(axis=2, dtype=float)
    totals = halves.sum(axis=1)
    gaps = np.fmin(np.log(totals / 2) - np.log(halves).mean(axis=1), _LARGEST_GAP)
    return Evidences(tops + np.log(totals), gaps), totals**2 / np.vecdot(weights, weights).sum(axis=1)


def _highest(values: np.ndarray, count: int) -> np.ndarray:
    """Return the places of the `count` highest in each row of `values`."""
    return np.argpartition(values, -count, axis=1)[:, -count:]


def _log_determinants(roots: np.ndarray) -> np.ndarray:
    return np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)


def _log_proposal(maxima: list[_Maxima], shares: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the log-density of each data set's Student-t mixture at its ``(sets, M, free)`` points."""
    free = points.shape[2]
    power = (_FREEDOM + free) / 2
    constant = math.lgamma(power) - math.lgamma(_FREEDOM / 2) - free / 2 * math.log(_FREEDOM * math.pi)
    parts = [
        (np.log(share) + _log_determinants(each.roots))[:, None]
        - power * np.log1p(each.squared_distances(points) / _FREEDOM)
        for each, share in zip(maxima, shares, strict=True)
    ]
    return constant + log_sum(np.array(parts))
