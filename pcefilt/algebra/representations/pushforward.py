"""`Pushforward`: a random vector carried through a function, which is evaluated when its values are asked for."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from pcefilt.algebra.polynomials.families import HERMITE, Family
from pcefilt.algebra.polynomials.quadrature import from_normals
from pcefilt.algebra.representations.distribution import NODE_COUNT, Distribution, WeightedNodes, quasi_random_cells
from pcefilt.algebra.representations.nodes import check_nodes, within_reach
from pcefilt.algebra.series.cells import Cells
from pcefilt.algebra.series.lookups import Lookup
from pcefilt.numerics.weights import weighted_quantiles

_MOST_SORTED = 2**26
"""The quantiles of a long record use fewer nodes, so that they sort at most this many values."""

_FEWEST_SORTED_NODES = 1024
"""However long the record is, its quantiles use this many nodes."""

_FARTHEST_SCORE = 8.0
"""Before the function is trusted beyond the check nodes, it is tried at this distance from the centre."""

_FAR_POINTS = 256
"""The function is tried at this many far points."""


class PathMap(Protocol):
    """A function that carries the first variables of a vector through some rows, and leaves the others constant."""

    @property
    def is_exact(self) -> bool:
        """Whether it follows from the `starts` alone, and is not a fit in the germs."""

    def blocks(self, points: np.ndarray, starts: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the ``(rows, moved variables, Q)`` values, a few of the `rows` at a time. A failure is NaN.

        `starts` holds the ``(variables, Q)`` values of the vector at the `points` of its germs.
        """


@dataclass(frozen=True, eq=False)
class Pushforward(Distribution):
    """Some `rows` of a `function` of the one row of `start`.

    Attributes
    ----------
    node_count : int
        How many nodes it takes for a quantile, unless `start` has nodes of its own.
    replaces_failures : bool
        Whether to give a point at which the function fails the values of a node at which it does not.
    """

    start: Distribution
    function: PathMap
    rows: np.ndarray
    node_count: int = NODE_COUNT
    replaces_failures: bool = True

    @property
    def families(self) -> tuple[Family, ...]:
        return self.start.families

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.start.shape[1]

    @property
    def cells(self) -> Cells | None:
        cells = self.start.cells
        # A fitted function reads the germs, and only the points of a sample are values of those.
        return cells if cells is not None and (self.function.is_exact or cells.is_sample) else None

    @property
    def lookups(self) -> list[Lookup]:
        return self.start.lookups

    @property
    def depth(self) -> int:
        return 1 + self.start.depth

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, rows=self.rows[rows])

    def values(self, points: np.ndarray) -> np.ndarray:
        if self.cells is not None:
            return np.concatenate([table.values(points) for table in self.tables()])
        if not self.replaces_failures:
            return self._evaluate(points)
        if not self._is_reliable_at(points):
            points = within_reach(self.families, points)
        values = self._evaluate(points)
        has_failed = np.isnan(values).any(axis=1, keepdims=True)
        failed = np.flatnonzero(has_failed.any(axis=(0, 1)))
        if len(failed):
            substitutes = np.concatenate([table.values(points[:, failed]) for table in self.tables()])
            values[..., failed] = np.where(has_failed[..., failed], substitutes, values[..., failed])
        return values

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        (starts,) = self.start.values(points)
        moved = np.concatenate(list(self.function.blocks(points, starts, self.rows)))
        values = np.repeat(starts[None], len(moved), axis=0)
        values[:, : moved.shape[1]] = moved
        return values

    def _is_reliable_at(self, points: np.ndarray) -> bool:
        """Return whether the function can be trusted at `points`, which may lie beyond the nodes that checked it."""
        if np.array_equal(points, within_reach(self.families, points)):
            return True
        return not self._fails_far_out

    @cached_property
    def _fails_far_out(self) -> bool:
        """Whether the function fails somewhere far out. If so, its finite values out there may lie beside a pole."""
        scores = check_nodes((HERMITE,) * len(self.families), 0, _FAR_POINTS).points
        far = from_normals(self.families, _FARTHEST_SCORE * scores / np.linalg.norm(scores, axis=0))
        return bool(np.isnan(self._evaluate(far)[-1]).any())

    def tables(self, count: int = NODE_COUNT) -> Iterator[WeightedNodes]:
        return self._tables(self.node_count)

    def _tables(self, count: int) -> Iterator[WeightedNodes]:
        if self.cells is self.start.cells:
            start = self.start.table(count)
        else:
            start = self.start.sample_at(quasi_random_cells(self.families, count))
        (starts,) = start.node_values
        for moved in self.function.blocks(start.nodes.points, starts, self.rows):
            yield WeightedNodes(start.nodes, moved, starts[moved.shape[1] :])

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        affordable = _MOST_SORTED >> (self.shape[0] * self.shape[1]).bit_length()
        tables = self._tables(min(self.node_count, max(affordable, _FEWEST_SORTED_NODES)))
        blocks = [weighted_quantiles(table.paths, table.weights, probabilities) for table in tables]
        quantiles = np.repeat(self.start.quantiles(probabilities), self.row_count, axis=1)
        quantiles[..., : blocks[0].shape[-1]] = np.concatenate(blocks, axis=1)
        return quantiles
