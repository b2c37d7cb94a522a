"""Records with named, typed fields, which Python and compiled code read alike."""

from __future__ import annotations

from functools import cache
from typing import Any, Self, get_type_hints

import numpy as np
from numpy.lib import recfunctions


class Struct:
    """Declares a NumPy record by annotations of `int`, `float` and `bool`. A class attribute is a field's start."""

    @classmethod
    @cache
    def _blank(cls) -> np.ndarray:
        fields = get_type_hints(cls)
        dtype = np.dtype((np.record, np.dtype(list(fields.items()), align=True)))
        return np.array(tuple(getattr(cls, name, 0) for name in fields), dtype)

    @classmethod
    def array(cls, count: int) -> np.ndarray:
        """``array[row].field`` is one value, and ``array["field"]`` a column."""
        return np.repeat(cls._blank(), count)

    @classmethod
    def new(cls) -> Self:
        return cls.array(1)[0]

    @classmethod
    def from_table(cls, table: np.ndarray) -> Any:
        """From numbers with the fields along the last axis, as `to_table` gives them."""
        return recfunctions.unstructured_to_structured(table, cls._blank().dtype, copy=True)[()]


def to_table(records: Any) -> np.ndarray:
    return recfunctions.structured_to_unstructured(np.asarray(records), copy=True)
