"""`read_dosing` reads a dosing record in NONMEM's layout."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.io import dosing
from pcefilt.io.cells import as_text, holds_labels, is_text
from pcefilt.io.censoring import sign_column
from pcefilt.io.dosing import DOSE_COLUMNS, DOSE_NUMBER, SOURCES, find_column, refuse_rows
from pcefilt.io.frames import as_table
from pcefilt.io.names import listing
from pcefilt.io.reader.long import as_numbers_if_all_are
from pcefilt.io.reader.options import FileOptions
from pcefilt.io.reader.tables import Path, naming_the_file, read_table
from pcefilt.io.table import Table
from pcefilt.runtime.errors import DataError
from pcefilt.runtime.wording import option

_STATED_TIME = "stated time"
# A line of prose after a C. It is neither the header nor a row of data, which has two numbers side by side.
_REMARK = re.compile(r"\s*C[\s,;]+(?!.*\b(?i:AMT)\b)(?!.*[\s,;][\d.]+[\s,;]+[\d.])[^\W\d]")
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d))?")

_UNSUPPORTED = {
    **dict.fromkeys(("DATE", "DAT1", "DAT2", "DAT3"), "gives the day of TIME. Count TIME from one start"),
    "PCMT": "chooses the compartment of a prediction. State what is measured in the model's observe=",
    "CALL": "says when the parameters are evaluated, which here is always",
    "CONT": "joins lines into one record. Put each record on one line",
    "L1": "groups the lines as ID does. Name it ID",
    "L2": "correlates the errors of several lines. Use noise_cov=",
    **dict.fromkeys(("XVID1", "XVID2", "XVID3", "XVID4", "XVID5"), "repeats a line as several events. Write them out"),
    **dict.fromkeys(("MRG_", "RAW_", "RPT_", "REPL_"), "changes how lines are used"),
}


def read_dosing(
    path: Path | pd.DataFrame,
    *,
    columns: dict[str, str | None] | None = None,
    missing: Collection[str | float] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
    skip_rows: Collection[int] = (),
) -> pd.DataFrame:
    """Read doses, readings and covariates in NONMEM's layout, for a model with ``doses=``.

    It needs the columns TIME and AMT, and knows these, in any letter case:

    ID, TIME
        The subject, whose lines must be together, and a number or a clock time. Only at a reset may the time go back.
    DV, MDV
        The reading, and 1 where there is none.
    EVID
        0 for a reading, 1 for a dose, 2 for another event, 3 for a reset, and 4 for a reset with a dose.
    AMT, CMT
        The amount of a dose, and the key of its compartment in the model's ``doses=``.
    RATE
        0 for a bolus, or the rate of an infusion. With -1 the model's `Dose` gives the rate, and with -2 the duration.
    II, ADDL, SS
        The interval between doses, and the number of further ones. SS = 1 puts the states at the steady state of such
        doses, and SS = 2 adds that to them.
    CENS, or BLQ with LLOQ
        CENS is 1 if the reading is below DV, and -1 if it is above. BLQ marks a reading below the limit in LLOQ.
    DVID or YTYPE
        The kind of each reading. A sensor named ``DV2`` takes those of the kind 2.

    A line with a letter in a first column named C is a comment. Columns whose meaning in NONMEM is not supported, such
    as DATE, PCMT and L2, are refused. All others are covariates.

    Parameters
    ----------
    path : str, path or DataFrame
        A file in any format of `read_data`, or a table with the same columns.
    columns : mapping, optional
        New names for some columns, such as ``{"CONC": "DV"}``. None drops one.
    missing, delimiter, decimal, encoding, sheet, header_row, skip_rows
        As in `read_data`. A ``.`` is always a blank.

    Returns
    -------
    DataFrame
        Indexed by (experiment, time), with rows in the order of the file. DV is NaN where it is no reading, and AMT
        where there is no dose. Covariates keep their names. Where the time starts again at a reset, the later rows
        are moved on to follow the earlier ones, and ``"stated time"`` keeps the file's times.

    Examples
    --------
    >>> rows = pd.DataFrame({"id": 7, "time": [0, 2], "amt": [100, 0], "dv": [0, 4.1], "wt": 70})
    >>> pf.read_dosing(rows).loc[7, ["DV", "AMT", "wt"]].to_numpy().tolist()
    [[nan, 100.0, 70.0], [4.1, nan, 70.0]]
    """
    options = FileOptions(encoding, delimiter, decimal, missing, sheet, header_row, skip_rows)
    if isinstance(path, pd.DataFrame):
        return _record(_renamed(replace(_table_of_frame(path), missing=options.gap_markers or ()), columns))
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_dosing takes the path of a file or a DataFrame, got {path!r:.80}.")
    with naming_the_file(path):
        return _record(_renamed(read_table(path, options, _REMARK), columns))


def as_dosing_table(data: Any, sensors: Sequence[str]) -> Any:
    """Pass a path, or a DataFrame as it comes from a file, through `read_dosing`. Leave other data as they are."""
    is_frame = isinstance(data, pd.DataFrame)
    is_unread = is_frame and data.index.names == [None] and find_column(data, "TIME") and find_column(data, "AMT")
    if is_unread or isinstance(data, str | os.PathLike):
        data = read_dosing(data)
    if isinstance(data, pd.DataFrame) and data.index.nlevels > 1:
        dosing.refuse_pooling(data, sensors)
    return data


def one_subject(data: Any) -> Any:
    """Return the record of the only subject, or else the data as they are."""
    if isinstance(data, pd.DataFrame) and data.index.nlevels == 2 and len(data.index.unique(0)) == 1:
        return data.droplevel(0)
    return data


def _table_of_frame(frame: pd.DataFrame) -> Table:
    """Return a table without the column for the index. The levels that have names become columns."""
    named = [name for name in frame.index.names if name is not None and name not in frame]
    flat = frame.reset_index(named) if named else frame
    table = as_table(flat.reset_index(drop=True), (), None)
    cells = table.cells.iloc[:, 1:]
    if flat.index.dtype.kind == "i" and flat.index.is_unique:
        cells = cells.set_axis(flat.index.rename("Row"))
    return replace(table, cells=cells)


def _renamed(table: Table, columns: dict[str, str | None] | None) -> Table:
    """Apply ``columns=``, and leave out the comments."""
    cells = table.cells.rename(columns=lambda label: re.sub(r"^[#@]\s*", "", label))
    if not isinstance(columns, dict | None):
        raise DataError(f"columns= must map columns to new names, such as {{'CONC': 'DV'}}, got {columns!r}.")
    for old, new in (columns or {}).items():
        label = find_column(cells, str(old))
        if label is None:
            raise DataError(f"There is no column {old!r}. The columns are {listing(cells)}.")
        if new is None:
            cells = cells.drop(columns=label)
        else:
            cells = cells.drop(columns={find_column(cells, new)} - {None, label}).rename(columns={label: new})
    first = cells.columns[0]
    if first.upper() == "C" and (holds_labels(cells[first]) or is_text(cells[first])):
        is_comment = np.array([cell[:1].isalpha() for cell in as_text(cells[first])])
        cells = cells[~is_comment].drop(columns=first)
    if not len(cells):
        raise DataError("It has only comments.")
    return replace(table, cells=cells)


def _record(table: Table) -> pd.DataFrame:
    """Check a table in NONMEM's layout, and return it as `read_dosing` does."""
    cells = table.cells
    _check_columns(cells)
    numbers = dosing.dose_columns(table)
    is_event = dosing.is_dose_or_reset(numbers["EVID"])
    subjects = _subjects(cells)
    is_first = np.append(True, subjects[1:] != subjects[:-1])
    stated = _stated_times(table, is_first)
    times = _times_in_order(cells, stated, is_first, numbers["EVID"] >= dosing.RESET)
    _refuse_durations(table, numbers)

    record: dict[str, Any] = _readings(table, is_read=(numbers["EVID"] == dosing.READING) & (numbers["MDV"] == 0))
    record["AMT"] = np.where(is_event, numbers["AMT"], np.nan)
    record["EVID"] = numbers["EVID"]
    for name in DOSE_COLUMNS[2:]:
        label = find_column(cells, name)
        if label is not None:
            record[name] = _covariate(table, label) if name == "CMT" else numbers[name]
    consumed = {find_column(cells, name) for name in (*DOSE_COLUMNS, "ID", "EXPERIMENT", "TIME", "DV", "MDV", "CENS")}
    for label in cells:
        if label not in consumed and label not in record:
            record[label] = _covariate(table, label)
    if not np.array_equal(times, stated):
        record[_STATED_TIME] = stated
    record.setdefault(DOSE_NUMBER, pd.Series(is_event).groupby(np.cumsum(is_first)).cumsum().to_numpy())
    if record.keys().isdisjoint(SOURCES.values()):
        record[SOURCES[str(cells.index.name)]] = cells.index.to_numpy()
    return pd.DataFrame(record, pd.MultiIndex.from_arrays([subjects, times], names=["experiment", "time"]))


