"""Numerical estimates with a bound on their error."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcefilt.runtime.errors import warn_accuracy

TOLERATED_ERROR = 0.02
"""A figure whose relative error bound is larger than this comes with a warning."""

BATCHES = 8
"""Quasi-random points come in this many independent batches, whose scatter gives the error."""


class Measurement(NamedTuple):
    """Figures from one rule, and the scale on which the error of each counts.

    Both have the shape ``(..., items, figures)``. The figures of one item belong together, as the moments of one
    component do, and so they are always taken from the same rule.
    """

    figures: np.ndarray
    scales: np.ndarray


@dataclass(frozen=True)
class Estimate:
    """The ``(items, figures)`` of a `Measurement` with their scales, and a bound on the error of each."""

    figures: np.ndarray
    errors: np.ndarray
    scales: np.ndarray

    @classmethod
    def from_batches(cls, figures: np.ndarray, scales: np.ndarray) -> Estimate:
        """Average independent batches along the first axis, with three standard errors as the bound."""
        standard_errors = figures.std(axis=0, ddof=1) / math.sqrt(len(figures))
        return cls(figures.mean(axis=0), 3 * standard_errors, scales.mean(axis=0))

    @cached_property
    def relative_errors(self) -> np.ndarray:
        """The largest error of each item on its scale. An error that is not finite counts as 1."""
        with np.errstate(all="ignore"):
            ratios = np.where(self.errors == 0, 0.0, self.errors / self.scales)
        return np.where(np.isfinite(ratios), ratios, 1.0).max(axis=1, initial=0.0)

    @property
    def worst(self) -> float:
        """The largest relative error."""
        return float(self.relative_errors.max(initial=0.0))

    def covers(self, figures: np.ndarray, margin: np.ndarray | float = 0.0) -> np.ndarray:
        """Tell for each item whether `figures` lie within the error bound, widened by `margin` and by rounding."""
        return np.all(np.abs(self.figures - figures) <= self.errors + margin + 1e-9 * self.scales, axis=1)

    def replaced(self, items: np.ndarray, other: Estimate) -> Estimate:
        """Take the marked `items` from `other`."""
        if items.all():
            return other
        return Estimate(
            np.where(items[:, None], other.figures, self.figures),
            np.where(items[:, None], other.errors, self.errors),
            np.where(items[:, None], other.scales, self.scales),
        )


def report_unconverged(error: float, what: str) -> None:
    """Warn if the relative error bound of a figure is past `TOLERATED_ERROR`."""
    if error > TOLERATED_ERROR:
        warn_accuracy(
            f"The integral for {what} did not converge, and may be off by {min(error, 1.0):.0%} or more. A moment that "
            "is dominated by a heavy tail, a pole or a rare event may not even exist. Use .quantile or .cdf, or narrow "
            "the inputs."
        )
