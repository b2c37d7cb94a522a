"""Posteriors of a few unknowns by dense grids, to hold `pf.smooth` and `pf.invert` to."""

import numpy as np


class Grid:
    """`log_density` takes an array for each of the evenly spaced `axes`."""

    def __init__(self, log_density, **axes):
        self.values = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
        logs = log_density(**self.values)
        weights = np.exp(logs - logs.max())
        self.log_evidence = logs.max() + np.log(weights.sum() * np.prod([axis[1] - axis[0] for axis in axes.values()]))
        self.weights = weights / weights.sum()

    def mean(self, values):
        return np.sum(self.weights * values)

    def std(self, values):
        return np.sqrt(self.mean((values - self.mean(values)) ** 2))

    def quantile(self, values, probabilities):
        levels, places = np.unique(values, return_inverse=True)
        masses = np.bincount(places.ravel(), self.weights.ravel())
        return np.interp(probabilities, np.cumsum(masses) - masses / 2, levels)

    def distance(self, points, values):
        """How far the 2.5%, 50% and 97.5% `points` lie outside those of `values` at nearby levels, in stds."""
        low, high = self.quantile(values, [[0.02, 0.47, 0.97], [0.03, 0.53, 0.98]])
        return np.max(np.maximum(low - points, points - high)) / self.std(values)


def points(variable):
    return variable.quantile([0.025, 0.5, 0.975])
