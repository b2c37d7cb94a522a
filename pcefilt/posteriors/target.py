"""The density that a posterior is proportional to, and the budget for evaluating it."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcefilt.posteriors.unknowns import Unknowns

MOST_NUMBERS = 2**23
"""In one array of values at nodes."""

_MOST_AT_ONCE = 1024  # runs, so that the progress bar moves


class Fit(NamedTuple):
    """The ``(Q,)`` log-likelihoods at some nodes, and the ``(readings, Q)`` misses behind them, with their stds."""

    log_likelihood: np.ndarray
    misses: np.ndarray
    stds: np.ndarray

    @classmethod
    def of_independent(cls, misses: np.ndarray, stds: np.ndarray) -> Fit:
        squares, scales = np.square(misses / stds).sum(axis=0), np.log(stds * np.sqrt(2 * np.pi)).sum(axis=0)
        return cls(-0.5 * squares - scales, misses, np.broadcast_to(stds, misses.shape))


class Slopes(NamedTuple):
    """Of the log-density at S points: its values, its ``(S, d)`` gradients, and the local precisions."""

    values: np.ndarray
    gradients: np.ndarray
    precisions: np.ndarray


class Likelihood(ABC):
    """Of the data, as a function of the unknowns in their own units.

    Attributes
    ----------
    readings, size, lanes : int
        How many values were measured, how many numbers one run takes to hold, and how many runs go at the cost of one.
    work : float
        The effort so far, in units of about a nanosecond that are alike on every machine. Zero if it is not known.
    is_rough : bool
        Whether its own errors make it ragged on a fine scale.
    """

    readings: int
    size: int
    lanes, work, is_rough = 1, 0.0, False

    @abstractmethod
    def __call__(self, values: np.ndarray) -> Fit:
        """At ``(unknowns, Q)`` values. Where the model fails, the log-likelihood is NaN."""

    def coarsen(self) -> None:
        """Become as inexact as a search far from the data can bear, until `sharpen` is called."""
        return

    def sharpen(self, stds: np.ndarray) -> bool:
        """Become more exact if the readings' `stds` need that, and say whether they did."""
        return False


class Target:
    """Prior times likelihood, over coordinates u in which the prior is standard normal, or a mixture near that.

    Attributes
    ----------
    most_runs, most_work : int and float
        The budget.
    stencil : int
        The runs that the slopes at one point take.
    """

    def __init__(self, unknowns: Unknowns, likelihood: Likelihood, advance: Callable[[int], object] = int) -> None:
        self.unknowns, self.likelihood, self.advance = unknowns, likelihood, advance
        self.prior, self.size = unknowns.prior, unknowns.prior.means.shape[1]
        self.runs, self.failed, self.stencil = 0, 0, self.size + 1
        self.most_runs, self.most_work = sys.maxsize, np.inf

    @property
    def room(self) -> int:
        """The runs that are left."""
        work = self.likelihood.work
        by_work = (self.most_work - work) * self.runs / work if work else np.inf
        return int(max(min(self.most_runs - self.runs, by_work), 0))

    @np.errstate(all="ignore")
    def fit(self, points: np.ndarray) -> Fit:
        values = self.unknowns.values(points)
        fit, outside = self.likelihood(values), np.isnan(values).any(axis=0)
        fit.log_likelihood[outside] = -np.inf
        self.count(fit.log_likelihood)
        return fit._replace(log_likelihood=fit.log_likelihood - self.unknowns.log_mass_inside)

    def count(self, outcomes: np.ndarray) -> None:
        """Note a run for each, which failed if it is NaN."""
        self.runs, self.failed = self.runs + len(outcomes), self.failed + int(np.isnan(outcomes).sum())
        self.advance(len(outcomes))

    def _batches(self, count: int, runs_each: int = 1) -> list[slice]:
        step = max(min(MOST_NUMBERS // self.likelihood.size, _MOST_AT_ONCE) // runs_each, 1)
        return [slice(start, start + step) for start in range(0, count, step)]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """NaN where the model fails."""
        parts = [self.fit(points[:, batch]).log_likelihood for batch in self._batches(points.shape[1])]
        return np.concatenate([[], *parts]) + self.prior.log_density(points)

    def slopes(self, points: np.ndarray, steps: np.ndarray) -> Slopes:
        """By forward differences over ``(d, S)`` `steps`. A noise level enters by its Fisher information."""
        parts = [
            self._slopes(points[:, batch], steps[:, batch]) for batch in self._batches(len(points.T), self.stencil)
        ]
        values, gradients, information = map(np.concatenate, zip(*parts, strict=True))
        pulls, precisions = self.prior.slopes(points)
        return Slopes(values + self.prior.log_density(points), gradients + pulls, information + precisions)

    def _slopes(self, points: np.ndarray, steps: np.ndarray) -> Slopes:
        return slopes_of(self.fit, points, steps)


@np.errstate(all="ignore")
def slopes_of(fit: Callable[[np.ndarray], Fit], points: np.ndarray, steps: np.ndarray) -> Slopes:
    """Those of a log-likelihood."""
    size = len(points)
    stencils = points[..., None] + steps[..., None] * np.eye(size, size + 1, 1)[:, None]
    values, misses, stds = (each.reshape(-1, *stencils.shape[1:]) for each in fit(stencils.reshape(size, -1)))
    changes = [misses[..., 1:] - misses[..., :1], np.sqrt(2) * (stds[..., 1:] - stds[..., :1])]
    jacobians = np.moveaxis(np.concatenate([each / stds[..., :1] for each in changes]) / steps.T, 0, 1)
    rises = (values[0, :, 1:] - values[0, :, :1]) / steps.T
    usable = np.isfinite(rises) & (np.abs(jacobians) < 1e100).all(axis=1)  # else that side of the point fails
    jacobians = np.where(usable[:, None], jacobians, 0.0)
    information = jacobians.mT @ jacobians
    gradients = np.where(usable, rises, 0.0) + 0.5 * steps.T * np.diagonal(information, 0, 1, 2)
    return Slopes(values[0, :, 0], gradients, information)
