"""What a model in SymPy and a black box have in common."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, ClassVar, Self

from pcefilt.algebra.series.transforms import Transform
from pcefilt.algebra.variable import RandomVariable
from pcefilt.errors import ModelError
from pcefilt.modelling.events import Event
from pcefilt.modelling.sensor import Sensor
from pcefilt.modelling.symbols import by_name, names_of


class BaseModel:
    """The names in a model, and their bounds.

    Attributes
    ----------
    states, parameters, inputs : tuple of str
    sensors : dict of str to Sensor
    bounds : dict of str to (float, float)
    """

    __slots__ = ("__dict__", "__weakref__", "_snapshot")  # the snapshot is not one of the model's attributes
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
    _snapshot: Self
    _noise_priors: Mapping[str, RandomVariable] = MappingProxyType({})  # of a diffusion that is a distribution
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

    @property
    def triggers(self) -> tuple[str, ...]:
        """The inputs that set off events. In `Rows`, a mark for each follows the inputs: 1 where it has a value."""
        return tuple(dict.fromkeys(event.at for event in self.events if isinstance(event.at, str)))

    @property
    def input_width(self) -> int:
        return len(self.inputs) + len(self.triggers)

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
