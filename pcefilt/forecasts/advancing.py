"""`Model.advance`: carries a random vector through a model on its own germs, as a filter by hand needs."""

from __future__ import annotations

import math
import threading
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.basis import highest_degree, total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import families_of, new_germs, setting_on
from pcefilt.algebra.series.transforms import IDENTITY
from pcefilt.algebra.variable import RandomVariable, as_variable, stack
from pcefilt.forecasts.driver import located
from pcefilt.forecasts.state import State
from pcefilt.io.clock import Clock
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.inputs import InputTable, sets_off
from pcefilt.modelling.instants import is_same_instant
from pcefilt.modelling.planning import plan_times
from pcefilt.modelling.setting import Setting
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.symbols import name_of, symbol_names
from pcefilt.runtime.errors import DataError, DivergenceError, ModelError, check_count, suggestion
from pcefilt.runtime.options import real_float
from pcefilt.solvers.discretisation import Discretisation
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.projection import projection_of
from pcefilt.solvers.solver import Interval
from pcefilt.solvers.stepping.integrators import Integrator, checked_integrator

_MOST_TERMS_UNASKED = 70
"""Without `degree`, the degree of x is kept only up to this many terms, which is degree 4 in four germs."""

_NO_INPUTS = np.zeros(0)


def advance(
    model: BaseModel,
    x: Any,
    start: Any,
    stop: Any,
    known: Any,
    degree: int | None,
    inputs: Any,
    integrator: Any,
    events_at_start: bool | None,
) -> RandomVariable:
    """Return the result of `Model.advance`."""
    model = _without_bounds(model._working())
    start, stop = _checked_times(start, stop)
    values = _known_values(model, known)
    if isinstance(x, State):
        values = {name: value for name, value in x.known.items() if name in model.parameters} | values
        setting = x.setting
        x = _as_vector(model, x, values)
    else:
        x = as_variable(x)
        setting = setting_on(x.germs)
    values = _covering_values(model, values, x.shape)
    prepared = _prepared(model, tuple(values), checked_integrator(integrator), threading.get_ident())
    dynamics = prepared.dynamics
    if values != dynamics.known:
        dynamics.change_known(values)
    step = _step(dynamics, setting, start, stop, inputs, events_at_start)

    noise_germs = new_germs([HERMITE] * dynamics.process_noise.germs)
    germs = x.germs + noise_germs
    if degree is None:
        degree = _default_degree(dynamics, x, len(germs))
    check_count("degree", degree)
    basis = total_degree_basis(families_of(germs), degree)
    projection = prepared.projection_on(basis)

    # The states that gather a sensor's total come after the user's. They start at zero, and are not returned.
    rows = [*range(len(model._stated.states)), *range(len(model.states), len(dynamics.variables))]
    expansion = np.zeros((len(dynamics.variables), basis.size))
    expansion[rows] = x.coefficients_on(basis, germs)
    try:
        for interval in step.intervals:
            expansion = projection.advance(expansion, interval)
    except DivergenceError as error:
        raise located(error) from None
    if step.end is not None:  # The germs outlast an update and a rebase, so the next step finds it there.
        germs = tuple([replace(germ, setting=step.end) for germ in germs])
    return RandomVariable.from_coefficients(expansion[rows].reshape(*x.shape, basis.size), basis, germs)


@lru_cache(maxsize=16)
def _without_bounds(model: BaseModel) -> BaseModel:
    """Return the model without its bounds, since a user's vector is in its own units and may reach past them."""
    if not model.bounds:
        return model
    free = model._stated._copy()
    free.bounds = {}
    return free._working()


class _Prepared:
    """Dynamics whose `known` values are changed from call to call, and their projections onto the last few bases."""

    def __init__(self, model: BaseModel, known: tuple[str, ...], integrator: Integrator) -> None:
        self.dynamics = Dynamics(model, dict.fromkeys(known, 1.0), integrator)
        transforms = (IDENTITY,) * len(self.dynamics.variables)
        self.projection_on = lru_cache(maxsize=4)(partial(projection_of, self.dynamics, None, transforms=transforms))


@lru_cache(maxsize=8)
def _prepared(model: BaseModel, known: tuple[str, ...], integrator: Integrator, thread: int) -> _Prepared:
    """Keep what a loop needs at every step. Each `thread` has its own, since a projection has working memory."""
    return _Prepared(model, known, integrator)


def _checked_times(start: Any, stop: Any) -> tuple[float, float]:
    first = real_float(start)
    last = real_float(stop)
    if not math.isfinite(last - first):
        raise DataError(f"start and stop must be finite numbers on the model's time axis, got {start!r} and {stop!r}.")
    if last < first:
        raise DataError(f"advance goes forward in time, but stop={last:g} is before start={first:g}.")
    return first, last


def _known_values(model: BaseModel, known: Any) -> dict[str, float]:
    """Check the argument `known`, and return its numbers by name."""
    if not isinstance(known, Mapping | None):
        raise ModelError(f"known must be a mapping from parameters to numbers, such as {{'k': 4.0}}, got {known!r}.")
    values = {}
    for key, given in (known or {}).items():
        name = name_of(key)
        value = real_float(given)
        if name not in model.parameters:
            raise ModelError(f"known has {name!r}, which is not a parameter. {suggestion(name, model.parameters)}")
        if not math.isfinite(value):
            raise ModelError(f"known needs a number for {name!r}, got {given!r}. Put an uncertain parameter into x.")
        values[name] = value
    return values


