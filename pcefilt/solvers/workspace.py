"""Builds the context of a `Dynamics`: its buffers, its compiled kernels and its integrator."""

from __future__ import annotations

import math
import weakref
from typing import Protocol

import numpy as np
import sympy as sp

from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.runtime.errors import ModelError
from pcefilt.solvers.codegen.equations import Equations
from pcefilt.solvers.codegen.jumps import gauges, jump_slopes
from pcefilt.solvers.codegen.kernels import Kernel
from pcefilt.solvers.codegen.regimes import regime_kernel
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.rounding import forced_sizes
from pcefilt.solvers.stepping import crossings, events, explicit, flow, implicit, process_noise
from pcefilt.solvers.stepping.context import EXPRESSIONS, ContextOwner
from pcefilt.solvers.stepping.integrators import RK4, Implicit
from pcefilt.solvers.stepping.step_control import STAGE_VECTORS, allow_by_state
from pcefilt.solvers.stepping.switches import integrate_between_switches

MAX_IMPLICIT_SIZE = 3000
"""The most coefficients of all states together that the implicit integrator factorises."""

_STEPS_WITH_EXPLICIT_TIME = 10  # so that a pulse in time is not stepped over unseen


class Compiler(Protocol):
    """`pointwise_kernel` or `galerkin_kernel`, with its other arguments given."""

    def __call__(self, expressions: tuple[sp.Expr, ...], *, are_rates: bool) -> Kernel: ...


