"""Splits the lines of a text file into cells."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pcefilt.io.cells import is_number, is_value
from pcefilt.io.reader.limits import check_size
from pcefilt.runtime.errors import DataError

# The header must lie within this many rows of the top.
HEAD_ROWS = 1000

# Spreadsheet errors such as #N/A are cells, not comments.
COMMENT = re.compile(r"^\s*(#(?!N/?A\b|NV\b|[A-Z/0]+[!?])#*|%+|//|!)")
# Between blanks, a quotation, a date with its clock time, and a name with its unit are each one cell. The sign of a
# comment belongs to the first cell.
_WORD = re.compile(
    r"(?:^\s*(?:#+|%+|//|!)\s+)?"
    r'(?:"[^"]*"|\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}\s+\d+:\S+(?: [AP]M\b)?|\S+ [AP]M\b|(?i:date\s+time\b)'
    r"|[(\[][^()\[\]]{0,99}[)\]](?!\S)|[^ \t]+(?: [(\[][^()\[\]]{0,99}[)\]](?!\S))?)"
)


class Row(NamedTuple):
    """The stripped cells of one row, and its line in the file, counted from 1."""

    line: int
    cells: list[str]


def sample_of(lines: Sequence[str]) -> list[str]:
    """Return some lines that are likely to hold data: the last ones with a digit near the top of the file."""
    with_digits = [line[:2000] for line in lines[: 2 * HEAD_ROWS] if re.search(r"\d", line)]
    return ([line for line in with_digits if not COMMENT.match(line)] or with_digits)[-40:]


def find_delimiter(lines: Sequence[str]) -> str:
    """Return the sign that splits the lines of data into values. A space means any run of blanks."""
    sample = sample_of(lines)
    fits = {mark: [_is_well_split(split_line(line, mark)) for line in sample] for mark in "\t;|, "}
    most = max(map(sum, fits.values()))
    # Commas and spaces also occur inside cells and in settings above the table, so the rarer signs come first.
    return next(mark for mark, fit in fits.items() if 2 * sum(fit) >= most or fit[-1])


def split_lines(lines: Sequence[str], delimiter: str) -> list[Row]:
    """Return the rows that are not empty, comments among them."""
    counts = [len(line.split()) if delimiter == " " else line.count(delimiter) + 1 for line in lines]
    check_size(columns=max(counts), cells=sum(counts))
    rows = _split_at_blanks(lines) if delimiter == " " else _split_at(lines, delimiter)
    return [row for row in rows if any(row.cells)]


def split_line(line: str, delimiter: str) -> list[str]:
    """Return the cells of a single line."""
    if delimiter == " ":
        return [word.strip('"').strip() for word in _WORD.findall(line)]
    return next(_split_at([line], delimiter)).cells


def _is_well_split(cells: list[str]) -> bool:
    """Tell whether a delimiter has split a line into values, and left no cell that is several numbers."""
    unsplit = (cell for cell in cells[:20] if all(map(is_number, re.split(r"[,;|\s]+", cell.strip(",;|")))))
    return len(cells) > 1 and any(map(is_value, cells)) and all(map(is_value, unsplit))


def _split_at(lines: Sequence[str], delimiter: str) -> Iterator[Row]:
    # A comment's quotes need not be balanced.
    texts = (line.replace('"', "") if line.count('"') % 2 and COMMENT.match(line) else line for line in lines)
    reader = csv.reader((text + "\n" for text in texts), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            for text in lines[line : reader.line_num]:
                if delimiter in text and is_value(text.partition(delimiter)[0].strip()):
                    raise DataError(f"Line {line} opens a quote that runs over the rows below it. Close the quote.")
            yield Row(line, [cell.strip() for cell in cells])
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"Line {line} cannot be split into cells ({error}). Check its quotes.") from error


def _split_at_blanks(lines: Sequence[str]) -> Iterator[Row]:
    last = next((line for line in reversed(lines) if line.strip()), "")
    width = len(split_line(last, " "))
    for number, line in enumerate(lines, 1):
        cells = split_line(line, " ")
        if len(cells) > width and not is_value(cells[0]):
            names = re.split(r"\s{2,}|\t", line.strip())  # in an aligned table, names may hold single spaces
            cells = names if len(names) == width else cells
        yield Row(number, cells)
