"""Settings and timelines as JSON data with named arrays, and back."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.regimen import Cycle, Regimen, Train
from pcefilt.modelling.setting import Period, Setting
from pcefilt.modelling.timeline import Timeline
from pcefilt.results.saved.description import build_expression, describe_expression
from pcefilt.results.saved.encoding import Arrays, decode_clock
from pcefilt.solvers.dynamics import Dynamics


def encode_setting(setting: Setting) -> dict[str, Any]:
    """Return a setting as JSON data. Its known parameters are left out, as the file has those of the dynamics."""
    data = asdict(replace(setting, regimen=Regimen()))
    del data["known"], data["regimen"]
    if setting.regimen != Regimen():
        data["regimen"] = _encode_regimen(setting.regimen)
    data["periods"] = {name: period._asdict() for name, period in setting.periods.items()}
    return data


def decode_setting(data: dict[str, Any], dynamics: Dynamics) -> Setting:
    periods = {name: Period(**period) for name, period in data["periods"].items()}
    clock = decode_clock(data["clock"])
    doubts = tuple(data["doubts"])
    regimen = _decode_regimen(data["regimen"], dynamics.model) if "regimen" in data else Regimen()
    known = dict(dynamics.known)
    return replace(Setting(**data), clock=clock, known=known, periods=periods, doubts=doubts, regimen=regimen)


def _encode_regimen(regimen: Regimen) -> dict[str, Any]:
    baseline = [[name, describe_expression(value)] for name, value in regimen.baseline]
    return {"trains": regimen.trains, "baseline": baseline, "cycle": regimen.cycle, "layout": regimen.layout}


def _decode_regimen(data: dict[str, Any], model: BaseModel) -> Regimen:
    cycle = None
    if data["cycle"] is not None:
        times, inputs, trains = data["cycle"]
        if np.shape(inputs) != (len(times), model.input_width):
            raise ValueError("the cycle does not fit the model")
        cycle = Cycle(tuple(times), tuple(map(tuple, inputs)), _decode_trains(trains, model))
    baseline = tuple((name, build_expression(tree)) for name, tree in data["baseline"])
    return Regimen(_decode_trains(data["trains"], model), baseline, cycle, tuple(data["layout"]))


def _decode_trains(rows: list[Any], model: BaseModel) -> tuple[Train, ...]:
    trains = tuple(Train._make([*row[:-1], tuple(row[-1])]) for row in rows)
    if any(len(train.inputs) != len(model.inputs) or train.route not in range(len(model.doses)) for train in trains):
        raise ValueError("the doses do not fit the model")
    return trains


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
