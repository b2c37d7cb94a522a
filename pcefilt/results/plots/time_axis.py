"""A result's times, as matplotlib can draw them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcefilt.io.clock import Clock
from pcefilt.results.plots.canvas import literal
from pcefilt.results.plots.source import Plottable
from pcefilt.runtime.errors import DataError


@dataclass(frozen=True)
class TimeAxis:
    """The `times` of a result's start and of its rows, on its `clock`, and the `name` that its index has.

    Dates are drawn in UTC and labelled in their own zone. Durations are drawn as numbers in the model's unit.
    """

    times: np.ndarray
    clock: Clock
    name: str

    @classmethod
    def of(cls, result: Plottable) -> TimeAxis:
        if not len(result.data):
            raise DataError("The result has no rows, so there is nothing to plot.")
        timeline = result._timeline
        times = np.append(timeline.start.time, timeline.times[timeline.reported[: len(result.data)]])
        return cls(times, timeline.start.clock, str(result.data.index.name or "time"))

    @cached_property
    def values(self) -> np.ndarray:
        """The positions of the rows on the axis."""
        return self.at(np.arange(len(self.times) - 1))

    def at(self, places: np.ndarray) -> np.ndarray:
        """Return the positions of the places of a `Cloud` on the axis."""
        numbers = np.interp(places + 1, np.arange(len(self.times)), self.times)
        if not self._shows_dates:
            return numbers
        return self.clock.to_index(numbers).to_numpy("M8[us]")

    def annotate(self, axes: np.ndarray) -> None:
        """Give the `axes` their ticks, and a label where the ticks are shown."""
        from matplotlib import dates, ticker

        for ax in axes:
            ax.set_xmargin(0.015)
            if self._shows_dates:
                zone = self.clock.to_index(0.0).tz
                locator = dates.AutoDateLocator(tz=zone, minticks=3, maxticks=8)
                ax.xaxis.set_major_locator(locator)
                ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))
                continue
            if ax.get_xscale() == "linear":
                ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10]))
            if not ax.get_xlabel() and ax.xaxis.get_major_ticks(1)[0].label1.get_visible():
                ax.set_xlabel(literal(self._label))

    @property
    def _shows_dates(self) -> bool:
        return self.clock.is_dated and not self.clock.numeric

    @property
    def _label(self) -> str:
        clock = self.clock
        if clock.origin is not None:  # The reader turned dates into numbers.
            return f"time ({clock.unit}) since {clock.origin.removesuffix('T00:00:00').replace('T', ' ')}"
        has_durations = clock.unit and not clock.numeric
        return f"{self.name} ({clock.unit})" if has_durations else self.name
