"""Reading the cells of an .xlsx workbook as text."""

from __future__ import annotations

import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from pcefilt.io.names import listing, match_columns
from pcefilt.io.reader.grid import COMMENT, HEAD_ROWS, Grid, Row, is_value
from pcefilt.io.reader.limits import check_size
from pcefilt.runtime.errors import DataError

_ZEROS = (0, datetime.time(), datetime.timedelta())


def read_workbook(content: bytes, sheet: str | int | None) -> Grid:
    """Return the cells of one sheet, which must be named if several hold data."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_size(bytes=sum(member.file_size for member in archive.infolist()))
            settings = b"".join(archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles and extensions, which are not read
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
                for computed in (True, False)
            )
            title = _choose_sheet(values, sheet)
            rows = list(_rows(values[title]))
            is_stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))
            _refuse_uncomputed(values[title], formulas[title], is_stale)
    except DataError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise DataError(
            f"It is a zip archive, but not a readable .xlsx workbook ({error!s:.100}). Save it as .xlsx or CSV."
        ) from error
    signs = [COMMENT.match(row.cells[0]) for row in rows]
    comments = [
        Row(row.line, [row.cells[0][sign.end() :].strip(), *row.cells[1:]])
        for row, sign in zip(rows, signs, strict=True)
        if sign
    ]
    rows = [row for row, sign in zip(rows, signs, strict=True) if not sign]
    width = max((len(row.cells) for row in rows), default=0)
    check_size(cells=width * len(rows))
    for row in rows + comments:
        row.cells.extend([""] * (width - len(row.cells)))
    return Grid(rows, comments, "", day_numbers="excel_1904" if values.epoch.year == 1904 else "excel")


def _choose_sheet(book: Any, sheet: str | int | None) -> str:
    titles = [page.title for page in book.worksheets]
    if sheet is None:
        filled = [page.title for page in book.worksheets if page.sheet_state == "visible" and _has_data(page)]
        if len(filled) > 1:
            raise DataError(f"Several sheets hold data: {listing(filled)}. Choose one with sheet=.")
        return (filled or titles)[0]
    position = sheet if isinstance(sheet, int) else match_columns([sheet], titles)[0]
    if position is None or not 0 <= position < len(titles):
        raise DataError(f"sheet={sheet!r} is not in the workbook, whose sheets are {listing(titles)}.")
    return titles[position]


def _has_data(page: Any) -> bool:
    return any(sum(map(is_value, row.cells)) > 1 for row in itertools.islice(_rows(page), HEAD_ROWS))


def _rows(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # some programs state a wrong size, which would cut the table short
    cells = 0
    for line, values in enumerate(page.iter_rows(values_only=True), 1):
        cells += len(values)
        check_size(rows=line, cells=cells)
        texts = [_text(value) for value in values]
        if any(texts):
            yield Row(line, texts)


def _refuse_uncomputed(values: Any, formulas: Any, is_stale: bool) -> None:
    """A program that cannot compute stores no value, or zeros in a workbook that `is_stale`: marked to be computed."""
    formulas.reset_dimensions()
    places = {(cell.row, cell.column) for row in formulas.iter_rows() for cell in row if cell.data_type == "f"}
    columns: dict[int, list[Any]] = {}
    for line, row in enumerate(values.iter_rows() if places else (), 1):
        for position, cell in enumerate(row, 1):
            if (line, position) in places:
                columns.setdefault(position, []).append(cell)
    for cells in columns.values():
        blank = [cell for cell in cells if cell.value is None and cell.data_type == "n"]
        if blank or (is_stale and all(cell.value in _ZEROS for cell in cells)):
            raise DataError(
                f"The formula in cell {(blank or cells)[0].coordinate} was never computed, so it has no stored value. "
                "Open the workbook in a spreadsheet program, recalculate it and save it."
            )


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        # A fourth decimal keeps 1.234 from looking like a number with a thousands separator.
        return re.sub(r"\.\d{3}$", r"\g<0>0", repr(value))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        return f"{value.days} days {datetime.timedelta(0, value.seconds, value.microseconds)}"
    return str(value).strip()
