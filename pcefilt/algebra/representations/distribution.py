"""The interface `Distribution`, and `WeightedNodes`, the form that every other one can take."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pcefilt.algebra.polynomials.families import Family
from pcefilt.algebra.representations.nodes import Moments, check_nodes, weighted_moments
from pcefilt.algebra.series.cells import Cells, relevance_of_germs
from pcefilt.algebra.series.lookups import Lookup, at_nodes
from pcefilt.numerics.weights import weighted_quantiles

NODE_COUNT = 2**13
"""By default, a distribution is tabulated at this many quasi-random nodes."""

BLOCK_NUMBERS = 2**21
"""How many numbers a block of rows may hold, so that memory does not grow with the rows."""

_ROWS_FOR_RELEVANCE = 8
"""The germs that matter most to a path are found from about this many of its rows."""


class Distribution(ABC):
    """A random path: some variables at some rows, as a function of independent germs.

    One row is a random vector. Values are in the user's units.
    """

    @property
    @abstractmethod
    def families(self) -> tuple[Family, ...]:
        """The family of each germ."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of variables."""

    @abstractmethod
    def values(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(rows, variables, Q)`` values at ``(germs, Q)`` standardised points."""

    @abstractmethod
    def take(self, rows: np.ndarray) -> Distribution:
        """Return the distribution of some rows, which are in order and may repeat."""

    @property
    def row_count(self) -> int:
        return self.shape[0]

    @property
    def cells(self) -> Cells | None:
        """The nodes at which the values are stored, or None if they are computed at every point."""
        return None

    @property
    def lookups(self) -> list[Lookup]:
        """The tables in which the values are looked up, or from which they are computed."""
        cells = self.cells
        return [] if cells is None else [Lookup(cells, tuple(range(len(cells.families))))]

    @property
    def depth(self) -> int:
        """The number of pushforwards that are nested in this distribution."""
        return 0

    def row(self, row: int) -> Distribution:
        """Return the distribution of one row. The last is -1."""
        return self.take(np.array([row % self.row_count]))

    def blocks(self, count: int) -> Iterator[Distribution]:
        """Yield a few rows at a time, so that their values at `count` points fit in memory."""
        rows, variables = self.shape
        length = max(BLOCK_NUMBERS // max(variables * count, 1), 1)
        for first in range(0, rows, length):
            yield self.take(np.arange(first, min(first + length, rows)))

    def tables(self, count: int = NODE_COUNT) -> Iterator[WeightedNodes]:
        """Yield the rows in blocks, at its own nodes if it has any, and else at `count` quasi-random ones."""
        cells = quasi_random_cells(self.families, count)
        for block in self.blocks(len(cells.weights)):
            yield WeightedNodes.at(cells, block.values(cells.points))

    def table(self, count: int = NODE_COUNT) -> WeightedNodes:
        """Return all the `tables` as one."""
        first, *others = self.tables(count)
        if not others:
            return first
        return replace(first, paths=np.concatenate([each.paths for each in (first, *others)]))

    def sample_at(self, nodes: Cells) -> WeightedNodes:
        """Return its values at the points of some `nodes`, as a sample that remembers where they were computed."""
        cells = replace(nodes, points=at_nodes(self.lookups, nodes.points), is_sample=True)
        return WeightedNodes.at(cells, self.values(nodes.points))

    def moments(self) -> Moments:
        """Return the ``(rows, variables)`` means and standard deviations."""
        return Moments(*np.concatenate([table.moments() for table in self.tables()], axis=1))

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """Return the ``(probabilities, rows, variables)`` quantiles."""
        return np.concatenate([table.quantiles(probabilities) for table in self.tables()], axis=1)


def quasi_random_cells(families: tuple[Family, ...], count: int) -> Cells:
    """Return the first `count` check nodes. Without germs, one node is enough."""
    if not families:
        return Cells((), np.empty((0, 1)), np.ones(1))
    nodes = check_nodes(families, 0, count)
    return Cells(families, nodes.points, nodes.weights)


@dataclass(frozen=True, eq=False)
class WeightedNodes(Distribution):
    """Values at weighted nodes. Each node holds a whole path, throughout its cell of the germs.

    Attributes
    ----------
    paths : (rows, first variables, nodes) array
        It is NaN where a run had failed. The other nodes then share that one's weight.
    constants : (other variables, nodes) array
        The variables that are the same in every row.
    """

    nodes: Cells
    paths: np.ndarray
    constants: np.ndarray

    @classmethod
    def at(cls, nodes: Cells, values: np.ndarray) -> Self:
        """Hold ``(rows, variables, nodes)`` values."""
        return cls(nodes, values, np.empty((0, len(nodes.weights))))

    def with_fitted_cells(self) -> Self:
        """Return the same values, in cells that are finest along the germs that matter most to them."""
        stride = max(1, self.row_count // _ROWS_FOR_RELEVANCE)
        some_rows = self.paths[::-stride].reshape(-1, len(self.weights))
        relevance = relevance_of_germs(self.nodes.points, np.vstack([some_rows, self.constants]))
        return replace(self, nodes=replace(self.nodes, relevance=relevance))

    @property
    def families(self) -> tuple[Family, ...]:
        return self.nodes.families

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.paths), self.paths.shape[1] + len(self.constants)

    @property
    def cells(self) -> Cells:
        return self.nodes

    @property
    def weights(self) -> np.ndarray:
        return self.nodes.weights

    @property
    def node_values(self) -> np.ndarray:
        """The ``(rows, variables, nodes)`` values."""
        return self._joined(self.paths, self.constants)

    def surviving(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the last row's ``(variables, nodes)`` values where no run failed, and weights that add up to 1."""
        is_kept = ~np.isnan(self.paths[-1]).any(axis=0)
        weights = self.weights[is_kept]
        return np.vstack([self.paths[-1], self.constants])[:, is_kept], weights / weights.sum()

    def values(self, points: np.ndarray) -> np.ndarray:
        nodes = self.nodes.node_at(points)
        values = self._joined(self.paths[..., nodes], self.constants[:, nodes])
        for row in np.flatnonzero(np.isnan(self.paths).any(axis=(1, 2))).tolist():
            substitutes = self._substitutes(row)[nodes]
            values[row] = np.vstack([self.paths[row][:, substitutes], self.constants[:, substitutes]])
        return values

    def _substitutes(self, row: int) -> np.ndarray:
        """Return each node itself, or for one that has failed by this row, another that is chosen by weight."""
        has_failed = np.isnan(self.paths[row]).any(axis=0)
        failed = np.flatnonzero(has_failed)
        below = np.cumsum(np.where(has_failed, 0.0, self.weights))
        substitutes = np.arange(len(has_failed))
        substitutes[failed] = np.searchsorted(below, below[-1] * (np.arange(len(failed)) + 0.5) / len(failed))
        return substitutes

    @staticmethod
    def _joined(paths: np.ndarray, constants: np.ndarray) -> np.ndarray:
        return np.concatenate([paths, np.broadcast_to(constants, (len(paths), *constants.shape))], axis=1)

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, paths=self.paths[rows])

    def tables(self, count: int = NODE_COUNT) -> Iterator[WeightedNodes]:
        yield self

    def moments(self) -> Moments:
        of_paths = weighted_moments(self.paths, self.weights)
        of_constants = weighted_moments(self.constants, self.weights)
        return Moments(*map(self._joined, of_paths, of_constants))

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        of_paths = weighted_quantiles(self.paths, self.weights, probabilities)
        of_constants = weighted_quantiles(self.constants, self.weights, probabilities)
        return np.array(list(map(self._joined, of_paths, of_constants)))
