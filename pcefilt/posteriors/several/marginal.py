"""The density of the shared unknowns alone, with those of each experiment integrated out at every point.

Given the shared unknowns, the experiments are independent. So one integral in very many dimensions, whose weights
would degenerate, becomes a product of small ones. Those have errors of their own, so a second set of inner nodes must
agree with the first. The inner nodes are either stored (`stored_marginal.py`), or drawn afresh at each point, as here.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.density import Derivatives
from pcefilt.numerics.importance_nodes import Weighted
from pcefilt.numerics.mixture import SobolStream
from pcefilt.numerics.verification import Verification, verify
from pcefilt.numerics.weights import log_sum, thin
from pcefilt.posteriors.density import MOST_NUMBERS, PosteriorDensity
from pcefilt.posteriors.several.anchors import Anchor
from pcefilt.posteriors.several.inner import Conditional, InnerRule
from pcefilt.posteriors.several.joint_target import JointTarget

LAPLACE = InnerRule(node_count=1, is_fixed=True)
"""One node on each maximum gives Laplace's approximation, but for a constant factor. It is smooth enough to search."""

FEWEST_CHECKED = 512

# Several inner nodes are drawn at each point. With these offsets, any leading few of them are spread evenly.
_DRAW_OFFSETS = np.array([0, 4, 2, 6, 1, 5, 3, 7]) / 8
_REPEATS = 8  # of an estimate, to measure its scatter
_LEAST_CURVATURE = 0.5  # that a difference may find, against the prior's
_MOST_CURVATURE = 100.0  # against the anchor's


class Estimate(NamedTuple):
    """What the inner nodes give at Q points of the shared coordinates.

    Attributes
    ----------
    log_densities : (Q,) array
    draws : (Q, draws, own) array
        The own coordinates of all experiments, drawn from their posterior at each point.
    failing : (Q,) array
        The probability that the model fails in some experiment.
    """

    log_densities: np.ndarray
    draws: np.ndarray
    failing: np.ndarray

    def joint_nodes(self, shared: Weighted, count: int = len(_DRAW_OFFSETS)) -> Weighted:
        """Return nodes in all coordinates: the `shared` ones, once with each of at most `count` draws."""
        draws = self.draws[:, :count].transpose(1, 2, 0)
        points = np.vstack([np.hstack(list(draws)), np.tile(shared.points, len(draws))])
        return Weighted(points, np.tile(shared.weights, len(draws)) / len(draws))


class SecondOpinion(NamedTuple):
    """The `verification` by a second set of inner nodes, if there is one, and a `better` density to go on with."""

    verification: Verification | None
    better: MarginalDensity | None


