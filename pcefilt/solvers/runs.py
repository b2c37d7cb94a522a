"""Calls a user's function at many points, and reports the input at which it fails."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from pcefilt.runtime.errors import DivergenceError, ModelError
from pcefilt.runtime.parallel import run_each


def run_at(
    function: Callable[..., Any], calls: Sequence[tuple[Any, ...]], executor: Executor | None = None
) -> np.ndarray:
    """Return the outputs of all `calls`, stacked along the last axis.

    An exception becomes a `ModelError` and a value that is not finite a `DivergenceError`. Either has the
    `arguments` that caused it, and the `outputs` of all calls, with an exception in the place of each that raised.
    """
    outputs = run_each(function, calls, executor)
    arrays: list[np.ndarray] = []
    for arguments, output in zip(calls, outputs, strict=True):
        cause = output if isinstance(output, Exception) else None
        array = None if cause else _as_numbers(output)
        if array is not None and np.isfinite(array).all() and (not arrays or array.shape == arrays[0].shape):
            arrays.append(array)
            continue
        call = f"{getattr(function, '__name__', 'the function')}({', '.join(map(_shown, arguments))})"
        error: Exception
        if cause:
            error = ModelError(f"{call} raised {cause!r}.")
        elif array is None or (arrays and array.shape != arrays[0].shape):
            error = ModelError(f"{call} returned {output!r}, but every call must return numbers in the same shape.")
        else:
            error = DivergenceError(f"{call} returned {_shown(array)}, which is not finite.")
        vars(error).update(arguments=arguments, outputs=outputs)
        raise error from cause
    return np.stack(arrays, axis=-1)


def _as_numbers(output: Any) -> np.ndarray | None:
    try:
        return None if output is None or np.iscomplexobj(output) else np.array(output, dtype=float)
    except (TypeError, ValueError):
        return None


def _shown(value: Any) -> str:
    return np.array2string(np.asarray(value), separator=", ", threshold=50, max_line_width=10_000)


def run_or_nan(
    function: Callable[..., Any], calls: Sequence[tuple[Any, ...]], size: int, executor: Executor | None = None
) -> tuple[np.ndarray, str]:
    """Return the ``(size, calls)`` outputs, with NaN for each call that fails, and the first exception in words."""
    values = np.full((size, len(calls)), np.nan)
    cause = ""
    for column, output in zip(values.T, run_each(function, calls, executor), strict=True):
        if isinstance(output, Exception):
            cause = cause or f"it raised {output!r}"
            continue
        array = _as_numbers(output)
        if array is not None and array.size == size and np.isfinite(array).all():
            column[:] = array.ravel()
    return values, cause


def as_rows(values: Sequence[Any], count: int) -> np.ndarray:
    """Stack single numbers and rows of `count` numbers into one array."""
    rows = np.empty((len(values), count))
    for row, value in zip(rows, values, strict=True):
        row[:] = value
    return rows
