"""Turns the events of SBML (Level 3 Version 2, section 4.12) into those of a model.

A model's event jumps as soon as its condition becomes true, and events at one time happen in the order of their list.
That is also right for SBML, unless an event has a delay, or two that may coincide affect each other. Then the events go
through a queue, which is held in further states: a trigger marks its event as pending and saves its values, and a
second event executes it once it is due and no other goes first.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations
from typing import Any, NamedTuple

import sympy as sp

from pcefilt.exchange.formulas import TIME, Formulas, as_number, refuse, substituted
from pcefilt.modelling.events import Event
from pcefilt.modelling.symbols import real_symbol

_OVERLAP = real_symbol("unsupported:event_triggered_while_pending")
_TIE = real_symbol("unsupported:events_of_equal_priority")
UNSUPPORTED_IN_RUN = {
    _OVERLAP: "An event is triggered again during its delay, or while it waits for other events",
    _TIE: "Events of equal priority affect each other, so that SBML asks for a random order",
}
"""What only a run can show to be unsupported. Each has a state, whose jump is then undefined and so stops the run."""

_ROUNDING = 1e-13  # of a time: a delay of 0.2 from 0.1 is over at 0.3


@dataclass
class SbmlEvent:
    """An event as the file states it.

    Attributes
    ----------
    resized : callable
        Completes a jump with the concentrations that change because it changes the size of their compartment.
    """

    name: str
    condition: sp.Basic
    fires_at_start: bool
    is_persistent: bool
    uses_trigger_values: bool
    delay: sp.Expr
    priority: sp.Expr | None
    assignments: Formulas
    resized: Callable[[Formulas], Formulas]

    @cached_property
    def jump(self) -> Formulas:
        return self.resized(self.assignments)

    @cached_property
    def reads(self) -> set[sp.Symbol]:
        formulas = [self.condition, self.delay, self.priority, *self.jump.values()]
        return {symbol for formula in formulas if formula is not None for symbol in formula.free_symbols}

    def with_rules(self, rules: Formulas) -> SbmlEvent:
        """Return the event with the rules written out in its formulas."""
        write_out = partial(substituted, values=rules, where=f"The event {self.name!r}")
        return replace(
            self,
            condition=write_out(self.condition),
            delay=write_out(self.delay),
            priority=None if self.priority is None else write_out(self.priority),
            assignments={target: write_out(value) for target, value in self.assignments.items()},
        )

    def state(self, role: object) -> sp.Symbol:
        """Return one of the states that hold this event in the queue."""
        return real_symbol(f"{self.name}:{role}")


class Trigger(NamedTuple):
    """A `jump` that happens whenever `condition` becomes true, and at the start if `at_start` holds there.

    If it `may_be_scheduled`, a condition such as time ≥ 5 can become an event at that time, which is cheaper.
    """

    condition: sp.Basic
    jump: Formulas
    at_start: sp.Basic = sp.false
    may_be_scheduled: bool = False


def triggers_of(events: Sequence[SbmlEvent], moving: Collection[sp.Symbol]) -> list[Trigger]:
    """Return the jumps that carry out the events. `moving` are the quantities that change between events."""
    has_delays = any(event.delay != 0 for event in events)
    if not has_delays and not any(_conflict(*pair) for pair in combinations(events, 2)):
        return [_on_trigger(event, event.jump, moving)._replace(may_be_scheduled=True) for event in events]
    bookings = [trigger for event in events for trigger in _bookings(event, moving)]
    return bookings + [trigger for event in events for trigger in _execution(event, events)]


def _on_trigger(event: SbmlEvent, jump: Formulas, moving: Collection[sp.Symbol]) -> Trigger:
    """Return the `Trigger` that makes a `jump` when the condition of an `event` becomes true."""
    condition = event.condition
    if isinstance(condition, sp.Eq) and _fixed_time(condition) is not None:
        condition = sp.Ge(TIME, _fixed_time(condition))
    _check_equalities(event, condition, moving)
    return Trigger(condition, jump, event.condition if event.fires_at_start else sp.false)


def _check_equalities(event: SbmlEvent, condition: sp.Basic, moving: Collection[sp.Symbol]) -> None:
    """Refuse a condition that may hold for an instant only, because an integrator would step over it."""
    for equality in condition.atoms(sp.Eq, sp.Ne):
        if equality.has(TIME, *moving):
            refuse(f"The trigger of the event {event.name!r} tests an equality of changing values, {equality}")


def _fixed_time(condition: sp.Basic) -> sp.Expr | None:
    """Return the time at which a condition becomes true, if it only compares the time with a number."""
    if not condition.is_Relational or TIME not in condition.args:
        return None
    time = sum(condition.args) - TIME
    return time if time.is_number else None


def _conflict(first: SbmlEvent, second: SbmlEvent) -> bool:
    """Tell whether two events may coincide, with a result that depends on how SBML orders them."""
    times = [_fixed_time(event.condition) for event in (first, second) if event.delay == 0]
    if len(set(times) - {None}) == 2 and not (first.fires_at_start and second.fires_at_start):
        return False
    if first.jump.keys() & second.reads or second.jump.keys() & first.reads:
        return True
    return _have_priorities(first, second) and bool(first.jump.keys() & second.jump.keys())


def _have_priorities(first: SbmlEvent, second: SbmlEvent) -> bool:
    return first.priority is not None and second.priority is not None


def _saved(event: SbmlEvent) -> dict[sp.Symbol, sp.Symbol]:
    """Map each target whose value is taken at the trigger to the state that keeps it."""
    if not event.uses_trigger_values:
        return {}
    return {target: event.state(f"new:{target}") for target, value in event.assignments.items() if value.free_symbols}


def _undefined_if(condition: sp.Basic, limit: sp.Symbol) -> Formulas:
    """Return a jump that leaves the state `limit` at zero, or makes it log(0) if the `condition` holds."""
    return {limit: sp.log(1 + limit - as_number(condition))}


def _bookings(event: SbmlEvent, moving: Collection[sp.Symbol]) -> list[Trigger]:
    """Return the jumps that put an event into the queue, and that take it out if its trigger fails too early."""
    jump = {state: event.assignments[target] for target, state in _saved(event).items()}
    jump[event.state("pending")] = sp.S.One
    if event.delay != 0:
        jump[event.state("due")] = TIME + event.delay - _ROUNDING * abs(TIME + event.delay)
    booking = _on_trigger(event, jump, moving)
    if event.is_persistent:
        return [booking._replace(jump=_undefined_if(_is_pending(event), _OVERLAP)), booking]
    _check_equalities(event, event.condition, moving)
    return [booking, Trigger(~event.condition, {event.state("pending"): sp.S.Zero})]


def _is_pending(event: SbmlEvent) -> sp.Basic:
    return event.state("pending") > sp.S.Half


def _is_due(event: SbmlEvent, slack: float = 0.0) -> sp.Basic:
    """Return the condition that an event is pending and its delay is over, but for a relative `slack`."""
    if event.delay == 0:
        return _is_pending(event)
    due = event.state("due")
    return _is_pending(event) & sp.Ge(TIME, due - slack * abs(due))


def _goes_first(other: SbmlEvent, event: SbmlEvent, is_listed_first: bool) -> sp.Basic:
    """Return the condition that `other` precedes `event`. Events without a priority come last, as they are listed."""
    if _have_priorities(other, event):
        relation = sp.Ge if is_listed_first else sp.Gt
        return relation(other.priority, event.priority)
    if other.priority is None and event.priority is None:
        return sp.true if is_listed_first else sp.false
    return sp.true if event.priority is None else sp.false


def _execution(event: SbmlEvent, events: Sequence[SbmlEvent]) -> list[Trigger]:
    """Return the jump that executes a pending event, after a check for a tie if there can be one."""
    may_go = _is_pending(event)
    is_tied = sp.false
    is_listed_first = True
    for other in events:
        if other is event:
            is_listed_first = False
            continue
        is_waiting = _is_due(other, slack=_ROUNDING)
        if _conflict(other, event) or _have_priorities(other, event):
            may_go &= ~(is_waiting & _goes_first(other, event, is_listed_first))
        if _conflict(other, event) and _have_priorities(other, event):
            is_tied |= is_waiting & sp.Eq(other.priority, event.priority)

    # The bookings of the same instant come first. They may cancel this event, or put another before it.
    jump = event.resized(event.assignments | _saved(event)) | {event.state("pending"): sp.S.Zero}
    jump = {state: sp.Piecewise((value, may_go), (state, True)) for state, value in jump.items()}
    execution = Trigger(_is_due(event) & may_go, jump)
    if is_tied == sp.false:
        return [execution]
    return [execution._replace(jump=_undefined_if(may_go & is_tied, _TIE)), execution]


class RunStart(NamedTuple):
    """When a run starts: its `time`, the `latest` of all experiments, and the `at=` of an event at the start."""

    time: sp.Expr
    latest: float
    at: Any


def model_events(triggers: Sequence[Trigger], convert: Callable[[Any, str], Any], start: RunStart) -> list[Event]:
    """Return the events of a model. `convert` puts a formula into its symbols, and takes its name for an error."""
    events = []
    for trigger in triggers:
        condition = convert(trigger.condition, "The trigger of an event")
        jump = {state: convert(value, f"An event on {state}") for state, value in trigger.jump.items()}
        at_start = convert(trigger.at_start, "The trigger of an event")
        at_start = substituted(at_start, {TIME: start.time}, "The trigger of an event")
        if at_start != sp.false:
            first = {state: sp.Piecewise((value, at_start), (state, True)) for state, value in jump.items()}
            events.append(Event(first, at=start.at))
        is_from_a_time = isinstance(condition, sp.Le | sp.Ge) and condition.gts == TIME and condition.lts.is_number
        if trigger.may_be_scheduled and is_from_a_time and condition.lts > start.latest:
            events.append(Event(jump, at=[condition.lts]))
            continue
        # The run begins an instant early, which must not count as a change of the trigger.
        condition = _with_inequalities(condition.xreplace({TIME: sp.Max(TIME, start.time)}))
        if condition.free_symbols:
            events.append(Event(jump, when=condition))
    return events


def _with_inequalities(condition: sp.Basic) -> sp.Basic:
    """Write a condition as the inequalities, joined by And and Or, that an `Event` takes."""
    condition = sp.to_nnf(condition, simplify=False)
    condition = condition.replace(sp.Eq, lambda a, b: (a >= b) & (a <= b))
    return condition.replace(sp.Ne, lambda a, b: (a > b) | (a < b))
