"""Finds the modes of a prior, such as an earlier posterior, and gives each a Gaussian."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.quadrature import normal_quantile, scattered_rule
from pcefilt.algebra.series.expansion import exact_values
from pcefilt.algebra.series.transforms import Transform, by_row
from pcefilt.algebra.variable import RandomVariable, stack
from pcefilt.numerics.gaussian_sums import Components, gaussian_of
from pcefilt.numerics.valleys import LEVELS, deepest_valley, modes_of

_POINTS = 2**14


class PriorModes(NamedTuple):
    """A prior as a sum of Gaussians, in the coordinates of some `transforms`."""

    components: Components
    transforms: tuple[Transform, ...]


def find_modes(variables: Sequence[RandomVariable], transforms: Sequence[Transform]) -> PriorModes | None:
    """Return the modes of `variables`, or None if they have one. `transforms` give their Gaussian coordinates."""
    scores = normal_quantile(LEVELS)
    has_valley = [each.table is not None and deepest_valley(each(scores)) is not None for each in transforms]
    if not any(has_valley):
        return None
    # A transform that makes such a variable Gaussian has a step, which no expansion follows.
    smooth = tuple(replace(each, table=None) if has else each for each, has in zip(transforms, has_valley, strict=True))
    joint = stack(variables)
    nodes, _ = scattered_rule(tuple(germ.family for germ in joint.germs), _POINTS)
    points = by_row([each.inverse for each in smooth], exact_values(joint, joint.germs, nodes))
    points = points[:, np.isfinite(points).all(axis=0)]
    modes = modes_of(points[has_valley])
    if len(modes) == 1:
        return None
    gaussians = [gaussian_of(points[:, members]) for members in modes]
    weights = np.array([len(members) for members in modes]) / points.shape[1]
    return PriorModes(Components(weights, np.array(gaussians)), smooth)
