"""`Surrogate`: the cheap outcomes that the search runs on, from a series where that is accurate and else from runs."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis, basis_size, total_degree_basis
from pcefilt.algebra.series.transforms import by_row
from pcefilt.runtime.errors import DivergenceError
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.projection import Projection, can_project, projection_of
from pcefilt.solvers.propagators import Quadrature
from pcefilt.solvers.solver import Interval
from pcefilt.studies.decisions.goals import Outcome
from pcefilt.studies.decisions.local_model import WIDEST_KERNEL, Quantile
from pcefilt.studies.decisions.runs import Runs, Sample
from pcefilt.studies.decisions.search import SLACK, robust_stds

_DEGREES = (1, 2, 3, 4, 6, 8)
_MOST_TERMS = 130
_SERIES_NODES = 2048
_RUN_NODES = 1024
_NOISY_NODES = 4096  # With fewer, a sequence of inputs adapts to the chance of the paths.
_PILOT_NODES = 256
_BLACK_BOX_SAVING = 4  # A black box is run at so many times fewer nodes.
_SERIES_TOLERANCE = 0.05  # A series must agree with runs to this share of the stds of the cost and the margins.
_BLACK_BOX_TOLERANCE = 0.005  # It is tighter, as that series also takes the place of the runs in the check.
_UNNOTICED_WORK = 1e7  # A projection may always take so much.


class SeriesOutcomes:
    """Finds outcomes from a series on a `basis`: by Galerkin projection, or by quadrature for a black box."""

    def __init__(self, runs: Runs, basis: Basis, most_work: float) -> None:
        self._runs = runs
        self._basis = basis
        self._most_work = most_work
        self.design = Quadrature().design(basis)
        self._belief_values = runs.start.values_at(self.design.nodes)
        self._transforms = runs.dynamics.later_transforms(runs.start.series.transforms)
        self._polynomials: dict[tuple[int, int], np.ndarray] = {}
        self._set_dynamics(runs.dynamics)

    def _set_dynamics(self, dynamics: Dynamics) -> None:
        self._dynamics = dynamics
        self.projection: Projection = projection_of(replace(dynamics, starts=()), None, self._basis, self._transforms)

    @np.errstate(all="ignore")
    def outcome(self, point: np.ndarray, sample: Sample) -> Outcome:
        """Return the outcome at a point of the choices. Raise a `DivergenceError` if the series does not get there."""
        candidate = self._runs.choices.candidate(point)
        if candidate.dynamics is not self._dynamics:
            self._set_dynamics(candidate.dynamics)
        self.projection.work_limit = self.projection.work + self._most_work
        starts = by_row([each.inverse for each in self._transforms], candidate.starts(self._belief_values))
        if not np.isfinite(starts).all():
            raise DivergenceError("The initial values are undefined at a node of the quadrature.")
        rows, reported = candidate.timeline.route()
        expansions = [self.design.fit(starts)]
        for interval in map(Interval, rows.times[:-1], rows.times[1:], rows.inputs[:-1], rows.inputs[1:]):
            last = expansions[-1]
            expansions.append(self.projection.advance(last, interval) if interval.length > 0 else last)

        key = (sample.first, len(sample.nodes.weights))
        if key not in self._polynomials:
            self._polynomials[key] = self._basis.evaluate(sample.nodes.points)
        links = candidate.dynamics.links
        paths = np.array(expansions)[reported[1:], : len(links)] @ self._polynomials[key]
        for state, link in enumerate(links):
            if not link.is_identity:
                paths[:, state] = link(paths[:, state])
        return self._runs.goals.outcome(candidate, paths, sample.values)


class Surrogate:
    """The outcomes for the search.

    Attributes
    ----------
    series : SeriesOutcomes or None
        The series of the lowest degree that has agreed with runs so far. Without one, the model is run at nodes.
    pilot : Sample
        The few nodes at which a series is compared with runs.
    """

    def __init__(self, runs: Runs) -> None:
        self._runs = runs
        dynamics = runs.dynamics
        saving = _BLACK_BOX_SAVING if dynamics.is_black_box else 1
        self.series: SeriesOutcomes | None = None
        self.pilot = runs.sample(_PILOT_NODES // saving)
        self._run_nodes = (_NOISY_NODES if dynamics.model.diffusion else _RUN_NODES) // saving
        self._degrees_left = []
        is_projectable = dynamics.equations is None or (dynamics.equations.is_smooth and can_project(dynamics))
        is_series = bool(runs.start.germs) and not runs.start.distribution.lookups
        if is_projectable and is_series and not dynamics.model.diffusion:
            self._degrees_left = [each for each in _DEGREES if basis_size(len(runs.start.germs), each) <= _MOST_TERMS]
        if len(self._degrees_left) > 1 and not (dynamics.has_linear_drift or dynamics.is_black_box):
            del self._degrees_left[0]  # Degree 1 would seldom do, and trying it takes longer than it would save.

    @property
    def method(self) -> str:
        """The name of what the search runs on."""
        if self.series is not None:
            return self.series.projection.method
        return "simulated paths" if self._runs.dynamics.model.diffusion else "runs at nodes"

    @property
    def sample(self) -> Sample:
        """The nodes of the search."""
        return self._runs.sample(_SERIES_NODES if self.series else self._run_nodes)

    def outcome(self, point: np.ndarray, sample: Sample) -> Outcome:
        """Return the outcome by the series, or by runs where that diverges."""
        if self.series is not None:
            with suppress(DivergenceError):
                return self.series.outcome(point, sample)
        return self._runs.outcome(point, sample)

    def adapt(self, point: np.ndarray) -> bool:
        """Make the outcomes accurate at a point, by a higher degree or shorter steps. Return whether they changed."""
        runs = self._runs
        if not self._degrees_left:
            return runs.shorten_steps(point, self.sample)
        work_before = runs.work
        exact = runs.outcome(point, self.pilot)
        # A series is of use only while it takes less work than the runs that it replaces.
        work_of_runs = (runs.work - work_before) * self._run_nodes / len(exact.costs)
        most_work = math.inf if runs.dynamics.is_black_box else max(work_of_runs, _UNNOTICED_WORK)
        before = self.series
        while self._degrees_left:
            if self.series is None:
                basis = total_degree_basis(runs.start.basis.families, self._degrees_left[0])
                self.series = SeriesOutcomes(runs, basis, most_work)
            if self._agrees(self.series, point, exact):
                break
            self.series = None
            del self._degrees_left[0]
        return self.series is not before

    def _agrees(self, series: SeriesOutcomes, point: np.ndarray, exact: Outcome) -> bool:
        """Return whether a series agrees with the `exact` outcome at the pilot's nodes, and costs less than runs."""
        is_black_box = self._runs.dynamics.is_black_box
        if is_black_box and len(series.design.weights) > self._run_nodes:
            return False
        try:
            outcome = series.outcome(point, self.pilot)
        except DivergenceError:
            return False
        weights = self.pilot.nodes.weights
        truth = np.vstack([exact.costs, exact.worst_margins])
        differences = np.vstack([outcome.costs, outcome.worst_margins]) - truth
        shares = np.tile(weights / weights.sum(), (len(truth), 1))
        if not is_black_box:  # The search needs each margin only near its quantile.
            for row, level in enumerate(self._runs.goals.levels, 1):
                shares[row] = Quantile(weights, level, WIDEST_KERNEL).shares(truth[row])
        errors = np.sqrt(np.vecdot(shares, differences**2))
        tolerance = _BLACK_BOX_TOLERANCE if is_black_box else _SERIES_TOLERANCE
        return bool(np.all(errors <= tolerance * robust_stds(truth, weights) + SLACK * np.abs(truth).mean(axis=1)))
