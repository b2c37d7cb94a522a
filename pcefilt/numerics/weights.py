"""Statistics of weighted nodes, and ways to choose among them."""

from __future__ import annotations

import math

import numpy as np

_THINNING_STEPS = 20  # The fixed-point iteration for the threshold of `thin` takes so many steps.
_FEWEST_IN_TAIL = 5  # No Pareto law is fitted to fewer weights than this.


def log_sum(logarithms: np.ndarray) -> np.ndarray:
    """Return the logarithm of the sum of the exponentials, along the first axis."""
    top = logarithms.max(axis=0)
    top = np.where(np.isfinite(top), top, 0.0)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(logarithms - top).sum(axis=0))


def normalised_weights(log_weights: np.ndarray) -> np.ndarray:
    """Return the weights that have these logarithms but for a constant, and add up to 1."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_count(weights: np.ndarray) -> float:
    """Return Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def weighted_quantiles(values: np.ndarray, weights: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Return the ``(probabilities, ...)`` quantiles along the last axis. A NaN is left out."""
    quantiles = np.full((len(probabilities), *values.shape[:-1]), np.nan)
    for index in np.ndindex(values.shape[:-1]):
        row = values[index]
        order = np.argsort(row)[: np.count_nonzero(~np.isnan(row))]
        if len(order):
            below = np.cumsum(weights[order])
            quantiles[:, *index] = np.interp(probabilities * below[-1], below - weights[order] / 2, row[order])
    return quantiles


def pareto_shape(weights: np.ndarray) -> float:
    """Return the shape k of a generalised Pareto law that is fitted to the largest weights.

    Above 0.7, importance sampling is unreliable (Vehtari et al. 2024). The estimator is Zhang and Stephens' (2009).
    """
    ordered = np.sort(weights[weights > 0])
    count = int(min(len(ordered) / 5, 3 * math.sqrt(len(ordered))))
    if count < _FEWEST_IN_TAIL:
        return math.inf
    excesses = ordered[-count:] - ordered[-count - 1]
    quartile = excesses[int(count / 4 + 0.5) - 1]
    if not quartile > 0:
        return -math.inf
    grid = 30 + math.isqrt(count)
    rates = 1 / excesses[-1] + (1 - np.sqrt(grid / (np.arange(grid) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excesses).mean(axis=1)
    log_likelihoods = count * (np.log(-rates / shapes) - shapes - 1)
    rate = rates @ np.exp(log_likelihoods - log_sum(log_likelihoods))
    return float(np.log1p(-rate * excesses).mean())


def thin(weights: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Keep at most `most` of the nodes, and return their indices and new weights.

    This is the optimal resampling of Fearnhead and Clifford (2003). A node whose weight is above a threshold stays as
    it is. A lighter one is kept with a chance in proportion to its weight, and then gets the threshold as its weight.
    """
    threshold = 0.0
    chances = (weights > 0).astype(float)
    if np.count_nonzero(weights) > most:
        threshold = weights.sum() / most
        for _ in range(_THINNING_STEPS - 1):
            is_light = weights < threshold
            threshold = weights[is_light].sum() / max(most - np.count_nonzero(~is_light), 1)
        chances = np.minimum(weights / threshold, 1.0)
    # This is systematic sampling: a node is kept where the running sum of the chances passes a whole number.
    running_sum = np.cumsum(np.append(0.5, chances))
    kept = np.flatnonzero(np.diff(np.floor(running_sum)))
    return kept, np.maximum(weights[kept], threshold)


def resample(weights: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of `count` equally weighted nodes, by systematic resampling."""
    return np.searchsorted(np.cumsum(weights / weights.sum()), (np.arange(count) + 0.5) / count)
