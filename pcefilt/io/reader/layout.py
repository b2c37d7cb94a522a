"""Finding the names, the units and the data among the rows of a file."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence
from itertools import groupby, zip_longest
from statistics import mode
from typing import NamedTuple

from pcefilt.io.cells import MISSING, is_value
from pcefilt.io.names import is_time_name
from pcefilt.io.reader.grid import COMMENT, HEAD_ROWS, Row
from pcefilt.io.units import find_unit
from pcefilt.runtime.errors import DataError

_UNIT = re.compile(r"[(\[].*[)\]]|[%°].?|deg ?[CF]?|[kmµμu]?(m|g|V|A|W|Pa|Hz|bar|rad|mol)(/\w+)?|-")
# This is a rule under the names, or the widths and types of an RDB table. Its cells are joined by spaces.
_DECORATION = re.compile(r"[-=: ]*(---|===)[-=: ]*|(?=.*s)(?=.*[dn])\d+[sdn]( \d+[sdn])+", re.IGNORECASE)


class Layout(NamedTuple):
    """The names, the units and the rows of data of one table. There may be fewer units than names.

    The `decimal` mark is given where the format fixes it.
    """

    names: list[str]
    units: list[str]
    rows: list[Row]
    decimal: str | None = None


def find_layout(rows: list[Row], header_row: int | None = None, table: int | None = None) -> Layout:
    """Cut one table out of a file's rows, leaving titles and settings above it, and remarks below it."""
    comments = _comments(rows)
    header = _row_at(rows, header_row, comments)
    rows = [row for row in rows if row.line not in comments and row.line > (header_row or 0)]
    rows[:HEAD_ROWS] = [row for row in rows[:HEAD_ROWS] if not _DECORATION.fullmatch(" ".join(row.cells))]
    rows = _choose_table(_split_tables(rows), table)
    start = _first_data_row(rows[:HEAD_ROWS])
    body = list(map(_without_remark, rows[start:]))
    while _is_remark(body[-1]):
        body.pop()
    line, cells = body[0]
    # The names and the units may stand in comments.
    commented = [
        row for row in comments.values() if row.line < line and len(row.cells) == len(cells) and not _values(row)
    ]
    if header_row is None:
        header = _find_header(rows[:start], commented[-2:], body)
    if header is None:
        return Layout([""] * mode(len(row.cells) for row in body), [], body)
    below = [row for row in sorted([*rows[:start], *filter(_is_units, commented)]) if row.line > header.line]
    # A row whose time is faulty is still data, and is reported as such.
    faulty = [row for row in below if any(map(is_value, row.cells[1:])) and not _is_units(row)]
    return Layout(header.cells, below[0].cells if below[:1] != faulty[:1] else [], faulty + body)


def find_transposed_layout(rows: list[Row], header_row: int | None, table: int | None) -> Layout:
    """Cut out a table whose time runs across the columns. Each table begins with a row named like the first one."""
    comments = _comments(rows)
    rows = [row for row in rows if row.line not in comments and any(row.cells[1:])]
    # A setting above the table has a name and one value.
    header = _row_at(rows, header_row, {}) or next((row for row in rows if len(_values(row)) > 1), None)
    tables: list[list[Row]] = []
    for row in rows:
        if header and row.line >= header.line and row.cells[0] == header.cells[0]:
            tables.append([])
        if tables:
            tables[-1].append(row)
    columns = zip_longest(*(row.cells for row in _choose_table(tables or [rows], table)), fillvalue="")
    return find_layout([Row(number, list(cells)) for number, cells in enumerate(columns, 1) if any(cells)])


def _row_at(rows: list[Row], line: int | None, comments: dict[int, Row]) -> Row | None:
    found = next((comments.get(row.line, row) for row in rows if row.line == line), None)
    if line and found is None:
        raise DataError(f"header_row={line} is an empty line. Lines count from 1; 0 means no names.")
    return found


def _values(row: Row) -> list[int]:
    """Return the positions of the numbers and times among a row's first cells."""
    return [position for position, cell in enumerate(row.cells[:50]) if is_value(cell)]


def _comments(rows: list[Row]) -> dict[int, Row]:
    """Return the comments by line, without their signs. In a column of labels, ``#2`` or ``%CO2`` is one more label."""
    signed = [row for row in rows if COMMENT.match(row.cells[0])]
    if not signed:
        return {}
    width = mode([len(row.cells) for row in rows if len(row.cells) > 1] or [1])
    labels = {row.line: row.cells[0] for row in rows if len(row.cells) == width and not COMMENT.match(row.cells[0])}
    distinct = set(labels.values())
    header_line = min(labels) if labels and not any(map(is_value, distinct)) else math.inf
    comments = {}
    for row in signed:
        text = COMMENT.sub("", row.cells[0])
        is_label = row.line > header_line and re.match(r"\S", text) and text not in distinct
        if not (is_label and len(row.cells) == width and _values(row)):
            comments[row.line] = Row(row.line, [text.strip(), *row.cells[1:]])
    return comments


