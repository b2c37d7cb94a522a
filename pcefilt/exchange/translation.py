"""A PEtab problem as one model, a prior and a table for each experiment.

Whatever differs between conditions, periods or measurements becomes an input, so all of them run the same code.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd
import sympy as sp

from pcefilt.api.models import Model
from pcefilt.exchange.formulas import TIME, number, refuse, written_out
from pcefilt.exchange.petab_files import Files, Period
from pcefilt.exchange.sbml import Formulas
from pcefilt.modelling.each import Each
from pcefilt.modelling.events import Event
from pcefilt.modelling.noise_laws import NORMAL, Laplace
from pcefilt.modelling.sensor import Sensor
from pcefilt.modelling.starts import steady
from pcefilt.modelling.symbols import real_symbol
from pcefilt.runtime.errors import DataError, ModelError, suggestion

Key = tuple[str, int]
"""An experiment, and the number of one of its periods."""

_NEW_PERIOD, _START = "period:new", "period:first"  # no identifier of PEtab has a colon
_NEVER = sp.Float(1e30)


class _Inputs:
    """`columns` has the values of each input, by period or by the number of the measurement."""

    def __init__(self) -> None:
        self.columns: dict[str, dict[Hashable, float]] = {}

    def varying(self, name: str, cases: Mapping[Any, sp.Expr]) -> sp.Expr:
        """One expression for all `cases`. An input holds their numbers, and another chooses among their formulas."""
        distinct = list(dict.fromkeys(cases.values()))
        numbers = [value for value in distinct if value.is_number]
        choices = [value for value in distinct if not value.is_number] + numbers[:1]
        if len(numbers) > 1:
            self.columns[name] = {key: float(value if value.is_number else numbers[0]) for key, value in cases.items()}
            choices[-1] = real_symbol(name)
        if len(choices) == 1:
            return choices[0]
        places, choice = {value: place for place, value in enumerate(choices)}, real_symbol(f"{name}:choice")
        self.columns[choice.name] = {key: places.get(value, len(choices) - 1) for key, value in cases.items()}
        return sp.Piecewise(*((value, choice < places[value] + 0.5) for value in choices[:-1]), (choices[-1], True))

    def at(self, key: Hashable) -> dict[str, float]:
        return {name: column[key] for name, column in self.columns.items() if key in column}


class Translation:
    """`model`, `prior`, `data`, `noise_std` and `t0` are arguments of `smooth`.

    Attributes
    ----------
    places : list of (str, int)
        For each measurement, the experiment and the row of `data` that hold it.
    """

    def __init__(self, files: Files) -> None:
        self._files, self._inputs, sbml = files, _Inputs(), files.equations
        self._parameters = set(map(real_symbol, files.nominal))
        self._periods = {(name, n): each for name, own in files.experiments.items() for n, each in enumerate(own)}
        self._check_targets()
        self._rates = sbml.rates | dict.fromkeys(self._remembered(), sp.S.Zero)
        self._values: dict[Key, Formulas] = {}
        for key in self._periods:
            self._values[key] = self._values_in(key)
        constants = dict.fromkeys(each for own in self._values.values() for each in own if each not in self._rates)
        self._constants = {
            symbol: self._inputs.varying(
                symbol.name, {key: own.get(symbol, symbol) for key, own in self._values.items()}
            )
            for symbol in constants
        }
        self.t0: dict[str, float] = {}
        self._starts: dict[str, dict[sp.Symbol, Any]] = {}
        self._marks: dict[Key, dict[str, float]] = {key: {} for key in self._periods}
        self.noise_std: dict[str, Any] = {}
        self._bars = _Inputs()
        self.model = self._model()
        self.places, self.data = [("", 0)] * len(files.readings), dict[Hashable, pd.DataFrame]()
        for name in files.experiments:
            self._add_experiment(name)
        self.prior: dict[str, Any] = files.nominal | files.priors
        for state in self.model.states:
            starts: dict[Hashable, Any] = {
                label: own.get(real_symbol(state), 0.0) for label, own in self._starts.items()
            }
            self.prior[state] = Each(values=starts) if len(set(starts.values())) > 1 else starts.popitem()[1]

    def _check_targets(self) -> None:
        sbml, observables = self._files.equations, self._files.observables
        for symbol in self._parameters & {*sbml.rates, *sbml.rules}:
            refuse(f"The parameter table has {symbol}, and a rule, reaction or event changes it")
        for name in observables.keys() & {symbol.name for symbol in (*sbml.initial, *sbml.unset, *self._parameters)}:
            if any(real_symbol(name) in period.changes for period in self._periods.values()):
                refuse(f"{name!r} names both an observable and the target of a condition")
        formulas = [each for observable in observables.values() for each in observable[:2]]
        formulas += [each for reading in self._files.readings for each in reading.overrides.values()]
        known = {*sbml.initial, *sbml.unset}.union(*(each.free_symbols for each in formulas))
        for symbol in {symbol for period in self._periods.values() for symbol in period.changes}:
            if symbol in sbml.rules or symbol in self._parameters:
                refuse(f"A condition sets {symbol}, and so does an assignment rule or the parameter table")
            if symbol not in known:
                hint = suggestion(symbol.name, sorted(map(str, known)))
                raise ModelError(f"A condition sets {symbol}, which the model lacks. {hint}")

    def _remembered(self) -> list[sp.Symbol]:
        """Constants that a later period sets from something that moves, so that they have to be states."""
        sbml, found = self._files.equations, dict[sp.Symbol, None]()
        later = [pair for (_, place), period in self._periods.items() if place for pair in period.changes.items()]
        while True:
            moving, count = {TIME, *sbml.rates, *found}, len(found)
            found |= {target: None for target, value in later if value.xreplace(sbml.rules).free_symbols & moving}
            if len(found) == count:
                return [symbol for symbol in found if symbol not in sbml.rates]

    def _values_in(self, key: Key) -> Formulas:
        """Of the constants in a period, and of the states at the start, as formulas of the table's parameters."""
        (name, place), sbml, changes = key, self._files.equations, self._periods[key].changes
        if place and self._files.version > 1:
            before = {
                symbol: value for symbol, value in self._values[name, place - 1].items() if symbol not in self._rates
            }
            return before | {symbol: value.xreplace(sbml.rules).xreplace(before) for symbol, value in changes.items()}
        stated = {symbol: value for symbol, value in sbml.initial.items() if symbol not in self._parameters}
        own = {symbol: value.xreplace({symbol: stated.get(symbol, symbol)}) for symbol, value in changes.items()}
        values = written_out(stated | sbml.rules | own | {TIME: number(self._start_of(name))})
        return {symbol: values[symbol] for symbol in stated | own}

    def _start_of(self, experiment: str) -> float:
        return next(period.time for period in self._files.experiments[experiment] if math.isfinite(period.time))

    def _final(self, value: Any, where: str) -> Any:
        """In terms of the states, the table's parameters, the inputs and the time."""
        value = value.xreplace(self._files.equations.rules).xreplace(self._constants)
        inputs = map(real_symbol, self._inputs.columns)
        for symbol in sorted(value.free_symbols - {TIME, *self._rates, *self._parameters, *inputs}, key=str):
            raise ModelError(
                f"{where} needs {symbol}, which has no value in the model, the parameter table or a condition."
            )
        return value

    def _model(self) -> Model:
        rates = {state: self._final(rate, f"The rate of {state}") for state, rate in self._rates.items()}
        sensors, events = self._sensors(), self._events()
        formulas = [*rates.values(), *(each.expression for each in sensors.values()), *self.noise_std.values()]
        formulas += [part for event in events for part in event.expressions]
        used = {symbol.name for each in formulas for symbol in getattr(each, "free_symbols", ())}
        self._inputs.columns = {name: column for name, column in self._inputs.columns.items() if name in used}
        inputs = [*self._inputs.columns, *dict.fromkeys(event.at for event in events if isinstance(event.at, str))]
        model = Model(rates, observe=sensors, time=TIME, inputs=inputs, events=events)
        model.parameters = tuple(self._files.nominal)
        return model

    def _sensors(self) -> dict[str, Sensor]:
        files, sensors, sbml = self._files, {}, self._files.equations
        taken = {*sbml.initial, *sbml.unset, *sbml.rules, *self._parameters}
        named = {real_symbol(name): each.formula for name, each in files.observables.items()}
        others = written_out({symbol: formula for symbol, formula in named.items() if symbol not in taken})
        for name in dict.fromkeys(reading.observable for reading in files.readings):
            observable, rows = files.observables[name], dict(enumerate(files.readings))
            rows = {place: reading for place, reading in rows.items() if reading.observable == name}
            formula, noise = (each.xreplace(others) for each in observable[:2])
            noise *= math.log(10) if observable.scale == "log10" else 1
            levels = {place: noise.xreplace(reading.overrides) for place, reading in rows.items()}
            if all(level.is_number for level in levels.values()):
                if not all(level.is_positive for level in levels.values()):
                    raise DataError(f"The noise of {name!r} must be positive, got {min(levels.values(), key=abs)}.")
                noise = self._bars.varying(f"{name}:noise", levels)
            overrides = {}
            for symbol in (each for kind in observable.placeholders for each in kind):
                cases = {
                    place: self._final(each.overrides[symbol], f"A measurement of {name!r}")
                    for place, each in rows.items()
                }
                overrides[symbol] = self._inputs.varying(f"{name}:{symbol}", cases)
            formula, noise = (each.xreplace(overrides).xreplace(sbml.rules) for each in (formula, noise))
            if formula.has(TIME) or noise.has(TIME):
                cases = {place: _NEVER if each.time == math.inf else TIME for place, each in rows.items()}
                clock = {TIME: self._inputs.varying(f"{name}:time", cases)}
                formula, noise = formula.xreplace(clock), noise.xreplace(clock)
            sensors[name] = Sensor(
                self._final(formula, f"The observable {name!r}"),
                scale="linear" if observable.scale == "lin" else "log",
                noise=Laplace() if observable.law == "laplace" else NORMAL,
            )
            if noise.is_Symbol and noise.name in self._bars.columns:
                self.noise_std[name] = noise.name
            else:
                noise = self._final(noise, f"The noise of {name!r}")
                self.noise_std[name] = float(noise) if noise.is_number else noise
        return sensors

    def _events(self) -> list[Event]:
        """First the changes of the states when a period begins, and then the model's own."""
        jumps: dict[Key, Formulas] = {}
        for (name, place), period in self._periods.items():
            before = {k: v for k, v in self._values[name, max(place - 1, 0)].items() if k not in self._rates}
            changes = {k: v for k, v in period.changes.items() if place and k in self._rates}
            jumps[name, place] = {
                k: v.xreplace(self._files.equations.rules).xreplace(before) for k, v in changes.items()
            }
            self._marks[name, place] = {_NEW_PERIOD: 1.0} if changes else {}
        jump = {}
        for state in dict.fromkeys(state for own in jumps.values() for state in own):
            cases = {key: own.get(state, state) for key, own in jumps.items()}
            jump[state] = self._final(self._inputs.varying(f"{state}:new", cases), f"A condition on {state}")
        events = [Event(jump, at=_NEW_PERIOD)] if jump else []
        starts = {key: number(self._start_of(key[0])) for key in self._periods}
        for condition, fires_at_start, stated in self._files.equations.events:
            condition = self._final(condition, "The trigger of an event")
            jump = {state: self._final(value, f"An event on {state}") for state, value in stated.items()}
            if (time := _time_of(condition)) is not None and time > max(starts.values()):
                events.append(Event(jump, at=[time]))
                continue
            # The run begins an instant early, which must not count as a change of the trigger.
            condition = condition.xreplace({TIME: sp.Max(TIME, self._inputs.varying("time:start", starts))})
            if fires_at_start and condition != sp.false:
                first = {state: sp.Piecewise((value, condition), (state, True)) for state, value in jump.items()}
                events.append(Event(first, at=_START))
                for name in self._files.experiments:
                    self._marks[name, 0][_START] = 1.0
            if condition.atoms(sp.Lt, sp.Le, sp.Gt, sp.Ge):
                events.append(Event(jump, when=condition))
            elif condition.free_symbols:
                refuse(f"An event has the trigger {condition}, without an inequality")
        return events

    def _add_experiment(self, name: str) -> None:
        """Readings at rest become an experiment of their own, which starts there."""
        periods, start = self._files.experiments[name], self._start_of(name)
        own = {place: each.time for place, each in enumerate(self._files.readings) if each.experiment == name}
        if not all(time >= start for time in own.values()):
            raise DataError(f"{name!r} has a measurement at time {min(own.values()):g}, before its start at {start:g}.")
        is_rested = periods[0].time == -math.inf
        if moving := {place: time for place, time in own.items() if time < math.inf}:
            self._add_record(name, name, periods[: int(is_rested)], start, moving)
        if resting := {place: start for place, time in own.items() if time == math.inf}:
            self._add_record(f"{name} at rest" if moving else name, name, periods, start, resting)

    def _add_record(self, label: str, name: str, before: list[Period], t0: float, times: Mapping[int, float]) -> None:
        """Of the readings at `times`, after the periods `before`, the last of which lasts until rest."""
        periods = self._files.experiments[name]
        settings = [self._inputs.at((name, place)) | self._marks[name, place] for place in range(len(periods))]
        defaults = {key: next(iter(column.values())) for key, column in self._inputs.columns.items()}
        run = pd.DataFrame([defaults | each for each in settings[: len(before)]], [period.time for period in before])
        run = run.iloc[0].to_dict() if [period.time for period in before] == [-math.inf] else run
        self.t0[label], self._starts[label] = t0, {}
        for state in self._rates:
            value = self._values[name, 0].get(state, state)
            for symbol in sorted(value.free_symbols - self._parameters, key=str):
                raise ModelError(f"The start of {state} in {name!r} needs {symbol}, which has no value. Give it one.")
            value = float(value) if value.is_number else value
            self._starts[label][state] = steady(value, inputs=run) if before else value

        # A row is for a time, and for a period or the how-manieth reading of its observable at that time.
        rows: dict[tuple[float, int], dict[str, float]] = {}
        if len(before) == len(periods):
            rows[t0, -1] = self._inputs.at((name, len(before) - 1))
        elif before and any(event.when is not None for event in self.model.events):  # it sees the inputs change
            rows[t0, -2] = self._inputs.at((name, 0)) | {_NEW_PERIOD: 1.0}
        for period, setting in list(zip(periods, settings, strict=True))[len(before) :]:
            if period.time <= max(times.values()):
                rows[period.time, -1] = setting
        counts, keys = Counter[tuple[float, str]](), {}
        for place, time in times.items():
            reading = self._files.readings[place]
            keys[place] = time, counts[time, reading.observable]
            counts[time, reading.observable] += 1
            row = rows.setdefault(keys[place], {})
            row |= {reading.observable: reading.value} | self._inputs.at(place) | self._bars.at(place)
        for time, kind in [key for key in rows if key[1] == -1 and (key[0], 0) in rows]:
            rows[time, 0] |= rows.pop((time, kind))
        order = {key: row for row, key in enumerate(sorted(rows))}
        columns = [*self.model.sensors, *self.model.inputs, *self._bars.columns]
        table = pd.DataFrame([rows[key] for key in order], pd.Index([time for time, _ in order], name="time"), columns)
        table = table.astype(float)
        table[list(defaults)] = table[list(defaults)].ffill().bfill().fillna(defaults)
        self.data[label] = table
        for place, key in keys.items():
            self.places[place] = label, order[key]


def _time_of(condition: sp.Basic) -> sp.Expr | None:
    """The fixed time from which, or at which, a condition holds."""
    if isinstance(condition, sp.Le | sp.Ge) and condition.gts == TIME and condition.lts.is_number:
        return condition.lts
    if isinstance(condition, sp.Eq) and condition.free_symbols == {TIME} and TIME in condition.args:
        return sum(condition.args) - TIME
    return None
