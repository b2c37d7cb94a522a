"""Builds the `Timeline` of a run, from rows of data or from the times of a forecast."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.inputs import InputTable, fill_gaps, sets_off
from pcefilt.modelling.instants import is_before, rounded_onto, tick
from pcefilt.modelling.schedule import scheduled_times
from pcefilt.modelling.setting import Setting
from pcefilt.modelling.starts import Start, names_in
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.timeline import Timeline
from pcefilt.modelling.totals import Total
from pcefilt.runtime.errors import DataError

_STEP_ROUNDING = 1e-6  # of the step of a map


class _Draft(NamedTuple):
    """Rows in order of time, with their given inputs, the sensors that they read, and whether they were asked for."""

    times: np.ndarray
    inputs: np.ndarray
    is_read: np.ndarray
    is_asked: np.ndarray

    def take(self, rows: np.ndarray | slice) -> _Draft:
        return _Draft(*(array[rows] for array in self))

    def with_rows(self, table: InputTable) -> _Draft:
        """Return the draft with the rows of `table` too. They come before those that it has at the same time."""
        if not len(table.times):
            return self
        count = len(table.times)
        added = (table.times, table.values, np.zeros((count, self.is_read.shape[1]), bool), np.zeros(count, bool))
        joined = _Draft(*(np.concatenate(pair) for pair in zip(added, self, strict=True)))
        return joined.take(np.argsort(joined.times, kind="stable"))


def plan_rows(
    model: BaseModel,
    start: Setting,
    table: InputTable,
    is_read: np.ndarray,
    starts: tuple[Start, ...] = (),
    *,
    may_overlap: bool = True,
    readings_to_come: Mapping[str, np.ndarray] | None = None,
) -> Timeline:
    """Return the timeline of rows of data. It reports those, and has more only where the period of a total begins.

    Parameters
    ----------
    is_read : (rows, sensors) array of bool
    starts : tuple of Start
        The initial values that are yet to be worked out from the parameters.
    may_overlap : bool
        Whether the first rows may repeat the last ones of the run that `start` ended.
    readings_to_come : mapping, optional
        For a sensor of a total, the times of any readings after these rows.
    """
    draft = _Draft(table.times, table.values, is_read, np.ones(len(table.times), bool))
    draft = _from_start(start, draft)
    is_blank = is_read.any(axis=1) | ~sets_off(model, table.values).any(axis=1)  # A row may be there for its dose.
    for total in _totals(model, start):
        is_own = is_read[:, list(model.sensors).index(total.name)]
        total.check_blanks(draft.times[is_own], draft.times[is_blank & ~is_own])
    timeline = _plan(model, start, draft, starts, may_overlap, readings_to_come or {})
    if starts and timeline.times[0] == start.time:  # Working out the initial values is like an event.
        return replace(timeline, start=_just_before(timeline.start))
    return timeline


def plan_times(
    model: BaseModel,
    start: Setting,
    times: np.ndarray,
    table: InputTable,
    starts: tuple[Start, ...] = (),
    *,
    may_overlap: bool = True,
    reads_totals: bool = True,
) -> Timeline:
    """Return the timeline of a forecast or a simulation. It reports `times`, and has rows where the inputs change.

    With `reads_totals`, the period of a total ends at each of the times at which it can.
    """
    if is_before(times[0], start.time):
        raise DataError(
            f"A forecast cannot go back to {times[0]:.15g} from its start at {start.time:.15g}. Ask for later times. "
            "For an estimate among the data, add a row of NaN to them and use pf.smooth."
        )
    no_inputs = np.full((len(times), len(model.inputs)), np.nan)
    draft = _Draft(times, no_inputs, np.ones((len(times), len(model.sensors)), bool), np.ones(len(times), bool))
    draft = _from_start(start, draft)
    for total in _totals(model, start):
        draft.is_read[:, list(model.sensors).index(total.name)] = reads_totals and total.can_be_read(draft.times)
    table = table.from_start(start.time)
    table = table._replace(times=rounded_onto(table.times, np.append(start.time, draft.times)))
    return _plan(model, start, _with_shared_rows(draft.with_rows(table)), starts, may_overlap, {})


def _from_start(start: Setting, draft: _Draft) -> _Draft:
    """Check that the rows are not before the start, and make times equal that differ from it only by rounding."""
    if is_before(draft.times[0], start.time):
        raise DataError(f"The start {start.time:.15g} must not be after the first time, {draft.times[0]:.15g}.")
    return draft._replace(times=np.where(is_before(start.time, draft.times), draft.times, start.time))


def _totals(model: BaseModel, start: Setting) -> list[Total]:
    return [Total(name, model.sensors[name], start) for name in model.totals]


def _with_shared_rows(draft: _Draft) -> _Draft:
    """Move the inputs of a row that was not asked for into the next, if that was asked for at the same time."""
    is_shared = ~draft.is_asked[:-1] & draft.is_asked[1:] & (np.diff(draft.times) == 0)
    shared = np.flatnonzero(is_shared)
    draft.inputs[shared + 1] = draft.inputs[shared]
    return draft.take(np.append(~is_shared, True))


def _plan(
    model: BaseModel,
    start: Setting,
    draft: _Draft,
    starts: tuple[Start, ...],
    may_overlap: bool,
    readings_to_come: Mapping[str, np.ndarray],
) -> Timeline:
    draft, period_ends = _with_period_ends(model, start, draft, readings_to_come)
    start, inputs = _inputs(model, start, draft, starts)
    triggers = sets_off(model, draft.inputs)
    if may_overlap:
        _unmark_repeats(model, start, draft, triggers)
    marks = np.hstack([triggers, period_ends]).astype(float)

    is_kept = draft.is_asked | marks.any(axis=1) | _changes_inputs(model, start, draft.times, inputs)
    is_kept &= draft.times >= start.time
    is_kept[np.flatnonzero(draft.is_asked)[-1] + 1 :] = False
    times = draft.times[is_kept]
    marks = marks[is_kept]
    if model.is_discrete:
        _check_whole_steps(model, start.time, times)
    if _has_events_at_start(model, start, times, marks):
        start = _just_before(start)
    return Timeline(model, start, times, inputs[is_kept], marks, np.flatnonzero(draft.is_asked[is_kept]))


def _with_period_ends(
    model: BaseModel, start: Setting, draft: _Draft, readings_to_come: Mapping[str, np.ndarray]
) -> tuple[_Draft, np.ndarray]:
    """Add a row wherever the period of a reading begins, and return which rows end the period of each total."""
    totals = _totals(model, start)
    columns = [list(model.sensors).index(name) for name in model.totals]
    readings = [
        np.append(draft.times[draft.is_read[:, column]], readings_to_come.get(total.name, ()))
        for total, column in zip(totals, columns, strict=True)
    ]
    for total, times in zip(totals, readings, strict=True):
        missing = total.missing_rows(times, draft.times)
        draft = draft.with_rows(InputTable(missing, np.full((len(missing), len(model.inputs)), np.nan)))
    ends = np.zeros((len(draft.times), len(totals)), bool)
    rows = draft.times >= start.time
    for place, total in enumerate(totals):
        ends[rows, place] = total.period_ends(draft.times[rows], draft.is_read[rows, columns[place]], readings[place])
    return draft, ends


def _inputs(model: BaseModel, start: Setting, draft: _Draft, starts: tuple[Start, ...]) -> tuple[Setting, np.ndarray]:
    """Return the start with the inputs that hold there, and the inputs of all rows."""
    if not model.inputs:
        return replace(start, inputs={}), draft.inputs
    first = int(np.searchsorted(draft.times, start.time))
    at_start = [_value_at_start(name, start, draft, column) for column, name in enumerate(model.inputs)]
    times = np.insert(draft.times, first, start.time)
    inputs = fill_gaps(model, times, np.insert(draft.inputs, first, at_start, axis=0))
    is_read = np.insert(draft.is_read, first, False, axis=0)
    for column in np.flatnonzero(np.isnan(inputs[first])):
        is_missing = np.isnan(inputs[:, column])
        name = model.inputs[column]
        needed = first if acts_on_states(model, name, starts) else _first_reading_with(model, name, is_read)
        if needed is not None and is_missing[needed]:
            raise _missing_input(name, times[needed], times[~is_missing])
        # Nothing depends on the input yet, but a solver needs a number.
        inputs[is_missing, column] = 0.0 if is_missing.all() else inputs[~is_missing, column][0]
    held = dict(zip(model.inputs, inputs[first].tolist(), strict=True))
    return replace(start, inputs=held), np.delete(inputs, first, axis=0)


def _value_at_start(name: str, start: Setting, draft: _Draft, column: int) -> float:
    """Return an input's value before any row at the start, or NaN if it is for earlier rows to say."""
    is_given = ~np.isnan(draft.inputs[:, column])
    at_start = draft.inputs[is_given & (draft.times == start.time), column]
    if len(at_start):
        return at_start[0] if start.is_initial else start.inputs.get(name, at_start[0])
    if np.any(is_given & (draft.times < start.time)):
        return np.nan
    return start.inputs.get(name, np.nan)


