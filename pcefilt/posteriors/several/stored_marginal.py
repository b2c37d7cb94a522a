"""The marginal density from each experiment's stored nodes. The experiments go to threads, or to an executor."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal, NamedTuple, TypeVar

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
from pcefilt.posteriors.several.marginal import Estimate, MarginalDensity, SecondOpinion, checked_share, reweighted
from pcefilt.posteriors.several.stored import FEWEST_NODES, Limits, Refinement, Shared, StoredNodes, Subject
from pcefilt.runtime.parallel import current_executor, one_thread, run_all
from pcefilt.runtime.threads import share, thread_count, using_threads

Output = TypeVar("Output")

_REFERENCES = 96  # values of the shared unknowns, for which the nodes are placed
_WIDER = 1.15  # than the posterior are the references, once by tempering and once more by stretching
_ERROR = 0.3  # The log-densities from two sets may differ by this std. The finer set has about a third of that error.
_TIGHTER = 0.6  # After a check that has failed, the next set has this share of the error.
_USELESS_ERROR = 1.5
_MOST_NODES = 2**15

# Work is in units of about a nanosecond. An experiment gets no more nodes than would cost as much as its lattices.
_TERM_WORK = 2.5  # of weighing one node at one point
_POINT_WORK = 2000.0  # of preparing that for one experiment
_RUN_OVERHEAD = 400.0
_LATTICE_RUNS = 30

_FEWEST_RUNS = 6 * FEWEST_NODES  # Half of them must pay for a first set and a second of twice its size.
_TURNS = 2
_FIRST_ROUND = 4  # experiments, after which the error of all is first judged
_LARGEST_ROUND = 64
_BATCH = 4096


class _Site(NamedTuple):
    """What belongs to one anchor: its `references`, and each experiment with its latest refinement."""

    references: np.ndarray
    subjects: list[Subject]
    refinements: list[Refinement]


class StoredMarginal(MarginalDensity):
    """The product of the integrals on stored nodes, which were placed by what an `earlier` set has shown.

    The series begins with one that has no nodes.
    """

    def __init__(
        self, joint: JointTarget, anchors: Sequence[Anchor], sites: Sequence[_Site], earlier: StoredMarginal | None
    ) -> None:
        super().__init__(joint, anchors)
        self._sites = sites
        self._earlier = earlier
        self._generation: int = 0 if earlier is None else earlier._generation + 1
        self._run_work = _RUN_OVERHEAD + joint.work / max(joint.runs * len(joint.parts), 1)
        if earlier is not None:
            self._run_work = earlier._run_work  # By now the work holds that of weighing nodes too.

    @classmethod
    def at(
        cls, joint: JointTarget, anchors: Sequence[Anchor], centrings: Sequence[Centring], budget: Budget
    ) -> StoredMarginal | None:
        """Draw the first nodes, for a Gaussian at each anchor. Return None if they are of no use, or cost too much."""
        sites = []
        for anchor in anchors:
            references = anchor.gaussian.draw(_REFERENCES, SobolStream(len(anchor.centre) + 1)).points
            subjects = [
                Subject(part, centring, tracks, joint.unknowns.shared, anchor.centre)
                for part, centring, tracks in zip(joint.parts, centrings, anchor.tracks, strict=True)
            ]
            joint.count_part_runs(sum(subject.runs for subject in subjects))
            sites.append(_Site(references, subjects, [Refinement(None)] * len(subjects)))
        return cls(joint, anchors, sites, None)._refined(sites, budget)

    def placed_for(self, nodes: Weighted, budget: Budget) -> StoredMarginal | None:
        """Return the density from new inner nodes, which reach a little beyond these `nodes` of its posterior."""
        tempered = reweighted(nodes, (_WIDER**-2 - 1) * self.recorded(nodes.points).log_densities)
        nearest = self.nearest(nodes.points)
        sites = []
        for place, site in enumerate(self._sites):
            weights = np.where(nearest == place, tempered.weights, 0.0)
            if effective_count(weights) > _REFERENCES / 4:
                # Tempering follows a curved posterior. Stretching gets past where these nodes may have cut it off.
                points = nodes.points[:, resample(weights, _REFERENCES)]
                centre = points.mean(axis=1, keepdims=True)
                site = site._replace(references=centre + _WIDER * (points - centre))
            sites.append(site)
        return self._refined(sites, budget)

    def _refined(self, sites: list[_Site], budget: Budget) -> StoredMarginal | None:
        if budget.remaining < _FEWEST_RUNS * len(sites):
            return None
        refined = []
        for place, site in enumerate(sites):
            refinements = self._refinements(site, budget.share(0.5 / (len(sites) - place)))
            if refinements is None:
                return None
            refined.append(site._replace(refinements=refinements))
        return StoredMarginal(self.joint, self.anchors, refined, self)

    def _refinements(self, site: _Site, budget: Budget) -> list[Refinement] | None:
        """Refine the nodes of all experiments with equal shares of the budget, and then of those that needed more.

        Give up as soon as those so far show that the error of all would be too large.
        """
        count = len(site.subjects)
        error = _ERROR * _TIGHTER ** max(self._generation - 2, 0) / math.sqrt(count)
        most_nodes = min(_LATTICE_RUNS * self._run_work / _TERM_WORK, _MOST_NODES) if self.joint.work else _MOST_NODES
        references = Shared(site.references, self.unknowns.values(site.references))
        refinements = list(site.refinements)
        pending = list(range(count))
        for turn in range(_TURNS):
            limits = Limits(error, most_nodes, budget.remaining * count / len(pending))
            if turn and limits.runs < 4 * max(refinements[number].cost for number in pending):
                break
            done = 0
            while done < len(pending):
                numbers = pending[done : done + min(max(done, _FIRST_ROUND), _LARGEST_ROUND)]
                calls = []
                for number in numbers:
                    seed = (number, self._generation, turn)
                    calls.append((site.subjects[number], refinements[number].nodes, references, limits, seed))
                found = self._for_each(Subject.refined, calls, may_be_sent=True)
                for number, refinement in zip(numbers, found, strict=True):
                    refinements[number] = refinement
                done += len(numbers)
                so_far = [refinements[number].error for number in pending[:done]]
                # Those so far may be the hard ones, so the others are given the benefit of the doubt.
                if not math.hypot(*so_far) * (len(pending) / done) ** 0.25 < _USELESS_ERROR:
                    return None
            pending = [number for number in pending if refinements[number].is_short_of_runs]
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

    def _smooth(self, points: np.ndarray) -> np.ndarray:
        return self.estimate(points, draws=0).log_densities

    def estimate(self, points: np.ndarray, draws: Literal[0, 1] = 1) -> Estimate:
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
                    (subject, nodes, some, _uniforms(len(batch), number, self.runs) if draws else None)
                    for number, (subject, nodes) in enumerate(zip(site.subjects, stored, strict=True))
                ]
                for part, integrals in zip(joint.parts, self._for_each(Subject.integrals, calls), strict=True):
                    log_densities[batch] += integrals.log_values
                    if integrals.draws is not None:
                        drawn[batch, 0, part.span] = integrals.draws.T
            failing[near] = 1 - math.prod(1 - nodes.failing for nodes in stored)
            joint.likelihood.algebra += len(near) * sum(map(_work_per_point, stored))
        self.count(log_densities)
        return Estimate(log_densities, drawn, failing)

    def second_opinion(self, nodes: Weighted, budget: Budget) -> SecondOpinion:
        """Compare with the earlier set. If that differs, it may be the worse one, so a new set decides."""
        if self._earlier is None or not self._earlier._generation:
            return SecondOpinion(None, None)
        verification = self._compared(self._earlier, nodes)
        later = None if verification.has_passed else self.placed_for(nodes, budget)
        if later is None:
            return SecondOpinion(verification, None)
        work = sum(_work_per_point(each.nodes) for each in later._sites[0].refinements if each.nodes)
        is_far_cheaper = 8 * work < _LATTICE_RUNS * self._run_work * len(self.joint.parts) or not self.joint.work
        return SecondOpinion(self._compared(later, nodes), later if is_far_cheaper else None)

    def _compared(self, other: StoredMarginal, nodes: Weighted) -> Verification:
        """Compare the shared unknowns. The own ones of each experiment were compared when its nodes were refined."""
        before = checked_share(nodes)
        ratios = other.estimate(before.points, draws=0).log_densities - self.recorded(before.points).log_densities
        verification = verify(before, reweighted(before, ratios))
        heaviest = int(np.bincount(self.nearest(nodes.points), nodes.weights).argmax())
        of_own = max(each.disagreement for each in self._sites[heaviest].refinements)
        return verification._replace(disagreement=max(verification.disagreement, of_own))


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


def _uniforms(count: int, *seed: int) -> np.ndarray:
    """Return evenly spaced numbers, in a fixed order that is unrelated to that of another `seed`."""
    return (np.random.default_rng(seed).permutation(count) + 0.5) / count


def _work_per_point(nodes: StoredNodes) -> float:
    return _POINT_WORK + _TERM_WORK * len(nodes.features)
