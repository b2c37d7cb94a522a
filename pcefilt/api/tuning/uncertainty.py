"""The covariance of tuned values, and the reasons why one may have none."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from pcefilt.api.tuning.free_values import FreeValue
from pcefilt.api.tuning.likelihood import UNIT, TuningDensity
from pcefilt.api.tuning.search import TIE, is_loose
from pcefilt.numerics.trust_region import Maximum
from pcefilt.posteriors.point.objective import NO_BARRIER
from pcefilt.posteriors.point.search import covariance

_FAR = 10.0 / UNIT  # This changes a noise level by a factor of 22,000.
_FIRST_DIFFERENCE = 0.2  # A first difference spans so many standard errors.
_SECOND_DIFFERENCE = 0.6  # A second difference spans more, since roughness spoils it far more.
_WIDEST_DIFFERENCE = 0.5 / UNIT  # For those steps, a standard error counts as no more than this.
_FLAT = 1e-6  # A direction is flat below this eigenvalue of the information, scaled to a unit diagonal.
_INVOLVED = 0.05  # A value takes part in a flat direction if it has at least this share in it.


class Estimate(NamedTuple):
    """The tuned `values` by name, their `covariance`, and the `doubts` about them."""

    values: dict[str, float]
    covariance: pd.DataFrame
    doubts: list[str]


def estimate_at_start(density: TuningDensity) -> Estimate:
    """Return the estimate at the density's start, which must be its maximum.

    The covariance is the inverse of the observed information. A value at a bound, or one that is not identifiable, gets
    NaN and a doubt.
    """
    best = _with_information(density)
    names = np.array([each.name for each in density.free])
    point = best.centre.copy()
    is_inside = np.ones(density.size, dtype=bool)
    doubts = []
    for place in np.flatnonzero(is_loose(best.precision)).tolist():
        each = density.free[place]
        side = _side_reached(density, best, place)
        if side:
            is_inside[place] = False
            doubts.append(f"{each.name!r} {_cause(each, side)}; it has no standard error.")
        if side < 0 and each.is_level:
            point[place] -= _FAR

    axes, is_flat = _principal_axes(best.precision * np.outer(is_inside, is_inside))
    curvature = np.zeros((density.size, density.size))
    curvature[np.ix_(~is_flat, ~is_flat)] = _observed_curvature(density, best, axes[:, ~is_flat])
    matrix = covariance(best._replace(precision=curvature), density.slopes(best.centre)[:, None] * axes)
    matrix[np.isinf(matrix)] = np.nan

    unidentified = names[np.isnan(np.diag(matrix)) & is_inside].tolist()
    if unidentified:
        doubts.append(
            f"Not identifiable, and so without a standard error: {', '.join(map(repr, unidentified))}. Other values "
            f"fit the data as well. Hold {'one of them' if len(unidentified) > 1 else 'it'} fixed, or measure more."
        )
    return Estimate(density.values(point), pd.DataFrame(matrix, names, names), doubts)


def _with_information(density: TuningDensity) -> Maximum:
    """Return the start with its Fisher information, by differences that suit what they find."""
    steps = np.full(density.size, 1e-3)
    for _ in range(3):
        found = density.derivatives(density.start[:, None], steps[:, None])
        precision = found.precisions[0]
        steps = _FIRST_DIFFERENCE * np.clip(np.diag(precision) ** -0.5, 1e-9, _WIDEST_DIFFERENCE)
    return Maximum(density.start, found.values[0], precision - NO_BARRIER * np.eye(density.size))


def _side_reached(density: TuningDensity, best: Maximum, place: int) -> int:
    """Return -1 or 1 if the likelihood is as high at that end of a value's range, and lower at the other. Else 0."""
    if density.free[place].link.is_identity:
        return 0
    axis = np.eye(density.size)[place]

    def is_as_high(distance: float) -> bool:
        return density.at(best.centre + distance * axis) > best.log_density - TIE

    for side in (-1, 1):
        if is_as_high(side * _FAR) and not is_as_high(-4 * side * _FAR):
            return side
    return 0


def _cause(each: FreeValue, side: int) -> str:
    """Return what it means that a value has reached the end of its range on this `side`, with the remedy."""
    bound = each.link.lower if side < 0 else each.link.upper
    if each.is_level and side < 0:
        return "sits at zero: the data are explained without this noise. Remove it, or hold it fixed"
    if math.isinf(bound):
        return "is not identifiable: the likelihood stays as high however far it goes. Hold it fixed"
    return f"sits at its bound, {bound:g}. Widen the range, or hold it fixed"


def _principal_axes(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return steps along the principal axes as columns, and whether the likelihood is flat along each."""
    diagonal = np.diag(information)
    scales = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    eigenvalues, directions = np.linalg.eigh(information * np.outer(scales, scales))
    is_flat = eigenvalues < _FLAT
    directions[is_flat & (np.abs(directions) < _INVOLVED)] = 0.0  # The rest is the error of the differences.
    axes = scales[:, None] * directions / np.sqrt(np.where(is_flat, 1.0, eigenvalues))
    shortening = np.minimum(_WIDEST_DIFFERENCE / np.abs(axes).max(axis=0), 1.0)
    return _SECOND_DIFFERENCE * shortening * axes, is_flat


def _observed_curvature(density: TuningDensity, best: Maximum, axes: np.ndarray) -> np.ndarray:
    """Return minus the Hessian in units of the `axes`, by second differences. It is zero where the filter fails."""

    def along(step: np.ndarray) -> float:
        for share in (1.0, 0.2):  # A shorter step may keep clear of a failure.
            ends = density.at(best.centre + share * step) + density.at(best.centre - share * step)
            if math.isfinite(ends):
                return (2 * best.log_density - ends) / share**2
        return math.nan

    curvature = np.diag([along(axis) for axis in axes.T])
    for one, other in itertools.combinations(range(len(curvature)), 2):
        mixed = (along(axes[:, one] + axes[:, other]) - curvature[one, one] - curvature[other, other]) / 2
        curvature[one, other] = mixed
        curvature[other, one] = mixed
    is_usable = np.isfinite(np.diag(curvature))
    return np.where(np.outer(is_usable, is_usable), np.nan_to_num(curvature), 0.0)
