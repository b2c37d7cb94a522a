"""Compares times up to rounding, and orders things that happen at the same time.

A solver carries the states from one time to a later one, and applies the events after the first time, up to and
including the second. So where an event must come between two things at the same time, such as two readings, the solver
gets their times a *tick* apart. A tick is 32 units in the last place of a float. Times that are within 16 ticks of each
other count as the same *instant*.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

_TICKS_IN_AN_INSTANT = 16
_SMALLEST_TIME = 1e-20  # The ticks at time 0 are those at this time.


def tick(time: Any) -> Any:
    """Return the length of a tick at `time`. It is the shortest interval that a filter can still cut into eight."""
    if isinstance(time, float):  # NumPy takes ten times as long for one number, and a tracker asks at each step.
        return 32 * math.ulp(max(abs(time), _SMALLEST_TIME))
    return 32 * np.spacing(np.maximum(np.abs(time), _SMALLEST_TIME))


def end_of_instant(time: Any) -> Any:
    """Return the latest time that differs from `time` only by rounding."""
    return time + _TICKS_IN_AN_INSTANT * tick(time)


def is_same_instant(time: Any, other: Any) -> Any:
    """Return whether two times differ only by rounding."""
    return np.abs(time - other) <= _TICKS_IN_AN_INSTANT * tick(other)


def is_before(time: Any, other: Any) -> Any:
    """Return whether `time` is earlier than `other` by more than rounding."""
    return end_of_instant(time) < other


def rounded_onto(times: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return `times`, with each that is the same instant as one of the sorted `targets` set equal to it."""
    nearest = targets[np.maximum(np.searchsorted(targets, end_of_instant(times), side="right") - 1, 0)]
    return np.where(is_same_instant(times, nearest), nearest, times)


def set_apart(start: float, times: np.ndarray, needs_interval: np.ndarray) -> np.ndarray:
    """Return `times`, moved on so that each row that `needs_interval` is at least a tick after the row before it."""
    moved = np.empty(len(times))
    last = start
    for row, time in enumerate(times):
        if needs_interval[row]:
            last += tick(last)
        last = max(time, last)
        moved[row] = last
    return moved
