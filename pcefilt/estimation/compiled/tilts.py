"""What an affine map leaves out of the score when the states are noisy, in compiled code.

The score of a map f with noise covariance Q is E[∇fᵀ·λ] over the posterior, where λ = Q⁻¹·(residual). An affine map
gives E[∇f]ᵀ·E[λ] alone, which finds the joint mode of states and parameters. With process noise the states never
become certain, so that mode is biased however long the record. The rest, ∇²f : Cov(q, λ), is kept as a tilt g: a
factor exp(g·(q − centre)) on the density. It is zero about a forecast, which knows nothing of the residual.
"""

from __future__ import annotations

import math

import numpy as np

from pcefilt.compilation import addressed, internal
from pcefilt.compilation.matrices import cut, row_dot, solve_lower, solve_lower_transposed, triangularise, zeros
from pcefilt.compilation.pointers import address_of
from pcefilt.estimation.compiled.conditioning import predict
from pcefilt.estimation.compiled.tilt_calls import APPLY, COVARIANCE, MOVE
from pcefilt.estimation.compiled.window import NEWEST, NODE_LOG_LIKELIHOOD, TiltCode, Window


@addressed
def transition_covariance(window: Window, node: int) -> np.ndarray:
    """Cov(λ, q) of the way into `node`: −T⁻ᵀ·(I − W·Wᵀ)·T⁻¹·Cov(forecast, q), which needs no Q⁻¹.

    T is the root of the forecast, and T·W that of the posterior.
    """
    slot, before = node % len(window.times), (node - 1) % len(window.times)
    belief, posterior = window.filtered[before], window.smoothed[slot]
    forecast, n = predict(window.transitions[slot], window.centres[slot, 0], belief), len(belief)
    root, sides, out = zeros(n, forecast.shape[1] - 1), zeros(n, 2 * n), zeros(n, n)
    cut(forecast, root, np.int64(0), np.int64(1))
    for i in range(n):
        for j in range(n):
            sides[i, n + j] = posterior[i, 1 + j]
            for k in range(n):
                sides[i, j] += forecast[i, 1 + k] * belief[j, 1 + k]
    triangularise(root, n)
    solve_lower(root, sides)
    for i in range(n):
        for k in range(n):
            weight = row_dot(sides, i, k, n) - (i == k)
            for j in range(n):
                out[i, j] += weight * sides[k, j]
    solve_lower_transposed(root, out)
    return out


@addressed
def sensor_covariance(window: Window, node: int) -> np.ndarray:
    """Cov(λ, q) of the sensors at `node`: −R⁻¹·H·P, over those that were measured."""
    slot = node % len(window.times)
    sensors, posterior = window.sensors[slot], window.smoothed[slot]
    count, n = len(sensors), len(posterior)
    root, out = zeros(count, 2 * count), zeros(count, n)
    for i in range(count):
        if math.isnan(window.values[slot, i]):
            root[i, count + i] = 1.0
            continue
        for j in range(count):
            root[i, j] = sensors[i, 1 + n + j]
        for k in range(n):
            for j in range(n):
                out[i, j] -= sensors[i, 1 + k] * row_dot(posterior, k, j, np.int64(1))
    triangularise(root, count)
    solve_lower(root, out)
    solve_lower_transposed(root, out)
    return out


@addressed
def move_tilt(
    tilt: np.ndarray,
    coefficients: np.ndarray,
    point: np.ndarray,
    covariance: np.ndarray,
    pairs: np.ndarray,
    share: float,
) -> None:
    """Move `tilt` a `share` of the way to ∇²f : `covariance`, for the map with these `coefficients` about `point`."""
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
    # Far from the posterior the covariance belongs to another map: never shift by more than a standard deviation.
    weight = share / max(1.0, math.sqrt(size))
    for i in range(n):
        tilt[i] = (1.0 - share) * tilt[i] + weight * gradient[i, 0]


@addressed
def apply_tilts(window: Window, slot: int, before: int) -> None:
    """Multiply the joint belief of this node and the one before by the tilts, which shifts its mean."""
    filtered, backward, belief = window.filtered[slot], window.backward[slot], window.filtered[before]
    tilts, centres, n = window.tilts[slot], window.centres[slot], len(belief)
    pull, exponent = zeros(np.int64(2), backward.shape[1]), 0.0  # on the belief before, and on the joint's germs
    for i in range(n):
        exponent += tilts[0, i] * (belief[i, 0] - centres[0, i]) + tilts[1, i] * (filtered[i, 0] - centres[1, i])
        for j in range(1, 1 + n):
            pull[0, j] += tilts[0, i] * belief[i, j]
            pull[1, j] += tilts[1, i] * filtered[i, j]
    for i in range(n):
        exponent += pull[0, 1 + i] * backward[i, 0]
        for j in range(1, backward.shape[1]):
            pull[1, j] += pull[0, 1 + i] * backward[i, j]
    window.scores[slot, NODE_LOG_LIKELIHOOD] += exponent + 0.5 * row_dot(pull, np.int64(1), np.int64(1), np.int64(1))
    for i in range(n):
        for j in range(1, backward.shape[1]):
            backward[i, 0] += backward[i, j] * pull[1, j]
        for j in range(1, 1 + n):
            filtered[i, 0] += filtered[i, j] * pull[1, j]


def compiled_tilts() -> TiltCode:
    return TiltCode(
        address_of(transition_covariance, COVARIANCE),
        address_of(sensor_covariance, COVARIANCE),
        address_of(move_tilt, MOVE),
        address_of(apply_tilts, APPLY),
    )


@internal
def unearned_log_likelihood(window: Window, first: int) -> float:
    """What the tilts after `first` add where the posterior has left their centres, which may be without limit."""
    total = 0.0
    for node in range(first + 1, window.cursor[NEWEST] + 1):
        slot = node % len(window.times)
        for side in range(2):
            posterior, exponent = window.smoothed[(node - 1 + side) % len(window.times)], 0.0
            for i in range(len(posterior)):
                exponent += window.tilts[slot, side, i] * (posterior[i, 0] - window.centres[slot, side, i])
            total += abs(exponent)
    return total
