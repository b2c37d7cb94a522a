"""Integrates the marginal density of the shared unknowns: find its maxima, size the inner rule, integrate, check."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.check import Check
from pcefilt.numerics.importance_nodes import Weighted
from pcefilt.numerics.integrate import Integral
from pcefilt.numerics.maximise import Search, centres_of, distinct_modes, heaviest, laplace_mixture
from pcefilt.numerics.mixture import SobolStream
from pcefilt.numerics.trust_region import Maximum, local_maxima
from pcefilt.numerics.verification import Verification
from pcefilt.numerics.weights import effective_count
from pcefilt.posteriors.cloud import Cloud, check_of_cloud
from pcefilt.posteriors.inference import FEWEST_NODES, Demands, Outcome
from pcefilt.posteriors.several.anchors import MOST_TRACKS, Anchor, anchor_at, anchors_among
from pcefilt.posteriors.several.inner import InnerRule
from pcefilt.posteriors.several.joint_target import JointTarget
from pcefilt.posteriors.several.marginal import MarginalDensity

_SEARCH_STEPS = 20
_ROUNDS = 4  # of moving the anchors

_BEND_POINTS = 32
_STRAIGHT = 1.0  # The log-density that linear extrapolation may lose, at twice the spread of the shared unknowns.

_INNER_COUNTS = [4, 8, 16, 32, 64, 128, 256, 512]
_PILOT_POINTS = 8
_SCATTER = 0.4  # An estimate of the log-density with this std costs a seventh of the effective nodes.
_USELESS_SCATTER = 1.5  # This costs nine tenths.
_FEWEST_POINTS = 2400  # that an integral and its two checks take
_FEWEST_CHECKED = 512


class NestedInference:
    """Finds the posterior of a `joint` density through the marginal one. `search` comes before all else.

    Attributes
    ----------
    budget : Budget
        It counts the runs of the joint density.
    maxima : list of Maximum
    anchors : list of Anchor
        The maxima of the marginal density, and the experiments' own maxima there.
    """

    def __init__(self, joint: JointTarget, demands: Demands, budget: Budget) -> None:
        self.joint = joint
        self.demands = demands
        self.budget = budget
        self.maxima: list[Maximum] = []
        self.anchors: list[Anchor] = []

    def search(self, joint_maxima: list[Maximum]) -> None:
        """Optimise the shared coordinates and search each experiment's own in turn, until the anchors stay put.

        No maxima are found if the budget would not allow an integral afterwards.
        """
        if not self._can_afford(_INNER_COUNTS[0]):
            return
        self.anchors = anchors_among(self.joint, joint_maxima)
        for turn in range(_ROUNDS):
            laplace = self._laplace()
            starts = np.transpose([anchor.centre for anchor in self.anchors])
            laplace(starts)  # This shows what a point costs.
            self.maxima = distinct(local_maxima(laplace, starts, self._budget_of(laplace), steps=_SEARCH_STEPS))
            have_stayed = all(any(maximum.holds(start) for start in starts.T) for maximum in self.maxima)
            if not self.maxima or (turn and have_stayed):
                return
            runs = self.budget.remaining // (4 * len(self.maxima))
            points = laplace.joint_points(centres_of(self.maxima))
            self.anchors = [anchor_at(self.joint, point, runs) for point in points.T]

    @property
    def own_modes(self) -> np.ndarray:
        """The number of modes within each experiment."""
        return np.max([anchor.modes for anchor in self.anchors], axis=0)

    def has_funnel(self) -> bool:
        """Return whether the own maxima follow the shared coordinates along a curve, as under an unknown spread."""
        return self._laplace().bend(self._typical_points(_BEND_POINTS, widening=2.0)) > _STRAIGHT

    def integrate(self, search: Search) -> Outcome | None:
        """Return the posterior in all coordinates, or None if the budget allows too few nodes."""
        marginal = self._with_enough_inner_nodes()
        if marginal is None:
            return None
        integral, inner = self._integrate(marginal)
        can_widen = self._budget_of(marginal).remaining >= 2 * _FEWEST_POINTS
        if inner is not None and not inner.has_passed and can_widen:
            marginal = MarginalDensity(self.joint, self.anchors, marginal.rule.widened())
            marginal(self._typical_points(_PILOT_POINTS))  # This shows what a point costs.
            integral, inner = self._integrate(marginal)
        if has_too_few_nodes(integral, self.demands):
            return None

        laplace = self._laplace()
        cloud = Cloud.of(integral, self.maxima, distinct_modes(laplace, self.maxima, self._budget_of(marginal)))
        best = laplace.joint_points(cloud.best[:, None])[:, 0]
        estimate = marginal.recorded(cloud.points)
        joint_integral = Integral(
            estimate.joint_nodes(integral.nodes, 1),
            integral.log_value,
            _worse(integral.verification, inner),
            self._joint_failures(integral, estimate.failing),
        )
        check = check_of_cloud(self.joint, search, joint_integral, cloud)
        check = self._with_own_modes(replace(check, failed_runs=check.failed_runs + marginal.failed))

        # Where the outer nodes are few, more draws at each make the own unknowns as sharp as was asked.
        draws = math.ceil(self.demands.nodes / effective_count(cloud.weights))
        points, weights = estimate.joint_nodes(integral.nodes, draws)
        return Outcome(check, Cloud(points, weights, np.resize(cloud.modes, len(weights)), best, cloud.log_evidence))

    def _laplace(self) -> MarginalDensity:
        return MarginalDensity(self.joint, self.anchors)

    def _typical_points(self, count: int, widening: float = 1.0) -> np.ndarray:
        proposal = laplace_mixture(self.maxima).widened(widening)
        return proposal.draw(count, SobolStream(proposal.size + 1)).points

    def _with_enough_inner_nodes(self) -> MarginalDensity | None:
        """Double the inner nodes until their error is small. Return None if the budget allows too few to be of use."""
        if not self._can_afford(_INNER_COUNTS[0]):
            return None
        points = self._typical_points(_PILOT_POINTS)
        for count in _INNER_COUNTS:
            marginal = MarginalDensity(self.joint, self.anchors, InnerRule(count))
            scatter = marginal.scatter(points)
            if scatter <= _SCATTER or not self._can_afford(2 * marginal.runs_per_point):
                break
        return marginal if scatter < _USELESS_SCATTER else None

    def _integrate(self, marginal: MarginalDensity) -> tuple[Integral, Verification | None]:
        """Return the integral, and what a wider inner rule says of it, if the outer nodes have passed their check."""
        budget = self._budget_of(marginal)
        # The wider rule costs twice as much, and is tried at a quarter of the nodes.
        reserve = max(2 * _FEWEST_CHECKED, budget.remaining / 3)
        budget = budget.next_runs(budget.remaining - reserve)
        # Under a tight budget, fewer nodes that are checked are better than more that are not.
        demands = replace(self.demands, nodes=min(self.demands.nodes, max(budget.remaining // 3, FEWEST_NODES)))
        # Particles would collect at the lucky errors of an estimated density.
        integral = demands.integrate(marginal, self.maxima, budget, with_particles=False)
        if integral.verification is None or not integral.verification.has_passed:
            return integral, None
        count = max(_FEWEST_CHECKED, len(integral.nodes.weights) // 4)
        return integral, marginal.verify_inner_nodes(integral.nodes, count)

    def _can_afford(self, runs_per_point: float) -> bool:
        """Return whether the budget allows an integral whose points take so many runs."""
        return self.budget.remaining >= _FEWEST_POINTS * runs_per_point

    def _budget_of(self, marginal: MarginalDensity) -> Budget:
        """Return what is left of the budget, counted in points of a marginal density."""
        budget = self.demands.budget(marginal)
        if self.demands.max_runs:
            return budget.next_runs(self.budget.remaining / marginal.runs_per_point)
        return budget.next_work(self.budget.most_work - self.joint.work)

    def _joint_failures(self, integral: Integral, failing: np.ndarray) -> Weighted:
        """Return the failures of an integral, with the share of the inner nodes that is `failing` at each node."""
        shared = np.hstack([integral.failures.points, integral.nodes.points])
        points = np.vstack([np.zeros((self.joint.unknowns.own_size, shared.shape[1])), shared])
        return Weighted(points, np.append(integral.failures.weights, failing * integral.nodes.weights))

    def _with_own_modes(self, check: Check) -> Check:
        multimodal = np.count_nonzero(self.own_modes > 1)
        if multimodal:
            check = replace(check, form=f"{check.form}, and further modes within {multimodal} of the experiments")
        if self.own_modes.max() > MOST_TRACKS:
            doubt = f"An experiment's own unknowns have more than the {MOST_TRACKS} modes that are followed."
            return with_doubt(check, f"{doubt} Narrow their priors.")
        return check


def with_doubt(check: Check, doubt: str) -> Check:
    """Return a check that is not verified, and has one more doubt."""
    return replace(check, verified=False, doubt=f"{check.doubt} {doubt}" if check.doubt else doubt)


def has_too_few_nodes(integral: Integral, demands: Demands) -> bool:
    """Return whether a Gaussian answer would be better than these nodes."""
    if integral.is_of_particles:
        return False
    return effective_count(integral.nodes.weights) < min(FEWEST_NODES, demands.nodes / 4)


def distinct(maxima: list[Maximum]) -> list[Maximum]:
    """Return the maxima that matter, the heaviest first, without those that lie within a std of a heavier one."""
    kept: list[Maximum] = []
    for maximum in heaviest(maxima):
        if not any(each.holds(maximum.centre) for each in kept):
            kept.append(maximum)
    return kept


def _worse(outer: Verification | None, inner: Verification | None) -> Verification | None:
    if outer is None or inner is None:
        return outer
    return Verification(max(outer.disagreement, inner.disagreement), outer.has_light_tail and inner.has_light_tail)
