"""Gives the doses of a dosing record, in compiled code.

Any number of doses may be under way, and each point has its own lags and durations, so they cannot be the states or
events of a model that is compiled once. They are a table of `Train`s instead, each of which is a row of the
record with its repeats. What is pending follows from the time alone, so each dose happens once, however time is cut up.
Points that share their steps all stop wherever one must.
"""

from __future__ import annotations

import math

import numpy as np
from numba import carray

from pcefilt.io.dosing import MODELLED_DURATION, MODELLED_RATE
from pcefilt.modelling.regimen import ADDS
from pcefilt.runtime.compilation import addressed, internal
from pcefilt.runtime.compilation.matrices import Index
from pcefilt.runtime.compilation.pointers import Pointer, doubles, integers, shifted
from pcefilt.solvers.stepping import orbits
from pcefilt.solvers.stepping.context import DONE, INVALID_DOSE, NO_STEADY_STATE, Context, call_expressions, call_span
from pcefilt.solvers.stepping.lyapunov import covariance_in
from pcefilt.solvers.stepping.vectors import add_to, copy, fill, spend

TIME, SOLVER_TIME, SINCE, ROUTE, AMT, RATE, INTERVAL, FIRST, LAST, STEADY, RESETS, STATE, OLDEST, INPUTS = range(14)
"""The columns of a train: the fields of `Train`, its state, the oldest train that it leaves going, and its inputs."""

LAG, AMOUNT, FLOW, DURATION, TERMS = range(5)
"""The terms of a train's doses at each point, or as coefficients. A bolus has no flow and no duration."""

_ROUNDING = 4e-15  # of a time. A dose comes this much early, so that a reading at its time is taken after it.
_CONSTANT_PERIOD = 1.0  # under a constant infusion, the states at rest repeat with any period
_LENGTHENING = 16.0  # of that period, as the model's unit of time may be far too short for it
_MOST_LENGTHENINGS = 4
_FIRST_STEP = 0.125  # of a period
_POINT_WORK = 15.0


@internal
def _train(context: Context, number: Index) -> Pointer:
    return shifted(doubles(context.doses.trains), number * (INPUTS + context.interval.input_count))


@internal
def _terms(context: Context, number: Index) -> np.ndarray:
    return carray(shifted(doubles(context.doses.terms), number * TERMS * context.width), (TERMS, context.width))


@internal
def _evaluate_at_row(context: Context, number: Index, expressions: int, out: Pointer) -> None:
    """Call a kernel with the time and the inputs of a train's row."""
    interval = context.interval
    start = interval.start
    inputs = interval.inputs
    interval.start = _train(context, number)[TIME]
    interval.inputs = context.doses.inputs
    copy(shifted(_train(context, number), np.int64(INPUTS)), doubles(interval.inputs), interval.input_count)
    call_expressions(expressions, (context, 0.0, doubles(context.vector), out))
    interval.start = start
    interval.inputs = inputs


@internal
def _find_terms(context: Context, number: Index) -> bool:
    """Work out the terms of a train and the time by which it is over, and return whether they are valid."""
    train = _train(context, number)
    terms = _terms(context, number)
    width = context.width
    _evaluate_at_row(context, number, context.doses.formulas, doubles(context.model.values))
    formulas = carray(shifted(doubles(context.model.values), int(train[ROUTE]) * 4 * width), (4, width))
    longest = 0.0
    for column in range(width):
        point = column if context.pointwise else 0  # the times of an expansion are certain, and so equal their means
        whole = train[AMT] * formulas[1, point]
        amount = train[AMT] * formulas[1, column]
        flow = duration = 0.0
        if train[RATE] == MODELLED_DURATION:
            duration = formulas[3, point]
            flow = amount / duration if duration > 0.0 else 0.0
        elif train[RATE] == MODELLED_RATE:
            duration = whole / formulas[2, point]
            flow = formulas[2, column]
        elif train[RATE] > 0.0:
            duration = whole / train[RATE]
            flow = train[RATE] if column == point else 0.0
        lag = formulas[0, point]
        is_valid = lag >= 0.0 and whole >= 0.0 and duration >= 0.0 and math.isfinite(lag + whole + duration)
        if train[AMT] > 0.0 and not is_valid:
            return False
        terms[LAG, column] = lag
        terms[AMOUNT, column] = amount
        terms[FLOW, column] = flow
        terms[DURATION, column] = duration
        longest = max(longest, lag + duration)
    over = train[TIME] + train[LAST] * train[INTERVAL] + longest
    doubles(context.doses.over)[number] = over if train[AMT] > 0.0 else -math.inf
    return True


@internal
def _forget_stale_terms(context: Context) -> None:
    """Have the terms worked out again if any parameter has changed since they were."""
    doses = context.doses
    seen = doubles(doses.parameters)
    count = (context.variables - context.states) * context.width
    for i in range(count + doses.known_count):
        value = doubles(context.parameters)[i] if i < count else doubles(context.model.known)[i - count]
        if seen[i] != value:
            seen[i] = value
            doses.ready = 0


