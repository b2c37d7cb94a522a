"""What a best fit maximises: the log-likelihood, or the log-posterior in the user's units.

The search moves in the prior's standard normal coordinates u, in which every bound is infinitely far away. A barrier,
``-weight |u|² / 2``, keeps it where the gradient has not yet vanished, and is then lowered to nothing, as in an
interior-point method. With a weight of 1 and no prior, the objective is the density that `smooth` searches.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.density import Derivatives, LogDensity
from pcefilt.numerics.trust_region import Maximum, local_maxima
from pcefilt.posteriors.density import PosteriorDensity
from pcefilt.posteriors.point.named import NamedUnknowns

NO_BARRIER = 1e-10
"""This weight moves no estimate visibly. It still holds an unknown that has no effect at the centre of its prior."""

_STEPS_PER_WEIGHT = 25  # The optimiser may take so many steps before the barrier is lowered again.
_FINE_STEP = 1e-4  # A central difference spans so many stds of the posterior along its axis.
_ROUGH_STEP = 1e-2  # For a density that is ragged on a fine scale, it spans so many.
_WIDEST_STEP = 1e-2  # It never spans more stds of the prior than this.
_FINER_RUNS = 1e-3  # Estimates with many digits need runs that would do for this share of the noise.


@dataclass(frozen=True)
class Objective:
    """The log-likelihood of a `density`, in the units of the data, and its log-prior if it `has_prior`.

    `log_constant` takes the likelihood from the sensors' scales to those units. Compiled runs cannot be pickled, so
    a copy is made by `rebuild`, which takes `has_prior`.
    """

    density: PosteriorDensity
    named: NamedUnknowns
    log_constant: float
    has_prior: bool
    rebuild: Callable[[bool], Objective]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.rebuild, (self.has_prior,)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the values at ``(d, Q)`` points. They are NaN where the model fails."""
        values = self.density.log_likelihoods(points) + self.log_constant
        return values + self.named.log_prior(points).values if self.has_prior else values

    def without_prior(self) -> Objective:
        """Return the objective that is the log-likelihood alone."""
        return replace(self, has_prior=False)

    def derivatives(self, points: np.ndarray, steps: np.ndarray) -> Derivatives:
        """Return the values, gradients and Fisher information, by forward differences with ``(d, S)`` `steps`."""
        return self._completed(self.density.likelihood_derivatives(points, steps), points)

    def fine_derivatives(self, points: np.ndarray, steps: np.ndarray | None = None) -> Derivatives:
        """Return the derivatives from the model's sensitivities, and by central differences where it has none.

        Without `steps`, those of the differences suit the information at each point.
        """
        found = self.density.exact_derivatives(points, self.named.variable_jacobians)
        is_exact = np.isfinite(found.values)
        is_exact &= np.isfinite(found.gradients).all(axis=1) & np.isfinite(found.precisions).all(axis=(1, 2))
        if not is_exact.all():
            others = points[:, ~is_exact]
            steps = self._fine_steps(others) if steps is None else steps[:, ~is_exact]
            forward = self.density.likelihood_derivatives(others, steps)
            backward = self.density.likelihood_derivatives(others, -steps)
            for whole, one, other in zip(found, forward, backward, strict=True):
                whole[~is_exact] = (one + other) / 2
        return self._completed(found, points)

    @np.errstate(divide="ignore")
    def _fine_steps(self, points: np.ndarray) -> np.ndarray:
        """Return ``(d, S)`` steps that are small beside the stds which the Fisher information gives at each point."""
        share = _ROUGH_STEP if self.density.is_rough else _FINE_STEP
        steps = np.full(points.shape, share / 100)
        for _ in range(2):
            information = np.diagonal(self.density.likelihood_derivatives(points, steps).precisions, 0, 1, 2)
            steps = np.clip(share / np.sqrt(information.T), 1e-12, _WIDEST_STEP)
        return steps

    def _completed(self, of_likelihood: Derivatives, points: np.ndarray) -> Derivatives:
        """Add the constant, and any prior, to the derivatives of the log-likelihood."""
        found = of_likelihood._replace(values=of_likelihood.values + self.log_constant)
        if self.has_prior:
            found = Derivatives(*map(np.add, found, self.named.log_prior(points)))
        return found

    def sharpen_runs(self, point: np.ndarray, share_of_noise: float = _FINER_RUNS) -> None:
        """Make the runs as exact as that share of the noise at a point would need, if the model can be run so."""
        density = self.density
        stds = density.fit(point[:, None]).stds[:, 0]
        has_changed = density.likelihood.sharpen(share_of_noise * stds)
        if has_changed and not np.isfinite(self(point[:, None])[0]):
            density.likelihood.coarsen()
            density.likelihood.sharpen(stds)

    def ascend(
        self, point: np.ndarray, weights: tuple[float, ...], budget: Budget, across: np.ndarray | None = None
    ) -> np.ndarray:
        """Optimise from a point while the barrier goes through these `weights`, and return the end.

        If `across` is a unit vector, the point moves only at right angles to it.
        """
        for weight in weights:
            density = BarrierDensity(self, weight, is_fine=weight <= NO_BARRIER)
            ends = local_maxima(
                density,
                point[:, None],
                budget,
                steps=_STEPS_PER_WEIGHT,
                longest=np.inf,
                across=across,
                tolerance=weight / 100,
            )
            point = ends[0].centre if ends else point
        return point

    def at(self, point: np.ndarray) -> Maximum:
        """Return the value and the precision at a point."""
        values, _, precisions = self.fine_derivatives(point[:, None])
        return Maximum(point, float(values[0]), precisions[0])


class BarrierDensity(LogDensity):
    """An `objective` with a barrier of this `weight`. Its runs are counted by the objective's density.

    If it `is_fine`, it has the objective's fine derivatives. A search takes the cheaper ones until its last steps.
    """

    def __init__(self, objective: Objective, weight: float, is_fine: bool = False) -> None:
        super().__init__(objective.density.prior)
        self.runs_per_gradient = objective.density.runs_per_gradient
        self._objective = objective
        self._weight = weight
        self._is_fine = is_fine

    @property
    def is_rough(self) -> bool:
        return self._objective.density.is_rough

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self._objective(points) - self._weight / 2 * np.sum(points**2, axis=0)

    def derivatives(self, points: np.ndarray, steps: np.ndarray) -> Derivatives:
        if self._is_fine:
            _, gradients, precisions = self._objective.fine_derivatives(points, steps / 30)
            # Trial points are compared with these values, so both must come from runs with the same errors.
            values = self._objective(points)
        else:
            values, gradients, precisions = self._objective.derivatives(points, steps)
        # On the way to a bound the map from u flattens, and that curvature is not in Fisher's information. This is
        # the term that Coleman and Li (1996) add.
        flattening = np.maximum(gradients * points.T, 0.0) * self._objective.density.is_flat
        return Derivatives(
            values - self._weight / 2 * np.sum(points**2, axis=0),
            gradients - self._weight * points.T,
            precisions + (self._weight + flattening[:, :, None]) * np.eye(self.size),
        )
