"""The triple products E[ψᵢ·ψⱼ·ψₖ] of a basis, in the order in which compiled code reads them."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.algebra.polynomials.triples import symmetric_triples
from pcefilt.solvers.stepping.products import PAIR_BITS

_SAME_VALUE = 1e-14  # Triples that differ by less than this share differ only by rounding.


@cache
def triple_table(basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """Return the triples i <= j <= k without the constant term, weighted for a sum over all six orders of each."""
    indices, values = symmetric_triples(basis)
    is_kept = indices[:, 0] > 0
    repeats = np.count_nonzero(np.diff(indices[is_kept], axis=1) == 0, axis=1)
    equal_orders = np.array([1.0, 2.0, 6.0])[repeats]
    return indices[is_kept].astype(np.int64), values[is_kept] / equal_orders


class Groups(NamedTuple):
    """Triples i <= j <= k, in groups that share their first term and their weight.

    Attributes
    ----------
    term_bounds : (terms + 1,) array of int
        Where the groups of each first term start, and where the last of them end.
    weights : (groups,) array
    group_bounds : (groups + 1,) array of int
        Where the pairs of each group start, and where the last of them end.
    pairs : (triples,) array of int
        The other two terms of each triple, in one number as `PAIR_BITS` describes.
    """

    term_bounds: np.ndarray
    weights: np.ndarray
    group_bounds: np.ndarray
    pairs: np.ndarray


def _packed(j: np.ndarray, k: np.ndarray) -> np.ndarray:
    return j + (k << PAIR_BITS)


def _grouped(indices: np.ndarray, weights: np.ndarray, terms: int) -> Groups:
    order = np.lexsort((weights, indices[:, 0]))
    indices = indices[order]
    weights = weights[order]
    has_new_first = np.diff(indices[:, 0], prepend=0) > 0
    has_new_weight = np.abs(np.diff(weights, prepend=0.0)) > _SAME_VALUE * np.abs(weights)
    starts = np.flatnonzero(has_new_first | has_new_weight)
    term_bounds = np.searchsorted(indices[starts, 0], np.arange(terms + 1))
    pairs = _packed(indices[:, 1], indices[:, 2])
    return Groups(term_bounds, weights[starts], np.append(starts, len(weights)), pairs)


@cache
def all_groups(basis: Basis) -> Groups:
    """Return all of `triple_table` in groups."""
    return _grouped(*triple_table(basis), basis.size)


class TriplesByTerm(NamedTuple):
    """Each triple under each of its three terms.

    Attributes
    ----------
    bounds : (terms + 1,) array of int
        Where the triples of each term start, and where the last of them end.
    pairs, weights : (3 · triples,) array
        The other two terms of each triple, as in `Groups`, and its weight.
    """

    bounds: np.ndarray
    pairs: np.ndarray
    weights: np.ndarray


@cache
def triples_by_term(basis: Basis) -> TriplesByTerm:
    indices, weights = triple_table(basis)
    i, j, k = np.vstack([np.roll(indices, shift, axis=1) for shift in range(3)]).T
    order = np.lexsort((k - j, i))  # Neighbours then add to different terms, so one need not wait for the other.
    bounds = np.searchsorted(i[order], np.arange(basis.size + 1))
    return TriplesByTerm(bounds, _packed(j, k)[order], np.tile(weights, 3)[order])


@cache
def mirror_terms(basis: Basis) -> np.ndarray:
    """Return the term that each becomes if germs of the same family are swapped in pairs. That changes no triple.

    If the basis is not symmetric under that swap, each term stays itself.
    """
    families, family_of = basis.kinds
    partners = np.arange(len(family_of))
    for family in range(len(families)):
        germs = np.flatnonzero(family_of == family)
        partners[germs] = germs[::-1]
    images = basis.terms.find(basis.terms.renumber(partners))
    return images if images.min() >= 0 else np.arange(basis.size)


@cache
def half_groups(basis: Basis) -> Groups:
    """Return one of each triple and its mirror image. One that is its own image counts half, as it is met twice."""
    indices, weights = triple_table(basis)
    shape = (basis.size,) * 3
    own = np.ravel_multi_index(tuple(indices.T), shape)
    image = np.ravel_multi_index(tuple(np.sort(mirror_terms(basis)[indices], axis=1).T), shape)
    weights = np.where(own == image, weights / 2, weights)
    return _grouped(indices[own <= image], weights[own <= image], basis.size)
