"""Statistical linearisation of an epoch's transition and sensors, read off their expansions."""

from __future__ import annotations

import math

import numpy as np
from numba import carray

from pcefilt.filters.compiled.kalman import count_values
from pcefilt.filters.compiled.matching import LEVEL, MEAN, VARIANCE, is_matched
from pcefilt.filters.compiled.options import Options
from pcefilt.filters.thresholds import LEAST_OF_FILTERED, LEAST_OF_MEAN, LEAST_OF_POSTERIOR
from pcefilt.filters.window import Window
from pcefilt.modelling.rows import BAR
from pcefilt.runtime.compilation import internal
from pcefilt.runtime.compilation.matrices import cut, paste, row_dot, triangularise, zeros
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
    return math.sqrt(row_dot(gaussian, row, row, 1))


@internal
def sharp_curvature(window: Window, options: Options, k: int, i: int) -> float:
    """Return a sensor's Ω at full spread, if its reading is Gaussian and has less noise than that. Otherwise zero."""
    if math.isnan(window.values[k, i]) or is_matched(window, options, k, i):
        return 0.0
    noise = window.levels[k, i] ** 2
    curved = (row_dot(window.sensors[k], i, i, window.point.shape[2]) - noise) / window.epochs[k].spread ** 4
    return curved if curved > noise else 0.0


@internal
def move_point(point: np.ndarray, target: np.ndarray, filtered: np.ndarray, step: float, spread: float) -> None:
    """Do in place what `Gaussian.towards` does, for a `target` that is narrowed to this `spread`."""
    n = len(point)
    root = zeros(n, 2 * n if step == 1.0 else 3 * n)
    of_target = spread * math.sqrt(step)
    of_point = math.sqrt(1.0 - step)
    for i in range(n):
        point[i, 0] = target[i, 0] + (1.0 - step) * (point[i, 0] - target[i, 0])
        filtered_std = std_of(filtered, i)
        floor = max(LEAST_OF_FILTERED * filtered_std, LEAST_OF_MEAN * abs(point[i, 0]))
        root[i, n + i] = max(LEAST_OF_POSTERIOR * spread * std_of(target, i), floor) if filtered_std else 1.0
        for j in range(n):
            root[i, j] = of_target * target[i, 1 + j]
            if step < 1.0:
                root[i, 2 * n + j] = of_point * point[i, 1 + j]
    triangularise(root, n)
    for i in range(n):
        is_known = std_of(filtered, i) == 0.0
        for j in range(n):
            point[i, 1 + j] = 0.0 if is_known else root[i, j]


@internal
def _turn(coefficients: np.ndarray, turn: np.ndarray) -> None:
    """Do in place what `readable.linearisation.turned` does."""
    n = len(turn)
    if not n:
        return
    for i in range(len(coefficients)):
        turned = zeros(1, n)
        for j in range(n):
            for k in range(n):
                turned[0, k] += coefficients[i, 1 + j] * turn[j, k]
        paste(turned, coefficients, i, 1)
        for j in range(1 + n, coefficients.shape[1]):
            coefficients[i, j] *= math.sqrt((n + 1) / 2)


@internal
def _load(context: Context, point: np.ndarray, safe: np.ndarray, attempt: int, turn: np.ndarray) -> np.ndarray:
    """Make `point` the context's expansion. At a later `attempt`, it first retreats as in `Gaussian.retreats`."""
    expansion = carray(doubles(context.expansion), (context.variables, context.width))
    for i in range(context.variables):
        if attempt > 1:
            point[i, 0] = 0.5 * (point[i, 0] + safe[i])
        if attempt > 0:
            for j in range(1, point.shape[1]):
                point[i, j] *= 0.5
        for j in range(context.width):
            expansion[i, j] = point[i, j] if j < point.shape[1] else 0.0
    _turn(expansion, turn)
    return expansion


@internal
def _read_off(
    coefficients: np.ndarray, point: np.ndarray, noise: np.ndarray, linearisation: np.ndarray, centre: np.ndarray
) -> None:
    """Fill `linearisation` and its `centre` from the `coefficients` of a function over `point`.

    The terms that the slope misses go into the first columns of `noise`. Its others hold a root of any further noise.
    """
    n = len(point)
    rows = len(linearisation)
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
def _measure_transition(window: Window, options: Options, k: int, expansion: np.ndarray) -> None:
    """Set the nonlinear share of the forecast of epoch `k`, and the error of its transition."""
    before = window.epochs[k - 1]
    epoch = window.epochs[k]
    point = window.point[k - 1]
    epoch.nonlinear_share = 0.0
    epoch.transition_error = 0.0
    for i in range(window.transition.shape[1]):
        curved = row_dot(expansion, i, i, 1 + options.germs)
        variance = row_dot(expansion, i, i, 1) + 1e-300
        change = row_dot(expansion, i, i, 1 + len(point)) + options.limits.thresholds.still_share * variance
        for j in range(1, 1 + len(point)):
            change += (expansion[i, j] - point[i, j]) ** 2
        scale = variance if before.at_prior else change
        epoch.nonlinear_share = max(epoch.nonlinear_share, curved / variance)
        epoch.transition_error = max(epoch.transition_error, curved / scale / before.spread**2)


