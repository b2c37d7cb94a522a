"""The unknowns of a fit by name and in their own units, beside the standard normal coordinates of their prior."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np

from pcefilt.algebra.distributions.coordinates import gaussian_coordinates
from pcefilt.algebra.series.transforms import KNOTS, Transform, by_row
from pcefilt.numerics.density import Derivatives
from pcefilt.numerics.mixture import standard_log_density
from pcefilt.posteriors.several.joint_unknowns import Entry
from pcefilt.posteriors.unknowns import Unknowns, find_transformed_normals
from pcefilt.runtime.errors import ModelError

_STEP = 1e-4  # The differences of a prior's log-density span so many of its stds, which suits a second difference.


class NamedUnknowns:
    """The unknowns of a fit. Each is an increasing function of a normal variable ``offset + loadings @ point``.

    The `entries` are the unknowns by name. `variables` gives the name for each row of ``unknowns.values``, in which a
    shared unknown appears once for each experiment.

    Attributes
    ----------
    names : tuple of str
    loadings : (names, d) array
    spreads : (names,) array
        The prior std of each of those normal variables.
    free : list of int
        The unknowns that are not functions of earlier ones. There is one for each coordinate of a point.
    """

    def __init__(self, entries: Mapping[str, Entry], unknowns: Unknowns, variables: list[str]) -> None:
        self.names = tuple(entries)
        self._is_named = np.equal.outer(variables, self.names)
        priors = [entry.variable for entry in entries.values()]
        _require_transformed_normals(self.names, find_transformed_normals(priors))
        _, _, self._transforms = gaussian_coordinates(priors, [entry.bounds for entry in entries.values()])
        self._log_slopes = [_log_slope(transform, is_smoothed=False) for transform in self._transforms]
        self._smooth_log_slopes = [_log_slope(transform, is_smoothed=True) for transform in self._transforms]
        size = unknowns.prior.size
        rows = self._is_named.argmax(axis=0)
        origin_and_axes = np.eye(size, size + 1, 1)
        gaussians = by_row(
            [transform.inverse for transform in self._transforms], unknowns.values(origin_and_axes)[rows]
        )
        self._offset = gaussians[:, :1]
        self.loadings = gaussians[:, 1:] - self._offset
        self.spreads = np.linalg.norm(self.loadings, axis=1)
        self.free = _independent_rows(self.loadings / self.spreads[:, None])

    def _gaussians_at(self, points: np.ndarray) -> np.ndarray:
        return self._offset + self.loadings @ points

    def values(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(names, Q)`` values at ``(d, Q)`` points."""
        return by_row(self._transforms, self._gaussians_at(points))

    def points(self, free_values: np.ndarray) -> np.ndarray:
        """Return the points at which the `free` unknowns have these values. They are not finite outside the prior."""
        gaussians = by_row([self._transforms[row].inverse for row in self.free], free_values)
        return np.linalg.solve(self.loadings[self.free], gaussians - self._offset[self.free])

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        """Return the ``(names, d)`` derivatives of the values by the coordinates."""
        return self._slopes(point[:, None]) * self.loadings

    def variable_jacobians(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(variables, d, Q)`` derivatives of the values of the `unknowns` by the coordinates."""
        return (self._is_named @ self._slopes(points))[:, None] * (self._is_named @ self.loadings)[..., None]

    def _slopes(self, points: np.ndarray) -> np.ndarray:
        return np.exp(by_row(self._log_slopes, self._gaussians_at(points)))

    def log_prior(self, points: np.ndarray) -> Derivatives:
        """Return the prior's log-density in the units of the `free` unknowns, with its derivatives by the points."""
        loadings = self.loadings[self.free]
        log_slopes = [self._smooth_log_slopes[row] for row in self.free]
        gaussians = self._gaussians_at(points)[self.free]
        steps = _STEP * self.spreads[self.free, None]
        shifted = np.hstack([gaussians - steps, gaussians, gaussians + steps])
        below, here, above = np.hsplit(by_row(log_slopes, shifted), 3)
        values = standard_log_density(points) - here.sum(axis=0) - np.linalg.slogdet(loadings)[1]
        gradients = -points.T - ((above - below) / (2 * steps)).T @ loadings
        curvatures = (above - 2 * here + below) / steps**2
        precisions = np.eye(len(points)) + np.einsum("ni,nq,nj->qij", loadings, curvatures, loadings)
        return Derivatives(values, gradients, precisions)


def _require_transformed_normals(names: tuple[str, ...], is_transformed_normal: np.ndarray) -> None:
    if not is_transformed_normal.all():
        name = names[is_transformed_normal.argmin()]
        raise ModelError(
            f"The prior of {name!r} comes from a posterior at nodes, or from a formula of random variables, so it has "
            "no density in closed form. Give each unknown a distribution such as pf.lognormal, and put any formula "
            "into the model. pf.smooth takes the prior as it is."
        )


def _independent_rows(unit_rows: np.ndarray) -> list[int]:
    """Return the rows that are not linear combinations of earlier ones."""
    kept: list[int] = []
    for row in range(len(unit_rows)):
        if np.linalg.matrix_rank(unit_rows[[*kept, row]], tol=1e-6) > len(kept):
            kept.append(row)
    return kept


@lru_cache(maxsize=256)  # Equal transforms get one function, which `by_row` then calls once for all of them.
def _log_slope(transform: Transform, is_smoothed: bool) -> Callable[[np.ndarray], np.ndarray]:
    """Return the logarithm of a transform's derivative, as a function.

    If it `is_smoothed`, a table is taken as a cubic spline. That is far nearer to the distribution that was tabulated
    than the transform's own monotone cubic.
    """
    from scipy.interpolate import CubicHermiteSpline, CubicSpline

    spline = None
    if transform.table is not None and is_smoothed:
        spline = CubicSpline(KNOTS, transform.table)
    elif transform.table is not None:
        spline = CubicHermiteSpline(KNOTS, transform.table, transform.slopes)
    width = transform.upper - transform.lower

    def log_slope(gaussian: np.ndarray) -> np.ndarray:
        linked = gaussian
        of_curve = np.zeros_like(gaussian)
        if spline is not None:
            inside = np.clip(gaussian, KNOTS[0], KNOTS[-1])
            slope = np.maximum(spline(inside, 1), 1e-300)
            linked = spline(inside) + slope * (gaussian - inside)
            of_curve = np.log(slope)
        if math.isfinite(width):
            return of_curve + math.log(width) - np.logaddexp(0, linked) - np.logaddexp(0, -linked)
        if math.isfinite(transform.lower):
            return of_curve + linked
        if math.isfinite(transform.upper):
            return of_curve - linked
        return of_curve

    return log_slope
