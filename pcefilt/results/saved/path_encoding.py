"""States and distributions as JSON data with named arrays, and back.

Parts that several distributions have in common, such as the nodes of a posterior, are written once and named.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pcefilt.algebra.polynomials.germs import Germ, new_germs
from pcefilt.algebra.representations.distribution import Distribution, WeightedNodes
from pcefilt.algebra.representations.mixture import Mixture
from pcefilt.algebra.representations.nodes import Moments
from pcefilt.algebra.representations.pushforward import Pushforward
from pcefilt.algebra.representations.series import Series
from pcefilt.algebra.series.cells import Cells
from pcefilt.forecasts.path_maps import ModelRuns, Surrogate
from pcefilt.forecasts.route import Route
from pcefilt.forecasts.state import ModelState
from pcefilt.modelling.provenance import Given
from pcefilt.modelling.rows import Rows
from pcefilt.results.saved import encoding
from pcefilt.results.saved.encoding import Arrays
from pcefilt.solvers.dynamics import Dynamics

Data = dict[str, Any]


@dataclass
class Encoder:
    """Adds to the `arrays` of one file, and collects the description of each of its `parts` by name."""

    arrays: Arrays
    parts: dict[str, Data] = field(default_factory=dict)
    _written: list[tuple[object, str]] = field(default_factory=list)

    def state(self, state: ModelState, name: str) -> Data:
        self.arrays[name] = state.coefficients
        if state.function is not None:
            self.arrays[f"{name}_moments"] = np.array(state.moments)
        return {
            "t0": state.time,
            "origin": sorted({given[:-1] for given in state.origin}),
            "transforms": encoding.encode_transforms(state.series.transforms),
            "prior_families": encoding.encode_basis(state.basis, name, self.arrays),
            "prior_function": self.distribution(state.function, f"{name}_function"),
        }

    def route(self, route: Route | None) -> Data | None:
        if route is None:
            return None
        self.arrays["route_wanted"] = route.wanted.astype(np.int64)
        return {"start": self.state(route.start, "route_start"), "rows": self._once(self._rows, route.rows, "route")}

    def distribution(self, distribution: Distribution | None, name: str) -> str | None:
        """Write a distribution, unless that has been done. Return the name that it has in the file."""
        return None if distribution is None else self._once(self._distribution, distribution, name)

    def _once(self, write: Callable[[Any, str], Data], part: object, name: str) -> str:
        for earlier, earlier_name in self._written:
            if earlier is part:
                return earlier_name
        self._written.append((part, name))
        self.parts[name] = write(part, name)
        return name

    def _distribution(self, distribution: Distribution, name: str) -> Data:
        match distribution:
            case Series():
                return self._series(distribution, name)
            case Mixture():
                return self._mixture(distribution, name)
            case WeightedNodes():
                return self._nodes(distribution, name)
            case Pushforward(function=ModelRuns() | Surrogate()):
                return self._pushforward(distribution, name)
        return self._nodes(distribution.table().with_fitted_cells(), name)  # A file holds no Python function.

    def _series(self, series: Series, name: str) -> Data:
        self.arrays[f"{name}_coefficients"] = series.coefficients
        families = encoding.encode_basis(series.basis, name, self.arrays)
        return {"type": "series", "families": families, "transforms": encoding.encode_transforms(series.transforms)}

    def _mixture(self, mixture: Mixture, name: str) -> Data:
        encoding.encode_sums(dict(enumerate(mixture.sums)), name, self.arrays)
        transforms = encoding.encode_transforms(mixture.transforms)
        return {"type": "mixture", "germs": mixture.germ_count, "transforms": transforms}

    def _nodes(self, table: WeightedNodes, name: str) -> Data:
        self.arrays[f"{name}_states"] = table.paths
        self.arrays[f"{name}_parameters"] = table.constants
        return {"type": "nodes", "cells": self._once(self._cells, table.nodes, f"{name}_cells")}

    def _cells(self, cells: Cells, name: str) -> Data:
        self.arrays[f"{name}_points"] = cells.points
        self.arrays[f"{name}_weights"] = cells.weights
        if cells.relevance is not None:
            self.arrays[f"{name}_relevance"] = cells.relevance
        families = encoding.encode_families(cells.families)
        return {"type": "cells", "families": families, "common": cells.is_common, "sample": cells.is_sample}

    def _pushforward(self, pushforward: Pushforward, name: str) -> Data:
        function = pushforward.function
        self.arrays[f"{name}_wanted"] = pushforward.rows.astype(np.int64)
        data = {"start": self.distribution(pushforward.start, f"{name}_start"), "count": pushforward.node_count}
        if isinstance(function, Surrogate):
            self.arrays[f"{name}_limits"] = function.limits
            self.arrays[f"{name}_gains"] = function.gains
            return data | {"type": "surrogate", "series": self.distribution(function.series, f"{name}_series")}
        assert isinstance(function, ModelRuns)
        if pushforward.cells is not None:  # With this, a posterior shows its summary without compiling the model.
            self.arrays[f"{name}_end"] = pushforward.row(-1).table().paths[0]
        rows = self._once(self._rows, function.rows, f"{name}_rows")
        return data | {"type": "runs", "rows": rows, "tolerance": function.tolerance}

    def _rows(self, rows: Rows, name: str) -> Data:
        self.arrays[f"{name}_times"] = rows.times
        self.arrays[f"{name}_inputs"] = rows.inputs
        return {"type": "rows"}


@dataclass
class Decoder:
    """Rebuilds the states and the distributions of one file. A state takes the first of any `germs`."""

    arrays: Arrays
    parts: dict[str, Data]
    dynamics: Dynamics
    germs: tuple[Germ, ...]
    _built: dict[str, Any] = field(default_factory=dict)

    def state(self, data: Data, name: str) -> ModelState:
        basis = encoding.decode_basis(data["prior_families"], name, self.arrays)
        coefficients = self.arrays[name]
        if coefficients.shape != (len(self.dynamics.variables), basis.size):
            raise ValueError("the arrays do not fit the model")
        function = self.distribution(data["prior_function"])
        return ModelState(
            time=data["t0"],
            names=self.dynamics.variables,
            germs=self.germs[: len(basis.families)] or new_germs(basis.families),
            origin=frozenset(Given(*each) for each in data.get("origin", ())),
            expansion=Series(basis, coefficients[None], encoding.decode_transforms(data["transforms"])),
            function=function,
            function_moments=None if function is None else Moments(*self.arrays[f"{name}_moments"]),
        )

    def route(self, data: Data | None) -> Route | None:
        if data is None:
            return None
        return Route(self.state(data["start"], "route_start"), self._part(data["rows"]), self.arrays["route_wanted"])

    def distribution(self, name: str | None) -> Distribution | None:
        if name is None:
            return None
        distribution = self._part(name)
        if distribution.shape[1] != len(self.dynamics.variables):
            raise ValueError("a distribution does not fit the model")
        return distribution

    def _part(self, name: str) -> Any:
        if name not in self._built:
            data = self.parts[name]
            builders = {
                "series": self._series,
                "mixture": self._mixture,
                "nodes": self._nodes,
                "cells": self._cells,
                "surrogate": self._surrogate,
                "runs": self._runs,
                "rows": self._rows,
            }
            self._built[name] = builders[data["type"]](data, name)
        return self._built[name]

    def _series(self, data: Data, name: str) -> Series:
        basis = encoding.decode_basis(data["families"], name, self.arrays)
        return Series(basis, self.arrays[f"{name}_coefficients"], encoding.decode_transforms(data["transforms"]))

    def _mixture(self, data: Data, name: str) -> Mixture:
        sums = encoding.decode_sums(name, self.arrays, len(self.dynamics.variables))
        return Mixture(tuple(sums.values()), encoding.decode_transforms(data["transforms"]), int(data["germs"]))

    def _nodes(self, data: Data, name: str) -> WeightedNodes:
        table = WeightedNodes(
            self._part(data["cells"]), self.arrays[f"{name}_states"], self.arrays[f"{name}_parameters"]
        )
        if not table.paths.shape[-1] == table.constants.shape[-1] == len(table.weights):
            raise ValueError("the values do not fit their nodes")
        return table

    def _cells(self, data: Data, name: str) -> Cells:
        families = encoding.decode_families(data["families"])
        points = self.arrays[f"{name}_points"]
        weights = self.arrays[f"{name}_weights"]
        if points.shape != (len(families), len(weights)):
            raise ValueError("the nodes do not fit their germs")
        relevance = self.arrays.get(f"{name}_relevance")
        return Cells(families, points, weights, relevance, bool(data["common"]), bool(data.get("sample")))

    def _surrogate(self, data: Data, name: str) -> Pushforward:
        series = self._part(data["series"])
        gains = self.arrays.get(f"{name}_gains", np.zeros(series.shape))
        function = Surrogate(series, self.arrays[f"{name}_limits"], gains)
        return Pushforward(self._part(data["start"]), function, self.arrays[f"{name}_wanted"], int(data["count"]))

    def _runs(self, data: Data, name: str) -> Pushforward:
        start = self.distribution(data["start"])
        assert start is not None
        wanted = self.arrays[f"{name}_wanted"]
        function = ModelRuns(self.dynamics, self._part(data["rows"]), float(data["tolerance"]))
        if f"{name}_end" in self.arrays:
            function.remember(start.table().node_values[0], int(wanted[-1]), self.arrays[f"{name}_end"])
        return Pushforward(start, function, wanted, int(data["count"]))

    def _rows(self, data: Data, name: str) -> Rows:
        model = self.dynamics.model
        times = self.arrays[f"{name}_times"].astype(float)
        inputs = self.arrays[f"{name}_inputs"].astype(float)
        # Compiled code reads these without looking at their bounds.
        if inputs.shape != (len(times), model.input_width) or not np.all(np.diff(times) >= 0):
            raise ValueError("the rows do not fit the model")
        return Rows(times, np.full((len(times), len(model.sensors)), np.nan), inputs)
