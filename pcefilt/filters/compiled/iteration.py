"""The Gauss-Newton iteration on a window: smooth, re-linearise, filter again."""

from __future__ import annotations

import math

import numpy as np
from numba import carray

from pcefilt.filters.compiled.bias_correction import call_covariance, call_move
from pcefilt.filters.compiled.kalman import log_likelihood_after, smooth, update
from pcefilt.filters.compiled.linearisation import (
    curvature_of,
    linearise_sensors,
    linearise_transition,
    mean_of,
    move_point,
    std_of,
)
from pcefilt.filters.compiled.matching import is_matched
from pcefilt.filters.compiled.window import Options, Window
from pcefilt.filters.thresholds import PROBE_FLOORS
from pcefilt.forecasts.estimates import Report
from pcefilt.runtime.compilation import internal
from pcefilt.runtime.compilation.matrices import Index, cut, paste, row_dot, zeros
from pcefilt.runtime.compilation.pointers import call_python, doubles
from pcefilt.solvers.stepping.context import Context


@internal
def _distance(
    point: np.ndarray, posterior: np.ndarray, filtered: np.ndarray, spread: float, spread_weight: float
) -> float:
    largest, (_, of_filtered, of_mean) = 0.0, PROBE_FLOORS
    for i in range(len(point)):
        reach = std_of(filtered, i)
        floor, std = max(of_filtered * reach, of_mean * abs(point[i, 0])), std_of(posterior, i)
        std, wanted = max(std, floor), max(spread * std, floor)
        change = max(abs(posterior[i, 0] - point[i, 0]), spread_weight * abs(wanted - std_of(point, i)) / spread)
        if reach and change > largest * std:
            largest = change / std
    return largest


@internal
def _is_faint(window: Window, options: Options) -> bool:
    k, is_faint = window.cursor.newest, window.epochs[window.cursor.newest].measured > 0
    for i in range(len(options.periods)):
        if not math.isnan(window.values[k, i]):
            most = window.levels[k, i] ** 2 / (1.0 - options.limits.thresholds.faint_share)
            is_faint &= window.innovation_stds[k, i] ** 2 < most and not is_matched(window, options, k, i)
    return is_faint


@internal
def _is_better_wide(window: Window, options: Options, k: int) -> bool:
    """`GuardedWindow.is_better_wide`, after a faint row."""
    point, posterior, shrinkage = window.point[k], window.smoothed[k], 0.0
    for i in range(len(point)):
        std = std_of(point, i)
        if std and abs(posterior[i, 0] - point[i, 0]) > std:
            return False
        shrinkage += (std_of(posterior, i) / std) ** 2 / len(point) if std else 0.0
    return shrinkage * window.epochs[k + 1].nonlinear_share > options.limits.thresholds.wide_share


@internal
def _renew(
    context: Context, window: Window, options: Options, k: int, of_sensors: bool, safe: np.ndarray, step: float
) -> None:
    """Linearise the sensors of epoch `k`, or the way into it. If the model fails, the last linearisation stands."""
    covariance = point = window.point[k if of_sensors else k - 1]
    if options.limits.corrects_bias:
        covariance = call_covariance(options.residual_covariance, (window, k, of_sensors))
    if of_sensors:
        done, correction = linearise_sensors(context, window, options, k, safe), window.sensors_correction[k]
        coefficients = carray(doubles(context.readings), (len(options.periods), context.width))
    else:
        done, correction = linearise_transition(context, window, options, k, safe), window.transition_correction[k]
        coefficients = carray(doubles(context.expansion), (context.states, context.width))
    if done and options.limits.corrects_bias:
        largest = options.limits.thresholds.largest_correction * window.epochs[k if of_sensors else k - 1].spread
        call_move(options.move_correction, (correction, coefficients, point, covariance, options.pairs, step, largest))


