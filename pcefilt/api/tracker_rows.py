"""Turns what a tracker's step is given into rows for its filter."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pcefilt.filters.problem import Problem
from pcefilt.filters.record import measured_rows, start_of
from pcefilt.io.clock import Clock
from pcefilt.io.measurements import Measurements, as_row
from pcefilt.modelling.inputs import InputTable
from pcefilt.modelling.planning import plan_rows
from pcefilt.modelling.rows import Rows
from pcefilt.modelling.setting import Setting
from pcefilt.modelling.symbols import name_of
from pcefilt.modelling.timeline import Timeline
from pcefilt.results.saved.tracker_file import Step

_CLEARLY_LATER = 1e-12  # A time that is later by this share of itself is surely another instant.
_WHOLE_STEPS = 1e-12  # This share of a map's step is far below what the planner allows, so errors cannot add up.


class Planner(NamedTuple):
    """Reads any step, by the same checks and the same timeline as a record."""

    problem: Problem

    def read(self, time: float, values: Any) -> Step:
        model = self.problem.model
        if hasattr(values, "items"):
            values = {name_of(key): value for key, value in values.items()}
        elif isinstance(values, list | tuple | np.ndarray) and np.shape(values) == (len(model.sensors),):
            values = dict(zip(model.sensors, values, strict=True))
        row = as_row(time, values, list(model.sensors), model.inputs, error_columns=self.problem.noise.columns)
        return Step(time, row.values, row.inputs, row.details)

    def plan(
        self, setting: Setting | None, clock: Clock, step: Step, later: Sequence[Step], *, is_first: bool
    ) -> tuple[Timeline, Rows]:
        """Return the timeline and the rows from the present `setting` to `step`, after which the `later` steps come."""
        problem = self.problem
        model = problem.model
        times = np.array([step.time])
        table = Measurements(times, step.values, step.inputs, None, clock, step.details)
        readings_to_come = {
            name: np.array([each.time for each in later if not np.isnan(each.values[0, column])])
            for column, name in enumerate(model.sensors)
            if name in model.totals
        }
        timeline = plan_rows(
            model,
            setting or start_of(problem, table, None),
            InputTable(times, step.inputs),
            ~np.isnan(step.values),
            problem.dynamics.starts if is_first else (),
            may_overlap=is_first,
            readings_to_come=readings_to_come,
        )
        return timeline, measured_rows(problem, timeline, table)


class PlainRows(NamedTuple):
    """Reads the usual step of a control loop in a few microseconds, and leaves any other to the `Planner`.

    That is a later time with plain numbers, for a model without events whose sensors take any number as it is.
    """

    sensors: tuple[str, ...]
    inputs: tuple[str, ...]
    map_step: float | None
    no_details: np.ndarray

    @classmethod
    def of(cls, problem: Problem) -> PlainRows | None:
        """Return the reader for a problem, or None if all its steps need the `Planner`."""
        model = problem.model
        is_special = [each.scale == "log" or each.limits != (None, None) for each in model.sensors.values()]
        if model.has_events or model.totals or problem.noise.columns or problem.non_gaussian.any() or any(is_special):
            return None
        map_step = model.dt if model.is_discrete else None
        return cls(tuple(model.sensors), tuple(model.inputs), map_step, np.zeros((1, 2, len(model.sensors))))

    def read(self, now: Setting | None, time: Any, values: Any) -> tuple[Rows, Setting] | None:
        """Return the row of a step and the setting after it, or None if the step is not plain."""
        if now is None or not self._is_plain_time(now, time):
            return None
        numbers = self._numbers(values)
        if numbers is None or math.inf in numbers or -math.inf in numbers:
            return None
        readings = numbers[: len(self.sensors)]
        inputs = now.inputs
        held = []
        if self.inputs:
            inputs = {**inputs, **dict(zip(self.inputs, numbers[len(readings) :], strict=False))}
            held = [inputs[name] for name in self.inputs]
            if math.isnan(sum(held)):
                return None
        time = float(time)
        row = Rows(np.array([time]), np.array([readings]), np.array([held]), self.no_details)
        after = Setting(
            time, time, now.clock, now.known, inputs, is_initial=False, doubts=now.doubts, regimen=now.regimen
        )
        return row, after

    def _is_plain_time(self, now: Setting, time: Any) -> bool:
        """Return whether `time` is a number that is clearly later than `now`, by whole steps if the model is a map."""
        if now.clock.origin is not None or not (isinstance(time, float) or type(time) is int):
            return False
        interval = time - now.time
        if not _CLEARLY_LATER * abs(time) < interval < math.inf:
            return False
        return self.map_step is None or abs(math.remainder(interval, self.map_step)) <= _WHOLE_STEPS * self.map_step

    def _numbers(self, values: Any) -> list[float] | None:
        """Return the values of the sensors, and then those of all the inputs or of none."""
        names = self.sensors + self.inputs
        if type(values) is np.ndarray and values.ndim == 1:
            values = values.tolist()
        elif type(values) is dict and len(values) == len(names):
            values = [values.get(name) for name in names]
        elif isinstance(values, float):
            values = [values]
        if not isinstance(values, list | tuple) or len(values) not in (len(self.sensors), len(names)):
            return None
        for value in values:
            if not isinstance(value, float):
                return None
        return list(values)
