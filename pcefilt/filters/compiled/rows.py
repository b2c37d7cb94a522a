"""The loop of the Gauss-Newton method: forecast to a row, settle the window, retire old epochs."""

from __future__ import annotations

import math

import numpy as np

from pcefilt.filters.compiled.iteration import narrow, settle
from pcefilt.filters.compiled.kalman import compress, log_likelihood_after, predict, smooth, update
from pcefilt.filters.compiled.linearisation import (
    curvature_of,
    linearise_sensors,
    linearise_transition,
    mean_of,
    move_point,
)
from pcefilt.filters.compiled.window import Options, Window
from pcefilt.forecasts.estimates import Estimates
from pcefilt.modelling.rows import Rows
from pcefilt.runtime.compilation import internal, kernel
from pcefilt.runtime.compilation.matrices import Index, paste, zeros
from pcefilt.runtime.compilation.pointers import call_python
from pcefilt.runtime.compilation.references import by_reference
from pcefilt.solvers.stepping.context import Context


@internal
def _reach(context: Context, window: Window, options: Options, rows: Rows, row: int, fraction: float) -> bool:
    """Lay the next epoch a `fraction` of the way to `row`, and linearise the way there. False if the model fails."""
    k, between = window.cursor.newest + 1, fraction < 1.0
    before, epoch, belief = window.epochs[k - 1], window.epochs[k], window.filtered[k - 1]
    epoch.time = before.time + fraction * (rows.times[row] - before.time) if between else rows.times[row]
    epoch.at_prior, epoch.between_rows, epoch.revisited = before.at_prior and epoch.time == before.time, between, False
    epoch.measured, epoch.pieces, epoch.sensor_error, epoch.spread = 0, 0, 0.0, before.spread
    for i in range(rows.inputs.shape[1]):
        held, final = window.inputs[k - 1, i], rows.inputs[row, i]
        window.inputs[k, i] = held + fraction * context.interval.interpolates * (final - held) if between else final
        if between and i >= context.interval.input_count:  # the mark of an event belongs to its row
            window.inputs[k, i] = 0.0
    for i in range(rows.values.shape[1]):
        window.values[k, i] = math.nan if between else rows.values[row, i]
        window.latest[k, i] = window.latest[k - 1, i]
        for part in range(2):
            window.details[k, part, i] = rows.details[row, part, i]
        epoch.measured += not math.isnan(window.values[k, i])
    safe = mean_of(window.point[k - 1])
    move_point(window.point[k - 1], belief, belief, 1.0, before.spread)
    return linearise_transition(context, window, options, k, safe)


@internal
def _admit(context: Context, window: Window, options: Options) -> bool:
    """Linearise the next epoch's sensors about its forecast, and update it. False if they cannot be read."""
    k = window.cursor.newest + 1
    belief = window.filtered[k - 1]
    forecast = zeros(len(belief), belief.shape[1])
    compress(predict(window, k, len(belief)), forecast)
    move_point(window.point[k], forecast, forecast, 1.0, window.epochs[k].spread)
    if not linearise_sensors(
        context, window, options, k, mean_of(forecast if window.epochs[k - 1].at_prior else belief)
    ):
        return False
    update(window, options, k)
    window.cursor.newest = k
    return True


@internal
def _lay(context: Context, window: Window, options: Options, rows: Rows, row: int, whole: Index) -> tuple[float, float]:
    """Reach `row` in at most `whole` epochs. Returns the largest nonlinear share tried and kept; NaN on failure."""
    left, parts, tried, kept, thresholds = whole, whole, 0.0, 0.0, options.limits.thresholds
    while left:
        if not _reach(context, window, options, rows, row, parts / left):
            return math.nan, math.nan
        share = window.epochs[window.cursor.newest + 1].nonlinear_share
        tried = max(tried, share)
        if parts > 1 and share > (thresholds.split_share if parts == whole else thresholds.mostly_nonlinear):
            parts //= 2
        elif _admit(context, window, options):
            left, kept = left - parts, max(kept, share)
            parts = min(left, 2 * parts)
        else:
            return math.nan, math.nan
    return tried, kept


