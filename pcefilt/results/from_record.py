"""Turns what a method estimated on a `Record` into a `Result`."""

from __future__ import annotations

from functools import partial

import numpy as np

from pcefilt.algebra.representations.gaussian_chain import germ_correlations
from pcefilt.algebra.representations.row_germs import RowGerms
from pcefilt.filters.method import Smoothed
from pcefilt.filters.record import Record
from pcefilt.forecasts.history import History
from pcefilt.modelling.rows import BAR
from pcefilt.numerics.check import Check
from pcefilt.results.diagnostics import log_jacobian, rejections
from pcefilt.results.result import Result, finish
from pcefilt.solvers.starts import with_starts


def result_of(record: Record, kind: str, history: History) -> Result:
    """Return the rows of `history` that are done as a result. The history is changed, and must not be used again."""
    problem = record.problem
    done = history.so_far()
    done.timeline = record.timeline
    done.sensor_limit = problem.sensor_limit
    left_out = rejections(done, done.sensor_limit)
    done.report["log_likelihood"] += log_jacobian(problem.model, record.rows.part(0, done.done), left_out)
    variances = problem.noise.variances(list(problem.model.sensors), record.rows.details[:, BAR])
    is_correlated = not problem.noise.constant.is_diagonal or bool(problem.autocorrelated)
    data = record.data if done.done == len(record.data) else record.data.iloc[: done.done]
    return Result(kind, data, done, problem.dynamics, problem.discretisation, variances, is_correlated)


def smoothed_result(record: Record, smoothed: Smoothed, store: bool, check: Check) -> Result:
    """Return the result of a smoother's estimates at the record's `rows_from_start`, and warn of any doubts."""
    basis, estimates, _ = smoothed
    problem = record.problem
    coefficients = estimates.coefficients
    history = record.history(basis, store)
    history.check = check
    history.germs = _germs_of_rows(smoothed, store)
    opening = with_starts(
        problem.dynamics, coefficients[0], basis, problem.prior_transforms, record.t0, record.start_inputs
    )
    history.open_with(opening.copy())
    return finish(lambda: history.add(estimates.select(slice(1, None))), lambda: result_of(record, "smoothed", history))


def _germs_of_rows(smoothed: Smoothed, store: bool) -> RowGerms:
    """Give each row its own germs, with their correlations between rows, or else the reason why those are unknown."""
    families = smoothed.basis.families
    if not store:
        reason = "Estimates at different times can be combined only if all were kept. Pass store_expansions=True."
        return RowGerms(own_families=families, reason=reason)
    if smoothed.lag_covariances is None:
        reason = (
            "This smoother does not find how its estimates at different times are correlated, so they cannot be "
            "combined. Use pf.smooth with its default method."
        )
        return RowGerms(own_families=families, reason=reason)
    return RowGerms(own_families=families, correlations=partial(_correlations, smoothed))


def _correlations(smoothed: Smoothed) -> np.ndarray:
    assert smoothed.lag_covariances is not None
    return germ_correlations(smoothed.estimates.coefficients, len(smoothed.basis.families), smoothed.lag_covariances())
