"""`GaussNewton`: the options of the default method, and the choice between its two forms."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pcefilt.filters.compiled.run import CompiledRun
from pcefilt.filters.problem import Problem, Smoothed
from pcefilt.filters.readable.readable_run import ReadableRun
from pcefilt.filters.thresholds import Thresholds
from pcefilt.filters.window_run import WindowRun
from pcefilt.modelling.rows import Rows
from pcefilt.runtime.compilation import JIT_ENABLED
from pcefilt.runtime.errors import check_choice, check_count, check_positive
from pcefilt.runtime.options import plain_numbers


@plain_numbers
@dataclass(frozen=True, kw_only=True)
class GaussNewton:
    """Re-linearise the last few measurements about their posterior until it stops moving.

    This is the Gauss-Newton filter of van Dijk et al. (2024) with what makes it dependable: each measurement is
    used once, the linearisation error counts as noise, every interval starts on fresh first-order terms, steps are
    damped and retried, and bounded quantities are estimated in their Gaussian coordinates. A long interval is cut into
    as many as eight, and an iteration that ends on a minor mode is undone. Where the linearisation error alone keeps
    the posterior wide, the model is linearised over a part of it.

    Parameters
    ----------
    lag : int, optional
        How many measured rows are re-linearised together. By default a row stays until the model is nearly
        linear over its posterior, and at most 500 rows do (fewer beyond eight variables).
    iterations : int
        The most linearisations after each row.
    tolerance : float
        The step, in posterior standard deviations, below which the iteration stops.
    compiled : bool
        With False, or with ``NUMBA_DISABLE_JIT=1``, the filter runs as plain Python on random variables, from
        ``pcefilt/filters/readable/gauss_newton.py``. It gives the same answer slowly, and a debugger can follow it.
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

    def start(self, problem: Problem, t0: float, inputs: np.ndarray) -> WindowRun:
        run = CompiledRun if self.compiled and JIT_ENABLED else ReadableRun
        equations = problem.dynamics.equations
        thresholds = self._thresholds
        if equations is None or not equations.is_smooth:  # a kink may leave a narrower point at once
            thresholds = thresholds._replace(faint_share=0.0)
        return run(problem, t0, inputs, thresholds, (self.iterations, self.tolerance, self.lag or 0))

    def smooth(self, problem: Problem, rows: Rows) -> Smoothed:
        return self.start(problem, rows.times[0], rows.inputs[0]).smooth(rows)
