"""The user's prior, without approximation, as a map from coordinates whose density is known to the variables."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from pcefilt.algebra.distributions.coordinates import gaussian_coordinates
from pcefilt.algebra.integrals.grouping import linked
from pcefilt.algebra.marginals import marginals
from pcefilt.algebra.polynomials.quadrature import from_normals, scattered_normals
from pcefilt.algebra.representations.views import depth_met
from pcefilt.algebra.series.expansion import exact_values, used_germs
from pcefilt.algebra.series.transforms import Transform
from pcefilt.algebra.variable import RandomVariable, stack
from pcefilt.numerics import linalg
from pcefilt.numerics.mixture import Mixture
from pcefilt.posteriors.smoothed_cloud import SmoothedCloud

_POINTS = 2**14  # So many points measure what the bounds cut off, and describe a prior that comes from nodes.
_NO_SPREAD = 1e-7  # A direction is dropped if its std is below this share of the widest one's.
_FARTHEST = 30.0  # A guess is moved to within so many stds of the prior, where its density does not yet underflow.

Map = Callable[[np.ndarray], np.ndarray]


class Unknowns:
    """Scalar variables as functions of coordinates u, whose density is the mixture `prior`.

    Most priors are *transformed normals*: increasing functions of jointly normal variables, as a lognormal or a uniform
    is. Those have the first coordinates. Any other variable is evaluated from its formula, with a coordinate for each
    of its germs. If it comes from the nodes of an earlier posterior, a smooth mixture is fitted to those instead.

    Attributes
    ----------
    variable_count : int
    is_transformed_normal : (variables,) array of bool
    log_mass_inside : float
        The logarithm of the prior probability that the variables are within their bounds. Transformed normals always
        are.
    """

    def __init__(self, variables: Sequence[RandomVariable], bounds: Sequence[tuple[float, float]]) -> None:
        self.is_transformed_normal = find_transformed_normals(variables)
        self.variable_count = len(variables)
        self._bounds = np.reshape(bounds, (-1, 2))
        normals = np.flatnonzero(self.is_transformed_normal).tolist()
        others = np.flatnonzero(~self.is_transformed_normal).tolist()
        self._mean, root, self._transforms = gaussian_coordinates(
            [variables[place] for place in normals], [bounds[place] for place in normals]
        )
        self._rows_by_transform: dict[Transform, list[int]] = {}  # Many priors of a network have the same.
        for row, transform in enumerate(self._transforms):
            self._rows_by_transform.setdefault(transform, []).append(row)
        self._root = _full_rank(root)
        self._normal_size = self._root.shape[1]
        self._others: Map = np.asarray
        self.prior = Mixture.standard(self._normal_size)
        self.log_mass_inside = 0.0
        if others:
            self._others, mixture = _joint_form(stack([variables[place] for place in others]))
            self.prior = mixture.after_standard(self._normal_size)
            points = self.prior.nodes(_POINTS)
            is_inside = ~np.isnan(self.values(points)).any(axis=0)
            self.log_mass_inside = math.log(max(is_inside.mean(), 1 / _POINTS))

    def values(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(variables, Q)`` values at ``(d, Q)`` points. They are NaN outside the bounds."""
        values = np.empty((self.variable_count, points.shape[1]))
        if self._transforms:
            normals = self._mean[:, None] + self._root @ points[: self._normal_size]
            for transform, rows in self._rows_by_transform.items():
                normals[rows] = transform(normals[rows])
            values[self.is_transformed_normal] = normals
        if len(self._transforms) < self.variable_count:
            others = self._others(points[self._normal_size :])
            lower, upper = self._bounds[~self.is_transformed_normal].T[..., None]
            values[~self.is_transformed_normal] = np.where((lower < others) & (others < upper), others, np.nan)
        return values

    @cached_property
    @np.errstate(all="ignore")
    def is_flat(self) -> np.ndarray:
        """Whether each coordinate u belongs to a variable that is uniform on a linear or a log scale.

        That scale is then Φ(u). Data that fix a sum, a product or a ratio leave a ridge that is straight on it, and
        curved in u.
        """
        from scipy.special import ndtri

        size = self.prior.size
        if not size:
            return np.zeros(0, dtype=bool)
        scores = ndtri(np.linspace(0.02, 0.98, 5))
        along_axes = self.values(np.kron(np.eye(size), scores)).reshape(-1, size, len(scores))
        steps = np.diff([along_axes, np.log(np.abs(along_axes))])
        are_even = np.ptp(steps, axis=-1) < 0.02 * np.abs(steps).min(axis=-1)
        return are_even.any(axis=(0, 1))

    def is_unexplored(self, points: np.ndarray) -> np.ndarray:
        """Return whether each point lies where a prior from an earlier posterior had hardly any nodes."""
        if not isinstance(self._others, SmoothedCloud):
            return np.zeros(points.shape[1], dtype=bool)
        return self._others.mixture.log_density(points[self._normal_size :]) < self._others.fringe

    def locate(self, values: np.ndarray) -> np.ndarray:
        """Return a point whose values are near these."""
        pairs = zip(self._transforms, values[self.is_transformed_normal], strict=True)
        gaussians = np.array([transform.inverse(value) for transform, value in pairs])
        point = self._solve(gaussians - self._mean)
        if not self.is_transformed_normal.all():
            point = np.append(point, self._locate_others(values[~self.is_transformed_normal]))
        return np.clip(np.nan_to_num(point), -_FARTHEST, _FARTHEST)

    def _locate_others(self, wanted: np.ndarray) -> np.ndarray:
        """Find the coordinates of the variables that are no transformed normals, by least squares.

        A slight penalty on the distance from the centre chooses among several solutions.
        """
        from scipy.optimize import least_squares

        size = self.prior.size - self._normal_size
        scattered = self._others(scattered_normals(size, 64))
        ranges = np.nanmax(scattered, axis=1) - np.nanmin(scattered, axis=1)
        scales = ranges + 1e-9 * np.abs(wanted) + 1e-100

        def residuals(point: np.ndarray) -> np.ndarray:
            differences = self._others(point[:, None])[:, 0] - wanted
            return np.append(np.nan_to_num(differences / scales), 1e-4 * point)

        return least_squares(residuals, np.full(size, 0.1), max_nfev=30).x

    def gaussian(self, mean: np.ndarray, root: np.ndarray) -> Mixture:
        """Return a Gaussian as a density of u. All the variables must be transformed normals.

        Its `mean` and the `root` of its covariance refer to the normal variables, before their transforms.
        """
        root = self._solve(root)
        return Mixture.of(np.ones(1), self._solve(mean - self._mean)[None], (root @ root.T)[None])

    def _solve(self, shifts: np.ndarray) -> np.ndarray:
        """Return the changes of u that move the underlying normal variables by these `shifts`."""
        scales = np.linalg.norm(self._root, axis=1)
        used = scales > 0
        return linalg.pinv(self._root[used] / scales[used, None]) @ (shifts[used].T / scales[used]).T


