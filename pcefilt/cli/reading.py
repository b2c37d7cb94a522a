"""Reads data files with the options of the command line."""

from __future__ import annotations

from argparse import Namespace

import pandas as pd

from pcefilt.cli.terminal import READER_OPTIONS
from pcefilt.cli.values import name_or_position
from pcefilt.io.reader.reading import read_data


def given_options(arguments: Namespace) -> list[str]:
    """Return the options for reading that the user typed, as in ``--time-unit``."""
    return [f"--{name.replace('_', '-')}" for name in _given(arguments)]


def read_files(paths: list[str], arguments: Namespace) -> pd.DataFrame:
    """Read one file, or one for each experiment."""
    options = {name: getattr(arguments, name) for name in _given(arguments)}
    if "columns" in options:
        options["columns"] = dict(map(_column, arguments.columns))
    if "missing" in options:
        options["missing"] = [marker for marker in arguments.missing if marker]
    return read_data(paths if len(paths) > 1 else paths[0], **options)


def _given(arguments: Namespace) -> list[str]:
    return [name for name in READER_OPTIONS if getattr(arguments, name, None) not in (None, [])]


def _column(text: str) -> tuple[str | int, str | None]:
    column, equals, name = text.rpartition("=")
    return (name_or_position(column), name or None) if equals else (text, text)
