"""A joint prior in Nataf form: correlated Gaussian coordinates and a transform for each."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.distributions.tables import rescale, tabulated_transform
from pcefilt.algebra.integrals.grouping import linked
from pcefilt.algebra.marginals import SCATTERED_POINTS, Marginal, marginals, rank_scores
from pcefilt.algebra.polynomials.germs import Germ, families_of, locate
from pcefilt.algebra.polynomials.quadrature import scattered_normals, scattered_rule
from pcefilt.algebra.series.program import Program
from pcefilt.algebra.series.transforms import Transform
from pcefilt.algebra.variable import RandomVariable, stack
from pcefilt.numerics import linalg
from pcefilt.numerics.gain import triangular_root
from pcefilt.runtime.errors import ModelError


class _Coordinate(NamedTuple):
    """The transform of one variable, and the mean and standard deviation of its Gaussian coordinate."""

    transform: Transform
    mean: float
    spread: float


def gaussian_coordinates(
    variables: Sequence[RandomVariable], bounds: Sequence[tuple[float, float]]
) -> tuple[np.ndarray, np.ndarray, list[Transform]]:
    """Write scalar variables as ``x_i = transforms[i](u_i)`` with ``u ~ N(mean, root rootᵀ)``.

    The form is exact for Gaussian variables and for transforms of them, such as lognormals. Any other
    marginal is tabulated over a standard normal, and its correlations are those of its normal scores.

    Parameters
    ----------
    variables : sequence of scalar RandomVariable
    bounds : sequence of (lower, upper)
        Each marginal is truncated to its interval; infinite ends do not bound.

    Returns
    -------
    mean : (n,) array
    root : (n, n) array
        It is lower triangular.
    transforms : list of Transform
    """
    count = len(variables)
    if len(bounds) != count or not all(lower < upper for lower, upper in bounds):
        raise ModelError(f"The {count} variables need as many bounds, each with lower < upper, got {bounds!r}.")
    if count == 0:
        return np.zeros(0), np.zeros((0, 0)), []
    joint = stack(variables)
    if joint.ndim != 1:
        raise ModelError(f"Each variable must be a scalar, got the shape {joint.shape[1:]}. Pass its components.")
    components = [marginal for _, marginal in marginals(joint)]
    coordinates = [_coordinate(each, *map(float, ends)) for each, ends in zip(components, bounds, strict=True)]
    transforms, means, spreads = zip(*coordinates, strict=True)
    root = np.array(spreads)[:, None] * triangular_root(_loadings(components, joint.germs))
    return np.array(means), root, list(transforms)


def _coordinate(marginal: Marginal, lower: float, upper: float) -> _Coordinate:
    if marginal.is_constant:
        value = float(marginal.at_score(np.zeros(())))
        if not lower < value < upper:
            raise ModelError(
                f"The constant prior {value:g} must lie strictly within its bounds ({lower:g}, {upper:g}). Move it, or "
                "widen the bounds."
            )
        transform = Transform(lower, upper)
        return _Coordinate(transform, float(transform.inverse(value)), 0.0)
    if marginal.latent.is_gaussian and isinstance(marginal.map, Transform):
        transform, shift, factor = rescale(marginal.map, marginal.offset, marginal.scale)
        if lower <= transform.lower and transform.upper <= upper:
            mean, spread = marginal.mean_and_spread
            return _Coordinate(transform, shift + factor * mean, abs(factor) * spread)
    return _Coordinate(tabulated_transform(marginal, lower, upper), 0.0, 1.0)


def _loadings(components: Sequence[Marginal], germs: Sequence[Germ]) -> np.ndarray:
    """Write the normal score of each component as a unit row of loadings on independent standard normals.

    The first of those are the scores of the germs. The others hold what is not linear in them.
    """
    places = {germ: place for place, germ in enumerate(germs)}
    loadings = np.zeros((len(components), len(germs)))
    nonlinear = []
    for row, marginal in enumerate(components):
        if not marginal.has_closed_form:
            nonlinear.append(row)
        elif not marginal.is_constant:
            latent = marginal.latent.function
            _, spread = marginal.mean_and_spread
            loadings[row, [places[germ] for germ in latent.germs]] = np.sign(marginal.scale) * latent.slopes / spread

    residuals = np.zeros((len(components), len(nonlinear)))
    masks = [sum(1 << places[germ] for germ in components[row].program.germs) for row in nonlinear]
    for group in linked(masks):
        rows = np.array(nonlinear)[group]
        programs = [components[row].program for row in rows]
        columns = sorted({places[germ] for program in programs for germ in program.germs})
        linear, rest = _regress_scores(programs, [germs[column] for column in columns])
        loadings[np.ix_(rows, columns)] = linear
        residuals[np.ix_(rows, group)] = rest
    return np.hstack([loadings, residuals])


def _regress_scores(programs: Sequence[Program], germs: Sequence[Germ]) -> tuple[np.ndarray, np.ndarray]:
    """Regress each program's normal score on those of the germs. Return the loadings, and a root of the residuals."""
    normals = scattered_normals(len(germs), SCATTERED_POINTS)
    nodes, weights = scattered_rule(families_of(germs), SCATTERED_POINTS)
    linear = np.zeros((len(programs), len(germs)))
    residuals = np.empty((len(programs), len(weights)))
    for row, program in enumerate(programs):
        residuals[row, np.argsort(program.at_germs(nodes, germs)[0], kind="stable")] = rank_scores(len(weights))
        # Each is regressed only on its own germs, so that what is independent stays exactly uncorrelated.
        own = np.sort(locate(program.germs, germs))
        linear[row, own] = linalg.lstsq(normals[own].T, residuals[row])[0]
        residuals[row] -= linear[row, own] @ normals[own]
    root = triangular_root(residuals * np.sqrt(weights))
    norms = np.linalg.norm(np.hstack([linear, root]), axis=1, keepdims=True)
    return linear / norms, root / norms