@internal
def _arrival(train: Pointer, delay: float, dose: float) -> float:
    """Return the time that is `delay` after that of a dose, which is given by its number."""
    offset = dose * train[INTERVAL]
    return train[TIME] + offset + delay - _ROUNDING * (abs(train[TIME]) + abs(offset) + delay)


@internal
def _latest(train: Pointer, delay: float, time: float) -> float:
    """Return the number of the last dose whose `_arrival` is no later than `time`."""
    dose = train[LAST]
    if train[INTERVAL] > 0.0:
        dose = min(dose, np.floor((time - train[TIME] - delay) / train[INTERVAL]) + 1.0)
    while dose >= train[FIRST] and _arrival(train, delay, dose) > time:
        dose -= 1.0
    return max(dose, train[FIRST] - 1.0)


@internal
def _add_flows(context: Context, number: Index, time: float) -> float:
    """Add the infusions of a train that run just after `time`, and return the next time at which it does anything."""
    train = _train(context, number)
    terms = _terms(context, number)
    flows = shifted(doubles(context.doses.flows), int(train[STATE]) * context.width)
    spend(context, _POINT_WORK * context.width)
    following = math.inf
    running = 0.0
    for column in range(context.width):
        lag = terms[LAG, column]
        duration = terms[DURATION, column]
        if column == 0 or lag != terms[LAG, column - 1] or duration != terms[DURATION, column - 1]:
            begun = _latest(train, lag, time)
            ended = _latest(train, lag + duration, time) if duration > 0.0 else begun
            running = begun - ended
            if begun < train[LAST]:
                following = min(following, _arrival(train, lag, begun + 1.0))
            if running > 0.0:
                following = min(following, _arrival(train, lag + duration, ended + 1.0))
        if running > 0.0:
            flows[column] += running * terms[FLOW, column]
    return following


@internal
def _give_boluses(context: Context, number: Index, after: float, until: float) -> None:
    """Add the boluses of a train that arrive `after` one time, up to and at the time `until`."""
    train = _train(context, number)
    terms = _terms(context, number)
    state = shifted(doubles(context.vector), int(train[STATE]) * context.width)
    count = 0.0
    for column in range(context.width):
        lag = terms[LAG, column]
        if column == 0 or lag != terms[LAG, column - 1]:
            count = _latest(train, lag, until) - _latest(train, lag, after)
        if count > 0.0 and terms[DURATION, column] == 0.0:
            state[column] += count * terms[AMOUNT, column]


@internal
def _elapsed(context: Context, time: float) -> float:
    return time - context.interval.start


@internal
def _follow(context: Context, oldest: Index, end: Index, time: float, stop: float) -> int:
    """Integrate from `time` to `stop`, which are times of the model, under the trains from `oldest` to before `end`."""
    doses = context.doses
    over = doubles(doses.over)
    while True:
        fill(doubles(doses.flows), 0.0, context.states * context.width)
        following = stop
        for number in range(oldest, end):
            if over[number] > time:
                following = min(following, _add_flows(context, number, time))
        outcome = call_span(doses.move, (context, _elapsed(context, time), _elapsed(context, following)))
        if outcome != DONE:
            return outcome
        for number in range(oldest, end):
            if over[number] > time:
                _give_boluses(context, number, time, following)
        time = following
        if time >= stop:
            return DONE


@internal
def _run_period(context: Context, number: Index) -> int:
    """Integrate over the period in the interval, under one train alone."""
    train = _train(context, number)
    interval = context.interval
    # The same first step makes the end a smooth function of the start.
    context.control.next_step = _FIRST_STEP * (interval.stop - interval.start)
    if train[AMT] > 0.0:
        return _follow(context, number, number + 1, interval.start, interval.stop)
    flows = doubles(context.doses.flows)
    fill(flows, 0.0, context.states * context.width)
    for column in range(context.width):
        flows[int(train[STATE]) * context.width + column] = _terms(context, number)[FLOW, column]
    return call_span(context.doses.move, (context, 0.0, interval.stop - interval.start))


