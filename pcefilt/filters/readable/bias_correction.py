"""What an affine map leaves out of the score when the states are noisy.

The score of a map f with noise covariance Q is E[∇fᵀ·λ] over the posterior, where λ = Q⁻¹·(residual). An affine map
gives E[∇f]ᵀ·E[λ] alone, which finds the joint mode of states and parameters. With process noise the states never
become certain, so that mode is biased however long the record. The rest, g = ∇²f : Cov(q, λ), is kept as a factor
exp(g·(q − centre)) on the density. It is zero about a forecast, which knows nothing of the residual.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pcefilt.algebra.variable import RandomVariable, cov
from pcefilt.filters.innovation import Innovation
from pcefilt.filters.readable.gauss_newton import Epoch
from pcefilt.filters.readable.iteration import Gaussian, Linearisation, turned_back
from pcefilt.filters.readable.safeguards import GuardedWindow
from pcefilt.numerics.gain import solve_gain


class CorrectedWindow(GuardedWindow):
    """The window for a model with process noise."""

    def condition(
        self, before: Epoch, epoch: Epoch, q: RandomVariable, germs: RandomVariable
    ) -> tuple[RandomVariable, RandomVariable]:
        q, germs = super().condition(before, epoch, q, germs)
        exponent = (epoch.transition_correction * (before.filtered(germs) - epoch.transition.centre)).sum()
        if epoch.measured:
            exponent += (epoch.sensors_correction * (q - epoch.sensors.centre)).sum()
        epoch.log_likelihood += exponent.mean() + exponent.var() / 2
        return q + cov(q, exponent), germs + cov(germs, exponent)

    def relinearise(self, epochs: list[Epoch], k: int, step: float) -> dict[str, RandomVariable]:
        epoch, later, q = epochs[k], epochs[min(k + 1, len(epochs) - 1)], epochs[k].filtered(self.germs)
        if self.has_curved_sensors(epochs, k):
            of_sensors = _sensor_covariance(epoch.sensors, epoch.innovation, epoch.smoothed)
        of_transition = _transition_covariance(q, self.predict(later, q), later.smoothed)
        fitted = super().relinearise(epochs, k, step)
        if "sensors" in fitted:
            wanted = self.correction(fitted["sensors"], epoch, of_sensors)
            epoch.sensors_correction = (1 - step) * epoch.sensors_correction + step * wanted
        if "transition" in fitted:
            wanted = self.correction(fitted["transition"], epoch, of_transition)
            later.transition_correction = (1 - step) * later.transition_correction + step * wanted
        return fitted

    def correction(self, f: RandomVariable, epoch: Epoch, covariance: np.ndarray) -> np.ndarray:
        """∇²f : `covariance`, from the expansion of f over the point of `epoch`."""
        point, largest = epoch.point, self.thresholds.largest_correction * epoch.spread
        root, curvatures = point.root + np.diag(point.std == 0), cov(f, self.germs[:, None] * self.germs)
        shift = np.einsum("fjk,kf->j", curvatures, np.linalg.solve(root, covariance[:, : len(f)]))
        weight = min(1.0, largest / (np.linalg.norm(shift) + 1e-300))
        return weight * np.linalg.solve(root.T, shift)

    def is_stale(self, epochs: list[Epoch], k: int, step: float, is_first_step: bool) -> bool:
        errors = self.errors_at(epochs, k)
        may_leave = bool(errors) and (self.limits.lag > 0 or max(errors) < self.limits.settled_error)
        due = is_first_step and may_leave and self.thresholds.renews_leavers
        return due or super().is_stale(epochs, k, step, is_first_step)

    def overshoot_test(self, epochs: list[Epoch]) -> Callable[[], bool]:
        trail = [epochs[0].point]

        def overshot() -> bool:
            trail.append(epochs[0].smoothed)
            return self.thresholds.damps_overshoot and turned_back(trail)

        return overshot


def _transition_covariance(before: RandomVariable, forecast: RandomVariable, smoothed: Gaussian) -> np.ndarray:
    """Cov(q, λ) = G·(P − F)·F⁻¹, with the smoother's gain G and the forecast's covariance F. It needs no Q⁻¹."""
    gain = solve_gain(cov(before, forecast), forecast.cov())
    return solve_gain(gain @ (smoothed.root @ smoothed.root.T - forecast.cov()), forecast.cov())


def _sensor_covariance(sensors: Linearisation, seen: Innovation, smoothed: Gaussian) -> np.ndarray:
    """Cov(q, λ) = −P·Hᵀ·R⁻¹, over the sensors that were measured."""
    slope, noise_root = (matrix * seen.measured[:, None] for matrix in (sensors.slope, sensors.error_root))
    noise = noise_root @ noise_root.T
    noise[seen.measured, seen.measured] += seen.noise.variances  # of the matched readings
    return -solve_gain(smoothed.root @ (slope @ smoothed.root).T, noise)
