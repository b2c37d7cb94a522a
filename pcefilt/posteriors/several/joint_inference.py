"""Finds the posterior of several experiments: search, choose the density to integrate, integrate, and check.

There are two densities, and `integrate` takes either. A node of the joint one costs a single run, but its weights
degenerate with many own unknowns, and in a funnel. The marginal one of the shared unknowns has neither fault, but a
node costs ten runs or more. So the joint density is used where a short trial shows it to be the cheaper.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.check import Check
from pcefilt.numerics.comparison import compare
from pcefilt.numerics.importance_nodes import Weighted
from pcefilt.numerics.integrate import Integral, integrate
from pcefilt.numerics.maximise import Search, distinct_modes, heaviest, highest, laplace_mixture, maximise
from pcefilt.numerics.mixture import SobolStream
from pcefilt.numerics.trust_region import Maximum, local_maxima, runs_per_step
from pcefilt.numerics.verification import Verification
from pcefilt.numerics.weights import effective_count
from pcefilt.posteriors.cloud import LARGER_BUDGET, Cloud, check_of_cloud, check_of_runs
from pcefilt.posteriors.inference import FEWEST_NODES, MOST_UNKNOWNS, VISIBLE_ERROR, Demands, Outcome, sharpened
from pcefilt.posteriors.several.anchors import MOST_ANCHORS, MOST_TRACKS, Anchor, anchor_at, anchors_among
from pcefilt.posteriors.several.first_guess import FirstGuess
from pcefilt.posteriors.several.inner import InnerRule
from pcefilt.posteriors.several.joint_target import JointTarget
from pcefilt.posteriors.several.laplace import polished
from pcefilt.posteriors.several.marginal import MarginalDensity

_JOINT_SEARCH_STEPS = 2000  # of all starts together, where that search only has to place the shared unknowns
_MARGINAL_SEARCH_STEPS = 20
_ROUNDS = 4  # of moving the anchors

_TRIAL_NODES = 256
_JOINT_RUNS_PER_NODE = 12  # If an effective joint node takes more runs than this, a marginal one is cheaper.

_INNER_COUNTS = 2 ** np.arange(2, 10)
_PILOT_POINTS = 8
_SCATTER = 0.4  # An estimate of the log-density with this std costs a seventh of the effective nodes.
_USELESS_SCATTER = 1.5  # This costs nine tenths.
_FEWEST_POINTS = 2400  # that a marginal integral and its checks take
_FEWEST_CHECKED = 512
_CHECKED_SHARE = 1 / 8  # of the nodes, at which the inner integrals are taken again

_BATCH = 256


class _Nesting(NamedTuple):
    """The `maxima` of the marginal density, and the `anchors` at them."""

    anchors: list[Anchor]
    maxima: list[Maximum]

    @property
    def own_modes(self) -> np.ndarray:
        """The number of modes within each experiment."""
        return np.max([anchor.modes for anchor in self.anchors], axis=0)


class JointInference:
    """Finds the posterior of a `joint` density. `maximum` is the highest that is known."""

    def __init__(self, joint: JointTarget, guess: FirstGuess, demands: Demands, runs_are_cheap: bool) -> None:
        self.maximum = guess.maximum
        self._joint = joint
        self._is_guided = guess.is_guided
        self._demands = demands
        self._budget = demands.budget(joint)
        self._can_nest = runs_are_cheap and 0 < joint.unknowns.own_size < joint.size

    def run(self) -> Outcome:
        """Return the check, and the cloud unless the Gaussian at the `maximum` is the best that can be had."""
        joint = self._joint
        size = joint.unknowns.shared.prior.size if self._can_nest else joint.size
        if size > MOST_UNKNOWNS:
            return self._gaussian(f"{size} unknowns are too many for nodes", "Fit fewer experiments together")
        search = self._search()
        nesting = self._nest(search.maxima) if self._can_nest and self._can_afford(_INNER_COUNTS[0]) else None
        outcome = None
        if nesting is not None:
            search = self._improved(search, nesting)
            if self._suits_joint_nodes(search, nesting):
                runs = _JOINT_RUNS_PER_NODE * max(self._demands.nodes, 1000)
                outcome = self._integrate_jointly(search, self._budget.next_runs(1.5 * runs), with_particles=False)
            if outcome is None or not outcome.check.verified:
                outcome = self._integrate_nested(search, nesting) or outcome
        if outcome is None and joint.size <= MOST_UNKNOWNS:
            outcome = self._integrate_jointly(search, self._budget, with_particles=True)
        return outcome or self._gaussian("its nodes did not converge", LARGER_BUDGET)

    def _search(self) -> Search:
        """Search the joint density."""
        joint = self._joint
        runs = self._budget.remaining // 2
        if self._can_nest:
            runs = min(runs // 2, _JOINT_SEARCH_STEPS * runs_per_step(joint))
        if not self._is_guided:
            joint.likelihood.coarsen()
        usual_runs = self._demands.usual_runs(self._budget) / 3
        guess = self.maximum.centre[:, None]
        search = maximise(joint, guess, self._budget.next_runs(runs), usual_runs=usual_runs, is_guided=self._is_guided)
        maxima = sharpened(joint, search.maxima or [self.maximum], self._budget)
        self.maximum = highest(maxima)
        return search._replace(maxima=maxima)

    def _nest(self, joint_maxima: list[Maximum]) -> _Nesting | None:
        """Optimise the shared coordinates and search each experiment's own in turn, until the anchors stay put."""
        joint = self._joint
        anchors = anchors_among(joint, joint_maxima)
        for turn in range(_ROUNDS):
            marginal = MarginalDensity(joint, anchors)
            starts = np.transpose([anchor.centre for anchor in anchors])
            marginal(starts)  # This shows what a point costs.
            maxima = _distinct(local_maxima(marginal, starts, self._budget_of(marginal), steps=_MARGINAL_SEARCH_STEPS))
            if not maxima:
                return None
            if turn and all(any(maximum.holds(start) for start in starts.T) for maximum in maxima):
                break
            runs = self._budget.remaining // (4 * len(maxima))
            anchors = [anchor_at(joint, marginal.joint_point(maximum.centre), runs) for maximum in maxima]
        return _Nesting(anchors, maxima)

    def _improved(self, search: Search, nesting: _Nesting) -> Search:
        """Add to a joint search what the searches of the single experiments have found."""
        starts = np.transpose([anchor.joint_point for anchor in nesting.anchors])
        maxima = _distinct(search.maxima + local_maxima(self._joint, starts, self._budget, known=search.maxima))
        self.maximum = highest(maxima)
        # Modes within the experiments multiply, so the joint search may never end though the shared unknowns have one.
        is_complete = search.is_complete or len(nesting.maxima) == 1 < len(search.maxima)
        return search._replace(maxima=maxima, is_complete=is_complete and len(nesting.maxima) < MOST_ANCHORS)

    def _suits_joint_nodes(self, search: Search, nesting: _Nesting) -> bool:
        """Try a small integral of the joint density, and return whether its nodes were the cheaper kind."""
        if self._joint.size > MOST_UNKNOWNS or nesting.own_modes.max() > 1:
            return False
        budget = self._budget.next_runs(min(_JOINT_RUNS_PER_NODE * _TRIAL_NODES, self._budget.remaining // 4))
        trial = integrate(self._joint, search.maxima, _TRIAL_NODES, budget)
        has_light_tail = trial.verification is not None and trial.verification.has_light_tail
        return has_light_tail and effective_count(trial.nodes.weights) >= _TRIAL_NODES

    def _integrate_jointly(self, search: Search, budget: Budget, with_particles: bool) -> Outcome | None:
        modes = distinct_modes(self._joint, search.maxima, budget)
        integral = self._demands.integrate(self._joint, search.maxima, budget, with_particles=with_particles)
        if self._has_too_few_nodes(integral):
            return None
        cloud = Cloud.of(integral, search.maxima, modes)
        return Outcome(check_of_cloud(self._joint, search, integral, cloud), cloud)

    def _integrate_nested(self, search: Search, nesting: _Nesting) -> Outcome | None:
        marginal = self._with_enough_inner_nodes(nesting)
        if marginal is None:
            return None
        integral, inner = self._integrate_marginal(marginal, nesting.maxima)
        if inner is not None and not inner.has_passed and self._can_afford(2 * marginal.runs_per_point):
            marginal = marginal.with_rule(marginal.rule.widened())
            marginal(nesting.maxima[0].centre[:, None])  # This shows what a point costs.
            integral, inner = self._integrate_marginal(marginal, nesting.maxima)
        if self._has_too_few_nodes(integral):
            return None

        laplace = MarginalDensity(self._joint, nesting.anchors)
        cloud = Cloud.of(integral, nesting.maxima, distinct_modes(laplace, nesting.maxima, self._budget_of(marginal)))
        estimate = marginal.recorded(cloud.points)
        joint_integral = Integral(
            estimate.joint_nodes(integral.nodes, 1),
            integral.log_value,
            _worse(integral.verification, inner),
            self._joint_failures(integral, estimate.failing),
        )
        check = check_of_cloud(self._joint, search, joint_integral, cloud)
        check = _with_own_modes(replace(check, failed_runs=check.failed_runs + marginal.failed), nesting.own_modes)

        # Where the outer nodes are few, more draws at each make the own unknowns as sharp as was asked.
        points, weights = estimate.joint_nodes(
            integral.nodes, math.ceil(self._demands.nodes / effective_count(cloud.weights))
        )
        modes = np.resize(cloud.modes, len(weights))
        return Outcome(check, Cloud(points, weights, modes, laplace.joint_point(cloud.best), cloud.log_evidence))

    def _with_enough_inner_nodes(self, nesting: _Nesting) -> MarginalDensity | None:
        """Double the inner nodes until their error is small. Return None if the budget allows too few to be of use."""
        if not self._can_afford(_INNER_COUNTS[0]):
            return None
        proposal = laplace_mixture(nesting.maxima)
        points = proposal.draw(_PILOT_POINTS, SobolStream(proposal.size + 1)).points
        for count in _INNER_COUNTS.tolist():
            marginal = MarginalDensity(self._joint, nesting.anchors, InnerRule(count))
            scatter = marginal.scatter(points)
            if scatter <= _SCATTER or not self._can_afford(2 * marginal.runs_per_point):
                break
        return marginal if scatter < _USELESS_SCATTER else None

    def _integrate_marginal(
        self, marginal: MarginalDensity, maxima: list[Maximum]
    ) -> tuple[Integral, Verification | None]:
        """Return the integral, and what a wider inner rule says of it, if the outer nodes have passed their check."""
        budget = self._budget_of(marginal)
        reserve = 2 * max(_FEWEST_CHECKED, _CHECKED_SHARE * budget.remaining)  # A wider rule costs twice as much.
        # Particles would collect at the lucky errors of an estimated density.
        integral = self._demands.integrate(
            marginal, maxima, budget.next_runs(budget.remaining - reserve), with_particles=False
        )
        if integral.verification is None or not integral.verification.has_passed:
            return integral, None
        count = max(_FEWEST_CHECKED, int(_CHECKED_SHARE * len(integral.nodes.weights)))
        return integral, marginal.verify_inner_nodes(integral.nodes, count)

    def _can_afford(self, runs_per_point: float) -> bool:
        """Return whether the budget allows a marginal integral whose points take so many runs."""
        return self._budget.remaining >= _FEWEST_POINTS * runs_per_point

    def _budget_of(self, marginal: MarginalDensity) -> Budget:
        """Return what is left of the budget, counted in points of a marginal density."""
        budget = self._demands.budget(marginal)
        if self._demands.max_runs:
            return budget.next_runs(self._budget.remaining / marginal.runs_per_point)
        return budget.next_work(self._budget.most_work - self._joint.work)

    def _has_too_few_nodes(self, integral: Integral) -> bool:
        return effective_count(integral.nodes.weights) < min(FEWEST_NODES, self._demands.nodes / 4)

    def _joint_failures(self, integral: Integral, failing: np.ndarray) -> Weighted:
        """Return the failures of a marginal integral, with the share of the inner nodes that is `failing` at each."""
        shared = np.hstack([integral.failures.points, integral.nodes.points])
        points = np.vstack([np.zeros((self._joint.unknowns.own_size, shared.shape[1])), shared])
        return Weighted(points, np.append(integral.failures.weights, failing * integral.nodes.weights))

    def _gaussian(self, reason: str, remedy: str) -> Outcome:
        """Return the check of Laplace's approximation. One batch of nodes shows whether it is to be warned of."""
        joint = self._joint
        self.maximum = polished(joint, self.maximum)
        count = _BATCH if joint.likelihood.lanes > 1 else _BATCH // 4
        error = compare(joint, laplace_mixture([self.maximum]), count, with_prior=False).error
        check = replace(check_of_runs(joint, f"a Gaussian approximation, as {reason}"), error=error)
        if error <= VISIBLE_ERROR:
            return Outcome(check)
        doubt = (
            f"The posterior is taken to be Gaussian, as {reason}. Runs of the model do not confirm that, so the "
            f"intervals may be wrong. {remedy}."
        )
        return Outcome(replace(check, doubt=doubt))


def with_doubt(check: Check, doubt: str) -> Check:
    """Return a check that is not verified, and has one more doubt."""
    return replace(check, verified=False, doubt=f"{check.doubt} {doubt}" if check.doubt else doubt)


def _with_own_modes(check: Check, own_modes: np.ndarray) -> Check:
    multimodal = np.count_nonzero(own_modes > 1)
    if multimodal:
        check = replace(check, form=f"{check.form}, and further modes within {multimodal} of the experiments")
    if own_modes.max() > MOST_TRACKS:
        doubt = f"An experiment's own unknowns have more than the {MOST_TRACKS} modes that are followed."
        return with_doubt(check, f"{doubt} Narrow their priors.")
    return check


def _worse(outer: Verification | None, inner: Verification | None) -> Verification | None:
    if outer is None or inner is None:
        return outer
    return Verification(max(outer.disagreement, inner.disagreement), outer.has_light_tail and inner.has_light_tail)


def _distinct(maxima: list[Maximum]) -> list[Maximum]:
    """Return the maxima that matter, the heaviest first, without those that lie within a std of a heavier one."""
    distinct: list[Maximum] = []
    for maximum in heaviest(maxima):
        if not any(each.holds(maximum.centre) for each in distinct):
            distinct.append(maximum)
    return distinct
