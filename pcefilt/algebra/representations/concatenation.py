"""A distribution whose rows are those of several others, one after another."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from pcefilt.algebra.polynomials.families import Family
from pcefilt.algebra.representations.distribution import NODE_COUNT, Distribution, WeightedNodes
from pcefilt.algebra.representations.nodes import Moments
from pcefilt.algebra.series.lookups import Lookup, at_nodes


def concatenated(parts: Iterable[Distribution]) -> Distribution:
    """Join the rows of `parts`. The germs of each are the first germs of the last."""
    *earlier, last = parts
    kept = [part for part in (*earlier, last) if part.row_count]
    if len(kept) == 1 and kept[0].families == last.families:
        return kept[0]
    return _Concatenation(tuple(kept), last.families) if kept else last


@dataclass(frozen=True, eq=False)
class _Concatenation(Distribution):
    parts: tuple[Distribution, ...]
    all_families: tuple[Family, ...]

    @property
    def families(self) -> tuple[Family, ...]:
        return self.all_families

    @property
    def shape(self) -> tuple[int, int]:
        return sum(part.row_count for part in self.parts), self.parts[0].shape[1]

    @property
    def lookups(self) -> list[Lookup]:
        return [lookup for part in self.parts for lookup in part.lookups]

    @property
    def depth(self) -> int:
        return max(part.depth for part in self.parts)

    def values(self, points: np.ndarray) -> np.ndarray:
        points = at_nodes(self.lookups, points)
        return np.concatenate([part.values(points[: len(part.families)]) for part in self.parts])

    def take(self, rows: np.ndarray) -> Distribution:
        taken = []
        for part in self.parts:
            own = rows[(rows >= 0) & (rows < part.row_count)]
            if len(own):
                taken.append(part.take(own))
            rows = rows - part.row_count
        return _Concatenation(tuple(taken), self.families)

    def tables(self, count: int = NODE_COUNT) -> Iterator[WeightedNodes]:
        for part in self.parts:
            yield from part.tables(count)

    def moments(self) -> Moments:
        return Moments(*np.concatenate([part.moments() for part in self.parts], axis=1))

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        return np.concatenate([part.quantiles(probabilities) for part in self.parts], axis=1)
