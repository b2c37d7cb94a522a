"""What the readable Gauss-Newton filter and its compiled twin share: their limits, their memory and their output."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.filters.backward_chain import BackwardChain
from pcefilt.filters.moment_matching import with_moments
from pcefilt.filters.problem import Memory, Problem, Smoothed
from pcefilt.filters.thresholds import Limits, Thresholds
from pcefilt.forecasts.estimates import Estimates
from pcefilt.modelling.rows import Rows
from pcefilt.runtime.errors import ModelError
from pcefilt.solvers.discretisation import Discretisation

SINGLE_NUMBERS = {
    "time": float,
    "at_prior": bool,
    "between_rows": bool,
    "revisited": bool,
    "pieces": int,
    "spread": float,
    "nonlinear_share": float,
    "transition_error": float,
    "sensor_error": float,
}
"""Those of an epoch that a snapshot holds."""


def has_too_many_pairs(problem: Problem, thresholds: Thresholds) -> bool:
    """Process noise needs the mixed terms, and quadrature would be no cheaper without them."""
    equations, is_free = problem.dynamics.equations, problem.discretisation == Discretisation()
    by_products = equations is not None and equations.is_polynomial and not problem.model.diffusion
    return by_products and is_free and not problem.is_linear and len(problem.model.states) >= thresholds.many_states


TOO_MANY_UNKNOWNS = 2000
"""From here on a single row takes minutes, as the work grows with the cube."""


def _check_unknowns(problem: Problem) -> None:
    """A linear model is linearised only once, so its states need not count."""
    first = len(problem.model.states) if problem.is_linear else 0
    if (count := int(problem.prior[first:, 1:].any(axis=1).sum())) >= TOO_MANY_UNKNOWNS:
        raise ModelError(
            f"{count:,} uncertain states and parameters are past the limit of {TOO_MANY_UNKNOWNS - 1:,} for "
            "pf.GaussNewton, on which pf.assimilate, pf.smooth and pf.Tracker rest by default. Give more of the prior "
            "as numbers, or filter with method=pf.Filter(rank=50) or pf.EnKF(100)."
        )


class WindowRun(ABC):
    """A snapshot has a row per epoch of the window, and the first one's filtered belief. The others' follow from it."""

    def __init__(
        self, problem: Problem, t0: float, inputs: np.ndarray, thresholds: Thresholds, options: tuple[int, float, int]
    ) -> None:
        _check_unknowns(problem)
        self.problem, (iterations, tolerance, lag), n = problem, options, len(problem.prior)
        learns, equations, turn = bool(problem.dynamics.uncertain), problem.dynamics.equations, np.zeros((0, 0))
        if has_too_many_pairs(problem, thresholds):
            from scipy.fft import dct

            self.basis, turn = total_degree_basis((HERMITE,) * n, 2, q=0.5), dct(np.eye(n), 4, norm="ortho")
            lag = lag or thresholds.rows_of_many * (not learns)
        else:
            self.basis = problem.hermite_basis()
        self.system = problem.system(self.basis)
        thresholds = thresholds._replace(least_rows=0) if learns or problem.model.diffusion else thresholds.for_states()
        self.limits = Limits(
            thresholds,
            int(iterations),
            float(tolerance),
            int(lag),
            longest=(lag or 1) + max(4, min(thresholds.most_epochs, thresholds.most_numbers // n**2)) - 2,
            settled_error=thresholds.settled_error_with_parameters if learns else thresholds.settled_error,
            widest=thresholds.event_spread if equations is not None and equations.conditions else 1.0,
            linear=problem.is_linear,
            linear_sensors=problem.has_linear_sensors,
            blind=bool(self.basis.degree == 1 or problem.noise.expressions),
            corrects_bias=bool(problem.model.diffusion) and self.basis.degree > 1,
            turn=np.ascontiguousarray(turn),
        )
        self._begin(problem.prior, t0, inputs)

    def _begin(self, prior: np.ndarray, t0: float, inputs: np.ndarray) -> None:
        memory = self.blank_memory(1) | {"belief": prior}
        memory["time"][0], memory["at_prior"][0], memory["inputs"][0], memory["values"][0] = t0, True, inputs, np.nan
        memory["spread"][0], memory["latest"][0] = self.limits.widest, np.nan
        memory["between_rows"][0] = True  # it is no row
        memory["point"][0] = memory["expansion"][0, :, : prior.shape[1]] = prior
        self.restore(memory)

    def afresh(self, prior: np.ndarray, rows: Rows, smoothed: bool) -> tuple[Estimates, np.ndarray]:
        """Start again from a `prior` at the first of the `rows`. Returns their diagnostics and Gaussian beliefs."""
        self._begin(prior, rows.times[0], rows.inputs[0])
        out = Estimates.empty(len(rows.times), len(prior), self.basis.size, rows.values.shape[1])
        beliefs = np.zeros((len(rows.times), *prior.shape))
        (self._smooth if smoothed else self._filter)(rows, out, beliefs)
        return out, beliefs

    def blank_memory(self, epochs: int) -> Memory:
        """A Gaussian is ``[mean | root]``, and a linearisation ``[value | slope | error_root]``."""
        model, n = self.problem.model, len(self.problem.prior)
        shapes = {
            "inputs": (model.input_width,),
            "values": (len(model.sensors),),
            "details": (2, len(model.sensors)),
            "latest": (len(model.sensors),),
            "levels": (len(model.sensors),),
            "point": (n, 1 + n),
            "expansion": (n, self.basis.size),
        }
        for name, rows in (("transition", len(model.states)), ("sensors", len(model.sensors))):
            shapes |= {name: (rows, 1 + n + rows), f"{name}_centre": (n,), f"{name}_correction": (n,)}
        memory: Memory = {name: np.zeros(epochs, kind) for name, kind in SINGLE_NUMBERS.items()}
        return memory | {name: np.zeros((epochs, *shape)) for name, shape in shapes.items()}

    def process(self, rows: Rows, out: Estimates) -> None:
        self._run(self._filter, rows, out)

    def smooth(self, rows: Rows) -> Smoothed:
        """Filter, then open the window to the whole record and iterate again."""
        out = Estimates.empty(len(rows.times), len(self.problem.prior), self.basis.size, rows.values.shape[1])
        self._run(self._smooth, rows, out)
        return Smoothed(self.basis, out, self.backward_chain().lag_covariances)

    def recent(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the times and the inputs of the rows in the window, and their coefficients given all rows so far."""
        memory = self.snapshot()
        is_row = ~memory["between_rows"]
        coefficients = self._shaped(memory["expansion"][is_row], self._smoothed_window()[is_row])
        return memory["time"][is_row], memory["inputs"][is_row], coefficients

    def _shaped(self, forecasts: np.ndarray, beliefs: np.ndarray) -> np.ndarray:
        """The beliefs, with the skew of the forecasts. Squares that stand for other terms say nothing of that."""
        forecasts = forecasts * (self.basis.degrees < 2) if len(self.limits.turn) else forecasts
        return with_moments(forecasts, beliefs, len(self.basis.families), self.problem.transforms)

    def _run(self, work: Callable[[Rows, Estimates, np.ndarray], None], rows: Rows, out: Estimates) -> None:
        beliefs = np.zeros((len(rows.times), *self.problem.prior.shape))
        try:
            work(rows, out, beliefs)
        finally:
            forecasts = out.coefficients[: out.done]
            forecasts[:] = self._shaped(forecasts, beliefs[: out.done])
            out.note_effort(self.system)

    @abstractmethod
    def _filter(self, rows: Rows, out: Estimates, beliefs: np.ndarray) -> None:
        """Write each row's Gaussian belief, and into `out` its diagnostics and the expansion of its forecast."""

    @abstractmethod
    def _smooth(self, rows: Rows, out: Estimates, beliefs: np.ndarray) -> None: ...

    @abstractmethod
    def backward_chain(self) -> BackwardChain:
        """Return the chain of the record that has just been smoothed."""

    @abstractmethod
    def _smoothed_window(self) -> np.ndarray:
        """The Gaussian belief at each epoch of a snapshot."""

    @abstractmethod
    def snapshot(self) -> Memory: ...

    @abstractmethod
    def restore(self, memory: Memory) -> None: ...
