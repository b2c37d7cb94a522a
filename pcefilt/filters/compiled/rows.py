"""The loop of the Gauss-Newton filter: forecast to a row, iterate on the window, and drop old epochs."""

from __future__ import annotations

import math

import numpy as np

from pcefilt.filters.compiled.iteration import iterate, narrow, try_iteration
from pcefilt.filters.compiled.kalman import compress, count_values, log_likelihood_after, predict, smooth, update
from pcefilt.filters.compiled.linearisation import (
    linearise_sensors,
    linearise_transition,
    mean_of,
    move_point,
    sharp_curvature,
)
from pcefilt.filters.compiled.options import Options
from pcefilt.filters.method import Filtered
from pcefilt.filters.thresholds import needs_sum, share_of_change
from pcefilt.filters.tolerance import tighten
from pcefilt.filters.window import FILTER_EACH, ITERATE_ALL, SMOOTH, Window
from pcefilt.modelling.rows import Rows
from pcefilt.runtime.compilation import internal, kernel
from pcefilt.runtime.compilation.matrices import paste, zeros
from pcefilt.runtime.compilation.pointers import call_python
from pcefilt.runtime.compilation.references import by_reference
from pcefilt.solvers.stepping.context import Context


@internal
def _forecast(context: Context, window: Window, options: Options, rows: Rows, row: int, fraction: float) -> bool:
    """Put the next epoch a `fraction` of the way to `row`, and linearise the way there. Return whether that worked."""
    k = window.cursor.newest + 1
    before = window.epochs[k - 1]
    epoch = window.epochs[k]
    is_between = fraction < 1.0
    epoch.time = before.time + fraction * (rows.times[row] - before.time) if is_between else rows.times[row]
    epoch.at_prior = before.at_prior and epoch.time == before.time
    epoch.between_rows = is_between
    epoch.revisited = False
    epoch.pieces = 0
    epoch.spread = before.spread
    for i in range(rows.inputs.shape[1]):
        value = rows.inputs[row, i]
        held = window.inputs[k - 1, i]
        if is_between and i >= context.interval.input_count:
            value = 0.0  # The mark of an event belongs to its row.
        elif is_between:
            value = held + fraction * (value - held) if context.interval.interpolates else held
        window.inputs[k, i] = value
    for i in range(rows.values.shape[1]):
        window.values[k, i] = math.nan if is_between else rows.values[row, i]
        window.latest[k, i] = window.latest[k - 1, i]
    paste(rows.details[row], window.details[k], 0, 0)
    safe = mean_of(window.point[k - 1])
    move_point(window.point[k - 1], window.filtered[k - 1], window.filtered[k - 1], 1.0, before.spread)
    return linearise_transition(context, window, options, k, safe)


@internal
def _observe(context: Context, window: Window, options: Options) -> bool:
    """Linearise the next epoch's sensors over its forecast, and update it. Return whether they can be read."""
    k = window.cursor.newest + 1
    belief = window.filtered[k - 1]
    forecast = zeros(len(belief), belief.shape[1])
    compress(predict(window, k, len(belief)), forecast)
    move_point(window.point[k], forecast, forecast, 1.0, window.epochs[k].spread)
    safe = mean_of(forecast if window.epochs[k - 1].at_prior else belief)
    if not linearise_sensors(context, window, options, k, safe):
        return False
    update(window, options, k)
    window.cursor.newest = k
    return True


@internal
def _reach(context: Context, window: Window, options: Options, rows: Rows, row: int) -> float:
    """Add the epochs up to `row`. Return the largest nonlinear share on the way, or NaN if the model fails.

    The interval is cut at most in halves, or else more finely if that is needed and does not fit the row clearly worse.
    """
    thresholds = options.limits.thresholds
    origin = window.cursor.newest
    most = 1 if context.discrete else thresholds.most_epochs_per_row
    share = _cut(context, window, options, rows, row, min(most, 2))
    first_half = window.epochs[origin + 1]
    second_half = window.epochs[window.cursor.newest]
    share_of_halves = max(first_half.nonlinear_share, second_half.nonlinear_share)
    if most <= 2 or math.isnan(share) or not share_of_halves > thresholds.mostly_nonlinear:
        return share
    fit_of_halves = log_likelihood_after(window, origin)
    window.cursor.newest = origin
    has_worked = not math.isnan(_cut(context, window, options, rows, row, most))
    if has_worked and log_likelihood_after(window, origin) > fit_of_halves - thresholds.clear_loss:
        return share
    window.cursor.newest = origin  # The finer cuts have overwritten the halves.
    return _cut(context, window, options, rows, row, 2)


