"""Reads LabVIEW's measurement files (.lvm), whose times may be given in the header of each segment."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from pcefilt.io.cells import is_value
from pcefilt.io.reader.grid import Row
from pcefilt.io.reader.layout import Layout, as_cells
from pcefilt.runtime.errors import DataError


class _Segment(NamedTuple):
    """The line of a segment's names, the cells after the key of each of its settings, and its rows of data."""

    line: int
    settings: dict[str, list[str]]
    rows: list[Row]

    def times(self) -> np.ndarray:
        """Return the times that the rows state, or else those that the settings imply."""
        stated = [row.cells[0] for row in self.rows]
        if any(stated):
            return pd.to_numeric(stated, errors="coerce")
        return self._number("X0") + self._number("Delta_X") * np.arange(len(stated))

    def _number(self, key: str) -> float:
        values = pd.to_numeric(list(set(self.settings.get(key, ())) - {""}), errors="coerce")
        if len(set(values)) != 1 or pd.isna(values[0]) or (key == "Delta_X" and values[0] <= 0):
            raise DataError(
                f"The header above line {self.line} gives no single {key} for all channels. Write the file again with "
                "X value columns."
            )
        return values[0]

    def start(self) -> pd.Timestamp:
        """Return the date at which the segment begins."""
        text = " ".join(self.settings.get(key, [""])[0] for key in ("Date", "Time"))
        start = pd.to_datetime(text[:26], format="ISO8601", errors="coerce")
        if pd.isna(start):
            raise DataError(f"The segment at line {self.line} has no Date and Time to place it by.")
        return start


def read_labview(lines: list[str]) -> Layout | None:
    """Return the segments of a LabVIEW file as one table, or None for any other file."""
    match = re.search(r"(?ms)^(?:\*\*\*End_of_Header|Delta_X).*^X_Value([\t,;])", "\n".join(lines[:200]))
    if match is None:
        return None
    segments = [segment for segment in _segments(lines, match[1]) if segment.rows]
    if not segments:
        raise DataError("It has no rows of numbers.")
    first = segments[0]
    channels = first.settings["X_Value"]
    rows: list[Row] = []
    other_time = ""
    for segment in segments:
        if segment.settings["X_Value"] != channels:
            raise DataError(f"The segment at line {segment.line} has other channels. Save it as its own file.")
        times = segment.times()
        if rows and times[0] == first.times()[0]:  # each segment counts from its own start
            times = times + (segment.start() - first.start()).total_seconds()
        for time, (line, (stated, *cells)) in zip(times, segment.rows, strict=True):
            row = [f"{time:.15g}"]
            for name, cell in zip(channels, cells, strict=False):
                # Each channel may have its own column of times. One that only repeats the first is left out.
                if name == "X_Value" and cell == stated:
                    cell = ""
                elif name == "X_Value" and cell:
                    other_time = "time"
                row.append(cell)
            rows.append(Row(line, row))
    names = ["time", *(name.replace("X_Value", other_time) for name in channels)]
    is_time = set(first.settings.get("X_Dimension", ())) <= {"Time", ""}
    return Layout(as_cells(names, rows), ["s" if is_time else "", *first.settings.get("Y_Unit_Label", ())], ".")


def _segments(lines: list[str], delimiter: str) -> list[_Segment]:
    segments: list[_Segment] = []
    settings: dict[str, list[str]] = {}
    for number, line in enumerate(lines, 1):
        # LabVIEW quotes nothing, and groups no digits.
        texts = map(str.strip, line.split(delimiter))
        key, *cells = (text.replace(",", ".") if is_value(text) else text for text in texts)
        if key == "X_Value":
            segments.append(_Segment(number, settings | {key: cells}, []))
        elif key.startswith("***") or (key[:1].isalpha() and (not segments or key in settings)):
            settings[key] = cells or [""]
        elif segments and (key or any(cells)):
            segments[-1].rows.append(Row(number, [key, *cells]))
    return segments
