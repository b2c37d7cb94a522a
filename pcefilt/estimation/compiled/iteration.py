"""The Gauss-Newton iteration on a window, in compiled code: smooth, re-linearise, filter again."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import carray

from pcefilt.compilation import internal
from pcefilt.compilation.matrices import cut, paste, zeros
from pcefilt.compilation.pointers import call_python, doubles
from pcefilt.estimation.compiled.conditioning import filter_node, log_likelihood_after, smooth_back
from pcefilt.estimation.compiled.linearisation import (
    linearise_sensors,
    linearise_transition,
    mean_of,
    move_point,
    std_of,
)
from pcefilt.estimation.compiled.tilt_calls import call_covariance, call_move
from pcefilt.estimation.compiled.tilts import unearned_log_likelihood
from pcefilt.estimation.compiled.window import (
    CLEAR_LOSS,
    LAST_AT_PRIOR,
    MEASURED,
    NEWEST,
    SENSOR_ERROR,
    TRANSITION_ERROR,
    Settings,
    Window,
)

_FULL_STEPS = 4  # from this iteration on, the step is halved whenever the posterior turns back
_SHORTEST_STEP = 1 / 16
_HOPELESS = 300.0  # times the log-likelihood of a start that was already good
_SPREAD_WEIGHT = 0.1  # a change of spread moves a linearisation much less than a shift does


@internal
def _distance(point: np.ndarray, posterior: np.ndarray, filtered: np.ndarray) -> float:
    """How far a linearisation point is from the posterior, in posterior standard deviations."""
    largest = 0.0
    for i in range(len(point)):
        reach = std_of(filtered, i)
        std = max(std_of(posterior, i), 1e-8 * reach, 1e-11 * abs(point[i, 0]))
        change = max(abs(posterior[i, 0] - point[i, 0]), _SPREAD_WEIGHT * abs(std - std_of(point, i)))
        if reach and change > largest * std:
            largest = change / std
    return largest


@internal
def _renew(c: Any, window: Window, settings: Settings, node: int, side: int, safe: np.ndarray, share: float) -> None:
    """Linearise the transition into `node` (side 0) or its sensors (1). If the model fails, the last map stands."""
    code, tilted, capacity = settings.tilt_code, len(settings.pairs) > 0, len(window.times)
    covariance = point = window.points[(node - 1 + side) % capacity]
    if tilted:
        covariance = call_covariance(code.sensor_covariance if side else code.transition_covariance, (window, node))
    if side:
        done = linearise_sensors(c, window, settings, node, safe)
        coefficients = carray(doubles(c.readings), (len(settings.periods), c.width))
    else:
        done = linearise_transition(c, window, settings, node, safe)
        coefficients = carray(doubles(c.expansion), (c.states, c.width))
    if done and tilted:
        call_move(
            code.move, (window.tilts[node % capacity, side], coefficients, point, covariance, settings.pairs, share)
        )


@internal
def _relinearise(
    c: Any, window: Window, settings: Settings, first: int, share: float, iteration: int, most: int
) -> int:
    """Re-linearise about each node that is too far from its posterior. Returns the first node whose maps changed."""
    newest, capacity = window.cursor[NEWEST], len(window.times)
    changed, only_check = newest + 1, iteration == most
    renews_leavers = len(settings.pairs) > 0 and iteration == 1 and not only_check
    for node in range(first, newest + 1):
        slot = node % capacity
        curved = not settings.linear_sensors or node <= window.cursor[LAST_AT_PRIOR]
        senses, leads = curved and node > first and window.scores[slot, MEASURED] > 0, node < newest
        error = max(
            senses * window.scores[slot, SENSOR_ERROR], leads * window.scores[(node + 1) % capacity, TRANSITION_ERROR]
        )
        # The straighter a map, the further its point may be off. Degree 1 cannot tell, nor can noise levels.
        blind = c.width == 1 + settings.germs or c.reading_count > len(settings.periods)
        weight = 1.0 if blind else min(1.0, max(0.05, 3.0 * math.sqrt(error)))
        point, posterior, filtered = window.points[slot], window.smoothed[slot], window.filtered[slot]
        # Tilts are unbiased only if the data do not choose which are renewed, so a node that may leave always is.
        leaving = renews_leavers and (settings.lag > 0 or error < settings.settled_error)
        far = share * weight * _distance(point, posterior, filtered) > settings.tolerance
        if (senses or leads) and (far or leaving):
            changed = min(changed, node if senses else node + 1)
            if not only_check:
                safe = mean_of(point)
                move_point(point, posterior, filtered, share)
                if senses:
                    _renew(c, window, settings, node, np.int64(1), safe, share)
                if leads:
                    _renew(c, window, settings, node + 1, np.int64(0), safe, share)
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
def _iterate(c: Any, window: Window, settings: Settings, first: int, most: int, floor: float) -> tuple[int, bool]:
    """Smooth and re-linearise the nodes after `first`. Returns the iterations taken, and whether they settled.

    It gives up once the log-likelihood is below `floor` and still falling: a model is slow to run far from its data.
    """
    newest, capacity = window.cursor[NEWEST], len(window.times)
    trail, share, fit = zeros(c.variables, np.int64(4)), 1.0, math.inf
    # Tilts make a full step overshoot, which shows in the oldest node as early as the second iteration.
    tilted, oldest_trail = len(settings.pairs) > 0, zeros(c.variables if len(settings.pairs) else 0, np.int64(4))
    if tilted:
        _turned_back(window.points[first % capacity], oldest_trail)
    for iteration in range(1, most + 1):
        smooth_back(window, first, newest)
        overshot = tilted and _turned_back(window.smoothed[first % capacity], oldest_trail) and share == 1.0
        if (_turned_back(window.smoothed[newest % capacity], trail) and iteration >= _FULL_STEPS) or overshot:
            share = max(0.5 * share, _SHORTEST_STEP)
        last = iteration == most
        changed = newest + 1 if settings.linear else _relinearise(c, window, settings, first, share, iteration, most)
        if changed > newest or last:
            return iteration, changed > newest
        for node in range(changed, newest + 1):
            filter_node(window, node % capacity, (node - 1) % capacity, settings)
        last_fit, fit = fit, log_likelihood_after(window, first)
        if fit < last_fit < floor:
            return iteration, False
        call_python(c.poll)
    return 0, False


@internal
def _go_back(c: Any, window: Window, settings: Settings, first: int, points: np.ndarray) -> None:
    """Linearise about the stacked `points` again, each with its tilts below it."""
    newest, capacity = window.cursor[NEWEST], len(window.times)
    for node in range(first, newest + 1):
        point, top = window.points[node % capacity], (node - first) * (c.variables + 2)
        cut(points, point, top, np.int64(0))
        cut(points, window.tilts[node % capacity], top + c.variables, np.int64(0))
        if node > first:
            linearise_sensors(c, window, settings, node, mean_of(point))
            filter_node(window, node % capacity, (node - 1) % capacity, settings)
        if node < newest:
            linearise_transition(c, window, settings, node + 1, mean_of(point))
    smooth_back(window, first, newest)


@internal
def settle(c: Any, window: Window, settings: Settings, first: int, most: int, slack: float) -> tuple[int, bool, bool]:
    """Iterate on the nodes after `first`. Returns the iterations, whether they settled, and whether they stand.

    The likelihood before is that of a wide linearisation, and the one after that of a single mode. If it is lower by
    `slack`, or lower and unsettled, that mode is a minor one, and its narrow posterior would lose the truth for good.
    """
    guarded, before = slack < math.inf, log_likelihood_after(window, first)
    nodes = window.cursor[NEWEST] + 1 - first if guarded else 0
    points = zeros(nodes * (c.variables + 2), 1 + c.variables)
    for place in range(nodes):
        slot, top = (first + place) % len(window.times), place * (c.variables + 2)
        paste(window.points[slot], points, top, np.int64(0))
        paste(window.tilts[slot], points, top + c.variables, np.int64(0))
    floor = before - _HOPELESS * (nodes + abs(before)) if guarded and slack > CLEAR_LOSS else -math.inf
    iterations, settled = _iterate(c, window, settings, first, most, floor)
    if not guarded:
        return iterations, settled, True
    allowance = slack if settled else -unearned_log_likelihood(window, first)
    if not log_likelihood_after(window, first) > before - allowance:
        _go_back(c, window, settings, first, points)
        return iterations, False, False
    return iterations, settled, True