@internal
def _cut(context: Context, window: Window, options: Options, rows: Rows, row: int, parts: int) -> float:
    """Add the epochs up to `row`, in strides of whole `parts` of the interval. Return what `_reach` does."""
    thresholds = options.limits.thresholds
    left = stride = parts
    largest = 0.0
    while left:
        if not _forecast(context, window, options, rows, row, stride / left):
            return math.nan
        share = window.epochs[window.cursor.newest + 1].nonlinear_share
        largest = max(largest, share)
        limit = thresholds.cut_share if stride == parts else thresholds.mostly_nonlinear
        if stride > 1 and share > limit:
            stride //= 2
        elif _observe(context, window, options):
            left -= stride
            stride = min(left, 2 * stride)
        else:
            return math.nan
    return largest


@internal
def _lag(window: Window) -> int:
    """Return how many epochs of the window have data."""
    lag = 0
    for k in range(window.cursor.anchor + 1, window.cursor.newest + 1):
        if count_values(window.values[k]):
            lag += 1
    return lag


@internal
def _first_revisited(window: Window, options: Options) -> int:
    """Return the epoch from which the next row iterates. A long window is gone through only now and then."""
    thresholds = options.limits.thresholds
    anchor = window.cursor.anchor
    end = window.cursor.newest + 1
    new = 1
    for k in range(anchor + 1, end):
        if not window.epochs[k].revisited:
            new += 1
    is_due = thresholds.full_passes * new >= end - anchor and new >= thresholds.recent_epochs
    is_sharp = window.epochs[end - 1].sensor_error > thresholds.sharp_error
    if options.limits.lag or is_due or is_sharp or _lag(window) < thresholds.always_full:
        return anchor
    return max(anchor, end - thresholds.recent_epochs)


@internal
def _is_linear(window: Window, k: int, error: float) -> bool:
    epoch = window.epochs[k]
    return epoch.revisited and max(epoch.sensor_error, epoch.transition_error) < error


@internal
def _may_drop_oldest(window: Window, options: Options, lag: int) -> bool:
    """Return whether the oldest epoch, or most of those near it, are so nearly linear that its maps can stay."""
    limits = options.limits
    thresholds = limits.thresholds
    oldest = window.cursor.anchor + 1
    end = window.cursor.newest + 1
    if end - oldest >= limits.longest:
        return True
    if limits.lag:
        return lag >= limits.lag
    error = limits.linear_error if lag >= thresholds.least_rows else thresholds.negligible_error
    linear = 0
    for k in range(oldest + 1, min(oldest + thresholds.neighbours, end)):
        if _is_linear(window, k, error):
            linear += 1
    return _is_linear(window, oldest, error) or 2 * linear > thresholds.neighbours


@internal
def _is_repeat(window: Window, options: Options, k: int, i: int) -> bool:
    """Return whether a reading only restates a constraint. `readable.rows._screen` explains why it is left out."""
    if window.values[k, i] != window.latest[k, i]:
        return False
    thresholds = options.limits.thresholds
    curved = sharp_curvature(window, options, k, i)
    is_sharp = window.levels[k, i] ** 2 < thresholds.noise_share * curved
    return is_sharp and curved / thresholds.repeat_share > window.innovation_stds[k, i] ** 2


@internal
def _screen(context: Context, window: Window, options: Options, out: Filtered, row: int) -> None:
    """Report how the newest epoch's values fit their forecast, and leave out outliers and repeats."""
    k = window.cursor.newest
    report = out.report[row]
    values = window.values[k]
    measured = count_values(values)
    report.nis = window.epochs[k].nis
    is_outlying_row = report.nis > options.limits.gate_limits[measured]
    for i in range(len(values)):
        innovation = window.innovations[k, i]
        std = window.innovation_stds[k, i]
        out.innovations[row, i] = innovation
        out.innovation_stds[row, i] = std
        if math.isnan(values[i]):
            continue
        if is_outlying_row or abs(innovation) > options.limits.sensor_limit * (std + 1e-13 * abs(values[i]) + 1e-150):
            report.rejected = True
            values[i] = math.nan
        elif _is_repeat(window, options, k, i):
            values[i] = math.nan
        else:
            window.latest[k, i] = values[i]
    if count_values(values) < measured:
        linearise_sensors(context, window, options, k, mean_of(window.point[k]))
        update(window, options, k)


