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

import numpy as np

from pcefilt.filters.innovation import Innovation
from pcefilt.filters.problem import Problem
from pcefilt.numerics import linalg
from pcefilt.numerics.gain import unit_scales
from pcefilt.runtime.errors import ModelError
from pcefilt.runtime.options import real_float

_RETENTION, _PRIOR_VARIANCE, _SIGNIFICANCE, _GIVEN_BACK = 0.99, 0.2, 2.0, 0.25  # ρ, v, k and c
_LARGEST_MISS = 5.0  # in standard deviations, which bounds what one outlier can do
_LARGEST_EXPONENT = 2.0  # a forecast many times too wide can throw a nonlinear model off
_MOST_INTERVALS = 3.0  # over a long gap the dynamics widen the forecast by themselves


def check_inflation(inflation: object) -> None:
    if isinstance(inflation, str) and inflation == "adaptive":
        return
    if not 1 <= real_float(inflation) < math.inf:
        raise ModelError(
            f"inflation must be 'adaptive', or a factor on the spread of at least 1, such as 1.02; got {inflation!r}."
        )


class Inflation:
    """The factor on a forecast's spread, fixed or learnt.

    Attributes
    ----------
    exponents : (3,) array
        a, σ and b, for an average interval between updates.
    pace : (2,) array
        The time of the last update, and the number of intervals up to it.
    """

    def __init__(self, inflation: float | str, problem: Problem, t0: float, *, is_full_rank: bool) -> None:
        self._is_adaptive, self._t0 = inflation == "adaptive", t0
        self._given_back = 0.0 if is_full_rank and problem.is_linear else _GIVEN_BACK
        self._is_full_rank = is_full_rank
        self._states = len(problem.model.states)
        self._parameter_stds = np.linalg.norm(problem.prior[self._states :, 1:], axis=1)
        self.exponents = np.array([0.0 if self._is_adaptive else 2 * math.log(float(inflation)), 0.0, 0.0])
        self.pace = np.array([t0, 0.0])

    def widen(self, forecast: np.ndarray, time: float) -> tuple[np.ndarray, float]:
        """The forecast for an update at `time`, and the factor on its states."""
        learnt, chance, given_back = self.exponents
        excess, intervals = max(learnt - _SIGNIFICANCE * chance, 0.0), self._intervals(time)
        factor = math.exp(0.5 * (excess + given_back) * intervals)
        if factor == 1:
            return forecast, factor
        widened = forecast.copy()
        widened[:, 1:] *= factor
        if len(self._parameter_stds):
            parameter_factor = math.exp(0.5 * excess * intervals) if self._is_full_rank else factor
            widened[:, 1:] -= self._held_back(forecast[:, 1:], factor, parameter_factor)
        return widened, factor

    def _held_back(self, anomalies: np.ndarray, factor: float, parameter_factor: float) -> np.ndarray:
        """What the parameters do not gain, and the states do not gain through them.

        A parameter stops at its prior's spread, or one that the data say nothing about would grow for ever. If the
        part of a state that it explains grew faster, the data would seem to say more about it than they do.
        """
        parameters = anomalies[self._states :]
        stds = unit_scales(np.vecdot(parameters, parameters))
        shortfall = factor - np.clip(self._parameter_stds / stds, 1.0, parameter_factor)
        standardised = parameters / stds[:, None]
        slopes = linalg.lstsq(standardised.T, anomalies.T, rcond=1e-8)[0].T
        return (slopes * shortfall) @ standardised

    def _intervals(self, time: float) -> float:
        """The time since the last update, over its average. So sensors may come in one row or in several."""
        last, count = self.pace
        return min((time - last) * (count + 1) / (time - self._t0), _MOST_INTERVALS) if time > last else 0.0

    def learn(self, innovation: Innovation, time: float) -> None:
        """Take note of an update at `time`."""
        is_new = time > self.pace[0]
        if self._is_adaptive and time > self._t0:
            learnt, chance, given_back = self.exponents * ([_RETENTION, _RETENTION, 0.0] if is_new else 1.0)
            misses, shares = innovation.standardised()
            misses = np.clip(misses, -_LARGEST_MISS, _LARGEST_MISS)
            score, information = 0.5 * (misses @ shares @ misses - np.trace(shares)), 0.5 * np.sum(shares**2)
            gain = 1 / (1 / _PRIOR_VARIANCE + information)
            chance = math.hypot(chance, gain * math.sqrt(information))
            self.exponents[:] = (
                np.clip(learnt + gain * score, 0.0, _SIGNIFICANCE * chance + _LARGEST_EXPONENT),
                chance,
                max(given_back, self._given_back * 2 * information / (np.trace(shares) + 1e-300)),
            )
        self.pace[:] = time, self.pace[1] + is_new
