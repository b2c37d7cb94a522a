"""The Kalman filter and the Rauch-Tung-Striebel smoother, in covariance form."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcefilt.filters.innovation import Innovation
from pcefilt.filters.method import Filtered, Smoothed
from pcefilt.filters.problem import Problem
from pcefilt.modelling.additive_noise import Noise
from pcefilt.modelling.rows import Rows
from pcefilt.numerics.gain import require_finite, solve_gain
from pcefilt.runtime.errors import ModelError
from pcefilt.solvers.solver import Interval
from pcefilt.studies.baselines.points_run import PointsRun


@dataclass(frozen=True)
class KalmanFilter:
    """The exact filter for a linear model with a Gaussian prior; in `smooth`, the Rauch-Tung-Striebel smoother.

    The matrices F, Q and H come from running the model, and the update is Joseph's::

        K = P Hᵀ (H P Hᵀ + R)⁻¹
        P ← (I − K H) P (I − K H)ᵀ + K R Kᵀ

    An uncertain parameter may enter as an offset, but not as a factor of a state.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> data = pd.DataFrame({"x": [1.0, 2.0]}, index=[0, 1])
    >>> result = pf.assimilate(pf.Model({x: 0}), {x: pf.normal()}, data, noise_std=1.0, method=pf.KalmanFilter())
    >>> result.mean["x"].round(6).tolist()
    [0.5, 1.0]
    """

    def init(self, problem: Problem, time: float, inputs: np.ndarray) -> _KalmanRun:
        if not problem.is_linear:
            raise ModelError(
                f"The Kalman filter needs a linear model and a Gaussian prior, but {_obstacle(problem)}. Use the "
                "default method, or pf.EnSRF(members) as a baseline."
            )
        return _KalmanRun(problem, time, inputs)

    def step(self, state: _KalmanRun, rows: Rows) -> tuple[_KalmanRun, Filtered]:
        return state.step(rows)

    def smooth(self, problem: Problem, rows: Rows) -> Smoothed:
        run = self.init(problem, rows.times[0], rows.inputs[0])
        size = len(problem.prior)
        out = Filtered.empty(rows, size, run.basis.size)
        filtered = []
        forecasts = []
        for row in range(len(rows.times)):
            run.last_forecast = run.standstill()  # It is replaced if the row has a later time.
            run.process_row(rows, row, out)
            filtered.append((run.mean.copy(), run.cov.copy()))
            forecasts.append(run.last_forecast)

        mean, cov = filtered[-1]
        lag_covariances = np.empty((len(rows.times) - 1, size, size))
        for row in reversed(range(len(rows.times) - 1)):
            filtered_mean, filtered_cov = filtered[row]
            forecast = forecasts[row + 1]
            gain = solve_gain(filtered_cov @ forecast.transition.T, forecast.cov)
            lag_covariances[row] = cov @ gain.T
            mean = filtered_mean + gain @ (mean - forecast.mean)
            cov = filtered_cov + gain @ (cov - forecast.cov) @ gain.T
            out.beliefs[row] = np.column_stack([mean, _root(cov)])
        out.note_effort(run.solver)
        return Smoothed(run.basis, out.estimates(run.basis, problem), lag_covariances.copy)


def _obstacle(problem: Problem) -> str:
    """Return why a problem is not linear and Gaussian, as a clause."""
    dynamics = problem.dynamics
    if dynamics.equations is None:
        return "a black box is not known to be linear"
    for name, transform in zip(dynamics.variables, problem.prior_transforms, strict=True):
        if not transform.is_identity:
            return f"{name!r} is bounded or not Gaussian"
    part = "sensors are" if dynamics.has_linear_drift else "equations or their process noise are"
    return f"the {part} nonlinear in {', '.join(dynamics.variables)}"


def _root(cov: np.ndarray) -> np.ndarray:
    require_finite(cov)
    symmetric = (cov + cov.T) / 2
    np.fill_diagonal(symmetric, np.maximum(np.diag(symmetric), 0.0))
    return Noise.from_cov(symmetric).root()


class _Forecast(NamedTuple):
    """The `transition` matrix of an interval, and the moments at its end."""

    transition: np.ndarray
    mean: np.ndarray
    cov: np.ndarray


class _KalmanRun(PointsRun):
    """The `mean` and the `cov` of the Kalman filter. Its matrices are differences between runs of the model."""

    changing = (*PointsRun.changing, "mean", "cov")

    def __init__(self, problem: Problem, t0: float, inputs: np.ndarray) -> None:
        super().__init__(problem, t0, inputs, rank=len(problem.prior))
        root = problem.prior[:, 1:]
        self.mean = problem.prior[:, 0].copy()
        self.cov = root @ root.T
        self.last_forecast = self.standstill()
        self.sensitivity = np.empty((0, len(self.mean)))  # H, as of the last `predict_readings`

    def standstill(self) -> _Forecast:
        """Return the forecast over no time."""
        return _Forecast(np.eye(len(self.mean)), self.mean.copy(), self.cov.copy())

    def _probes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and a step from it along each axis, and those steps. They are long, to lose no digits."""
        steps = np.abs(self.mean) + np.sqrt(np.abs(np.diag(self.cov)))
        steps[steps < 1e-100] = 1.0
        return np.column_stack([self.mean, self.mean[:, None] + np.diag(steps)]), steps

    def forecast(self, interval: Interval) -> None:
        count = len(self.problem.model.states)
        whole_transition = np.eye(len(self.mean))
        for span in self.spans(interval):
            probes, steps = self._probes()
            moved, noise_cov = self.solver.advance(*self.split(probes), interval, span)
            transition = np.eye(len(self.mean))
            transition[:count] = (moved[:, 1:] - moved[:, :1]) / steps
            self.mean[:count] = moved[:, 0]
            self.cov[:] = transition @ self.cov @ transition.T
            if len(noise_cov):
                self.cov[:count, :count] += noise_cov
            whole_transition = transition @ whole_transition
        self.last_forecast = _Forecast(whole_transition, self.mean.copy(), self.cov.copy())

    def predict_readings(self) -> np.ndarray:
        probes, steps = self._probes()
        readings = self.solver.observe(*self.split(probes), self.time[0], self.inputs)
        self.sensitivity = (readings[:, 1:] - readings[:, :1]) / steps
        return np.column_stack([readings[:, 0], self.sensitivity @ _root(self.cov)])

    def update(self, innovation: Innovation) -> None:
        sensitivity = self.sensitivity[np.flatnonzero(innovation.measured)]
        noise_cov = innovation.noise.cov()
        gain = solve_gain(self.cov @ sensitivity.T, sensitivity @ self.cov @ sensitivity.T + noise_cov)
        kept = np.eye(len(self.mean)) - gain @ sensitivity
        self.mean += gain @ innovation.difference
        self.cov[:] = kept @ self.cov @ kept.T + gain @ noise_cov @ gain.T

    def estimate(self) -> np.ndarray:
        return np.column_stack([self.mean, _root(self.cov)])
