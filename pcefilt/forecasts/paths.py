"""Variables over time as functions of the germs, for what a series does not hold whole."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pcefilt.algebra.checking.lookup import Cells, weighted_quantiles
from pcefilt.algebra.checking.nodes import check_nodes
from pcefilt.algebra.polynomials.families import Family
from pcefilt.algebra.variable import RandomVariable

NODES = 2**13
"""How many stand for a function, unless it took more to settle its moments."""

_DEPTHS: ContextVar[list[int]] = ContextVar("depths")


class Paths(ABC):
    """The states and uncertain parameters, in the user's units, at some rows. Rows count from the last, which is -1."""

    @abstractmethod
    def at(self, row: int, points: np.ndarray) -> np.ndarray:
        """The ``(variables, Q)`` values at ``(germs, Q)`` standardised points."""

    @abstractmethod
    def tabulated(self, row: int) -> NodeValues:
        """One row at weighted nodes."""

    @abstractmethod
    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """``(probabilities, rows, variables)``"""

    @property
    def holds_tables(self) -> bool:
        """Whether its memory grows with the rows."""
        return True

    @property
    def is_common(self) -> bool:
        """Whether it is on nodes that those of other experiments have too."""
        return False

    @property
    def is_tabulated(self) -> bool:
        """Whether `at` gives the values of the node whose cell holds a point."""
        return False

    @property
    def depth(self) -> int:
        """How many forecasts are nested in `at`."""
        return 0

    def only(self, row: int) -> Paths:
        """The paths of that row alone."""
        return self.tabulated(row)

    def last_rows(self, count: int) -> Iterator[NodeValues]:
        """Yield each of the last `count` rows at weighted nodes, in order."""
        return map(self.tabulated, range(-count, 0))

    def given(self, name: str) -> RandomVariable | None:
        """A variable that is known as it is, as a forecast's parameter is."""
        return None


@dataclass(frozen=True, eq=False)
class NodeValues(Paths):
    """Values at weighted nodes, each of which holds throughout its cell of the germs.

    Attributes
    ----------
    points : (germs, nodes) array
        Only their order in each germ counts.
    weights : (nodes,) array
        In any unit.
    states : (rows, states, nodes) array
        NaN where a run had failed. The other nodes then share its weight.
    parameters : (parameters, nodes) array
    is_common : bool
        If so, its cells depend on the nodes alone, and so are the same in all experiments.
    """

    families: tuple[Family, ...]
    points: np.ndarray
    weights: np.ndarray
    states: np.ndarray
    parameters: np.ndarray
    is_common: bool = False
    is_tabulated = True
    _cells: dict[bytes, Cells] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, function: Callable[[np.ndarray], np.ndarray], families: tuple[Family, ...], count: int = NODES) -> Self:
        """One row, from its function of the germs."""
        nodes = check_nodes(families, 0, count)
        return cls(families, nodes.points, nodes.weights, function(nodes.points)[None], np.zeros((0, count)))

    def row(self, row: int = -1) -> tuple[np.ndarray, np.ndarray]:
        """The ``(variables, nodes)`` values, and weights that add up to 1."""
        weights = self.weights * ~np.isnan(self.states[row]).any(axis=0)
        return np.nan_to_num(np.vstack([self.states[row], self.parameters])), weights / weights.sum()

    def at(self, row: int, points: np.ndarray) -> np.ndarray:
        values, weights = self.row(row)
        return values[:, self.cells(weights).node_at(points)]

    def cells(self, weights: np.ndarray) -> Cells:
        """Those of the nodes that have not failed."""
        if (failed := np.flatnonzero(weights == 0).tobytes()) not in self._cells:
            some_rows = self.states[:: -max(1, len(self.states) // 8)].reshape(-1, len(weights))
            values = self.points if self.is_common else np.vstack([some_rows, self.parameters])
            self._cells[failed] = Cells.of(self.families, self.points, weights, values)
        return self._cells[failed]

    def tabulated(self, row: int) -> NodeValues:
        return replace(self, states=self.states[[row]])

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        states, parameters = (
            weighted_quantiles(each, self.weights, probabilities) for each in (self.states, self.parameters)
        )
        return np.concatenate([states, np.repeat(parameters[:, None], len(self.states), axis=1)], axis=-1)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """One row of some `Paths`, with its moments."""

    paths: Paths
    row: int
    means: np.ndarray
    stds: np.ndarray

    @np.errstate(invalid="ignore", divide="ignore")
    def correlation(self) -> np.ndarray:
        values, weights = self.paths.tabulated(self.row).row()
        gaps = (values - (values @ weights)[:, None]) * (self.stds > 0)[:, None]
        covariance = gaps * weights @ gaps.T
        return covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))

    def at(self, points: np.ndarray) -> np.ndarray:
        if (depths := _DEPTHS.get(None)) is not None:
            depths.append(self.paths.depth)
        return self.paths.at(self.row, points)


def depth_of(evaluate: Callable[[], object]) -> int | None:
    """The greatest `Paths.depth` that a call meets, through whatever arithmetic lies between; None if it meets none."""
    depths: list[int] = []
    token = _DEPTHS.set(depths)
    try:
        evaluate()
    finally:
        _DEPTHS.reset(token)
    return max(depths, default=None)


@dataclass(frozen=True)
class Component:
    """One variable of a `Snapshot` as a function of the germs, which can be pickled."""

    snapshot: Snapshot
    place: int

    @property
    def is_tabulated(self) -> bool:
        return self.snapshot.paths.is_tabulated

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.snapshot.at(points)[self.place]
