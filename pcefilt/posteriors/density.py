"""The density that a posterior is proportional to: a prior's `Unknowns` times a `Likelihood`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.density import Derivatives, LogDensity
from pcefilt.posteriors.unknowns import Unknowns

MOST_NUMBERS = 2**23
"""How many numbers one array of values at nodes may hold."""

_MOST_AT_ONCE = 1024  # runs, so that the progress bar moves


class Fit(NamedTuple):
    """The ``(Q,)`` log-likelihoods at some nodes, and the ``(readings, Q)`` residuals behind them, with their stds."""

    log_likelihood: np.ndarray
    residuals: np.ndarray
    stds: np.ndarray

    @classmethod
    def of_independent(cls, residuals: np.ndarray, stds: np.ndarray) -> Fit:
        """Return the fit of readings with independent Gaussian noise."""
        squares = np.square(residuals / stds).sum(axis=0)
        normalisation = np.log(stds * np.sqrt(2 * np.pi)).sum(axis=0)
        return cls(-0.5 * squares - normalisation, residuals, np.broadcast_to(stds, residuals.shape))


class Likelihood(ABC):
    """The likelihood of the data, as a function of the unknowns in their own units.

    Attributes
    ----------
    readings : int
        How many values were measured.
    size : int
        How many numbers one run takes to hold.
    lanes : int
        How many runs go at the cost of one.
    work : float
        The effort so far, in units of about a nanosecond that are alike on every machine. It is zero if it is unknown.
    is_rough : bool
        Whether its own errors make it ragged on a fine scale.
    """

    readings: int
    size: int
    lanes = 1
    work = 0.0
    is_rough = False

    @abstractmethod
    def __call__(self, values: np.ndarray) -> Fit:
        """Return the fit at ``(unknowns, Q)`` values. Where the model fails, the log-likelihood is NaN."""

    def exact_derivatives(self, values: np.ndarray, jacobians: np.ndarray) -> Derivatives:
        """Return the derivatives by d coordinates, from the sensitivities of the model. They are NaN without those.

        The ``(unknowns, Q)`` values have ``(unknowns, d, Q)`` `jacobians` by the coordinates.
        """
        _, size, count = jacobians.shape
        return Derivatives(np.full(count, np.nan), np.full((count, size), np.nan), np.full((count, size, size), np.nan))

    def coarsen(self) -> None:
        """Become as inexact as a search far from the data can bear, until `sharpen` is called."""
        return

    def sharpen(self, stds: np.ndarray) -> bool:
        """Become more exact if the readings' `stds` need that. Return whether they did."""
        return False


class PosteriorDensity(LogDensity):
    """The prior times the likelihood, over the coordinates of the `unknowns`."""

    def __init__(self, unknowns: Unknowns, likelihood: Likelihood, advance: Callable[[int], object] = int) -> None:
        super().__init__(unknowns.prior, advance)
        self.unknowns = unknowns
        self.likelihood = likelihood

    @property
    def work(self) -> float:
        return self.likelihood.work

    @property
    def is_rough(self) -> bool:
        return self.likelihood.is_rough

    @property
    def is_flat(self) -> np.ndarray:
        return self.unknowns.is_flat

    @np.errstate(all="ignore")
    def fit(self, points: np.ndarray) -> Fit:
        """Return the likelihood's fit at ``(d, Q)`` points."""
        values = self.unknowns.values(points)
        fit = self.likelihood(values)
        fit.log_likelihood[np.isnan(values).any(axis=0)] = -np.inf
        self.count(fit.log_likelihood)
        return fit._replace(log_likelihood=fit.log_likelihood - self.unknowns.log_mass_inside)

    def _batches(self, count: int, runs_each: int = 1) -> list[slice]:
        step = max(min(MOST_NUMBERS // self.likelihood.size, _MOST_AT_ONCE) // runs_each, 1)
        return [slice(start, start + step) for start in range(0, count, step)]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.log_likelihoods(points) + self.prior.log_density(points)

    def log_likelihoods(self, points: np.ndarray) -> np.ndarray:
        """Return the log-likelihood alone at each of ``(d, Q)`` points."""
        parts = [self.fit(points[:, batch]).log_likelihood for batch in self._batches(points.shape[1])]
        return np.concatenate([[], *parts])

    def derivatives(self, points: np.ndarray, steps: np.ndarray) -> Derivatives:
        of_likelihood = self.likelihood_derivatives(points, steps)
        gradients, precisions = self.prior.derivatives(points)
        values = of_likelihood.values + self.prior.log_density(points)
        return Derivatives(values, of_likelihood.gradients + gradients, of_likelihood.precisions + precisions)

    def likelihood_derivatives(self, points: np.ndarray, steps: np.ndarray) -> Derivatives:
        """Return the derivatives of the log-likelihood alone, by forward differences."""
        batches = self._batches(points.shape[1], self.runs_per_gradient)
        parts = [self._batch_derivatives(points[:, batch], steps[:, batch]) for batch in batches]
        return Derivatives(*map(np.concatenate, zip(*parts, strict=True)))

    def _batch_derivatives(self, points: np.ndarray, steps: np.ndarray) -> Derivatives:
        return derivatives_of(self.fit, points, steps)

    @np.errstate(all="ignore")
    def exact_derivatives(self, points: np.ndarray, jacobians: Callable[[np.ndarray], np.ndarray]) -> Derivatives:
        """Return `Likelihood.exact_derivatives` at ``(d, Q)`` points, with a function that gives its `jacobians`."""
        parts = []
        for batch in self._batches(points.shape[1], 2 * self.runs_per_gradient):
            own = points[:, batch]
            parts.append(self.likelihood.exact_derivatives(self.unknowns.values(own), jacobians(own)))
        values, gradients, precisions = map(np.concatenate, zip(*parts, strict=True))
        self.count(np.repeat(values[~np.isnan(values)], self.runs_per_gradient))
        return Derivatives(values - self.unknowns.log_mass_inside, gradients, precisions)


@np.errstate(all="ignore")
def derivatives_of(fit: Callable[[np.ndarray], Fit], points: np.ndarray, steps: np.ndarray) -> Derivatives:
    """Return the derivatives of a log-likelihood by forward differences. The precision is Fisher's information."""
    size = len(points)
    stencils = points[..., None] + steps[..., None] * np.eye(size, size + 1, 1)[:, None]
    values, residuals, stds = (each.reshape(-1, *stencils.shape[1:]) for each in fit(stencils.reshape(size, -1)))
    changes = [residuals[..., 1:] - residuals[..., :1], np.sqrt(2) * (stds[..., 1:] - stds[..., :1])]
    jacobians = np.moveaxis(np.concatenate([each / stds[..., :1] for each in changes]) / steps.T, 0, 1)
    quotients = (values[0, :, 1:] - values[0, :, :1]) / steps.T
    is_usable = np.isfinite(quotients) & (np.abs(jacobians) < 1e100).all(axis=1)  # Else the model fails on that side.
    jacobians = np.where(is_usable[:, None], jacobians, 0.0)
    information = jacobians.mT @ jacobians
    # The second term takes the curvature out of the forward difference.
    gradients = np.where(is_usable, quotients, 0.0) + 0.5 * steps.T * np.diagonal(information, 0, 1, 2)
    return Derivatives(values[0, :, 0], gradients, information)
