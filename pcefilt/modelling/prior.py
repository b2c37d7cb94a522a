"""What a user knows about the initial states and the parameters, checked against a model."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import sympy as sp

from pcefilt.algebra.polynomials.germs import Germ
from pcefilt.algebra.series.expansion import related, used_germs
from pcefilt.algebra.variable import RandomVariable, as_variable
from pcefilt.io.clock import Clock
from pcefilt.modelling.base_model import PLACEHOLDER, BaseModel, check_model
from pcefilt.modelling.beginning import Beginning
from pcefilt.modelling.each import is_each, pick
from pcefilt.modelling.entries import read_entries
from pcefilt.modelling.merging import Entry
from pcefilt.modelling.population import has_population, with_named_unknowns, without_populations
from pcefilt.modelling.provenance import Origin, setting_of, source_of
from pcefilt.modelling.random_effects import RandomEffects, read_covariates
from pcefilt.modelling.sensor_noise import SensorNoise
from pcefilt.modelling.setting import Setting
from pcefilt.modelling.starts import Start, Steady, is_start, orbit_period, read_start, resolved
from pcefilt.modelling.symbols import name_of, real_symbol, single_keys, symbol_names
from pcefilt.modelling.totals import total_names, total_states
from pcefilt.runtime.errors import ModelError


@dataclass(frozen=True)
class Prior:
    """A prior that has been checked against a model and completed.

    Attributes
    ----------
    known : dict
        The parameters that are plain numbers.
    variables : dict
        A scalar random variable for each state, then for each uncertain parameter.
    origin : Origin
        The entries that were given, here and to the fits that this one continues.
    beginning : Beginning
        What the entries say about the time at which they hold.
    starts : tuple of Start
        The initial values that are formulas or steady states. Their `variables` are constants, as placeholders.
    start_parameters : tuple of str
        The parameters that are not in the model, but in the formula of an initial value or of a population.
    effects : RandomEffects or None
        The law of the values that a subject draws from its population. Their `variables` only approximate it.
    """

    known: dict[str, float]
    variables: dict[str, RandomVariable]
    origin: Origin = frozenset()
    beginning: Beginning = field(default_factory=Beginning)
    starts: tuple[Start, ...] = ()
    start_parameters: tuple[str, ...] = ()
    effects: RandomEffects | None = None

    @classmethod
    def read(
        cls,
        model: BaseModel,
        given: Mapping[Any, Any],
        noise: SensorNoise | None = None,
        effects: RandomEffects | None = None,
    ) -> Prior:
        """Check a user's prior. The parameters of the sensors' `noise` come after the model's.

        With a subject's `effects`, the parameters of its population are part of the prior, so that they can be learnt.
        Without them, a `population` in the prior means one new subject.
        """
        check_arguments(model, given)
        model = model._working()
        given = _of_one_record(given)
        given = _without_outputs(model, given)

        # The noise, the initial values and a population may have parameters that the model lacks.
        noise_parameters = noise.parameters(model) if noise else ()
        own_parameters = start_parameters(model, given)
        if has_population(given):
            given = _of_one_subject(model, given, {*model.parameters, *own_parameters, *noise_parameters})
        if effects is not None:
            stated = [name for name in effects.symbols if name not in (*effects.constants, *model.parameters)]
            own_parameters = tuple(dict.fromkeys([*own_parameters, *stated]))
        names = tuple(dict.fromkeys(model.states + model.parameters + own_parameters + noise_parameters))
        entries, origin = read_entries(given, names)

        values = _defaults(model, noise, entries.values())
        starts = {}
        for name, entry in entries.items():
            if is_start(entry.value):
                starts[name] = read_start(model, name, entry.value)
                values[name] = as_variable(float(model.link(name)(np.zeros(()))))  # a placeholder within the bounds
            else:
                values[name] = entry.value
        if model.doses:
            _add_empty_compartments(model, values, starts)
        _check_complete(model, names, values)

        # A parameter that is a number is known. A state is always a variable, even if it starts at a number.
        numbers = {name: float(values[name].mean()) for name in names if _is_number(values[name])}
        for name, number in numbers.items():
            _check_inside_bounds(model, name, number)
        known = {name: number for name, number in numbers.items() if name not in model.states}
        for sensor in model.sensors.values():
            sensor.noise.check(known)
        variables = {name: values[name] for name in names if name not in known}
        variables = dict(zip(variables, related(*variables.values()), strict=True))  # Some may come from one path.
        formulas = resolved(model, starts)
        beginning = replace(_beginning(model, entries), baseline=_baseline(model, variables, formulas))
        return cls(known, variables, origin, beginning, formulas, own_parameters, effects and effects.given(known))

    @property
    def entries(self) -> dict[str, Any]:
        """The prior as a mapping by name, which can be read again."""
        variables = {name: variable for name, variable in self.variables.items() if name != PLACEHOLDER}
        return variables | self.known | {start.name: start.entry for start in self.starts}

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.variables)

    @property
    def germs(self) -> tuple[Germ, ...]:
        return tuple(dict.fromkeys(germ for variable in self.variables.values() for germ in used_germs(variable)))


def check_arguments(model: Any, prior: Any) -> None:
    """Check that the first two arguments of a call are a model and a prior."""
    check_model(model)
    if getattr(prior, "ndim", 0) == 2:
        raise ModelError("The prior is a table. The order of the arguments is model, prior, data.")


def start_parameters(model: BaseModel, given: Any) -> tuple[str, ...]:
    """Return the symbols in the formulas of a prior that the model lacks."""
    formulas = filter(is_start, given.values()) if isinstance(given, Mapping) else ()
    return tuple(
        sorted(symbol_names(formulas) - {*model.states, *model.parameters, *model.inputs, *model.outputs, model.time})
    )


def inherited_clock(model: BaseModel, given: Any, t0: Any) -> Clock:
    """Return the clock of the state that a prior continues.

    The data are read on that clock. This must come before `Prior.read`, as they may give the noise its prior.
    """
    given = _of_one_record(given)
    if not isinstance(given, Mapping) or all(setting_of(value) is None for value in given.values()):
        return Clock()
    model = model._working()
    entries, _ = read_entries(without_populations(given), model.states + model.parameters, check_names=False)
    return _beginning(model, entries).clock(t0)


def _of_one_record(given: Any) -> Any:
    """Resolve any `each` in the prior of a single record."""
    if isinstance(given, Mapping) and any(map(is_each, given.values())):
        return pick(dict(given), None, "The prior")
    return given


def _of_one_subject(model: BaseModel, given: Mapping[Any, Any], needed: set[str]) -> dict[Any, Any]:
    """Replace each population by the distribution of a new subject. Of its parameters, only the `needed` ones stay."""
    given = with_named_unknowns(given)
    effects = RandomEffects.of(model, given)
    others = without_populations(given)
    entries, _ = read_entries(others, effects.symbols, check_names=False)
    read_covariates(None, [name for name in effects.symbols if name not in entries])
    parameters = {name: entries[name].value for name in effects.symbols}
    unused = set(parameters) - needed
    kept = {key: value for key, value in others.items() if isinstance(key, tuple) or name_of(key) not in unused}
    # The distributions of other libraries have been converted, and must not be again.
    return kept | {name: parameters[name] for name in parameters.keys() & needed} | effects.variables(parameters)


def _without_outputs(model: BaseModel, given: Any) -> Any:
    """Leave out the outputs that come with an earlier state, and refuse any other entry for an output."""
    if not model.outputs or not isinstance(given, Mapping):
        return given
    kept = {}
    for key, value in given.items():
        names = [name_of(part) for part in single_keys([key]) if name_of(part) in model.outputs]
        if not names:
            kept[key] = value
        elif source_of(value) is None:
            raise ModelError(
                f"The prior has an entry for {names[0]!r}, but that is an output, which follows from its formula. "
                "Leave it out. To start from its value, give a state a formula that makes it so."
            )
    return kept


def _is_number(variable: RandomVariable) -> bool:
    return not variable.coefficients[1:].any()


def _setting(entry: Entry | None) -> Setting | None:
    """Return the setting of the state that an entry continues, if it does."""
    return None if entry is None or entry.own_source is None else entry.own_source.setting


def _defaults(model: BaseModel, noise: SensorNoise | None, entries: Iterable[Entry]) -> dict[str, RandomVariable]:
    """Return the values that need no entry in a prior.

    They are the known parameters of a continued state, the zeros at which totals start, and the priors of noise levels.
    """
    inherited: dict[str, set[float]] = {}
    for setting in {id(each): each for each in map(_setting, entries) if each is not None}.values():
        for name, value in setting.known.items():
            inherited.setdefault(name, set()).add(value)
    values = {name: as_variable(min(found)) for name, found in inherited.items() if len(found) == 1}
    values = {name: value for name, value in values.items() if name not in model.states}
    values |= {state: as_variable(0.0) for state in (*total_states(model), PLACEHOLDER)}
    values |= model._noise_priors
    return values | (noise.priors if noise else {})


def _add_empty_compartments(model: BaseModel, values: dict[str, RandomVariable], starts: dict[str, Start]) -> None:
    """Start the states without an entry at zero, or on the periodic orbit if others start there."""
    period = orbit_period(tuple(starts.values()))
    for name in model.states:
        if name not in values and name not in model.bounds:
            values[name] = as_variable(0.0)
            if period is not None:
                starts[name] = Start(name, sp.S.Zero, is_steady=True, period=period)


def _baseline(
    model: BaseModel, variables: Mapping[str, RandomVariable], starts: tuple[Start, ...]
) -> tuple[tuple[str, sp.Expr], ...]:
    """Return the initial values that are numbers or formulas, to which a reset goes back."""
    if not model.doses:
        return ()
    derived = {start.name for start in starts}
    given = [name for name in model.states if name not in derived and _is_number(variables[name])]
    values = {name: sp.Float(float(variables[name].mean())) for name in given}
    numbers = {real_symbol(name): value for name, value in values.items()}
    values |= {start.name: start.formula.xreplace(numbers) for start in starts if not start.is_steady}
    return tuple(values.items())


def _beginning(model: BaseModel, entries: Mapping[str, Entry]) -> Beginning:
    continued: dict[tuple[float, Clock], Setting] = {}
    for name in model.parameters if model.is_closed_form else model.states:
        setting = _setting(entries.get(name))
        if setting is not None:
            continued.setdefault((setting.time, setting.clock), _with_periods_under_way(setting, entries))
    fixed = tuple(name for name in model.states if name in entries and _is_fixed(entries[name]))
    doubts = dict.fromkeys(doubt for entry in entries.values() for doubt in _doubts(entry.value))
    return Beginning(tuple(continued.values()), fixed, tuple(doubts))


def _doubts(value: Any) -> Iterator[str]:
    """Yield the doubts of the results that a value was taken or computed from."""
    setting = setting_of(value)
    if setting is not None:
        yield from setting.doubts
    if isinstance(value, RandomVariable):
        for germ in value.germs:
            yield from germ.doubts


def _with_periods_under_way(setting: Setting, entries: Mapping[str, Entry]) -> Setting:
    """Keep the open period of a total only if the prior also continues the sum that has built up in it."""
    periods = {name: period for name, period in setting.periods.items() if _setting(entries.get(total_names(name)[1]))}
    return replace(setting, periods=periods)


def _is_fixed(entry: Entry) -> bool:
    """Tell whether an initial value is a number or a formula, and so right at one time only. A steady state is not."""
    if isinstance(entry.value, RandomVariable):
        return _is_number(entry.value)
    return not isinstance(entry.value, Steady)


def _check_complete(model: BaseModel, names: Iterable[str], values: Mapping[str, RandomVariable]) -> None:
    missing = [name for name in names if name not in values]
    if not missing:
        return
    message = (
        f"The prior has no entry for {', '.join(map(repr, missing))}. Give each a number, if it is known, or a "
        "distribution such as pf.normal(mean, std)."
    )
    if not set(missing) <= set(model.states):
        message += " If one of them is the time or an input, declare it with time= or inputs= in the model."
    raise ModelError(message)


def _check_inside_bounds(model: BaseModel, name: str, value: float) -> None:
    lower, upper = model.bounds.get(name, (-math.inf, math.inf))
    if not lower <= value <= upper:
        raise ModelError(f"The prior puts {name!r} at {value:g}, outside its bounds ({lower:g}, {upper:g}).")
    if value in (lower, upper) and name in model.states:
        raise ModelError(
            f"The state {name!r} starts at {value:g}, on its bound, where the logarithm that keeps it inside is "
            "infinite. Drop its bounds, or start it slightly inside."
        )
