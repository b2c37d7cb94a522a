"""Reading LabVIEW's measurement files (.lvm), whose times may stand in the header of each segment."""

from __future__ import annotations

import re

import pandas as pd

from pcefilt.io.reader.grid import Grid, Row, is_value, split_lines
from pcefilt.runtime.errors import DataError

_END = "***End_of_Header***"


def split_labview(lines: list[str]) -> Grid | None:
    """None for any other file."""
    names_line = next((line for line in lines[:200] if re.match(r"X_Value[\t,;]", line)), None)
    if names_line is None or not any(line.startswith((_END, "Delta_X")) for line in lines[:200]):
        return None
    delimiter = names_line[len("X_Value")]
    segments: list[tuple[dict[str, Row], list[Row]]] = []
    settings: dict[str, Row] = {}
    for row in split_lines(lines, delimiter).rows:
        key = row.cells[0]
        if key == "X_Value":
            segments.append((settings | {key: row}, []))
        elif (key[:1].isalpha() and (not segments or key in settings)) or key.startswith("***"):
            settings[key] = row
        elif segments:
            segments[-1][1].append(row)
    first, rows = segments[0][0], []
    names = first["X_Value"].cells
    for own, body in segments:
        if own["X_Value"].cells != names:
            raise DataError(f"The segment at line {own['X_Value'].line} has other channels. Save it as its own file.")
        if not any(row.cells[0] for row in body):
            start, step = _setting(own, "X0"), _setting(own, "Delta_X")
            if own is not first and start == _setting(first, "X0"):  # each segment then counts from its own start
                start += (_began(own) - _began(first)).total_seconds()
            body = [Row(line, [f"{start + n * step:.15g}", *cells[1:]]) for n, (line, cells) in enumerate(body)]
        rows += [
            Row(line, [cell.replace(",", ".") if is_value(cell) else cell for cell in cells]) for line, cells in body
        ]
    # Each channel may have a column of times, and mostly they are the same.
    copies = [p for p, name in enumerate(names) if p and name == "X_Value"]
    copies = [p for p in copies if all(cells[p : p + 1] == cells[:1] for _, cells in rows)]

    def kept(cells: list[str]) -> list[str]:
        return [cell for p, cell in enumerate(cells) if p not in copies]

    def channels(key: str) -> list[str]:
        return kept(first[key].cells)[1:] if key in first else []

    is_time = set(channels("X_Dimension")) <= {"Time", ""}
    return Grid(
        [Row(line, kept(cells)) for line, cells in rows],
        [],
        delimiter,
        names=["time" if name == "X_Value" else name for name in kept(names)],
        units=["s" if is_time else "", *channels("Y_Unit_Label")],
        decimal=".",
    )


def _setting(settings: dict[str, Row], key: str) -> float:
    cells = [cell for cell in settings[key].cells[1:] if cell] if key in settings else []
    values = set(pd.to_numeric([cell.replace(",", ".") for cell in cells], errors="coerce"))
    if len(values) != 1 or pd.isna(value := values.pop()) or (key == "Delta_X" and value <= 0):
        raise DataError(
            f"Its X_Value column is empty, and the header above line {settings['X_Value'].line} gives no one {key} for "
            f"all channels, but {cells[:8]}. Write the file again with X value columns."
        )
    return float(value)


def _began(settings: dict[str, Row]) -> pd.Timestamp:
    date, time = ("".join(settings[key].cells[1:2]) if key in settings else "" for key in ("Date", "Time"))
    began = pd.to_datetime(f"{date} {time.replace(',', '.')[:15]}", format="ISO8601", errors="coerce")
    if pd.isna(began):
        raise DataError(f"The segment at line {settings['X_Value'].line} has no Date and Time to place it by.")
    return began
