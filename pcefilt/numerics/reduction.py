"""Merges the components of a Gaussian sum, the cheapest pair first (Runnalls 2007).

The cost of a merge is an upper bound on the Kullback-Leibler divergence that it adds. That bound is
proportional to the weight, so it would give up minor modes and tails first, although later data may prove them right.
Here a component counts by the square root of its probability, as in the Hellinger distance.
"""

from __future__ import annotations

import math

import numpy as np

from pcefilt.numerics.gain import unit_scales
from pcefilt.numerics.gaussian_sums import Components
from pcefilt.runtime.compilation import internal, kernel
from pcefilt.runtime.compilation.matrices import grown_root, paste, zeros

_LEAST_VARIANCE = 1e-10  # in those of the whole sum, so that a singular covariance has a determinant
_LEAST_PROBABILITY = 1e-12


def reduced(
    components: Components, probabilities: np.ndarray, most: int, negligible_cost: float
) -> tuple[Components, float]:
    """Merge down to `most` components, and on while that costs next to nothing. The mean and covariance stay the same.

    The `probabilities` say how much each component matters. They are its weight, or what the next reading will make of
    that. It also returns the probability that had to be merged into components far away from it.
    """
    scales = unit_scales(components.stds() ** 2)
    centre, deviations = components.deviations()
    weights = components.weights.copy()
    means = deviations / scales
    roots = components.roots / scales[:, None]
    matrices = roots @ roots.mT
    displaced = _merge(weights, probabilities + _LEAST_PROBABILITY, means, matrices, most, negligible_cost)
    kept = weights > 0
    gaussians = np.concatenate([means[kept, :, None], matrices[kept]], axis=-1) * scales[:, None]
    gaussians[..., 0] += centre
    return Components(weights[kept], gaussians), displaced


@internal
def _log_determinant(
    means: np.ndarray, covariances: np.ndarray, i: int, j: int, share: float, lower: np.ndarray
) -> float:
    """Return log det of the covariance of components `i` and `j` together, of which `j` has this `share`."""
    determinant = 1.0
    logarithm = 0.0
    for row in range(means.shape[1]):
        gap = share * (1 - share) * (means[i, row] - means[j, row])
        for column in range(row + 1):
            entry = (1 - share) * covariances[i, row, column] + share * covariances[j, row, column]
            entry += gap * (means[i, column] - means[j, column])
            for k in range(column):  # This is the factorisation L·D·Lᵀ, with L·D kept above the diagonal.
                entry -= lower[row, k] * lower[k, column]
            if column < row:
                lower[column, row] = entry
                lower[row, column] = entry / lower[column, column]
            else:
                lower[row, row] = max(entry, 0.0) + _LEAST_VARIANCE
        determinant *= lower[row, row]
        if determinant < 1e-200:
            logarithm += math.log(determinant)
            determinant = 1.0
    return logarithm + math.log(determinant)


@internal
def _set_costs(
    weights: np.ndarray,
    emphases: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
    costs: np.ndarray,
    own: np.ndarray,
    i: int,
    end: int,
) -> None:
    """Set the `own` weighted log-determinant of component `i`, and the cost of merging it with each before `end`."""
    scratch = zeros(means.shape[1], means.shape[1])
    own[i] = weights[i] * _log_determinant(means, covariances, i, i, 0.0, scratch)
    for j in range(end):
        cost = math.inf
        if j != i and weights[j] > 0.0:
            total = weights[i] + weights[j]
            joint = _log_determinant(means, covariances, i, j, weights[j] / total, scratch)
            cost = total * joint - own[i] - own[j]
            cost *= max(emphases[i], emphases[j]) / 2
        costs[i, j] = costs[j, i] = cost


@internal
def _cheapest(costs: np.ndarray) -> int:
    best = 0
    for j in range(len(costs)):
        if costs[j] < costs[best]:
            best = j
    return best


@kernel
def _merge(
    weights: np.ndarray,
    probabilities: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
    most: int,
    negligible_cost: float,
) -> float:
    """Merge in place. A component that is gone has no weight, and the others get roots in place of `covariances`."""
    count, n = means.shape
    costs = zeros(count, count)
    own = np.empty(count)
    emphases = np.empty(count)
    for i in range(count):
        emphases[i] = math.sqrt(probabilities[i]) / weights[i]
        _set_costs(weights, emphases, means, covariances, costs, own, i, i + 1)
    partners = np.empty(count, np.int64)
    for i in range(count):
        partners[i] = _cheapest(costs[i])

    displaced = 0.0
    for left in range(count, 1, -1):
        i = 0
        for k in range(count):
            if costs[k, partners[k]] < costs[i, partners[i]]:
                i = k
        j = partners[i]
        if left <= most and costs[i, j] > negligible_cost:
            break
        total = weights[i] + weights[j]
        share = weights[j] / total
        if costs[i, j] > max(emphases[i], emphases[j]) * total * (1 + n / 4):  # Neighbours cost far less.
            displaced += min(weights[i], weights[j])
        for row in range(n):
            gap = share * (1 - share) * (means[i, row] - means[j, row])
            for column in range(n):
                covariances[i, row, column] += share * (covariances[j, row, column] - covariances[i, row, column])
                covariances[i, row, column] += gap * (means[i, column] - means[j, column])
        for row in range(n):
            means[i, row] += share * (means[j, row] - means[i, row])
        weights[i] = total
        weights[j] = 0.0
        probabilities[i] += probabilities[j]
        emphases[i] = math.sqrt(probabilities[i]) / total
        _set_costs(weights, emphases, means, covariances, costs, own, i, count)
        for k in range(count):
            costs[j, k] = costs[k, j] = math.inf
        for k in range(count):
            if k == i or partners[k] == i or partners[k] == j:
                partners[k] = _cheapest(costs[k])
            elif costs[k, i] < costs[k, partners[k]]:
                partners[k] = i

    nothing = zeros(n, n)
    for i in range(count):
        if weights[i] > 0.0:
            paste(grown_root(nothing, covariances[i]), covariances[i], 0, 0)
    return displaced
