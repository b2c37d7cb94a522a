"""Splitting the lines of a text file into cells."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pcefilt.io.censoring import split_sign
from pcefilt.io.reader.dates import is_date
from pcefilt.io.reader.limits import check_size
from pcefilt.io.reader.numbers import is_number
from pcefilt.runtime.errors import DataError

# The header must lie within this many rows of the top.
HEAD_ROWS = 1000

# Spreadsheet errors such as #N/A are cells, not comments.
COMMENT = re.compile(r"\s*(#(?!N/?A\b|NV\b|[A-Z/0]+[!?])#*|%+|//|!)")
_WORD = re.compile(
    r'"[^"]*"|\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}\s+\d+:\S+(?: [AP]M\b)?|\S+ [AP]M\b|(?i:date\s+time\b)'
    r"|[(\[][^()\[\]]*[)\]](?!\S)|[^ \t]+(?: [(\[][^()\[\]]*[)\]](?!\S))?"
)
_SEVERAL_NUMBERS = re.compile(r"(?=.*\d)(?=.*[,;|\s])[-+\d.eE,;|\s]+")


class Row(NamedTuple):
    """The stripped cells of one row, and its line in the file, counted from 1."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Grid:
    """The rows of a file that are not empty. Those that are comments are kept apart, without their sign.

    Where the format states the `names` and `units`, all rows are data. `day_numbers` is the `date_format` of a date
    that is written as a number.
    """

    rows: list[Row]
    comments: list[Row]
    delimiter: str
    names: Sequence[str] = ()
    units: Sequence[str] = ()
    decimal: str | None = None
    day_numbers: str = "excel"


def is_value(cell: str) -> bool:
    """Tell whether a cell is a number or a time, as opposed to a name or a remark."""
    return is_number(cell) or is_date(cell) or is_number(split_sign(cell)[1])


def split_lines(lines: list[str], delimiter: str | None) -> Grid:
    """Split lines at the delimiter, which is found if not given. A space stands for any run of blanks."""
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t ]*', lines[0], re.IGNORECASE):
        lines, delimiter = ["", *lines[1:]], delimiter or declared[1]
    remarks = {n: line[sign.end() :] for n, line in enumerate(lines) if (sign := COMMENT.match(line))}
    if remarks:
        lines = ["" if n in remarks else line for n, line in enumerate(lines)]
    delimiter = delimiter or _find_delimiter(lines)
    counts = [len(line.split()) if delimiter == " " else line.count(delimiter) + 1 for line in lines]
    check_size(columns=max(counts), cells=sum(counts))
    rows = list(_split_at_blanks(lines) if delimiter == " " else _split_at(lines, delimiter))
    comments = [Row(n + 1, _split_line(text, delimiter)) for n, text in remarks.items() if n < HEAD_ROWS]
    return Grid(rows, comments, delimiter)


def _find_delimiter(lines: Sequence[str]) -> str:
    sample = [line[:2000] for line in lines[: 2 * HEAD_ROWS] if re.search(r"\d", line)][-40:]
    fits = {mark: sum(_fits(_split_line(line, mark)) for line in sample) for mark in "\t;|, "}
    # Commas and spaces also occur inside cells, so the rarer signs win when they fit about as well.
    return next(mark for mark, count in fits.items() if 2 * count >= max(fits.values()))


def _fits(cells: list[str]) -> bool:
    unsplit = any(_SEVERAL_NUMBERS.fullmatch(cell) and not is_value(cell) for cell in cells[:20])
    return len(cells) > 1 and any(map(is_value, cells)) and not unsplit


def _split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        if not re.search(r'[":(\[a-df-zA-DF-Z]', line):
            return re.findall(r"[^ \t]+", line)
        return [word.strip('"').strip() for word in _WORD.findall(line[:1_000_000])]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return []


def _split_at(lines: Sequence[str], delimiter: str) -> Iterator[Row]:
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line:
                _refuse_swallowed_rows(lines[line : reader.line_num], line, delimiter)
            stripped = [cell.strip() for cell in cells]
            if any(stripped):
                yield Row(line, stripped)
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"Line {line} cannot be split into cells ({error}). Check its quotes.") from error


def _refuse_swallowed_rows(continuation: Sequence[str], line: int, delimiter: str) -> None:
    """Allow a line break inside quotes, but not a stray quote that hides rows of data."""
    if any(delimiter in text and is_value(text.partition(delimiter)[0].strip()) for text in continuation):
        raise DataError(f"Line {line} opens a quote that runs over the rows below it. Close the quote.")


def _split_at_blanks(lines: Sequence[str]) -> list[Row]:
    rows = [Row(n, cells) for n, line in enumerate(lines, 1) if (cells := _split_line(line, " "))]
    for position, row in enumerate(rows[:HEAD_ROWS]):
        # In an aligned table, names may hold single spaces.
        names = re.split(r"\s{2,}|\t", lines[row.line - 1].strip())
        if len(names) == len(rows[-1].cells) < len(row.cells) and not any(map(is_value, row.cells[:1])):
            rows[position] = Row(row.line, names)
    return rows
