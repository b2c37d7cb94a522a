"""A filter's log-likelihood of a record, as a density over the numbers that are tuned."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pcefilt.api.assimilation import for_method
from pcefilt.api.tuning.free_values import FreeValue, Values
from pcefilt.filters.method import Method
from pcefilt.filters.problem import Problem
from pcefilt.filters.record import Record
from pcefilt.modelling.rows import Rows
from pcefilt.numerics.density import Derivatives, LogDensity
from pcefilt.numerics.mixture import Mixture
from pcefilt.posteriors.density import Fit
from pcefilt.posteriors.point.objective import NO_BARRIER
from pcefilt.results.diagnostics import log_jacobian
from pcefilt.runtime.errors import PcefiltError

UNIT = 2.0
"""A step of 1 in a point is so many in the coordinate of a `FreeValue`. It changes a noise level sevenfold."""

_BLOCK_ROWS = 64  # Blocks bound the memory, and let Ctrl-C through.
_FAILED = Fit(np.array(np.nan), np.zeros(0), np.zeros(0))


@dataclass
class FilterPasses:
    """Runs any filter through a record, for given values. It keeps their `count`, and the `last_error` of one."""

    problem_at: Callable[[Values], Problem]
    method: Method
    record: Record
    advance: Callable[[int], object]
    count: int = 0
    last_error: Exception | None = None

    @np.errstate(all="ignore")
    def fit(self, values: Values, rows: Rows) -> Fit:
        """Return the fit of the innovations. Its log-likelihood is NaN if the filter diverges or the model refuses."""
        self.count += 1
        self.advance(1)
        try:
            fit = self._filter(self.problem_at(values), rows)
        except (PcefiltError, ArithmeticError, np.linalg.LinAlgError) as error:
            self.last_error = error
            return _FAILED
        return fit if np.isfinite(fit.log_likelihood) else _FAILED

    def _filter(self, problem: Problem, rows: Rows) -> Fit:
        state = self.method.init(for_method(problem, self.method), self.record.t0, self.record.start_inputs)
        total = np.array(0.0)
        innovations = []
        stds = []
        for first in range(0, len(rows.times), _BLOCK_ROWS):
            block = rows.part(first, first + _BLOCK_ROWS)
            state, estimates = self.method.step(state, block)
            total += np.sum(estimates.report["log_likelihood"] + log_jacobian(problem.model, block))
            is_measured = ~np.isnan(block.values)
            innovations.append(estimates.innovations[is_measured])
            stds.append(estimates.innovation_stds[is_measured])
        return Fit(total, np.concatenate(innovations), np.concatenate(stds))


class TuningDensity(LogDensity):
    """The log-likelihood of `rows` over the `free` values, with a barrier ``-weight |u|² / 2`` as in `optimize`.

    The origin is at the values' starts, and in the middle of any range that is searched.

    Attributes
    ----------
    start : (d,) array
        The point of the values' starts.
    """

    def __init__(self, passes: FilterPasses, rows: Rows, free: Sequence[FreeValue], weight: float = NO_BARRIER) -> None:
        super().__init__(Mixture.standard(len(free)))
        self.passes = passes
        self.rows = rows
        self.free = free
        self.runs_per_gradient = 2 * self.size + 1
        self.is_searched = np.array([each.is_searched for each in free])
        self._weight = weight
        starts = np.array([each.coordinate(each.start) for each in free])
        self._origin = np.where(self.is_searched, 0.0, starts)
        self.start = (starts - self._origin) / UNIT

    @property
    def is_rough(self) -> bool:
        """It is rough, as an ensemble, or an iteration more or less, leaves small steps in a filter's likelihood."""
        return True

    def values(self, point: np.ndarray) -> dict[str, float]:
        """Return the values at a point, by name."""
        coordinates = self._origin + UNIT * point
        return {each.name: each.value(coordinate) for each, coordinate in zip(self.free, coordinates, strict=True)}

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """Return the derivative of each value by its own entry of the point."""
        coordinates = self._origin + UNIT * point
        return UNIT * np.array([each.slope(at) for each, at in zip(self.free, coordinates, strict=True)])

    def at(self, point: np.ndarray) -> float:
        """Return the log-density at one point."""
        return float(self._fit(point).log_likelihood)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.array([self.at(point) for point in points.T])

    def derivatives(self, points: np.ndarray, steps: np.ndarray) -> Derivatives:
        parts = map(self._derivatives_at, points.T, steps.T)
        return Derivatives(*map(np.array, zip(*parts, strict=True)))

    def _fit(self, point: np.ndarray) -> Fit:
        fit = self.passes.fit(self.values(point), self.rows)
        self.count(fit.log_likelihood[None])
        return fit._replace(log_likelihood=fit.log_likelihood - self._weight / 2 * (point @ point))

    @np.errstate(all="ignore")
    def _derivatives_at(self, point: np.ndarray, steps: np.ndarray) -> Derivatives:
        """Take central differences, which can be wide enough to span the roughness. Beside a failure, take one side.

        With the innovations ν and their stds s, Fisher's information is ``Σ (∇ν·∇νᵀ + 2·∇s·∇sᵀ) / s²``.
        """
        here = self._fit(point)
        gradient = np.zeros(self.size)
        jacobian = np.zeros((self.size, 2 * len(here.stds)))
        if np.isnan(here.log_likelihood):
            return Derivatives(here.log_likelihood, gradient, np.eye(self.size))
        for place, shift in enumerate(np.diag(steps)):
            fits = {-1: self._fit(point - shift), 0: here, 1: self._fit(point + shift)}
            sides = [side for side, fit in fits.items() if np.isfinite(fit.log_likelihood)]
            if len(sides) == 1:
                continue
            span = (sides[-1] - sides[0]) * steps[place]
            change = Fit(*map(np.subtract, fits[sides[-1]], fits[sides[0]]))
            gradient[place] = change.log_likelihood / span
            jacobian[place] = np.append(change.residuals / here.stds, math.sqrt(2) * change.stds / here.stds) / span
        jacobian[~np.isfinite(jacobian)] = 0.0  # A reading that is certain has no std.
        return Derivatives(here.log_likelihood, gradient, jacobian @ jacobian.T + self._weight * np.eye(self.size))
