"""A model on one basis: moves an expansion through time, and predicts its measurements."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.algebra.polynomials.quadrature import rule_size
from pcefilt.algebra.polynomials.triples import has_many_triples
from pcefilt.algebra.series.transforms import Transform
from pcefilt.runtime.errors import DivergenceError, ModelError
from pcefilt.solvers.codegen.equations import Equations
from pcefilt.solvers.codegen.kernels import galerkin_kernel
from pcefilt.solvers.codegen.products import triple_table
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.failures import likely_cause
from pcefilt.solvers.points import Interval, points_of
from pcefilt.solvers.propagators import MAX_TABLE_SIZE, Galerkin, NonIntrusive, Propagator, Quadrature
from pcefilt.solvers.starts import started_states
from pcefilt.solvers.stepping import flow
from pcefilt.solvers.stepping.context import DONE, FAILED_IN_PYTHON
from pcefilt.solvers.stepping.nodes import pack_transforms
from pcefilt.solvers.stepping.process_noise import advance_with_noise
from pcefilt.solvers.workspace import Workspace


class System:
    """The coefficient dynamics, callable from Python and, through ``workspace.record``, from compiled filters.

    An expansion has a row per variable of the dynamics and a column per term of `basis`. A parameter is in the
    coordinate of its transform. A state is too while ``at_prior``, and from then on in that of its link. If the
    model has process noise, the last germs, one per state, are Hermite germs that take it up.
    """

    def __init__(self, dynamics: Dynamics, basis: Basis, transforms: Sequence[Transform]) -> None:
        self.dynamics, self.basis, self.transforms = dynamics, basis, tuple(transforms)
        self.links = tuple(dynamics.model.link(name) for name in dynamics.model.states)
        self.workspace = Workspace(dynamics, basis.size)
        self.expansion = self.workspace.attach("expansion", np.zeros((len(self.transforms), basis.size)))
        self._last_failure: DivergenceError | None = None
        self.workspace.set(noise_column=1 + len(basis.families) - len(self.links))
        if dynamics.model.diffusion:
            self.workspace.attach("noise_powers", basis.indices[:, -len(self.links) :], np.int64)

    @property
    def runs(self) -> int:
        """How often the model has been run over an interval at a point."""
        return 0

    @property
    def forced_steps(self) -> bool:
        return bool(self.workspace.record.forced_steps)

    @property
    def pieces_needed(self) -> int:
        """In how many pieces the last interval had to take up its process noise."""
        return int(self.workspace.record.pieces_needed)

    def advance(
        self, expansion: np.ndarray, interval: Interval, *, at_prior: bool = False, pieces: int = 0
    ) -> np.ndarray:
        """The expansion at the end of an interval of positive length. Without `pieces`, it finds out how many."""
        self.expansion[:] = expansion
        self.workspace.set(at_prior=at_prior, pieces=pieces)
        if flow.advance(self.workspace.record, interval.start, interval.stop, interval.inputs, interval.final_inputs):
            raise self.failure(interval.stop)
        return self.expansion.copy()

    def observe(self, expansion: np.ndarray, time: float, inputs: np.ndarray, *, at_prior: bool = False) -> np.ndarray:
        """The expansions of the sensors; then of their noise variances, if any depends on the state."""
        self.link_sensors()
        self.expansion[:] = expansion
        self.workspace.set(at_prior=at_prior)
        if flow.observe(self.workspace.record, time, inputs):
            raise self.failure(time)
        return self.workspace.readings.copy()

    def link_sensors(self) -> None:
        """Make ``flow.observe`` ready. Propagation alone never compiles the sensors."""

    def failure(self, time: float) -> DivergenceError:
        """The error for the last outcome."""
        status = self.workspace.record.status
        if self._last_failure is None or status != FAILED_IN_PYTHON:
            return DivergenceError(likely_cause(status, self.workspace), time)
        self._last_failure.time = time
        return self._last_failure

    def _report(self, action: Callable[[], None]) -> None:
        """A failure becomes an outcome, so that a filter can try again with a narrower spread."""
        try:
            action()
            self.workspace.set(status=DONE)
        except DivergenceError as error:
            self._last_failure = error
            self.workspace.set(status=FAILED_IN_PYTHON)

    def _start(self) -> None:
        time, inputs = float(self.workspace.record.start), self.workspace.inputs
        self.expansion[:] = with_starts(self.dynamics, self.expansion, self.basis, self.transforms, time, inputs)

    def _link_flow(self, function: Callable[..., int]) -> None:
        if self.dynamics.starts:
            system = weakref.proxy(self)
            self.workspace.hook("python_start", lambda: system._report(system._start))
            self.workspace.link("plain_flow", function)
            function = flow.started_flow
        self.workspace.link("flow", function)
        self.workspace.link("advance", advance_with_noise if self.dynamics.model.diffusion else function)


def with_starts(
    dynamics: Dynamics,
    expansion: np.ndarray,
    basis: Basis,
    transforms: Sequence[Transform],
    t0: float,
    inputs: np.ndarray,
) -> np.ndarray:
    """An expansion in the prior's coordinates, with the projections of the starts that follow from the rest of it."""
    if not dynamics.starts:
        return expansion
    design, expansion = Quadrature().design(basis), expansion.copy()
    points = dynamics.at_points(expansion @ design.polynomials, transforms, at_prior=True)
    rows = [dynamics.variables.index(start.name) for start in dynamics.starts]
    expansion[rows] = design.fit(started_states(dynamics, *points, t0, inputs)[rows])
    return expansion


