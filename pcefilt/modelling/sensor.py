"""What a data column measures."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np

from pcefilt.modelling.noise_laws import NORMAL, NoiseLaw
from pcefilt.runtime.errors import ModelError, check_choice, check_positive


@dataclass(frozen=True)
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
        `StudentT` or `Laplace`, of which `noise_std` is the scale; or for counts `Poisson` or `NegativeBinomial`.
        By default it is Gaussian.
    limits : (float or None, float or None), optional
        The range that it can report. A reading at or past a limit means "somewhere past it".
    total : bool
        Whether it reads the integral of `expression` since its last reading, or since `t0`.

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
    total: bool = False

    def __post_init__(self) -> None:
        if self.scale not in ("linear", "log"):
            raise ModelError(f"A sensor's scale must be 'linear' or 'log', got {self.scale!r}.")
        check_choice("total", self.total, (True, False))
        self._check_noise()
        self._check_limits()
        if self.period is not None:
            self._check_period()

    @property
    def range(self) -> tuple[float, float]:
        lower, upper = self.limits
        return -math.inf if lower is None else lower, math.inf if upper is None else upper

    def _check_noise(self) -> None:
        object.__setattr__(self, "noise", NORMAL if self.noise is None else self.noise)
        if not isinstance(self.noise, NoiseLaw):
            raise ModelError(
                f"A sensor's noise must be a law such as pf.StudentT(4) or pf.Poisson(), got {self.noise!r}. Its size "
                "goes into noise_std."
            )
        if self.noise.is_count and (self.scale == "log" or self.period is not None):
            raise ModelError(f"A sensor with the noise {self.noise!r} counts, so it takes no log scale and no period.")

    def _check_limits(self) -> None:
        given: Any = self.limits
        given = (None, None) if given is None else given
        try:
            lower, upper = map(_as_limit, given)
            object.__setattr__(self, "limits", (lower, upper))
            in_order = self.range[0] < self.range[1] and given[0] != math.inf and given[1] != -math.inf
        except (TypeError, ValueError):
            in_order = False
        if not in_order:
            raise ModelError(
                f"A sensor's limits must be two numbers (lower, upper) in increasing order, with None for no limit, "
                f"got {given!r}."
            )
        for limit in (each for each in self.limits if each is not None):
            if self.scale == "log" and limit <= 0:
                raise ModelError(f"The limits of a log-scale sensor must be positive, got {given!r}.")
            if self.noise.is_count and (limit < 0 or limit % 1):
                raise ModelError(f"The limits of a count must be whole numbers from 0, got {given!r}.")

    def _check_period(self) -> None:
        if self.limits != (None, None):
            raise ModelError("A sensor cannot have both a period and limits. Drop one of them.")
        period: Any = self.period
        if getattr(period, "is_real", False) and getattr(period, "is_number", False):
            object.__setattr__(self, "period", float(period))
        check_positive("period", self.period)
        if self.scale == "log":
            raise ModelError("A sensor cannot have both a period and scale='log'. Drop one of them.")

    def _notes(self) -> str:
        """How it differs from a plain sensor."""
        notes = {
            "total": self.total,
            "log scale": self.scale == "log",
            f"period {self.period or 0:.4g}": self.period,
            repr(self.noise): self.noise != NORMAL,
            f"limits {self.range[0]:g} to {self.range[1]:g}": self.limits != (None, None),
        }
        return f" ({', '.join(shown)})" if (shown := [note for note, holds in notes.items() if holds]) else ""


def _as_limit(limit: Any) -> float | None:
    return None if limit is None or math.isinf(limit) else float(limit)


def nearest_turn(angles: np.ndarray, centres: np.ndarray | float, period: np.ndarray | float) -> np.ndarray:
    """`angles` moved by whole periods to be near `centres`. With a period of zero they stay."""
    return angles - period * np.rint((angles - centres) / np.where(period, period, np.inf))
