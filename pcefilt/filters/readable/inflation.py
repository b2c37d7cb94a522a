"""Widens the forecast to make up for variance that the basis or the model misses.

The adaptive factor on the variance is exp(max(a − k·σ, 0) + b). Along each independent direction of a row, let w be
the forecast's share of the innovation's variance and u the standardised innovation. Then

    a ← ρ·a + ½ Σ w (u² − 1) / (1/v + ½ Σ w²),    b = c · Σ w² / Σ w

The first is a step of Fisher scoring on the row's likelihood, under a prior variance v. Chance alone would give a the
standard deviation σ, so only its excess over k·σ counts. The innovations show a loss of variance only once the filter
is nearly lost, so b gives back a part c of what the last update removed. At full rank only nonlinear dynamics lose
variance, so there b spares the parameters, and is zero for a linear model.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pcefilt.filters.innovation import Innovation
from pcefilt.filters.problem import Problem
from pcefilt.numerics import linalg
from pcefilt.numerics.gain import unit_scales
from pcefilt.runtime.errors import ModelError
from pcefilt.runtime.options import real_float

_RETENTION = 0.99  # ρ
_PRIOR_VARIANCE = 0.2  # v
_SIGNIFICANCE = 2.0  # k
_GIVEN_BACK = 0.25  # c
_LARGEST_RESIDUAL = 5.0  # in standard deviations, which bounds what one outlier can do
_LARGEST_EXPONENT = 2.0  # a forecast many times too wide can throw a nonlinear model off
_MOST_INTERVALS = 3.0  # over a long gap the dynamics widen the forecast by themselves


def check_inflation(inflation: object) -> None:
    if isinstance(inflation, str) and inflation == "adaptive":
        return
    if not 1 <= real_float(inflation) < math.inf:
        raise ModelError(
            f"inflation must be 'adaptive', or a factor on the spread of at least 1, such as 1.02; got {inflation!r}."
        )


class Inflation(NamedTuple):
    """The factor on a forecast's spread, fixed or learnt.

    Attributes
    ----------
    parameter_stds : array
        The stds of the parameters' prior.
    exponents : tuple
        a, σ and b, for an average interval between updates.
    time, intervals : float
        The time of the last update, and the number of intervals from `t0` up to it.
    """

    is_adaptive: bool
    is_full_rank: bool
    given_back: float
    parameter_stds: np.ndarray
    t0: float
    exponents: tuple[float, ...]
    time: float
    intervals: float = 0.0

    @classmethod
    def start(cls, inflation: float | str, problem: Problem, t0: float, *, is_full_rank: bool) -> Inflation:
        is_adaptive = inflation == "adaptive"
        given_back = 0.0 if is_full_rank and problem.is_linear else _GIVEN_BACK
        parameter_stds = np.linalg.norm(problem.prior[len(problem.model.states) :, 1:], axis=1)
        exponents = (0.0 if is_adaptive else 2 * math.log(float(inflation)), 0.0, 0.0)
        return cls(is_adaptive, is_full_rank, given_back, parameter_stds, t0, exponents, t0)

    def widen(self, forecast: np.ndarray, time: float) -> tuple[np.ndarray, float]:
        """Return the forecast for an update at `time`, and the factor on its states."""
        if time <= self.time:
            return forecast, 1.0
        learnt, chance, given_back = self.exponents
        excess = max(learnt - _SIGNIFICANCE * chance, 0.0)
        # The time since the last update counts in average intervals, so sensors may come in one row or in several.
        length = min((time - self.time) * (self.intervals + 1) / (time - self.t0), _MOST_INTERVALS)
        factor = math.exp(0.5 * (excess + given_back) * length)
        if factor == 1:
            return forecast, factor
        widened = forecast.copy()
        widened[:, 1:] *= factor
        if len(self.parameter_stds):
            parameter_factor = math.exp(0.5 * excess * length) if self.is_full_rank else factor
            widened[:, 1:] -= self._held_back(forecast[:, 1:], factor, parameter_factor)
        return widened, factor

    def _held_back(self, anomalies: np.ndarray, factor: float, parameter_factor: float) -> np.ndarray:
        """Return what the parameters do not gain, and the states do not gain through them.

        A parameter stops at its prior's spread, or one that the data say nothing about would grow for ever. If the
        part of a state that it explains grew faster, the data would seem to say more about it than they do.
        """
        parameters = anomalies[-len(self.parameter_stds) :]
        stds = unit_scales(np.vecdot(parameters, parameters))
        shortfall = factor - np.clip(self.parameter_stds / stds, 1.0, parameter_factor)
        standardised = parameters / stds[:, None]
        slopes = linalg.lstsq(standardised.T, anomalies.T, rcond=1e-8)[0].T
        return (slopes * shortfall) @ standardised

    def learn(self, innovation: Innovation, time: float) -> Inflation:
        """Return the inflation after an update at `time`."""
        learnt, chance, given_back = self.exponents
        later = self
        if time > self.time:
            later = self._replace(time=time, intervals=self.intervals + 1)
            learnt *= _RETENTION
            chance *= _RETENTION
            given_back = 0.0
        if not self.is_adaptive or time <= self.t0:
            return later
        residuals, shares = innovation.standardised()
        residuals = np.clip(residuals, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
        score = 0.5 * (residuals @ shares @ residuals - np.trace(shares))
        information = 0.5 * np.sum(shares**2)
        gain = 1 / (1 / _PRIOR_VARIANCE + information)
        chance = math.hypot(chance, gain * math.sqrt(information))
        learnt = np.clip(learnt + gain * score, 0.0, _SIGNIFICANCE * chance + _LARGEST_EXPONENT)
        given_back = max(given_back, self.given_back * 2 * information / (np.trace(shares) + 1e-300))
        return later._replace(exponents=(learnt, chance, given_back))
