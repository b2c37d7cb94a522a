"""Runs the readable Gauss-Newton filter on a window that is held in arrays, as its compiled twin takes it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pcefilt.filters.method import Filtered
from pcefilt.filters.readable.epoch import Epoch, Setup
from pcefilt.filters.readable.gauss_newton import narrow, try_iteration
from pcefilt.filters.readable.iteration import Gaussian, Linearisation
from pcefilt.filters.readable.kalman import refilter, smooth
from pcefilt.filters.readable.rows import take_row
from pcefilt.filters.tolerance import tighten
from pcefilt.filters.window import FILTER_EACH, ITERATE_ALL, SMOOTH, Window
from pcefilt.modelling.rows import Rows
from pcefilt.runtime.errors import DivergenceError

_GAUSSIANS = ("point", "filtered", "smoothed")
_MAPS = ("transition", "sensors", "backward")


def run_window(setup: Setup, window: Window, rows: Rows, out: Filtered, task: int, stop: int) -> None:
    """Do one of the tasks that `filters.window` lists. The rows go from the first that is not complete, up to `stop`.

    It stops early after a row that needs several Gaussians, if the limits ask for that, or when the arrays are full.
    """
    cursor = window.cursor
    limits = setup.limits
    first = 0 if task == ITERATE_ALL else cursor.anchor
    epochs = refilter(setup, _read(window, first), cursor.filtered + 1 - first)
    if task == SMOOTH:
        epochs = smooth(setup, epochs)
    if task == ITERATE_ALL:
        most = 3 * limits.iterations
        outcome = narrow(setup, try_iteration(setup, epochs, most, math.inf), most)
        epochs = outcome.epochs
        out.report[stop - 1].iterations = outcome.iterations
        out.report[stop - 1].converged = outcome.converged
    _write(epochs, window, first)

    for row in range(out.tally.rows, stop):
        if task == FILTER_EACH:
            cursor.anchor = cursor.newest = 2 * row
        if cursor.newest + limits.thresholds.most_epochs_per_row >= len(window.epochs):
            break
        tighten(setup.system.workspace.record, rows.values[row], limits.allowed_errors)
        try:
            taken = take_row(setup, _read(window, cursor.anchor), rows, out, row)
        except DivergenceError as error:
            error.time = rows.times[row]
            if task != FILTER_EACH:
                raise
            out.report[row].log_likelihood = math.nan
        else:
            _write(taken.epochs, window, cursor.anchor)
            cursor.anchor += taken.anchor
            cursor.is_curved = taken.is_curved
        out.beliefs[row] = window.filtered[cursor.newest]
        out.shapes[row] = window.expansion[cursor.newest]
        out.tally.rows = row + 1
        if cursor.is_curved and limits.watches_curvature:
            break


def _read(window: Window, first: int) -> list[Epoch]:
    """Return the epochs in the arrays of a `window`, from the `first` on."""
    n = window.point.shape[1]
    epochs = []
    for k in range(first, window.cursor.newest + 1):
        fields: dict[str, Any] = {name: window.epochs[k][name] for name in window.epochs.dtype.names or ()}
        fields |= {name: getattr(window, name)[k].copy() for name in Window._fields[2:]}
        for name in _GAUSSIANS:
            fields[name] = Gaussian(fields[name][:, 0], fields[name][:, 1:])
        for name in _MAPS:
            value, slope, error_root = np.hsplit(fields[name], [1, 1 + n])
            fields[name] = Linearisation(value[:, 0], slope, error_root, fields.pop(f"{name}_centre", np.zeros(n)))
        epochs.append(Epoch(**fields))
    return epochs


def _write(epochs: list[Epoch], window: Window, first: int) -> None:
    """Put `epochs` into the arrays of a `window`, from the place `first` on."""
    for k, epoch in enumerate(epochs, first):
        fields = vars(epoch).copy()
        for name in _GAUSSIANS:
            fields[name] = np.column_stack(fields[name])
        for name in _MAPS:
            *parts, fields[f"{name}_centre"] = fields[name]
            fields[name] = np.column_stack(parts)
        for name in window.epochs.dtype.names or ():
            window.epochs[k][name] = fields[name]
        for name in Window._fields[2:]:
            getattr(window, name)[k] = fields[name]
    window.cursor.newest = window.cursor.filtered = first + len(epochs) - 1
