"""Cutting an array of series into groups of components on the few terms they use, and joining the results."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis, spanning_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.terms import Terms
from pcefilt.algebra.series.expansion import E, zero_coefficients
from pcefilt.algebra.series.truncation import Cap


class Piece(NamedTuple):
    """Some components, on a basis of their own.

    Attributes
    ----------
    rows : array of int
        Which components of the flattened variable these are.
    positions : array of int
        Which germs of the variable the basis has.
    basis : Basis
    coefficients : array of shape ``(..., len(rows), basis.size)``
    """

    rows: np.ndarray
    positions: np.ndarray
    basis: Basis
    coefficients: np.ndarray

    @property
    def is_gaussian(self) -> bool:
        return self.basis.degree <= 1 and set(self.basis.kinds[0]) <= {HERMITE}

    def take(self, which: np.ndarray | slice) -> Piece:
        return self._replace(rows=self.rows[which], coefficients=self.coefficients[..., which, :])


def split(basis: Basis, coefficients: np.ndarray) -> Iterator[Piece]:
    """Group the rows of ``(..., components, terms)`` coefficients by the terms that they use."""
    used = (coefficients != 0).any(axis=tuple(range(coefficients.ndim - 2)))
    used[:, 0] = True
    groups: dict[bytes, list[int]] = {}
    for row, pattern in enumerate(np.packbits(used, axis=1)):
        groups.setdefault(pattern.tobytes(), []).append(row)
    for group in groups.values():
        rows, columns = np.array(group), np.flatnonzero(used[group[0]])
        yield Piece(rows, *restrict(basis, columns), coefficients[..., rows[:, None], columns])


def restrict(basis: Basis, columns: np.ndarray) -> tuple[np.ndarray, Basis]:
    """The germs that the terms in `columns` use, and a basis of just those terms and germs."""
    terms = basis.terms.take(columns)
    positions = np.unique(terms.positions[terms.powers > 0])
    if len(columns) == basis.size and len(positions) == len(basis.families):
        return positions, basis
    renumbered = Terms(np.searchsorted(positions, terms.positions), terms.powers).tidy()
    return positions, Basis([basis.families[position] for position in positions], renumbered)


def assemble(pieces: Sequence[Piece], like: E, cap: Cap) -> E:
    """One variable, with the shape and germs of `like`, from pieces that cover its components."""
    if len(pieces) == 1 and len(pieces[0].positions) == len(like.germs):
        basis, coefficients = pieces[0].basis, pieces[0].coefficients
    else:
        parts = [piece.basis.terms.renumber(piece.positions) for piece in pieces]
        basis, columns = spanning_basis(like.basis.families, parts)
        coefficients = zero_coefficients((like.size,), basis.size)
        for piece, where in zip(pieces, columns, strict=True):
            coefficients[piece.rows[:, None], where] = piece.coefficients
    return type(like)(coefficients.reshape(*like.shape, basis.size), basis, like.germs, cap)
