"""The window of the Gauss-Newton filter as arrays, which compiled code works on and a file holds.

A Gaussian is stored as ``[mean | L]``, with the covariance L·Lᵀ. A linearisation is stored as ``[value | slope | N]``,
which means value + slope·(q − centre) + N·e for a standard normal e. `readable.epoch.Epoch` explains the fields.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pcefilt.runtime.structs import Struct

FILTER, FILTER_EACH, SMOOTH, ITERATE_ALL = range(4)
"""The tasks of ``run_window``, which both forms of the filter have.

`FILTER` takes rows into the window. For `FILTER_EACH`, the arrays hold a window of two epochs for each row. `SMOOTH`
conditions the window on all its rows, and `ITERATE_ALL` iterates over all epochs, also those that were dropped.
"""

SAVED_NUMBERS = (
    "time",
    "at_prior",
    "between_rows",
    "revisited",
    "pieces",
    "spread",
    "nonlinear_share",
    "transition_error",
    "sensor_error",
)
SAVED_ARRAYS = (
    "inputs",
    "values",
    "details",
    "levels",
    "latest",
    "point",
    "expansion",
    "transition",
    "transition_centre",
    "transition_correction",
    "sensors",
    "sensors_centre",
    "sensors_correction",
)


class Numbers(Struct):
    """The single numbers of an epoch."""

    time: float
    at_prior: bool
    between_rows: bool
    revisited: bool
    pieces: int
    spread: float
    nonlinear_share: float
    transition_error: float
    sensor_error: float
    sensor_share: float
    nis: float
    log_likelihood: float


class Cursor(Struct):
    anchor: int  # the epoch before the window, whose filtered belief is final
    newest: int
    filtered: int  # the last epoch whose filtered belief is up to date
    is_curved: bool  # whether the last row needed more than one Gaussian


class Window(NamedTuple):
    """Each array has a row for each epoch, in order of time."""

    cursor: Cursor
    epochs: np.ndarray
    inputs: np.ndarray
    values: np.ndarray
    details: np.ndarray
    levels: np.ndarray
    latest: np.ndarray
    matched_stds: np.ndarray
    innovations: np.ndarray
    innovation_stds: np.ndarray
    point: np.ndarray
    filtered: np.ndarray
    smoothed: np.ndarray
    backward: np.ndarray
    expansion: np.ndarray
    readings: np.ndarray
    transition: np.ndarray
    transition_centre: np.ndarray
    transition_correction: np.ndarray
    sensors: np.ndarray
    sensors_centre: np.ndarray
    sensors_correction: np.ndarray

    @classmethod
    def blank(cls, n: int, terms: int, states: int, sensors: int, inputs: int) -> Window:
        """Return one epoch of zeros, for `n` variables."""
        shapes: dict[str, tuple[int, ...]] = {
            "inputs": (inputs,),
            "details": (2, sensors),
            "backward": (n, 1 + 2 * n),
            "expansion": (n, terms),
            "readings": (sensors, terms),
            "transition": (states, 1 + n + states),
            "sensors": (sensors, 1 + n + sensors),
        }
        for name in ("values", "levels", "latest", "matched_stds", "innovations", "innovation_stds"):
            shapes[name] = (sensors,)
        for name in ("point", "filtered", "smoothed"):
            shapes[name] = (n, 1 + n)
        arrays = [np.zeros((1, *shapes.get(name, (n,)))) for name in cls._fields[2:]]
        return cls(Cursor.new(), Numbers.array(1), *arrays)

    def repeated(self, count: int) -> Window:
        """Return `count` copies of a window that has one epoch."""
        return Window(Cursor.new(), *[array.repeat(count, axis=0) for array in self[1:]])

    def copy(self, spare: int, first: int | None = None) -> Window:
        """Return the epochs from `first` on, by default from the anchor, in new arrays with `spare` rows after them."""
        old = self.cursor
        first = int(old.anchor) if first is None else first
        count = int(old.newest) + 1 - first
        arrays = []
        for array in self[1:]:
            copied = np.zeros((count + spare, *array.shape[1:]), array.dtype)
            copied[:count] = array[first : first + count]
            arrays.append(copied)
        cursor = Cursor.new()
        cursor.anchor = old.anchor - first
        cursor.newest = count - 1
        cursor.filtered = old.filtered - first
        return Window(cursor, *arrays)

    def saved(self) -> dict[str, np.ndarray]:
        """Return the arrays for a file. Of the beliefs it has only the anchor's, from which the others follow."""
        window = self.copy(0)
        arrays = {name: window.epochs[name] for name in SAVED_NUMBERS}
        arrays |= {name: getattr(window, name) for name in SAVED_ARRAYS}
        return arrays | {"belief": window.filtered[0]}

    def restored(self, arrays: Mapping[str, np.ndarray]) -> Window:
        """Return the window that was `saved` as these arrays. This one must be blank."""
        window = self.repeated(len(arrays["time"]))
        for name in SAVED_NUMBERS:
            window.epochs[name] = arrays[name]
        for name in SAVED_ARRAYS:
            getattr(window, name)[:] = arrays[name]
        window.filtered[0] = arrays["belief"]
        window.cursor.newest = len(window.epochs) - 1
        return window
