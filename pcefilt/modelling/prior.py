"""Reads what a user knows about the initial states and the parameters."""

from __future__ import annotations

import math
import numbers
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcefilt.algebra.distributions.libraries import joint_reader
from pcefilt.algebra.moments import used_germs
from pcefilt.algebra.polynomials.germs import Germ
from pcefilt.algebra.variable import RandomVariable, as_variable
from pcefilt.modelling.base_model import BaseModel, check_model
from pcefilt.modelling.each import is_each, pick
from pcefilt.modelling.instants import Past
from pcefilt.modelling.merging import Entry, Origin, latest_entries, past_of
from pcefilt.modelling.sensor_noise import SensorNoise
from pcefilt.modelling.starts import Start, is_start, read_start, resolved
from pcefilt.modelling.symbols import as_speed, by_name, name_of, single_keys
from pcefilt.modelling.totals import total_names
from pcefilt.runtime.errors import ModelError


@dataclass(frozen=True)
class Prior:
    """A checked prior.

    Attributes
    ----------
    known : dict
        The parameters that are plain numbers.
    variables : dict
        A scalar random variable for each state, then for each uncertain parameter.
    origin : Origin
        What was given, here and to the fits that this one continues.
    past : Past
        That of the state which it continues.
    starts : tuple of Start
        The states that follow from the rest. Their `variables` are constants, which only hold their place.
    start_parameters : tuple of str
        The parameters that only the formulas of starts have.
    """

    known: dict[str, float]
    variables: dict[str, RandomVariable]
    origin: Origin = frozenset()
    past: Past = ()
    starts: tuple[Start, ...] = ()
    start_parameters: tuple[str, ...] = ()

    @classmethod
    def read(cls, model: BaseModel, given: Mapping[Any, Any], noise: SensorNoise | None = None) -> Prior:
        """With the parameters of the sensors' `noise` after the model's."""
        check_arguments(model, given)
        model = model._working()
        if isinstance(given, Mapping) and any(map(is_each, given.values())):
            given = pick(dict(given), None, "The prior")
        added = start_parameters(model, given)
        names = tuple(
            dict.fromkeys(model.states + model.parameters + added + (noise.parameters(model) if noise else ()))
        )
        values, origin = read_entries(given, names)
        starts = {}
        for key, value in given.items():
            if is_start(value) and _is_token(values.get(name := name_of(as_speed(key, names))), value):
                starts[name] = read_start(model, name, value)
                values[name] = as_variable(float(model.link(name)(np.zeros(()))))
        totals = {state: as_variable(0.0) for name in model.totals for state in total_names(name)}
        values = {**totals, **model._noise_priors, **(noise.priors if noise else {}), **values}
        if missing := [name for name in names if name not in values]:
            hint = " If one of them is the time or an input, declare it with time= or inputs= in the model."
            raise ModelError(
                f"The prior has no entry for {', '.join(map(repr, missing))}. Give each a number, if it is known, or "
                f"a distribution such as pf.normal(mean, std).{hint if set(missing) - set(model.states) else ''}"
            )
        known, variables = {}, {}
        for name in names:
            variable = values[name]
            certain = not variable.coefficients[1:].any()
            if certain:
                _check_inside_bounds(model, name, float(variable.mean()))
            if certain and name not in model.states:
                known[name] = float(variable.mean())
            else:
                variables[name] = variable
        for sensor in model.sensors.values():
            sensor.noise.check(known)
        past = max(past_of(values[name]) for name in model.states)
        return cls(known, variables, origin, past, resolved(model, starts), added)

    @property
    def entries(self) -> dict[str, Any]:
        """The same prior by name."""
        return self.variables | self.known | {start.name: start.entry for start in self.starts}

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.variables)

    @property
    def germs(self) -> tuple[Germ, ...]:
        return tuple(dict.fromkeys(germ for variable in self.variables.values() for germ in used_germs(variable)))


def check_arguments(model: Any, prior: Any) -> None:
    check_model(model)
    if getattr(prior, "ndim", 0) == 2:
        raise ModelError("The prior is a table. The order of the arguments is model, prior, data.")


