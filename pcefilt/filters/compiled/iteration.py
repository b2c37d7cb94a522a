"""The Gauss-Newton iteration on a window: smooth, linearise again, and filter again."""

from __future__ import annotations

import math

import numpy as np

from pcefilt.filters.compiled.kalman import count_values, log_likelihood_after, smooth, update
from pcefilt.filters.compiled.linearisation import (
    linearise_sensors,
    linearise_transition,
    mean_of,
    move_point,
    sharp_curvature,
    std_of,
)
from pcefilt.filters.compiled.matching import is_matched
from pcefilt.filters.compiled.options import Options, call_covariance, call_move
from pcefilt.filters.thresholds import LEAST_OF_FILTERED, LEAST_OF_MEAN
from pcefilt.filters.window import Window
from pcefilt.forecasts.estimates import Report
from pcefilt.runtime.compilation import internal
from pcefilt.runtime.compilation.matrices import cut, paste, row_dot, zeros
from pcefilt.runtime.compilation.pointers import call_python
from pcefilt.solvers.stepping.context import Context

_MEAN, _STD, _MEAN_MOVE, _STD_MOVE, _TRAIL_COLUMNS = range(5)
"""The columns of a trail, which has a row for each variable: its last moments, and their last moves in stds."""


@internal
def _distance(window: Window, k: int, spread_weight: float) -> float:
    """Return what `Gaussian.distance` does, from the point of epoch `k` to its posterior."""
    point = window.point[k]
    posterior = window.smoothed[k]
    spread = window.epochs[k].spread
    largest = 0.0
    for i in range(len(point)):
        filtered_std = std_of(window.filtered[k], i)
        floor = max(LEAST_OF_FILTERED * filtered_std, LEAST_OF_MEAN * abs(point[i, 0]))
        std = std_of(posterior, i)
        widening = abs(max(spread * std, floor) - std_of(point, i)) / spread
        change = max(abs(posterior[i, 0] - point[i, 0]), spread_weight * widening)
        if filtered_std:
            largest = max(largest, change / max(std, floor))
    return largest


@internal
def _is_better_wide(window: Window, options: Options, k: int) -> bool:
    """Return whether the last row says little, and the point of epoch `k` covers a posterior that is still curved."""
    thresholds = options.limits.thresholds
    last = window.cursor.newest
    if k == last or not count_values(window.values[last]):
        return False
    for i in range(len(options.periods)):
        is_faint = (1.0 - thresholds.faint_share) * window.innovation_stds[last, i] ** 2 < window.levels[last, i] ** 2
        if not math.isnan(window.values[last, i]) and (is_matched(window, options, last, i) or not is_faint):
            return False
    point = window.point[k]
    posterior = window.smoothed[k]
    shrinkage = 0.0
    for i in range(len(point)):
        std = std_of(point, i)
        if std:
            if abs(posterior[i, 0] - point[i, 0]) > std:
                return False
            shrinkage += (std_of(posterior, i) / std) ** 2 / len(point)
    return shrinkage * window.epochs[k + 1].nonlinear_share > thresholds.wide_share


@internal
def _renew(
    context: Context, window: Window, options: Options, k: int, of_sensors: bool, safe: np.ndarray, step: float
) -> None:
    """Linearise the sensors of epoch `k`, or else the transition into it, and move their bias correction by a `step`.

    If the model fails, the last linearisation is kept.
    """
    source = k if of_sensors else k - 1  # the epoch over whose point the map is linearised
    point = window.point[source]
    covariance = point  # It is not read without a correction, but the compiler needs a matrix.
    if options.limits.corrects_bias:
        covariance = call_covariance(options.residual_covariance, (window, k, of_sensors))
    if of_sensors:
        is_renewed = linearise_sensors(context, window, options, k, safe)
        correction = window.sensors_correction[k]
        coefficients = window.readings[k]
    else:
        is_renewed = linearise_transition(context, window, options, k, safe)
        is_renewed &= window.epochs[k].time > window.epochs[source].time
        correction = window.transition_correction[k]
        coefficients = window.expansion[k, : context.states]
    if is_renewed and options.limits.corrects_bias:
        largest = options.limits.thresholds.largest_correction * window.epochs[source].spread
        call_move(options.move_correction, (correction, coefficients, point, covariance, options.pairs, step, largest))


