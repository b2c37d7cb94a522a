"""Nodes from a series of proposals, with their importance weights under a density.

A node's weight is the density divided by the sum of all proposals so far, each multiplied by its number of nodes. So no
run is wasted, and the weights add up to the integral. This is adaptive multiple importance sampling (Cornuet et al.
2012).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.density import LogDensity
from pcefilt.numerics.mixture import Mixture, SobolStream
from pcefilt.numerics.weights import effective_count, log_sum, thin, weighted_quantiles

HEAVIEST = 6.0
"""Where n effective nodes are wanted, one whose weight is above ``HEAVIEST / n`` is too heavy."""

# These quantiles divide the strata. They include the median and the ends of the 68%, 90% and 95% intervals.
_STRATA = np.array([0.01, 0.025, 0.05, 0.16, 0.33, 0.5, 0.67, 0.84, 0.95, 0.975, 0.99])
_NODES_PER_STRATUM = 20  # With fewer effective nodes for each stratum of each coordinate, there is no stratifying.


class Weighted(NamedTuple):
    """Some ``(d, Q)`` `points`, with `weights` that add up to 1, or are all zero."""

    points: np.ndarray
    weights: np.ndarray

    def thinned(self, count: int) -> Weighted:
        """Return at most `count` of the points, with weights that describe the same distribution."""
        kept, weights = thin(self.weights, count)
        return Weighted(self.points.take(kept, axis=1), weights / weights.sum())

    def reweighted(self, log_ratios: np.ndarray) -> Weighted:
        """Return the same points under a density whose logarithm is higher by these `log_ratios`."""
        with np.errstate(divide="ignore"):
            log_weights = np.log(self.weights) + np.nan_to_num(log_ratios, nan=-np.inf, neginf=-np.inf)
        return Weighted(self.points, _normalised(log_weights))


class _Batch(NamedTuple):
    size: int
    proposal: Mixture


class ImportanceNodes:
    """The ``(d, Q)`` `points` so far, their `weights`, which add up to 1, and the `log_integral`.

    The model is not run at a point whose prior has a logarithm below `least_log_prior`, as it may be slow there.
    """

    def __init__(self, density: LogDensity, stream: SobolStream, least_log_prior: float) -> None:
        self._density = density
        self._stream = stream
        self._least_log_prior = least_log_prior
        self._batches: list[_Batch] = []
        self._log_densities = np.zeros(0)
        self._log_proposed = np.zeros(0)
        self.points = np.zeros((density.size, 0))
        self.log_weights = np.zeros(0)
        self.weights = np.zeros(0)
        self.log_integral = -math.inf

    def emptied(self) -> ImportanceNodes:
        """Return a set without nodes, which continues the same Sobol sequence."""
        return ImportanceNodes(self._density, self._stream, self._least_log_prior)

    @property
    def drawn(self) -> int:
        """How many nodes were drawn, with those that fell outside the prior."""
        return sum(batch.size for batch in self._batches)

    @property
    def effective(self) -> float:
        """The effective sample size."""
        return effective_count(self.weights)

    def are_as_good_as(self, count: float) -> bool:
        """Return whether the effective sample size is at least `count`, and no weight is too heavy for that many."""
        return bool(self.effective >= count and self.weights.max() * count <= HEAVIEST)

    def add(self, proposal: Mixture, count: int) -> Weighted:
        """Draw and weigh `count` more nodes. Return them with the weights that they would have alone."""
        new, proposal = proposal.draw(count, self._stream)
        self._batches.append(_Batch(count, proposal))
        log_densities = np.full(new.shape[1], -np.inf)
        is_possible = self._density.prior.log_density(new) > self._least_log_prior
        log_densities[is_possible] = self._density(new.compress(is_possible, axis=1))

        at_old = np.logaddexp(self._log_proposed, math.log(count) + proposal.log_density(self.points))
        by_batch = np.array([math.log(each.size) + each.proposal.log_density(new) for each in self._batches])
        self.points = np.hstack([self.points, new])
        self._log_densities = np.append(self._log_densities, log_densities)
        self._log_proposed = np.append(at_old, log_sum(by_batch))
        self.log_weights = _without_failures(self._log_densities - self._log_proposed)
        self.log_integral = float(log_sum(self.log_weights))
        self.weights = _normalised(self.log_weights)
        return Weighted(new, _normalised(_without_failures(log_densities - by_batch[-1])))

    def failures(self, fitted: Mixture) -> Weighted:
        """Return the points at which the model failed, with their probabilities under a `fitted` mixture."""
        has_failed = np.isnan(self._log_densities)
        if not has_failed.any():
            return Weighted(self.points[:, :0], np.zeros(0))
        shares = np.exp(fitted.log_density(self.points) - self._log_proposed)
        return Weighted(self.points[:, has_failed], shares[has_failed] / shares.sum())

    def stratified_weights(self) -> np.ndarray:
        """Return the weights after post-stratification, by raking over the coordinates (Deming and Stephan 1940).

        The weights in each stratum are scaled as if it held exactly the number of nodes that the proposals should have
        put there. That takes most of the error out of the quantiles, as the weights vary little within a stratum. A
        flat proposal is cut off at the ends of the prior, so it has no known marginals, and the weights then stay as
        they are.
        """
        is_too_few = self.effective < _NODES_PER_STRATUM * len(_STRATA) * self._density.size
        if is_too_few or any(batch.proposal.flat.any() for batch in self._batches):
            return self.weights
        all_edges = weighted_quantiles(self.points, self.weights, _STRATA).T
        strata = [np.searchsorted(edges, row) for edges, row in zip(all_edges, self.points, strict=True)]
        expected_counts = [self._expected_counts(coordinate, edges) for coordinate, edges in enumerate(all_edges)]
        factors = np.ones(len(self.weights))
        for _ in range(2):
            for stratum, expected in zip(strata, expected_counts, strict=True):
                factors *= expected[stratum] / np.bincount(stratum, factors)[stratum]
        return self.weights * factors / (self.weights @ factors)

    def _expected_counts(self, coordinate: int, edges: np.ndarray) -> np.ndarray:
        """Return how many nodes the proposals are expected to put into each stratum between the `edges`."""
        below = np.sum([size * proposal.share_below(coordinate, edges) for size, proposal in self._batches], axis=0)
        return np.diff([0, *below, self.drawn])


def _without_failures(log_weights: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(log_weights), -np.inf, log_weights)


def _normalised(log_weights: np.ndarray) -> np.ndarray:
    return np.exp(log_weights - np.nan_to_num(log_sum(log_weights)))
