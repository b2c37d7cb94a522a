"""Tells what a cell or a column holds: a gap, a number, a date, a clock time or a label."""

from __future__ import annotations

import numbers
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.io.censoring import split_sign
from pcefilt.runtime.errors import DataError

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "+nan", "nat", "<na>", "null", "none", "nil", "missing"}
    | {"no data", "k.a.", "\\n", "#n/a", "#na", "#nv", "1.#qnan", "-1.#ind", "-nan(ind)"}
    | {"-", "--", "---", "–", "—", "−", ".", "..", "...", "…", "?", "*"}
)
_NEVER_A_LABEL = ("NA", "NaN", "nan", "null", "NULL")

SPACERS = " '’\u00a0\u2009\u202f"  # between groups of digits
NUMBER = {
    mark: re.compile(
        rf"[-+−–]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}{SPACERS}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eEdD][-+−]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
# This is a number with a sign before it or a unit after it, an infinity, or a spreadsheet's error.
_FAULTY_NUMBER = re.compile(
    r"[<>≤≥~≈=$€£(\s]*[-+−]?([.,]?\d[\d.,' ]{0,60}(\S{0,12}|±.*)|inf(inity)?|∞)|#[A-Z].*", re.IGNORECASE
)

CLOCK = re.compile(
    r"(?:(?<=\d)[T_]|(?<!\d))(?P<hour>\d{1,6}):(?P<minute>[0-5]\d(?:[.,]\d+)?)"
    r"(?:(?<=:\d\d):(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r"(?:\s?(?P<half>[ap])\.?m\b\.?)?"
    r"(?:\s?(?P<zone>(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?|Z\b|UTC|GMT|(?-i:[A-Z]{2,3}T\b)))?",
    re.IGNORECASE,
)
DURATION = re.compile(r"-?\d+ days?,? \+?\d+:\d\d:\d\d(\.\d+)?")
COMPACT_DATE = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:[T_ ]?([0-2]\d)([0-5]\d)([0-5]\d)?(Z)?)?")
# These are left out of a date: words without information, and the endings of English and German months.
_FILLER = re.compile(
    r"\b(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b|(?<=\d)(?:st|nd|rd|th)|\b(?:of|at)\b|[年月日]"
    r"|(?<=jan)uary?|(?<=feb)ruary?|(?<=mar)ch|(?<=mär)z|(?<=apr)il|(?<=jun)[ei]|(?<=jul)[yi]|(?<=aug)ust"
    r"|(?<=sep)t(?:ember)?|(?<=o[ck]t)ober|(?<=nov|de[cz])ember"
)
_MONTH = "(jan|feb|mar|mär|mrz|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])"
_DAY_IN_FIGURES = re.compile(r"\d{1,4}([-/.]) ?\d\d?\1 ?\d{1,4}\.?|\d{4}[-/]\d\d?|\d\d?[-/]\d{4}|\d{4}年.+月.*")
_DAY_IN_WORDS = re.compile(rf"\d+ {_MONTH}( \d+)?|{_MONTH} \d+( \d+)?")


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return bool(NUMBER["."].fullmatch(cell) or (NUMBER[","].fullmatch(cell) and not cell.endswith(",")))


def is_date(cell: str) -> bool:
    """Tell whether a cell has the look of a date, a clock time or a duration."""
    if len(cell) > 60:
        return False
    if CLOCK.fullmatch(cell) or DURATION.fullmatch(cell) or COMPACT_DATE.fullmatch(cell):
        return True
    day = CLOCK.sub(" ", cell, count=1).strip(" ,")
    return bool(_DAY_IN_FIGURES.fullmatch(day) or _DAY_IN_WORDS.fullmatch(day_words(day)))


def is_value(cell: str) -> bool:
    """Tell whether a cell is a number or a time, as opposed to a name or a remark."""
    return is_number(cell) or is_date(cell) or is_number(split_sign(cell)[1])


def day_words(day: str) -> str:
    """Return the day, month and year of a date with single spaces between them, and a month's name in three letters."""
    return " ".join(re.findall(r"\d+|[^\W\d_]+", _FILLER.sub(" ", day.lower())))


def is_text(column: pd.Series) -> bool:
    """Tell whether the cells of a column are text, whatever they spell."""
    return pd.api.types.is_string_dtype(column.dtype)


def holds_dates(column: pd.Series) -> bool:
    """Tell whether a column holds dates, clock times or durations. A date may be a number such as 20240131."""
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    if column.dtype.kind in "fb":
        return False
    sample = as_text(column.dropna().iloc[:50])
    dates = list(filter(is_date, sample))
    return 2 * len(dates) > len(sample) and (dates == sample or not dates[0].isdigit())


def holds_labels(column: pd.Series) -> bool:
    """Tell whether a column holds labels, remarks or dates, as opposed to measurements, which may be faulty."""
    if not is_text(column):
        return column.dtype.kind not in "fiub"
    cells = column.dropna().tolist()
    if any(map(is_number, cells)):
        return False
    is_coordinate = re.match("(?i)(gps.?)?(lat|lon|lng)", str(column.name))  # 48.1 N is not in newtons
    faulty = list(filter(_FAULTY_NUMBER.fullmatch, cells))
    return 2 * len(faulty) < len(cells) or bool(is_coordinate) or holds_dates(column)


def cell_text(value: Any) -> str:
    """Write a cell of a workbook or of a column of objects as a file would have it."""
    if isinstance(value, numbers.Integral):  # which includes True and False
        return str(int(value))
    if isinstance(value, numbers.Real):
        # A fourth decimal keeps 1.234 from looking like a number with a thousands separator.
        return re.sub(r"\.\d{3}$", r"\g<0>0", repr(float(value)))
    return "" if value is None else str(value).strip()


def as_text(column: pd.Series) -> list[str]:
    """Return the cells of a column as text, with "" for a gap."""
    return list(map(str, column.to_numpy(dtype=object, na_value="")))


def rough_numbers(column: pd.Series) -> pd.Series:
    """Return the numbers in a column without its gaps and faulty cells. This is good enough to see their pattern."""
    cells = column.str.replace(",", ".") if is_text(column) else column
    return pd.to_numeric(cells, errors="coerce").dropna().astype(float)


def with_gaps(column: pd.Series, missing: Collection[str] = ()) -> pd.Series:
    """Replace the markers of a gap by NaN. Among labels, a word such as "none" or "Na" is one more label."""
    markers = MISSING.union(missing)
    distinct = set(column.tolist())
    gaps = {cell for cell in distinct if cell.lower() in markers}
    if gaps != distinct and not any(map(is_value, distinct)):
        gaps = {cell for cell in gaps if not cell.isalpha() or cell in _NEVER_A_LABEL}
    return column.mask(column.isin(gaps))


def cell_error(column: pd.Series, faulty: Any, problem: str) -> DataError:
    """Return an error that points at the first cell of a column for which `faulty` is true."""
    row = np.argmax(faulty)
    cell = str(column.iloc[row])
    return DataError(f"{column.index.name} {column.index[row]}, column {column.name!r}: {cell!r:.80} {problem}")
