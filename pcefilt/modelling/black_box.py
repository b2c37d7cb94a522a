"""A model given as a Python function."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import sympy as sp

from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.equation_forms import as_output_mapping
from pcefilt.modelling.scalars import positive_float
from pcefilt.modelling.sensor import Sensor
from pcefilt.modelling.symbols import by_name, name_of, names_of
from pcefilt.runtime.errors import ModelError, suggestion

Function = Callable[[np.ndarray, np.ndarray], Any]


def absent_function(*arguments: Any) -> NoReturn:
    """Raise an error in place of a black box's function, which a saved file does not hold."""
    raise ModelError("A file does not hold a black box's functions. Pass the model again: pf.load(path, model=...).")


@dataclass(frozen=True)
class StateReader:
    """The function of a sensor that measures a state as it is."""

    name: str
    place: int

    def __call__(self, states: np.ndarray, parameters: np.ndarray) -> float:
        return float(states[self.place])


@dataclass(frozen=True)
class OutputReader:
    """The function of a sensor that measures an output as it is."""

    name: str
    function: Function

    def __call__(self, states: np.ndarray, parameters: np.ndarray) -> Any:
        return self.function(states, parameters)


class BlackBoxModel(BaseModel):
    """The statement of a `BlackBox`: its functions, and the names of their arguments. The API adds its methods."""

    _ATTRIBUTES = (*BaseModel._ATTRIBUTES, "step")

    interpolation = "hold"

    def __init__(
        self,
        step: Callable[..., Any],
        *,
        states: Sequence[Any],
        parameters: Sequence[Any] = (),
        inputs: Sequence[Any] = (),
        observe: Mapping[Any, Any] | Sequence[Any] | None = None,
        outputs: Mapping[Any, Function] | None = None,
        diffusion: Mapping[Any, float] | None = None,
        bounds: Mapping[Any, Any] | None = None,
        discrete: bool = False,
        dt: float = 1.0,
    ) -> None:
        if not callable(step):
            raise ModelError(f"step must be a function step(x, p, t0, t1), got {step!r}.")
        self.step = step
        self.is_discrete = discrete
        self.dt = dt
        self._check_dt()
        self.states = names_of(states, "states")
        if not self.states:
            raise ModelError("A black box needs at least one state. For a static problem, use pf.invert.")
        self.parameters = names_of(parameters, "parameters")
        self.inputs = names_of(inputs, "inputs")
        self.outputs = _read_outputs(outputs)
        self.sensors = self._read_sensors(observe)
        amplitudes = by_name({} if diffusion is None else diffusion, self.states, "diffusion")
        self.diffusion = {name: positive_float(f"The diffusion of {name!r}", each) for name, each in amplitudes.items()}
        self._finish(bounds)

    def __repr__(self) -> str:
        names = {"states": self.states, "parameters": self.parameters, "outputs": self.outputs, "sensors": self.sensors}
        if not self.outputs:
            del names["outputs"]
        return f"BlackBox({', '.join(f'{title}={list(each)}' for title, each in names.items())})"

    def read(self, value: Any, where: str) -> sp.Expr:
        expression = super().read(value, where)
        for symbol in expression.free_symbols:
            if symbol.name in self.outputs:
                raise ModelError(
                    f"{where} uses the output {symbol.name!r}, but that of a black box is a Python function, which a "
                    "formula cannot hold. Write the formula in the states and parameters."
                )
        return expression

    def _read_sensors(self, observe: Any) -> dict[str, Sensor]:
        if observe is None:
            observe = [*self.states, *self.outputs]
        if isinstance(observe, list | tuple):
            observe = {name: name for name in names_of(observe, "sensors")}
        if not isinstance(observe, Mapping):
            raise ModelError(f"observe must map data columns to names or functions (x, p), got {observe!r}.")
        return {name_of(key): self._read_sensor(name_of(key), value) for key, value in observe.items()}

    def _read_sensor(self, name: str, value: Any) -> Sensor:
        sensor = value if isinstance(value, Sensor) else Sensor(value)
        if sensor.total:
            raise ModelError(
                f"The sensor {name!r} reads a total, which needs the equations of a pf.Model. In a black box, let "
                "step return a state that holds the total over that step."
            )
        sensor = replace(sensor, expression=self._sensor_function(name, sensor.expression))
        return self._read_noise_law(name, sensor, self.read)

    def _sensor_function(self, sensor: str, measured: Any) -> Function:
        """Return the function ``(x, p)`` of a sensor that was given as one, or as a state's or output's name."""
        # A reader is looked up again by its name, as the model may have changed since it was made.
        if isinstance(measured, StateReader | OutputReader | sp.Symbol):
            measured = measured.name
        if callable(measured):
            return measured
        if not isinstance(measured, str):
            raise ModelError(f"The sensor {sensor!r} must be a state's name or a function (x, p), got {measured!r}.")
        if measured in self.states:
            return StateReader(measured, self.states.index(measured))
        if measured in self.outputs:
            return OutputReader(measured, self.outputs[measured])
        hint = suggestion(measured, [*self.states, *self.outputs])
        raise ModelError(f"The sensor {sensor!r} reads the unknown state {measured!r}. {hint}")

    def _initialise_again(self) -> None:
        if self.interpolation != "hold":
            raise ModelError(f"A black box holds its inputs, so its interpolation cannot be {self.interpolation!r}.")
        if self.has_events:
            raise ModelError("A black box takes no events. Let its step function make the jumps.")
        BlackBoxModel.__init__(
            self,
            self.step,
            states=self.states,
            parameters=self.parameters,
            inputs=self.inputs,
            observe=self.sensors,
            outputs=self.outputs,
            diffusion=self.diffusion,
            bounds=self.bounds,
            discrete=self.is_discrete,
            dt=self.dt,
        )


def _read_outputs(outputs: Any) -> dict[str, Function]:
    functions = {name_of(key): function for key, function in as_output_mapping(outputs).items()}
    for name, function in functions.items():
        if isinstance(function, sp.Basic) or not callable(function):
            raise ModelError(f"The output {name!r} of a black box must be a function (x, p), got {function!r}.")
    return functions
