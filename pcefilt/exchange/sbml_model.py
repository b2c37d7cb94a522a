"""`read_sbml`, and the model that it returns."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from typing import Any

import pandas as pd
import sympy as sp

from pcefilt.api.models import Model
from pcefilt.exchange.formulas import TIME, Formulas, refuse, substituted, written_out
from pcefilt.exchange.sbml_events import UNSUPPORTED_IN_RUN, RunStart, model_events
from pcefilt.exchange.sbml_file import SbmlEquations, read_equations
from pcefilt.modelling.symbols import as_keys, name_of, real_symbol
from pcefilt.runtime.errors import DivergenceError, ModelError, suggestion
from pcefilt.solvers.stepping.relaxing import Relaxing

PRECISE = Relaxing(tolerance=1e-9, max_steps=1_000_000)
"""The integrator of a simulation that is to be compared with those of other tools."""

_NOT_FINITE = (sp.oo, -sp.oo, sp.nan)


def read_sbml(path: str | os.PathLike[str]) -> SbmlModel:
    """Read a model in the SBML format, of Level 1, 2 or 3. It needs ``pcefilt[petab]``.

    What cannot be translated is refused by name. No formula from the file is executed, and nothing is downloaded.
    """
    return SbmlModel(Path(path).expanduser())


class SbmlModel:
    """What `read_sbml` returns. A species is a concentration or an amount, as its symbol is in the file's formulas.

    Attributes
    ----------
    model : Model
        What a reaction, a rate rule or an event changes is a state, and what a formula defines is an output. The other
        quantities are parameters. The local parameter ``k`` of the reaction ``r`` has the name ``"r.k"``.
    values : dict
        The file's numbers by name, as a prior that holds at time 0. A state with an initial assignment has its formula.
    """

    def __init__(self, path: Path) -> None:
        sbml = read_equations(path)
        self._name = path.stem
        self._sbml = sbml
        starts = _initial_values(sbml)

        # A constant that follows from an initial state has to be a state, so that it follows a change of `values`.
        constants = {symbol: value for symbol, value in starts.items() if symbol not in sbml.rates}
        following = [name for name, value in constants.items() if not sbml.rates.keys().isdisjoint(value.free_symbols)]
        rates = sbml.rates | dict.fromkeys(following, sp.S.Zero)
        derived = {
            symbol: value
            for symbol, value in constants.items()
            if symbol not in rates and (value.free_symbols or value in _NOT_FINITE)
        }
        self.values: dict[str, Any] = {
            symbol.name: _as_entry(symbol, value) for symbol, value in starts.items() if symbol not in derived
        }

        defined = {TIME, *sbml.initial, *sbml.unset}

        def convert(formula: Any, where: str) -> Any:
            formula = substituted(formula, derived, where)
            unknown = formula.free_symbols - defined
            if unknown:
                raise ModelError(f"{where} uses {min(map(str, unknown))!r}, which the model does not define.")
            if formula.has(*_NOT_FINITE):
                refuse(f"{where} computes with infinity or NaN")
            return formula

        formulas = sbml.rules | derived
        outputs = {}
        self._not_finite = {}  # a model cannot hold these, but they have their columns
        for symbol in (each for each in sbml.quantities if each in formulas):
            value = substituted(formulas[symbol], derived, f"The value of {symbol}")
            if value in _NOT_FINITE:
                self._not_finite[symbol.name] = float(value)
            else:
                outputs[symbol] = convert(value, f"The value of {symbol}")
        observed = [each for each in sbml.quantities if each in rates or each in outputs]
        self.model = Model(
            {state: convert(rate, f"The rate of {state}") for state, rate in rates.items()},
            observe=observed or {TIME: TIME},
            outputs=outputs,
            time=TIME,
            events=model_events(sbml.triggers, convert, RunStart(time=sp.S.Zero, latest=0.0, at=[0.0])),
        )
        self.model.parameters = tuple(name for name in self.values if name not in self.model.states)

    def simulate(self, times: Any, *, amounts: Iterable[Any] = (), concentrations: Iterable[Any] = ()) -> pd.DataFrame:
        """Run the model from `values` at time 0, and return a column for each species, parameter and compartment.

        Parameters
        ----------
        times : array_like
            The times of the rows.
        amounts, concentrations : sequence of str, optional
            The species to report as such. The others are as in `model`.
        """
        as_amounts = self._species(amounts, "amounts")
        as_concentrations = self._species(concentrations, "concentrations")
        both = as_amounts & as_concentrations
        if both:
            raise ModelError(f"{min(map(str, both))!r} is in both amounts and concentrations. Name it in one of them.")
        columns = self._run(times)
        for species, compartment in self._sbml.compartments.items():
            is_concentration = species in self._sbml.concentrations
            if species not in (as_amounts if is_concentration else as_concentrations):
                continue
            size = columns[compartment.name]
            if size.isna().all():
                raise ModelError(f"Converting {species} needs the size of {compartment}, and the file gives none.")
            columns[species.name] *= size if is_concentration else 1 / size
        return columns

    def _species(self, keys: Iterable[Any], option: str) -> set[sp.Symbol]:
        known = [symbol.name for symbol in self._sbml.compartments]
        names = list(map(name_of, as_keys(keys)))
        for name in names:
            if name not in known:
                raise ModelError(f"{option} has {name!r}, which is not a species. {suggestion(name, known)}")
        return set(map(real_symbol, names))

    def _run(self, times: Any) -> pd.DataFrame:
        values = {name_of(key): value for key, value in self.values.items()}
        for name, value in values.items():
            if not isinstance(value, numbers.Real | sp.Expr):
                raise ModelError(f"simulate needs a number for {name!r}, got {value!r}. Use pf.propagate for a prior.")
        model = _without_sensors(self.model._working())
        try:
            _, truth = model.simulate(values, times, t0=0.0, integrator=PRECISE, return_truth=True)
        except DivergenceError as error:
            for state, feature in UNSUPPORTED_IN_RUN.items():
                if state.name in str(error):
                    refuse(feature)
            raise
        constants = values | self._not_finite
        names = [symbol.name for symbol in self._sbml.quantities]
        columns = {name: truth[name] if name in truth else constants.get(name, math.nan) for name in names}
        return pd.DataFrame(columns, truth.index, dtype=float)

    def __repr__(self) -> str:
        return f"SbmlModel {self._name!r}, with states: {len(self.model.states)}, values: {len(self.values)}"


@lru_cache(maxsize=8)
def _without_sensors(working: Model) -> Model:
    """Return a model that reads only the time. A sensor must be finite, but a rule such as a ratio need not be."""
    model = working._stated._copy()
    model.sensors = {"time:now": TIME}
    return model


def _initial_values(sbml: SbmlEquations) -> Formulas:
    """Return each initial value as a number, or as a formula of the quantities that the file gives as numbers."""
    given = {}
    for symbol, stated in sbml.initial.items():
        # An amount may have been divided by a size, which leaves it a number unless a formula gives that size.
        is_plain = sbml.assigned.isdisjoint({symbol, *stated.free_symbols})
        value = stated.xreplace(sbml.initial) if is_plain else stated
        if value.is_number and value not in _NOT_FINITE:
            given[symbol] = value
    others = {symbol: value for symbol, value in sbml.initial.items() if symbol not in given}
    starts = given | written_out(others | sbml.rules | {TIME: sp.S.Zero}, wanted=others)
    return {symbol: starts[symbol] for symbol in sbml.initial}


def _as_entry(symbol: sp.Symbol, value: sp.Expr) -> Any:
    if value.free_symbols:
        return value
    if not value.is_real:
        refuse(f"{symbol} starts at {value}, a value that is not a finite real number")
    return float(value)
