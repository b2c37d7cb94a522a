"""A model written in SymPy."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import sympy as sp
from sympy.core.function import AppliedUndef

from pcefilt.io.dosing import DOSE_COLUMNS, takes_doses
from pcefilt.modelling.base_model import PLACEHOLDER, BaseModel
from pcefilt.modelling.diffusion import diffusion_by_state, read_amplitudes
from pcefilt.modelling.doses import check_doses, check_reserved_names, read_doses
from pcefilt.modelling.equation_forms import read_definitions, time_name
from pcefilt.modelling.events import Event, Read, check_no_chatter, check_times_are_constant, read_event
from pcefilt.modelling.levels import is_uncertain
from pcefilt.modelling.mechanics import matrix_equations, mechanical_system
from pcefilt.modelling.output_formulas import explicit_formulas
from pcefilt.modelling.printing import aligned_latex, equation_list, model_text
from pcefilt.modelling.sensor import Sensor
from pcefilt.modelling.symbols import (
    ExpressionReader,
    as_keys,
    as_speed,
    name_of,
    names_of,
    real_symbol,
    symbol_names,
)
from pcefilt.modelling.totals import add_totals
from pcefilt.runtime.errors import ModelError


class SymbolicModel(BaseModel):
    """The statement of a `Model` in SymPy: its equations, outputs, sensors and noise. The API adds its methods."""

    _ATTRIBUTES = (*BaseModel._ATTRIBUTES, "equations")

    _declared_parameters: tuple[str, ...] = ()
    """The names that were assigned to `parameters`. They come first, and stay even if no expression uses them."""

    _users_symbols: Mapping[str, sp.Symbol] = {}
    """The symbols as the user first wrote them, by name."""

    _input_functions: Mapping[str, Mapping[str, Any]] = {}
    """The assumptions of each input that was written as ``u(t)``. SymPy 1.13 cannot pickle the function itself."""

    def __init__(
        self,
        equations: Mapping[Any, Any] | Sequence[sp.Equality],
        *,
        observe: Mapping[Any, Any] | Sequence[Any] | None = None,
        outputs: Mapping[Any, Any] | None = None,
        time: Any = None,
        inputs: Sequence[Any] = (),
        interpolation: str = "hold",
        diffusion: Any = None,
        bounds: Mapping[Any, Any] | None = None,
        events: Sequence[Event] = (),
        doses: Any = None,
    ) -> None:
        if interpolation not in ("hold", "linear"):
            raise ModelError(f"interpolation must be 'hold' or 'linear', got {interpolation!r}.")
        self.interpolation = interpolation
        self._check_dt()
        given = read_definitions(equations, outputs, self.dt if self.is_discrete else None)
        input_keys = as_keys(inputs)
        self.states = names_of(given.states, "states")
        self.inputs = names_of(input_keys, "inputs")

        keys = [*given.states, *given.outputs, *input_keys]
        varying = set(map(name_of, keys))
        self.time = time_name(time, keys)
        if self.time in varying:
            raise ModelError(f"{self.time!r} is the time, so it cannot be a state, an input or an output as well.")
        reader = ExpressionReader(varying, self.time)
        reader.register([*keys, time])

        self.equations = _read_formulas(given.states, reader.read, "The equation of")
        self.outputs = _read_formulas(given.outputs, reader.read, "The output")
        self.sensors = self._read_sensors(observe, reader.read)
        self.diffusion = self._read_diffusion(diffusion, reader.read)
        listed = events if isinstance(events, list | tuple) else [events]
        self.events = tuple(read_event(event, reader.read, self.states, self.inputs) for event in listed)
        self.doses = read_doses(doses, reader.read, self.states)
        used = symbol_names([*self.expressions, *self.noise_expressions])
        if self.doses:
            check_reserved_names({*used, *self.states, *self.outputs})
            self.inputs = (*(name for name in self.inputs if name not in DOSE_COLUMNS), *DOSE_COLUMNS)
            varying.update(DOSE_COLUMNS)
        self.parameters = (
            *self._declared_parameters,
            *sorted(used - varying - {self.time, *self._declared_parameters}),
        )
        self._remember_symbols(reader, keys, input_keys)
        self._check_kind()
        self._finish(bounds)

    @classmethod
    def discrete(cls, equations: Mapping[Any, Any] | Sequence[sp.Equality], *, dt: float = 1.0, **options: Any) -> Self:
        """Make a map x ← f(x, p, u, t) + g·w, with standard normal w, that takes one step in each `dt` of time.

        In the equations, the time is that at which the step begins. A diffusion g is the standard deviation that each
        step adds. The other options are those of `Model`, except that a map takes no events, doses or totals. The rows
        of its data must lie a whole number of steps after the start.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> pf.Model.discrete({x: 2 * x}, dt=0.1).simulate({x: 1.0}, [0, 0.3])["x"].tolist()
        [1.0, 8.0]
        """
        model = cls.__new__(cls)
        model.is_discrete = True
        model.dt = dt
        cls.__init__(model, equations, **options)
        return model

    @classmethod
    def from_matrices(cls, states: Any, rates: Any, **options: Any) -> Self:
        """Make a model from SymPy column vectors of the states and of their rates, such as ``A * x + B * u``.

        It takes the options of `Model`.
        """
        return cls(matrix_equations(states, rates), **options)

    @classmethod
    def from_mechanics(cls, method: Any, **options: Any) -> Self:
        """Make a model from a `LagrangesMethod` or a `KanesMethod` of `sympy.physics.mechanics`.

        The states are its coordinates and its speeds. Lagrange's speed ``q.diff()`` has the name ``q'``. Other
        dynamic symbols are inputs, unless they are outputs. It takes the options of `Model`.
        """
        system = mechanical_system(method)
        outputs = names_of(options.get("outputs") or (), "outputs")
        options.setdefault("inputs", [symbol for symbol in system.inputs if symbol.name not in outputs])
        return cls(system.equations, **options)

    @property
    def expressions(self) -> list[sp.Basic]:
        """The equations, the outputs, and the expressions of the sensors, the events and the doses."""
        measured = [sensor.expression for sensor in self.sensors.values()]
        return [*self.equations.values(), *self.outputs.values(), *measured, *self.jump_expressions()]

    @property
    def noise_expressions(self) -> list[sp.Basic]:
        """The diffusions, and the expressions in the noise laws of the sensors."""
        in_laws = [expression for sensor in self.sensors.values() for expression in sensor.noise.expressions]
        return [*self.diffusion.values(), *in_laws]

    def depends_on(self, name: str) -> bool:
        return name in symbol_names([*self.expressions, *self.noise_expressions])

    def read(self, value: Any, where: str) -> sp.Expr:
        """Convert a user's formula to this model's symbols, with each output replaced by its formula."""
        return super().read(value, where).xreplace(explicit_formulas(self.outputs))

    def system(self) -> list[sp.Equality]:
        """Return the equations of the states and then those of the outputs, as SymPy objects.

        A model without states also has an equation for each sensor that is not an output.
        """
        self._working()
        formulas = dict(self.outputs)
        if not self.states:
            for name, sensor in self.sensors.items():
                formulas.setdefault(name, sensor.expression)
        rates = equation_list(self, {real_symbol(name): value for name, value in self.equations.items()})
        return rates + [sp.Eq(real_symbol(name), value, evaluate=False) for name, value in formulas.items()]

    def latex(self) -> str:
        """Return the equations of `system` as a LaTeX ``aligned`` environment."""
        return aligned_latex(self.system())

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"

    def __repr__(self) -> str:
        self._working()
        return model_text(self, self.equations)

    def _remember_symbols(self, reader: ExpressionReader, keys: Sequence[Any], input_keys: Sequence[Any]) -> None:
        """Keep what `_as_written` needs. A model that is checked again after a change keeps what it had."""
        in_keys = {symbol.name: symbol for key in keys if isinstance(key, sp.Basic) for symbol in key.free_symbols}
        self._users_symbols = {**in_keys, **reader.symbols, **self._users_symbols}
        functions = {key.name: key.func._kwargs for key in input_keys if isinstance(key, AppliedUndef)}
        self._input_functions = {**functions, **self._input_functions}

    def _as_written(self, name: str) -> sp.Expr:
        """Return the user's own symbol for a parameter, an input or the time, so that ``subs`` finds it."""
        if name in self._input_functions:
            return sp.Function(name, **self._input_functions[name])(self._as_written(self.time or "t"))
        return self._users_symbols.get(name, sp.Symbol(name))

    def _read_sensors(self, observe: Any, read: Read) -> dict[str, Sensor]:
        if observe is None:
            observe = [*self.states, *self.outputs]
        if isinstance(observe, list | tuple):
            names = names_of(as_speed(tuple(observe), self.states), "sensors")
            return {name: Sensor(real_symbol(name)) for name in names}
        if not isinstance(observe, Mapping):
            raise ModelError(f"observe must map data columns to expressions, such as {{'y': x}}, got {observe!r}.")
        sensors = {}
        for key, value in observe.items():
            name = name_of(as_speed(key, self.states))
            sensor = value if isinstance(value, Sensor) else Sensor(value)
            sensor = replace(sensor, expression=read(sensor.expression, f"The sensor {name!r}"))
            sensors[name] = self._read_noise_law(name, sensor, read)
        return sensors

    def _read_diffusion(self, diffusion: Any, read: Read) -> dict[str, Any]:
        given = diffusion_by_state(diffusion, self.states)
        for name, value in given.items():
            if is_uncertain(value):
                given[name] = self._noise_parameter(f"diffusion[{name}]", value)
        return read_amplitudes(given, read)

    def _check_kind(self) -> None:
        """Refuse an empty model, and what a map cannot have."""
        if not (self.states or self.outputs or self.sensors):
            raise ModelError(
                "The equations must map each state to its right-hand side, such as {x: -k * x}. A closed form needs "
                "no state, but something to compute: pf.Model({}, time=t, observe={'y': a * sp.exp(-k * t)})."
            )
        if self.is_discrete and self.events:
            raise ModelError("Events are for pf.Model(...). A map jumps anyway: write them into it with Piecewise.")
        if self.is_discrete and self.doses:
            raise ModelError("Doses are for pf.Model(...). In a map, add an input to the state.")
        if self.is_discrete and self.totals:
            raise ModelError(
                f"The sensor {self.totals[0]!r} reads a total, which is for pf.Model(...). In a map, read the amount "
                "of one step, or let a state add up the last few."
            )

    def _initialise_again(self) -> None:
        stated = self._working_copy._stated
        if self.states != stated.states:
            raise ModelError("A model's states follow from its equations. Change those instead.")
        if self.parameters != stated.parameters:
            self._declared_parameters = names_of(self.parameters, "parameters")
        SymbolicModel.__init__(
            self,
            _keyed_by_name(self.equations),
            observe=self.sensors,
            outputs=_keyed_by_name(self.outputs),
            time=self.time,
            inputs=self.inputs[: -len(DOSE_COLUMNS)] if takes_doses(self.inputs) else self.inputs,
            interpolation=self.interpolation,
            diffusion=self.diffusion,
            bounds=self.bounds,
            events=self.events,
            doses=self.doses,
        )

    def _prepare_to_run(self) -> None:
        """Replace the outputs by their formulas, and add the states that totals and a closed form need."""
        if self.outputs:
            self._substitute(explicit_formulas(self.outputs))
        for event in self.events:
            check_times_are_constant(event, self.parameters)
            check_no_chatter(event, self.equations, self.diffusion)
        check_doses(self.doses, self.states, self.bounds)
        add_totals(self)
        if not self.states:
            self.states = (PLACEHOLDER,)
            self.equations = {PLACEHOLDER: sp.S.Zero}

    def _substitute(self, formulas: Mapping[sp.Symbol, sp.Expr]) -> None:
        """Replace symbols by formulas in every expression."""
        self.equations = _substituted(self.equations, formulas)
        self.outputs = _substituted(self.outputs, formulas)
        self.diffusion = _substituted(self.diffusion, formulas)
        self.events = tuple(event.converted(lambda value: value.xreplace(formulas)) for event in self.events)
        self.doses = {key: dose.converted(lambda value: value.xreplace(formulas)) for key, dose in self.doses.items()}
        for name, sensor in self.sensors.items():
            law = replace(sensor.noise, **_substituted(sensor.noise.settings, formulas))
            self.sensors[name] = replace(sensor, expression=sensor.expression.xreplace(formulas), noise=law)


def _read_formulas(given: Mapping[Any, Any], read: Read, what: str) -> dict[str, sp.Expr]:
    return {name_of(key): read(value, f"{what} {name_of(key)!r}") for key, value in given.items()}


def _substituted(values: Mapping[str, Any], formulas: Mapping[sp.Symbol, sp.Expr]) -> dict[str, Any]:
    return {name: value.xreplace(formulas) if isinstance(value, sp.Basic) else value for name, value in values.items()}


def _keyed_by_name(formulas: Any) -> Any:
    """Let ``model.equations[x] = ...`` replace the entry that has the key ``"x"``."""
    if not isinstance(formulas, Mapping):
        return formulas
    return {name_of(key): value for key, value in formulas.items()}
