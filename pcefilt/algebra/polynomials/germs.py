"""Germs, the independent sources of randomness, and the joining of bases over them."""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis, spanning_basis
from pcefilt.algebra.polynomials.families import Family
from pcefilt.runtime.errors import ModelError

_serials = itertools.count()


class Isolation(NamedTuple):
    """Marks a germ of one `row` of a `record` whose rows have no joint distribution. `reason` says why not."""

    record: int
    row: int
    reason: str
    chain: object = None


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
    isolation : Isolation or None
        If there is one, the germ cannot be combined with those of other rows of its record.
    doubts : tuple of str
        Those of the result that it comes from. So they reach all that is computed from that result.
    """

    family: Family = field(compare=False)
    serial: int
    origin: int = field(repr=False)
    name: str | None = field(default=None, compare=False, repr=False)
    joint: bool = field(default=False, compare=False, repr=False)
    isolation: Isolation | None = field(default=None, compare=False, repr=False)
    doubts: tuple[str, ...] = field(default=(), compare=False, repr=False)


Space = tuple[Basis, tuple[Germ, ...]]


def new_germs(families: Iterable[Family]) -> tuple[Germ, ...]:
    """Germs that are independent of all others, in this process or any other."""
    origin = uuid.uuid4().int
    return tuple([Germ(family, next(_serials), origin) for family in families])


def check_combinable(germs: Iterable[Germ]) -> None:
    """Refuse germs from different rows of a record that does not hold their joint distribution."""
    rows: dict[int, int] = {}
    for germ in germs:
        isolation = germ.isolation
        if isolation is not None and rows.setdefault(isolation.record, isolation.row) != isolation.row:
            raise ModelError(isolation.reason)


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
    check_combinable(positions)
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
