"""A joint prior in Nataf form: correlated Gaussian coordinates and a transform for each."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pcefilt.algebra.distributions.tables import rescale, tabulate
from pcefilt.algebra.marginals import SCATTERED_POINTS, Marginal, marginals, rank_scores
from pcefilt.algebra.moments import linked
from pcefilt.algebra.polynomials.germs import Germ
from pcefilt.algebra.polynomials.quadrature import scattered_normals, scattered_rule
from pcefilt.algebra.series.transforms import IDENTITY, Transform
from pcefilt.algebra.variable import RandomVariable, stack
from pcefilt.numerics import linalg
from pcefilt.numerics.gain import triangular_root
from pcefilt.runtime.errors import ModelError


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
        Lower triangular.
    transforms : list of Transform
    """
    count = len(variables)
    if len(bounds) != count or not all(lower < upper for lower, upper in bounds):
        raise ModelError(f"{count} variables need as many bounds, each with lower < upper; got {bounds!r}")
    if count == 0:
        return np.zeros(0), np.zeros((0, 0)), []
    joint = stack(variables)
    if joint.ndim != 1:
        raise ModelError(f"each variable must be a scalar, got shape {joint.shape[1:]}")
    places = {germ: place for place, germ in enumerate(joint.germs)}
    mean, spread, transforms = np.zeros(count), np.ones(count), [IDENTITY] * count
    # Each coordinate is mean + spread * (a unit row of loadings) on the normal scores of the germs.
    loadings, nonlinear = np.zeros((count, len(places))), {}
    for row, marginal in marginals(joint):
        transforms[row], mean[row], spread[row] = _coordinate(marginal, *map(float, bounds[row]))
        if marginal.is_constant:
            continue
        if marginal.is_known:
            latent = marginal.latent.function
            columns = np.array([places[germ] for germ in latent.germs])
            loadings[row, columns] = np.sign(marginal.scale) * latent.slopes / marginal.mean_and_spread[1]
        else:
            nonlinear[row] = marginal, np.array(sorted(places[germ] for germ in marginal.program.germs))
    residuals = []
    for group in linked([sum(1 << place for place in own.tolist()) for _, own in nonlinear.values()]):
        rows = np.array(list(nonlinear))[group]
        columns, linear, rest = _regress_scores([nonlinear[row] for row in rows], joint.germs)
        loadings[rows[:, None], columns] = linear
        residuals.append(np.zeros((count, len(rows))))
        residuals[-1][rows] = rest
    return mean, spread[:, None] * triangular_root(np.hstack([loadings, *residuals])), transforms


def _coordinate(marginal: Marginal, lower: float, upper: float) -> tuple[Transform, float, float]:
    """The transform of one variable, and the mean and standard deviation of its coordinate."""
    if marginal.is_constant:
        value = float(marginal.at_score(np.zeros(())))
        if not lower < value < upper:
            raise ModelError(f"the constant prior {value:g} must lie strictly within its bounds ({lower:g}, {upper:g})")
        return Transform(lower, upper), float(Transform(lower, upper).inverse(value)), 0.0
    if marginal.latent.is_gaussian and isinstance(marginal.map, Transform):
        transform, shift, factor = rescale(marginal.map, marginal.offset, marginal.scale)
        if lower <= transform.lower and transform.upper <= upper:
            mean, spread = marginal.mean_and_spread
            return transform, shift + factor * mean, abs(factor) * spread
    return tabulate(marginal, lower, upper), 0.0, 1.0


def _regress_scores(
    group: list[tuple[Marginal, np.ndarray]], germs: Sequence[Germ]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The group's germs, the loadings of each member's normal score on theirs, and a root of the rest."""
    columns = np.unique(np.concatenate([positions for _, positions in group]))
    used = [germs[column] for column in columns]
    normals = scattered_normals(len(columns), SCATTERED_POINTS)
    nodes, weights = scattered_rule(tuple(germ.family for germ in used), SCATTERED_POINTS)
    ladder = rank_scores(len(weights))
    linear, rest = np.zeros((len(group), len(columns))), np.empty((len(group), len(weights)))
    for row, (member, positions) in enumerate(group):
        own = np.searchsorted(columns, positions)
        rest[row, np.argsort(member.program.at_germs(nodes, used)[0], kind="stable")] = ladder
        # Only on its own germs, so that what is independent stays exactly uncorrelated.
        linear[row, own] = linalg.lstsq(normals[own].T, rest[row])[0]
        rest[row] -= linear[row, own] @ normals[own]
    root = triangular_root(rest * np.sqrt(weights))
    norms = np.linalg.norm(np.hstack([linear, root]), axis=1, keepdims=True)
    return columns, linear / norms, root / norms
