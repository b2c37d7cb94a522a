"""Reading a table of measurements from a CSV, TSV, text, xlsx or .mat file."""

from __future__ import annotations

import os
import pathlib
import warnings
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.io.experiments import join_experiments, labelled, split_experiments
from pcefilt.io.files import open_file
from pcefilt.io.names import listing
from pcefilt.io.reader.decoding import decode_lines
from pcefilt.io.reader.grid import Grid, split_lines
from pcefilt.io.reader.labview import split_labview
from pcefilt.io.reader.layout import find_table
from pcefilt.io.reader.limits import check_size
from pcefilt.io.reader.matlab import read_matlab
from pcefilt.io.reader.monitor import split_monitor
from pcefilt.io.reader.parsing import TableParser
from pcefilt.io.reader.times import TimeParser
from pcefilt.io.reader.workbook import read_workbook
from pcefilt.io.units import checked_unit
from pcefilt.runtime.errors import DataError, warn_accuracy

Path = str | os.PathLike[str]
_MOST_DOUBTS = 8


def read_data(
    path: Path | Sequence[Path] | Mapping[Any, Path],
    *,
    time: str | int | Sequence[str | int] | None = None,
    columns: Mapping[Any, str | None] | Sequence[str | int] | None = None,
    time_unit: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    overnight: bool | None = None,
    decimal: str | None = None,
    missing: Collection[str | float] | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
    skip_rows: Collection[int] = (),
    experiment: str | int | Sequence[str | int] | None = None,
    long: tuple[str | int, str | int] | None = None,
    origin: Any = None,
) -> pd.DataFrame:
    """Read measurements from a CSV, TSV, text, xlsx or MATLAB .mat file.

    The encoding, delimiter, decimal mark, header and time column are found from the file. Where it can be
    read in two ways, a `DataError` names the option that settles it.

    Parameters
    ----------
    path : str or path, or a list or mapping of them
        At most 100 MB, 2 million rows, 16,384 columns and 10 million cells. Of several files, each is an experiment,
        named by its key or after the file.
    time : str, int or list of them, optional
        The time column, by name or position from 0; a list joins a date and a clock time. By default, the
        column named like a time, else the one with dates, else the first if it is sorted.
    columns : mapping or list, optional
        A mapping from file column to sensor name renames those columns (None drops one) and keeps the rest.
        A list keeps only its columns. Repeated names are told apart as ``"x #1"``, ``"x #2"``.
    time_unit : {"ns", "us", "ms", "s", "min", "h", "day", "week", "month", "year"}, optional
        The unit of the result's times. Dates and clock times need it, and count from the `origin`.
        Numbers are converted if the header states their unit, and otherwise taken to be in this one.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February.
    date_format : str, optional
        A `strptime` format for the time column, such as ``"%y-%m-%d"`` or ``"%M:%S"``; or ``"excel"``,
        ``"excel_1904"`` or ``"matlab"`` for day numbers, ``"unix"`` for seconds since 1970 or ``"unix_ms"``.
    overnight : bool, optional
        Whether a clock time that is earlier than the one above it belongs to the next day.
    decimal : {".", ","}, optional
        The decimal mark. The other sign then separates thousands.
    missing : list, optional
        Words and numbers that mark a gap, besides the usual ones such as ``NA``.
    delimiter : str, optional
        One character. A space stands for any run of spaces and tabs.
    encoding : str, optional
        The encoding of a text file.
    sheet : str or int, optional
        The sheet of a workbook, by name or position from 0; or the struct or matrix of a .mat file, by name.
    header_row : int, optional
        The line that holds the names, counted from 1 as an editor does; 0 if there is none.
    skip_rows : list of int, optional
        Lines to leave out, counted from 1.
    experiment : str, int or list of them, optional
        The column that says which experiment a line belongs to. Dates then count from the earliest of each.
    long : (str or int, str or int), optional
        For one reading per line: the column that names the sensor, and that of the values.
    origin : str, date or number, optional
        What becomes time 0: a date in ISO 8601, a clock time or a number, like the file's times. By default the
        earliest date or clock time; but 0 under a name such as ``elapsed``, and for numbers.

    Returns
    -------
    DataFrame
        Floats, indexed by float time and sorted by it; rows with the same time keep their order. NaN means
        not measured. Where known, ``attrs`` holds ``time_unit``, ``time_origin``, the ``units`` of a units
        row, and the ``text_columns`` that were left out. A cell such as ``<0.1`` or ``>5`` gives its number, and
        -1 or 1 in a further column ``censored_<name>``, which a fit takes into account.
        Several experiments are indexed by (experiment, time).

    Warns
    -----
    AccuracyWarning
        If a column seems to name experiments or sensors, and neither `experiment` nor `long` has it; or if clock times
        could be durations, or a position could mean two columns.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "tank.csv")
    ...     _ = path.write_text("Date;Level\\n30.01.2024;1,5\\n02.02.2024;1,25\\n")
    ...     data = pf.read_data(path, time_unit="day", columns={"level": "h"})
    >>> data["h"].to_dict()
    {0.0: 1.5, 3.0: 1.25}
    """
    _check_options(decimal, delimiter, header_row, skip_rows, dayfirst, long)
    unit = checked_unit(time_unit)
    markers = [missing] if isinstance(missing, str | int | float) else missing
    codes = None if markers is None else [str(marker).strip().lower() for marker in markers]

    def read(path: Path) -> pd.DataFrame:
        doubts: list[str] = []
        with open_file(path) as file:
            try:
                check_size(bytes=os.fstat(file.fileno()).st_size)
                content, is_mat = file.read(), os.fspath(path).lower().endswith(".mat")
                grid, guess = _read_grid(content, is_mat, encoding, delimiter, sheet, set(skip_rows), doubts)
                table = find_table(grid, header_row=header_row, missing=codes or ())
                times = TimeParser(unit, dayfirst, date_format, overnight, origin, grid.day_numbers, doubts)
                parser = TableParser(table, grid.delimiter, grid.decimal or decimal, codes, times, doubts)
                frame = parser.arranged(time, columns, experiment, long)
            except DataError as error:
                raise DataError(f"Cannot read {path}. {error}") from error.__cause__
        # These two signs are the same in all the Windows code pages for alphabets.
        if guess and (names := [name for name in table.names if not name.replace("°", "").replace("µ", "").isascii()]):
            message = f"{path} was read as {guess}, giving {listing(names)}. If that is wrong, pass encoding=."
            warnings.warn(message, UnicodeWarning, stacklevel=3)
        for doubt in list(dict.fromkeys(doubts))[:_MOST_DOUBTS]:
            warn_accuracy(f"{path}: {doubt}")
        return frame

    if not isinstance(path, list | tuple | Mapping):
        return read(path)  # type: ignore[arg-type]
    return _joined({label: read(each) for label, each in _named(path).items()})


