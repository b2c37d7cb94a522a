"""The twin of `filters.moment_matching`, for one row. Over many rows, NumPy's form takes as long as the filter."""

from __future__ import annotations

import math

import numpy as np

from pcefilt.runtime.compilation import internal
from pcefilt.runtime.compilation.matrices import orthonormal_rows, row_dot, triangularise, zeros

_TINY = 1e-300  # It keeps a denominator from being zero.
_GAUSSIAN, _SKEWED, _KNOWN = range(3)


@internal
def with_moments(shape: np.ndarray, terms: int, moments: np.ndarray, germs: int, is_transformed: np.ndarray) -> None:
    """Give the first `terms` of `shape` the mean and covariance of `moments`, in place."""
    n = len(shape)
    anomalies = zeros(n, terms - 1)
    root = zeros(n, moments.shape[1] - 1)
    groups = np.empty(n)
    for i in range(n):
        variance = 0.0
        for j in range(1, terms):
            variance += shape[i, j] ** 2
        target = row_dot(moments, i, i, 1)
        share = variance / max(target, variance, _TINY)
        dilution = 0.0 if is_transformed[i] else share * math.sqrt(share)
        groups[i] = _GAUSSIAN
        for j in range(1 + germs, terms):
            shape[i, j] *= dilution
            if shape[i, j] != 0.0:
                groups[i] = _SKEWED
        if target == 0.0:
            groups[i] = _KNOWN

    # Gaussian rows go first, so that orthogonalising cannot mix curvature into them. Known ones go last.
    places = np.empty(n)
    place = 0
    for group in range(_KNOWN + 1):
        for i in range(n):
            if groups[i] == group:
                for j in range(terms - 1):
                    anomalies[place, j] = shape[i, 1 + j]
                for j in range(root.shape[1]):
                    root[place, j] = moments[i, 1 + j]
                places[i] = place
                place += 1

    directions = orthonormal_rows(anomalies)
    triangularise(root, n)
    for i in range(n):
        place = int(places[i])
        shape[i, 0] = moments[i, 0]
        for j in range(1, terms):
            shape[i, j] = 0.0
        for k in range(place + 1):
            for j in range(terms - 1):
                shape[i, 1 + j] += root[place, k] * directions[k, j]


@internal
def narrow_to(forecast: np.ndarray, posterior: np.ndarray, germs: int, is_transformed: np.ndarray) -> None:
    """Turn a `forecast` into the shape that readings leave of it, in place."""
    for i in range(len(forecast)):
        share = (row_dot(posterior, i, i, 1) + _TINY) / (row_dot(forecast, i, i, 1) + _TINY)
        for j in range(1 + germs, forecast.shape[1]):
            forecast[i, j] *= min(share, 1.0) ** 2
    with_moments(forecast, 1 + germs, posterior, germs, is_transformed)
    for i in range(len(forecast)):
        curved_share = row_dot(forecast, i, i, 1 + germs) / (row_dot(posterior, i, i, 1) + _TINY)
        for j in range(1, 1 + germs):
            forecast[i, j] *= math.sqrt(max(1.0 - curved_share, 0.0))
