"""The Kalman filter and the Rauch-Tung-Striebel smoother on the affine maps of a window."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pcefilt.algebra.variable import RandomVariable, concatenate, cov
from pcefilt.filters.innovation import Innovation
from pcefilt.filters.readable.epoch import Epoch, Setup
from pcefilt.filters.readable.iteration import Gaussian, Linearisation, standard_normals
from pcefilt.filters.updates.square_root import SquareRootUpdate
from pcefilt.modelling.additive_noise import Noise
from pcefilt.numerics import linalg


def predict(epoch: Epoch, q: RandomVariable) -> RandomVariable:
    """Return the forecast of `epoch` from the variables before it. The states move, and the parameters stay."""
    x = epoch.transition(q)
    return concatenate([x, q[len(x) :]])


def update(setup: Setup, before: Epoch, epoch: Epoch) -> Epoch:
    """Predict `epoch` and condition it on its values. For the smoother, the germs before are conditioned too."""
    n = len(setup.germs)
    germs_before = standard_normals(n)
    q = predict(epoch, before.filtered(germs_before))
    joint = concatenate([q, germs_before])
    y = epoch.sensors(q)  # It holds the noise already.
    innovation = Innovation.between(epoch.values, y.coefficients, Noise(np.zeros(len(y))), setup.problem.periods)
    innovation = innovation.matched(setup.problem, epoch.values, epoch.details, epoch.levels)
    measured = innovation.measured
    nis = log_likelihood = 0.0
    if measured.any():
        joint = SquareRootUpdate()(joint, y[measured], innovation.values, innovation.noise)
        nis = innovation.nis
        log_likelihood = innovation.log_density

    if setup.limits.corrects_bias:  # The density is multiplied by the exponential of this.
        exponent = epoch.transition_correction @ (before.filtered(joint[n:]) - epoch.transition.centre)
        exponent += epoch.sensors_correction @ (joint[:n] - epoch.sensors.centre)
        joint += cov(joint, exponent)
        log_likelihood += exponent.mean() + exponent.var() / 2

    filtered, germs = _standardise(joint[:n])
    innovations, stds = np.full((2, len(y)), np.nan)
    innovations[measured], stds[measured] = innovation.reported
    matched_stds = np.zeros(len(y))
    matched_stds[measured] = np.sqrt(innovation.noise.variances)
    return replace(
        epoch,
        filtered=filtered,
        backward=Linearisation.fit(joint[n:], Gaussian(np.zeros(n), np.eye(n)), germs),
        innovations=innovations,
        innovation_stds=stds,
        matched_stds=matched_stds,
        nis=nis,
        log_likelihood=log_likelihood,
    )


def _standardise(x: RandomVariable) -> tuple[Gaussian, RandomVariable]:
    """Write a Gaussian variable as ``moments(germs)``, with one standard normal for each component."""
    directions, upper = linalg.qr(x.coefficients[:, 1:].T)
    signs = np.copysign(1.0, np.diag(upper))
    return Gaussian(x.mean(), upper.T * signs), x.with_coefficients(np.pad((directions * signs).T, [(0, 0), (1, 0)]))


def refilter(setup: Setup, epochs: list[Epoch], first: int) -> list[Epoch]:
    """Update the epochs from number `first` on, which must not be the anchor."""
    filtered = epochs[:first]
    for epoch in epochs[first:]:
        filtered.append(update(setup, filtered[-1], epoch))
    return filtered


def smooth(setup: Setup, epochs: list[Epoch]) -> list[Epoch]:
    """Condition all epochs on all their values. In the germs of each filtered belief, the gain needs no inverse."""
    germs = setup.germs
    smoothed = []
    for epoch in reversed(epochs):
        smoothed.append(replace(epoch, smoothed=Gaussian.of(epoch.filtered(germs))))
        germs = Gaussian.of(epoch.backward(germs))(setup.germs)  # So their number does not grow.
    return smoothed[::-1]
