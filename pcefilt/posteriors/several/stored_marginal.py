"""The marginal density from each experiment's stored nodes. The experiments go to threads, or to an executor."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.importance_nodes import Weighted
from pcefilt.numerics.mixture import SobolStream
from pcefilt.numerics.verification import Verification, verify
from pcefilt.numerics.weights import effective_count, resample
from pcefilt.posteriors.runs import RunLikelihood
from pcefilt.posteriors.several.anchors import Anchor
from pcefilt.posteriors.several.centring import Centring
from pcefilt.posteriors.several.joint_target import JointTarget
from pcefilt.posteriors.several.marginal import DRAW_OFFSETS, Checked, Estimate, MarginalDensity, reweighted, thinned
from pcefilt.posteriors.several.stored import FEWEST_NODES, Limits, Refinement, Shared, StoredNodes, Subject
from pcefilt.runtime.parallel import current_executor, one_thread, run_all
from pcefilt.runtime.threads import share, thread_count, using_threads

Output = TypeVar("Output")

_REFERENCES = 96  # values of the shared unknowns, for which the nodes are placed
_WIDER = 1.25  # than the posterior are the references
_ERROR = 0.3  # The log-densities from two sets may differ by this std. The finer set has about a third of that error.
_USELESS_ERROR = 3.0
_TIGHTER = 0.6  # Each further set has this share of the error.
_MOST_NODES = 2**15
_TERM_WORK = 2.5  # of weighing one node at one point
_POINT_WORK = 1500.0  # of preparing that for one experiment
_POINTS = 10_000  # at which the nodes are to be weighed, in all
_MOST_VALUES = 2**18  # An answer has more nodes than were asked for only while, times the experiments, they are fewer.
_BATCH = 4096
_TURNS = 2
_PER_ROUND = 64  # experiments, between two moves of the progress bar


class _Site(NamedTuple):
    """What belongs to one anchor: its `references`, and each experiment with its latest refinement."""

    references: np.ndarray
    subjects: list[Subject]
    refinements: list[Refinement]


class StoredMarginal(MarginalDensity):
    """The product of the integrals on stored nodes. These are the experiments' `generation`-th set, from 0."""

    def __init__(self, joint: JointTarget, anchors: Sequence[Anchor], sites: Sequence[_Site], generation: int) -> None:
        super().__init__(joint, anchors)
        self.generation = generation
        self._sites = sites

    @classmethod
    def at(
        cls, joint: JointTarget, anchors: Sequence[Anchor], centrings: Sequence[Centring], budget: Budget
    ) -> StoredMarginal | None:
        """Draw the first nodes, for a Gaussian at each anchor. Return None if they are of no use, or cost too much."""
        shared = joint.unknowns.shared
        sites = []
        for anchor in anchors:
            references = anchor.gaussian.widened(_WIDER).draw(_REFERENCES, SobolStream(len(anchor.centre) + 1)).points
            subjects = [
                Subject(part, centring, tracks, shared, anchor.centre)
                for part, centring, tracks in zip(joint.parts, centrings, anchor.tracks, strict=True)
            ]
            joint.count_part_runs(sum(subject.runs for subject in subjects))
            sites.append(_Site(references, subjects, [Refinement(None)] * len(subjects)))
        return cls(joint, anchors, sites, -1)._next(budget)

    def _next(self, budget: Budget, references: Sequence[np.ndarray] = ()) -> StoredMarginal | None:
        """Return the density from a new set of nodes, for new `references` at each anchor if they are given."""
        generation = self.generation + 1
        error = _ERROR * _TIGHTER ** max(generation - 1, 0)
        if budget.remaining < 6 * FEWEST_NODES * len(self._sites):
            return None
        sites = []
        for place, site in enumerate(self._sites):
            site = site._replace(references=references[place]) if references else site
            refinements = self._refinements(site, error, budget.share(0.5 / (len(self._sites) - place)))
            if not math.hypot(*(each.error for each in refinements)) < _USELESS_ERROR:
                return None
            sites.append(site._replace(refinements=refinements))
        return StoredMarginal(self.joint, self.anchors, sites, generation)

    def _refinements(self, site: _Site, error: float, budget: Budget) -> list[Refinement]:
        """Refine the nodes of all experiments with equal shares of the budget, and then of those that needed more."""
        count = len(site.subjects)
        references = Shared(site.references, self.unknowns.values(site.references))
        refinements = list(site.refinements)
        pending = list(range(count))
        for turn in range(_TURNS):
            nodes = (budget.most_work - self.joint.work) / (_POINTS * _TERM_WORK * len(pending))
            limits = Limits(error / math.sqrt(count), min(nodes, _MOST_NODES), budget.remaining * count / len(pending))
            if turn and limits.runs < 4 * max(refinements[number].cost for number in pending):
                break
            for first in range(0, len(pending), _PER_ROUND):
                numbers = pending[first : first + _PER_ROUND]
                calls = [
                    (site.subjects[each], refinements[each].nodes, references, limits, (each, self.generation + 1, turn))
                    for each in numbers
                ]
                for number, found in zip(numbers, self._for_each(Subject.refined, calls, may_be_sent=True), strict=True):
                    if found.nodes is None:
                        return [found]
                    refinements[number] = found
            pending = [number for number in pending if not refinements[number].meets(limits)]
            if not pending:
                break
        return refinements

    def _for_each(self, function: Callable[..., Output], calls: list[tuple], may_be_sent: bool = False) -> list[Output]:
        """Call a method of each subject, which comes first in its arguments. Count its runs and its work."""
        work_before = [subject.part.likelihood.work for subject, *_ in calls]
        outcomes: list = [None] * len(calls)
        executor = current_executor()

        def run(place: int) -> None:
            with using_threads(1):
                outcomes[place] = _metered(function, *calls[place])

        if not all(_is_independent(subject) for subject, *_ in calls):
            outcomes = [_metered(function, *arguments) for arguments in calls]
        elif executor is not None and may_be_sent:
            outcomes = run_all(partial(_metered, function), calls, executor)
        else:
            with one_thread():
                share([run] * min(thread_count(), len(calls)), range(len(calls)))
        for (subject, *_), before, outcome in zip(calls, work_before, outcomes, strict=True):
            subject.part.likelihood.work = before + outcome.work
        self.joint.count_part_runs(sum(outcome.runs for outcome in outcomes))
        return [outcome.value for outcome in outcomes]

    def estimate(self, points: np.ndarray, draws: int = 0) -> Estimate:
        joint = self.joint
        count = points.shape[1]
        shared = Shared(points, self.unknowns.values(points))
        log_densities = self.prior.log_density(points) - self.unknowns.log_mass_inside
        drawn = np.zeros((count, draws, joint.unknowns.own_size))
        failing = np.zeros(count)
        nearest = self.nearest(points)
        for place, site in enumerate(self._sites):
            near = np.flatnonzero(nearest == place)
            stored = [each.nodes for each in site.refinements if each.nodes]
            for batch in np.array_split(near, math.ceil(len(near) / _BATCH)) if len(near) else ():
                some = shared.take(batch)
                calls = [
                    (subject, nodes, some, _uniforms(len(batch), draws, (number, place, batch[0])))
                    for number, (subject, nodes) in enumerate(zip(site.subjects, stored, strict=True))
                ]
                for part, integrals in zip(joint.parts, self._for_each(Subject.integrals, calls), strict=True):
                    log_densities[batch] += integrals.log_values
                    drawn[batch, :, part.span] = integrals.draws
            failing[near] = 1 - math.prod(1 - nodes.failing for nodes in stored)
            joint.likelihood.algebra += len(near) * sum(map(_work_per_point, stored))
        self.count(log_densities)
        return Estimate(log_densities, drawn, failing)

    def checked(self, nodes: Weighted, wanted: int, budget: Budget) -> Checked:
        """Draw new inner nodes for the posterior as it is now known. The answer is that of the new ones."""
        second = self._next(budget, self._references(nodes))
        before = thinned(nodes, max(wanted, _MOST_VALUES // len(self.joint.parts)))
        draws = min(math.ceil(wanted / len(before.weights)), len(DRAW_OFFSETS))
        estimate = (second or self).estimate(before.points, draws)
        if second is None:
            return Checked(before, estimate, None, None)
        after = reweighted(before, estimate.log_densities - self.recorded(before.points).log_densities)
        verification = verify(before, after)
        shares = np.bincount(self.nearest(after.points), after.weights, len(self._sites))
        of_own = max(each.disagreement for each in second._sites[shares.argmax()].refinements)
        verification = Verification(max(verification.disagreement, of_own), verification.has_light_tail)
        is_usable = effective_count(after.weights) > effective_count(before.weights) / 2
        return Checked(after if is_usable else before, estimate, second, verification)

    def _references(self, nodes: Weighted) -> list[np.ndarray]:
        """Return points for each anchor that are spread a little wider than these `nodes` of the posterior."""
        tempered = reweighted(nodes, (_WIDER**-2 - 1) * self.recorded(nodes.points).log_densities)
        nearest = self.nearest(nodes.points)
        references = []
        for place, site in enumerate(self._sites):
            weights = np.where(nearest == place, tempered.weights, 0.0)
            is_known = effective_count(weights) > _REFERENCES / 4
            references.append(nodes.points[:, resample(weights, _REFERENCES)] if is_known else site.references)
        return references


class _Metered(NamedTuple):
    value: object
    runs: int
    work: float


def _metered(function: Callable[..., object], subject: Subject, *arguments: object) -> _Metered:
    """Return a value with its cost, which a worker in another process cannot add to the meter itself."""
    runs = subject.runs
    work = subject.part.likelihood.work
    value = function(subject, *arguments)
    return _Metered(value, subject.runs - runs, subject.part.likelihood.work - work)


def _is_independent(subject: Subject) -> bool:
    """Return whether its runs can go on beside those of others. Any other likelihood sends its runs away itself."""
    likelihood = subject.part.likelihood
    return isinstance(likelihood, RunLikelihood) and likelihood.lanes > 1 and likelihood.settling is None


def _uniforms(count: int, draws: int, seed: tuple[int, ...]) -> np.ndarray:
    """Return ``(count, draws)`` evenly spaced numbers, in a fixed order that is unrelated to that of another `seed`."""
    if not draws:
        return np.zeros((count, 0))
    return ((np.random.default_rng(seed).permutation(count)[:, None] + 0.5) / count + DRAW_OFFSETS[:draws]) % 1


def _work_per_point(nodes: StoredNodes) -> float:
    return _POINT_WORK + _TERM_WORK * len(nodes.features)
