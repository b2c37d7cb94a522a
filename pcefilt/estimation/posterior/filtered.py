"""The likelihood of some unknowns, with a filter that integrates out the others at each node."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pcefilt.algebra.distributions.coordinates import triangular_root
from pcefilt.algebra.series.transforms import by_row
from pcefilt.errors import DivergenceError
from pcefilt.estimation.filters.default import GaussNewton
from pcefilt.estimation.posterior.target import Fit, Likelihood
from pcefilt.estimation.problem import Problem
from pcefilt.modelling.rows import Rows
from pcefilt.timeline.estimates import Estimates

_RUN_WORK, _ROW_WORK, _TERM_WORK = 3e5, 1500, 100


def with_parameters_known(problem: Problem, names: Sequence[str]) -> Problem:
    """Those among `names`, each at its median."""
    medians = by_row(problem.prior_transforms, problem.prior[:, 0]).tolist()
    values = dict(zip(problem.dynamics.variables, medians, strict=True))
    return problem.given({name: values[name] for name in names if name not in problem.model.states})


class FilteredLikelihood(Likelihood):
    """Of the variables in `names`, given `rows` from the prior's time on. It is exact if the `rest` is linear."""

    def __init__(self, problem: Problem, rows: Rows, names: Sequence[str], method: GaussNewton) -> None:
        self.rest, self.rows, self.names = replace(with_parameters_known(problem, names), gate=None), rows, names
        self.is_rough = not self.rest.is_linear
        self.size, self._measured = rows.values.size, ~np.isnan(rows.values)
        self.readings = int(self._measured.sum())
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

    def estimates(self, values: np.ndarray, smoothed: bool = False) -> Iterator[tuple[Estimates, np.ndarray] | None]:
        """For each node, how the filter went and each row's ``[mean | root]``; None if it fails."""
        dynamics, means = self.rest.dynamics, self._offset + self._gain @ by_row(self._inverses, values)
        for column, mean in zip(values.T.tolist(), means.T, strict=True):
            dynamics.change_known(dict(zip(self.names, column, strict=True)))
            terms = self._run.basis.size * len(mean) * (1 if self.rest.is_linear else 3)
            self.work += _RUN_WORK + len(self.rows.times) * (_ROW_WORK + _TERM_WORK * terms)
            try:
                yield self._run.afresh(np.column_stack([mean, self._root]), self.rows, smoothed)
            except DivergenceError:
                yield None

    def __call__(self, values: np.ndarray) -> Fit:
        count = values.shape[1]
        fit = Fit(np.full(count, np.nan), *np.full((2, self.readings, count), np.nan))
        for place, found in enumerate(self.estimates(values)):
            if found is not None:
                out = found[0]
                fit.log_likelihood[place] = out.report["log_likelihood"].sum()
                fit.misses[:, place], fit.stds[:, place] = (
                    out.innovations[self._measured],
                    out.innovation_stds[self._measured],
                )
        return fit
