"""One row of the Gauss-Newton filter: forecast, update, iterate, and drop old epochs. Start reading here."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcefilt.filters.method import Filtered
from pcefilt.filters.readable.epoch import Epoch, Setup, log_likelihood
from pcefilt.filters.readable.gauss_newton import iterate, narrow, try_iteration
from pcefilt.filters.readable.iteration import Gaussian
from pcefilt.filters.readable.kalman import predict, update
from pcefilt.filters.readable.linearisation import linearise_sensors, linearise_transition, sharp_curvatures
from pcefilt.filters.thresholds import Limits, needs_sum, share_of_change
from pcefilt.modelling.rows import Rows
from pcefilt.runtime.errors import DivergenceError


class Taken(NamedTuple):
    """The `epochs` after a row, the number of the new `anchor`, and whether one Gaussian cannot follow that row."""

    epochs: list[Epoch]
    anchor: int
    is_curved: bool


def take_row(setup: Setup, window: list[Epoch], rows: Rows, out: Filtered, row: int) -> Taken:
    """Assimilate one of the `rows` into a `window`, and write its diagnostics."""
    limits = setup.limits
    thresholds = limits.thresholds
    report = out.report[row]
    first = _first_revisited(limits, window)
    fit = log_likelihood(window[first:])
    epochs, forecast_share = _reach(setup, window, rows, row)

    sensor_share = epochs[-1].sensor_share
    if epochs[-1].is_measured:
        epochs[-1] = _screen(setup, epochs[-2], epochs[-1], out, row)
    if not report.rejected:
        sensor_share = epochs[-1].sensor_share

    anchor = 0
    if epochs[-1].is_measured:
        if forecast_share > thresholds.curved_share and limits.iterations > 1:
            outcome = try_iteration(setup, epochs[first:], limits.iterations, thresholds.clear_loss)
        else:
            outcome = iterate(setup, epochs[first:], limits.iterations)
        if first == 0:
            outcome = narrow(setup, outcome, limits.iterations)
            outcome.epochs[1:] = [replace(epoch, revisited=True) for epoch in outcome.epochs[1:]]
        epochs[first:] = outcome.epochs
        if epochs[-1].is_linear(limits.linear_error):
            epochs[-1] = replace(epochs[-1], spread=limits.widest)
        if not outcome.is_accepted:  # The next row would only lead the same epochs astray again.
            anchor = len(epochs) - 1
        report.iterations = outcome.iterations
        report.converged = outcome.converged
        report.log_likelihood = log_likelihood(outcome.epochs) - fit
    report.lag = _lag(epochs[anchor:])
    report.nonlinear_share = epochs[-1].nonlinear_share

    while anchor < len(epochs) - 1 and _may_drop_oldest(limits, epochs[anchor:]):
        anchor += 1
    amplitude = sum(math.sqrt(epoch.nonlinear_share) for epoch in epochs[len(window) :])
    sensor_share = max(sensor_share, epochs[-1].sensor_share)
    of_change = share_of_change(thresholds, epochs[-1].nonlinear_share, epochs[-1].transition_error)
    posterior_share = max(amplitude**2, of_change)
    is_curved = needs_sum(thresholds, forecast_share, posterior_share, sensor_share, report.converged)
    return Taken(epochs, anchor, is_curved)


def _reach(setup: Setup, window: list[Epoch], rows: Rows, row: int) -> tuple[list[Epoch], float]:
    """Return the window with the epochs up to a row, and the largest nonlinear share that was met on the way.

    Where one expansion cannot span the interval, a second starts halfway, and so on. But each cut starts new Gaussian
    tails, on which a model may blow up. So finer cuts than halves must not fit the row clearly worse.
    """
    thresholds = setup.limits.thresholds
    most = 1 if setup.problem.model.is_discrete else thresholds.most_epochs_per_row
    halves, share = _cut(setup, window, rows, row, min(most, 2))
    if most > 2 and max(epoch.nonlinear_share for epoch in halves[len(window) :]) > thresholds.mostly_nonlinear:
        with suppress(DivergenceError):
            finer, _ = _cut(setup, window, rows, row, most)
            if log_likelihood(finer) > log_likelihood(halves) - thresholds.clear_loss:
                return finer, share
    return halves, share


def _cut(setup: Setup, window: list[Epoch], rows: Rows, row: int, parts: int) -> tuple[list[Epoch], float]:
    """Go to a row in strides of whole `parts` of the interval, and return what `_reach` does."""
    thresholds = setup.limits.thresholds
    epochs = window.copy()
    left = stride = parts
    largest = 0.0
    while left:
        before = epochs[-1]
        start = replace(before, point=_point_over(before.filtered, before))
        epoch = _on_the_way(setup, before, rows.part(row, row + 1), stride / left)
        epochs[-1], epoch = linearise_transition(setup, start, epoch, before.point.mean)
        largest = max(largest, epoch.nonlinear_share)
        limit = thresholds.cut_share if stride == parts else thresholds.mostly_nonlinear
        if stride > 1 and epoch.nonlinear_share > limit:
            stride //= 2
            continue
        forecast = Gaussian.of(predict(epoch, before.filtered(setup.germs)))
        safe = forecast.mean if before.at_prior else before.filtered.mean
        epoch = linearise_sensors(setup, replace(epoch, point=_point_over(forecast, epoch)), safe)
        epochs.append(update(setup, before, epoch))
        left -= stride
        stride = min(left, 2 * stride)
    return epochs, largest


def _point_over(belief: Gaussian, epoch: Epoch) -> Gaussian:
    return belief.towards(belief.narrowed(epoch.spread), 1.0, belief.std)


def _on_the_way(setup: Setup, before: Epoch, row: Rows, fraction: float) -> Epoch:
    """Return a new epoch a `fraction` of the way to a row. It has yet to be linearised."""
    if fraction < 1:
        row = setup.problem.on_the_way(before.time, before.inputs, row, fraction)
    no_correction = np.zeros(len(setup.germs))
    return replace(
        before,
        time=row.times[0],
        inputs=row.inputs[0],
        values=row.values[0],
        details=row.details[0],
        at_prior=before.at_prior and row.times[0] == before.time,
        between_rows=fraction < 1,
        revisited=False,
        pieces=0,
        transition_correction=no_correction,
        sensors_correction=no_correction,
    )


def _screen(setup: Setup, before: Epoch, epoch: Epoch, out: Filtered, row: int) -> Epoch:
    """Report how the values of a new epoch fit their forecast, and leave out outliers and repeats.

    A repeat restates a constraint, such as a unit norm, that the forecast meets as nearly as a Gaussian can. It holds
    no news. But each would add a tangent to the constraint, and where two tangents cross, all seems known.
    """
    limits = setup.limits
    is_measured = ~np.isnan(epoch.values)
    stds = epoch.innovation_stds
    is_outlier = np.abs(epoch.innovations) > limits.sensor_limit * (stds + 1e-13 * np.abs(epoch.values) + 1e-150)
    if epoch.nis > limits.gate_limits[is_measured.sum()]:
        is_outlier = is_measured
    out.innovations[row] = epoch.innovations
    out.innovation_stds[row] = stds
    out.report[row].nis = epoch.nis
    out.report[row].rejected = is_outlier.any()

    curved = sharp_curvatures(setup, epoch)
    is_sharp = epoch.levels**2 < limits.thresholds.noise_share * curved
    is_repeat = (epoch.values == epoch.latest) & is_sharp & (curved / limits.thresholds.repeat_share > stds**2)
    is_used = is_measured & ~is_outlier & ~is_repeat
    epoch = replace(
        epoch, values=np.where(is_used, epoch.values, np.nan), latest=np.where(is_used, epoch.values, epoch.latest)
    )
    if is_used.sum() == is_measured.sum():
        return epoch
    return update(setup, before, linearise_sensors(setup, epoch, epoch.point.mean))


def _lag(window: list[Epoch]) -> int:
    return sum(epoch.is_measured for epoch in window[1:])


def _first_revisited(limits: Limits, window: list[Epoch]) -> int:
    """Return the epoch from which the next row iterates. A long window is gone through only now and then."""
    thresholds = limits.thresholds
    new = 1 + sum(not epoch.revisited for epoch in window[1:])
    is_due = thresholds.full_passes * new >= len(window) and new >= thresholds.recent_epochs
    is_sharp = window[-1].sensor_error > thresholds.sharp_error
    if limits.lag or is_due or is_sharp or _lag(window) < thresholds.always_full:
        return 0
    return max(0, len(window) - thresholds.recent_epochs)


def _may_drop_oldest(limits: Limits, window: list[Epoch]) -> bool:
    """Return whether the oldest epoch, or most of those near it, are so nearly linear that its maps can stay."""
    thresholds = limits.thresholds
    if len(window) > limits.longest:
        return True
    if limits.lag:
        return _lag(window) >= limits.lag
    error = limits.linear_error if _lag(window) >= thresholds.least_rows else thresholds.negligible_error
    linear = sum(epoch.is_linear(error) for epoch in window[2 : 1 + thresholds.neighbours])
    return window[1].is_linear(error) or 2 * linear > thresholds.neighbours
