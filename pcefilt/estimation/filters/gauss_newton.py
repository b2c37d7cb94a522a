"""The default method: an iterated filter and smoother with a lag that chooses itself."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.errors import check_count, check_positive
from pcefilt.estimation.compiled.tilts import compiled_tilts
from pcefilt.estimation.compiled.window import (
    BETWEEN_ROWS,
    MOST_NODES_PER_ROW,
    NEWEST,
    NODE_LOG_LIKELIHOOD,
    Settings,
    TiltCode,
    Window,
)
from pcefilt.estimation.compiled.window_loop import assimilate_rows
from pcefilt.estimation.filters.moment_matching import with_moments
from pcefilt.estimation.problem import Problem
from pcefilt.modelling.rows import Rows
from pcefilt.timeline.estimates import Estimates

# An error frozen into a parameter stays for good, while the states forget theirs.
_SETTLED_ERROR_WITH_PARAMETERS = 0.001
_SETTLED_ERROR = 0.02
_NO_PAIRS = np.zeros((0, 3), np.int64)
_MOST_NODES = 500
_NODE_BUDGET = 2**15  # for each n × n matrix of all nodes together, which shortens the window of a large model


@dataclass(frozen=True, kw_only=True)
class GaussNewton:
    """Re-linearise the last few measurements about their posterior until it stops moving.

    This is the Gauss-Newton filter of van Dijk et al. (2024) with what makes it dependable: each measurement is
    used once, the linearisation error counts as noise, every interval starts on fresh first-order terms, steps are
    damped and retried, and bounded quantities are estimated in their Gaussian coordinates. A long interval is cut into
    as many as eight, and an iteration that ends on a minor mode is undone.

    Parameters
    ----------
    lag : int, optional
        How many measured rows are re-linearised together. By default a row stays until the model is nearly
        linear over its posterior, and at most 500 rows do (fewer beyond eight variables).
    iterations : int
        The most linearisations after each row.
    tolerance : float
        The step, in posterior standard deviations, below which the iteration stops.
    """

    lag: int | None = None
    iterations: int = 30
    tolerance: float = 0.02

    def __post_init__(self) -> None:
        if self.lag is not None:
            check_count("lag", self.lag)
        check_count("iterations", self.iterations)
        check_positive("tolerance", self.tolerance)

    def start(self, problem: Problem, t0: float, inputs: np.ndarray) -> _GaussNewtonRun:
        return _GaussNewtonRun(self, problem, t0, inputs)

    def smooth(self, problem: Problem, rows: Rows) -> tuple[Basis, Estimates]:
        """Filter, then open the window to the whole record and iterate again."""
        count = len(rows.times)
        run = _GaussNewtonRun(self, problem, rows.times[0], rows.inputs[0], kept_rows=count)
        out = Estimates.empty(count, len(problem.prior), run.basis.size, rows.values.shape[1])
        run.smooth(rows, out)
        return run.basis, out


def _second_order_terms(basis: Basis, germs: int) -> np.ndarray:
    """A row ``(term, j, k)`` for each term of degree two in the first `germs`."""
    terms = np.flatnonzero(basis.degrees == 2)
    positions, powers = basis.terms.take(terms)
    factors = np.repeat(positions.ravel(), powers.ravel()).reshape(-1, 2)
    return np.ascontiguousarray(np.column_stack([terms, factors])[factors.max(axis=1, initial=0) < germs], np.int64)


class _GaussNewtonRun:
    def __init__(
        self, method: GaussNewton, problem: Problem, t0: float, inputs: np.ndarray, kept_rows: int = 0
    ) -> None:
        room = max(4, min(_MOST_NODES, _NODE_BUDGET // len(problem.prior) ** 2))
        longest = (method.lag or 1) + room - 2
        capacity = 2 * kept_rows + longest + MOST_NODES_PER_ROW
        self.problem, self.basis = problem, problem.hermite_basis()
        self.system = problem.system(self.basis)
        sizes = {
            "states": len(problem.model.states),
            "sensors": len(problem.periods),
            "terms": self.basis.size,
        }
        self.window = Window.starting_from(problem.prior, t0, inputs, capacity=capacity, **sizes)
        self.memory = self.window._asdict()
        plain = all(transform.is_identity for transform in problem.transforms[sizes["states"] :])
        pairs = _second_order_terms(self.basis, len(problem.prior)) if problem.model.diffusion else _NO_PAIRS
        self.settings = Settings(
            noise_root=np.ascontiguousarray(problem.noise.constant.root()),
            periods=problem.periods,
            gate_limits=problem.gate_limits,
            pairs=pairs,
            tilt_code=compiled_tilts() if len(pairs) else TiltCode(),
            germs=len(self.basis.families),
            iterations=int(method.iterations),
            tolerance=float(method.tolerance),
            lag=int(method.lag or 0),
            longest=longest,
            keeps_all=kept_rows > 0,
            settled_error=_SETTLED_ERROR_WITH_PARAMETERS if problem.dynamics.uncertain else _SETTLED_ERROR,
            linear=problem.is_linear,
            linear_sensors=plain and problem.dynamics.has_linear_sensors,
        )

    def process(self, rows: Rows, out: Estimates) -> None:
        moments = np.zeros((len(rows.times), *self.problem.prior.shape))
        try:
            finished = assimilate_rows(self.system.workspace.record, (self.window, self.settings, rows, out), moments)
        finally:
            done = out.done
            self._shape(out.coefficients[:done], moments[:done], out.coefficients[:done])
            out.note_effort(self.system)
        if not finished:
            raise self.system.failure(rows.times[done])

    def smooth(self, rows: Rows, out: Estimates) -> None:
        self.process(rows, out)
        nodes = 1 + np.flatnonzero(self.window.scores[1 : self.window.cursor[NEWEST] + 1, BETWEEN_ROWS] == 0)
        self._shape(self.window.shapes[nodes], self.window.smoothed[nodes], out.coefficients)
        out.report["log_likelihood"] = self.window.scores[nodes, NODE_LOG_LIKELIHOOD]

    def _shape(self, shapes: np.ndarray, moments: np.ndarray, out: np.ndarray) -> None:
        out[:] = with_moments(shapes, moments, self.settings.germs, self.problem.transforms)
