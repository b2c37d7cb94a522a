"""Turns what a method estimated on a `Record` into a `Result`."""

from __future__ import annotations

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.filters.record import Record
from pcefilt.forecasts.estimates import Estimates
from pcefilt.forecasts.history import History
from pcefilt.modelling.rows import BAR
from pcefilt.numerics.check import Check
from pcefilt.results.diagnostics import log_jacobian, rejections
from pcefilt.results.result import Result, finish
from pcefilt.solvers.starts import with_starts


def result_of(record: Record, kind: str, history: History) -> Result:
    """Close `history`, which must not be used again, and return it as a result."""
    problem = record.problem
    done = history.so_far()
    done.timeline = record.timeline
    done.sensor_limit = problem.sensor_limit
    left_out = rejections(done, done.sensor_limit)
    done.report["log_likelihood"] += log_jacobian(problem.model, record.rows.part(0, done.done), left_out)
    variances = problem.noise.variances(list(problem.model.sensors), record.rows.details[:, BAR])
    is_correlated = not problem.noise.constant.is_diagonal
    data = record.data.iloc[: done.done]
    initial = done.start or done.prior
    return Result(kind, data, initial, done, problem.dynamics, problem.discretisation, variances, is_correlated)


def smoothed_result(
    record: Record, basis: Basis, estimates: Estimates, store: bool, check: Check | None = None
) -> Result:
    """Return the result of a smoother's estimates at the record's `rows_from_start`, and warn of any doubts."""
    history = record.history(basis, store)
    history.check = check or history.check
    problem = record.problem
    opening = with_starts(
        problem.dynamics, estimates.coefficients[0], basis, problem.prior_transforms, record.t0, record.start_inputs
    )
    history.open_with(opening.copy())
    return finish(lambda: history.add(estimates.select(slice(1, None))), lambda: result_of(record, "smoothed", history))
