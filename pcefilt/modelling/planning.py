"""Builds the `Timeline` of a run, from rows of data or from the times of a forecast."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.cycles import with_cycle
from pcefilt.modelling.inputs import InputTable, fill_gaps, sets_off
from pcefilt.modelling.instants import is_before, rounded_onto, tick
from pcefilt.modelling.schedule import scheduled_times
from pcefilt.modelling.setting import Setting
from pcefilt.modelling.starts import Start, names_in, orbit_period
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.symbols import symbol_names
from pcefilt.modelling.timeline import Timeline
from pcefilt.modelling.totals import Total
from pcefilt.runtime.errors import DataError

_STEP_ROUNDING = 1e-6  # of the step of a map


class _DraftRows(NamedTuple):
    """The rows of a timeline while it is being built, in order of time.

    Attributes
    ----------
    times : (rows,) array
    inputs : (rows, inputs) array
        The values that were given, with NaN in the gaps.
    is_read : (rows, sensors) array of bool
        Which sensors have a reading.
    is_asked : (rows,) array of bool
        Which rows the user asked for. The others only change an input or begin the period of a total.
    """

    times: np.ndarray
    inputs: np.ndarray
    is_read: np.ndarray
    is_asked: np.ndarray

    def take(self, rows: np.ndarray | slice) -> _DraftRows:
        return _DraftRows(*(array[rows] for array in self))

    def with_rows(self, table: InputTable) -> _DraftRows:
        """Return the draft with the rows of `table` too. They come before those that it has at the same time."""
        if not len(table.times):
            return self
        count = len(table.times)
        added = (table.times, table.values, np.zeros((count, self.is_read.shape[1]), bool), np.zeros(count, bool))
        joined = _DraftRows(*(np.concatenate(pair) for pair in zip(added, self, strict=True)))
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
    """Return the timeline of rows of data. It adds a row of its own only where the period of a total begins.

    Parameters
    ----------
    is_read : (rows, sensors) array of bool
        Which sensors have a reading in each row of the `table`.
    starts : tuple of Start
        The initial values that are yet to be worked out from the parameters.
    may_overlap : bool
        Whether the first rows may repeat the last ones of the run that ended at `start`. Their events then do not
        happen again.
    readings_to_come : mapping, optional
        For a sensor of a total, the times of any readings after these rows.
    """
    draft = _DraftRows(_not_before_start(start, table.times), table.values, is_read, np.ones(len(table.times), bool))
    for total in _totals(model, start):
        is_own = is_read[:, total.column]
        is_for_a_dose = sets_off(model, table.values).any(axis=1) & ~is_read.any(axis=1)
        total.check_blanks(draft.times[is_own], draft.times[~is_own & ~is_for_a_dose])
    timeline = _ready_to_run(_timeline_of_draft(model, start, draft, starts, may_overlap, readings_to_come or {}))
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

    With `reads_totals`, a sensor of a total is read at each of the times whose period overlaps no earlier one.
    """
    if is_before(times[0], start.time):
        raise DataError(
            f"A forecast cannot go back to {times[0]:.15g} from its start at {start.time:.15g}. Ask for later times. "
            "For an estimate among the data, add a row of NaN to them and use pf.smooth."
        )
    times = _not_before_start(start, times)
    is_read = np.ones((len(times), len(model.sensors)), bool)
    for total in _totals(model, start):
        is_read[:, total.column] = reads_totals and total.can_be_read(times)
    table = table.from_start(start.time)
    table = table._replace(times=rounded_onto(table.times, np.append(start.time, times)))
    start = replace(start, inputs={**start.inputs, **table.carried_to(model, start.time)})
    later = InputTable(*(array[table.times >= start.time] for array in table))
    asked = _DraftRows(*InputTable.blank(model, times), is_read, np.ones(len(times), bool))
    draft = _in_order_of_record(model, asked, later) if model.doses else asked.with_rows(later)
    timeline = _timeline_of_draft(model, start, _merge_input_rows(draft), starts, may_overlap, {})
    return _ready_to_run(_without_needless_rows(timeline))


def _not_before_start(start: Setting, times: np.ndarray) -> np.ndarray:
    """Refuse `times` before the start, and set those equal to it that differ from it only by rounding."""
    if is_before(start.time, times[0]):
        return times
    if is_before(times[0], start.time):
        raise DataError(
            f"The start {start.time:.15g} must not be after the first time, {times[0]:.15g}. Pass an earlier t0."
        )
    return np.where(is_before(start.time, times), times, start.time)


def _totals(model: BaseModel, start: Setting) -> list[Total]:
    sensors = enumerate(model.sensors.items())
    return [Total(name, sensor, column, start) for column, (name, sensor) in sensors if sensor.total]


