"""Checks a user's data against a model, and arranges them in the order of its sensors and inputs."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.io.cells import MISSING, is_text
from pcefilt.io.censoring import SIGNS, sign_column, split_sign
from pcefilt.io.clock import Clock
from pcefilt.io.dosing import (
    DOSE_COLUMNS,
    DOSE_NUMBER,
    Provenance,
    find_column,
    for_model,
    is_dosing_record,
    takes_doses,
)
from pcefilt.io.experiments import require_same_units, split_experiments
from pcefilt.io.frames import as_table
from pcefilt.io.grouping import refuse_groups
from pcefilt.io.names import listing, look_alike, match_columns, plain, unnumbered
from pcefilt.io.ordering import sorted_times
from pcefilt.io.reader.dosing import as_dosing_table, one_subject
from pcefilt.io.reader.tables import naming_the_file, read_table
from pcefilt.io.stamps import TimeOptions, read_stamps
from pcefilt.io.table import UNNAMED_INDEX, Table
from pcefilt.io.time_column import find_time
from pcefilt.io.units import checked_unit
from pcefilt.runtime.errors import DataError, suggestion
from pcefilt.runtime.wording import option, worded


@dataclass(frozen=True, eq=False)
class Measurements:
    """Rows of data, sorted by time.

    Attributes
    ----------
    times : ndarray, shape (rows,)
        Non-decreasing. Rows with the same time keep their order.
    values : ndarray, shape (rows, sensors)
        NaN means not measured.
    inputs : ndarray, shape (rows, inputs)
        NaN where the data have a gap.
    index : pandas.Index
        The user's own labels of the rows. A single row from `as_row` has None.
    clock : Clock
        Converts between such labels and `times`.
    details : ndarray, shape (rows, 2, sensors)
        Each reading's error bar, or zero if its sensor has none; and its sign, as in `censoring`.
    constant_inputs : mapping
        The inputs that name the experiment, such as its temperature. They hold before the first row too.
    provenance : Provenance or None
        For a model with doses, where the rows came from.
    """

    times: np.ndarray
    values: np.ndarray
    inputs: np.ndarray
    index: pd.Index
    clock: Clock
    details: np.ndarray
    constant_inputs: Mapping[str, float] = field(default_factory=dict)
    provenance: Provenance | None = None


class _Columns:
    """The columns that a model reads: its sensors, then its inputs, then the error bars that are not among those."""

    def __init__(self, sensors: Sequence[str], inputs: Sequence[str], bars: Mapping[str, str] | None) -> None:
        self.sensors = sensors
        self.inputs = inputs
        self.bars = bars or {}
        self.names = [*sensors, *dict.fromkeys([*inputs, *self.bars.values()])]

    def arrange(self, times: np.ndarray, numbers: Mapping[str, Any], index: Any, clock: Clock) -> Measurements:
        """Divide the `numbers`, which are given by the names of their columns, among sensors, inputs and details."""

        def gather(names: Sequence[str]) -> np.ndarray:
            block = np.empty((len(times), len(names)))
            for position, name in enumerate(names):
                block[:, position] = numbers.get(name, np.nan)
            return block

        details = np.zeros((len(times), 2, len(self.sensors)))
        for sensor, column in self.bars.items():
            details[:, 0, self.sensors.index(sensor)] = numbers.get(column, np.nan)
        for name in self.names:
            if sign_column(name) not in numbers:
                continue
            signs = np.nan_to_num(numbers[sign_column(name)])
            if not signs.any():
                continue
            if name not in self.sensors:
                raise DataError(f"{name!r} has values such as <0.1, which only a sensor can have. Correct them.")
            if not np.isin(signs, [0, *SIGNS.values()]).all():
                raise DataError(
                    f"{sign_column(name)!r} holds {listing(np.unique(signs))}. It must be -1 where the reading is "
                    "below its number, 1 where it is above, and else 0."
                )
            details[:, 1, self.sensors.index(name)] = signs
        return Measurements(times, gather(self.sensors), gather(self.inputs), index, clock, details)


def as_measurements(
    data: Any,
    sensors: Sequence[str],
    inputs: Sequence[str],
    *,
    times: Any = None,
    time_unit: str | None = None,
    error_columns: Mapping[str, str] | None = None,
    clock: Clock | None = None,
    optional: Collection[str] = (),
    discrete: bool = False,
) -> Measurements:
    """Check a user's data and arrange a copy of them for a model.

    Parameters
    ----------
    data : DataFrame, Series, mapping, path, array or (times, array)
        A plain array has a column per sensor, then a column per input.
    sensors, inputs : sequence of str
        The columns to take. A sensor without a column is never measured.
    times : array_like, optional
        The time of each row, for data that have none.
    time_unit : str, optional
        The model's unit of time. Dates and durations need it, and times that state another unit are converted.
    error_columns : mapping, optional
        The column of error bars of some sensors. In a plain array these come last.
    clock : Clock, optional
        The time axis of an earlier fit or of other data, on which these data are placed.
    optional : collection of str
        The inputs that may lack a column. They are then NaN.
    discrete : bool
        Whether the model is a map. Daily rows then lie whole days apart, also across a change of clocks.
    """
    columns = _Columns(sensors, inputs, error_columns)
    given = clock if clock and clock.unit else None
    options = TimeOptions(checked_unit(time_unit) or (given.unit if given else None), discrete=discrete)
    if given and given.unit != options.unit:
        raise DataError(
            f"{option('time_unit', time_unit)}, but the earlier data count time in {given.unit!r}. Leave it out."
        )
    if takes_doses(inputs):
        data = one_subject(as_dosing_table(data, sensors))
    if isinstance(data, str | os.PathLike):
        if times is not None:
            raise DataError("A file has its own times. Leave out times=.")
        with _pointing_to_read_data(), naming_the_file(data):
            return _from_table(read_table(data), columns, options, given, optional)
    experiments = split_experiments(data, sensors, inputs)
    if experiments:
        raise DataError(
            f"The data hold several experiments ({listing(experiments)}), but this call takes one, whose times are "
            "one-dimensional. pf.smooth fits them together, and pf.assimilate_many each on its own."
        )
    table = as_table(data, columns.names, times)
    with _pointing_to_read_data():
        return _from_table(table, columns, options, given, optional)


def as_row(
    time: float,
    values: Any,
    sensors: Sequence[str],
    inputs: Sequence[str],
    *,
    error_columns: Mapping[str, str] | None = None,
) -> Measurements:
    """Check one row of a tracker: a mapping or Series by name, an array in the order of a plain table, or None."""
    columns = _Columns(sensors, inputs, error_columns)
    names = columns.names
    if values is None:
        values = {}
    elif not hasattr(values, "items"):
        row = np.ravel(values if isinstance(values, np.ndarray) else np.array(values, dtype=object)).tolist()
        if len(row) != len(names):
            raise DataError(f"A step needs a value for each of {names}, got {len(row)}. Or give them by name.")
        values = dict(zip(names, row, strict=True))
    known = {*names, *map(sign_column, names)}
    numbers: dict[str, float] = {}
    for key, cell in values.items():
        name = str(key)
        if name not in known:
            raise DataError(f"{name!r} is not a sensor or an input. {suggestion(name, names)}")
        if isinstance(cell, str):
            sign, cell = split_sign(cell)
            if sign:
                numbers[sign_column(name)] = sign
        numbers.setdefault(name, _cell_number(name, cell))
    return columns.arrange(np.array([time], dtype=float), numbers, None, Clock())


def require_one_time_unit(experiments: Mapping[Any, Measurements]) -> None:
    """Refuse experiments that state different units of time. With ``time_unit=`` they have been converted to one."""
    require_same_units({"the time": table.clock.unit} for table in experiments.values())


@contextmanager
def _pointing_to_read_data() -> Iterator[None]:
    """Add to an error that advises an option of `read_data` where that belongs, as an estimator does not take it."""
    try:
        yield
    except DataError as error:
        if re.search("read_data|read_dosing", str(error)) or not re.search(r"\b(?!time_unit)[a-z_]+=", str(error)):
            raise
        raise DataError(f"{error} Such options are those of pf.read_data, which reads files.") from error.__cause__


def _cell_number(name: str, cell: Any) -> float:
    if cell is None or cell is pd.NA or cell is np.ma.masked or (isinstance(cell, str) and plain(cell) in MISSING):
        return math.nan
    try:
        number = float(cell)
    except (TypeError, ValueError):
        raise DataError(f"The value of {name!r} must be a number, got {cell!r}.") from None
    if math.isinf(number):
        raise DataError(f"The value of {name!r} must be finite, got {number}. Use NaN if it was not measured.")
    return number


def _from_table(
    table: Table, columns: _Columns, options: TimeOptions, given: Clock | None, optional: Collection[str]
) -> Measurements:
    """Find the time and the model's columns in a table, and read them. A `given` clock sets the time axis."""
    provenance = None
    if takes_doses(columns.inputs):
        # Inputs without readings may be covariates alone.
        has_covariates = bool(match_columns(columns.inputs[: -len(DOSE_COLUMNS)], table.cells))
        table, provenance = for_model(table, columns.sensors, needs_doses=bool(columns.sensors) or not has_covariates)
    else:
        _refuse_dosing_record(table, columns)

    labels = list(table.cells)[0 if table.source == "file" else 1 :]  # The index of a DataFrame is no column.
    # A sensor named T must not take the column t.
    found = match_columns(columns.names, [label for label in labels if label != "t" or "t" in columns.names])
    used = list(found.values())
    time = find_time(table, options, used)
    _refuse_absent_columns(table, columns, found, [label for label in labels if label not in used + time], optional)

    table = table.with_times(time, used)
    stamps = read_stamps(table, time, options)
    readings = [found[name] for name in columns.sensors if name in found]
    possible_groups = [label for label in labels if label not in readings + time]
    if provenance is not None:
        _refuse_several_subjects(table)
        possible_groups = []
    refuse_groups(table.cells, stamps.values, possible_groups, readings, used)
    times, order, clock = sorted_times(stamps, options, given)

    numbers = {name: values[order] for name, values in table.readings(_with_signs(table, found)).items()}

    index = pd.Index(stamps.values if is_text(stamps.cells) else stamps.cells)[order]
    if table.source == "file" or clock.numeric:  # the results are then labelled by numbers in the model's unit
        clock = replace(clock, numeric=bool(clock.unit))
        index = index if index.dtype.kind in "iu" and np.array_equal(index, times) else pd.Index(times)
    index.name = None if time == [UNNAMED_INDEX] else unnumbered(table.time_name(time, clock.unit))
    constants = {name: float(numbers[name][0]) for name in table.attrs.get("constant_inputs", ()) if name in numbers}
    provenance = provenance and provenance.take(order)
    return replace(columns.arrange(times, numbers, index, clock), constant_inputs=constants, provenance=provenance)


