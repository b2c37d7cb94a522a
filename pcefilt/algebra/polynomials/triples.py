"""Triple products E[ψi ψj ψk], found from pairs of terms and never stored densely.

The germs are independent, so a triple product is the product of a one-germ triple product for each germ.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from pcefilt.algebra.polynomials.basis import WAYS_TO_SHRINK, Basis
from pcefilt.algebra.polynomials.families import Family, SizeError, read_only
from pcefilt.algebra.polynomials.terms import Terms, repeat_ranges

MAX_PAIRS = 20_000_000
"""A product with more pairs of terms than this is refused."""

MAX_SUMMANDS = 200_000_000
"""A basis is refused if the products of all its pairs of terms have more terms than this between them."""

MANY_SUMMANDS = 10_000_000
"""Past this, a product takes gigabytes or many seconds to prepare, so any other way is better."""

_MAX_POWER = 500
"""The table of one germ's triple products grows with the cube of the degree, to 2 GB at this one."""

_PAIRS_AT_ONCE = 100_000
_SUMMANDS_AT_ONCE = 500_000
"""Blocks of these sizes bound the memory of intermediate arrays."""

_SAMPLED_PAIRS = 500
"""This many pairs give the number of summands to about a tenth."""

_GOLDEN_RATIO = 0.6180339887498949
"""Its multiples spread evenly modulo 1, and fall in step with no period in a list of pairs."""


