"""`GaussNewton`: the filter and smoother that keep one Gaussian."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pcefilt.filters import sum_filter
from pcefilt.filters.method import Filtered, Smoothed
from pcefilt.filters.problem import Problem
from pcefilt.filters.splitting import Resolution
from pcefilt.filters.sum_filter import SumState
from pcefilt.filters.thresholds import Thresholds
from pcefilt.filters.window_filter import Origin, WindowFilter
from pcefilt.modelling.rows import Rows
from pcefilt.runtime.errors import check_choice, check_count, check_positive
from pcefilt.runtime.options import plain_numbers


@plain_numbers
@dataclass(frozen=True, kw_only=True)
class GaussNewton:
    """Keep one Gaussian, and linearise the last few measurements again over their posterior until it stops moving.

    This is the Gauss-Newton filter of van Dijk et al. (2024) with what makes it dependable: each measurement is
    used once, the linearisation error counts as noise, every interval starts on fresh first-order terms, steps are
    damped and retried, and bounded quantities are estimated in their Gaussian coordinates. A long interval is cut into
    as many as eight, and an iteration that ends on a minor mode is undone. Where the linearisation error alone keeps
    the posterior wide, the model is linearised over a part of it.

    Parameters
    ----------
    lag : int, optional
        How many measured rows are linearised again together. By default a row stays until the model is nearly
        linear over its posterior, and at most 500 rows do (fewer beyond eight variables). With a `lag`, it and
        the `iterations` are a fixed bound on the work of a row.
    iterations : int
        The most linearisations after each row.
    tolerance : float
        The step, in posterior standard deviations, below which the iteration stops.
    compiled : bool
        With False, or with ``NUMBA_DISABLE_JIT=1``, the filter runs as plain Python on random variables, from
        ``pcefilt/filters/readable/rows.py``. It gives the same answer slowly, and a debugger can follow it.
    """

    lag: int | None = None
    iterations: int = 30
    tolerance: float = 0.02
    compiled: bool = True
    _thresholds: ClassVar[Thresholds] = Thresholds()

    def __post_init__(self) -> None:
        if self.lag is not None:
            check_count("lag", self.lag)
        check_count("iterations", self.iterations)
        check_positive("tolerance", self.tolerance)
        check_choice("compiled", self.compiled, (True, False))

    def init(self, problem: Problem, time: float, inputs: np.ndarray) -> SumState:
        filter = WindowFilter(problem, self._thresholds, self.lag or 0, self.iterations, self.tolerance, self.compiled)
        window = filter.start(problem.prior, Origin(time, inputs, at_prior=True))
        return SumState(filter, window, problem.dynamics.tolerance)

    def step(self, state: SumState, rows: Rows) -> tuple[SumState, Filtered]:
        return sum_filter.step(state, rows, Resolution(components=0))

    def smooth(self, problem: Problem, rows: Rows) -> Smoothed:
        state = self.init(problem, rows.times[0], rows.inputs[0])
        return smooth_by_one_gaussian(state.filter, rows)


def smooth_by_one_gaussian(filter: WindowFilter, rows: Rows) -> Smoothed:
    """Smooth a record whose first row is at the time of the prior."""
    window = filter.start(filter.problem.prior, Origin(rows.times[0], rows.inputs[0], at_prior=True))
    smoothed, chain = filter.smooth_record(window, rows)
    return Smoothed(filter.basis, smoothed.estimates(filter.basis, filter.problem), chain.lag_covariances)
