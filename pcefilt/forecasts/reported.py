"""States and tables as users see them: with the model's outputs, and without the placeholder of a closed form."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.checking.nodes import Nodes, check_nodes
from pcefilt.algebra.polynomials.families import Family
from pcefilt.algebra.polynomials.germs import Germ
from pcefilt.algebra.series.transforms import IDENTITY
from pcefilt.algebra.variable import RandomVariable, as_variable
from pcefilt.forecasts.history import History
from pcefilt.forecasts.node_tables import first_order
from pcefilt.forecasts.outputs import Known, Outputs, node_moments, node_quantiles
from pcefilt.forecasts.paths import NodeValues, Paths, Snapshot
from pcefilt.forecasts.state import State

_MOST_NODES = 2**14
_MOST_BLACK_BOX_NODES = 2**11  # each is a call of a Python function
_SHORT_RECORD = 2**12  # rows. Each doubling beyond it halves the nodes, so that the work stays the same
_MOST_HALVINGS = 4
_BLOCK_VALUES = 2**20


def reported_state(state: State, outputs: Outputs) -> State:
    """Return a solver's `state` as users see it."""
    return state if outputs.reported_names == state.names else ReportedState(state, outputs)


def solver_state(state: State) -> State:
    """Undo `reported_state`, so that a solver can go on from the state."""
    return state._state if isinstance(state, ReportedState) else state


class ReportedState(State):
    """A view of a solver's state. Nothing is computed until it is asked for, since a tracker makes one at each step."""

    def __init__(self, state: State, outputs: Outputs) -> None:
        self._state = state
        self._outputs = outputs
        transforms = [state.transforms[place] for place in outputs.shown] + [IDENTITY] * len(outputs.names)
        vars(self).update(
            time=state.time,
            names=outputs.reported_names,
            basis=state.basis,
            transforms=tuple(transforms),
            origin=state.origin,
            setting=state.setting,
        )

    @cached_property
    def shared_germs(self) -> tuple[Germ, ...]:
        return self._state.latent.germs

    @cached_property
    def coefficients(self) -> np.ndarray:
        """The series of the variables. That of an output is of first order, with its mean and its variance."""
        series = np.zeros((len(self._outputs.names), self.basis.size))
        if self._outputs.names:
            row = self._row
            linear = first_order(row.output_values, (IDENTITY,) * len(series), row.nodes)
            series[:, : linear.shape[1]] = linear
            series[:, 0] = np.nan_to_num(row.output_moments[0])
        return np.vstack([self._state.coefficients[self._outputs.shown], series])

    @cached_property
    def snapshot(self) -> Snapshot | None:
        if self._state.snapshot is None and not self._outputs.names:
            return None
        moments = np.array(self._state.moments)[:, self._outputs.shown]
        means, stds = np.hstack([moments, self._row.output_moments])
        return Snapshot(self._row, -1, means, stds)

    @cached_property
    def _row(self) -> _ReportedRow:
        return _ReportedRow(self._state, self._outputs)

    def _variable(self, name: str) -> RandomVariable:
        if name in self._state.names:
            return self._state._variable(name)
        if np.isnan(self.moments[0][self.names.index(name)]):
            return as_variable(math.nan)
        return super()._variable(name)


@dataclass(frozen=True, eq=False)
class _ReportedRow(Paths):
    """The reported variables of one state, as functions of its germs."""

    state: State
    outputs: Outputs

    @property
    def _inner(self) -> Paths | None:
        return None if self.state.snapshot is None else self.state.snapshot.paths

    @property
    def is_common(self) -> bool:
        return self._inner is not None and self._inner.is_common

    @property
    def is_tabulated(self) -> bool:
        return self._inner is not None and self._inner.is_tabulated

    @property
    def depth(self) -> int:
        return 0 if self._inner is None else self._inner.depth

    @cached_property
    def _known(self) -> Known:
        setting = self.state.setting
        return self.outputs.known(self.state.time if setting is None else setting.time, self.state.inputs)

    @cached_property
    def nodes(self) -> NodeValues:
        """The solver's variables at weighted nodes."""
        return _state_at_nodes(self.state, self.outputs)

    @cached_property
    def output_values(self) -> np.ndarray:
        """The ``(outputs, nodes)`` values."""
        return self.outputs.at_nodes(self.nodes, self._known)[0]

    @cached_property
    def output_moments(self) -> np.ndarray:
        """The means and the standard deviations of the outputs."""
        if not self.outputs.names:
            return np.empty((2, 0))
        moments = node_moments(self.output_values[None], self.nodes.weights)
        means, stds = self.state.moments
        self.outputs.make_linear_exact(moments, means[None], stds[None], self._known)
        return moments[:, 0]

    def at(self, row: int, points: np.ndarray) -> np.ndarray:
        variables = self.state.values_at(points)
        outputs = self._without_gaps(self.outputs.evaluate(variables, self._known))
        return np.vstack([variables[self.outputs.shown], outputs])

    def tabulated(self, row: int) -> NodeValues:
        nodes = self.nodes
        variables = np.vstack([nodes.states[0], nodes.parameters])[self.outputs.shown]
        return replace(nodes, states=variables[None], parameters=self._without_gaps(self.output_values))

    def only(self, row: int) -> Paths:
        return self

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        of_variables = self.state.quantiles(probabilities)[:, self.outputs.shown]
        of_outputs = node_quantiles(self.output_values, self.nodes.weights, probabilities)
        return np.hstack([of_variables, of_outputs])[:, None]

    def _without_gaps(self, values: np.ndarray) -> np.ndarray:
        """Put an output at its mean in the negligible part of the distribution where it is undefined."""
        return np.where(np.isnan(values), self.output_moments[0][:, None], values)


