"""First-order equations from SymPy's matrices and from `sympy.physics.mechanics`."""

from __future__ import annotations

from typing import Any, NamedTuple

import sympy as sp

from pcefilt.modelling.symbols import name_of, names_of
from pcefilt.runtime.errors import ModelError


class MechanicalSystem(NamedTuple):
    """The rate of each coordinate and speed, and the other dynamic symbols, which are inputs."""

    equations: dict[Any, sp.Expr]
    inputs: list[sp.Expr]


def matrix_equations(states: Any, rates: Any) -> dict[Any, sp.Expr]:
    """Map each entry of a vector of states to the entry of a vector of rates."""
    try:
        left = sp.Matrix(states)
        right = sp.Matrix(rates)
    except (TypeError, ValueError):
        raise ModelError(f"The states and rates must be SymPy column vectors, got {states!r} and {rates!r}.") from None
    if min(left.shape) != 1 or min(right.shape) != 1 or len(left) != len(right):
        raise ModelError(
            f"The states and rates must be vectors of one length, got the shapes {left.shape} and {right.shape}."
        )
    names_of(list(left), "states")  # a dict would drop a repeated state unseen
    return dict(zip(left, right, strict=True))


def mechanical_system(method: Any) -> MechanicalSystem:
    """Solve the equations of motion for the rates. The derivative of a coordinate ``q(t)`` becomes the state ``q'``."""
    from sympy.physics.mechanics import KanesMethod, LagrangesMethod, find_dynamicsymbols

    if not isinstance(method, KanesMethod | LagrangesMethod):
        raise ModelError(f"from_mechanics takes a LagrangesMethod or a KanesMethod, got {method!r}.")
    if isinstance(method, LagrangesMethod) and method.eom is None:
        method.form_lagranges_equations()
    try:
        mass = method.mass_matrix_full
        forcing = method.forcing_full
    except ValueError:
        raise ModelError("The KanesMethod has no equations yet. Call its kanes_equations(bodies, loads).") from None
    states = [*method.q, *method.u]
    rates = mass.LUsolve(forcing)[: len(states), :]  # the rest are the multipliers of constraints
    if isinstance(method, KanesMethod):
        rates = rates.xreplace(method.kindiffdict())
    keys = [f"{name_of(state)}'" if isinstance(state, sp.Derivative) else state for state in states]
    inputs = sorted(find_dynamicsymbols(rates) - set(states), key=str)
    return MechanicalSystem(dict(zip(keys, rates, strict=True)), inputs)
