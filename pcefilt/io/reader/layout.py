"""Finds the names, the units and the data among the rows of a file."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from itertools import dropwhile, groupby, zip_longest
from statistics import mode
from typing import NamedTuple, TypeVar

import pandas as pd

from pcefilt.io.cells import MISSING, is_value
from pcefilt.io.names import is_time_name, listing
from pcefilt.io.reader.grid import COMMENT, HEAD_ROWS, Row
from pcefilt.io.units import find_unit
from pcefilt.runtime.errors import DataError
from pcefilt.runtime.wording import option, worded

_UNIT = re.compile(r"[(\[].*[)\]]|[%°].?|deg ?[CF]?|[kmµμu]?(m|g|V|A|W|Pa|Hz|bar|rad|mol)(/\w+)?|-")
# This is a rule under the names, or the widths and types of an RDB table. Its cells are joined by spaces.
_DECORATION = re.compile(r"[-=: ]*(---|===)[-=: ]*|(?=\d+[sdn] )(?=.*s)(?=.*[dn])\d+[sdn]( \d+[sdn])+", re.IGNORECASE)
# These are written under the name of a time, as its unit or its format.
_UNIT_OF_TIME = re.compile(
    r"(?i)(second|minute|hour|day|week|month|year)s|TS|ISO.*|UTC|GMT|[ymdhs]+([-:/. T]+[ymdhs]+)+"
)
_Table = TypeVar("_Table")


class Layout(NamedTuple):
    """One table of a file.

    The `cells` are text, under their names as written, and indexed by line. There may be fewer `units` than columns.
    The `decimal` mark is given where the format fixes it.
    """

    cells: pd.DataFrame
    units: Sequence[str] = ()
    decimal: str | None = None


class _Block(NamedTuple):
    """The rows of data of one table, and the titles, settings, names and units above them."""

    head: list[Row]
    body: list[Row]


def find_layout(rows: list[Row], header_row: int | None = None, table: int | None = None) -> Layout:
    """Cut one table out of a file's rows, leaving titles and settings above it, and remarks below it."""
    comments = _comments(rows)
    header = _row_at([*comments.values(), *rows], header_row)
    rows = [row for row in rows if row.line > (header_row or 0) and row.line not in comments and not _is_rule(row)]
    head, body = _choose_table(_split_tables(rows), table)
    body = list(map(_without_remark, body))
    # Remarks below the table are dropped.
    while not any(is_value(cell) or cell[:1].isdigit() for cell in body[-1].cells):
        body.pop()
    line, cells = body[0]

    # The names and the units may be in comments.
    commented = [
        row
        for row in comments.values()
        if row.line < line and len(row.cells) == len(cells) and not _value_positions(row)
    ]
    if header_row is None:
        header = _find_header(head, commented[-2:], body)
    if header is None:
        return Layout(as_cells([""] * mode(len(row.cells) for row in body), body))
    below = [row for row in sorted([*head, *filter(_is_units, commented)]) if row.line > header.line]
    # A row whose time is faulty is still data, and is reported as such.
    faulty = [row for row in below if _value_positions(row) and not _is_units(row)]
    units = below[0].cells if below[:1] != faulty[:1] else []
    return Layout(as_cells(header.cells, faulty + body), units)


def find_transposed_layout(rows: list[Row], header_row: int | None, table: int | None) -> Layout:
    """Cut out a table whose time runs across the columns. Each table begins with a row named like the first one."""
    comments = _comments(rows)
    rows = [row for row in rows if row.line not in comments and any(row.cells[1:])]
    header = _row_at(rows, header_row)
    # A setting above the table has a name and one value.
    rows = rows[rows.index(header) :] if header else list(dropwhile(lambda row: len(_value_positions(row)) < 2, rows))
    tables: dict[int, list[list[str]]] = {}
    for line, cells in rows:
        if cells[0] == rows[0].cells[0]:
            sensors = tables.setdefault(line, [])
        sensors.append(cells)
    columns = zip_longest(*_choose_table(tables, table), fillvalue="")
    return find_layout([Row(number, list(cells)) for number, cells in enumerate(columns, 1) if any(cells)])


def as_cells(names: list[str], rows: list[Row]) -> pd.DataFrame:
    """Put rows under their names. A row may omit remarks at its end, but no other cell, or its values could slip."""
    width = len(names)
    needed = max(
        (end for row in rows[:20] for end, cell in enumerate(row.cells[:width], 1) if is_value(cell)), default=0
    )
    for line, cells in rows:
        if len(cells) < needed or any(cells[width:]):
            raise DataError(
                f"Line {line} has {len(cells)} cells, but the table has {width} columns: {listing(cells)}. Look for a "
                f"lost or stray cell or a decimal comma, check {option('delimiter')} and {option('header_row')}, or "
                f"leave out the line with {option('skip_rows')}."
            )
    padded = [(row.cells + [""] * width)[:width] for row in rows]
    return pd.DataFrame(padded, [row.line for row in rows], names, dtype=object)


def _row_at(rows: list[Row], line: int | None) -> Row | None:
    for row in rows:
        if row.line == line:
            return row
    if line:
        raise DataError(f"{option('header_row', line)} is an empty line. Lines count from 1; 0 means no names.")
    return None


def _value_positions(row: Row) -> list[int]:
    """Return the positions of the numbers and times among a row's first cells."""
    return [position for position, cell in enumerate(row.cells[:50]) if is_value(cell)]


def _words(row: Row) -> list[str]:
    """Return the cells of a row that are neither values nor gaps."""
    return [cell for cell in row.cells if cell.lower() not in MISSING and not is_value(cell)]


def _is_rule(row: Row) -> bool:
    """Tell whether a row only underlines the names."""
    return bool(_DECORATION.fullmatch(" ".join(row.cells)))


