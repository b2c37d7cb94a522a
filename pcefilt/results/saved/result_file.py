"""Encodes a `Result` as the header and the arrays of its file, and decodes it. See docs/saved-files.md."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.algebra.polynomials.germs import Germ, new_germs
from pcefilt.algebra.representations.nodes import Moments
from pcefilt.algebra.representations.row_germs import RowGerms
from pcefilt.forecasts.estimates import Report, Tally
from pcefilt.forecasts.history import TABLES, History
from pcefilt.forecasts.projected_run import PROCESS_NOISE
from pcefilt.forecasts.state import Selection
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.timeline import Timeline
from pcefilt.numerics.check import Check
from pcefilt.results.parts import ResultParts
from pcefilt.results.saved import encoding
from pcefilt.results.saved.encoding import Arrays
from pcefilt.results.saved.path_encoding import Decoder, Encoder
from pcefilt.results.saved.timeline_encoding import decode_timeline, encode_timeline
from pcefilt.runtime.structs import to_table
from pcefilt.solvers.dynamics import Dynamics

Header = dict[str, Any]
SharedGerms = Callable[[tuple[Germ, ...]], tuple[Germ, ...]]

_HISTORY_ARRAYS = (*TABLES, "coefficients", "tally")


def encode_result(result: ResultParts) -> tuple[Header, Arrays]:
    """Return the header and the arrays of a result's file."""
    history = result._history
    arrays = {name: getattr(history, name) for name in _HISTORY_ARRAYS}
    arrays |= {
        "report": to_table(history.report),
        "tally": to_table(history.tally),
        "data": result.data.to_numpy(float),
    }
    encoding.encode_sums(history.mixtures, "mixtures", arrays)
    encoder = Encoder(arrays)
    start = history.start
    header = encoding.encode_dynamics(result._dynamics, result._discretisation) | {
        "kind": result.kind,
        **encoder.state(history.prior, "prior"),
        "later_transforms": encoding.encode_transforms(history.transforms),
        "route": encoder.route(history.route),
        "initial_function": encoder.distribution(None if start is None else start.function, "initial_function"),
        "function": encoder.distribution(history.function, "function"),
        "parts": encoder.parts,
        "check": asdict(history.check),
        "as_stated": history.as_stated,
        "sensor_limit": history.sensor_limit,
        "families": encoding.encode_basis(history.basis, "basis", arrays),
        "shared_germs": len(history.germs.shared),
        "germ_names": [germ.name for germ in history.germs.shared],
        "unrelated": history.germs.reason,
        "columns": list(result.data.columns),
        "index": encoding.encode_index(result.data.index, arrays),
        "start": encode_timeline(result._timeline, arrays),
        "correlated_noise": result._noise_is_correlated,
    }
    optional = {"knots": history.knots, "modes": history.modes, "noise_variances": result._noise_variances}
    if history.germs.own_families and history.germs.correlations is not None:
        optional["correlations"] = history.germs.correlations()
    if start is not None:
        optional["initial"] = start.coefficients
        optional["initial_moments"] = None if start.function is None else np.array(start.moments)
    arrays |= {name: array for name, array in optional.items() if array is not None}
    return header, arrays


def load_parts(header: Header, arrays: Arrays, model: BaseModel, common: SharedGerms = tuple) -> ResultParts:
    """Rebuild a result. `common` exchanges its new germs for those that it has in common with other results."""
    dynamics, discretisation = encoding.decode_dynamics(header, model)
    timeline = decode_timeline(header["start"], arrays, dynamics)
    dynamics = dynamics.along(timeline)
    history = _decode_history(header, arrays, dynamics, timeline, common)
    index = encoding.decode_index(header["index"], arrays, timeline.start.clock)
    data = pd.DataFrame(arrays["data"], index, header["columns"])
    is_correlated = bool(header.get("correlated_noise"))
    variances = arrays.get("noise_variances")
    return ResultParts(header["kind"], data, history, dynamics, discretisation, variances, is_correlated)


def _decode_history(
    header: Header, arrays: Arrays, dynamics: Dynamics, timeline: Timeline, common: SharedGerms
) -> History:
    basis = encoding.decode_basis(header["families"], "basis", arrays)
    count = header["shared_germs"]
    named = zip(new_germs(basis.families[:count]), header["germ_names"], strict=True)
    shared = common(tuple([replace(germ, name=name) for germ, name in named]))
    correlations = partial(np.asarray, arrays["correlations"]) if "correlations" in arrays else None
    is_forecast = header["kind"] == "forecast"
    own_name = PROCESS_NOISE if is_forecast and correlations else None
    germs = RowGerms(shared, basis.families[count:], correlations, header["unrelated"], own_name=own_name)

    # A saved distribution may be a function that runs the model.
    for_runs = replace(dynamics, precise=True, sensor_noise={})
    decoder = Decoder(arrays, header["parts"], for_runs, shared if is_forecast else ())
    prior = replace(decoder.state(header, "prior"), setting=timeline.start)
    transforms = dynamics.later_transforms(prior.series.transforms)
    if header.get("later_transforms"):
        transforms = encoding.decode_transforms(header["later_transforms"])

    tables: dict[str, Any] = {name: arrays[name] for name in _HISTORY_ARRAYS}
    tables |= {"report": Report.from_table(arrays["report"]), "tally": Tally.from_table(arrays["tally"])}
    history = History(
        prior,
        basis,
        transforms,
        germs,
        **tables,
        check=Check(**header.get("check", {})),
        function=decoder.distribution(header["function"]),
        mixtures=encoding.decode_sums("mixtures", arrays, len(prior)),
        unmoved=int(np.count_nonzero(tables["times"] <= prior.time)) if is_forecast else 0,
        route=decoder.route(header["route"]),
        knots=arrays.get("knots"),
        modes=arrays.get("modes"),
        as_stated=header.get("as_stated", False),
        timeline=timeline,
        sensor_limit=float(header.get("sensor_limit", np.inf)),
    )
    rows = len(history.times)
    if history.coefficients.shape[1:] != (len(prior), basis.size) or history.means.shape != (rows, len(prior)):
        raise ValueError("the arrays do not fit the model")
    if history.route is not None and history.function is not None and history.function.cells is None:
        history.given = Selection(history.route.start, dynamics.uncertain)
    if header["kind"] == "smoothed":
        function = decoder.distribution(header["initial_function"])
        moments = None if function is None else Moments(*arrays["initial_moments"])
        history.open_with(arrays["initial"], function, moments)
    return history
