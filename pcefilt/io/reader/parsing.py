"""From a table of text to a DataFrame of numbers indexed by time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.io.censoring import sign_column
from pcefilt.io.experiments import join_experiments
from pcefilt.io.grouping import grouping_columns, merge_warning
from pcefilt.io.names import listing, time_columns
from pcefilt.io.reader.arrangement import rows_by_name, widened, with_names, without
from pcefilt.io.reader.dates import holds_dates, parse_dates
from pcefilt.io.reader.layout import Table, stated_time_unit
from pcefilt.io.reader.numbers import Column, decimal_mark, is_number, parse_numbers, sentinel_row
from pcefilt.io.reader.selection import names_for, position_of, time_positions, value_positions, zone_positions
from pcefilt.io.reader.times import TimeParser
from pcefilt.runtime.errors import DataError


@dataclass(frozen=True)
class TableParser:
    """A table, and the options of `read_data` that say how its cells are spelled."""

    table: Table
    delimiter: str
    decimal: str | None
    missing: Sequence[str] | None
    times: TimeParser
    doubts: list[str]  # what the caller is to warn of

    def arranged(self, time: Any, columns: Any, experiment: Any, long: Sequence[Any] | None) -> pd.DataFrame:
        """The `frame` of a table that may be `long`, or have columns that name the `experiment` of each line."""
        table = self.table
        time, columns, experiment, long = (
            names_for(table, each, self.doubts) for each in (time, columns, experiment, long)
        )
        if experiment is None and long is None:
            return self.frame(time, columns)
        groups = [] if experiment is None else [position_of(table, key) for key in _as_list(experiment)]
        marks = [position_of(table, key) for key in long or ()]
        timing = [] if time is None else time_positions(table, time)
        if len({*groups, *marks, *timing}) < len(groups + marks + timing):
            raise DataError("experiment=, long= and time= must name different columns.")
        if len(groups + marks) >= len(table.columns) - (long is None):
            raise DataError(f"Its columns, {listing(table.names)}, are too few to hold a time and a reading as well.")
        if time is None:
            rest = without(table, groups + marks)
            timing = time_positions(rest, None)
            timing = timing if self.times.unit else replace(self, table=rest)._numeric_twin(timing)
            timing = [table.names.index(rest.names[p]) for p in timing]
        stamp = [table.names[p] for p in timing]
        names, table = [table.names[p] for p in groups], with_names(table, groups)
        if long is not None:
            table = widened(table, groups + timing, *marks)
        return replace(self, table=table).frame(stamp, columns, [table.names.index(name) for name in names])

    def frame(self, time: Any, columns: Any, groups: Sequence[int] = ()) -> pd.DataFrame:
        """Return the chosen columns as numbers, sorted by the chosen time within each experiment of the `groups`."""
        table = self.table
        timing = time_positions(table, time)
        if time is None and self.times.unit is None:
            timing = self._numeric_twin(timing)
        asked = {position_of(table, key) for key in ([columns] if isinstance(columns, str | int) else columns or ())}
        # Numbers that name experiments may be inputs too. Those of a single column are in the index.
        spent = {p for p in groups if _holds_no_numbers(table.columns[p]) or (len(groups) == 1 and p not in asked)}
        chosen = {name: p for name, p in value_positions(table, columns, timing).items() if p not in spent}
        text = [name for name, p in chosen.items() if p not in asked and _holds_no_numbers(table.columns[p])]
        chosen = {name: p for name, p in chosen.items() if name not in text}
        values, censored = self._signed_values(chosen)
        units = {name: table.units[p] for name, p in chosen.items() if table.units[p]}
        numbers = np.column_stack(list(values.values()))
        stamps, timed = _joined([table.columns[p] for p in timing], numbers)
        zones = zone_positions(table) if ":" in stamps.cells[0] else []
        for zone in (table.columns[p].taken(timed) for p in zones):
            stamps = replace(stamps, cells=list(map(" ".join, zip(stamps.cells, zone.cells, strict=True))))
        times_of = self.times.of(stamps, stated_time_unit(table, timing[-1]), self._mark)
        passed = set(range(len(table.columns))) - {*timing, *zones, *groups} - (asked - {*chosen.values()})
        labels = self._labels(passed, {p: values[name] for name, p in chosen.items()})
        readings = {table.names[p]: values[name] for name, p in chosen.items() if p not in groups}
        parts = rows_by_name([table.columns[p].taken(timed) for p in groups]) if groups else {None: range(len(timed))}
        frames, merged, places = dict[Any, pd.DataFrame](), list[str](), np.array(timed)
        for label, own in parts.items():
            (times, attrs), rows = times_of(own), places[own]
            if time is None and not holds_dates(stamps) and timing[0] not in time_columns(table.names):
                _require_sorted(stamps, times)
            order = np.argsort(times, kind="stable")
            frames[label] = pd.DataFrame(numbers[rows[order]], pd.Index(times[order], name=stamps.name), list(values))
            merged = merged or grouping_columns(_rows_of(labels, rows), times, _rows_of(readings, rows))
            attrs |= {"units": units, "text_columns": text, "censored": censored}
            frames[label].attrs = {key: value for key, value in attrs.items() if value}
        names = [table.names[p] for p in groups]
        frame = join_experiments(frames, "/".join(names)) if groups else frames[None]
        if merged:
            frame.attrs["merged"] = merged
            self.doubts.append(merge_warning(merged, [name for name in readings if name not in merged], names))
        return frame

    def _signed_values(self, chosen: Mapping[str, int]) -> tuple[dict[str, np.ndarray], list[str]]:
        """The numbers, with a column of signs for those that have cells such as <0.1; and the names of these."""
        if not chosen:
            raise DataError(
                f"It needs a column of times and one of numbers, but has only {listing(self.table.names)}. "
                "Check delimiter=, time= and columns=."
            )
        unsigned = {name: self.table.columns[p].unsigned() for name, p in chosen.items()}
        values = {name: self._values(column) for name, (column, _) in unsigned.items()}
        censored = [name for name, (_, signs) in unsigned.items() if signs.any()]
        for name in censored:
            if sign_column(name) in values:
                raise DataError(f"{name!r} has cells such as <0.1 and a column {sign_column(name)!r}. Drop that one.")
            values[sign_column(name)] = np.where(np.isnan(values[name]), np.nan, unsigned[name][1])
        return values, censored

    def _labels(self, positions: set[int], values: Mapping[int, np.ndarray]) -> dict[str, np.ndarray]:
        """The columns that could tell experiments or sensors apart: as numbers where they are, and else as text."""
        labels = {}
        for position in sorted(positions):
            name, cells = self.table.names[position], self.table.columns[position].cells
            if position in values:
                labels[name] = values[position]
            else:
                texts = np.array([cell or None for cell in cells], dtype=object)
                numbers = pd.to_numeric(pd.Series(texts).str.replace(",", "."), errors="coerce").to_numpy(float)
                labels[name] = texts if np.isnan(numbers).sum() > cells.count("") else numbers
        return labels

    @cached_property
    def _proven_marks(self) -> set[str]:
        return {mark for column in self.table.columns if (mark := column.unsigned()[0].proven_mark())}

    def _mark(self, column: Column) -> str:
        return self.decimal or decimal_mark(column, others=self._proven_marks, delimiter=self.delimiter)

    def _values(self, column: Column) -> np.ndarray:
        numbers = parse_numbers(column, self._mark(column))
        numbers[np.isin(numbers, pd.to_numeric(list(self.missing or ()), errors="coerce"))] = np.nan
        if (row := sentinel_row(numbers)) is not None:
            said, code = "looks like a code for a missing value.", f"{numbers[row]:g}"
            if self.missing is None:
                raise column.error(row, f"{said} Pass missing=[{code}] if it is, or missing=[] if it was measured.")
            if self.missing:
                self.doubts.append(str(column.error(row, f"{said} If it is, add missing=[{code}] to the others.")))
        return numbers

    def _numeric_twin(self, timing: list[int]) -> list[int]:
        """Prefer to dates, which need a unit, a column of numbers that counts the same time."""
        column = self.table.columns[timing[0]]
        twins = [p for p in time_columns(self.table.names) if not _holds_no_numbers(self.table.columns[p])]
        if len(timing) > 1 or not twins or not holds_dates(column) or not all(column.cells):
            return timing
        try:
            dates = parse_dates(column, dayfirst=self.times.dayfirst, date_format=self.times.date_format)
            counts = self._values(self.table.columns[twins[0]])
        except DataError:
            return timing
        elapsed = (dates - dates.min()).total_seconds().to_numpy()
        same = np.ptp(counts) > 0 and np.allclose(elapsed * np.ptp(counts), (counts - counts.min()) * elapsed.max())
        return twins[:1] if same else timing


def _rows_of(columns: Mapping[str, np.ndarray], rows: np.ndarray) -> dict[str, np.ndarray]:
    return {name: cells[rows] for name, cells in columns.items()}


def _as_list(keys: Any) -> list[Any]:
    return list(keys) if isinstance(keys, list | tuple) else [keys]


def _holds_no_numbers(column: Column) -> bool:
    return column.is_text() or (holds_dates(column) and not is_number(next(filter(None, column.cells))))


def _joined(parts: Sequence[Column], numbers: np.ndarray) -> tuple[Column, list[int]]:
    """Return the times as one column, and its rows: all but those that have neither a time nor a value."""
    timed = np.all([[bool(cell) for cell in part.cells] for part in parts], axis=0)
    lost = ~timed & ~np.isnan(numbers).all(axis=1)
    if lost.any() or not timed.any():
        line = parts[0].lines[int(np.argmax(lost))]
        raise DataError(
            f"Line {line} has no time in {listing([part.name for part in parts])}. "
            "Fill it in, choose another time=, or leave out the line with skip_rows=."
        )
    rows = np.flatnonzero(timed).tolist()
    cells = parts[0].cells
    for part in parts[1:]:
        cells = [left + (" " if ":" in right else "-") + right for left, right in zip(cells, part.cells, strict=True)]
    name = " ".join(part.name for part in parts)
    return Column(name, cells, parts[0].lines).taken(rows), rows


def _require_sorted(column: Column, times: np.ndarray) -> None:
    steps = np.diff(times)
    if np.any(steps < 0) and np.any(steps > 0):
        raise DataError(
            f"No column is named like a time, and the first, {column.name!r}, is not sorted. "
            f"Pass time={column.name!r} if it is the time, or name another column."
        )
