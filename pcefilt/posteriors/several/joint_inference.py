"""Finds the posterior of several experiments: search, choose the density to integrate, integrate, and check.

There are two densities, and `integrate` takes either. A node of the joint one costs a single run, but its weights
degenerate with many own unknowns, and in a funnel. The marginal one of the shared unknowns has neither fault, but needs
nodes for each experiment. So the joint density is used where it is safe, and the own unknowns are few.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pcefilt.filters.record import Record
from pcefilt.numerics.budget import Budget
from pcefilt.numerics.comparison import compare
from pcefilt.numerics.maximise import Search, centres_of, distinct_modes, highest, laplace_mixture, maximise
from pcefilt.numerics.trust_region import Maximum, local_maxima, runs_per_step
from pcefilt.posteriors.cloud import LARGER_BUDGET, Cloud, check_of_cloud, check_of_runs
from pcefilt.posteriors.inference import MOST_UNKNOWNS, VISIBLE_ERROR, Demands, Outcome, sharpened
from pcefilt.posteriors.several.anchors import MOST_ANCHORS, anchor_at, anchors_among
from pcefilt.posteriors.several.centring import centrings_of
from pcefilt.posteriors.several.first_guess import FirstGuess, first_guess
from pcefilt.posteriors.several.joint_target import JointTarget
from pcefilt.posteriors.several.laplace import CENTRED, gaussian_cloud
from pcefilt.posteriors.several.marginal import LatticeMarginal
from pcefilt.posteriors.several.nested import NestedInference, distinct, has_too_few_nodes

_SAMPLE_SIZE = 18  # own coordinates of the experiments that stand for all in the joint search,
_FEWEST_SAMPLED = 6  # of which there are at least so many
_SAMPLE_STARTS = 16
_SEARCH_STEPS = 2000  # of all starts together, where the joint search only has to place the shared unknowns
_FEWEST_STEPS = 20  # that any answer needs, whatever the budget
_FEW_OWN = 10  # With more own coordinates, joint nodes miss the evidence by 0.1 or more.
_RUNS_PER_NODE = 12  # If an effective joint node takes more runs than this, a marginal one is cheaper.
_BATCH = 256
_EXPERIMENTS_PER_BUDGET = 16  # With more, the default work grows in proportion.


class JointInference:
    """Finds the posterior of a `joint` density, of experiments that have these `records`.

    The search takes so many `starts`, if that is given.

    Attributes
    ----------
    has_random_effects : bool
        Whether the experiments draw values from a population, which was stated or written into the model.
    """

    def __init__(
        self,
        joint: JointTarget,
        records: Sequence[Record],
        demands: Demands,
        runs_are_cheap: bool,
        starts: int | None = None,
    ) -> None:
        self.joint = joint
        self._starts = starts
        self._records = records
        self._runs_are_cheap = runs_are_cheap
        self._centrings = centrings_of(joint)
        is_population = any(part.effects for part in joint.parts)
        self.has_random_effects = is_population or any(centring.absorbed for centring in self._centrings)
        self._can_nest = (runs_are_cheap or is_population) and 0 < joint.unknowns.own_size < joint.size
        self._demands = demands
        self._budget = demands.budget(joint)
        growth = max(len(joint.parts) / _EXPERIMENTS_PER_BUDGET, 1) if self._can_nest else 1
        self._budget = replace(self._budget, most_work=growth * self._budget.most_work)
        self._numbers = self._sample_numbers()
        self._sample = joint
        if len(self._numbers) < len(joint.parts):
            unknowns = joint.unknowns.of_some([joint.parts[number] for number in self._numbers])
            self._sample = JointTarget(unknowns, lambda runs: joint.count_part_runs(runs * len(self._numbers)))

    def _sample_numbers(self) -> list[int]:
        """Return the experiments of the joint search, whose work grows with the cube of their number."""
        parts = self.joint.parts
        if not self._can_nest or (self.joint.size <= MOST_UNKNOWNS and not self.has_random_effects):
            return list(range(len(parts)))
        with_own = [number for number, part in enumerate(parts) if part.size and part.likelihood.readings]
        count = max(math.ceil(_SAMPLE_SIZE / max(part.size for part in parts)), _FEWEST_SAMPLED)
        places = np.linspace(0, len(with_own) - 1, min(count, len(with_own))).round().astype(int)
        without_own = [number for number, part in enumerate(parts) if not part.size]
        return sorted([*(with_own[place] for place in places), *without_own])

    @cached_property
    def guess(self) -> FirstGuess:
        """The first maximum of the sample. Its fits are by their number among all experiments."""
        sample = self._sample
        runs = max(self._budget.remaining / 4, _FEWEST_STEPS * runs_per_step(sample))
        budget = Budget(sample, sample.runs + runs, self._demands.most_work / 2)
        # A filter would take the parameters of a population for unknowns of one record, which are many and slow.
        records = () if self.has_random_effects else [self._records[number] for number in self._numbers]
        guess = first_guess(sample, records, budget, self._runs_are_cheap)
        return guess._replace(fits={self._numbers[number]: fit for number, fit in guess.fits.items()})

    @cached_property
    def search(self) -> Search:
        """The search of the sample's joint density."""
        sample = self._sample
        guess = self.guess
        runs = self._budget.remaining // 2
        if self._can_nest:
            runs = min(runs // 2, _SEARCH_STEPS * runs_per_step(sample))
        if not guess.is_guided:
            sample.likelihood.coarsen()
        budget = Budget(sample, most_work=self._demands.most_work)
        counts = {"most_starts": _SAMPLE_STARTS} if self.has_random_effects and guess.is_guided else {}
        if self._starts is not None:
            counts = {"fewest_starts": self._starts, "most_starts": self._starts}
        search = maximise(
            sample,
            guess.maximum.centre[:, None],
            budget.next_runs(runs) if self._starts is None else Budget(sample),
            usual_runs=self._demands.usual_runs(budget) / 3,
            is_guided=guess.is_guided,
            **counts,
        )
        return search._replace(maxima=sharpened(sample, search.maxima or [guess.maximum], budget))

    @cached_property
    def nested(self) -> NestedInference:
        """The inference through the marginal density, with its first anchors at the maxima of the search."""
        joint = self.joint
        anchors = anchors_among(self._sample, self.search.maxima)
        if self._sample is not joint:
            centres = [anchor.centre for anchor in anchors]
            if len(joint.parts) > 2 * len(self._numbers):  # Most of the way is found more cheaply on the sample.
                budget = Budget(self._sample, self._sample.runs + self._budget.remaining / 4, self._demands.most_work)
                maxima = NestedInference(self._sample, (), anchors, self._demands, budget).optimised()
                centres = [maximum.centre for maximum in maxima] or centres
            anchors = [anchor_at(joint, np.append(np.zeros(joint.unknowns.own_size), centre)) for centre in centres]
            points = LatticeMarginal(joint, anchors).joint_points(np.transpose([each.centre for each in anchors]))
            anchors = [anchor_at(joint, point) for point in points.T]
        budget = self._budget
        if joint.work and not self._demands.max_runs:  # Inner nodes take many runs, so only their work is limited.
            budget = Budget(joint, most_work=budget.most_work)
        return NestedInference(joint, self._centrings, anchors, self._demands, budget)

    def run(self) -> Outcome:
        """Return the check, and the cloud unless `gaussian_cloud` is the best that can be had."""
        joint = self.joint
        size = joint.unknowns.shared.prior.size if self._can_nest else joint.size
        if size > MOST_UNKNOWNS:
            return self._gaussian(f"{size} unknowns are too many for nodes", "Fit fewer experiments together")
        outcome = self._nested_or_joint() if self._can_nest else None
        if outcome is None and self._has_joint_nodes:
            outcome = self._integrate_jointly(self._improved(), self._budget, with_particles=True)
        return outcome or self._gaussian("its nodes did not converge", LARGER_BUDGET)

    @property
    def _has_joint_nodes(self) -> bool:
        """Whether nodes in all unknowns are possible. Random effects make a funnel, whose far end they would miss."""
        return self._sample is self.joint and not (self.has_random_effects and self._can_nest)

    def _nested_or_joint(self) -> Outcome | None:
        nested = self.nested
        if len(self.search.reached) > 1:  # Else no experiment has shown a second maximum.
            nested.search()
        outcome = None
        if self._suits_joint_nodes():
            runs = 1.5 * _RUNS_PER_NODE * max(self._demands.nodes, 1000)  # with some to spare for the check
            outcome = self._integrate_jointly(self._improved(), self._budget.next_runs(runs), with_particles=False)
            if outcome is not None and outcome.check.verified:
                return outcome
        if not nested.maxima:
            nested.search()
        return nested.integrate(self._improved()) or outcome

    def _improved(self) -> Search:
        """Return the joint search, with what the searches of the single experiments have added to it."""
        search = self.search
        if not self._can_nest or not self.nested.maxima:
            return search
        nested = self.nested
        if self._has_joint_nodes:
            starts = np.hstack([anchor.extrapolated(anchor.centre[:, None]) for anchor in nested.anchors])
            ends = local_maxima(self.joint, starts, self._budget, known=search.maxima)
            search = search._replace(maxima=distinct(search.maxima + ends))
        # Modes within the experiments multiply, so the joint search may never end though the shared unknowns have one.
        is_complete = search.is_complete or len(nested.maxima) == 1 < len(search.maxima)
        return search._replace(is_complete=is_complete and len(nested.maxima) < MOST_ANCHORS)

    def _suits_joint_nodes(self) -> bool:
        """Return whether nodes of the joint density are safe, and the cheaper kind."""
        if not self._has_joint_nodes or self.joint.unknowns.own_size > _FEW_OWN:
            return False
        # The far end of a funnel is so thin that even a wider set of joint nodes misses it, and would agree.
        return self.nested.own_modes.max() == 1 and not self.nested.has_funnel()

    def _integrate_jointly(self, search: Search, budget: Budget, with_particles: bool) -> Outcome | None:
        if self.joint.size > MOST_UNKNOWNS:
            return None
        modes = distinct_modes(self.joint, search.maxima, budget)
        integral = self._demands.integrate(self.joint, search.maxima, budget, with_particles=with_particles)
        if has_too_few_nodes(integral, self._demands):
            return None
        cloud = Cloud.of(integral, search.maxima, modes)
        return Outcome(check_of_cloud(self.joint, search, integral, cloud), cloud)

    def _centred(self) -> Maximum:
        """Return the highest joint maximum that is known, to more digits than a search gives."""
        has_searched = "search" in vars(self)  # A Gaussian answer alone is not worth a search.
        maximum = highest(self._improved().maxima) if has_searched else self.guess.maximum
        ends = local_maxima(self.joint, centres_of([maximum]), Budget(self.joint), steps=3, tolerance=CENTRED)
        return highest(ends or [maximum])

    def gaussian_cloud(self, count: Callable[[], int]) -> Cloud:
        """Return nodes of Laplace's approximation. Their `count` is asked for once the search has shown their cost."""
        if self._has_joint_nodes:
            return gaussian_cloud(self._centred(), count())
        if not self.nested.maxima:
            self.nested.search()
        return self.nested.gaussian_cloud(count())

    def _gaussian(self, reason: str, remedy: str) -> Outcome:
        """Return the check of Laplace's approximation. One batch of nodes may show that it needs no warning."""
        joint = self.joint
        error = None
        if self._has_joint_nodes:
            count = _BATCH if joint.likelihood.lanes > 1 else _BATCH // 4
            error = compare(joint, laplace_mixture([self._centred()]), count, with_prior=False).error
        check = replace(check_of_runs(joint, f"a Gaussian approximation, as {reason}"), error=error)
        if error is not None and error <= VISIBLE_ERROR:
            return Outcome(check)
        doubt = (
            f"The posterior is taken to be Gaussian, as {reason}. Runs of the model do not confirm that, so the "
            f"intervals may be wrong. {remedy}."
        )
        return Outcome(replace(check, doubt=doubt))
