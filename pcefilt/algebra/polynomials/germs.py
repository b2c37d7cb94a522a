"""Germs, the independent sources of randomness, and the joining of bases over them."""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis, spanning_basis
from pcefilt.algebra.polynomials.families import Family

_serials = itertools.count()


@dataclass(frozen=True, slots=True)
class Germ:
    """One standardised random input. Variables are correlated through the germs they share.

    Attributes
    ----------
    family : Family
    serial : int
        Counts the germs that a process has made.
    origin : int
        Random, to tell processes apart. Nothing is ever ordered by it.
    name : str or None
        That of the input which it belongs to.
    joint : bool
        Whether it makes one input, of dependent components, with the other germs of that name and origin.
    """

    family: Family = field(compare=False)
    serial: int
    origin: int = field(repr=False)
    name: str | None = field(default=None, compare=False, repr=False)
    joint: bool = field(default=False, compare=False, repr=False)


Space = tuple[Basis, tuple[Germ, ...]]


def new_germs(families: Iterable[Family]) -> tuple[Germ, ...]:
    """Germs that are independent of all others, in this process or any other."""
    origin = uuid.uuid4().int
    return tuple([Germ(family, next(_serials), origin) for family in families])


def locate(wanted: Sequence[Germ], germs: Sequence[Germ]) -> np.ndarray:
    """The position in `germs` of each wanted germ, or -1."""
    positions = {germ: position for position, germ in enumerate(germs)}
    return np.array([positions.get(germ, -1) for germ in wanted], dtype=np.intp)


def join(spaces: Sequence[Space]) -> tuple[Basis, tuple[Germ, ...], list[np.ndarray]]:
    """The joint basis, its germs in order of appearance, and the rows of each given basis within it."""
    positions: dict[Germ, int] = {}
    placed = tuple(
        (basis, tuple([positions.setdefault(germ, len(positions)) for germ in germs])) for basis, germs in spaces
    )
    basis, rows = _join_bases(placed)
    first_basis, first_germs = spaces[0]
    # Handing back the same objects lets later operations see at a glance that the basis is shared.
    germs = first_germs if len(first_germs) == len(positions) else tuple(positions)
    return first_basis if basis == first_basis else basis, germs, rows


@lru_cache(maxsize=64)
def _join_bases(placed: tuple[tuple[Basis, tuple[int, ...]], ...]) -> tuple[Basis, list[np.ndarray]]:
    families: dict[int, Family] = {}
    for basis, positions in placed:
        families.update(zip(positions, basis.families, strict=True))
    parts = [basis.terms.renumber(np.array(positions, dtype=np.intp)) for basis, positions in placed]
    return spanning_basis(tuple(families.values()), parts)
