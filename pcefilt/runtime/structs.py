"""Records with named, typed fields, which Python and compiled code read alike."""

from __future__ import annotations

from functools import cache
from typing import Any, Self, get_type_hints

import numpy as np
from numpy.lib import recfunctions


class Struct:
    """Declares a NumPy record by annotations of `int`, `float`, `bool` or another `Struct`.

    A field starts at the value of its class attribute, or else at zero. The fields of a nested record start at zero.
    No field may be named like an attribute of an array, such as ``size``: plain Python would read that in its place.
    """

    @classmethod
    @cache
    def _dtype(cls) -> np.dtype:
        kinds = get_type_hints(cls).items()
        fields = [(name, kind._dtype() if issubclass(kind, Struct) else kind) for name, kind in kinds]
        return np.dtype(fields, align=True)

    @classmethod
    @cache
    def _blank(cls) -> np.ndarray:
        blank = np.zeros((), (np.record, cls._dtype()))
        for name in get_type_hints(cls):
            blank[name] = getattr(cls, name, 0)
        return blank

    @classmethod
    def array(cls, count: int) -> np.ndarray:
        """Return `count` records. ``array[row].field`` is one value, and ``array["field"]`` a column."""
        blank = cls._blank()
        return np.frombuffer(bytearray(blank.tobytes()) * count, blank.dtype)  # NumPy would copy field by field.

    @classmethod
    def new(cls) -> Self:
        """Return one record, with the starting value in each field."""
        return cls.array(1)[0]

    @classmethod
    def from_table(cls, table: np.ndarray) -> Any:
        """Make records of numbers that have the fields along the last axis, as `to_table` gives them.

        Fields that were added after the table was saved get their starting values.
        """
        added = to_table(cls._blank())[table.shape[-1] :]
        table = np.concatenate([table, np.broadcast_to(added, (*table.shape[:-1], len(added)))], axis=-1)
        return recfunctions.unstructured_to_structured(table, cls._blank().dtype, copy=True)[()]


def to_table(records: Any) -> np.ndarray:
    """Return the fields of records as numbers along a new last axis, for a saved file."""
    return recfunctions.structured_to_unstructured(np.asarray(records), copy=True)