@internal
def _relinearise(
    context: Context, window: Window, options: Options, first: int, step: float, iteration: int, most: int
) -> int:
    """Move each point that is stale, unless this is the last iteration. Return the first epoch whose maps change."""
    limits = options.limits
    thresholds = limits.thresholds
    newest = window.cursor.newest
    changed = newest + 1
    renews_leavers = limits.corrects_bias and thresholds.renews_leavers and iteration == 1 < most
    for k in range(first, newest + 1):
        epoch = window.epochs[k]
        has_sensors = k > first and count_values(window.values[k]) > 0
        has_sensors &= epoch.at_prior or not limits.has_linear_sensors
        has_transition = k < newest
        if limits.is_linear or not (has_sensors or has_transition):
            continue
        error = epoch.sensor_error if has_sensors else 0.0
        if has_transition:
            error = max(error, window.epochs[k + 1].transition_error)
        curvature = 1.0 if limits.is_blind else thresholds.curvature_weight * math.sqrt(error)
        weight = min(max(curvature, thresholds.least_weight), 1.0)
        tolerance = limits.tolerance * (epoch.spread if thresholds.tightens else 1.0)
        is_leaving = renews_leavers and (limits.lag > 0 or error < limits.linear_error)
        is_far = step * weight * _distance(window, k, thresholds.spread_weight) > tolerance
        if not (is_leaving or (is_far and not _is_better_wide(window, options, k))):
            continue
        changed = min(changed, k if has_sensors else k + 1)
        if iteration < most:
            safe = mean_of(window.point[k])
            move_point(window.point[k], window.smoothed[k], window.filtered[k], step, epoch.spread)
            if has_sensors:
                _renew(context, window, options, k, True, safe, step)
            if has_transition:
                _renew(context, window, options, k + 1, False, safe, step)
    return changed


@internal
def _turned_back(posterior: np.ndarray, trail: np.ndarray) -> bool:
    """Return whether the means and stds have moved against their last move, and note this move in the `trail`."""
    agreement = 0.0
    for i in range(len(posterior)):
        std = std_of(posterior, i)
        mean_move = 0.0
        std_move = 0.0
        if std > 0.0 and trail[i, _STD] > 0.0:
            mean_move = (posterior[i, 0] - trail[i, _MEAN]) / std
            std_move = (std - trail[i, _STD]) / std
        agreement += mean_move * trail[i, _MEAN_MOVE] + std_move * trail[i, _STD_MOVE]
        trail[i, _MEAN] = posterior[i, 0]
        trail[i, _STD] = std
        trail[i, _MEAN_MOVE] = mean_move
        trail[i, _STD_MOVE] = std_move
    return agreement < 0.0


@internal
def iterate(
    context: Context, window: Window, options: Options, first: int, most: int, floor: float
) -> tuple[int, bool]:
    """Iterate on the epochs after `first`. Return the number of iterations, and whether they converged."""
    newest = window.cursor.newest
    thresholds = options.limits.thresholds
    damps_overshoot = options.limits.corrects_bias and thresholds.damps_overshoot
    trail = zeros(context.variables, _TRAIL_COLUMNS)
    oldest_trail = zeros(context.variables, _TRAIL_COLUMNS)
    _turned_back(window.point[first], oldest_trail)
    step = 1.0
    fit = math.inf
    for iteration in range(1, most + 1):
        smooth(window, first)
        has_overshot = damps_overshoot and step == 1.0 and _turned_back(window.smoothed[first], oldest_trail)
        has_turned = _turned_back(window.smoothed[newest], trail)
        if has_overshot or (has_turned and iteration >= thresholds.full_steps):
            step = max(0.5 * step, thresholds.shortest_step)
        changed = _relinearise(context, window, options, first, step, iteration, most)
        converged = changed > newest
        if converged or iteration == most:
            return iteration, converged
        for k in range(changed, newest + 1):
            update(window, options, k)
        last_fit = fit
        fit = log_likelihood_after(window, first)
        if fit < last_fit < floor:
            return iteration, False
        call_python(context.poll)
    return 0, True


