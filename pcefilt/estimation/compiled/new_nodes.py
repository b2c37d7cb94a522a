"""Lays the nodes of a new row in the window, each linearised about its forecast, in compiled code."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pcefilt.compilation import internal
from pcefilt.compilation.matrices import zeros
from pcefilt.estimation.compiled.conditioning import compress, filter_node, log_likelihood_after, predict
from pcefilt.estimation.compiled.linearisation import linearise_sensors, linearise_transition, mean_of, move_point
from pcefilt.estimation.compiled.window import (
    BETWEEN_ROWS,
    CLEAR_LOSS,
    LAST_AT_PRIOR,
    MEASURED,
    MOST_NODES_PER_ROW,
    MOSTLY_NONLINEAR,
    NEWEST,
    PIECES,
    SENSOR_ERROR,
    SHARE,
    Settings,
    Window,
)
from pcefilt.modelling.rows import Rows

_SPLIT_SHARE = 0.3  # the nonlinear share of a forecast's variance beyond which its interval is halved once


@internal
def _reach(c: Any, window: Window, settings: Settings, rows: Rows, row: int, fraction: float) -> bool:
    """Lay the next node a `fraction` of the way to `row`, and linearise the way there. False if the model fails."""
    node, between = window.cursor[NEWEST] + 1, fraction < 1.0
    slot, before = node % len(window.times), (node - 1) % len(window.times)
    scores, belief = window.scores[slot], window.filtered[before]
    scores[MEASURED], scores[SENSOR_ERROR], scores[BETWEEN_ROWS] = 0.0, 0.0, between
    start, stop = window.times[before], rows.times[row]
    window.times[slot] = start + fraction * (stop - start) if between else stop
    for i in range(rows.inputs.shape[1]):
        held, final = window.inputs[before, i], rows.inputs[row, i]
        window.inputs[slot, i] = held + fraction * c.interpolates * (final - held) if between else final
    for i in range(rows.values.shape[1]):
        window.values[slot, i] = math.nan if between else rows.values[row, i]
        scores[MEASURED] += not math.isnan(window.values[slot, i])
    if window.cursor[LAST_AT_PRIOR] == node - 1 and window.times[slot] == window.times[before]:
        window.cursor[LAST_AT_PRIOR] = node
    scores[PIECES] = 0.0
    for i in range(len(belief)):
        window.tilts[slot, 0, i] = window.tilts[slot, 1, i] = 0.0
    safe = mean_of(window.points[before])
    move_point(window.points[before], belief, belief, 1.0)
    return linearise_transition(c, window, settings, node, safe)


@internal
def _admit(c: Any, window: Window, settings: Settings) -> bool:
    """Linearise the next node's sensors about its forecast, and filter it. False if they cannot be read."""
    node = window.cursor[NEWEST] + 1
    slot, before = node % len(window.times), (node - 1) % len(window.times)
    belief = window.filtered[before]
    forecast = zeros(len(belief), belief.shape[1])
    compress(predict(window.transitions[slot], window.centres[slot, 0], belief), forecast)
    move_point(window.points[slot], forecast, forecast, 1.0)
    same_coordinates = node - 1 > window.cursor[LAST_AT_PRIOR]
    if not linearise_sensors(c, window, settings, node, mean_of(belief if same_coordinates else forecast)):
        return False
    filter_node(window, slot, before, settings)
    window.cursor[NEWEST] = node
    return True


@internal
def _lay(c: Any, window: Window, settings: Settings, rows: Rows, row: int, whole: int) -> tuple[float, float]:
    """Reach `row` in at most `whole` nodes. Returns the largest nonlinear share tried and kept; NaN on failure."""
    left, parts, tried, kept = whole, whole, 0.0, 0.0
    while left:
        if not _reach(c, window, settings, rows, row, parts / left):
            return math.nan, math.nan
        share = window.scores[(window.cursor[NEWEST] + 1) % len(window.times), SHARE]
        tried = max(tried, share)
        if parts > 1 and share > (_SPLIT_SHARE if parts == whole else MOSTLY_NONLINEAR):
            parts //= 2
        elif _admit(c, window, settings):
            left, kept = left - parts, max(kept, share)
            parts = min(left, 2 * parts)
        else:
            return math.nan, math.nan
    return tried, kept


@internal
def append_row(c: Any, window: Window, settings: Settings, rows: Rows, row: int) -> float:
    """Make `row` the newest node. Returns the largest nonlinear share met on the way, or NaN if the model fails.

    Where one expansion cannot span the interval, a second starts halfway. If that is not enough, more do. Each
    restart has Gaussian tails again, which a model may blow up on, so the row's likelihood has the last word.
    """
    origin, halves, eighths = window.cursor[NEWEST], np.int64(1 if c.discrete else 2), np.int64(MOST_NODES_PER_ROW)
    cramped = settings.keeps_all and len(window.times) - origin - 2 * (len(rows.times) - row) < eighths
    share, kept = _lay(c, window, settings, rows, row, halves)
    if c.discrete or cramped or not kept > MOSTLY_NONLINEAR:
        return share
    coarse, window.cursor[NEWEST] = log_likelihood_after(window, origin), origin
    failed = math.isnan(_lay(c, window, settings, rows, row, eighths)[0])
    if failed or not log_likelihood_after(window, origin) > coarse - CLEAR_LOSS:
        window.cursor[NEWEST] = origin
        return _lay(c, window, settings, rows, row, halves)[0]
    return share
