"""Reads the cells of an .xlsx workbook as text."""

from __future__ import annotations

import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import pandas as pd

from pcefilt.io.cells import cell_text, is_value
from pcefilt.io.names import listing, match_columns
from pcefilt.io.reader.grid import HEAD_ROWS, Row
from pcefilt.io.reader.limits import check_size
from pcefilt.runtime.errors import DataError
from pcefilt.runtime.wording import option


def read_workbook(content: bytes, sheet: str | int | None) -> tuple[list[Row], str]:
    """Return the rows of one sheet, which must be named if several hold data, and how the workbook counts days."""
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings(action="ignore"):
            check_size(bytes=sum(member.file_size for member in archive.infolist()))
            settings = b"".join(archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
            book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            book._date_formats = set()  # or openpyxl would round the times to milliseconds
            page = _choose_sheet(book, sheet)
            rows = list(_rows(page))
            formulas = load_workbook(io.BytesIO(content), read_only=True)[page.title]
            _refuse_uncomputed(page, formulas, is_stale=bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings)))
    except DataError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise DataError(
            f"It is a zip archive, but not a readable .xlsx workbook ({error!s:.100}). Save it as .xlsx or CSV."
        ) from error
    width = max((len(row.cells) for row in rows), default=0)
    check_size(cells=width * len(rows))
    rows = [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    return rows, "excel_1904" if book.epoch.year == 1904 else "excel"


def _choose_sheet(book: Any, sheet: str | int | None) -> Any:
    pages = book.worksheets
    if sheet is None:
        filled = [page for page in pages if page.sheet_state == "visible" and _has_data(page)]
        if len(filled) > 1:
            raise DataError(
                f"Several sheets hold data: {listing(page.title for page in filled)}. Choose one with "
                f"{option('sheet')}."
            )
        return (filled or pages)[0]
    if sheet in range(len(pages)):
        return pages[int(sheet)]
    for title in match_columns([str(sheet)], book.sheetnames).values():
        return book[title]
    raise DataError(f"{option('sheet', sheet)} is not in the workbook, whose sheets are {listing(book.sheetnames)}.")


def _has_data(page: Any) -> bool:
    return any(sum(map(is_value, row.cells)) > 1 for row in itertools.islice(_rows(page), HEAD_ROWS))


def _rows(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # some programs state a wrong size, which would cut the table short
    count = 0
    for line, cells in enumerate(page.iter_rows(), 1):
        count += len(cells)
        check_size(rows=line, cells=count)
        texts = [_text(cell, page.parent.epoch) for cell in cells]
        if any(texts):
            yield Row(line, texts)


def _text(cell: Any, epoch: Any) -> str:
    """Write a cell as a text file would. Its format says whether a number of days is a date, a time or a duration."""
    if not isinstance(cell.value, int | float) or not cell.is_date:
        return cell_text(cell.value)
    if re.search(r"(?i)\[[hms]+\]", cell.number_format):
        return str(pd.Timedelta(round(cell.value * 86400e6), "us"))
    if cell.value < 61:  # these would be the first days of 1900
        return str(pd.Timedelta(round(cell.value * 86400e6), "us")).removeprefix("0 days ")
    # A spreadsheet's 15 digits hold a date to a tenth of a millisecond.
    return str(epoch + datetime.timedelta(seconds=round(cell.value * 86400, 4))).removesuffix(" 00:00:00")


def _refuse_uncomputed(values: Any, formulas: Any, *, is_stale: bool) -> None:
    """Refuse formulas whose values were never computed.

    A program that cannot compute stores no value for them. Or it stores zeros, and marks the workbook as one that must
    be recalculated, which then `is_stale`.
    """
    formulas.reset_dimensions()
    columns: dict[int, list[Any]] = {}
    for formula, cell in zip(
        itertools.chain.from_iterable(formulas), itertools.chain.from_iterable(values), strict=True
    ):
        if formula.data_type == "f":
            columns.setdefault(formula.column, []).append(cell)
    for cells in columns.values():
        blank = [cell for cell in cells if cell.value is None and cell.data_type == "n"]
        if blank or (is_stale and all(cell.value == 0 for cell in cells)):
            raise DataError(
                f"The formula in cell {(blank or cells)[0].coordinate} was never computed, so it has no stored value. "
                "Open the workbook in a spreadsheet program, recalculate it and save it."
            )
