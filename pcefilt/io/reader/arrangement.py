"""Rearranges a long table into a column per sensor, and finds the rows of each experiment in a grouped one."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace

from pcefilt.io.grouping import names_experiments
from pcefilt.io.names import is_error_bar, listing, plain
from pcefilt.io.reader.layout import Table
from pcefilt.io.reader.limits import check_size
from pcefilt.io.reader.numbers import Column
from pcefilt.runtime.errors import DataError

_SUMMARY = re.compile(r"\b((sub)?totals?|sum|mean|average)$", re.IGNORECASE)


def without(table: Table, positions: Sequence[int]) -> Table:
    kept = [p for p in range(len(table.columns)) if p not in positions]
    return replace(table, columns=[table.columns[p] for p in kept], units=[table.units[p] for p in kept])


def with_names(table: Table, positions: Sequence[int]) -> Table:
    """With the name of its experiment on every line of these columns."""
    columns = [
        replace(column, cells=_names_in(column, "experiment")) if p in positions else column
        for p, column in enumerate(table.columns)
    ]
    return replace(table, columns=columns)


def rows_by_name(columns: Sequence[Column]) -> dict[Hashable, list[int]]:
    """Names that are all numbers become numbers."""
    rows: dict[str, list[int]] = {}
    for row, names in enumerate(zip(*(column.cells for column in columns), strict=True)):
        rows.setdefault("/".join(names), []).append(row)
    return dict(zip(_as_numbers(list(rows)), rows.values(), strict=True))


def _names_in(column: Column, what: str, values: Column | None = None) -> list[str]:
    """A name may stand once, on the first of its lines, as in merged cells. A line without a value needs none."""
    names, filled = list(column.cells), [cell for cell in column.cells if cell]
    stand_once = len(set(filled)) == len(filled)
    for row, name in enumerate(names):
        if not name and stand_once and row:
            names[row] = names[row - 1]
        if not names[row] and (values is None or values.cells[row]):
            raise DataError(
                f"Line {column.lines[row]} names no {what} in the column {column.name!r}. Fill it in, or leave "
                "out the line with skip_rows=."
            )
    lone = {name for name, count in Counter(names).items() if count == 1 and _SUMMARY.search(name)}
    for row in range(0 if values is None else len(names) - 1, len(names)):  # a sensor may well be a total, read once
        if names[row] in lone:
            raise DataError(
                f"Line {column.lines[row]}, {names[row]!r}, seems to sum up other lines. Leave it out with "
                f"skip_rows=[{column.lines[row]}], or rename it if it is a real {what}."
            )
    return names


def _as_numbers(names: list[str]) -> Sequence[Hashable]:
    if not all(re.fullmatch(r"-?(0|[1-9]\d{0,14})([.,]\d+)?", name) for name in names):
        return names
    numbers = [float(name.replace(",", ".")) for name in names]
    if len(set(numbers)) < len(names):
        return names
    return list(map(int, numbers)) if all(number.is_integer() for number in numbers) else numbers


def widened(table: Table, keys: Sequence[int], sensor: int, value: int) -> Table:
    """With one row for the lines that agree in the columns at `keys`, and another for each replicate.

    A column that differs within a row, as an error bar does, becomes one for each sensor, or is left out if it is text.
    """
    if table.columns[value].is_text():
        raise DataError(f"long= takes the column of sensors, then that of values, but {table.names[value]!r} is text.")
    sensors, seen = _names_in(table.columns[sensor], "sensor", table.columns[value]), Counter[tuple[str, ...]]()
    others = [p for p in range(len(table.columns)) if p not in (sensor, value)]
    if clashes := set(sensors) & {table.names[p] for p in others}:
        raise DataError(f"{listing(sorted(clashes))} is both a sensor and a column. Rename one of them.")
    keys = [*keys, *(p for p in others if names_experiments(table.names[p]))]
    stated = next((p for p in others if plain(table.names[p]) in ("unit", "units") and p not in keys), None)
    own_units = {} if stated is None else _unit_of_each(sensors, table.columns[stated])
    rows: dict[tuple[object, ...], dict[str, int]] = {}
    for line, (name, *stamp) in enumerate(zip(sensors, *(table.columns[p].cells for p in keys), strict=True)):
        seen[name, *stamp] += 1
        rows.setdefault((seen[name, *stamp], *stamp), {})[name] = line
    check_size(cells=len(rows) * len(set(sensors)))
    lines = {name: [row.get(name) for row in rows.values()] for name in dict.fromkeys(sensors) if name}
    columns, units = list[Column](), list[str]()
    for position in (*others, value):
        column = table.columns[position]
        is_common = all(len({column.cells[line] for line in row.values()} - {""}) < 2 for row in rows.values())
        if position not in (value, stated) and is_common and not is_error_bar(column.name):
            columns.append(column.taken([_filled(column, row) for row in rows.values()]))
            units.append(table.units[position])
        elif position == value or not column.is_text():
            suffix = "" if position == value else f"_{column.name}"
            columns += [replace(column.taken(own), name=name + suffix) for name, own in lines.items()]
            units += [own_units.get(name + suffix, table.units[position]) for name in lines]
    return replace(table, columns=columns, units=units)


def _filled(column: Column, row: dict[str, int]) -> int:
    return max(row.values(), key=lambda line: bool(column.cells[line]))


def _unit_of_each(sensors: Sequence[str], units: Column) -> dict[str, str]:
    found: dict[str, str] = {}
    for row, (name, unit) in enumerate(zip(sensors, units.cells, strict=True)):
        if name and unit and plain(found.setdefault(name, unit)) != plain(unit):
            raise units.error(
                row,
                f"differs from {found[name]!r}, which {name!r} has above. Convert its readings to one unit, or pass "
                f"experiment={units.name!r} if that column names experiments.",
            )
    return found