def find_transformed_normals(variables: Sequence[RandomVariable]) -> np.ndarray:
    """Return whether each variable is a transformed normal that shares no germ with a variable of another kind."""
    is_transformed_normal = np.ones(len(variables), dtype=bool)
    if not variables:
        return is_transformed_normal
    joint = stack(variables)
    for row, marginal in marginals(joint):
        is_transformed_normal[row] = marginal.has_closed_form or marginal.is_constant
    if not is_transformed_normal.all():
        places = {germ: place for place, germ in enumerate(joint.germs)}
        masks = [sum(1 << places[germ] for germ in used_germs(variable)) for variable in variables]
        for group in linked(masks):
            is_transformed_normal[group] = is_transformed_normal[group].all()
    return is_transformed_normal


def _full_rank(root: np.ndarray) -> np.ndarray:
    """Return a root of the same covariance, whose columns are independent."""
    root = root[:, root.any(axis=0)]
    if not root.size:
        return root
    scales = np.linalg.norm(root, axis=1, keepdims=True)
    axes, spreads, _ = linalg.svd(root / np.where(scales > 0, scales, 1.0), full_matrices=False)
    kept = spreads > _NO_SPREAD * spreads[0]
    return root if kept.all() else scales * (axes * spreads)[:, kept]


def _joint_form(variables: RandomVariable) -> tuple[Map, Mixture]:
    """Return a map from coordinates to variables that are no transformed normals, and the coordinates' density."""
    germs = used_germs(variables)
    families = tuple(germ.family for germ in germs)

    def at_germs(points: np.ndarray) -> np.ndarray:
        scores = dict(zip(germs, from_normals(families, points), strict=True))
        everywhere = [scores.get(germ, np.zeros(points.shape[1])) for germ in variables.germs]
        return exact_values(variables, variables.germs, everywhere)

    comes_from_nodes = depth_met(lambda: at_germs(np.zeros((len(germs), 1)))) is not None
    if not comes_from_nodes:
        return at_germs, Mixture.standard(len(germs))
    smoothed = SmoothedCloud.of(at_germs(scattered_normals(len(germs), _POINTS)))
    return smoothed, smoothed.mixture