class _GalerkinSystem(System):
    def __init__(
        self,
        dynamics: Dynamics,
        equations: Equations,
        basis: Basis,
        transforms: Sequence[Transform],
        unroll: bool,
    ) -> None:
        super().__init__(dynamics, basis, transforms)
        workspace, (triples, values) = self.workspace, triple_table(basis)
        workspace.set(triple_count=len(values))
        workspace.attach("triples", triples, np.int64)
        workspace.attach("triple_values", values)
        parameters = self.transforms[len(self.links) :]
        plain = self.transforms[: len(self.links)] == self.links and all(each.is_identity for each in parameters)
        if not (plain and equations.is_polynomial):
            design = Quadrature().design(basis)
            workspace.set(node_count=len(design.weights))
            workspace.attach("to_nodes", design.polynomials)
            workspace.attach("from_nodes", design.polynomials * design.weights)
            conversions, curves = pack_transforms(self.transforms, self.links)
            workspace.attach("transforms", conversions)
            workspace.attach("curves", curves)
            workspace.reserve("parameter_nodes", len(parameters) * len(design.weights))
            workspace.reserve("scratch", len(design.weights))
        workspace.install(
            equations, partial(galerkin_kernel, symbols=equations.symbols, basis=basis if unroll else None)
        )
        self._link_flow(flow.galerkin_flow)

    def link_sensors(self) -> None:
        if not self.workspace.record.sense:
            self.workspace.link_sensors()
            self.workspace.link("sense", flow.galerkin_sense)


class _NonIntrusiveSystem(System):
    """Compiled code calls back into Python, which runs the model at the nodes of a design."""

    def __init__(
        self, dynamics: Dynamics, propagator: NonIntrusive, basis: Basis, transforms: Sequence[Transform]
    ) -> None:
        super().__init__(dynamics, basis, transforms)
        self._design = propagator.design(basis)
        self._points = points_of(dynamics, self._design.weights, propagator.executor, updated=not dynamics.precise)
        system = weakref.proxy(self)
        self.workspace.hook("python_flow", lambda: system._report(system._flow))
        self.workspace.hook("python_sense", lambda: system._report(system._sense))
        self._link_flow(flow.python_flow)
        self.workspace.link("sense", flow.python_sense)

    @property
    def runs(self) -> int:
        return self._points.runs

    @property
    def forced_steps(self) -> bool:
        return self._points.forced_steps

    def _at_nodes(self) -> tuple[np.ndarray, np.ndarray]:
        coordinates, at_prior = self.expansion @ self._design.polynomials, bool(self.workspace.record.at_prior)
        return self.dynamics.at_points(coordinates, self.transforms, at_prior=at_prior)

    def _flow(self) -> None:
        workspace = self.workspace
        record = workspace.record
        start, stop, first, last = map(float, (record.start, record.stop, record.piece_start, record.piece_stop))
        interval = Interval(start, stop, workspace.inputs, workspace.final_inputs)
        states, workspace.noise_cov[:] = self._points.flow(*self._at_nodes(), interval, (first, last))
        self.expansion[: len(states)] = self._design.fit(states)

    def _sense(self) -> None:
        time = float(self.workspace.record.start)
        self.workspace.readings[:] = self._design.fit(
            self._points.sense(*self._at_nodes(), time, self.workspace.inputs)
        )


def _is_better_at_nodes(basis: Basis) -> bool:
    """At a high degree the triple products outnumber the nodes by far, and both ways have converged."""
    if basis.degree <= 2 or not has_many_triples(basis):
        return False
    return basis.size * rule_size(basis.families, basis.degree) <= MAX_TABLE_SIZE


def build_system(
    dynamics: Dynamics,
    propagator: Propagator | None,
    basis: Basis,
    transforms: Sequence[Transform],
    *,
    unroll: bool = False,
) -> System:
    """The `System` of a propagator; None picks the model's default. `unroll` compiles for this basis alone."""
    equations = dynamics.equations
    if propagator is None:
        propagator = Quadrature() if equations is None else Galerkin()
    if propagator == Galerkin() and equations is not None and (equations.may_slide or equations.runs_singly):
        propagator = Quadrature()
    if propagator == Galerkin() and equations is not None and _is_better_at_nodes(basis):
        propagator = Quadrature()
    if isinstance(propagator, NonIntrusive):
        return _NonIntrusiveSystem(dynamics, propagator, basis, transforms)
    if not isinstance(propagator, Galerkin):
        raise ModelError(f"propagator must be pf.Galerkin(), pf.Quadrature() or pf.Regression(), got {propagator!r}.")
    if equations is None:
        raise ModelError("A black box has no equations to project. Use propagator=pf.Quadrature() or pf.Regression().")
    return _GalerkinSystem(dynamics, equations, basis, transforms, unroll)
