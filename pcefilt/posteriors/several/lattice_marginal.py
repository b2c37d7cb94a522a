"""The marginal density of the shared unknowns, from inner lattices that are drawn afresh at each point."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.importance_nodes import Weighted
from pcefilt.numerics.mixture import SobolStream
from pcefilt.numerics.verification import Verification, verify
from pcefilt.numerics.weights import log_sum
from pcefilt.posteriors.density import MOST_NUMBERS
from pcefilt.posteriors.several.anchors import Anchor
from pcefilt.posteriors.several.joint_density import JointDensity
from pcefilt.posteriors.several.lattices import ConditionalDensity, InnerRule
from pcefilt.posteriors.several.marginal import DRAW_OFFSETS, Estimate, InnerCheck, MarginalDensity, checked_share

LAPLACE = InnerRule(node_count=1, is_fixed=True)
"""One node on each maximum gives Laplace's approximation, but for a constant factor. It is smooth enough to search."""

_REPEATS = 8  # An estimate is repeated so many times to measure its std.


class LatticeMarginal(MarginalDensity):
    """The marginal density for which an inner `rule` puts lattices around each experiment's maxima at every point.

    This follows any funnel or curved ridge, but a point takes ten runs or more. Each integral is estimated without
    bias, so its error shows in the outer weights (Tran et al. 2013, "Importance sampling squared").
    """

    def __init__(self, joint: JointDensity, anchors: Sequence[Anchor], rule: InnerRule = LAPLACE) -> None:
        super().__init__(joint, anchors)
        self.rule = rule

    def _smooth_values(self, points: np.ndarray) -> np.ndarray:
        return self.estimate(points, self.rule if self.rule.is_fixed else LAPLACE).log_densities

    def joint_points(self, points: np.ndarray) -> np.ndarray:
        """Return all coordinates for ``(shared, Q)`` ones, with each experiment at one of its maxima."""
        return np.vstack([self.estimate(points, LAPLACE).draws[:, 0].T, points])

    def extrapolation_loss(self, points: np.ndarray) -> float:
        """Return the mean log-density that is lost at these points by extrapolating the own maxima linearly."""
        extrapolated = np.array([anchor.extrapolated(points) for anchor in self.anchors])
        from_nearest = extrapolated[self.nearest(points), :, np.arange(points.shape[1])].T
        with np.errstate(invalid="ignore"):
            losses = self.joint(self.joint_points(points)) - self.joint(from_nearest)
        return float(np.where(np.isnan(losses), 0.0, losses).mean())

    def estimate_std(self, points: np.ndarray) -> float:
        """Return the typical std of an estimate of the log-density, from repeated ones at some points."""
        values = np.ma.masked_invalid(self(np.repeat(points, _REPEATS, axis=1)).reshape(-1, _REPEATS))
        return float(np.median(values.std(axis=1, ddof=1).filled(0.0)))

    def check_inner_nodes(self, nodes: Weighted, budget: Budget) -> InnerCheck:
        """Integrate again by a wider rule, and compare all unknowns, own and shared."""
        wider = LatticeMarginal(self.joint, self.anchors, self.rule.widened())
        before = checked_share(nodes)
        first = self.recorded(before.points)
        second = wider.estimate(before.points)
        after = before.reweighted(second.log_densities - first.log_densities)
        # The draws at a point share its weight, so the tail of the weights is judged without them.
        disagreement = verify(first.joint_nodes(before), second.joint_nodes(after)).disagreement
        return InnerCheck(Verification(disagreement, verify(before, after).has_light_tail), wider)

    @np.errstate(all="ignore")
    def estimate(self, points: np.ndarray, rule: InnerRule | None = None) -> Estimate:
        rule = rule or self.rule
        joint = self.joint
        count = points.shape[1]
        shared = self.unknowns.values(points)
        shifts, uniforms = np.hsplit(self._uniforms(count, rule), [joint.unknowns.own_size])
        log_densities = self.prior.log_density(points) - self.unknowns.log_mass_inside
        draws = np.zeros((count, len(DRAW_OFFSETS), joint.unknowns.own_size))
        succeeding = np.ones(count)
        for anchor, batch in self._batches_by_anchor(points, rule):
            offsets = points[:, batch] - anchor.centre[:, None]
            by_experiment = zip(joint.experiments, anchor.own_maxima, uniforms[batch].T, strict=True)
            for experiment, own_maxima, uniform in by_experiment:
                if not experiment.size:
                    joint.count_experiment_runs(len(batch))
                    log_densities[batch] += experiment.fit(np.zeros((0, len(batch))), shared[:, batch]).log_likelihood
                    continue
                conditional = ConditionalDensity(joint, experiment, shared[:, batch], offsets)
                nodes = conditional.nodes(own_maxima, rule, shifts[batch, experiment.span])
                log_densities[batch] += log_sum(nodes.log_weights.T)
                draws[batch, :, experiment.span] = nodes.draw((uniform[:, None] + DRAW_OFFSETS) % 1)
                succeeding[batch] *= 1 - nodes.failing
        log_densities[succeeding == 0] = np.nan
        self.count(log_densities)
        return Estimate(log_densities, draws, 1 - succeeding)

    @cached_property
    def _stream(self) -> SobolStream:
        return SobolStream(self.size + 1 + self.joint.unknowns.own_size + len(self.joint.experiments))

    def _uniforms(self, count: int, rule: InnerRule) -> np.ndarray:
        """Return a row for each point: a shift for each own coordinate, and a number for each experiment's draws."""
        width = self.joint.unknowns.own_size + len(self.joint.experiments)
        if rule == LAPLACE:
            return np.full((count, width), 0.5)
        if rule.is_fixed:  # Other shifts for each experiment let their errors cancel.
            return np.tile(np.random.default_rng(0).random(width), (count, 1))
        return self._stream.take(count)[self.size + 1 :].T  # The outer nodes come from the first rows of the sequence.

    def _batches_by_anchor(self, points: np.ndarray, rule: InnerRule) -> Iterator[tuple[Anchor, np.ndarray]]:
        """Yield each anchor with the places of the points nearest to it, as many at a time as fit in memory."""
        nearest = self.nearest(points)
        run_size = max(experiment.likelihood.size for experiment in self.joint.experiments)
        for place, anchor in enumerate(self.anchors):
            near = np.flatnonzero(nearest == place)
            most_nodes = rule.node_count * rule.lattices * max(map(len, anchor.own_maxima))
            runs_per_point = max(most_nodes, self.joint.runs_per_gradient)
            step = max(MOST_NUMBERS // (8 * run_size * runs_per_point), 1)
            for start in range(0, len(near), step):
                yield anchor, near[start : start + step]
