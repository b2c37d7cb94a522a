"""What an affine map leaves out of the score when the states are noisy.

The score of a map f with noise covariance Q is E[∇fᵀ·λ] over the posterior, where λ = Q⁻¹·(residual). An affine map
gives E[∇f]ᵀ·E[λ] alone, which finds the joint mode of states and parameters. With process noise the states never
become certain, so that mode is biased however long the record. The rest, g = ∇²f : Cov(q, λ), is kept as a factor
exp(g·(q − centre)) on the density. It is zero about a forecast, which knows nothing of the residual.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pcefilt.algebra.variable import RandomVariable, cov
from pcefilt.filters.readable.epoch import Epoch, Setup
from pcefilt.filters.readable.kalman import predict
from pcefilt.numerics.gain import solve_gain


def correct_sensors(setup: Setup, old: Epoch, new: Epoch, step: float) -> Epoch:
    """Move the correction of sensors that were just linearised again. Here Cov(q, λ) = −P·Hᵀ·R⁻¹."""
    is_measured = ~np.isnan(old.values)[:, None]
    noise_root = np.hstack([old.sensors.error_root, np.diag(old.matched_stds)]) * is_measured
    root = old.smoothed.root
    covariance = -solve_gain(root @ (old.sensors.slope * is_measured @ root).T, noise_root @ noise_root.T)
    wanted = _correction(setup, new.readings, new, covariance)
    return replace(new, sensors_correction=(1 - step) * old.sensors_correction + step * wanted)


def correct_transition(setup: Setup, before: Epoch, old: Epoch, new: Epoch, step: float) -> Epoch:
    """Move the correction of a transition that was just linearised again.

    Here Cov(q, λ) = G·(P − F)·F⁻¹, with the smoother's gain G and the forecast's covariance F. It needs no Q⁻¹.
    """
    q = before.filtered(setup.germs)
    forecast = predict(old, q)
    gain = solve_gain(cov(q, forecast), forecast.cov())
    covariance = solve_gain(gain @ (old.smoothed.root @ old.smoothed.root.T - forecast.cov()), forecast.cov())
    wanted = _correction(setup, new.expansion[: len(new.transition.value)], before, covariance)
    return replace(new, transition_correction=(1 - step) * old.transition_correction + step * wanted)


def _correction(setup: Setup, coefficients: np.ndarray, epoch: Epoch, covariance: np.ndarray) -> np.ndarray:
    """Return ∇²f : `covariance`, from the `coefficients` of f over the point of `epoch`."""
    germs = setup.germs
    f = RandomVariable.from_coefficients(coefficients, setup.system.basis, germs.germs)
    curvatures = cov(f, germs[:, None] * germs)
    root = epoch.point.root + np.diag(epoch.point.std == 0)
    shift = np.einsum("fjk,kf->j", curvatures, np.linalg.solve(root, covariance[:, : len(f)]))
    largest = setup.limits.thresholds.largest_correction * epoch.spread
    return min(1.0, largest / (np.linalg.norm(shift) + 1e-300)) * np.linalg.solve(root.T, shift)
