"""The Galerkin system of a model in symbols. It follows the same plan as the compiled kernel."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import count, permutations
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from pcefilt.algebra.expectation import Expectation, SpelledExpectation
from pcefilt.algebra.polynomials.basis import Basis, basis_size, total_degree_basis
from pcefilt.algebra.polynomials.germs import creation_ranks
from pcefilt.algebra.polynomials.triples import symmetric_triples
from pcefilt.algebra.series.transforms import Transform
from pcefilt.algebra.symbolic import basis_in_sympy
from pcefilt.forecasts.start import initial_state, started
from pcefilt.forecasts.state import ModelState
from pcefilt.modelling.events import Event
from pcefilt.modelling.instants import is_before
from pcefilt.modelling.printing import aligned_latex
from pcefilt.modelling.prior import Prior
from pcefilt.modelling.schedule import known_times
from pcefilt.modelling.setting import Setting
from pcefilt.modelling.starts import names_in
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.symbols import real_symbol, symbol_names
from pcefilt.runtime.errors import ModelError, check_count
from pcefilt.solvers.codegen.equations import from_coordinate
from pcefilt.solvers.codegen.galerkin_plan import Plan
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.projection import check_can_project
from pcefilt.solvers.propagators import Quadrature

_MOST_TERMS = 126
"""A system on more terms than this, which is degree 4 in five germs, is too large to write out."""

_ROUNDING = 1e-14
"""A coefficient below this share of a variable's largest one is shown as zero."""


Row = list[sp.Expr]
"""The coefficients of one expansion."""


class GalerkinSystem(list[sp.Equality]):
    """The equations of the coefficients, state by state. It is a list, which a notebook typesets.

    ``x_k(t)`` is the coefficient of ``basis[k]``, so ``x_0(t)`` is the mean. ``E[...]`` is an expectation over the
    germs, which `sympy.lambdify` evaluates by quadrature. Process noise appears as the derivative of a Wiener process.

    Attributes
    ----------
    basis : list
        The orthonormal polynomials, in the germs ``xi_1, xi_2, ...``. The germs have a mean of 0 and a variance of 1.
    known : dict
        The value of each constant: the coefficients of the uncertain parameters, and the known parameters. It also
        holds each of the `noises` at its mean of 0.
    expansions : dict
        Each state and uncertain parameter in its coefficients and the germs, by name, as the equations have it. A
        bounded state is expanded in its logarithm or its logit, as in ``exp(log_x_0(t) + ...)``. So is a lognormal
        or bounded parameter within an expectation.
    time : sympy.Symbol
    inputs : list
        The model's inputs. Like the time and the known parameters, they are the symbols that the user wrote.
    noises : list
        The white noises, such as ``dW_x/dt``. Those of a map are standard normals.
    events : list of Event
        The events that may happen after the start. The equations hold only between them.
    """

    basis: list[sp.Expr]
    known: dict[sp.Expr, float]
    expansions: dict[str, sp.Expr]
    time: sp.Symbol
    inputs: list[sp.Expr]
    noises: list[sp.Expr]
    events: list[Event]
    _initial: dict[sp.Expr, float]

    @property
    def initial(self) -> dict[sp.Expr, float]:
        """The value of each unknown function after any events at the start, in the order of the equations.

        It is refused if there are later `events`, since a solver that started from it would pass them by.
        """
        if self.events:
            raise ModelError(
                f"The equations leave out the event '{self.events[0]}', so integrating them from system.initial would "
                "give a wrong answer. Use pf.propagate with degree=, or take the system of the model without that "
                "event, and integrate it only as far as the event."
            )
        return self._initial

    def __repr__(self) -> str:
        printer = _Printer(self.time)
        lines = [f"{printer.doprint(each.lhs)} = {printer.doprint(each.rhs)}" for each in self]
        return "\n".join([*lines, *self._event_notes()])

    def _repr_latex_(self) -> str:
        return "\n\n".join([f"$$\n{aligned_latex(self)}\n$$", *self._event_notes()])

    def _event_notes(self) -> list[str]:
        return [f"The equations leave out the event: {event}" for event in self.events]

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        """Keep IPython from printing it as a plain list."""
        printer.text(repr(self))


