"""Settings and timelines as JSON data with named arrays, and back."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from pcefilt.modelling.setting import Period, Setting
from pcefilt.modelling.timeline import Timeline
from pcefilt.results.saved.encoding import Arrays, decode_clock
from pcefilt.solvers.dynamics import Dynamics


def encode_setting(setting: Setting) -> dict[str, Any]:
    """Return a setting as JSON data. Its known parameters are left out, as the file has those of the dynamics."""
    data = asdict(setting)
    del data["known"]
    data["periods"] = {name: period._asdict() for name, period in setting.periods.items()}
    return data


def decode_setting(data: dict[str, Any], dynamics: Dynamics) -> Setting:
    periods = {name: Period(**period) for name, period in data["periods"].items()}
    clock = decode_clock(data["clock"])
    doubts = tuple(data["doubts"])
    return replace(Setting(**data), clock=clock, known=dict(dynamics.known), periods=periods, doubts=doubts)


def encode_timeline(timeline: Timeline, arrays: Arrays) -> dict[str, Any]:
    """Add the rows of a timeline to `arrays`, and return its start."""
    arrays["timeline_times"] = timeline.times
    arrays["timeline_inputs"] = timeline.inputs
    arrays["timeline_marks"] = timeline.marks
    arrays["timeline_reported"] = timeline.reported.astype(np.int64)
    return encode_setting(timeline.start)


def decode_timeline(start: dict[str, Any], arrays: Arrays, dynamics: Dynamics) -> Timeline:
    model = dynamics.model
    times, inputs, marks = (arrays[f"timeline_{name}"].astype(float) for name in ("times", "inputs", "marks"))
    # Compiled code reads these without looking at their bounds.
    if inputs.shape != (len(times), len(model.inputs)) or np.hstack([inputs, marks]).shape[1] != model.input_width:
        raise ValueError("the timeline does not fit the model")
    return Timeline(model, decode_setting(start, dynamics), times, inputs, marks, arrays["timeline_reported"])
