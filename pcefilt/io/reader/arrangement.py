"""Rearranges a table of text: a long one into a column per sensor, and a grouped one into a table per experiment."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace

from pcefilt.errors import DataError
from pcefilt.io.names import listing, plain
from pcefilt.io.reader.layout import Table
from pcefilt.io.reader.limits import check_size
from pcefilt.io.reader.numbers import Column

_ERROR_BAR = re.compile(r"(.*[ _])?(sd|se|sem|std|stdev|stderr|sigma|err|error|uncertainty)")


def without(table: Table, positions: Sequence[int]) -> Table:
    kept = [p for p in range(len(table.columns)) if p not in positions]
    return Table([table.columns[p] for p in kept], [table.units[p] for p in kept], table.repeated)


def with_names(table: Table, positions: Sequence[int]) -> Table:
    """With the name of its experiment on every line of these columns."""
    columns = [
        replace(column, cells=_names_in(column, "experiment")) if p in positions else column
        for p, column in enumerate(table.columns)
    ]
    return replace(table, columns=columns)


def split_table(table: Table, positions: Sequence[int]) -> dict[Hashable, Table]:
    """By the names in the columns at `positions`, which are left out. Names that are all numbers become numbers."""
    rows: dict[str, list[int]] = {}
    for row, names in enumerate(zip(*(_names_in(table.columns[p], "experiment") for p in positions), strict=True)):
        rows.setdefault("/".join(names), []).append(row)
    rest = without(table, positions)
    return {
        label: Table([_taken(column, own, column.name) for column in rest.columns], rest.units, rest.repeated)
        for label, own in zip(_as_numbers(list(rows)), rows.values(), strict=True)
    }


def _names_in(column: Column, what: str) -> list[str]:
    """A name may stand once, on the first of its lines, as in merged cells."""
    names, filled = list(column.cells), [cell for cell in column.cells if cell]
    if len(filled) < len(names) and (not names[0] or len(set(filled)) < len(filled)):
        raise DataError(
            f"Line {column.lines[names.index('')]} names no {what} in the column {column.name!r}. Fill it in, or leave "
            "out the line with skip_rows=."
        )
    for row, name in enumerate(names):
        names[row] = name or names[row - 1]
    return names


def _as_numbers(names: list[str]) -> Sequence[Hashable]:
    if not all(re.fullmatch(r"-?(0|[1-9]\d{0,14})([.,]\d+)?", name) for name in names):
        return names
    numbers = [float(name.replace(",", ".")) for name in names]
    if len(set(numbers)) < len(names):
        return names
    return list(map(int, numbers)) if all(number.is_integer() for number in numbers) else numbers


def _taken(column: Column, rows: Sequence[int | None], name: str) -> Column:
    cells = ["" if row is None else column.cells[row] for row in rows]
    return Column(name, cells, [column.lines[row or 0] for row in rows])


def widened(table: Table, keys: Sequence[int], sensor: int, value: int) -> Table:
    """With one row for the lines that agree in the columns at `keys`, and another for each replicate.

    A column that differs within a row, as an error bar does, becomes one for each sensor, or is left out if it is text.
    """
    sensors, seen = _names_in(table.columns[sensor], "sensor"), Counter[tuple[str, ...]]()
    others = [p for p in range(len(table.columns)) if p not in (sensor, value)]
    if clashes := set(sensors) & {table.names[p] for p in others}:
        raise DataError(f"{listing(sorted(clashes))} is both a sensor and a column. Rename one of them.")
    rows: dict[tuple[object, ...], dict[str, int]] = {}
    for line, (name, *stamp) in enumerate(zip(sensors, *(table.columns[p].cells for p in keys), strict=True)):
        seen[name, *stamp] += 1
        rows.setdefault((seen[name, *stamp], *stamp), {})[name] = line
    check_size(cells=len(rows) * len(set(sensors)))
    lines = {name: [row.get(name) for row in rows.values()] for name in dict.fromkeys(sensors)}
    columns, units = list[Column](), list[str]()
    for position in (*others, value):
        column = table.columns[position]
        is_common = all(len({column.cells[line] for line in row.values()} - {""}) < 2 for row in rows.values())
        if position != value and is_common and not _ERROR_BAR.fullmatch(plain(column.name)):
            filled = [max(row.values(), key=lambda line: bool(column.cells[line])) for row in rows.values()]
            columns.append(_taken(column, filled, column.name))
        elif position == value or not column.is_text():
            suffix = "" if position == value else f"_{column.name}"
            columns += [_taken(column, own, name + suffix) for name, own in lines.items()]
        units += [table.units[position]] * (len(columns) - len(units))
    return Table(columns, units, table.repeated)
