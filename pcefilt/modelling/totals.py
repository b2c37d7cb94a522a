"""Sensors that read a total over a period of time.

Each becomes two more states and an event, so no method needs to know of totals. The state ``running[sensor]``
integrates the sensor's expression. At the end of a period, the event moves its value into ``total[sensor]``, which the
sensor reads, and sets it to zero. This file decides at which rows that happens.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.events import Event
from pcefilt.modelling.instants import is_before, is_same_instant
from pcefilt.modelling.sensor import Sensor
from pcefilt.modelling.setting import Period, Setting
from pcefilt.modelling.symbols import real_symbol
from pcefilt.runtime.errors import DataError
from pcefilt.runtime.wording import option

_ROUNDING = 1e-6  # Times that were written with few digits may be off by this share of a period.
_MERGED = 1.5  # A period that hides a lost reading is about twice the shortest, or longer.


def total_names(sensor: str) -> tuple[str, str]:
    """Return the names of the states that hold the total of the last period, and the running sum since then."""
    return f"total[{sensor}]", f"running[{sensor}]"


def total_states(model: BaseModel) -> list[str]:
    """Return the names of all the states that a model gets for its totals."""
    return [state for sensor in model.totals for state in total_names(sensor)]


def add_totals(model: Any) -> None:
    """Add the states and the event of each total to a copy of a `SymbolicModel`."""
    for name in model.totals:
        sensor = model.sensors[name]
        total, running = total_names(name)
        model.states += (total, running)
        model.equations |= {total: sp.S.Zero, running: sensor.expression}
        model.events += (Event({total: real_symbol(running), running: sp.S.Zero}, at=name),)
        model.sensors[name] = replace(sensor, expression=real_symbol(total))


def has_ended(sensor: Sensor, period: Period, time: float) -> bool:
    """Return whether the period that a reading at `time` would cover has just ended."""
    if not is_same_instant(period.opened, time):
        return False
    length = sensor.total_period
    return length is None or abs(period.previous_length - length) <= 2 * _ROUNDING * length


class Total(NamedTuple):
    """A sensor of a total during one run from `start`. `column` is its position among the sensors."""

    name: str
    sensor: Sensor
    column: int
    start: Setting

    @property
    def first_period(self) -> Period:
        return self.start.periods.get(self.name, Period(self.start.time))

    @property
    def _tolerance(self) -> float:
        return _ROUNDING * (self.sensor.total_period or 0.0)

    def can_be_read(self, times: np.ndarray) -> np.ndarray:
        """Return at which of its `times` a forecast reads the total: wherever the period overlaps no earlier one."""
        length = self.sensor.total_period
        if length is None:
            return np.ones(len(times), dtype=bool)
        chosen = np.zeros(len(times), dtype=bool)
        last = self.start.time
        for row, time in enumerate(times):
            opening = time - length
            is_under_way = last == self.start.time and abs(opening - self.first_period.opened) <= self._tolerance
            if is_under_way or opening >= last - self._tolerance or time == last != self.start.time:
                chosen[row] = True
                last = time
        return chosen

    def missing_rows(self, readings: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the times at which the periods of `readings` begin, where the sorted `times` have no row."""
        if self.sensor.total_period is None:
            return np.zeros(0)
        openings = np.unique(readings) - self.sensor.total_period
        openings = openings[(openings > self.first_period.opened + self._tolerance) & (openings < times[-1])]
        openings = openings[openings >= self.start.time - self._tolerance]
        return np.maximum(openings[~self._are_among(openings, times)], self.start.time)

    def period_ends(self, times: np.ndarray, is_read: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """Return which rows end a period. `readings` has the times of those that are read, and of any to come.

        Every reading ends one. With a fixed length, a period also ends where that of a reading begins, and at whole
        multiples of that length after it began.
        """
        length = self.sensor.total_period
        is_end = is_read.copy()
        if length is not None:
            is_end |= self._are_among(times, readings - length)
        period = self.first_period
        for row, time in enumerate(times):
            if length is not None:
                periods_passed = (time - period.opened) / length
                is_end[row] |= abs(periods_passed - round(periods_passed)) <= _ROUNDING
            is_end[row] &= is_before(period.opened + self._tolerance, time)
            if is_end[row]:
                period = period.next(time)
            if length is not None and is_read[row] and abs(period.previous_length - length) > 2 * self._tolerance:
                raise self._cannot_be_read(time, length, readings)
        return is_end

    def check_blanks(self, readings: np.ndarray, blanks: np.ndarray) -> None:
        """Refuse a blank that could be a lost reading, as the next reading then has two meanings."""
        if self.sensor.total is not True or not len(readings):
            return
        edges = np.unique(np.append(self.first_period.opened, readings))
        lengths = np.diff(edges)
        shortest = np.min(lengths, initial=self.first_period.shortest_length)
        blanks = np.append(self.start.time, blanks)
        for place in np.flatnonzero(lengths > _MERGED * shortest):
            inside = blanks[is_before(edges[place], blanks) & is_before(blanks, edges[place + 1])]
            if len(inside):
                raise DataError(
                    f"The total {self.name!r} is blank at time {inside[0]:g}, which has two meanings. If a period was "
                    f"lost, so that the reading at {edges[place + 1]:g} covers only its own, give the sensor the "
                    f"length of a period, such as total={shortest:g}. If that reading covers all since "
                    f"{edges[place]:g}, give the sensor total='since_last'."
                )

    def _are_among(self, times: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return which `times` are among the sorted `others`, but for rounding."""
        return np.searchsorted(others, times - self._tolerance) < np.searchsorted(
            others, times + self._tolerance, side="right"
        )

    def _cannot_be_read(self, time: float, length: float, readings: np.ndarray) -> DataError:
        opening = time - length
        subject = f"The reading of {self.name!r} at time {time:g} is the total since {opening:g}"
        others = readings[
            (np.abs(readings - time) > self._tolerance) & (np.abs(readings - time) < length - self._tolerance)
        ]
        if len(others):
            return DataError(
                f"{subject}, and so overlaps that at {others[0]:g}. Totals that overlap share their errors. Keep "
                f"readings at least {length:g} apart, and set the others to NaN."
            )
        if self.start.is_initial:
            return DataError(
                f"{subject}, but the prior holds only from {self.start.time:g}. Pass {option('t0', opening)}, or set "
                "that reading to NaN."
            )
        return DataError(
            f"{subject}, but the state at {self.start.time:g} has summed it since {self.first_period.opened:g}. Set "
            f"that reading to NaN, or go on from a state at or before {opening:g}."
        )
