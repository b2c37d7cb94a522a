"""Reads data files with the options of the command line."""

from __future__ import annotations

from argparse import Namespace

import pandas as pd

from pcefilt.cli.values import name_or_position
from pcefilt.io.reader.dosing import one_subject, read_dosing
from pcefilt.io.reader.reading import read_data
from pcefilt.runtime.errors import DataError
from pcefilt.runtime.wording import option

_READER_OPTIONS = (
    *("time_unit", "time", "columns", "dayfirst", "date_format", "overnight", "decimal", "missing", "delimiter"),
    *("encoding", "sheet", "table", "transpose", "header_row", "skip_rows", "experiment", "long", "origin"),
)
_DOSING_OPTIONS = ("columns", "missing", "delimiter", "decimal", "encoding", "sheet", "header_row", "skip_rows")


def given_options(arguments: Namespace) -> list[str]:
    """Return the options for reading that the user typed, as in ``--time-unit``."""
    return [option(name) for name in _given(arguments)]


def read_files(paths: list[str], arguments: Namespace, *, has_doses: bool) -> pd.DataFrame:
    """Read one file, or one for each experiment. A model that `has_doses` takes one dosing record."""
    options = {name: getattr(arguments, name) for name in _given(arguments)}
    if "columns" in options:
        options["columns"] = dict(map(_column, arguments.columns))
    if "missing" in options:
        options["missing"] = [marker for marker in arguments.missing if marker]
    if not has_doses:
        return read_data(paths if len(paths) > 1 else paths[0], **options)
    if len(paths) > 1:
        raise DataError("A model with doses takes one file, whose column ID tells the subjects apart. Join the files.")
    for name in options:
        if name not in _DOSING_OPTIONS:
            raise DataError(
                f"A dosing record has the columns ID and TIME, so leave out {option(name)}. If they have other names, "
                "map them with --columns NAME=ID."
            )
    return one_subject(read_dosing(paths[0], **options))


def _given(arguments: Namespace) -> list[str]:
    return [name for name in _READER_OPTIONS if getattr(arguments, name, None) not in (None, [])]


def _column(text: str) -> tuple[str | int, str | None]:
    column, equals, name = text.rpartition("=")
    return (name_or_position(column), name or None) if equals else (text, text)