@internal
def _relinearise(
    context: Context, window: Window, options: Options, first: Index, step: float, iteration: int, most: int
) -> int:
    """Re-linearise about each epoch that is too far from its posterior. Returns the first whose maps changed."""
    newest, limits, thresholds = window.cursor.newest, options.limits, options.limits.thresholds
    changed, only_check, is_faint = newest + 1, iteration == most, _is_faint(window, options)
    renews_leavers = limits.corrects_bias and iteration == 1 and not only_check and thresholds.renews_leavers
    for k in range(first, newest + 1):
        epoch, point, posterior, filtered = window.epochs[k], window.point[k], window.smoothed[k], window.filtered[k]
        senses, leads = k > first and epoch.measured > 0 and (epoch.at_prior or not limits.linear_sensors), k < newest
        error = max(senses * epoch.sensor_error, window.epochs[k + 1].transition_error if leads else 0.0)
        curvature = 1.0 if limits.blind else thresholds.curvature_weight * math.sqrt(error)
        weight = min(max(curvature, thresholds.least_weight), 1.0)
        leaving = renews_leavers and (limits.lag > 0 or error < limits.settled_error)
        distance = _distance(point, posterior, filtered, epoch.spread, thresholds.spread_weight)
        tolerance = limits.tolerance * (epoch.spread if thresholds.tightens else 1.0)
        is_far = step * weight * distance > tolerance and not (
            is_faint and leads and _is_better_wide(window, options, k)
        )
        if (senses or leads) and (is_far or leaving):
            changed = min(changed, k if senses else k + 1)
            if not only_check:
                safe = mean_of(point)
                move_point(point, posterior, filtered, step, epoch.spread)
                if senses:
                    _renew(context, window, options, k, senses, safe, step)
                if leads:
                    _renew(context, window, options, k + 1, not leads, safe, step)
    return changed


@internal
def _turned_back(posterior: np.ndarray, trail: np.ndarray) -> bool:
    """Whether the means and stds just moved against their last move. `trail` keeps both, and their moves."""
    agreement = 0.0
    for i in range(len(posterior)):
        std, started = std_of(posterior, i), trail[i, 1] > 0.0
        for column, value in enumerate((posterior[i, 0], std)):
            move = (value - trail[i, column]) / std if std and started else 0.0
            agreement += move * trail[i, 2 + column]
            trail[i, column], trail[i, 2 + column] = value, move
    return agreement < 0.0


@internal
def _iterate(
    context: Context, window: Window, options: Options, first: Index, most: int, floor: float
) -> tuple[int, bool]:
    newest, limits, thresholds = window.cursor.newest, options.limits, options.limits.thresholds
    trail, step, fit = zeros(context.variables, np.int64(4)), 1.0, math.inf
    oldest_trail = zeros(context.variables, np.int64(4))
    _turned_back(window.point[first], oldest_trail)
    for iteration in range(1, most + 1):
        smooth(window, first)
        overshot = (
            limits.corrects_bias
            and _turned_back(window.smoothed[first], oldest_trail)
            and step == 1.0
            and thresholds.damps_overshoot
        )
        if (_turned_back(window.smoothed[newest], trail) and iteration >= thresholds.full_steps) or overshot:
            step = max(0.5 * step, thresholds.shortest_step)
        else:
            step = min(step * thresholds.regrowth, 1.0)
        changed = newest + 1 if limits.linear else _relinearise(context, window, options, first, step, iteration, most)
        if changed > newest or iteration == most:
            return iteration, changed > newest
        for k in range(changed, newest + 1):
            update(window, options, k)
        last_fit, fit = fit, log_likelihood_after(window, first)
        if fit < last_fit < floor:
            return iteration, False
        call_python(context.poll)
    return 0, False


@internal
def _total_curvature(window: Window, options: Options, first: Index, i: int) -> float:
    total = 0.0
    for k in range(first + 1, window.cursor.newest + 1):
        total += curvature_of(window, options, k, i)
    return total


