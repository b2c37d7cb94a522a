"""Lets the compiled filter use `matching.match`, by calling back into Python. So a noise law needs no compiled twin."""

from __future__ import annotations

import math

import numpy as np

from pcefilt.filters.compiled.options import Options
from pcefilt.filters.matching import match
from pcefilt.filters.window import Window
from pcefilt.modelling.noise_laws import NoiseLaw
from pcefilt.modelling.rows import SIDE
from pcefilt.runtime.compilation import internal
from pcefilt.runtime.compilation.matrices import cut, row_dot, triangularise, zeros
from pcefilt.runtime.compilation.pointers import call_python

READING, _SIDE, LEVEL, MEAN, _FORECAST, _DIFFERENCE, VARIANCE, _INNOVATION, _STD, _LOG_EXCESS, COLUMNS = range(11)
"""The columns of ``options.exchange``, which has a row for each sensor: the arguments of `match`, then its results."""


def fill_matches(laws: tuple[NoiseLaw, ...], exchange: np.ndarray) -> None:
    """Write the `match` of each sensor that has a reading into its row of the `exchange`."""
    for law, row in zip(laws, exchange, strict=True):
        if not math.isnan(row[READING]):
            row[_DIFFERENCE:] = match(law, *row[:_DIFFERENCE].tolist())


def fill_widths(laws: tuple[NoiseLaw, ...], exchange: np.ndarray) -> None:
    """Write a typical variance of each sensor's noise, at the mean of its forecast, into the `exchange`."""
    for law, row in zip(laws, exchange, strict=True):
        row[VARIANCE] = law.width(row[MEAN], row[MEAN], row[LEVEL]) ** 2


@internal
def is_matched(window: Window, options: Options, k: int, i: int) -> bool:
    """Return whether sensor `i` has a reading at epoch `k` that a Gaussian one must stand in for."""
    if math.isnan(window.values[k, i]):
        return False
    return bool(options.non_gaussian[i] or window.details[k, SIDE, i] != 0.0)


@internal
def match_readings(window: Window, options: Options, k: int, y: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the root of the noise, the values and the periods to condition epoch `k` on, given the forecast `y`."""
    exchange = options.exchange
    sensors = window.sensors[k]
    count = len(y)
    first_error = window.point.shape[2]
    for i in range(count):
        reading = window.values[k, i] if is_matched(window, options, k, i) else math.nan
        period = options.periods[i]
        if period:
            reading -= period * np.rint((reading - y[i, 0]) / period)
        exchange[i, READING] = reading
        exchange[i, _SIDE] = window.details[k, SIDE, i]
        exchange[i, LEVEL] = window.levels[k, i]
        exchange[i, MEAN] = y[i, 0]
        exchange[i, _FORECAST] = row_dot(y, i, i, 1) + row_dot(sensors, i, i, first_error)
    call_python(options.fill_matches)

    wide = zeros(count, 2 * count)
    values = np.empty(count)
    periods = np.empty(count)
    for i in range(count):
        for j in range(count):
            wide[i, j] = sensors[i, first_error + j]
        values[i] = window.values[k, i]
        periods[i] = options.periods[i]
        if is_matched(window, options, k, i):
            wide[i, count + i] = window.matched_stds[k, i] = math.sqrt(exchange[i, VARIANCE])
            values[i] = y[i, 0] + exchange[i, _DIFFERENCE]
            periods[i] = 0.0
    triangularise(wide, count)
    root = zeros(count, count)
    cut(wide, root, 0, 0)
    return root, values, periods


@internal
def report_matches(window: Window, options: Options, k: int) -> None:
    """Put the diagnostics of the real readings in place of those of the Gaussian ones."""
    epoch = window.epochs[k]
    innovations = window.innovations[k]
    stds = window.innovation_stds[k]
    epoch.nis = 0.0
    for i in range(len(stds)):
        if is_matched(window, options, k, i):
            innovations[i] = options.exchange[i, _INNOVATION]
            stds[i] = options.exchange[i, _STD]
            epoch.log_likelihood += options.exchange[i, _LOG_EXCESS]
        if not math.isnan(innovations[i]):
            epoch.nis += (innovations[i] / (stds[i] + 1e-150)) ** 2