def acts_on_states(model: BaseModel, name: str, starts: tuple[Start, ...] = ()) -> bool:
    """Return whether the states depend on an input, other than through the events that it sets off."""
    if not isinstance(model, SymbolicModel):
        return True
    events = [expression for event in model.events if event.at != name for expression in event.expressions]
    expressions = [*model.equations.values(), *model.diffusion.values(), *events]
    return name in _names(expressions) or (name not in model.triggers and name in names_in(model, starts))


def _first_reading_with(model: BaseModel, name: str, is_read: np.ndarray) -> int | None:
    """Return the first row with a reading that depends on an input, if there is one."""
    sensors = list(model.sensors.values())
    columns = [
        place for place, each in enumerate(sensors) if name in _names([each.expression, *each.noise.expressions])
    ]
    if not columns and name not in model.triggers:  # It may be in a noise level, which is not part of the model.
        columns = list(range(len(sensors)))
    rows = np.flatnonzero(is_read[:, columns].any(axis=1))
    return int(rows[0]) if len(rows) else None


def _names(expressions: Collection[object]) -> set[str]:
    return {symbol.name for expression in expressions for symbol in getattr(expression, "free_symbols", ())}


def _missing_input(name: str, needed: float, given: np.ndarray) -> DataError:
    if not len(given):
        return DataError(
            f"The input {name!r} has no value. Give it one from time {needed:g} on, in its column of the data or by "
            f"inputs=, such as inputs={{{name!r}: 0.0}}."
        )
    return DataError(
        f"The input {name!r} is needed from time {needed:g}, but has its first value at {given[0]:g}. Until then it "
        f"may have been zero, or the same. Add a row at {needed:g} with its value."
    )


