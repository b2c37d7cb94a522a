"""Integrates one experiment's likelihood over its own unknowns, at many values of the shared ones at once.

At each value, Gauss-Newton steps find the maxima of the own coordinates, and a small lattice is put around each. A
lattice that is shifted by a uniform amount gives an unbiased estimate (Cranley and Patterson 1976).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.density import Derivatives
from pcefilt.numerics.weights import log_sum
from pcefilt.posteriors.density import Fit, derivatives_of
from pcefilt.posteriors.several.anchors import OwnMaximum, difference_step
from pcefilt.posteriors.several.joint_density import JointDensity
from pcefilt.posteriors.several.joint_unknowns import Experiment

_SCALE = 0.65  # The logistic law with this scale is near the standard normal one, but has wider tails.
LAPLACE_DEFICIT = math.log(math.sqrt(2 * math.pi) / (4 * _SCALE))
"""What the logarithm of an integral by one node lacks of Laplace's approximation, for each coordinate."""

_NODES_PER_PRIOR_NODE = 4  # One node comes from the prior for each so many around a maximum.
_MOST_STEPS = 12  # A maximum gets so many Gauss-Newton steps at each value of the shared unknowns.
_CONVERGED = 0.3  # A step that promises a smaller gain in log-density is the last, and is taken without a test.
_FARTHEST_SHIFT = 3.0  # A maximum is extrapolated by at most so many stds of the prior.


class InnerRule(NamedTuple):
    """A quadrature rule with some `lattices` of `node_count` nodes around each maximum, each wider than the last.

    A few more nodes come from the prior. They bound the weights, and can find a mode that the search has missed. If the
    rule `is_fixed`, its lattices have the same shifts at all points, so that its estimate is a smooth function.
    """

    node_count: int
    lattices: int = 1
    is_fixed: bool = False

    @property
    def from_prior(self) -> int:
        """The number of nodes from the prior."""
        return self.node_count * self.lattices // _NODES_PER_PRIOR_NODE

    def widened(self) -> InnerRule:
        """Return the rule with one more lattice."""
        return self._replace(lattices=self.lattices + 1)


class InnerNodes(NamedTuple):
    """The ``(Q, N, own)`` `points` of Q integrals, and the logarithms of ``(Q, N)`` weights that add up to each.

    `failing` is the share of the nodes around the first maximum at which the model fails.
    """

    points: np.ndarray
    log_weights: np.ndarray
    failing: np.ndarray

    def draw(self, uniforms: np.ndarray) -> np.ndarray:
        """Return ``(Q, R, own)`` of the points, chosen in proportion to their weights by ``(Q, R)`` `uniforms`."""
        weights = np.exp(self.log_weights - log_sum(self.log_weights.T)[:, None])
        below = np.cumsum(weights, axis=1)[:, None, :-1]
        places = np.count_nonzero(below < uniforms[..., None], axis=2)
        return np.take_along_axis(self.points, places[..., None], axis=1)


class _Proposal(NamedTuple):
    """Q logistic laws with ``(Q, own)`` `centres` and the `roots` of their precisions, for `node_count` nodes each."""

    node_count: int
    centres: np.ndarray
    roots: np.ndarray

    def nodes(self, shifts: np.ndarray) -> np.ndarray:
        """Return the ``(Q, count, own)`` nodes of lattices with these ``(Q, own)`` `shifts`."""
        cube = (_lattice(shifts.shape[1], self.node_count) + shifts[:, None]) % 1
        cube = np.clip(cube, 1e-12, 1 - 1e-12)
        return self.centres[:, None] + _SCALE * np.log(cube / (1 - cube)) @ np.linalg.inv(self.roots)

    def log_node_density(self, points: np.ndarray) -> np.ndarray:
        """Return the logarithm of the count times the density, at ``(Q, N, own)`` points."""
        scores = np.abs((points - self.centres[:, None]) @ self.roots) / _SCALE
        log_volumes = np.log(np.diagonal(self.roots, 0, 1, 2) / _SCALE).sum(axis=1, keepdims=True)
        return math.log(self.node_count) + log_volumes - (scores + 2 * np.log1p(np.exp(-scores))).sum(axis=2)


@cache
def _lattice(size: int, count: int) -> np.ndarray:
    """Return the ``(count, size)`` points of Korobov's rule, with the multiplier that is best for smooth functions."""
    rules = []
    for multiplier in range(1, count + 1, 2):
        generator = [pow(multiplier, power, count) for power in range(size)]
        rules.append(np.outer(np.arange(count), generator) % count / count)
    return min(rules, key=lambda rule: np.prod(1 + 6 * (rule**2 - rule + 1 / 6), axis=1).sum())


