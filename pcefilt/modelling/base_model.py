"""What a model in SymPy and a black box have in common."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, ClassVar, Self

import sympy as sp

from pcefilt.algebra.series.transforms import Transform
from pcefilt.algebra.variable import RandomVariable
from pcefilt.modelling.events import Event
from pcefilt.modelling.levels import is_uncertain, positive_copy
from pcefilt.modelling.sensor import Sensor
from pcefilt.modelling.symbols import as_expression, by_name, names_of, real_symbol
from pcefilt.modelling.totals import add_totals
from pcefilt.runtime.errors import ModelError


class BaseModel:
    """The names in a model, and their bounds.

    Attributes
    ----------
    states, parameters, inputs : tuple of str
    sensors : dict of str to Sensor
    bounds : dict of str to (float, float)
    """

    __slots__ = (
        "__dict__",
        "__weakref__",
        "_extended",
        "_snapshot",
    )  # the last two are not among the model's attributes
    states: tuple[str, ...]
    parameters: tuple[str, ...]
    inputs: tuple[str, ...]
    sensors: dict[str, Sensor]
    bounds: dict[str, tuple[float, float]]
    diffusion: dict[str, Any]
    interpolation: str
    events: tuple[Event, ...] = ()
    time: str | None = None
    is_discrete: bool = False
    dt: float = 1.0  # the time that one step of a map takes
    _snapshot: Self
    _extended: Self | None
    _stated: Self | None = None  # of a `_working` model
    _noise_priors: Mapping[str, RandomVariable] = MappingProxyType({})  # of a diffusion or phi that is a distribution
    _FIELDS: ClassVar[tuple[str, ...]] = ("states", "parameters", "inputs", "sensors", "bounds", "diffusion")

    def _set_shared_options(self, bounds: Any, interpolation: str) -> None:
        names_of(self.states + self.parameters + self.inputs, "states, parameters and inputs")
        if shared := set(self.inputs) & set(self.sensors):
            raise ModelError(f"{shared.pop()!r} names both an input and a sensor. Each needs its own data column.")
        if interpolation not in ("hold", "linear"):
            raise ModelError(f"interpolation must be 'hold' or 'linear', got {interpolation!r}.")
        self.interpolation = interpolation
        named = by_name({} if bounds is None else bounds, self.states + self.parameters, "bounds")
        self.bounds = {name: _as_interval(name, pair) for name, pair in named.items()}
        self._take_snapshot()

    def _take_snapshot(self) -> None:
        snapshot: Any = self._copy()
        self._snapshot = snapshot._snapshot = snapshot
        self._extended = snapshot._extended = None

    def _copy(self) -> Self:
        other = copy.copy(self)
        vars(other).update({name: dict(value) for name, value in self._content() if isinstance(value, dict)})
        return other

    def _content(self) -> list[tuple[str, Any]]:
        return [(name, getattr(self, name)) for name in (*self._FIELDS, "interpolation", "is_discrete")]

    def _is_like(self, other: BaseModel) -> bool:
        return self._content() == other._content() and list(self.sensors) == list(other.sensors)

    def _read_again(self) -> BaseModel:
        """A model built from the attributes as they are now."""
        raise NotImplementedError

    def _current(self) -> Self:
        """A copy to run, which later changes do not reach. It stays the same object until there is a change.

        Changes are then checked as the constructor's arguments are.
        """
        if not self._is_like(self._snapshot):
            again = self._read_again()
            self._noise_priors = {**self._noise_priors, **again._noise_priors}
            for name, value in again._content():
                if isinstance(held := getattr(self, name), dict):  # the user may hold on to it
                    held.clear()
                    held.update(value)
                else:
                    setattr(self, name, value)
            self._take_snapshot()
        return self._snapshot

    def _working(self) -> Self:
        """The `_current` model as the methods run it, with the states that its totals need."""
        current = self._current()
        if not current.totals or current._stated is not None:
            return current
        if current._extended is None:
            extended = current._copy()
            add_totals(extended)
            extended._stated = current
            extended._take_snapshot()
            current._extended = extended._snapshot
        return current._extended

    def _read_law(self, name: str, sensor: Sensor) -> Sensor:
        """With each setting of its noise in this model's symbols. A distribution becomes a parameter."""
        settings = sensor.noise.settings
        for key, value in settings.items():
            if is_uncertain(value):
                parameter = f"{key}[{name}]"
                self._noise_priors = {**self._noise_priors, parameter: positive_copy(value, parameter)}
                settings[key] = real_symbol(parameter)
            elif isinstance(value, sp.Expr):
                settings[key] = as_expression(value, f"The {key} of {name!r}", self.states + self.inputs)
        return replace(sensor, noise=replace(sensor.noise, **settings))

    @property
    def totals(self) -> tuple[str, ...]:
        """The sensors that read one. In `Rows`, a mark for each follows those of the `triggers`."""
        return tuple(name for name, sensor in self.sensors.items() if sensor.total)

    @property
    def triggers(self) -> tuple[str, ...]:
        """The inputs that set off events. In `Rows`, a mark for each follows the inputs: 1 where it has a value."""
        return tuple(dict.fromkeys(event.at for event in self.events if event.at in self.inputs))

    @property
    def input_width(self) -> int:
        return len(self.inputs) + len(self.triggers) + len(self.totals)

    def feels(self, name: str) -> bool:
        """Whether an input matters other than in the events that it sets off."""
        return True

    def link(self, name: str) -> Transform:
        """The map from the whole line into the bounds of a state or parameter."""
        return Transform(*self.bounds.get(name, ()))


def check_model(model: Any) -> None:
    """Also takes in any change to its attributes."""
    if not isinstance(model, BaseModel):
        remedy = "Pass its `model` attribute." if hasattr(model, "model") else "Wrap the equations in pf.Model."
        raise ModelError(f"The model must be a pf.Model or a pf.BlackBox, got {model!r}. {remedy}")
    model._current()


def _as_interval(name: str, pair: Any) -> tuple[float, float]:
    try:
        lower, upper = pair
        interval = (-math.inf if lower is None else float(lower), math.inf if upper is None else float(upper))
    except (TypeError, ValueError):
        interval = (math.nan, math.nan)
    if not interval[0] < interval[1]:
        raise ModelError(
            f"The bounds of {name!r} must be two numbers (lower, upper) in increasing order, with None for no "
            f"bound, got {pair!r}."
        )
    return interval
