"""Translates a PEtab problem into one model, a prior and a table for each experiment.

Whatever differs between conditions, periods or measurements becomes an input, so all of them run the same code.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import pandas as pd
import sympy as sp

from pcefilt.api.models import Model
from pcefilt.exchange.formulas import TIME, Formulas, number, refuse, substituted, written_out
from pcefilt.exchange.petab_files import Period, PetabFiles
from pcefilt.exchange.petab_inputs import Inputs
from pcefilt.exchange.sbml_events import RunStart, model_events
from pcefilt.modelling.each import Each
from pcefilt.modelling.events import Event
from pcefilt.modelling.noise_laws import NORMAL, Laplace
from pcefilt.modelling.sensor import Sensor
from pcefilt.modelling.starts import steady
from pcefilt.modelling.symbols import real_symbol
from pcefilt.runtime.errors import DataError, ModelError, suggestion

# These inputs set off events. No identifier of PEtab has a colon.
_NEW_PERIOD = "period:new"
_START = "period:first"
_NEVER = sp.Float(1e30)


class _PeriodKey(NamedTuple):
    experiment: str
    number: int


class _RowKey(NamedTuple):
    """A row of a table. Among the rows at one time, a reading has the `rank` 0 and its replicates 1, 2 and so on."""

    time: float
    rank: int


_END_OF_REST = -2  # the rank of the row with the inputs of a pre-equilibration
_BEGINNING = -1  # the rank of the row at which a period begins


class Translation:
    """A translated problem. Its `model`, `prior`, `data`, `noise_std` and `t0` are arguments of `smooth`.

    Attributes
    ----------
    places : list of (str, int)
        For each measurement, the experiment and the row of `data` that hold it.
    """

    def __init__(self, files: PetabFiles) -> None:
        self._files = files
        self._sbml = files.equations
        self._inputs = Inputs()
        self._error_bars = Inputs()  # the noise levels that are plain numbers, which become columns of the data
        self._parameters = set(map(real_symbol, files.nominal))
        self._periods = {
            _PeriodKey(name, place): period
            for name, periods in files.experiments.items()
            for place, period in enumerate(periods)
        }
        self._check_targets()
        self._rates = self._sbml.rates | dict.fromkeys(self._constants_with_memory(), sp.S.Zero)
        self._values: dict[_PeriodKey, Formulas] = {}  # Each period builds on those of the one before.
        for key in self._periods:
            self._values[key] = self._values_in(key)
        self._constants = self._constants_as_inputs()
        # Building the model also fills in the inputs, the noise levels, and the marks that set off events in a period.
        self._marks: dict[_PeriodKey, dict[str, float]] = {key: {} for key in self._periods}
        self.noise_std: dict[str, Any] = {}
        self.model = self._model()

        self.t0: dict[str, float] = {}
        self.data: dict[Hashable, pd.DataFrame] = {}
        self.places = [("", 0)] * len(files.readings)
        self._starts: dict[Hashable, dict[str, Any]] = {}
        for name in files.experiments:
            self._add_experiment(name)
        self.prior: dict[str, Any] = files.nominal | files.priors
        for state in self.model.states:
            starts = {label: own[state] for label, own in self._starts.items()}
            self.prior[state] = Each(values=starts) if len(set(starts.values())) > 1 else next(iter(starts.values()))

    def _check_targets(self) -> None:
        """Refuse a quantity that two parts of the problem set, and a condition on one that does not exist."""
        sbml = self._sbml
        for symbol in self._parameters:
            if symbol in sbml.rates or symbol in sbml.rules:
                refuse(f"The parameter table has {symbol}, and a rule, reaction or event changes it")
        observables = self._files.observables
        formulas = [formula for each in observables.values() for formula in (each.formula, each.noise)]
        formulas += [formula for reading in self._files.readings for formula in reading.overrides.values()]
        in_model = {*sbml.initial, *sbml.unset}
        known = in_model.union(*(formula.free_symbols for formula in formulas))
        for symbol in {symbol for period in self._periods.values() for symbol in period.changes}:
            if symbol in sbml.rules or symbol in self._parameters:
                refuse(f"A condition sets {symbol}, and so does an assignment rule or the parameter table")
            if symbol in in_model and symbol.name in observables:
                refuse(f"{symbol.name!r} names both an observable and the target of a condition")
            if symbol not in known:
                hint = suggestion(symbol.name, sorted(map(str, known)))
                raise ModelError(f"A condition sets {symbol}, which the model lacks. {hint}")

    def _constants_with_memory(self) -> list[sp.Symbol]:
        """Return the constants that a later period sets from something that moves, so that they have to be states."""
        later = [change for key, period in self._periods.items() if key.number for change in period.changes.items()]
        found: list[sp.Symbol] = []
        while True:
            moving = {TIME, *self._sbml.rates, *found}
            targets = [target for target, value in later if value.xreplace(self._sbml.rules).free_symbols & moving]
            new = [target for target in dict.fromkeys(targets) if target not in moving]
            if not new:
                return found
            found += new

    def _constants_before(self, key: _PeriodKey) -> Formulas:
        """Return the values of the constants in the period before this one."""
        values = self._values[key._replace(number=key.number - 1)]
        return {symbol: value for symbol, value in values.items() if symbol not in self._rates}

    def _values_in(self, key: _PeriodKey) -> Formulas:
        """Return the constants of a period, and the initial states, as formulas of the table's parameters."""
        sbml = self._sbml
        period = self._periods[key]
        before = self._constants_before(key) if key.number else {}
        if key.number and self._files.version > 1:
            changes = period.changes.items()
            return before | {symbol: value.xreplace(sbml.rules).xreplace(before) for symbol, value in changes}
        stated = {symbol: value for symbol, value in sbml.initial.items() if symbol not in self._parameters}
        # In version 1 the parameters start anew after a pre-equilibration, but the species keep their values.
        stated |= {symbol: value for symbol, value in before.items() if symbol in sbml.compartments}
        own = {symbol: value.xreplace({symbol: stated.get(symbol, symbol)}) for symbol, value in period.changes.items()}
        time = period.time if math.isfinite(period.time) else 0.0
        return written_out(stated | sbml.rules | own | {TIME: number(time)}, wanted=stated | own)

    def _constants_as_inputs(self) -> Formulas:
        """Return an expression for each constant that is right in all periods."""
        constants = {}
        for symbol in dict.fromkeys(symbol for values in self._values.values() for symbol in values):
            if symbol not in self._rates:
                cases = {key: values.get(symbol, symbol) for key, values in self._values.items()}
                constants[symbol] = self._inputs.add(symbol.name, cases)
        return constants

    def _start_of(self, experiment: str) -> float:
        return next(period.time for period in self._files.experiments[experiment] if math.isfinite(period.time))

    def _converted(self, value: Any, where: str) -> Any:
        """Write a formula in the states, the table's parameters, the inputs and the time."""
        value = substituted(value, self._sbml.rules, where)
        value = substituted(value, self._constants, where)
        others = value.free_symbols - self._parameters - {TIME}
        missing = [each for each in others if each not in self._rates and each.name not in self._inputs.columns]
        if missing:
            raise ModelError(
                f"{where} needs {min(map(str, missing))}, which has no value in the model, the parameter table or a "
                "condition."
            )
        return value

    def _model(self) -> Model:
        rates = {state: self._converted(rate, f"The rate of {state}") for state, rate in self._rates.items()}
        sensors = self._sensors()
        events = self._period_events() + self._sbml_events()
        formulas = [*rates.values(), *(each.expression for each in sensors.values()), *self.noise_std.values()]
        formulas += [part for event in events for part in event.expressions]
        used = {symbol.name for each in formulas for symbol in getattr(each, "free_symbols", ())}
        self._inputs.columns = {name: column for name, column in self._inputs.columns.items() if name in used}
        inputs = [*self._inputs.columns, *dict.fromkeys(event.at for event in events if isinstance(event.at, str))]
        model = Model(rates, observe=sensors, time=TIME, inputs=inputs, events=events)
        model.parameters = tuple(self._files.nominal)
        return model

    def _sensors(self) -> dict[str, Sensor]:
        """Return a sensor for each observable that is measured. Its formulas may use the other observables."""
        taken = {*self._sbml.initial, *self._sbml.unset, *self._sbml.rules, *self._parameters}
        named = {real_symbol(name): each.formula for name, each in self._files.observables.items()}
        others = written_out({symbol: formula for symbol, formula in named.items() if symbol not in taken})
        measured = dict.fromkeys(reading.observable for reading in self._files.readings)
        return {name: self._add_sensor(name, others) for name in measured}

    def _add_sensor(self, name: str, others: Formulas) -> Sensor:
        """Return the sensor of an observable, and note its noise and the inputs that it needs."""
        observable = self._files.observables[name]
        rows = {place: each for place, each in enumerate(self._files.readings) if each.observable == name}
        noise = observable.noise.xreplace(others)
        if observable.scale == "log10":
            noise *= math.log(10)
        levels = {place: noise.xreplace(reading.overrides) for place, reading in rows.items()}
        if all(level.is_number for level in levels.values()):
            if not all(level.is_positive for level in levels.values()):
                raise DataError(f"The noise of {name!r} must be positive, got {min(levels.values(), key=abs)}.")
            noise = self._error_bars.add(f"{name}:noise", levels)

        overrides = {}
        for symbol in (symbol for symbols in observable.placeholders.values() for symbol in symbols):
            where = f"A measurement of {name!r}"
            cases = {place: self._converted(each.overrides[symbol], where) for place, each in rows.items()}
            overrides[symbol] = self._inputs.add(f"{name}:{symbol}", cases)
        formula = observable.formula.xreplace(others).xreplace(overrides).xreplace(self._sbml.rules)
        noise = noise.xreplace(overrides).xreplace(self._sbml.rules)
        if formula.has(TIME) or noise.has(TIME):
            cases = {place: _NEVER if each.time == math.inf else TIME for place, each in rows.items()}
            clock = {TIME: self._inputs.add(f"{name}:time", cases)}
            formula = formula.xreplace(clock)
            noise = noise.xreplace(clock)

        if noise.is_Symbol and noise.name in self._error_bars.columns:
            self.noise_std[name] = noise.name
        else:
            noise = self._converted(noise, f"The noise of {name!r}")
            self.noise_std[name] = float(noise) if noise.is_number else noise
        return Sensor(
            self._converted(formula, f"The observable {name!r}"),
            scale="linear" if observable.scale == "lin" else "log",
            noise=Laplace() if observable.law == "laplace" else NORMAL,
        )

    def _period_events(self) -> list[Event]:
        """Return the event that changes states when a later period begins, if any does."""
        jumps: dict[_PeriodKey, Formulas] = {key: {} for key in self._periods}
        for key, period in self._periods.items():
            for state, value in period.changes.items():
                if key.number and state in self._rates:
                    jumps[key][state] = value.xreplace(self._sbml.rules).xreplace(self._constants_before(key))
                    self._marks[key][_NEW_PERIOD] = 1.0
        jump = {}
        for state in dict.fromkeys(state for own in jumps.values() for state in own):
            cases = {key: own.get(state, state) for key, own in jumps.items()}
            jump[state] = self._converted(self._inputs.add(f"{state}:new", cases), f"A condition on {state}")
        return [Event(jump, at=_NEW_PERIOD)] if jump else []

    def _sbml_events(self) -> list[Event]:
        times = {key: number(self._start_of(key.experiment)) for key in self._periods}
        start = RunStart(time=self._inputs.add("time:start", times), latest=float(max(times.values())), at=_START)
        events = model_events(self._sbml.triggers, self._converted, start)
        if any(event.at == _START for event in events):
            for name in self._files.experiments:
                self._marks[_PeriodKey(name, 0)][_START] = 1.0
        return events

    def _add_experiment(self, name: str) -> None:
        """Add the records of an experiment. Its readings at rest become a record of their own, which starts there."""
        periods = self._files.experiments[name]
        start = self._start_of(name)
        times = {place: each.time for place, each in enumerate(self._files.readings) if each.experiment == name}
        if not all(time >= start for time in times.values()):
            raise DataError(
                f"{name!r} has a measurement at time {min(times.values()):g}, before its start at {start:g}."
            )
        moving = {place: time for place, time in times.items() if time < math.inf}
        if moving:
            self._add_record(name, name, [period for period in periods if period.time == -math.inf], moving)
        resting = {place: start for place, time in times.items() if time == math.inf}
        if resting:
            self._add_record(f"{name} at rest" if moving else name, name, periods, resting)

    def _add_record(self, label: str, name: str, before: list[Period], times: Mapping[int, float]) -> None:
        """Add the readings at `times`. They follow the periods `before`, of which the last goes on until rest."""
        self.t0[label] = self._start_of(name)
        self._starts[label] = self._initial_states(name, before)
        rows = self._period_rows(name, len(before), max(times.values()))
        replicates: Counter[tuple[float, str]] = Counter()
        keys = {}
        for place, time in times.items():
            reading = self._files.readings[place]
            keys[place] = _RowKey(time, replicates[time, reading.observable])
            replicates[time, reading.observable] += 1
            row = rows.setdefault(keys[place], rows.pop(_RowKey(time, _BEGINNING), {}))
            row |= {reading.observable: reading.value} | self._inputs.at(place) | self._error_bars.at(place)

        order = {key: row for row, key in enumerate(sorted(rows))}
        index = pd.Index([key.time for key in order], name="time")
        columns = [*self.model.sensors, *self.model.inputs, *self._error_bars.columns]
        table = pd.DataFrame([rows[key] for key in order], index, columns).astype(float)
        defaults = self._default_inputs()
        table[list(defaults)] = table[list(defaults)].ffill().bfill().fillna(defaults)
        self.data[label] = table
        for place, key in keys.items():
            self.places[place] = label, order[key]

    def _default_inputs(self) -> dict[str, float]:
        """Return any valid value of each input, for where it has no effect."""
        return {name: next(iter(column.values())) for name, column in self._inputs.columns.items()}

    def _inputs_and_marks(self, key: _PeriodKey) -> dict[str, float]:
        return self._inputs.at(key) | self._marks[key]

    def _initial_states(self, name: str, before: list[Period]) -> dict[str, Any]:
        """Return the prior's entry for each state, which is at rest if there are periods `before`."""
        starts = {}
        for state in self._rates:
            value = self._values[_PeriodKey(name, 0)].get(state, state)
            missing = value.free_symbols - self._parameters
            if missing:
                raise ModelError(
                    f"The start of {state} in {name!r} needs {min(map(str, missing))}, which has no value. Give it one."
                )
            starts[state.name] = float(value) if value.is_number else value
        if not before:
            return starts
        rows = [self._default_inputs() | self._inputs_and_marks(_PeriodKey(name, n)) for n in range(len(before))]
        times = [period.time for period in before]
        inputs = rows[0] if times == [-math.inf] else pd.DataFrame(rows, times)
        return {state: steady(value, inputs=inputs) for state, value in starts.items()}

    def _period_rows(self, name: str, first: int, last_time: float) -> dict[_RowKey, dict[str, float]]:
        """Return the rows that set the inputs of the periods, from the one numbered `first` up to the `last_time`."""
        periods = self._files.experiments[name]
        t0 = self._start_of(name)
        if first == len(periods):
            return {_RowKey(t0, _BEGINNING): self._inputs.at(_PeriodKey(name, first - 1))}
        rows = {}
        if first and any(event.when is not None for event in self.model.events):
            # A trigger has to see the inputs change.
            rows[_RowKey(t0, _END_OF_REST)] = self._inputs.at(_PeriodKey(name, 0)) | {_NEW_PERIOD: 1.0}
        for place, period in enumerate(periods[first:], first):
            if period.time <= last_time:
                rows[_RowKey(period.time, _BEGINNING)] = self._inputs_and_marks(_PeriodKey(name, place))
        return rows
