"""The parts of a Gauss-Newton iteration with statistical linearisation (van Dijk et al. 2024, §3.1).

Fit an affine map to the model over the latest posterior, update the prior with that map, and repeat.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.distributions.constructors import gaussian
from pcefilt.algebra.variable import RandomVariable, cov
from pcefilt.filters.thresholds import LEAST_OF_FILTERED, LEAST_OF_MEAN, LEAST_OF_POSTERIOR
from pcefilt.numerics import linalg
from pcefilt.numerics.gain import triangular_root


def standard_normals(count: int) -> RandomVariable:
    return gaussian(np.zeros(count), np.eye(count), degree=2)


class Gaussian(NamedTuple):
    """A mean, and the lower triangular root of a covariance."""

    mean: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, x: RandomVariable) -> Gaussian:
        return cls(x.mean(), triangular_root(x.coefficients[:, 1:]))

    def __call__(self, germs: RandomVariable) -> RandomVariable:
        return self.mean + self.root @ germs

    @property
    def std(self) -> np.ndarray:
        return np.linalg.norm(self.root, axis=1)

    def narrowed(self, spread: float) -> Gaussian:
        return Gaussian(self.mean, spread * self.root)

    def towards(self, target: Gaussian, step: float, filtered_std: np.ndarray) -> Gaussian:
        """Go a `step` of the way to `target`, but stay wide enough to show a slope in each uncertain variable."""
        is_uncertain = filtered_std > 0
        mean = target.mean + (1 - step) * (self.mean - target.mean)
        floor = np.maximum(LEAST_OF_POSTERIOR * target.std, _least_std(filtered_std, mean))
        floor = np.where(is_uncertain, floor, 1.0)  # The 1 keeps the other rows out of a known variable's column.
        parts = [math.sqrt(step) * target.root, np.diag(floor), math.sqrt(1 - step) * self.root]
        return Gaussian(mean, np.where(is_uncertain[:, None], triangular_root(np.hstack(parts)), 0.0))

    def distance(self, target: Gaussian, filtered_std: np.ndarray, spread: float, spread_weight: float) -> float:
        """Return the largest change of a mean or a std on the way to `target` narrowed to a `spread`, in its stds."""
        is_uncertain = filtered_std > 0
        floor = _least_std(filtered_std, self.mean)
        widening = np.abs(np.maximum(spread * target.std, floor) - self.std) / spread
        change = np.maximum(np.abs(target.mean - self.mean), spread_weight * widening)
        return np.max(change[is_uncertain] / np.maximum(target.std, floor)[is_uncertain], initial=0.0)

    def retreats(self, safe: np.ndarray, attempts: int) -> Iterator[Gaussian]:
        """Yield where to try a model that may fail: here, then narrower, then also back towards the `safe` mean."""
        mean, root = self
        for attempt in range(attempts):
            yield Gaussian(mean, root)
            root = root / 2
            if attempt:
                mean = (mean + safe) / 2


def _least_std(filtered_std: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return np.maximum(LEAST_OF_FILTERED * filtered_std, LEAST_OF_MEAN * np.abs(mean))


class Linearisation(NamedTuple):
    """The map ``f(q) ≈ value + slope·(q − centre) + error`` (Eq. 17). The error counts as noise, of covariance Ω."""

    value: np.ndarray
    slope: np.ndarray
    error_root: np.ndarray
    centre: np.ndarray

    @classmethod
    def fit(cls, f: RandomVariable, point: Gaussian, germs: RandomVariable) -> Linearisation:
        """Read the map off the expansion of ``f(point(germs))``, by Eqs. 18 and 19."""
        loadings = cov(f, germs)
        slope = linalg.solve((point.root + np.diag(point.std == 0)).T, loadings.T).T
        return cls(f.mean(), slope, Gaussian.of(f - loadings @ germs).root, point.mean)

    def __call__(self, q: RandomVariable) -> RandomVariable:
        return self.slope @ (q - self.centre) + gaussian(self.value, self.error_root, degree=1)


def turned_back(trail: Sequence[Gaussian]) -> bool:
    """Return whether the last move of the means and stds went against the one before."""
    if len(trail) < 3:
        return False
    first, second, third = (np.array([each.mean, each.std]) for each in trail[-3:])
    moving = first[1] * second[1] * third[1] > 0
    return bool(np.sum(((second - first) * (third - second))[:, moving] / (second[1] * third[1])[moving]) < 0)
