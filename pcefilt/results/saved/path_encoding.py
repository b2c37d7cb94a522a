"""States and the paths behind them as JSON data with named arrays, and back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pcefilt.algebra.polynomials.germs import Germ
from pcefilt.forecasts.model_paths import ClippedSeries, ModelPaths
from pcefilt.forecasts.node_runs import NodeRuns
from pcefilt.forecasts.paths import NodeValues, Paths, Snapshot
from pcefilt.forecasts.route import Route
from pcefilt.forecasts.state import State
from pcefilt.modelling.provenance import Given
from pcefilt.modelling.rows import Rows
from pcefilt.results.saved import encoding
from pcefilt.results.saved.encoding import Arrays
from pcefilt.solvers.dynamics import Dynamics

_NODE_ARRAYS = ("points", "weights", "states", "parameters")


def encode_state(state: State, name: str, arrays: Arrays) -> dict[str, Any]:
    arrays[name] = state.coefficients
    data = {
        "t0": state.time,
        "origin": sorted({given[:-1] for given in state.origin}),
        "transforms": encoding.encode_transforms(state.transforms),
        "prior_families": encoding.encode_basis(state.basis, name, arrays),
    }
    if (snapshot := state.snapshot) is not None:
        arrays[f"{name}_moments"] = np.array([snapshot.means, snapshot.stds])
        data["prior_paths"] = encode_paths(snapshot.paths.only(snapshot.row), f"{name}_paths", arrays)
    return data


def encode_paths(paths: Paths | ClippedSeries | None, name: str, arrays: Arrays) -> dict[str, Any] | None:
    match paths:
        case NodeValues():
            arrays |= {f"{name}_{part}": getattr(paths, part) for part in _NODE_ARRAYS}
            common = {"common": True} if paths.is_common else {}
            return {"type": "nodes", "families": encoding.encode_families(paths.families), **common}
        case ClippedSeries():
            arrays[f"{name}_coefficients"], arrays[f"{name}_limits"] = paths.coefficients, paths.limits
            families = encoding.encode_basis(paths.basis, name, arrays)
            return {"type": "series", "families": families, "transforms": encoding.encode_transforms(paths.transforms)}
        case NodeRuns():
            arrays[f"{name}_times"], arrays[f"{name}_inputs"] = paths.rows.times, paths.rows.inputs
            arrays[f"{name}_end"] = paths.tabulated(-1).states[0]
            nodes = encode_paths(paths.start, f"{name}_start", arrays)
            return {"type": "runs", "start": nodes, "tolerance": paths.tolerance}
        case ModelPaths():
            start, rows, arrays[f"{name}_wanted"] = paths.route
            arrays[f"{name}_times"], arrays[f"{name}_inputs"] = rows.times, rows.inputs
            return {
                "type": "model",
                "start": encode_state(start, f"{name}_start", arrays),
                "tolerance": paths.tolerance,
                "count": paths.count,
                "stand_in": encode_paths(paths.stand_in, f"{name}_stand_in", arrays),
            }
    assert paths is None, paths
    return None


@dataclass(frozen=True)
class Decoder:
    """Rebuilds the states and paths of one file, on the `germs` that they share."""

    arrays: Arrays
    dynamics: Dynamics
    germs: tuple[Germ, ...]

    def state(self, data: dict[str, Any], name: str) -> State:
        basis = encoding.decode_basis(data["prior_families"], name, self.arrays)
        transforms, coefficients = encoding.decode_transforms(data["transforms"]), self.arrays[name]
        origin, snapshot = frozenset(Given(*each) for each in data.get("origin", ())), None
        if coefficients.shape != (len(self.dynamics.variables), basis.size):
            raise ValueError("the arrays do not fit the model")
        if "prior_paths" in data:
            means, stds = self.arrays[f"{name}_moments"]
            snapshot = Snapshot(self.paths(data["prior_paths"], f"{name}_paths"), -1, means, stds)
        germs = self.germs[: len(basis.families)]
        return State(data["t0"], self.dynamics.variables, coefficients, basis, transforms, germs, origin, snapshot)

    def paths(self, data: dict[str, Any], name: str) -> Paths:
        if data["type"] == "nodes":
            return self._nodes(data, name)
        times, inputs = self.arrays[f"{name}_times"], self.arrays[f"{name}_inputs"]
        wanted = self.arrays.get(f"{name}_wanted", np.arange(len(times)))
        # Compiled code reads these without looking at their bounds.
        if inputs.shape != (len(times), self.dynamics.model.input_width) or not np.all(np.diff(times[wanted]) >= 0):
            raise ValueError("the rows do not fit the model")
        rows = Rows(
            times.astype(float), np.full((len(times), len(self.dynamics.model.sensors)), np.nan), inputs.astype(float)
        )
        if data["type"] == "runs":
            start = self._nodes(data["start"], f"{name}_start")
            end = self.arrays[f"{name}_end"].reshape(start.states.shape[1:])
            return NodeRuns(self.dynamics, rows, start, float(data["tolerance"]), [end])
        route = Route(self.state(data["start"], f"{name}_start"), rows, wanted)
        stand_in = data["stand_in"] and self._stand_in(data["stand_in"], f"{name}_stand_in")
        return ModelPaths(self.dynamics, route, float(data["tolerance"]), int(data["count"]), stand_in)

    def _nodes(self, data: dict[str, Any], name: str) -> NodeValues:
        points, weights, states, parameters = (self.arrays[f"{name}_{part}"] for part in _NODE_ARRAYS)
        families = encoding.decode_families(data["families"])
        if np.vstack([points, weights, states[-1], parameters]).shape[0] != len(families) + 1 + len(
            self.dynamics.variables
        ):
            raise ValueError("the nodes do not fit the model")
        return NodeValues(families, points, weights, states, parameters, bool(data.get("common")))

    def _stand_in(self, data: dict[str, Any], name: str) -> NodeValues | ClippedSeries:
        if data["type"] == "nodes":
            return self._nodes(data, name)
        return ClippedSeries(
            encoding.decode_basis(data["families"], name, self.arrays),
            self.arrays[f"{name}_coefficients"],
            encoding.decode_transforms(data["transforms"]),
            self.arrays[f"{name}_limits"],
        )
