"""`Model.advance`: carries a random vector through a model on its own germs, as a filter by hand needs."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator, Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np

from pcefilt.algebra.polynomials.basis import basis_size, total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import new_germs
from pcefilt.algebra.series.transforms import IDENTITY
from pcefilt.algebra.variable import RandomVariable, as_variable
from pcefilt.forecasts.driver import located
from pcefilt.io.clock import Clock
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.inputs import InputTable, sets_off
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

_MOST_TERMS_UNASKED = 70  # for the terms of x beyond the default degree, which is degree 4 in four germs
_NO_INPUTS = np.zeros(0)


def advance(
    model: BaseModel, x: Any, start: Any, stop: Any, known: Any, degree: int | None, inputs: Any, integrator: Any
) -> RandomVariable:
    """Return the result of `Model.advance`."""
    model = _without_bounds(model._working())
    x = as_variable(x)
    start, stop = _checked_times(start, stop)
    values = _known_values(model, known, x.shape)
    prepared = _prepared(model, tuple(values), checked_integrator(integrator), threading.get_ident())
    dynamics = prepared.dynamics
    if values != dynamics.known:
        dynamics.change_known(values)

    noise_germs = new_germs([HERMITE] * dynamics.process_noise.germs)
    germs = x.germs + noise_germs
    if degree is None:
        degree = _default_degree(dynamics, x, len(germs))
    check_count("degree", degree)
    basis = total_degree_basis(tuple([germ.family for germ in germs]), degree)
    projection = prepared.projection_on(basis)

    # The states that gather a sensor's total come after the user's. They start at zero, and are not returned.
    rows = [*range(len(model._stated.states)), *range(len(model.states), len(dynamics.variables))]
    expansion = np.zeros((len(dynamics.variables), basis.size))
    expansion[rows] = x.coefficients_on(basis, germs)
    try:
        for interval in _intervals(dynamics, start, stop, inputs):
            expansion = projection.advance(expansion, interval)
    except DivergenceError as error:
        raise located(error) from None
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


def _known_values(model: BaseModel, known: Any, shape: tuple[int, ...]) -> dict[str, float]:
    """Check that `known` and a vector of this `shape` cover the model, and return the values of what it lacks."""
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

    states = model._stated.states
    unknown = [name for name in model.parameters if name not in values]
    if len(shape) <= 1 and math.prod(shape) == len(states) + len(unknown):
        return values
    needed = [name for name in unknown if name in _moving_parameters(model)]
    if len(shape) <= 1 and math.prod(shape) == len(states) + len(needed):
        return values | {name: 1.0 for name in unknown if name not in needed}  # Only the sensors have these.
    remedy = f" Give numbers for parameters as in known={{{needed[-1]!r}: 1.0}}." if needed else ""
    raise ModelError(
        f"x must be a vector of the states and then the unknown parameters, here {[*states, *needed]}, but it has the "
        f"shape {shape}.{remedy}"
    )


@lru_cache(maxsize=16)
def _moving_parameters(model: BaseModel) -> set[str]:
    """Return the parameters on which the user's states depend."""
    if not isinstance(model, SymbolicModel):
        return set(model.parameters)
    events = [expression for event in model.events for expression in event.expressions]
    return symbol_names([*map(model.equations.get, model._stated.states), *model.diffusion.values(), *events])


def _default_degree(dynamics: Dynamics, x: RandomVariable, germs: int) -> int:
    """Return the degree of a filter, or that of `x` if it is higher and cheap. A linear model needs only the second."""
    own = max(int(x.basis.degrees[x._rows.any(axis=0)].max(initial=0)), 1)
    if dynamics.has_linear_drift:
        return own
    while basis_size(germs, own) > _MOST_TERMS_UNASKED and own > 1:
        own -= 1
    return max(own, Discretisation().default_degree(dynamics, germs))


def _intervals(dynamics: Dynamics, start: float, stop: float, inputs: Any) -> Iterator[Interval]:
    """Yield the intervals between the changes of the inputs. They hold the events after `start`, and up to `stop`."""
    model = dynamics.model
    dynamics.check_interval(start, stop)
    if inputs is None and not model.input_width and not model.is_discrete:
        if stop > start:
            yield Interval(start, stop, _NO_INPUTS, _NO_INPUTS)
        return
    table = InputTable.read(model, inputs, Clock())
    if sets_off(model, table.values[np.isinf(table.times)]).any():
        raise DataError(
            f"The inputs {list(model.triggers)} set off events, and a constant does not say whether that is at the "
            "start or at the stop. Give them in a table by time."
        )
    setting = Setting(start, start, known=dynamics.known, is_after_schedule=True)
    timeline = plan_times(model, setting, np.array([stop]), table, reads_totals=False)
    rows = timeline.rows.after_start(start, timeline.start_inputs)
    for row in np.flatnonzero((timeline.times > start) & (np.diff(rows.times) > 0)):
        yield Interval(rows.times[row], rows.times[row + 1], rows.inputs[row], rows.inputs[row + 1])
