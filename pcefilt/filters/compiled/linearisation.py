"""Statistical linearisation of an epoch's transition and sensors, read off their expansions."""

from __future__ import annotations

import math

import numpy as np
from numba import carray

from pcefilt.filters.compiled.matching import LEVEL, MEAN, VARIANCE, is_matched
from pcefilt.filters.compiled.window import Epoch, Options, Window
from pcefilt.filters.thresholds import PROBE_FLOORS
from pcefilt.modelling.rows import BAR
from pcefilt.runtime.compilation import internal
from pcefilt.runtime.compilation.matrices import paste, row_dot, triangularise, zeros
from pcefilt.runtime.compilation.pointers import call_python, doubles
from pcefilt.solvers.stepping.context import DONE, Context
from pcefilt.solvers.stepping.flow import advance, observe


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
def curvature_of(window: Window, options: Options, k: int, i: int) -> float:
    """`GuardedWindow.curvature`, of one sensor."""
    if math.isnan(window.values[k, i]) or is_matched(window, options, k, i):
        return 0.0
    noise = window.levels[k, i] ** 2
    curved = (row_dot(window.sensors[k], i, i, window.point.shape[2]) - noise) / window.epochs[k].spread ** 4
    return curved if curved > noise else 0.0


@internal
def move_point(point: np.ndarray, target: np.ndarray, filtered: np.ndarray, step: float, spread: float) -> None:
    """`Epoch.move_point`, in place."""
    n, (of_target, of_filtered, of_mean) = len(point), PROBE_FLOORS
    root, keep, take = zeros(n, (2 if step == 1.0 else 3) * n), math.sqrt(1.0 - step), spread * math.sqrt(step)
    for i in range(n):
        point[i, 0] = target[i, 0] + (1.0 - step) * (point[i, 0] - target[i, 0])
        reach = std_of(filtered, i)
        floor = max(of_target * spread * std_of(target, i), of_filtered * reach, of_mean * abs(point[i, 0]))
        root[i, n + i] = floor if reach else 1.0
        for j in range(n):
            root[i, j] = take * target[i, 1 + j]
            if step < 1.0:
                root[i, 2 * n + j] = keep * point[i, 1 + j]
    triangularise(root, n)
    for i in range(n):
        known = std_of(filtered, i) == 0.0
        for j in range(n):
            point[i, 1 + j] = 0.0 if known else root[i, j]


@internal
def _turn(coefficients: np.ndarray, turn: np.ndarray) -> None:
    """`GuardedWindow.turned`, in place, on the way in or out. The `turn` is symmetric, and its own inverse."""
    n = len(turn)
    for i in range(len(coefficients) if n else 0):
        turned = zeros(np.int64(1), n)
        for j in range(n):
            for k in range(n):
                turned[0, k] += coefficients[i, 1 + j] * turn[j, k]
        for j in range(1, coefficients.shape[1]):
            coefficients[i, j] = turned[0, j - 1] if j <= n else math.sqrt((n + 1) / 2) * coefficients[i, j]


@internal
def _load(context: Context, point: np.ndarray, at_prior: bool, turn: np.ndarray) -> np.ndarray:
    expansion = carray(doubles(context.expansion), (context.variables, context.width))
    for i in range(context.variables):
        for j in range(context.width):
            expansion[i, j] = point[i, j] if j < point.shape[1] else 0.0
    _turn(expansion, turn)
    context.at_prior = at_prior
    return expansion


@internal
def _retreat(point: np.ndarray, safe: np.ndarray, attempt: int) -> None:
    """`Gaussian.retreats`, in place."""
    for i in range(len(point) if attempt else 0):
        if attempt > 1:
            point[i, 0] = 0.5 * (point[i, 0] + safe[i])
        for j in range(1, point.shape[1]):
            point[i, j] *= 0.5


@internal
def _read_off(
    coefficients: np.ndarray, point: np.ndarray, noise: np.ndarray, linearisation: np.ndarray, centre: np.ndarray
) -> None:
    """Fill `linearisation` and its `centre`. `noise` is the root of further noise, with room first for the error."""
    n, rows = len(point), len(linearisation)
    for j in range(n):
        centre[j] = point[j, 0]
    for i in range(rows):
        linearisation[i, 0] = coefficients[i, 0]
        for j in range(n - 1, -1, -1):
            slope = coefficients[i, 1 + j]
            for k in range(j + 1, n):
                slope -= linearisation[i, 1 + k] * point[k, 1 + j]
            linearisation[i, 1 + j] = slope / point[j, 1 + j] if point[j, 1 + j] else 0.0
        for j in range(coefficients.shape[1] - 1 - n):
            noise[i, j] = coefficients[i, 1 + n + j]
    triangularise(noise, rows)
    for i in range(rows):
        for j in range(rows):
            linearisation[i, 1 + n + j] = noise[i, j]


