"""Turns a file of any format into a `Table` of text."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator

from pcefilt.io.cells import with_gaps
from pcefilt.io.files import open_file
from pcefilt.io.names import numbered
from pcefilt.io.reader.decoding import decode_lines
from pcefilt.io.reader.grid import Row, find_delimiter, split_lines
from pcefilt.io.reader.labview import read_labview
from pcefilt.io.reader.layout import Layout, find_layout, find_transposed_layout
from pcefilt.io.reader.limits import check_size
from pcefilt.io.reader.matlab import read_matlab
from pcefilt.io.reader.monitor import read_named_readings, split_stamped_lines
from pcefilt.io.reader.options import FileOptions
from pcefilt.io.reader.workbook import read_workbook
from pcefilt.io.table import Table
from pcefilt.io.writing import FORMULA
from pcefilt.runtime.errors import DataError
from pcefilt.runtime.wording import option

Path = str | os.PathLike[str]

_DEFAULTS = FileOptions()


@contextlib.contextmanager
def naming_the_file(path: Path) -> Iterator[None]:
    """Begin the message of any `DataError` with the path of the file that is being read."""
    try:
        yield
    except DataError as error:
        raise DataError(
            str(error) if str(error).startswith("Cannot read") else f"Cannot read {path}. {error}"
        ) from error.__cause__


def read_table(path: Path, options: FileOptions = _DEFAULTS, remark: re.Pattern[str] | None = None) -> Table:
    """Return the cells of one table in a file. Lines of text that match `remark` are skipped."""
    with open_file(path) as file:
        check_size(bytes=os.fstat(file.fileno()).st_size)
        content = file.read()
    skipped = set(options.skip_rows)
    delimiter = options.delimiter
    day_numbers = "excel"
    if _is_matlab(path, content):
        found: Layout | list[Row] = read_matlab(content, options.sheet, skipped)
        day_numbers = "matlab"
    elif content.startswith(b"PK\x03\x04"):
        rows, day_numbers = read_workbook(content, options.sheet)
        found = [row for row in rows if row.line not in skipped]
    elif options.sheet is not None:
        raise DataError(
            f"{option('sheet', options.sheet)} was given, but this is a text file, not a workbook. Leave it out."
        )
    else:
        # Skipped lines are blanked, so that the others keep their numbers.
        lines = decode_lines(content, options.encoding)
        lines = ["" if number in skipped else line for number, line in enumerate(lines, 1)]
        if remark is not None:
            lines = ["" if remark.match(line) else line for line in lines]
        found, delimiter = _split_text(lines, delimiter)

    layout = _layout_of(found, options)
    names = layout.cells.columns
    header = numbered([unescaped(name) or f"column {number}" for number, name in enumerate(names, 1)])
    cells = layout.cells.set_axis(header, axis=1).astype(object).apply(with_gaps, missing=options.gap_markers or ())
    return Table(
        cells.loc[:, (names != "") | (cells.count() > 0)].rename_axis("Column" if options.transpose else "Line"),
        {name: unit.strip("()[] ") for name, unit in zip(header, layout.units, strict=False)},
        header=header,
        delimiter=delimiter or "",
        decimal=layout.decimal or options.decimal,
        missing=options.gap_markers,
        day_numbers=day_numbers,
    )


def _layout_of(found: Layout | list[Row], options: FileOptions) -> Layout:
    """Find the table among a file's rows, unless its format has already given the layout."""
    if isinstance(found, list):
        find = find_transposed_layout if options.transpose else find_layout
        return find(found, options.header_row, options.table)
    if options.table or options.transpose:
        raise DataError(
            f"Its format says where its one table is. Leave out {option('table')} and {option('transpose')}."
        )
    return found


def _is_matlab(path: Path, content: bytes) -> bool:
    # The oldest .mat files have no signature, and save -ascii writes text under the same suffix.
    is_oldest = str(path).lower().endswith(".mat") and b"\0\0" in content[:4]
    return is_oldest or content[:128].endswith((b"\1IM", b"\2IM", b"\1\0MI"))


def _split_text(lines: list[str], delimiter: str | None) -> tuple[Layout | list[Row], str]:
    """Return the layout of a text whose format states it, or else its rows; and its delimiter."""
    if not any(map(str.strip, lines)):
        raise DataError("It is empty.")
    declared = re.fullmatch(r'(?i)"?sep=(.)"?[,;\t ]*', lines[0])
    if declared:
        return _split_text(["", *lines[1:]], delimiter or declared[1])
    special = read_labview(lines) or read_named_readings(lines) or split_stamped_lines(lines, delimiter)
    delimiter = delimiter or find_delimiter(lines)
    return special or split_lines(lines, delimiter), delimiter


def unescaped(cell: str) -> str:
    """Return a name without quotes or stray spaces, and without the apostrophe that keeps it from being a formula."""
    if not FORMULA.match(cell):
        cell = re.sub(r"^'(.+)'$", r"\1", cell)
    return " ".join(re.sub(f"(^|;)'(?={FORMULA.pattern})", r"\1", cell).split())