def _check_columns(cells: pd.DataFrame) -> None:
    for name, meaning in _UNSUPPORTED.items():
        label = find_column(cells, name)
        if label is not None:
            raise DataError(
                f"The column {label!r} is not supported. In NONMEM it {meaning}. Then leave it out, with "
                f"{option('columns', {label: None})}."
            )
    for name in ("TIME", "AMT"):
        if find_column(cells, name) is None:
            raise DataError(
                f"A dosing record needs the column {name}, but has only {listing(cells)}. If it has another name, "
                f"pass {option('columns', {'that name': name})}."
            )


def _subjects(cells: pd.DataFrame) -> np.ndarray:
    """Return each row's ID, as a number if all are numbers. Without that column there is one subject."""
    label = find_column(cells, "ID") or find_column(cells, "EXPERIMENT")
    if label is None:
        return np.ones(len(cells), dtype=int)
    column = cells[label]
    refuse_rows(cells, column.isna(), f"has no {label}. Fill it in.")
    if is_text(column):
        column = as_numbers_if_all_are(column.astype(str))
    if column.dtype.kind in "fiu" and not (column % 1).any():
        column = column.astype(int)
    refuse_rows(
        cells,
        column.duplicated() & (column != column.shift()),
        f"goes back to an earlier {label}. Put the lines of each subject together, or give this one its own {label}.",
    )
    return column.to_numpy()


