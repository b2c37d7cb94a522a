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
from pcefilt.numerics.maximise import Search, centres_of, distinct, distinct_modes, highest
from pcefilt.numerics.mixture import Mixture
from pcefilt.numerics.trust_region import Maximum, local_maxima
from pcefilt.numerics.verification import Verification
from pcefilt.numerics.weights import effective_count
from pcefilt.posteriors.cloud import Cloud, check_of_cloud, with_doubt
from pcefilt.posteriors.inference import Demands, Outcome
from pcefilt.posteriors.several.anchors import MOST_OWN_MAXIMA, Anchor, anchor_at
from pcefilt.posteriors.several.centring import Centring
from pcefilt.posteriors.several.first_guess import ALWAYS_FAILS
from pcefilt.posteriors.several.joint_density import JointDensity
from pcefilt.posteriors.several.laplace import gaussian_cloud
from pcefilt.posteriors.several.lattice_marginal import LatticeMarginal
from pcefilt.posteriors.several.lattices import LAPLACE_DEFICIT, InnerRule
from pcefilt.posteriors.several.marginal import FEWEST_CHECKED, MarginalDensity
from pcefilt.posteriors.several.stored.integrand import Integrand, SharedPoints
from pcefilt.posteriors.several.stored.marginal import StoredMarginal
from pcefilt.runtime.errors import DivergenceError

# These govern the search of the marginal density.
_SEARCH_STEPS = 20
_NEAR = 0.1  # It stops when less log-density than this is left to gain, as the inner nodes move the maximum anyway.
_ROUNDS = 4  # The anchors are moved at most so many times.

# There is a funnel if extrapolating the own maxima to twice the spread of the shared unknowns loses much log-density.
_FUNNEL_POINTS = 32
_FUNNEL_LOSS = 1.0

# These choose the size of the inner lattices, by the std of the log-density that they estimate.
_INNER_COUNTS = [4, 8, 16, 32, 64, 128, 256, 512]
_PILOT_POINTS = 8  # That std, and the cost of a point, are measured at so many points.
_GOOD_STD = 0.4  # This costs a seventh of the effective outer nodes.
_USELESS_STD = 1.5  # This costs nine tenths of them.

# A rough pilot integral shows for which shared values the stored nodes are needed.
_PILOT_NODES = 400
_PILOT_RUNS = 1600

_FEWEST_POINTS = 2400  # An integral and its two checks take at least so many outer nodes.
_FEW_EXPERIMENTS = 6  # So few experiments leave long tails, which get more nodes than were asked for.
_MOST_VALUES = 2**17  # If nodes times experiments exceed this, the answer is thinned towards twice the wanted nodes.
_ATTEMPTS = 3  # At most so many sets of inner nodes of one kind are tried, each of which is checked by the next.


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

    @property
    def is_verified(self) -> bool:
        return self.error == 0


