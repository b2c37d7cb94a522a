"""The tangent model: a model's states x together with their changes s, for one change dp of its parameters.

Between events, s' = f_x·s + f_p·dp. Where x jumps to J(x) at a time that changes by dτ, s jumps to
dJ + (J' − f(J))·dτ. Where only the rate jumps, s gains (f⁻ − f⁺)·dτ. If the time is that at which a level g crosses
zero, dτ = −dg / g' (Galán, Feehery and Barton 1999). All of this is again a model, so any solver can run it.

The change of a state with bounds is that of its unbounded coordinate.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence

import sympy as sp

from pcefilt.modelling.events import Event
from pcefilt.modelling.sensor import Sensor
from pcefilt.modelling.starts import Start
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.symbols import real_symbol
from pcefilt.modelling.tables import Lookup
from pcefilt.solvers.codegen.equations import flow_in_link, link_slope, map_in_link, to_coordinate
from pcefilt.solvers.codegen.kernels import INTERVAL, TOLERANCE
from pcefilt.solvers.codegen.regimes import FLOOR, discontinuities_of, parts_of
from pcefilt.solvers.codegen.rounding import size_of_terms
from pcefilt.solvers.codegen.scalar_code import CrossingShift, InputSlope
from pcefilt.solvers.codegen.sliding import on_side, surfaces_of
from pcefilt.solvers.sensitivities.derivatives import DirectionalDerivative

_LAST_EVENT = real_symbol("(last event)")
"""This state holds the time of the last event. An event that is set off by that one takes over its change."""

_ROUNDING = 1e-12  # of a time, or of the terms of a level

# A level crosses zero in two of these steps. Each has the sign before, the sign after, and the condition that it meets.
_SIGN_CHANGES = ((-1, 0, sp.Ge), (0, 1, sp.Gt), (1, 0, sp.Le), (0, -1, sp.Lt))

Rates = dict[sp.Symbol, sp.Expr]


def _change(symbol: sp.Symbol) -> sp.Symbol:
    return real_symbol(f"(change of {symbol.name})")


def _conditions(model: SymbolicModel) -> list[sp.Basic]:
    return [event.when for event in model.events if event.when is not None]


def has_tangent_model(model: SymbolicModel, uncertain: Sequence[str]) -> bool:
    """Return whether each jump of the rates or the conditions is at a known time, or at the zero of a level.

    The jumps of a floor, a remainder, an angle or a table of held values are not.
    """
    if model.is_discrete:
        return True
    states = set(map(real_symbol, model.states))
    parameters = set(map(real_symbol, uncertain))
    moving = set(map(real_symbol, [model.time or "", *model.inputs]))
    for part in parts_of([*model.equations.values(), *_conditions(model)], frozenset(states | parameters)):
        is_held = isinstance(part, Lookup) and part.args[1].kind == "hold"
        repeats = any(each.kind == FLOOR for each in discontinuities_of(part))
        if (is_held or repeats or isinstance(part, sp.atan2 | sp.arg)) and part.free_symbols & (states | moving):
            return False
    return True


def tangent_starts(starts: tuple[Start, ...], variables: Iterable[str]) -> tuple[Start, ...]:
    """Return the `starts`, and then those of their changes. These are in the states' own units."""
    derivative = DirectionalDerivative({symbol: _change(symbol) for symbol in map(real_symbol, variables)})
    changes = [
        start._replace(name=_change(real_symbol(start.name)).name, formula=derivative(start.formula))
        for start in starts
    ]
    return (*starts, *changes)


def tangent_model(
    model: SymbolicModel, known: Sequence[str], uncertain: Sequence[str], sensor_noise: Mapping[str, sp.Expr]
) -> SymbolicModel:
    """Return the tangent model of a working copy.

    The second half of its states are the changes of the first, and likewise for its uncertain parameters and for its
    sensors. The first half of the sensors give what `Solver.readings` does for the `model`.
    """
    tangent = model._copy()
    tangent._working_copy = tangent
    if model.events:
        tangent.states += (_LAST_EVENT.name,)
        tangent.equations[_LAST_EVENT.name] = sp.S.Zero
    writer = _TangentWriter(tangent._copy(), uncertain)
    tangent.equations |= {_change(state).name: writer.derivative(rate) for state, rate in writer.rates.items()}
    tangent.states += tuple(_change(state).name for state in writer.rates)
    tangent.parameters = (*known, *uncertain, *(_change(real_symbol(name)).name for name in uncertain))
    if not model.is_discrete:
        # The rates' own jumps come first, as an event at the same time sees the rates after those.
        tangent.events = (*writer.rate_jumps(), *writer.events())

    if sensor_noise:
        for name in model.sensors:
            tangent.sensors[f"(variance of {name})"] = Sensor(sensor_noise.get(name, sp.S.Zero) ** 2)
    for name, sensor in list(tangent.sensors.items()):
        change = writer.derivative(sensor.expression)
        if sensor.scale == "log":
            change /= sensor.expression
        tangent.sensors[f"(change of {name})"] = Sensor(change)
    return tangent


