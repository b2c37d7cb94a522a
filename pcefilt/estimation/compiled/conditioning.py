"""The square-root Kalman filter and smoother on a window's affine maps, in compiled code. Nothing is inverted."""

from __future__ import annotations

import math

import numpy as np

from pcefilt.compilation import internal
from pcefilt.compilation.matrices import paste, row_dot, triangularise, zeros
from pcefilt.estimation.compiled.tilt_calls import call_apply
from pcefilt.estimation.compiled.window import NEWEST, NODE_LOG_LIKELIHOOD, NODE_NIS, Settings, Window

_LOG_TWO_PI = math.log(2 * math.pi)


@internal
def _apply(affine: np.ndarray, row: int, centre: np.ndarray, gaussian: np.ndarray, out: np.ndarray) -> None:
    """Add to `out` one row of value + slope·(q − centre), for q = [mean | root] in the first columns of `gaussian`."""
    out[0] += affine[row, 0]
    for k in range(len(centre)):
        slope = affine[row, 1 + k]
        if slope != 0.0:
            out[0] += slope * (gaussian[k, 0] - centre[k])
            for j in range(1, gaussian.shape[1]):
                out[j] += slope * gaussian[k, j]


@internal
def predict(transition: np.ndarray, centre: np.ndarray, belief: np.ndarray) -> np.ndarray:
    """``[mean | A·L | N]`` one interval on. The parameters stay as they are."""
    n, states = len(belief), len(transition)
    forecast = zeros(n, 1 + n + states)
    for i in range(states):
        _apply(transition, i, centre, belief, forecast[i])
        for j in range(states):
            forecast[i, 1 + n + j] = transition[i, 1 + n + j]
    for i in range(states, n):
        for j in range(1 + n):
            forecast[i, j] = belief[i, j]
    return forecast


@internal
def compress(gaussian: np.ndarray, out: np.ndarray) -> None:
    """Write `gaussian`, whose root may be wide, into `out` with a square, triangular one."""
    n = len(gaussian)
    root = zeros(n, max(n, gaussian.shape[1] - 1))
    for i in range(n):
        for j in range(gaussian.shape[1] - 1):
            root[i, j] = gaussian[i, 1 + j]
    triangularise(root, n)
    for i in range(n):
        out[i, 0] = gaussian[i, 0]
        for j in range(n):
            out[i, 1 + j] = root[i, j]


@internal
def wrapped(difference: float, period: float) -> float:
    return difference - period * np.rint(difference / period) if period else difference


@internal
def score_innovations(joint: np.ndarray, innovations: np.ndarray) -> tuple[float, float]:
    """Whiten `innovations` in place by the triangular root in `joint`; returns their NIS and log-density."""
    nis = log_determinant = 0.0
    for i in range(len(innovations)):
        for j in range(i):
            innovations[i] -= joint[i, j] * innovations[j]
        innovations[i] /= joint[i, i]
        nis += innovations[i] ** 2
        log_determinant += math.log(joint[i, i])
    return nis, -0.5 * (nis + len(innovations) * _LOG_TWO_PI) - log_determinant


