"""The square-root Kalman update, and the filter and smoother on a window's linearisations. Nothing is inverted."""

from __future__ import annotations

import math

import numpy as np

from pcefilt.filters.compiled.matching import is_matched, match_readings, report_matches
from pcefilt.filters.compiled.options import Options, call_apply
from pcefilt.filters.window import Window
from pcefilt.runtime.compilation import internal
from pcefilt.runtime.compilation.matrices import cut, paste, row_dot, triangularise, zeros

_LOG_TWO_PI = math.log(2 * math.pi)


@internal
def count_values(values: np.ndarray) -> int:
    """Return how many of the values are not NaN."""
    count = 0
    for i in range(len(values)):
        if not math.isnan(values[i]):
            count += 1
    return count


@internal
def condition(
    x: np.ndarray,
    triangular_rows: int,
    y: np.ndarray,
    noise: np.ndarray,
    values: np.ndarray,
    periods: np.ndarray,
    innovations: np.ndarray,
    stds: np.ndarray,
) -> tuple[float, float]:
    """Condition `x` in place on ``values = y + noise·e``, and return their NIS and log-density.

    `x` and `y` are ``[mean | root]`` on the same germs, and the last columns of `noise` are a square, triangular root
    √R. Rotating the germs gives the innovation's root S, the gain K·S⁻¹, and the posterior's root L::

        [ Y  √R ]  ->  [ S  0 ]
        [ X   0 ]      [ K  L ]

    Only the first `triangular_rows` of L are made triangular. `innovations` and their `stds` are filled in.
    """
    sensors = len(values)
    germs = x.shape[1] - 1
    first_noise = noise.shape[1] - sensors
    for i in range(sensors):
        innovations[i] = values[i] - y[i, 0]
        if periods[i]:
            innovations[i] -= periods[i] * np.rint(innovations[i] / periods[i])
        stds[i] = math.sqrt(row_dot(y, i, i, 1) + row_dot(noise, i, i, first_noise))
        is_certain = stds[i] == 0.0 and innovations[i] == 0.0  # It has the probability 1, and tells nothing.
        if is_certain or math.isnan(values[i]):
            innovations[i] = stds[i] = math.nan

    count = count_values(innovations)
    joint = zeros(count + len(x), germs + count)
    root = zeros(count, sensors)
    whitened = np.empty(count)
    row = 0
    for i in range(sensors):
        if not math.isnan(innovations[i]):
            whitened[row] = innovations[i]
            for j in range(germs):
                joint[row, j] = y[i, 1 + j]
            for j in range(sensors):
                root[row, j] = noise[i, first_noise + j]
            # Even a perfect sensor has rounding error, which keeps S invertible.
            root[row, i] = max(root[row, i], 1e-13 * (stds[i] + abs(values[i])) + 1e-150)
            row += 1
    if count < sensors:
        triangularise(root, count)
    for i in range(count):
        for j in range(i + 1):
            joint[i, germs + j] = root[i, j]
    for i in range(len(x)):
        for j in range(germs):
            joint[count + i, j] = x[i, 1 + j]
    triangularise(joint, count + triangular_rows)

    nis = 0.0
    log_determinant = 0.0
    for i in range(count):
        for j in range(i):
            whitened[i] -= joint[i, j] * whitened[j]
        whitened[i] /= joint[i, i]
        nis += whitened[i] ** 2
        log_determinant += math.log(joint[i, i])
    for i in range(len(x)):
        for j in range(count):
            x[i, 0] += joint[count + i, j] * whitened[j]
        for j in range(germs):
            x[i, 1 + j] = joint[count + i, count + j]
    return nis, -0.5 * (nis + count * _LOG_TWO_PI) - log_determinant


@internal
def _apply(linearisation: np.ndarray, centre: np.ndarray, q: np.ndarray, out: np.ndarray) -> None:
    """Add value + slope·(q − centre) to the first rows and columns of `out`."""
    for i in range(len(linearisation)):
        out[i, 0] += linearisation[i, 0]
        for k in range(len(centre)):
            slope = linearisation[i, 1 + k]
            if slope != 0.0:
                out[i, 0] += slope * (q[k, 0] - centre[k])
                for j in range(1, q.shape[1]):
                    out[i, j] += slope * q[k, j]


