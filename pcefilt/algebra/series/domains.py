"""Where elementary functions are defined, and what happens to probability that lies elsewhere."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pcefilt.errors import ModelError, warn_accuracy

NEGLIGIBLE_MASS = 1e-6
INTOLERABLE_MASS = 0.01


class Domain(NamedTuple):
    """The interval in which one argument of a function must lie.

    A `singular` function is infinite at the ends. An `either_side` one accepts the mirror image of the
    interval as well, though not both at once.
    """

    lower: float = 0.0
    upper: float = math.inf
    singular: bool = True
    either_side: bool = False
    argument: int = 0

    def describe(self) -> str:
        if self.either_side:
            return "its argument is at or across zero"
        if math.isinf(self.upper):
            return f"its argument is {'at or ' if self.singular else ''}below {self.lower:g}"
        return f"its argument is outside [{self.lower:g}, {self.upper:g}]"

    def confine(self, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Limits at which to clip each row of `values`, and the largest probability outside the domain."""
        sign = np.where(self.either_side & (np.sign(values) @ weights < 0), -1.0, 1.0)
        values = values * sign[:, None]
        if self.singular:
            outside = (values <= self.lower) | (values >= self.upper)
        else:
            rounding = 1e-12 * (np.abs(values) @ weights)[:, None]
            outside = (values < self.lower - rounding) | (values > self.upper + rounding)
        mass = outside @ weights
        limits = np.tile([self.lower, self.upper], (len(values), 1)).astype(float)
        for row in np.flatnonzero(self.singular & outside.any(axis=1) & ~outside.all(axis=1)):
            # Stopping short of the pole, by little more than is lost anyway, keeps chance nodes off it.
            level, inside = min(10 * mass[row], mass[row] + 1e-4), ~outside[row]
            inner = _inner_range(values[row, inside], weights[inside], level)
            limits[row] = np.where(np.isfinite(limits[row]), inner, limits[row])
        low, high = np.sort(limits * sign[:, None], axis=1).T
        return low[:, None], high[:, None], float(mass.max(initial=0.0))


def _inner_range(values: np.ndarray, weights: np.ndarray, level: float) -> tuple[float, float]:
    order = np.argsort(values)
    low, high = (values[side[np.argmax(np.cumsum(weights[side]) >= level)]] for side in (order, order[::-1]))
    return low, high


def report_mass(mass: float, name: str, problem: str) -> None:
    """Refuse, or warn of, an operation that is undefined with probability `mass`."""
    message = f"{name} is ill-defined: {problem} with probability {mass:.2g}"
    remedy = "use an input that stays in range, such as `pf.lognormal` or `pf.uniform`"
    if mass > INTOLERABLE_MASS:
        raise ModelError(f"{message}; {remedy}")
    if mass > NEGLIGIBLE_MASS:
        warn_accuracy(f"{message}. That tail was cut off; {remedy}")


POSITIVE = Domain()
NON_NEGATIVE = Domain(singular=False)
NON_ZERO = Domain(either_side=True)

DOMAINS: dict[np.ufunc, Domain] = {
    np.log: POSITIVE,
    np.log2: POSITIVE,
    np.log10: POSITIVE,
    np.log1p: Domain(-1.0),
    np.sqrt: NON_NEGATIVE,
    np.reciprocal: NON_ZERO,
    np.divide: NON_ZERO._replace(argument=1),
    np.arcsin: Domain(-1.0, 1.0, singular=False),
    np.arccos: Domain(-1.0, 1.0, singular=False),
    np.arctanh: Domain(-1.0, 1.0),
    np.arccosh: Domain(1.0, singular=False),
}
