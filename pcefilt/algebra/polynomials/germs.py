"""Germs, the independent sources of randomness, and the joining of bases over them."""

from __future__ import annotations

import hashlib
import itertools
import operator
import secrets
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis, spanning_basis, total_degree_basis
from pcefilt.algebra.polynomials.families import Family
from pcefilt.runtime.errors import ModelError

_serials = itertools.count()

INNOVATIONS = -1
"""This `Isolation.row` marks the innovations of a chain: the independent germs in which all its rows can be written."""

_FITTED = -1
"""All fits give this `Germ.version` to the germs of their priors, so that separate fits can be combined."""


class Chain(Protocol):
    """A Markov chain that relates the germs of the rows of a path, as `RowGerms` does."""

    def in_innovations(self, row: int) -> tuple[tuple[Germ, ...], tuple[Germ, ...], np.ndarray]:
        """Return the own germs of a row, some independent germs, and the matrix that gives the first from those."""


class Isolation(NamedTuple):
    """Marks a germ as belonging to one `row` of a path, whose rows are not independent of each other.

    `record` is a number that identifies the path. If its rows have a joint distribution, `chain` relates their germs.
    If not, as in a filter, `reason` is the error message for a user who combines two rows.
    """

    record: int
    row: int
    reason: str
    chain: Chain | None = None


class Exclusion(NamedTuple):
    """Marks a germ that rests on some data or a condition, and so has no joint distribution with germs that do not.

    `replaced` holds the `Germ.source` of each germ whose place it has taken, with the version which that germ had
    from then on. `reason` is the error message for a user who combines it with any other version.
    """

    replaced: frozenset[tuple[Hashable, int]]
    reason: str


@dataclass(frozen=True, slots=True, weakref_slot=True)
class Germ:
    """One standardised random input. Variables are correlated through the germs they share.

    Attributes
    ----------
    family : Family
    serial : int
        Counts the germs that a process has made.
    origin : int
        A random number that tells processes apart. Germs that were made together share it.
    name : str or None
        The name of the input that the germ belongs to.
    joint : bool
        Whether a table of sensitivities counts it as one input with the other germs of its name and origin.
    isolation : Isolation or None
        If there is one, the germ is not independent of those of the other rows of its record.
    doubts : tuple of str
        The doubts of the result that the germ comes from. They reach all that is computed from that result.
    part : int
        Tells apart the germs of the rows of one path, which have the same serial numbers.
    setting : Setting or None
        Where `Model.advance` left the variable, so that the next call knows which events have happened.
    exclusion : Exclusion or None
        If there is one, the germ belongs to an estimate, and cannot be combined with the germs of its prior.
    version : int
        Identifies the conditions and measurements that the germ was given, and is 0 if there were none.
    """

    family: Family = field(compare=False)
    serial: int
    origin: int = field(repr=False)
    name: str | None = field(default=None, compare=False, repr=False)
    joint: bool = field(default=False, compare=False, repr=False)
    isolation: Isolation | None = field(default=None, compare=False, repr=False)
    doubts: tuple[str, ...] = field(default=(), compare=False, repr=False)
    part: int = field(default=0, repr=False)
    setting: Any = field(default=None, compare=False, repr=False)
    exclusion: Exclusion | None = field(default=None, compare=False, repr=False)
    version: int = field(default=0, repr=False)

    def __hash__(self) -> int:
        return self.serial + 1_000_003 * self.part

    @property
    def source(self) -> Hashable:
        """What all versions of this germ have in common. The germs of a path are related, and count as one source."""
        if self.isolation is not None:
            return self.isolation.record
        return (self.origin, self.serial, self.part)


def new_germs(families: Iterable[Family], doubts: tuple[str, ...] = (), setting: Any = None) -> tuple[Germ, ...]:
    """Make germs that are independent of all others, in this process or any other."""
    origin = secrets.randbits(128)
    return tuple([Germ(family, next(_serials), origin, doubts=doubts, setting=setting) for family in families])


def version_of(germs: Iterable[Germ], *values: bytes) -> int:
    """Return a number that identifies a condition or a measurement by its germs and values, alike in every process."""
    identities = [(germ.origin, germ.serial, germ.part, germ.version) for germ in germs]
    digest = hashlib.blake2b(b"".join([repr(identities).encode(), *values]), digest_size=8).digest()
    return int.from_bytes(digest)


def conditioned_germ(germ: Germ, version: int, reason: str) -> Germ:
    """Return the germ that takes the place of `germ` under the condition or measurement that `version` identifies."""
    replaced = germ.exclusion.replaced if germ.exclusion else frozenset()
    if germ.isolation is not None:  # It leaves its path, and so has to name that.
        replaced |= {(germ.source, version)}
    return replace(germ, version=hash((germ.version, version)), isolation=None, exclusion=Exclusion(replaced, reason))


