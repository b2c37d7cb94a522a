"""Multi-indices in sparse form, so that their cost does not grow with the number of germs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Terms(NamedTuple):
    """Term ``t`` is the product over slots ``s`` of polynomial ``powers[t, s]`` in germ ``positions[t, s]``.

    In tidy form the germs of a term ascend, and the unused slots come last and hold zeros.
    """

    positions: np.ndarray
    powers: np.ndarray

    @classmethod
    def from_dense(cls, indices: np.ndarray) -> Terms:
        return cls(np.broadcast_to(np.arange(indices.shape[1]), indices.shape), indices).tidy()

    @classmethod
    def affine(cls, germs: int) -> Terms:
        """The constant and the first-order term of each germ."""
        rows = np.arange(germs + 1)[:, None]
        return cls(np.maximum(rows - 1, 0), np.minimum(rows, 1))

    @classmethod
    def concatenate(cls, parts: Sequence[Terms]) -> Terms:
        shape = sum(len(part.powers) for part in parts), max(part.powers.shape[1] for part in parts)
        joined, start = cls(np.zeros(shape, dtype=np.intp), np.zeros(shape, dtype=np.intp)), 0
        for part in parts:
            block = slice(start, start + len(part.powers)), slice(part.powers.shape[1])
            joined.positions[block], joined.powers[block] = part
            start += len(part.powers)
        return joined

    def take(self, rows: np.ndarray | slice) -> Terms:
        return Terms(self.positions[rows], self.powers[rows])

    def renumber(self, positions: np.ndarray) -> Terms:
        """The same terms with germ ``g`` moved to ``positions[g]``."""
        return Terms(positions[self.positions], self.powers).tidy() if len(positions) else self

    def tidy(self) -> Terms:
        used = self.powers > 0
        if not used.any():
            return Terms(*np.zeros((2, len(used), 1), dtype=np.intp))
        order = np.argsort(np.where(used, self.positions, np.iinfo(np.intp).max), axis=1, kind="stable")
        slots = np.arange(len(used))[:, None], order[:, : used.sum(axis=1).max()]
        return Terms((self.positions * used)[slots], self.powers[slots])

    def within(self, degree: int, q: float) -> np.ndarray:
        """Which terms have a q-norm of at most `degree`."""
        if q == 1:
            return self.powers.sum(axis=1) <= degree
        return (self.powers**q).sum(axis=1) <= degree**q * (1 + 1e-12)

    def unique(self) -> tuple[Terms, np.ndarray]:
        """The distinct tidy terms, by degree and then by germ, and the row of each original among them."""
        levels = int(self.powers.max(initial=0)) + 1
        base = levels * (int(self.positions.max(initial=0)) + 1)
        keys = self.powers.sum(axis=1, dtype=np.int64)
        for positions, powers in zip(self.positions.T, self.powers.T, strict=True):
            if (int(keys.max(initial=0)) + 1) * base >= 2**62:
                keys = np.unique(keys, return_inverse=True)[1]
            keys = keys * base + (positions * levels + levels - 1 - powers)
        _, first, rows = np.unique(keys, return_index=True, return_inverse=True)
        return self.take(first), rows

    def find(self, wanted: Terms) -> np.ndarray:
        """The row of each tidy term in `wanted`, or -1 where it is absent."""
        count = len(self.powers)
        distinct, rows = Terms.concatenate([self, wanted]).unique()
        found = np.full(len(distinct.powers), -1)
        found[rows[:count]] = np.arange(count)
        return found[rows[count:]]


def repeat_ranges(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs ``(i, k)`` with ``k < counts[i]``, as two arrays."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