def _comments(rows: list[Row]) -> dict[int, Row]:
    """Return the comments by line, without their signs. In a column of labels, ``#2`` or ``%CO2`` is one more label."""
    plain = [row for row in rows if len(row.cells) > 1 and not COMMENT.match(row.cells[0])]
    labels = {row.cells[0] for row in plain[-HEAD_ROWS:]}
    has_labels = bool(plain) and not any(map(is_value, labels))
    comments = {}
    for row in rows:
        text, is_signed = COMMENT.subn("", row.cells[0])
        if is_signed:
            is_in_table = has_labels and row.line > plain[0].line and len(row.cells) == len(plain[-1].cells)
            if not (is_in_table and re.match(r"\S", text) and text not in labels and _value_positions(row)):
                comments[row.line] = Row(row.line, [text.strip(), *row.cells[1:]])
    return comments


def _split_tables(rows: list[Row]) -> dict[int, _Block]:
    """Return the tables by their first lines. A new one starts wherever a row of names lies between rows of data."""
    key = _key_column(rows)
    tables: dict[int, _Block] = {}
    body: list[Row] = []
    pending: list[Row] = []
    for has_key, group in groupby(rows, lambda row: any(map(is_value, row.cells[key : key + 1]))):
        run = list(group)
        # A date alone on its line is a title.
        if not has_key or (run[-1] is not rows[-1] and all(len(_value_positions(row)) < 2 for row in run)):
            pending += run
            continue
        if body and not any(map(_is_names, pending)):
            body += pending + run
        else:
            body = run
            tables[(pending + run)[0].line] = _Block(pending, body)
        pending = []
    body += pending
    return tables


def _key_column(rows: list[Row]) -> int:
    """Return the position of the table's first column of values. A row of data is known by a value there.

    The settings above a table hold numbers too, but in other positions.
    """
    firsts = [positions[0] for positions in map(_value_positions, rows[:HEAD_ROWS]) if positions][-20:]
    return min(
        (position for position, count in Counter(firsts).items() if count > 1 or position == firsts[-1]), default=0
    )


def _choose_table(tables: dict[int, _Table], table: int | None) -> _Table:
    if not tables:
        raise DataError(
            f"It has no rows of numbers. If it should, check {option('delimiter')}, {option('encoding')} and "
            f"{option('header_row')}."
        )
    if table is None and len(tables) > 1:
        raise DataError(
            f"It holds {len(tables)} tables, which begin on the lines {', '.join(map(str, tables)):.100}. Choose one "
            f"with {option('table')}, counting from 0. If they are one table, leave out the repeated names with "
            f"{option('skip_rows')}."
        )
    for number, chosen in enumerate(tables.values()):
        if table in (None, number):
            return chosen
    raise DataError(f"{option('table', table)} is not among its {len(tables)} tables, which count from 0.")


def _is_names(row: Row) -> bool:
    """Tell whether a row between rows of data looks like the header of another table."""
    is_mostly_words = len(_words(row)) > len(row.cells) / 2 and not _value_positions(row)
    return len(row.cells) > 1 and (is_mostly_words or is_time_name(row.cells[0]))


def _without_remark(row: Row) -> Row:
    """Cut a comment off the end of a row of data."""
    if "#" not in "".join(row.cells):
        return row
    *cells, last = row.cells[: row.cells.index("#")] if "#" in row.cells else row.cells
    value = re.sub(r"\s+#(\s.*)?$", "", last)
    return Row(row.line, [*cells, value if is_value(value) else last])


def _find_header(head: list[Row], commented: list[Row], body: list[Row]) -> Row | None:
    """Return the row of names: the last that names a time, else the last that is not one of units."""
    positions = _value_positions(body[0])
    width = max(positions, default=0) + 1
    needed = len(positions) - 1  # pandas and R leave the first name empty
    wide = [row for row in head if len(row.cells) >= width and sum(map(bool, row.cells)) >= needed and _words(row)]
    if all(map(_is_units, wide)):
        wide = commented + wide
    if not wide:
        if head:
            raise DataError(
                f"No line above the data names all {width} columns of line {body[0].line}. Check "
                f"{option('delimiter')} and decimal commas, or pass {option('header_row')} (0 for a file without "
                "names). If the time runs across the columns, pass "
                f"{worded(python='transpose=True', command='--transpose')}."
            )
        return None
    last = wide[-1]
    timed = [
        row for row in wide[-4:] if any(map(is_time_name, row.cells)) and (row is last or not _value_positions(row))
    ]
    # "year" may be a name or a unit, but "time" is a name.
    named = [row for row in timed if any(is_time_name(cell) and not find_unit(cell) for cell in row.cells)]
    header = (named or timed[:1] or [row for row in wide if not _is_units(row)] or wide)[-1]
    if last is not header and _could_be_names(last):
        raise DataError(
            f"The names could be on line {header.line} or on line {last.line}. Choose with {option('header_row')}."
        )
    return header


def _could_be_names(row: Row) -> bool:
    """Tell whether a row has a different word for every column, none of which is a unit."""
    has_unit = any(_UNIT.fullmatch(cell) or _UNIT_OF_TIME.fullmatch(cell) for cell in row.cells)
    return len(set(_words(row))) == len(row.cells) and not has_unit and not _is_units(row)


def _is_units(row: Row) -> bool:
    """Tell whether a row begins with a unit of time, or mostly holds units."""
    filled = [cell for cell in row.cells if cell] or [""]
    begins_with_one = find_unit(filled[0].strip("()[] ")) and not is_time_name(filled[0])
    return bool(begins_with_one) or 2 * len(list(filter(_UNIT.fullmatch, filled))) > len(filled)