def _named(paths: Sequence[Path] | Mapping[Any, Path]) -> dict[Hashable, Path]:
    """Files are named without their folders and suffix, where that tells them apart."""
    given = paths.values() if isinstance(paths, Mapping) else paths
    if not paths or not all(isinstance(each, str | os.PathLike) for each in given):
        raise DataError(f"read_data takes a path, or a list or mapping of one or more paths, got {paths!r:.80}.")
    if isinstance(paths, Mapping):
        return labelled(paths.items())
    files = [pathlib.Path(each) for each in paths]
    for names in ([file.stem for file in files], [file.parent.name for file in files]):
        if len(set(names)) == len(files) and all(names):
            return dict(zip(names, paths, strict=True))
    return labelled(zip(map(str, files), paths, strict=True))


def _joined(frames: dict[Hashable, pd.DataFrame]) -> pd.DataFrame:
    """Experiments within files keep their own names, unless two files have the same one."""
    units = {frame.attrs["time_unit"] for frame in frames.values() if "time_unit" in frame.attrs}
    if len(units) > 1:
        raise DataError(f"The files count time in {listing(sorted(units))}. Pass time_unit=, to have them converted.")
    stated = {pair for frame in frames.values() for pair in frame.attrs.get("units", {}).items()}
    if differing := sorted({name for name, unit in stated if dict(stated)[name] != unit}):
        warn_accuracy(f"The files state different units for {listing(differing)}. Their numbers are not converted.")
    if (index := next(iter(frames.values())).index).nlevels == 1:
        return join_experiments(frames)
    parts = {
        (file, label): table
        for file, frame in frames.items()
        for label, table in (split_experiments(frame, (), ()) or {}).items()
    }
    is_unique = len({str(label) for _, label in parts}) == len(parts)
    return join_experiments(labelled((key[is_unique:], table) for key, table in parts.items()), index.names[0])


def _check_options(decimal: Any, delimiter: Any, header_row: Any, skip_rows: Any, dayfirst: Any, long: Any) -> None:
    one_character = isinstance(delimiter, str) and len(delimiter) == 1 and delimiter not in '"\r\n'
    is_pair = isinstance(long, list | tuple) and len(long) == 2
    lines = isinstance(skip_rows, Collection) and all(isinstance(n, int | np.integer) for n in skip_rows)
    for name, value, valid, expected in (
        ("decimal", decimal, decimal in (None, ".", ","), "'.' or ','"),
        ("delimiter", delimiter, delimiter is None or one_character, "one character, such as ';' or ' '"),
        ("header_row", header_row, header_row is None or isinstance(header_row, int), "a line number"),
        ("skip_rows", skip_rows, lines, "a list of line numbers, such as [1, 2]"),
        ("dayfirst", dayfirst, dayfirst in (None, True, False), "True or False"),
        ("long", long, long is None or is_pair, "two columns, such as ('sensor', 'value')"),
    ):
        if not valid:
            raise DataError(f"{name}={value!r} must be {expected}.")


def _read_grid(
    content: bytes,
    is_mat: bool,
    encoding: str | None,
    delimiter: str | None,
    sheet: str | int | None,
    skipped: set[int],
    doubts: list[str],
) -> tuple[Grid, str | None]:
    # The oldest .mat files have no signature, and save -ascii writes text under the same suffix.
    is_mat = content[:128].endswith((b"\1IM", b"\2IM", b"\1\0MI")) or (is_mat and b"\0\0" in content[:4])
    if is_mat or content.startswith(b"PK\x03\x04"):
        grid = read_matlab(content, sheet, doubts) if is_mat else read_workbook(content, sheet)
        return replace(grid, rows=[row for row in grid.rows if row.line not in skipped]), None
    if sheet is not None:
        raise DataError(f"sheet={sheet!r} was given, but this is a text file, not a workbook.")
    lines, guess = decode_lines(content, encoding)
    if not any(map(str.strip, lines)):
        raise DataError("It is empty.")
    lines = ["" if n in skipped else line for n, line in enumerate(lines, 1)]
    return split_labview(lines) or split_monitor(lines, delimiter) or split_lines(lines, delimiter), guess
