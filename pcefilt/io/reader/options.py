"""The options of `read_data` and `read_dosing` that say how a file is written."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from numbers import Real
from typing import Any

import pandas as pd

from pcefilt.runtime.errors import DataError


@dataclass(frozen=True)
class FileOptions:
    """How to split a file into cells. `read_data` describes each field."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    missing: Collection[str | float] | None = None
    sheet: str | int | None = None
    header_row: int | None = None
    skip_rows: Collection[int] = ()
    table: int | None = None
    transpose: bool = False

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise option_error("decimal", self.decimal, "'.' or ','")
        if self.delimiter is not None and (len(str(self.delimiter)) != 1 or str(self.delimiter) in '"\r\n'):
            raise option_error("delimiter", self.delimiter, "one character")
        if not isinstance(self.header_row, Real | None):
            raise option_error("header_row", self.header_row, "a line number")
        if not isinstance(self.skip_rows, Collection) or not all(isinstance(line, Real) for line in self.skip_rows):
            raise option_error("skip_rows", self.skip_rows, "a list of line numbers")

    @property
    def gap_markers(self) -> list[str] | None:
        """The option `missing` as text in lower case."""
        return None if self.missing is None else [str(marker).strip().lower() for marker in as_list(self.missing)]


def option_error(name: str, value: object, expected: str) -> DataError:
    return DataError(f"{name}= must be {expected}, got {value!r:.80}.")


def as_list(keys: Any) -> list[Any]:
    """Return an option that takes one value or several as a list."""
    if keys is None:
        return []
    return list(keys) if pd.api.types.is_list_like(keys) else [keys]