@internal
def _search_orbit(context: Context, number: Index) -> int:
    """Repeat the period in the interval until every point has found its orbit, and put that into the states."""
    doses = context.doses
    width = context.width
    count = context.states
    states = carray(doubles(context.vector), (count, width))
    points = carray(doubles(doses.points), (2, width, count))
    guesses = points[0]
    ends = points[1]
    memory = carray(doubles(doses.memory), (width, orbits.MEMORY_ROWS, count))
    is_free = carray(integers(doses.is_free), (count,))
    outcomes = integers(doses.search_outcomes)
    for point in range(width):
        outcomes[point] = orbits.SEARCHING
        for i in range(count):
            guesses[point, i] = states[i, point]
    for period in range(orbits.MOST_PERIODS):
        outcome = _run_period(context, number)
        if outcome != DONE:
            return outcome
        found = 0
        for point in range(width):
            for i in range(count):
                ends[point, i] = states[i, point]
            if outcomes[point] == orbits.SEARCHING:
                tolerance = context.control.tolerance
                outcomes[point] = orbits.improve(guesses[point], ends[point], is_free, memory[point], period, tolerance)
            if outcomes[point] == orbits.FAILED:
                return NO_STEADY_STATE
            if outcomes[point] == orbits.FOUND:
                found += 1
            for i in range(count):
                states[i, point] = guesses[point, i]
        if found == width:
            return DONE
    return NO_STEADY_STATE


@internal
def _is_period_too_short(context: Context) -> bool:
    """Tell whether the last period took so few steps that rounding may have hidden the model's slowest motion."""
    return context.control.next_step > _FIRST_STEP * (context.interval.stop - context.interval.start)


@addressed
def reach_steady_state(context: Context, period_start: float, period_stop: float) -> int:
    """Put the states where the endless past of the last train has left them, with the inputs of its row held."""
    number = context.doses.last
    train = _train(context, number)
    interval = context.interval
    start = interval.start
    stop = interval.stop
    inputs = interval.inputs
    slopes = interval.input_slopes
    interval.start = period_start
    interval.stop = period_stop
    interval.inputs = context.doses.inputs
    interval.input_slopes = context.doses.no_slopes
    copy(shifted(train, np.int64(INPUTS)), doubles(interval.inputs), interval.input_count)
    copy(doubles(context.vector), doubles(context.doses.before), context.states * context.width)
    outcome = _search_orbit(context, number)
    for _ in range(_MOST_LENGTHENINGS):
        if outcome == DONE and train[AMT] == 0.0 and _is_period_too_short(context):
            interval.start = interval.stop - _LENGTHENING * (interval.stop - interval.start)
            outcome = _search_orbit(context, number)
    for state in range(context.states):
        if train[STEADY] == ADDS and integers(context.doses.is_free)[state]:
            first = state * context.width
            add_to(
                shifted(doubles(context.vector), first),
                1.0,
                shifted(doubles(context.doses.before), first),
                context.width,
            )
    interval.start = start
    interval.stop = stop
    interval.inputs = inputs
    interval.input_slopes = slopes
    return outcome


@internal
def _begin_train(context: Context, number: Index) -> int:
    """Do what the row of a train does at once."""
    train = _train(context, number)
    if train[RESETS]:
        _evaluate_at_row(context, number, context.doses.baseline, doubles(context.model.values))
        copy(doubles(context.model.values), doubles(context.vector), context.states * context.width)
        fill(covariance_in(context, doubles(context.vector)), 0.0, context.noise.germs**2)
    outcome = DONE
    if train[STEADY]:
        end = train[SINCE] if train[AMT] > 0.0 else train[TIME]
        period = train[INTERVAL] if train[AMT] > 0.0 else _CONSTANT_PERIOD
        outcome = call_span(context.doses.steady_state, (context, end - period, end))
    if train[AMT] > 0.0:
        _give_boluses(context, number, train[SINCE], train[SOLVER_TIME])
    return outcome


@internal
def _model_time(context: Context, elapsed: float) -> float:
    interval = context.interval
    return interval.stop if elapsed >= interval.stop - interval.start else interval.start + elapsed


@addressed
def integrate_with_doses(context: Context, start: float, stop: float) -> int:
    """Integrate from the row of one train to that of the next, under all trains that have begun."""
    doses = context.doses
    time = _model_time(context, start)
    last_time = _model_time(context, stop)
    _forget_stale_terms(context)
    while doses.ready < doses.count and _train(context, doses.ready)[SOLVER_TIME] <= last_time:
        doses.last = doses.ready
        if not _find_terms(context, doses.ready):
            return INVALID_DOSE
        doses.ready += 1
    begun = doses.ready  # the number of trains whose rows are past
    while begun > 0 and _train(context, begun - 1)[SOLVER_TIME] > time:
        begun -= 1
    while True:
        next_row = _train(context, begun)[SOLVER_TIME] if begun < doses.count else math.inf
        following = min(next_row, last_time)
        oldest = int(_train(context, begun - 1)[OLDEST]) if begun > 0 else 0
        outcome = _follow(context, oldest, begun, time, following)
        if outcome != DONE or next_row > last_time:
            return outcome
        doses.last = begun
        outcome = _begin_train(context, begun)
        if outcome != DONE:
            return outcome
        begun += 1
        time = following


@addressed
def drift_with_infusions(context: Context, time: float, vector: Pointer, out: Pointer) -> None:
    call_expressions(context.doses.drift, (context, time, vector, out))
    add_to(out, 1.0, doubles(context.doses.flows), context.states * context.width)