def _stated_times(table: Table, is_first: np.ndarray) -> np.ndarray:
    """Return TIME as numbers. Clock times become hours since the subject's first line."""
    cells = table.cells
    column = cells[find_column(cells, "TIME")]
    refuse_rows(cells, column.isna(), "has no TIME. Fill it in.")
    if column.dtype.kind in "mM":
        raise DataError("TIME holds dates or durations. Convert it to numbers in the model's unit of time.")
    clocks = [_CLOCK.fullmatch(cell) for cell in as_text(column)] if is_text(column) else []
    if not any(clocks):
        return table.numbers(column)
    is_clock = np.array([clock is not None for clock in clocks])
    hours = table.numbers(column.mask(is_clock))
    hours[is_clock] = [int(each[1]) + int(each[2]) / 60 + int(each[3] or 0) / 3600 for each in clocks if each]
    return hours - hours[is_first][np.cumsum(is_first) - 1]


def _times_in_order(cells: pd.DataFrame, stated: np.ndarray, is_first: np.ndarray, is_reset: np.ndarray) -> np.ndarray:
    """Return the times, with each reset at which they start again moved to the time of the line above it."""
    goes_back = np.append(False, np.diff(stated) < 0) & ~is_first
    refuse_rows(
        cells,
        goes_back & ~is_reset,
        "has TIME = {}, which is earlier than that of the line above. Sort each subject's lines by time. Only at a "
        "reset, with EVID 3 or 4, may the time start again.",
        stated,
    )
    times = stated.copy()
    ends = np.append(np.flatnonzero(is_first), len(times))
    for row in np.flatnonzero(goes_back):
        end = ends[np.searchsorted(ends, row)]
        times[row:end] = times[row - 1] + (stated[row:end] - stated[row])
    return times


