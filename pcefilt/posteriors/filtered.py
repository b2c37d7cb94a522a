"""The likelihood of some unknowns, with a filter that integrates out the others at each node."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.series.transforms import by_row
from pcefilt.filters.backward_chain import BackwardChain
from pcefilt.filters.default import GaussNewton
from pcefilt.filters.problem import Problem
from pcefilt.forecasts.estimates import Estimates
from pcefilt.modelling.rows import SIDE, Rows
from pcefilt.modelling.unknown_noise import rough_levels
from pcefilt.numerics.gain import triangular_root
from pcefilt.posteriors.density import Fit, Likelihood
from pcefilt.posteriors.runs import SHARE_OF_NOISE
from pcefilt.runtime.errors import DivergenceError
from pcefilt.runtime.parallel import current_executor, run_all, task_size
from pcefilt.runtime.warning_capture import recorded_warnings
from pcefilt.solvers.stepping.integrators import RK4

_LOOSEST = 1e-6
_RUN_WORK, _ROW_WORK, _DRIFT_WORK = 2e5, 2500, 15  # the last two for each term
_MATCH_WORK = 2.5e5


class Filtered(NamedTuple):
    """How the filter at one node went, each row's ``[mean | root]``, and if it smoothed, how the rows are related."""

    estimates: Estimates
    beliefs: np.ndarray
    chain: BackwardChain | None


_Filtered = Filtered | None


def with_parameters_known(problem: Problem, names: Sequence[str]) -> Problem:
    """Those among `names`, each at its median."""
    medians = by_row(problem.prior_transforms, problem.prior[:, 0]).tolist()
    values = dict(zip(problem.dynamics.variables, medians, strict=True))
    return problem.given({name: values[name] for name in names if name not in problem.model.states})


class FilteredLikelihood(Likelihood):
    """Of the variables in `names`, given `rows` from the prior's time on. It is exact if a filter of the `rest` is."""

    def __init__(self, problem: Problem, rows: Rows, names: Sequence[str], method: GaussNewton) -> None:
        self.rest, self.rows, self.names = (
            replace(with_parameters_known(problem, names), gate=None, gate_by="row"),
            rows,
            names,
        )
        if not isinstance(integrator := problem.dynamics.integrator, RK4) and integrator.tolerance is None:
            shares = SHARE_OF_NOISE * rough_levels(rows) / (np.fmax.reduce(np.abs(rows.values)) + 1e-300)
            tolerance = max(self.rest.dynamics.tolerance, float(np.fmin.reduce(shares, initial=_LOOSEST)))
            integrator = replace(integrator, tolerance=tolerance)
            self.rest = replace(self.rest, dynamics=replace(self.rest.dynamics, integrator=integrator))
        self._arguments, self._runs = (problem, rows, names, method), 0
        self.is_rough = not self.rest.is_exact
        self.size, self._measured = rows.values.size, ~np.isnan(rows.values)
        self.readings = int(self._measured.sum())
        self._matched = int(np.count_nonzero(self._measured & (problem.non_gaussian | (rows.details[:, SIDE] != 0))))
        self._run = method.start(self.rest, rows.times[0], rows.inputs[0])
        variables = problem.dynamics.variables
        given, others = ([variables.index(name) for name in each] for each in (names, self.rest.dynamics.variables))
        self._inverses = [problem.prior_transforms[row].inverse for row in given]
        (mean, root), scales = np.hsplit(problem.prior, [1]), np.linalg.norm(problem.prior[given, 1:], axis=1) + 1e-300
        self._gain = root[others] @ np.linalg.pinv(root[given] / scales[:, None]) / scales
        for place, row in enumerate(others):
            if row in given:  # a start that is on the nodes
                self._gain[place] = np.equal(given, row)
        self._offset = mean[others] - self._gain @ mean[given]
        self._root = triangular_root(root[others] - self._gain @ root[given])

    def estimates(self, values: np.ndarray, smoothed: bool = False) -> Iterator[_Filtered]:
        """Yield the filter or the smoother at each node, or None if it fails."""
        means, count = self._offset + self._gain @ by_row(self._inverses, values), values.shape[1]
        size = task_size(self.work / max(self._runs, 1)) if self.rest.dynamics.equations else 1
        self._runs += count
        if (executor := current_executor()) is None or size >= count:
            yield from self._filter_here(values, means, smoothed)
            return
        parts = [(values[:, at : at + size], means[:, at : at + size], smoothed) for at in range(0, count, size)]
        for found, work in run_all(partial(_filter_elsewhere, self._arguments), parts, executor):
            self.work += work
            yield from found

    def _filter_here(self, values: np.ndarray, means: np.ndarray, smoothed: bool) -> Iterator[_Filtered]:
        dynamics, context = self.rest.dynamics, self._run.system.workspace.record
        for column, mean in zip(values.T.tolist(), means.T, strict=True):
            dynamics.change_known(dict(zip(self.names, column, strict=True)))
            context.effort.evaluations = 0
            try:
                out, beliefs = self._run.afresh(np.column_stack([mean, self._root]), self.rows, smoothed)
                found = Filtered(out, beliefs, self._run.backward_chain() if smoothed else None)
            except DivergenceError:
                found = None
            drifts = int(context.effort.evaluations) * len(mean) * (1 if self.rest.is_linear else 3)
            self.work += _RUN_WORK + self._run.basis.size * (_ROW_WORK * len(self.rows.times) + _DRIFT_WORK * drifts)
            self.work += _MATCH_WORK * self._matched
            yield found

    def __call__(self, values: np.ndarray) -> Fit:
        count = values.shape[1]
        fit = Fit(np.full(count, np.nan), *np.full((2, self.readings, count), np.nan))
        for place, found in enumerate(self.estimates(values)):
            if found is not None:
                out = found.estimates
                fit.log_likelihood[place] = out.report["log_likelihood"].sum()
                fit.residuals[:, place], fit.stds[:, place] = (
                    out.innovations[self._measured],
                    out.innovation_stds[self._measured],
                )
        return fit


def _filter_elsewhere(
    arguments: tuple[Problem, Rows, Sequence[str], GaussNewton], values: np.ndarray, means: np.ndarray, smoothed: bool
) -> tuple[list[_Filtered], float]:
    with recorded_warnings():  # the caller has had them
        own = FilteredLikelihood(*arguments)
    return list(own._filter_here(values, means, smoothed)), own.work
