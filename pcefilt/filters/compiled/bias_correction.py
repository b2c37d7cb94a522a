"""`filters.bias_correction`, compiled. It is called by address, so only a model with process noise waits for it."""

from __future__ import annotations

import math

import numba
import numpy as np

from pcefilt.filters.compiled.kalman import predict
from pcefilt.filters.compiled.window import Window
from pcefilt.runtime.compilation import addressed
from pcefilt.runtime.compilation.matrices import cut, row_dot, solve_lower, solve_lower_transposed, triangularise, zeros
from pcefilt.runtime.compilation.pointers import caller
from pcefilt.runtime.compilation.references import Reference

_WINDOW, _MATRIX = Reference(numba.typeof(Window.empty(*[1] * 6))), numba.float64[:, ::1]
COVARIANCE = _MATRIX(_WINDOW, numba.int64, numba.boolean)
MOVE = numba.none(numba.float64[::1], _MATRIX, _MATRIX, _MATRIX, numba.int64[:, ::1], numba.float64, numba.float64)
call_covariance, call_move = caller(COVARIANCE), caller(MOVE)


@addressed
def residual_covariance(window: Window, k: int, of_sensors: bool) -> np.ndarray:
    """Cov(λ, q): −R⁻¹·H·P for the sensors, and −T⁻ᵀ·(I − W·Wᵀ)·T⁻¹·Cov(forecast, q) for the transition.

    T is the root of the forecast, and T·W that of the posterior.
    """
    belief, posterior, sensors, n = (
        window.filtered[k - 1],
        window.smoothed[k],
        window.sensors[k],
        window.point.shape[1],
    )
    if of_sensors:
        count = len(sensors)
        root, out = zeros(count, 2 * count), zeros(count, n)
        for i in range(count):
            if math.isnan(window.values[k, i]):
                root[i, count + i] = 1.0
                continue
            root[i, count + i] = window.matched_stds[k, i]
            for j in range(count):
                root[i, j] = sensors[i, 1 + n + j]
            for m in range(n):
                for j in range(n):
                    out[i, j] -= sensors[i, 1 + m] * row_dot(posterior, m, j, np.int64(1))
        triangularise(root, count)
        solve_lower(root, out)
    else:
        forecast = predict(window, k, n)
        root, sides, out = zeros(n, forecast.shape[1] - 1), zeros(n, 2 * n), zeros(n, n)
        cut(forecast, root, np.int64(0), np.int64(1))
        for i in range(n):
            for j in range(n):
                sides[i, n + j] = posterior[i, 1 + j]
                for m in range(n):
                    sides[i, j] += forecast[i, 1 + m] * belief[j, 1 + m]
        triangularise(root, n)
        solve_lower(root, sides)
        for i in range(n):
            for m in range(n):
                weight = row_dot(sides, i, m, n) - (i == m)
                for j in range(n):
                    out[i, j] += weight * sides[m, j]
    solve_lower_transposed(root, out)
    return out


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
    """Move `correction` a `step` of the way to ∇²f : `covariance`, for f with these `coefficients` about `point`."""
    n, rows = len(point), len(coefficients)
    root, standardised, gradient = zeros(n, n), zeros(n, rows), zeros(n, np.int64(1))
    cut(point, root, np.int64(0), np.int64(1))
    for i in range(n):
        for row in range(rows):
            standardised[i, row] = covariance[row, i]
    solve_lower(root, standardised)
    for pair in range(len(pairs)):
        term, j, k = pairs[pair, 0], pairs[pair, 1], pairs[pair, 2]
        for row in range(rows):
            curvature = coefficients[row, term] * (math.sqrt(0.5) if j == k else 1.0)
            gradient[j, 0] += curvature * standardised[k, row]
            gradient[k, 0] += curvature * standardised[j, row]
    size = 0.0
    for i in range(n):
        size += gradient[i, 0] ** 2
    solve_lower_transposed(root, gradient)
    weight = step * min(1.0, largest / (math.sqrt(size) + 1e-300))
    for i in range(n):
        correction[i] = (1.0 - step) * correction[i] + weight * gradient[i, 0]
