"""Turns the forms in which users hold data in memory into a `Table`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.io.cells import cell_text, is_text, with_gaps
from pcefilt.io.names import listing, numbered
from pcefilt.io.table import UNNAMED_INDEX, Source, Table
from pcefilt.runtime.errors import DataError


def as_table(data: Any, names: Sequence[str], times: Any) -> Table:
    """Return `data` as a table whose first column is their index. `names` label the columns of a plain array."""
    if times is None and isinstance(data, tuple) and len(data) == 2:
        times, data = data
    frame = _as_frame(data, names)
    index = frame.index
    if len(frame) == 0:
        raise DataError("The data are empty: there are no rows.")
    source: Source = "indexed"
    if index.name is None and index.dtype.kind == "i":  # filtering or sorting a frame leaves its row numbers behind
        columns = data.values() if isinstance(data, Mapping) else [data]
        source = "numbered" if all(isinstance(each, pd.Series | pd.DataFrame) for each in columns) else "columns"
    if times is not None:
        if source == "indexed":
            raise DataError("The data are already indexed by time. Leave out times=, or reset the index.")
        if np.shape(times) != index.shape:
            raise DataError(
                f"The times must be one for each of the {len(index)} rows, but have shape {np.shape(times)}."
            )
        index = pd.Index(pd.Series(times))
        source = "indexed"
    labels = numbered([UNNAMED_INDEX if index.name is None else str(index.name), *map(str, frame.columns)])
    # A new DataFrame has no attrs, which pandas would copy at every step.
    cells = _with_index_as_column(pd.DataFrame(frame), index, labels)
    attrs = frame.attrs if times is None else frame.attrs | {"time_column": labels[0]}
    return Table(cells, source=source, attrs=attrs, missing=())


def _with_index_as_column(frame: pd.DataFrame, index: pd.Index, labels: list[str]) -> pd.DataFrame:
    """Return the `index` and then the columns of `frame` under these `labels`, as numbers, dates or text."""
    rows = pd.RangeIndex(len(frame), name="Row")
    if {index.dtype, *frame.dtypes} == {np.dtype(float)}:  # This usual case takes a third of the time.
        return pd.DataFrame(np.column_stack([index, frame.to_numpy()]), rows, labels)
    cells = frame.set_axis(index).reset_index(allow_duplicates=True).set_axis(labels, axis=1).set_axis(rows)
    for label, dtype in cells.dtypes.items():
        if dtype.kind not in "fiubmM":
            cells[label] = _typed_or_text(cells[label])
    return cells


def _as_frame(data: Any, names: Sequence[str]) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame(names[0] if len(names) == 1 else data.name)
    try:
        if isinstance(data, Mapping):
            return pd.DataFrame({str(name): column for name, column in data.items()})
        array = np.ma.asanyarray(data)
    except (ValueError, TypeError) as error:
        raise DataError(
            f"The data's columns must be one-dimensional and of the same length ({error}). Use NaN for a missing value."
        ) from error
    if array.dtype.names:
        return pd.DataFrame({name: array[name] for name in array.dtype.names})
    if array.ndim == 0:
        raise DataError(f"The data must be a DataFrame, a mapping, an array or a path, not {data!r:.80}.")
    if array.shape[1:] != (len(names),) and (array.ndim > 1 or len(names) > 1):
        raise DataError(
            f"The data have shape {array.shape}, but need a row per time and {len(names)} columns: "
            f"{listing(names)}. To give only some of them, use a DataFrame."
        )
    return pd.DataFrame(array, columns=list(names))


def _typed_or_text(column: pd.Series) -> pd.Series:
    """Return a column of objects as numbers or dates if it holds nothing else, and otherwise as a file's text."""
    inferred = pd.Series(column.tolist(), column.index)
    if is_text(inferred) or inferred.dtype.kind == "c":
        return with_gaps(inferred.map(cell_text, na_action="ignore").fillna("").astype(str))
    return inferred
