"""The rows of a run, as the filters and solvers take them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

BAR = 0
SIDE = 1
"""The positions of a reading's error bar and of its side along the second axis of `Rows.details`."""


class Rows(NamedTuple):
    """The times, readings and inputs of a run, in order of time.

    Attributes
    ----------
    times : (rows,) array
    values : (rows, sensors) array
        The readings on each sensor's own scale, with NaN where there is none.
    inputs : (rows, inputs + triggers + totals) array
        The inputs, and then the marks of a `Timeline`.
    details : (rows, 2, sensors) array
        The error `BAR` of each reading or zero, and its `SIDE` as a `NoiseLaw` takes it. A forecast has none.
    """

    times: np.ndarray
    values: np.ndarray
    inputs: np.ndarray
    details: np.ndarray = np.zeros((0, 2, 0))

    def part(self, start: int, stop: int) -> Rows:
        """Return the rows from `start` up to, but not including, `stop`."""
        return self.take(slice(start, stop))

    def take(self, places: slice | np.ndarray) -> Rows:
        return Rows(*(array[places] if len(array) else array for array in self))

    def after_start(self, time: float, inputs: np.ndarray) -> Rows:
        """Return these rows after a first one at `time`, which has `inputs` and no reading."""
        start = Rows(np.array([time]), np.full_like(self.values[:1], np.nan), inputs[None], 0 * self.details[:1])
        return Rows(*(np.concatenate(pair) for pair in zip(start, self, strict=True)))
