"""Works out the initial values that follow from the parameters, at many points."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
import sympy as sp

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.algebra.series.transforms import Transform, by_row
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.instants import tick
from pcefilt.modelling.starts import Start, balances, names_in, orbit_period
from pcefilt.modelling.symbols import real_symbol
from pcefilt.runtime.errors import DivergenceError
from pcefilt.solvers.codegen.galerkin_plan import polynomial_degree
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.orbits import Orbits
from pcefilt.solvers.propagators import Quadrature
from pcefilt.solvers.settling import Settling


def are_affine(model: BaseModel, starts: tuple[Start, ...], variables: Collection[str]) -> bool:
    """Return whether the initial values are affine in the `variables`."""
    if (starts and starts[0].periods and model.events) or orbit_period(starts):
        return False
    unknowns = frozenset(map(real_symbol, variables))
    expressions = [*(start.formula for start in starts), *balances(model, starts)]
    return all(polynomial_degree(expression, unknowns) in (0, 1) for expression in expressions)


def started_values(
    dynamics: Dynamics,
    values: np.ndarray,
    t0: float,
    inputs: np.ndarray,
    settling: Settling | None = None,
    orbits: Orbits | None = None,
) -> np.ndarray:
    """Return the ``(variables, points)`` `values`, in their own units, with the initial values that follow from them.

    Where an initial value does not exist, or lies outside its bounds, it is NaN.
    """
    starts = dynamics.starts
    if not starts:
        return values
    model = dynamics.model
    named = {**dynamics.known, **dict(zip(model.inputs, inputs, strict=False)), model.time or "": t0 - tick(t0)}
    periods = starts[0].periods
    if periods:
        named |= dict(periods[0].inputs)
    named |= dict(zip(dynamics.variables, values, strict=True))
    rows = dynamics.start_formulas.rows
    values = values.copy()
    values[rows] = dynamics.start_formulas(named, values.shape[1])
    if periods:
        values[rows] = (settling or Settling(dynamics))(values, t0, inputs)[rows]
    if orbit_period(starts):
        values[rows] = (orbits or Orbits(dynamics))(values)[rows]
    return values


def started_states(
    dynamics: Dynamics, states: np.ndarray, parameters: np.ndarray, t0: float, inputs: np.ndarray
) -> np.ndarray:
    """Return the `states` of a `Solver` with their initial values. One that is missing is a `DivergenceError`."""
    if not dynamics.starts:
        return states
    links = dynamics.links
    values = started_values(dynamics, np.vstack([by_row(links, states), parameters]), t0, inputs)
    check_started(dynamics, values, DivergenceError)
    return by_row([link.inverse for link in links], values[: len(links)])


def with_starts(
    dynamics: Dynamics,
    expansion: np.ndarray,
    basis: Basis,
    transforms: Sequence[Transform],
    t0: float,
    inputs: np.ndarray,
) -> np.ndarray:
    """Return an expansion in the prior's coordinates, with the projections of the initial values that follow."""
    if not dynamics.starts:
        return expansion
    design = Quadrature().design(basis)
    points = dynamics.at_points(expansion @ design.polynomials, transforms, at_prior=True)
    rows = [dynamics.variables.index(start.name) for start in dynamics.starts]
    expansion = expansion.copy()
    expansion[rows] = design.fit(started_states(dynamics, *points, t0, inputs)[rows])
    return expansion


def check_started(dynamics: Dynamics, values: np.ndarray, error: type[Exception]) -> None:
    """Raise an `error` that explains the first initial value that is NaN. States of rest come first, as causes."""
    for start in sorted(dynamics.starts, key=lambda start: not start.is_steady):
        failed = np.isnan(values[dynamics.variables.index(start.name)])
        if failed.any():
            raise error(_why_not_started(dynamics, start, values[:, failed.argmax()]))


def _why_not_started(dynamics: Dynamics, failed: Start, point: np.ndarray) -> str:
    values = {**dynamics.known, **dict(zip(dynamics.variables, point, strict=True))}
    used = (names_in(dynamics.model, dynamics.starts) & values.keys()) - {start.name for start in dynamics.starts}
    at = " at " + ", ".join(f"{name} = {values[name]:.6g}" for name in sorted(used)) if used else ""
    formula = sp.sstr(failed.formula, full_prec=False)
    if failed.periods:
        return f"The model does not come to rest before the start{at}. It may oscillate, or grow without end."
    if failed.period:
        return (
            f"No orbit of the period {failed.period:g} was found from the guess {formula} of {failed.name!r}{at}. The "
            "model may grow without end, or have a rhythm of its own. A state that only accumulates needs a number."
        )
    if failed.is_steady:
        return (
            f"No steady state of {failed.name!r} was found from the guess {formula}{at}. The equations must have an "
            "isolated one, strictly inside any bounds. Change the guess or the prior."
        )
    return f"The start {formula} of {failed.name!r} is undefined or not inside its bounds{at}. Change it, or the prior."
