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
from pcefilt.numerics.maximise import Search, centres_of, distinct, distinct_modes, highest, laplace_mixture, maximise
from pcefilt.numerics.trust_region import Maximum, local_maxima, runs_per_step
from pcefilt.posteriors.cloud import LARGER_BUDGET, Cloud, check_of_cloud, check_of_runs
from pcefilt.posteriors.inference import MOST_UNKNOWNS, VISIBLE_ERROR, Demands, Outcome, sharpened
from pcefilt.posteriors.several.anchors import MOST_ANCHORS, Anchor, anchor_at, anchors_among
from pcefilt.posteriors.several.centring import centrings_of
from pcefilt.posteriors.several.first_guess import FirstGuess, first_guess
from pcefilt.posteriors.several.joint_density import JointDensity
from pcefilt.posteriors.several.laplace import CENTRED, LAPLACE_METHOD, gaussian_cloud
from pcefilt.posteriors.several.lattice_marginal import LatticeMarginal
from pcefilt.posteriors.several.nested import NestedInference, has_too_few_nodes

# The joint search of a large study runs on a sample of its experiments, as it only has to place the shared unknowns.
_SAMPLE_SIZE = 18  # The sample has about so many own coordinates.
_FEWEST_SAMPLED = 6  # It has at least so many experiments.
_SAMPLE_STARTS = 16  # With random effects and a good first guess, the search has only so many starts.
_SEARCH_STEPS = 2000  # Where a nested search can follow, all starts together get at most so many steps.
_FEWEST_STEPS = 20  # The first guess gets so many steps whatever the budget, as any answer needs it.

_FEW_OWN = 10  # With more own coordinates, joint nodes miss the evidence by 0.1 or more.
_RUNS_PER_NODE = 12  # If an effective joint node takes more runs than this, a marginal one is cheaper.
_BATCH = 256  # So many nodes test a Gaussian answer, or a quarter of that if runs are costly.
_EXPERIMENTS_PER_BUDGET = 16  # With more experiments than this, the default work grows in proportion.


