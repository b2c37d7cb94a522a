"""The prior as it is, as a map from coordinates in which its density is known."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from pcefilt.algebra.distributions.coordinates import gaussian_coordinates
from pcefilt.algebra.marginals import marginals
from pcefilt.algebra.moments import linked, used_germs
from pcefilt.algebra.polynomials.quadrature import from_normals, scattered_normals
from pcefilt.algebra.representations.views import depth_met
from pcefilt.algebra.series.expansion import exact_values
from pcefilt.algebra.series.transforms import by_row
from pcefilt.algebra.variable import RandomVariable, stack
from pcefilt.numerics import linalg
from pcefilt.numerics.mixture import Mixture, SobolStream
from pcefilt.posteriors.smoothed_cloud import SmoothedCloud

_POINTS = 2**14
_NO_SPREAD = 1e-7  # of a direction, against the widest

Map = Callable[[np.ndarray], np.ndarray]


class Unknowns:
    """Scalar variables as functions of coordinates u, whose density is the mixture `prior`.

    Variables that are increasing functions of jointly normal ones are *plain*, and have the first coordinates. The
    others are evaluated at their own germs, unless they come from weighted nodes, whose cloud is smoothed.

    Attributes
    ----------
    is_plain : (variables,) array of bool
    log_mass_inside : float
        What the bounds leave of the prior's probability, where they cut into the coordinates.
    """

    def __init__(self, variables: Sequence[RandomVariable], bounds: Sequence[tuple[float, float]]) -> None:
        self.is_plain, self._bounds = find_plain(variables), np.reshape(bounds, (-1, 2)).T[..., None]
        plain, others = np.flatnonzero(self.is_plain).tolist(), np.flatnonzero(~self.is_plain).tolist()
        self._mean, root, self._transforms = gaussian_coordinates(
            [variables[i] for i in plain], [bounds[i] for i in plain]
        )
        self._root = _full_rank(root)
        self.prior, self.log_mass_inside = Mixture.standard(self._root.shape[1]), 0.0
        self._others: Map = np.asarray
        if len(others):
            self._others, mixture = _joint_form(stack([variables[i] for i in others]))
            self.prior = mixture.after_standard(self._root.shape[1])
            points, _ = self.prior.draw(_POINTS, SobolStream(self.prior.means.shape[1] + 1))
            inside = ~np.isnan(self.values(points)).any(axis=0)
            self.log_mass_inside = math.log(max(inside.mean(), 1 / _POINTS))

    def values(self, points: np.ndarray) -> np.ndarray:
        """The ``(variables, Q)`` values at ``(d, Q)`` points; NaN outside the bounds."""
        values, count = np.empty((len(self.is_plain), points.shape[1])), self._root.shape[1]
        if self.is_plain.any():
            values[self.is_plain] = by_row(self._transforms, self._mean[:, None] + self._root @ points[:count])
        if not self.is_plain.all():
            others, (lower, upper) = self._others(points[count:]), self._bounds[:, ~self.is_plain]
            values[~self.is_plain] = np.where((lower < others) & (others < upper), others, np.nan)
        return values

    @cached_property
    @np.errstate(all="ignore")
    def is_flat(self) -> np.ndarray:
        """For each coordinate u, whether its variable is uniform on a linear or a log scale, which is then Φ(u).

        Data that fix a sum, a product or a ratio leave a ridge that is straight on that scale, and curved in u.
        """
        from scipy.special import ndtri

        size, scores = self.prior.means.shape[1], ndtri([0.02, 0.26, 0.5, 0.74, 0.98])
        if not size:
            return np.zeros(0, dtype=bool)
        values = self.values(np.kron(np.eye(size), scores)).reshape(-1, size, len(scores))
        steps = np.diff([values, np.log(np.abs(values))])
        return (np.ptp(steps, axis=-1) < 0.02 * np.abs(steps).min(axis=-1)).any(axis=(0, 1))

    def is_unexplored(self, points: np.ndarray) -> np.ndarray:
        """Whether each point lies where a prior from an earlier posterior had hardly any nodes."""
        if not isinstance(self._others, SmoothedCloud):
            return np.zeros(points.shape[1], dtype=bool)
        return self._others.mixture.log_density(points[self._root.shape[1] :]) < self._others.fringe

    def locate(self, values: np.ndarray) -> np.ndarray:
        """A point whose values are near these."""
        pairs = zip(self._transforms, values[self.is_plain], strict=True)
        point = self._solve(np.array([transform.inverse(value) for transform, value in pairs]) - self._mean)
        if not self.is_plain.all():
            from scipy.optimize import least_squares

            size, wanted = self.prior.means.shape[1] - len(point), values[~self.is_plain]
            around = self._others(scattered_normals(size, 64))
            scales = np.nanmax(around, axis=1) - np.nanmin(around, axis=1) + 1e-9 * np.abs(wanted) + 1e-100
            found = least_squares(
                lambda u: np.append(np.nan_to_num((self._others(u[:, None])[:, 0] - wanted) / scales), 1e-4 * u),
                np.full(size, 0.1),
                max_nfev=30,
            )
            point = np.append(point, found.x)
        return np.clip(np.nan_to_num(point), -30, 30)

    def gaussian(self, mean: np.ndarray, root: np.ndarray) -> Mixture:
        """One in the Gaussian coordinates of a prior that is all plain, as a density of u."""
        root = self._solve(root)
        return Mixture.of(np.ones(1), self._solve(mean - self._mean)[None], (root @ root.T)[None])

    def _solve(self, shifts: np.ndarray) -> np.ndarray:
        scales = np.linalg.norm(self._root, axis=1)
        used = scales > 0
        return linalg.pinv(self._root[used] / scales[used, None]) @ (shifts[used].T / scales[used]).T


def find_plain(variables: Sequence[RandomVariable]) -> np.ndarray:
    if not variables:
        return np.ones(0, dtype=bool)
    joint = stack(variables)
    places, known = {germ: place for place, germ in enumerate(joint.germs)}, np.ones(len(variables), dtype=bool)
    for row, marginal in marginals(joint):
        known[row] = marginal.is_known or marginal.is_constant
    if not known.all():
        for group in linked([sum(1 << places[germ] for germ in used_germs(variable)) for variable in variables]):
            known[group] = known[group].all()
    return known


def _full_rank(root: np.ndarray) -> np.ndarray:
    """A root of the same covariance with independent columns."""
    root = root[:, root.any(axis=0)]
    if not root.size:
        return root
    scales = np.linalg.norm(root, axis=1, keepdims=True)
    axes, spreads, _ = linalg.svd(root / np.where(scales > 0, scales, 1.0), full_matrices=False)
    kept = spreads > _NO_SPREAD * spreads[0]
    return root if kept.all() else scales * (axes * spreads)[:, kept]


def _joint_form(variables: RandomVariable) -> tuple[Map, Mixture]:
    germs = used_germs(variables)
    families = tuple(germ.family for germ in germs)

    def at_germs(points: np.ndarray) -> np.ndarray:
        scores = dict(zip(germs, from_normals(families, points), strict=True))
        everywhere = [scores.get(germ, np.zeros(points.shape[1])) for germ in variables.germs]
        return exact_values(variables, variables.germs, everywhere)

    if depth_met(lambda: at_germs(np.zeros((len(germs), 1)))) is None:
        return at_germs, Mixture.standard(len(germs))
    smoothed = SmoothedCloud.of(at_germs(scattered_normals(len(germs), _POINTS)))
    return smoothed, smoothed.mixture
