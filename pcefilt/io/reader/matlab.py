"""Reading the vectors and matrices of a MATLAB .mat file as the columns of one table."""

from __future__ import annotations

import io
import math
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from pcefilt.io.names import listing, time_columns
from pcefilt.io.reader.grid import Grid, Row
from pcefilt.io.reader.limits import check_size
from pcefilt.runtime.errors import DataError


def read_matlab(content: bytes, variable: str | int | None, doubts: list[str]) -> Grid:
    """Those that are as long as the time, among all variables or within one."""
    found = dict(_arrays("", _load(content)))
    if variable is not None:
        within = {path: array for path, array in found.items() if f"{path}.".startswith(f"{variable}.")}
        if not within:
            raise DataError(f"sheet={variable!r} names none of its variables, which are {listing(list(found))}.")
        found = within
    arrays = {path: array for path, array in found.items() if array is not None and array.size > 1}
    objects = "A table, timetable, timeseries, datetime or string can be read by MATLAB alone."
    if not arrays:
        raise DataError(
            f"It holds no vector or matrix of numbers. {objects} Save plain arrays or a struct, or use writetable."
        )
    clocks = [path for path, array in arrays.items() if array.ndim == 1 and time_columns(["", _short(path)])]
    if len({arrays[path].tobytes() for path in clocks}) > 1 and len({path.rpartition(".")[0] for path in clocks}) > 1:
        raise DataError(f"It has several times: {listing(clocks)}. Choose the struct of one with sheet=.")
    length = max(max(arrays[path].shape) for path in clocks or arrays)
    fitting = {path: array for path, array in arrays.items() if length in array.shape and array.ndim < 3}
    if others := [path for path in arrays if path not in fitting and 2 * max(arrays[path].shape) >= length]:
        doubts.append(f"{listing(others)} is left out, as it does not have the {length} rows of {listing([*fitting])}.")
    if any(array is None for array in found.values()):
        doubts.append(f"{objects} The file holds one, which is left out. Convert it to numbers, if it is needed.")
    check_size(rows=length, cells=sum(array.size for array in fitting.values()))
    columns, uses = dict[str, np.ndarray](), Counter(map(_short, fitting))
    for path in sorted(fitting, key=lambda path: path not in clocks):
        array, name = fitting[path], _short(path) if uses[_short(path)] == 1 or path in clocks[:1] else path
        if array.ndim == 1:
            columns[name] = array
        else:
            parts = array.T if len(array) == length else array
            columns |= {
                f"{name}{number}": part for number, part in enumerate(parts, 1) if f"{name}{number}" not in uses
            }
            columns |= {f"{name}(:,{n})": part for n, part in enumerate(parts, 1) if f"{name}{n}" in uses}
    texts = [
        list(map(str, (column if column.dtype.kind in "Uc" else 1.0 * column).tolist())) for column in columns.values()
    ]
    rows = [Row(number, list(cells)) for number, cells in enumerate(zip(*texts, strict=True), 1)]
    if not clocks and next(iter(columns)) == "T":  # a table's first column may be a time by that name
        columns = {"row": np.arange(length), **columns}
        rows = [Row(line, [str(line), *cells]) for line, cells in rows]
    return Grid(rows, [], "", names=list(columns), decimal=".", day_numbers="matlab")


def _load(content: bytes) -> dict[str, Any]:
    from scipy.io import matlab

    if content.startswith(b"MATLAB 7.3"):
        raise DataError("It is a MATLAB 7.3 file, which is HDF5. Save it again with save(..., '-v7').")
    try:
        with warnings.catch_warnings(action="ignore"):  # about objects, which are reported as such
            check_size(cells=_stated_size(content))
            return matlab.loadmat(io.BytesIO(content), simplify_cells=True)
    except DataError:
        raise
    except Exception as error:  # SciPy passes on whatever zlib and its own parser raise
        raise DataError(f"It is not a readable .mat file ({error!s:.100}). Save it again, with '-v7'.") from error


def _stated_size(content: bytes) -> int:
    from scipy.io import matlab

    try:
        return sum(math.prod(shape) for _, shape, _ in matlab.whosmat(io.BytesIO(content)))
    except TypeError:  # an object has no shape
        return 0


def _arrays(path: str, value: Any) -> Iterator[tuple[str, np.ndarray | None]]:
    """Each array under its path, such as ``runs(2).x``. An object that only MATLAB can read is None."""
    if type(value).__name__ == "MatlabOpaque":
        yield path, None
    elif isinstance(value, dict):
        if "values" in value and isinstance(label := value.get("label"), str) and label:  # a signal of Simulink's
            value = {label: value["values"]}
        for name, part in value.items():
            if not name.startswith("__"):
                yield from _arrays(f"{path}.{name}" if path else name, part)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        parts = list(value if isinstance(value, list) else value.flat)
        if all(isinstance(part, str | int | float) for part in parts):
            yield path, np.array([str(part).strip() for part in parts])
        else:
            for number, part in enumerate(parts, 1):
                yield from _arrays(f"{path}({number})", part)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "fiubcU":
        yield path, np.char.strip(value) if value.dtype.kind == "U" else value


def _short(path: str) -> str:
    """Simulink calls its time ``tout``."""
    return "time" if (name := path.rpartition(".")[2]) == "tout" else name