class _TangentWriter:
    """Writes the parts of a tangent model.

    Attributes
    ----------
    rates : dict
        The rate of each state's unbounded coordinate, or its next value in a map.
    derivative : callable
        It gives the change of an expression at a fixed time.
    """

    def __init__(self, model: SymbolicModel, uncertain: Sequence[str]) -> None:
        self._model = model
        self._time = real_symbol(model.time or "")
        self._links = {real_symbol(name): model.link(name) for name in model.states}
        in_link = map_in_link if model.is_discrete else flow_in_link
        self.rates: Rates = {}
        for state, link in self._links.items():
            self.rates[state], _ = in_link(link, state, model.equations[state.name], sp.S.Zero)
        changes = self._in_own_units({state: _change(state) for state in self._links})
        changes |= {symbol: _change(symbol) for symbol in map(real_symbol, uncertain)}
        self._unknowns = frozenset(changes)
        self.derivative = DirectionalDerivative(changes)

    def _in_own_units(self, changes: Rates) -> Rates:
        """Return the changes of the states, from those of their coordinates."""
        return {state: change / link_slope(self._links[state], state) for state, change in changes.items()}

    def _along(self, rates: Rates) -> DirectionalDerivative:
        """Return the derivative by the time, along the motion that has these `rates`."""
        changes = self._in_own_units(rates) | {self._time: sp.S.One}
        if self._model.interpolation == "linear":
            changes |= {real_symbol(name): InputSlope(place) for place, name in enumerate(self._model.inputs)}
        return DirectionalDerivative(changes)

    def _crossing_shift(self, level: sp.Expr, rates: Rates, otherwise: sp.Expr) -> sp.Expr:
        """Return the change of the time at which `level` crosses zero if it does so now, and else `otherwise`."""
        speed = self._along(rates)(level)
        if speed == 0:
            return otherwise
        slack = TOLERANCE * INTERVAL + _ROUNDING * abs(self._time)
        return CrossingShift(level, _ROUNDING * size_of_terms(level), speed, slack, self.derivative(level), otherwise)

    def rate_jumps(self) -> Iterator[Event]:
        """Yield an event for each way in which the rates can jump at an uncertain time."""
        for level, parts in surfaces_of(self.rates.values(), self._unknowns).items():
            for sign_before, sign_after, comparison in _SIGN_CHANGES:
                before = on_side(self.rates, parts, sign_before)
                after = on_side(self.rates, parts, sign_after)
                shift = self._crossing_shift(level, before, sp.S.Zero)
                condition = comparison(level, 0)
                if before == after or shift == 0 or not condition.is_Relational:
                    continue
                if sign_after == 0 and self._model.events and level.has(*self.rates):
                    # An event that puts the state on the level has counted this jump already.
                    shift *= sp.Piecewise((0, sp.Eq(self._time, _LAST_EVENT)), (1, True))
                gaps = {state: before[state] - after[state] for state in before if before[state] != after[state]}
                jump = {_change(state).name: _change(state) + gap * shift for state, gap in gaps.items()}
                yield Event(jump, when=condition)

    def events(self) -> Iterator[Event]:
        """Yield the model's events, with the jumps of the changes. Each uncertain time makes an event of its own."""
        for event in self._model.events:
            if event.when is not None:
                yield Event(self._jump(event, self._condition_shift(event.when)), when=event.when)
                continue
            uncertain = [time for time in event.times if time.has(*self._unknowns)]
            known = [time for time in event.times if time not in uncertain]
            if known or not uncertain:
                yield Event(self._jump(event, sp.S.Zero), at=known or event.at)
            for time in uncertain:
                yield Event(self._jump(event, self.derivative(time)), at=[time])

    def _condition_shift(self, condition: sp.Basic) -> sp.Expr:
        """Return the change of the time at which a condition has become true, by a crossing or by another event."""
        shift = sp.Piecewise((_change(_LAST_EVENT), sp.Eq(self._time, _LAST_EVENT)), (0, True))
        for level in surfaces_of([condition], frozenset(condition.free_symbols)):
            shift = self._crossing_shift(level, self.rates, shift)
        return shift

    def _jump(self, event: Event, shift: sp.Expr) -> dict[str, sp.Expr]:
        """Return the new values of the states and of their changes, for an event whose time changes by `shift`."""
        values = {real_symbol(name): value for name, value in event.jump.items()} | {_LAST_EVENT: self._time}
        jump = {state.name: value for state, value in values.items()}
        along_motion = self._along(self.rates)
        for state, rate in self.rates.items():
            change = _change(state)
            rate_before = rate
            if state in values:
                coordinate = to_coordinate(self._links[state], values[state])
                change = self.derivative(coordinate)
                rate_before = along_motion(coordinate)
            if shift != 0:
                change += (rate_before - rate.xreplace(values)) * shift
            if change != _change(state):
                jump[_change(state).name] = change
        return jump
