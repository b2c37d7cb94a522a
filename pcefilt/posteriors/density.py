"""The density that a posterior is proportional to: a prior's `Unknowns` times a `Likelihood`."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.density import Derivatives, LogDensity
from pcefilt.posteriors.unknowns import Unknowns

MOST_NUMBERS = 2**23
"""One array of values at nodes may hold so many numbers, which take 64 MB."""

_MOST_AT_ONCE = 1024  # A batch has at most so many runs, so that the progress bar moves.


class Fit(NamedTuple):
    """The ``(Q,)`` log-likelihoods at some nodes, and the ``(readings, Q)`` residuals behind them, with their stds.

    The residuals and stds give the search its Fisher information. Where the noise is not Gaussian, they are those of a
    Gaussian noise that holds about as much information.
    """

    log_likelihood: np.ndarray
    residuals: np.ndarray
    stds: np.ndarray

    @classmethod
    def of_independent(cls, residuals: np.ndarray, stds: np.ndarray) -> Fit:
        """Return the fit of readings with independent Gaussian noise."""
        scores = residuals / stds
        squares = np.einsum("rq,rq->q", scores, scores)
        normalisation = np.log(stds).sum(axis=0) + 0.5 * len(stds) * math.log(2 * math.pi)
        return cls(-0.5 * squares - normalisation, residuals, np.broadcast_to(stds, residuals.shape))


class Likelihood(ABC):
    """The likelihood of the data, as a function of the unknowns in their own units.

    Attributes
    ----------
    readings : int
        How many values were measured.
    size : int
        How many numbers one run holds in memory. It limits the size of a batch.
    lanes : int
        How many runs the solver makes side by side, at about the cost of one.
    work : float
        The effort so far, in units of about a nanosecond that are alike on every machine. It is zero if it is unknown.
    is_rough : bool
        Whether its numerical errors make it ragged on a fine scale, so that finite differences must be wide.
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
        """Loosen the tolerance of the runs as far as a search far from the data can bear, until `sharpen` is called."""
        return

    def sharpen(self, stds: np.ndarray) -> bool:
        """Tighten the tolerance of the runs if readings with these `stds` need that. Return whether it changed."""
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
        """Divide `count` points, each of which takes `runs_each` runs, into batches that fit into memory."""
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
        return _concatenated(parts)

    def _batch_derivatives(self, points: np.ndarray, steps: np.ndarray) -> Derivatives:
        return derivatives_of(self.fit, points, steps)

    @np.errstate(all="ignore")
    def exact_derivatives(self, points: np.ndarray, jacobians: Callable[[np.ndarray], np.ndarray]) -> Derivatives:
        """Return `Likelihood.exact_derivatives` at ``(d, Q)`` points, with a function that gives its `jacobians`."""
        parts = []
        for batch in self._batches(points.shape[1], 2 * self.runs_per_gradient):
            own = points[:, batch]
            parts.append(self.likelihood.exact_derivatives(self.unknowns.values(own), jacobians(own)))
        values, gradients, precisions = _concatenated(parts)
        self.count(np.repeat(values[~np.isnan(values)], self.runs_per_gradient))
        return Derivatives(values - self.unknowns.log_mass_inside, gradients, precisions)


def _concatenated(batches: list[Derivatives]) -> Derivatives:
    return Derivatives(*map(np.concatenate, zip(*batches, strict=True)))


def forward_stencils(points: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return ``(d, S, 1 + d)`` points: each of the ``(d, S)`` `points`, and then a step from it along each axis."""
    size = len(points)
    return points[..., None] + steps[..., None] * np.eye(size, size + 1, 1)[:, None]


@np.errstate(all="ignore")
def derivatives_of(fit: Callable[[np.ndarray], Fit], points: np.ndarray, steps: np.ndarray) -> Derivatives:
    """Return the derivatives of a log-likelihood at ``(d, S)`` points, by forward differences of its `fit`.

    The precision is the Fisher information of residuals r with stds s, which is ``Σ (∇r·∇rᵀ + 2·∇s·∇sᵀ) / s²``.
    """
    stencils = forward_stencils(points, steps)
    at_stencils = fit(stencils.reshape(len(points), -1))
    values, residuals, stds = (each.reshape(-1, *stencils.shape[1:]) for each in at_stencils)
    residual_changes = (residuals[..., 1:] - residuals[..., :1]) / stds[..., :1]
    std_changes = np.sqrt(2) * (stds[..., 1:] - stds[..., :1]) / stds[..., :1]
    jacobians = np.moveaxis(np.concatenate([residual_changes, std_changes]) / steps.T, 0, 1)
    quotients = (values[0, :, 1:] - values[0, :, :1]) / steps.T

    # An axis along which the step makes the model fail gets no gradient and no information.
    is_usable = np.isfinite(quotients) & (np.abs(jacobians) < 1e100).all(axis=1)
    jacobians = np.where(is_usable[:, None], jacobians, 0.0)
    information = jacobians.mT @ jacobians
    # The second term takes the curvature out of the forward difference.
    gradients = np.where(is_usable, quotients, 0.0) + 0.5 * steps.T * np.diagonal(information, 0, 1, 2)
    return Derivatives(values[0, :, 0], gradients, information)