@internal
def _refine(
    context: Context, window: Window, options: Options, first: int, share: float, out: Filtered, row: int
) -> bool:
    """Iterate after a forecast with this nonlinear `share`. Return whether the outcome is accepted."""
    limits = options.limits
    report = out.report[row]
    is_accepted = True
    if share > limits.thresholds.curved_share and limits.iterations > 1:
        report.iterations, report.converged, is_accepted = try_iteration(
            context, window, options, first, limits.iterations, limits.thresholds.clear_loss, 1.0
        )
    else:
        report.iterations, report.converged = iterate(context, window, options, first, limits.iterations, -math.inf)
    newest = window.cursor.newest
    if first == window.cursor.anchor:
        is_accepted |= narrow(context, window, options, first, limits.iterations, report)
        for k in range(first + 1, newest + 1):
            window.epochs[k].revisited = True
    if _is_linear(window, newest, limits.linear_error):
        window.epochs[newest].spread = limits.widest
    return is_accepted


@internal
def _take_row(context: Context, window: Window, options: Options, rows: Rows, out: Filtered, row: int) -> bool:
    """Assimilate one of the `rows`, and write its diagnostics. Return whether the model could be run."""
    cursor = window.cursor
    report = out.report[row]
    thresholds = options.limits.thresholds
    tighten(context, rows.values[row], options.limits.allowed_errors)
    origin = cursor.newest
    first = _first_revisited(window, options)
    fit = log_likelihood_after(window, first)
    forecast_share = _reach(context, window, options, rows, row)
    if math.isnan(forecast_share):
        return False

    epoch = window.epochs[cursor.newest]
    sensor_share = epoch.sensor_share
    if count_values(rows.values[row]):
        _screen(context, window, options, out, row)
    if not report.rejected:
        sensor_share = epoch.sensor_share
    if count_values(window.values[cursor.newest]):
        is_accepted = _refine(context, window, options, first, forecast_share, out, row)
        report.log_likelihood = log_likelihood_after(window, first) - fit
        if not is_accepted:
            cursor.anchor = cursor.newest
    report.lag = _lag(window)
    report.nonlinear_share = epoch.nonlinear_share

    sensor_share = max(sensor_share, epoch.sensor_share)
    amplitude = 0.0
    for k in range(origin + 1, cursor.newest + 1):
        amplitude += math.sqrt(window.epochs[k].nonlinear_share)
    posterior_share = max(amplitude**2, share_of_change(thresholds, epoch.nonlinear_share, epoch.transition_error))
    cursor.is_curved = needs_sum(thresholds, forecast_share, posterior_share, sensor_share, report.converged)
    return math.isfinite(report.log_likelihood)


@kernel
def run_window(contexts: np.ndarray, arguments: tuple[Window, Options, Rows, Filtered], task: int, stop: int) -> bool:
    """Do what `readable.tasks.run_window` does, in the arrays of the window. Return whether the model could be run."""
    context: Context = contexts[0]
    window = by_reference(arguments[0])
    options = by_reference(arguments[1])
    rows = by_reference(arguments[2])
    out = by_reference(arguments[3])
    cursor = window.cursor
    limits = options.limits
    for k in range(cursor.filtered + 1, cursor.newest + 1):
        update(window, options, k)
    cursor.filtered = cursor.newest
    if task == SMOOTH:
        smooth(window, cursor.anchor)
    if task == ITERATE_ALL:
        last = out.report[stop - 1]
        most = 3 * limits.iterations
        last.iterations, last.converged, _ = try_iteration(context, window, options, 0, most, math.inf, 1.0)
        narrow(context, window, options, 0, most, last)

    for row in range(out.tally.rows, stop):
        if task == FILTER_EACH:
            cursor.anchor = cursor.newest = 2 * row
        if cursor.newest + limits.thresholds.most_epochs_per_row >= len(window.epochs):
            break
        if not _take_row(context, window, options, rows, out, row):
            if task != FILTER_EACH:
                return False
            out.report[row].log_likelihood = math.nan
        paste(window.filtered[cursor.newest], out.beliefs[row], 0, 0)
        paste(window.expansion[cursor.newest], out.shapes[row], 0, 0)
        lag = out.report[row].lag
        while cursor.anchor < cursor.newest and _may_drop_oldest(window, options, lag):
            cursor.anchor += 1
            if count_values(window.values[cursor.anchor]):
                lag -= 1
        cursor.filtered = cursor.newest
        out.tally.rows = row + 1
        call_python(context.poll)
        if cursor.is_curved and limits.watches_curvature:
            break
    return True
