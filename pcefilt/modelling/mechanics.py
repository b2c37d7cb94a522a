"""First-order equations from SymPy's matrices and from `sympy.physics.mechanics`."""

from __future__ import annotations

from typing import Any

import sympy as sp

from pcefilt.modelling.symbols import name_of
from pcefilt.runtime.errors import ModelError


def matrix_equations(states: Any, rates: Any) -> list[sp.Equality]:
    try:
        left, right = sp.Matrix(states), sp.Matrix(rates)
    except (TypeError, ValueError):
        raise ModelError(f"The states and rates must be SymPy column vectors, got {states!r} and {rates!r}.") from None
    if min(left.shape) != 1 or min(right.shape) != 1 or len(left) != len(right):
        raise ModelError(
            f"The states and rates must be vectors of one length, got the shapes {left.shape} and {right.shape}."
        )
    return [sp.Eq(state, rate, evaluate=False) for state, rate in zip(left, right, strict=True)]


def mechanical_equations(method: Any) -> tuple[dict[Any, sp.Expr], list[sp.Expr]]:
    """The equations, with the derivative of a coordinate ``q(t)`` as the state ``q'``, and the inputs."""
    from sympy.physics.mechanics import KanesMethod, LagrangesMethod, find_dynamicsymbols

    if not isinstance(method, KanesMethod | LagrangesMethod):
        raise ModelError(f"from_mechanics takes a LagrangesMethod or a KanesMethod, got {method!r}.")
    if isinstance(method, LagrangesMethod) and method.eom is None:
        method.form_lagranges_equations()
    try:
        mass, forcing = method.mass_matrix_full, method.forcing_full
    except ValueError:
        raise ModelError("The KanesMethod has no equations yet. Call its kanes_equations(bodies, loads).") from None
    states = [*method.q, *method.u]
    rates = mass.LUsolve(forcing)[: len(states), :]  # the rest are the multipliers of constraints
    if isinstance(method, KanesMethod):
        rates = rates.xreplace(method.kindiffdict())
    keys = [f"{name_of(state)}'" if isinstance(state, sp.Derivative) else state for state in states]
    return dict(zip(keys, rates, strict=True)), sorted(find_dynamicsymbols(rates) - set(states), key=str)
