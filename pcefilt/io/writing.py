"""Writes files atomically, so that a reader never sees half of one."""

from __future__ import annotations

import os
import re
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, BinaryIO

import pandas as pd
import psutil

from pcefilt.runtime.errors import DataError

# A spreadsheet runs a cell that starts with one of these signs, unless an apostrophe comes first.
FORMULA = re.compile(r"'*\s*[=+\-@\t\r＝＋－＠]")


def scratch_folder(target: Path) -> TemporaryDirectory[str]:
    """Make a hidden folder for drafts beside `target`, and remove those that killed processes made for it."""
    prefix = f".pcefilt-{zlib.crc32(os.fsencode(target.name))}"
    for folder in target.parent.glob(f"{prefix}.*.tmp"):
        with suppress(OSError, ValueError, psutil.Error):
            if _is_abandoned(folder):
                shutil.rmtree(folder)
    return TemporaryDirectory(".tmp", f"{prefix}.{os.getpid()}.", target.parent, ignore_cleanup_errors=True)


def _is_abandoned(folder: Path) -> bool:
    """Tell whether the process that made a scratch folder has ended."""
    process_id = int(folder.name.split(".")[2])
    # A process that is younger than the folder has only been given the same id, as in a restarted container.
    return not psutil.pid_exists(process_id) or psutil.Process(process_id).create_time() > folder.stat().st_mtime


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a binary file that replaces `path` when the block ends, and vanishes if the block fails."""
    try:
        target = Path(os.path.realpath(os.path.expanduser(path)))
        if not target.parent.is_dir():
            raise DataError(f"Cannot write {path}: the folder {target.parent} does not exist. Create it first.")
        if target.exists() and not target.is_file():
            raise DataError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
        with scratch_folder(target) as folder:
            draft = Path(folder, "draft")
            with draft.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file)
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror or error}. Choose another place.") from error


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table and its index atomically, as UTF-8 with every digit of its numbers.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, which `read_data` removes.
    The levels of a column name are joined by underscores.
    """
    names = [name or "time" for name in frame.index.names]
    names += ["_".join(map(str, name)) if isinstance(name, tuple) else name for name in frame.columns]
    table = frame.reset_index(allow_duplicates=True).map(_as_plain_text)
    with atomic_write(path) as file:
        # With CRLF endings (RFC 4180), a cell that holds either character is quoted and cannot start a row.
        table.to_csv(file, header=list(map(_as_plain_text, names)), index=False, lineterminator="\r\n")


def _as_plain_text(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    # Spreadsheets in much of Europe split a line at semicolons, which would start a new cell.
    return ";".join(f"'{part}" if FORMULA.match(part) else part for part in cell.split(";"))
