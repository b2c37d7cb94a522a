"""The loop of the Gauss-Newton method, in compiled code: add a row, settle the window, let old rows go."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pcefilt.compilation import internal, kernel
from pcefilt.compilation.matrices import paste
from pcefilt.compilation.pointers import call_python
from pcefilt.compilation.references import by_reference
from pcefilt.estimation.compiled.conditioning import filter_node, log_likelihood_after
from pcefilt.estimation.compiled.iteration import settle
from pcefilt.estimation.compiled.new_nodes import append_row
from pcefilt.estimation.compiled.window import (
    ANCHOR,
    CLEAR_LOSS,
    LAST_FULL_PASS,
    MEASURED,
    MEASURED_NODES,
    NEWEST,
    NODE_NIS,
    SENSOR_ERROR,
    SHARE,
    TRANSITION_ERROR,
    Settings,
    Window,
)
from pcefilt.modelling.rows import Rows
from pcefilt.timeline.estimates import (
    Estimates,
)

_ALWAYS_FULL = 24  # measured rows below which every row re-linearises the whole window
_FULL_PASSES = 6  # beyond that, one is due when a sixth of the window is new
_RECENT_NODES = 4  # what the rows in between re-linearise
_NEIGHBOURS = 8
_CURVED_SHARE = 0.02  # a forecast that is less nonlinear has one mode, so a poor fit is the model's own
_RUNAWAY_LOSS = 25.0  # tilts can carry even such an iteration away
_ANY_LOSS = 1e300  # without them, a smoother that settles stands, however poor its fit


@internal
def _start_of_pass(window: Window, settings: Settings) -> int:
    """The node after which the next row re-linearises. A long window is gone through only now and then."""
    anchor, node = window.cursor[ANCHOR], window.cursor[NEWEST] + 1
    due = _FULL_PASSES * (node - window.cursor[LAST_FULL_PASS]) >= node - anchor
    if settings.lag or due or window.cursor[MEASURED_NODES] < _ALWAYS_FULL:
        return anchor
    return node - _RECENT_NODES


@internal
def _oldest_is_settled(window: Window, settings: Settings) -> bool:
    """Whether it is linear enough, or most of the rows after it are: one that stays curved must not hold up all."""
    settled, oldest = 0, window.cursor[ANCHOR] + 1
    for node in range(oldest, min(oldest + _NEIGHBOURS, window.cursor[LAST_FULL_PASS] + 1)):
        scores = window.scores[node % len(window.times)]
        if max(scores[SENSOR_ERROR], scores[TRANSITION_ERROR]) < settings.settled_error:
            settled += _NEIGHBOURS if node == oldest else 1
    return 2 * settled > _NEIGHBOURS


@internal
def _release(window: Window, settings: Settings) -> None:
    """Freeze the oldest rows while they are linear enough, or the window is full."""
    cursor, capacity = window.cursor, len(window.times)
    while cursor[ANCHOR] < cursor[NEWEST]:
        scores = window.scores[(cursor[ANCHOR] + 1) % capacity]
        if settings.lag:
            done = cursor[MEASURED_NODES] >= settings.lag
        else:
            done = cursor[ANCHOR] < cursor[LAST_FULL_PASS] and _oldest_is_settled(window, settings)
        if not done and cursor[NEWEST] - cursor[ANCHOR] < settings.longest:
            return
        cursor[MEASURED_NODES] -= scores[MEASURED] > 0
        cursor[ANCHOR] += 1


@internal
def _passes_gate(window: Window, settings: Settings, out: Estimates, row: int) -> bool:
    """Report how the newest node's values fit their forecast, and drop them if they are outliers."""
    slot = window.cursor[NEWEST] % len(window.times)
    scores = window.scores[slot]
    out.report[row].nis = scores[NODE_NIS]
    for i in range(len(settings.periods)):
        out.innovations[row, i] = window.innovations[slot, 0, i]
        out.innovation_stds[row, i] = window.innovations[slot, 1, i]
    if not scores[NODE_NIS] > settings.gate_limits[int(scores[MEASURED])]:
        return True
    out.report[row].rejected, scores[MEASURED], scores[SENSOR_ERROR] = 1.0, 0.0, 0.0
    for i in range(len(settings.periods)):
        window.values[slot, i] = math.nan
    filter_node(window, slot, (window.cursor[NEWEST] - 1) % len(window.times), settings)
    return False


@internal
def _take_row(c: Any, window: Window, settings: Settings, rows: Rows, out: Estimates, row: int) -> bool:
    cursor, report = window.cursor, out.report[row]
    first = _start_of_pass(window, settings)
    log_likelihood_before = log_likelihood_after(window, first)
    share = append_row(c, window, settings, rows, row)
    if math.isnan(share):
        return False
    scores = window.scores[cursor[NEWEST] % len(window.times)]
    if scores[MEASURED] and _passes_gate(window, settings, out, row):
        cursor[MEASURED_NODES] += 1
        slack = CLEAR_LOSS if share > _CURVED_SHARE else _RUNAWAY_LOSS if len(settings.pairs) else math.inf
        report.iterations, report.converged, stands = settle(c, window, settings, first, settings.iterations, slack)
        report.log_likelihood = log_likelihood_after(window, first) - log_likelihood_before
        if not stands:  # the next row would only lead these nodes astray again
            cursor[ANCHOR], cursor[MEASURED_NODES] = cursor[NEWEST], 0
        if first <= cursor[ANCHOR]:
            cursor[LAST_FULL_PASS] = cursor[NEWEST]
    report.lag, report.nonlinear_share = cursor[MEASURED_NODES], scores[SHARE]
    return math.isfinite(report.log_likelihood)


@kernel
def assimilate_rows(c: Any, arguments: tuple[Window, Settings, Rows, Estimates], moments: np.ndarray) -> bool:
    """Write each row's filtered `moments`, and its shape and diagnostics into the estimates. False if a row fails.

    If the window keeps all nodes, they are then smoothed together.
    """
    window, settings, corner = by_reference(arguments[0]), by_reference(arguments[1]), np.int64(0)
    rows, out = by_reference(arguments[2]), by_reference(arguments[3])
    for row in range(len(rows.times)):
        if not _take_row(c, window, settings, rows, out, row):
            return False
        slot = window.cursor[NEWEST] % len(window.times)
        paste(window.filtered[slot], moments[row], corner, corner)
        paste(window.shapes[slot], out.coefficients[row], corner, corner)
        _release(window, settings)
        out.tally.rows = row + 1
        call_python(c.poll)
    if settings.keeps_all:
        slack = _RUNAWAY_LOSS if len(settings.pairs) else _ANY_LOSS
        iterations, settled, _ = settle(c, window, settings, corner, 3 * settings.iterations, slack)
        for row in range(len(rows.times)):
            out.report[row].iterations, out.report[row].converged = iterations, settled
    return True
