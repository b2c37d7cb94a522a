"""The marginal density from each experiment's stored nodes. The experiments go to threads, or to an executor."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.importance_nodes import Weighted
from pcefilt.numerics.verification import Verification, verify
from pcefilt.numerics.weights import effective_count, resample
from pcefilt.posteriors.several.anchors import Anchor
from pcefilt.posteriors.several.centring import Centring
from pcefilt.posteriors.several.experiment_threads import is_independent
from pcefilt.posteriors.several.joint_density import JointDensity
from pcefilt.posteriors.several.marginal import Estimate, InnerCheck, MarginalDensity, checked_share
from pcefilt.posteriors.several.stored.integrand import Integrand, SharedPoints
from pcefilt.posteriors.several.stored.nodes import StoredNodes
from pcefilt.posteriors.several.stored.refinement import FIRST_NODES, Limits, Refinement, refine
from pcefilt.runtime.parallel import current_executor, one_thread, run_all, using_executor
from pcefilt.runtime.threads import map_on_threads

Output = TypeVar("Output")

_TRAINING_POINTS = 96  # The nodes are chosen for so many values of the shared unknowns.
_WIDER = 1.15  # Those spread so many times as far as the posterior, once by tempering and once more by stretching.

# These limit the std by which the log-densities from two sets of nodes differ, for all experiments together.
_ERROR = 0.3  # This is the aim. The finer set then has about a third of that error.
_TIGHTER = 0.6  # After a check that has failed, the next set aims at this share of it.
_USELESS_ERROR = 1.5  # At this std, nine tenths of the effective outer nodes would be lost.

# Work is in units of about a nanosecond. An experiment gets no more nodes than would cost as much as its lattices.
_MOST_NODES = 2**15
_WEIGHT_WORK = 2.5  # This is the work of weighting one node at one point.
_POINT_WORK = 2000.0  # This is the work of preparing that for one experiment.
_RUN_OVERHEAD = 400.0  # A run takes this beyond the work that its solver counts.
_LATTICE_RUNS = 30  # Lattices take about so many runs at each point.

_FEWEST_RUNS = 6 * FIRST_NODES  # Half of them must pay for a first set and a second of twice its size.
_PASSES = 2  # A second pass gives the runs that are left to the experiments that were short of them.
_FIRST_ROUND = 4  # After so many experiments, the error of all is first judged.
_LARGEST_ROUND = 64  # It is judged again at the latest after so many more.
_BATCH = 4096  # At most so many points are integrated at a time, to bound the memory.


class _AtAnchor(NamedTuple):
    """What belongs to one anchor: its `training` points, and each experiment's integrand and latest refinement."""

    training: np.ndarray
    integrands: list[Integrand]
    refinements: list[Refinement]


