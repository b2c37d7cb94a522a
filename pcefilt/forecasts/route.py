"""The start and the rows of a forecast."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcefilt.forecasts.state import ModelState
from pcefilt.modelling.rows import Rows


class Route(NamedTuple):
    """The `start` of a forecast, all `rows` that it passes through, and the places of those that are `wanted`."""

    start: ModelState
    rows: Rows
    wanted: np.ndarray

    @property
    def times(self) -> np.ndarray:
        """The times of the wanted rows."""
        return self.rows.times[self.wanted]

    @property
    def intervals(self) -> int:
        """The number of intervals between rows in which time passes."""
        return int(np.count_nonzero(np.diff(self.rows.times)))

    def moving(self) -> Route:
        """Return the route without the wanted rows at the time of the start."""
        return self._replace(wanted=self.wanted[self.times > self.start.time])

    def then(self, later: Route) -> Route:
        """Return the route from this start to the wanted rows of one that begins where this one ends."""
        end = self.wanted[-1] + 1
        rows = Rows(*(np.concatenate([old[:end], new]) for old, new in zip(self.rows, later.rows, strict=True)))
        return Route(self.start, rows, end + later.wanted)
