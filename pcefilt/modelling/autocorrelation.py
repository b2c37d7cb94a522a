"""Gaussian noise whose errors are correlated in time, and the checks of the data that it needs."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcefilt.modelling.array_code import value_of
from pcefilt.modelling.instants import is_same_instant
from pcefilt.modelling.levels import positive_setting
from pcefilt.modelling.noise_laws import Normal
from pcefilt.modelling.symbols import symbol_names
from pcefilt.runtime.errors import DataError, ModelError

_MEMORY = 3.0  # Errors that are this many times tau apart correlate by less than 5%.


@dataclass(frozen=True)
class Autocorrelated(Normal):
    """Gaussian noise whose errors correlate as exp(−gap / tau), where the gap is the time between two readings.

    The errors are an Ornstein-Uhlenbeck process. At evenly spaced rows that is an AR(1) process with the coefficient
    exp(−spacing / tau). `noise_std` is the std of an error, and not that of its change from one row to the next.

    Parameters
    ----------
    tau : float, sympy.Expr or distribution
        The correlation time, in the model's unit of time. The symbols of an expression are parameters of the model. A
        distribution is the prior of ``tau[sensor]``. It may not depend on a state, an input or the time.

    Notes
    -----
    `smooth`, `metropolis_hastings` and `Model.simulate` use this law exactly. The filters, `tune` and models with
    process noise refuse it: there, make the error a state with its own diffusion. It also cannot be combined with a
    gate, with limits, with a `noise_cov` that has correlations, or with several readings of the sensor at one time.

    A state does not hold the last error. So a fit that continues an earlier one is refused if its first reading comes
    within 3 tau.

    Examples
    --------
    Two readings whose errors correlate by 0.5 give less information than independent ones, which leave a std of 0.71.

    >>> x = sp.Symbol("x")
    >>> model = pf.Model({x: 0}, observe={"y": pf.Sensor(x, noise=pf.Autocorrelated(1 / np.log(2)))})
    >>> data = pd.DataFrame({"y": [1.0, 3.0]}, index=[0, 1])
    >>> print(f"{pf.smooth(model, {x: pf.normal(0, 100)}, data, noise_std=1.0).final[x].std():.1f}")
    0.9
    """

    tau: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "tau", positive_setting("The tau of pf.Autocorrelated", self.tau))

    def tau_at(self, parameters: Mapping[str, Any]) -> Any:
        """Return tau for these values of the parameters, which may be arrays. It is NaN unless it is positive."""
        if not self.expressions:
            return self.tau
        tau = value_of(self.tau, parameters)
        return np.where(tau > 0, tau, np.nan)

    def draw(self, times: np.ndarray, parameters: Mapping[str, float], rng: np.random.Generator) -> np.ndarray:
        """Draw errors with the std 1 at `times`, which are in order."""
        self.check(parameters)
        correlations, shock_stds = transition(np.diff(times), self.tau_at(parameters))
        errors = rng.standard_normal(len(times))
        for row in range(1, len(times)):
            errors[row] = correlations[row - 1] * errors[row - 1] + shock_stds[row - 1] * errors[row]
        return errors

    def check_formula(self, sensor: str, varying: Collection[str | None]) -> None:
        """Refuse a tau that depends on any of the `varying` symbols, which are the states, the inputs and the time."""
        used = sorted(symbol_names(self.expressions).intersection(varying))
        if used:
            raise ModelError(
                f"The tau of {sensor!r} depends on {used[0]!r}, which changes in time. Give a number, a distribution "
                "or a formula of parameters."
            )

    def check_readings(self, sensor: str, times: np.ndarray, sides: np.ndarray) -> None:
        """Refuse readings that are censored, or that share their time with another."""
        if sides.any():
            raise DataError(
                f"The reading of {sensor!r} at time {times[sides != 0][0]:g} is past a limit, but pf.Autocorrelated "
                "needs the value of each error. Set that reading to NaN, or give the sensor independent noise."
            )
        is_repeated = is_same_instant(times[1:], times[:-1])
        if is_repeated.any():
            raise DataError(
                f"{sensor!r} has several readings at time {times[1:][is_repeated][0]:g}, and pf.Autocorrelated gives "
                "them all the same error. Average them, or give each series its own sensor or experiment."
            )

    def check_continuation(self, sensor: str, gap: float, parameters: Mapping[str, float]) -> None:
        """Refuse a first reading whose error still correlates with the last error of the fit that is continued."""
        memory = _MEMORY * float(self.tau_at(parameters))
        if gap < memory:
            raise DataError(
                f"The prior continues an earlier result, which does not hold the last error of {sensor!r}. The next "
                f"reading comes {gap:g} later, when pf.Autocorrelated still correlates it with that error by "
                f"{math.exp(-_MEMORY * gap / memory):.2f}. Fit all the data together, or leave out the readings within "
                f"{memory:.3g} of the start."
            )


def transition(gaps: np.ndarray, tau: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the correlation of two errors that are `gaps` apart, and the std of the later one given the earlier."""
    return np.exp(-gaps / tau), np.sqrt(-np.expm1(-2 * gaps / tau))


def autocorrelated_laws(sensors: Mapping[str, Any]) -> dict[str, Autocorrelated]:
    """Return the law of each of a model's `sensors` whose errors are autocorrelated."""
    return {name: sensor.noise for name, sensor in sensors.items() if isinstance(sensor.noise, Autocorrelated)}
