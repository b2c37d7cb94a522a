"""Explains why a propagation failed."""

from __future__ import annotations

from pcefilt.errors import DivergenceError
from pcefilt.integration.context import DONE, SENSOR_NOT_FINITE, TOO_MANY_STEPS
from pcefilt.integration.integrators import RK4
from pcefilt.propagation.dynamics import Dynamics


def check_outcome(outcome: int, dynamics: Dynamics, time: float) -> None:
    if outcome != DONE:
        raise DivergenceError(likely_cause(outcome, dynamics), time)


def likely_cause(outcome: int, dynamics: Dynamics) -> str:
    if outcome == SENSOR_NOT_FINITE:
        return (
            "A sensor or its noise is not finite. It probably takes the logarithm or root of a state that the "
            "estimate lets go negative: give that state bounds, such as bounds={x: (0, None)}. If a state is zero at "
            "the start and the first row is later than that, say when the prior holds with t0."
        )
    if outcome == TOO_MANY_STEPS:
        return (
            "The integrator ran out of steps. If the model is stiff use integrator=pf.Implicit(); if the times are "
            "far apart raise its max_steps, or add times in between."
        )
    causes = [
        "a prior is wide enough to reach values at which the model blows up or is undefined (narrow it; under a root "
        "or in a denominator, write sympy.Max(x, 0) for a state x that may come close to zero)"
    ]
    if isinstance(dynamics.integrator, RK4) and not dynamics.model.is_discrete:
        causes.insert(
            0,
            f"the step dt={dynamics.integrator.dt:g} is too long (shorten it, or for a stiff model use pf.Implicit())",
        )
    if bounded := [name for name in dynamics.model.states if name in dynamics.model.bounds]:
        causes.append(f"the equations drive one of {', '.join(bounded[:6])} onto its bound (drop that bound)")
    return f"The states stopped being finite. Most likely {', or '.join(causes)}."
