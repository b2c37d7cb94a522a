"""Puts what the runs of a forecast showed into a `Check`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pcefilt.algebra.checking.referee import NEGLIGIBLE_FAILURE, Referee, Verdict
from pcefilt.forecasts.route import RouteRuns
from pcefilt.numerics.check import Check, percent


def findings(
    runs: RouteRuns, referee: Referee, verdict: Verdict, tolerance: float, form: str, remedy: str, slack: float = 1.0
) -> Check:
    """`remedy` is for an error that has been measured beyond the tolerance. It takes `slack` times that to warn."""
    route, states = runs.route, runs.trajectories.dynamics.model.states
    times, doubts, first = route.rows.times[route.wanted], [], []
    failing = referee.failing.reshape(len(times), -1).max(axis=1)
    negligible = NEGLIGIBLE_FAILURE if verdict.error <= tolerance else 0.0
    if failing[-1] > negligible and runs.failure is not None:
        first.append(float(times[np.argmax(failing > negligible)]))
        example = ", ".join(
            f"{name} = {value:.4g}" for name, value in list(zip(route.start, runs.failure[1], strict=True))[:8]
        )
        cause = runs.trajectories.cause or "it blew up, or left its domain or its bounds"
        doubts.append(
            f"The model failed in {runs.failed:,} of {runs.count:,} runs, which stand for a probability of "
            f"{failing[-1]:.1g}: from {example}, for one, {cause}. From time {first[0]:g} on the forecast describes "
            "the other runs only. Keep the prior away from such values, for instance with pf.lognormal."
        )
    if verdict.error > tolerance:
        first.append(float(times[np.argmax(verdict.errors > tolerance) // len(states)]))
    if verdict.error > slack * tolerance:
        worst = int(verdict.errors.argmax())
        name, time = states[worst % len(states)], times[worst // len(states)]
        measured = verdict.misses[worst] > max(verdict.uncertainties[worst], tolerance)
        if doubts:
            measured, remedy = False, "Runs that nearly fail can decide a moment, but not a quantile."
        elif referee.hangs_on_tail(tolerance)[worst]:
            remedy = "It hangs on inputs rarer than one in a million, so use quantiles, or narrow the prior."
        elif not measured:
            remedy = "Raise max_runs or the tolerance."
        doubts.append(
            f"From time {first[-1]:g} on, the forecast {'misses' if measured else 'may miss'} the tolerance of "
            f"{percent(tolerance)}: by {runs.count:,} runs of the model, the mean or std of {name!r} "
            f"{'is' if measured else 'may be'} off by {percent(verdict.error)} of its std at time {time:g}. {remedy}"
        )
    return Check(
        verified=not first,
        error=verdict.error,
        tolerance=tolerance,
        exceeded_from=min(first, default=None),
        model_runs=runs.count,
        failed_runs=runs.failed,
        form=form,
        doubt=" ".join(doubts) or None,
    )


def after(earlier: Check, check: Check, start: float) -> Check:
    """The check of a forecast from the end of another, which is no better than that one."""
    if earlier.doubt is None:
        return check
    return replace(
        check,
        verified=False,
        error=max(check.error or 0.0, earlier.error or 0.0),
        exceeded_from=start,
        doubt=check.doubt or f"It goes on from an answer that was in doubt. {earlier.doubt}",
    )
