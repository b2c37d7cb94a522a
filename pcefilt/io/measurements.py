"""Checked measurements, in the order of a model's sensors and inputs."""

from __future__ import annotations

import math
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.io.censoring import SIGNS, sign_column, split_sign
from pcefilt.io.clock import Clock, as_time_index
from pcefilt.io.experiments import refuse_experiments
from pcefilt.io.frames import as_frame
from pcefilt.io.grouping import grouping_columns, merge_warning
from pcefilt.io.names import listing, look_alike, match_columns
from pcefilt.io.reader.dates import is_clock
from pcefilt.io.reader.reading import read_data
from pcefilt.io.units import checked_unit
from pcefilt.runtime.errors import DataError, suggestion, warn_accuracy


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
        The user's own labels of the rows.
    clock : Clock
        Converts between such labels and `times`.
    details : ndarray, shape (rows, 2, sensors)
        Each reading's error bar, or zero if its sensor has none; and its sign, as in `censoring`.
    """

    times: np.ndarray
    values: np.ndarray
    inputs: np.ndarray
    index: pd.Index
    clock: Clock
    details: np.ndarray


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
        The model's unit of time, which is needed when the times are dates or durations.
    error_columns : mapping, optional
        The column of error bars of some sensors. In a plain array these come last.
    clock : Clock, optional
        The time axis of an earlier fit or of other data, on which these data are placed.
    optional : collection of str
        The inputs that may lack a column. They are then NaN.
    discrete : bool
        Whether the model is a map. Daily rows then lie whole days apart, also across a change of clocks.
    """
    clock = clock or Clock()
    time_unit = checked_unit(time_unit) or clock.unit
    if clock.unit not in (None, time_unit):
        raise DataError(f"time_unit={time_unit!r}, but the earlier data count time in {clock.unit!r}. Leave it out.")
    if isinstance(data, str | os.PathLike):
        data = read_data(data, time_unit=time_unit)
    refuse_experiments(data, sensors, inputs)
    error_columns = error_columns or {}
    names = [*sensors, *dict.fromkeys([*inputs, *error_columns.values()])]
    frame = as_frame(data, names, times)
    clock, numbers = _time_axis(frame, time_unit, clock, discrete)
    positions = _find_columns(frame, sensors, inputs, names[len(sensors) + len(inputs) :], optional)
    table, signs = _numbers(frame, positions, len(sensors))
    details = np.stack([np.zeros(signs.shape), _with_sign_columns(frame, positions, signs)], axis=1)
    for sensor, column in error_columns.items():
        details[:, 0, names.index(sensor)] = table[:, names.index(column)]
    index = frame.index
    if index.dtype.kind in "fiu" and not np.array_equal(index, numbers):
        index = pd.Index(numbers, name=index.name)
    if sensors and "merged" not in frame.attrs:  # else the reader has said so
        _warn_of_groups(frame, positions, len(sensors), numbers, table)
    if np.any(numbers[1:] < numbers[:-1]):
        order = np.argsort(numbers, kind="stable")
        numbers, table, details, index = numbers[order], table[order], details[order], index[order]
    values, input_values = map(np.ascontiguousarray, np.hsplit(table, [len(sensors), len(sensors) + len(inputs)])[:2])
    return Measurements(numbers, values, input_values, index, clock, details)


def as_row(
    time: float,
    values: Any,
    sensors: Sequence[str],
    inputs: Sequence[str],
    *,
    error_columns: Mapping[str, str] | None = None,
) -> Measurements:
    """Check one row of a tracker: a mapping or Series by name, an array in the order of a plain table, or None."""
    error_columns = error_columns or {}
    names = [*sensors, *dict.fromkeys([*inputs, *error_columns.values()])]
    details = np.zeros((1, 2, len(sensors)))
    if values is None:
        values = {}
    if hasattr(values, "items"):
        named = {str(name): cell for name, cell in values.items()}
        cells = [named.pop(name, None) for name in names]
        for sensor, name in enumerate(map(sign_column, sensors)):
            if name in named:
                details[0, 1, sensor] = np.nan_to_num(_cell_number(name, named.pop(name)))
                if details[0, 1, sensor] not in (0, *SIGNS.values()):
                    raise DataError(f"{name} must be -1 for below, 1 for above, and else 0.")
        for name in named:
            raise DataError(f"{name!r} is not a sensor or an input. {suggestion(name, names)}")
    else:
        cells = np.ravel(values if isinstance(values, np.ndarray) else np.array(values, dtype=object)).tolist()
    if len(cells) != len(names):
        raise DataError(f"A step needs a value for each of {names}, got {len(cells)}. Or give them by name.")
    for sensor, cell in enumerate(cells[: len(sensors)]):
        if isinstance(cell, str):
            details[0, 1, sensor], cells[sensor] = split_sign(cell)
    row = np.array([[_cell_number(name, cell) for name, cell in zip(names, cells, strict=True)]])
    for name, column in error_columns.items():
        details[0, 0, names.index(name)] = row[0, names.index(column)]
    input_values = row[:, len(sensors) : len(sensors) + len(inputs)]
    return Measurements(np.array([time], dtype=float), row[:, : len(sensors)], input_values, None, Clock(), details)