class Workspace(ContextOwner):
    """A context for rows of `width` numbers.

    Attributes
    ----------
    states, parameters, noise_cov, readings : ndarray
        Views of the buffers that compiled code reads and writes.
    """

    def __init__(self, dynamics: Dynamics, width: int) -> None:
        model, states = dynamics.model, len(dynamics.model.states)
        noisy, self.dynamics, self.implicit_method = bool(model.diffusion), dynamics, implicit.kennedy_carpenter
        self.error_control = allow_by_state
        thorough = dynamics.precise and dynamics.equations is not None
        super().__init__(
            states=states,
            variables=len(dynamics.variables),
            reading_count=dynamics.reading_count,
            input_count=len(model.inputs),
            mark_count=model.input_width - len(model.inputs),
            width=width,
            vector_size=states * (width + states * noisy),
            noisy=noisy,
            discrete=model.is_discrete,
            step=model.dt,  # an integrator sets its own
            splits_noise=noisy and not model.is_discrete and not dynamics.has_linear_drift,
            noise_varies=dynamics.equations is None or not dynamics.equations.has_constant_noise,
            interpolates=model.interpolation == "linear",
            tolerance=dynamics.tolerance,
            noise_tolerance=0.002 if thorough else 0.02,
            most_pieces=1024 if thorough else 16,
            probed_pieces=256 if thorough else 0,
            covariance_tolerance=dynamics.tolerance if dynamics.has_linear_drift else max(dynamics.tolerance, 1e-4),
        )
        vector = self.attach("vector", np.zeros(self.record.vector_size))
        self.states = vector[: states * width].reshape(states, width)
        self.noise_cov = vector[states * width :].reshape(states * noisy, states)
        self.parameters = self.attach("parameters", np.zeros((len(dynamics.uncertain), width)))
        self.readings = self.attach("readings", np.zeros((dynamics.reading_count, width)))
        self.inputs = self.attach("inputs", np.zeros(len(model.inputs)))
        self.input_slopes = self.attach("input_slopes", np.zeros(len(model.inputs)))
        self.final_inputs = self.attach("final_inputs", np.zeros(model.input_width))

    def install(self, equations: Equations, compiler: Compiler) -> None:
        """Compile the model's expressions with `compiler`, and connect the integrator."""
        self._equations, self._compiler = equations, compiler
        self.attach("known", self.dynamics.known_values)
        self.attach("pairs", equations.noise_pairs, np.int64)
        self.set(jumps=equations.jumps, pair_count=len(equations.noise_pairs))
        self.reserve("evidence", self.record.vector_size)
        self.reserve("stages", STAGE_VECTORS * self.record.vector_size)
        self._link_kernel("drift", equations.drift_at_points if self.record.pointwise else equations.drift)
        if not equations.noisy:
            self.set(derivative=self.record.drift)
        elif equations.is_smooth and not self.dynamics.model.is_discrete:
            self._link_jacobian()
            self.link("derivative", process_noise.derivative_by_slopes, EXPRESSIONS)
        else:
            self.reserve("entry_values", 2 * self.states.size + len(equations.noise_pairs) * self.record.width)
            self._link_kernel("noise_variances", equations.noise_variances)
            self.link("derivative", process_noise.derivative_by_secants, EXPRESSIONS)
        if self.record.discrete:
            self.set(derivative=self.record.drift)
        self._link_integrator()
        self.set(integrate=self.record.stepper)
        if equations.switches:
            kernel, self.record.regime_count = regime_kernel(equations.switches, equations.symbols, equations.moving)
            self.link("regime_bounds", kernel, EXPRESSIONS)
            self.reserve("regimes", 2 + 3 * self.record.regime_count)
            self.link("integrate", integrate_between_switches)
        if equations.events:
            self._link_events()

    def _link_events(self) -> None:
        equations, model, jumps = self._equations, self.dynamics.model, self._equations.events
        assert isinstance(model, SymbolicModel)
        targets = [(number, model.states.index(name)) for number, jump in enumerate(jumps) for name in jump.event.jump]
        marks = {name: column for column, name in enumerate(model.triggers + model.totals, len(model.inputs))}
        slopes = jump_slopes(jumps, equations.symbols, equations.drift) if equations.noisy else {}
        self.set(jump_count=len(jumps), jump_row_count=len(targets), jump_entry_count=len(slopes))
        self.set(schedule_count=len(self.dynamics.schedule), without_events=self.record.integrate)
        self.attach("schedule", self.dynamics.schedule)
        self.attach("jump_targets", targets, np.int64)
        self.attach("jump_marks", [marks.get(jump.event.at, -1) for jump in jumps], np.int64)
        self.attach("jump_entries", list(slopes), np.int64)
        self.reserve("event_memory", events.MEMORY_ROWS * len(jumps))
        self.reserve("entry_values", max(len(targets), len(slopes)) * self.record.width)
        self._link_kernel("jump_values", equations.jump_values)
        if equations.noisy:
            self._link_kernel("jump_slopes", tuple(slopes.values()))
        if equations.conditions:
            room = self.record.vector_size + crossings.GAUGES * len(jumps)
            self.reserve("event_room", int(crossings.ROOMS) * room)
            self._link_kernel("gauges", gauges(jumps, model, equations.symbols, equations.drift))
            self.link("watch", crossings.watch)
        self.link("between_times", crossings.integrate_with_conditions if equations.conditions else events.move_freely)
        self.link("integrate", events.integrate_with_events)

    def replay(self) -> None:
        """Repeat a `flow.solve` that failed, to leave its last finite vector in ``evidence``."""
        record, derivative = self.record, self.record.derivative
        self.arrays["vector"][:] = self.arrays["evidence"][: record.vector_size]
        self.set(watched=derivative)
        self.link("derivative", flow.watched_derivative, EXPRESSIONS)
        flow.solve(record, record.piece_start, record.piece_stop)
        self.set(derivative=derivative)

    def link_sensors(self) -> None:
        if "measure" not in self._functions:
            self._link_kernel("measure", self._equations.readings)

    def _link_kernel(self, name: str, expressions: tuple[sp.Expr, ...]) -> None:
        are_rates = name in ("drift", "jacobian", "noise_variances") and not self.record.discrete
        kernel = self._compiler(expressions, are_rates=are_rates)
        self.reserve("scratch", kernel.term_rows * self.record.width + kernel.node_rows * self.record.node_count)
        self.link(name, kernel.function, EXPRESSIONS)

    def _link_jacobian(self) -> None:
        equations = self._equations
        self.set(entry_count=len(equations.jacobian))
        self.attach("entries", list(equations.jacobian), np.int64)
        self.reserve("entry_values", len(equations.linearisation) * self.record.width)
        self._link_kernel("jacobian", equations.linearisation)

    def _link_integrator(self) -> None:
        integrator = self.dynamics.integrator
        if self.dynamics.model.is_discrete:
            self.link("stepper", process_noise.iterate_map)
            return
        if isinstance(integrator, RK4):
            self.set(step=integrator.dt)
            self.link("stepper", explicit.runge_kutta_4)
            return
        workspace = weakref.proxy(self)
        self.link("allow", self.error_control)
        self.attach("forced_sizes", np.zeros((len(self.states), 2)))
        self.hook("find_forced_sizes", lambda: workspace._find_forced_sizes())
        probes_time = self._equations.uses_time and math.isinf(integrator.max_step)
        self.set(step=integrator.max_step, max_steps=integrator.max_steps)
        self.set(least_steps=_STEPS_WITH_EXPLICIT_TIME if probes_time else 1)
        if isinstance(integrator, Implicit):
            self._prepare_implicit()
            self.set(stepper=self.record.implicit)
        else:
            self.hook("prepare_implicit", lambda: workspace._prepare_implicit())
            self.link("stepper", explicit.dormand_prince)

    def _find_forced_sizes(self) -> None:
        """The integrator asks for these once it needs many steps. An expansion is taken at its mean."""
        record = self.record
        symbols = self._equations.symbols
        elapsed = max(record.piece_start, record.earliest)
        unknowns = np.vstack([self.states, self.parameters])
        values = {
            **dict(zip(symbols.unknowns, unknowns if record.pointwise else unknowns[:, 0], strict=True)),
            **dict(zip(symbols.known, self.dynamics.known_values[: len(symbols.known)], strict=True)),
            **dict(zip(symbols.inputs, self.inputs + elapsed * self.input_slopes, strict=True)),
            symbols.time: record.start + elapsed,
        }
        span = min(record.piece_stop, record.latest) - elapsed
        self.arrays["forced_sizes"][:] = forced_sizes(self._equations, values, span).ravel()

    def _prepare_implicit(self) -> None:
        """Compile the implicit integrator and the Jacobian, which most models never need."""
        if self.record.implicit:
            return
        size = max(len(self.states) if self.record.pointwise else self.states.size, self.noise_cov.size)
        if size > MAX_IMPLICIT_SIZE:
            raise ModelError(
                f"The model is stiff, and the implicit integrator would solve for {size:,} coefficients at once, "
                f"past its limit of {MAX_IMPLICIT_SIZE:,}. Lower the degree, use propagator=pf.Quadrature(), or "
                "use integrator=pf.RK4(dt) with a short step."
            )
        self._link_jacobian()
        self.link("implicit", self.implicit_method)