def _refuse_dosing_record(table: Table, columns: _Columns) -> None:
    """Refuse a dosing record for a model without doses, unless its own events can take the column AMT as it is."""
    is_handled = "amt" in map(plain, columns.inputs)
    if is_dosing_record(table.cells, is_handled=is_handled) or (DOSE_NUMBER in table.cells and not is_handled):
        raise no_doses_error()


def no_doses_error() -> DataError:
    return DataError(
        "The data are a dosing record, but the model has no doses. Say where they go, as in pf.Model(..., doses=gut) "
        "or doses={1: gut, 2: central}, and read a file with pf.read_dosing."
    )


def _refuse_several_subjects(table: Table) -> None:
    label = find_column(table.cells, "ID")
    if label is not None and table.cells[label].nunique() > 1:
        raise DataError(f"The column {label!r} names several subjects. Pass the table through pf.read_dosing.")


def _with_signs(table: Table, found: Mapping[str, str]) -> dict[str, str]:
    """Return the model's name for each column that it reads, and for the column of its signs if it has one."""
    cells = table.cells
    names = {}
    for name, label in found.items():
        names[label] = name
        if sign_column(label) in cells:
            signs = cells[sign_column(label)]
            if signs.dtype.kind == "b":
                raise DataError(
                    f"{signs.name!r} holds True or False. It must be -1 for below, 1 for above, and else 0."
                )
            names[signs.name] = sign_column(name)
    for label in table.attrs.get("censored", ()):
        has_signs = sign_column(label) in cells
        if (label in names and not has_signs) or (label not in cells and has_signs):
            raise DataError(
                f"The file had readings such as <0.1 in {label!r}, whose signs read_data put into the column "
                f"{sign_column(label)!r}. Keep, rename or drop the two together, or use "
                f"{option('columns')}{worded(python=' in read_data', command='')}."
            )
    return names


