"""Compiles a SymPy model into a workspace, and connects the integrator with its switches and events."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import cast

import numpy as np
import sympy as sp

from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.runtime.compilation import JIT_ENABLED
from pcefilt.runtime.errors import ModelError
from pcefilt.runtime.wording import worded
from pcefilt.solvers.codegen.dosing import free_states, train_table
from pcefilt.solvers.codegen.equations import Equations
from pcefilt.solvers.codegen.jumps import gauges, jump_slopes
from pcefilt.solvers.codegen.kernels import Kernel
from pcefilt.solvers.codegen.regimes import regime_kernel
from pcefilt.solvers.codegen.rounding import forced_sizes
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.process_noise import ProcessNoise
from pcefilt.solvers.stepping import crossings, doses, events, explicit, flow, implicit, lyapunov, orbits, switches
from pcefilt.solvers.stepping.adaptive import integrate_adaptively
from pcefilt.solvers.stepping.integrators import RK4, Implicit
from pcefilt.solvers.stepping.step_control import weigh_by_state
from pcefilt.solvers.stepping.vectors import STAGE_VECTORS
from pcefilt.solvers.workspace import Workspace, weakly

MAX_IMPLICIT_SIZE = 3000
"""The most coefficients of all states together that the implicit integrator factorises."""

_BLUR_OF_KINKS = 1e-14  # of a stretch: the rounding of the states blurs the time at which they pass a kink
_CALL_WORK = 20  # what a call of a kernel costs besides its own sums
_SLOWNESS = 1 if JIT_ENABLED else 1000


class ModelWorkspace(Workspace, ABC):
    """A workspace with the model's kernels. A subclass says what the columns are, and then calls `link_model`."""

    def __init__(self, dynamics: Dynamics, width: int, noise: ProcessNoise) -> None:
        super().__init__(dynamics, width, noise)
        self.equations = cast(Equations, dynamics.equations)
        self.symbols = self.equations.symbols
        self._width = width
        if dynamics.model.doses and dynamics.regimen is None:
            raise ModelError(
                "A model with doses= needs its whole dosing record, so it cannot be taken one step at a time. Use "
                "pf.assimilate or pf.propagate, and go on from their final state."
            )
        self._trains = dynamics.regimen.trains if dynamics.regimen else ()
        self._call_work = 0.0  # of the kernels that one evaluation of the derivative calls

    @abstractmethod
    def _kernel(self, expressions: tuple[sp.Expr, ...], are_rates: bool) -> Kernel:
        """Return a kernel that writes a row of `width` numbers for each expression."""

    @abstractmethod
    def _indicator_kernel(self, expressions: tuple[sp.Expr, ...]) -> tuple[Kernel, int]:
        """Return a kernel that evaluates expressions at all points or nodes, and the number of those."""

    @abstractmethod
    def at_points(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the `states` and the parameters at the points or nodes at which the model is evaluated."""

    def link_model(self, drift: tuple[sp.Expr, ...]) -> None:
        """Compile the rates, and nest the integrator in the layers that this model needs. `stepping` lists them."""
        size = self["vector_size"]
        self.reserve("stages", STAGE_VECTORS * size)
        self.evidence.reserve("vector", size)
        self.model.set(
            drift=self._with_infusions(self.compiled(drift, are_rates=True)),
        )
        self.model.set(derivative=self._derivative(), is_discontinuous=self.equations.is_discontinuous)
        work = round(_CALL_WORK + self._call_work) * _SLOWNESS  # a whole number, so that sums of it are exact
        self.effort.set(evaluation_work=work)
        stepper = self._stepper()
        self.control.set(stepper=stepper, integrate=self._with_events(self._with_switches(stepper)))

    def compiled(self, expressions: tuple[sp.Expr, ...], *, are_rates: bool = False) -> Callable[..., None]:
        """Return the function of a kernel, and reserve the memory that it needs. That of rates counts as work."""
        kernel = self._kernel(expressions, are_rates and not self["discrete"])
        nodes = self.tables["node_count"]
        self.model.reserve("values", len(expressions) * self._width)
        self.model.reserve("scratch", kernel.scratch_size(self._width, nodes))
        if are_rates:
            self._call_work += kernel.work(self._width, nodes, self.products["triple_count"])
        return kernel.function

    def _derivative(self) -> Callable[..., None]:
        if not self.noise["germs"]:
            return self.model["drift"]
        if not (self["discrete"] or self.equations.has_kinks):
            self._link_jacobian()
            return lyapunov.derivative_by_slopes
        self.noise.set(variances=self.compiled(self.equations.noise_variances, are_rates=True))
        self.model.reserve("values", 2 * self.states.size)
        return self.model["drift"] if self["discrete"] else lyapunov.derivative_by_secants

    def _link_jacobian(self) -> None:
        jacobian = self.equations.jacobian
        variances = self.equations.noise_variances if self.noise["germs"] else ()
        self.model.set(
            jacobian=self.compiled((*jacobian.values(), *variances), are_rates=True),
            entries=list(jacobian),
            entry_count=len(jacobian),
        )

    def _stepper(self) -> Callable[..., int]:
        """Return the function that crosses a smooth stretch by the user's integrator. A new scheme is linked here."""
        integrator = self.dynamics.integrator
        if self["discrete"]:
            return explicit.iterate_map
        if isinstance(integrator, RK4):
            return explicit.runge_kutta_4
        self.control.set(
            max_step=integrator.max_step,
            max_steps=integrator.max_steps,
            blur=_BLUR_OF_KINKS if self.equations.has_kinks else 0.0,
            weigh_errors=self._error_weights(),
            forced_sizes=np.zeros((len(self.states), 2)),
            find_forced_sizes=weakly(self._find_forced_sizes),
            prepare_implicit=weakly(self._prepare_implicit),
        )
        if isinstance(integrator, Implicit):
            self.control.set(always_stiff=True)
            self._prepare_implicit()
        else:
            self.control.set(explicit=explicit.dormand_prince, explicit_order=explicit.ORDER)
        self._link_indicators()
        return integrate_adaptively

    def _error_weights(self) -> Callable[..., None]:
        return weigh_by_state

    def _link_indicators(self) -> None:
        waves, phases, gaps = self.equations.indicators
        expressions = waves + phases + gaps
        if not expressions:
            return
        kernel, points = self._indicator_kernel(expressions)
        self.model.reserve("scratch", kernel.scratch_size(self._width, points))
        self.pulses.reserve("samples", 3 * len(expressions) * points)
        self.pulses.set(
            indicators=kernel.function,
            wave_stop=len(waves) * points,
            phase_stop=len(waves + phases) * points,
            count=len(expressions) * points,
        )

    def _with_switches(self, stepper: Callable[..., int]) -> Callable[..., int]:
        if not self.equations.switches:
            return stepper
        bounds, count = regime_kernel(self.equations.switches, self.symbols)
        self.switches.set(bounds=bounds, count=count, memory=np.zeros(switches.memory_size(count)))
        return switches.integrate_between_switches

    def _with_events(self, move: Callable[..., int]) -> Callable[..., int]:
        jumps = self.equations.events
        if not jumps:
            self.events.set(move=move)
            return self._with_doses(events.move_freely) if self._trains else move
        model = cast(SymbolicModel, self.dynamics.model)
        targets = [(number, model.states.index(name)) for number, jump in enumerate(jumps) for name in jump.event.jump]
        marks = {name: column for column, name in enumerate(model.triggers + model.totals, len(model.inputs))}
        between = crossings.integrate_with_conditions if self.equations.conditions else events.move_freely
        self.events.set(
            count=len(jumps),
            memory=np.zeros((events.MEMORY_ROWS, len(jumps))),
            move=move,
            move_between=self._with_doses(between) if self._trains else between,
            schedule=self.dynamics.schedule,
            schedule_count=len(self.dynamics.schedule),
            marks=[marks.get(jump.event.at, -1) for jump in jumps],
            values=self.compiled(self.equations.jump_values),
            targets=targets,
            target_count=len(targets),
        )
        if self.noise["germs"]:
            slopes = jump_slopes(jumps, self.symbols, self.equations.drift)
            self.events.set(
                slopes=self.compiled(tuple(slopes.values())), slope_places=list(slopes), slope_count=len(slopes)
            )
        if self.equations.conditions:
            self.events.set(
                gauges=self.compiled(gauges(jumps, model, self.symbols, self.equations.drift)),
                buffers=np.zeros(crossings.buffer_size(self["vector_size"], len(jumps))),
                watch=crossings.watch,
            )
        return events.integrate_with_events

    def _with_infusions(self, drift: Callable[..., None]) -> Callable[..., None]:
        self.doses.set(drift=drift, flows=np.zeros(self.states.size))
        return doses.drift_with_infusions if any(train.rate for train in self._trains) else drift

    def _with_doses(self, move: Callable[..., int]) -> Callable[..., int]:
        model = cast(SymbolicModel, self.dynamics.model)
        count = len(self._trains)
        self.doses.set(
            count=count,
            trains=train_table(model, self._trains),
            move=move,
            formulas=self.compiled(self.equations.dose_formulas),
            inputs=np.zeros(len(model.inputs)),
            no_slopes=np.zeros(len(model.inputs)),
            terms=np.zeros((count, doses.TERMS, self._width)),
            over=np.zeros(count),
            parameters=np.zeros(self.parameters.size + len(self.symbols.known)),
            known_count=len(self.symbols.known),
        )
        if self.equations.baseline:
            self.doses.set(baseline=self.compiled(self.equations.baseline))
        if any(train.steady for train in self._trains):
            self.doses.set(
                steady_state=doses.reach_steady_state,
                is_free=free_states(model),
                before=np.zeros(self.states.size),
                points=np.zeros(2 * self.states.size),
                memory=np.zeros(orbits.MEMORY_ROWS * self.states.size),
                search_outcomes=np.zeros(self._width),
            )
        return doses.integrate_with_doses

    def _prepare_implicit(self) -> None:
        """Compile the implicit method and the Jacobian, which most models never need."""
        if self.control["implicit"]:
            return
        block_count = self._width if self["pointwise"] else 1
        block_size = self.states.size // block_count
        size = max(block_size, self.noise_cov.size)
        if size > MAX_IMPLICIT_SIZE:
            raise ModelError(
                f"The model is stiff, and the implicit integrator would solve for {size:,} coefficients at once, past "
                f"its limit of {MAX_IMPLICIT_SIZE:,}. Lower the degree, use propagator=pf.Quadrature(), or use "
                f"{worded(python='integrator=pf.RK4(dt)', command='--dt')} with a short step."
            )
        self._link_jacobian()
        self.control.set(implicit=self._implicit_method(block_count, block_size))

    def _implicit_method(self, block_count: int, block_size: int) -> Callable[..., int]:
        self.factors.set(block_count=block_count, block_size=block_size)
        self.factors.reserve("blocks", block_count * (block_size + 1) * block_size)
        self.factors.reserve("noise_block", (self.noise_cov.size + 1) * self.noise_cov.size)
        self.control.set(implicit_order=implicit.ORDER)
        return implicit.kennedy_carpenter

    def _find_forced_sizes(self) -> None:
        """Size the rates that the time drives, once the integrator needs many steps. An expansion gives its mean."""
        symbols = self.symbols
        first = max(self.interval["piece_start"], self.interval["earliest"])
        span = min(self.interval["piece_stop"], self.interval["latest"]) - first
        time, inputs = self.known_at(first)
        unknowns = np.vstack([self.states, self.parameters])
        numbers = [time, *inputs, *(unknowns if self["pointwise"] else unknowns[:, 0]), *self.dynamics.known_values]
        names = map(str, [symbols.time, *symbols.inputs, *symbols.unknowns, *symbols.known])
        values = dict(zip(names, numbers, strict=False))  # the tables follow the known values
        sizes = self.control["forced_sizes"].reshape(-1, 2)
        for row, rate in enumerate(self.equations.drift):
            if rate.free_symbols & symbols.moving:
                sizes[row] = forced_sizes(rate.xreplace(self.equations.tables), symbols.states[row], values, span)

    def replay(self) -> np.ndarray:
        """Repeat the integration that has just failed, and return its last finite states."""
        derivative = self.model["derivative"]
        self.evidence.set(derivative=derivative)
        self.model.set(derivative=flow.watched_derivative)
        try:
            flow.replay(self.record)
        finally:
            self.model.set(derivative=derivative)
        return np.asarray(self.evidence["vector"][: self.states.size]).reshape(self.states.shape)
