"""A latent random variable carried into its own units by increasing transforms."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis, highest_degree, total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.quadrature import normal_grid, scattered_rule
from pcefilt.algebra.series.expansion import DEFAULT_DEGREE
from pcefilt.algebra.series.formulas import for_each, mapped
from pcefilt.algebra.series.pieces import Piece, assemble, restrict, split
from pcefilt.algebra.series.projection import dense_rule, expand_ridges, project_values
from pcefilt.algebra.series.transforms import Transform, by_row
from pcefilt.algebra.variable import RandomVariable
from pcefilt.runtime.errors import ModelError

_MOST_TERMS = 1100
"""The degree is lowered until the basis has at most this many terms, which is degree 4 in ten germs."""

_ROWS_AT_ONCE = 256
"""The values of this many components at all nodes of a rule fit in memory."""

_GRID = (14.0, 2048)
"""The reach and size of a grid that integrates the variance of a lognormal with a sigma of up to 4."""

_FEW_GERMS = 3
"""Up to this many germs, a tensor rule is quick enough to be applied at every row of a result."""

_SCATTERED_POINTS = 2**14
"""In more germs, this many points give a mean and a standard deviation to some thousandths."""


def transformed(latent: RandomVariable, transforms: Sequence[Transform]) -> RandomVariable:
    """Return the variable whose component ``i`` is ``transforms[i](latent[i])``, on the same germs.

    Its series has the mean and variance of the exact transform. It stops at a degree that keeps the basis small, and
    its highest terms are enlarged to hold the variance of the rest. The variable remembers the transforms themselves.
    """
    if len(transforms) != latent.size:
        raise ModelError(f"A variable of {latent.size} components needs as many transforms, got {len(transforms)}.")
    is_curved = np.array([not transform.is_identity for transform in transforms], dtype=bool)
    if not is_curved.any():
        return latent
    maps = np.array(transforms, dtype=object)
    germs, _ = restrict(latent.basis, np.union1d(0, np.flatnonzero(latent._rows[is_curved].any(axis=0))))
    degree = highest_degree(len(germs), max(latent.degree, DEFAULT_DEGREE), _MOST_TERMS)

    pieces = []
    for piece in split(latent.basis, latent._rows):
        if not is_curved[piece.rows].all():
            pieces.append(piece.take(~is_curved[piece.rows]))
        curved = piece.take(is_curved[piece.rows])
        for start in range(0, len(curved.rows), _ROWS_AT_ONCE):
            part = curved.take(slice(start, start + _ROWS_AT_ONCE))
            pieces.append(_transformed_piece(part, maps[part.rows], degree))
    coefficients, basis = assemble(pieces, latent.basis.families, latent.shape)
    series = RandomVariable(
        coefficients, basis, latent.germs, latent._truncation._replace(degree=max(latent.degree, degree))
    )
    if not np.isfinite(series.var()).all():
        raise ModelError(
            f"The transformed variance overflows, because the latent variable {latent!r} is too wide. Narrow it."
        )
    return series._with(coefficients, for_each(mapped, maps.reshape(latent.shape), latent._all_formulas))


@np.errstate(over="ignore", invalid="ignore")  # `transformed` checks the result.
def _transformed_piece(piece: Piece, maps: np.ndarray, degree: int) -> Piece:
    """Project the transforms of some components that have the same terms."""
    if piece.basis.size == 1:
        return piece._replace(coefficients=by_row(maps, piece.coefficients))
    basis = total_degree_basis(piece.basis.families, degree)
    if piece.basis.is_gaussian:  # Each component is then a function of one normal, however many germs it has.
        spreads = np.linalg.norm(piece.coefficients[:, 1:], axis=1, keepdims=True)
        nodes, weights = normal_grid(*_GRID)
        values = by_row(maps, piece.coefficients[:, :1] + spreads * nodes)
        series = _project_with_variance(values, total_degree_basis((HERMITE,), degree), nodes[None], weights)
        return piece._replace(basis=basis, coefficients=expand_ridges(series, piece.basis, piece.coefficients, basis))
    rule = dense_rule(basis.families, degree) if len(basis.families) <= _FEW_GERMS else None
    if rule is None:
        return piece._replace(coefficients=_rescaled(piece, maps))
    nodes, weights = rule
    values = by_row(maps, piece.basis.sum_series(piece.coefficients, nodes))
    return piece._replace(basis=basis, coefficients=_project_with_variance(values, basis, nodes, weights))


def _project_with_variance(values: np.ndarray, basis: Basis, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Project each row of `values`, and enlarge its terms of the highest degree until it has the whole variance."""
    coefficients, variances = project_values(values, basis, nodes, weights)
    missing = variances - np.sum(coefficients[:, 1:] ** 2, axis=1)
    missing[missing < 1e-13 * variances] = 0.0
    highest = basis.degrees == basis.degree
    held = np.sum(coefficients[:, highest] ** 2, axis=1)
    coefficients[:, highest] *= np.sqrt(1 + missing / np.where(held > 0, held, np.inf))[:, None]
    coefficients[held == 0, -1] = np.sqrt(missing[held == 0])  # By symmetry, there was nothing to enlarge.
    return coefficients


def _rescaled(piece: Piece, maps: np.ndarray) -> np.ndarray:
    """Shift and scale non-Gaussian series in many germs to the mean and variance of their transforms."""
    nodes, weights = scattered_rule(piece.basis.families, _SCATTERED_POINTS)
    latents = piece.basis.sum_series(piece.coefficients, nodes)
    values = by_row(maps, latents)
    # The known moments of the latent variable cancel most of the error of the points.
    slopes = values.std(axis=1) / latents.std(axis=1)
    coefficients = piece.coefficients * slopes[:, None]
    coefficients[:, 0] += (values - slopes[:, None] * latents) @ weights
    return coefficients
