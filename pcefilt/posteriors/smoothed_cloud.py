"""A density for the nodes of an earlier posterior, so that it can be the next prior."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis, basis_size, total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.series.transforms import Transform, by_row
from pcefilt.numerics.mixture import Mixture

_MOST_TERMS = 130
_HIGHEST_DEGREE = 6
_CURVED = 0.8  # A polynomial is used if it leaves less than this share of the variance that a plane does.
_DETERMINED = 0.02  # A variable gets no coordinate if the others leave less than this share of its std.
_FRINGE = 0.004  # the share of the points that are too sparse to be described
_EDGE = 0.3  # If the outermost 2% of the points lie within so many stds, the support ends there.


class _Regression(NamedTuple):
    """One variable as a polynomial in the coordinates before it, plus `residual_std` times a coordinate of its own.

    The `basis` is None if there is no coordinate before it, and the `residual_std` is zero if it has none of its own.
    """

    basis: Basis | None
    coefficients: np.ndarray
    residual_std: float

    @classmethod
    def of(cls, values: np.ndarray, points: np.ndarray, degree: int) -> _Regression:
        """Fit `values` at ``(coordinates, Q)`` points by least squares."""
        basis = total_degree_basis((HERMITE,) * len(points), degree) if len(points) else None
        terms = _terms(basis, points)
        coefficients = np.linalg.lstsq(terms.T, values)[0]
        return cls(basis, coefficients, float(np.std(values - coefficients @ terms)))

    def predict(self, points: np.ndarray) -> np.ndarray:
        return self.coefficients @ _terms(self.basis, points)


@dataclass(frozen=True, eq=False)
class SmoothedCloud:
    """A triangular map from coordinates to variables, and a mixture that is the density of the coordinates.

    A state is often a function of the parameters, so that the cloud is a thin, curved sheet. So each variable, from the
    last to the first, is regressed on the coordinates so far, and its residual becomes a new coordinate.

    Attributes
    ----------
    links : list of Transform
        The map from the whole line to a range a little wider than that of each variable's points.
    lower, upper : (variables, 1) arrays
        The ends of the support.
    regressions : list
        One for each variable, from the last to the first.
    mixture : Mixture
    fringe : float
        The log-density below which the cloud has too few points to be known.
    """

    links: list[Transform]
    lower: np.ndarray
    upper: np.ndarray
    regressions: list[_Regression]
    mixture: Mixture
    fringe: float

    @classmethod
    def of(cls, cloud: np.ndarray) -> SmoothedCloud:
        """Fit equally weighted ``(variables, Q)`` points."""
        links = []
        supports = []
        for values in cloud:
            link, support = _link_and_support(values)
            links.append(link)
            supports.append(support)
        lower, upper = np.transpose(supports)[..., None]

        points = np.zeros((0, cloud.shape[1]))
        regressions = []
        for values in by_row([link.inverse for link in links], cloud)[::-1]:
            regression = _best_regression(values, points)
            regressions.append(regression)
            if regression.residual_std:
                points = np.vstack([points, (values - regression.predict(points)) / regression.residual_std])
        mixture = Mixture.of_cloud(points)
        fringe = float(np.quantile(mixture.log_density(points), _FRINGE))
        return cls(links, lower, upper, regressions, mixture, fringe)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the variables at ``(d, Q)`` coordinates. They are NaN outside the support."""
        rows = []
        used = 0
        for regression in self.regressions:
            row = regression.predict(points[:used])
            if regression.residual_std:
                row += regression.residual_std * points[used]
                used += 1
            rows.append(row)
        values = by_row(self.links, np.array(rows[::-1]))
        return np.where((self.lower <= values) & (values <= self.upper), values, np.nan)


def _link_and_support(values: np.ndarray) -> tuple[Transform, tuple[float, float]]:
    """Return the link of one variable, and the ends of its support."""
    lower, support_lower = _lower_ends(values)
    negative_upper, negative_support_upper = _lower_ends(-values)
    return Transform(lower, 0.0 - negative_upper), (support_lower, -negative_support_upper)


def _lower_ends(values: np.ndarray) -> tuple[float, float]:
    """Return the lower end of a variable's link, and that of its support. What is always positive stays so."""
    lowest, low = np.quantile(values, [0, 0.02])
    std = values.std() + 1e-12 * abs(low) + 1e-300
    tail = low - lowest
    end = lowest - 3 * tail - 1e-9 * std
    if lowest > 0 and end <= 0:
        return 0.0, 0.0
    return end, lowest if tail < _EDGE * std else -np.inf


def _best_regression(values: np.ndarray, points: np.ndarray) -> _Regression:
    """Fit a plane, or the largest polynomial that is affordable if that is clearly better."""
    degrees = [degree for degree in range(1, _HIGHEST_DEGREE + 1) if basis_size(len(points), degree) <= _MOST_TERMS]
    plane = _Regression.of(values, points, 1)
    curved = _Regression.of(values, points, max(degrees, default=1))
    best = curved if curved.residual_std**2 < _CURVED * plane.residual_std**2 else plane
    if best.residual_std <= _DETERMINED * values.std():
        return best._replace(residual_std=0.0)
    return best


def _terms(basis: Basis | None, points: np.ndarray) -> np.ndarray:
    return np.ones((1, points.shape[1])) if basis is None else basis.evaluate(points)
