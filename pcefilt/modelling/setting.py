"""What a run must know, besides the distribution, to go on from some time."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from pcefilt.io.clock import Clock
from pcefilt.modelling.regimen import Regimen


class Period(NamedTuple):
    """The stretch of time over which a sensor of a total is now summing.

    Attributes
    ----------
    opened : float
        The time at which it began.
    previous_length : float
        The length of the period that ended then, or zero if there was none.
    shortest_length : float
        The length of the shortest period so far.
    """

    opened: float
    previous_length: float = 0.0
    shortest_length: float = math.inf

    def next(self, time: float) -> Period:
        """Return the period that begins when this one ends at `time`."""
        length = time - self.opened
        return Period(time, length, min(length, self.shortest_length))


@dataclass(frozen=True)
class Setting:
    """The time of a state, and all that is certain then. With the state's distribution, it lets a run continue.

    Attributes
    ----------
    time : float
        The time as the user states it.
    solver_time : float
        The same time for the solvers. It is a few ticks off where events had to be put in order; see `instants`.
    clock : Clock
        What the numbers on the time axis mean.
    known : mapping
        The parameters that are numbers.
    inputs : mapping
        The value that each input holds.
    is_initial : bool
        Whether it comes before all the rows of its run.
    is_after_schedule : bool
        Whether the events that are scheduled at this time have happened.
    triggered : mapping
        For each input that sets off events, how many rows at this time have done so.
    periods : mapping
        The period of each sensor of a total.
    doubts : tuple of str
        The reasons not to trust the state, or the results that it comes from.
    regimen : Regimen
        The doses so far, of which some may still be under way.
    """

    time: float
    solver_time: float
    clock: Clock = field(default_factory=Clock)
    known: Mapping[str, float] = field(default_factory=dict)
    inputs: Mapping[str, float] = field(default_factory=dict)
    is_initial: bool = True
    is_after_schedule: bool = False
    triggered: Mapping[str, int] = field(default_factory=dict)
    periods: Mapping[str, Period] = field(default_factory=dict)
    doubts: tuple[str, ...] = ()
    regimen: Regimen = field(default_factory=Regimen)

    @classmethod
    def at(cls, time: float) -> Setting:
        """Return the setting of a new prior, before which nothing has happened."""
        return cls(time, time)

    def moved_to(self, time: float) -> Setting:
        """Return the setting of the same state if it is placed at another time. No event has happened there yet."""
        shift = time - self.time
        periods = {name: period._replace(opened=period.opened + shift) for name, period in self.periods.items()}
        if self.regimen.trains:  # Its doses move with it, and their rows remain in the past.
            regimen = self.regimen.shifted(shift)
            solver_time = float(max(time, regimen.trains[-1].solver_time))
            moved = Setting(time, solver_time, is_initial=False, regimen=regimen)
        else:
            moved = replace(Setting.at(time), regimen=self.regimen)
        return replace(moved, known=self.known, inputs=self.inputs, periods=periods)