@internal
def linearise_transition(context: Context, window: Window, options: Options, k: int, safe: np.ndarray) -> bool:
    """Linearise the way into epoch `k` over the point of the one before. Return whether the model can be run there."""
    before = window.epochs[k - 1]
    epoch = window.epochs[k]
    point = window.point[k - 1]
    moves = epoch.time > before.time
    for attempt in range(options.limits.thresholds.attempts):
        expansion = _load(context, point, safe, attempt, options.limits.turn)
        context.at_prior = before.at_prior
        context.noise.pieces = epoch.pieces
        if moves and advance(context, before.time, epoch.time, window.inputs[k - 1], window.inputs[k]) != DONE:
            continue
        _turn(expansion, options.limits.turn)
        epoch.pieces = context.noise.pieces_needed if moves else 0
        noise = zeros(context.states, max(context.states, context.width - 1 - context.variables))
        _read_off(expansion, point, noise, window.transition[k], window.transition_centre[k])
        paste(expansion if moves else window.expansion[k - 1], window.expansion[k], 0, 0)
        _measure_transition(window, options, k, expansion)
        return True
    return False


@internal
def _measure_sensor(window: Window, options: Options, k: int, i: int) -> None:
    """Raise the error and the nonlinear share of the sensors of epoch `k` to those of sensor `i`."""
    epoch = window.epochs[k]
    point = window.point[k]
    readings = window.readings[k]
    noise = window.levels[k, i] ** 2
    if is_matched(window, options, k, i):
        options.exchange[i, MEAN] = readings[i, 0]
        options.exchange[i, LEVEL] = window.levels[k, i]
        call_python(options.fill_widths)
        noise = options.exchange[i, VARIANCE]
    variance = row_dot(readings, i, i, 1)
    curved = row_dot(readings, i, i, 1 + len(point))
    scale = min(variance, noise) + options.limits.thresholds.noise_share * noise + 1e-12 * variance + 1e-300
    epoch.sensor_error = max(epoch.sensor_error, curved / epoch.spread**4 / scale)
    straight = 0.0
    for j in range(len(point)):
        straight += (window.sensors[k, i, 1 + j] * std_of(point, j)) ** 2
    epoch.sensor_share = max(epoch.sensor_share, curved / (curved + straight + noise + 1e-300))


@internal
def linearise_sensors(context: Context, window: Window, options: Options, k: int, safe: np.ndarray) -> bool:
    """Linearise the sensors over the point of epoch `k`. Return whether they can be read there."""
    epoch = window.epochs[k]
    if not count_values(window.values[k]):
        epoch.sensor_error = epoch.sensor_share = 0.0
        return True
    count = len(options.periods)
    readings = carray(doubles(context.readings), (context.reading_count, context.width))
    errors = context.width - 1 - context.variables
    for attempt in range(options.limits.thresholds.attempts):
        _load(context, window.point[k], safe, attempt, options.limits.turn)
        context.at_prior = epoch.at_prior
        if observe(context, epoch.time, window.inputs[k]) != DONE:
            continue
        _turn(readings, options.limits.turn)
        cut(readings, window.readings[k], 0, 0)

        noise = zeros(count, errors + 2 * count)
        paste(options.noise_root, noise, 0, errors)
        for i in range(count):
            varying = max(readings[count + i, 0], 0.0) if context.reading_count > count else 0.0
            noise[i, errors + count + i] = math.sqrt(varying + window.details[k, BAR, i] ** 2)
            window.levels[k, i] = math.sqrt(row_dot(noise, i, i, errors))
            if is_matched(window, options, k, i):  # `update` finds its noise.
                noise[i, errors + i] = noise[i, errors + count + i] = 0.0
        _read_off(readings, window.point[k], noise, window.sensors[k], window.sensors_centre[k])

        epoch.sensor_error = epoch.sensor_share = 0.0
        for i in range(count):
            if not math.isnan(window.values[k, i]) and (epoch.at_prior or not options.limits.has_linear_sensors):
                _measure_sensor(window, options, k, i)
        return True
    return False