class MarginalDensity(PosteriorDensity):
    """The density of the shared coordinates of a `joint` one. The inner nodes are those of the nearest anchor.

    Its `runs` count points, each of which may take several runs of the model. The `joint` density counts those.
    """

    def __init__(self, joint: JointTarget, anchors: Sequence[Anchor]) -> None:
        super().__init__(joint.unknowns.shared, joint.likelihood)
        self.joint = joint
        self.anchors = anchors
        self.runs_per_gradient = 2 * self.size + 1
        self._runs_before = joint.runs
        self._work_before = joint.work
        self._estimates: dict[bytes, tuple[Estimate, int]] = {}

    @abstractmethod
    def estimate(self, points: np.ndarray) -> Estimate:
        """Integrate each experiment's own unknowns out, at ``(shared, Q)`` points."""

    @abstractmethod
    def second_opinion(self, nodes: Weighted, budget: Budget) -> SecondOpinion:
        """Compare its posterior at these `nodes` with that of other inner nodes. The `budget` counts joint runs."""

    @property
    def work(self) -> float:
        return self.joint.work - self._work_before

    @property
    def runs_per_point(self) -> float:
        """The runs of the model that a point has taken so far."""
        return max((self.joint.runs - self._runs_before) / max(self.runs, 1), 1.0)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        estimate = self.estimate(points)
        self._estimates.update((point.tobytes(), (estimate, place)) for place, point in enumerate(points.T))
        return estimate.log_densities

    def log_likelihoods(self, points: np.ndarray) -> np.ndarray:
        return self.estimate(points).log_densities - self.prior.log_density(points)

    def recorded(self, points: np.ndarray) -> Estimate:
        """Return the estimate that was made when the density was evaluated at these points."""
        records = [self._estimates[point.tobytes()] for point in points.T]
        rows = [[field[place] for field in estimate] for estimate, place in records]
        return Estimate(*map(np.array, zip(*rows, strict=True)))

    def derivatives(self, points: np.ndarray, steps: np.ndarray) -> Derivatives:
        return self.differences(self._smooth, points, least=_LEAST_CURVATURE)

    def likelihood_derivatives(self, points: np.ndarray, steps: np.ndarray) -> Derivatives:
        return self.differences(self.log_likelihoods, points)

    def differences(
        self, function: Callable[[np.ndarray], np.ndarray], points: np.ndarray, step: float = 0.5, least: float = 0.0
    ) -> Derivatives:
        """Take central differences over a `step` in stds, along the nearest anchor's axes.

        The curvatures are at `least` this share of the prior's.
        """
        roots = np.array([self.anchors[place].root for place in self.nearest(points)])
        axes = np.linalg.inv(roots).mT
        shifts = step * np.concatenate([np.zeros((len(axes), self.size, 1)), axes, -axes], axis=2)
        values = function(np.hstack(list(points.T[..., None] + shifts))).reshape(len(roots), -1)
        with np.errstate(invalid="ignore"):
            ahead, behind = np.hsplit(np.nan_to_num(values[:, 1:] - values[:, :1], posinf=0.0, neginf=0.0), 2)
        gradients = np.vecdot(roots, (ahead - behind)[:, None]) / (2 * step)
        of_prior = np.minimum(np.sum(axes**2, axis=1), 1.0)
        curvatures = np.clip(-(ahead + behind) / step**2, least * of_prior, _MOST_CURVATURE)
        return Derivatives(values[:, 0], gradients, roots * curvatures[:, None] @ roots.mT)

    @abstractmethod
    def _smooth(self, points: np.ndarray) -> np.ndarray:
        """Return log-densities that can be differentiated."""

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """Return the number of the anchor of each point."""
        return np.argmin([anchor.distances(points) for anchor in self.anchors], axis=0)


def reweighted(nodes: Weighted, log_ratios: np.ndarray) -> Weighted:
    """Return the same nodes under a density that is so many times as high at each."""
    with np.errstate(divide="ignore"):
        log_weights = np.log(nodes.weights) + np.nan_to_num(log_ratios, nan=-np.inf, neginf=-np.inf)
    return Weighted(nodes.points, np.exp(log_weights - np.nan_to_num(log_sum(log_weights))))


def thinned(nodes: Weighted, count: int) -> Weighted:
    kept, weights = thin(nodes.weights, count)
    return Weighted(nodes.points[:, kept], weights / weights.sum())


