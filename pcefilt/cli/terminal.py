"""Prints for the commands. Results go to standard output, and notes, warnings and errors to standard error."""

from __future__ import annotations

import os
import re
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

READER_OPTIONS = (
    *("time_unit", "time", "columns", "dayfirst", "date_format", "overnight", "decimal", "missing", "delimiter"),
    *("encoding", "sheet", "table", "transpose", "header_row", "skip_rows", "experiment", "long", "origin"),
)
# The library's messages advise its Python keywords. Each pattern here is replaced by the command line's own advice.
_PHRASES: dict[str, Any] = {
    r" The \d+ rows before it are in this error's `result`\.": "",
    r"pf\.assimilate returns": "A filter, such as --method gauss-newton without --smooth, writes",
    r"Rename them, or use columns= in read_data": "Map them with --columns COLUMN=NAME",
    r"Rename that column to ('.*?'), or drop it": r"Map it with --columns COLUMN=\1, or drop it (--columns COLUMN=)",
    r"pass long=\(('.*?'), ('.*?')\) to read_data": r"pass --long \1 \2",
    r"pass experiment=(.*?) to read_data": lambda found: "pass " + _each("--experiment {}", found[1]),
    r", or fit data\.groupby\(.*?\)(?=\.)": "",
    r"columns=(\{.*?: None\})": lambda found: _each("--columns {}=", found[1]),
    r"columns=\{'([^']*)': '([^']*)'\}": r"--columns \1=\2",
    r"Read it with pf\.read_dosing, and give": "Give",
    r"\btranspose=True": "--transpose",
    r"(?<==) in read_data": "",
    r"pass pf\.smooth the data by experiment, as .*?=\.": "give --experiment COLUMN, or a file for each.",
    r" Plot result\.experiments\[name\]\.": "",
    r"\b(origin|missing)=\[?([^\s\[\]]+)\]?(?= to the others|; if not|\.$)": r"--\1=\2",
    r"noise_std has no entry": "--noise has no entry",
    r"integrator=pf\.RK4\(dt\)": "--dt",
    r"store_expansions=False": "--no-expansions",
    r"pf\.tune": "--tune",
    r" Choose others with variables=\.": "",
    r", or t0=pf\.each\(.*?\) with a time for each": "",
    r"\b(degree|gate|t0)=(?=\S)": r"--\1=",
    r"\b(degree|gate|t0)=(?!\S)": r"--\1",
}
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


def in_command_terms(message: str, *, reader: bool) -> str:
    """Spell the keywords in a library's message as options. Those of `read_data` are so only for the `reader`'s."""
    for phrase, replacement in _PHRASES.items():
        message = re.sub(phrase, replacement, message)
    if not reader:
        return message
    keywords = "|".join(READER_OPTIONS)
    return re.sub(rf"(?<![\w'/-])({keywords})=(\[[^\]]*\]|(?=['\"\w]))?", _as_option, message)


def _each(option: str, names: str) -> str:
    """Repeat the `option` for each of the quoted `names`."""
    return " ".join(map(option.format, re.findall("'.*?'", names)))


def _as_option(match: re.Match[str]) -> str:
    """Spell a match such as ``time_unit='h'`` as ``--time-unit='h'``."""
    option = "--" + match[1].replace("_", "-")
    value = match[2]
    if value is None:
        return option
    if match[1] == "time":
        return " ".join(f"{option} {each.strip()}" for each in value.strip("[]").split(",")) if value else f"{option}="
    return f"{option}=''" if value == "[]" else f"{option}={value.strip('[]').replace(' ', '')}"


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
        text = in_command_terms(str(message), reader=issubclass(category, UnicodeWarning))
        line = f"pcefilt: warning: {text}"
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