def excluding(germs: tuple[Germ, ...], others: Sequence[Germ], reason: str, version: int = _FITTED) -> tuple[Germ, ...]:
    """Mark new `germs` so that they cannot be combined with the `others`, nor with any that those exclude.

    Nor can they be combined with germs that have replaced the `others` under another `version`.
    """
    if not others:
        return germs
    inherited = {germ.exclusion.replaced for germ in others if germ.exclusion}
    replaced = frozenset([(germ.source, version) for germ in others]).union(*inherited)
    exclusion = Exclusion(replaced, reason)
    return tuple([replace(germ, exclusion=exclusion) for germ in germs])


def reason_to_exclude(germs: Sequence[Germ]) -> str | None:
    """Return the error message if the germs hold or replace two versions of one source, and otherwise None."""
    marked = [(germ, germ.exclusion) for germ in germs if germ.exclusion]
    if not marked:
        return None
    versions = {germ.source: germ.version for germ in germs if not germ.exclusion}
    for germ, exclusion in marked:
        if versions.setdefault(germ.source, germ.version) != germ.version:
            return exclusion.reason
    for exclusion in dict.fromkeys([exclusion for _, exclusion in marked]):
        for source, version in exclusion.replaced:
            if versions.setdefault(source, version) != version:
                return exclusion.reason
    return None


def check_combinable(germs: Iterable[Germ]) -> None:
    """Refuse germs that have no joint distribution, such as those of different rows of a filter."""
    germs = list(germs)
    reason = reason_to_exclude(germs)
    if reason is not None:
        raise ModelError(reason)
    rows: dict[int, int] = {}
    for germ in germs:
        isolation = germ.isolation
        if isolation is not None and rows.setdefault(isolation.record, isolation.row) != isolation.row:
            assert isolation.chain is None, "The rows of a chain must be written in its innovations first."
            raise ModelError(isolation.reason)


def doubts_of(germs: Iterable[Germ]) -> tuple[str, ...]:
    """Return each doubt that the germs carry, once."""
    return tuple(dict.fromkeys([doubt for germ in germs for doubt in germ.doubts]))


def families_of(germs: Iterable[Germ]) -> tuple[Family, ...]:
    """Return the polynomial family of each germ."""
    return tuple([germ.family for germ in germs])


def affine_basis(germs: Iterable[Germ]) -> Basis:
    """Return the basis of the constant and the first-order term of each germ."""
    return total_degree_basis(families_of(germs), 1)


def setting_on(germs: Iterable[Germ]) -> Any:
    """Return the `Setting` that `Model.advance` left on the germs, or None."""
    return next((germ.setting for germ in germs if germ.setting is not None), None)


def creation_ranks(germs: Sequence[Germ]) -> np.ndarray:
    """Return the place of each germ, from 0, in the order in which they were made."""
    return np.argsort(np.argsort([germ.serial for germ in germs], kind="stable"))


def locate(wanted: Sequence[Germ], germs: Sequence[Germ]) -> np.ndarray:
    """Return the position in `germs` of each wanted germ, or -1 where it is absent."""
    positions = {germ: position for position, germ in enumerate(germs)}
    return np.array([positions.get(germ, -1) for germ in wanted], dtype=np.intp)


def merge_germs(groups: Sequence[tuple[Germ, ...]]) -> tuple[Germ, ...]:
    """Return the germs of all groups in order of appearance, each with the doubts that it has in any group.

    Every operation on several variables comes here, so this is where germs that cannot be combined are refused.
    """
    check_combinable(itertools.chain(*groups))
    merged: dict[Germ, Germ] = {}
    for germ in itertools.chain(*groups):
        known = merged.setdefault(germ, germ)
        if known is not germ and (known.doubts != germ.doubts or known.isolation != germ.isolation):
            merged[germ] = replace(known, doubts=doubts_of([known, germ]), isolation=known.isolation or germ.isolation)
    # Handing back the same tuple lets later operations see at once that the germs are shared.
    first = groups[0]
    if len(first) == len(merged) and all(map(operator.is_, first, merged.values())):
        return first
    return tuple(merged.values())


class JointBasis(NamedTuple):
    """A basis in `germs` that spans several others. `rows` holds where the terms of each of those lie in it."""

    basis: Basis
    germs: tuple[Germ, ...]
    rows: list[np.ndarray]


def join(bases: Sequence[Basis], groups: Sequence[tuple[Germ, ...]]) -> JointBasis:
    """Span several bases, each of which is in its own group of germs."""
    germs = merge_germs(groups)
    places = {germ: position for position, germ in enumerate(germs)}
    positions = tuple([tuple([places[germ] for germ in group]) for group in groups])
    basis, rows = _join_bases(tuple(bases), positions)
    return JointBasis(bases[0] if basis == bases[0] else basis, germs, rows)


@lru_cache(maxsize=64)
def _join_bases(bases: tuple[Basis, ...], positions: tuple[tuple[int, ...], ...]) -> tuple[Basis, list[np.ndarray]]:
    families: dict[int, Family] = {}
    parts = []
    for basis, own in zip(bases, positions, strict=True):
        families.update(zip(own, basis.families, strict=True))
        parts.append(basis.terms.renumber(np.array(own, dtype=np.intp)))
    return spanning_basis(tuple(families.values()), parts)