def _in_order_of_record(model: BaseModel, asked: _DraftRows, record: InputTable) -> _DraftRows:
    """Join the rows that were `asked` for with those of a dosing record, so that a trough stays before its dose.

    If a time is asked for as often as the record has rows at that time, each request follows one of those rows. The
    same holds for its rows without a dose. Otherwise the requests come after all the rows at that time.
    """
    places = np.full(len(asked.times), np.inf)
    is_dose = ~np.isnan(record.values[:, model.inputs.index("AMT")])
    for time in np.unique(record.times[is_dose]):
        wanted = np.flatnonzero(asked.times == time)
        is_then = record.times == time
        for rows in (np.flatnonzero(is_then), np.flatnonzero(is_then & ~is_dose)):
            if len(rows) == len(wanted):
                places[wanted] = rows + 0.5
    times = np.concatenate([record.times, asked.times])
    in_time = np.argsort(times, kind="stable")
    places = np.concatenate([np.arange(len(record.times)), places])
    return asked.with_rows(record).take(np.lexsort((places[in_time], times[in_time])))


def _merge_input_rows(draft: _DraftRows) -> _DraftRows:
    """Merge each row of inputs into the next row, if that one was asked for and has the same time."""
    is_shared = ~draft.is_asked[:-1] & draft.is_asked[1:] & (np.diff(draft.times) == 0)
    shared = np.flatnonzero(is_shared)
    draft.inputs[shared + 1] = draft.inputs[shared]
    return draft.take(np.append(~is_shared, True))


def _timeline_of_draft(
    model: BaseModel,
    start: Setting,
    draft: _DraftRows,
    starts: tuple[Start, ...],
    may_overlap: bool,
    readings_to_come: Mapping[str, np.ndarray],
) -> Timeline:
    """Fill the gaps in the inputs of a draft, and mark the rows that set off events."""
    draft, period_ends = _with_period_ends(model, start, draft, readings_to_come)
    start, inputs = _filled_inputs(model, start, draft, starts)
    triggers = sets_off(model, draft.inputs)
    if may_overlap:
        _unmark_repeats(model, start, draft, triggers)
    marks = np.concatenate([triggers, period_ends], axis=1, dtype=float)
    timeline = Timeline(model, start, draft.times, inputs, marks, np.flatnonzero(draft.is_asked))
    period = orbit_period(starts)
    return timeline if period is None else with_cycle(timeline, period)


def _without_needless_rows(timeline: Timeline) -> Timeline:
    """Drop the rows after the last reported one, and the unreported rows at which nothing changes."""
    previous = np.vstack([timeline.start_inputs[: len(timeline.model.inputs)], timeline.inputs[:-1]])
    is_kept = (timeline.inputs != previous)[:, : len(timeline.model.own_inputs)].any(axis=1)
    if timeline.model.interpolation == "linear":  # A ramp needs the row at which it begins, too.
        is_kept[:-1] |= is_kept[1:]
    is_kept |= timeline.marks.any(axis=1)
    is_kept[timeline.reported] = True
    is_kept[timeline.reported[-1] + 1 :] = False
    return replace(
        timeline,
        times=timeline.times[is_kept],
        inputs=timeline.inputs[is_kept],
        marks=timeline.marks[is_kept],
        reported=np.cumsum(is_kept)[timeline.reported] - 1,
    )


def _ready_to_run(timeline: Timeline) -> Timeline:
    """Check the steps of a map, and move the solver's start ahead of any events at the first time."""
    if timeline.model.is_discrete:
        _check_whole_steps(timeline.model, timeline.start.time, timeline.times)
    if _has_events_at_start(timeline):
        return replace(timeline, start=_just_before(timeline.start))
    return timeline


def _with_period_ends(
    model: BaseModel, start: Setting, draft: _DraftRows, readings_to_come: Mapping[str, np.ndarray]
) -> tuple[_DraftRows, np.ndarray]:
    """Add a row wherever the period of a reading begins, and return which rows end the period of each total."""
    totals = _totals(model, start)
    readings = {}
    for total in totals:
        own = draft.times[draft.is_read[:, total.column]]
        readings[total.name] = np.append(own, readings_to_come.get(total.name, ()))
        missing = total.missing_rows(readings[total.name], draft.times)
        draft = draft.with_rows(InputTable.blank(model, missing))
    ends = np.zeros((len(draft.times), len(totals)), bool)
    for place, total in enumerate(totals):
        ends[:, place] = total.period_ends(draft.times, draft.is_read[:, total.column], readings[total.name])
    return draft, ends