class JointInference:
    """Finds the posterior of a `joint` density.

    Parameters
    ----------
    records : sequence of Record
        The experiments' records, from which smoothers may find a first guess. Without them, none is used.
    runs_are_cheap : bool
        Whether the likelihoods are compiled runs, rather than filters or a black box.
    starts : int, optional
        The number of starts of the joint search, which then ignores the budget.

    Attributes
    ----------
    has_random_effects : bool
        Whether the experiments draw values from a population, which was stated or written into the model.
    """

    def __init__(
        self,
        joint: JointDensity,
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
        is_population = any(experiment.effects for experiment in joint.experiments)
        self.has_random_effects = is_population or any(centring.absorbed for centring in self._centrings)
        has_own_and_shared = 0 < joint.unknowns.own_size < joint.size
        self._can_nest = has_own_and_shared and (runs_are_cheap or is_population)
        self._demands = demands
        self._budget = demands.budget(joint)
        if self._can_nest:
            growth = max(len(joint.experiments) / _EXPERIMENTS_PER_BUDGET, 1)
            self._budget = replace(self._budget, most_work=growth * self._budget.most_work)
        self._sampled = self._choose_sample()
        self._sample = joint
        if len(self._sampled) < len(joint.experiments):
            unknowns = joint.unknowns.of_some([joint.experiments[number] for number in self._sampled])
            self._sample = JointDensity(unknowns, lambda runs: joint.count_experiment_runs(runs * len(self._sampled)))

    def _choose_sample(self) -> list[int]:
        """Return the numbers of the experiments in the joint search, whose work grows with the cube of their count."""
        experiments = self.joint.experiments
        if not self._can_nest or (self.joint.size <= MOST_UNKNOWNS and not self.has_random_effects):
            return list(range(len(experiments)))
        with_own = [
            number
            for number, experiment in enumerate(experiments)
            if experiment.size and experiment.likelihood.readings
        ]
        count = max(math.ceil(_SAMPLE_SIZE / max(experiment.size for experiment in experiments)), _FEWEST_SAMPLED)
        places = np.linspace(0, len(with_own) - 1, min(count, len(with_own))).round().astype(int)
        without_own = [number for number, experiment in enumerate(experiments) if not experiment.size]
        return sorted([*(with_own[place] for place in places), *without_own])

    @cached_property
    def guess(self) -> FirstGuess:
        """The first maximum of the sample. Its fits are by their number among all experiments."""
        sample = self._sample
        runs = max(self._budget.remaining / 4, _FEWEST_STEPS * runs_per_step(sample))
        budget = Budget(sample, sample.runs + runs, self._demands.most_work / 2)
        # A filter would take the parameters of a population for unknowns of one record, which are many and slow.
        records = () if self.has_random_effects else [self._records[number] for number in self._sampled]
        guess = first_guess(sample, records, budget, self._runs_are_cheap)
        return guess._replace(fits={self._sampled[number]: fit for number, fit in guess.fits.items()})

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
        limited = budget.next_runs(runs)
        counts = {}
        if self._starts is not None:
            limited = Budget(sample)
            counts = {"fewest_starts": self._starts, "most_starts": self._starts}
        elif self.has_random_effects and guess.is_guided:
            counts = {"most_starts": _SAMPLE_STARTS}
        search = maximise(
            sample,
            guess.maximum.centre[:, None],
            limited,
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
            anchors = self._for_all_experiments(anchors)
        budget = self._budget
        if joint.work and not self._demands.max_runs:  # Inner nodes take many runs, so only their work is limited.
            budget = Budget(joint, most_work=budget.most_work)
        return NestedInference(joint, self._centrings, anchors, self._demands, budget)

    def _for_all_experiments(self, anchors: list[Anchor]) -> list[Anchor]:
        """Turn the anchors of the sample into anchors of the whole study."""
        joint = self.joint
        centres = [anchor.centre for anchor in anchors]
        if len(joint.experiments) > 2 * len(self._sampled):  # Most of the way is found more cheaply on the sample.
            budget = Budget(self._sample, self._sample.runs + self._budget.remaining / 4, self._demands.most_work)
            maxima = NestedInference(self._sample, (), anchors, self._demands, budget).optimised()
            centres = [maximum.centre for maximum in maxima] or centres
        # The own coordinates begin at the centre of their prior, and Gauss-Newton steps take them to a maximum.
        rough = [anchor_at(joint, np.append(np.zeros(joint.unknowns.own_size), centre)) for centre in centres]
        points = LatticeMarginal(joint, rough).joint_points(np.transpose(centres))
        return [anchor_at(joint, point) for point in points.T]

    def run(self) -> Outcome:
        """Return the check, and the cloud unless `gaussian_cloud` is the best that can be had."""
        joint = self.joint
        size = joint.unknowns.shared.prior.size if self._can_nest else joint.size
        if size > MOST_UNKNOWNS:
            return self._gaussian(f"{size} unknowns are too many for nodes", "Fit fewer experiments together")
        outcome = self._nested_or_joint() if self._can_nest else None
        if outcome is None and self._has_joint_nodes:
            outcome = self._integrate_jointly(self.merged_search(), self._budget, with_particles=True)
        return outcome or self._gaussian("its nodes did not converge", LARGER_BUDGET)

    @property
    def _has_joint_nodes(self) -> bool:
        """Whether nodes in all unknowns are possible. Random effects make a funnel, whose far end they would miss."""
        return self._sample is self.joint and not (self.has_random_effects and self._can_nest)

    def _nested_or_joint(self) -> Outcome | None:
        """Try joint nodes where they are safe, and nested ones unless those are verified. Return None if both fail."""
        nested = self.nested
        if len(self.search.reached) > 1:  # Else no experiment has shown a second maximum.
            nested.search()
        outcome = None
        if self._suits_joint_nodes():
            runs = 1.5 * _RUNS_PER_NODE * max(self._demands.nodes, 1000)  # The extra half is for the check.
            outcome = self._integrate_jointly(self.merged_search(), self._budget.next_runs(runs), with_particles=False)
            if outcome is not None and outcome.check.verified:
                return outcome
        if not nested.maxima:
            nested.search()
        return nested.integrate(self.merged_search()) or outcome

    def merged_search(self) -> Search:
        """Return the joint search, with what the searches of the single experiments have added to it."""
        search = self.search
        if not self._can_nest or not self.nested.maxima:
            return search
        nested = self.nested
        if self._has_joint_nodes:
            starts = np.hstack([anchor.joint_point for anchor in nested.anchors])
            ends = local_maxima(self.joint, starts, self._budget, known=search.maxima)
            search = search._replace(maxima=distinct(search.maxima + ends))
        # Modes within the experiments multiply, so the joint search may never end though the shared unknowns have one.
        differ_only_in_own = len(nested.maxima) == 1 and len(search.maxima) > 1
        is_complete = search.is_complete or differ_only_in_own
        return search._replace(is_complete=is_complete and len(nested.maxima) < MOST_ANCHORS)

    def _suits_joint_nodes(self) -> bool:
        """Return whether nodes of the joint density are safe, and the cheaper kind."""
        if not self._has_joint_nodes or self.joint.unknowns.own_size > _FEW_OWN:
            return False
        # The far end of a funnel is so thin that even a wider set of joint nodes misses it, and would agree.
        return self.nested.own_modes.max() == 1 and not self.nested.has_funnel()

    def _integrate_jointly(self, search: Search, budget: Budget, with_particles: bool) -> Outcome | None:
        """Return the posterior at nodes of the joint density, or None if a Gaussian answer would be better."""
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
        has_searched = "search" in vars(self)  # The property is cached. A Gaussian answer alone does not need it.
        maximum = highest(self.merged_search().maxima) if has_searched else self.guess.maximum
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
        check = replace(
            check_of_runs(joint, f"a Gaussian approximation, as {reason}"), method=LAPLACE_METHOD, error=error
        )
        if error is not None and error <= VISIBLE_ERROR:
            return Outcome(check)
        doubt = (
            f"The posterior is taken to be Gaussian, as {reason}. Runs of the model do not confirm that, so the "
            f"intervals may be wrong. {remedy}."
        )
        return Outcome(replace(check, doubt=doubt))
