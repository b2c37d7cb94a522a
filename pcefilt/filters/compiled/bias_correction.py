"""The twin of `readable.bias_correction`. It is called by address, so only a model with process noise waits for it."""

from __future__ import annotations

import math

import numpy as np

from pcefilt.filters.compiled.kalman import predict
from pcefilt.filters.window import Window
from pcefilt.runtime.compilation import addressed, internal
from pcefilt.runtime.compilation.matrices import cut, row_dot, solve_lower, solve_lower_transposed, triangularise, zeros


@addressed
def apply_corrections(window: Window, k: int, joint: np.ndarray) -> float:
    """Multiply the density `joint` of `kalman.update` by exp(g·(q − centre)), for both corrections g of epoch `k`.

    Return the logarithm of the mean of that factor.
    """
    belief = window.filtered[k - 1]
    of_transition = window.transition_correction[k]
    of_sensors = window.sensors_correction[k]
    n = len(belief)
    exponent = zeros(1, joint.shape[1])
    for i in range(n):
        exponent[0, 0] += of_transition[i] * (belief[i, 0] - window.transition_centre[k, i])
        exponent[0, 0] -= of_sensors[i] * window.sensors_centre[k, i]
        on_germ = 0.0
        for j in range(n):
            on_germ += of_transition[j] * belief[j, 1 + i]
        for j in range(joint.shape[1]):
            exponent[0, j] += on_germ * joint[n + i, j] + of_sensors[i] * joint[i, j]
    for i in range(2 * n):
        for j in range(1, joint.shape[1]):
            joint[i, 0] += joint[i, j] * exponent[0, j]
    return exponent[0, 0] + 0.5 * row_dot(exponent, 0, 0, 1)


@internal
def _sensor_covariance(window: Window, k: int) -> np.ndarray:
    """Return Cov(λ, q) = −R⁻¹·H·P, with zeros for the sensors that were not measured."""
    sensors = window.sensors[k]
    posterior = window.smoothed[k]
    n = len(posterior)
    count = len(sensors)
    root = zeros(count, 2 * count)
    covariance = zeros(count, n)
    for i in range(count):
        if math.isnan(window.values[k, i]):
            root[i, count + i] = 1.0
            continue
        root[i, count + i] = window.matched_stds[k, i]
        for j in range(count):
            root[i, j] = sensors[i, 1 + n + j]
        for m in range(n):
            for j in range(n):
                covariance[i, j] -= sensors[i, 1 + m] * row_dot(posterior, m, j, 1)
    triangularise(root, count)
    solve_lower(root, covariance)
    solve_lower_transposed(root, covariance)
    return covariance


@addressed
def residual_covariance(window: Window, k: int, of_sensors: bool) -> np.ndarray:
    """Return Cov(λ, q) for the sensors of epoch `k`, or for the transition into it.

    The latter is −T⁻ᵀ·(I − W·Wᵀ)·T⁻¹·Cov(forecast, q), where T is the forecast's root, and T·W the posterior's.
    """
    if of_sensors:
        return _sensor_covariance(window, k)
    belief = window.filtered[k - 1]
    n = len(belief)
    forecast = predict(window, k, n)
    root = zeros(n, forecast.shape[1] - 1)
    cut(forecast, root, 0, 1)
    triangularise(root, n)

    sides = zeros(n, 2 * n)  # Cov(forecast, q), and beside it the posterior's root
    for i in range(n):
        for j in range(n):
            sides[i, n + j] = window.smoothed[k, i, 1 + j]
            for m in range(n):
                sides[i, j] += forecast[i, 1 + m] * belief[j, 1 + m]
    solve_lower(root, sides)

    covariance = zeros(n, n)
    for i in range(n):
        for m in range(n):
            weight = row_dot(sides, i, m, n)
            if i == m:
                weight -= 1.0
            for j in range(n):
                covariance[i, j] += weight * sides[m, j]
    solve_lower_transposed(root, covariance)
    return covariance


@addressed
def move_correction(
    correction: np.ndarray,
    coefficients: np.ndarray,
    point: np.ndarray,
    covariance: np.ndarray,
    pairs: np.ndarray,
    step: float,
    largest: float,
) -> None:
    """Move `correction` a `step` of the way to ∇²f : `covariance`, for f with these `coefficients` over `point`."""
    n = len(point)
    rows = len(coefficients)
    root = zeros(n, n)
    cut(point, root, 0, 1)
    standardised = zeros(n, rows)
    for i in range(n):
        for row in range(rows):
            standardised[i, row] = covariance[row, i]
    solve_lower(root, standardised)

    gradient = zeros(n, 1)
    for pair in range(len(pairs)):
        j = pairs[pair, 1]
        k = pairs[pair, 2]
        for row in range(rows):
            curvature = coefficients[row, pairs[pair, 0]] * (math.sqrt(0.5) if j == k else 1.0)
            gradient[j, 0] += curvature * standardised[k, row]
            gradient[k, 0] += curvature * standardised[j, row]
    square = 0.0
    for i in range(n):
        square += gradient[i, 0] ** 2
    weight = step * min(1.0, largest / (math.sqrt(square) + 1e-300))
    solve_lower_transposed(root, gradient)
    for i in range(n):
        correction[i] = (1.0 - step) * correction[i] + weight * gradient[i, 0]
