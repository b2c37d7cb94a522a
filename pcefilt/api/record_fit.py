"""Finds the posterior of one record: exactly where that is possible, else at nodes, else as a Gaussian."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.representations.nodes import weighted_moments
from pcefilt.api.sum_fit import suits_a_sum
from pcefilt.filters.gauss_newton import GaussNewton
from pcefilt.filters.record import Record
from pcefilt.forecasts.history import History
from pcefilt.modelling.prior import Prior
from pcefilt.modelling.rows import Rows
from pcefilt.numerics.check import Check
from pcefilt.numerics.comparison import Comparison
from pcefilt.numerics.maximise import Search, centres_of, highest
from pcefilt.posteriors import gaussian
from pcefilt.posteriors.cloud import Cloud
from pcefilt.posteriors.density import PosteriorDensity
from pcefilt.posteriors.filtered import FilteredLikelihood
from pcefilt.posteriors.finer_filter import corrected
from pcefilt.posteriors.inference import MOST_UNKNOWNS, Demands, FirstAnswer, Inference, Outcome
from pcefilt.posteriors.interpolated import interpolated_posterior
from pcefilt.posteriors.lengthening import beginning, lengthened_guesses
from pcefilt.posteriors.likelihoods import (
    RecordLikelihood,
    is_exactly_read,
    likelihood_of,
    names_on_nodes,
    with_filter_noted,
)
from pcefilt.posteriors.runs import RunLikelihood
from pcefilt.posteriors.tables import history_of_filters, history_of_runs
from pcefilt.posteriors.unknowns import Unknowns
from pcefilt.results.diagnostics import doubts, rejections
from pcefilt.results.from_record import smoothed_result
from pcefilt.results.result import Result
from pcefilt.runtime.errors import DivergenceError, warn_accuracy

GAUSS_NEWTON = "the Gauss-Newton smoother"
LINEAR = Check(
    verified=True, error=0.0, modes=1, method=GAUSS_NEWTON, form="exact, as the problem is linear and Gaussian"
)
BLACK_BOX_RUNS = 6000
"""The default budget of a black box whose posterior must be found at nodes, as when its noise is unknown."""

# These are reasons for a Gaussian answer, as a check gives them.
NO_NOISE = "a sensor without noise has no likelihood by which to weight nodes"
COSTLY_FILTER = "filtering a black box at each node is costly, and max_runs was not given"

# The smoother's answer is accepted if one batch of nodes agrees with it this well, which is about what it can tell.
_SAME_MOMENTS = 0.15  # This is in stds.
_SAME_EVIDENCE = 0.05  # This is for the logarithm.

# Where runs were cheap enough for a search without the smoother, it is only a second guess, and its work is limited.
_SECOND_GUESS_WORK = 3e9
_WORK_PER_ROW = 1e7

_LARGEST_FILTER_ERROR = 1.0  # If the filter at the nodes is off by more stds, a Gaussian sum is the better answer.


def black_box_runs(spent: int) -> int:
    """Return the default budget for testing a black box's Gaussian answer, on which so many runs were `spent`."""
    return int(np.clip(spent, 64, 256))


class _Attempt(NamedTuple):
    density: PosteriorDensity
    outcome: Outcome


