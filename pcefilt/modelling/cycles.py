"""Prepares a start on a periodic orbit, by taking the first period of a run as one that has always repeated."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pcefilt.modelling.inputs import inputs_between
from pcefilt.modelling.instants import is_before
from pcefilt.modelling.regimen import Cycle, Train, margin
from pcefilt.modelling.timeline import Timeline


def with_cycle(timeline: Timeline, period: float) -> Timeline:
    """Return the timeline with its `Cycle`, and with the doses of earlier periods, which may still be under way."""
    model = timeline.model
    start = timeline.start
    lead = margin(start.time, period) if model.has_events else 0.0
    end = start.time + period
    rows = timeline.rows.after_start(start.time - lead, timeline.start_inputs)
    rows_in_period = int(np.count_nonzero(is_before(np.append(start.time, timeline.times), end)))
    around_end = rows.part(rows_in_period - 1, rows_in_period + 1)
    last_inputs = inputs_between(model, np.array([end]), around_end.times, around_end.inputs)
    inputs = np.vstack([rows.inputs[:rows_in_period], last_inputs])
    trains = _endless_trains(timeline.regimen.trains, end, period)
    cycle = Cycle((*rows.times[:rows_in_period].tolist(), end - lead), tuple(map(tuple, inputs.tolist())), trains)
    past = [each._replace(time=each.time - period, solver_time=start.time, since=start.time - lead) for each in trains]
    return replace(timeline, start=replace(start, regimen=replace(start.regimen, trains=tuple(past), cycle=cycle)))


def _endless_trains(trains: tuple[Train, ...], end: float, period: float) -> tuple[Train, ...]:
    """Return a train for each dose before `end`, in which that dose is the last of infinitely many, a period apart."""
    endless = []
    for train in trains:
        pattern = train._replace(solver_time=-math.inf, interval=period, first=-math.inf, last=0.0)
        for number in range(int(train.last) + 1):
            time = train.time + number * train.interval
            if not is_before(time, end):
                break
            endless.append(pattern._replace(time=time, steady=0, resets=False))
    return tuple(endless)
