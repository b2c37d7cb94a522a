"""Weighted nodes whose paths are found again when they are asked for, as a table of them would be large."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pcefilt.forecasts.paths import NodeValues, Paths
from pcefilt.modelling.rows import Rows
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.solver import solver_of

_BLOCK_NUMBERS = 2**21


@dataclass(frozen=True, eq=False)
class NodeRuns(Paths):
    """The model is run from the nodes of `start`, a block of the `rows` at a time. `end` may hold the last row."""

    dynamics: Dynamics
    rows: Rows
    start: NodeValues
    tolerance: float
    end: list[np.ndarray] = field(default_factory=list)
    is_tabulated = True
    _openings: dict[int, np.ndarray] = field(default_factory=dict, init=False)
    _latest: dict[int, NodeValues] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_latest": {}}

    @property
    def is_common(self) -> bool:
        return self.start.is_common

    @property
    def _length(self) -> int:
        return max(_BLOCK_NUMBERS // self.start.states.size, 16)

    def blocks(self) -> Iterator[NodeValues]:
        return map(self._block, range(0, len(self.rows.times), self._length))

    def _block(self, first: int) -> NodeValues:
        if first not in self._latest:
            trajectories, length = solver_of(self.dynamics), self._length
            trajectories.tolerance = self.tolerance
            self._openings[0], parameters = trajectories.departures(self.start.row()[0])
            for row in range(max(row for row in self._openings if row <= first), first + 1, length):
                paths = trajectories.solve(
                    self._openings[row], parameters, self.rows.part(row, row + length + 1)
                ).states
                self._openings[row + length] = paths[-1].copy()
            self._latest.clear()
            self._latest[first] = replace(self.start, states=trajectories.in_own_units(paths[:length]))
            if first + length >= len(self.rows.times):
                self.end[:] = [self._latest[first].states[-1].copy()]
        return self._latest[first]

    def tabulated(self, row: int) -> NodeValues:
        if not (row := row % len(self.rows.times)):
            return self.start
        if self.end and row == len(self.rows.times) - 1:
            return replace(self.start, states=self.end[0][None])
        block, place = divmod(row, self._length)
        return self._block(block * self._length).tabulated(place)

    def at(self, row: int, points: np.ndarray) -> np.ndarray:
        values, weights = self.tabulated(row).row()
        return values[:, self._order.cells(weights).node_at(points)]

    @cached_property
    def _order(self) -> NodeValues:
        """The cells depend on the nodes alone, so that a forecast has those of its start."""
        return replace(self.start, states=self.start.points[None], parameters=self.start.parameters[:0])

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        return np.concatenate([block.quantiles(probabilities) for block in self.blocks()], axis=1)