def start_parameters(model: BaseModel, given: Any) -> tuple[str, ...]:
    """The symbols in the formulas of a prior that the model lacks."""
    formulas = filter(is_start, given.values()) if isinstance(given, Mapping) else ()
    names = {symbol.name for formula in formulas for symbol in formula.free_symbols}
    return tuple(sorted(names - {*model.states, *model.parameters, *model.inputs, model.time}))


def _token(start: Any) -> float:
    """A number that stands for a formula while entries are merged."""
    return float(zlib.crc32(str(start).encode()))


def _is_token(variable: RandomVariable | None, start: Any) -> bool:
    return variable is not None and variable.coefficients[0] == _token(start)


def read_entries(given: Any, names: tuple[str, ...]) -> tuple[dict[str, RandomVariable], Origin]:
    """The variable that holds for each name in a prior, which need not be complete, and their origin."""
    if not hasattr(given, "items"):
        raise ModelError(f"The prior must be a mapping keyed by symbol or name, got {given!r}.")
    # A fit's state may hold noise levels, or variables of experiments, that are not needed here.
    items = [(as_speed(key, names), value) for key, value in given.items() if not _is_leftover(key, value, names)]
    parts = single_keys(key for key, _ in items)
    by_name(dict.fromkeys(parts), names, "The prior")
    return latest_entries(list(_scalar_entries(items, last_keys={name_of(part): part for part in parts})))


def _is_leftover(key: Any, value: Any, names: tuple[str, ...]) -> bool:
    fitted = getattr(value, "_origin", (None,))[0]
    return isinstance(key, str) and key not in names and (key == fitted or key.startswith(f"{fitted}["))


def _scalar_entries(items: list[tuple[Any, Any]], last_keys: dict[str, Any]) -> Iterator[Entry]:
    """With an entry ``(x, y): vector`` split into one for each name."""
    convert = joint_reader(value for _, value in items)
    for key, value in items:
        if isinstance(key, tuple):
            if (vector := convert(value)).shape != (len(key),):
                raise ModelError(f"The prior of {key} must have {len(key)} components, got the shape {vector.shape}.")
            yield from (Entry(name_of(part), False, each) for part, each in zip(key, vector, strict=True))
            continue
        try:
            yield Entry(name_of(key), isinstance(key, str), _as_scalar(name_of(key), value, convert), value)
        except (TypeError, ValueError):
            if key == last_keys[name_of(key)]:  # a placeholder may be replaced under another spelling
                raise


def _as_scalar(name: str, value: Any, convert: Callable[[Any], RandomVariable]) -> RandomVariable:
    if is_start(value):
        value = _token(value)
    if getattr(value, "is_number", False) is True and value.is_real:
        value = float(value)
    if isinstance(value, numbers.Real) and not math.isfinite(value):
        raise ModelError(f"The prior of {name!r} is {value}. Give a finite number or a distribution.")
    try:
        variable = convert(value)
    except ModelError as error:
        raise ModelError(f"The prior of {name!r} cannot be used: {error}") from None
    if variable.size != 1:
        raise ModelError(
            f"The prior of {name!r} must be one number or one random variable, got {value!r}. For a mean and a "
            "spread, write pf.normal(mean, std)."
        )
    if not np.isfinite(variable.coefficients).all():
        raise ModelError(f"The prior of {name!r} is not finite: {variable!r}.")
    return variable.reshape(()) if variable.ndim else variable


def _check_inside_bounds(model: BaseModel, name: str, value: float) -> None:
    lower, upper = model.bounds.get(name, (-math.inf, math.inf))
    if not lower <= value <= upper:
        raise ModelError(f"The prior puts {name!r} at {value:g}, outside its bounds ({lower:g}, {upper:g}).")
    if value in (lower, upper) and name in model.states:
        raise ModelError(
            f"The state {name!r} starts at {value:g}, on its bound, where the logarithm that keeps it inside is "
            "infinite. Drop its bounds, or start it slightly inside. The prior holds at the first row, unless t0 "
            "gives an earlier time."
        )