@lru_cache(maxsize=32)
def symmetric_triples(basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """List the non-zero E[ψi ψj ψk] with ``i <= j <= k``.

    Returns
    -------
    indices : (T, 3) array of int
        The triples, in lexicographic order.
    values : (T,) array
    """
    i, j = _ordered_pairs(basis)
    summands = count_summands(basis, i, j, basis.degree)
    check_summands(summands, MAX_SUMMANDS, basis.degree)
    indices = []
    values = []
    for block in np.array_split(np.arange(len(i)), 1 + summands // _SUMMANDS_AT_ONCE):
        pairs, terms, factors = expand_pairs(basis, i[block], j[block], basis.degree)
        triples = np.column_stack([i[block][pairs], j[block][pairs], basis.terms.find(terms)])
        kept = np.flatnonzero(triples[:, 2] >= triples[:, 1])
        kept = kept[np.lexsort(triples[kept].T[::-1])]
        indices.append(triples[kept])
        values.append(factors[kept])
    return read_only(np.concatenate(indices)), read_only(np.concatenate(values))


def _ordered_pairs(basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    i, j = interacting_pairs(basis.terms, basis.terms, basis.degree, len(basis.families))
    ordered = i <= j
    return i[ordered], j[ordered]


@lru_cache(maxsize=32)
def has_many_triples(basis: Basis) -> bool:
    """Tell whether `symmetric_triples` would be slow, or refuse."""
    try:
        return count_summands(basis, *_ordered_pairs(basis), basis.degree) > MANY_SUMMANDS
    except SizeError:
        return True


def count_summands(basis: Basis, i: np.ndarray, j: np.ndarray, degree: int) -> int:
    """Estimate how many summands `expand_pairs` would give, from a sample of the pairs."""
    fractions = np.arange(min(len(i), _SAMPLED_PAIRS)) * _GOLDEN_RATIO % 1.0
    sample = (fractions * len(i)).astype(np.intp)
    pairs, _, _ = expand_pairs(basis, i[sample], j[sample], degree)
    return len(pairs) * len(i) // max(len(sample), 1)


def check_summands(count: int, most: int, degree: int) -> None:
    """Refuse a product of more than `most` summands."""
    if count > most:
        raise SizeError(
            f"A product at degree {degree} has about {count:,} summands, which is past the limit of {most:,}. "
            f"{WAYS_TO_SHRINK}"
        )


def interacting_pairs(left: Terms, right: Terms, degree: int, germs: int) -> tuple[np.ndarray, np.ndarray]:
    """List pairs of rows, in ascending order, among which are all whose product has a part within `degree`.

    Such a pair either has a total degree that is low enough, or shares a germ.
    """
    right_degrees = right.powers.sum(axis=1)
    by_degree = np.argsort(right_degrees, kind="stable")
    low_counts = np.searchsorted(right_degrees[by_degree], degree - left.powers.sum(axis=1), side="right")

    left_germs = left.positions[left.powers > 0]
    right_germs = right.positions[right.powers > 0]
    terms_per_germ = np.bincount(right_germs, minlength=germs)

    width = len(right.powers)
    all_pairs = len(left.powers) * width
    count = min(int(low_counts.sum() + terms_per_germ[left_germs].sum()), all_pairs)
    if count > MAX_PAIRS:
        raise SizeError(
            f"This product has {count:,} pairs of terms, which is past the limit of {MAX_PAIRS:,}. {WAYS_TO_SHRINK}"
        )
    if count == all_pairs:  # In few germs, the lists below would name most pairs several times.
        return np.repeat(np.arange(len(left.powers)), width), np.tile(np.arange(width), len(left.powers))

    # A pair is encoded as `left row * width + right row`, so that sorting finds the repeats.
    rows, ranks = repeat_ranges(low_counts)
    low_pairs = rows * width + by_degree[ranks]

    left_rows = np.nonzero(left.powers)[0]
    by_germ = np.nonzero(right.powers)[0][np.argsort(right_germs, kind="stable")]
    starts = np.cumsum(terms_per_germ) - terms_per_germ
    entries, ranks = repeat_ranges(terms_per_germ[left_germs])
    sharing_pairs = left_rows[entries] * width + by_germ[starts[left_germs[entries]] + ranks]

    pairs = np.sort(np.concatenate([low_pairs, sharing_pairs]))
    return np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], width)


def expand_pairs(basis: Basis, i: np.ndarray, j: np.ndarray, degree: int) -> tuple[np.ndarray, Terms, np.ndarray]:
    """Write each ψi ψj as a sum of terms up to `degree`. Return the pair, term and coefficient of every summand."""
    if not basis.families or not len(i):
        return np.arange(len(i)), basis.terms.take(i), np.ones(len(i))
    families, kinds = basis.kinds
    tables = np.stack([_one_germ_triples(family, basis.highest_power) for family in families])
    pairs = []
    terms = []
    values = []
    for start in range(0, len(i), _PAIRS_AT_ONCE):
        block = slice(start, start + _PAIRS_AT_ONCE)
        slots, shared = _match_slots(basis.terms.take(i[block]), basis.terms.take(j[block]))
        rows, powers, factors = _expand_slots(tables, kinds[slots.positions], slots.powers, shared, degree)
        pairs.append(start + rows)
        terms.append(Terms(slots.positions[rows], powers).tidy())
        values.append(factors)
    return np.concatenate(pairs), Terms.concatenate(terms), np.concatenate(values)


@lru_cache(maxsize=64)
def _one_germ_triples(family: Family, degree: int) -> np.ndarray:
    """Tabulate E[ψi ψj ψk] for ``i, j <= degree`` and ``k <= 2 * degree``, by a Gauss rule that is exact for them."""
    if degree > _MAX_POWER:
        raise SizeError(f"A product of degree {degree} is past the limit of {_MAX_POWER}. Lower the degree.")
    nodes, weights = family.gauss(2 * degree + 1)
    values = family.evaluate(nodes, 2 * degree)
    factors = values[: degree + 1]
    table = (factors[:, None] * factors * weights) @ values.T

    # The entries that are known to be 1 or 0 are set exactly.
    i, j, k = np.indices(table.shape, np.int16, sparse=True)
    table[(i == 0) | (j == 0) | (k == 0)] = 1.0
    table[(k < abs(i - j)) | (k > i + j)] = 0.0
    if family.is_symmetric:
        table[(i + j + k) % 2 == 1] = 0.0
    return read_only(table)


def _match_slots(left: Terms, right: Terms) -> tuple[Terms, np.ndarray]:
    """Put the slots of each pair side by side, with the left ones first.

    Where both terms have a germ, its right power is taken out. The second result holds it, under the left slot.
    """
    shared = np.zeros_like(left.powers)
    unshared = right.powers.copy()
    for slot in range(left.powers.shape[1]):
        same = (right.positions == left.positions[:, slot, None]) & (left.powers[:, slot, None] > 0)
        shared[:, slot] = right.powers.sum(axis=1, where=same)
        unshared[same] = 0
    return Terms(np.hstack([left.positions, right.positions]), np.hstack([left.powers, unshared])), shared


def _expand_slots(
    tables: np.ndarray, kinds: np.ndarray, own: np.ndarray, shared: np.ndarray, degree: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Expand the matched slots, and return the pair, powers and coefficient of every summand.

    The product ψa ψb in one germ has the powers from |a - b| to a + b. Every germ starts at its lowest power, and
    then one slot at a time is raised as far as `degree` allows.
    """
    slots = shared.shape[1]
    powers = own.copy()
    powers[:, :slots] = np.abs(own[:, :slots] - shared)
    rows = np.flatnonzero(powers.sum(axis=1) <= degree)
    powers = powers[rows]
    values = np.ones(len(rows))
    for slot in range(slots):
        a = own[rows, slot]
        b = shared[rows, slot]
        highest_rise = np.minimum(2 * np.minimum(a, b), degree - powers.sum(axis=1))
        source, rise = repeat_ranges(highest_rise + 1)
        power = powers[source, slot] + rise
        factors = tables[kinds[rows[source], slot], a[source], b[source], power]
        nonzero = factors != 0
        source = source[nonzero]
        rows = rows[source]
        values = values[source] * factors[nonzero]
        powers = powers[source]
        powers[:, slot] = power[nonzero]
    return rows, powers, values
