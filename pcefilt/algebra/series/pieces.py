"""Cutting an array of series into groups of components on the few terms they use, and joining the results."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.basis import WAYS_TO_SHRINK, Basis, SizeError, spanning_basis
from pcefilt.algebra.polynomials.families import Family, read_only
from pcefilt.algebra.polynomials.terms import Terms

MAX_COEFFICIENTS = 250_000_000
"""An array of series with more coefficients than this, which is 2 GB, is refused."""


class Piece(NamedTuple):
    """Some components of an array that use the same terms, on a basis of just those terms.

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

    def take(self, which: np.ndarray | slice) -> Piece:
        """Return some of the components."""
        return self._replace(rows=self.rows[which], coefficients=self.coefficients[..., which, :])


def split(basis: Basis, coefficients: np.ndarray) -> Iterator[Piece]:
    """Group the rows of ``(..., components, terms)`` coefficients by the terms that they use."""
    used = (coefficients != 0).any(axis=tuple(range(coefficients.ndim - 2)))
    used[:, 0] = True
    groups: dict[bytes, list[int]] = {}
    for row, pattern in enumerate(np.packbits(used, axis=1)):
        groups.setdefault(pattern.tobytes(), []).append(row)
    for group in groups.values():
        rows = np.array(group)
        columns = np.flatnonzero(used[group[0]])
        positions, own_basis = restrict(basis, columns)
        yield Piece(rows, positions, own_basis, coefficients[..., rows[:, None], columns])


def restrict(basis: Basis, columns: np.ndarray) -> tuple[np.ndarray, Basis]:
    """Return the positions of the germs that the terms in `columns` use, and a basis of just those terms and germs."""
    return _restrict(basis, columns.astype(np.intp).tobytes())


@lru_cache(maxsize=64)  # a loop meets the same terms in every step
def _restrict(basis: Basis, packed_columns: bytes) -> tuple[np.ndarray, Basis]:
    columns = np.frombuffer(packed_columns, dtype=np.intp)
    terms = basis.terms.take(columns)
    positions = read_only(np.unique(terms.positions[terms.powers > 0]))
    if len(columns) == basis.size and len(positions) == len(basis.families):
        return positions, basis
    renumbered = Terms(np.searchsorted(positions, terms.positions), terms.powers).tidy()
    return positions, Basis([basis.families[position] for position in positions.tolist()], renumbered)


def assemble(pieces: Sequence[Piece], families: tuple[Family, ...], shape: tuple[int, ...]) -> tuple[np.ndarray, Basis]:
    """Join pieces that cover an array of this `shape` into its coefficients and its basis in germs of `families`."""
    if len(pieces) == 1 and len(pieces[0].positions) == len(families):
        basis = pieces[0].basis
        coefficients = pieces[0].coefficients
    else:
        basis, columns = spanning_basis(families, [piece.basis.terms.renumber(piece.positions) for piece in pieces])
        coefficients = zero_coefficients((math.prod(shape),), basis.size)
        for piece, where in zip(pieces, columns, strict=True):
            coefficients[piece.rows[:, None], where] = piece.coefficients
    return coefficients.reshape(*shape, basis.size), basis


def check_coefficients(shape: tuple[int, ...], terms: int) -> None:
    """Refuse an array of series that would be too large to hold."""
    if math.prod(shape) * terms > MAX_COEFFICIENTS:
        raise SizeError(
            f"{math.prod(shape):,} components on {terms:,} terms are past the limit of {MAX_COEFFICIENTS:,} "
            f"coefficients. Work on fewer components at a time, or shrink the basis. {WAYS_TO_SHRINK}"
        )


def zero_coefficients(shape: tuple[int, ...], terms: int) -> np.ndarray:
    """Allocate the coefficients of an array of series, unless it would be too large."""
    check_coefficients(shape, terms)
    return np.zeros((*shape, terms))
