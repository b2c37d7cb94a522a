"""Writing files so that a reader never sees half of one."""

from __future__ import annotations

import contextlib
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from pcefilt.runtime.errors import DataError

# A spreadsheet runs a cell that starts with one of these signs, unless an apostrophe comes first.
FORMULA = re.compile(r"'*\s*[=+\-@\t\r＝＋－＠]")
_BLOCK_ROWS = 2000


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a binary file that replaces `path` when the block ends, and vanishes if the block fails."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    temporary = target.parent / f".{target.name[:40]}.{secrets.token_hex(6)}.tmp"
    try:
        if not target.parent.is_dir():
            raise DataError(f"Cannot write {path}: the folder {target.parent} does not exist. Create it first.")
        if target.exists() and not target.is_file():
            raise DataError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
        with open(temporary, "xb") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror or error}. Choose another place.") from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table and its index atomically, as UTF-8 with every digit of its numbers.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, which `read_data` removes
    from names. The levels of a column name are joined by underscores.
    """
    table = frame.reset_index(allow_duplicates=True)
    names = [name or "time" for name in frame.index.names]
    names += ["_".join(map(str, name)) if isinstance(name, tuple) else name for name in frame.columns]
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "fiubmM":
            table.isetitem(position, table.iloc[:, position].astype(object).map(_inert))
    with atomic_write(path) as file:
        header = [_inert(str(name)) for name in names]
        # With CRLF endings (RFC 4180), a cell holding either character is quoted and cannot start a row.
        options = {"index": False, "encoding": "utf-8", "lineterminator": "\r\n"}
        if len(table) > _BLOCK_ROWS and all(
            isinstance(each, np.dtype) and each.kind in "fiub" for each in table.dtypes
        ):
            table.iloc[:0].to_csv(file, header=header, **options)
            _write_numbers([column.to_numpy() for _, column in table.items()], file)
        else:
            table.to_csv(file, header=header, **options)


def _write_numbers(columns: list[np.ndarray], file: BinaryIO) -> None:
    """orjson finds the shortest digits of a float ten times as fast as Python."""
    import orjson

    def cells(values: np.ndarray) -> list[bytes]:
        if np.isinf(values).any():
            return [b"" if np.isnan(value) else repr(value).encode() for value in values.tolist()]
        text = orjson.dumps(np.ascontiguousarray(values), option=orjson.OPT_SERIALIZE_NUMPY)[1:-1]
        return (text.title() if values.dtype == bool else text.replace(b"null", b"")).split(b",")

    for first in range(0, len(columns[0]), _BLOCK_ROWS):
        rows = zip(*(cells(column[first : first + _BLOCK_ROWS]) for column in columns), strict=True)
        file.write(b"\r\n".join(map(b",".join, rows)) + b"\r\n")


def _inert(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    # Spreadsheets in much of Europe split a line at semicolons, which would start a new cell.
    return ";".join(f"'{part}" if FORMULA.match(part) else part for part in cell.split(";"))
