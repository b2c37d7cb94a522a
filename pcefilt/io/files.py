"""Opens a user's file for reading."""

from __future__ import annotations

import os
from pathlib import Path
from typing import BinaryIO

from pcefilt.runtime.errors import DataError


def open_file(path: str | os.PathLike[str]) -> BinaryIO:
    """Open `path` for reading bytes, or raise a DataError that says why it cannot be."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Expected the path of a file, not {path!r:.80}.")
    try:
        file = Path(os.path.expanduser(path))
        # A pipe or a device could keep the reader waiting for ever.
        if file.exists() and not file.is_file():
            raise DataError(f"Cannot read {path}: it is a folder, a pipe or a device, not a file.")
        return file.open("rb")
    except OSError as error:
        raise DataError(f"Cannot read {path!s:.300}: {error.strerror}.") from error
