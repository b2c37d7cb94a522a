"""A model's expressions as the kernels need them: in unbounded coordinates, with each symbol in its role."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from itertools import combinations
from weakref import WeakKeyDictionary

import numpy as np
import sympy as sp

from pcefilt.algebra.series.transforms import Transform
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.symbols import real_symbol
from pcefilt.modelling.tables import Lookup, Table
from pcefilt.solvers.codegen.galerkin_plan import polynomial_degree
from pcefilt.solvers.codegen.jumps import jumps_in
from pcefilt.solvers.codegen.kernels import Symbols
from pcefilt.solvers.codegen.regimes import Break, jumps_of, known_switches
from pcefilt.solvers.codegen.scalar_code import FiniteOrZero, Unwrapped, partial_derivative
from pcefilt.solvers.codegen.sliding import with_sliding

_PREPARED: WeakKeyDictionary[SymbolicModel, dict[object, Equations]] = WeakKeyDictionary()


def equations_of(model: SymbolicModel, uncertain: tuple[str, ...], sensor_noise: Mapping[str, sp.Expr]) -> Equations:
    """The `Equations` of a model with these uncertain parameters, worked out once."""
    prepared, key = _PREPARED.setdefault(model, {}), (uncertain, tuple(sensor_noise.items()))
    if key not in prepared:
        prepared[key] = Equations(model, uncertain, sensor_noise)
    return prepared[key]


class Equations:
    """Expressions over symbols that are numbered by role, so that their names affect nothing."""

    def __init__(self, model: SymbolicModel, uncertain: tuple[str, ...], sensor_noise: Mapping[str, sp.Expr]) -> None:
        in_noise = sorted({symbol.name for level in sensor_noise.values() for symbol in level.free_symbols})
        others = {*model.states, *uncertain, *model.inputs, model.time}
        self.known_names = tuple(name for name in dict.fromkeys([*model.parameters, *in_noise]) if name not in others)
        roles = {
            "x": model.states,
            "p": uncertain,
            "k": self.known_names,
            "u": model.inputs,
            "t": (model.time or "",),
        }
        numbered = {role: tuple(real_symbol(f"{role}{i}") for i in range(len(names))) for role, names in roles.items()}
        renamed = {
            real_symbol(name): new for role in roles for name, new in zip(roles[role], numbered[role], strict=True)
        }
        stated = [*model.expressions, *model.diffusion.values(), *sensor_noise.values()]
        tables = sorted(set().union(*(each.atoms(Table) for each in stated)), key=str)
        self.tables = {real_symbol(f"table{place}"): table for place, table in enumerate(tables)}
        renamed |= {table: symbol for symbol, table in self.tables.items()}
        states, parameters, known, inputs, (time,) = numbered.values()
        self.symbols = Symbols(states, parameters, known, inputs, time, tuple(self.tables))
        self._unknowns, self._discrete = frozenset(self.symbols.unknowns), model.is_discrete
        self.moving = frozenset(numbered["t"] + (numbered["u"] if model.interpolation == "linear" else ()))
        links = dict(zip(self.symbols.states, map(model.link, model.states), strict=True))
        in_links = {state: _from_coordinate(link, state) for state, link in links.items() if not link.is_identity}

        drift, variances, shared = [], [], {}
        for name, (state, link) in zip(model.states, links.items(), strict=True):
            noise = model.diffusion.get(name, sp.S.Zero).xreplace(renamed)
            variance = noise.dot(noise) if noise.is_Matrix else noise**2
            in_link = _map_in_link if model.is_discrete else _flow_in_link
            value, slope = in_link(link, state, model.equations[name].xreplace(renamed), variance)
            drift.append(value.xreplace(in_links))
            variances.append((slope**2 * variance).xreplace(in_links))
            if noise.is_Matrix:
                shared[len(drift) - 1] = (slope * noise).xreplace(in_links)
        covariances = {(i, j): shared[i].dot(shared[j]) for i, j in combinations(shared, 2)}
        self.noise_pairs = [pair for pair, value in covariances.items() if value != 0]
        self.noise_variances = (*variances, *(covariances[pair] for pair in self.noise_pairs))
        self.drift, self.noisy = tuple(drift), bool(model.diffusion)
        self.events = jumps_in(
            model,
            self.symbols,
            lambda value: value.xreplace(renamed).xreplace(in_links),
            lambda name, value: _to_coordinate(model.link(name), value),
        )
        self.jump_values = tuple(value for jump in self.events for value in jump.values.values())
        self.conditions = tuple(jump.condition for jump in self.events if jump.condition != sp.false)

        readings = []
        for sensor in model.sensors.values():
            value = sensor.expression.xreplace(renamed).xreplace(in_links)
            value = sp.expand_log(sp.log(value)) if sensor.scale == "log" else value
            wraps = sensor.period and self._degree(value) is None
            readings.append(Unwrapped(value, sp.Float(sensor.period)) if wraps else value)
        if sensor_noise:
            levels = (sensor_noise.get(name, sp.S.Zero) for name in model.sensors)
            readings += [level.xreplace(renamed).xreplace(in_links) ** 2 for level in levels]
        self.readings = tuple(readings)
        self._sensor_count = len(model.sensors)

    def constants(self, known: Mapping[str, float]) -> np.ndarray:
        """``context.known``"""
        packed = [table.packed for table in self.tables.values()]
        starts = np.cumsum([len(self.known_names) + len(packed), *map(len, packed)])[:-1]
        return np.concatenate([[known[name] for name in self.known_names], starts, *packed])

    @cached_property
    def _lookups(self) -> list[Lookup]:
        return sorted(set().union(*(value.atoms(Lookup) for value in self.drift + self.noise_variances)), key=str)

    @cached_property
    def _delayed(self) -> list[Lookup]:
        """Those whose knots come at times that depend on uncertain parameters."""
        timed = [each for each in self._lookups if each.has(*self.moving) and not each.has(*self.symbols.states)]
        return [] if self._discrete else [each for each in timed if each.has(*self.symbols.parameters)]

    @property
    def runs_singly(self) -> bool:
        """Whether each point has its own times to stop at, so that there is nothing to project."""
        return bool(self.conditions or self._delayed)

    def _reads_at_states(self, kind: str) -> bool:
        return any(self.tables[each.args[1]].kind == kind and each.has(*self.symbols.states) for each in self._lookups)

    def _degree(self, expression: sp.Expr) -> int | None:
        return polynomial_degree(expression, self._unknowns)

    @cached_property
    def is_polynomial(self) -> bool:
        values = self.drift + self.noise_variances + self.readings + self.jump_values
        return all(self._degree(value) is not None for value in values)

    @cached_property
    def has_constant_noise(self) -> bool:
        return all(self._degree(value) == 0 for value in self.noise_variances)

    @cached_property
    def has_linear_drift(self) -> bool:
        """Whether the drift and the jumps are affine in the unknowns, and all else is independent of them."""
        affine = all(self._degree(value) in (0, 1) for value in self.drift + self.jump_values)
        return affine and self.has_constant_noise and not any(each.has(*self._unknowns) for each in self.conditions)

    @cached_property
    def has_linear_sensors(self) -> bool:
        measured, variances = self.readings[: self._sensor_count], self.readings[self._sensor_count :]
        return all(self._degree(value) in (0, 1) for value in measured) and not any(
            self._degree(value) != 0 for value in variances
        )

    @cached_property
    def noise_only_parameters(self) -> list[int]:
        """The places of the uncertain parameters that appear in noise levels alone."""
        values = self.drift + self.readings[: self._sensor_count] + self.jump_values + self.conditions
        felt = set().union(*(value.free_symbols for value in values))
        return [place for place, parameter in enumerate(self.symbols.parameters) if parameter not in felt]

    @cached_property
    def uses_time(self) -> bool:
        """Other than in a table whose knots are all met."""
        met = {each: sp.Dummy() for each in self._lookups if not each.has(*self.symbols.states)}
        values = self.drift + self.noise_variances + self.conditions
        return any(self.symbols.time in value.xreplace(met).free_symbols for value in values)

    @cached_property
    def jumps(self) -> bool:
        """Whether the right-hand side is discontinuous in an unknown."""
        parts = (part for value in self.drift + self.noise_variances for part in sp.preorder_traversal(value))
        thresholds = (threshold for part in parts for _, threshold in jumps_of(part))
        return self._reads_at_states("hold") or any(self._degree(threshold) != 0 for threshold in thresholds)

    @cached_property
    def drift_at_points(self) -> tuple[sp.Expr, ...]:
        """A point can rest on a jump, which the coefficients of an expansion cannot."""
        flows_across_jumps = self.jumps and not self._discrete
        return with_sliding(self.drift, self.symbols, partial_derivative) if flows_across_jumps else self.drift

    @property
    def may_slide(self) -> bool:
        return self.drift_at_points != self.drift

    @cached_property
    def is_smooth(self) -> bool:
        """Whether the right-hand side has neither jumps nor kinks in the unknowns."""
        kinks = (kink for value in self.drift for kink in value.atoms(sp.Abs, sp.Min, sp.Max))
        return not self.jumps and not self._reads_at_states("linear") and all(self._degree(kink) == 0 for kink in kinks)

    @cached_property
    def switches(self) -> tuple[Break, ...]:
        """Where the right-hand side jumps or has a kink at times that are known."""
        if self._discrete:
            return ()
        known = known_switches(self.drift + self.noise_variances + self.conditions, self._unknowns, self.moving)
        return known + known_switches(self._delayed, frozenset(), self.moving)

    @cached_property
    def jacobian(self) -> dict[tuple[int, int], sp.Expr]:
        """The entries of ∂f/∂x that are not zero."""
        entries = {}
        columns = {state: column for column, state in enumerate(self.symbols.states)}
        for row, value in enumerate(self.drift):
            for state in sorted(value.free_symbols & columns.keys(), key=columns.__getitem__):
                slope = partial_derivative(value, state)
                entries[row, columns[state]] = FiniteOrZero(slope) if self._degree(slope) is None else slope
        return entries

    @cached_property
    def linearisation(self) -> tuple[sp.Expr, ...]:
        """The entries of the Jacobian, then the variances of the process noise."""
        return (*self.jacobian.values(), *(self.noise_variances if self.noisy else ()))


def _exact(bound: float) -> sp.Expr:
    """Whole bounds stay integers, so that x·(1 − x) cancels against the slope of its link."""
    return sp.Integer(int(bound)) if bound.is_integer() else sp.Float(bound)


def _distances(link: Transform, value: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """How far `value` is from the lower and upper bound; 1 where there is none."""
    return (
        value - _exact(link.lower) if math.isfinite(link.lower) else sp.S.One,
        _exact(link.upper) - value if math.isfinite(link.upper) else sp.S.One,
    )


def _from_coordinate(link: Transform, coordinate: sp.Symbol) -> sp.Expr:
    if math.isinf(link.upper):
        return _exact(link.lower) + sp.exp(coordinate)
    if math.isinf(link.lower):
        return _exact(link.upper) - sp.exp(-coordinate)
    return _exact(link.lower) + _exact(link.upper - link.lower) / (1 + sp.exp(-coordinate))


def _to_coordinate(link: Transform, value: sp.Expr) -> sp.Expr:
    above, below = _distances(link, value)
    return value if link.is_identity else sp.log(above) - sp.log(below)


def _link_slope(link: Transform, value: sp.Expr) -> sp.Expr:
    above, below = _distances(link, value)
    width = link.upper - link.lower
    return (_exact(width) if math.isfinite(width) else 1) / (above * below)


def _flow_in_link(link: Transform, state: sp.Symbol, drift: sp.Expr, variance: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """Itô's formula for u = link⁻¹(x): du = (u′·f + u″·g²/2)·dt + u′·g·dW. Returns that drift, and u′."""
    if link.is_identity:
        return drift, sp.S.One
    slope = _link_slope(link, state)
    terms = [slope * term for term in sp.Add.make_args(drift)]
    return sp.Add(*terms, slope.diff(state) * variance / 2), slope


def _map_in_link(link: Transform, state: sp.Symbol, following: sp.Expr, variance: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """The same for one step of a map, to second order in the noise."""
    if link.is_identity:
        return following, sp.S.One
    curvature = _link_slope(link, state).diff(state).xreplace({state: following})
    return _to_coordinate(link, following) + curvature * variance / 2, _link_slope(link, following)
