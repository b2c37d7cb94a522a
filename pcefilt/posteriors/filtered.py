"""The likelihood of some unknowns, with a filter that integrates out the others at each node."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.series.transforms import by_row
from pcefilt.filters.backward_chain import BackwardChain
from pcefilt.filters.gauss_newton import GaussNewton
from pcefilt.filters.gaussian_sum import GaussianSum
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
_RUN_WORK = 2e5
_ROW_WORK = 2500  # for each term of the basis
_DRIFT_WORK = 15  # for each term of the basis
_MATCH_WORK = 2.5e5  # for each reading that is not Gaussian


class Filtered(NamedTuple):
    """The run of the filter at one node.

    Attributes
    ----------
    estimates : Estimates
    beliefs : (rows, variables, 1 + germs) array
        The mean at each row, and then a square root of the covariance.
    chain : BackwardChain or None
        How the rows are related, if they were smoothed.
    """

    estimates: Estimates
    beliefs: np.ndarray
    chain: BackwardChain | None


class _ConditionalPrior(NamedTuple):
    """The Gaussian prior of the filter's variables, whose mean is ``offset + gain @ coordinates`` at a node."""

    offset: np.ndarray
    gain: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, prior: np.ndarray, given: list[int], others: list[int]) -> _ConditionalPrior:
        """Condition the rows `others` of a `Problem.prior` on the rows that are `given`."""
        mean, root = np.hsplit(prior, [1])
        scales = np.linalg.norm(root[given], axis=1) + 1e-300
        gain = root[others] @ np.linalg.pinv(root[given] / scales[:, None]) / scales
        for place, row in enumerate(others):
            if row in given:  # This is an initial value that is on the nodes.
                gain[place] = np.equal(given, row)
        return cls(mean[others] - gain @ mean[given], gain, triangular_root(root[others] - gain @ root[given]))


