"""Checks the expansion of a plain function by further runs, and improves it."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from pcefilt.algebra.checking.error_estimator import NEGLIGIBLE_FAILURE, Approximation, ErrorEstimator, Errors
from pcefilt.algebra.checking.refinement import Checked, Designer, fitted_series, refine
from pcefilt.algebra.functions import from_function
from pcefilt.algebra.representations.fitting import least_squares_series
from pcefilt.algebra.representations.nodes import REPLICATES, Moments, Nodes
from pcefilt.algebra.representations.series import Series
from pcefilt.algebra.representations.views import Component
from pcefilt.algebra.series.expansion import exact_values
from pcefilt.algebra.variable import RandomVariable
from pcefilt.numerics.check import percent
from pcefilt.runtime.errors import warn_accuracy
from pcefilt.solvers.runs import run_or_nan

EXTRA_RUNS = 256
"""What a function is asked for beyond its first expansion, unless the user sets a budget."""


def calls_at(variable: RandomVariable, points: np.ndarray) -> list[tuple[np.ndarray]]:
    """Return the arguments of a function of `variable` at each of the points of its germs."""
    return [(value.copy(),) for value in np.moveaxis(exact_values(variable, variable.germs, points), -1, 0)]


@dataclass
class FunctionRuns:
    """The `Runs` of ``function(variable)``, which has `size` components. `failure` describes the first that failed."""

    function: Callable[[Any], Any]
    variable: RandomVariable
    size: int
    remaining: int
    executor: Executor | None
    failure: str = ""

    def __call__(self, nodes: Nodes, /) -> np.ndarray:
        calls = calls_at(self.variable, nodes.points)
        values, cause = run_or_nan(self.function, calls, self.size, self.executor)
        self.remaining -= len(calls)
        has_failed = np.isnan(values[0])
        if not self.failure and has_failed.any():
            shown = np.array2string(calls[has_failed.argmax()][0], threshold=8, precision=4)
            self.failure = f"at {shown}, for one, {cause or 'it was not finite'}"
        return values

    def resolution(self, moments: Moments) -> np.ndarray:
        return 1e-9 * np.abs(moments.means) + 1e-14 * np.max(np.abs(moments.means) + moments.stds)


def checked_projection(
    first: RandomVariable, runs: FunctionRuns, designer: Designer | None, tolerance: float
) -> RandomVariable:
    """Return `first`, or something better if it fails its check and there is a `designer`. Warn of what still fails."""
    estimator = ErrorEstimator(runs, first.basis.families, (1, first.size))
    if not estimator.begin():
        warn_accuracy(f"The expansion was not checked, as that takes {REPLICATES} more runs. Raise max_runs.")
        return first
    estimator.reach_tails()
    given = Approximation.of("", Series.plain(first.basis, first.coefficients.reshape(1, first.size, -1)))
    best = None
    if designer is not None:
        best = refine(estimator, chain([given], fitted_series(estimator, designer, first.basis.degree)), tolerance)
    answer, errors = best or Checked(given, estimator.resolve(given, tolerance))

    failing = estimator.failure_probabilities.max()
    if failing > NEGLIGIBLE_FAILURE:
        warn_accuracy(
            f"The function fails with a probability of about {failing:.1g}: {runs.failure}. The expansion describes "
            "the other runs only. Keep the inputs away from such values."
        )
    if errors.largest > tolerance:
        _warn_of_error(errors, tolerance, is_degree_stated=designer is None)
    return first if answer is given else _as_variable(answer, estimator, first)


def _warn_of_error(errors: Errors, tolerance: float, is_degree_stated: bool) -> None:
    is_measured = np.any(errors.measured > np.maximum(errors.uncertainties, tolerance))
    remedy = "Raise max_runs or the tolerance."
    if is_measured and is_degree_stated:
        remedy = "Raise the degree, or leave it out."
    warn_accuracy(
        f"By further runs of the function, a mean or std of its expansion {'is' if is_measured else 'may be'} off by "
        f"{percent(errors.largest)} of a std, where {percent(tolerance)} is allowed. {remedy}"
    )


def _as_variable(answer: Approximation, estimator: ErrorEstimator, like: RandomVariable) -> RandomVariable:
    """Return the series of an answer, or without one the values at the nodes, in the shape and germs of `like`."""
    series = answer.series or least_squares_series(estimator.table(), answer.moments.means)
    variable = RandomVariable.from_coefficients(series.coefficients[0], series.basis, like.germs)
    if answer.series is None:
        function = Component(estimator.table().with_fitted_cells(), 0)
        variable = from_function(function, like.germs, variable.shape, series=variable)
    return variable.reshape(like.shape)