class NestedInference:
    """Finds the posterior of a `joint` density through the marginal one, beginning at some `anchors`.

    Attributes
    ----------
    budget : Budget
        It counts the runs of the joint density.
    anchors : list of Anchor
    maxima : list of Maximum
        The maxima of the marginal density, once there has been a `search`. Each is within a std of an anchor.
    """

    def __init__(
        self,
        joint: JointDensity,
        centrings: Sequence[Centring],
        anchors: list[Anchor],
        demands: Demands,
        budget: Budget,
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
            have_stayed = all(any(maximum.is_near(start) for start in starts.T) for maximum in self.maxima)
            if have_stayed and self.anchors[0].modes is not None:
                break
            # Without a maximum, the model fails where some experiment began, and its own search may find better.
            self._move_anchors(centres_of(self.maxima) if self.maxima else starts)
        self.maxima = self.maxima or self._at_anchors()
        if not self.maxima:
            raise DivergenceError(ALWAYS_FAILS)
        # Only the anchors that are nearest to a maximum stay, each with the precision of its heaviest one.
        nearest = self._laplace().nearest(centres_of(self.maxima)).tolist()
        precisions: dict[int, np.ndarray] = {}
        for place, maximum in zip(nearest, self.maxima, strict=True):
            precisions.setdefault(place, maximum.precision)
        self.anchors = [self.anchors[place]._replace(precision=precision) for place, precision in precisions.items()]

    def _at_anchors(self) -> list[Maximum]:
        """Return the anchors at which the model runs, as maxima.

        This is the last resort at the edge of the region where the model runs, as Laplace's approximation may fail
        there.
        """
        values = self.joint(np.hstack([anchor.joint_point for anchor in self.anchors]))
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
        """Put the anchors at these ``(shared, S)`` `centres`, and search the experiments' own coordinates there."""
        laplace = self._laplace()
        runs = self.budget.remaining // (4 * centres.shape[1])
        pairs = zip(laplace.joint_points(centres).T, laplace.nearest(centres), strict=True)
        self.anchors = [anchor_at(self.joint, point, runs, self.anchors[place].reached) for point, place in pairs]

    @property
    def own_modes(self) -> np.ndarray:
        """The number of modes within each experiment."""
        return np.max([anchor.modes or [1] * len(anchor.own_maxima) for anchor in self.anchors], axis=0)

    def has_funnel(self) -> bool:
        """Return whether the own maxima follow the shared coordinates along a curve, as under an unknown spread."""
        return self._laplace().extrapolation_loss(self._typical_points(_FUNNEL_POINTS, widening=2.0)) > _FUNNEL_LOSS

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
            pilot = integrate(first, maxima, _PILOT_NODES, budget, extends=False).nodes
            attempts += self._attempts(first.trained_on(pilot, self.budget), maxima)
        if not any(attempt.is_verified for attempt in attempts):
            attempts += self._attempts(self._lattices(), self.maxima)
        if not attempts:  # The budget allows no better inner nodes than the first.
            attempts = self._attempts(first, maxima)
        if not attempts:
            return None
        best = min(reversed(attempts), key=lambda attempt: attempt.error)  # Of equal ones, this takes the last.
        return self._outcome(search, best)

    def _attempts(self, marginal: MarginalDensity | None, maxima: list[Maximum]) -> list[_Attempt]:
        """Integrate, and again with better inner nodes for as long as a second set of them disagrees."""
        attempts: list[_Attempt] = []
        while marginal is not None:
            integral = self._integral(marginal, maxima)
            if has_too_few_nodes(integral, self.demands):
                break
            inner, better = marginal.check_inner_nodes(integral.nodes, self.budget)
            verification = _worse(integral.verification, inner)
            attempts.append(_Attempt(marginal, maxima, integral._replace(verification=verification)))
            if attempts[-1].is_verified or len(attempts) == _ATTEMPTS:
                break
            if better is None or self._budget_of(better).remaining < 2 * _FEWEST_POINTS:
                break
            marginal = better
        return attempts

    def _integral(self, marginal: MarginalDensity, maxima: list[Maximum]) -> Integral:
        """Integrate a marginal density, and leave some of the budget for the second set of inner nodes."""
        budget = self._budget_of(marginal)
        reserve = max(2 * FEWEST_CHECKED, budget.remaining / 3)
        budget = budget.next_runs(budget.remaining - reserve)
        # Under a tight budget, fewer nodes that are checked are better than more that are not.
        wanted = min(self.demands.nodes, max(budget.remaining // 3, FEWEST_NODES))
        if isinstance(marginal, LatticeMarginal):
            wanted = int(min(wanted, max(self.demands.usual_runs(budget) / 2, self.demands.nodes / 4)))
        # There are no particles, which would collect at the lucky errors of an estimated density.
        return integrate(marginal, maxima, wanted, budget, extends=len(self.joint.experiments) <= _FEW_EXPERIMENTS)

    def _outcome(self, search: Search, attempt: _Attempt) -> Outcome:
        """Return the check of an attempt, and its nodes with the own coordinates that were drawn at each."""
        nodes = attempt.integral.nodes.thinned(max(2 * self.demands.nodes, _MOST_VALUES // len(self.joint.experiments)))
        estimate = attempt.marginal.recorded(nodes.points)
        integral = attempt.integral._replace(nodes=nodes)
        laplace = self._laplace()
        cloud = Cloud.of(integral, attempt.maxima, distinct_modes(laplace, attempt.maxima, self._budget_of(laplace)))
        failures = self._joint_failures(integral, estimate.failing)
        joint_integral = Integral(estimate.joint_nodes(nodes, 1), integral.log_value, integral.verification, failures)
        check = check_of_cloud(self.joint, search, joint_integral, cloud)
        check = self._with_own_modes(replace(check, failed_runs=check.failed_runs + attempt.marginal.failed))

        # Where the outer nodes are few, more draws at each make the own unknowns as precise as was asked.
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
        shared = SharedPoints(cloud.points, unknowns.values(cloud.points))
        count = len(cloud.weights)
        shuffler = np.random.default_rng(0)  # A fixed shuffle makes the experiments independent of each other.
        rows = []
        by_experiment = zip(self.joint.experiments, self._centrings, anchor.own_maxima, strict=True)
        for experiment, centring, own_maxima in by_experiment:
            if experiment.size:
                heaviest = own_maxima[0]
                own = gaussian_cloud(Maximum(heaviest.centre, 0.0, heaviest.precision), count).points
                maps = Integrand(experiment, centring, [heaviest], unknowns, anchor.centre).maps(shared)
                rows.append(maps.at(shuffler.permutation(own, axis=1)[:, :count]))
        points = np.vstack([*rows, cloud.points])
        kept = np.flatnonzero(np.isfinite(points).all(axis=0))
        best = laplace.joint_points(maximum.centre[:, None])[:, 0]
        log_evidence = cloud.log_evidence + self.joint.unknowns.own_size * LAPLACE_DEFICIT
        return Cloud(points[:, kept], np.full(len(kept), 1 / len(kept)), cloud.modes[kept], best, log_evidence)

    def _laplace(self) -> LatticeMarginal:
        """Return the marginal density with Laplace's approximation for each inner integral."""
        return LatticeMarginal(self.joint, self.anchors)

    def _typical_points(self, count: int, widening: float = 1.0) -> np.ndarray:
        """Return points of the shared coordinates from the anchors' Gaussians, with their stds times a `widening`."""
        return Mixture.joined(*((1.0, anchor.gaussian) for anchor in self.anchors)).widened(widening).nodes(count)

    def _lattices(self) -> LatticeMarginal | None:
        """Double the inner nodes until their error is small. Return None if the budget allows too few to be of use."""
        if not self._can_afford(_INNER_COUNTS[0]):
            return None
        points = self._typical_points(_PILOT_POINTS)
        for count in _INNER_COUNTS:
            marginal = LatticeMarginal(self.joint, self.anchors, InnerRule(count))
            std = marginal.estimate_std(points)
            if std <= _GOOD_STD or not self._can_afford(2 * marginal.runs_per_point):
                break
        return marginal if std < _USELESS_STD else None

    def _can_afford(self, runs_per_point: float) -> bool:
        """Return whether the budget allows an integral whose points take so many runs."""
        return self.budget.remaining >= _FEWEST_POINTS * runs_per_point

    def _budget_of(self, marginal: MarginalDensity) -> Budget:
        """Return what is left of the budget, counted in points of a marginal density."""
        if not marginal.runs:
            marginal(self._typical_points(_PILOT_POINTS))  # This shows what a point costs.
        if self.demands.max_runs:
            return Budget(marginal).next_runs(self.budget.remaining / marginal.runs_per_point)
        work_left = self.budget.most_work - self.joint.work
        return Budget(marginal, self.demands.budget(marginal).most_runs).next_work(work_left)

    def _joint_failures(self, integral: Integral, failing: np.ndarray) -> Weighted:
        """Return one joint point at which the model is likely to fail, weighted by the probability of any failure.

        That is a failure at an outer node of the `integral`, or at the share `failing` of the inner nodes of one.
        """
        shared = np.hstack([integral.failures.points, integral.nodes.points])
        chances = np.append(integral.failures.weights, failing * integral.nodes.weights)
        point = np.append(np.zeros(self.joint.unknowns.own_size), shared[:, chances.argmax()])
        return Weighted(point[:, None], chances.sum(keepdims=True))

    def _with_own_modes(self, check: Check) -> Check:
        """Return the check with a note of the modes within experiments, and a doubt if they are too many to follow."""
        multimodal = np.count_nonzero(self.own_modes > 1)
        if multimodal:
            check = replace(check, form=f"{check.form}, and further modes within {multimodal} of the experiments")
        if self.own_modes.max() > MOST_OWN_MAXIMA:
            doubt = f"An experiment's own unknowns have more than the {MOST_OWN_MAXIMA} modes that are followed."
            return with_doubt(check, f"{doubt} Narrow their priors.")
        return check


def has_too_few_nodes(integral: Integral, demands: Demands) -> bool:
    """Return whether a Gaussian answer would be better than these nodes."""
    return not integral.is_of_particles and integral.effective < min(FEWEST_NODES, demands.nodes / 4)


def _worse(outer: Verification | None, inner: Verification | None) -> Verification | None:
    """Return the verification of the outer and the inner nodes together, or None if either is unchecked."""
    if outer is None or inner is None:
        return None
    return Verification(max(outer.disagreement, inner.disagreement), outer.has_light_tail and inner.has_light_tail)
