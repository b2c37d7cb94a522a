"""Adaptive quadrature of a posterior: nodes from a mixture that learns from their weights.

Every node so far is weighed by the density over the sum of all mixtures used so far, each by its count. So no run is
wasted, and the mean weight is the evidence (Cornuet et al. 2012).
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pcefilt.algebra.representations.nodes import weighted_quantiles
from pcefilt.numerics.mixture import Mixture, SobolStream, log_sum
from pcefilt.posteriors.scouts import affordable_scouts, evenly_picked, explore
from pcefilt.posteriors.search import Peak, as_mixture, climb
from pcefilt.posteriors.target import Target

MOST_KEPT = 12
"""The nodes of an answer, for each effective one that is wanted."""

_FREEDOM = 7.0  # of the Student-t components, whose tails keep the weights bounded
_WIDE_SHARE, _WIDER, _PRIOR_SHARE = 0.1, 2.5, 0.02  # of the nodes, which look beyond what is known
_HEAVIEST = 6.0  # a node may hold this many times the share of one of the effective nodes that are wanted
_NEW_COMPONENTS, _NEW_SHARE, _MOST_COMPONENTS = 3, 0.15, 40
_NODES_PER_DIMENSION = 20  # the weights are flattened until this many count, for a fit
_MOST_FITTED = 4096
_PATIENCE, _OLD_SHARE = 10, 0.15  # nodes for each that is wanted, after which scouts take over
_SHARPNESS = 1.25  # the standard error of a normal's median, times the root of the nodes
_STEEPEST = 60.0  # stds per unit of probability; a normal has 17, and between two modes a quantile is ill-defined
_STRETCHES = np.array([0.01, 0.025, 0.05, 0.16, 0.33, 0.5, 0.67, 0.84, 0.95, 0.975, 0.99])  # their edges, as quantiles
_NODES_PER_STRETCH = 20
_CHEAP_WORK = 2.5e9
_BEYOND_PRIOR = 20.0  # a node so much less likely a priori than every peak is not run: the model may be slow there


def interval_error(points: np.ndarray, weights: np.ndarray) -> float:
    """The largest standard error of a 2.5% or 97.5% point, in stds, if the nodes were independent draws."""
    errors = [0.0]
    for row in points:
        order = np.argsort(row)
        values, shares = row[order], weights[order]
        below, std = np.cumsum(shares) - shares / 2, np.sqrt(np.cov(row, aweights=weights, ddof=0)) + 1e-300
        for level in (0.025, 0.975):
            reach = np.linalg.norm(shares * ((below < level) - level))
            slope = np.ptp(np.interp([level - 0.01, level + 0.01], below, values)) / 0.02 / std
            errors.append(reach * min(slope, _STEEPEST))
    return max(errors)


def effective_count(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


class WeightedNodes:
    """The ``(d, Q)`` `points` so far, their `weights`, which add up to 1, and the `log_evidence`."""

    has_scouts = True

    def __init__(self, target: Target, peaks: list[Peak]) -> None:
        self.target, self._flat = target, target.unknowns.is_flat
        self.shape = as_mixture(peaks[:_MOST_COMPONENTS], power=0.5).flattened(self._flat)
        centres = np.transpose([peak.centre for peak in peaks])
        self._least_prior = target.prior.log_density(centres).min() - _BEYOND_PRIOR - target.size
        self._stream = SobolStream(target.size + 1)
        self._clear()

    def _clear(self) -> None:
        self.points, self.weights, self.log_evidence = np.zeros((self.target.size, 0)), np.zeros(0), -math.inf
        self._log_densities = self._log_laid = np.zeros(0)
        self._laid: list[tuple[int, Mixture]] = []

    def refine(self, wanted: int, spare_runs: int = 0) -> None:
        """Lay nodes until they are worth `wanted` equal ones and none is heavy, or the budget ends.

        While runs are cheap, go on until the ends of the 95% intervals are as sharp as the medians then are. If the
        mixture is slow to learn, scouts take over, and the budget grows by the `spare_runs`.
        """
        target, count = self.target, min(wanted // 2, self.target.room // 2)
        while count > target.size:
            self._lay(count)
            if not self.weights.any():
                return
            size = sum(laid for laid, _ in self._laid)
            if len(self._laid) == 1 or not self.is_worth(wanted):
                if size > _PATIENCE * wanted and self.has_scouts and not self.is_worth(wanted / 2):
                    target.most_runs, spare_runs = target.most_runs + spare_runs, 0
                    if scouts := affordable_scouts(target):
                        self._refine_with(scouts, wanted)
                        return
                # A refit lightens the heavy nodes that it has seen, so enough new ones must follow to test it.
                if target.room >= size // 4:
                    self._adapt(wanted)
                missing = 1.5 * (wanted - effective_count(self.weights))
                count = int(min(max(min(missing, size), wanted // 4, size // 4), target.room))
                continue
            excess = wanted * (interval_error(self.points, self.weights) / _SHARPNESS) ** 2
            target.most_work = min(target.most_work, max(_CHEAP_WORK, target.likelihood.work))
            count = int(min(size * (1.2 * excess - 1), MOST_KEPT * wanted - size, target.room))
            count *= excess > 1 and count > size / 8 and bool(target.likelihood.work)
            if count and not self.is_worth(effective_count(self.weights)):
                self._adapt(effective_count(self.weights))
                count = min(count, size)

    def balance(self) -> None:
        """Rescale the weights as if each stretch of each coordinate held just the nodes that it was due (raking).

        That takes most of the error out of the quantiles, as the weights vary little within a stretch.
        """
        if effective_count(self.weights) < _NODES_PER_STRETCH * len(_STRETCHES) * self.target.size:
            return
        if any(mixture.flat.any() for _, mixture in self._laid):  # cut off at the prior's ends, so no marginal is known
            return
        factors = np.ones(len(self.weights))
        for coordinate, edges in 2 * list(enumerate(weighted_quantiles(self.points, self.weights, _STRETCHES).T)):
            below = np.sum([count * mixture.share_below(coordinate, edges) for count, mixture in self._laid], axis=0)
            places = np.searchsorted(edges, self.points[coordinate])
            factors *= np.diff([0, *below, len(factors)])[places] / np.bincount(places, factors)[places]
        self.weights = self.weights * factors / (self.weights @ factors)

    def _refine_with(self, count: int, wanted: int) -> None:
        """Start afresh, from the shape that so many scouts find. The old one stays in part, for its minor modes."""
        target, old = self.target, self.shape
        scouts, batch = (
            explore(target, self.points[:, evenly_picked(self.weights**0.7, count)], old),
            _PATIENCE * wanted,
        )
        if target.room < batch:
            return
        self._clear()
        while batch <= target.room:
            self.shape = Mixture.joined((1.0, scouts.shape), (_OLD_SHARE, old))
            self._lay(batch)
            if self.is_worth(wanted / 2):
                return
            scouts.relieve(self.points[:, evenly_picked(self.weights, count // 2)])
            for _ in range(3):
                scouts.walk()
            batch = max(batch, len(self.weights) // 2)

    def is_worth(self, count: float) -> bool:
        return effective_count(self.weights) >= count and self.weights.max() * count <= _HEAVIEST

    @property
    def failed_share(self) -> float:
        """The probability with which the model fails, under the mixture that was fitted to the posterior."""
        shares = np.exp(self.shape.log_density(self.points) - self._log_laid)
        return float(shares @ np.isnan(self._log_densities) / shares.sum())

    @property
    def likeliest_failure(self) -> np.ndarray:
        failed = self.points[:, np.isnan(self._log_densities)]
        return failed[:, self.shape.log_density(failed).argmax()]

    def _lay(self, count: int) -> None:
        parts = (1.0, self.shape), (_WIDE_SHARE, self.shape.widened(_WIDER)), (_PRIOR_SHARE, self.target.prior)
        freedom = _FREEDOM + self.target.size / 2  # in many dimensions, heavy tails waste most nodes
        new, mixture = replace(Mixture.joined(*parts), freedom=freedom).lay(count, self._stream)
        self._laid.append((count, mixture))
        at_old = np.logaddexp(self._log_laid, math.log(count) + mixture.log_density(self.points))
        at_new = log_sum(np.array([math.log(laid) + each.log_density(new) for laid, each in self._laid]))
        densities, possible = np.full(new.shape[1], -np.inf), self.target.prior.log_density(new) > self._least_prior
        densities[possible] = self.target.log_density(new[:, possible])
        self._log_densities = np.append(self._log_densities, densities)
        self.points, self._log_laid = np.hstack([self.points, new]), np.append(at_old, at_new)
        self._log_weights = np.where(np.isnan(self._log_densities), -np.inf, self._log_densities - self._log_laid)
        self.log_evidence = float(log_sum(self._log_weights))
        self.weights = np.exp(self._log_weights - np.nan_to_num(self.log_evidence))

    def _adapt(self, wanted: float) -> None:
        """Heavy nodes show where the mixture is too thin, so add components there. Then refit all of it."""
        heavy = np.argsort(-self.weights, kind="stable")[:_NEW_COMPONENTS]
        heavy = heavy[self.weights[heavy] * wanted > _HEAVIEST / 2]
        if len(heavy) and self.target.room > 3 * len(heavy) * (self.target.size + 4):
            ends = climb(self.target, self.points[:, heavy], steps=1, longest=0.05)
            if ends and len(self.shape.weights) < _MOST_COMPONENTS:
                self.shape = Mixture.joined(
                    (1.0, self.shape), (_NEW_SHARE, as_mixture(ends, power=0.0).flattened(self._flat))
                )
        relative, fewest = self._log_weights - self._log_weights.max(), _NODES_PER_DIMENSION * self.target.size
        for power in 0.7 ** np.arange(30):
            if effective_count(flattened := np.exp(power * relative)) >= min(fewest, len(relative) / 4):
                break
        kept, weights = thin(flattened, _MOST_FITTED)
        self.shape = self.shape.fitted(self.points[:, kept], weights, free=self._flat)


def thin(weights: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `most` of the nodes, with new weights. The heavy ones stay, and of the light ones every so many."""
    level = 0.0
    if np.count_nonzero(weights) > most:
        for _ in range(20):  # Fearnhead and Clifford's level, below which a node is kept in proportion to its weight
            light = weights < level if level else weights <= weights.max()
            level = weights[light].sum() / max(most - np.count_nonzero(~light), 1)
    chances = np.minimum(weights / level, 1.0) if level else 1.0 * (weights > 0)
    kept = np.flatnonzero(np.diff(np.floor(np.cumsum(np.append(0.5, chances)))))
    return kept, np.maximum(weights[kept], level)
