"""Where elementary functions are defined, and what happens to probability that lies elsewhere."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.series.transforms import Clamp
from pcefilt.runtime.errors import ModelError, warn_accuracy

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

    def confine(self, values: np.ndarray, weights: np.ndarray) -> tuple[float, Clamp | None, Clamp | None]:
        """The probability outside the domain, and where to clip the argument: for the series, and for the formula."""
        sign = -1.0 if self.either_side and np.sign(values) @ weights < 0 else 1.0
        values = values * sign

        def clamp(lower: float, upper: float) -> Clamp:
            ends = np.where(np.isfinite([self.lower, self.upper]), [lower, upper], [self.lower, self.upper])
            return Clamp(*np.sort(sign * ends).tolist())

        if not self.singular:
            rounding = 1e-12 * (np.abs(values) @ weights)
            mass = ((values < self.lower - rounding) | (values > self.upper + rounding)) @ weights
            closed = clamp(self.lower, self.upper) if np.any((values < self.lower) | (values > self.upper)) else None
            return float(mass), closed, closed
        outside = (values <= self.lower) | (values >= self.upper) & np.isfinite(values)
        mass = float(outside @ weights)
        if outside.all() or not outside.any():
            return mass, None, None
        # Stopping short of the pole, by little more than is lost anyway, keeps chance nodes off it.
        inside = values[~outside]
        short = clamp(*_inner_range(inside, weights[~outside], min(10 * mass, mass + 1e-4)))
        if mass > NEGLIGIBLE_MASS:
            return mass, short, short
        return mass, short, None if self.either_side else clamp(inside.min(), inside.max())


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
