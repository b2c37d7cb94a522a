"""Reading LabVIEW's measurement files (.lvm), whose times may stand in the header of each segment."""

from __future__ import annotations

import re
from typing import NamedTuple

import pandas as pd

from pcefilt.io.cells import is_value
from pcefilt.io.reader.grid import Row
from pcefilt.io.reader.layout import Layout
from pcefilt.runtime.errors import DataError


class _Segment(NamedTuple):
    """The line of a segment's names, the cells after the key of each of its settings, and its rows of data."""

    line: int
    settings: dict[str, list[str]]
    rows: list[Row]

    def number(self, key: str) -> float:
        values = pd.to_numeric(list(set(self.settings.get(key, ())) - {""}), errors="coerce")
        if len(set(values)) != 1 or pd.isna(values[0]) or (key == "Delta_X" and values[0] <= 0):
            raise DataError(
                f"The header above line {self.line} gives no one {key} for all channels. Write the file again with "
                "X value columns."
            )
        return values[0]

    def start(self) -> pd.Timestamp:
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
    segments = _segments(lines, match[1])
    first = segments[0]
    names = ["X_Value", *first.settings["X_Value"]]
    rows = []
    for segment in filter(lambda segment: segment.rows, segments):
        if segment.settings["X_Value"] != names[1:]:
            raise DataError(f"The segment at line {segment.line} has other channels. Save it as its own file.")
        if any(row.cells[0] for row in segment.rows):
            times = pd.to_numeric([row.cells[0] for row in segment.rows], errors="coerce")
        else:
            times = segment.number("X0") + segment.number("Delta_X") * pd.RangeIndex(len(segment.rows))
        if segment is first:
            zero = times[0]
        elif times[0] == zero:  # each segment counts from its own start
            times = times + (segment.start() - first.start()).total_seconds()
        for time, (line, cells) in zip(times, segment.rows, strict=True):
            # Each channel may have its own copy of the times, which is left out.
            rest = [
                "" if name == "X_Value" and cell == cells[0] else cell for name, cell in zip(names, cells, strict=False)
            ]
            rows.append(Row(line, [f"{time:.15g}", *rest[1:]]))
    is_time = set(first.settings.get("X_Dimension", ())) <= {"Time", ""}
    units = ["s" if is_time else "", *first.settings.get("Y_Unit_Label", ())]
    if any(cell for _, cells in rows for name, cell in zip(names[1:], cells[1:], strict=False) if name == "X_Value"):
        return Layout([name.replace("X_Value", "time") for name in names], units, rows)
    return Layout(["time", *(name.replace("X_Value", "") for name in names[1:])], units, rows)


def _segments(lines: list[str], delimiter: str) -> list[_Segment]:
    segments: list[_Segment] = []
    settings: dict[str, list[str]] = {}
    for number, line in enumerate(lines, 1):
        # LabVIEW quotes nothing, and groups no digits.
        key, *cells = (
            cell.replace(",", ".") if is_value(cell) else cell for cell in map(str.strip, line.split(delimiter))
        )
        if key == "X_Value":
            segments.append(_Segment(number, settings | {key: cells}, []))
        elif key.startswith("***") or (key[:1].isalpha() and (not segments or key in settings)):
            settings[key] = cells or [""]
        elif segments and (key or any(cells)):
            segments[-1].rows.append(Row(number, [key, *cells]))
    return segments
