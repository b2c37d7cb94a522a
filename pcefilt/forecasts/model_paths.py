"""A forecast as the function that it is: the model, run from the start."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.checking.lookup import weighted_quantiles
from pcefilt.algebra.checking.nodes import check_nodes, within_reach
from pcefilt.algebra.checking.refinement import FEWEST_ALONE
from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.quadrature import from_normals
from pcefilt.algebra.series.transforms import Transform
from pcefilt.algebra.variable import RandomVariable
from pcefilt.forecasts.paths import NodeValues, Paths
from pcefilt.forecasts.route import Route
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.solver import solver_of

_BLOCK_VALUES = 2**22
_MOST_SORTED = 2**26  # values, for the quantiles of a long record
_FARTHEST = 8.0  # normal scores


class ClippedSeries(NamedTuple):
    """``(rows, states, terms)`` series in the coordinates of `transforms`, kept within ``(2, rows, states)`` limits."""

    basis: Basis
    coefficients: np.ndarray
    transforms: tuple[Transform, ...]
    limits: np.ndarray

    def at(self, rows: slice | list[int], points: np.ndarray) -> np.ndarray:
        values = self.basis.sum_series(self.coefficients[rows], points)
        for state, transform in enumerate(self.transforms):
            values[:, state] = transform(values[:, state])
        return np.clip(values, *self.limits[:, rows, :, None])


@dataclass(frozen=True, eq=False)
class ModelPaths(Paths):
    """The wanted rows of a route. Its values are found when they are asked for, by running the model.

    Attributes
    ----------
    tolerance : float
        Of the integrator.
    count : int
        The nodes for a quantile.
    stand_in : ClippedSeries, NodeValues or None
        What takes the place of a model that is too costly for that.
    """

    dynamics: Dynamics
    route: Route
    tolerance: float
    count: int
    stand_in: ClippedSeries | NodeValues | None
    _last: dict[tuple[int, bytes], np.ndarray] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_last": {}}

    @property
    def holds_tables(self) -> bool:
        return self.stand_in is not None

    @property
    def is_tabulated(self) -> bool:
        return isinstance(self.stand_in, NodeValues)

    @property
    def depth(self) -> int:
        snapshot = self.route.start.snapshot
        return 1 + (snapshot.paths.depth if snapshot else 0)

    def given(self, name: str) -> RandomVariable | None:
        # Among tabulated states a parameter is tabulated too, so that it goes with them as it did in the runs.
        exact = name in self.dynamics.uncertain and not self.is_tabulated
        return self.route.start[name] if exact else None

    def only(self, row: int) -> ModelPaths:
        stand_in = self.stand_in
        if isinstance(stand_in, ClippedSeries):
            stand_in = stand_in._replace(coefficients=stand_in.coefficients[[row]], limits=stand_in.limits[:, [row]])
        elif stand_in is not None:
            stand_in = stand_in.tabulated(row)
        return replace(self, route=self.route._replace(wanted=self.route.wanted[[row]]), stand_in=stand_in)

    def at(self, row: int, points: np.ndarray) -> np.ndarray:
        if isinstance(self.stand_in, NodeValues):
            return self.stand_in.at(row, points)
        if (key := (row, points.tobytes())) not in self._last:  # each variable of a state asks for the same points
            points = points if self._runs_far_out else within_reach(self.route.start.basis.families, points)
            values = self._values(row, points)
            if (failed := np.isnan(values).any(axis=0)).any():  # the check has reported how likely that is
                values[:, failed] = self.tabulated(row).at(-1, points[:, failed])
            self._last.clear()
            self._last[key] = values
        return self._last[key].copy()

    @cached_property
    def _runs_far_out(self) -> bool:
        """Whether the model can be trusted beyond the check. Where it does not fail, it may still be near a pole."""
        families = self.route.start.basis.families
        scores = check_nodes((HERMITE,) * len(families), 0, 256).points
        far = from_normals(families, _FARTHEST * scores / np.linalg.norm(scores, axis=0))
        return self.stand_in is None and not np.isnan(self._values(-1, far)).any()

    def _values(self, row: int, points: np.ndarray) -> np.ndarray:
        (states,) = next(self.only(row)._blocks(points))
        return np.vstack([states, self.route.start.values_at(points)[len(states) :]])

    def tabulated(self, row: int) -> NodeValues:
        if isinstance(self.stand_in, NodeValues):
            return self.stand_in.tabulated(row)
        return NodeValues.of(lambda points: self._values(row, points), self.route.start.basis.families, self.count)

    def last_rows(self, count: int) -> Iterator[NodeValues]:
        if isinstance(self.stand_in, NodeValues):
            yield from super().last_rows(count)
            return
        # One run goes through all the rows, where `tabulated` would start anew for each.
        start = self.route.start
        nodes = check_nodes(start.basis.families, 0, self.count)
        parameters = start.values_at(nodes.points)[len(self.dynamics.model.states) :]
        rows = chain.from_iterable(self._blocks(nodes.points))
        for states in islice(rows, len(self.route.wanted) - count, None):
            yield NodeValues(start.basis.families, nodes.points, nodes.weights, states[None], parameters)

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        if isinstance(self.stand_in, NodeValues):
            return self.stand_in.quantiles(probabilities)
        start, count = self.route.start, len(self.dynamics.model.states)
        affordable = max(_MOST_SORTED >> (count * len(self.route.wanted)).bit_length(), FEWEST_ALONE)
        nodes = check_nodes(start.basis.families, 0, min(self.count, affordable))
        quantiles = np.repeat(start.quantiles(probabilities)[:, None], len(self.route.wanted), axis=1)
        blocks = [weighted_quantiles(block, nodes.weights, probabilities) for block in self._blocks(nodes.points)]
        quantiles[..., :count] = np.concatenate(blocks, axis=1)
        return quantiles

    def _blocks(self, points: np.ndarray) -> Iterator[np.ndarray]:
        """The ``(rows, states, Q)`` values, a few wanted rows at a time."""
        wanted = self.route.wanted
        size = max(1, _BLOCK_VALUES // (len(self.dynamics.model.states) * max(points.shape[1], 1)))
        if isinstance(self.stand_in, ClippedSeries):
            for first in range(0, len(wanted), size):
                yield self.stand_in.at(slice(first, first + size), points)
            return
        trajectories = solver_of(self.dynamics)
        trajectories.tolerance = self.tolerance
        states, parameters = self.route.departures(trajectories, points)
        for first in range(0, wanted[-1], size):
            last = min(first + size, wanted[-1])
            paths = trajectories.solve(states, parameters, self.route.rows.part(first, last + 1)).states
            states, here = paths[-1], wanted[(wanted > first) & (wanted <= last)]
            if len(here):
                yield trajectories.in_own_units(paths[here - first])
