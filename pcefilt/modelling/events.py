"""Jumps of the states."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import sympy as sp
from sympy.logic.boolalg import Boolean

from pcefilt.modelling.symbols import by_name, name_of, symbol_names
from pcefilt.runtime.errors import ModelError, refuse_dates, suggestion

_MOST_TIMES_SHOWN = 6

Read = Callable[[Any, str], sp.Expr]


@dataclass(frozen=True)
class Event:
    """A jump of some states, at given times or when a condition becomes true. Use it in a model's `events`.

    Give exactly one of `at` and `when`. A reading at the time of an event is taken after it. Maps and black boxes take
    no events.

    Parameters
    ----------
    jump : mapping
        The new value of each state that changes, as an expression of the values just before.
    at : number, sequence or input, optional
        The times, as numbers in the model's unit or as expressions of parameters. Or an input: the event then happens
        at each row where its column has a value. Dates and durations are not taken.
    when : sympy condition, optional
        The event happens each time that this becomes true, such as ``h < 0``. Comparisons may be joined by ``&``, ``|``
        and ``~``. If it reads a state with process noise, the jump must reset that state or only set a switch, since
        the condition would otherwise become true again and again.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> dosed = pf.Model({x: 0}, events=[pf.Event({x: x + 100}, at=[0, 12])])
    >>> dosed.simulate({x: 0.0}, [0, 6, 12])["x"].tolist()
    [100.0, 100.0, 200.0]
    """

    jump: Mapping[Any, Any]
    _: KW_ONLY
    at: Any = None
    when: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.jump, Mapping) or not self.jump:
            raise ModelError(f"An event must map states to their new values, such as {{x: x + 1}}, got {self.jump!r}.")
        if (self.at is None) == (self.when is None):
            raise ModelError("An event needs either at=, for its times or its input, or when=, for its condition.")
        if not isinstance(self.at, str) and np.iterable(self.at):
            object.__setattr__(self, "at", tuple(self.at))  # a generator could be read only once
        refuse_dates("The time of an event", self.at)

    @property
    def times(self) -> tuple[sp.Expr, ...]:
        """The scheduled times. There are none if an input or a condition sets the event off."""
        return self.at if isinstance(self.at, tuple) else ()

    @property
    def expressions(self) -> list[sp.Basic]:
        """The new values, the times and the condition."""
        conditions = [] if self.when is None else [self.when]
        return [*self.jump.values(), *self.times, *conditions]

    def converted(self, convert: Callable[[Any], Any]) -> Event:
        """Return the event with `convert` applied to each of its `expressions`."""
        jump = {name: convert(value) for name, value in self.jump.items()}
        if self.when is not None:
            return Event(jump, when=convert(self.when))
        if isinstance(self.at, str):
            return Event(jump, at=self.at)
        return Event(jump, at=map(convert, self.times))

    def __str__(self) -> str:
        jump = ", ".join(f"{name} becomes {sp.sstr(value, full_prec=False)}" for name, value in self.jump.items())
        if self.when is not None:
            return f"{jump} when {self.when}"
        if isinstance(self.at, str):
            return f"{jump} at each value of {self.at}"
        times = [sp.sstr(time, full_prec=False) for time in self.times[:_MOST_TIMES_SHOWN]]
        if len(self.times) > _MOST_TIMES_SHOWN:
            times.append("...")
        return f"{jump} at {', '.join(times) or 'no time'}"


def read_event(event: Any, read: Read, states: Collection[str], inputs: Collection[str]) -> Event:
    """Return a copy in the model's symbols. Its keys are names, and `at` is a tuple of times or an input's name."""
    if not isinstance(event, Event):
        raise ModelError(f"events must be a list such as [pf.Event({{x: x + 1}}, at=[0, 12])], but holds {event!r}.")
    named = by_name(event.jump, states, "An event can only change states, but it")
    jump = {name: read(value, f"The jump of {name!r}") for name, value in named.items()}
    if event.when is not None:
        if not isinstance(event.when, Boolean) or not event.when.atoms(sp.Lt, sp.Le, sp.Gt, sp.Ge):
            raise ModelError(f"An event's when= must hold an inequality, such as h < 0, got {event.when!r}.")
        return Event(jump, when=read_condition(event.when, read, "An event's condition"))
    if isinstance(event.at, str) and event.at not in inputs:
        raise ModelError(f"An event's at={event.at!r} is not one of the inputs. {suggestion(event.at, inputs)}")
    if isinstance(event.at, str) or getattr(event.at, "name", None) in inputs:
        return Event(jump, at=name_of(event.at))
    if isinstance(event.at, sp.Symbol) and event.at.name in symbol_names(jump.values()):
        raise ModelError(
            f"{event.at} is both the time of an event and part of its jump. If it is a data column, declare it with "
            f"inputs=[{event.at}]. If it is a parameter, write at=[{event.at}]."
        )
    times = event.at if isinstance(event.at, tuple) else [event.at]
    return Event(jump, at=[read(time, "The time of an event") for time in times])


def read_condition(part: Any, read: Read, where: str) -> Boolean:
    """Return a condition in the model's symbols. `where` names it in an error."""
    if isinstance(part, sp.And | sp.Or | sp.Not):
        return part.func(*(read_condition(each, read, where) for each in part.args))
    if not part.is_Relational:
        raise ModelError(f"{where} holds {part}. Use comparisons, joined by &, | and ~.")
    return part.func(*(read(side, where) for side in part.args))


def is_latch(event: Event, equations: Mapping[str, sp.Expr]) -> bool:
    """Tell whether an event only sets a switch: it gives constant states values that depend on no state.

    Repeating such an event changes nothing.
    """
    sets_constants = all(equations[name].is_zero for name in event.jump)
    return sets_constants and symbol_names(event.jump.values()).isdisjoint(equations)


def check_times_are_constant(event: Event, parameters: Collection[str]) -> None:
    """Refuse a scheduled time that depends on anything but parameters."""
    for time in event.times:
        changing = sorted(symbol_names([time]).difference(parameters))
        if changing:
            raise ModelError(
                f"The time {time} of an event depends on {changing[0]!r}, which changes. Use when= for it."
            )


def check_no_chatter(event: Event, equations: Mapping[str, sp.Expr], diffusing: Collection[str]) -> None:
    """Refuse a condition on a state with process noise, unless the jump resets it or repeating the jump is harmless."""
    if event.when is None:
        return
    watched = symbol_names([event.when])
    noisy = sorted(watched.intersection(diffusing))
    if noisy and watched.isdisjoint(event.jump) and not is_latch(event, equations):
        raise ModelError(
            f"With process noise on {noisy[0]!r}, {event.when} becomes true endlessly often once it is reached, so the "
            f"event '{event}' would chatter. Let it reset {noisy[0]!r} or set a switch, or move the noise to a rate."
        )
