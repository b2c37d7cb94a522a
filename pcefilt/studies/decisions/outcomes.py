"""Finds the outcome of a plan: by runs of the model at nodes, or by a series that is projected through it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis, basis_size, total_degree_basis
from pcefilt.algebra.polynomials.families import Family
from pcefilt.algebra.representations.nodes import Nodes, check_nodes
from pcefilt.algebra.series.transforms import by_row
from pcefilt.forecasts.increments import CommonIncrements, Draw, Increments
from pcefilt.forecasts.route import Route
from pcefilt.forecasts.simulated_paths import NoisyRuns
from pcefilt.forecasts.start import initial_state
from pcefilt.modelling.additive_noise import Noise
from pcefilt.modelling.rows import Rows
from pcefilt.numerics.weights import weighted_quantiles
from pcefilt.runtime.errors import DivergenceError
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.projection import Projection, projection_of
from pcefilt.solvers.propagators import Quadrature
from pcefilt.solvers.solver import Interval, Solver, solver_of
from pcefilt.studies.decisions.choices import Choices, Trial
from pcefilt.studies.decisions.goals import Goals, Outcome

_NODES_PER_CONDITION = 16
_STEP_TOLERANCE = 0.002  # of a probability
_PROBABILITY_PER_STD = 0.2
_AROUND = np.array([-0.6, 0.0, 0.6])  # of the smaller tail
_MOST_REFINEMENT = 64


class Sample(NamedTuple):
    """Some `nodes` from number `first` on, with the ``(variables, nodes)`` `values` of the belief there."""

    first: int
    nodes: Nodes
    values: np.ndarray


class Runs:
    """Runs the model under any choices, from the belief at nodes.

    Attributes
    ----------
    start : ModelState
        The belief.
    count, work : int, float
        The runs so far, and their effort as a `Solver` counts it.
    step_error : float
        Under process noise, the error of a probability that the steps of the paths may leave.
    """

    def __init__(self, choices: Choices, goals: Goals) -> None:
        self.choices = choices
        self.goals = goals
        trial = choices.trial(np.full(choices.size, 0.5))
        model = choices.model
        self.dynamics = trial.dynamics
        self.start = initial_state(model, choices.prior, trial.timeline.start)
        self.is_certain = not self.start.germs and not model.diffusion
        self.count = 0
        self.work = 0.0
        self.step_error = 0.0
        self._solver = solver_of(trial.dynamics)
        self._refinement = 1
        self._samples: dict[tuple[int, int], Sample] = {}
        self._increments: dict[int, CommonIncrements] = {}
        is_plain_flow = not model.is_discrete and not model.has_events
        self._has_exact_steps = bool(model.diffusion) and is_plain_flow and trial.dynamics.has_linear_drift
        self._is_noisy = [self._has_exact_steps or name in model.diffusion for name in model.states]

    def sample(self, count: int, first: int = 0) -> Sample:
        """Return the belief at so many of the check nodes. If nothing is uncertain, one node is enough."""
        if (first, count) not in self._samples:
            nodes = Nodes(np.zeros((0, 1)), np.ones(1), np.zeros(1, bool))
            if not self.is_certain:
                nodes = _matched_nodes(self.start.basis.families, first, count)
            self._samples[first, count] = Sample(first, nodes, self.start.values_at(nodes.points))
        return self._samples[first, count]

    def outcome(self, point: np.ndarray, sample: Sample, *, rescales: bool = False) -> Outcome:
        """Return the outcome at a point of the choices. If it `rescales`, it sets the scales of the margins."""
        trial = self.choices.trial(point)
        if trial.dynamics is not self._solver.dynamics:
            self._solver = solver_of(trial.dynamics)
        work_before = self._solver.work
        paths = self._solver.in_own_units(self._paths(trial, sample))
        self.work += self._solver.work - work_before
        self.count += paths.shape[-1]
        return self.outcome_of(trial, paths, sample, rescales=rescales)

    def outcome_of(self, trial: Trial, paths: np.ndarray, sample: Sample, *, rescales: bool = False) -> Outcome:
        """Return the outcome of the ``(later times, states, nodes)`` `paths` from a sample."""
        named = self.goals.named_values(trial, paths, sample.values[paths.shape[1] :])
        if rescales:
            self.goals.rescale(named)
        return self.goals.outcome(named, np.isnan(paths[-1]).any(axis=0))

    def _paths(self, trial: Trial, sample: Sample) -> np.ndarray:
        solver = self._solver
        starts = trial.starts(sample.values)
        route = self._route(trial)
        if not trial.dynamics.model.diffusion:
            return solver.solve(*solver.departures(starts), route.rows).states[route.wanted]
        if self._has_exact_steps:
            return _linear_paths(solver, starts, route.rows, self._draw(sample))[route.wanted]
        return NoisyRuns(route, solver, refinement=self._refinement).paths(starts, self._draw(sample))[0]

    def _route(self, trial: Trial) -> Route:
        rows, reported = trial.timeline.route()
        return Route(self.start, rows, reported[1:])

    def _draw(self, sample: Sample) -> Draw:
        """Return the noise of a sample. The search, whose nodes come first, needs the same for every plan."""
        if sample.first:
            return Increments(sample.nodes.weights, self._is_noisy, sample.first).draw
        count = len(sample.nodes.weights)
        if count not in self._increments:
            self._increments[count] = CommonIncrements(sample.nodes, self._is_noisy)
        return self._increments[count].replay()

    def shorten_steps(self, point: np.ndarray, sample: Sample) -> bool:
        """Halve the steps of noisy paths until their twins agree with them, and return whether that was needed."""
        model = self.choices.model
        if not model.diffusion or model.is_discrete or self._has_exact_steps:
            return False
        trial = self.choices.trial(point)
        before = self._refinement
        self.step_error = self._step_error(trial, sample)
        while self.step_error > _STEP_TOLERANCE and self._refinement < _MOST_REFINEMENT:
            self._refinement *= 2
            self.step_error = self._step_error(trial, sample)
        return self._refinement > before

    @np.errstate(all="ignore")
    def _step_error(self, trial: Trial, sample: Sample) -> float:
        """Return how far steps twice as long move a probability, or could by what they do to the moments."""
        runs = NoisyRuns(self._route(trial), solver_of(trial.dynamics), refinement=self._refinement)
        twins = runs.checked_paths(trial.starts(sample.values), sample.nodes)
        errors = list(_PROBABILITY_PER_STD * runs.step_errors())
        fine, coarse = (self.outcome_of(trial, runs.solver.in_own_units(each), sample) for each in twins)
        weights = sample.nodes.weights
        for level, *margins in zip(self.goals.levels, fine.worst_margins, coarse.worst_margins, strict=True):
            lower, limit, upper = weighted_quantiles(margins[0], weights, level + min(level, 1 - level) * _AROUND)
            # A ramp in place of the indicator has less scatter.
            ramps = np.clip((limit - np.array(margins)) / (upper - lower), -0.5, 0.5)
            errors.append(abs(np.average(ramps[0] - ramps[1], weights=weights)))
        return float(np.fmax.reduce(errors, initial=0.0))


@dataclass
class Projected:
    """Finds outcomes from a series on a `basis`: by Galerkin projection, or by quadrature for a black box."""

    runs: Runs
    basis: Basis
    most_work: float

    def __post_init__(self) -> None:
        start = self.runs.start
        self.design = Quadrature().design(self.basis)
        self._believed = start.values_at(self.design.nodes)
        self._transforms = self.runs.dynamics.later_transforms(start.series.transforms)
        self._polynomials: dict[tuple[int, int], np.ndarray] = {}
        self._set_dynamics(self.runs.dynamics)

    def _set_dynamics(self, dynamics: Dynamics) -> None:
        self._dynamics = dynamics
        self.projection: Projection = projection_of(replace(dynamics, starts=()), None, self.basis, self._transforms)

    @np.errstate(all="ignore")
    def outcome(self, point: np.ndarray, sample: Sample) -> Outcome:
        """Return the outcome at a point of the choices. Raise a `DivergenceError` if the series does not get there."""
        trial = self.runs.choices.trial(point)
        if trial.dynamics is not self._dynamics:
            self._set_dynamics(trial.dynamics)
        self.projection.work_limit = self.projection.work + self.most_work
        starts = by_row([each.inverse for each in self._transforms], trial.starts(self._believed))
        if not np.isfinite(starts).all():
            raise DivergenceError("The start has no series.")
        rows, reported = trial.timeline.route()
        expansions = [self.design.fit(starts)]
        for interval in _intervals(rows):
            last = expansions[-1]
            expansions.append(self.projection.advance(last, interval) if interval.length > 0 else last)

        key = (sample.first, len(sample.nodes.weights))
        if key not in self._polynomials:
            self._polynomials[key] = self.basis.evaluate(sample.nodes.points)
        links = trial.dynamics.links
        coordinates = np.array(expansions)[reported[1:], : len(links)] @ self._polynomials[key]
        for state, link in enumerate(links):
            if not link.is_identity:
                coordinates[:, state] = link(coordinates[:, state])
        return self.runs.outcome_of(trial, coordinates, sample)


def _intervals(rows: Rows) -> list[Interval]:
    return list(map(Interval, rows.times[:-1], rows.times[1:], rows.inputs[:-1], rows.inputs[1:]))


def _linear_paths(solver: Solver, starts: np.ndarray, rows: Rows, draw: Draw) -> np.ndarray:
    """Return the noisy paths of a linear model. The noise of a whole interval is Gaussian, so one step is exact."""
    states, parameters = solver.departures(starts)
    paths = np.full((len(rows.times), *states.shape), np.nan)
    paths[0] = states
    for row, interval in enumerate(_intervals(rows), 1):
        if interval.length > 0:
            normals = draw(states, parameters)[0]
            try:
                moved, gained = solver.advance(states, parameters, interval)
            except DivergenceError:
                break
            states = moved + Noise.from_cov(gained).root() @ normals
        paths[row] = states
    return paths


@lru_cache(maxsize=32)
def _matched_nodes(families: tuple[Family, ...], first: int, count: int) -> Nodes:
    """Return check nodes whose weights are adjusted to integrate quadratics exactly, if they are enough for that."""
    nodes = check_nodes(families, first, count)
    if not families or basis_size(len(families), 2) * _NODES_PER_CONDITION > count:
        return nodes
    polynomials = total_degree_basis(families, 2).evaluate(nodes.points)
    gram = polynomials * nodes.weights @ polynomials.T / count
    factors = np.linalg.pinv(gram, hermitian=True)[0] @ polynomials
    return nodes._replace(weights=nodes.weights * np.maximum(factors, 1e-3))
