"""Converts the *paths* of format 2 to the distributions that a file holds today.

Paths were of type "nodes", "runs" from nodes, or "model" with a route and perhaps a surrogate. Those of a smoothed
result had one more row, for its start.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pcefilt.algebra.representations.distribution import NODE_COUNT, WeightedNodes
from pcefilt.algebra.series.cells import Cells
from pcefilt.forecasts.history import FILTERED_ROWS
from pcefilt.results.saved.encoding import Arrays

Data = dict[str, Any]

_NO_CORRELATIONS = (
    "This result comes from a file of an earlier format, which did not keep how its times are correlated, so they "
    "cannot be combined. Compute it again with pf.smooth or pf.propagate."
)


def convert_paths(header: Data, arrays: Arrays) -> None:
    """Change the `header` and the `arrays` of an older result in place."""
    converter = _Converter(arrays)
    converter.state(header, "prior")
    paths = header.pop("paths", None)
    header.update(parts=converter.parts, function=None, initial_function=None, route=None)
    header["unrelated"] = FILTERED_ROWS if header["kind"] == "filtered" else _NO_CORRELATIONS
    if paths is not None:
        header["function"] = converter.paths(paths, "paths")
        if paths["type"] == "model":
            header["route"] = {"start": paths["start"], "rows": "paths"}
            converter.move_route()
        elif header["kind"] == "smoothed":
            header["initial_function"] = converter.split_start(paths)
        elif paths["type"] == "runs":
            arrays["paths_function_wanted"] = np.flatnonzero(arrays["paths_times"] > header["t0"])
        else:  # Each node of a forecast held one whole path of the noise.
            header["shared_germs"] = len(header["families"])
    header["germ_names"] = [None] * header["shared_germs"]


@dataclass
class _Converter:
    """Builds today's `parts` from older descriptions. It adds their `arrays` under the names that `Decoder` reads."""

    arrays: Arrays
    parts: dict[str, Data] = field(default_factory=dict)

    def state(self, data: Data, name: str) -> None:
        paths = data.pop("prior_paths", None)
        data["prior_function"] = None if paths is None else self.paths(paths, f"{name}_paths")

    def paths(self, data: Data, name: str) -> str:
        """Describe some paths, and return the name of their distribution."""
        if data["type"] == "nodes":
            return self._nodes(data, name, has_fitted_cells=not data.get("common"))
        self.parts[name] = {"type": "rows"}
        if data["type"] == "runs":
            self.arrays[f"{name}_wanted"] = np.arange(len(self.arrays[f"{name}_times"]))
            start = self._nodes(data["start"], f"{name}_start", has_fitted_cells=False)
            return self._pushforward(name, type="runs", start=start, rows=name, tolerance=data["tolerance"])
        self.state(data["start"], f"{name}_start")
        start = data["start"]["prior_function"] or self._series_of_state(data["start"], f"{name}_start")
        stand_in = data["stand_in"]
        if stand_in is None:
            count = data["count"]
            return self._pushforward(name, count, type="runs", start=start, rows=name, tolerance=data["tolerance"])
        if stand_in["type"] == "nodes":
            return self.paths(stand_in, f"{name}_stand_in")
        self.parts[f"{name}_stand_in"] = stand_in
        limits = self.arrays[f"{name}_function_limits"] = self.arrays[f"{name}_stand_in_limits"]
        function = self._pushforward(name, data["count"], type="surrogate", start=start, series=f"{name}_stand_in")
        self.arrays[f"{function}_wanted"] = np.arange(limits.shape[1])
        return function

    def _pushforward(self, name: str, count: int = NODE_COUNT, **description: Any) -> str:
        function = f"{name}_function"
        self.parts[function] = {"count": count, **description}
        self.arrays[f"{function}_wanted"] = self.arrays[f"{name}_wanted"]
        if f"{name}_end" in self.arrays:
            self.arrays[f"{function}_end"] = self.arrays[f"{name}_end"]
        return function

    def _series_of_state(self, data: Data, name: str) -> str:
        self.arrays[f"{name}_coefficients"] = self.arrays[name][None]
        self.parts[name] = {"type": "series", "families": data["prior_families"], "transforms": data["transforms"]}
        return name

    def _nodes(self, data: Data, name: str, *, has_fitted_cells: bool) -> str:
        points, weights, states, parameters = (
            self.arrays[f"{name}_{part}"] for part in ("points", "weights", "states", "parameters")
        )
        cells = f"{name}_cells"
        self.arrays[f"{cells}_points"] = points
        self.arrays[f"{cells}_weights"] = weights
        if has_fitted_cells:
            table = WeightedNodes(Cells((), points, weights), states, parameters).with_fitted_cells()
            assert table.nodes.relevance is not None
            self.arrays[f"{cells}_relevance"] = table.nodes.relevance
        self.parts[cells] = {"type": "cells", "families": data["families"], "common": data.get("common", False)}
        self.parts[name] = {"type": "nodes", "cells": cells}
        return name

    def move_route(self) -> None:
        """Give the arrays of the route behind a forecast their names of today."""
        self.arrays["route_wanted"] = self.arrays["paths_wanted"]
        for suffix in ("", "_germs", "_powers", "_moments"):
            if f"paths_start{suffix}" in self.arrays:
                self.arrays[f"route_start{suffix}"] = self.arrays[f"paths_start{suffix}"]

    def split_start(self, paths: Data) -> str:
        """Take the first row off the paths of a smoothed result, and return its name."""
        if paths["type"] == "runs":
            self.arrays["paths_function_wanted"] = self.arrays["paths_wanted"][1:]
            return "paths_start"
        states = self.arrays["paths_states"]
        self.arrays.update(opening_states=states[:1], opening_parameters=self.arrays["paths_parameters"])
        self.arrays["paths_states"] = states[1:]
        self.parts["opening"] = self.parts["paths"]
        return "opening"
