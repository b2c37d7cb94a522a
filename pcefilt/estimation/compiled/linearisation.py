"""Statistical linearisation of a node's transition and sensors, read off their expansions, in compiled code.

The expansion of q = m + L·ξ is carried through the model. Its first-order coefficients C give the slope C·L⁻¹
(van Dijk et al. 2024, Eq. 18); all the others are the linearisation error, which is kept as noise.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import carray

from pcefilt.compilation import internal
from pcefilt.compilation.matrices import paste, row_dot, triangularise, zeros
from pcefilt.compilation.pointers import doubles
from pcefilt.estimation.compiled.window import (
    LAST_AT_PRIOR,
    MEASURED,
    PIECES,
    SENSOR_ERROR,
    SHARE,
    TRANSITION_ERROR,
    Settings,
    Window,
)
from pcefilt.integration.context import DONE
from pcefilt.integration.flow import advance, observe

_ATTEMPTS = 10


@internal
def mean_of(gaussian: np.ndarray) -> np.ndarray:
    mean = np.empty(len(gaussian))
    for i in range(len(gaussian)):
        mean[i] = gaussian[i, 0]
    return mean


@internal
def std_of(gaussian: np.ndarray, row: int) -> float:
    return math.sqrt(row_dot(gaussian, row, row, np.int64(1)))


@internal
def move_point(point: np.ndarray, target: np.ndarray, filtered: np.ndarray, share: float) -> None:
    """Move `point` a `share` of the way to `target`, keeping its root triangular and invertible.

    A nearly singular point is widened a little, so that slopes exist in every direction in which the filtered
    belief can move. That changes where the model is probed, and never the belief itself.
    """
    n = len(point)
    root, keep, take = zeros(n, (2 if share == 1.0 else 3) * n), math.sqrt(1.0 - share), math.sqrt(share)
    for i in range(n):
        point[i, 0] = target[i, 0] + (1.0 - share) * (point[i, 0] - target[i, 0])
        reach = std_of(filtered, i)
        root[i, n + i] = max(1e-4 * std_of(target, i), 1e-8 * reach, 1e-11 * abs(point[i, 0])) if reach else 1.0
        for j in range(n):
            root[i, j] = take * target[i, 1 + j]
            if share < 1.0:
                root[i, 2 * n + j] = keep * point[i, 1 + j]
    triangularise(root, n)
    for i in range(n):
        known = std_of(filtered, i) == 0.0
        for j in range(n):
            point[i, 1 + j] = 0.0 if known else root[i, j]


@internal
def _load(c: Any, point: np.ndarray, at_prior: bool) -> np.ndarray:
    expansion = carray(doubles(c.expansion), (c.variables, c.width))
    for i in range(c.variables):
        for j in range(c.width):
            expansion[i, j] = point[i, j] if j < point.shape[1] else 0.0
    c.at_prior = at_prior
    return expansion


@internal
def _retreat(point: np.ndarray, safe: np.ndarray, attempt: int) -> None:
    """After a failure, halve the spread; from the second on, also go halfway back to where the model worked."""
    for i in range(len(point)):
        if attempt:
            point[i, 0] = 0.5 * (point[i, 0] + safe[i])
        for j in range(1, point.shape[1]):
            point[i, j] *= 0.5


@internal
def _read_off(
    coefficients: np.ndarray, point: np.ndarray, noise: np.ndarray, affine: np.ndarray, centre: np.ndarray
) -> None:
    """Fill `affine` and its `centre`. `noise` is the root of further noise, with room first for the residual."""
    n, rows = len(point), len(affine)
    for j in range(n):
        centre[j] = point[j, 0]
    for i in range(rows):
        affine[i, 0] = coefficients[i, 0]
        for j in range(n - 1, -1, -1):
            slope = coefficients[i, 1 + j]
            for k in range(j + 1, n):
                slope -= affine[i, 1 + k] * point[k, 1 + j]
            affine[i, 1 + j] = slope / point[j, 1 + j] if point[j, 1 + j] else 0.0
        for j in range(coefficients.shape[1] - 1 - n):
            noise[i, j] = coefficients[i, 1 + n + j]
    triangularise(noise, rows)
    for i in range(rows):
        for j in range(rows):
            affine[i, 1 + n + j] = noise[i, j]


@internal
def _score_transition(
    c: Any, expansion: np.ndarray, point: np.ndarray, germs: int, at_prior: bool, scores: np.ndarray
) -> None:
    """Set the nonlinear share of the states' variance, and that of their change over the interval.

    Unlike the first, the second does not vanish as rows come closer, where small errors add up over many of them.
    """
    scores[SHARE] = scores[TRANSITION_ERROR] = 0.0
    for i in range(c.states):
        error, variance = row_dot(expansion, i, i, 1 + germs), row_dot(expansion, i, i, np.int64(1)) + 1e-300
        change = row_dot(expansion, i, i, 1 + c.variables) + 1e-8 * variance
        for j in range(1, 1 + c.variables):
            change += (expansion[i, j] - point[i, j]) ** 2
        scores[SHARE] = max(scores[SHARE], error / variance)
        scores[TRANSITION_ERROR] = max(scores[TRANSITION_ERROR], error / (variance if at_prior else change))


@internal
def linearise_transition(c: Any, window: Window, settings: Settings, node: int, safe: np.ndarray) -> bool:
    """Linearise the way into `node` about the point of the node before. False if the model cannot be run there."""
    slot, before, corner = node % len(window.times), (node - 1) % len(window.times), np.int64(0)
    point, start, stop = window.points[before], window.times[before], window.times[slot]
    at_prior = node - 1 <= window.cursor[LAST_AT_PRIOR]
    for attempt in range(_ATTEMPTS):
        expansion, c.pieces = _load(c, point, at_prior), int(window.scores[slot, PIECES])
        if stop == start or advance(c, start, stop, window.inputs[before], window.inputs[slot]) == DONE:
            window.scores[slot, PIECES] = c.pieces_needed
            noise = zeros(c.states, max(c.states, c.width - 1 - c.variables))
            _read_off(expansion, point, noise, window.transitions[slot], window.centres[slot, 0])
            paste(expansion if stop > start else window.shapes[before], window.shapes[slot], corner, corner)
            _score_transition(c, expansion, point, settings.germs, at_prior, window.scores[slot])
            return True
        _retreat(point, safe, attempt)
    return False


@internal
def linearise_sensors(c: Any, window: Window, settings: Settings, node: int, safe: np.ndarray) -> bool:
    """Linearise the sensors about the point of `node`. False if they cannot be read there."""
    slot = node % len(window.times)
    point, count, scores = window.points[slot], len(settings.periods), window.scores[slot]
    if not scores[MEASURED]:
        return True
    readings, residuals = carray(doubles(c.readings), (c.reading_count, c.width)), c.width - 1 - c.variables
    for attempt in range(_ATTEMPTS):
        _load(c, point, node <= window.cursor[LAST_AT_PRIOR])
        if observe(c, window.times[slot], window.inputs[slot]) == DONE:
            noise = zeros(count, residuals + c.reading_count)
            paste(settings.noise_root, noise, np.int64(0), residuals)
            scores[SENSOR_ERROR] = 0.0
            for i in range(count):
                if c.reading_count > count:
                    noise[i, residuals + count + i] = math.sqrt(max(readings[count + i, 0], 0.0))
                if not math.isnan(window.values[slot, i]):
                    variance, noise_variance = std_of(readings, i) ** 2, row_dot(noise, i, i, residuals)
                    scale = min(variance, noise_variance) + 0.01 * noise_variance + 1e-12 * variance + 1e-300
                    scores[SENSOR_ERROR] = max(scores[SENSOR_ERROR], row_dot(readings, i, i, 1 + c.variables) / scale)
            _read_off(readings, point, noise, window.sensors[slot], window.centres[slot, 1])
            return True
        _retreat(point, safe, attempt)
    return False
