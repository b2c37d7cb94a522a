"""The states of several experiments as one distribution."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import Family
from pcefilt.algebra.polynomials.germs import Germ, families_of, locate
from pcefilt.algebra.representations.distribution import NODE_COUNT, Distribution, WeightedNodes
from pcefilt.algebra.representations.nodes import Moments
from pcefilt.algebra.representations.series import Series
from pcefilt.algebra.series.lookups import Lookup, at_nodes
from pcefilt.algebra.variable import RandomVariable
from pcefilt.forecasts.state import State
from pcefilt.forecasts.summary import as_text
from pcefilt.modelling.each import own_name
from pcefilt.modelling.provenance import Source, with_source
from pcefilt.modelling.symbols import name_of
from pcefilt.runtime.errors import suggestion

Place = tuple[State, str]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JointState(State):
    """The joint distribution of several experiments at their own times.

    Each variable is that of one experiment's state, so they are correlated through the germs that those states share.
    `sources` maps each name to that state and to the name there. For a shared ``k`` it also has ``"k[cold]"``, though
    `names` has ``"k"`` alone.
    """

    sources: Mapping[str, Place]

    @classmethod
    def of(cls, states: Mapping[Hashable, State], shared: Collection[str], last: Collection[str]) -> JointState:
        """Gather the `states`. The `shared` names come first, and those of `last` after the others."""
        order = dict.fromkeys(name for state in states.values() for name in state.names)
        sources: dict[str, Place] = {}
        names: list[str] = []
        for name in sorted(order, key=lambda name: (name in last, name not in shared)):
            own = {own_name(name, label): (state, name) for label, state in states.items() if name in state.names}
            sources |= own
            if name in shared:
                sources[name] = next(iter(own.values()))
                names.append(name)
            else:
                names += own
        germs = tuple(dict.fromkeys(germ for state in states.values() for germ in state.germs))
        time = max(state.time for state in states.values())
        return cls(time=time, names=tuple(names), germs=germs, sources=sources)

    @cached_property
    def distribution(self) -> _Gathered:
        parts: dict[int, _Part] = {}
        for place, name in enumerate(self.names):
            state, name_there = self.sources[name]
            part = parts.setdefault(id(state), _Part(state, [], []))
            part.places.append(place)
            part.places_there.append(state.names.index(name_there))
        return _Gathered(list(parts.values()), self.germs)

    @cached_property
    def moments(self) -> Moments:
        gathered = self.distribution
        return Moments(*gathered.gather([np.transpose(part.state.moments) for part in gathered.parts]).T)

    @cached_property
    def series(self) -> Series:
        """The first-order terms of each variable's own series."""
        basis = total_degree_basis(self.distribution.families, 1)
        gathered = self.distribution
        rows = []
        for state, *_ in gathered.parts:
            coordinates = RandomVariable.from_coefficients(state.coefficients, state.basis, state.germs)
            rows.append(coordinates.coefficients_on(basis, self.germs))
        transforms = [state.series.transforms[state.names.index(name)] for state, name in map(self._source, self)]
        return Series(basis, gathered.gather(rows)[None], tuple(transforms))

    def __getitem__(self, key: Any) -> RandomVariable:
        name = name_of(key)
        if name not in self.sources:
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


class _Part(NamedTuple):
    """One experiment's state, the `places` that it fills among all variables, and where it has them itself."""

    state: State
    places: list[int]
    places_there: list[int]


@dataclass(frozen=True, eq=False)
class _Gathered(Distribution):
    """One row, of variables from several states."""

    parts: list[_Part]
    germs: tuple[Germ, ...]

    @property
    def families(self) -> tuple[Family, ...]:
        return families_of(self.germs)

    @property
    def shape(self) -> tuple[int, int]:
        return 1, sum(len(part.places) for part in self.parts)

    @property
    def lookups(self) -> list[Lookup]:
        states = [part.state for part in self.parts]
        return [each.among(locate(state.germs, self.germs)) for state in states for each in state.distribution.lookups]

    def take(self, rows: np.ndarray) -> _Gathered:
        assert len(rows) == 1
        return self

    def gather(self, tables: list[np.ndarray]) -> np.ndarray:
        """Return one table with a row for each variable, from such a table for each part's state."""
        gathered = np.empty((self.shape[1], tables[0].shape[1]))
        for part, table in zip(self.parts, tables, strict=True):
            gathered[part.places] = table[part.places_there]
        return gathered

    def values(self, points: np.ndarray) -> np.ndarray:
        states = [part.state for part in self.parts]
        points = at_nodes(self.lookups, points)
        return self.gather([state.values_at(points[locate(state.germs, self.germs)]) for state in states])[None]

    def tables(self, count: int = NODE_COUNT) -> Iterator[WeightedNodes]:
        distributions = [part.state.distribution for part in self.parts if part.state.germs == self.germs]
        is_common = [each.cells is not None and each.cells.is_common for each in distributions]
        if len(distributions) < len(self.parts) or not all(is_common):
            yield from super().tables(count)
            return
        tables = [each.table() for each in distributions]
        yield WeightedNodes.at(tables[0].nodes, self.gather([table.node_values[0] for table in tables])[None])

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        return self.gather([part.state.quantiles(probabilities).T for part in self.parts]).T[:, None]
