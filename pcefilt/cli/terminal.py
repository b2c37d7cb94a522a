"""Prints for the commands. Results go to standard output, and notes, warnings and errors to standard error."""

from __future__ import annotations

import os
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any

from pcefilt.runtime.errors import PcefiltError

if TYPE_CHECKING:
    import pandas as pd

_transcript_lines: list[str] = []


def transcript() -> str:
    """Return what this command has shown so far, with its warnings."""
    return "\n".join(_transcript_lines) + "\n"


def note(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def show(text: str = "") -> None:
    """Print to a terminal that may lack some of the characters in a user's names."""
    _transcript_lines.append(text)
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def show_table(title: str, table: pd.DataFrame) -> None:
    if len(table):
        show(f"\n{title}\n{table.to_string(float_format='{:.5g}'.format, max_rows=60, col_space=10)}")


def message_with_line(path: str | None, error: BaseException) -> str | None:
    """Return a message that names the line, if `error` or its cause arose in the file at `path`, or else None."""
    if path is None:
        return None
    frames = traceback.extract_tb(error.__traceback__)
    lines = [(frame.lineno, frame.line) for frame in frames if _same(frame.filename, path)]
    text = str(error)
    if isinstance(error, SyntaxError) and _same(error.filename or "", path):
        lines = [(error.lineno, error.text)]
        text = error.msg
    if not lines:
        return message_with_line(path, error.__cause__) if error.__cause__ else None
    number, source = lines[-1]
    kind = "" if isinstance(error, PcefiltError) else f"{type(error).__name__}: "
    return f"{path}, line {number}: {kind}{text}\n    {(source or '').strip()}".rstrip()


def _same(first: str, second: str) -> bool:
    return os.path.abspath(first) == os.path.abspath(os.path.expanduser(second))


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print each distinct warning once, without a source line. The `transcript` starts here."""
    _transcript_lines.clear()

    def display(message: Warning | str, category: type[Warning], *place: Any, **details: Any) -> None:
        line = f"pcefilt: warning: {message}"
        if line not in _transcript_lines:
            _transcript_lines.append(line)
            note(line)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = display
        yield


@contextmanager
def compilation_notice() -> Iterator[None]:
    """Explain the wait, if anything has to be compiled."""
    from pcefilt.runtime.compilation.numba_internals import on_compilation

    notice = "Compiling: some seconds on a first run, less for a new model. Later runs reuse the code."
    with on_compilation(cache(lambda: note(notice))):  # said once
        yield
