"""Makes the `Projection` of a model, which carries an expansion through it."""

from __future__ import annotations

from collections.abc import Sequence

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.algebra.polynomials.quadrature import rule_size
from pcefilt.algebra.polynomials.triples import has_many_triples
from pcefilt.algebra.series.transforms import Transform
from pcefilt.runtime.errors import ModelError
from pcefilt.solvers.base_projection import Projection
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.galerkin_projection import GalerkinProjection
from pcefilt.solvers.node_projection import NodeProjection
from pcefilt.solvers.propagators import MAX_TABLE_SIZE, Galerkin, NonIntrusive, Propagator, Quadrature

__all__ = ["Projection", "can_project", "check_can_project", "projection_of"]


def can_project(dynamics: Dynamics) -> bool:
    """Return whether the model has a Galerkin system."""
    return not dynamics.structure.galerkin_obstacle


def check_can_project(dynamics: Dynamics) -> None:
    """Refuse a model without a Galerkin system, for which the user has asked."""
    if not can_project(dynamics):
        raise ModelError(
            f"This model has no Galerkin system, as {dynamics.structure.galerkin_obstacle}. Forecasts and filters run "
            "such a model at points, if propagator=pf.Galerkin() is left out."
        )


def projection_of(
    dynamics: Dynamics,
    propagator: Propagator | None,
    basis: Basis,
    transforms: Sequence[Transform],
    unroll: bool = False,
) -> Projection:
    """Return the projection by a `propagator`, or by the model's default. `unroll` compiles for this basis alone.

    By default, quadrature takes the place of a Galerkin system that does not exist, or that would only cost more.
    """
    if isinstance(propagator, NonIntrusive):
        return NodeProjection(dynamics, propagator, basis, transforms)
    if not isinstance(propagator, Galerkin | None):
        raise ModelError(f"propagator must be pf.Galerkin(), pf.Quadrature() or pf.Regression(), got {propagator!r}.")
    if propagator is not None or (can_project(dynamics) and not _is_better_at_nodes(basis)):
        check_can_project(dynamics)
        return GalerkinProjection(dynamics, basis, transforms, unroll)
    return NodeProjection(dynamics, Quadrature(), basis, transforms)


def _is_better_at_nodes(basis: Basis) -> bool:
    """Return whether the degree is so high that triple products far outnumber nodes, and both have converged."""
    if basis.degree <= 2 or not has_many_triples(basis):
        return False
    return basis.size * rule_size(basis.families, basis.degree) <= MAX_TABLE_SIZE
