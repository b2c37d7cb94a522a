"""Makes each event happen once, also at the start of a run, in rows at one time, and when a run is continued.

Every method carries the states from one time to a later one, and meets the events after the first time up to and at the
second. So where an event must come between two things at one instant, they are set a few roundings apart.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from pcefilt.io.clock import Clock
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.rows import Rows, input_table, is_same_instant, marks_of, tick
from pcefilt.modelling.symbols import real_symbol
from pcefilt.runtime.errors import ModelError, warn_accuracy

Past = tuple[float, ...]
"""What a state has behind it at its own instant: the time, whether scheduled events happened, the inputs, and how many
rows have set off each trigger. It is empty for a new prior, and for a model without events."""


def known_times(times: Iterable[sp.Expr], known: Mapping[str, float]) -> list[float]:
    """Those of the `times` of an event that the `known` parameters fix."""
    values, found = {real_symbol(name): sp.Float(value) for name, value in known.items()}, []
    for time in times:
        if (value := time.xreplace(values)).is_number:
            if not value.is_real:
                raise ModelError(f"The time {time} of an event comes to {value}. Correct its parameters.")
            found.append(float(value))
    return found


def _schedule(model: BaseModel, known: Mapping[str, float]) -> np.ndarray:
    return np.sort(known_times((time for event in model.events for time in event.times), known))


def warn_of_earlier_events(
    model: BaseModel, known: Mapping[str, float], t0: float, past: Past, inputs: Any = None
) -> None:
    """For a start that the user left to the first row."""
    times = _schedule(model, known)
    if model.triggers and inputs is not None:
        known_times, values = input_table(model, inputs, t0, Clock())
        times = np.append(times, known_times[marks_of(model, values).any(axis=1)])
    if not past and (earlier := times[times < t0 - tick(t0)]).size:
        warn_accuracy(
            f"The prior holds at the first time, {t0:g}, so the event at {earlier.min():g} does not happen. Pass "
            f"t0={earlier.min():g} to include it, or t0={t0:g} if the prior already does."
        )


class Placed(NamedTuple):
    """The start and the rows as the methods take them, and the `Past` of each row if the model has events."""

    t0: float
    rows: Rows
    pasts: np.ndarray | None = None


def place(
    model: BaseModel,
    known: Mapping[str, float],
    t0: float,
    rows: Rows,
    past: Past,
    *,
    overlaps: bool = True,
    starts: bool = False,
) -> Placed:
    """With `overlaps`, the rows at the start may repeat those of the `past`, whose events then do not happen again.

    With `starts`, some states are yet to be filled in from the parameters, which is like an event.
    """
    if not model.events:
        return Placed(t0 - tick(t0) if starts and rows.times[0] == t0 else t0, rows)
    count, schedule = len(model.inputs), _schedule(model, known)
    past = past if past and is_same_instant(t0, past[0]) else ()
    first = np.append(rows.inputs[0, :count], np.zeros(model.input_width - count))
    before = np.array(past[2:]) if len(past) == 2 + len(first) else first
    times, inputs = np.array(rows.times), np.array(rows.inputs)
    marks, at_start = inputs[:, count:], is_same_instant(times, t0)
    if overlaps:
        marks[at_start[:, None] & (np.cumsum(marks, axis=0) <= before[count:])] = 0.0
    is_due = (np.abs(schedule - t0) <= tick(t0) / 4).any() and not (past and past[1])
    start = t0 - tick(t0) if is_due or (starts and at_start[0]) or (not past and marks[at_start].any()) else t0
    moves: Any = marks.any(axis=1) | np.diff(inputs[:, :count], axis=0, prepend=before[None, :count]).any(axis=1)
    pasts, last = np.column_stack([times, np.zeros(len(times)), inputs]), start
    for row, time in enumerate(rows.times):
        times[row] = last = max(time, last + moves[row] * tick(last))
        if row and is_same_instant(time, rows.times[row - 1]):
            pasts[row, 2 + count :] += pasts[row - 1, 2 + count :]
        elif at_start[row]:
            pasts[row, 2 + count :] += before[count:]
    nearest = np.append(schedule, np.inf)[np.searchsorted(schedule, times - 16 * tick(times))]
    pasts[:, 1] = nearest <= times + tick(times) / 4
    return Placed(float(start), rows._replace(times=times, inputs=inputs), pasts)


def place_from_first(model: BaseModel, known: Mapping[str, float], rows: Rows, past: Past) -> Placed:
    """The same for rows of which the first is the start."""
    if not model.events:
        return Placed(float(rows.times[0]), rows)
    t0, later, pasts = place(model, known, rows.times[0], rows.part(1, len(rows.times)), past)
    inputs = np.vstack([rows.inputs[:1], later.inputs])
    if len(past) == 2 + model.input_width and later.times[0] <= t0 + 32 * tick(t0):
        inputs[0, : len(model.inputs)] = past[2 : 2 + len(model.inputs)]
    assert pasts is not None
    return Placed(t0, rows._replace(times=np.append(t0, later.times), inputs=inputs), np.vstack([pasts[:1], pasts]))
