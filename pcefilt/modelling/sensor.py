"""What a data column measures."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np

from pcefilt.modelling.autocorrelation import Autocorrelated
from pcefilt.modelling.noise_laws import NORMAL, NoiseLaw
from pcefilt.modelling.scalars import positive_float
from pcefilt.runtime.errors import ModelError
from pcefilt.runtime.options import real_float


@dataclass(frozen=True, eq=False)
class Sensor:
    """A measured expression, with how its noise acts. Use it as a value of `observe`.

    Parameters
    ----------
    expression : sympy.Expr
        A function of the states, parameters, inputs and time. For a `BlackBox`, a function ``(x, p)`` of arrays.
    scale : {"linear", "log"}
        With ``"log"`` the noise multiplies, and `noise_std` is that of the logarithm (0.1 is about 10%).
    period : float, optional
        For an angle: readings that differ by whole periods are the same.
    noise : optional
        `StudentT` or `Laplace`, of which `noise_std` is the scale; or for counts `Poisson`, `NegativeBinomial` or
        `Binomial`; or `Autocorrelated` for Gaussian errors that drift. By default they are Gaussian and independent.
    limits : (float or None, float or None), optional
        The range that it can report. A reading at or past a limit means "somewhere past it".
    total : float, "since_last" or bool
        With a number it reads the integral of `expression` over the last so many units of time. With
        ``"since_last"`` it reads the integral since its last reading, or since `t0`. ``True`` means the same, but
        refuses a blank that could be a lost reading.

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
        if self.limits != (None, None):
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
    message = (
        "A sensor's limits must be two numbers (lower, upper) in increasing order, with None for no limit, "
        f"got {limits!r}."
    )
    try:
        lower, upper = limits
    except (TypeError, ValueError):
        raise ModelError(message) from None
    lower = -math.inf if lower is None else real_float(lower)
    upper = math.inf if upper is None else real_float(upper)
    if not lower < upper:
        raise ModelError(message)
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