class _Printer(sp.StrPrinter):
    """Writes ``x_0`` for ``x_0(t)``, and ``dx_0/dt`` for its derivative."""

    def __init__(self, time: sp.Symbol) -> None:
        super().__init__({"full_prec": False})
        self._time = time

    def _print_Function(self, function: sp.Expr) -> str:
        is_unknown = isinstance(function, AppliedUndef) and function.args == (self._time,)
        return function.name if is_unknown else super()._print_Function(function)

    def _print_Derivative(self, derivative: sp.Derivative) -> str:
        return f"d{self._print(derivative.expr)}/d{self._time}"


def galerkin_system(model: SymbolicModel, given: Mapping[Any, Any], degree: int) -> GalerkinSystem:
    """Return the result of `Model.galerkin_system`."""
    check_count("degree", degree)
    if model.doses:
        raise ModelError("The equations of the coefficients would leave out the doses. Use the model without doses=.")
    prior = Prior.read(model, given)
    dynamics = Dynamics.of(model, prior, None)
    check_can_project(dynamics)
    start = _start(dynamics, prior)
    terms = basis_size(len(start.germs), degree)
    if terms > _MOST_TERMS:
        raise ModelError(
            f"Degree {degree} in {len(start.germs)} germs has {terms:,} terms, and at most {_MOST_TERMS} can be shown. "
            "Lower the degree, or give more of the prior as numbers."
        )
    return _Projector(model._working(), dynamics, start, total_degree_basis(start.basis.families, degree)).system()


def _start(dynamics: Dynamics, prior: Prior) -> ModelState:
    """Return the prior at time 0, or at the time of the state that it continues."""
    model = dynamics.model
    setting = next(iter(prior.beginning.continued), Setting.at(0.0))
    for name in sorted((set(model.inputs) & names_in(model, dynamics.starts)) - set(setting.inputs)):
        raise ModelError(f"The initial values depend on the input {name!r}. Give them as numbers or distributions.")
    inputs = np.zeros(model.input_width)
    inputs[: len(model.inputs)] = [setting.inputs.get(name, 0.0) for name in model.inputs]
    return started(dynamics, initial_state(model, prior, setting), inputs)


class _Names:
    """Hands out names that differ from each other and from those that were `taken` before."""

    def __init__(self, taken: Iterable[str]) -> None:
        self._taken = set(taken)

    def single(self, name: str) -> str:
        while name in self._taken:
            name += "'"
        self._taken.add(name)
        return name

    def numbered(self, stem: str, numbers: Iterable[int]) -> list[str]:
        """Return ``stem_0, stem_1, ...``, or if one of those is taken, ``stem_(0), stem_(1), ...``."""
        for depth in count():
            names = [f"{stem}_{'(' * depth}{number}{')' * depth}" for number in numbers]
            if self._taken.isdisjoint(names):
                break
        self._taken.update(names)
        return names


