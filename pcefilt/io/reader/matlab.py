"""Reads the vectors and matrices of a MATLAB .mat file as the columns of one table."""

from __future__ import annotations

import contextlib
import io
import math
import warnings
from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.io.cells import cell_text
from pcefilt.io.names import is_time_name, listing
from pcefilt.io.reader.layout import Layout
from pcefilt.io.reader.limits import check_size
from pcefilt.runtime.errors import DataError
from pcefilt.runtime.wording import option


def read_matlab(content: bytes, variable: str | int | None, skip_rows: Collection[int]) -> Layout:
    """Return the arrays that are as long as the time, among all variables or within one.

    Any other array becomes a column of text, so that the result names it and no sensor silently lacks its readings.
    """
    found = dict(_arrays("", _load(content)))
    within = [path for path in found if variable is None or f"{path}.".startswith(f"{variable}.")]
    if variable is not None and not within:
        raise DataError(f"{option('sheet', variable)} names none of its variables, which are {listing(found)}.")
    arrays = {path: found[path] for path in within if found[path].size != 1}
    if not any(array.size for array in arrays.values()):
        raise DataError(
            "It holds no vector or matrix of numbers. A table, timetable, timeseries, datetime or string can be read "
            "by MATLAB alone. Save plain arrays or a struct, or use writetable."
        )
    clocks = [path for path, array in arrays.items() if array.ndim == 1 and is_time_name(_short(path))]
    if len({arrays[path].tobytes() for path in clocks}) > 1 and len({path.rpartition(".")[0] for path in clocks}) > 1:
        raise DataError(f"It has several times: {listing(clocks)}. Choose the struct of one with {option('sheet')}.")
    cells = _columns(arrays, clocks).drop(skip_rows, errors="ignore")
    return Layout(cells.map(cell_text), decimal=".")


def _columns(arrays: dict[str, np.ndarray], clocks: list[str]) -> pd.DataFrame:
    """Return vectors and the columns of matrices under their shortest distinct names. `clocks` name the times."""
    length = max(max(arrays[path].shape) for path in clocks or arrays)
    check_size(rows=length, cells=sum(max(array.size, length) for array in arrays.values()))
    uses = Counter(map(_short, arrays))
    columns: dict[str, Any] = {}
    # The order of separate variables means nothing, so none of them is the time for being first.
    if not clocks and sum(length in array.shape for array in arrays.values()) > 1:
        columns["row"] = range(length)
    for path, array in arrays.items():
        name = _short(path) if uses[_short(path)] == 1 or path in clocks[:1] else path
        if length not in array.shape or array.ndim > 2:
            columns[name] = "not numbers for each time"
        elif array.ndim == 1:
            columns[name] = array
        else:
            for number, part in enumerate(array.T if len(array) == length else array, 1):
                columns[f"{name}(:,{number})" if f"{name}{number}" in uses else f"{name}{number}"] = part
    return pd.DataFrame(columns, range(1, length + 1), dtype=object)


def _load(content: bytes) -> dict[str, Any]:
    from scipy.io import matlab

    if content.startswith(b"MATLAB 7.3"):
        raise DataError("It is a MATLAB 7.3 file, which is HDF5. Save it again with save(..., '-v7').")
    try:
        with warnings.catch_warnings(action="ignore"):  # about objects, which are named in the result
            with contextlib.suppress(TypeError):  # an object has no shape
                check_size(cells=sum(math.prod(shape) for _, shape, _ in matlab.whosmat(io.BytesIO(content))))
            return matlab.loadmat(io.BytesIO(content), simplify_cells=True)
    except DataError:
        raise
    except Exception as error:  # SciPy passes on whatever zlib and its own parser raise
        raise DataError(f"It is not a readable .mat file ({error!s:.100}). Save it again, with '-v7'.") from error


def _arrays(path: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each array under its path, such as ``runs(2).x``. An object that only MATLAB can read is empty."""
    if hasattr(value, "toarray"):
        check_size(cells=math.prod(value.shape))
        value = value.toarray().squeeze()
    if isinstance(value, dict):
        if "values" in value and isinstance(value.get("label"), str):  # a signal of Simulink's
            value = {value["label"]: value["values"]}
        for name, part in value.items():
            if not name.startswith("__"):
                yield from _arrays(f"{path}.{name}".lstrip("."), part)
    elif isinstance(value, list) or getattr(value, "dtype", None) == np.object_:
        parts = value if isinstance(value, list) else value.ravel()
        if all(np.isscalar(part) or getattr(part, "size", None) == 0 for part in parts):
            yield path, np.array([cell_text(part) if np.isscalar(part) else "" for part in parts])
        else:
            for number, part in enumerate(parts, 1):
                yield from _arrays(f"{path}({number})", part)
    elif isinstance(value, np.ndarray):
        yield path, np.empty(0) if value.dtype.names else value


def _short(path: str) -> str:
    """Return the last name in a path. Simulink calls its time ``tout``."""
    name = path.rpartition(".")[2]
    return "time" if name == "tout" else name
