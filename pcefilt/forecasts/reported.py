"""States and tables as users see them: with the model's outputs, and without the placeholder of a closed form."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pcefilt.algebra.polynomials.families import Family
from pcefilt.algebra.representations.distribution import NODE_COUNT, Distribution, WeightedNodes
from pcefilt.algebra.representations.fitting import first_order_series
from pcefilt.algebra.representations.nodes import Moments, weighted_moments
from pcefilt.algebra.representations.series import Series
from pcefilt.algebra.series.cells import Cells
from pcefilt.algebra.series.lookups import Lookup
from pcefilt.algebra.series.transforms import IDENTITY
from pcefilt.algebra.variable import RandomVariable, as_variable
from pcefilt.forecasts.history import History
from pcefilt.forecasts.outputs import Known, Outputs
from pcefilt.forecasts.state import ModelState, State
from pcefilt.numerics.weights import weighted_quantiles

_MOST_NODES = 2**14
"""Outputs are evaluated at up to this many nodes."""

_MOST_BLACK_BOX_NODES = 2**11
"""The outputs of a black box get fewer nodes, since each takes a call of a Python function."""

_SHORT_RECORD = 2**12
_MOST_HALVINGS = 4
"""Each doubling of the rows beyond `_SHORT_RECORD` halves the nodes, up to this many times, to bound the work."""


@dataclass(frozen=True, eq=False)
class WithOutputs(Distribution):
    """The reported variables, from the distribution of the solvers' `variables` at some `times` and `inputs`."""

    variables: Distribution
    outputs: Outputs
    times: np.ndarray
    inputs: np.ndarray

    @property
    def families(self) -> tuple[Family, ...]:
        return self.variables.families

    @property
    def shape(self) -> tuple[int, int]:
        return self.variables.row_count, len(self.outputs.reported_names)

    @property
    def cells(self) -> Cells | None:
        return self.variables.cells

    @property
    def lookups(self) -> list[Lookup]:
        return self.variables.lookups

    @property
    def depth(self) -> int:
        return self.variables.depth

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, variables=self.variables.take(rows), times=self.times[rows], inputs=self.inputs[rows])

    def known(self, rows: slice = slice(None)) -> Known:
        """Return what the outputs need at some rows, besides the variables."""
        return self.outputs.known_at_rows(self.times[rows], self.inputs[rows])

    def values(self, points: np.ndarray) -> np.ndarray:
        variables = self.variables.values(points)
        outputs = self.outputs.evaluate(variables.swapaxes(0, 1), self.known()).swapaxes(0, 1)
        if np.isnan(outputs).any():  # An output is at its mean in the negligible part where it is undefined.
            outputs = np.where(np.isnan(outputs), self.output_moments.means[..., None], outputs)
        return np.concatenate([variables[:, self.outputs.shown], outputs], axis=1)

    def _tables_with_outputs(self) -> Iterator[tuple[WeightedNodes, np.ndarray]]:
        """Yield each table of the variables with the ``(rows, outputs, nodes)`` values at its nodes."""
        most = _MOST_BLACK_BOX_NODES if self.outputs.dynamics.is_black_box else _MOST_NODES
        halvings = int(np.clip(math.ceil(math.log2(self.row_count / _SHORT_RECORD)), 0, _MOST_HALVINGS))
        first = 0
        for table in self.variables.tables(most // 2**halvings):
            yield table, self.outputs.at_nodes(table, self.known(slice(first, first + table.row_count)))
            first += table.row_count

    def tables(self, count: int = NODE_COUNT) -> Iterator[WeightedNodes]:
        for table, outputs in self._tables_with_outputs():
            means = weighted_moments(outputs, table.weights).means
            has_failed = np.isnan(table.paths).any(axis=1, keepdims=True)
            outputs = np.where(np.isnan(outputs) & ~has_failed, np.nan_to_num(means)[..., None], outputs)
            yield WeightedNodes.at(table.nodes, np.hstack([table.node_values[:, self.outputs.shown], outputs]))

    @cached_property
    def output_moments(self) -> Moments:
        """The ``(rows, outputs)`` moments over the nodes."""
        if not self.outputs.names:
            return Moments(*np.empty((2, self.row_count, 0)))
        blocks = [weighted_moments(outputs, table.weights) for table, outputs in self._tables_with_outputs()]
        return Moments(*np.concatenate(blocks, axis=1))

    def output_quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """Return the ``(probabilities, rows, outputs)`` quantiles."""
        if not self.outputs.names:
            return np.empty((len(probabilities), self.row_count, 0))
        tables = self._tables_with_outputs()
        return np.hstack([weighted_quantiles(outputs, table.weights, probabilities) for table, outputs in tables])

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        of_variables = self.variables.quantiles(probabilities)[..., self.outputs.shown]
        return np.concatenate([of_variables, self.output_quantiles(probabilities)], axis=-1)


def reported_state(state: ModelState, outputs: Outputs) -> State:
    """Return a solver's `state` as users see it."""
    if outputs.reported_names == state.names:
        return state
    return _ReportedState(
        time=state.time,
        names=outputs.reported_names,
        germs=state.germs,
        origin=state.origin,
        setting=state.setting,
        state=state,
        outputs=outputs,
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _ReportedState(State):
    """A view of a solver's state. Nothing is computed until it is asked for, since a tracker makes one at each step."""

    state: ModelState
    outputs: Outputs

    @cached_property
    def distribution(self) -> WithOutputs:
        time = self.time if self.setting is None else self.setting.time
        inputs = [self.inputs.get(name, math.nan) for name in self.outputs.dynamics.model.inputs]
        return WithOutputs(self.state.distribution, self.outputs, np.array([time]), np.array([inputs]))

    @cached_property
    def moments(self) -> Moments:
        of_variables = np.array(self.state.moments)[:, None]
        of_outputs = np.array(self.distribution.output_moments)
        self.outputs.make_linear_exact(of_outputs, Moments(*of_variables), self.distribution.known())
        return Moments(*np.hstack([of_variables[:, 0, self.outputs.shown], of_outputs[:, 0]]))

    @cached_property
    def series(self) -> Series:
        """The series of an output is of first order, with its mean and its variance."""
        shown = self.outputs.shown
        own = self.state.series
        fitted, _ = first_order_series(self.distribution, [IDENTITY] * len(self))
        coefficients = np.zeros((1, len(self), own.basis.size))
        coefficients[..., : fitted.basis.size] = fitted.coefficients
        coefficients[..., 0] = np.nan_to_num(self.moments.means)
        coefficients[:, : len(shown)] = own.coefficients[:, shown]
        transforms = [own.transforms[place] for place in shown] + [IDENTITY] * len(self.outputs.names)
        return Series(own.basis, coefficients, tuple(transforms))

    def variable(self, name: str) -> RandomVariable:
        if name in self.state.names:
            return self.state.variable(name)
        if np.isnan(self.moments.means[self.names.index(name)]):
            return as_variable(math.nan)
        return super().variable(name)


@dataclass(frozen=True, eq=False)
class ReportedHistory:
    """The tables of a history as users see them. An output is NaN in the rows whose distribution was not kept."""

    history: History
    outputs: Outputs

    @cached_property
    def distribution(self) -> WithOutputs:
        """The distribution of the last rows, as far back as it was kept."""
        variables = self.history.distribution
        times, inputs = (each[len(each) - variables.row_count :] for each in self._rows)
        return WithOutputs(variables, self.outputs, times, inputs)

    @property
    def _rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The time and the inputs of each row."""
        timeline = self.history.timeline
        assert timeline is not None
        rows = timeline.reported[: len(self.history.times)]
        return timeline.times[rows], timeline.inputs[rows]

    @cached_property
    def moments(self) -> Moments:
        """The ``(rows, reported variables)`` means and standard deviations."""
        history = self.history
        of_variables = np.array([history.means, history.stds])
        of_outputs = np.full((2, len(history.times), len(self.outputs.names)), np.nan)
        if of_outputs.size:
            of_outputs[:, -self.distribution.row_count :] = self.distribution.output_moments
            self.outputs.make_linear_exact(of_outputs, Moments(*of_variables), self.outputs.known_at_rows(*self._rows))
        return Moments(*np.concatenate([of_variables[..., self.outputs.shown], of_outputs], axis=-1))

    def quantiles(self, probabilities: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the ``(probabilities, rows, reported variables)`` quantiles at some rows, which are in order."""
        of_variables = self.history.quantiles(probabilities, rows)[..., self.outputs.shown]
        of_outputs = np.full((len(probabilities), len(rows), len(self.outputs.names)), np.nan)
        if of_outputs.size:
            places = rows - (len(self.history.times) - self.distribution.row_count)
            is_kept = places >= 0
            if is_kept.any():
                of_outputs[:, is_kept] = self.distribution.take(places[is_kept]).output_quantiles(probabilities)
        return np.concatenate([of_variables, of_outputs], axis=-1)
