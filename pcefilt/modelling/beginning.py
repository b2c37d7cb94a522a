"""Decides when a prior holds, and on which clock. Every entry point follows these rules."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from pcefilt.io.clock import Clock
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.instants import is_before, is_same_instant
from pcefilt.modelling.regimen import Regimen
from pcefilt.modelling.schedule import scheduled_times
from pcefilt.modelling.setting import Setting
from pcefilt.modelling.timeline import Timeline
from pcefilt.modelling.totals import total_states
from pcefilt.runtime.errors import DataError
from pcefilt.runtime.wording import option, worded


@dataclass(frozen=True)
class Beginning:
    """What the entries of a prior imply about the time at which it holds.

    Attributes
    ----------
    continued : tuple of Setting
        If initial values were taken from earlier results, the settings of those: one for each time and clock.
    fixed : tuple of str
        The states whose initial values are numbers or formulas. Such a value is right at one time only.
    doubts : tuple of str
        The doubts of the earlier results that any entry comes from.
    baseline : tuple
        The values that a reset gives the states; see `Regimen`.
    """

    continued: tuple[Setting, ...] = ()
    fixed: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    baseline: tuple[tuple[str, sp.Expr], ...] = ()

    def clock(self, t0: Any) -> Clock:
        """Return the clock of the state that is continued, or a blank one if `t0` is a number other than its time."""
        if len(self.continued) != 1:
            return Clock()
        (setting,) = self.continued
        if isinstance(t0, numbers.Real) and not is_same_instant(float(t0), setting.time):
            return Clock()
        return setting.clock

    def setting(
        self,
        model: BaseModel,
        known: Mapping[str, float],
        clock: Clock,
        t0: Any,
        first: float,
        trigger_times: Collection[float] = (),
    ) -> Setting:
        """Return the setting at the start of a run.

        Parameters
        ----------
        t0 : number, date or None
            The start that the user gave.
        first : float
            The first time that the run needs.
        trigger_times : collection of float
            The times of the rows that set off events.
        """
        if t0 is not None:
            setting = self._setting_at(_as_number(t0, clock))
        elif self.continued:
            setting = self._continued_setting(model, first)
        else:
            self._check_default_start(model, first, np.append(scheduled_times(model, known), list(trigger_times)))
            setting = Setting.at(float(first))
        regimen = setting.regimen if self.continued else Regimen(baseline=self.baseline)
        regimen = regimen.for_model(model.inputs, model.doses)
        return replace(setting, regimen=regimen, clock=clock, known=dict(known), doubts=self.doubts)

    def _setting_at(self, time: float) -> Setting:
        """Return the setting at a start that the user gave. A continued state is moved there."""
        if len(self.continued) != 1:
            return Setting.at(time)
        (setting,) = self.continued
        return setting if is_same_instant(time, setting.time) else setting.moved_to(time)

    def _continued_setting(self, model: BaseModel, first: float) -> Setting:
        """Return the setting of the state that is continued, which must not be later than the `first` time."""
        setting, *others = self.continued
        if others:
            raise DataError(
                f"The prior has states from different times or records, {setting.time:g} and {others[0].time:g}. Take "
                f"them from one state, or pass {option('t0')} for the time at which all of them hold."
            )
        if not is_before(first, setting.time):
            return setting
        if not model.states:  # A closed form holds at any time.
            return setting.moved_to(first)
        raise DataError(
            f"The prior is a state at time {setting.time:.15g}, but the first row is at {first:.15g}. To go on from "
            f"that state, leave out the earlier rows. To start anew from its values, pass {option('t0', first)}."
        )

    def _check_default_start(self, model: BaseModel, first: float, event_times: np.ndarray) -> None:
        """Refuse to take the `first` time as the start where an earlier one could be meant."""
        earlier = event_times[is_before(event_times, first)]
        if len(earlier):
            raise DataError(
                f"The first row is at {first:.15g}, after an event at {earlier.min():.15g}. Pass "
                f"{option('t0', earlier.min())} for the event to happen, or {option('t0', first)} if the prior "
                "already includes it."
            )
        if self.fixed and not model.doses and not is_same_instant(first, 0.0):
            raise DataError(
                f"The prior gives the initial value of {self.fixed[0]!r}, which could hold at time 0 or at the first "
                f"time, {first:.15g}. Say which: pass {option('t0', 0)} or {option('t0', first)}."
            )


def first_time_needed(model: BaseModel, times: np.ndarray, is_read: np.ndarray) -> float:
    """Return the time of the first row, or the beginning of the period of a total if that is earlier."""
    first = float(times[0])
    for column, sensor in enumerate(model.sensors.values()):
        if sensor.total_period is not None and is_read[:, column].any():
            first = min(first, float(times[is_read[:, column]][0]) - sensor.total_period)
    return first


def check_shared_start(shared: Collection[str], timelines: Mapping[Hashable, Timeline]) -> None:
    """Refuse experiments that share an initial value but, for want of `t0`, start at different first rows."""
    model = next(iter(timelines.values())).model
    shared_states = [name for name in model.states if name in shared and name not in total_states(model)]
    if not shared_states or model.doses:  # The record of a subject begins at its first row.
        return
    starts = {label: timeline.start.time for label, timeline in timelines.items()}
    earliest = min(starts, key=starts.__getitem__)
    latest = max(starts, key=starts.__getitem__)
    if is_before(starts[earliest], starts[latest]):
        or_each = worded(python=", or t0=pf.each({...}) with a time for each", command="")
        raise DataError(
            f"The experiments share the initial value of {shared_states[0]!r}, but {earliest!r} begins at "
            f"{starts[earliest]:.15g} and {latest!r} at {starts[latest]:.15g}. Pass {option('t0')} for the time at "
            f"which it holds in all of them, such as {option('t0', 0)}{or_each}."
        )


def _as_number(t0: Any, clock: Clock) -> float:
    time = clock.to_numbers(t0) if np.ndim(t0) == 0 else math.nan
    if not math.isfinite(time):
        raise DataError(f"t0 must be one finite time, got {t0!r}.")
    return time
