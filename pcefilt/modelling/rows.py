"""The rows of a record, as the filters take them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pcefilt.io.clock import Clock, as_time_index
from pcefilt.io.measurements import as_measurements
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.readings import on_sensor_scales
from pcefilt.runtime.errors import DataError

BAR, SIDE = 0, 1


class Rows(NamedTuple):
    """Times in order, the measurements on each sensor's own scale (NaN if none), and inputs without gaps.

    After the inputs comes a mark for each of the model's `triggers` and `totals`. Rows of data have the ``(rows, 2,
    sensors)`` `details` of each reading: its error `BAR` or zero, and its `SIDE`, as a `NoiseLaw` takes it.
    """

    times: np.ndarray
    values: np.ndarray
    inputs: np.ndarray
    details: np.ndarray = np.zeros((0, 2, 0))

    @classmethod
    def of(
        cls,
        model: BaseModel,
        times: np.ndarray,
        values: np.ndarray,
        inputs: np.ndarray,
        details: np.ndarray,
        held: np.ndarray | None = None,
    ) -> Rows:
        """From the parts of `Measurements`. The inputs may have gaps, to be filled from those `held`."""
        filled = _without_gaps(model, times, inputs, inputs if held is None else held)
        read = ~np.isnan(values[:, [list(model.sensors).index(name) for name in model.totals]])
        scaled, sides = on_sensor_scales(model, times, values, details[:, SIDE])
        details = np.stack([np.where(np.isnan(values), 0.0, details[:, BAR]), sides], axis=1)
        return cls(np.array(times, dtype=float), scaled, np.hstack([filled, read]) if read.size else filled, details)

    def part(self, start: int, stop: int) -> Rows:
        return self.take(slice(start, stop))

    def take(self, places: slice | np.ndarray) -> Rows:
        return Rows(*(array[places] if len(array) else array for array in self))


def inputs_at(model: BaseModel, times: np.ndarray, known_times: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The inputs at `times`, from a table with gaps. Beyond its ends they are held. No row is marked."""
    inputs = np.zeros((len(times), model.input_width))
    for column, name in enumerate(model.inputs):
        present = ~np.isnan(known[:, column])
        if not present.any():
            if name in model.triggers and not model.feels(name):
                continue
            raise DataError(f"The input {name!r} has no value in any row. Give it one at the first time at least.")
        when, values = known_times[present], known[present, column]
        if model.interpolation == "linear":
            inputs[:, column] = np.interp(times, when, values)
        else:
            inputs[:, column] = values[np.maximum(np.searchsorted(when, times, side="right") - 1, 0)]
    return inputs


def marks_of(model: BaseModel, inputs: np.ndarray) -> np.ndarray:
    return ~np.isnan(inputs[:, [model.inputs.index(name) for name in model.triggers]])


def _without_gaps(model: BaseModel, times: np.ndarray, inputs: np.ndarray, known: np.ndarray) -> np.ndarray:
    gaps = np.isnan(inputs)
    filled = np.where(gaps, inputs_at(model, times, times, known)[:, : gaps.shape[1]], inputs) if gaps.any() else inputs
    return np.ascontiguousarray(np.hstack([filled, marks_of(model, inputs)]) if model.events else filled)


def as_given(model: BaseModel, inputs: np.ndarray) -> np.ndarray:
    """The inputs of `Rows` as a user writes them: a trigger has a value only where it is marked."""
    given = inputs[:, : len(model.inputs)].copy()
    for name, marks in zip(model.triggers, inputs[:, len(model.inputs) :].T, strict=False):
        given[marks == 0, model.inputs.index(name)] = np.nan
    return given


def tick(time: Any) -> Any:
    """The shortest interval, which a filter can still cut into eight."""
    return 32 * np.spacing(np.maximum(np.abs(time), 1e-20))


def is_same_instant(time: Any, other: Any) -> Any:
    return np.abs(time - other) <= 16 * tick(other)