def _key_column(rows: Sequence[Row]) -> int:
    """Return the position of the table's first column of values. Settings above it hold numbers too, but not there."""
    firsts = [positions[0] for positions in map(_values, rows) if positions][-20:]
    if not firsts:
        raise DataError("It has no rows of numbers. If it should, check delimiter=, encoding= and header_row=.")
    return min(position for position, count in Counter(firsts).items() if count > 1 or position == firsts[-1])


def _first_data_row(rows: Sequence[Row]) -> int:
    key = _key_column(rows)
    keyed = [number for number, row in enumerate(rows) if key in _values(row)]
    start = next((number for number in keyed if len(_values(rows[number])) > 1), keyed[0])
    columns = _values(rows[start])
    while start and _continues(rows[start - 1], key, columns):
        start -= 1
    return start


def _continues(row: Row, key: int, columns: list[int]) -> bool:
    """Tell whether a row has a value in the `key` column, or else values and gaps alone in the `columns` of data."""
    positions = _values(row)
    words = [cell for position, cell in enumerate(row.cells) if position in columns and position not in positions]
    return key in positions or (len(row.cells) > 1 and bool(positions) and MISSING.issuperset(map(str.lower, words)))


def _split_tables(rows: list[Row]) -> list[list[Row]]:
    """Start a new table wherever a row of names lies between rows of data."""
    key = _key_column(rows[:HEAD_ROWS])
    start = _first_data_row(rows[:HEAD_ROWS])
    tables = [rows[:start]]
    for is_data, group in groupby(rows[start:], lambda row: is_value("".join(row.cells[key : key + 1]))):
        run = list(group)
        if not is_data and tables[-1][start:] and run[-1] is not rows[-1] and any(map(_is_names, run)):
            tables.append([])
            start = 0
        tables[-1] += run
    return tables


def _is_names(row: Row) -> bool:
    words = [cell for cell in row.cells if cell.lower() not in MISSING]
    return len(words) > 1 and (is_time_name(words[0]) or (2 * len(words) > len(row.cells) and not _values(row)))


def _choose_table(tables: list[list[Row]], table: int | None) -> list[Row]:
    lines = ", ".join(str(rows[0].line) for rows in tables[:15])
    if table is None and len(tables) > 1:
        raise DataError(
            f"It holds {len(tables)} tables, which begin on the lines {lines}. Choose one with table=, counting from "
            "0. If they are one table, leave out the repeated names with skip_rows=."
        )
    if (table or 0) not in range(len(tables)):
        raise DataError(f"table={table!r} is not among its {len(tables)} tables, which count from 0.")
    return tables[int(table or 0)]


def _is_remark(row: Row) -> bool:
    return not any(is_value(cell) or cell[:1].isdigit() for cell in row.cells)


def _without_remark(row: Row) -> Row:
    """Cut a comment off the end of a row of data."""
    if "#" not in "".join(row.cells):
        return row
    cells = row.cells[: row.cells.index("#")] if "#" in row.cells else row.cells
    value = re.split(r"\s#(?:\s|$)", cells[-1])[0].strip()
    return Row(row.line, [*cells[:-1], value] if is_value(value) else cells)


def _find_header(above: list[Row], commented: list[Row], body: list[Row]) -> Row | None:
    """Return the row of names: the last that names a time, else the last that is not one of units."""
    width = mode(max(_values(row), default=0) + 1 for row in body[:20])
    needed = max(len(_values(body[0])) - 1, 1)  # pandas and R leave the first name empty
    wide = [row for row in above if len(row.cells) >= width and sum(map(bool, row.cells)) >= needed]
    if all(map(_is_units, wide)):
        wide = commented + wide
    if not wide:
        if above:
            raise DataError(
                f"No line above the data names all {width} columns of line {body[0].line}. Check delimiter= "
                "and decimal commas, or pass header_row= (0 for a file without names). If the time runs across the "
                "columns, pass transpose=True."
            )
        return None
    last = wide[-1]
    timed = [row for row in wide[-4:] if any(map(is_time_name, row.cells)) and (row is last or not _values(row))]
    # "year" may be a name or a unit, but "time" is a name.
    named = [row for row in timed if any(is_time_name(cell) and not find_unit(cell) for cell in row.cells)]
    header = (named[-1:] or timed[:1] or [row for row in wide if not _is_units(row)][-1:] or [last])[0]
    if last is not header and _could_be_names(last, header):
        raise DataError(f"The names could be on line {header.line} or on line {last.line}. Choose with header_row=.")
    return header


def _could_be_names(row: Row, header: Row) -> bool:
    """Tell whether a row below the supposed header reads as names at least as well as units."""
    if len(set(row.cells) - {""}) < len(row.cells) or any(map(_UNIT.fullmatch, row.cells)):
        return False
    for name, cell in zip(header.cells, map(str.lower, row.cells), strict=False):
        is_word = re.match(r"[^\W\d]{4}(?!.*[-:/])", cell) and not find_unit(cell)  # unlike "TS" or "yyyy-mm-dd"
        if is_time_name(name) and cell != name.lower() and (is_word or cell in ("year", "month", "day")):
            return True
    return False


def _is_units(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell] or [""]
    begins_with_one = find_unit(filled[0].strip("()[] ")) and not is_time_name(filled[0])
    return bool(begins_with_one) or 2 * len(list(filter(_UNIT.fullmatch, filled))) > len(filled)