@internal
def _total_curvatures(window: Window, options: Options, first: int) -> np.ndarray:
    """Return the sum of each sensor's `sharp_curvature` over the epochs after `first`."""
    totals = np.empty(len(options.periods))
    for i in range(len(totals)):
        totals[i] = 0.0
        for k in range(first + 1, window.cursor.newest + 1):
            totals[i] += sharp_curvature(window, options, k, i)
    return totals


@internal
def _is_straighter(before: np.ndarray, after: np.ndarray, share: float) -> bool:
    """Return whether any sensor has less than a `share` of its curvature left, or none had any."""
    was_curved = False
    for i in range(len(before)):
        if after[i] / share < before[i]:
            return True
        was_curved |= before[i] > 0.0
    return not was_curved


@internal
def try_iteration(
    context: Context, window: Window, options: Options, first: int, most: int, loss: float, shrink: float
) -> tuple[int, bool, bool]:
    """Do what `readable.gauss_newton.try_iteration` does. Return the iterations, their convergence, and the verdict."""
    thresholds = options.limits.thresholds
    n = context.variables
    end = window.cursor.newest + 1
    count = end - first
    fit = log_likelihood_after(window, first)
    curvatures = _total_curvatures(window, options, first)

    # Keep what it takes to undo the iteration.
    points = zeros(count * n, 1 + n)
    spreads = np.empty(count)
    for k in range(first, end):
        paste(window.point[k], points, (k - first) * n, 0)
        spreads[k - first] = window.epochs[k].spread
        window.epochs[k].spread *= shrink
    corrections = zeros(2 * count, n)
    paste(window.transition_correction[first:end], corrections, 0, 0)
    paste(window.sensors_correction[first:end], corrections, count, 0)

    floor = fit - thresholds.hopeless * (count + abs(fit))
    iterations, converged = iterate(context, window, options, first, most, floor)
    is_accepted = log_likelihood_after(window, first) > fit - (loss if converged else min(loss, 0.0))
    if shrink < 1.0:
        is_accepted &= _is_straighter(curvatures, _total_curvatures(window, options, first), thresholds.curvature_left)
    if is_accepted:
        return iterations, converged, True

    cut(corrections, window.transition_correction[first:end], 0, 0)
    cut(corrections, window.sensors_correction[first:end], count, 0)
    for k in range(first, end):
        cut(points, window.point[k], (k - first) * n, 0)
        window.epochs[k].spread = spreads[k - first]
        if k > first:
            linearise_transition(context, window, options, k, mean_of(window.point[k - 1]))
            linearise_sensors(context, window, options, k, mean_of(window.point[k]))
            update(window, options, k)
    smooth(window, first)
    return iterations, False, False


@internal
def _is_too_wide(window: Window, options: Options, first: int) -> bool:
    """Return whether Ω matters, and the later values lie close to forecasts that are much wider than the noise."""
    thresholds = options.limits.thresholds
    end = window.cursor.newest + 1
    error = 0.0
    for k in range(first + 1, end):
        epoch = window.epochs[k]
        error = max(error, max(epoch.transition_error, epoch.sensor_error) * epoch.spread**2)
    if error < options.limits.linear_error:
        return False
    most_gain = 0.0
    for i in range(len(options.periods)):
        noise = row_dot(options.noise_root, i, i, 0) + 1e-150
        surplus = 0.0
        gain = 0.0
        for k in range((first + end + 1) // 2, end):
            if not math.isnan(window.innovations[k, i]):
                variance = window.innovation_stds[k, i] ** 2 + 1e-150
                surplus += window.innovations[k, i] ** 2 / variance - thresholds.small_nis
                gain += 0.5 * math.log(variance / noise)
        if surplus < -thresholds.small_nis:
            most_gain += gain
    return most_gain > thresholds.clear_gain


@internal
def narrow(context: Context, window: Window, options: Options, first: int, most: int, report: Report) -> bool:
    """Do what `readable.gauss_newton.narrow` does, and return whether the points were narrowed."""
    thresholds = options.limits.thresholds
    is_narrowed = False
    while _is_too_wide(window, options, first):
        if options.limits.lag:
            most -= report.iterations
        if most < 2:
            break
        iterations, converged, is_accepted = try_iteration(
            context, window, options, first, most, -thresholds.clear_gain, thresholds.shrink
        )
        if not is_accepted:
            break
        is_narrowed = True
        report.iterations = iterations
        report.converged = converged
    return is_narrowed
