"""Jumps of the states."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import sympy as sp
from sympy.logic.boolalg import Boolean

from pcefilt.modelling.symbols import by_name, name_of
from pcefilt.runtime.errors import ModelError


@dataclass(frozen=True)
class Event:
    """A jump of some states. Use it in a model's `events`. A reading at the time of an event is taken after it.

    Parameters
    ----------
    jump : mapping
        The new value of each state that changes, as an expression of the values just before.
    at : number, sequence or input, optional
        The times, which may be expressions of parameters. Or an input: each row where its column has a value.
    when : sympy condition, optional
        Instead, each time that this becomes true, such as ``h < 0``.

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
            object.__setattr__(self, "at", tuple(self.at))

    @property
    def times(self) -> tuple[sp.Expr, ...]:
        return self.at if isinstance(self.at, tuple) else ()

    @property
    def expressions(self) -> list[sp.Basic]:
        return [*self.jump.values(), *self.times, *([] if self.when is None else [self.when])]

    def __str__(self) -> str:
        jump = ", ".join(f"{name} becomes {sp.sstr(value, full_prec=False)}" for name, value in self.jump.items())
        times = [sp.sstr(time, full_prec=False) for time in self.times[:6]] + ["..."] * (len(self.times) > 6)
        if isinstance(self.at, str):
            return f"{jump} at each value of {self.at}"
        return f"{jump} at {', '.join(times) or 'no time'}" if self.when is None else f"{jump} when {self.when}"


def read_event(
    event: Any, read: Callable[[Any, str], sp.Expr], states: Collection[str], inputs: Collection[str], time: str | None
) -> Event:
    """A checked copy in the model's symbols. It has names for keys, and `at` is a tuple of times or an input's name."""
    if not isinstance(event, Event):
        raise ModelError(f"events must be a list such as [pf.Event({{x: x + 1}}, at=[0, 12])], but holds {event!r}.")
    named = by_name(event.jump, states, "An event can only change states, but it")
    jump = {name: read(value, f"The jump of {name!r}") for name, value in named.items()}
    if event.when is not None:
        if not isinstance(event.when, Boolean) or not event.when.atoms(sp.Lt, sp.Le, sp.Gt, sp.Ge):
            raise ModelError(f"An event's when= must hold an inequality, such as h < 0, got {event.when!r}.")
        return Event(jump, when=_read_condition(event.when, read))
    if isinstance(event.at, str) or getattr(event.at, "name", None) in inputs:
        by_name({event.at: None}, inputs, "An event's at= is not one of the inputs: it")
        return Event(jump, at=name_of(event.at))
    times = tuple(
        read(each, "The time of an event") for each in (event.at if isinstance(event.at, tuple) else [event.at])
    )
    for each in times:
        if moving := sorted({symbol.name for symbol in each.free_symbols} & {*states, *inputs, time or ""}):
            raise ModelError(f"The time {each} of an event depends on {moving[0]!r}, which changes. Use when= for it.")
    if isinstance(event.at, sp.Symbol) and any(value.has(*times) for value in jump.values()):
        raise ModelError(
            f"{event.at} is both the time of an event and part of its jump. If it is a data column, declare it with "
            f"inputs=[{event.at}]. If it is a parameter, write at=[{event.at}]."
        )
    return Event(jump, at=times)


def _read_condition(part: Any, read: Callable[[Any, str], sp.Expr]) -> Boolean:
    if isinstance(part, sp.And | sp.Or | sp.Not):
        return part.func(*(_read_condition(each, read) for each in part.args))
    if not part.is_Relational:
        raise ModelError(f"An event's condition holds {part}. Use comparisons, joined by &, | and ~.")
    return part.func(*(read(side, "An event's condition") for side in part.args))


def is_latch(event: Event, equations: Mapping[str, sp.Expr]) -> bool:
    """Whether it only sets states that otherwise stay, to values that no state affects. Twice is then as once."""
    felt = {symbol.name for value in event.jump.values() for symbol in value.free_symbols}
    return all(equations[name].is_zero for name in event.jump) and felt.isdisjoint(equations)


def check_with_noise(event: Event, equations: Mapping[str, sp.Expr], noisy: Collection[str]) -> None:
    watched = set() if event.when is None else {symbol.name for symbol in event.when.free_symbols}
    if (rough := sorted(watched & {*noisy})) and watched.isdisjoint(event.jump) and not is_latch(event, equations):
        raise ModelError(
            f"With process noise on {rough[0]!r}, {event.when} becomes true endlessly often once it is reached, so the "
            f"event '{event}' would chatter. Let it reset {rough[0]!r} or set a switch, or move the noise to a rate."
        )
