"""A latent random variable carried into its own units by increasing transforms."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis, basis_size, total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.quadrature import normal_grid, scattered_rule
from pcefilt.algebra.series.expansion import DEFAULT_DEGREE
from pcefilt.algebra.series.formulas import for_each, mapped
from pcefilt.algebra.series.pieces import Piece, assemble, restrict, split
from pcefilt.algebra.series.projection import dense_rule, integrate, lift
from pcefilt.algebra.series.transforms import Transform
from pcefilt.algebra.variable import RandomVariable
from pcefilt.runtime.errors import ModelError

_TERMS = 1100
"""The degree is lowered until the basis has at most this many terms, or is affine."""


def transformed(latent: RandomVariable, transforms: Sequence[Transform]) -> RandomVariable:
    """The variable whose component ``i`` is ``transforms[i](latent[i])``, on the same germs.

    Mean and variance are those of the exact transform: the series stops at a degree that keeps the basis
    small, and its highest terms are enlarged to hold the variance of the rest. The variable remembers
    the transforms themselves.
    """
    if len(transforms) != latent.size:
        raise ModelError(f"a variable of {latent.size} components needs as many transforms, got {len(transforms)}")
    bent = np.array([not transform.is_identity for transform in transforms], dtype=bool)
    if not bent.any():
        return latent
    maps = np.array(transforms, dtype=object)
    used = np.flatnonzero(latent._rows[bent].any(axis=0))
    degree = _affordable_degree(len(restrict(latent.basis, np.union1d(0, used))[0]), latent.degree)
    pieces = []
    for piece in split(latent.basis, latent._rows):
        pieces.append(piece.take(~bent[piece.rows]))
        curved = piece.take(bent[piece.rows])
        for start in range(0, len(curved.rows), 256):  # a few at a time, so that their values fit in memory
            part = curved.take(slice(start, start + 256))
            pieces.append(_transform(part, maps[part.rows], degree))
    cap = latent._cap._replace(degree=max(latent.degree, degree))
    parts = assemble([piece for piece in pieces if len(piece.rows)], latent.basis.families, latent.shape)
    series = RandomVariable(*parts, latent.germs, cap)
    if not np.isfinite(series.var()).all():
        raise ModelError(f"the transformed variance overflows: the latent variable {latent!r} is too wide")
    return series._with(series.coefficients, for_each(mapped, maps.reshape(latent.shape), latent._all_formulas))


def _affordable_degree(germs: int, wanted: int) -> int:
    degrees = range(2, max(wanted, DEFAULT_DEGREE) + 1)
    return max((degree for degree in degrees if basis_size(germs, degree) <= _TERMS), default=1)


def _through(maps: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.array([transform(row) for transform, row in zip(maps, values, strict=True)])


@np.errstate(over="ignore", invalid="ignore")  # `transformed` checks the result
def _transform(piece: Piece, maps: np.ndarray, degree: int) -> Piece:
    if piece.basis.size == 1:
        return piece._replace(coefficients=_through(maps, piece.coefficients))
    basis = total_degree_basis(piece.basis.families, degree)
    if piece.is_gaussian:
        spreads = np.linalg.norm(piece.coefficients[:, 1:], axis=1, keepdims=True)
        nodes, weights = normal_grid(14.0, 2048)
        values = _through(maps, piece.coefficients[:, :1] + spreads * nodes)
        line = total_degree_basis((HERMITE,), degree)
        series = _holding_variance(line, *integrate(values, line, nodes[None], weights))
        return piece._replace(basis=basis, coefficients=lift(series, piece.basis, piece.coefficients, basis))
    rule = dense_rule(basis.families, degree) if len(basis.families) <= 3 else None
    if rule is None:
        return piece._replace(coefficients=_rescaled(piece, maps))
    values = _through(maps, piece.basis.sum_series(piece.coefficients, rule[0]))
    return piece._replace(basis=basis, coefficients=_holding_variance(basis, *integrate(values, basis, *rule)))


def _holding_variance(basis: Basis, coefficients: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Enlarge the terms of the highest degree until each row has the given variance."""
    top = basis.degrees == basis.degree
    missing = variance - np.sum(coefficients[:, 1:] ** 2, axis=1)
    missing[missing < 1e-13 * variance] = 0.0
    held = np.sum(coefficients[:, top] ** 2, axis=1)
    coefficients[:, top] *= np.sqrt(1 + missing / np.where(held > 0, held, np.inf))[:, None]
    coefficients[held == 0, -1] = np.sqrt(missing[held == 0])  # by symmetry there was nothing to enlarge
    return coefficients


def _rescaled(piece: Piece, maps: np.ndarray) -> np.ndarray:
    """A non-Gaussian latent variable in many germs, shifted and scaled to the moments of its transform."""
    nodes, weights = scattered_rule(piece.basis.families, 2**14)
    latents = piece.basis.sum_series(piece.coefficients, nodes)
    values = _through(maps, latents)
    # The known moments of the latent variable cancel most of the error of the points.
    slopes = values.std(axis=1) / latents.std(axis=1)
    coefficients = piece.coefficients * slopes[:, None]
    coefficients[:, 0] += (values - slopes[:, None] * latents) @ weights
    return coefficients
