"""A result's saved form."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.algebra.polynomials.germs import Germ, new_germs
from pcefilt.forecasts.estimates import Report, Tally
from pcefilt.forecasts.history import TABLES, History
from pcefilt.forecasts.state import State
from pcefilt.io.archive import write_archive
from pcefilt.io.clock import Clock
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.timeline import Timeline
from pcefilt.numerics.check import Check
from pcefilt.results.saved import encoding
from pcefilt.results.saved.encoding import Arrays
from pcefilt.results.saved.path_encoding import Decoder, encode_paths, encode_state
from pcefilt.results.saved.timeline_encoding import decode_timeline, encode_timeline
from pcefilt.runtime.structs import to_table
from pcefilt.solvers.discretisation import Discretisation
from pcefilt.solvers.dynamics import Dynamics

Path = str | os.PathLike[str]
_HISTORY_ARRAYS = (*TABLES, "coefficients", "tally")


@dataclass(frozen=True, eq=False, repr=False)
class ResultParts:
    """What a `Result` is made of, and what its file holds."""

    kind: str
    data: pd.DataFrame
    _initial: State
    _history: History
    _dynamics: Dynamics
    _discretisation: Discretisation
    _noise_variances: np.ndarray | None = None  # the constant part of each sensor's noise
    _noise_is_correlated: bool = False

    @property
    def _timeline(self) -> Timeline:
        assert self._history.timeline is not None
        return self._history.timeline

    @property
    def _clock(self) -> Clock:
        return self._timeline.start.clock


def save_result(result: ResultParts, path: Path) -> None:
    write_archive(path, "result", *encode_result(result))


def encode_result(result: ResultParts) -> tuple[dict[str, Any], Arrays]:
    history = result._history
    arrays = {name: getattr(history, name) for name in _HISTORY_ARRAYS}
    arrays |= {
        "report": to_table(history.report),
        "tally": to_table(history.tally),
        "data": result.data.to_numpy(float),
        "initial": result._initial.coefficients,
    }
    header = encoding.encode_dynamics(result._dynamics, result._discretisation) | {
        "kind": result.kind,
        **encode_state(history.prior, "prior", arrays),
        "later_transforms": encoding.encode_transforms(history.transforms),
        "paths": encode_paths(history.paths, "paths", arrays),
        "check": asdict(history.check),
        "as_stated": history.as_stated,
        "sensor_limit": history.sensor_limit,
        "families": encoding.encode_basis(history.basis, "basis", arrays),
        "shared_germs": len(history.shared_germs),
        "columns": list(result.data.columns),
        "index": encoding.encode_index(result.data.index, arrays),
        "start": encode_timeline(result._timeline, arrays),
        "correlated_noise": result._noise_is_correlated,
    }
    optional = {"knots": history.knots, "modes": history.modes, "noise_variances": result._noise_variances}
    if history.start is not None and history.paths is not None:
        optional["initial_moments"] = np.array(history.start.moments)
    arrays |= {name: array for name, array in optional.items() if array is not None}
    return header, arrays


def load_parts(
    header: dict[str, Any],
    arrays: Arrays,
    model: BaseModel,
    common: Callable[[tuple[Germ, ...]], tuple[Germ, ...]] = tuple,
) -> ResultParts:
    """`common` exchanges its new germs for those that it has in common with other results."""
    dynamics, discretisation = encoding.decode_dynamics(header, model)
    basis = encoding.decode_basis(header["families"], "basis", arrays)
    shared = common(new_germs(basis.families[: header["shared_germs"]]))
    smoothed = header["kind"] == "smoothed"  # its prior is then on germs of its own
    decoder = Decoder(arrays, replace(dynamics, precise=True, sensor_noise={}), () if smoothed else shared)
    timeline = decode_timeline(header["start"], arrays, dynamics)
    prior = replace(decoder.state(header, "prior"), setting=timeline.start)
    transforms = header.get("later_transforms")
    later = encoding.decode_transforms(transforms) if transforms else dynamics.later_transforms(prior.transforms)
    tables: dict[str, Any] = {name: arrays[name] for name in _HISTORY_ARRAYS}
    tables |= {"report": Report.from_table(arrays["report"]), "tally": Tally.from_table(arrays["tally"])}
    history = History(
        prior, basis, later, shared_germs=shared, knots=arrays.get("knots"), modes=arrays.get("modes"), **tables
    )
    history.check, history.as_stated = Check(**header.get("check", {})), header.get("as_stated", False)
    history.timeline = timeline
    history.sensor_limit = float(header.get("sensor_limit", np.inf))
    history.paths = header.get("paths") and decoder.paths(header["paths"], "paths")
    if history.coefficients.shape[1:] != (len(prior), basis.size) or history.means.shape != (
        len(history.times),
        len(prior),
    ):
        raise ValueError("the arrays do not fit the model")
    if smoothed:
        history.open_with(arrays["initial"], arrays.get("initial_moments"))
    index = encoding.decode_index(header["index"], arrays, timeline.start.clock)
    data = pd.DataFrame(arrays["data"], index, header["columns"])
    noise = arrays.get("noise_variances"), bool(header.get("correlated_noise"))
    return ResultParts(header["kind"], data, history.start or prior, history, dynamics, discretisation, *noise)
