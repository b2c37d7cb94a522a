"""Parses numbers in the ways they are written around the world."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from pcefilt.io.cells import NUMBER, SPACERS, as_text, cell_error, is_number
from pcefilt.runtime.wording import option

# Loggers and agencies write these numbers for a gap, and instruments the last two for a reading out of range.
_CODES = (-9.99, -99, -99.9, -99.99, -999, -999.25, -999.9, -999.99, -9999, -9999.9, -99999, 9999, 99999)
_OVERLOADS = (9.9e37, 9.91e37)
_OTHER = {".": ",", ",": "."}


def proven_mark(cells: list[str]) -> str | None:
    """Return the decimal mark of the first number that can be read in only one way."""
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark in NUMBER if NUMBER[mark].fullmatch(cell.lstrip("<>=≤≥ "))]
            if len(marks) == 1:
                return marks[0]
    return None


def decimal_mark(column: pd.Series, table_marks: set[str | None], delimiter: str) -> str:
    """Find a column's decimal mark, given those proven elsewhere in its table. An ambiguous 1,234 is an error."""
    cells = as_text(column)
    text = "\n".join(cells)
    proven = proven_mark(cells)
    mark = proven or ("," if "," in text else ".")
    other = _OTHER[mark]
    # 987 next to 1.234 is how a column of counts looks with a thousands separator.
    may_be_counts = delimiter == ";" or (delimiter != "," and re.search(r"(?m)^-?\d{2,3}$", text))
    is_usual = mark == "." and not may_be_counts and not table_marks
    if other not in text and (proven or is_usual or table_marks == {mark}):
        return mark
    marked = [cell for cell in cells if (other if proven else mark) in cell and NUMBER[mark].fullmatch(cell)]
    if marked and all(map(NUMBER[other].fullmatch, marked)):
        raise cell_error(
            column,
            column == marked[0],
            f"could have a decimal mark or a thousands separator. Pass {option('decimal', '.')} or "
            f"{option('decimal', ',')}.",
        )
    return mark


def parse_numbers(column: pd.Series, mark: str) -> np.ndarray:
    """Return a column of text as floats, with NaN for its gaps."""
    cells = as_text(column)
    for cell in cells:
        if cell and not NUMBER[mark].fullmatch(cell):
            raise cell_error(column, column == cell, fault_of(cell, mark))
    to_python = str.maketrans(f"{mark}−–dD", ".--ee", _OTHER[mark] + SPACERS)
    return np.array([cell.translate(to_python) or "nan" for cell in cells], dtype=float)


def fault_of(cell: str, mark: str) -> str:
    """Say why a cell is not a number, and what to do about it."""
    if is_number(cell):
        return f"does not fit the decimal mark {mark!r}. Correct it, or pass {option('decimal', _OTHER[mark])}."
    if re.fullmatch(r"(?i)n[./]?d\.?", cell):
        return (
            "could mean 'not detected' or 'not determined'. For the first, write the detection limit, as in <0.1. For "
            f"the second, leave the cell empty or pass {option('missing', [cell])}."
        )
    if re.fullmatch(r"(?i)[<>≤≥].*|b\.?(lq|ql|dl|l?o[qd])|l?lo[qd]", cell):
        return (
            f"seems to lie past a detection limit. Write the limit itself, as in <0.1: a gap ({option('missing')}) "
            "biases a fit."
        )
    return (
        f"is not a number, or not a finite one. Correct it, list it in {option('missing')} if it marks a gap, or "
        f"leave out its line ({option('skip_rows')}) or its column ({option('columns')})."
    )


def refuse_codes(column: pd.Series, numbers: np.ndarray) -> None:
    """Refuse a value such as -999 that lies far from the rest of its column."""
    suspect = np.isin(numbers, _CODES + _OVERLOADS)
    lowest = np.nanmin(numbers[~suspect], initial=0)
    highest = np.nanmax(numbers[~suspect], initial=0)
    if lowest < 0 or suspect.all():  # -9.99 is then a number like any other
        suspect &= numbers != -9.99
    far = suspect & ((numbers < 3 * lowest) | (numbers > 3 * highest))
    if far.any():
        raise cell_error(
            column,
            far,
            f"looks like a code for a missing value. If it is, list it in {option('missing', [numbers[far][0]])}. If "
            f"it was measured, pass {option('missing', [])}.",
        )
