"""`read_data` reads a table of measurements from a CSV, TSV, text, xlsx or .mat file."""

from __future__ import annotations

import pathlib
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.io.experiments import join_experiments, labelled, require_same_units
from pcefilt.io.reader.options import FileOptions, option_error
from pcefilt.io.reader.selection import Selection, columns_named, select_experiments
from pcefilt.io.reader.tables import Path, naming_the_file, read_table
from pcefilt.io.stamps import TimeOptions
from pcefilt.io.units import checked_unit
from pcefilt.runtime.errors import DataError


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
    table: int | None = None,
    transpose: bool = False,
    header_row: int | None = None,
    skip_rows: Collection[int] = (),
    experiment: str | int | Sequence[str | int] | None = None,
    long: tuple[str | int, str | int] | None = None,
    origin: Any = None,
) -> pd.DataFrame:
    """Read measurements from a CSV, TSV, text, xlsx or MATLAB .mat file.

    The encoding, delimiter, decimal mark, header and time column are found from the file. Where it can be
    read in two ways, a `DataError` names the option that chooses. Titles and settings above the header, a row of units
    below it, comments and remarks at the end are recognised. So are LabVIEW's .lvm files, and the logs of a serial
    monitor, such as ``12:00:01 -> T=21.5 H=40``.

    Columns of text are left out, and a column that mixes numbers and text is an error. Old .xls workbooks, MATLAB 7.3
    files and compressed files are refused. For a record in NONMEM's layout, use `read_dosing`.

    Parameters
    ----------
    path : str or path, or a list or mapping of them
        A file may have 100 MB, 2 million rows, 16,384 columns and 10 million cells. Load a larger one with pandas. If
        there are several files, each is an experiment, named by its key or after the file.
    time : str, int or list of them, optional
        The time column, by name or position from 0; a list joins a date and a clock time. By default, the
        column named like a time, else the one with dates or a unit of time, else the first if it is sorted.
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
        Whether a clock time that is earlier than the one above it belongs to the next day. False also says
        that other times which step back are only unsorted.
    decimal : {".", ","}, optional
        The decimal mark. The other sign then separates thousands.
    missing : list, optional
        Words and numbers that mark a gap, besides the usual ones such as ``NA``. A code such as -999 that lies far from
        the rest of its column is an error unless it is listed here. An empty list keeps it as a reading.
    delimiter : str, optional
        The character between cells. A space means any run of spaces and tabs.
    encoding : str, optional
        The encoding of a text file that is neither Unicode nor Windows-1252.
    sheet : str or int, optional
        The sheet of a workbook, by name or position from 0; or the struct or matrix of a .mat file, by name.
    table : int, optional
        Which of several tables that lie one below the other, counted from 0.
    transpose : bool
        Whether the time runs across the columns, and each line holds one sensor.
    header_row : int, optional
        The line that holds the names, counted from 1 as an editor does; 0 if there is none.
    skip_rows : list of int, optional
        Lines to leave out, counted from 1.
    experiment : str, int or list of them, optional
        The column that says which experiment a line belongs to. Dates then count from the earliest of each.
    long : (str or int, str or int), optional
        For a table with one reading per line: the column that names the sensor, and that of the values. A column of
        error bars becomes one for each sensor, such as ``drug_sd``.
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
    if dayfirst not in (None, True, False):
        raise option_error("dayfirst", dayfirst, "True or False")
    if long is not None and np.shape(long) != (2,):
        raise option_error("long", long, "two columns, such as ('sensor', 'value')")
    file_options = FileOptions(encoding, delimiter, decimal, missing, sheet, header_row, skip_rows, table, transpose)
    time_options = TimeOptions(checked_unit(time_unit), dayfirst, date_format, overnight, origin)
    selection = Selection(time, columns, experiment, long)
    is_several = isinstance(path, list | tuple | Mapping)
    frames = {}
    paths: dict[Hashable, Any] = _named(path) if is_several else {None: path}
    for file, each in paths.items():
        with naming_the_file(each):
            cells = read_table(each, file_options)
            for label, frame in select_experiments(cells, selection, time_options).items():
                frames[file, label] = frame
    if experiment is None and not is_several:
        return frames[None, None]
    require_same_units(
        {"the time": each.attrs.get("time_unit")} | each.attrs.get("units", {}) for each in frames.values()
    )
    experiments = {file if label is None else label: frame for (file, label), frame in frames.items()}
    if len(set(map(str, experiments))) < len(frames):  # two files have an experiment of the same name
        experiments = labelled(frames.items())
    return join_experiments(experiments, "/".join(columns_named(cells, experiment)) or "experiment")


def _named(paths: Any) -> dict[Hashable, Path]:
    """Name files without their folders and suffix, where that tells them apart."""
    if not paths:
        raise DataError(f"read_data takes a path, or a list or mapping of one or more paths, got {paths!r}.")
    if isinstance(paths, Mapping):
        return labelled(paths.items())
    files = [pathlib.Path(str(path)) for path in paths]
    for names in ([file.stem for file in files], [file.parent.name for file in files], files):
        if len(set(names) - {""}) == len(files):
            break
    return labelled(zip(names, paths, strict=True))