@internal
def _forecast(context: Context, window: Window, options: Options, rows: Rows, row: int) -> float:
    """Make `row` the newest epoch. Returns the largest nonlinear share met on the way, or NaN if the model fails."""
    origin, halves, thresholds = window.cursor.newest, np.int64(1 if context.discrete else 2), options.limits.thresholds
    share, kept = _lay(context, window, options, rows, row, halves)
    if context.discrete or not kept > thresholds.mostly_nonlinear:
        return share
    coarse, window.cursor.newest = log_likelihood_after(window, origin), origin
    failed = math.isnan(_lay(context, window, options, rows, row, thresholds.most_epochs_per_row)[0])
    if failed or not log_likelihood_after(window, origin) > coarse - thresholds.split_loss:
        window.cursor.newest = origin
        return _lay(context, window, options, rows, row, halves)[0]
    return share


@internal
def _count(window: Window) -> tuple[int, int]:
    """The epochs in the window that have data, and those that no full pass has revisited."""
    measured = new = 0
    for k in range(window.cursor.anchor + 1, window.cursor.newest + 1):
        measured, new = measured + (window.epochs[k].measured > 0), new + (not window.epochs[k].revisited)
    return measured, new


@internal
def _start_of_pass(window: Window, options: Options) -> int:
    anchor, k, thresholds = window.cursor.anchor, window.cursor.newest + 1, options.limits.thresholds
    measured, new = _count(window)
    is_due = thresholds.full_passes * (new + 1) >= k - anchor and new + 1 >= thresholds.recent_epochs
    if options.limits.lag or measured < thresholds.always_full or is_due:
        return anchor
    is_sharp = window.epochs[k - 1].sensor_error > thresholds.sharp_error
    return anchor if is_sharp else max(anchor, k - thresholds.recent_epochs)


@internal
def _is_settled(window: Window, k: int, error: float) -> bool:
    epoch = window.epochs[k]
    return epoch.revisited and max(epoch.sensor_error, epoch.transition_error) < error


@internal
def _may_retire(window: Window, options: Options, measured: int) -> bool:
    settled, oldest, thresholds = 0, window.cursor.anchor + 1, options.limits.thresholds
    error = options.limits.settled_error if measured >= thresholds.least_rows else thresholds.negligible_error
    for k in range(oldest, min(oldest + thresholds.neighbours, window.cursor.newest + 1)):
        if _is_settled(window, k, error):
            settled += thresholds.neighbours if k == oldest else 1
    return 2 * settled > thresholds.neighbours


@internal
def _retire(window: Window, options: Options, measured: int) -> None:
    cursor = window.cursor
    while cursor.anchor < cursor.newest:
        done = measured >= options.limits.lag if options.limits.lag else _may_retire(window, options, measured)
        if not done and cursor.newest - cursor.anchor < options.limits.longest:
            return
        cursor.anchor += 1
        measured -= window.epochs[cursor.anchor].measured > 0


@internal
def _repeats(window: Window, options: Options, k: int, i: int) -> bool:
    """`GuardedWindow.repeats`, of one sensor."""
    if window.values[k, i] != window.latest[k, i]:
        return False
    curved, thresholds = curvature_of(window, options, k, i), options.limits.thresholds
    is_sharp = window.levels[k, i] ** 2 < thresholds.noise_share * curved
    return is_sharp and curved / thresholds.repeat_share > window.innovation_stds[k, i] ** 2


