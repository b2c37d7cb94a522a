"""Integrates the marginal density of the shared unknowns: find its maxima, draw inner nodes, integrate, and check."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.check import Check
from pcefilt.numerics.importance_nodes import Weighted
from pcefilt.numerics.integrate import FEWEST_NODES, Integral, integrate
from pcefilt.numerics.maximise import Search, centres_of, distinct_modes, heaviest, highest
from pcefilt.numerics.mixture import Mixture, SobolStream
from pcefilt.numerics.trust_region import Maximum, local_maxima
from pcefilt.numerics.verification import Verification
from pcefilt.numerics.weights import effective_count
from pcefilt.posteriors.cloud import Cloud, check_of_cloud
from pcefilt.posteriors.inference import Demands, Outcome
from pcefilt.posteriors.several.anchors import MOST_TRACKS, Anchor, anchor_at
from pcefilt.posteriors.several.centring import Centring
from pcefilt.posteriors.several.first_guess import ALWAYS_FAILS
from pcefilt.posteriors.several.inner import LAPLACE_DEFICIT, InnerRule
from pcefilt.posteriors.several.joint_target import JointTarget
from pcefilt.posteriors.several.laplace import gaussian_cloud
from pcefilt.posteriors.several.marginal import FEWEST_CHECKED, LatticeMarginal, MarginalDensity, thinned
from pcefilt.posteriors.several.stored import Shared, Subject
from pcefilt.posteriors.several.stored_marginal import StoredMarginal
from pcefilt.runtime.errors import DivergenceError

_SEARCH_STEPS = 20
_NEAR = 0.1  # The gain in log-density at which a search may stop. The inner nodes will move the maximum anyway.
_ROUNDS = 4  # of moving the anchors

_BEND_POINTS = 32
_STRAIGHT = 1.0  # The log-density that linear extrapolation may lose, at twice the spread of the shared unknowns.

_INNER_COUNTS = [4, 8, 16, 32, 64, 128, 256, 512]
_PILOT_POINTS = 8
_SCATTER = 0.4  # An estimate of the log-density with this std costs a seventh of the effective nodes.
_USELESS_SCATTER = 1.5  # This costs nine tenths.
_FEWEST_POINTS = 2400  # that an integral and its two checks take
_FEW = 6  # experiments, which leave long tails that are worth more nodes than were asked for
_PILOT_NODES = 400
_PILOT_RUNS = 1600
_MOST_VALUES = 2**17  # nodes times experiments, beyond which an answer keeps only twice the nodes that were asked for
_ATTEMPTS = 3  # sets of inner nodes, each of which is checked by the next


class _Attempt(NamedTuple):
    """An `integral` of a `marginal` density around its `maxima`. Its verification covers the inner nodes too."""

    marginal: MarginalDensity
    maxima: list[Maximum]
    integral: Integral

    @property
    def error(self) -> float:
        """Zero if it is verified, and otherwise a measure of how far it is from that."""
        verification = self.integral.verification
        if verification is None:
            return math.inf
        return 0.0 if verification.has_passed else verification.disagreement


class NestedInference:
    """Finds the posterior of a `joint` density through the marginal one, beginning at some `anchors`.

    Attributes
    ----------
    budget : Budget
        It counts the runs of the joint density.
    anchors : list of Anchor
    maxima : list of Maximum
        Those of the marginal density, once there has been a `search`. Each is within a std of an anchor.
    """

    def __init__(
        self, joint: JointTarget, centrings: Sequence[Centring], anchors: list[Anchor], demands: Demands, budget: Budget
    ) -> None:
        self.joint = joint
        self.anchors = anchors
        self.demands = demands
        self.budget = budget
        self.maxima: list[Maximum] = []
        self._centrings = centrings

    def search(self) -> None:
        """Search each experiment's own coordinates and optimise the shared ones in turn, until the anchors stay put."""
        for _ in range(_ROUNDS):
            starts = self._centres
            self.maxima = self.optimised()
            have_stayed = all(any(maximum.holds(start) for start in starts.T) for maximum in self.maxima)
            if have_stayed and self.anchors[0].modes is not None:
                break
            # Without a maximum, the model fails where some experiment began, and its own search may find better.
            self._move_anchors(centres_of(self.maxima) if self.maxima else starts)
        self.maxima = self.maxima or self._at_anchors()
        if not self.maxima:
            raise DivergenceError(ALWAYS_FAILS)
        nearest = self._laplace().nearest(centres_of(self.maxima)).tolist()
        precisions = {place: each.precision for place, each in zip(nearest[::-1], self.maxima[::-1], strict=True)}
        self.anchors = [self.anchors[place]._replace(precision=precisions[place]) for place in dict.fromkeys(nearest)]

    def _at_anchors(self) -> list[Maximum]:
        """Return the anchors at which the model runs. Laplace's approximation may fail at the edge of where it does."""
        values = self.joint(np.hstack([anchor.extrapolated(anchor.centre[:, None]) for anchor in self.anchors]))
        pairs = zip(self.anchors, values, strict=True)
        return distinct(
            [Maximum(anchor.centre, value, anchor.precision) for anchor, value in pairs if np.isfinite(value)]
        )

    @property
    def _centres(self) -> np.ndarray:
        return np.transpose([anchor.centre for anchor in self.anchors])

    def optimised(self) -> list[Maximum]:
        """Return the maxima of Laplace's approximation of the marginal density, to which the anchors lead."""
        return self._maxima_of(self._laplace(), self._centres)

    def _maxima_of(self, marginal: MarginalDensity, starts: np.ndarray) -> list[Maximum]:
        return distinct(local_maxima(marginal, starts, self._budget_of(marginal), steps=_SEARCH_STEPS, tolerance=_NEAR))

    def _move_anchors(self, centres: np.ndarray) -> None:
        laplace = self._laplace()
        runs = self.budget.remaining // (4 * centres.shape[1])
        pairs = zip(laplace.joint_points(centres).T, laplace.nearest(centres), strict=True)
        self.anchors = [anchor_at(self.joint, point, runs, self.anchors[place].reached) for point, place in pairs]

    @property
    def own_modes(self) -> np.ndarray:
        """The number of modes within each experiment."""
        return np.max([anchor.modes or [1] * len(anchor.tracks) for anchor in self.anchors], axis=0)

    def has_funnel(self) -> bool:
        """Return whether the own maxima follow the shared coordinates along a curve, as under an unknown spread."""
        return self._laplace().bend(self._typical_points(_BEND_POINTS, widening=2.0)) > _STRAIGHT

    def integrate(self, search: Search) -> Outcome | None:
        """Return the posterior in all coordinates, or None if the budget allows too few nodes.

        Stored nodes are far cheaper than lattices, but cannot follow an experiment's maxima along a curve.
        """
        first = StoredMarginal.at(self.joint, self.anchors, self._centrings, self.budget)
        maxima = self.maxima
        attempts = []
        if first is not None:  # It shows for what posterior the nodes must be placed.
            maxima = self._maxima_of(first, centres_of(maxima)) or maxima
            budget = self._budget_of(first).share(0.3).next_runs(_PILOT_RUNS)
            pilot = integrate(first, maxima, _PILOT_NODES, budget, sharpens=False).nodes
            attempts += self._attempts(first.placed_for(pilot, self.budget), maxima)
        if all(attempt.error for attempt in attempts):
            attempts += self._attempts(self._lattices(), self.maxima)
        attempts = attempts or self._attempts(first, maxima)
        if not attempts:
            return None
        return self._outcome(search, min(reversed(attempts), key=lambda attempt: attempt.error))

    def _attempts(self, marginal: MarginalDensity | None, maxima: list[Maximum]) -> list[_Attempt]:
        """Integrate, and again with better inner nodes for as long as a second set of them disagrees."""
        attempts: list[_Attempt] = []
        while marginal is not None:
            integral = self._integral(marginal, maxima)
            if has_too_few_nodes(integral, self.demands):
                break
            inner, better = marginal.second_opinion(integral.nodes, self.budget)
            attempts.append(
                _Attempt(marginal, maxima, integral._replace(verification=_worse(integral.verification, inner)))
            )
            if not attempts[-1].error or len(attempts) == _ATTEMPTS:
                break
            marginal = better if better and self._budget_of(better).remaining >= 2 * _FEWEST_POINTS else None
        return attempts

    def _integral(self, marginal: MarginalDensity, maxima: list[Maximum]) -> Integral:
        budget = self._budget_of(marginal)
        reserve = max(2 * FEWEST_CHECKED, budget.remaining / 3)  # for the second set of inner nodes
        budget = budget.next_runs(budget.remaining - reserve)
        # Under a tight budget, fewer nodes that are checked are better than more that are not.
        wanted = min(self.demands.nodes, max(budget.remaining // 3, FEWEST_NODES))
        if isinstance(marginal, LatticeMarginal):
            wanted = int(min(wanted, max(self.demands.usual_runs(budget) / 2, self.demands.nodes / 4)))
        # There are no particles, which would collect at the lucky errors of an estimated density.
        return integrate(marginal, maxima, wanted, budget, sharpens=len(self.joint.parts) <= _FEW)

    def _outcome(self, search: Search, attempt: _Attempt) -> Outcome:
        nodes = thinned(attempt.integral.nodes, max(2 * self.demands.nodes, _MOST_VALUES // len(self.joint.parts)))
        estimate = attempt.marginal.recorded(nodes.points)
        integral = attempt.integral._replace(nodes=nodes)
        laplace = self._laplace()
        cloud = Cloud.of(integral, attempt.maxima, distinct_modes(laplace, attempt.maxima, self._budget_of(laplace)))
        failures = self._joint_failures(integral, estimate.failing)
        joint_integral = Integral(estimate.joint_nodes(nodes, 1), integral.log_value, integral.verification, failures)
        check = check_of_cloud(self.joint, search, joint_integral, cloud)
        check = self._with_own_modes(replace(check, failed_runs=check.failed_runs + attempt.marginal.failed))

        # Where the outer nodes are few, more draws at each make the own unknowns as sharp as was asked.
        points, weights = estimate.joint_nodes(nodes, math.ceil(self.demands.nodes / effective_count(cloud.weights)))
        best = laplace.joint_points(cloud.best[:, None])[:, 0]
        return Outcome(check, Cloud(points, weights, np.resize(cloud.modes, len(weights)), best, cloud.log_evidence))

    def gaussian_cloud(self, count: int) -> Cloud:
        """Return about `count` nodes of Laplace's approximation: in the shared coordinates, then in each own."""
        laplace = self._laplace()
        maximum = highest(self.maxima)
        anchor = self.anchors[laplace.nearest(maximum.centre[:, None])[0]]
        cloud = gaussian_cloud(maximum, count)
        unknowns = self.joint.unknowns.shared
        shared = Shared(cloud.points, unknowns.values(cloud.points))
        order = np.random.default_rng(0)
        rows = []
        for part, centring, (track, *_) in zip(self.joint.parts, self._centrings, anchor.tracks, strict=True):
            if part.size:
                own = gaussian_cloud(Maximum(track.centre, 0.0, track.precision), len(cloud.weights)).points
                placement = Subject(part, centring, [track], unknowns, anchor.centre).placement(shared)
                rows.append(placement.at(order.permutation(own, axis=1)[:, : len(cloud.weights)]))
        points = np.vstack([*rows, cloud.points])
        kept = np.flatnonzero(np.isfinite(points).all(axis=0))
        best = laplace.joint_points(maximum.centre[:, None])[:, 0]
        log_evidence = cloud.log_evidence + self.joint.unknowns.own_size * LAPLACE_DEFICIT
        return Cloud(points[:, kept], np.full(len(kept), 1 / len(kept)), cloud.modes[kept], best, log_evidence)

    def _laplace(self) -> LatticeMarginal:
        return LatticeMarginal(self.joint, self.anchors)

    def _typical_points(self, count: int, widening: float = 1.0) -> np.ndarray:
        proposal = Mixture.joined(*((1.0, anchor.gaussian) for anchor in self.anchors)).widened(widening)
        return proposal.draw(count, SobolStream(proposal.size + 1)).points

    def _lattices(self) -> LatticeMarginal | None:
        """Double the inner nodes until their error is small. Return None if the budget allows too few to be of use."""
        if not self._can_afford(_INNER_COUNTS[0]):
            return None
        points = self._typical_points(_PILOT_POINTS)
        for count in _INNER_COUNTS:
            marginal = LatticeMarginal(self.joint, self.anchors, InnerRule(count))
            scatter = marginal.scatter(points)
            if scatter <= _SCATTER or not self._can_afford(2 * marginal.runs_per_point):
                break
        return marginal if scatter < _USELESS_SCATTER else None

    def _can_afford(self, runs_per_point: float) -> bool:
        """Return whether the budget allows an integral whose points take so many runs."""
        return self.budget.remaining >= _FEWEST_POINTS * runs_per_point

    def _budget_of(self, marginal: MarginalDensity) -> Budget:
        """Return what is left of the budget, counted in points of a marginal density."""
        if not marginal.runs:
            marginal(self._typical_points(_PILOT_POINTS))  # This shows what a point costs.
        if self.demands.max_runs:
            return Budget(marginal).next_runs(self.budget.remaining / marginal.runs_per_point)
        return Budget(marginal, self.demands.budget(marginal).most_runs).next_work(
            self.budget.most_work - self.joint.work
        )

    def _joint_failures(self, integral: Integral, failing: np.ndarray) -> Weighted:
        """Return the likeliest failure of an integral or of the inner nodes at its nodes, with the chance of all."""
        shared = np.hstack([integral.failures.points, integral.nodes.points])
        chances = np.append(integral.failures.weights, failing * integral.nodes.weights)
        point = np.append(np.zeros(self.joint.unknowns.own_size), shared[:, chances.argmax()])
        return Weighted(point[:, None], chances.sum(keepdims=True))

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
    return not integral.is_of_particles and integral.effective < min(FEWEST_NODES, demands.nodes / 4)


def distinct(maxima: list[Maximum]) -> list[Maximum]:
    """Return the maxima that matter, the heaviest first, without those that lie within a std of a heavier one."""
    kept: list[Maximum] = []
    for maximum in heaviest(maxima):
        if not any(each.holds(maximum.centre) for each in kept):
            kept.append(maximum)
    return kept


def _worse(outer: Verification | None, inner: Verification | None) -> Verification | None:
    if outer is None or inner is None:
        return None
    return Verification(max(outer.disagreement, inner.disagreement), outer.has_light_tail and inner.has_light_tail)
