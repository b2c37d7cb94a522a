"""Triple products E[ψi ψj ψk], found from pairs of terms and never stored densely."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from pcefilt.algebra.polynomials.basis import WAYS_TO_SHRINK, Basis, SizeError
from pcefilt.algebra.polynomials.families import Family, read_only
from pcefilt.algebra.polynomials.terms import Terms, repeat_ranges

MAX_PAIRS = 20_000_000
"""The number of pairs of terms past which a product is refused."""

MAX_SUMMANDS = 200_000_000
"""The most terms that the products of all pairs of a basis may have between them."""

MANY_SUMMANDS = 10_000_000
"""Past this, a product takes gigabytes or many seconds to prepare, so any other way is better."""

_MOST_TABLED_POWER = 500
_PAIRS_AT_ONCE, _SUMMANDS_AT_ONCE, _SAMPLED_PAIRS = 100_000, 500_000, 500


@lru_cache(maxsize=32)
def symmetric_triples(basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """The non-zero E[ψi ψj ψk] with ``i <= j <= k``.

    Returns
    -------
    indices : (T, 3) array of int
        In lexicographic order.
    values : (T,) array
    """
    i, j = _ordered_pairs(basis)
    summands = count_summands(basis, i, j, basis.degree)
    check_summands(summands, MAX_SUMMANDS, basis.degree)
    indices, values = [], []
    for block in np.array_split(np.arange(len(i)), 1 + summands // _SUMMANDS_AT_ONCE):
        pairs, terms, factors = expand_pairs(basis, i[block], j[block], basis.degree)
        found = np.column_stack([i[block][pairs], j[block][pairs], basis.terms.find(terms)])
        kept = np.flatnonzero(found[:, 2] >= found[:, 1])
        kept = kept[np.lexsort(found[kept].T[::-1])]
        indices.append(found[kept])
        values.append(factors[kept])
    return read_only(np.concatenate(indices)), read_only(np.concatenate(values))


def _ordered_pairs(basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    i, j = interacting_pairs(basis.terms, basis.terms, basis.degree, len(basis.families))
    return i[i <= j], j[i <= j]


@lru_cache(maxsize=32)
def has_many_triples(basis: Basis) -> bool:
    """Whether `symmetric_triples` would be slow, or refuse."""
    try:
        return count_summands(basis, *_ordered_pairs(basis), basis.degree) > MANY_SUMMANDS
    except SizeError:
        return True


def count_summands(basis: Basis, i: np.ndarray, j: np.ndarray, degree: int) -> int:
    """About how many `expand_pairs` would give, judged by some of the pairs."""
    some = (np.arange(min(len(i), _SAMPLED_PAIRS)) * 0.6180339887498949 % 1.0 * len(i)).astype(np.intp)
    return len(expand_pairs(basis, i[some], j[some], degree)[0]) * len(i) // max(len(some), 1)


def check_summands(count: int, most: int, degree: int) -> None:
    if count > most:
        raise SizeError(
            f"a product at degree {degree} has about {count:,} summands, past the limit of {most:,}. {WAYS_TO_SHRINK}"
        )


@lru_cache(maxsize=64)
def _one_germ_triples(family: Family, degree: int) -> np.ndarray:
    """E[ψi ψj ψk] for ``i, j <= degree`` and ``k <= 2 * degree``."""
    if degree > _MOST_TABLED_POWER:
        raise SizeError(f"a product of degree {degree} is past the limit of {_MOST_TABLED_POWER}. Lower the degree.")
    nodes, weights = family.gauss(2 * degree + 1)
    values = family.evaluate(nodes, 2 * degree)
    low = values[: degree + 1]
    table = (low[:, None] * low * weights) @ values.T
    i, j, k = np.indices(table.shape, np.int16, sparse=True)
    table[np.minimum(np.minimum(i, j), k) == 0] = 1.0
    vanishes = (k < abs(i - j)) | (k > i + j) | (family.is_symmetric & ((i + j + k) % 2 == 1))
    return read_only(np.where(vanishes, 0.0, table))


def check_pairs(count: int) -> None:
    if count > MAX_PAIRS:
        raise SizeError(f"this product has {count:,} pairs of terms, past the limit of {MAX_PAIRS:,}. {WAYS_TO_SHRINK}")


def interacting_pairs(left: Terms, right: Terms, degree: int, germs: int) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of rows whose product can have a part within `degree`: low enough, or sharing a germ."""
    left_degrees, right_degrees = left.powers.sum(axis=1), right.powers.sum(axis=1)
    by_degree = np.argsort(right_degrees, kind="stable")
    low_counts = np.searchsorted(right_degrees[by_degree], degree - left_degrees, side="right")

    left_rows, left_germs = np.nonzero(left.powers)[0], left.positions[left.powers > 0]
    right_rows, right_germs = np.nonzero(right.powers)[0], right.positions[right.powers > 0]
    by_germ = right_rows[np.argsort(right_germs, kind="stable")]
    users = np.bincount(right_germs, minlength=germs)
    check_pairs(min(int(low_counts.sum() + users[left_germs].sum()), len(left_degrees) * len(right_degrees)))

    low, rank = repeat_ranges(low_counts)
    entries, offset = repeat_ranges(users[left_germs])
    partners = by_germ[(np.cumsum(users) - users)[left_germs[entries]] + offset]
    width = len(right_degrees)
    keys = np.sort(np.concatenate([low * width + by_degree[rank], left_rows[entries] * width + partners]))
    return np.divmod(keys[np.diff(keys, prepend=-1) > 0], width)


