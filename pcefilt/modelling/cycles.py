"""Takes the first period of a run as the one that has always repeated, for a start on a periodic orbit."""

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
    early = margin(start.time, period) if model.has_events else 0.0
    end = start.time + period
    rows = timeline.rows.after_start(start.time - early, timeline.start_inputs)
    count = int(np.count_nonzero(is_before(np.append(start.time, timeline.times), end)))
    around_end = rows.part(count - 1, count + 1)
    last_inputs = inputs_between(model, np.array([end]), around_end.times, around_end.inputs)
    inputs = np.vstack([rows.inputs[:count], last_inputs])
    trains = _endless_trains(timeline.regimen.trains, end, period)
    cycle = Cycle((*rows.times[:count].tolist(), end - early), tuple(map(tuple, inputs.tolist())), trains)
    past = [each._replace(time=each.time - period, solver_time=start.time, since=start.time - early) for each in trains]
    return replace(timeline, start=replace(start, regimen=replace(start.regimen, trains=tuple(past), cycle=cycle)))


def _endless_trains(trains: tuple[Train, ...], end: float, period: float) -> tuple[Train, ...]:
    """Return a train for each dose before `end`, which ends with that dose and has had one in every `period`."""
    endless = []
    for train in trains:
        pattern = train._replace(solver_time=-math.inf, interval=period, first=-math.inf, last=0.0)
        for number in range(int(train.last) + 1):
            time = train.time + number * train.interval
            if not is_before(time, end):
                break
            endless.append(pattern._replace(time=time, steady=0, resets=False))
    return tuple(endless)
