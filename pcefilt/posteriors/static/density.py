"""The posterior density of a static problem, for Gaussian errors and for those with a density of their own."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from pcefilt.algebra.variable import RandomVariable
from pcefilt.numerics.density import Derivatives
from pcefilt.posteriors.density import Fit, Likelihood, PosteriorDensity, forward_stencils
from pcefilt.posteriors.static.error_density import ErrorDensity, ErrorTerms
from pcefilt.posteriors.static.readings import Readings
from pcefilt.posteriors.unknowns import Unknowns

Predict = Callable[[np.ndarray], np.ndarray]
"""A model, from ``(unknowns, Q)`` values to ``(readings, Q)`` predictions, which are NaN where it fails."""

# During a search, the bounds of an error are replaced by Gaussian tails that begin at each of these scores in turn.
_WALLS = (1.0, 2.0, 3.0, 4.0)


def static_density(prior: RandomVariable, predict: Predict, readings: Readings, cost: float = 0.0) -> PosteriorDensity:
    """Return the density of the components of `prior`. The `cost` is the work of one run, if that is known."""
    unknowns = Unknowns(list(prior.reshape(-1)), [(-np.inf, np.inf)] * prior.size)
    if readings.densities:
        return _TabulatedPosterior(unknowns, _TabulatedLikelihood(predict, readings, cost))
    return PosteriorDensity(unknowns, _GaussianLikelihood(predict, readings, cost))


class _StaticLikelihood(Likelihood):
    """The likelihood of `readings` whose errors add to what `predict` returns. One run takes the work `cost`."""

    def __init__(self, predict: Predict, readings: Readings, cost: float) -> None:
        self._predict = predict
        self._data = readings
        self._cost = cost
        self.readings = len(readings.values)
        self.size = self.readings

    def errors(self, values: np.ndarray) -> np.ndarray:
        """Return the ``(readings, Q)`` measured values minus their predictions."""
        self.work += self._cost * values.shape[1]
        return self._data.values[:, None] - self._predict(values)


class _GaussianLikelihood(_StaticLikelihood):
    """The likelihood of jointly normal errors."""

    def __call__(self, values: np.ndarray) -> Fit:
        noise = self._data.noise
        residuals = noise.whiten(self.errors(values) - noise.mean()[:, None])
        return Fit.of_independent(residuals, np.ones((self.readings, 1)))


class _TabulatedLikelihood(_StaticLikelihood):
    """The likelihood of independent errors. During the search their bounds are soft, and harden step by step."""

    _walls: tuple[float, ...] = ()

    def coarsen(self) -> None:
        if any(density.is_bounded for density in self._data.densities):
            self._walls = _WALLS

    def sharpen(self, stds: np.ndarray) -> bool:
        was_soft = bool(self._walls)
        self._walls = self._walls[1:]
        return was_soft

    def _by_density(self, errors: np.ndarray) -> Iterator[tuple[ErrorDensity, np.ndarray]]:
        densities = self._data.densities
        return zip(densities, np.split(errors, len(densities)), strict=True)

    def terms(self, errors: np.ndarray) -> ErrorTerms:
        """Return the log-density of each of the ``(readings, Q)`` errors, with its derivatives."""
        wall = self._walls[0] if self._walls else None
        parts = [density.terms(rows, wall) for density, rows in self._by_density(errors)]
        return ErrorTerms(*np.concatenate(parts, axis=1))

    def __call__(self, values: np.ndarray) -> Fit:
        errors = self.errors(values)
        scores = np.vstack([density.normal_scores(rows) for density, rows in self._by_density(errors)])
        return Fit(self.terms(errors).log_densities.sum(axis=0), scores, np.ones(scores.shape))


class _TabulatedPosterior(PosteriorDensity):
    """A density whose derivatives difference only the model, as differences of the likelihood would cross its kinks."""

    likelihood: _TabulatedLikelihood

    @np.errstate(all="ignore")
    def _batch_derivatives(self, points: np.ndarray, steps: np.ndarray) -> Derivatives:
        size, count = points.shape
        stencils = forward_stencils(points, steps)
        errors = self.likelihood.errors(self.unknowns.values(stencils.reshape(size, -1)))
        self.count(errors.sum(axis=0))
        errors = errors.reshape(-1, count, size + 1)
        jacobians = (errors[..., 1:] - errors[..., :1]) / steps.T
        jacobians[~np.isfinite(jacobians)] = 0.0
        terms = self.likelihood.terms(errors[..., 0])
        return Derivatives(
            terms.log_densities.sum(axis=0) - self.unknowns.log_mass_inside,
            np.einsum("rs,rsi->si", terms.gradients, jacobians),
            np.einsum("rs,rsi,rsj->sij", terms.precisions, jacobians, jacobians),
        )
