"""Multi-indices in sparse form, so that their cost does not grow with the number of germs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

NORM_SLACK = 1 + 1e-12
"""This factor keeps a term whose q-norm equals the degree but for rounding."""


class Terms(NamedTuple):
    """Term ``t`` is the product over slots ``s`` of polynomial ``powers[t, s]`` in germ ``positions[t, s]``.

    Terms are *tidy* if the germs of each ascend, and the unused slots come last and hold zeros.
    """

    positions: np.ndarray
    powers: np.ndarray

    @classmethod
    def from_dense(cls, indices: np.ndarray) -> Terms:
        """Convert a ``(terms, germs)`` table of degrees."""
        return cls(np.broadcast_to(np.arange(indices.shape[1]), indices.shape), indices).tidy()

    @classmethod
    def constants(cls, count: int, slots: int) -> Terms:
        """Return `count` copies of the constant term."""
        return cls(*np.zeros((2, count, slots), dtype=np.intp))

    @classmethod
    def affine(cls, germs: int) -> Terms:
        """Return the constant and the first-order term of each germ."""
        rows = np.arange(germs + 1)[:, None]
        return cls(np.maximum(rows - 1, 0), np.minimum(rows, 1))

    @classmethod
    def concatenate(cls, parts: Sequence[Terms]) -> Terms:
        """Join the terms of all `parts`, and pad those that have fewer slots."""
        joined = cls.constants(sum(len(part.powers) for part in parts), max(part.powers.shape[1] for part in parts))
        start = 0
        for part in parts:
            count, slots = part.powers.shape
            joined.positions[start : start + count, :slots] = part.positions
            joined.powers[start : start + count, :slots] = part.powers
            start += count
        return joined

    def take(self, rows: np.ndarray | slice) -> Terms:
        """Return the terms in some rows."""
        return Terms(self.positions[rows], self.powers[rows])

    def renumber(self, positions: np.ndarray) -> Terms:
        """Move each germ ``g`` to ``positions[g]``."""
        if not len(positions):
            return self
        return Terms(positions[self.positions], self.powers).tidy()

    def tidy(self) -> Terms:
        """Sort the slots of each term by germ, and drop the slots that no term needs."""
        used = self.powers > 0
        if not used.any():
            return Terms.constants(len(used), 1)
        order = np.argsort(np.where(used, self.positions, np.iinfo(np.intp).max), axis=1, kind="stable")
        rows = np.arange(len(used))[:, None]
        slots = order[:, : used.sum(axis=1).max()]
        return Terms(np.where(used, self.positions, 0)[rows, slots], self.powers[rows, slots])

    def within(self, degree: int, q: float) -> np.ndarray:
        """Tell which terms have a q-norm of at most `degree`."""
        if q == 1:
            return self.powers.sum(axis=1) <= degree
        return (self.powers**q).sum(axis=1) <= degree**q * NORM_SLACK

    def unique(self) -> tuple[Terms, np.ndarray]:
        """Return the distinct tidy terms, by degree and then by germ, and the row of each original among them."""
        # Each term gets an integer key, whose first digit is its degree and whose other digits are its slots.
        levels = int(self.powers.max(initial=0)) + 1
        base = levels * (int(self.positions.max(initial=0)) + 1)
        keys = self.powers.sum(axis=1, dtype=np.int64)
        for positions, powers in zip(self.positions.T, self.powers.T, strict=True):
            if (int(keys.max(initial=0)) + 1) * base >= 2**62:  # Ranks keep the order, and do not overflow.
                keys = np.unique(keys, return_inverse=True)[1]
            keys = keys * base + (positions * levels + levels - 1 - powers)
        _, first, rows = np.unique(keys, return_index=True, return_inverse=True)
        return self.take(first), rows

    def find(self, wanted: Terms) -> np.ndarray:
        """Return the row of each tidy term in `wanted`, or -1 where it is absent."""
        count = len(self.powers)
        distinct, rows = Terms.concatenate([self, wanted]).unique()
        found = np.full(len(distinct.powers), -1)
        found[rows[:count]] = np.arange(count)
        return found[rows[count:]]


def repeat_ranges(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return all pairs ``(i, k)`` with ``k < counts[i]``, as two arrays."""
    owners = np.repeat(np.arange(len(counts)), counts)
    starts = np.cumsum(counts) - counts
    return owners, np.arange(len(owners)) - starts[owners]
