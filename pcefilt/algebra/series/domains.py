"""Where elementary functions are defined, and what happens to probability that lies elsewhere."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.series.transforms import IDENTITY, Clamp, Transform
from pcefilt.runtime.errors import ModelError, warn_accuracy

NEGLIGIBLE_MASS = 1e-6
"""An operation that is undefined with at most this probability passes without a warning."""

INTOLERABLE_MASS = 0.01
"""An operation that is undefined with more than this probability is refused."""


class Confinement(NamedTuple):
    """The probability that an argument lies outside a domain, and how it is clipped in the series and the formula."""

    mass: float
    for_series: Clamp | Transform = IDENTITY
    for_formula: Clamp | Transform = IDENTITY


class Domain(NamedTuple):
    """The interval in which the argument number `argument` of a function must lie.

    A `singular` function is infinite at the ends, as the logarithm is at zero. With `either_side`, the argument may lie
    in the mirror image of the interval instead, as that of a reciprocal may be negative throughout.
    """

    lower: float = 0.0
    upper: float = math.inf
    singular: bool = True
    either_side: bool = False
    argument: int = 0

    def describe(self) -> str:
        """Word how an argument fails to lie in this domain, for a message."""
        if self.either_side:
            return "its argument is at or across zero"
        if math.isinf(self.upper):
            return f"its argument is {'at or ' if self.singular else ''}below {self.lower:g}"
        return f"its argument is outside [{self.lower:g}, {self.upper:g}]"

    @np.errstate(invalid="ignore")  # The values may be infinite.
    def confine(self, values: np.ndarray, weights: np.ndarray) -> Confinement:
        """Decide how to clip an argument that has these `values` at the nodes of a quadrature rule."""
        sign = -1.0 if self.either_side and np.sign(values) @ weights < 0 else 1.0
        values = values * sign

        def clamp(lower: float, upper: float) -> Clamp:
            ends = np.where(np.isfinite([self.lower, self.upper]), [lower, upper], [self.lower, self.upper])
            return Clamp(*np.sort(sign * ends).tolist())

        if not self.singular:
            excess = np.fmax(self.lower - values, values - self.upper)
            if not np.any(excess > 0):
                return Confinement(0.0)
            rounding = 1e-12 * (np.abs(values) @ weights)
            closed = clamp(self.lower, self.upper)
            return Confinement(float((excess > rounding) @ weights), closed, closed)
        outside = (values <= self.lower) | ((values >= self.upper) & np.isfinite(values))
        mass = float(outside @ weights)
        if outside.all() or not outside.any():
            return Confinement(mass)
        # A node just beside the pole would dominate the series, so slightly more is cut off than lies outside.
        inside = values[~outside]
        margin = min(10 * mass, mass + 1e-4)
        lowest = _quantile(inside, weights[~outside], margin)
        highest = -_quantile(-inside, weights[~outside], margin)
        off_the_pole = clamp(lowest, highest)
        if mass > NEGLIGIBLE_MASS:
            return Confinement(mass, off_the_pole, off_the_pole)
        if self.either_side:
            return Confinement(mass, off_the_pole)
        return Confinement(mass, off_the_pole, clamp(inside.min(), inside.max()))


def _quantile(values: np.ndarray, weights: np.ndarray, level: float) -> float:
    order = np.argsort(values)
    return values[order[np.argmax(np.cumsum(weights[order]) >= level)]]


def report_mass(mass: float, name: str, problem: str) -> None:
    """Refuse, or warn of, an operation that is undefined with probability `mass`."""
    message = f"The value of {name} is ill-defined: {problem} with probability {mass:.2g}."
    remedy = "Use an input that stays in range, such as `pf.lognormal` or `pf.uniform`."
    if mass > INTOLERABLE_MASS:
        raise ModelError(f"{message} {remedy}")
    if mass > NEGLIGIBLE_MASS:
        warn_accuracy(f"{message} That tail was cut off. {remedy}")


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