@dataclass
class RecordFit:
    """Finds the posterior of a `record`. `first` is the Gaussian smoother's answer, once that was needed."""

    demands: Demands
    record: Record
    prior: Prior
    store: bool
    first: gaussian.FirstFit | None = None

    def run(self, advance: Callable[[int], object]) -> History | Check | None:
        """Return the posterior at nodes, or the check of the Gaussian answer, or None if it takes a Gaussian sum."""
        check = self._check_without_runs()
        if check is not None:
            return check
        density, outcome = self._attempt(advance)
        if outcome.cloud is None:
            return outcome.check
        likelihood = density.likelihood
        if not isinstance(likelihood, FilteredLikelihood) or likelihood.is_exact:
            return self._history(density, outcome.cloud, outcome.check)
        if not suits_a_sum(self.record):
            return self._history(density, outcome.cloud, with_filter_noted(outcome.check, [likelihood]))
        correction = corrected(density, likelihood, outcome.cloud)
        if correction.error > _LARGEST_FILTER_ERROR and not self.record.problem.dynamics.noise_only_parameters:
            return None
        return self._history(density, correction.cloud, correction.noted_in(outcome.check))

    @property
    def has_only_noisy_states(self) -> bool:
        """Whether nothing is uncertain but states under process noise, for which a Gaussian filter is not exact."""
        problem = self.record.problem
        return bool(problem.model.diffusion) and not self._names and not self._is_exact

    @property
    def _is_exact(self) -> bool:
        return self.record.problem.is_exact and bool(self._all_unknowns.is_transformed_normal.all())

    def _check_without_runs(self) -> Check | None:
        """Return the check of a problem that needs no nodes, or can have none."""
        problem = self.record.problem
        if self._is_exact:
            return LINEAR
        size = self._unknowns.prior.size if self._names else 0
        if not size and not problem.model.diffusion:
            return Check(verified=True, error=0.0, modes=1, form="exact, as nothing is uncertain")
        if not size:
            reason = "only the states are uncertain, and a Gaussian smoother has estimated them"
        elif is_exactly_read(self.record):
            reason = NO_NOISE
        elif size > MOST_UNKNOWNS:
            reason = f"{size} unknowns are too many for nodes"
        elif problem.model.diffusion and problem.dynamics.is_black_box and self.demands.max_runs is None:
            reason = COSTLY_FILTER
        else:
            return None
        return Check(form=f"a Gaussian approximation, as {reason}")

    def _attempt(self, advance: Callable[[int], object]) -> _Attempt:
        """Find the posterior by a short search alone if that leaves only noise, and otherwise with the smoother.

        The smoother is most of what a first call compiles, and small problems seldom need it.
        """
        problem = self.record.problem
        if problem.gate is not None or problem.model.diffusion or problem.dynamics.is_black_box:
            return self._with_smoother(advance)
        inference = self._inference(self.record.rows_from_start, advance)
        search = inference.short_search()
        if search is None or not search.maxima:
            return self._with_smoother(advance, search)
        fits_well = _leaves_only_noise(inference.density, highest(search.maxima).centre)
        if fits_well and search.is_complete:
            outcome = inference.around(search)
            if outcome.cloud is not None:
                return _Attempt(inference.density, outcome)
        return self._with_smoother(advance, search, fits_well)

    def _with_smoother(
        self, advance: Callable[[int], object], earlier: Search | None = None, fits_well: bool = False
    ) -> _Attempt:
        """Begin with the Gaussian smoother's answer, and with the maxima of an `earlier` search, if there was one.

        That search `fits_well` if its highest maximum leaves only noise.
        """
        problem = self.record.problem
        # Only the smoother can apply a gate. Under process noise, giving up on it would not help, since the filter at
        # each node would be as slow.
        is_needed = problem.gate is not None or bool(problem.model.diffusion)
        most_work = np.inf if earlier is None else _SECOND_GUESS_WORK + _WORK_PER_ROW * len(self.record.rows.times)
        self.first = gaussian.first_fit(self.record, patient=is_needed, most_work=most_work)
        rows = self.record.rows_from_start
        if self.first is not None:
            rows.values[rejections(self.first.estimates, problem.sensor_limit)] = np.nan
        inference = self._inference(rows, advance)
        density = inference.density
        first = self._first_answer(density)
        guesses = np.zeros((density.size, 0))
        if earlier is not None and earlier.maxima:
            guesses = centres_of(earlier.maxima)
        if not fits_well and self._needs_lengthening(density, first):
            guesses = np.hstack([self._lengthened_guesses(density, rows), guesses])
        outcome = inference.run(first, guesses)
        if outcome.cloud is None and first is not None and self._may_interpolate:
            interpolated = interpolated_posterior(problem, density, first.centre)
            if interpolated is not None:
                density, outcome = interpolated
        return _Attempt(density, outcome)

    @property
    def _may_interpolate(self) -> bool:
        """Whether a fitted likelihood may stand in for a costly filter. A finer filter must be able to check it."""
        return bool(self.record.problem.model.diffusion) and not self.demands.max_runs and suits_a_sum(self.record)

    def _inference(self, rows: Rows, advance: Callable[[int], object]) -> Inference:
        density = PosteriorDensity(self._unknowns, likelihood_of(self.record.problem, rows, self._names), advance)
        return Inference(density, replace(self.demands, max_runs=self._max_runs()), self._names)

    def _max_runs(self) -> int | None:
        """Return the user's `max_runs`, or else the default for a black box. A compiled model has none."""
        if self.demands.max_runs is not None or not self.record.problem.dynamics.is_black_box:
            return self.demands.max_runs
        if self.first is None or self.first.is_guess:
            return BLACK_BOX_RUNS
        return black_box_runs(self._smoothers_steps // len(self.record.rows.times))

    @property
    def _smoothers_steps(self) -> int:
        """How often the smoother has called a black box's step."""
        return 0 if self.first is None else int(self.first.estimates.tally.model_runs)

    @cached_property
    def _names(self) -> Sequence[str]:
        """The variables that go on nodes."""
        return names_on_nodes(self.record.problem, self._all_unknowns.is_transformed_normal)

    @cached_property
    def _all_unknowns(self) -> Unknowns:
        return self._unknowns_of(self.prior.names)

    @cached_property
    def _unknowns(self) -> Unknowns:
        return self._all_unknowns if self._names == self.prior.names else self._unknowns_of(self._names)

    def _unknowns_of(self, names: Sequence[str]) -> Unknowns:
        dynamics = self.record.problem.dynamics
        bounds = dict(zip(dynamics.variables, dynamics.bounds, strict=True))
        return Unknowns([self.prior.variables[name] for name in names], [bounds[name] for name in names])

    def _first_answer(self, density: PosteriorDensity) -> FirstAnswer | None:
        """Return the smoother's answer in the coordinates of the density."""
        first = self.first
        if first is None:
            return None
        centre = density.unknowns.locate(np.array([first.centre[name] for name in self._names]))
        if not isinstance(density.likelihood, RunLikelihood):
            return FirstAnswer(centre)
        if first.is_guess or not density.unknowns.is_transformed_normal.all():
            return FirstAnswer(centre, None, first.log_evidence)
        initial = first.estimates.coefficients[0]
        mixture = density.unknowns.gaussian(initial[:, 0], initial[:, 1:])
        return FirstAnswer(centre, mixture, first.log_evidence, partial(self._is_acceptable, first, density.likelihood))

    def _needs_lengthening(self, density: PosteriorDensity, first: FirstAnswer | None) -> bool:
        """Return whether runs are cheap, and the `first` answer is missing or leaves more than noise."""
        if not isinstance(density.likelihood, RunLikelihood) or self.record.problem.dynamics.is_black_box:
            return False
        return first is None or not _leaves_only_noise(density, first.centre)

    def _lengthened_guesses(self, density: PosteriorDensity, rows: Rows) -> np.ndarray:
        def shortened(share: float) -> PosteriorDensity:
            likelihood = likelihood_of(self.record.problem, beginning(rows, share), self._names)
            return PosteriorDensity(self._unknowns, likelihood)

        return lengthened_guesses(density, shortened)

    def _is_acceptable(self, first: gaussian.FirstFit, runs: RunLikelihood, batch: Comparison) -> bool:
        """Return whether the smoother's answer, which a `batch` has confirmed at the first time, can be returned.

        Its evidence and its states at all rows must agree with the batch too, and its diagnostics must raise no doubt.
        """
        history = self.record.history(first.smoothed.basis, store=False)
        try:
            history.add(first.estimates.select(slice(1, None)))
        except DivergenceError:
            return False
        if abs(batch.log_evidence - first.log_evidence) > _SAME_EVIDENCE:
            return False
        if doubts(history, first.problem.dynamics, "smoothed", self.record.data.columns):
            return False
        is_used = batch.weights > 1e-9
        paths = runs.paths(self._unknowns.values(batch.points[:, is_used]))
        states = runs.solver.in_own_units(paths[1:])
        means, stds = weighted_moments(states, batch.weights[is_used])
        count = states.shape[1]
        errors = np.maximum(np.abs(means - history.means[:, :count]), np.abs(stds - history.stds[:, :count]))
        return bool(np.all(errors <= _SAME_MOMENTS * stds + 1e-5 * np.abs(means).max(axis=0)))

    def _history(self, density: PosteriorDensity, cloud: Cloud, check: Check) -> History:
        likelihood = density.likelihood
        assert isinstance(likelihood, RecordLikelihood)
        if isinstance(likelihood, RunLikelihood):
            history = history_of_runs(self.record, density, likelihood, cloud, self.store)
            if self.record.problem.dynamics.is_black_box:
                history.tally.model_runs = self._smoothers_steps + likelihood.solver.steps
        else:
            history = history_of_filters(self.record, density, likelihood, cloud, self.store)
        history.check = check
        if self.first is not None:
            _mark_outliers(history, self.first)
        return history

    def gaussian_result(self, check: Check) -> Result:
        """Return the Gaussian answer, with this check."""
        record = self.record
        first = self.first
        gaussian.check_fallback(record.problem, check)
        affordable = gaussian.with_affordable_degree(record)
        noise_names = record.problem.dynamics.noise_only_parameters
        if noise_names:
            levels = gaussian.guessed_levels(record) if first is None else first.levels
            smoothed, runs = gaussian.with_noise_learnt(affordable, self._unknowns_of(noise_names), levels)
            check = replace(check, model_runs=check.model_runs + runs)
        elif first is None:
            smoothed = gaussian.smooth_record(affordable, GaussNewton())
        else:
            smoothed = first.smoothed
            for message in first.warnings:
                warn_accuracy(message)
            if record.problem.dynamics.is_black_box:
                intervals = len(np.unique(record.rows_from_start.times)) - 1
                smoothed.estimates.tally.model_runs += check.model_runs * intervals
        return smoothed_result(record, smoothed, self.store, replace(check, method=GAUSS_NEWTON))


def _leaves_only_noise(density: PosteriorDensity, point: np.ndarray) -> bool:
    assert isinstance(density.likelihood, RunLikelihood)
    return density.likelihood.leaves_only_noise(density.unknowns.values(point[:, None]))


def _mark_outliers(history: History, first: gaussian.FirstFit) -> None:
    """Give the rows that the smoother's gate rejected its diagnostics, as the nodes never saw those readings."""
    is_rejected = first.estimates.report["rejected"][1:]
    outliers = first.estimates.select(1 + np.flatnonzero(is_rejected))
    # The log-likelihood of such a row remains that of its readings that were kept.
    outliers.report["log_likelihood"] = history.report["log_likelihood"][is_rejected]
    history.innovations[is_rejected] = outliers.innovations
    history.innovation_stds[is_rejected] = outliers.innovation_stds
    history.report[is_rejected] = outliers.report