def _unmark_repeats(model: BaseModel, start: Setting, draft: _Draft, triggers: np.ndarray) -> None:
    """Clear the `triggers` of the rows at the start that repeat the last rows of the run before it."""
    for column, name in enumerate(model.triggers):
        at_start = np.flatnonzero(triggers[:, column] & (draft.times == start.time))
        repeats = at_start[: start.triggered.get(name, 0)]
        if len(repeats) and draft.inputs[repeats[-1], model.inputs.index(name)] == start.inputs[name]:
            triggers[repeats, column] = False


def _changes_inputs(model: BaseModel, start: Setting, times: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Return which rows the inputs cannot do without."""
    previous = np.vstack([inputs[:1], inputs[:-1]])
    previous[np.searchsorted(times, start.time)] = [start.inputs[name] for name in model.inputs]
    changes = (inputs != previous).any(axis=1)
    if model.interpolation == "linear":  # A ramp needs the row at which it begins, too.
        changes[:-1] |= changes[1:]
    return changes


def _check_whole_steps(model: BaseModel, t0: float, times: np.ndarray) -> None:
    steps = (times - t0) / model.dt
    is_off = np.abs(steps - np.rint(steps)) > _STEP_ROUNDING
    if is_off.any():
        raise DataError(
            f"A discrete model takes a step every {model.dt:g}, but {times[is_off.argmax()]:g} is not a whole number "
            f"of steps after {t0:g}. Put the rows on its steps, or give the model another dt."
        )


def _has_events_at_start(model: BaseModel, start: Setting, times: np.ndarray, marks: np.ndarray) -> bool:
    """Return whether events at the time of the start are yet to happen, and the start must make way for them."""
    if not model.events or start.is_after_schedule:
        return False
    is_scheduled = np.abs(scheduled_times(model, start.known) - start.time) <= tick(start.time) / 4
    return bool(is_scheduled.any() or (start.is_initial and marks[times == start.time].any()))


def _just_before(start: Setting) -> Setting:
    if start.is_after_schedule:  # Those events would happen again.
        return start
    return replace(start, solver_time=float(start.time - tick(start.time)))
