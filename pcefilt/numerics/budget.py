"""A limit on the runs of a model, and on their work. It is counted and not timed, so every machine stops alike."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass, replace
from typing import Protocol


class Meter(Protocol):
    """Counts runs, and their work in units of about a nanosecond. The work is zero if it is not known."""

    @property
    def runs(self) -> int: ...

    @property
    def work(self) -> float: ...


@dataclass(frozen=True)
class Budget:
    """An upper limit on the runs and on the work that a `meter`, such as a `LogDensity`, may count.

    A budget has no count of its own. So whatever a stage spends of a smaller budget is also gone from the whole.
    """

    meter: Meter
    most_runs: float = sys.maxsize
    most_work: float = math.inf

    @property
    def remaining(self) -> int:
        """The runs that are left, if they take as much work as those so far."""
        by_runs = self.most_runs - self.meter.runs
        return int(max(min(by_runs, self.runs_for(self.most_work - self.meter.work)), 0))

    def runs_for(self, work: float) -> float:
        """Return how many runs so much work would pay for."""
        if not (self.meter.runs and self.meter.work):
            return math.inf
        return work * self.meter.runs / self.meter.work

    def share(self, fraction: float) -> Budget:
        """Return the part that allows this fraction of what is left."""
        runs = fraction * (self.most_runs - self.meter.runs)
        return self.next_runs(runs).next_work(fraction * (self.most_work - self.meter.work))

    def next_runs(self, runs: float) -> Budget:
        """Return the part that allows at most so many more runs."""
        return replace(self, most_runs=min(self.most_runs, self.meter.runs + runs))

    def next_work(self, work: float) -> Budget:
        """Return the part that allows at most so much more work."""
        return self.up_to_work(self.meter.work + work)

    def up_to_work(self, work: float) -> Budget:
        """Return the part that ends when the meter has counted so much work in all."""
        return replace(self, most_work=min(self.most_work, work))
