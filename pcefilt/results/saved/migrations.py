"""Brings what earlier releases saved up to date, so that the decoders need to know only today's layout."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.filters.gauss_newton import GaussNewton
from pcefilt.filters.moment_matching import with_moments
from pcefilt.filters.thresholds import Thresholds
from pcefilt.filters.window_filter import has_too_many_pairs
from pcefilt.io.clock import Clock
from pcefilt.io.zones import name_in
from pcefilt.modelling.base_model import BaseModel
from pcefilt.results.recent_doubts import MOST_EVIDENCE
from pcefilt.results.saved.encoding import Arrays
from pcefilt.results.saved.older_paths import convert_paths
from pcefilt.results.saved.older_timelines import add_settings, add_timeline
from pcefilt.results.saved.tracker_file import TrackerParts

Header = dict[str, Any]


def migrate(kind: str, header: Header, arrays: Arrays, model: BaseModel) -> None:
    """Change the `header` and `arrays` of a file, in place, to those that this release would have written."""
    model = model._working()
    if kind == "tracker":
        _migrate_tracker(header, arrays, model)
    elif kind == "result":
        _migrate_result(header, arrays, model)
    elif kind == "experiments":
        for number, experiment in enumerate(header["experiments"]):
            places = experiment["arrays"]
            own = {name: arrays[place] for name, place in places.items()}
            _migrate_result(experiment["header"], own, model)
            for name in own.keys() - places.keys():
                places[name] = f"{name} of experiment {number}"
                arrays[places[name]] = own[name]


def _add_missing(mapping: dict[str, Any], **defaults: Any) -> None:
    mapping.update(defaults | mapping)


def _migrate_dynamics(header: Header) -> None:
    _add_missing(header, noise_parameters=[], start_parameters=[], starts=[], error_columns={})


def _migrate_result(header: Header, arrays: Arrays, model: BaseModel) -> None:
    _migrate_dynamics(header)
    if "start" in header:  # Format 3 introduced this key.
        return
    if header["clock"]["zone"] is None:
        header["clock"]["zone"] = _zone_from_repr(header["index"]["zone"], header["clock"]["origin"])
    add_timeline(model, header, arrays)
    convert_paths(header, arrays)


def _zone_from_repr(text: str | None, origin: str) -> str | None:
    """Return the name of a zone that format 1 kept only as its repr, or None to keep the offset of `origin`."""
    if text is None or not text.startswith(("tzfile(", "tzlocal(", "zoneinfo.")):
        return None
    name = name_in(text)
    if name is None:
        return None
    # "Local" meant the writer's zone, which need not be the reader's.
    start = pd.Timestamp(origin)
    return name if start.tz_convert(name).utcoffset() == start.utcoffset() else None


def _migrate_tracker(header: Header, arrays: Arrays, model: BaseModel) -> None:
    _migrate_dynamics(header)
    _add_missing(header, gate_by="row", max_delay=0.0, fixed_starts=[], doubts=[], clock=asdict(Clock()))
    progress = header["progress"]
    if progress.pop("warned", False):
        progress["doubts"] = ["The tracker warned that its data miss their forecasts, before it was saved."]
    if "now" not in progress:
        add_settings(model, progress)
    if "watch" not in progress:
        _add_watch(progress)
    header["method"]["fields"].pop("edition", None)
    if "memory_cursor" in arrays:
        _unroll_window(arrays)
    if "memory_point" in arrays:
        _complete_window(arrays)


def _add_watch(progress: Header) -> None:
    """Turn an older tracker's permanent doubt into one of today's, which ends once the data fit again."""
    progress["watch"] = {"rejected_in_a_row": progress.get("rejected_in_a_row", [])}
    if progress.get("doubts"):
        progress["watch"] |= {"evidence": MOST_EVIDENCE, "doubts": {"misfit": progress["doubts"][0]}}


def _unroll_window(arrays: Arrays) -> None:
    """Convert the Gauss-Newton window of format 1, which was held in ring buffers, to arrays in order of time."""
    oldest, newest, last_at_prior, last_full_pass, _ = arrays.pop("memory_cursor")
    if not 0 <= newest - oldest < len(arrays["memory_times"]):
        raise ValueError("the window is longer than its ring")
    epochs = np.arange(oldest, newest + 1)
    old = {}
    for name in list(arrays):
        if name.startswith("memory_"):
            ring = arrays.pop(name)
            old[name.removeprefix("memory_")] = ring[epochs % len(ring)]
    arrays.update(
        memory_time=old["times"],
        memory_inputs=old["inputs"],
        memory_values=old["values"],
        memory_point=old["points"],
        memory_expansion=old["shapes"],
        memory_belief=old["filtered"][0],
        memory_transition=old["transitions"],
        memory_transition_centre=old["centres"][:, 0],
        memory_transition_correction=old["tilts"][:, 0],
        memory_sensors=old["sensors"],
        memory_sensors_centre=old["centres"][:, 1],
        memory_sensors_correction=old["tilts"][:, 1],
        memory_sensor_error=old["scores"][:, 3],
        memory_transition_error=old["scores"][:, 4],
        memory_pieces=old["scores"][:, 6].astype(int),
        memory_at_prior=epochs <= last_at_prior,
        memory_revisited=epochs <= last_full_pass,
    )


def _complete_window(arrays: Arrays) -> None:
    """Add the arrays that the Gauss-Newton window has gained since format 1."""
    times = arrays["memory_time"]
    values = arrays["memory_values"]
    epochs, sensors = values.shape
    _add_missing(
        arrays,
        memory_between_rows=np.isnan(values).all(axis=1) & (times < times[-1]),
        memory_spread=np.ones(epochs),
        memory_nonlinear_share=np.zeros(epochs),
        memory_details=np.zeros((epochs, 2, sensors)),
        memory_latest=np.full((epochs, sensors), np.nan),
        memory_levels=np.zeros((epochs, sensors)),
    )


def on_todays_basis(parts: TrackerParts) -> TrackerParts:
    """Drop the mixed terms that the Gauss-Newton filter once kept for many states, and keep the mean and covariance."""
    if parts.memory is None or parts.last is None or not isinstance(parts.method, GaussNewton):
        return parts
    variables = len(parts.problem.prior)
    terms = 1 + 2 * variables
    expansions = parts.memory["expansion"]
    if expansions.shape[-1] == terms or not has_too_many_pairs(parts.problem, Thresholds()):
        return parts
    linear_parts = np.zeros((len(expansions), variables, terms))
    linear_parts[..., : 1 + variables] = expansions[..., : 1 + variables]
    coefficients = with_moments(linear_parts[-1:], parts.last.coefficients, variables)
    return parts._replace(
        memory={**parts.memory, "expansion": linear_parts}, last=parts.last._replace(coefficients=coefficients)
    )
