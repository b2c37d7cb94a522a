"""Writes a prior as a sum of Gaussians, if it has several modes or a curved dependence, as a posterior may have."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.germs import families_of
from pcefilt.algebra.polynomials.quadrature import from_normals, normal_quantile, scattered_normals
from pcefilt.algebra.series.expansion import exact_values
from pcefilt.algebra.series.transforms import Transform, by_row
from pcefilt.algebra.variable import RandomVariable, stack
from pcefilt.numerics.gain import symmetric_power, triangular_root, unit_scales
from pcefilt.numerics.gaussian_sums import Components, gaussian_of
from pcefilt.numerics.importance_nodes import Weighted
from pcefilt.numerics.mixture import Mixture
from pcefilt.numerics.valleys import LEVELS, deepest_valley, modes_of
from pcefilt.numerics.weights import normalised_weights

_POINTS = 2**14
_MOST_CURVED = 12  # A sum cannot follow a curved dependence among more variables.
_CURVED = 0.2  # Below this cumulant, a fitted sum is no nearer to the prior than one Gaussian.
_THIN = 0.3  # This is added to each variance, so that a thin direction does not count for more than the wide ones.
_FLAT = 1e-7  # A direction with less than this share of the largest std has no spread but for rounding.


class PriorShape(NamedTuple):
    """A prior that one Gaussian cannot stand for, in the coordinates of some `transforms`.

    It has either the Gaussian `modes`, or else `nodes` to which a sum has yet to be fitted.
    """

    transforms: tuple[Transform, ...]
    modes: Components | None = None
    nodes: Weighted | None = None

    def components(self) -> Components:
        if self.nodes is not None:
            return _fitted_sum(self.nodes)
        assert self.modes is not None
        return self.modes


def shape_of(variables: Sequence[RandomVariable], transforms: Sequence[Transform]) -> PriorShape | None:
    """Return the shape of `variables`, or None if they are jointly Gaussian in the coordinates of the `transforms`."""
    scores = normal_quantile(LEVELS)
    has_valley = [each.table is not None and deepest_valley(each(scores)) is not None for each in transforms]
    dependent = _dependent(variables)
    may_be_curved = len(dependent) <= _MOST_CURVED and any(transforms[place].table for place in dependent)
    if not may_be_curved and not any(has_valley):
        return None

    # A transform that makes a variable with a valley Gaussian has a step, which no expansion follows.
    smooth = _without_tables(transforms, np.flatnonzero(has_valley))
    joint = stack(variables)
    points = _nodes(joint, smooth, widening=1.0).points
    modes = [points[:, members] for members in modes_of(points[has_valley])]
    if len(modes) == 1 and any(has_valley):  # The nodes do not confirm the valley, so the tables can stay.
        return None
    if may_be_curved and any(_is_curved(mode[dependent]) for mode in modes):
        plain = _without_tables(smooth, dependent)  # The sum takes the shape of their marginals too.
        return PriorShape(plain, nodes=_nodes(joint, plain, widening=1 + len(joint.germs) ** -0.5))
    if len(modes) == 1:
        return None
    weights = np.array([mode.shape[1] for mode in modes]) / points.shape[1]
    return PriorShape(smooth, modes=Components(weights, np.array([gaussian_of(mode) for mode in modes])))


def _without_tables(transforms: Sequence[Transform], places: np.ndarray) -> tuple[Transform, ...]:
    return tuple(replace(each, table=None) if place in places else each for place, each in enumerate(transforms))


def _dependent(variables: Sequence[RandomVariable]) -> np.ndarray:
    """Return the places of the variables that share a germ with another."""
    counts = Counter(germ for variable in variables for germ in variable.germs)
    return np.flatnonzero([any(counts[germ] > 1 for germ in variable.germs) for variable in variables])


def _nodes(joint: RandomVariable, transforms: Sequence[Transform], widening: float) -> Weighted:
    """Return weighted nodes in the coordinates of the `transforms`, whose germs reach further by the `widening`."""
    normals = scattered_normals(len(joint.germs), _POINTS)
    germs = from_normals(families_of(joint.germs), widening * normals)
    points = by_row([each.inverse for each in transforms], exact_values(joint, joint.germs, germs))
    is_finite = np.isfinite(points).all(axis=0)
    log_weights = (1 - widening**2) / 2 * np.sum(normals[:, is_finite] ** 2, axis=0)
    return Weighted(points[:, is_finite], normalised_weights(log_weights))


def _is_curved(points: np.ndarray) -> bool:
    """Return whether some points are far from Gaussian. They are decorrelated first, as a correlation hides that."""
    deviations = points - points.mean(axis=1, keepdims=True)
    standardised = deviations / unit_scales(deviations.var(axis=1))[:, None]
    count = points.shape[1]
    correlations = standardised @ standardised.T / count
    decorrelated = symmetric_power(correlations + _THIN * np.eye(len(points)), -0.5) @ standardised
    gaussians = np.expand_dims(decorrelated.T, -1)  # Each point is a Gaussian without spread.
    return Components(np.full(count, 1 / count), gaussians).largest_cumulant() > _CURVED


def _fitted_sum(nodes: Weighted) -> Components:
    """Fit a sum by expectation-maximisation. The weights come in last, so that the tails get components too."""
    centre, root = np.hsplit(gaussian_of(nodes.points), [1])
    scales = unit_scales(np.vecdot(root, root))[:, None]
    axes, stds, _ = np.linalg.svd(root / scales)
    has_spread = stds > _FLAT * stds[0]
    axes = axes[:, has_spread]
    axes[~root.any(axis=1)] = 0.0  # A constant stays exactly constant.
    whitened = axes.T @ ((nodes.points - centre) / scales) / stds[has_spread, None]
    mixture = Mixture.of_cloud(whitened).fitted(whitened, nodes.weights)

    to_coordinates = scales * axes * stds[has_spread]
    means = centre + to_coordinates @ mixture.means[..., None]
    roots = np.array([triangular_root(to_coordinates @ each) for each in mixture.roots])
    return Components(mixture.weights, np.concatenate([means, roots], axis=-1))
