"""The memory of the compiled Gauss-Newton method.

A Gaussian is stored as ``[mean | L]`` with covariance L·Lᵀ. A linearisation is stored as ``[value | slope | N]``,
meaning value + slope·(q − centre) + N·e with standard normal e.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcefilt.filters.thresholds import Limits
from pcefilt.runtime.structs import Struct


class Epoch(Struct):
    """The single numbers of `filters.gauss_newton.Epoch`."""

    time: float
    at_prior: bool
    between_rows: bool
    revisited: bool
    measured: int
    pieces: int
    spread: float
    nonlinear_share: float
    transition_error: float
    sensor_error: float
    nis: float
    log_likelihood: float


class Cursor(Struct):
    anchor: int  # the epoch before the window, whose filtered belief is final
    newest: int
    filtered: int  # the last epoch whose filtered belief is up to date


class Window(NamedTuple):
    """Each array has a row per epoch, in order of time."""

    cursor: Cursor
    epochs: np.ndarray
    inputs: np.ndarray
    values: np.ndarray
    details: np.ndarray
    levels: np.ndarray
    latest: np.ndarray
    matched_stds: np.ndarray  # of the Gaussians that stand in for other readings
    point: np.ndarray
    expansion: np.ndarray
    transition: np.ndarray  # from the epoch before to this one's states
    transition_centre: np.ndarray
    transition_correction: np.ndarray
    sensors: np.ndarray
    sensors_centre: np.ndarray
    sensors_correction: np.ndarray
    innovations: np.ndarray
    innovation_stds: np.ndarray
    filtered: np.ndarray
    smoothed: np.ndarray
    backward: np.ndarray  # from the germs of this epoch's filtered belief to those of the one before

    @classmethod
    def empty(cls, capacity: int, n: int, terms: int, states: int, sensors: int, inputs: int) -> Window:
        shapes: dict[str, tuple[int, ...]] = {
            "inputs": (inputs,),
            "expansion": (n, terms),
            "transition": (states, 1 + n + states),
            "sensors": (sensors, 1 + n + sensors),
            "backward": (n, 1 + n + states),
            "details": (2, sensors),
            **dict.fromkeys(
                ("values", "levels", "latest", "matched_stds", "innovations", "innovation_stds"), (sensors,)
            ),
            **dict.fromkeys(("point", "filtered", "smoothed"), (n, 1 + n)),
        }
        arrays = (np.zeros((capacity, *shapes.get(name, (n,)))) for name in cls._fields[2:])
        return cls(Cursor.new(), Epoch.array(capacity), *arrays)

    def with_room(self, first: int, room: int) -> Window:
        """The epochs from `first` on, with `room` for more."""
        cursor, kept = self.cursor, slice(first, self.cursor.newest + 1)
        arrays = [np.concatenate([array[kept], np.zeros((room, *array.shape[1:]), array.dtype)]) for array in self[1:]]
        cursor.anchor, cursor.newest, cursor.filtered = (
            cursor.anchor - first,
            cursor.newest - first,
            cursor.newest - first,
        )
        return Window(cursor, *arrays)


class Options(NamedTuple):
    """What the compiled loop needs to know besides the window."""

    limits: Limits
    noise_root: np.ndarray
    periods: np.ndarray
    gate_limits: np.ndarray
    sensor_limit: float
    germs: int
    pairs: np.ndarray  # (term, germ, germ) of the variables' second-order terms
    residual_covariance: int  # the addresses of two kernels of `bias_correction`
    move_correction: int
    non_gaussian: np.ndarray
    exchange: np.ndarray  # with two Python functions of `matching`, and their addresses
    fill_matches: int
    fill_widths: int