@internal
def _screen(context: Context, window: Window, options: Options, out: Estimates, row: int) -> bool:
    """Report how the newest epoch's values fit their forecast, and leave out some. False if none is left."""
    k, report = window.cursor.newest, out.report[row]
    epoch, values = window.epochs[k], window.values[k]
    report.nis, measured = epoch.nis, epoch.measured
    for i in range(len(values)):
        miss = out.innovations[row, i] = window.innovations[k, i]
        std = out.innovation_stds[row, i] = window.innovation_stds[k, i]
        beyond = abs(miss) > options.sensor_limit * (std + 1e-13 * abs(values[i]) + 1e-150)
        rejected = beyond or (epoch.nis > options.gate_limits[measured] and not math.isnan(values[i]))
        report.rejected |= rejected
        if rejected or _repeats(window, options, k, i):
            values[i], epoch.measured = math.nan, epoch.measured - 1
        elif not math.isnan(values[i]):
            window.latest[k, i] = values[i]
    if epoch.measured < measured:
        epoch.sensor_error = 0.0
        linearise_sensors(context, window, options, k, mean_of(window.point[k]))
        update(window, options, k)
    return epoch.measured > 0


@internal
def _take_row(context: Context, window: Window, options: Options, rows: Rows, out: Estimates, row: int) -> bool:
    cursor, report, thresholds = window.cursor, out.report[row], options.limits.thresholds
    first = _start_of_pass(window, options)
    before = log_likelihood_after(window, first)
    share = _forecast(context, window, options, rows, row)
    if math.isnan(share):
        return False
    if window.epochs[cursor.newest].measured and _screen(context, window, options, out, row):
        loss = thresholds.clear_loss if share > thresholds.curved_share else math.nan
        report.iterations, report.converged, stands = settle(
            context, window, options, first, options.limits.iterations, loss, 1.0
        )
        if first <= cursor.anchor:
            stands |= narrow(context, window, options, first, options.limits.iterations, report)
        report.log_likelihood = log_likelihood_after(window, first) - before
        if not stands and thresholds.retires_undone:
            cursor.anchor = cursor.newest
        for k in range(first + 1, cursor.newest + 1 if first <= cursor.anchor else 0):
            window.epochs[k].revisited = True
        if _is_settled(window, cursor.newest, options.limits.settled_error):
            window.epochs[cursor.newest].spread = options.limits.widest
    report.lag, report.nonlinear_share = _count(window)[0], window.epochs[cursor.newest].nonlinear_share
    return math.isfinite(report.log_likelihood)


@kernel
def assimilate_rows(
    context: Context, arguments: tuple[Window, Options, Rows, Estimates], filtered: np.ndarray, smoothing: bool
) -> bool:
    """Go on from the complete rows of the estimates, until the rows end or the window is full. False if a row fails.

    Each row's `filtered` belief is written, and its forecast and diagnostics go into the estimates. Without rows,
    the window is smoothed.
    """
    window, options, corner = by_reference(arguments[0]), by_reference(arguments[1]), np.int64(0)
    rows, out, thresholds = by_reference(arguments[2]), by_reference(arguments[3]), options.limits.thresholds
    for k in range(window.cursor.filtered + 1, window.cursor.newest + 1):
        update(window, options, k)
    if not len(rows.times):
        smooth(window, window.cursor.anchor)
    for row in range(out.tally.rows, len(rows.times)):
        if window.cursor.newest + thresholds.most_epochs_per_row >= len(window.epochs):
            return True
        if not _take_row(context, window, options, rows, out, row):
            return False
        paste(window.filtered[window.cursor.newest], filtered[row], corner, corner)
        paste(window.expansion[window.cursor.newest], out.coefficients[row], corner, corner)
        _retire(window, options, out.report[row].lag)
        out.tally.rows, window.cursor.filtered = row + 1, window.cursor.newest
        call_python(context.poll)
    if smoothing:
        last, most = out.report[len(rows.times) - 1], 3 * options.limits.iterations
        last.iterations, last.converged, _ = settle(context, window, options, corner, most, math.inf, 1.0)
        narrow(context, window, options, corner, most, last)
        for row in range(len(rows.times)):
            out.report[row].iterations, out.report[row].converged = last.iterations, last.converged
    return True
