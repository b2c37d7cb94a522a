"""A result's times, as matplotlib can draw them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.io.clock import as_time_index
from pcefilt.io.units import SECONDS
from pcefilt.results.plots.canvas import literal
from pcefilt.results.plots.source import Plottable
from pcefilt.runtime.errors import DataError


@dataclass(frozen=True)
class TimeAxis:
    """Numbers, or dates in UTC that are shown in `zone`. Durations become numbers in the model's unit."""

    values: np.ndarray
    label: str
    zone: Any = None
    lead: float = 0.0  # from the start to the first row, as a share of the rest

    @classmethod
    def of(cls, result: Plottable) -> TimeAxis:
        if not len(result.data):
            raise DataError("The result has no rows, so there is nothing to plot.")
        first, last = result._curves.times[[0, -1]]
        return replace(cls._of_rows(result), lead=(first - result.initial.time) / (last - first) if last > first else 0)

    @classmethod
    def _of_rows(cls, result: Plottable) -> TimeAxis:
        index = as_time_index(result.data.index)
        label = "time" if index.name is None else str(index.name)
        if isinstance(index, pd.DatetimeIndex):
            return cls((index.tz_convert(None) if index.tz else index).to_numpy(), "", index.tz)
        if isinstance(index, pd.TimedeltaIndex):
            seconds = index.total_seconds().to_numpy()
            length = seconds[-1] / result.final.time if result.final.time else 1.0
            unit = min(SECONDS, key=lambda name: abs(np.log(SECONDS[name] / length)))
            return cls(seconds / SECONDS[unit], f"{label} ({unit})")
        clock = result._clock
        if clock.origin is not None:  # The reader turned dates into numbers.
            label = f"time ({clock.unit}) since {clock.origin.removesuffix('T00:00:00').replace('T', ' ')}"
        return cls(index.to_numpy(float), label)

    def at(self, places: np.ndarray) -> np.ndarray:
        """Return the times of the places of a `Cloud`."""
        values = self.values.astype("M8[us]") if self.values.dtype.kind == "M" else self.values
        start = values[0] - (values[-1] - values[0]) * (self.lead if places.min(initial=0) < 0 else 0.0)
        values = np.concatenate([[start], values, values[-1:]])
        below = np.floor(places).astype(int)
        return values[below + 1] + (values[below + 2] - values[below + 1]) * (places - below)

    def annotate(self, axes: np.ndarray) -> None:
        from matplotlib import dates, ticker

        for ax in axes:
            ax.set_xmargin(0.015)
            if self.values.dtype.kind == "M":
                locator = dates.AutoDateLocator(tz=self.zone, minticks=3, maxticks=8)
                ax.xaxis.set_major_locator(locator)
                ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=self.zone))
            elif ax.get_xscale() == "linear":
                ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10]))
            if not ax.get_xlabel() and ax.xaxis.get_major_ticks(1)[0].label1.get_visible():
                ax.set_xlabel(literal(self.label))
