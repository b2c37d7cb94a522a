"""Reading numbers in the ways they are written around the world."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pcefilt.io.censoring import split_sign
from pcefilt.runtime.errors import DataError

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "+nan", "nat", "<na>", "null", "none", "nil", "missing"}
    | {"nd", "n.d.", "n/d", "no data", "k.a.", "\\n", "#n/a", "#na", "#nv", "1.#qnan", "-1.#ind", "-nan(ind)"}
    | {"-", "--", "---", "–", "—", "−", ".", "..", "...", "…", "?", "*"}
)
_SENTINELS = (
    -9.99,
    -99,
    -99.9,
    -99.99,
    -999,
    -999.25,
    -999.9,
    -999.99,
    -9999,
    -9999.9,
    -99999,
    9999,
    99999,
    9.9e37,
    9.91e37,
)
_SPACERS = " '’\u00a0\u2009\u202f"


def _grammar(point: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group}{_SPACERS}]\d{{3}})+"
    return re.compile(rf"[-+−–]?(?:(?:{grouped}|\d+)(?:[{point}]\d*)?|[{point}]\d+)(?:[eEdD][-+−]?\d+)?")


_NUMBER = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_OTHER = {".": ",", ",": "."}
_TO_PYTHON = {mark: str.maketrans(f"{mark}−–dD", ".--ee", other + _SPACERS) for mark, other in _OTHER.items()}
_NOT_PLAIN = re.compile(r"[^-+.\deE]")
# A number with a sign before it or a unit after it, an infinity, or a spreadsheet's error.
_NUMBER_LIKE = re.compile(
    r"[<>≤≥~≈=$€£('\s]*[-+−]?([.,]?\d[\d.,' ]*(\S{0,12}|±.*)|inf(inity)?|∞)|#[A-Z].*", re.IGNORECASE
)


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return bool(_NUMBER["."].fullmatch(cell) or (_NUMBER[","].fullmatch(cell) and cell[-1] != ","))


@dataclass(frozen=True)
class Column:
    """The cells of one column, blank where a value is missing, and the file's line of each."""

    name: str
    cells: list[str]
    lines: Sequence[int]

    def error(self, row: int, problem: str) -> DataError:
        """Return an error that points at one cell."""
        return DataError(f"Line {self.lines[row]}, column {self.name!r}: {self.cells[row][:60]!r} {problem}")

    def taken(self, rows: Sequence[int | None]) -> Column:
        """Return these rows, with a blank cell for None."""
        cells = ["" if row is None else self.cells[row] for row in rows]
        return Column(self.name, cells, [self.lines[row or 0] for row in rows])

    def unsigned(self) -> tuple[Column, np.ndarray]:
        """Return the column without the signs of cells such as ``<0.1``, and their codes."""
        if not re.search("[<>≤≥]", "".join(self.cells)):
            return self, np.zeros(len(self.cells))
        parts = [found if is_number((found := split_sign(cell))[1]) else (0.0, cell) for cell in self.cells]
        return Column(self.name, [rest for _, rest in parts], self.lines), np.array([sign for sign, _ in parts])

    def is_text(self) -> bool:
        """Tell labels and remarks from measurements, even faulty ones."""
        filled = [cell for cell in self.cells if cell]
        if any(map(is_number, filled)):
            return False
        return 2 * sum(bool(_NUMBER_LIKE.fullmatch(cell[:60])) for cell in filled) < len(filled)

    def proven_mark(self) -> str | None:
        """Return the decimal mark of the first number that can be read in only one way."""
        for cell in self.cells:
            if "." in cell or "," in cell:
                marks = [mark for mark, number in _NUMBER.items() if number.fullmatch(cell)]
                if len(marks) == 1:
                    return marks[0]
        return None


def decimal_mark(column: Column, *, others: set[str], delimiter: str) -> str:
    """Find a column's decimal mark, given the marks proven in the file. 1,234 is never guessed at."""
    text = "\n".join(column.cells)
    mark = column.proven_mark() or ("," if "," in text else ".")
    other = _OTHER[mark]
    if column.proven_mark():
        grouped = [cell for cell in column.cells if other in cell and _NUMBER[mark].fullmatch(cell)]
        doubtful = grouped if all(_NUMBER[other].fullmatch(cell) for cell in grouped) else []
    else:
        doubtful = [cell for cell in column.cells if mark in cell and is_number(cell)]
        # 987 next to 1.234 is how a column of counts looks with a thousands separator.
        counts = delimiter != "," and re.search(r"^-?\d{2,3}$", text, re.MULTILINE)
        usual = mark == "." and delimiter != ";" and not counts and not others
        if other not in text and (usual or others == {mark}):
            doubtful = []
    if doubtful:
        raise column.error(
            column.cells.index(doubtful[0]),
            "could have a decimal mark or a thousands separator. Pass decimal='.' or decimal=','.",
        )
    return mark


def parse_numbers(column: Column, mark: str) -> np.ndarray:
    """Return a column as finite floats, with NaN for its blank cells."""
    cells = column.cells
    if _NOT_PLAIN.search("".join(cells)) or mark == ",":
        cells = [cell.translate(_TO_PYTHON[mark]) if _NUMBER[mark].fullmatch(cell) else cell and "?" for cell in cells]
    numbers = np.full(len(cells), np.nan)
    try:
        for row, cell in enumerate(cells):
            if cell:
                numbers[row] = float(cell)
    except ValueError:
        raise column.error(row, _fault(column.cells[row], mark)) from None
    if np.isinf(numbers).any():
        raise column.error(int(np.argmax(np.isinf(numbers))), "is too large to be a finite number.")
    return numbers


def _fault(cell: str, mark: str) -> str:
    if is_number(cell):
        return f"does not fit the decimal mark {mark!r}. Correct it, or pass decimal={_OTHER[mark]!r}."
    if re.fullmatch(r"[<>≤≥].*|b\.?(lq|ql|dl|l?o[qd])|l?lo[qd]", cell.lower()):
        return "seems to lie past a detection limit. Write the limit itself, as in <0.1: a gap (missing=) biases a fit."
    problem = "is infinite" if re.fullmatch(r"[-+−]?(inf(inity)?|∞)", cell.lower()) else "is not a number"
    return (
        f"{problem}. Correct it, list it in missing= if it marks a gap, or leave out its line (skip_rows=) "
        "or its column (columns=)."
    )


def sentinel_row(numbers: np.ndarray) -> int | None:
    """The first with a value such as -999 that lies far from the rest of its column."""
    suspect = np.isin(numbers, _SENTINELS)
    rest = numbers[~suspect & ~np.isnan(numbers)]
    far = suspect & ((numbers < 3 * rest.min(initial=0)) | (numbers > 3 * rest.max(initial=0)))
    far &= (numbers != -9.99) | (len(rest) > 0 and rest.min() >= 0)  # among other negative numbers, it is one more
    return int(np.argmax(far)) if far.any() else None
