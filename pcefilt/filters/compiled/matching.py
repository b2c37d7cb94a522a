"""Lets the compiled filter use `matching.match`, by calling back into Python. So a noise law needs no compiled twin."""

from __future__ import annotations

import math

import numpy as np

from pcefilt.filters.compiled.window import Options, Window
from pcefilt.filters.matching import match
from pcefilt.modelling.noise_laws import NoiseLaw
from pcefilt.modelling.rows import SIDE
from pcefilt.runtime.compilation import internal
from pcefilt.runtime.compilation.matrices import cut, row_dot, triangularise, zeros
from pcefilt.runtime.compilation.pointers import call_python

READING, _SIDE, LEVEL, MEAN, _FORECAST, _DIFFERENCE, VARIANCE, _INNOVATION, _STD, _LOG_EXCESS, COLUMNS = range(11)
"""In each sensor's row of ``options.exchange``: the arguments of `match`, then its results."""


def fill_matches(laws: tuple[NoiseLaw, ...], exchange: np.ndarray) -> None:
    for law, row in zip(laws, exchange, strict=True):
        if not math.isnan(row[READING]):
            row[_DIFFERENCE:] = match(law, *row[:_DIFFERENCE].tolist())


def fill_widths(laws: tuple[NoiseLaw, ...], exchange: np.ndarray) -> None:
    for law, row in zip(laws, exchange, strict=True):
        row[VARIANCE] = law.width(row[MEAN], row[MEAN], row[LEVEL]) ** 2


@internal
def is_matched(window: Window, options: Options, k: int, i: int) -> bool:
    return bool((options.non_gaussian[i] or window.details[k, SIDE, i] != 0.0) and not math.isnan(window.values[k, i]))


@internal
def match_readings(window: Window, options: Options, k: int, y: np.ndarray) -> tuple[np.ndarray, ...]:
    """The root of the noise, the values and the periods to condition epoch `k` on, given the sensors' forecast `y`."""
    exchange, sensors, count, n = options.exchange, window.sensors[k], len(y), window.point.shape[1]
    for i in range(count):
        miss, period = window.values[k, i] - y[i, 0], options.periods[i]
        reading = window.values[k, i] - (period * np.rint(miss / period) if period else 0.0)
        exchange[i, READING] = reading if is_matched(window, options, k, i) else math.nan
        exchange[i, _SIDE], exchange[i, LEVEL], exchange[i, MEAN] = (
            window.details[k, SIDE, i],
            window.levels[k, i],
            y[i, 0],
        )
        exchange[i, _FORECAST] = row_dot(y, i, i, np.int64(1)) + row_dot(sensors, i, i, 1 + n)
    call_python(options.fill_matches)
    wide, root, values, periods = zeros(count, 2 * count), zeros(count, count), np.empty(count), np.empty(count)
    for i in range(count):
        matched = is_matched(window, options, k, i)
        for j in range(count):
            wide[i, j] = sensors[i, 1 + n + j]
        wide[i, count + i] = window.matched_stds[k, i] = math.sqrt(exchange[i, VARIANCE]) if matched else 0.0
        values[i] = y[i, 0] + exchange[i, _DIFFERENCE] if matched else window.values[k, i]
        periods[i] = 0.0 if matched else options.periods[i]
    triangularise(wide, count)
    cut(wide, root, np.int64(0), np.int64(0))
    return root, values, periods


@internal
def report_matches(window: Window, options: Options, k: int) -> None:
    """Put the diagnostics of the real readings in place of those of the Gaussian ones."""
    epoch, exchange = window.epochs[k], options.exchange
    epoch.nis = 0.0
    for i in range(len(exchange)):
        if is_matched(window, options, k, i):
            window.innovations[k, i], window.innovation_stds[k, i] = exchange[i, _INNOVATION], exchange[i, _STD]
            epoch.log_likelihood += exchange[i, _LOG_EXCESS]
        if not math.isnan(window.values[k, i]):
            epoch.nis += (window.innovations[k, i] / (window.innovation_stds[k, i] + 1e-150)) ** 2