def _refuse_durations(table: Table, numbers: dict[str, np.ndarray]) -> None:
    """Refuse a column that other programs take as the length of an infusion, if it would be passed over."""
    for name in ("DUR", "TINF"):
        label = find_column(table.cells, name)
        if label is None or holds_labels(table.cells[label]):
            continue
        is_bolus = (numbers["AMT"] > 0) & (numbers["RATE"] == 0)
        refuse_rows(
            table.cells,
            is_bolus & (table.numbers(table.cells[label]) > 0),
            f"has a duration in {label!r}, but no RATE. Give it the RATE AMT / {label}, or RATE = -2 with "
            f"pf.Dose(state, duration={label}). If it means something else, rename it with {option('columns')}.",
        )


def _readings(table: Table, is_read: np.ndarray) -> dict[str, np.ndarray]:
    """Return DV, and the column of its signs if any reading lies past a limit."""
    cells = table.cells
    label = find_column(cells, "DV")
    if label is None:
        return {}
    read = replace(table, cells=cells[[label]].where(pd.Series(is_read, cells.index), axis=0)).readings({label: "DV"})
    values = read["DV"].copy()
    signs = np.nan_to_num(read.get(sign_column("DV"), np.zeros(len(cells))))

    def column(name: str) -> np.ndarray:
        found = find_column(cells, name)
        numbers = np.nan if found is None else table.numbers(cells[found])
        return np.where(is_read, numbers, np.nan)

    sides = np.nan_to_num(column("CENS"))
    refuse_rows(cells, ~np.isin(sides, (-1, 0, 1)), "has CENS = {}. It must be 1 (below DV), -1 (above) or 0.", sides)
    refuse_rows(cells, (sides != 0) & np.isnan(values), "has CENS, but no DV. Put the limit there.")
    refuse_rows(
        cells,
        (sides != 0) & ~np.isnan(column("LIMIT")),
        "has a LIMIT, which bounds a censored reading on its other side too. That is not supported. To fit it with "
        f"the one bound in DV, pass {option('columns', {'LIMIT': None})}.",
    )
    signs = np.where(sides != 0, -sides, signs)
    for name in ("BLQ", "BQL"):
        is_below = (np.nan_to_num(column(name)) != 0) & (signs == 0)
        if is_below.any():
            limits = column("LLOQ")
            refuse_rows(
                cells,
                is_below & np.isnan(limits),
                f"is flagged in {name}, but has no limit. Give that in a column LLOQ. If DV holds it, pass "
                f"{option('columns', {name: 'CENS'})}. To leave the reading out, give it MDV = 1.",
            )
            values[is_below] = limits[is_below]
            signs[is_below] = -1.0
    return {"DV": values, sign_column("DV"): signs} if signs.any() else {"DV": values}


def _covariate(table: Table, label: str) -> np.ndarray:
    """Return a column as numbers, or as it is if it holds anything else. Only a model that reads it needs numbers."""
    column = table.cells[label]
    if column.dtype.kind in "mM" or (label in (DOSE_NUMBER, *SOURCES.values()) and not is_text(column)):
        return column.to_numpy()
    try:
        table.numbers(column)
    except DataError:
        return column.to_numpy()
    return table.readings({label: label})[label]