def require_one_time_unit(experiments: Mapping[Any, Measurements]) -> None:
    """Refuse experiments that state different units of time. With ``time_unit=`` they have been converted to one."""
    labels = {table.clock.unit: label for label, table in experiments.items() if table.clock.unit}
    if len(labels) > 1:
        stated = " and ".join(f"{label!r} in {unit!r}" for unit, label in labels.items())
        raise DataError(f"The experiments count time in different units: {stated}. Pass the model's as time_unit=.")


def _cell_number(name: str, cell: Any) -> float:
    if cell is None or cell is pd.NA or cell is np.ma.masked:
        return math.nan
    try:
        number = float(cell)
    except (TypeError, ValueError):
        raise DataError(f"The value of {name!r} must be a number, got {cell!r}.") from None
    if math.isinf(number):
        raise DataError(f"The value of {name!r} must be finite, got {number}. Use NaN if it was not measured.")
    return number


def _with_sign_columns(frame: pd.DataFrame, positions: Sequence[int | None], signs: np.ndarray) -> np.ndarray:
    """The `signs` of the sensors' own cells, and those of the columns that `read_data` puts beside them."""
    labels = [str(label) for label in frame.columns.tolist()]
    for own, position in zip(signs.T, positions, strict=False):
        if position is not None and (column := sign_column(labels[position])) in labels:
            codes = np.nan_to_num(_numbers(frame, [labels.index(column)], 0)[0][:, 0])
            if (bad := ~np.isin(codes, [0, *SIGNS.values()])).any() or frame[column].dtype.kind == "b":
                raise DataError(
                    f"The column {column!r} holds {frame[column].iloc[bad.argmax()]}. It must be -1 where the "
                    "reading is below its number, 1 where it is above, and else 0."
                )
            own[:] = np.where(own, own, codes)
    for position, name in enumerate(labels):
        if position in positions[signs.shape[1] :] and name in frame.attrs.get("censored", ()):
            raise DataError(f"The column {name!r} has values such as <0.1, which only a sensor can have. Correct them.")
    if signs.size:
        _refuse_lost_signs(frame, labels, [labels[each] for each in positions[: signs.shape[1]] if each is not None])
    return signs


def _refuse_lost_signs(frame: pd.DataFrame, labels: Sequence[str], used: Sequence[str]) -> None:
    for name in frame.attrs.get("censored", ()):
        dropped, renamed = name in used and sign_column(name) not in labels, name not in labels
        if dropped or (renamed and sign_column(name) in labels):
            raise DataError(
                f"The file had readings such as <0.1 in {name!r}, whose signs read_data put into the column "
                f"{sign_column(name)!r}. Keep, rename or drop the two together, or use columns= in read_data."
            )


def _warn_of_groups(
    frame: pd.DataFrame, positions: list[int | None], sensors: int, times: np.ndarray, table: np.ndarray
) -> None:
    labels = [str(label) for label in frame.columns.tolist()]
    others = {name: frame.iloc[:, p].to_numpy() for p, name in enumerate(labels) if p not in positions[:sensors]}
    readings = {labels[p]: cells for p, cells in zip(positions[:sensors], table.T, strict=False) if p is not None}
    used = [labels[p] for p in positions[sensors:] if p is not None]
    if others and (names := grouping_columns(others, times, readings, used)):
        warn_accuracy(merge_warning(names, list(readings), None))


