"""The functions through which a forecast's start is pushed forward: the model, or a series in its place."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pcefilt.algebra.representations.distribution import BLOCK_NUMBERS
from pcefilt.algebra.representations.nodes import within_reach
from pcefilt.algebra.representations.series import Series
from pcefilt.modelling.rows import Rows
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.solver import solver_of

_FEWEST_BLOCK_ROWS = 16


@dataclass
class _Memory:
    """What is kept of the last run, so that asking for one row after another takes linear time.

    Attributes
    ----------
    checkpoints : dict
        The solver's states at the first row of each block so far.
    block : (rows, states, Q) array
        The last states that were found, in the user's units, from row `first` on.
    """

    starts: np.ndarray
    checkpoints: dict[int, np.ndarray] = field(default_factory=dict)
    first: int = 0
    block: np.ndarray = field(default_factory=lambda: np.empty((0, 0, 0)))


class ModelRuns:
    """The model, run through `rows` to a `tolerance`. A table of all its paths could be large, so none is kept."""

    is_exact = True

    def __init__(self, dynamics: Dynamics, rows: Rows, tolerance: float) -> None:
        self.dynamics = dynamics
        self.rows = rows
        self.tolerance = tolerance
        self._memory = _Memory(np.empty(0))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_memory": _Memory(np.empty(0))}

    def remember(self, starts: np.ndarray, row: int, states: np.ndarray) -> None:
        """Take the `states` at one row of a run from `starts` as known, so that the model need not be compiled."""
        self._memory = _Memory(starts, first=row, block=states[None])

    def blocks(self, points: np.ndarray, starts: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the states at some `rows`, by running the model from `starts` unless the last run has them."""
        memory = self._memory
        is_asked_again = np.array_equal(memory.starts, starts, equal_nan=True)
        if not is_asked_again:
            memory = _Memory(starts)
            self._memory = memory
        length = max(BLOCK_NUMBERS // max(len(self.dynamics.model.states) * starts.shape[1], 1), _FEWEST_BLOCK_ROWS)
        for number in np.unique(rows // length).tolist():
            own = rows[rows // length == number]
            if not memory.first <= own[0] <= own[-1] < memory.first + len(memory.block):
                # Whoever asks again is likely to go on to the next rows.
                last = (number + 1) * length if is_asked_again or own[-1] < rows[-1] else own[-1]
                self._run(memory, number * length, last, length)
            yield memory.block[own - memory.first]

    def _run(self, memory: _Memory, first: int, last: int, length: int) -> None:
        """Put the rows from `first` to `last` into `memory`, by running on from the latest checkpoint.

        The integrator restarts every `length` rows whatever was asked for, so that the result is the same to the last
        bit.
        """
        solver = solver_of(self.dynamics)
        solver.tolerance = self.tolerance
        memory.checkpoints[0], parameters = solver.departures(memory.starts)
        latest = max(row for row in memory.checkpoints if row <= first)
        for row in range(latest, first + 1, length):
            rows = self.rows.part(row, min(row + length, last) + 1)
            paths = solver.solve(memory.checkpoints[row], parameters, rows).states
            if len(paths) > length:
                memory.checkpoints[row + length] = paths[-1].copy()
        block = solver.in_own_units(paths[:length])
        if first == 0:  # The way through the solver's coordinates would round them.
            block[0] = memory.starts[: block.shape[1]]
        memory.first = first
        memory.block = block


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A `series` of the states in place of a costly model, clipped to ``(2, rows, states)`` `limits`.

    A series may not follow the start exactly. So each state's own start is added to it, times the ``(rows, states)``
    `gains`.
    """

    series: Series
    limits: np.ndarray
    gains: np.ndarray
    is_exact = False

    def blocks(self, points: np.ndarray, starts: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
        points = within_reach(self.series.families, points)  # The series was not checked beyond that.
        length = max(BLOCK_NUMBERS // max(self.series.shape[1] * points.shape[1], 1), 1)
        for first in range(0, len(rows), length):
            own = rows[first : first + length]
            lower, upper = self.limits[:, own, :, None]
            values = self.series.take(own).values(points) + self.gains[own, :, None] * starts[: self.series.shape[1]]
            yield np.clip(values, lower, upper)
