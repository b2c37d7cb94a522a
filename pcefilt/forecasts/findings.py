"""Puts what the runs of a forecast showed into a `Check`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.checking.error_estimator import NEGLIGIBLE_FAILURE, ErrorEstimator, Errors
from pcefilt.algebra.representations.nodes import Moments
from pcefilt.forecasts.route_runs import RouteRuns
from pcefilt.numerics.check import Check, percent
from pcefilt.solvers.stepping.integrators import RK4

RAISE_THE_BUDGET = "Raise max_runs or the tolerance."

DIVERGING = 0.01
"""If runs fail with at least this probability, a forecast counts as diverged."""

_MOST_LISTED = 8


class _Fault(NamedTuple):
    """A way in which a forecast fails its check from some `time` on. Its `doubt`, if any, is the text of a warning."""

    time: float
    doubt: str = ""


@dataclass(frozen=True)
class Findings:
    """Judges a forecast against a `tolerance`, by its `runs`."""

    runs: RouteRuns
    tolerance: float

    def of_runs(
        self, estimator: ErrorEstimator, errors: Errors, moments: Moments, claim: Check, remedy: str, slack: float = 1.0
    ) -> Check:
        """Complete the `claim`, which has the method and the form, for an answer with these `errors` and `moments`.

        An error beyond the tolerance fails the check, and one beyond `slack` times the tolerance also warns. `remedy`
        is the advice in that warning, unless the runs point to another cause.
        """
        faults = self._failed_runs(estimator, errors)
        faults += self._missed_tolerance(estimator, errors, remedy, slack, have_runs_failed=bool(faults))
        return self._check(claim, moments, errors.largest, faults)

    def of_integrator(self, moments: Moments, claim: Check) -> Check:
        """Complete the `claim` for an answer with these `moments`, whose only error can be the integrator's."""
        return self._check(claim, moments, claim.error or 0.0, [])

    def _check(self, claim: Check, moments: Moments, error: float, faults: list[_Fault]) -> Check:
        integration_errors = self.runs.integration_errors(moments, self.tolerance)
        if integration_errors.max() > self.tolerance:
            faults = [*faults, self._integrator_fault(integration_errors)]
            error = max(error, float(integration_errors.max()))
        return replace(
            claim,
            verified=not faults,
            error=error,
            tolerance=self.tolerance,
            exceeded_from=min((fault.time for fault in faults), default=None),
            model_runs=claim.model_runs + self.runs.count,
            failed_runs=self.runs.failed,
            doubt=" ".join(fault.doubt for fault in faults if fault.doubt) or None,
        )

    def _time_of(self, output: np.intp | int) -> float:
        return float(self.runs.route.times[output // self.runs.shape[1]])

    def _name_of(self, output: np.intp | int) -> str:
        return self.runs.route.start.names[output % self.runs.shape[1]]

    def _failed_runs(self, estimator: ErrorEstimator, errors: Errors) -> list[_Fault]:
        """Return the fault of runs that failed, unless their probability is negligible."""
        runs = self.runs
        probabilities = estimator.failure_probabilities
        at_the_end = probabilities[-runs.shape[1] :].max()
        negligible = NEGLIGIBLE_FAILURE if errors.largest <= self.tolerance else 0.0
        if at_the_end <= negligible or runs.likeliest_failure is None:
            return []
        time = self._time_of(np.argmax(probabilities > negligible))
        values = zip(runs.route.start.names[:_MOST_LISTED], runs.likeliest_failure.values, strict=False)
        example = ", ".join(f"{name} = {value:.4g}" for name, value in values)
        cause = runs.solver.cause or "it blew up, or left its domain or its bounds"
        doubt = (
            f"The model failed in {runs.failed:,} of {runs.count:,} runs, which have a probability of "
            f"{at_the_end:.1g}: from {example}, for example, {cause}. From time {time:g} on, the forecast describes "
            "the other runs only. Keep the prior away from such values, for instance with pf.lognormal."
        )
        return [_Fault(time, doubt)]

    def _missed_tolerance(
        self, estimator: ErrorEstimator, errors: Errors, remedy: str, slack: float, have_runs_failed: bool
    ) -> list[_Fault]:
        """Return the fault of an error beyond the tolerance, with the remedy for its likeliest cause."""
        tolerance = self.tolerance
        if errors.largest <= tolerance:
            return []
        time = self._time_of(np.argmax(errors.estimates > tolerance))
        if errors.largest <= slack * tolerance:
            return [_Fault(time)]
        worst = errors.estimates.argmax()
        is_measured = errors.measured[worst] > max(errors.uncertainties[worst], tolerance) and not have_runs_failed
        if have_runs_failed:
            remedy = "Runs that nearly fail can decide a moment, but not a quantile."
        elif estimator.is_dominated_by_tail(tolerance)[worst]:
            remedy = "It is dominated by inputs rarer than one in a million, so use quantiles, or narrow the prior."
        elif not is_measured:
            remedy = RAISE_THE_BUDGET
        doubt = (
            f"From time {time:g} on, the forecast {'misses' if is_measured else 'may miss'} the tolerance of "
            f"{percent(tolerance)}: by {self.runs.count:,} runs of the model, the mean or std of "
            f"{self._name_of(worst)!r} {'is' if is_measured else 'may be'} off by {percent(errors.largest)} of its std "
            f"at time {self._time_of(worst):g}. {remedy}"
        )
        return [_Fault(time, doubt)]

    def _integrator_fault(self, errors: np.ndarray) -> _Fault:
        """Return the fault of an answer that a more accurate integrator changes by these `errors`."""
        first = np.argmax(errors > self.tolerance)
        time = self._time_of(first)
        dynamics = self.runs.solver.dynamics
        if isinstance(dynamics.integrator, RK4):
            remedy = "Shorten the step of pf.RK4, or leave out integrator=."
        elif dynamics.has_stated_tolerance:
            remedy = "Lower the integrator's tolerance, or leave it out."
        else:
            remedy = (
                "The model magnifies even the smallest errors, as chaos does. Ask for earlier times, or give the "
                "initial values the uncertainty that they really have."
            )
        doubt = (
            f"From time {time:g} on, the forecast of {self._name_of(first)!r} depends on the integrator: a more "
            f"accurate one gives another answer. {remedy}"
        )
        return _Fault(time, doubt)
