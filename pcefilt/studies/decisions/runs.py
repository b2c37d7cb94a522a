"""`Runs`: the outcome of a plan, by runs of the model at nodes of the belief."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.basis import basis_size, total_degree_basis
from pcefilt.algebra.polynomials.families import Family
from pcefilt.algebra.representations.nodes import Nodes, check_nodes
from pcefilt.forecasts.increments import CommonIncrements, Draw, Increments
from pcefilt.forecasts.route import Route
from pcefilt.forecasts.start import initial_state
from pcefilt.forecasts.state import ModelState
from pcefilt.numerics.weights import weighted_quantiles
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.solver import solver_of
from pcefilt.studies.decisions.choices import Candidate, Choices
from pcefilt.studies.decisions.goals import Goals, Outcome
from pcefilt.studies.paths import MOST_REFINEMENT, SampledRuns, has_gaussian_transitions, has_step_error

_NODES_PER_POLYNOMIAL = 16  # Weights are adjusted only if there are so many nodes for each polynomial.
_STEP_TOLERANCE = 0.002  # The steps of noisy paths may move a probability by so much.
_PROBABILITY_PER_STD = 0.2  # This is the density of a normal variable where a tenth of it lies beyond.
_RAMP = np.array([-0.6, 0.0, 0.6])  # These lie around a required probability, in units of its smaller tail.
_COARSER_SEARCH = 4  # The search takes steps that are so many times longer, as the check corrects its bias.


class Sample(NamedTuple):
    """Some `nodes` from number `first` on, with the ``(variables, nodes)`` `values` of the belief there.

    The search takes its nodes from number 0 on, and a check takes later ones.
    """

    first: int
    nodes: Nodes
    values: np.ndarray

    @property
    def is_for_check(self) -> bool:
        """Whether these are nodes of a check, and not of the search."""
        return self.first > 0


class Runs:
    """Runs the model under any choices, from the belief at nodes.

    Attributes
    ----------
    dynamics : Dynamics
        The dynamics in the middle of the bounds.
    start : ModelState
        The belief.
    count : int
        The runs so far.
    work : float
        Their effort, as a `Solver` counts it.
    step_error : float
        Under process noise, the error of a probability that the steps of the paths may leave.
    """

    def __init__(self, choices: Choices, goals: Goals) -> None:
        self.choices = choices
        self.goals = goals
        model = choices.model
        middle = choices.candidate((choices.bounds.lower + choices.bounds.upper) / 2)
        self.dynamics: Dynamics = middle.dynamics
        self.start: ModelState = initial_state(model, choices.prior, middle.timeline.start)
        self.is_certain = not self.start.germs and not model.diffusion
        self.count = 0
        self.work = 0.0
        self.step_error = 0.0
        self._solver = solver_of(self.dynamics)
        self._refinement = 1
        self._samples: dict[tuple[int, int], Sample] = {}
        self._increments: dict[int, CommonIncrements] = {}
        # Within one exact step, the noise spreads to the states that have none of their own.
        self._is_noisy = [has_gaussian_transitions(self.dynamics) or name in model.diffusion for name in model.states]

    def sample(self, count: int, first: int = 0) -> Sample:
        """Return the belief at so many of the check nodes. If nothing is uncertain, one node is enough."""
        if (first, count) not in self._samples:
            nodes = Nodes(np.zeros((0, 1)), np.ones(1), np.zeros(1, bool))
            if not self.is_certain:
                nodes = _matched_nodes(self.start.basis.families, first, count)
            self._samples[first, count] = Sample(first, nodes, self.start.values_at(nodes.points))
        return self._samples[first, count]

    def outcome(self, point: np.ndarray, sample: Sample) -> Outcome:
        """Return the outcome at a point of the choices."""
        candidate = self.choices.candidate(point)
        return self.goals.outcome(candidate, self._paths(candidate, sample), sample.values)

    def rescale_margins(self, point: np.ndarray, sample: Sample) -> None:
        """Measure all later margins in units that suit the plan at a point."""
        candidate = self.choices.candidate(point)
        self.goals.rescale(candidate, self._paths(candidate, sample), sample.values)

    def _paths(self, candidate: Candidate, sample: Sample) -> np.ndarray:
        """Return the ``(later times, states, nodes)`` paths in the user's units."""
        refinement = self._refinement if sample.is_for_check else max(self._refinement // _COARSER_SEARCH, 1)
        runs = self._path_runs(candidate, refinement)
        work_before = self._solver.work
        paths = runs.states(candidate.starts(sample.values), self._noise_of(sample))
        self.work += self._solver.work - work_before
        self.count += paths.shape[-1]
        return self._solver.in_own_units(paths)

    def _path_runs(self, candidate: Candidate, refinement: int) -> SampledRuns:
        if candidate.dynamics is not self._solver.dynamics:
            self._solver = solver_of(candidate.dynamics)
        rows, reported = candidate.timeline.route()
        return SampledRuns(Route(self.start, rows, reported[1:]), self._solver, refinement=refinement)

    def _noise_of(self, sample: Sample) -> Draw | None:
        """Return the process noise of a sample. The search needs the same for every plan."""
        if not self.choices.model.diffusion:
            return None
        if sample.is_for_check:
            increments = Increments(sample.nodes.weights, self._is_noisy, sample.first)
            if self.dynamics.has_linear_drift:
                return increments.draw
            # Increments are made uncorrelated with the states, which would rob a lone extreme path of its noise.
            return lambda states, parameters: increments.draw(_winsorised(states), _winsorised(parameters))
        count = len(sample.nodes.weights)
        if count not in self._increments:
            self._increments[count] = CommonIncrements(sample.nodes, self._is_noisy)
        return self._increments[count].replay()

    def shorten_steps(self, point: np.ndarray, sample: Sample) -> bool:
        """Halve the steps of noisy paths until steps twice as long agree, and return whether that was needed."""
        if not has_step_error(self.dynamics):
            return False
        candidate = self.choices.candidate(point)
        before = self._refinement
        self.step_error = self._measure_step_error(candidate, sample)
        while self.step_error > _STEP_TOLERANCE and self._refinement < MOST_REFINEMENT:
            self._refinement *= 2
            self.step_error = self._measure_step_error(candidate, sample)
        return self._refinement > before

    @np.errstate(all="ignore")
    def _measure_step_error(self, candidate: Candidate, sample: Sample) -> float:
        """Return how far steps twice as long move a probability, or could by what they do to the moments."""
        runs = self._path_runs(candidate, self._refinement)
        twins = runs.checked_paths(candidate.starts(sample.values), sample.nodes)
        errors = list(_PROBABILITY_PER_STD * runs.step_errors())
        fine, coarse = (self.goals.outcome(candidate, runs.solver.in_own_units(each), sample.values) for each in twins)
        weights = sample.nodes.weights
        for level, *margins in zip(self.goals.levels, fine.worst_margins, coarse.worst_margins, strict=True):
            lower, limit, upper = weighted_quantiles(margins[0], weights, level + min(level, 1 - level) * _RAMP)
            # A ramp in place of the indicator has less scatter.
            ramps = np.clip((limit - np.array(margins)) / (upper - lower), -0.5, 0.5)
            errors.append(abs(np.average(ramps[0] - ramps[1], weights=weights)))
        return float(np.fmax.reduce(errors, initial=0.0))


def _winsorised(rows: np.ndarray) -> np.ndarray:
    """Return each row with its highest and its lowest twentieth moved in to the rest."""
    ordered = np.sort(rows, axis=1)
    tail = rows.shape[1] // 20
    return np.fmin(np.fmax(rows, ordered[:, [tail]]), ordered[:, [-1 - tail]])


@lru_cache(maxsize=32)
def _matched_nodes(families: tuple[Family, ...], first: int, count: int) -> Nodes:
    """Return check nodes whose weights are adjusted to integrate quadratics exactly, if they are enough for that."""
    nodes = check_nodes(families, first, count)
    if not families or basis_size(len(families), 2) * _NODES_PER_POLYNOMIAL > count:
        return nodes
    polynomials = total_degree_basis(families, 2).evaluate(nodes.points)
    gram = polynomials * nodes.weights @ polynomials.T / count
    factors = np.linalg.pinv(gram, hermitian=True)[0] @ polynomials
    return nodes._replace(weights=nodes.weights * np.maximum(factors, 1e-3))