@internal
def filter_node(window: Window, slot: int, before: int, settings: Settings) -> None:
    """Predict from the node before, and condition on this node's measurement.

    With w the standardised belief before, the rows of ``joint`` are square roots of (measurement, forecast, w).
    Making them triangular gives the innovation's root S, the posterior's root L, and how w depends on both::

        [ H·A·L₀  H·N  √R ]      [ S  0  0 ]
        [   A·L₀    N   0 ]  ->  [ K  L  0 ]
        [      I    0   0 ]      [ G  B  E ]
    """
    forecast = predict(window.transitions[slot], window.centres[slot, 0], window.filtered[before])
    sensors, values, record = window.sensors[slot], window.values[slot], window.innovations[slot]
    n, width, count, corner = len(forecast), forecast.shape[1] - 1, np.int64(0), np.int64(0)
    for value in values:
        count += not math.isnan(value)
    joint, innovations = zeros(count + 2 * n, width + count), np.empty(count)
    predicted, noise, row = zeros(len(values), 1 + width), zeros(count, len(values)), 0
    for i in range(len(values)):
        record[0, i] = record[1, i] = math.nan
        if not math.isnan(values[i]):
            _apply(sensors, i, window.centres[slot, 1], forecast, predicted[i])
            for j in range(width):
                joint[row, j] = predicted[i, 1 + j]
            for j in range(len(values)):
                noise[row, j] = sensors[i, 1 + n + j]
            record[0, i] = innovations[row] = wrapped(values[i] - predicted[i, 0], settings.periods[i])
            record[1, i] = math.sqrt(row_dot(joint, row, row, corner) + row_dot(noise, row, row, corner))
            # Even a perfect sensor has rounding error, which keeps S invertible.
            noise[row, i] = max(noise[row, i], 1e-13 * (record[1, i] + abs(values[i])) + 1e-150)
            row += 1
    if count < len(values):
        triangularise(noise, count)
    for i in range(count):
        for j in range(i + 1):
            joint[i, width + j] = noise[i, j]
    for i in range(n):
        joint[count + n + i, i] = 1.0
        for j in range(width):
            joint[count + i, j] = forecast[i, 1 + j]
    triangularise(joint, count + n)
    window.scores[slot, NODE_NIS], window.scores[slot, NODE_LOG_LIKELIHOOD] = score_innovations(joint, innovations)
    filtered, backward, tilted = window.filtered[slot], window.backward[slot], False
    for i in range(n):
        filtered[i, 0], backward[i, 0] = forecast[i, 0], 0.0
        for j in range(count):
            filtered[i, 0] += joint[count + i, j] * innovations[j]
            backward[i, 0] += joint[count + n + i, j] * innovations[j]
        for j in range(n):
            filtered[i, 1 + j] = joint[count + i, count + j]
        for j in range(width):
            backward[i, 1 + j] = joint[count + n + i, count + j]
        tilted |= window.tilts[slot, 0, i] != 0.0 or window.tilts[slot, 1, i] != 0.0
    if tilted:
        call_apply(settings.tilt_code.apply, (window, slot, before))


@internal
def log_likelihood_after(window: Window, first: int) -> float:
    total = 0.0
    for node in range(first + 1, window.cursor[NEWEST] + 1):
        total += window.scores[node % len(window.times), NODE_LOG_LIKELIHOOD]
    return total


@internal
def _substitute(affine: np.ndarray, gaussian: np.ndarray, out: np.ndarray) -> None:
    """``out = a + B·gaussian`` for ``affine = [a | B | ...]``."""
    n = len(gaussian)
    for i in range(n):
        for j in range(1 + n):
            total = 0.0 if j else affine[i, 0]
            for k in range(n):
                total += affine[i, 1 + k] * gaussian[k, j]
            out[i, j] = total


@internal
def smooth_back(window: Window, first: int, last: int) -> None:
    """Condition the nodes from `last` back to `first` on all measurements up to `last`."""
    capacity, n, corner = len(window.times), window.filtered.shape[1], np.int64(0)
    paste(window.filtered[last % capacity], window.smoothed[last % capacity], corner, corner)
    standardised = zeros(n, 1 + n)
    for i in range(n):
        standardised[i, 1 + i] = 1.0
    for node in range(last, first, -1):
        backward, before = window.backward[node % capacity], (node - 1) % capacity
        earlier = zeros(n, backward.shape[1])
        _substitute(backward, standardised, earlier)
        for i in range(n):
            for j in range(1 + n, backward.shape[1]):
                earlier[i, j] = backward[i, j]
        compress(earlier, standardised)
        _substitute(window.filtered[before], standardised, window.smoothed[before])