def _refuse_absent_columns(
    table: Table, columns: _Columns, found: Mapping[str, str], unused: list[str], optional: Collection[str]
) -> None:
    """Let only a sensor or an `optional` input lack a column, and only if no other column seems to be meant."""
    remedy = (
        f"The data's columns are {listing(table.cells)}. Rename them, or map them with "
        f"{worded(python='columns= in read_data', command='--columns COLUMN=NAME')}."
    )
    for name in columns.names:
        if name in found:
            continue
        role = "sensor" if name in columns.sensors else "input" if name in columns.inputs else "error bar"
        if name in table.cells:
            raise DataError(f"The {role} {name!r} has no column, but is the index. Reset it, or give another time.")
        if look_alike(name, table.attrs.get("text_columns", ())):
            raise DataError(f"The {role} {name!r} needs numbers, but the file's column of that name holds text.")
        similar = look_alike(name, (label for label in unused if not label.startswith(sign_column(""))))
        if similar:
            renaming = option("columns", {similar: name})
            by_option = worded(python="", command=f", with {renaming} or {option('columns', {similar: None})}")
            raise DataError(
                f"The {role} {name!r} has no column, but {similar!r} looks like it. Rename that column to {name!r}, "
                f"or drop it if it is something else{by_option}."
            )
        if role != "sensor" and name not in optional:
            raise DataError(f"The {role} {name!r} has no column. {remedy}")
    if columns.sensors and found.keys().isdisjoint(columns.sensors):
        raise DataError(f"None of the sensors ({listing(columns.sensors)}) has a column. {remedy}")
