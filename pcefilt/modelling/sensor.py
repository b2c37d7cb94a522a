"""What a data column measures."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np

from pcefilt.modelling.autocorrelation import Autocorrelated
from pcefilt.modelling.noise_laws import NORMAL, NoiseLaw
from pcefilt.modelling.scalars import positive_float, read_interval
from pcefilt.runtime.errors import ModelError
from pcefilt.runtime.options import real_float


@dataclass(frozen=True, eq=False)
class Sensor:
    """What a data column measures, and how its noise acts. Use it as a value of a model's `observe`.

    Parameters
    ----------
    expression : sympy.Expr
        A function of the states, parameters, inputs and time. For a `BlackBox`, a function ``(x, p)`` of arrays.
    scale : {"linear", "log"}
        With ``"log"`` the noise multiplies, and `noise_std` is that of the logarithm (0.1 is about 10%). The readings
        must then be positive.
    period : float, optional
        The period of an angle, such as 360. Readings that differ by whole periods are the same. It cannot be combined
        with a log scale, with limits or with a count.
    noise : optional
        The law of the errors, which by default are Gaussian and independent. `StudentT` and `Laplace` allow for
        outliers, and `Autocorrelated` for errors that drift. `Poisson`, `NegativeBinomial` and `Binomial` are for
        counts, which take no log scale and no `noise_std`.
    limits : (float or None, float or None), optional
        The range that the sensor can report, with None for an open end. A reading at or past a limit is censored: it
        means "somewhere past that limit". The limits of a count are whole numbers. A single reading may also carry
        its own limit, as ``<0.1`` in the data, without this option.
    total : float, "since_last" or bool
        Makes the sensor read an integral of `expression` over time, as weekly case counts do. A reading belongs in
        the row at the end of its period. With a number, it covers the last so many units of time, so a blank is a lost
        period, and periods may not overlap. With ``"since_last"``, it covers the time since the last reading, or since
        `t0`. ``True`` means the same, but refuses a blank that could be a lost reading. Results get two more states,
        ``total[sensor]`` and ``running[sensor]``. Maps and black boxes have no totals.

    Examples
    --------
    >>> n, rate = sp.symbols("n rate")
    >>> growth = pf.Model({n: rate * n}, observe={"count": pf.Sensor(n, scale="log")})
    """

    expression: Any
    _: KW_ONLY
    scale: Literal["linear", "log"] = "linear"
    period: float | None = None
    noise: NoiseLaw = NORMAL
    limits: tuple[float | None, float | None] = (None, None)
    total: bool | float | Literal["since_last"] = False

    def __post_init__(self) -> None:
        # Each option is stored in one form, with floats for numbers, which is all that compiled code takes.
        if self.period is not None:
            object.__setattr__(self, "period", positive_float("period", self.period))
        object.__setattr__(self, "noise", _read_law(self.noise))
        object.__setattr__(self, "limits", _read_limits(self.limits))
        object.__setattr__(self, "total", _read_total(self.total))
        self._check_combination()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sensor) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[Any, ...]:
        # The period tells total=1 from total=True, which are equal in Python.
        return self.expression, self.scale, self.period, self.noise, self.limits, self.total, self.total_period

    @property
    def total_period(self) -> float | None:
        """The length of time that each reading sums over, or None if `total` is not a number."""
        return self.total if isinstance(self.total, float) else None

    @property
    def range(self) -> tuple[float, float]:
        """The limits, with an infinite value where there is none."""
        lower, upper = self.limits
        return -math.inf if lower is None else lower, math.inf if upper is None else upper

    @property
    def has_limits(self) -> bool:
        return self.limits != (None, None)

    def reported(self, draws: np.ndarray) -> np.ndarray:
        """Return draws of the noise law as this sensor reports them: in the data's units, and cut at the limits."""
        return np.clip(np.exp(draws) if self.scale == "log" else draws, *self.range)

    def _check_combination(self) -> None:
        if self.scale not in ("linear", "log"):
            raise ModelError(f"A sensor's scale must be 'linear' or 'log', got {self.scale!r}.")
        if self.noise.is_count and (self.scale == "log" or self.period is not None):
            raise ModelError(f"A sensor with the noise {self.noise!r} counts, so it takes no log scale and no period.")
        limits = [limit for limit in self.limits if limit is not None]
        if isinstance(self.noise, Autocorrelated) and limits:
            raise ModelError(
                "A sensor with pf.Autocorrelated needs the value of each error, so it takes no limits. Drop them, and "
                "set the readings at a limit to NaN."
            )
        if self.period is not None and limits:
            raise ModelError("A sensor cannot have both a period and limits. Drop one of them.")
        if self.period is not None and self.scale == "log":
            raise ModelError("A sensor cannot have both a period and scale='log'. Drop one of them.")
        for limit in limits:
            if self.scale == "log" and limit <= 0:
                raise ModelError(f"The limits of a log-scale sensor must be positive, got {self.limits!r}.")
            if self.noise.is_count and (limit < 0 or not limit.is_integer()):
                raise ModelError(f"The limits of a count must be whole numbers from 0, got {self.limits!r}.")

    def _notes(self) -> str:
        """Describe how this sensor differs from a plain one, for the printout of a model."""
        notes = []
        if self.total_period is not None:
            notes.append(f"total over {self.total_period:g}")
        elif self.total:
            notes.append("total")
        if self.scale == "log":
            notes.append("log scale")
        if self.period is not None:
            notes.append(f"period {self.period:.4g}")
        if self.noise != NORMAL:
            notes.append(repr(self.noise))
        if self.has_limits:
            lower, upper = self.range
            notes.append(f"limits {lower:g} to {upper:g}")
        return f" ({', '.join(notes)})" if notes else ""


def _read_law(noise: object) -> NoiseLaw:
    if noise is None:
        return NORMAL
    if not isinstance(noise, NoiseLaw):
        raise ModelError(
            f"A sensor's noise must be a law such as pf.StudentT(4) or pf.Poisson(), got {noise!r}. Its size goes "
            "into noise_std."
        )
    return noise


def _read_limits(limits: Any) -> tuple[float | None, float | None]:
    if limits is None:
        return None, None
    lower, upper = read_interval("A sensor's limits", limits)
    return None if math.isinf(lower) else lower, None if math.isinf(upper) else upper


def _read_total(total: object) -> bool | float | str:
    if isinstance(total, str) and total == "since_last":
        return total
    if isinstance(total, bool | np.bool_):
        return bool(total)
    period = real_float(total)
    if not 0 < period < math.inf:
        raise ModelError(
            "A sensor's total must be a positive number (the total over that many units of the model's time), "
            f"'since_last' (the total since the last reading), True or False, got {total!r}."
        )
    return period


def nearest_turn(angles: np.ndarray, centres: np.ndarray | float, period: np.ndarray | float) -> np.ndarray:
    """Move `angles` by whole periods to be nearest to `centres`. Where the period is zero they stay."""
    return angles - period * np.rint((angles - centres) / np.where(period, period, np.inf))
