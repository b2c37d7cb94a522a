"""Prepares a tangent model for the solvers, with what they can take over from the model itself."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import cast

import sympy as sp

from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.solvers.codegen.equations import Equations, equations_of
from pcefilt.solvers.codegen.scalar_code import FiniteOrZero, Sliding
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.sensitivities.derivatives import DirectionalDerivative
from pcefilt.solvers.sensitivities.tangent_model import tangent_model, tangent_starts


class TangentEquations(Equations):
    """The expressions of a tangent model. They number their symbols as the `original` equations do."""

    has_tangents = True

    def __init__(self, model: SymbolicModel, uncertain: tuple[str, ...], original: Equations) -> None:
        super().__init__(model, uncertain, {})
        self._original = original
        self._before_links = original._before_links  # The changes have no pulses of their own.

    @cached_property
    def is_discontinuous(self) -> bool:
        """Whether the rate of a state is discontinuous. That of a change is so at any kink, but cannot chatter."""
        return self._original.is_discontinuous

    @cached_property
    def drift_at_points(self) -> tuple[sp.Expr, ...]:
        """The drift, which is NaN while a state slides along a jump. The tangent model does not hold there."""

        def undefined(rate: sp.Expr, above: sp.Expr, below: sp.Expr, *others: sp.Expr) -> sp.Expr:
            return Sliding(rate, sp.nan, sp.nan, *others)

        own = tuple(rate.replace(Sliding, undefined) for rate in self._original.drift_at_points)
        return own + self.drift[len(own) :]

    @cached_property
    def jacobian(self) -> dict[tuple[int, int], sp.Expr]:
        """The entries of J and then of its change H, in the Jacobian [[J, 0], [H, J]]. The second J is left out."""
        changes: dict[sp.Symbol, sp.Expr] = {}
        for symbols in (self.symbols.states, self.symbols.parameters):
            changes |= dict(zip(symbols, symbols[len(symbols) // 2 :], strict=False))
        derivative = DirectionalDerivative(changes)
        half = len(self.symbols.states) // 2
        entries = dict(self._original.jacobian)
        for (row, column), slope in self._original.jacobian.items():
            if derivative(slope) != 0:
                entries[half + row, column] = FiniteOrZero(derivative(slope))
        return entries


@dataclass(kw_only=True)
class TangentDynamics(Dynamics):
    """The `Dynamics` of a tangent model."""

    tangent_equations: TangentEquations

    @cached_property
    def equations(self) -> TangentEquations:
        return self.tangent_equations


def tangent_dynamics(dynamics: Dynamics, *, in_own_units: bool = False) -> TangentDynamics:
    """Return the tangent of some `dynamics`. `in_own_units` it has no bounds, and has the starts."""
    model = cast(SymbolicModel, dynamics.model)
    drops_bounds = in_own_units and not all(link.is_identity for link in dynamics.links)
    tangent, equations = _prepared(model, dynamics.uncertain, tuple(dynamics.sensor_noise.items()), drops_bounds)
    starts = tangent_starts(dynamics.starts, dynamics.variables) if in_own_units else ()
    return TangentDynamics(tangent, dynamics.known, dynamics.integrator, starts=starts, tangent_equations=equations)


@lru_cache(maxsize=16)
def _prepared(
    model: SymbolicModel, uncertain: tuple[str, ...], noise: tuple[tuple[str, sp.Expr], ...], drops_bounds: bool
) -> tuple[SymbolicModel, TangentEquations]:
    if drops_bounds:
        model = model._copy()
        model.bounds = {}
    original = equations_of(model, uncertain, dict(noise))
    tangent = tangent_model(model, original.known_names, uncertain, dict(noise))
    return tangent, TangentEquations(tangent, tangent.parameters[len(original.known_names) :], original)
