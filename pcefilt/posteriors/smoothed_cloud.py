"""A density for the nodes of an earlier posterior, so that it can be the next prior."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis, basis_size, total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.series.transforms import Transform, by_row
from pcefilt.numerics.mixture import Mixture

_MOST_TERMS, _HIGHEST_DEGREE = 130, 6
_CURVED = 0.8  # a polynomial is used if it leaves less than this share of the variance that a plane does
_DETERMINED = 0.02  # of a variable's std: with less left of it, it gets no coordinate
_FRINGE = 0.004
_EDGE = 0.3  # in stds: if the outermost 2% of the points lie within this, the support ends there


@dataclass(frozen=True, eq=False)
class SmoothedCloud:
    """Each variable, from the last to the first, is a polynomial in the coordinates so far plus a new one.

    A state is often a function of the parameters, so that the cloud is a thin, curved sheet. The polynomials flatten
    it, and a mixture is fitted to what is left.
    """

    links: list[Transform]
    support: np.ndarray
    layers: list[tuple[Basis | None, np.ndarray, float]]
    mixture: Mixture
    fringe: float  # the log-density below which the cloud has too few points to be known

    @classmethod
    def of(cls, cloud: np.ndarray) -> SmoothedCloud:
        """From equally weighted ``(variables, Q)`` points."""
        lowest, low, high, highest = np.quantile(cloud, [0, 0.02, 0.98, 1], axis=1)
        stds, below, above = cloud.std(axis=1) + 1e-12 * np.abs(high) + 1e-300, low - lowest, highest - high
        lower, upper = lowest - 3 * below - 1e-9 * stds, highest + 3 * above + 1e-9 * stds
        lower, upper = np.where(lowest > 0, lower.clip(0), lower), np.where(highest < 0, upper.clip(max=0), upper)
        links = [Transform(*pair) for pair in zip(lower, upper, strict=True)]
        support = np.where([below, above] < _EDGE * stds, [lowest, highest], [[-np.inf], [np.inf]])
        support[0, lower == 0], support[1, upper == 0] = 0.0, 0.0
        points, layers = np.zeros((0, cloud.shape[1])), []
        for row in by_row([link.inverse for link in links], cloud)[::-1]:
            size = len(points)
            degree = max((n for n in range(1, _HIGHEST_DEGREE + 1) if basis_size(size, n) <= _MOST_TERMS), default=1)
            plane, curved = (_regress(row, points, each) for each in (1, degree))
            basis, coefficients, rest = curved if curved[2].var() < _CURVED * plane[2].var() else plane
            layers.append((basis, coefficients, rest.std() * (rest.std() > _DETERMINED * row.std())))
            if layers[-1][2]:
                points = np.vstack([points, rest / rest.std()])
        mixture = Mixture.of_cloud(points)
        return cls(links, support[..., None], layers, mixture, float(np.quantile(mixture.log_density(points), _FRINGE)))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The values at ``(d, Q)`` coordinates; NaN outside the support."""
        rows, size = [], 0
        for basis, coefficients, spread in self.layers:
            rows.append(coefficients @ _terms(basis, points[:size]) + (spread * points[size] if spread else 0.0))
            size += bool(spread)
        values = by_row(self.links, np.array(rows[::-1]))
        return np.where((self.support[0] <= values) & (values <= self.support[1]), values, np.nan)


def _terms(basis: Basis | None, points: np.ndarray) -> np.ndarray:
    return np.ones((1, points.shape[1])) if basis is None else basis.evaluate(points)


def _regress(row: np.ndarray, points: np.ndarray, degree: int) -> tuple[Basis | None, np.ndarray, np.ndarray]:
    basis = total_degree_basis((HERMITE,) * len(points), degree) if len(points) else None
    terms = _terms(basis, points)
    coefficients = np.linalg.lstsq(terms.T, row)[0]
    return basis, coefficients, row - coefficients @ terms
