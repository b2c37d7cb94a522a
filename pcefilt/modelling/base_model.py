"""What a model in SymPy and a black box have in common.

Users may change a model's attributes at any time, so no method runs the model that they hold. It runs the working copy
from `BaseModel._working`, which is checked, is never changed, and is replaced when the user's model changes.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import sympy as sp

from pcefilt.algebra.series.transforms import Transform
from pcefilt.algebra.variable import RandomVariable
from pcefilt.io.dosing import DOSE_COLUMNS
from pcefilt.modelling.autocorrelation import autocorrelated_laws
from pcefilt.modelling.doses import Dose
from pcefilt.modelling.events import Event
from pcefilt.modelling.levels import is_uncertain, positive_copy
from pcefilt.modelling.scalars import positive_float, read_interval
from pcefilt.modelling.sensor import Sensor
from pcefilt.modelling.symbols import ExpressionReader, by_name, names_of, real_symbol
from pcefilt.runtime.errors import ModelError

PLACEHOLDER = "(no state)"
"""The solvers need a state, so the working copy of a closed form has this one. It stays zero, and is never reported."""


class BaseModel:
    """The base of `Model` and `BlackBox`: the names of a model's quantities, its sensors and its bounds.

    Attributes
    ----------
    states, parameters, inputs : tuple of str
        The names, in the order that arrays of their values have.
    outputs : dict of str to formula or function
        The quantities that are computed from the states and reported beside them.
    sensors : dict of str to Sensor
        What each data column measures.
    bounds : dict of str to (float, float)
        The range of each state or parameter that has one. An open end is infinite.
    dt : float
        The time that one step of a map takes.
    """

    states: tuple[str, ...]
    parameters: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: dict[str, Any]
    sensors: dict[str, Sensor]
    bounds: dict[str, tuple[float, float]]
    diffusion: dict[str, Any]
    interpolation: str
    events: tuple[Event, ...] = ()
    doses: Mapping[int, Dose] = {}
    time: str | None = None
    is_discrete: bool = False
    dt: float = 1.0

    _ATTRIBUTES: ClassVar[tuple[str, ...]] = (
        "states",
        "parameters",
        "inputs",
        "outputs",
        "sensors",
        "bounds",
        "diffusion",
        "interpolation",
        "events",
        "doses",
        "time",
        "is_discrete",
        "dt",
    )
    """The attributes that are watched for changes."""

    _noise_priors: Mapping[str, RandomVariable] = {}
    """The prior of each parameter, such as ``diffusion[x]``, that was added for a noise given as a distribution."""

    _working_copy: Self
    """The working copy that was made when the attributes were last checked."""

    _stated: Self
    """A snapshot of the user's model, which only a working copy has. A later change is found by comparing with it."""

    @property
    def is_closed_form(self) -> bool:
        """Whether the model has no states."""
        return self.states in ((), (PLACEHOLDER,))

    @property
    def totals(self) -> tuple[str, ...]:
        """The names of the sensors that read a total. In `Rows`, a mark for each follows those of the `triggers`."""
        return tuple(name for name, sensor in self.sensors.items() if sensor.total)

    @property
    def triggers(self) -> tuple[str, ...]:
        """The inputs that set off events. In `Rows`, the inputs are followed by a mark for each: 1 where it does so."""
        names = [event.at for event in self.events if event.at in self.inputs]
        return tuple(dict.fromkeys([*names, "AMT"] if self.doses else names))

    @property
    def dose_inputs(self) -> tuple[str, ...]:
        """The columns of a dosing record, which are the last of the `inputs` if the model has doses."""
        return DOSE_COLUMNS if self.doses else ()

    @property
    def own_inputs(self) -> tuple[str, ...]:
        """The inputs that the user has declared."""
        return self.inputs[: len(self.inputs) - len(self.dose_inputs)]

    @property
    def has_events(self) -> bool:
        """Whether the states can jump, by events or by doses."""
        return bool(self.events or self.doses)

    @property
    def input_width(self) -> int:
        """The number of inputs and marks in a row of `Rows.inputs`."""
        return len(self.inputs) + len(self.triggers) + len(self.totals)

    def jump_expressions(self, ignored_trigger: str = "") -> list[sp.Basic]:
        """Return the expressions of the events and doses, except for those that the `ignored_trigger` sets off."""
        events = [event for event in self.events if event.at != ignored_trigger]
        expressions = [expression for event in events for expression in event.expressions]
        if ignored_trigger != "AMT":
            expressions += [formula for dose in self.doses.values() for formula in dose.formulas.values()]
        return expressions

    def depends_on(self, name: str) -> bool:
        """Tell whether anything in the model depends on an input. A black box is taken to depend on all of its own."""
        return True

    def link(self, name: str) -> Transform:
        """Return the link function of a state or parameter, which maps the real line into its bounds."""
        return Transform(*self.bounds.get(name, ()))

    def read(self, value: Any, where: str) -> sp.Expr:
        """Convert a user's formula to this model's symbols. `where` names the formula in an error."""
        return ExpressionReader({*self.states, *self.inputs, *self.outputs}, self.time or "t").read(value, where)

    def _changes_in_time(self, name: str) -> bool:
        """Tell whether a variable of a result is a state or an output, and so not a parameter."""
        working = self._working()
        return name in working.states or name in working.outputs

    def _working(self) -> Self:
        """Return the working copy, after checking any change to the attributes as the constructor would."""
        if self is not self._working_copy and not self._has_same_attributes(self._working_copy._stated):
            checked = self._copy()
            checked._initialise_again()
            self._adopt(checked)
        return self._working_copy

    def _users_model(self, given: BaseModel) -> BaseModel:
        """Return the model to show in a result: `given` unless it was changed after this working copy was made."""
        if given is not self and given._has_same_attributes(self._stated):
            return given
        return self._stated._copy()

    def _copy(self) -> Self:
        """Return a model that can be changed without changing this one."""
        other = copy.copy(self)
        for name, value in vars(self).items():
            if name in self._ATTRIBUTES and isinstance(value, dict):
                setattr(other, name, dict(value))
        return other

    def _has_same_attributes(self, checked: BaseModel) -> bool:
        return all(_is_same(getattr(self, name), getattr(checked, name)) for name in self._ATTRIBUTES)

    def _adopt(self, other: Self) -> None:
        """Take all attributes from `other`. A dict is updated in place, because the user may hold on to it."""
        for name, value in vars(other).items():
            held = getattr(self, name, None)
            if name in self._ATTRIBUTES and isinstance(held, dict) and isinstance(value, dict):
                held.clear()
                held.update(value)
            else:
                setattr(self, name, value)

    def _initialise_again(self) -> None:
        """Run the constructor on this object, with its attributes as the arguments."""
        raise NotImplementedError

    def _prepare_to_run(self) -> None:
        """Rewrite a new working copy into the form that the methods take."""

    def _check_dt(self) -> None:
        """Convert `dt` to a float, and refuse it in a model that is not a map."""
        self.dt = positive_float("dt", self.dt)
        if self.dt != 1 and not self.is_discrete:
            raise ModelError(
                f"dt={self.dt:g} is the time that one step of a map takes, but this model is not discrete. Leave it "
                "out. To fix the steps of an integrator, pass integrator=pf.RK4(dt)."
            )

    def _finish(self, bounds: Any) -> None:
        """Run the checks that all models share, and make the working copy. Every constructor ends with this."""
        names = (*self.states, *self.parameters, *self.inputs, *self.outputs)
        names_of(names, "states, parameters, inputs and outputs")
        for name in self.inputs:
            if name in self.sensors:
                raise ModelError(f"{name!r} names both an input and a sensor. Each needs its own data column.")
        pairs = by_name({} if bounds is None else bounds, self.states + self.parameters, "bounds")
        self.bounds = {name: read_interval(f"The bounds of {name!r}", pair) for name, pair in pairs.items()}

        working = self._copy()
        working._stated = self._copy()
        for model in (self, working, working._stated):
            model._working_copy = working
        working._prepare_to_run()
        for name, law in autocorrelated_laws(working.sensors).items():
            law.check_formula(name, [*self.states, *self.inputs, self.time])

    def _read_noise_law(self, name: str, sensor: Sensor, read: Callable[[Any, str], sp.Expr]) -> Sensor:
        """Return the sensor with the settings of its noise law in this model's symbols."""
        settings = sensor.noise.settings
        for key, value in settings.items():
            if is_uncertain(value):
                settings[key] = self._noise_parameter(f"{key}[{name}]", value)
            elif isinstance(value, sp.Expr):
                settings[key] = read(value, f"The {key} of {name!r}")
        return replace(sensor, noise=replace(sensor.noise, **settings))

    def _noise_parameter(self, name: str, distribution: Any) -> sp.Symbol:
        """Add a positive parameter that has its own prior, and return its symbol."""
        self._noise_priors = {**self._noise_priors, name: positive_copy(distribution, name)}
        return real_symbol(name)


def check_model(model: Any) -> None:
    """Refuse anything but a model, and check any change to its attributes."""
    if not isinstance(model, BaseModel):
        remedy = "Pass its `model` attribute." if hasattr(model, "model") else "Wrap the equations in pf.Model."
        raise ModelError(f"The model must be a pf.Model or a pf.BlackBox, got {model!r}. {remedy}")
    model._working()


def _is_same(value: Any, checked: Any) -> bool:
    """Compare an attribute with its checked value. The order of a dict counts, since it is that of the arrays."""
    if value is checked:
        return True
    if type(value) is not type(checked):  # an array or a random variable would not answer == with a bool
        return False
    if isinstance(value, dict):
        return list(value) == list(checked) and all(map(_is_same, value.values(), checked.values()))
    return value == checked