def snapped(model: BaseModel, times: Any, t0: float) -> Any:
    """`times`, none of which is before `t0` by mere ticks."""
    return np.where(is_same_instant(times, t0), np.maximum(times, t0), times) if model.events else times


def check_start(model: BaseModel, t0: float, times: np.ndarray) -> None:
    if not np.isfinite(t0) or t0 > times[0]:
        raise DataError(f"The start {t0:.15g} must be finite and not after the first time, {times[0]:.15g}.")
    if model.is_discrete:
        steps = times - t0
        if (off := np.abs(steps - np.rint(steps)) > 1e-6).any():
            raise DataError(
                f"A discrete model takes one step per unit of time, but {times[off.argmax()]:g} is not a whole "
                f"number of steps after {t0:g}. Number the rows by step."
            )


def as_times(times: Any, clock: Clock) -> np.ndarray:
    """Times at which to report, as numbers in order."""
    numbers = np.atleast_1d(clock.to_numbers(times))
    if not len(numbers) or not np.isfinite(numbers).all():
        raise DataError(f"times must hold at least one time, all finite, got {times!r}.")
    if (back := np.diff(numbers) < 0).any():
        raise DataError(
            f"times must not decrease, but {numbers[back.argmax() + 1]:g} follows {numbers[back.argmax()]:g}."
        )
    return numbers


def unmeasured_rows(
    model: BaseModel, t0: float, times: np.ndarray, inputs: Any, clock: Clock, *, read: bool = True
) -> tuple[Rows, np.ndarray]:
    """Rows at `t0`, at `times` and wherever an input changes between them; and which of them are the `times`.

    If these are `read`, each of them ends a total.
    """
    times = snapped(model, times, t0)
    if times[0] < t0:
        raise DataError(
            f"A forecast cannot go back to {times[0]:.15g} from its start at {t0:.15g}. Ask for later times; for "
            "an estimate among the data, add a row of NaN to them and use pf.smooth."
        )
    check_start(model, t0, times)
    known_times, known = input_table(model, inputs, t0, clock)
    known_times = snapped(model, known_times, t0)
    between = np.setdiff1d(known_times[(known_times > t0) & (known_times < times[-1])], times)
    check_start(model, t0, np.append(t0, between))
    if model.events:  # a row for each mark, but the last at a time has one already
        marked = marks_of(model, known).any(axis=1) & (known_times >= t0) & (known_times <= times[-1])
        doses = known_times[marked]
        between = np.append(between, t0) if model.inputs else between
        between = np.concatenate([np.setdiff1d(between, times), doses[:-1][np.diff(doses) == 0]])
    merged = np.concatenate([[t0], between, times])
    order = np.argsort(merged, kind="stable")
    nothing = np.full((len(merged), len(model.sensors)), np.nan)
    rows = Rows(merged[order], nothing, inputs_at(model, merged[order], known_times, known))
    if model.triggers:
        places = 1 + np.searchsorted(rows.times[1:], doses) + np.arange(len(doses)) - np.searchsorted(doses, doses)
        given = np.hstack([known[marked], marks_of(model, known[marked])])
        own = slice(given.shape[1])
        rows.inputs[places, own] = np.where(np.isnan(given), rows.inputs[places, own], given)
    rows.inputs[order > len(between), model.input_width - len(model.totals) :] = read
    return rows, order > len(between)


def input_table(model: BaseModel, inputs: Any, t0: float, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    if not model.inputs:
        return np.zeros(0), np.zeros((0, 0))
    if inputs is None:
        raise DataError(
            f"The model has the inputs {list(model.inputs)}. Pass inputs=, a DataFrame of them indexed by time, or a "
            "mapping to constant values."
        )
    if isinstance(inputs, dict) and all(np.ndim(value) == 0 for value in inputs.values()):
        table = as_measurements({key: [value] for key, value in inputs.items()}, [], model.inputs, times=[t0])
        return table.times, table.inputs
    table = as_measurements(inputs, [], model.inputs, time_unit=clock.unit)
    return clock.to_numbers(as_time_index(table.index)), table.inputs