def _time_axis(frame: pd.DataFrame, unit: str | None, given: Clock, discrete: bool) -> tuple[Clock, np.ndarray]:
    index = as_time_index(frame.index)
    stated = checked_unit(frame.attrs.get("time_unit"))
    if index.hasnans:
        raise DataError(f"The time in row {np.argmax(index.isna())} is missing. Drop the row or give its time.")
    if index.dtype.kind in "mM":
        clock = Clock.starting_at(index, unit or stated, discrete=discrete)
        if given.unit:
            clock = replace(given, numeric=False)
        numbers = clock.to_numbers(index)
    else:
        origin = frame.attrs.get("time_origin")
        own = Clock(origin if isinstance(origin, str) and not is_clock(origin) else None, stated)
        clock = replace(given if given.unit else own, unit=unit or stated, numeric=bool(unit or stated))
        numbers = clock.from_clock(own, clock.to_numbers(index))
    if not np.isfinite(numbers).all():
        row = np.argmin(np.isfinite(numbers))
        raise DataError(f"The time in row {row} is {numbers[row]}. Times must be finite.")
    return clock, numbers


def _find_columns(
    frame: pd.DataFrame, sensors: Sequence[str], inputs: Sequence[str], bars: Sequence[str], optional: Collection[str]
) -> list[int | None]:
    labels = [str(label) for label in frame.columns.tolist()]
    wanted = [*sensors, *inputs, *bars]
    positions = match_columns(wanted, labels)
    if None not in positions:
        return positions
    used = set(positions)
    unused = [
        label for position, label in enumerate(labels) if position not in used and not label.startswith(sign_column(""))
    ]
    remedy = f"The data's columns are {listing(labels)}. Rename them, or use columns= in read_data."
    for number, (name, position) in enumerate(zip(wanted, positions, strict=True)):
        if position is not None:
            continue
        role = "sensor" if number < len(sensors) else "input" if name in inputs else "error bar"
        if name == frame.index.name:
            raise DataError(f"The {role} {name!r} has no column, but serves as the time. Give another time.")
        if text := look_alike(name, frame.attrs.get("text_columns", ())):
            raise DataError(f"The {role} {name!r} needs numbers, but the file's column {text!r} holds text.")
        if similar := look_alike(name, unused):
            raise DataError(
                f"The {role} {name!r} has no column, but {similar!r} looks like it. "
                f"Rename that column to {name!r}, or drop it if it is something else."
            )
        if role != "sensor" and name not in optional:
            raise DataError(f"The {role} {name!r} has no column. {remedy}")
    if sensors and all(position is None for position in positions[: len(sensors)]):
        raise DataError(f"None of the sensors ({listing(sensors)}) has a column. {remedy}")
    return positions


def _numbers(frame: pd.DataFrame, positions: Sequence[int | None], signed: int) -> tuple[np.ndarray, np.ndarray]:
    """The table, and the signs in its first `signed` columns, which alone may have any."""
    cells = frame.to_numpy()
    table, signs = np.full((len(frame), len(positions)), np.nan), np.zeros((len(frame), signed))
    for target, position in enumerate(positions):
        if position is not None:
            numeric, own = cells.dtype.kind in "fiub", signs[:, target] if target < signed else None
            table[:, target] = cells[:, position] if numeric else _column_numbers(frame, position, own)
    if np.isinf(table).any():
        row, target = np.argwhere(np.isinf(table))[0]
        raise _bad_cell(frame, row, positions[target], "is infinite")
    return table, signs


def _column_numbers(frame: pd.DataFrame, position: int, signs: np.ndarray | None) -> np.ndarray:
    column = frame.iloc[:, position]
    if column.dtype.kind in "fiub":
        return column.to_numpy(dtype=float, na_value=np.nan)
    numbers = np.full(len(column), np.nan)
    for row, (cell, missing) in enumerate(zip(column.tolist(), column.isna(), strict=True)):
        number = cell
        if signs is not None and isinstance(cell, str):
            signs[row], number = split_sign(cell)
        try:
            numbers[row] = np.nan if missing else float(number)
        except (TypeError, ValueError, OverflowError):
            raise _bad_cell(frame, row, position, "is not a real number") from None
    return numbers


def _bad_cell(frame: pd.DataFrame, row: int, position: int, problem: str) -> DataError:
    return DataError(
        f"The value {str(frame.iat[row, position])!r:.80} in column {str(frame.columns[position])!r}, "
        f"row {row} (time {frame.index[row]}) {problem}. Use NaN for a value that was not measured."
    )
