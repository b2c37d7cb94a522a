"""`Timeline`: the inputs and events of a run, row by row. Every entry point gets its rows from here."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import numpy as np

from pcefilt.io.dosing import READING
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.inputs import InputTable
from pcefilt.modelling.instants import is_same_instant, set_apart, tick
from pcefilt.modelling.regimen import Regimen, Train
from pcefilt.modelling.rows import Rows
from pcefilt.modelling.schedule import scheduled_times
from pcefilt.modelling.setting import Period, Setting


@dataclass(frozen=True, eq=False)
class Timeline:
    """The rows of one run, in the order in which they happen. `modelling.planning` builds it.

    Between two rows the inputs are held or go in a straight line. An interval holds the events after its start, up
    to and at its stop.

    Attributes
    ----------
    start : Setting
        The setting before the first row.
    times : (rows,) array
        The times as the user states them.
    inputs : (rows, inputs) array
        The inputs, without gaps.
    marks : (rows, triggers + totals) array
        How often each row sets off the events of each trigger, and ends the period of each total.
    reported : array of int
        The rows that a result shows.
    """

    model: BaseModel
    start: Setting
    times: np.ndarray
    inputs: np.ndarray
    marks: np.ndarray
    reported: np.ndarray

    @cached_property
    def start_inputs(self) -> np.ndarray:
        """The row of inputs and marks that a solver takes at the start."""
        held = [self.start.inputs[name] for name in self.model.inputs]
        return np.concatenate([held, np.zeros(self.marks.shape[1])])

    @cached_property
    def solver_times(self) -> np.ndarray:
        """The times of the rows for a solver, which needs an interval to make events happen."""
        if not self.model.has_events:
            return np.maximum(self.times, self.start.solver_time)
        before = np.vstack([self.start_inputs[: len(self.model.inputs)], self.inputs[:-1]])
        # A change of an input may make the condition of an event true.
        needs_interval = self.marks.any(axis=1) | (self.inputs != before).any(axis=1)
        return set_apart(self.start.solver_time, self.times, needs_interval)

    @cached_property
    def rows(self) -> Rows:
        """All the rows for a solver, without readings."""
        nothing = np.full((len(self.times), len(self.model.sensors)), np.nan)
        return Rows(self.solver_times, nothing, np.hstack([self.inputs, self.marks]))

    def route(self) -> tuple[Rows, np.ndarray]:
        """Return the rows for a solver with a first one at the start, and the places of the reported ones."""
        rows = self.rows.after_start(self.start.solver_time, self.start_inputs)
        # Of the unreported rows in which no time passes, the last has the inputs that count.
        first = int(np.count_nonzero(self.solver_times[: self.reported[0]] == self.start.solver_time))
        return rows.part(first, len(rows.times)), self.reported + 1 - first

    def given_inputs(self) -> np.ndarray:
        """Return the inputs as a user writes them, so that a trigger has a value only where it sets off events."""
        given = self.inputs.copy()
        for column, name in enumerate(self.model.triggers):
            given[self.marks[:, column] == 0, self.model.inputs.index(name)] = np.nan
        if self.model.doses:
            given[~self._is_dose, len(self.model.own_inputs) :] = np.nan
            given[~self._is_dose, self.model.inputs.index("EVID")] = READING
        return given

    def inputs_after(self, row: int) -> InputTable:
        """Return the inputs of the rows after one, for a run that goes on from it. The start is row -1."""
        return InputTable(self.times[row + 1 :], self.given_inputs()[row + 1 :])

    def setting(self, row: int) -> Setting:
        """Return the setting after one row."""
        time = float(self.times[row])
        solver_time = float(self.solver_times[row])
        return Setting(
            time,
            solver_time,
            self.start.clock,
            self.start.known,
            inputs=dict(zip(self.model.inputs, self.inputs[row].tolist(), strict=True)),
            is_initial=False,
            is_after_schedule=self._is_after_schedule(solver_time),
            triggered=self._triggered(row),
            periods={name: periods[row] for name, periods in self._periods.items()},
            doubts=self.start.doubts,
            regimen=self._regimen_after(row),
        )

    @cached_property
    def regimen(self) -> Regimen:
        """The doses of all rows, after those from before the start."""
        trains = []
        for row in np.flatnonzero(self._is_dose):
            times = (float(self.times[row]), float(self.solver_times[row]))
            trains.append(Train.of_row(self.model.doses, *times, self.inputs[row].tolist()))
        return self.start.regimen.followed_by(trains)

    def _regimen_after(self, row: int) -> Regimen:
        if not self.model.doses:
            return self.start.regimen
        count = len(self.start.regimen.trains) + int(np.count_nonzero(self._is_dose[: row + 1]))
        return replace(self.regimen, trains=self.regimen.trains[:count])

    @cached_property
    def _is_dose(self) -> np.ndarray:
        """Which rows give a dose or reset the states."""
        if not self.model.doses:
            return np.zeros(len(self.times), bool)
        return self.marks[:, self.model.triggers.index("AMT")] > 0

    @cached_property
    def _schedule(self) -> np.ndarray:
        return scheduled_times(self.model, self.start.known)

    def _is_after_schedule(self, solver_time: float) -> bool:
        """Tell whether an event is scheduled at this instant, and has already happened."""
        if not self.model.events:
            return False
        has_happened = self._schedule <= solver_time + tick(solver_time) / 4
        return bool(np.any(has_happened & is_same_instant(self._schedule, solver_time)))

    def _triggered(self, row: int) -> Mapping[str, int]:
        """Count for each trigger the rows at the time of `row`, up to and including it, that have set it off."""
        time = self.times[row]
        counts = {}
        for column, name in enumerate(self.model.triggers):
            counts[name] = int(self.marks[np.searchsorted(self.times, time) : row + 1, column].sum())
            if time == self.start.time:
                counts[name] += self.start.triggered.get(name, 0)
        return counts

    @cached_property
    def _periods(self) -> dict[str, list[Period]]:
        """The period of each total after each row."""
        periods = {}
        for column, name in enumerate(self.model.totals, len(self.model.triggers)):
            is_end = self.marks[:, column] > 0
            first = self.start.periods.get(name, Period(self.start.time))
            in_turn = list(accumulate(self.times[is_end].tolist(), Period.next, initial=first))
            periods[name] = [in_turn[count] for count in np.cumsum(is_end)]
        return periods