def _as_vector(model: BaseModel, state: State, known: Mapping[str, float]) -> RandomVariable:
    """Return the model's states and its unknown parameters, out of a `state` that may have more."""
    parameters = [name for name in model.parameters if name not in known]
    needed = [*model._stated.states, *(name for name in parameters if name in _state_parameters(model))]
    missing = [name for name in needed if name not in state]
    if missing:
        raise ModelError(
            f"The state has {list(state)}, but the model also needs {missing}. Give parameters in known=, or pass a "
            "vector, as from pf.stack."
        )
    if all(name in state for name in parameters):
        needed = [*model._stated.states, *parameters]
    return stack([state[name] for name in needed])


def _covering_values(model: BaseModel, values: dict[str, float], shape: tuple[int, ...]) -> dict[str, float]:
    """Check that the known `values` and a vector of this `shape` cover the model, and return the values to use.

    A parameter that only the sensors have may be missing from both. It gets an arbitrary value.
    """
    states = model._stated.states
    unknown = [name for name in model.parameters if name not in values]
    if len(shape) <= 1 and math.prod(shape) == len(states) + len(unknown):
        return values
    needed = [name for name in unknown if name in _state_parameters(model)]
    if len(shape) <= 1 and math.prod(shape) == len(states) + len(needed):
        return values | {name: 1.0 for name in unknown if name not in needed}
    remedy = f" Give numbers for parameters as in known={{{needed[-1]!r}: 1.0}}." if needed else ""
    raise ModelError(
        f"x must be a vector of the states and then the unknown parameters, here {[*states, *needed]}, but it has the "
        f"shape {shape}.{remedy}"
    )


@lru_cache(maxsize=16)
def _state_parameters(model: BaseModel) -> set[str]:
    """Return the parameters on which the user's states depend."""
    if not isinstance(model, SymbolicModel):
        return set(model.parameters)
    events = [expression for event in model.events for expression in event.expressions]
    return symbol_names([*map(model.equations.get, model._stated.states), *model.diffusion.values(), *events])


def _default_degree(dynamics: Dynamics, x: RandomVariable, germs: int) -> int:
    """Return the degree of a filter, or that of `x` if it is higher and cheap. A linear model needs only the second."""
    own = max(x._used_degree, 1)
    if dynamics.has_linear_drift:
        return own
    return max(highest_degree(germs, own, _MOST_TERMS_UNASKED), Discretisation().default_degree(dynamics, germs))


class _Step(NamedTuple):
    """The intervals between the changes of the inputs, and for a model with events the setting at their `end`."""

    intervals: list[Interval]
    end: Setting | None = None


def _step(
    dynamics: Dynamics, reached: Setting | None, start: float, stop: float, inputs: Any, events_at_start: bool | None
) -> _Step:
    """Plan the way from `start` to `stop`. `reached` is the setting at which the last call left the vector, if any."""
    model = dynamics.model
    dynamics.check_interval(start, stop)
    if not isinstance(events_at_start, bool | np.bool_ | None):
        raise ModelError(f"events_at_start must be True or False, got {events_at_start!r}.")
    if inputs is None and not (model.input_width or model.is_discrete or model.events):
        return _Step([Interval(start, stop, _NO_INPUTS, _NO_INPUTS)] if stop > start else [])
    table = InputTable.read(model, inputs, Clock())
    if sets_off(model, table.values[np.isinf(table.times)]).any():
        raise DataError(
            f"The inputs {list(model.triggers)} set off events, and a constant does not say whether that is at the "
            "start or at the stop. Give them in a table by time."
        )

    if reached is not None and not is_same_instant(start, reached.time):
        reached = None
    skips_start = events_at_start is not None and not events_at_start
    setting = Setting(start, start, inputs={} if reached is None else reached.inputs, is_after_schedule=skips_start)
    if reached is not None and events_at_start is None:
        setting = reached
    timeline = plan_times(model, replace(setting, known=dynamics.known), np.array([stop]), table, reads_totals=False)
    has_events_at_start = timeline.start.solver_time < setting.solver_time
    if has_events_at_start and reached is None and events_at_start is None:
        raise DataError(
            f"An event falls at start={start:g}, and x could hold before it or after it. Pass events_at_start=True if "
            "it has yet to happen, as for a prior, or False if x includes it. A loop can pass "
            "events_at_start=(step == 0)."
        )

    rows = timeline.rows.after_start(timeline.start.solver_time, timeline.start_inputs)
    is_crossed = np.diff(rows.times) > 0
    if skips_start:
        is_crossed &= timeline.times > start
    intervals = [
        Interval(rows.times[row], rows.times[row + 1], rows.inputs[row], rows.inputs[row + 1])
        for row in np.flatnonzero(is_crossed)
    ]
    if not model._stated.events:
        return _Step(intervals)
    end = timeline.setting(timeline.reported[-1])
    return _Step(intervals, replace(end, inputs={name: end.inputs[name] for name in model.triggers}))
