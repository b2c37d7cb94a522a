"""Finds the posterior of several experiments: search, choose the density to integrate, integrate, and check.

There are two densities, and `integrate` takes either. A node of the joint one costs a single run, but its weights
degenerate with many own unknowns, and in a funnel. The marginal one of the shared unknowns has neither fault, but a
node costs ten runs or more. So the joint density is used where it is safe, and a short trial shows it to be cheaper.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.comparison import compare
from pcefilt.numerics.integrate import integrate
from pcefilt.numerics.maximise import Search, distinct_modes, highest, laplace_mixture, maximise
from pcefilt.numerics.trust_region import local_maxima, runs_per_step
from pcefilt.numerics.weights import effective_count
from pcefilt.posteriors.cloud import LARGER_BUDGET, Cloud, check_of_cloud, check_of_runs
from pcefilt.posteriors.inference import MOST_UNKNOWNS, VISIBLE_ERROR, Demands, Outcome, sharpened
from pcefilt.posteriors.several.anchors import MOST_ANCHORS
from pcefilt.posteriors.several.first_guess import FirstGuess
from pcefilt.posteriors.several.joint_target import JointTarget
from pcefilt.posteriors.several.laplace import CENTRED
from pcefilt.posteriors.several.nested import NestedInference, distinct, has_too_few_nodes

_SEARCH_STEPS = 2000  # of all starts together, where the joint search only has to place the shared unknowns
_TRIAL_NODES = 256
_RUNS_PER_NODE = 12  # If an effective joint node takes more runs than this, a marginal one is cheaper.
_BATCH = 256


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
        nested = NestedInference(joint, self._demands, self._budget)
        if self._can_nest:
            nested.search(search.maxima)
        outcome = None
        if nested.maxima:
            search = self._improved(search, nested)
            if self._suits_joint_nodes(search, nested):
                runs = 1.5 * _RUNS_PER_NODE * max(self._demands.nodes, 1000)  # with some to spare for the check
                outcome = self._integrate_jointly(search, self._budget.next_runs(runs), with_particles=False)
            if outcome is None or not outcome.check.verified:
                outcome = nested.integrate(search) or outcome
        if outcome is None and joint.size <= MOST_UNKNOWNS:
            outcome = self._integrate_jointly(search, self._budget, with_particles=True)
        return outcome or self._gaussian("its nodes did not converge", LARGER_BUDGET)

    def _search(self) -> Search:
        """Search the joint density."""
        joint = self._joint
        runs = self._budget.remaining // 2
        if self._can_nest:
            runs = min(runs // 2, _SEARCH_STEPS * runs_per_step(joint))
        if not self._is_guided:
            joint.likelihood.coarsen()
        usual_runs = self._demands.usual_runs(self._budget) / 3
        guess = self.maximum.centre[:, None]
        search = maximise(joint, guess, self._budget.next_runs(runs), usual_runs=usual_runs, is_guided=self._is_guided)
        maxima = sharpened(joint, search.maxima or [self.maximum], self._budget)
        self.maximum = highest(maxima)
        return search._replace(maxima=maxima)

    def _improved(self, search: Search, nested: NestedInference) -> Search:
        """Add to a joint search what the searches of the single experiments have found."""
        starts = np.hstack([anchor.extrapolated(anchor.centre[:, None]) for anchor in nested.anchors])
        maxima = distinct(search.maxima + local_maxima(self._joint, starts, self._budget, known=search.maxima))
        self.maximum = highest(maxima)
        # Modes within the experiments multiply, so the joint search may never end though the shared unknowns have one.
        is_complete = search.is_complete or len(nested.maxima) == 1 < len(search.maxima)
        return search._replace(maxima=maxima, is_complete=is_complete and len(nested.maxima) < MOST_ANCHORS)

    def _suits_joint_nodes(self, search: Search, nested: NestedInference) -> bool:
        """Return whether nodes of the joint density are safe, and the cheaper kind in a small trial."""
        # The far end of a funnel is so thin that even a wider set of joint nodes misses it, and would agree.
        if self._joint.size > MOST_UNKNOWNS or nested.own_modes.max() > 1 or nested.has_funnel():
            return False
        budget = self._budget.next_runs(min(_RUNS_PER_NODE * _TRIAL_NODES, self._budget.remaining // 4))
        trial = integrate(self._joint, search.maxima, _TRIAL_NODES, budget)
        has_light_tail = trial.verification is not None and trial.verification.has_light_tail
        return has_light_tail and effective_count(trial.nodes.weights) >= _TRIAL_NODES

    def _integrate_jointly(self, search: Search, budget: Budget, with_particles: bool) -> Outcome | None:
        modes = distinct_modes(self._joint, search.maxima, budget)
        integral = self._demands.integrate(self._joint, search.maxima, budget, with_particles=with_particles)
        if has_too_few_nodes(integral, self._demands):
            return None
        cloud = Cloud.of(integral, search.maxima, modes)
        return Outcome(check_of_cloud(self._joint, search, integral, cloud), cloud)

    def _gaussian(self, reason: str, remedy: str) -> Outcome:
        """Return the check of Laplace's approximation. One batch of nodes shows whether it is to be warned of."""
        joint = self._joint
        ends = local_maxima(joint, self.maximum.centre[:, None], Budget(joint), steps=3, tolerance=CENTRED)
        self.maximum = highest(ends or [self.maximum])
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
