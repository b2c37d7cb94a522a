"""The Galerkin projection of a SymPy model, which integrates the coefficients' own equations in compiled code."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.algebra.series.transforms import Transform
from pcefilt.runtime.errors import DivergenceError
from pcefilt.solvers.base_projection import Projection
from pcefilt.solvers.codegen.galerkin_kernels import galerkin_kernel, node_kernel
from pcefilt.solvers.codegen.kernels import Kernel
from pcefilt.solvers.codegen.triple_tables import all_groups, half_groups, mirror_terms, triple_table, triples_by_term
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.failures import explain_failure
from pcefilt.solvers.model_workspace import ModelWorkspace
from pcefilt.solvers.propagators import GALERKIN, Quadrature
from pcefilt.solvers.stepping import flow, products
from pcefilt.solvers.stepping.context import FAILED_IN_PYTHON
from pcefilt.solvers.stepping.nodes import pack_transforms

# A caller may count polls as its measure of effort, so there is one for every 128 explicit steps.
_EVALUATIONS_PER_POLL = 768
_MOST_POLL_WORK = 1e8  # a tenth of a second


class _GalerkinWorkspace(ModelWorkspace):
    """A workspace whose columns are the terms of a basis."""

    def __init__(self, dynamics: Dynamics, basis: Basis, transforms: tuple[Transform, ...], unroll: bool) -> None:
        super().__init__(dynamics, basis.size, dynamics.process_noise)
        self._unrolled_basis = basis if unroll else None
        self._basis = basis
        self.products.set(triple_count=len(triple_table(basis)[1]), **triples_by_term(basis)._asdict())
        needs_no_conversion = transforms == dynamics.links + (Transform(),) * len(self.parameters)
        watches_unknowns = sp.Tuple(*self.equations.indicators).has(*self.symbols.unknowns)
        if watches_unknowns or not (needs_no_conversion and self.equations.is_polynomial):
            self._link_quadrature(basis, transforms)
        self.link_model(self.equations.drift)
        poll_work = min(_EVALUATIONS_PER_POLL * self.effort["evaluation_work"], _MOST_POLL_WORK)
        self.effort.set(poll_work=poll_work, next_poll=poll_work)

    def _link_quadrature(self, basis: Basis, transforms: tuple[Transform, ...]) -> None:
        design = Quadrature().design(basis)
        nodes = len(design.weights)
        conversions, curves = pack_transforms(transforms, self.dynamics.links)
        self.model.reserve("scratch", nodes)
        self.tables.set(
            node_count=nodes,
            to_nodes=design.polynomials,
            from_nodes=design.polynomials * design.weights,
            parameter_nodes=np.zeros((len(self.parameters), nodes)),
            conversions=conversions,
            curves=curves,
        )

    def _kernel(self, expressions: tuple[sp.Expr, ...], are_rates: bool) -> Kernel:
        kernel = galerkin_kernel(expressions, self.symbols, self._unrolled_basis, are_rates=are_rates)
        if kernel.reads_triple_tables and not self.products["multiply"]:
            self._link_products(self._basis)
        return kernel

    def _link_products(self, basis: Basis) -> None:
        self.products.part("all_groups").set(**all_groups(basis)._asdict())
        self.products.part("half_groups").set(**half_groups(basis)._asdict())
        self.products.reserve("lanes", products.BLOCKS * products.LANES * basis.size)
        self.products.set(
            multiply=products.multiply,
            finish=products.finish,
            mirror=mirror_terms(basis),
            rows=np.zeros(products.LANES),
        )

    def _indicator_kernel(self, expressions: tuple[sp.Expr, ...]) -> tuple[Kernel, int]:
        return node_kernel(expressions, self.symbols), max(self.tables["node_count"], 1)

    def at_points(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nodes = self.tables["node_count"]
        if not nodes:  # a polynomial is defined for all unknowns, so their means will do
            return states[:, :1], self.parameters[:, :1]
        to_nodes = np.asarray(self.tables["to_nodes"]).reshape(-1, nodes)
        return states @ to_nodes, np.asarray(self.tables["parameter_nodes"]).reshape(-1, nodes)


class GalerkinProjection(Projection):
    """Polynomial parts use the triple products of the basis, and the rest a quadrature inside the kernel.

    With `unroll`, the kernels are compiled for this basis alone, if it is small.
    """

    method = GALERKIN
    workspace: _GalerkinWorkspace

    def __init__(self, dynamics: Dynamics, basis: Basis, transforms: Sequence[Transform], unroll: bool) -> None:
        workspace = _GalerkinWorkspace(dynamics, basis, tuple(transforms), unroll)
        super().__init__(workspace, basis, transforms, flow.galerkin_move)

    def link_sensors(self) -> None:
        workspace = self.workspace
        if not workspace.flow["sense"]:
            workspace.model.set(measure=workspace.compiled(workspace.equations.readings))
            workspace.flow.set(sense=flow.galerkin_sense)

    def failure(self, time: float) -> DivergenceError:
        status = self.workspace["status"]
        if status == FAILED_IN_PYTHON:
            return super().failure(time)
        return DivergenceError(explain_failure(status, self.workspace), time)
