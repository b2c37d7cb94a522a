"""Checks the expansion of a plain function by further runs, and improves it."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcefilt.algebra.checking.lookup import Cells, fitted_series
from pcefilt.algebra.checking.nodes import REPLICATES, Nodes
from pcefilt.algebra.checking.referee import NEGLIGIBLE_FAILURE, Answer, Referee
from pcefilt.algebra.checking.refinement import Designer, refine
from pcefilt.algebra.functions import from_function
from pcefilt.algebra.series.expansion import exact_values
from pcefilt.algebra.variable import RandomVariable
from pcefilt.numerics.check import percent
from pcefilt.runtime.errors import warn_accuracy
from pcefilt.solvers.runs import run_or_nan

EXTRA_RUNS = 256
"""What a function is asked for beyond its first expansion, unless the user sets a budget."""


def calls_at(variable: RandomVariable, points: np.ndarray) -> list[tuple[np.ndarray]]:
    return [(value.copy(),) for value in np.moveaxis(exact_values(variable, variable.germs, points), -1, 0)]


@dataclass
class FunctionRuns:
    """The `Runs` of ``function(variable)``, which has `size` components."""

    function: Callable[[Any], Any]
    variable: RandomVariable
    size: int
    room: int
    executor: Executor | None
    failure: str = ""

    def __call__(self, nodes: Nodes, /) -> np.ndarray:
        calls = calls_at(self.variable, nodes.points)
        values, cause = run_or_nan(self.function, calls, self.size, self.executor)
        self.room -= len(calls)
        if not self.failure and (failed := np.isnan(values[0])).any():
            shown = np.array2string(calls[failed.argmax()][0], threshold=8, precision=4)
            self.failure = f"at {shown}, for one, {cause or 'it was not finite'}"
        return values

    def resolution(self, means: np.ndarray, stds: np.ndarray) -> np.ndarray:
        return 1e-9 * np.abs(means) + 1e-14 * np.max(np.abs(means) + stds)


@dataclass(frozen=True)
class _Tabulated:
    cells: Cells
    values: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.values[..., self.cells.node_at(points)]


def checked_projection(
    first: RandomVariable, runs: FunctionRuns, designer: Designer | None, tolerance: float
) -> RandomVariable:
    """`first`, or with a `designer` something better if it does not hold. It warns of what still does not."""
    referee = Referee(runs, first.basis.families, first.size)
    if not referee.begin():
        warn_accuracy(f"The expansion was not checked, as that takes {REPLICATES} more runs. Raise max_runs.")
        return first
    referee.reach_tails()
    start = Answer.of_series(first.basis, first.coefficients.reshape(first.size, -1))
    improved = refine(referee, designer, tolerance, start, first.basis.degree) if designer else None
    answer, verdict = improved or (start, referee.judge(start, tolerance))
    if (failing := referee.failing.max()) > NEGLIGIBLE_FAILURE:
        warn_accuracy(
            f"The function fails with a probability of about {failing:.1g}: {runs.failure}. The expansion describes "
            "the other runs only. Keep the inputs away from such values."
        )
    if verdict.error > tolerance:
        measured = np.any(verdict.misses > np.maximum(verdict.uncertainties, tolerance))
        remedy = (
            "Raise the degree, or leave it out." if measured and not designer else "Raise max_runs or the tolerance."
        )
        warn_accuracy(
            f"By further runs of the function, a mean or std of its expansion {'is' if measured else 'may be'} off by "
            f"{percent(verdict.error)} of a std, where {percent(tolerance)} is allowed. {remedy}"
        )
    return first if answer is start else _as_variable(answer, referee, first)


def _as_variable(answer: Answer, referee: Referee, like: RandomVariable) -> RandomVariable:
    if answer.basis is not None and answer.coefficients is not None:
        return RandomVariable.from_coefficients(answer.coefficients.reshape(*like.shape, -1), answer.basis, like.germs)
    nodes, values = referee.kept()
    basis, coefficients = fitted_series(referee.families, nodes.points, nodes.weights, values, answer.means)
    series = RandomVariable.from_coefficients(coefficients.reshape(*like.shape, -1), basis, like.germs)
    cells = Cells.of(referee.families, nodes.points, nodes.weights * ~np.isnan(values[0]), values)
    return from_function(_Tabulated(cells, values.reshape(*like.shape, -1)), like.germs, like.shape, series=series)