@internal
def predict(window: Window, k: int, rows: int) -> np.ndarray:
    """Return the forecast ``[mean | A·L | N]`` of epoch `k`, padded with zeros to so many `rows`.

    A is the transition's slope, N the root of its error, and L that of the belief before. The parameters do not move.
    """
    belief = window.filtered[k - 1]
    transition = window.transition[k]
    n = len(belief)
    states = len(transition)
    forecast = zeros(rows, 1 + n + states)
    _apply(transition, window.transition_centre[k], belief, forecast)
    for i in range(states):
        for j in range(1 + n, 1 + n + states):
            forecast[i, j] = transition[i, j]
    paste(belief[states:], forecast, states, 0)
    return forecast


@internal
def compress(gaussian: np.ndarray, out: np.ndarray) -> None:
    """Write `gaussian`, whose root may be wide, into `out` with a square, triangular one."""
    n = len(gaussian)
    root = zeros(n, gaussian.shape[1] - 1)
    cut(gaussian, root, 0, 1)
    triangularise(root, n)
    for i in range(n):
        out[i, 0] = gaussian[i, 0]
        for j in range(n):
            out[i, 1 + j] = root[i, j]


@internal
def update(window: Window, options: Options, k: int) -> None:
    """Predict epoch `k`, and condition it on its values. For the smoother, the germs before are conditioned too."""
    epoch = window.epochs[k]
    n = window.filtered.shape[1]
    joint = predict(window, k, 2 * n)
    for i in range(n):
        joint[n + i, 1 + i] = 1.0
    noise = window.sensors[k]
    y = zeros(len(noise), joint.shape[1])
    _apply(window.sensors[k], window.sensors_centre[k], joint, y)

    values = window.values[k]
    periods = options.periods
    has_matches = False
    for i in range(len(values)):
        window.matched_stds[k, i] = 0.0
        has_matches |= is_matched(window, options, k, i)
    if has_matches:
        noise, values, periods = match_readings(window, options, k, y)
    epoch.nis, epoch.log_likelihood = condition(
        joint, n, y, noise, values, periods, window.innovations[k], window.innovation_stds[k]
    )
    if has_matches:
        report_matches(window, options, k)
    if options.limits.corrects_bias:
        epoch.log_likelihood += call_apply(options.apply_corrections, (window, k, joint))
    cut(joint, window.filtered[k], 0, 0)
    paste(joint[n:], window.backward[k], 0, 0)


@internal
def log_likelihood_after(window: Window, first: int) -> float:
    """Return the log-likelihood of the values after the epoch `first`, given those up to it."""
    total = 0.0
    for k in range(first + 1, window.cursor.newest + 1):
        total += window.epochs[k].log_likelihood
    return total


@internal
def _substitute(affine: np.ndarray, germs: np.ndarray, out: np.ndarray) -> None:
    """Set ``out = a + B·germs`` for ``affine = [a | B | ...]``."""
    n = len(germs)
    for i in range(n):
        for j in range(1 + n):
            total = 0.0 if j else affine[i, 0]
            for k in range(n):
                total += affine[i, 1 + k] * germs[k, j]
            out[i, j] = total


@internal
def smooth(window: Window, first: int) -> None:
    """Condition the epochs back to `first` on all measurements so far."""
    newest = window.cursor.newest
    n = window.filtered.shape[1]
    paste(window.filtered[newest], window.smoothed[newest], 0, 0)
    germs = zeros(n, 1 + n)
    for i in range(n):
        germs[i, 1 + i] = 1.0
    earlier = zeros(n, window.transition.shape[2])
    for k in range(newest, first, -1):
        cut(window.backward[k], earlier, 0, 0)
        _substitute(window.backward[k], germs, earlier)
        compress(earlier, germs)
        _substitute(window.filtered[k - 1], germs, window.smoothed[k - 1])