def expand_pairs(basis: Basis, i: np.ndarray, j: np.ndarray, degree: int) -> tuple[np.ndarray, Terms, np.ndarray]:
    """Write each ψi ψj as a sum of terms up to `degree`: the pair, term and coefficient of every summand."""
    if not basis.families or not len(i):
        return np.arange(len(i)), basis.terms.take(i), np.ones(len(i))
    tables = np.stack([_one_germ_triples(family, basis.highest_power) for family in basis.kinds[0]])
    pairs, terms, values = [], [], []
    for start in range(0, len(i), _PAIRS_AT_ONCE):
        block = slice(start, start + _PAIRS_AT_ONCE)
        positions, left, right = _match_slots(basis.terms.take(i[block]), basis.terms.take(j[block]))
        rows, powers, factors = _expand_slots(tables, basis.kinds[1][positions], left, right, degree)
        pairs.append(start + rows)
        terms.append(Terms(positions[rows], powers).tidy())
        values.append(factors)
    return np.concatenate(pairs), Terms.concatenate(terms), np.concatenate(values)


def _match_slots(left: Terms, right: Terms) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Positions and total powers for the slots of both, and the right powers that share a left slot."""
    shared, alone = np.zeros_like(left.powers), right.powers.copy()
    for slot in range(left.powers.shape[1]):
        same = (right.positions == left.positions[:, slot, None]) & (left.powers[:, slot, None] > 0)
        shared[:, slot] = (right.powers * same).sum(axis=1)
        alone[same] = 0
    return np.hstack([left.positions, right.positions]), np.hstack([left.powers, alone]), shared


def _expand_slots(
    tables: np.ndarray, kinds: np.ndarray, own: np.ndarray, shared: np.ndarray, degree: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Start every shared germ at the lowest power of its product, then raise one slot at a time."""
    powers = own.copy()
    powers[:, : shared.shape[1]] = np.abs(own[:, : shared.shape[1]] - shared)
    rows = np.flatnonzero(powers.sum(axis=1) <= degree)
    powers, values = powers[rows], np.ones(len(rows))
    for slot in range(shared.shape[1]):
        a, b = own[rows, slot], shared[rows, slot]
        source, rise = repeat_ranges(np.minimum(2 * np.minimum(a, b), degree - powers.sum(axis=1)) + 1)
        power = powers[source, slot] + rise
        factors = tables[kinds[rows[source], slot], a[source], b[source], power]
        source = source[factors != 0]
        rows, powers, values = rows[source], powers[source], values[source] * factors[factors != 0]
        powers[:, slot] = power[factors != 0]
    return rows, powers, values
