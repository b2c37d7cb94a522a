"""Carries a point through the model as a chaos expansion, and reads an affine map off the result."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pcefilt.algebra.variable import RandomVariable
from pcefilt.filters.readable.epoch import Epoch, Setup
from pcefilt.filters.readable.iteration import Gaussian, Linearisation
from pcefilt.modelling.additive_noise import Noise
from pcefilt.runtime.errors import DivergenceError
from pcefilt.solvers.solver import Interval


def linearise_transition(setup: Setup, before: Epoch, epoch: Epoch, safe: np.ndarray) -> tuple[Epoch, Epoch]:
    """Linearise the way from `before` to `epoch`, and return both. The model is known to work at the `safe` mean."""
    interval = Interval(before.time, epoch.time, before.inputs, epoch.inputs)

    def flow(q: np.ndarray) -> np.ndarray:
        return setup.system.advance(q, interval, at_prior=before.at_prior, pieces=epoch.pieces)

    if epoch.time > before.time:
        point, moved = expand(setup, flow, before.point, safe)
        epoch = replace(epoch, expansion=moved.coefficients, pieces=setup.system.pieces_needed)
    else:
        point = before.point
        moved = point(setup.germs)
        epoch = replace(epoch, expansion=before.expansion)

    states = len(setup.problem.model.states)
    x = moved[:states]
    curved = (x - x.truncate(1)).var()
    variance = x.var() + 1e-300
    change = (x - point(setup.germs)[:states]).var() + setup.limits.thresholds.still_share * variance
    return replace(before, point=point), replace(
        epoch,
        transition=Linearisation.fit(x, point, setup.germs),
        nonlinear_share=np.max(curved / variance),
        transition_error=np.max(curved / (variance if before.at_prior else change)) / before.spread**2,
    )


def linearise_sensors(setup: Setup, epoch: Epoch, safe: np.ndarray) -> Epoch:
    """Linearise the sensors, with their noise, over the point of `epoch`."""
    problem = setup.problem
    epoch = replace(epoch, sensor_error=0.0, sensor_share=0.0)
    if not epoch.is_measured:
        return epoch

    def sense(q: np.ndarray) -> np.ndarray:
        return setup.system.observe(q, epoch.time, epoch.inputs, at_prior=epoch.at_prior)

    point, readings = expand(setup, sense, epoch.point, safe)
    y = readings[: len(epoch.values)]
    noise = problem.noise_given(readings.coefficients, epoch.details)
    levels = np.sqrt(noise.variances)
    variances = noise.variances.copy()
    is_matched = problem.to_match(epoch.values, epoch.details)
    if is_matched.any():  # The update finds their noise.
        noise = Noise(variances * ~is_matched)
    for i in np.flatnonzero(is_matched):
        variances[i] = problem.laws[i].width(y[i].mean(), y[i].mean(), levels[i]) ** 2
    sensors = Linearisation.fit(y + noise.variable(), point, setup.germs)

    curved = np.where(np.isnan(epoch.values), 0.0, (y - y.truncate(1)).var())
    scale = np.minimum(y.var(), variances) + setup.limits.thresholds.noise_share * variances + 1e-12 * y.var()
    # Correlations are left out of this, or a precise sensor would seem curved wherever it has been read before.
    straight = sensors.slope**2 @ point.std**2
    return replace(
        epoch,
        point=point,
        sensors=sensors,
        readings=y.coefficients,
        levels=levels,
        sensor_error=np.max(curved / (scale + 1e-300)) / epoch.spread**4,
        sensor_share=np.max(curved / (curved + straight + variances + 1e-300)),
    )


def sharp_curvatures(setup: Setup, epoch: Epoch) -> np.ndarray:
    """Return each sensor's Ω at full spread, if its reading is Gaussian and has less noise than that. Else zero."""
    curved = (np.sum(epoch.sensors.error_root**2, axis=1) - epoch.levels**2) / epoch.spread**4
    is_gaussian = ~np.isnan(epoch.values) & ~setup.problem.to_match(epoch.values, epoch.details)
    return np.where(is_gaussian & (curved > epoch.levels**2), curved, 0.0)


def expand(
    setup: Setup, model: Callable[[np.ndarray], np.ndarray], wanted: Gaussian, safe: np.ndarray
) -> tuple[Gaussian, RandomVariable]:
    """Return the point nearest to the `wanted` one over which `model`, a map of coefficients, works, and its value."""
    basis = setup.system.basis
    germs = setup.germs.germs
    for point in wanted.retreats(safe, setup.limits.thresholds.attempts):
        q = point(setup.germs).coefficients_on(basis, germs)
        try:
            value = turned(model(turned(q, setup.limits.turn)), setup.limits.turn)
        except DivergenceError as error:
            failure = error
        else:
            return point, RandomVariable.from_coefficients(value, basis, germs)
    raise failure


def turned(coefficients: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """Rotate the germs of a basis without mixed terms. The `turn` is its own inverse, and is empty for other bases.

    Along directions that mix all n germs, a square is like any term of degree 2. So the n squares, scaled up, stand for
    all n·(n + 1)/2 terms in the linearisation error.
    """
    n = len(turn)
    if not n:
        return coefficients
    mean, linear, squares = np.hsplit(coefficients, [1, 1 + n])
    return np.hstack([mean, linear @ turn, math.sqrt((n + 1) / 2) * squares])
