"""Works out the timeline of a result, and the settings of a tracker, from what formats 1 and 2 kept.

They kept a *past* for each state of a model with events: the time, whether scheduled events had happened, the inputs,
and how many rows at that time had set off each trigger and ended each total.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.io.clock import Clock
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.inputs import fill_gaps
from pcefilt.modelling.instants import is_same_instant
from pcefilt.modelling.setting import Period, Setting
from pcefilt.modelling.timeline import Timeline
from pcefilt.results.saved.encoding import Arrays
from pcefilt.results.saved.timeline_encoding import encode_setting, encode_timeline

_FIRST_INPUT = 2  # The place of the first input in a past.


def add_timeline(model: BaseModel, header: dict[str, Any], arrays: Arrays) -> None:
    """Add the timeline to the `header` and the `arrays` of an older result."""
    count = len(model.inputs)
    times = arrays["times"]
    start = _setting(model, header["t0"], header.get("past", ()))
    if "pasts" in arrays:
        pasts = arrays["pasts"][: len(times)]
        times = pasts[:, 0]
        inputs = pasts[:, _FIRST_INPUT : _FIRST_INPUT + count]
        marks = _marks(pasts, header.get("past", ()), count)
    else:
        given = pd.DataFrame(arrays["data"], columns=header["columns"])[list(model.inputs)].to_numpy()
        inputs = pd.DataFrame(fill_gaps(model, times, given)).bfill().to_numpy()  # They were held backwards too.
        marks = np.zeros((len(times), 0))
    if len(times) and is_same_instant(start.time, times[0]):
        start = replace(start, time=float(times[0]))
    first_inputs = inputs[0].tolist() if len(times) else [0.0] * count
    held = dict(zip(model.inputs, first_inputs, strict=True)) | dict(start.inputs)
    start = replace(start, clock=Clock(**header.pop("clock")), inputs=held)
    header["start"] = encode_timeline(Timeline(model, start, times, inputs, marks, np.arange(len(times))), arrays)


def add_settings(model: BaseModel, progress: dict[str, Any]) -> None:
    """Put settings in the place of the times, the inputs and the past, in the `progress` of an older tracker."""
    t0 = progress.pop("t0")
    time = progress.pop("time")
    inputs = progress.pop("inputs")
    past = progress.pop("past", ())
    progress.update(start=None, now=None)
    if t0 is None and not past:
        return
    if time is None:
        is_continued = past and (t0 is None or is_same_instant(t0, past[0]))
        start = now = _setting(model, past[0], past) if is_continued else Setting.at(t0)
    else:
        start = Setting.at(t0)
        now = _setting(model, time, past)
        periods = {name: now.periods.get(name, Period(t0)) for name in model.totals}
        now = replace(now, inputs=dict(zip(model.inputs, inputs, strict=False)), is_initial=False, periods=periods)
    progress.update(start=encode_setting(start), now=encode_setting(now))


def _setting(model: BaseModel, solver_time: float, past: Sequence[float]) -> Setting:
    if len(past) != _FIRST_INPUT + model.input_width or not is_same_instant(solver_time, past[0]):
        return Setting.at(solver_time)
    counts = dict(zip(model.triggers + model.totals, past[_FIRST_INPUT + len(model.inputs) :], strict=True))
    return Setting(
        past[0],
        solver_time,
        inputs=dict(zip(model.inputs, past[_FIRST_INPUT:], strict=False)),
        is_initial=False,
        is_after_schedule=bool(past[1]),
        triggered={name: int(counts[name]) for name in model.triggers},
        periods={name: Period(past[0]) for name in model.totals if counts[name]},
    )


def _marks(pasts: np.ndarray, first_past: Sequence[float], input_count: int) -> np.ndarray:
    """Return the marks of each row, from their running counts within each instant."""
    first = first_past if len(first_past) == pasts.shape[1] else np.zeros(pasts.shape[1])
    previous = np.vstack([first, pasts[:-1]])[: len(pasts)]
    previous[~is_same_instant(pasts[:, 0], previous[:, 0])] = 0.0
    return (pasts - previous)[:, _FIRST_INPUT + input_count :]
