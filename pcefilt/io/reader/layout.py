"""Finding the names, the units and the data among the rows of a file."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from pcefilt.io.names import split_time_unit, time_columns
from pcefilt.io.reader.grid import HEAD_ROWS, Grid, Row, is_value
from pcefilt.io.reader.numbers import MISSING, Column
from pcefilt.io.units import find_unit
from pcefilt.io.writing import FORMULA
from pcefilt.runtime.errors import DataError

_NO_LABEL = ("NA", "NaN", "nan", "null", "NULL")
_UNIT = re.compile(r"[(\[].*[)\]]|[%°].?|deg ?[CF]?|[kmµμu]?(m|g|V|A|W|Pa|Hz|bar|rad|mol)(/\w+)?|-")


@dataclass(frozen=True)
class Table:
    """A file's columns, with a unit (or "") for each. Repeated names are numbered: ``x #1``, ``x #2``.

    Empty columns are left out, so the others have their `places` in the file.
    """

    columns: list[Column]
    units: list[str]
    repeated: dict[str, str]
    places: list[int]

    @property
    def names(self) -> list[str]:
        """The names of the columns."""
        return [column.name for column in self.columns]


def find_table(grid: Grid, *, header_row: int | None, missing: Collection[str]) -> Table:
    """Cut the table out of a grid, leaving titles above it and remarks below it."""
    header, stated, body = _parts(grid, header_row)
    cells = _cells_by_column(body, header, grid.delimiter, MISSING | set(missing))
    stated = _padded(stated, len(cells))
    kept = [p for p, column in enumerate(cells) if header.cells[p] or any(column)]
    names, repeated = _numbered([_name(header.cells[p]) or f"column {p + 1}" for p in kept])
    lines = [row.line for row in body]
    columns = [Column(name, cells[p], lines) for name, p in zip(names, kept, strict=True)]
    return Table(columns, [stated[p].strip("()[] ") for p in kept], repeated, kept)


def _parts(grid: Grid, header_row: int | None) -> tuple[Row, list[str], list[Row]]:
    """The names, the units and the data."""
    if grid.names:
        if not grid.rows:
            raise DataError("It has no rows of numbers.")
        return Row(0, list(grid.names)), list(grid.units), grid.rows
    rows = grid.rows if header_row is None else [row for row in grid.rows if row.line > header_row]
    rows = [row for row in rows[:HEAD_ROWS] if not _is_decoration(row)] + rows[HEAD_ROWS:]
    start = _first_data_row(rows[:HEAD_ROWS])
    end = len(rows)
    while _is_remark(rows[end - 1]):
        end -= 1
    above, body = rows[:start], [_without_remark(row) for row in rows[start:end]]
    header = _find_header(above, grid.comments, body) if header_row is None else _row_at(grid, header_row)
    if header is None:
        header = Row(0, [""] * _width(body[:HEAD_ROWS], filled=False))
    below = [row for row in above if row.line > header.line]
    body = [row for row in below if any(map(is_value, row.cells[1:])) and not _is_units(row)] + body
    return header, below[0].cells if below and below[0].line < body[0].line else [], body


def _is_decoration(row: Row) -> bool:
    """A rule under the names, or the widths and types of an RDB table."""
    return (
        len(row.cells) > 1
        and all(re.fullmatch(r"\d*[sdnSDN]|:?(-{3,}|={3,}):?|", cell) for cell in row.cells)
        and (len({cell[-1:] for cell in row.cells if cell[:1].isdigit()}) > 1 or not any(map(str.isalnum, row.cells)))
    )


def _first_data_row(rows: Sequence[Row]) -> int:
    values = [[p for p, cell in enumerate(row.cells[:50]) if is_value(cell)] for row in rows]
    last = [positions for positions in values if positions][-20:]
    if not last:
        raise DataError("It has no rows of numbers. If it should, check delimiter=, encoding= and header_row=.")
    # Settings above a table also hold numbers, but not in the table's first column of values.
    leading = Counter(positions[0] for positions in last)
    key = min(p for p, count in leading.items() if count > 1 or p == last[-1][0])
    keyed = [n for n, positions in enumerate(values) if key in positions]
    start = next((n for n in keyed if len(values[n]) > 1), keyed[0])
    while start > 0 and values[start - 1] and _lacks_text(rows[start - 1], values[start]):
        start -= 1
    while start > 0 and key in values[start - 1]:
        start -= 1
    return start


def _lacks_text(row: Row, positions: Sequence[int]) -> bool:
    cells = _padded(row.cells, positions[-1] + 1)
    return all(is_value(cells[p]) or cells[p].lower() in MISSING for p in positions) and len(row.cells) > 1


def _is_remark(row: Row) -> bool:
    return not any(map(is_value, row.cells)) and not any(cell[:1].isdigit() for cell in row.cells)


def _without_remark(row: Row) -> Row:
    """Cut a comment off the end of a row of data."""
    if "#" not in "".join(row.cells):
        return row
    for position, cell in enumerate(row.cells):
        value, *remark = re.split(r"(?:^|\s)#(?:\s|$)", cell, maxsplit=1)
        if remark and is_value(value.strip()) and position == len(row.cells) - 1:
            return Row(row.line, [*row.cells[:position], value.strip()])
        if cell == "#":
            return Row(row.line, row.cells[:position])
    return row


def _width(rows: Sequence[Row], *, filled: bool) -> int:
    """Return the commonest length of the rows, or of their part up to the last value."""
    if filled:
        lengths = [max((p + 1 for p, cell in enumerate(row.cells) if is_value(cell)), default=0) for row in rows]
    else:
        lengths = [len(row.cells) for row in rows]
    return Counter(lengths).most_common(1)[0][0]


def _find_header(above: Sequence[Row], comments: Sequence[Row], body: Sequence[Row]) -> Row | None:
    width = _width(body[:20], filled=True)
    needed = sum(map(is_value, body[0].cells)) - 1  # pandas and R leave the first name empty
    wide = [row for row in above if len(row.cells) >= width and sum(map(bool, row.cells)) >= max(needed, 1)]
    if all(map(_is_units, wide)):
        commented = [row for row in comments if row.line < body[0].line and len(row.cells) == len(body[0].cells)]
        wide = [row for row in commented if not any(map(is_value, row.cells))][-2:] + wide
    if not wide:
        if above:
            raise DataError(
                f"No line above the data names all {width} columns of line {body[0].line}. Check delimiter= "
                "and decimal commas, or pass header_row= (0 for a file without names)."
            )
        return None
    worded = [row for row in wide if not any(map(is_value, row.cells))]
    timed = [row for row in worded[-4:] if time_columns(row.cells)]
    # "year" may be a name or a unit, but "time" is a name.
    named = [row for row in timed if not all(find_unit(row.cells[p]) for p in time_columns(row.cells))]
    if time_columns(wide[-1].cells[:1]) and not timed:
        return wide[-1]
    others = [row for row in wide if not _is_units(row)]
    header = (named[-1:] or timed[:1] or others[-1:] or wide[-1:])[0]
    if wide[-1].line > header.line and _could_be_names(wide[-1], header):
        raise DataError(
            f"The names could be on line {header.line} or on line {wide[-1].line}. Choose with header_row=."
        )
    return header


def _could_be_names(row: Row, header: Row) -> bool:
    """Tell whether a row below the supposed header reads as names at least as well as units."""
    position = (time_columns(header.cells) or [0])[0]
    cell = _padded(row.cells, position + 1)[position].lower()
    named = cell in ("year", "month", "day") or (cell.isalpha() and len(cell) > 3 and not find_unit(cell))
    distinct = all(row.cells) and len(set(row.cells)) == len(row.cells)
    new = cell != header.cells[position].lower()
    return named and new and distinct and not any(map(_UNIT.fullmatch, row.cells))


def _is_units(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    leading = find_unit(filled[0].strip("()[] ")) and not time_columns(filled[:1])
    return bool(leading) or 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) > len(filled)


def _row_at(grid: Grid, line: int) -> Row | None:
    header = next((row for row in grid.rows + grid.comments if row.line == line), None)
    if header is None and line != 0:
        raise DataError(f"header_row={line} is an empty line. Lines count from 1; 0 means no names.")
    return header


def _cells_by_column(body: Sequence[Row], header: Row, delimiter: str, missing: Collection[str]) -> list[list[str]]:
    width = len(header.cells)
    needed = max((p + 1 for p, name in enumerate(header.cells) if name), default=width)
    for row in body:
        if len(row.cells) < needed or any(row.cells[width:]):
            _check_uneven_row(row, body, needed, delimiter)
    columns = zip(*(_padded(row.cells, width) for row in body), strict=True)
    return [_with_gaps(column, missing) for column in columns]


def _with_gaps(cells: Sequence[str], missing: Collection[str]) -> list[str]:
    """Among labels, a word such as "none" or "Na" is one more."""
    blanked = ["" if cell.lower() in missing else cell for cell in cells]
    if not any(blanked) or any(map(is_value, dict.fromkeys(blanked))):
        return blanked
    return [
        cell if cell.isalpha() and cell not in _NO_LABEL else rest for cell, rest in zip(cells, blanked, strict=True)
    ]


def _check_uneven_row(row: Row, body: Sequence[Row], width: int, delimiter: str) -> None:
    """Let a row omit remarks at its end. With any other cell more or less, its values may have slipped."""
    count = len(row.cells)
    if count < width and not any(is_value(cell) for other in body[:20] for cell in other.cells[count:]):
        return
    cause = "a decimal comma or a comma in a number" if count > width and delimiter == "," else "a lost or stray cell"
    raise DataError(
        f"Line {row.line} has {count} cells, but the table has {width} columns: {row.cells[:8]!s:.200}. "
        f"Look for {cause}, check delimiter= (now {delimiter!r}) and header_row=, "
        "or leave out the line with skip_rows=."
    )


def _padded(cells: list[str], width: int) -> list[str]:
    return cells if len(cells) == width else (cells + [""] * width)[:width]


def _name(cell: str) -> str:
    if not FORMULA.match(cell):
        cell = re.sub(r"^'(.+)'$", r"\1", cell)
    parts = [part[1:] if part[:1] == "'" and FORMULA.match(part) else part for part in cell.split(";")]
    return " ".join(";".join(parts).split())


def _numbered(names: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Number the repeated names, and return with them the name that each numbered one had."""
    totals = Counter(names)
    seen: Counter[str] = Counter()
    labels = []
    for name in names:
        seen[name] += 1
        labels.append(f"{name} #{seen[name]}" if totals[name] > 1 else name)
    return labels, {label: name for label, name in zip(labels, names, strict=True) if label != name}


def stated_time_unit(table: Table, position: int) -> str:
    """Return what a column's units row or name says about its unit of time."""
    name = table.names[position]
    stem, unit = split_time_unit(table.repeated.get(name, name))
    return table.units[position].lower().strip("-") or unit or (stem if find_unit(stem) and len(stem) > 2 else "")