class _Projector:
    """Writes the projection of some dynamics onto a basis, in the germs of their `start`."""

    def __init__(self, model: SymbolicModel, dynamics: Dynamics, start: ModelState, basis: Basis) -> None:
        assert dynamics.equations is not None
        self._dynamics = dynamics
        self._equations = dynamics.equations
        self._start = start
        self._basis = basis
        names = [*dynamics.variables, *model.parameters, *model.inputs]
        self._names = _Names(names)
        self._expectation_type = SpelledExpectation if "E" in names else Expectation
        self._time = model._as_written(self._names.single(model.time or "t"))
        self._inputs = list(map(model._as_written, model.inputs))
        as_written = {real_symbol(name): model._as_written(name) for name in (*dynamics.known, *model.inputs)}
        originals = self._equations.originals
        self._users_symbols = {numbered: as_written.get(each, each) for numbered, each in originals.items()}
        self._users_symbols[self._equations.symbols.time] = self._time
        self._germs = sp.Tuple(*map(sp.Symbol, self._names.numbered("xi", creation_ranks(start.germs) + 1)))
        self._polynomials = basis_in_sympy(basis, self._germs)
        self._design = Quadrature().design(basis)
        self._rule = sp.Tuple(*map(tuple, np.vstack([self._design.weights, self._design.nodes]).T.tolist()))
        self._values: dict[sp.Expr, float] = {model._as_written(name): value for name, value in dynamics.known.items()}
        self._rows: dict[sp.Symbol, Row] = {}  # The coefficients of each symbol of the plan.
        self._functions: dict[sp.Symbol, sp.Expr] = {}  # Each unknown as a function of the germs.
        self._noises: dict[object, sp.Expr] = {}  # The white noise of each source.

    def system(self) -> GalerkinSystem:
        """Project the equations, and collect the values and the expansions that belong to them."""
        model = self._dynamics.model
        symbols = self._equations.symbols
        for place, unknown in enumerate(symbols.unknowns):
            if place < len(model.states):
                self._add_state(place, unknown)
            else:
                self._add_parameter(place, unknown)
        right_sides = self._with_noise(self._projected(self._equations.drift))

        system = GalerkinSystem()
        shown = symbols.states[: len(model._stated.states)]  # The states of totals belong to the sensors.
        for state, row in zip(shown, right_sides, strict=False):
            for function, right in zip(self._rows[state], row, strict=True):
                system.append(sp.Eq(self._left_side(function), right.xreplace(self._users_symbols), evaluate=False))
        right_sides_shown = sp.Tuple(*(equation.rhs for equation in system))
        system.time = self._time
        system.inputs = self._inputs
        system.noises = [noise for noise in self._noises.values() if right_sides_shown.has(noise)]
        system.basis = self._polynomials
        system.events = self._pass_first_events()
        system._initial = {function: self._values[function] for state in shown for function in self._rows[state]}

        used = right_sides_shown.free_symbols
        system.expansions = {}
        for name, state in zip(model.states, shown, strict=False):
            system.expansions[name] = from_coordinate(model.link(name), self._functions[state])
        for name, parameter in zip(self._dynamics.uncertain, symbols.parameters, strict=True):
            system.expansions[name] = self._functions[parameter]
            if used.isdisjoint(self._functions[parameter].free_symbols):  # No expectation holds its logarithm.
                system.expansions[name] = self._series(self._rows[parameter])
        used |= sp.Tuple(*system.expansions.values()).free_symbols
        system.known = {symbol: value for symbol, value in self._values.items() if symbol in used}
        system.known |= dict.fromkeys(system.noises, 0.0)
        return system

    def _pass_first_events(self) -> list[Event]:
        """Apply the events at the start to the initial values, and return the events that are still to come."""
        model = self._dynamics.model
        setting = self._start.setting
        assert setting is not None
        to_come = []
        for jump in self._equations.events:
            if set(jump.event.jump).isdisjoint(model._stated.states):  # It ends the period of a total.
                continue
            scheduled = known_times(jump.times, self._dynamics.known)
            times = [time for time in scheduled if not is_before(time, setting.time)]
            is_later = any(is_before(setting.time, time) for time in times)
            needs_inputs = not symbol_names(jump.event.jump.values()).isdisjoint(model.inputs)
            if is_later or isinstance(jump.event.at, str) or (times and needs_inputs):
                to_come.append(jump.event)
            elif not setting.is_after_schedule:
                for time in times:
                    self._apply_jump(jump.values, time)
        return to_come

    def _apply_jump(self, new_values: Mapping[sp.Symbol, sp.Expr], time: float) -> None:
        """Replace the initial coefficients of some states by the projection of their new values."""
        before = {symbol: sp.Float(value) for symbol, value in (self._values | {self._time: time}).items()}
        for state, row in zip(new_values, self._projected(list(new_values.values())), strict=True):
            for function, value in zip(self._rows[state], row, strict=True):
                self._values[function] = float(value.xreplace(self._users_symbols).xreplace(before))

    def _left_side(self, function: sp.Expr) -> sp.Expr:
        model = self._dynamics.model
        if model.is_discrete:
            return function.func(self._time + sp.nsimplify(model.dt))
        return sp.Derivative(function, self._time)

    def _add_state(self, place: int, state: sp.Symbol) -> None:
        """Give a state an unknown function of time for each coefficient, with its initial value."""
        link = self._dynamics.links[place]
        names = self._names.numbered(_coordinate_name(self._start.names[place], link), range(self._basis.size))
        self._rows[state] = [sp.Function(name, real=True)(self._time) for name in names]
        self._functions[state] = self._series(self._rows[state])
        self._values.update(zip(self._rows[state], self._coefficients(place, link), strict=True))

    def _add_parameter(self, place: int, parameter: sp.Symbol) -> None:
        """Give an uncertain parameter a constant for each coefficient."""
        name = self._start.names[place]
        self._rows[parameter] = self._constants(name, self._coefficients(place, Transform()))
        self._functions[parameter] = self._series(self._rows[parameter])
        own = self._start.series.transforms[place]
        if not own.is_identity and own.table is None:  # The series of a lognormal could cross zero, so it is not used.
            coefficients = np.trim_zeros(self._coefficients(place, own), "b")
            coordinate = self._series(self._constants(_coordinate_name(name, own), coefficients))
            self._functions[parameter] = from_coordinate(own, coordinate)

    def _constants(self, stem: str, values: Sequence[float]) -> Row:
        """Return a new symbol for each of the `values`, and record them."""
        symbols = list(map(sp.Symbol, self._names.numbered(stem, range(len(values)))))
        self._values.update(zip(symbols, values, strict=True))
        return symbols

    def _coefficients(self, place: int, transform: Transform) -> list[float]:
        """Return the coefficients of a variable at the start, in the coordinate of `transform`."""
        start = self._start
        coefficients = start.coordinates.coefficients_on(self._basis, start.germs)[place]
        own = start.series.transforms[place]
        if own != transform:
            values = transform.inverse(own(coefficients @ self._design.polynomials))
            (coefficients,) = self._design.fit(values[None])
        return np.where(np.abs(coefficients) > _ROUNDING * np.abs(coefficients).max(), coefficients, 0.0).tolist()

    def _series(self, row: Row) -> sp.Expr:
        return sp.Add(
            *(coefficient * polynomial for coefficient, polynomial in zip(row, self._polynomials, strict=False))
        )

    def _projected(self, expressions: Sequence[sp.Expr]) -> list[Row]:
        """Return the coefficients of each expression."""
        plan = Plan(expressions, self._equations.symbols.unknowns)
        rows = dict(self._rows)

        def coefficients(combination: sp.Expr) -> Row:
            constant, rest = plan.split_constant(combination)
            row = [rest.xreplace({name: each[term] for name, each in rows.items()}) for term in range(self._basis.size)]
            return [row[0] + constant, *row[1:]]

        for term, name in plan.quadratures.items():
            rows[name] = [self._expectation(term.xreplace(self._functions) * each) for each in self._polynomials]
        for product in plan.products:
            rows[product.row] = _multiply(coefficients(product.left), coefficients(product.right), self._basis)
        return [coefficients(output) for output in plan.outputs]

    def _expectation(self, integrand: sp.Expr) -> sp.Expr:
        return self._expectation_type(integrand, self._germs, self._rule) if self._germs else integrand

    def _with_noise(self, drift: list[Row]) -> list[Row]:
        """Add the projected amplitude of each source of noise, times that white noise."""
        model = self._dynamics.model
        noises = self._noises
        for row, name, amplitude in zip(drift, model.states, self._equations.noise_amplitudes, strict=True):
            sources = dict(enumerate(amplitude, 1)) if amplitude.is_Matrix else {name: amplitude}
            for source, coefficients in zip(sources, self._projected(list(sources.values())), strict=True):
                if source not in noises:
                    noises[source] = self._white_noise(source)
                for term, coefficient in enumerate(coefficients):
                    row[term] += coefficient * noises[source]
        return drift

    def _white_noise(self, source: object) -> sp.Expr:
        """Return the derivative of a Wiener process, or for a map a standard normal that is new at each step."""
        if self._dynamics.model.is_discrete:
            return sp.Function(self._names.single(f"w_{source}"), real=True)(self._time)
        return sp.Derivative(sp.Function(self._names.single(f"W_{source}"), real=True)(self._time), self._time)


def _coordinate_name(name: str, transform: Transform) -> str:
    """Name the unbounded coordinate of a variable, which is its logarithm with one bound and its logit with two."""
    is_bounded = np.isfinite([transform.lower, transform.upper])
    if is_bounded.all():
        return f"logit_{name}"
    return f"log_{name}" if is_bounded.any() else name


def _multiply(left: Row, right: Row, basis: Basis) -> Row:
    """Return the Galerkin product, with its triple products as exact roots where they are such."""
    summands: list[Row] = [[] for _ in range(basis.size)]
    indices, values = symmetric_triples(basis)
    for triple, value in zip(indices.tolist(), values.tolist(), strict=True):
        square = sp.Rational(value**2).limit_denominator(10_000)
        is_exact = abs(float(square) - value**2) < 1e-12
        weight = int(np.sign(value)) * sp.sqrt(square) if is_exact else sp.Float(value)
        for i, j, k in set(permutations(triple)):
            summands[k].append(weight * left[i] * right[j])
    return [sp.Add(*each) for each in summands]