@dataclass(frozen=True)
class ConditionalDensity:
    """The density of the own coordinates of one `experiment`, given each column of ``(variables, Q)`` `shared` values.

    The ``(coordinates, Q)`` `offsets` say how far each column is from the anchor at which the maxima were found.
    """

    joint: JointDensity
    experiment: Experiment
    shared: np.ndarray
    offsets: np.ndarray

    @np.errstate(all="ignore")
    def nodes(self, own_maxima: Sequence[OwnMaximum], rule: InnerRule, shifts: np.ndarray) -> InnerNodes:
        """Return the weighted nodes of a `rule`, whose lattices have these ``(Q, own)`` `shifts`."""
        count, size = shifts.shape
        wider = 1 + 1 / math.sqrt(size)  # This costs about the same share of the nodes in any dimension.
        proposals = []
        for own_maximum in own_maxima:
            centres, precisions = self._maxima(own_maximum)
            roots = np.linalg.cholesky(precisions)
            proposals += [_Proposal(rule.node_count, centres, roots / wider**power) for power in range(rule.lattices)]
        if rule.from_prior:
            proposals.append(_Proposal(rule.from_prior, np.zeros((1, size)), np.eye(size)[None]))
        points = np.concatenate([proposal.nodes(shifts) for proposal in proposals], axis=1)
        log_proposed = log_sum(np.array([proposal.log_node_density(points) for proposal in proposals]))

        log_likelihoods = self._fit(np.arange(count), points.reshape(-1, size).T).log_likelihood.reshape(count, -1)
        log_priors = -0.5 * (np.vecdot(points, points) + size * math.log(2 * math.pi))
        has_failed = np.isnan(log_likelihoods)
        log_weights = np.where(has_failed, -np.inf, log_likelihoods + log_priors - log_proposed)
        return InnerNodes(points, log_weights, has_failed[:, : rule.node_count].mean(axis=1))

    def _fit(self, columns: np.ndarray, points: np.ndarray) -> Fit:
        """Return the fit at `points` that come in equal blocks, one for each of these `columns` of shared values."""
        self.joint.count_experiment_runs(points.shape[1])
        return self.experiment.fit(points, np.repeat(self.shared[:, columns], points.shape[1] // len(columns), axis=1))

    def _derivatives(self, columns: np.ndarray, points: np.ndarray, steps: np.ndarray) -> Derivatives:
        """Return the derivatives of the log-density at one of the ``(S, own)`` `points` for each of the `columns`."""
        found = derivatives_of(partial(self._fit, columns), points.T, np.broadcast_to(steps, points.shape).T)
        identity = np.eye(self.experiment.size)
        precisions = found.precisions * (1 + 1e-12 * identity) + identity
        return Derivatives(found.values - 0.5 * np.vecdot(points, points), found.gradients - points, precisions)

    def _maxima(self, own_maximum: OwnMaximum) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``(Q, own)`` places to which a maximum has moved, and its precisions there.

        Each column is a density of its own, so `local_maxima`, whose points share one, cannot do this.
        """
        count = self.shared.shape[1]
        shifts = (own_maximum.sensitivity @ self.offsets).T
        centres = own_maximum.centre + np.clip(shifts, -_FARTHEST_SHIFT, _FARTHEST_SHIFT)
        precisions = np.tile(own_maximum.precision, (count, 1, 1))
        heights = np.full(count, -np.inf)
        moves = np.zeros(centres.shape)
        steps = difference_step(self.joint) * np.minimum(30 * np.diag(own_maximum.precision) ** -0.5, 1.0)
        active = np.arange(count)
        for _ in range(_MOST_STEPS):
            here = self._derivatives(active, centres[active] + moves[active], steps)
            has_risen = here.values > heights[active]
            overshot = active[~has_risen & np.isfinite(heights[active])]
            moves[overshot] /= 4

            risen = active[has_risen]
            centres[risen] += moves[risen]
            heights[risen] = here.values[has_risen]
            precisions[risen] = here.precisions[has_risen]
            gradients = here.gradients[has_risen]
            newton = np.linalg.solve(precisions[risen], gradients[..., None])[..., 0]
            moves[risen] = newton / np.maximum(np.linalg.norm(newton, axis=1, keepdims=True), 1)
            active = np.append(risen[0.5 * np.vecdot(newton, gradients) > _CONVERGED], overshot)
            if not len(active):
                break
        moves[active] = 0.0  # These have not converged, as at the edge of where the model fails.
        return centres + moves, precisions
