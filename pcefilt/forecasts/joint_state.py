"""The states of several experiments as one distribution."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.germs import Germ, locate
from pcefilt.algebra.variable import RandomVariable
from pcefilt.forecasts.paths import NodeValues, Paths, Snapshot
from pcefilt.forecasts.state import State
from pcefilt.forecasts.summary import as_text
from pcefilt.modelling.each import own_name
from pcefilt.modelling.provenance import Source, with_source
from pcefilt.modelling.symbols import name_of
from pcefilt.runtime.errors import suggestion

Place = tuple[State, str]


@dataclass(frozen=True, eq=False, repr=False)
class JointState(State):
    """Each variable is that of an experiment's own state, so they are correlated through the germs that those share.

    `sources` also has ``"k[cold]"`` for a ``k`` that is shared, though `names` has ``"k"`` alone.
    """

    sources: Mapping[str, Place] = field(default_factory=dict)

    @classmethod
    def of(cls, states: Mapping[Hashable, State], shared: Collection[str], last: Collection[str]) -> JointState:
        """The `shared` names come first, and those of `last` after the others."""
        order = dict.fromkeys(name for state in states.values() for name in state.names)
        sources, names = dict[str, Place](), list[str]()
        for name in sorted(order, key=lambda name: (name in last, name not in shared)):
            own = {own_name(name, label): (state, name) for label, state in states.items() if name in state.names}
            common = {name: next(iter(own.values()))} if name in shared else {}
            sources |= own | common
            names += common or own
        germs = tuple(dict.fromkeys(germ for state in states.values() for germ in state.latent.germs))
        paths = _Gathered([sources[name] for name in names], germs)
        basis, moments = total_degree_basis(tuple(germ.family for germ in germs), 1), np.empty((2, len(names)))
        coefficients, transforms = np.zeros((len(names), basis.size)), list[Any]([None] * len(names))
        for state, rows, own_rows in paths.parts:
            first = np.flatnonzero(state.basis.degrees == 1)
            columns = 1 + locate(state.latent.germs, germs)[state.basis.terms.positions[first, :1].ravel()]
            coefficients[np.ix_(rows, [0, *columns])] = state.coefficients[np.ix_(own_rows, [0, *first])]
            moments[:, rows] = np.array(state.moments)[:, own_rows]
            for row, own_row in zip(rows, own_rows, strict=True):
                transforms[row] = state.transforms[own_row]
        time, snapshot = max(state.time for state in states.values()), Snapshot(paths, -1, *moments)
        return cls(
            time, tuple(names), coefficients, basis, tuple(transforms), germs, snapshot=snapshot, sources=sources
        )

    def __getitem__(self, key: Any) -> RandomVariable:
        if (name := name_of(key)) not in self.sources:
            own = [each for each in self.names if each.startswith(f"{name}[")]
            hint = f"Each experiment has its own, such as {own[0]!r}." if own else suggestion(name, self.names)
            raise KeyError(f"{name!r} is not a variable of these experiments. {hint}")
        state, name_there = self.sources[name]
        if name_there != name:
            return state[name_there]
        # What the experiments share does not belong to the time or the inputs of any one of them.
        return with_source(state[name], Source(name, state.origin))

    def _source(self, name: str) -> Place:
        return self.sources[name]

    def __contains__(self, key: Any) -> bool:
        return super().__contains__(key) or (isinstance(key, str) and key in self.sources)

    def __repr__(self) -> str:
        return f"State of several experiments\n{as_text(self.summary())}"


@dataclass(frozen=True, eq=False)
class _Gathered(Paths):
    """One row, of variables from several states."""

    sources: list[Place]
    germs: tuple[Germ, ...]

    @cached_property
    def parts(self) -> list[tuple[State, list[int], list[int]]]:
        """Each state, with the rows that it fills and those that it fills them from."""
        parts: dict[int, tuple[State, list[int], list[int]]] = {}
        for row, (state, name) in enumerate(self.sources):
            _, rows, own_rows = parts.setdefault(id(state), (state, [], []))
            rows.append(row)
            own_rows.append(state.names.index(name))
        return list(parts.values())

    def _gathered(self, tables: list[np.ndarray]) -> np.ndarray:
        values = np.empty((len(self.sources), tables[0].shape[1]))
        for (_, rows, own_rows), table in zip(self.parts, tables, strict=True):
            values[rows] = table[own_rows]
        return values

    def at(self, row: int, points: np.ndarray) -> np.ndarray:
        return self._gathered(
            [state.values_at(points[locate(state.latent.germs, self.germs)]) for state, *_ in self.parts]
        )

    @cached_property
    def _table(self) -> NodeValues:
        snapshots = [state.snapshot for state, *_ in self.parts if state.latent.germs == self.germs and state.snapshot]
        tables = [snapshot.paths.tabulated(snapshot.row) for snapshot in snapshots]
        if len(tables) < len(self.parts) or not all(table.is_common for table in tables):
            return NodeValues.of(partial(self.at, -1), tuple(germ.family for germ in self.germs))
        values, first = self._gathered([np.vstack([each.states[0], each.parameters]) for each in tables]), tables[0]
        return NodeValues(first.families, first.points, first.weights, values[None], values[:0], is_common=True)

    def tabulated(self, row: int) -> NodeValues:
        return self._table

    def only(self, row: int) -> Paths:
        return self

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        return self._gathered([state.quantiles(probabilities).T for state, *_ in self.parts]).T[:, None]