class _Block(NamedTuple):
    """Some rows of a history at weighted nodes."""

    rows: np.ndarray
    nodes: NodeValues


@dataclass(frozen=True, eq=False)
class ReportedHistory:
    """The states and tables of a history as users see them."""

    history: History
    outputs: Outputs
    _states: dict[int, State] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_states": {}}

    def state(self, state: State) -> State:
        """Return the view of one of the history's states. It is kept, so that nothing is computed twice."""
        if id(state) not in self._states:  # a view keeps its state alive, so the id is not used again
            self._states[id(state)] = reported_state(state, self.outputs)
        return self._states[id(state)]

    @cached_property
    def moments(self) -> np.ndarray:
        """The ``(2, rows, reported variables)`` means and standard deviations."""
        history = self.history
        of_variables = np.array([history.means, history.stds])[..., self.outputs.shown]
        of_outputs = np.full((2, len(history.times), len(self.outputs.names)), np.nan)
        if of_outputs.size:
            rows = np.arange(len(history.times))
            for block in self._blocks(rows):
                of_outputs[:, block.rows] = node_moments(self._output_values(block), block.nodes.weights)
            self.outputs.make_linear_exact(of_outputs, history.means, history.stds, self._known(rows))
        return np.concatenate([of_variables, of_outputs], axis=-1)

    def quantiles(self, probabilities: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the ``(probabilities, rows, reported variables)`` quantiles at some rows, which are in order."""
        history = self.history
        of_variables = history.quantiles_at(probabilities, rows)[..., self.outputs.shown]
        of_outputs = np.full((len(probabilities), len(history.times), len(self.outputs.names)), np.nan)
        if of_outputs.size:
            for block in self._blocks(rows):
                values = self._output_values(block)
                of_outputs[:, block.rows] = node_quantiles(values, block.nodes.weights, probabilities)
        return np.concatenate([of_variables, of_outputs[:, rows]], axis=-1)

    def _known(self, rows: np.ndarray) -> Known:
        timeline = self.history.timeline
        assert timeline is not None
        reported = timeline.reported[rows]
        return self.outputs.known_at_rows(timeline.times[reported], timeline.inputs[reported])

    def _output_values(self, block: _Block) -> np.ndarray:
        return self.outputs.at_nodes(block.nodes, self._known(block.rows))

    def _blocks(self, rows: np.ndarray) -> Iterator[_Block]:
        """Yield at least those of the `rows` whose joint distribution was kept. That of the last row always is."""
        history = self.history
        last = len(history.times) - 1
        if history.paths is not None and history.knots is None:
            yield from self._blocks_of_paths(history.paths)
            return
        if history.paths is None and history.stores_expansions:
            yield from self._blocks_of_series(rows[rows < last])
        yield _Block(np.array([last]), _state_at_nodes(history.state(last), self.outputs))

    def _blocks_of_paths(self, paths: Paths) -> Iterator[_Block]:
        history = self.history
        unmoved = 0 if history.start is not None else int(np.sum(history.times == history.prior.time))
        for row in range(unmoved):
            yield _Block(np.array([row]), _state_at_nodes(history.prior, self.outputs))
        if unmoved < len(history.times):
            for row, nodes in enumerate(paths.last_rows(len(history.times) - unmoved), unmoved):
                yield _Block(np.array([row]), nodes)

    def _blocks_of_series(self, rows: np.ndarray) -> Iterator[_Block]:
        history = self.history
        families = history.basis.families
        nodes = _nodes(families, self.outputs, len(history.times))
        length = max(_BLOCK_VALUES // (len(nodes.weights) * len(history.transforms)), 1)
        for first in range(0, len(rows), length):
            own = rows[first : first + length]
            yield _Block(own, _node_values(families, nodes, history.series_at(own, nodes.points)))


def _state_at_nodes(state: State, outputs: Outputs) -> NodeValues:
    if state.snapshot is not None:
        return state.snapshot.paths.tabulated(state.snapshot.row)
    nodes = _nodes(state.basis.families, outputs, rows=1)
    return _node_values(state.basis.families, nodes, state.values_at(nodes.points)[None])


def _nodes(families: tuple[Family, ...], outputs: Outputs, rows: int) -> Nodes:
    """Return the quasi-random nodes for each of so many `rows`."""
    if not families:
        return Nodes(np.empty((0, 1)), np.ones(1), np.zeros(1, dtype=bool))
    most = _MOST_BLACK_BOX_NODES if outputs.dynamics.equations is None else _MOST_NODES
    halvings = np.clip(math.ceil(math.log2(rows / _SHORT_RECORD)), 0, _MOST_HALVINGS)
    return check_nodes(families, 0, most // 2 ** int(halvings))


def _node_values(families: tuple[Family, ...], nodes: Nodes, values: np.ndarray) -> NodeValues:
    return NodeValues(families, nodes.points, nodes.weights, values, np.empty((0, len(nodes.weights))))
