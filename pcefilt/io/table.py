"""The table that every form of data becomes, before its time and its numbers are read."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from pcefilt.io.cells import as_text, cell_error, is_text
from pcefilt.io.censoring import sign_column, split_sign
from pcefilt.io.names import listing, split_unit
from pcefilt.io.numbers import decimal_mark, parse_numbers, proven_mark, refuse_codes
from pcefilt.io.units import find_unit
from pcefilt.runtime.errors import DataError
from pcefilt.runtime.wording import option

UNNAMED_INDEX = "the index"
Source = Literal["file", "indexed", "numbered", "columns"]


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns in the user's order of rows, and what is known of how they are written.

    Attributes
    ----------
    cells : DataFrame
        Its columns have distinct names, and hold text, numbers or dates, with NaN for a gap. Its index says where each
        row is, for messages: it is named "Line" for a file and "Row" otherwise.
    units : mapping
        The units that a file states apart from the names.
    source : {"file", "indexed", "numbered", "columns"}
        Except in a file, the first column is the user's index. That holds labels which the user chose ("indexed"),
        row numbers which may serve as the time ("numbered"), or nothing of the user's ("columns").
    attrs : mapping
        What `read_data` noted on a DataFrame that it made.
    header : sequence of str
        The names of all a file's columns, including the empty ones, which `cells` leaves out.
    delimiter, decimal : str
        The signs between cells and within numbers. The decimal mark is None if it is to be found.
    missing : sequence of str or None
        The user's markers of a gap. If it is empty, numbers such as -999 are taken as measured.
    day_numbers : str
        The `date_format` of a date that is written as a number of days.
    """

    cells: pd.DataFrame
    units: Mapping[str, str] = field(default_factory=dict)
    source: Source = "file"
    attrs: Mapping[Any, Any] = field(default_factory=dict)
    header: Sequence[str] = ()
    delimiter: str = ","
    decimal: str | None = None
    missing: Sequence[str] | None = None
    day_numbers: str = "excel"

    def time_unit(self, name: str) -> str:
        """Return what the units row or the name of a column says about its unit, which need not be one of time."""
        stem, unit = split_unit(name)
        return (
            self.units.get(name, "").lower().strip("-") or unit or (stem if len(stem) > 1 and find_unit(stem) else "")
        )

    def time_name(self, time: list[str], unit: str | None) -> str:
        """Return the name of the `time` columns, or ``time (unit)`` if the times were converted from their unit."""
        name = " ".join(time)
        return name if find_unit(self.time_unit(name)) in (None, unit) else f"time ({unit})"

    def numbers(self, column: pd.Series, remedy: str = "Correct it.") -> np.ndarray:
        """Read a column as finite numbers, with NaN for a gap. `remedy` says what to do about an infinite one."""
        if column.dtype.kind in "fiub":
            numbers = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            numbers = parse_numbers(column, self.decimal or decimal_mark(column, self._proven_marks, self.delimiter))
        if np.isinf(numbers).any():
            raise cell_error(column, np.isinf(numbers), f"is infinite, or too large. {remedy}")
        return numbers

    def readings(self, names: Mapping[str, str]) -> dict[str, np.ndarray]:
        """Read columns of measurements, and return them under the new `names` of those columns.

        A column with cells such as ``<0.1`` gives a further one of their signs.
        """
        numbers = {}
        signs = {}
        for label, name in names.items():
            column = self.cells[label]
            if is_text(column) and re.search("[<>≤≥]", "".join(as_text(column))):
                if sign_column(name) in names.values():
                    raise DataError(
                        f"{name!r} has cells such as <0.1 and a column {sign_column(name)!r}. Drop that one."
                    )
                codes, cells = zip(*map(split_sign, as_text(column)), strict=True)
                signs[sign_column(name)] = np.where(column.isna(), np.nan, codes)
                column = pd.Series(cells, column.index, name=label)
            values = self.numbers(column, "Use NaN if it was not measured.")
            if self.missing:
                values[np.isin(values, pd.to_numeric(self.missing, errors="coerce"))] = np.nan
            if self.missing or self.missing is None:
                refuse_codes(column, values)
            numbers[name] = values
        return numbers | signs

    def with_times(self, time: list[str], readings: list[str]) -> Table:
        """Leave out the rows that have neither a `time` nor any of the `readings`."""
        timed = ~np.any([pd.isna(self.cells[name].array) for name in time], axis=0)
        if timed.all():
            return self
        lost = ~timed & self.cells[readings].notna().any(axis=1)
        if lost.any() or not timed.any():
            raise DataError(
                f"{lost.index.name} {lost.idxmax()} has no time in {listing(time)}. Fill it in, or leave out the row "
                f"({option('skip_rows')})."
            )
        return replace(self, cells=self.cells[timed])

    @cached_property
    def _proven_marks(self) -> set[str | None]:
        texts = self.cells.select_dtypes(exclude="number")
        return {proven_mark(as_text(texts[name])) for name in texts} - {None}
