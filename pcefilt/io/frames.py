"""Turning the forms in which users hold data into one DataFrame indexed by time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.io.clock import as_time_index
from pcefilt.io.names import listing, plain, time_columns
from pcefilt.io.units import find_unit
from pcefilt.runtime.errors import DataError


def as_frame(data: Any, names: Sequence[str], times: Any) -> pd.DataFrame:
    """Return `data` indexed by time. `names` label the columns of a plain array."""
    if times is None and isinstance(data, tuple) and len(data) == 2:
        times, data = data
    if isinstance(data, pd.DataFrame):
        return _with_times(data, names, times, row_numbers_allowed=True)
    if isinstance(data, pd.Series):
        frame = data.to_frame(names[0] if len(names) == 1 else data.name)
        return _with_times(frame, names, times, row_numbers_allowed=True)
    if isinstance(data, Mapping):
        indexed = all(isinstance(column, pd.Series) for column in data.values())
        return _with_times(_from_mapping(data, indexed), names, times, row_numbers_allowed=indexed)
    return _with_times(_from_array(data, names), names, times, row_numbers_allowed=False)


def _from_mapping(data: Mapping[Any, Any], indexed: bool) -> pd.DataFrame:
    try:
        return pd.DataFrame({str(name): column for name, column in data.items()})
    except (ValueError, TypeError) as error:
        shapes = {str(name): np.asarray(column, dtype=object).shape for name, column in data.items()}
        rule = "Series without repeated times" if indexed else "one-dimensional and of the same length"
        raise DataError(f"The columns must be {rule}, but their shapes are {shapes}.") from error


def _from_array(data: Any, names: Sequence[str]) -> pd.DataFrame:
    try:
        array = np.asanyarray(data)
    except ValueError as error:
        raise DataError("The rows of the data differ in length. Use NaN for a missing value.") from error
    if array.ndim == 0:
        raise DataError(f"The data must be a DataFrame, a mapping, an array or a path, not {data!r:.80}.")
    if array.dtype.names:
        return pd.DataFrame(array)
    if len(array) == 0:
        return pd.DataFrame()
    if array.ndim == 1 and len(names) == 1:
        array = array[:, None]
    if array.shape[1:] != (len(names),):
        raise DataError(
            f"The data have shape {array.shape}, but need a row per time and {len(names)} columns: "
            f"{listing(names)}. To give only some of them, use a DataFrame."
        )
    return pd.DataFrame(array, columns=list(names))


def _with_times(frame: pd.DataFrame, names: Sequence[str], times: Any, *, row_numbers_allowed: bool) -> pd.DataFrame:
    if len(frame) == 0:
        raise DataError("The data are empty: there are no rows.")
    # Filtering or sorting a frame leaves its row numbers behind as unnamed integers.
    row_numbers = frame.index.name is None and frame.index.dtype.kind == "i"
    if times is not None:
        if not row_numbers:
            raise DataError("The data are already indexed by time. Leave out times=, or reset the index.")
        index = as_time_index(times)
        if len(index) != len(frame):
            raise DataError(f"There are {len(index)} times for {len(frame)} rows of data.")
        return frame.set_axis(times if isinstance(times, pd.Index) else index)
    if not row_numbers:
        return frame
    column = _time_column([str(label) for label in frame.columns], names)
    if column is not None:
        others = np.arange(frame.shape[1]) != column
        return frame.iloc[:, others].set_axis(pd.Index(frame.iloc[:, column]))
    if not row_numbers_allowed:
        raise DataError("The data have no times. Pass (times, values), or add a column named 'time'.")
    _refuse_unnamed_time(frame, names)
    return frame


def _refuse_unnamed_time(frame: pd.DataFrame, names: Sequence[str]) -> None:
    """Row numbers are the time only if no unused column could be."""
    used, rows = {plain(name) for name in names}, frame.index.to_numpy()
    for label, column in frame.items():
        if plain(str(label)) in used or np.array_equal(column.to_numpy(), rows):
            continue
        like_a_unit = len(str(label)) > 1 and find_unit(str(label))
        if like_a_unit or column.dtype.kind in "mM" or _rises(column.dropna()):
            raise DataError(
                f"The data's index only numbers the rows, and the column {label!r} may be the time. If so, pass "
                f"data.set_index({label!r}); if the row numbers are the time, pass data.rename_axis('time')."
            )


def _rises(column: pd.Series) -> bool:
    if column.dtype.kind not in "fiu" or column.nunique() < 2:
        return False
    return bool(column.is_monotonic_increasing or column.sort_index().is_monotonic_increasing)


def _time_column(labels: Sequence[str], names: Sequence[str]) -> int | None:
    taken = set(names) | {plain(name) for name in names if name not in labels and plain(name) != "t"}
    found = [p for p in time_columns(labels) if labels[p] not in taken and plain(labels[p]) not in taken]
    found = [p for p in found if plain(labels[p]) in ("t", "time")] or found
    if len(found) > 1:
        raise DataError(
            f"The time could be any of the columns {listing([labels[p] for p in found])}. "
            "Choose one with DataFrame.set_index."
        )
    return found[0] if found else None
