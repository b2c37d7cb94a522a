"""What a data column measures."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np

from pcefilt.errors import ModelError, check_positive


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

    Examples
    --------
    >>> n, rate = sp.symbols("n rate")
    >>> growth = pf.Model({n: rate * n}, observe={"count": pf.Sensor(n, scale="log")})
    """

    expression: Any
    _: KW_ONLY
    scale: Literal["linear", "log"] = "linear"
    period: float | None = None

    def __post_init__(self) -> None:
        if self.scale not in ("linear", "log"):
            raise ModelError(f"A sensor's scale must be 'linear' or 'log', got {self.scale!r}.")
        if self.period is None:
            return
        if getattr(self.period, "is_real", False) and getattr(self.period, "is_number", False):
            object.__setattr__(self, "period", float(self.period))
        check_positive("period", self.period)
        if self.scale == "log":
            raise ModelError("A sensor cannot have both a period and scale='log'. Drop one of them.")


def nearest_turn(angles: np.ndarray, centres: np.ndarray | float, period: np.ndarray | float) -> np.ndarray:
    """`angles` moved by whole periods to be near `centres`. With a period of zero they stay."""
    return angles - period * np.rint((angles - centres) / np.where(period, period, np.inf))