@internal
def settle(
    context: Context, window: Window, options: Options, first: Index, most: int, loss: float, shrink: float
) -> tuple[int, bool, bool]:
    """Iterate on the epochs after `first`. Returns the iterations, whether they settled, and whether they stand.

    They are undone if they lose `loss` of log-likelihood, and never if that is NaN.
    """
    n, corner, thresholds = context.variables, np.int64(0), options.limits.thresholds
    before = log_likelihood_after(window, first)
    count = window.cursor.newest + 1 - first if not math.isnan(loss) else 0
    points, corrections = zeros(count * n, 1 + n), zeros(2 * count, n)
    spreads, curved = np.empty(count), np.empty(len(options.periods) if shrink < 1.0 else 0)
    for i in range(len(curved)):
        curved[i] = _total_curvature(window, options, first, i)
    for k in range(first, first + count):
        paste(window.point[k], points, (k - first) * n, corner)
        spreads[k - first] = window.epochs[k].spread
        window.epochs[k].spread *= shrink
    paste(window.transition_correction[first : first + count], corrections, corner, corner)
    paste(window.sensors_correction[first : first + count], corrections, count, corner)
    floor = before - thresholds.hopeless * (count + abs(before)) if count else -math.inf
    iterations, settled = _iterate(context, window, options, first, most, floor)
    allowed = loss if settled else min(loss, thresholds.unsettled_loss)
    was_curved = is_straighter = False
    for i in range(len(curved)):
        was_curved |= curved[i] > 0.0
        is_straighter |= _total_curvature(window, options, first, i) / thresholds.curvature_left < curved[i]
    if not count or (log_likelihood_after(window, first) > before - allowed and (is_straighter or not was_curved)):
        return iterations, settled, True
    cut(corrections, window.transition_correction[first : first + count], corner, corner)
    cut(corrections, window.sensors_correction[first : first + count], count, corner)
    for k in range(first, first + count):
        point, window.epochs[k].spread = window.point[k], spreads[k - first]
        cut(points, point, (k - first) * n, corner)
        if k > first:
            linearise_sensors(context, window, options, k, mean_of(point))
            update(window, options, k)
        if k < window.cursor.newest:
            linearise_transition(context, window, options, k + 1, mean_of(point))
    smooth(window, first)
    return iterations, False, False


@internal
def _is_too_wide(window: Window, options: Options, first: Index) -> bool:
    end, error = window.cursor.newest + 1, 0.0
    for k in range(first + 1, end):
        epoch = window.epochs[k]
        error = max(error, max(epoch.transition_error, epoch.sensor_error) * epoch.spread**2)
    most_gain, thresholds = 0.0, options.limits.thresholds
    if error < options.limits.settled_error:
        return False
    for i in range(len(options.periods)):
        surplus, gain, noise_variance = 0.0, 0.0, row_dot(options.noise_root, i, i, np.int64(0))
        for k in range((first + end + 1) // 2, end):
            if not math.isnan(window.values[k, i]):
                variance = window.innovation_stds[k, i] ** 2 + 1e-150
                surplus += window.innovations[k, i] ** 2 / variance - thresholds.small_nis
                gain += 0.5 * math.log(variance / (noise_variance + 1e-150))
        most_gain += gain if surplus < -thresholds.small_nis else 0.0
    return most_gain > thresholds.clear_gain


@internal
def narrow(context: Context, window: Window, options: Options, first: Index, most: int, report: Report) -> bool:
    """`GuardedWindow.narrow`."""
    narrowed, gain, shrink = False, options.limits.thresholds.clear_gain, options.limits.thresholds.shrink
    while _is_too_wide(window, options, first):
        iterations, settled, stands = settle(context, window, options, first, most, -gain, shrink)
        if not stands:
            break
        narrowed, report.iterations, report.converged = True, iterations, settled
    return narrowed