def _filled_inputs(
    model: BaseModel, start: Setting, draft: _DraftRows, starts: tuple[Start, ...]
) -> tuple[Setting, np.ndarray]:
    """Return the start with the inputs that hold there, and the inputs of all rows."""
    if not model.inputs:
        return start, draft.inputs
    at_start = [_value_at_start(name, start, draft, column) for column, name in enumerate(model.inputs)]
    times = np.concatenate([[start.time], draft.times])
    inputs = fill_gaps(model, times, np.concatenate([[at_start], draft.inputs]))
    for column, name in enumerate(model.inputs):
        if not math.isnan(at_start[column]):
            continue
        is_missing = np.isnan(inputs[:, column])
        if name in model.dose_inputs:  # No dose has been given yet.
            inputs[is_missing, column] = 0.0
            continue
        if acts_on_states(model, name, starts):
            raise _missing_input(name, start.time, times[~is_missing])
        too_early = draft.times[is_missing[1:] & _readings_with(model, name, draft.is_read)]
        if len(too_early):
            raise _missing_input(name, too_early[0], times[~is_missing])
        # Nothing depends on the input yet, but a solver needs a number.
        inputs[is_missing, column] = 0.0 if is_missing.all() else inputs[~is_missing, column][0]
    return replace(start, inputs=dict(zip(model.inputs, inputs[0].tolist(), strict=True))), inputs[1:]


def _value_at_start(name: str, start: Setting, draft: _DraftRows, column: int) -> float:
    """Return an input's value before the first row, or NaN. A new prior takes the first value given at its time."""
    if name in start.inputs and not start.is_initial:
        return start.inputs[name]
    given = draft.inputs[(draft.times == start.time) & ~np.isnan(draft.inputs[:, column]), column]
    return given[0] if len(given) else start.inputs.get(name, math.nan)


def acts_on_states(model: BaseModel, name: str, starts: tuple[Start, ...] = ()) -> bool:
    """Return whether the states depend on an input, other than through the events that it sets off."""
    if not isinstance(model, SymbolicModel):
        return True
    expressions = [*model.equations.values(), *model.diffusion.values(), *model.jump_expressions(ignored_trigger=name)]
    return name in symbol_names(expressions) or (name not in model.triggers and name in names_in(model, starts))


def _readings_with(model: BaseModel, name: str, is_read: np.ndarray) -> np.ndarray:
    """Return which rows have a reading that depends on an input."""
    sensors = enumerate(model.sensors.values())
    columns = [column for column, each in sensors if name in symbol_names([each.expression, *each.noise.expressions])]
    if columns or name in model.triggers:
        return np.any(is_read[:, columns], axis=1)
    return np.any(is_read, axis=1)  # It may be in a noise level, which is not part of the model.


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


def _unmark_repeats(model: BaseModel, start: Setting, draft: _DraftRows, triggers: np.ndarray) -> None:
    """Clear the `triggers` of the rows at the start that repeat the last rows of the run before it."""
    for column, name in enumerate(model.triggers):
        at_start = np.flatnonzero(triggers[:, column] & (draft.times == start.time))
        repeats = at_start[: start.triggered.get(name, 0)]
        if len(repeats) and draft.inputs[repeats[-1], model.inputs.index(name)] == start.inputs[name]:
            triggers[repeats, column] = False


def _check_whole_steps(model: BaseModel, t0: float, times: np.ndarray) -> None:
    steps = (times - t0) / model.dt
    is_off = np.abs(steps - np.rint(steps)) > _STEP_ROUNDING
    if is_off.any():
        raise DataError(
            f"A discrete model takes a step every {model.dt:g}, but {times[is_off.argmax()]:g} is not a whole number "
            f"of steps after {t0:g}. Put the rows on its steps, or give the model another dt."
        )


def _has_events_at_start(timeline: Timeline) -> bool:
    """Return whether events at the time of the start are yet to happen, so that the start must come before them."""
    model = timeline.model
    start = timeline.start
    if not model.has_events or start.is_after_schedule:
        return False
    if start.is_initial and start.regimen.trains:  # The doses of a periodic start's earlier periods begin here.
        return True
    is_scheduled = np.abs(scheduled_times(model, start.known) - start.time) <= tick(start.time) / 4
    return bool(is_scheduled.any() or (start.is_initial and timeline.marks[timeline.times == start.time].any()))


def _just_before(start: Setting) -> Setting:
    """Return the start with its solver's time a tick earlier, so that the events at its time are still to come."""
    if start.is_after_schedule:  # Those events would happen again.
        return start
    return replace(start, solver_time=float(start.time - tick(start.time)))