@internal
def _score_transition(
    epoch: Epoch, expansion: np.ndarray, point: np.ndarray, states: int, options: Options, at_prior: bool
) -> None:
    epoch.nonlinear_share = epoch.transition_error = 0.0
    for i in range(states):
        error, variance = row_dot(expansion, i, i, 1 + options.germs), row_dot(expansion, i, i, np.int64(1)) + 1e-300
        change = row_dot(expansion, i, i, 1 + len(point)) + options.limits.thresholds.still_share * variance
        for j in range(1, 1 + len(point)):
            change += (expansion[i, j] - point[i, j]) ** 2
        epoch.nonlinear_share = max(epoch.nonlinear_share, error / variance)
        epoch.transition_error = max(epoch.transition_error, error / (variance if at_prior else change))


@internal
def linearise_transition(context: Context, window: Window, options: Options, k: int, safe: np.ndarray) -> bool:
    """Linearise the way into epoch `k` about the point of the one before. False if the model cannot be run there."""
    before, epoch, point, corner = window.epochs[k - 1], window.epochs[k], window.point[k - 1], np.int64(0)
    states, moves = context.states, epoch.time > before.time
    for attempt in range(options.limits.thresholds.attempts):
        _retreat(point, safe, attempt)
        expansion, context.noise.pieces = _load(context, point, before.at_prior, options.limits.turn), epoch.pieces
        if not moves or advance(context, before.time, epoch.time, window.inputs[k - 1], window.inputs[k]) == DONE:
            _turn(expansion, options.limits.turn)
            epoch.pieces = context.noise.pieces_needed if moves else 0
            noise = zeros(states, max(states, context.width - 1 - context.variables))
            _read_off(expansion, point, noise, window.transition[k], window.transition_centre[k])
            paste(expansion if moves else window.expansion[k - 1], window.expansion[k], corner, corner)
            _score_transition(epoch, expansion, point, states, options, before.at_prior)
            epoch.transition_error /= before.spread**2
            return True
    return False


@internal
def linearise_sensors(context: Context, window: Window, options: Options, k: int, safe: np.ndarray) -> bool:
    """Linearise the sensors about the point of epoch `k`. False if they cannot be read there."""
    epoch, point, count = window.epochs[k], window.point[k], len(options.periods)
    if not epoch.measured:
        return True
    readings = carray(doubles(context.readings), (context.reading_count, context.width))
    errors = context.width - 1 - context.variables
    for attempt in range(options.limits.thresholds.attempts):
        _retreat(point, safe, attempt)
        _load(context, point, epoch.at_prior, options.limits.turn)
        if observe(context, epoch.time, window.inputs[k]) == DONE:
            _turn(readings, options.limits.turn)
            noise, curved = zeros(count, errors + 2 * count), not options.limits.linear_sensors or epoch.at_prior
            paste(options.noise_root, noise, np.int64(0), errors)
            epoch.sensor_error = 0.0
            for i in range(count):
                varying = max(readings[count + i, 0], 0.0) if context.reading_count > count else 0.0
                noise[i, errors + count + i] = math.sqrt(varying + window.details[k, BAR, i] ** 2)
                noise_variance = row_dot(noise, i, i, errors)
                window.levels[k, i] = math.sqrt(noise_variance)
                if is_matched(window, options, k, i):  # `update` finds its noise
                    noise[i, errors + i] = noise[i, errors + count + i] = 0.0
                    options.exchange[i, MEAN], options.exchange[i, LEVEL] = readings[i, 0], window.levels[k, i]
                    if curved:
                        call_python(options.fill_widths)
                        noise_variance = options.exchange[i, VARIANCE]
                if not math.isnan(window.values[k, i]):
                    variance = std_of(readings, i) ** 2
                    scale = min(variance, noise_variance) + options.limits.thresholds.noise_share * noise_variance
                    error = row_dot(readings, i, i, 1 + context.variables) / epoch.spread**4
                    epoch.sensor_error = max(epoch.sensor_error, error / (scale + 1e-12 * variance + 1e-300))
            _read_off(readings, point, noise, window.sensors[k], window.sensors_centre[k])
            return True
    return False
