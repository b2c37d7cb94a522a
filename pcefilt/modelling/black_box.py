"""A model given as a Python function."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.sensor import Sensor
from pcefilt.modelling.symbols import by_name, name_of, names_of
from pcefilt.runtime.errors import ModelError, check_positive, suggestion


@dataclass(frozen=True)
class StateReader:
    """The sensor function of a state that is measured directly."""

    place: int

    def __call__(self, states: np.ndarray, parameters: np.ndarray) -> float:
        return float(states[self.place])


class BlackBoxModel(BaseModel):
    """What a `BlackBox` states: its functions, and the names of their arguments."""

    _FIELDS = (*BaseModel._FIELDS, "step")

    def __init__(
        self,
        step: Callable[..., Any],
        *,
        states: Sequence[Any],
        parameters: Sequence[Any] = (),
        inputs: Sequence[Any] = (),
        observe: Mapping[Any, Any] | None = None,
        diffusion: Mapping[Any, float] | None = None,
        bounds: Mapping[Any, Any] | None = None,
        discrete: bool = False,
    ) -> None:
        if not callable(step):
            raise ModelError(f"step must be a function step(x, p, t0, t1), got {step!r}.")
        self.step, self.is_discrete = step, discrete
        self.states, self.parameters = names_of(states, "states"), names_of(parameters, "parameters")
        if not self.states:
            raise ModelError("A black box needs at least one state. For a static problem, use pf.invert.")
        self.inputs = names_of(inputs, "inputs")
        measured = {name: name for name in self.states} if observe is None else observe
        self.sensors = {name_of(key): self._read_sensor(name_of(key), value) for key, value in measured.items()}
        self.diffusion = by_name({} if diffusion is None else diffusion, self.states, "diffusion")
        for name, amplitude in self.diffusion.items():
            check_positive(f"The diffusion of {name!r}", amplitude)
        self._set_shared_options(bounds, "hold")

    def _read_again(self) -> BlackBoxModel:
        options = {name: getattr(self, name) for name in ("states", "parameters", "inputs", "diffusion", "bounds")}
        if self.interpolation != "hold":
            raise ModelError(f"A black box holds its inputs, so its interpolation cannot be {self.interpolation!r}.")
        return BlackBoxModel(self.step, observe=self.sensors, discrete=self.is_discrete, **options)

    def _read_sensor(self, name: str, value: Any) -> Sensor:
        sensor = value if isinstance(value, Sensor) else Sensor(value)
        function = sensor.expression
        if isinstance(function, str) or getattr(function, "is_Symbol", False):
            if (state := name_of(function)) not in self.states:
                raise ModelError(
                    f"The sensor {name!r} reads the unknown state {state!r}. {suggestion(state, self.states)}"
                )
            function = StateReader(self.states.index(state))
        if not callable(function):
            raise ModelError(f"The sensor {name!r} must be a state's name or a function (x, p), got {function!r}.")
        if sensor.total:
            raise ModelError(
                f"The sensor {name!r} has total=True, which needs the equations of a pf.Model. In a black box, let "
                "step return a state that holds the total over that step."
            )
        return self._read_law(name, replace(sensor, expression=function))

    def __repr__(self) -> str:
        return f"BlackBox(states={list(self.states)}, parameters={list(self.parameters)}, sensors={list(self.sensors)})"
