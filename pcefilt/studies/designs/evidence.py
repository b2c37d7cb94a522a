"""The evidence, or marginal likelihood, of each of many simulated data sets, by importance sampling.

Each set takes the first of three estimates that rests on enough effective nodes:

1. A pool of nodes from the prior, which serves wherever the posterior is wide.
2. That pool and nodes around the maxima of the posterior, weighted by the balance heuristic (Veach and Guibas 1995).
3. Nodes of the posterior after a Gaussian blur, for a ridge that is too thin and curved for any proposal. A blur keeps
   the integral. Its value at a node is an integral over a piece of the ridge that is so short that it is straight, so
   Laplace's method gives it, however thin the ridge is.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.mixture import SobolStream
from pcefilt.studies.designs.coordinates import shifted_uniforms
from pcefilt.studies.designs.experiment import Experiment, Simulation
from pcefilt.studies.designs.maxima import Proposal, all_maxima, fisher_scoring
from pcefilt.studies.designs.readings import Data

# These four numbers of nodes grow with the effort.
_SHARED_POOL = 2048
_OWN_POOL = 32
_DRAWS = 32
_ENOUGH = 12  # An estimate is accepted with this effective sample size.

_FEWEST = 2  # With a lower effective sample size, an estimate may be off by any amount.
_NOTABLE_SHARE = 0.03
_MOST_GROWTH = 16  # A pool grows with the square of the effort, up to this factor.
_MOST_VALUES = 2**22  # The arrays of one block of data sets hold at most so many numbers.
_REWEIGHTED = 128  # The proposal matters only at so many of the pool's likeliest nodes.
_SEARCH_POOL = 1024
_STARTS = 32  # Further maxima are sought from so many of the likeliest nodes of that pool.
_BLUR = 0.3  # This is in stds of the prior. A wider blur has more bias, and a narrower one needs more nodes.
_BLUR_BIAS = 0.05  # No more nats were lost on rings, a product and a sum of exponentials.
_SHARE_OF_PRIOR = 0.25  # These nodes of a blurred posterior cover the parts of a ridge that no search has reached.
_LARGEST_GAP = 2.0
_PROPOSAL_WORK = 150  # This is the work of one component's density at one node.


class Evidences(NamedTuple):
    """The estimates for some data sets.

    Attributes
    ----------
    logs : array
        The logarithms of the evidences.
    gaps : array
        How far those lie above the mean logarithm from each half of the nodes. A logarithm of an estimate is too low
        on average, by its gap if the nodes are independent, and by less if they are spread evenly.
    effective : array
        The effective sample sizes.
    blur_biases : array
        The errors of a blur, which more nodes would not remove.
    """

    logs: np.ndarray
    gaps: np.ndarray
    effective: np.ndarray
    blur_biases: np.ndarray

    @classmethod
    def of(cls, *parts: np.ndarray) -> Evidences:
        """Add up the terms of each set, whose logarithms are in some ``(sets, nodes)`` arrays."""
        tops = np.max([part.max(axis=1) for part in parts], axis=0)
        halves = np.zeros((len(tops), 2))
        squares = np.zeros(len(tops))
        for part in parts:
            weights = (part - tops[:, None]).astype(np.float32)
            np.exp(np.maximum(weights, -30.0, out=weights), out=weights)  # An underflow is slow.
            halves += weights.reshape(len(tops), 2, -1).sum(axis=2)
            squares += np.vecdot(weights, weights)
        totals = halves.sum(axis=1)
        gaps = np.fmin(np.log(totals / 2) - np.log(halves).mean(axis=1), _LARGEST_GAP)
        return cls(tops + np.log(totals), gaps, np.nan_to_num(totals**2 / squares), np.zeros(len(tops)))

    def put(self, sets: np.ndarray, better: Evidences) -> None:
        """Replace the estimates of some sets."""
        for whole, part in zip(self, better, strict=True):
            whole[sets] = part


class _Pool(NamedTuple):
    """The ``(coordinates, sets, nodes)`` `points` of the prior, and what is `predicted` there.

    If all the data sets share the pool, that axis has the length 1.
    """

    points: np.ndarray
    predicted: np.ndarray


@dataclass
class EvidenceEstimator:
    """Integrates the likelihood over all coordinates but the `given` first, with nodes in proportion to `effort`."""

    experiment: Experiment
    given: int
    effort: int
    _seeds: Iterator[int] = field(default_factory=itertools.count, init=False)

    def __call__(self, simulation: Simulation) -> Evidences:
        """Return the evidence of each simulated data set."""
        experiment = self.experiment
        data = simulation.data
        truths = simulation.truths
        count = truths.shape[1]
        if self.given == len(truths) and not experiment.is_random:
            logs = self._log_likelihood(data, truths[..., None])[:, 0]
            return Evidences(logs, gaps=np.zeros(count), effective=np.ones(count), blur_biases=np.zeros(count))
        values_per_set = max(self._pool_size, _DRAWS * self.effort * experiment.noise.size)
        if not self._shares_pools:
            values_per_set = self._pool_size * experiment.noise.size * len(experiment.paths.solver.links) * 4
        length = max(_MOST_VALUES // values_per_set, 1)
        blocks = [slice(first, first + length) for first in range(0, count, length)]
        found = Evidences(*np.hstack([self._of_block(data.take(block), truths[:, block]) for block in blocks]))
        if not experiment.is_random:
            return found
        # All the paths of a pool may be far from the data. The true path bounds the error that this makes.
        of_truths = experiment.log_likelihood(data, simulation.predicted[..., None])[:, 0]
        lowest = of_truths - math.log(self._pool_size) - _LARGEST_GAP
        is_missed = found.logs < lowest
        found.logs[is_missed] = lowest[is_missed]
        found.gaps[is_missed] = _LARGEST_GAP
        return found

    @property
    def _shares_pools(self) -> bool:
        """Whether one pool serves all data sets, as neither its nodes nor its predictions depend on the set."""
        return not self.given and not self.experiment.needs_data

    @property
    def _pool_size(self) -> int:
        growth = min(self.effort**2, _MOST_GROWTH)
        if self._shares_pools:
            return _SHARED_POOL * growth
        if self.experiment.is_random:  # The pool is then all that there is.
            return 4 * _OWN_POOL * growth
        return _OWN_POOL * self.effort

    @cached_property
    def _shared_pool(self) -> _Pool:
        return self._pool_for_all(self._pool_size, seed=1)

    @cached_property
    def _shared_search_pool(self) -> _Pool:
        return self._pool_for_all(_SEARCH_POOL, seed=2)

    def _pool_for_all(self, size: int, seed: int) -> _Pool:
        coordinates = self.experiment.coordinates
        points = coordinates.draw(SobolStream(coordinates.uniform_count, seed).take(size))[:, None]
        return _Pool(points, self.experiment.predict(points))

    def _pool_for_each(self, data: Data, truths: np.ndarray, size: int) -> _Pool:
        points = self.experiment.coordinates.draw_given(truths[: self.given], size, next(self._seeds))
        return _Pool(points, self.experiment.predict(points, data))

    def _log_likelihood(self, data: Data, points: np.ndarray) -> np.ndarray:
        return self.experiment.log_likelihood(data, self.experiment.predict(points, data))

    @np.errstate(all="ignore")
    def _of_block(self, data: Data, truths: np.ndarray) -> Evidences:
        """Return the evidences of some sets from the pool, and by a better estimate where that has too few nodes."""
        experiment = self.experiment
        pool = self._shared_pool if self._shares_pools else self._pool_for_each(data, truths, self._pool_size)
        terms = experiment.log_likelihood(data, pool.predicted)
        terms -= math.log(self._pool_size)
        found = Evidences.of(terms)
        narrow = np.flatnonzero(found.effective < _ENOUGH * self.effort)
        if len(narrow) and experiment.coordinates.is_smooth and not experiment.is_random:
            points = pool.points if self._shares_pools else pool.points[:, narrow]
            found.put(narrow, self._of_narrow(data.take(narrow), truths[:, narrow], terms[narrow], points))
        return found

    def _of_narrow(self, data: Data, truths: np.ndarray, terms: np.ndarray, pool: np.ndarray) -> Evidences:
        """Return the evidences of sets for which the points in the `pool`, with these `terms`, are too few."""
        proposal = self._proposal(data, truths)
        drawn = self._draw(proposal, truths)
        of_drawn = self._log_likelihood(data, drawn) - math.log(self._pool_size) + self._log_balance(proposal, drawn)
        likeliest = _places_of_highest(terms, min(_REWEIGHTED, self._pool_size))
        balances = self._log_balance(proposal, np.take_along_axis(pool, likeliest[None], axis=2))
        terms[np.arange(len(terms))[:, None], likeliest] += balances
        found = Evidences.of(terms, of_drawn)

        thin = np.flatnonzero(found.effective < _ENOUGH * self.effort)
        if len(thin) < _NOTABLE_SHARE * len(terms):  # A few sets that fall a little short hardly move the mean gain.
            thin = np.flatnonzero(found.effective < _FEWEST)
        if len(thin):
            blurred = proposal.blurred(thin, _BLUR, _SHARE_OF_PRIOR)
            found.put(thin, self._of_blurred(data.take(thin), truths[:, thin], blurred))
        return found

    def _proposal(self, data: Data, truths: np.ndarray) -> Proposal:
        # The search has a pool of its own, as a proposal that depended on the nodes which it weighs would be biased.
        pool = self._shared_search_pool if self._shares_pools else self._pool_for_each(data, truths, _OWN_POOL)
        log_likelihoods = self.experiment.log_likelihood(data, pool.predicted)
        likeliest = _places_of_highest(log_likelihoods, min(_STARTS, pool.points.shape[2] // 4))
        starts = np.take_along_axis(pool.points, likeliest[None], axis=2)
        return Proposal.around(all_maxima(self.experiment, data, truths, starts, self.given))

    def _draw(self, proposal: Proposal, truths: np.ndarray) -> np.ndarray:
        """Return ``(coordinates, sets, nodes)`` points of a proposal, with the given coordinates of the `truths`."""
        count = _DRAWS * self.effort
        uniforms = shifted_uniforms(2 + len(truths) - self.given, truths.shape[1], count, next(self._seeds))
        return np.vstack([np.repeat(truths[: self.given, :, None], count, axis=2), proposal.draw(uniforms)])

    def _log_balance(self, proposal: Proposal, points: np.ndarray) -> np.ndarray:
        """Return the logarithm of the pool's share in the density of all the nodes."""
        of_pool = math.log(self._pool_size) + self.experiment.coordinates.log_density(points, self.given)
        of_proposal = math.log(_DRAWS * self.effort) + proposal.log_density(points[self.given :])
        self.experiment.other_work += _PROPOSAL_WORK * np.count_nonzero(proposal.shares) * points.shape[2]
        return -np.logaddexp(0.0, of_proposal - of_pool)

    def _of_blurred(self, data: Data, truths: np.ndarray, proposal: Proposal) -> Evidences:
        """Return the integrals of the blurred posteriors, from nodes of a proposal for them."""
        drawn = self._draw(proposal, truths)
        log_volume = (len(truths) - self.given) * math.log(math.sqrt(2 * math.pi) * _BLUR)
        terms = -proposal.log_density(drawn[self.given :]) - math.log(drawn.shape[2]) - log_volume
        # Some nodes of each set are taken at a time, as each needs a run for every difference.
        parts = math.ceil(2 * drawn.size * self.experiment.noise.size / _MOST_VALUES)
        for nodes in np.array_split(np.arange(drawn.shape[2]), min(parts, drawn.shape[2])):
            repeated = data.take(np.repeat(np.arange(len(terms)), len(nodes)))
            starts = drawn[..., nodes].reshape(len(truths), -1)
            pieces = fisher_scoring(self.experiment, repeated, starts, self.given, tether=_BLUR**-2)
            terms[:, nodes] += pieces.log_masses.reshape(len(terms), -1)
        return Evidences.of(terms)._replace(blur_biases=np.full(len(terms), _BLUR_BIAS))


def _places_of_highest(values: np.ndarray, count: int) -> np.ndarray:
    """Return the places of the `count` highest in each row of `values`."""
    return np.argpartition(values, -count, axis=1)[:, -count:]