class StoredMarginal(MarginalDensity):
    """The product of the experiments' integrals on stored nodes.

    Such densities come in generations, each with nodes that were fitted to those of the `earlier` one. Generation 0 has
    no nodes, generation 1 is trained on Laplace's approximation, and the later ones on a posterior at nodes.
    """

    def __init__(
        self,
        joint: JointDensity,
        anchors: Sequence[Anchor],
        by_anchor: Sequence[_AtAnchor],
        earlier: StoredMarginal | None,
    ) -> None:
        super().__init__(joint, anchors)
        self._by_anchor = by_anchor
        self._earlier = earlier
        self._generation: int = 0 if earlier is None else earlier._generation + 1
        # This is the work of one run of one experiment. It is measured before any goes into weighting nodes.
        self._run_work: float = _RUN_OVERHEAD + joint.work / max(joint.runs * len(joint.experiments), 1)
        if earlier is not None:
            self._run_work = earlier._run_work

    @classmethod
    def at(
        cls, joint: JointDensity, anchors: Sequence[Anchor], centrings: Sequence[Centring], budget: Budget
    ) -> StoredMarginal | None:
        """Draw the first nodes, for a Gaussian at each anchor. Return None if they are of no use, or cost too much."""
        by_anchor = []
        for anchor in anchors:
            training = anchor.gaussian.nodes(_TRAINING_POINTS)
            by_experiment = zip(joint.experiments, centrings, anchor.own_maxima, strict=True)
            integrands = [Integrand(*each, joint.unknowns.shared, anchor.centre) for each in by_experiment]
            joint.count_experiment_runs(sum(integrand.runs for integrand in integrands))
            by_anchor.append(_AtAnchor(training, integrands, [Refinement(None)] * len(integrands)))
        return cls(joint, anchors, by_anchor, None)._refined(by_anchor, budget)

    def trained_on(self, nodes: Weighted, budget: Budget) -> StoredMarginal | None:
        """Return the next generation, whose training points reach a little beyond these `nodes` of the posterior."""
        tempered = nodes.reweighted((_WIDER**-2 - 1) * self.recorded(nodes.points).log_densities)
        nearest = self.nearest(nodes.points)
        by_anchor = []
        for place, at_anchor in enumerate(self._by_anchor):
            weights = np.where(nearest == place, tempered.weights, 0.0)
            if effective_count(weights) > _TRAINING_POINTS / 4:
                # Tempering follows a curved posterior. Stretching gets past where these nodes may have cut it off.
                points = nodes.points[:, resample(weights, _TRAINING_POINTS)]
                centre = points.mean(axis=1, keepdims=True)
                at_anchor = at_anchor._replace(training=centre + _WIDER * (points - centre))
            by_anchor.append(at_anchor)
        return self._refined(by_anchor, budget)

    def _refined(self, by_anchor: list[_AtAnchor], budget: Budget) -> StoredMarginal | None:
        """Return the next generation for these training points, or None if it is of no use or costs too much."""
        if budget.remaining < _FEWEST_RUNS * len(by_anchor):
            return None
        refined = []
        for place, at_anchor in enumerate(by_anchor):
            refinements = self._refinements(at_anchor, budget.share(0.5 / (len(by_anchor) - place)))
            if refinements is None:
                return None
            refined.append(at_anchor._replace(refinements=refinements))
        return StoredMarginal(self.joint, self.anchors, refined, self)

    def _refinements(self, at_anchor: _AtAnchor, budget: Budget) -> list[Refinement] | None:
        """Refine the nodes of all experiments with equal shares of the budget, and then of those that needed more.

        Give up as soon as those so far show that the error of all would be too large.
        """
        count = len(at_anchor.integrands)
        error = _ERROR * _TIGHTER ** max(self._generation - 2, 0) / math.sqrt(count)
        most_nodes: float = _MOST_NODES
        if self.joint.work:  # The cost of a run is known.
            most_nodes = min(_LATTICE_RUNS * self._run_work / _WEIGHT_WORK, _MOST_NODES)
        training = SharedPoints(at_anchor.training, self.unknowns.values(at_anchor.training))
        refinements = list(at_anchor.refinements)
        pending = list(range(count))
        for repeat in range(_PASSES):
            limits = Limits(error, most_nodes, budget.remaining * count / len(pending))
            if repeat and limits.runs < 4 * max(refinements[number].cost for number in pending):
                break
            done = 0
            while done < len(pending):
                round_size = min(max(done, _FIRST_ROUND), _LARGEST_ROUND)
                numbers = pending[done : done + round_size]
                calls = []
                for number in numbers:
                    seed = (number, self._generation, repeat)
                    calls.append((at_anchor.integrands[number], refinements[number].nodes, training, limits, seed))
                found = self._for_each(refine, calls, may_be_sent=True)
                for number, refinement in zip(numbers, found, strict=True):
                    refinements[number] = refinement
                done += len(numbers)
                so_far = [refinements[number].error for number in pending[:done]]
                # Those so far may be the hard ones, so the others are given the benefit of the doubt.
                expected_error = math.hypot(*so_far) * (len(pending) / done) ** 0.25
                if not expected_error < _USELESS_ERROR:
                    return None
            pending = [number for number in pending if refinements[number].is_short_of_runs]
            if not pending:
                break
        return refinements

    def _for_each(self, function: Callable[..., Output], calls: list[tuple], may_be_sent: bool = False) -> list[Output]:
        """Call a `function` with the arguments of each of the `calls`, and count the runs and the work.

        The first argument is an integrand. The calls share the threads, or go to the user's executor if they
        `may_be_sent`.
        """
        integrands = [arguments[0] for arguments in calls]
        work_before = [integrand.experiment.likelihood.work for integrand in integrands]
        executor = current_executor()
        outcomes: list
        if not all(is_independent(integrand.experiment.likelihood) for integrand in integrands):
            outcomes = [_metered(function, *arguments) for arguments in calls]
        elif executor is not None and may_be_sent:
            outcomes = run_all(partial(_metered, function), calls, executor)
        else:
            with one_thread(), using_executor(None):
                outcomes = map_on_threads(partial(_metered, function), calls)
        for integrand, before, outcome in zip(integrands, work_before, outcomes, strict=True):
            integrand.experiment.likelihood.work = before + outcome.work
        self.joint.count_experiment_runs(sum(outcome.runs for outcome in outcomes))
        return [outcome.value for outcome in outcomes]

    def _smooth_values(self, points: np.ndarray) -> np.ndarray:
        return self.estimate(points, draws=0).log_densities

    def estimate(self, points: np.ndarray, draws: Literal[0, 1] = 1) -> Estimate:
        joint = self.joint
        count = points.shape[1]
        shared = SharedPoints(points, self.unknowns.values(points))
        log_densities = self.prior.log_density(points) - self.unknowns.log_mass_inside
        drawn = np.zeros((count, draws, joint.unknowns.own_size))
        failing = np.zeros(count)
        nearest = self.nearest(points)
        for place, at_anchor in enumerate(self._by_anchor):
            near = np.flatnonzero(nearest == place)
            if not len(near):
                continue
            stored = [each.nodes for each in at_anchor.refinements if each.nodes]
            for batch in np.array_split(near, math.ceil(len(near) / _BATCH)):
                some = shared.take(batch)
                calls = [
                    (integrand, nodes, some, _uniforms(len(batch), number, self.runs) if draws else None)
                    for number, (integrand, nodes) in enumerate(zip(at_anchor.integrands, stored, strict=True))
                ]
                found = self._for_each(Integrand.integrals, calls)
                for experiment, integrals in zip(joint.experiments, found, strict=True):
                    log_densities[batch] += integrals.log_values
                    if integrals.draws is not None:
                        drawn[batch, 0, experiment.span] = integrals.draws.T
            failing[near] = 1 - math.prod(1 - nodes.failing for nodes in stored)
            joint.likelihood.algebra_work += len(near) * sum(map(_work_per_point, stored))
        self.count(log_densities)
        return Estimate(log_densities, drawn, failing)

    def check_inner_nodes(self, nodes: Weighted, budget: Budget) -> InnerCheck:
        """Compare with the earlier set. If that differs, it may be the worse one, so a new set decides."""
        if self._earlier is None or self._generation < 2:  # Generation 0 has no nodes to compare with.
            return InnerCheck(None, None)
        verification = self._compared(self._earlier, nodes)
        later = None if verification.has_passed else self.trained_on(nodes, budget)
        if later is None:
            return InnerCheck(verification, None)
        # Another attempt with stored nodes only makes sense if they cost far less than lattices.
        work = sum(_work_per_point(each.nodes) for each in later._by_anchor[0].refinements if each.nodes)
        is_far_cheaper = 8 * work < _LATTICE_RUNS * self._run_work * len(self.joint.experiments) or not self.joint.work
        return InnerCheck(self._compared(later, nodes), later if is_far_cheaper else None)

    def _compared(self, other: StoredMarginal, nodes: Weighted) -> Verification:
        """Compare the shared unknowns. The own ones of each experiment were compared when its nodes were refined."""
        before = checked_share(nodes)
        ratios = other.estimate(before.points, draws=0).log_densities - self.recorded(before.points).log_densities
        verification = verify(before, before.reweighted(ratios))
        heaviest = int(np.bincount(self.nearest(nodes.points), nodes.weights).argmax())
        of_own = max(each.disagreement for each in self._by_anchor[heaviest].refinements)
        return verification._replace(disagreement=max(verification.disagreement, of_own))


class _Metered(NamedTuple):
    """The `value` of a call, with the `runs` and the `work` that it took."""

    value: object
    runs: int
    work: float


def _metered(function: Callable[..., object], integrand: Integrand, *arguments: object) -> _Metered:
    """Return a value with its cost, which a worker in another process cannot add to the meter itself."""
    runs = integrand.runs
    work = integrand.experiment.likelihood.work
    value = function(integrand, *arguments)
    return _Metered(value, integrand.runs - runs, integrand.experiment.likelihood.work - work)


def _uniforms(count: int, *seed: int) -> np.ndarray:
    """Return evenly spaced numbers, in a fixed order that is unrelated to that of another `seed`."""
    return (np.random.default_rng(seed).permutation(count) + 0.5) / count


def _work_per_point(nodes: StoredNodes) -> float:
    return _POINT_WORK + _WEIGHT_WORK * len(nodes.features)