def checked_share(nodes: Weighted) -> Weighted:
    """Return the nodes at which a second set of inner nodes is tried."""
    return thinned(nodes, max(FEWEST_CHECKED, len(nodes.weights) // 4))


class LatticeMarginal(MarginalDensity):
    """At each point, the lattices of an inner `rule` are put around each experiment's maxima there.

    This follows any funnel or curved ridge, but a point takes ten runs or more. Each integral is estimated without
    bias, so its error shows in the outer weights (Tran et al. 2013, "Importance sampling squared").
    """

    def __init__(self, joint: JointTarget, anchors: Sequence[Anchor], rule: InnerRule = LAPLACE) -> None:
        super().__init__(joint, anchors)
        self.rule = rule

    def _smooth(self, points: np.ndarray) -> np.ndarray:
        return self.estimate(points, self.rule if self.rule.is_fixed else LAPLACE).log_densities

    def joint_points(self, points: np.ndarray) -> np.ndarray:
        """Return all coordinates for ``(shared, Q)`` ones, with each experiment at one of its maxima."""
        return np.vstack([self.estimate(points, LAPLACE).draws[:, 0].T, points])

    def bend(self, points: np.ndarray) -> float:
        """Return how much log-density is lost, on average, if the own maxima are extrapolated to these points."""
        extrapolated = np.array([anchor.extrapolated(points) for anchor in self.anchors])
        from_nearest = extrapolated[self.nearest(points), :, np.arange(points.shape[1])].T
        with np.errstate(invalid="ignore"):
            losses = self.joint(self.joint_points(points)) - self.joint(from_nearest)
        return float(np.where(np.isnan(losses), 0.0, losses).mean())

    def scatter(self, points: np.ndarray) -> float:
        """Return the typical std of an estimate of the log-density, from repeated ones at some points."""
        values = np.ma.masked_invalid(self(np.repeat(points, _REPEATS, axis=1)).reshape(-1, _REPEATS))
        return float(np.median(values.std(axis=1, ddof=1).filled(0.0)))

    def second_opinion(self, nodes: Weighted, budget: Budget) -> SecondOpinion:
        """Integrate again by a wider rule, and compare all unknowns, own and shared."""
        wider = LatticeMarginal(self.joint, self.anchors, self.rule.widened())
        before = checked_share(nodes)
        first = self.recorded(before.points)
        second = wider.estimate(before.points)
        after = reweighted(before, second.log_densities - first.log_densities)
        # The draws at a point share its weight, so the tail of the weights is judged without them.
        disagreement = verify(first.joint_nodes(before), second.joint_nodes(after)).disagreement
        return SecondOpinion(Verification(disagreement, verify(before, after).has_light_tail), wider)

    @np.errstate(all="ignore")
    def estimate(self, points: np.ndarray, rule: InnerRule | None = None) -> Estimate:
        rule = rule or self.rule
        joint = self.joint
        count = points.shape[1]
        shared = self.unknowns.values(points)
        shifts, uniforms = np.hsplit(self._uniforms(count, rule), [joint.unknowns.own_size])
        log_densities = self.prior.log_density(points) - self.unknowns.log_mass_inside
        draws = np.zeros((count, len(_DRAW_OFFSETS), joint.unknowns.own_size))
        succeeding = np.ones(count)
        for anchor, batch in self._batches_by_anchor(points, rule):
            offsets = points[:, batch] - anchor.centre[:, None]
            for part, tracks, uniform in zip(joint.parts, anchor.tracks, uniforms[batch].T, strict=True):
                if not part.size:
                    joint.count_part_runs(len(batch))
                    log_densities[batch] += part.fit(np.zeros((0, len(batch))), shared[:, batch]).log_likelihood
                    continue
                conditional = Conditional(joint, part, shared[:, batch], offsets)
                nodes = conditional.nodes(tracks, rule, shifts[batch, part.span])
                log_densities[batch] += log_sum(nodes.log_weights.T)
                draws[batch, :, part.span] = nodes.draw((uniform[:, None] + _DRAW_OFFSETS) % 1)
                succeeding[batch] *= 1 - nodes.failing
        log_densities[succeeding == 0] = np.nan
        self.count(log_densities)
        return Estimate(log_densities, draws, 1 - succeeding)

    @cached_property
    def _stream(self) -> SobolStream:
        return SobolStream(self.size + 1 + self.joint.unknowns.own_size + len(self.joint.parts))

    def _uniforms(self, count: int, rule: InnerRule) -> np.ndarray:
        """Return a row for each point: a shift for each own coordinate, and a number for each experiment's draws."""
        width = self.joint.unknowns.own_size + len(self.joint.parts)
        if rule == LAPLACE:
            return np.full((count, width), 0.5)
        if rule.is_fixed:  # Other shifts for each experiment let their errors cancel.
            return np.tile(np.random.default_rng(0).random(width), (count, 1))
        return self._stream.take(count)[self.size + 1 :].T  # The outer nodes come from the first rows of the sequence.

    def _batches_by_anchor(self, points: np.ndarray, rule: InnerRule) -> Iterator[tuple[Anchor, np.ndarray]]:
        """Yield each anchor with the places of the points nearest to it, as many at a time as fit in memory."""
        nearest = self.nearest(points)
        run_size = max(part.likelihood.size for part in self.joint.parts)
        for place, anchor in enumerate(self.anchors):
            near = np.flatnonzero(nearest == place)
            nodes = max(rule.node_count * rule.lattices * max(map(len, anchor.tracks)), self.joint.runs_per_gradient)
            step = max(MOST_NUMBERS // (8 * run_size * nodes), 1)
            for start in range(0, len(near), step):
                yield anchor, near[start : start + step]