class FilteredLikelihood(Likelihood):
    """The likelihood of `rows`, the first of which is at the prior's time, as a function of the variables in `names`.

    Attributes
    ----------
    rest : Problem
        The problem that is left for the filter. The likelihood is exact if that filter is.
    """

    def __init__(self, problem: Problem, rows: Rows, names: Sequence[str], method: GaussNewton | GaussianSum) -> None:
        rest = replace(with_parameters_known(problem, names), gate=None, gate_by="row")
        self.rest = _with_tolerance_for(rest, rows)
        self.rows = rows
        self.names = names
        self._make_copy = partial(FilteredLikelihood, problem, rows, names)
        self._method = method
        self._state = method.init(self.rest, rows.times[0], rows.inputs[0])
        self._run_count = 0

        self._is_measured = ~np.isnan(rows.values)
        is_matched = self._is_measured & (problem.non_gaussian | (rows.details[:, SIDE] != 0))
        self._matched_count = int(is_matched.sum())
        self.is_rough = not self.rest.is_exact
        self.size = rows.values.size
        self.readings = int(self._is_measured.sum())

        variables = problem.dynamics.variables
        given = [variables.index(name) for name in names]
        others = [variables.index(name) for name in self.rest.dynamics.variables]
        self._to_coordinates = [problem.prior_transforms[row].inverse for row in given]
        self._prior = _ConditionalPrior.of(problem.prior, given, others)

    @property
    def is_exact(self) -> bool:
        return self.rest.is_exact

    def by(self, method: GaussNewton | GaussianSum) -> FilteredLikelihood:
        """Return the same likelihood by another filter."""
        return self._make_copy(method)

    def __call__(self, values: np.ndarray) -> Fit:
        count = values.shape[1]
        log_likelihood = np.full(count, np.nan)
        residuals = np.full((self.readings, count), np.nan)
        stds = np.full((self.readings, count), np.nan)
        for node, filtered in enumerate(self.estimates(values)):
            if filtered is not None:
                estimates = filtered.estimates
                log_likelihood[node] = estimates.report["log_likelihood"].sum()
                # A reading that was left out as certain adds nothing to the gradient.
                residuals[:, node] = np.nan_to_num(estimates.innovations[self._is_measured], nan=0.0)
                stds[:, node] = np.nan_to_num(estimates.innovation_stds[self._is_measured], nan=1.0)
        return Fit(log_likelihood, residuals, stds)

    def estimates(self, values: np.ndarray, smoothed: bool = False) -> Iterator[Filtered | None]:
        """Yield the filter or the smoother at each column of `values`, or None where it fails."""
        count = values.shape[1]
        means = self._prior.offset + self._prior.gain @ by_row(self._to_coordinates, values)
        per_task = 1 if self.rest.dynamics.is_black_box else task_size(self.work / max(self._run_count, 1))
        self._run_count += count
        executor = current_executor()
        if executor is None or per_task >= count:
            yield from self._filter_here(values, means, smoothed)
            return
        parts = [slice(first, first + per_task) for first in range(0, count, per_task)]
        tasks = [(values[:, part], means[:, part], smoothed) for part in parts]
        for found, work in run_all(partial(_filter_elsewhere, partial(self._make_copy, self._method)), tasks, executor):
            self.work += work
            yield from found

    def _filter_here(self, values: np.ndarray, means: np.ndarray, smoothed: bool) -> Iterator[Filtered | None]:
        context = self._state.filter.system.workspace.record
        for node_values, mean in zip(values.T.tolist(), means.T, strict=True):
            self.rest.dynamics.change_known(dict(zip(self.names, node_values, strict=True)))
            context.effort.evaluations = 0
            filtered = self._filter_from(mean, smoothed)
            drifts = int(context.effort.evaluations) * len(mean) * (1 if self.rest.is_linear else 3)
            work_per_term = _ROW_WORK * len(self.rows.times) + _DRIFT_WORK * drifts
            self.work += _RUN_WORK + self._state.basis.size * work_per_term + _MATCH_WORK * self._matched_count
            yield filtered

    def _filter_from(self, mean: np.ndarray, smoothed: bool) -> Filtered | None:
        filter = self._state.filter
        window = filter.start(np.column_stack([mean, self._prior.root]), self._state.origin)
        chain = None
        try:
            if smoothed:
                filter.system.workspace.control.set(tolerance=self._state.tolerance)
                found, chain = filter.smooth_record(window, self.rows)
            else:
                _, found = self._method.step(self._state._replace(belief=window), self.rows)
        except DivergenceError:
            return None
        return Filtered(found._replace(shapes=None).estimates(filter.basis, self.rest), found.beliefs, chain)


def _filter_elsewhere(
    make_likelihood: partial[FilteredLikelihood], values: np.ndarray, means: np.ndarray, smoothed: bool
) -> tuple[list[Filtered | None], float]:
    """Run some nodes on an executor, and return them with the work that they took."""
    with recorded_warnings():  # The caller has had them.
        likelihood = make_likelihood()
    return list(likelihood._filter_here(values, means, smoothed)), likelihood.work


def with_parameters_known(problem: Problem, names: Sequence[str]) -> Problem:
    """Return the problem in which each parameter among `names` is known to have its median."""
    medians = problem.prior_medians
    return problem.given({name: medians[name] for name in names if name not in problem.model.states})


def _with_tolerance_for(problem: Problem, rows: Rows) -> Problem:
    """Return the problem with a tolerance that suits the noise of the readings, unless the user has set one."""
    dynamics = problem.dynamics
    if isinstance(dynamics.integrator, RK4) or dynamics.has_stated_tolerance:
        return problem
    relative_noise = rough_levels(rows) / np.maximum(np.fmax.reduce(np.abs(rows.values)), 1e-150)
    needed = float(np.fmin.reduce(SHARE_OF_NOISE * relative_noise, initial=_LOOSEST))
    integrator = replace(dynamics.integrator, tolerance=max(dynamics.tolerance, needed))
    return replace(problem, dynamics=replace(dynamics, integrator=integrator))
